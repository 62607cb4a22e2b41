import numpy as np
import pandas as pd
import pytest
from helpers import dataset, dense_covariance, random_frame, reference, run_python
from scipy import stats

import bayes2sre as b2


@pytest.mark.parametrize("case", reference("posterior")["cases"])
def test_reference_posterior(case):
    summary = b2.fit_bayes(
        dataset(case["data"]), case["formula"], rho=case["rho"], priors=case["priors"], engine="exact"
    ).summary()
    for name, sd in case["sd"].items():
        assert summary.loc[name, ["estimate", "se"]].tolist() == pytest.approx([case["mean"][name], sd], abs=0.005 * sd)


@pytest.mark.parametrize(
    ("text", "prior"),
    [
        ("HalfNormal(1)", stats.halfnorm()),
        ("Uniform(0.1, 0.7)", stats.uniform(0.1, 0.6)),
        ("Gamma(3, 6)", stats.gamma(3, 0, 1 / 6)),
    ],
)
def test_evidence_and_quantiles_against_dense_integration(text, prior):
    frame = random_frame(0, 3, most=4)
    priors = {"Intercept": "Normal(0.5, 2)", "x": "Normal(0, 1)", "sigma_eta": text, "sigma_mu": "HalfNormal(1)"}
    fit = b2.fit_bayes(b2.read(frame), "~ x", priors=priors, engine="exact")
    edges = np.linspace(*prior.ppf([0, 1 - 1e-8]), 301)
    eta, mu = (edges[1:] + edges[:-1]) / 2, (np.arange(150) + 0.5) / 30
    same = dense_covariance(0 * frame.se, frame.study, 1, 0, 0)
    cov = dense_covariance(frame.se, frame.study, 0, 0, 0.5) + 4 + np.outer(frame.x, frame.x)
    cov = cov + eta[:, None, None, None] ** 2 * same + mu[:, None, None] ** 2 * np.eye(len(frame))
    inverse, residuals = np.linalg.inv(cov), frame.y.to_numpy() - 0.5
    mass = np.exp(-0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + inverse @ residuals @ residuals))
    mass *= np.outer(np.diff(prior.cdf(edges)), stats.halfnorm.pdf(mu) / 30)
    assert fit.log_marginal_likelihood == pytest.approx(np.log(mass.sum()), abs=1e-3)
    mass /= mass.sum()
    summary = fit.summary()
    quantiles = np.interp([0.025, 0.975], np.append(0, np.cumsum(mass.sum(axis=1))), edges)
    assert summary.loc["sigma_eta", ["lower", "upper"]].tolist() == pytest.approx(quantiles, abs=2e-3)
    mean, sd = 0.5 + 4 * (inverse @ residuals).sum(axis=-1), np.sqrt(4 - 16 * inverse.sum(axis=(2, 3)))
    assert np.sum(mass * stats.norm.cdf(summary.loc["Intercept", "lower"], mean, sd)) == pytest.approx(0.025, abs=1e-4)


@pytest.mark.parametrize(("sigma_eta", "sigma_mu"), [(0.5, 0.4), (0, 0.4), (0.5, 0), (0, 0)])
def test_thousands_of_groups_and_variances_at_zero(sigma_eta, sigma_mu):
    summary = b2.fit_bayes(b2.read(random_frame(0, 4000, 6, sigma_eta, sigma_mu)), "~ x", engine="exact").summary()
    assert (np.abs(summary["estimate"] - [1, 0.5, sigma_eta, sigma_mu]) < 4 * summary["se"]).all()
    assert summary["se"].max() < 0.03


def test_a_thin_ridge_between_the_variances():
    frame = random_frame(0, 400, 1)
    fit = b2.fit_bayes(b2.read(pd.concat([frame, frame.head(1).assign(y=1.0)])), "~ x", engine="exact", random_seed=0)
    total = np.hypot(fit.idata.posterior["sigma_eta"], fit.idata.posterior["sigma_mu"])
    single = b2.fit_bayes(b2.read(frame), "~ x", engine="exact").summary().loc["sigma_total"]
    assert float(total.mean()) == pytest.approx(single["estimate"], abs=0.3 * single["se"])


@pytest.mark.parametrize("rho", [0.5, "estimate"])
def test_draws_are_independent_and_follow_the_summaries(assink, rho):
    fit = b2.fit_bayes(assink, "~ year", rho=rho, engine="exact", draws=10_000, random_seed=0)
    assert fit.summary().equals(b2.fit_bayes(assink, "~ year", rho=rho, engine="exact", random_seed=1).summary())
    assert fit.diagnostics["ess_bulk"].min() > 35_000
    for name, draws in fit._inference.parameter_draws().items():
        row = fit.summary().loc[name]
        assert abs(draws.mean() - row["estimate"]) < 4 * row["se"] / 200
        assert np.mean(draws < row["lower"]) == pytest.approx(0.025, abs=4 * np.sqrt(0.025 * 0.975) / 200)
        assert len(np.unique(draws)) == draws.size


def test_effects_and_predictions_against_dense_conditionals():
    frame = random_frame(0, 6).sample(frac=1, random_state=0)
    pinned = {
        "Intercept": "Normal(1, 1e-6)",
        "sigma_eta": "Uniform(0.5, 0.500001)",
        "sigma_mu": "Uniform(0.4, 0.400001)",
    }
    fit = b2.fit_bayes(b2.read(frame), priors=pinned, engine="exact", random_seed=0)
    inverse = np.linalg.inv(dense_covariance(frame.se, frame.study, 0.5, 0.4, 0.5))
    members = 0.25 * (frame.study.to_numpy(object) == frame.study.unique().to_numpy(object)[:, None])
    effects = fit.study_effects()
    assert effects["estimate"].to_numpy() == pytest.approx(1 + members @ inverse @ (frame.y - 1), abs=1e-4)
    assert effects["se"].to_numpy() == pytest.approx(np.sqrt(0.25 - np.diag(members @ inverse @ members.T)), abs=1e-4)
    true, rows = dense_covariance(0 * frame.se, frame.study, 0.5, 0.4, 0), fit.row_effects()
    assert (np.abs(rows["estimate"] - 1 - true @ inverse @ (frame.y - 1)) < 4.5 * rows["se"] / np.sqrt(4000)).all()
    assert rows["se"].to_numpy() == pytest.approx(
        np.sqrt(np.diag(true - true @ inverse @ true)), rel=4.5 / np.sqrt(8000)
    )
    assert fit.pooled().iloc[-2:].tolist() == pytest.approx(stats.norm.interval(0.95, 1, np.hypot(0.5, 0.4)), abs=1e-4)
    weights = frame.se**-2
    parts = np.array([0.25, 0.16, (len(frame) - 1) * weights.sum() / (weights.sum() ** 2 - (weights**2).sum())])
    assert fit.variance_shares()["estimate"].to_numpy() == pytest.approx(parts / parts.sum(), abs=1e-4)


def test_default_priors_follow_the_data_and_are_printed(assink):
    scale, year = np.std(assink.estimates, ddof=1), assink.frame.year + 2000
    data = b2.read(assink.frame.assign(year=year))
    fit = b2.fit_bayes(data, "~ year", engine="exact", priors={"sigma_mu": "halfnormal(sigma=2)"})
    assert fit.priors == {
        "Intercept": f"Normal({assink.estimates.mean():.4g}, {10 * scale:.4g}), at the average moderators (default)",
        "year": f"Normal(0, {5 * scale / year.std():.4g}) (default)",
        "sigma_eta": f"HalfNormal({scale:.4g}) (default)",
        "sigma_mu": "HalfNormal(2)",
    }
    assert all(words in str(fit) for words in fit.priors.values())
    centred = b2.fit_bayes(assink, "~ year", engine="exact", priors={"sigma_mu": "HalfNormal(2)"})
    assert fit.predict({"year": 2003}).to_numpy() == pytest.approx(centred.predict({"year": 3}).to_numpy(), rel=1e-6)
    stated = b2.fit_bayes(data, "~ year", engine="exact", priors={"Intercept": "Normal(3, 0.001)"})
    assert stated.summary().loc["Intercept", "estimate"] == pytest.approx(3, abs=0.001)
    prior = b2.sample_prior(assink, draws=4000, random_seed=0)
    assert stats.kstest(np.ravel(prior.prior["sigma_eta"]), stats.halfnorm(0, scale).cdf).pvalue > 0.001
    assert prior.prior_predictive["y"].shape == (1, 4000, 100)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sigma_eta": "Normal(0, 1)"}, "positive"),
        ({"sigma_eta": "HalfNormal(-1)"}, "positive"),
        ({"sigma_eta": "HalfNormel(1)"}, "Did you mean 'HalfNormal'"),
        ({"Intercept": "Normal(0)"}, "mu, sigma"),
        ({"sigma_etta": "HalfNormal(1)"}, "Did you mean 'sigma_eta'"),
        ({"Intercept": 3}, "text"),
        ({"Intercept": "Normal(0, __import__('os').getpid())"}, "plain numbers"),
        ({"rho": "Beta(1, 1)"}, "no parameter"),
    ],
)
def test_bad_priors(assink, priors, message):
    with pytest.raises(b2.DataError, match=message):
        b2.fit_bayes(assink, priors=priors, engine="exact")


@pytest.mark.parametrize(
    "options", [{"within": "free"}, {"selection": b2.StepSelection()}, {"priors": {"Intercept": "Cauchy(0, 1)"}}]
)
def test_what_it_cannot_fit_names_nuts(assink, options):
    with pytest.raises(b2.DataError, match="engine='nuts'"):
        b2.fit_bayes(assink, engine="exact", **options)


def test_it_imports_no_sampler_compiler_or_plotting(tmp_path):
    code = """
import sys, bayes2sre as b2
data = b2.datasets.load("assink2016")
fit = b2.fit_bayes(data, "~ year", engine="exact")
str(fit), fit.study_effects(), str(b2.rho_sensitivity(data)), fit.save("fit.nc"), str(b2.load("fit.nc"))
heavy = ("pymc", "pytensor", "numba", "nutpie", "arviz", "arviz_stats", "matplotlib")
print([name for name in heavy if name in sys.modules])
"""
    assert run_python("-c", code, cwd=tmp_path).stdout.strip() == "[]"


@pytest.mark.parametrize("formula", ["~ half * {}", "~ 0 + half + {}", "~ {0} + I({0} ** 2)"])
def test_a_default_prior_that_erases_an_effect_is_flagged(formula):
    frame = random_frame(0, 40).assign(year=lambda f: 2010 + 5 * f.x, half=lambda f: np.resize(["a", "b"], len(f)))
    with pytest.warns(b2.InferenceWarning, match="default prior shrinks.*center"):
        b2.fit_bayes(b2.read(frame), formula.format("year"), engine="exact")
    assert b2.fit_bayes(b2.read(frame), formula.format("center(year)"), engine="exact").warnings == []


def test_an_outlying_standard_error_does_not_switch_off_bayesian_pet():
    data = dataset("sigma")
    bayes, reml = b2.fit_bayes(data, "~ se", engine="exact"), b2.fit_reml(data, "~ se").summary().loc["se"]
    assert bayes.summary().loc["se", "estimate"] == pytest.approx(reml["estimate"], abs=0.1 * reml["se"])
    assert not any("prior" in text for text in bayes.warnings)
