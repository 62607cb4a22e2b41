"""The log marginal likelihood from posterior draws, by Meng and Wong's bridge sampling with a normal proposal."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from bayes2sre.bayes.engines.importance.modes import Mode


def bridge_sampling(
    density: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray, efficiency: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Estimate the log marginal likelihood and its standard error. Both are NaN if the samples do not overlap.

    `density` is the unnormalised log posterior, and `vectors` are draws from it. Half of them fit the normal proposal,
    and the other half enter the estimate. `efficiency` is their effective sample size divided by their number.
    """
    fitting, kept = np.array_split(vectors, 2)
    sds = fitting.std(axis=0)  # Their scales can differ by many orders of magnitude.
    normal = Mode(fitting.mean(axis=0), sds[:, None] * np.linalg.cholesky(np.atleast_2d(np.corrcoef(fitting.T))), 0.0)
    proposed = normal.centre + rng.standard_normal(kept.shape) @ normal.root.T
    # The log ratios of the posterior to the proposal, at the draws from each.
    at_posterior, at_proposal = (
        density(x) + normal.squared_distances(x) / 2 + normal.log_mass for x in (kept, proposed)
    )
    log_evidence = float(np.median(at_posterior))
    for _ in range(200):  # The fixed-point iteration for the optimal bridge function.
        numerator, denominator = expit(at_proposal - log_evidence), expit(log_evidence - at_posterior)
        if not numerator.mean() * denominator.mean() > 0:  # The two samples do not overlap.
            return np.nan, np.nan
        log_evidence += (change := float(np.log(numerator.mean() / denominator.mean())))
        if not abs(change) > 1e-8:
            break
    variance = (
        numerator.var() / numerator.mean() ** 2 + denominator.var() / denominator.mean() ** 2 / efficiency
    ) / len(kept)
    return log_evidence, float(np.sqrt(variance))
