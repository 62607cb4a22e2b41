"""The wild cluster bootstrap with the null imposed, for a linear estimator whose weights are taken as given."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from bayes2sre.core.groups import batches
from bayes2sre.core.sample import Sample
from bayes2sre.frequentist.solution import Solution

_RADEMACHER = np.array([-1.0, 1.0])
_WEBB = np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel()
_MIN_STUDIES_FOR_RADEMACHER = 12
"""With fewer studies, two signs make too few different samples, and Webb's six weights are used."""


@dataclass(frozen=True, eq=False)
class WildBootstrap:
    """P-values and intervals for contrasts of the coefficients, by the wild cluster bootstrap-t.

    As a function of the null value, a replicate's t-statistic is a linear polynomial over the square root of a
    quadratic one. So one set of draws tests every null value, and an interval is cheap to find.
    """

    sample: Sample
    solution: Solution
    replicates: int
    random_seed: int
    _computed: dict[bytes, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def _polynomials(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of each replicate's numerator, (replicates, 2), and variance, (replicates, 2, 2).

        The variable is the observed t-statistic: the gap between the estimate and the null, in standard errors.
        """
        if row.tobytes() not in self._computed:
            sample, influence, groups = self.sample, self.solution.influence, self.sample.groups
            weights = row @ influence
            # The draws go to the studies in an order that depends neither on that of the rows nor on the sign of y.
            order = replace(sample, y=np.abs(sample.y)).canonical_order[0]
            covariances = influence @ self.solution.working.multiply(weights)
            # The residuals under the null are those of the fit, plus t times this shift.
            shift = self._se(row) * sample.fitted(covariances / (row @ covariances))
            residuals = np.array([sample.y - sample.fitted(self.solution.beta), shift])
            moves = groups.sum(influence * residuals[:, None])[..., order]
            contributions, loads = row @ moves, groups.sum(weights * sample.x)[:, order]
            multipliers = _WEBB if len(groups) < _MIN_STUDIES_FOR_RADEMACHER else _RADEMACHER
            rng, parts = np.random.default_rng(self.random_seed), []
            for batch in batches(self.replicates, 2 * len(groups)):
                signs = rng.choice(multipliers, (batch.stop - batch.start, len(groups)))
                scores = (contributions[:, None] * signs - (signs @ moves.mT) @ loads).swapaxes(0, 1)
                parts.append((signs @ contributions.T, scores @ scores.mT))
            numerators, squares = zip(*parts, strict=True)
            self._computed[row.tobytes()] = np.concatenate(numerators), np.concatenate(squares)
        return self._computed[row.tobytes()]

    def _se(self, row: np.ndarray) -> float:
        """The contrast's clustered (CR0) standard error."""
        residuals = self.sample.y - self.sample.fitted(self.solution.beta)
        return float(np.linalg.norm(self.sample.groups.sum(row @ self.solution.influence * residuals)))

    def _p_at(self, row: np.ndarray, t: float) -> float:
        """The p-value of the null value at which the observed t-statistic is `t`."""
        (numerators, squares), powers = self._polynomials(row), np.array([1.0, t])
        beyond = (numerators @ powers) ** 2 >= (1 - 1e-9) * t**2 * (squares @ powers @ powers)
        return (1 + beyond.sum()) / (1 + self.replicates)

    def _padded(self, row: np.ndarray) -> np.ndarray:
        """The contrast with zeros for the coefficients that were fitted but are not reported."""
        return np.pad(row.astype(float), (0, len(self.solution.beta) - len(row)))

    def p(self, row: np.ndarray, value: float = 0.0) -> float:
        """The two-sided p-value for the hypothesis that this contrast has this value."""
        row = self._padded(row)
        return self._p_at(row, (row @ self.solution.beta - value) / self._se(row)) if self._se(row) else np.nan

    def limits(self, row: np.ndarray, level: float) -> tuple[float, float]:
        """The interval of null values that are not rejected, by bracketing each end and then bisecting."""
        row, ends = self._padded(row), []
        if not self._se(row):
            return np.nan, np.nan
        for side in (1, -1):
            inside, outside = 0.0, 1.0
            while outside < 1e4 and self._p_at(row, side * outside) > 1 - level:
                inside, outside = outside, 1.3 * outside
            for _ in range(25):
                middle = (inside + outside) / 2
                if self._p_at(row, side * middle) > 1 - level:
                    inside = middle
                else:
                    outside = middle
            ends.append(row @ self.solution.beta - side * self._se(row) * (outside if outside < 1e4 else np.inf))
        return ends[0], ends[1]
