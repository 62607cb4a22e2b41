"""Moments and REML with a known covariance, and REML with random slopes: against metafor and dense matrices."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, dataset, dense_covariance, dense_effects, linked, money_frame, reference, with_covariance
from scipy.linalg import sqrtm
from scipy.optimize import minimize

import bayes2sre as b2

pytestmark = pytest.mark.filterwarnings("ignore::bayes2sre.InferenceWarning")
SLOPE = ["1 + x | study"]


def as_known(data, rho, **options):
    """The same rows, with the covariance that `rho` implies."""
    frame = data.frame.assign(y=data.estimates, error=data.standard_errors, paper=data.groups)
    matrix = b2.sampling_covariance(frame, se="error", group="paper", rho=rho, **options)
    return b2.read(frame, "y", "error", "paper", covariance=matrix)


def known(seed, **options):
    frame, matrix = with_covariance(seed, **options)
    return b2.read(frame, "y", "se", "study", covariance=matrix), frame, matrix


def dense_fit(y, x, sigma, restricted=True):
    """The log-likelihood, the coefficients and their covariance."""
    weighted = np.linalg.solve(sigma, x)
    cov = np.linalg.inv(x.T @ weighted)
    residuals = y - x @ (beta := cov @ weighted.T @ y)
    value = np.linalg.slogdet(2 * np.pi * sigma)[1] + residuals @ np.linalg.solve(sigma, residuals)
    return -(value - restricted * np.linalg.slogdet(cov)[1]) / 2, beta, cov


def between_of(fit):
    values = fit.summary()["estimate"]
    sds = values.filter(like="sigma_eta").to_numpy()
    upper = np.zeros((len(sds),) * 2)
    upper[np.triu_indices(len(sds), 1)] = values.filter(like="corr[").fillna(0)
    return (upper + upper.T + np.eye(len(sds))) * np.outer(sds, sds), values.get("sigma_mu", 0.0)


@pytest.mark.parametrize("name", ["berkey1998", "assink2016", "random-slope"])
def test_against_metafor(name):
    if name == "berkey1998":
        fit = b2.fit_reml(b2.datasets.load(name), "~ 0 + outcome", random=["0 + outcome | trial"])
    elif name == "assink2016":
        fit = b2.fit_reml(as_known(dataset(name), 0.7, kind="deltype", rho_between=0.5), "~ deltype")
    else:
        fit = b2.fit_reml(b2.read(CASES / f"{name}.csv", "y", "se", "study"), "~ dose", random="(dose | study)")
    expected, table = reference("covariances")[name], fit.summary()
    found = {"beta": table["estimate"][table["se"].notna()], "se": table["se"].dropna()}
    found |= {"sds": table["estimate"].filter(like="sigma"), "correlations": table["estimate"].filter(like="corr")}
    for key, values in found.items():
        np.testing.assert_allclose(values, np.atleast_1d(expected[key]), atol=1e-3, strict=True)


@pytest.mark.filterwarnings("ignore::bayes2sre.Bayes2SREWarning")
@pytest.mark.parametrize("name", ["assink2016", "vsl", "equal errors"])
@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_a_covariance_from_one_rho_gives_what_rho_gives(name, rho):
    data = dataset("assink2016" if name == "equal errors" else name)
    if name == "equal errors":  # The column of ones is then an eigenvector, and the others have no loading on it.
        data = b2.read(data.frame.assign(vi=0.04))
    for fit, options in [
        (b2.fit_mom, {}),
        (b2.fit_mom, {"within": "free", "convention": "equations", "vcov": "bootstrap", "replicates": 20}),
        (b2.fit_reml, {"vcov": "CR2"}),
        (b2.fit_reml, {"method": "ML", "vcov": "bootstrap", "replicates": 10}),
        (b2.fit_bayes, {"engine": "exact"}),
    ]:
        found, expected = fit(as_known(data, rho), "~ year", **options), fit(data, "~ year", rho=rho, **options)
        np.testing.assert_allclose(found.summary(), expected.summary(), rtol=1e-5, atol=1e-8)
        assert found.statistics == pytest.approx(expected.statistics, rel=1e-6, nan_ok=True)


def test_under_the_link_the_correlations_go_with_the_working_errors():
    frame = money_frame(0)
    data = linked(frame, covariance=b2.sampling_covariance(frame, se="se", group="study", rho=0.7))
    np.testing.assert_allclose(b2.fit_reml(data).pooled(), b2.fit_reml(linked(frame), rho=0.7).pooled(), rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("random", [None, "x | study", "0 + outcome | study", "outcome"])
def test_against_dense_matrices(seed, random):
    (data, frame, matrix), method = known(seed, n_groups=14), ("REML", "ML")[seed % 2]
    y, x, dummies = (
        frame["y"].to_numpy(),
        np.column_stack([np.ones(len(frame)), frame["x"]]),
        pd.get_dummies(frame["outcome"]),
    )
    z = {"x | study": x, "0 + outcome | study": dummies.to_numpy(float)}.get(random, x[:, :1])
    fit = b2.fit_reml(data, "~ x", random=random, method=method)
    crossed = (dummies.to_numpy(float) @ dummies.to_numpy(float).T) * (random == "outcome")

    def at(between, sigma_mu, level):
        return dense_effects(frame["study"], z, between, sigma_mu) + level**2 * crossed + matrix

    def loss(point):
        root = point[2:].reshape(z.shape[1], -1)
        return -dense_fit(y, x, at(root @ root.T, *point[:2]), method == "REML")[0]

    sigma = at(*between_of(fit), fit.summary()["estimate"].get("sigma[outcome]", 0.0))
    value, beta, cov = dense_fit(y, x, sigma, method == "REML")
    assert value > -minimize(loss, np.append([0.4, 0.2], 0.5 * np.eye(z.shape[1]))).fun - 1e-6
    assert fit.statistics.get("log_likelihood", value) == pytest.approx(value)
    np.testing.assert_allclose(fit.summary()["estimate"][:2], beta, atol=1e-8)
    np.testing.assert_allclose(fit.covariance, cov, atol=1e-8)
    if random == "outcome":
        return

    scores, inverse, effects = [], np.linalg.inv(sigma), fit.study_effects()
    for study, rows in frame.groupby("study").indices.items():
        block, root = sigma[np.ix_(rows, rows)], sqrtm(sigma[np.ix_(rows, rows)])
        adjust = root @ np.linalg.inv(sqrtm(root @ (block - x[rows] @ cov @ x[rows].T) @ root)) @ root
        scores.append(cov @ x[rows].T @ np.linalg.solve(block, adjust @ (y - x @ beta)[rows]))
        loads = (frame["study"] == study).to_numpy() * (z @ between_of(fit)[0] @ z[rows].mean(axis=0))
        row = x[rows].mean(axis=0) - loads @ inverse @ x
        variance = loads[rows].mean() - loads @ inverse @ loads + row @ cov @ row
        np.testing.assert_allclose(effects.loc[study][:2], [row @ beta + loads @ inverse @ y, variance**0.5], atol=1e-7)
        if random:
            deviations = between_of(fit)[0] @ z[rows].T @ (inverse @ (y - x @ beta))[rows]
            np.testing.assert_allclose(effects.loc[study].filter(like="deviation["), deviations, atol=1e-7)
    robust = b2.fit_reml(data, "~ x", random=random, method=method, vcov="CR2").covariance
    np.testing.assert_allclose(robust, np.transpose(scores) @ scores, rtol=1e-4, atol=1e-8)


def test_the_prediction_interval_follows_the_slope():
    fit = b2.fit_reml(known(1, n_groups=20)[0], "~ center(x)", random=SLOPE)
    (between, sigma_mu), doses = between_of(fit), np.array([-2.0, 0.0, 3.0])
    found, z = fit.predict({"x": doses}), np.column_stack([np.ones(3), doses])
    sds = np.sqrt(np.diag(z @ between @ z.T) + sigma_mu**2 + found["se"] ** 2)
    np.testing.assert_allclose(found["prediction_upper"] - found["estimate"], 1.959964 * sds, rtol=1e-6)
    draws = fit.predict_draws(pd.DataFrame({"x": doses[:2]}), 20_000, 0)["new_study"]
    np.testing.assert_allclose(draws.std("draw"), sds[:2], rtol=0.03)


def test_a_slope_outside_the_formula_is_averaged_over_with_a_warning():
    data, frame, _ = known(1, n_groups=20)
    fit, z = b2.fit_reml(data, random=SLOPE), np.column_stack([np.ones(len(frame)), frame["x"]])
    assert any("The formula lacks 'x'" in text for text in fit.warnings)
    variance = np.diag(dense_effects(frame["study"], z, *between_of(fit))).mean() + fit.pooled()["se"] ** 2
    assert fit.pooled()["prediction_upper"] - fit.pooled()["estimate"] == pytest.approx(1.959964 * variance**0.5)


def test_other_units_and_another_origin_change_nothing():
    data, frame, matrix = known(2, n_groups=20)
    moved = frame.assign(y=1e6 * frame["y"] + 1e8, se=1e6 * frame["se"], x=2000 + 5 * frame["x"])
    first = b2.fit_reml(data, "~ x", random=SLOPE)
    second = b2.fit_reml(b2.read(moved, "y", "se", "study", covariance=1e12 * matrix), "~ x", random=SLOPE)
    limits = ["lower", "prediction_upper"]
    np.testing.assert_allclose((second.predict({"x": 2005})[limits] - 1e8) / 1e6, first.predict({"x": 1})[limits], 1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_correlation_at_the_boundary_is_reported_as_such(sign):
    study, x = np.repeat(np.arange(12), 4), np.tile([-1.0, 0, 1, 2], 12)
    frame = pd.DataFrame({"study": study, "x": x, "se": 0.1, "y": np.sin(study) * (1 + sign * x / 2)})
    fit = b2.fit_reml(b2.read(frame, "y", "se", "study"), "~ x", random=SLOPE)
    assert fit.summary().loc["corr[Intercept, x]", "estimate"] == sign
    assert any(f"corr[Intercept, x] is {sign:+d}" in text for text in fit.warnings)


def test_what_the_data_cannot_tell_is_left_out():
    frame = with_covariance(3, n_groups=30)[0]
    once = b2.read(frame.drop_duplicates(["study", "outcome"]), "y", "se", "study")
    fits = [b2.fit_reml(once, "~ outcome", random=f"{start} + outcome | study") for start in (0, 1)]
    assert all("sigma_mu" not in fit.summary().index for fit in fits)
    np.testing.assert_allclose(*(fit.marginal_means("outcome") for fit in fits), atol=1e-4)
    by_study = b2.read(frame.assign(outcome=frame["study"].str[-1] < "5"), "y", "se", "study")
    fit = b2.fit_reml(by_study, "~ 0 + C(outcome)", random="0 + C(outcome) | study")
    assert fit.summary()["estimate"].filter(like="corr").isna().all() and "say nothing of" in fit.warnings[-1]
    assert np.isfinite(fit.marginal_means("outcome")["prediction_upper"]).all()
    with pytest.raises(b2.DataError, match="cannot be told apart"):
        b2.fit_reml(by_study, "~ outcome", random="outcome | study")


@pytest.mark.parametrize(
    ("random", "message"),
    [
        ("x || study", "one bar"),
        ("x | outcome", "only by study"),
        ("| study", "terms on the left"),
        ("dose | study", "no column 'dose'"),
        (["x | study", "outcome"], "cannot go with additional random effects"),
        (["x | study", "outcome | study"], "in one entry"),
    ],
)
def test_bad_slopes(random, message):
    with pytest.raises(b2.DataError, match=message):
        b2.fit_reml(known(0)[0], "~ x", random=random)


def test_an_intercept_alone_is_the_study_effect_or_an_additional_one():
    data = known(0)[0]
    found = b2.fit_reml(data, random=["1 | study", "~ 1 | outcome"]).summary()
    assert found.equals(b2.fit_reml(data, random="outcome").summary())


@pytest.mark.parametrize("fit", [b2.fit_mom, b2.fit_reml, b2.fit_bayes, b2.write_report])
def test_rho_is_an_error_even_at_its_default(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(b2.DataError, match="no rho to give"):
        fit(known(0)[0], rho=0.5)


def test_the_first_step_of_the_moment_estimator_takes_the_covariances():
    data, frame, matrix = known(0)
    fit = b2.fit_mom(data, within="free", convention="equations")
    for rows in frame.groupby("study").indices.values():
        if (count := len(rows)) > 1:
            block = matrix[np.ix_(rows, rows)]
            excess = frame["y"][rows].var() - np.trace(block) / count + (block.sum() - np.trace(block)) / count**2
            weights = np.linalg.solve(
                block + dense_covariance(0 * rows, 0 * rows, 0, max(excess, 0) ** 0.5, 0), 1 + 0 * rows
            )
            np.testing.assert_allclose(fit.weights["within_group"][rows], weights / weights.sum())


def test_an_outcome_of_one_study_has_no_sd_by_reml():
    with pytest.raises(b2.DataError, match=r"cannot tell how 'deltype\[covert\]' varies"):
        b2.fit_reml(dataset("assink2016"), "~ deltype", random="0 + deltype | study")


def test_a_slope_in_a_date_written_as_a_number_predicts_alike():
    frame = dataset("assink2016").frame
    tables = {origin: b2.read(frame.assign(x=frame["esid"] + origin)) for origin in (0, 20_200_100)}
    found = [b2.fit_reml(data, "~ x", random=SLOPE).predict({"x": origin + 3}) for origin, data in tables.items()]
    np.testing.assert_allclose(*found, atol=1e-3)


def test_the_higher_of_two_peaks_is_found():
    frame = pd.read_csv(CASES / "two-peaks-slope.csv")
    fit = b2.fit_reml(b2.read(frame, "y", "se", "study"), "~ x", random=SLOPE, rho=0)
    y, x, rng = frame["y"].to_numpy(), np.column_stack([np.ones(len(frame)), frame["x"]]), np.random.default_rng(0)

    def value(between, sigma_mu):
        return dense_fit(y, x, dense_effects(frame["study"], x, between, sigma_mu) + np.diag(frame["se"] ** 2))[0]

    def loss(point):
        return -value(point[1:].reshape(2, 2) @ point[1:].reshape(2, 2).T, point[0])

    peaks = [-minimize(loss, start).fun for start in rng.normal(0, 0.3, (12, 5))]
    assert np.ptp(peaks) > 0.5 and value(*between_of(fit)) == pytest.approx(max(peaks), abs=1e-5)
