"""The algebra of the log link, against dense matrices and the brute-force smearing that it replaces."""

import numpy as np
import pytest
from helpers import dense_covariance, money_frame

from bayes2sre.core.covariance import three_components
from bayes2sre.core.groups import Groups
from bayes2sre.core.log_link import TrueValues, working_estimates
from bayes2sre.core.sample import Sample


def sample_from(frame):
    return Sample.of_mean(frame.y.to_numpy(), frame.se.to_numpy(), Groups(np.bincount(frame.study)), 0.5)


@pytest.mark.parametrize("seed", range(5))
def test_row_effects_are_the_dense_conditional_normal(seed):
    rng, groups = np.random.default_rng(seed), Groups([4, 1, 3, 2])
    se, within, residuals = *rng.uniform(0.01, 2, (2, 10)), rng.normal(size=10)
    between, rho = rng.uniform(0, 1, (2, 4))
    codes = groups.codes
    whole = dense_covariance(se, codes, between[codes], within, rho[codes])
    true = dense_covariance(0 * se, codes, between[codes], within, 0.0)
    means, variances = three_components(groups, se, between**2, within**2, rho).row_effects(residuals)
    assert means == pytest.approx(true @ np.linalg.solve(whole, residuals))
    assert variances == pytest.approx(np.diag(true - true @ np.linalg.solve(whole, true)))


def test_precise_working_estimates_are_logs_with_relative_errors():
    frame = money_frame(0, relative=(1e-5, 1e-4))
    estimates, errors = working_estimates(sample_from(frame))
    assert estimates == pytest.approx(np.log(frame.y), abs=1e-7)
    assert errors == pytest.approx(frame.se / frame.y, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_smearing_has_the_mean_and_the_sd_of_brute_force_draws(seed):
    """Draw the intercept, every true value and the studies' Dirichlet shares. The values are far from log-normal."""
    frame, rng, count = money_frame(seed, 60, relative=(0.2, 0.8)), np.random.default_rng(seed), 20_000
    frame[["y", "se"]] = frame[["y", "se"]].mul(np.where(frame.study < 4, 8, 1), axis=0)
    groups, (t, w) = sample_from(frame).groups, working_estimates(sample_from(frame))
    whole, true = (dense_covariance(se, groups.codes, 0.7, 0.35, 0.5) for se in (w, 0 * w))
    weights, gain = np.linalg.solve(whole, np.ones(len(t))), true @ np.linalg.inv(whole)
    centre = weights @ t / weights.sum()
    intercepts = rng.normal(centre, weights.sum() ** -0.5, (count, 1))
    logs = intercepts + (t - intercepts) @ gain.T + rng.multivariate_normal(0 * t, true - gain @ true, count)
    means = np.sum(rng.dirichlet(np.ones(60), count) * groups.mean(np.exp(logs)), axis=1)

    values = TrueValues(three_components(groups, w, 0.7**2, 0.35**2, 0.5), t, np.full(len(t), centre))
    factor, excess = values.smearing()
    assert np.exp(centre + factor) == pytest.approx(means.mean(), rel=0.005)
    assert values.study_means().mean() == pytest.approx(np.exp(centre + factor))
    assert excess > 0
    assert np.sqrt(excess + 1 / weights.sum()) == pytest.approx(means.std() / means.mean(), rel=0.07)
