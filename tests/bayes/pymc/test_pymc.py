"""The model as users get it."""

import numpy as np
import pandas as pd
import pytest
from helpers import dense_covariance, random_frame, reference, sampler_density
from scipy import stats
from scipy.special import logsumexp

import bayes2sre as b2
from bayes2sre.bayes.engines.nuts.coordinates import Target, find_start
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bayes.model.priors import parse_prior
from bayes2sre.bayes.pymc.compat import graph_settings, quiet_import
from bayes2sre.data.formulas.building import build_design

pm, az = quiet_import("pymc"), quiet_import("arviz")
PRIORS = [
    "Normal(1, 2)",
    "StudentT(3, 1, 2)",
    "Cauchy(1, 2)",
    "Laplace(1, 2)",
    "Logistic(1, 2)",
    "HalfNormal(2)",
    "HalfCauchy(2)",
    "HalfStudentT(3, 2)",
    "Exponential(2)",
    "Gamma(3, 2)",
    "InverseGamma(3, 2)",
    "LogNormal(1, 2)",
    "Weibull(3, 2)",
    "Beta(3, 2)",
    "Uniform(0.1, 2)",
    "TruncatedNormal(1, 2, lower=0)",
    "TruncatedNormal(1, 2, -1, 3)",
]


def evaluate(expression, point=None):
    with graph_settings():
        return expression.eval(point, mode="FAST_COMPILE", **({"on_unused_input": "ignore"} if point else {}))


@pytest.mark.parametrize("seed", range(3))
def test_logp_equals_the_dense_normal(seed):
    frame = random_frame(seed).sample(frac=1, random_state=seed)
    model = b2.build_model(b2.read(frame), "~ x", rho="estimate")
    fixed = pm.do(model, {"Intercept": 0.7, "beta": np.array([0.2]), "sigma_eta": 0.6, "sigma_mu": 0.3, "rho": 0.8})
    point = dict.fromkeys(fixed.value_vars, 0.0)
    by_group = evaluate(fixed.logp([fixed["y"]], sum=False)[0], point)
    cov = dense_covariance(frame.se, frame.study, *np.float64([0.6, 0.3, 0.8]))
    assert len(by_group) == 12
    assert by_group.sum() == pytest.approx(
        stats.multivariate_normal(0.7 + 0.2 * frame.x, cov).logpdf(frame.y), abs=1e-9
    )


@pytest.mark.parametrize("mechanism", ["search", "censor", "study"])
def test_selection_distribution_matches_the_reference(assink, mechanism):
    with pm.Model() as model:
        b2.ThreeComponent(
            "y", mu=0.3, se=assink.standard_errors, group=assink.groups, sigma_eta=0.3, sigma_mu=0.35,
            selection=b2.StepSelection(mechanism=mechanism, weights=[1, 0.4]), observed=assink.estimates,
        )  # fmt: skip
    expected = reference("selection-likelihood")["log_likelihood"][mechanism]
    assert evaluate(model.logp(sum=False)[0]) == pytest.approx(expected, abs=1e-4)
    assert evaluate(model["y"]).shape == (100,)


@pytest.mark.parametrize("text", PRIORS)
def test_each_prior_means_the_same_in_pymc_preliz_and_the_exact_engine(text):
    import preliz

    prior, at = parse_prior(text, "x"), np.array([0.2, 0.9])
    finite = {key: value for key, value in prior.parameters.items() if np.isfinite(value)}
    assert evaluate(pm.logp(getattr(pm, prior.family).dist(**finite), at)) == pytest.approx(
        prior.log_density(at), abs=1e-6
    )
    assert parse_prior(getattr(preliz, prior.family)(**finite), "x").values == pytest.approx(prior.values)
    assert prior.constrain(prior.unconstrain(at))[0] == pytest.approx(at)


def test_the_sampler_runs_the_users_model(assink):
    priors = {
        "year": "StudentT(3, 0, 1)", "pubstatus": "Uniform(-2, 0)", "sigma_eta": "TruncatedNormal(0.2, 0.5, lower=0)",
        "sigma_mu": "HalfCauchy(1)", "rho": "Beta(2, 3)",
    }  # fmt: skip
    model = b2.build_model(assink, "~ year + pubstatus", rho="estimate", priors=priors)
    problem, _ = ModelOptions(rho="estimate", priors=priors).set_up(build_design(assink, "~ year + pubstatus"))
    target, logp = Target(problem, find_start(problem)), model.logp()
    for position in np.random.default_rng(0).uniform(-1, 1, (2, 6)):
        values = problem.scatter(target.draws_at(position))
        point = {model.rvs_to_values[model[v.name]]: v.prior.unconstrain(values[v.name]) for v in problem.variables}
        value, gradient = sampler_density(target, position)
        assert value + np.log1p(position[4] / 2) == pytest.approx(evaluate(logp, point), abs=1e-6)  # sigma_mu is folded
        differences = [
            sampler_density(target, position + move)[0] - sampler_density(target, position - move)[0]
            for move in 1e-5 * np.eye(6)
        ]
        assert gradient == pytest.approx(np.array(differences) / 2e-5, abs=1e-5)


def test_an_extended_model_supports_pymcs_own_workflow(assink, exact):
    with b2.build_model(assink) as model:
        pm.Deterministic("ratio", model["sigma_eta"] / model["sigma_mu"])
        pm.Normal("new_study", model["Intercept"], model["sigma_eta"])
        prior = pm.sample_prior_predictive(50, random_seed=0)
        idata = pm.sample(500, tune=500, chains=2, nuts_sampler="nutpie", random_seed=0, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
        replicated = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False).posterior_predictive["y"]
    assert prior.prior_predictive["y"].shape == (1, 50, 100)
    assert replicated.dims == ("chain", "draw", "row")
    assert float(replicated.mean()) == pytest.approx(exact.pooled()["estimate"], abs=0.04)
    loo = az.loo(idata, pointwise=True)
    assert len(loo.pareto_k) == 17
    assert (loo["elpd"] if hasattr(loo, "elpd") else loo["elpd_loo"]) == pytest.approx(b2.loo(exact).elpd, abs=1.5)


def test_free_model_matches_a_plain_latent_variable_model():
    frame = random_frame(5, 8)
    codes = pd.factorize(frame.study)[0]
    priors = {"Intercept": "Normal(0, 3)", "sigma_eta": "HalfNormal(1)", "sigma_mu": "HalfNormal(1)"}
    fit = b2.fit_bayes(b2.read(frame), within="free", priors=priors, random_seed=0)
    with pm.Model():
        mean, eta, mu = pm.Normal("Intercept", 0, 3), pm.HalfNormal("sigma_eta", 1), pm.HalfNormal("sigma_mu", 1)
        a, u, z = (pm.Normal(name, shape=8)[codes] for name in "auz")
        sd = pm.math.sqrt((mu * pm.math.exp(pm.HalfNormal("kappa", 1) * z)) ** 2 + 0.5 * frame.se.to_numpy() ** 2)
        pm.Normal("y", mean + eta * a + np.sqrt(0.5) * frame.se.to_numpy() * u, sd, observed=frame.y)
        latent = pm.sample(3000, chains=4, target_accept=0.95, nuts_sampler="nutpie", random_seed=0, progressbar=False)
    for name, row in fit.summary().iterrows():
        error = row["se"] * np.sqrt(
            1 / fit.diagnostics.loc[name, "ess_bulk"] + 1 / float(az.ess(latent, var_names=[name])[name])
        )
        assert abs(row["estimate"] - float(latent.posterior[name].mean())) < 4 * error, name


@pytest.mark.parametrize("selection", [None, b2.StepSelection()])
@pytest.mark.parametrize("kappa", [0.05, 1.5])
def test_free_log_likelihood_integrates_out_each_within_study_sd(selection, kappa):
    design = build_design(b2.read(random_frame(0, 4, most=120)), "~ 1")
    problem, _ = ModelOptions(within="free", selection=selection).set_up(design)
    values = {
        "coefficients": [1.0],
        "sigma_eta": 0.5,
        "sigma_mu": 0.3,
        "kappa": kappa,
        "z": np.zeros(4),
        "omega_ratio": [0.4],
    }
    draws = {name: np.array([value]) for name, value in values.items()}
    common, _ = ModelOptions(selection=selection).set_up(design)
    z = np.linspace(-7, 7, 1401)
    many = {name: np.repeat(value, len(z), axis=0) for name, value in draws.items()} | {
        "sigma_mu": 0.3 * np.exp(kappa * z)
    }
    expected = logsumexp(pointwise.log_likelihood(common, many) + stats.norm.logpdf(z)[:, None], axis=0) + np.log(0.01)
    assert pointwise.log_likelihood(problem, draws)[0] == pytest.approx(expected, abs=1e-4)
