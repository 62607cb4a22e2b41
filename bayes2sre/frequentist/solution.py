"""What an estimator returns, before any labels are attached."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bayes2sre.core.covariance import Covariance, Values
from bayes2sre.core.sample import Sample


@dataclass(frozen=True)
class Solution:
    """beta = influence @ y, and the covariance of the rows that the estimator assumed. NaN marks a failure."""

    beta: np.ndarray
    influence: np.ndarray
    se: np.ndarray
    var_eta: Values = 0.0
    var_mu: Values = 0.0
    rho: Values = 0.0
    sds: dict[str, np.ndarray] = field(default_factory=dict)
    """The heterogeneity parameters to report."""
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    model_df: float = np.inf
    """Finite when the scale of the errors was estimated."""
    weights: np.ndarray | None = None

    def working(self, sample: Sample) -> Covariance:
        return Covariance(sample.groups, self.se, self.var_eta, self.var_mu, self.rho)

    def model_variance(self, sample: Sample, contrast: np.ndarray) -> np.ndarray:
        weights = contrast @ self.influence
        return np.sum(weights * self.working(sample).multiply(weights), axis=-1)


Estimator = Callable[[Sample], Solution]


def heterogeneity(sample: Sample, sigma_eta: np.ndarray, sigma_mu: np.ndarray) -> dict[str, np.ndarray]:
    if sample.groups.all_single:
        return {"sigma_total": np.hypot(sigma_eta, sigma_mu)}
    return {"sigma_eta": sigma_eta, "sigma_mu": sigma_mu}
