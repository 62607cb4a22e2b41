"""What an estimator returns, before any labels are attached."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from bayes2sre.core.covariance import Covariance
from bayes2sre.core.sample import Sample


class Inversion(Protocol):
    """A test of any value of a contrast, which gives the intervals in place of a standard error."""

    def p(self, row: np.ndarray, value: float = 0.0) -> float:
        """The two-sided p-value for the hypothesis that this contrast has this value."""
        ...

    def limits(self, row: np.ndarray, level: float) -> tuple[float, float]:
        """The ends of the range of values of this contrast that the test does not reject."""
        ...


class Profile(Inversion, Protocol):
    """A profile likelihood of the mean, which also gives a standard error from its curvature."""

    @property
    def se(self) -> float: ...

    def negated(self) -> Profile:
        """The profile for estimates of the opposite sign."""
        ...


@dataclass(frozen=True)
class Solution:
    """An estimator's coefficients, and the covariance of the rows that it assumed (its working covariance).

    A linear estimator has `beta = influence @ y`. NaN marks a failure.
    """

    beta: np.ndarray
    influence: np.ndarray
    working: Covariance
    sds: dict[str, np.ndarray] = field(default_factory=dict)
    """The heterogeneity parameters to report."""
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    model_df: float = np.inf
    """The degrees of freedom of model-based errors, which are finite when their scale was estimated."""
    weights: np.ndarray | None = None
    fitted_to: Sample | None = None
    """The sample that was fitted, if not the one given. It may have one row per study, or additional columns."""
    profile: Profile | None = None
    """The profile likelihood, which takes the place of `influence` for an estimator that is not linear."""
    notes: tuple[str, ...] = ()
    """Texts that the fit issues as warnings."""
    kept: np.ndarray | None = None
    """Which rows carry weight, for an estimator that may give some none."""
    n_studies_in_slopes: int | None = None
    """Under study fixed effects, the number of studies whose rows differ. The others inform the intercept alone."""
    root: np.ndarray | None = None
    """With random slopes, a square root of their covariance."""

    def sample(self, given: Sample) -> Sample:
        """The sample that `influence` refers to, which is `given` unless the estimator built another."""
        return self.fitted_to or given

    def on_kept_rows(self, sample: Sample) -> tuple[Sample, Solution]:
        """The sample and this solution without the rows that carry no weight, which are no part of its errors."""
        if self.kept is None or self.kept.all():
            return sample, self
        kept, rest = self.kept, sample.take_rows(self.kept)
        working = self.working.restricted(rest.groups, np.unique(sample.groups.codes[kept]), kept)
        return rest, replace(self, influence=self.influence[:, kept], working=working, weights=None, kept=None)

    def model_variance(self, contrast: np.ndarray) -> np.ndarray:
        """The variance of a contrast of the coefficients, if the working covariance is true."""
        weights = contrast @ self.influence
        return np.sum(weights * self.working.multiply(weights), axis=-1)


Estimator = Callable[[Sample], Solution]


def mirrored(estimator: Estimator, sample: Sample) -> Solution:
    """Apply an estimator that takes positive results as favoured to data in which negative ones are."""
    reported = None if sample.reported is None else sample.reported * [[-1], [1]]
    solution = estimator(replace(sample, y=-sample.y, reported=reported))
    fitted_to = solution.fitted_to and replace(solution.fitted_to, y=-solution.fitted_to.y)
    return replace(
        solution, beta=-solution.beta, fitted_to=fitted_to, profile=solution.profile and solution.profile.negated()
    )


def heterogeneity(sample: Sample, sigma_eta: np.ndarray, sigma_mu: np.ndarray) -> dict[str, np.ndarray]:
    """The sds to report, by name. With one estimate per study, only their total is identified."""
    if sample.groups.all_single:
        return {"sigma_total": np.hypot(sigma_eta, sigma_mu)}
    return {"sigma_eta": sigma_eta, "sigma_mu": sigma_mu}
