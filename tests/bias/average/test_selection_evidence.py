"""The selection members' evidences under free sds and t tails, against plain Monte Carlo without the kernels."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

import bayes2sre as b2

ESTIMATES = np.array([[0.62, 0.58], [0.95, 0.15], [0.45, 0.52], [0.55, 0.40], [0.70, -0.10]])
ERRORS = np.array([[0.30, 0.25], [0.35, 0.30], [0.20, 0.25], [0.25, 0.30], [0.30, 0.35]])
"""A study in each row."""
CUTS, RHO = ndtri([0.975, 0.5]), 0.5
OUTER, INNER = 8000, 40
PRIORS = {
    "Intercept": "Normal(0.2, 0.2)",
    "sigma_eta": "LogNormal(-1.2, 0.2)",
    "sigma_mu": "LogNormal(-1.2, 0.2)",
    "kappa": "LogNormal(0.5, 0.2)",
    "nu": "Gamma(30, 20)",
}
"""They insist on very unequal sds and very heavy tails, so that a mistake in either would show in the evidence."""


def weight(omega):
    """Each estimate's weight, where `omega` has those of the second and third intervals."""
    z = ESTIMATES / ERRORS
    return np.where(z >= CUTS[0], 1.0, np.where(z >= CUTS[1], omega[0], omega[1]))


def probabilities_above(mean, variance):
    return [ndtr((mean - cut * ERRORS) / np.sqrt(variance)) for cut in CUTS]


def expected_weight(omega, above):
    return above[0] + omega[0] * (above[1] - above[0]) + omega[1] * (1 - above[1])


def from_the_prior(within, tails, rng):
    """Draws of the mean from its prior, with an unbiased estimate of each member's likelihood at each.

    The axes are the draws of the parameters, the draws of each study's latent variables, the studies and their rows.
    """
    outer, inner = (OUTER, 1, 1, 1), (OUTER, INNER, len(ESTIMATES), 1)
    mean = rng.normal(0.2, 0.2, outer)
    between, spread = rng.lognormal(-1.2, 0.2, (2, *outer))
    if within == "free":
        spread = spread * np.exp(rng.lognormal(0.5, 0.2, outer) * rng.normal(size=inner))
    if tails == "t":
        nu = rng.gamma(30, 1 / 20, outer)
        between = between / np.sqrt(rng.gamma(nu / 2, 2 / nu, inner))
    # The tail sums of a flat Dirichlet are sorted uniforms.
    search, headline = np.sort(rng.random((2, 2, *outer)), axis=1)[:, ::-1]

    shared, separate = between**2 + RHO * ERRORS**2, spread**2 + (1 - RHO) * ERRORS**2
    centre = mean + between * rng.normal(size=inner) + np.sqrt(RHO) * ERRORS * rng.normal(size=inner)
    density = np.exp(-((ESTIMATES - centre) ** 2) / (2 * separate)) / np.sqrt(2 * np.pi * separate)
    searched = density * weight(search) / expected_weight(search, probabilities_above(centre, separate))
    plain, searched = (rows.prod(axis=-1, keepdims=True) for rows in (density, searched))

    kept = expected_weight(headline, probabilities_above(mean, shared + separate))
    kept_after_search = 0.0
    for node, mass in zip(*np.polynomial.hermite_e.hermegauss(12), strict=True):
        above = probabilities_above(mean + node * np.sqrt(shared), separate)
        ratio = expected_weight(search * headline, above) / expected_weight(search, above)
        kept_after_search = kept_after_search + mass / np.sqrt(2 * np.pi) * ratio
    observed = weight(headline).mean(axis=-1, keepdims=True)
    by_study = {
        "no bias": plain,
        "search": searched,
        "headline": plain * observed / kept.mean(axis=-1, keepdims=True),
        "both": searched * observed / kept_after_search.mean(axis=-1, keepdims=True),
    }
    return mean.ravel(), {name: values.mean(axis=1).prod(axis=(1, 2)) for name, values in by_study.items()}


@pytest.mark.long
@pytest.mark.parametrize(("within", "tails"), [("free", "normal"), ("equal", "t"), ("free", "t")])
def test_evidences_and_means_against_draws_from_the_prior(within, tails):
    study = np.repeat(np.arange(len(ESTIMATES)), 2)
    data = b2.read(pd.DataFrame({"y": ESTIMATES.ravel(), "se": ERRORS.ravel(), "study": study}))
    priors = dict(PRIORS)
    if within != "free":
        del priors["kappa"]
    if tails != "t":
        del priors["nu"]
    options = {"within": within, "tails": tails, "rho": RHO, "priors": priors}
    models = b2.fit_bias_average(data, steps=[[0.025, 0.5]], draws=6000, random_seed=0, **options).models
    models.index = [name.split(",")[0] for name in models.index]

    means, likelihoods = from_the_prior(within, tails, np.random.default_rng(0))
    for name, likelihood in likelihoods.items():
        row, weights = models.loc[name], likelihood / likelihood.sum()
        error = np.hypot(np.sqrt(np.sum(weights**2) - 1 / OUTER), row["evidence_error"])
        assert error < 0.06, name
        assert row["log_evidence"] == pytest.approx(np.log(likelihood.mean()), abs=3 * error), name
        assert row["estimate"] == pytest.approx(weights @ means, abs=0.2 * row["se"]), name
