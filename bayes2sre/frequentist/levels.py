"""REML and ML with further levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayes2sre.core.covariance import LOG_2PI, Covariance
from bayes2sre.core.crossed import Indicators
from bayes2sre.core.linear import one_blas_thread, orthogonalise
from bayes2sre.core.optimise import maximise
from bayes2sre.core.sample import Sample
from bayes2sre.errors import ConvergenceError
from bayes2sre.frequentist.likelihood import Likelihood


@dataclass(frozen=True)
class LevelSolution:
    beta: np.ndarray
    root: np.ndarray
    """Of its covariance."""
    influence: np.ndarray
    sds: np.ndarray
    """Those of the plain model, and then one a level."""
    log_likelihood: float
    effects: np.ndarray
    effect_variances: np.ndarray
    """Given the coefficients."""
    absorbed: np.ndarray
    """(values, coefficients): how far each effect falls as a coefficient rises."""


class _Surface:
    def __init__(self, sample: Sample, counts: list[int], origin: np.ndarray) -> None:
        assert sample.levels is not None
        self.sample, self.counts = sample, counts
        self.indicators = Indicators(sample.groups, sample.levels, sum(counts))
        self.columns = np.vstack([sample.x, sample.y - sample.fitted(origin)])
        self.sums = lru_cache(3)(self._sums)

    def covariance(self, *plain: float) -> Covariance:
        return Covariance(self.sample.groups, self.sample.se, sum(plain[:-1]) ** 2, plain[-1] ** 2, self.sample.rho)

    def _sums(self, *plain: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """All that takes a pass over the rows. The levels' own sds need none."""
        covariance = self.covariance(*plain)
        solved = covariance.solve(self.columns)
        grams = solved @ self.columns.T, self.indicators.totals(solved), self.indicators.gram(covariance)
        return *grams, float(covariance.log_determinant().sum())

    def system(self, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Henderson's equations for the effects in their sds and the coefficients, bordered by y; and those sds."""
        forms, totals, gram, log_determinant = self.sums(*sds[: -len(self.counts)])
        scales = np.repeat(sds[-len(self.counts) :], self.counts)
        pulls, precision = scales[:, None] * totals, np.eye(len(scales)) + scales[:, None] * gram * scales
        return np.block([[precision, pulls], [pulls.T, forms]]), scales, log_determinant

    def height(self, sds: np.ndarray, restricted: bool) -> float:
        system, scales, log_determinant = self.system(sds)
        system[-1, -1] += 1  # so that a perfect fit has a factor too
        try:
            pivots = np.diag(np.linalg.cholesky(system)) ** 2
        except np.linalg.LinAlgError:
            return -np.inf
        log_determinant += np.log(pivots[: -1 if restricted else len(scales)]).sum()
        return -0.5 * (len(self.sample.y) * LOG_2PI + log_determinant + pivots[-1] - 1)


@one_blas_thread()
def solve_with_levels(sample: Sample, counts: list[int], restricted: bool) -> LevelSolution:
    sample, back = orthogonalise(sample)
    without = Likelihood(restricted)(sample)
    plain, surface = np.array(list(without.sds.values())), _Surface(sample, counts, without.beta)
    total = np.hypot(np.linalg.norm(plain), 0.1 * np.median(sample.se))
    start = np.append(np.maximum(plain, 0.1 * total), np.full(len(counts), 0.4 * total))

    def objective(points: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.array([surface.height(point, restricted) for point in points])

    with np.errstate(all="ignore"):
        (sds,) = maximise(objective, start[None], np.array([0.1 * total]))
    if np.isnan(sds).any():
        raise ConvergenceError("The likelihood with further levels has no clear maximum.")
    # The likelihood can have a second peak, where the further levels are absent.
    sds = max(sds, np.append(plain, np.zeros(len(counts))), key=lambda at: surface.height(at, restricted))
    sds = np.where(sds > 1e-4 * total, sds, 0)

    system, scales, _ = surface.system(sds)
    inverse, pulls = np.linalg.inv(system[: len(scales), : len(scales)]), system[: len(scales), len(scales) :]
    forms = system[len(scales) :, len(scales) :] - pulls.T @ inverse @ pulls
    cov = np.linalg.inv(forms[:-1, :-1])
    shift, absorbed = cov @ forms[:-1, -1], scales[:, None] * (inverse @ pulls)
    unabsorbed = sample.x - absorbed[surface.indicators.codes, :-1].sum(axis=0).T
    return LevelSolution(
        back @ (without.beta + shift),
        back @ np.linalg.cholesky(cov),
        back @ cov @ surface.covariance(*sds[: len(plain)]).solve(unabsorbed),
        sds,
        surface.height(sds, False),
        absorbed[:, -1] - absorbed[:, :-1] @ shift,
        scales**2 * np.diag(inverse),
        absorbed[:, :-1] @ np.linalg.inv(back),
    )
