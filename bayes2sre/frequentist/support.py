"""Which studies an estimate rests on, and so whether it has an error from the variation between studies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.core.linear import weighted_fit
from bayes2sre.core.robust import lone_loadings
from bayes2sre.core.sample import Sample
from bayes2sre.frequentist.solution import Solution

_WHOLE_SHARE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Support:
    """The studies that carry weight in a linear estimator.

    A study that alone determines a combination of the coefficients is fitted exactly in that direction. No residual
    and no resampling can then show how much the combination varies from study to study.
    """

    groups: Groups
    loadings: np.ndarray
    """(coefficients, rows): the change in each coefficient when a row moves by its standard deviation."""
    n_studies_in_slopes: int | None = None

    @classmethod
    def of(cls, sample: Sample, solution: Solution) -> Support:
        """The support of a linear estimator, from its influence on the rows that carry weight."""
        sample, solution = solution.on_kept_rows(sample)
        sds = np.sqrt(solution.working.own_variances)
        loadings = solution.influence * (sds if np.isfinite(sds).all() else sample.se)
        return cls(sample.groups, loadings, solution.n_studies_in_slopes)

    @classmethod
    def of_likelihood(cls, sample: Sample, heterogeneity: float) -> Support:
        """The support of a likelihood of independent rows with this sd of true effects, by inverse-variance weights."""
        sds = np.hypot(sample.se, heterogeneity)
        return cls(sample.groups, weighted_fit(sample, sds**-2.0)[1] * sds)

    @property
    def n_studies(self) -> int:
        return len(self.groups)

    def n_studies_in(self, contrasts: np.ndarray) -> int:
        """The number of studies that carry weight in these contrasts."""
        if self.n_studies_in_slopes is None or np.any(contrasts[..., 0]):
            return self.n_studies
        return self.n_studies_in_slopes

    @cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray]:
        """Square roots of the coefficients' covariance, and of the part of it that single studies determine."""
        # Weights that broke down numerically say nothing of which studies matter.
        loadings = self.loadings if np.isfinite(self.loadings).all() else np.zeros_like(self.loadings)
        return lone_loadings(loadings, self.groups)

    def lone_share(self, contrasts: np.ndarray) -> np.ndarray:
        """The share of each contrast's variance that lies in combinations which a single study determines."""
        whole, lone = (np.sum((contrasts @ root[: contrasts.shape[-1]]) ** 2, axis=-1) for root in self._roots)
        return lone / np.where(whole > 0, whole, np.inf)

    def largest_share(self, contrasts: np.ndarray) -> np.ndarray:
        """The largest share that one study has in each contrast's variance, with the rows taken as independent."""
        by_study = self.groups.sum((contrasts @ self.loadings[: contrasts.shape[-1]]) ** 2)
        total = by_study.sum(axis=-1)
        return by_study.max(axis=-1) / np.where(total > 0, total, np.inf)

    def lacks_error(self, contrasts: np.ndarray) -> np.ndarray:
        """Which contrasts have no clustered or bootstrap error."""
        return self.lone_share(contrasts) > _WHOLE_SHARE
