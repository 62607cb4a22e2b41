"""Profile-likelihood intervals for the sds of REML and ML."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from bayes2sre.core.linear import gls_under, one_blas_thread, orthogonalise
from bayes2sre.core.sample import Sample
from bayes2sre.frequentist.levels import LevelSurface

Objective = Callable[[np.ndarray], float]
_FARTHEST = 1e4
"""An upper limit beyond this multiple of the total sd is taken to be infinite."""


def log_likelihood_of(sample: Sample, counts: list[int], restricted: bool, has_within: bool) -> Objective:
    """The log-likelihood as a function of the sds, in the order of the summary.

    With random slopes, the sds are followed by the directions of the rows of a triangular root of their covariance.
    """
    sample = orthogonalise(sample)[0]
    if counts:
        surface = LevelSurface(sample, counts, np.zeros(len(sample.x)))
        return lambda sds: surface.log_likelihood(sds, restricted)
    rotated = sample.rotated

    def log_likelihood(point: np.ndarray) -> float:
        if rotated.z is None:
            covariance = rotated.covariance(point[:-1].sum() ** 2, point[-1] ** 2)
        else:
            size = len(rotated.z)
            root = np.zeros((size, size))
            root[np.tril_indices(size)] = point[size + has_within :]
            root *= (point[:size] / np.linalg.norm(root, axis=1))[:, None]
            covariance = rotated.covariance_with_slopes(root, point[size] ** 2 if has_within else 0.0)
        fit = gls_under(rotated, covariance)
        return float(fit.restricted if restricted else fit.log_likelihood)

    return log_likelihood


@one_blas_thread()
def profile_limits(
    objective: Objective, best: np.ndarray, units: np.ndarray, position: int, level: float
) -> list[float]:
    """The values of one sd at which the likelihood, maximised over the rest, has fallen by half a chi-squared."""
    from scipy.optimize import brentq, minimize

    floor, best = objective(best) - chdtri(1, 1 - level) / 2, best / units
    # Zero is a stationary point of every sd, and so no place to start from.
    start = np.delete(np.where(np.abs(best) < 0.2, 0.2, best), position)

    def excess(value: float) -> float:
        def loss(rest: np.ndarray) -> float:
            return float(np.nan_to_num(floor - objective(units * np.insert(rest, position, value)), nan=1e10))

        with np.errstate(all="ignore"):
            return -(minimize(loss, start, jac="3-point", tol=1e-4).fun if len(start) else loss(start))

    inside = outside = estimate = best[position]
    lower = 0.0 if estimate == 0 or excess(0.0) >= 0 else brentq(excess, 0, estimate, xtol=1e-6)
    while outside < _FARTHEST and excess(outside := 1.5 * outside + 0.1) > 0:
        inside = outside
    upper = np.inf if inside == outside else brentq(excess, inside, outside, xtol=1e-6)
    return [lower * units[position], upper * units[position]]
