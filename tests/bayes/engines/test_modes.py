"""Likelihoods and posteriors with more than one mode, against brute force."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_posterior, dense_covariance
from scipy import optimize, stats
from scipy.special import logsumexp

import bayes2sre as b2


def agreeing_and_scattered(precise):
    """The precise rows pull the sd to zero, and the others hold it near 0.3."""
    y = np.concatenate([np.zeros(precise), 0.05 + 0.5 * stats.norm.ppf((np.arange(50) + 0.5) / 50)])
    return pd.DataFrame({"y": y, "se": np.concatenate([np.full(precise, 1e-4), np.full(49, 0.1), [10]])})


def on_a_fine_grid(frame):
    """The log evidence, and the means and sds of both parameters, under the default priors."""
    y, scale = frame.y.to_numpy(), max(frame.y.std(), frame.se.median())
    sd = np.exp(np.arange(-30, 3, 0.005))
    weights = 1 / (sd[:, None] ** 2 + frame.se.to_numpy() ** 2)
    precision = weights.sum(axis=1) + (10 * scale) ** -2
    mean = (weights @ y + y.mean() / (10 * scale) ** 2) / precision
    log_mass = stats.norm.logpdf(y, mean[:, None], weights**-0.5).sum(axis=1) + np.log(2 * np.pi / precision) / 2
    log_mass += stats.norm.logpdf(mean, y.mean(), 10 * scale) + stats.halfnorm.logpdf(sd, 0, scale) + np.log(0.005 * sd)
    mass = np.exp(log_mass - logsumexp(log_mass))
    means = pd.Series({"Intercept": mass @ mean, "sigma_total": mass @ sd})
    return logsumexp(log_mass), means, np.sqrt([mass @ (mean**2 + 1 / precision), mass @ sd**2] - means**2)


@pytest.mark.parametrize("precise", [30, 50, 54, 55, 56, 57, 58, 59, 60, 61, 70])
def test_the_exact_engine_weighs_distant_modes(precise):
    frame = agreeing_and_scattered(precise)
    evidence, means, sds = on_a_fine_grid(frame)
    fit = b2.fit_bayes(b2.read(frame), engine="exact")
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=0.005)
    assert (np.abs(fit.summary()["estimate"] - means) < 0.005 * sds).all()
    assert fit.summary()["se"].to_numpy() == pytest.approx(sds.to_numpy(), rel=0.005)


def test_placing_the_grid_agrees_with_an_even_grid_over_everything():
    from bayes2sre.bayes.engines.exact.grid import Axis, Integrand, axis_priors

    for seed in range(40):
        rng, study = np.random.default_rng(seed), np.repeat(np.arange(10), 4)
        rough = study >= rng.integers(1, 6)
        se = np.where(rough, 0.1, 10 ** rng.uniform(-5, -2)) * rng.uniform(0.7, 1.4, 40)
        y = rough * (rng.normal(0, 0.3, 10)[study] + rng.normal(0, 0.3, 40)) + rng.normal(0, se)
        fit = b2.fit_bayes(b2.read(pd.DataFrame({"y": y, "se": se, "study": study})), engine="exact")
        problem = fit._problem
        even = Integrand(problem)([Axis.even(*named, -24, 3, 0.08) for named in axis_priors(problem).items()])
        mean, sd = np.ravel(even.coefficient_moments())
        assert fit.log_marginal_likelihood == pytest.approx(even.log_evidence[0], abs=0.005), seed
        assert fit.pooled()[["estimate", "se"]].tolist() == pytest.approx([mean, sd], abs=0.005 * sd), seed


def test_nuts_starts_in_the_heavier_mode_and_warns_if_both_matter():
    frame = agreeing_and_scattered(50)
    fit = b2.fit_bayes(b2.read(frame), draws=4000, random_seed=0)
    assert_same_posterior(fit, *on_a_fine_grid(frame)[1:])
    assert not any("separate modes" in text for text in fit.warnings)
    with pytest.warns(b2.ConvergenceWarning, match="separate modes"):
        b2.fit_bayes(b2.read(agreeing_and_scattered(56)), random_seed=0)


@pytest.mark.parametrize("seed", range(6))
def test_ml_finds_the_higher_mode_when_errors_span_many_orders(seed):
    rng, study = np.random.default_rng(seed), np.repeat(np.arange(10), 4)
    se = np.where(study < 3, 10 ** rng.uniform(-5, -3), 0.1) * rng.uniform(0.7, 1.4, 40)
    y = rng.multivariate_normal(np.zeros(40), dense_covariance(se, study, 0.3, 0.3 * (study >= 3), 0.5))

    def minus(log_sds):
        cov = dense_covariance(se, study, *np.exp(log_sds), 0.5)
        weights = np.linalg.solve(cov, np.ones(40))
        residuals = y - weights @ y / weights.sum()
        return (np.linalg.slogdet(2 * np.pi * cov)[1] + residuals @ np.linalg.solve(cov, residuals)) / 2

    best = min(optimize.minimize(minus, np.log([0.3, sd]), method="Nelder-Mead").fun for sd in (se.min(), 0.3))
    fit = b2.fit_reml(b2.read(pd.DataFrame({"y": y, "se": se, "study": study})), method="ML")
    assert fit.statistics["log_likelihood"] == pytest.approx(-best, abs=0.01)


@pytest.mark.parametrize(("direction", "sign"), [("positive", 1), ("negative", -1)])
def test_strong_fixed_selection_finds_the_higher_mode(direction, sign):
    selection, cut = b2.StepSelection(direction=direction, weights=[1, 0.02]), stats.norm.isf(0.025)
    mean, sd = np.arange(-1.5, 0.5, 0.01)[:, None, None], np.arange(0, 0.6, 0.01)[:, None]
    for seed in range(40):
        rng = np.random.default_rng(seed)
        se = rng.uniform(0.03, 0.4, 30)
        y, spread = rng.normal(0.3, se), np.hypot(sd, se)
        reported = 0.02 + 0.98 * stats.norm.sf(cut * se, mean, spread)
        values = stats.norm.logpdf(y, mean, spread) + np.log(np.where(y > cut * se, 1, 0.02) / reported)
        fit = b2.fit_selection_ml(b2.read(pd.DataFrame({"y": sign * y, "se": se})), selection=selection)
        assert fit.statistics["log_likelihood"] > values.sum(axis=-1).max() - 1e-4, seed
