"""The evidence from draws of the posterior, by Meng and Wong's bridge to a normal approximation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from bayes2sre.bayes.engines.importance.modes import Mode


def bridge(
    density: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray, efficiency: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The log evidence and its standard error. Half of the draws fit the normal, and the other half test it."""
    fitting, kept = np.array_split(vectors, 2)
    sds = fitting.std(axis=0)  # Their scales can differ by many orders of magnitude.
    normal = Mode(fitting.mean(axis=0), sds[:, None] * np.linalg.cholesky(np.atleast_2d(np.corrcoef(fitting.T))), 0.0)
    proposed = normal.centre + rng.standard_normal(kept.shape) @ normal.root.T
    own, other = (density(x) + normal.squared_distances(x) / 2 + normal.log_mass for x in (kept, proposed))
    log_evidence = float(np.median(own))
    for _ in range(200):
        up, down = expit(other - log_evidence), expit(log_evidence - own)
        if not up.mean() * down.mean() > 0:  # The two samples do not overlap.
            return np.nan, np.nan
        log_evidence += (change := float(np.log(up.mean() / down.mean())))
        if not abs(change) > 1e-8:
            break
    variance = (up.var() / up.mean() ** 2 + down.var() / down.mean() ** 2 / efficiency) / len(kept)
    return log_evidence, float(np.sqrt(variance))
