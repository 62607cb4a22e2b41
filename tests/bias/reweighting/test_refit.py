"""The weighted refit, against dense matrices and a general optimiser."""

import numpy as np
import pytest
from helpers import dense_covariance, random_frame
from scipy import stats
from scipy.optimize import minimize

import bayes2sre as b2
from bayes2sre.bias.reweighting.refit import WeightedRefit
from bayes2sre.core.sample import Sample


def test_the_coefficients_solve_the_dense_weighted_equations():
    fit = b2.fit_bayes(b2.read(random_frame(0, 20)), "~ x", rho=0.3, engine="exact", priors={"x": "Normal(1, 0.1)"})
    inference, rng = fit._internals.inference, np.random.default_rng(0)
    refit, fitted = WeightedRefit.of(inference), fit.summary()["estimate"]
    sample, codes = refit.sample, refit.sample.groups.codes
    row_weights, study_weights = rng.uniform(1, 6, len(codes)), rng.exponential(size=20)
    (shifts,), (factor,) = refit.solve(refit.studies(row_weights[None]), study_weights[None])

    relative = row_weights / (np.bincount(codes, row_weights) / np.bincount(codes))[codes]
    covariance = dense_covariance(sample.se, codes, np.sqrt(factor) * fitted["sigma_eta"], fitted["sigma_mu"], 0.3)
    covariance += np.diag((fitted["sigma_mu"] ** 2 + 0.7 * sample.se**2) * (1 / relative - 1))
    precision = np.linalg.inv(covariance.astype(float)) * (study_weights / study_weights.mean())[codes]
    prior = np.diag([0, 100])
    expected = np.linalg.solve(
        sample.x @ precision @ sample.x.T + prior, sample.x @ precision @ sample.y + prior @ [0, 1]
    )
    assert inference.typical_values["coefficients"] + shifts == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("nu", [np.inf, 3.0])
def test_the_centre_and_scale_maximise_the_weighted_likelihood(nu):
    """With precise estimates, the study effects are seen almost directly, so that their likelihood is a plain one."""
    rng = np.random.default_rng(0)
    y, weights = rng.lognormal(size=2000), np.ones(2000)
    weights[y < 1] = 4
    sample = Sample.of_mean(y, np.full(2000, 1e-3))
    refit = WeightedRefit(sample, sample.covariance(1.0, 0.0), y, 1.0, nu, np.zeros(1), np.zeros(1))
    ((centre,),), (factor,) = refit.solve(refit.studies(np.ones((1, 2000))), weights[None])
    best = minimize(lambda at: -weights @ stats.t.logpdf(y, min(nu, 1e8), at[0], np.exp(at[1])), [1, 0]).x
    assert (centre, np.sqrt(factor)) == pytest.approx((best[0], np.exp(best[1])), rel=0.01)
