"""Tables with no standard errors, or with only some."""

import numpy as np
import pandas as pd
import pytest
from helpers import dense_covariance, money_frame, random_frame, shared_file
from scipy.optimize import minimize

import bayes2sre as b2
from bayes2sre.catalogue import BY_NAME

WITHOUT_ERRORS = {"2sre", "reml", "ml", "simple_mean", "group_means", "aggregate"}


def without(frame, **options):
    return b2.read(frame.drop(columns="se"), "y", False, "study", **options)


def half_missing(frame):
    return frame.assign(se=frame["se"].where(pd.factorize(frame["study"])[0] % 2 == 0))


def imputed(frame, **options):
    return b2.read(frame, "y", "se", "study", impute_se=True, **options)


def test_the_refusal_and_the_notice_point_to_the_options():
    frame = random_frame(0)
    for table in (frame.drop(columns="se"), frame.assign(se=np.nan)):
        with pytest.raises(b2.DataError, match="se=False"):
            b2.read(table, "y", group="study")
    assert "impute_se=True" in b2.read(half_missing(frame)).notices[0]
    assert "impute_se" not in b2.read(frame.assign(y=frame.y.mask(frame.index == 2))).notices[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": False, "variance": "se"}, "no standard errors"),
        ({"se": False, "impute_se": True}, "no standard errors"),
        ({"se": "blank", "impute_se": True}, "none can be imputed"),
        ({"se": False, "link": "log"}, "must be positive.* row 3"),
    ],
)
def test_what_cannot_be_read(options, message):
    frame = money_frame(0).assign(blank=np.nan)
    frame.loc[3, "y"] = 0
    with pytest.raises(b2.DataError, match=message):
        b2.read(frame, "y", group="study", **options)


def test_a_zero_under_the_link_is_dropped_only_on_request_and_a_blank_with_a_notice():
    frame = money_frame(0)
    frame.loc[[3, 5], "y"] = 0, np.nan
    data = without(frame, link="log", drop_invalid=True)
    assert data.dropped_rows == (3, 5)
    np.testing.assert_allclose(data.estimates, np.log(frame.y.drop([3, 5])))
    assert not data.standard_errors.any()


@pytest.mark.parametrize("seed", range(3))
def test_reml_without_errors_maximises_the_dense_likelihood(seed):
    frame = random_frame(seed, 15)
    x, y = np.column_stack([np.ones(len(frame)), frame.x]), frame.y.to_numpy()

    def fitted(sds):
        precision = np.linalg.inv(dense_covariance(0 * y, frame.study, *sds, 0))
        beta = np.linalg.solve(information := x.T @ precision @ x, x.T @ precision @ y)
        logs = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
        return logs + (y - x @ beta) @ precision @ (y - x @ beta), beta

    sds = np.abs(minimize(lambda at: fitted(at)[0], [0.5, 0.5], method="Nelder-Mead", options={"xatol": 1e-7}).x)
    found = b2.fit_reml(without(frame), "~ x").summary()["estimate"]
    np.testing.assert_allclose(found, [*fitted(sds)[1], *sds], atol=1e-4)


@pytest.mark.parametrize("fit", [b2.fit_mom, b2.fit_reml, lambda *given: b2.fit_bayes(*given, engine="exact")])
@pytest.mark.parametrize("link", [None, "log"])
@pytest.mark.parametrize("read", [without, imputed])
def test_results_follow_the_units(fit, link, read):
    frame = half_missing(money_frame(1))
    one, other = (fit(read(frame.assign(y=k * frame.y, se=k * frame.se), link=link), "~ iv") for k in (1, 1e-7))
    np.testing.assert_allclose(1e7 * other.pooled(), one.pooled(), rtol=1e-4)


def test_rho_has_no_part_and_sample_sizes_enter_by_the_scale():
    rng, study = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    n = rng.choice([50, 800], len(study))
    data = b2.read(
        pd.DataFrame({"y": rng.normal(rng.normal(size=60)[study], 8 / n**0.5), "n": n, "study": study}), se=False
    )
    for rho in (0.9, "estimate"):
        fit = b2.fit_bayes(data, rho=rho, engine="exact")
        assert "rho has no effect" in fit.warnings[0]
        pd.testing.assert_frame_equal(fit.summary(), b2.fit_bayes(data, engine="exact").summary())
    assert "sampling error" not in fit.variance_shares().index
    slope = b2.fit_bayes(data, scale="~ log(n)", engine="quick", random_seed=1).summary().iloc[-1]
    assert abs(slope["estimate"] + 0.5) < 3 * slope["se"] < 0.15


@pytest.mark.parametrize("name", [name for name in BY_NAME if not name.startswith("model_average")])
def test_each_method_does_without_errors_or_refuses_and_measures_selection_from_reported_ones(name):
    method, frame = BY_NAME[name], random_frame(3, 30).assign(n=lambda rows: 100 / rows.se**2 + rows.index)
    if name in WITHOUT_ERRORS:
        assert np.isfinite(method.load()(without(frame), **method.options).pooled()["se"])
        return
    with pytest.raises(b2.DataError, match="needs standard errors"):
        method.load()(without(frame), **method.options)
    fit = method.load()(imputed(half_missing(frame), n="n"), **method.options)
    if method.family == "No correction":
        assert len(fit.data) == len(frame)
    else:
        dropped = method.load()(b2.read(half_missing(frame), n="n"), **method.options)
        pd.testing.assert_series_equal(fit.pooled(), dropped.pooled())


@pytest.mark.parametrize(
    "analysis",
    [
        b2.correct_bias, b2.publication_bias, b2.fit_bias_average, b2.selection_sweep, b2.rho_sensitivity, b2.begg_test,
        b2.caliper_test, b2.fail_safe_n, b2.simulate, lambda data: b2.plots.funnel(data),
        lambda data: b2.fit_reml(data, "~ se"), lambda data: b2.fit_bayes(data, scale="~ log(se)"),
        lambda data: b2.fit_bayes(data, selection=b2.StepSelection()),
    ],
)  # fmt: skip
def test_what_needs_errors_says_so(analysis):
    with pytest.raises(b2.DataError, match="needs standard errors"):
        analysis(without(random_frame(0)))


def test_the_rule_of_imputation_by_hand():
    frame = pd.DataFrame(
        {
            "y": [10, 20, 40, 50, 100, 200, 0],
            "se": [1, 4, 12, 20, None, None, None],
            "n": [100, 100, None, 4, 25, None, None],
            "study": list("aabcdef"),
        }
    )
    data = imputed(frame, n="n")
    assert data.imputed.tolist() == [False] * 4 + [True] * 3
    # c is the median of 10, 40 and 40, and the studies' medians are 2.5, 12 and 20.
    np.testing.assert_allclose(data.standard_errors[4:], [40 / 5, 12, 12])
    linked = imputed(frame, n="n", link="log")
    # In shares, c is the median of 1, 2 and 0.8, and the studies' medians are 0.15, 0.3 and 0.4.
    np.testing.assert_allclose(linked._reported[1, 4:], [100 / 5, 0.3 * 200, 12])
    assert "row 6 is not positive" in linked.notices[0]
    assert data.subset("y >= 50").imputed.tolist() == [False, True, True]


@pytest.mark.parametrize("link", [None, "log"])
def test_a_fit_says_how_much_the_imputation_matters_also_once_saved(link, tmp_path):
    frame = half_missing(money_frame(2))
    data = imputed(frame, link=link)
    errors = data._reported[1] if link else data.standard_errors
    b2.fit_bayes(data, engine="exact").save(tmp_path / "fit.nc")
    fit = b2.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(fit.data.imputed, frame.se.isna())
    for case, factor in {"imputed": 1, "halved": 0.5, "doubled": 2, "dropped": np.nan}.items():
        other = b2.read(frame.assign(se=frame.se.fillna(pd.Series(factor * errors))), link=link)
        assert fit.to_dict()["imputation"][case] == pytest.approx(b2.fit_reml(other).pooled()["estimate"])
    assert "with them doubled" in " ".join(repr(fit).split())


def test_imputed_rows_keep_their_weight_but_show_no_selection():
    """The rows without errors would all fall just past significance, if their imputed errors were believed."""
    rng = np.random.default_rng(0)
    own = pd.DataFrame({"y": rng.normal(0.2, 0.25, 150), "se": rng.uniform(0.19, 0.21, 150)})
    frame = pd.concat([own, pd.DataFrame({"y": rng.uniform(0.4, 0.5, 150)})], ignore_index=True)
    frame["study"], options = frame.index // 3, {"within": "equal", "draws": 200, "random_seed": 1}
    answer = b2.correct_bias(imputed(frame), **options)
    alone = b2.correct_bias(b2.read(frame), method="reweighting", **options)
    assert (answer.method, len(answer.data)) == ("reweighting", 300)
    assert answer.bias_probability == pytest.approx(alone.bias_probability)
    assert answer.pooled()["estimate"] > alone.pooled()["estimate"] + 0.08
    assert len(b2.fit_reml(imputed(frame), "~ se").data) == 150


def test_imputing_moves_the_value_of_a_life_under_half_as_much_as_dropping():
    table, rng = pd.read_csv(shared_file("vsl.csv")), np.random.default_rng(0)

    def mean(rows, **options):
        return b2.fit_reml(b2.read(rows, "vsl", "se", "study", link="log", **options)).pooled()["estimate"]

    studies, whole, moves = table.study.unique(), mean(table), []
    for _ in range(15):
        rows = table.assign(se=table.se.mask(table.study.isin(rng.permutation(studies)[::2])))
        moves.append([mean(rows, impute_se=True) - whole, mean(rows) - whole])
    imputing, dropping = np.linalg.norm(moves, axis=0)
    assert imputing < dropping / 2


def test_the_hospital_costs_keep_every_row():
    data = b2.read(shared_file("hospital-costs.csv"), "cost", "se", "study", n="n", impute_se=True, link="log")
    assert (len(data), data.imputed.sum()) == (254, 144)


@pytest.mark.parametrize("errors", ["none", "half"])
@pytest.mark.parametrize(("link", "sigma_eta"), [(None, 0.5), ("log", 1.0)])
@pytest.mark.long
def test_intervals_cover(errors, link, sigma_eta):
    from transfer import covered

    shares = pd.DataFrame([covered(errors, link, sigma_eta, [1, each]) for each in range(150)]).mean()
    assert shares.between(0.95 - 0.06, 0.95 + 0.04).all(), shares  # Three Monte Carlo errors, and a little.


def test_repeated_values_without_errors_are_not_taken_to_be_exact():
    frame = money_frame(0)
    with pytest.raises(b2.DataError, match="do not vary within any study"):
        b2.fit_bayes(without(frame.assign(y=frame.groupby("study").y.transform("first"))), "~ iv", engine="exact")
    single = pd.read_csv(shared_file("wetland-wtp.csv")).groupby("study").head(1)
    twice = pd.concat([single, single.head(1).assign(income=120_000.0)], ignore_index=True)
    fit = b2.fit_reml(b2.read(twice, "wtp", False, "study", link="log"), "~ log(income)")
    assert any("taken to be exact" in text for text in fit.warnings)


def test_one_study_that_repeats_its_value_rules_out_separate_sds():
    frame = money_frame(0)
    data = without(frame.assign(y=frame.y.mask(frame.study == 0, frame.y[0])), link="log")
    with pytest.raises(b2.ConvergenceError, match="only repeat one value: '0'"):
        b2.fit_bayes(data, within="free")
    check = b2.check_model(b2.fit_bayes(data, engine="exact", random_seed=0), engine="quick")
    assert list(check.comparison.fits) == ["default"]
    assert "not ranked" in check.warnings[-1]
