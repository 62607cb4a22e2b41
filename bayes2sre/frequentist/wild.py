"""The wild cluster bootstrap with the null imposed, for a linear estimator whose weights are taken as given."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from bayes2sre.core.groups import batches
from bayes2sre.core.sample import Sample
from bayes2sre.frequentist.solution import Solution

_SIGNS, _WEBB = np.array([-1.0, 1.0]), np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel()
_FEW_STUDIES = 12
"""With fewer, two signs make too few different samples."""


@dataclass(frozen=True, eq=False)
class WildBootstrap:
    """In the null value, a replicate's t is a line over a quadratic's root, so one set of draws tests them all."""

    sample: Sample
    solution: Solution
    replicates: int
    random_seed: int
    _known: dict[bytes, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def _polynomials(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the gap between estimate and null, in standard errors: (replicates, 2) and (replicates, 2, 2)."""
        if row.tobytes() not in self._known:
            sample, influence, groups = self.sample, self.solution.influence, self.sample.groups
            weights, order = row @ influence, replace(sample, y=np.abs(sample.y)).canonical_order[0]
            pull = influence @ self.solution.working(sample).multiply(weights)
            residuals = np.array(
                [sample.y - sample.fitted(self.solution.beta), self._se(row) * sample.fitted(pull / (row @ pull))]
            )
            moves = groups.sum(influence * residuals[:, None])[..., order]
            own, loads = row @ moves, groups.sum(weights * sample.x)[:, order]
            rng, parts = np.random.default_rng(self.random_seed), []
            for some in batches(self.replicates, 2 * len(groups)):
                signs = rng.choice(
                    _WEBB if len(groups) < _FEW_STUDIES else _SIGNS, (some.stop - some.start, len(groups))
                )
                scores = (own[:, None] * signs - (signs @ moves.mT) @ loads).swapaxes(0, 1)
                parts.append((signs @ own.T, scores @ scores.mT))
            lines, squares = zip(*parts, strict=True)
            self._known[row.tobytes()] = np.concatenate(lines), np.concatenate(squares)
        return self._known[row.tobytes()]

    def _se(self, row: np.ndarray) -> float:
        residuals = self.sample.y - self.sample.fitted(self.solution.beta)
        return float(np.linalg.norm(self.sample.groups.sum(row @ self.solution.influence * residuals)))

    def _p_at(self, row: np.ndarray, t: float) -> float:
        (lines, squares), powers = self._polynomials(row), np.array([1.0, t])
        beyond = (lines @ powers) ** 2 >= (1 - 1e-9) * t**2 * (squares @ powers @ powers)
        return (1 + beyond.sum()) / (1 + self.replicates)

    def _padded(self, row: np.ndarray) -> np.ndarray:
        return np.pad(row.astype(float), (0, len(self.solution.beta) - len(row)))

    def p(self, row: np.ndarray) -> float:
        row = self._padded(row)
        return self._p_at(row, row @ self.solution.beta / self._se(row)) if self._se(row) else np.nan

    def limits(self, row: np.ndarray, level: float) -> tuple[float, float]:
        row, ends = self._padded(row), []
        if not self._se(row):
            return np.nan, np.nan
        for side in (1, -1):
            inside, outside = 0.0, 1.0
            while outside < 1e4 and self._p_at(row, side * outside) > 1 - level:
                inside, outside = outside, 1.3 * outside
            for _ in range(25):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if self._p_at(row, side * middle) > 1 - level else (inside, middle)
            ends.append(row @ self.solution.beta - side * self._se(row) * (outside if outside < 1e4 else np.inf))
        return ends[0], ends[1]
