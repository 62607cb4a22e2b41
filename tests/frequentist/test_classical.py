"""The baselines, the bootstrap, and estimates that combine fits."""

import runpy
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, dataset, dense_covariance, money_frame, random_frame, reference
from scipy.optimize import minimize

import bayes2sre as b2
from bayes2sre.catalogue import BASELINES

R = reference("r-packages")
GROUPED = [(name, case) for name, cases in R["grouped"].items() for case in cases]


@pytest.mark.parametrize(("name", "case"), GROUPED)
def test_metafor_clubsandwich_and_robumeta(name, case):
    arguments = dataset(name), case["formula"]
    for method in ("reml", "ml"):
        fit, expected = b2.fit_reml(*arguments, rho=case["rho"], method=method), case[method]
        estimates = expected["coef"] | {key: expected[key] for key in ("sigma_eta", "sigma_mu")}
        assert fit.summary()["estimate"].to_dict() == pytest.approx(estimates, abs=1e-3)
    assert fit.statistics["log_likelihood"] == pytest.approx(case["ml"]["loglik"], abs=1e-3)
    model, robust = (
        b2.fit_reml(*arguments, rho=case["rho"], vcov=kind).coefficient_tests() for kind in ("model", "CR2")
    )
    assert model["se"].to_dict() == pytest.approx(case["reml"]["se"], abs=1e-3)
    assert robust["se"].to_dict() == pytest.approx(case["reml"]["cr2_se"], abs=1e-3)
    assert robust["df"].to_dict() == pytest.approx(case["reml"]["cr2_df"], abs=1e-3)
    for method in ("robumeta_corr", "robumeta_hier"):
        fit = b2.fit_baseline(*arguments, method=method, rho=case["rho"])
        assert fit.coefficient_tests()["estimate"].to_dict() == pytest.approx(case[method], abs=1e-6)


@pytest.mark.parametrize("name", R["ungrouped"])
def test_ungrouped_means_match_metafor(name):
    data, expected = dataset(name).ungrouped(), R["ungrouped"][name]
    fits = {
        "fixed": (b2.fit_baseline(data, method="fixed_effect"), 1e-6),
        "dersimonian_laird": (b2.fit_baseline(data, method="dersimonian_laird"), 1e-6),
        "hedges": (b2.fit_mom(data, vcov="model"), 1e-6),
        "reml": (b2.fit_reml(data), 1e-3),
    }
    for key, (fit, tolerance) in fits.items():
        tau = fit.summary()["estimate"].get("sigma_total", 0)
        assert {**fit.pooled()[["estimate", "se"]], "tau2": tau**2} == pytest.approx(expected[key], abs=tolerance)
    assert fits["dersimonian_laird"][0].statistics["Q"] == pytest.approx(expected["Q"], abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_reml_finds_the_dense_maximum_also_at_zero(seed):
    frame = random_frame(seed, 6, sigma_eta=0.4 * (seed % 2), sigma_mu=0.4 * (seed % 4 > 1))
    x = np.column_stack([np.ones(len(frame)), frame.x])

    def deviance(sds):
        inverse = np.linalg.inv(dense_covariance(frame.se, frame.study, *sds, 0.5))
        gram = x.T @ inverse @ x
        residuals = frame.y.to_numpy() - x @ np.linalg.solve(gram, x.T @ inverse @ frame.y)
        return np.linalg.slogdet(gram)[1] - np.linalg.slogdet(inverse)[1] + residuals @ inverse @ residuals

    best = min(minimize(deviance, start, method="Nelder-Mead").fun for start in ([1, 1], [0.05, 0.5], [0.5, 0.05]))
    assert deviance(b2.fit_reml(b2.read(frame), "~ x").summary()["estimate"][2:]) < best + 1e-6


def test_simple_estimators_by_hand():
    frame = random_frame(1, 20)
    data, studies = b2.read(frame), frame.groupby("study", sort=False)

    def pooled(method):
        return b2.fit_baseline(data, method=method, vcov="model").pooled()[["estimate", "se"]].tolist()

    top = frame.nsmallest(int(np.ceil(len(frame) / 10)), "se").y
    assert pooled("simple_mean") == pytest.approx([frame.y.mean(), frame.y.sem()])
    assert pooled("group_means") == pytest.approx([studies.y.mean().mean(), studies.y.mean().sem()])
    assert pooled("top10") == pytest.approx([top.mean(), top.sem()])
    (slope,), (squares,), *_ = np.linalg.lstsq(1 / frame[["se"]], frame.y / frame.se)
    assert pooled("wls") == pytest.approx([slope, np.sqrt(squares / (len(frame) - 1) / (frame.se**-2).sum())])
    variances = [dense_covariance(rows.se, rows.study, 0, 0, 0.5).mean() for _, rows in studies]
    means = b2.fit_reml(b2.read(pd.DataFrame({"yi": studies.y.mean(), "vi": variances})))
    assert pooled("aggregate") == pytest.approx(means.pooled()[["estimate", "se"]].tolist())


BATCHED = {name: partial(b2.fit_baseline, method=name) for name in BASELINES if "formula" in BASELINES[name].needs} | {
    "equal": b2.fit_mom,
    "free": partial(b2.fit_mom, within="free"),
    "reml": b2.fit_reml,
    "peese": partial(b2.fit_funnel, form="peese"),
    "pet_peese": partial(b2.fit_pet_peese, rule="published"),
}


@pytest.mark.parametrize("name", BATCHED)
def test_all_replicates_at_once_equal_one_by_one(name):
    resampler = BATCHED[name](b2.read(random_frame(2, 20)), "~ x")._internals.resampler
    assert resampler.batched
    one_by_one = replace(resampler, batched=False).replicates(15, 0)
    assert np.isfinite(one_by_one).all(axis=1).sum() >= 10
    assert resampler.replicates(15, 0) == pytest.approx(one_by_one, abs=1e-4, nan_ok=True)


def test_failed_replicates_are_counted():
    frame = random_frame(0).assign(first=lambda f: f.study == "s0")
    with pytest.warns(b2.InferenceWarning, match="replicates could not be fitted"):
        fit = b2.bootstrap(b2.fit_mom(b2.read(frame), "~ first"), 2000)
    probability = (11 / 12) ** 12
    assert fit.statistics["failed_replicates"] / 2000 == pytest.approx(
        probability, abs=4 * np.sqrt(probability * (1 - probability) / 2000)
    )


VSL_ESTIMATORS = runpy.run_path(str(ROOT / "models" / "vsl_tables.py"))["ESTIMATORS"]


@pytest.mark.parametrize(
    "row",
    list(pd.read_csv(ROOT / "models" / "vsl_published_means.csv").itertuples()),
    ids=lambda row: " ".join(row[1:4]),
)
@pytest.mark.long
def test_working_paper_table_8(vsl, row):
    data, estimator = vsl if row.rows == "all" else vsl.subset("median == 0"), VSL_ESTIMATORS[row.estimator]
    if row.subset == "balanced":
        assert b2.fit_balanced(data, by="sp", estimator=estimator).pooled()["estimate"] == pytest.approx(
            row.estimate, abs=0.006
        )
        return
    fit = estimator(
        data.subset({"hedonic_wage": "sp == 0", "stated_preference": "sp == 1", "pooled": "sp >= 0"}[row.subset])
    )
    assert fit.pooled()["estimate"] == pytest.approx(row.estimate, abs=0.006)
    assert fit.bootstrap(2000).pooled()["se"] == pytest.approx(row.bootstrap_se, rel=0.1)


def test_balanced_error_rmse_and_elasticity(assink):
    parts = [b2.fit_mom(assink.subset(f"pubstatus == {value}")) for value in (0, 1)]
    errors = [part.pooled()["se"] for part in parts]
    assert b2.fit_balanced(assink, by="pubstatus").pooled()["se"] == pytest.approx(np.hypot(*errors) / 2)
    gap = parts[0].pooled()["estimate"] - parts[1].pooled()["estimate"]
    assert b2.rmse(*parts) == pytest.approx(np.hypot(errors[0], gap))
    data = b2.read(random_frame(0).assign(x=lambda f: f.x + 10))
    expected = b2.fit_mom(data, "~ x").summary().loc["x"] * data.frame.x.mean() / data.frame.y.mean()
    assert b2.fit_mom(data, "~ center(x)").elasticity("x").tolist() == pytest.approx(expected.tolist())


def test_model_averaging_against_explicit_refits():
    frame = random_frame(3, 15).assign(noise=lambda f: np.sin(np.arange(len(f))))
    data, models = b2.read(frame), {"~ 1": [], "~ x": ["x"], "~ x + noise": ["x", "noise"], "~ noise": ["noise"]}
    fits = {formula: b2.fit_mom(data, formula) for formula in models}
    weights = np.array([fit.weights["weight"] for fit in fits.values()])
    errors = np.empty_like(weights)
    for model, columns in enumerate(models.values()):
        x = np.column_stack([np.ones(len(frame)), frame[columns]])
        for row in range(len(frame)):
            root = np.sqrt(weights[model] * (frame.index != row))
            errors[model, row] = frame.y[row] - x[row] @ np.linalg.lstsq(x * root[:, None], frame.y * root)[0]
    simplex = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}, "tol": 1e-14}
    best = minimize(lambda w: weights.mean(axis=0) @ (w @ errors) ** 2, np.full(4, 0.25), **simplex).x
    inverse = 1 / np.sum(weights * errors**2, axis=1)
    for weighting, shares in (("jackknife", best), ("inverse_rss", inverse / inverse.sum())):
        average = b2.fit_model_average(data, list(models), weighting=weighting)
        assert list(average.statistics["model_weights"].values()) == pytest.approx(shares, abs=1e-5)
        new = {"x": 1.5, "noise": -1}
        expected = shares @ [fit.predict(new)["estimate"].item() for fit in fits.values()]
        assert average.predict(new)["estimate"].item() == pytest.approx(expected, abs=1e-5)


def test_model_averaging_recovers_the_truth():
    frame = random_frame(4, 400).assign(noise=lambda f: np.sin(np.arange(len(f))))
    average = b2.fit_model_average(b2.read(frame), ["~ 1", "~ noise", "~ x"])
    assert average.statistics["model_weights"]["~ x"] > 0.9
    assert abs(average.summary().loc["x", "estimate"] - 0.5) < 4 * average.summary().loc["x", "se"]


def test_the_jackknife_average_spans_both_kinds_of_within_study_variance(assink):
    formulas = ["~ year", "~ year + deltype"]
    average = b2.fit_model_average(assink, formulas, within=("equal", "free"), weighting="inverse_rss")
    fits = {
        f"{text} ({kind})": b2.fit_mom(assink, text, within=kind) for kind in ("equal", "free") for text in formulas
    }
    weights = average.statistics["model_weights"]
    assert list(weights) == list(fits)
    expected = sum(weights[name] * fit.summary().loc["year", "estimate"] for name, fit in fits.items())
    assert average.summary().loc["year", "estimate"] == pytest.approx(expected)
    assert len(b2.fit_model_average(assink, ["~ 1"], within=["equal", "free"]).statistics["model_weights"]) == 2


@pytest.mark.parametrize("link", [None, "log"])
def test_a_balanced_estimate_takes_bayesian_fits(link):
    frame = money_frame(0).assign(kind=lambda rows: rows.study % 2)
    data = b2.read(frame, "y", "se", "study", link=link)
    parts = [
        b2.fit_bayes(data.subset(f"kind == {kind}"), engine="exact", draws=20_000, random_seed=kind) for kind in (0, 1)
    ]
    balanced = b2.fit_balanced(data, by="kind", estimator=b2.fit_bayes, engine="exact")
    assert balanced.pooled()["estimate"] == pytest.approx(np.mean([part.pooled()["estimate"] for part in parts]))
    draws = sum(part.idata.posterior["Intercept"].values for part in parts) / 2
    summary = balanced.summary().iloc[0]
    assert summary["se"] == pytest.approx(draws.std(), rel=0.01)
    assert summary[["lower", "upper"]].tolist() == pytest.approx(
        np.quantile(draws, [0.025, 0.975]), abs=0.05 * draws.std()
    )
    assert "Strata: kind = 0" in str(balanced)
    assert balanced.to_dict()["pooled"]["prediction_lower"] is None
