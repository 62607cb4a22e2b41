"""Offsets, tests of stated values, and draws at policy sites."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import linked, money_frame, random_frame
from scipy import stats

import bayes2sre as b2

PRIORS = {"Intercept": "Normal(0, 50)", "x": "Normal(0, 5)", "sigma_eta": "HalfNormal(1)", "sigma_mu": "HalfNormal(1)"}
FRAME = random_frame(4, 20).assign(z=lambda rows: 3 + np.cos(rows.index), team=lambda rows: rows.index % 6)
FITS = {
    "2SRE": b2.fit_mom,
    "bootstrap": partial(b2.fit_mom, vcov="bootstrap", replicates=50),
    "REML": b2.fit_reml,
    "CR1": partial(b2.fit_reml, vcov="CR1"),
    "levels": partial(b2.fit_reml, random=["team"]),
    "exact": partial(b2.fit_bayes, engine="exact", priors=PRIORS),
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_an_offset_is_taken_off_the_estimates_and_put_back_in_predictions(fit):
    found = fit(b2.read(FRAME), "~ offset(log(z)) + x")
    by_hand = fit(b2.read(FRAME.assign(y=FRAME.y - np.log(FRAME.z))), "~ x")
    pd.testing.assert_frame_equal(found.summary(), by_hand.summary(), atol=2e-4)
    shift = np.array([1, 0, 1, 1, 1, 1])
    site = {"x": 1.0, "z": 3.5}
    np.testing.assert_allclose(found.predict(site), by_hand.predict(site) + np.log(3.5) * shift, atol=2e-4)
    np.testing.assert_allclose(found.pooled(), by_hand.pooled() + np.log(FRAME.z).mean() * shift, atol=2e-4)
    assert found.contrasts("z", [2.5, 3.5])["estimate"].iloc[0] == pytest.approx(np.log(3.5 / 2.5))
    assert found.test()["df"] == 1
    assert found.warnings == by_hand.warnings
    assert "offset(log(z))" not in found.to_dict()["parameters"]
    if "sigma[team]" in found.summary().index:
        effects, expected = (each.level_effects()["estimate"] for each in (found, by_hand))
    else:
        effects, expected = (b2.influence(each).table["estimate"] for each in (found, by_hand))
    np.testing.assert_allclose(effects, expected + np.log(FRAME.z).mean(), atol=2e-4)


def test_an_offset_beside_its_own_slope_tests_that_slope_against_one():
    data = linked(money_frame(0))
    free, beside = (b2.fit_reml(data, f"~ log(income) + iv{extra}") for extra in ("", " + offset(log(income))"))
    assert free.test("log(income) = 1")["p"] == pytest.approx(beside.test("log(income)")["p"], rel=1e-4)
    assert b2.fit_reml(data, "~ offset(log(income))").elasticity("income")["estimate"] == pytest.approx(1)


def test_an_offset_survives_sampling_saving_and_other_priors(tmp_path):
    data, formula = linked(money_frame(0)), "~ offset(log(income)) + iv"
    exact = b2.fit_bayes(data, formula, engine="exact").scenario({"income": 30_000})
    b2.fit_bayes(data, formula, random_seed=1).save(tmp_path / "fit.nc")
    fit = b2.load(tmp_path / "fit.nc")
    assert abs(fit.scenario({"income": 30_000})["estimate"] - exact["estimate"]) < 0.1 * exact["se"]
    assert list(fit.priors) == list(fit.diagnostics.index) == ["Intercept", "iv", "sigma_eta", "sigma_mu"]
    assert b2.prior_sensitivity(fit, factors=[4]).table["shift"].abs().max() < 0.1


@pytest.mark.long
def test_the_pymc_model_has_the_offset_as_data():
    found = b2.build_model(b2.read(FRAME), "~ x + offset(z)", priors=PRIORS)
    by_hand = b2.build_model(b2.read(FRAME.assign(y=FRAME.y - FRAME.z)), "~ x", priors=PRIORS)
    point = found.initial_point()
    assert found.compile_logp()(point) == pytest.approx(by_hand.compile_logp()(point))
    assert point["Intercept"] == pytest.approx(by_hand.initial_point()["Intercept"])


@pytest.mark.parametrize(
    "attempt",
    [
        lambda data: b2.fit_reml(data, "~ x:offset(z)"),
        lambda data: b2.fit_reml(data, "~ I(2 * offset(z))"),
        lambda data: b2.fit_reml(data, "~ 0 + offset(z)"),
        lambda data: b2.fit_reml(data, "~ offset(z, x)"),
        lambda data: b2.fit_reml(data, "~ offset(z)", vcov="wild"),
        lambda data: b2.fit_funnel(data, "~ offset(z)"),
        lambda data: b2.fit_selection_ml(data, "~ offset(z)"),
        lambda data: b2.fit_moderator_average(data, "~ x + offset(z)"),
        lambda data: b2.fit_bayes(data, scale="~ offset(z)"),
    ],
)
def test_an_offset_is_never_estimated_in_silence(attempt):
    with pytest.raises(b2.DataError, match="offset"):
        attempt(b2.read(FRAME))


@pytest.mark.parametrize(
    ("equations", "rows", "values"),
    [
        ("x = .4", [[0, 0, 1, 0]], [0.4]),
        ("-x = -5e-1", [[0, 0, 1, 0]], [0.5]),
        ("log(z) = -1", [[0, 0, 0, 1]], [-1]),
        ("2 * x - 1 = log(z) / 4", [[0, 0, 2, -0.25]], [1]),
        ("Intercept + C(team > 2)[T.True] == 1e0", [[1, 1, 0, 0]], [1]),
        (["x=log( z )", "C(team > 2)"], [[0, 0, 1, -1], [0, 1, 0, 0]], [0, 0]),
    ],
)
def test_an_equation_gets_walds_test(equations, rows, values):
    fit = b2.fit_reml(b2.read(FRAME), "~ C(team > 2) + x + log(z)")
    gaps = rows @ fit.summary()["estimate"].to_numpy()[:4] - values
    statistic = gaps @ np.linalg.solve(rows @ fit.covariance.to_numpy() @ np.transpose(rows), gaps)
    assert fit.test(equations)["p"] == pytest.approx(stats.chi2.sf(statistic, len(rows)))


@pytest.mark.parametrize("fit", [b2.fit_mom, partial(b2.fit_mom, vcov="wild"), FITS["exact"]])
def test_the_limit_of_an_interval_is_just_rejected(fit):
    fit = fit(b2.read(FRAME), "~ x")
    row = fit.summary(0.8).loc["x"]
    result = fit.test(f"x = {row['upper']}")
    assert result["p"] == pytest.approx(0.2, abs=0.025)
    assert (result["estimate"], result["se"]) == pytest.approx((row["estimate"], row["se"]))


@pytest.mark.parametrize(
    "text", ["x * z = 1", "w = 1", "x = x", "1 = 2", "x = ", "x = 1 = z", "x >= 1", "x = 1 / 0", ["x = 1", "2 * x = 3"]]
)
def test_an_equation_that_is_no_hypothesis_is_refused(text):
    with pytest.raises(b2.DataError, match=r"Cannot read|contradict"):
        b2.fit_reml(b2.read(FRAME), "~ x + z").test(text)


DRAWN = {
    "2SRE": b2.fit_mom,
    "REML": b2.fit_reml,
    "exact": partial(b2.fit_bayes, engine="exact"),
    "t, free and a scale": partial(b2.fit_bayes, tails="t", within="free", scale="~ iv", engine="quick", random_seed=1),
    "corrected": partial(b2.correct_bias, method="reweighting", within="equal", random_seed=1),
}


@pytest.mark.parametrize("name", DRAWN)
@pytest.mark.parametrize("link", [None, "log"])
def test_the_draws_have_the_intervals_of_predict(name, link):
    fit = DRAWN[name](b2.read(money_frame(3, 12), link=link), "~ log(income) + iv")
    sites = pd.DataFrame({"income": [15_000, 30_000], "iv": [0, 1], "note": ["a", "b"]}, index=["north", "south"])
    draws, table = fit.predict_draws(sites, size=40_000, random_seed=1), fit.predict(sites, level=0.9)
    assert (draws["mean"].dims, draws.row.values.tolist()) == (("draw", "row"), ["north", "south"])
    for variable, prefix in (("mean", ""), ("new_study", "prediction_")):
        for limit, share in (("lower", 0.05), ("upper", 0.95)):
            below = (draws[variable] < table[prefix + limit].to_numpy()).mean("draw")
            np.testing.assert_allclose(below, share, atol=0.01)


def test_sites_share_the_parameters_and_not_the_study_effect():
    fit = b2.fit_reml(b2.read(FRAME), "~ x")
    draws = fit.predict_draws({"x": [0.0, 1.0]}, size=50_000, random_seed=2)
    rows = np.array([[1, 0], [1, 1]])
    expected = rows @ fit.covariance.to_numpy() @ rows.T
    np.testing.assert_allclose(np.cov(draws["mean"].T), expected, rtol=0.04)
    assert abs(np.corrcoef((draws["new_study"] - draws["mean"]).T)[0, 1]) < 0.02
    assert draws.equals(fit.predict_draws({"x": [0.0, 1.0]}, size=50_000, random_seed=2))


def test_draws_warn_of_a_site_beyond_the_data_a_misspelt_column_and_what_a_fit_lacks():
    data = b2.read(FRAME)
    fit = b2.fit_reml(data, "~ x + z")
    with pytest.warns(b2.InferenceWarning, match="'z' to 9, beyond the data"):
        fit.predict_draws({"z": 9}, size=2)
    with pytest.warns(b2.InferenceWarning, match="no column 'z'.*Not used: 'zz'"):
        fit.predict_draws(pd.DataFrame({"x": [0], "zz": [3]}), size=2)
    for lacking in (b2.fit_funnel(data), b2.fit_balanced(data, by="team", estimator=DRAWN["exact"])):
        with pytest.warns(b2.InferenceWarning, match="no estimate of heterogeneity"):
            draws = lacking.predict_draws(random_seed=1)
        assert draws["new_study"].isnull().all()
        assert abs(draws["mean"].median() - lacking.pooled()["estimate"]) < 0.1 * lacking.pooled()["se"]
    for options in ({"size": 0}, {"random_seed": -1}, {"newdata": {"zz": 1}}):
        with pytest.raises(b2.DataError):
            fit.predict_draws(**options)


def test_draws_of_log_ratios_are_also_given_as_ratios():
    draws = b2.fit_reml(b2.read(FRAME, transform="log")).predict_draws(size=5)
    np.testing.assert_allclose(draws["new_study_as_ratio"], np.exp(draws["new_study"]))
