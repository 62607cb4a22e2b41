"""REML and ML with additional random effects, through Henderson's mixed-model equations."""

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
    """The estimates at the maximum of the likelihood."""

    beta: np.ndarray
    root: np.ndarray
    """A square root of the covariance of `beta`."""
    influence: np.ndarray
    sds: np.ndarray
    """The sds of the three-component model, and then one for each additional random effect."""
    log_likelihood: float
    effects: np.ndarray
    """The best linear unbiased prediction of each value's effect, for all levels in turn."""
    effect_covariance: np.ndarray
    """Their covariance, given the coefficients."""
    absorbed: np.ndarray
    """How far each effect falls as each coefficient rises, on axes (value, coefficient)."""
    study_weights: np.ndarray
    """Each row's weight in the prediction of its study's effect, given the coefficients and the other effects."""


class LevelSurface:
    """The likelihood as a function of the sds, with the coefficients and the effects profiled out."""

    def __init__(self, sample: Sample, counts: list[int], origin: np.ndarray) -> None:
        assert sample.levels is not None
        self.sample, self.counts = sample, counts
        self.indicators = Indicators(sample.groups, sample.levels, sum(counts))
        self.columns = np.vstack([sample.x, sample.y - sample.fitted(origin)])
        self.sums = lru_cache(3)(self._sums)

    def covariance(self, *plain: float) -> Covariance:
        return self.sample.covariance(sum(plain[:-1]) ** 2, plain[-1] ** 2)

    def _sums(self, *plain: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The cross-products that take a pass over the rows. They do not depend on the additional effects' sds."""
        covariance = self.covariance(*plain)
        solved = covariance.solve(self.columns)
        grams = solved @ self.columns.T, self.indicators.totals(solved), self.indicators.gram(covariance)
        return *grams, float(covariance.log_determinant().sum())

    def system(self, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Henderson's equations for the standardised effects and the coefficients, bordered by y.

        Each effect's sd, and the log-determinant of the studies' covariance, come with them.
        """
        forms, totals, gram, log_determinant = self.sums(*sds[: -len(self.counts)])
        scales = np.repeat(sds[-len(self.counts) :], self.counts)
        cross_products, precision = scales[:, None] * totals, np.eye(len(scales)) + scales[:, None] * gram * scales
        return np.block([[precision, cross_products], [cross_products.T, forms]]), scales, log_determinant

    def log_likelihood(self, sds: np.ndarray, restricted: bool) -> float:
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
    """Maximise the likelihood, or the `restricted` one. `counts` has the number of values of each additional effect."""
    sample, back = orthogonalise(sample)
    without = Likelihood(restricted)(sample)
    plain, surface = np.array(list(without.sds.values())), LevelSurface(sample, counts, without.beta)
    total = np.hypot(np.linalg.norm(plain), 0.1 * np.median(sample.se))
    start = np.append(np.maximum(plain, 0.1 * total), np.full(len(counts), 0.4 * total))

    def objective(points: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.array([surface.log_likelihood(point, restricted) for point in points])

    with np.errstate(all="ignore"):
        (sds,) = maximise(objective, start[None], np.array([0.1 * total]))
    if np.isnan(sds).any():
        raise ConvergenceError("With these additional random effects, the likelihood has no clear maximum.")
    # The likelihood can have a second peak, where the additional effects are all zero.
    sds = max(sds, np.append(plain, np.zeros(len(counts))), key=lambda at: surface.log_likelihood(at, restricted))
    sds = np.where(sds > 1e-4 * total, sds, 0)

    system, scales, _ = surface.system(sds)
    inverse, cross_products = np.linalg.inv(system[: len(scales), : len(scales)]), system[: len(scales), len(scales) :]
    forms = system[len(scales) :, len(scales) :] - cross_products.T @ inverse @ cross_products
    cov = np.linalg.inv(forms[:-1, :-1])
    shift, absorbed = cov @ forms[:-1, -1], scales[:, None] * (inverse @ cross_products)
    unabsorbed = sample.x - absorbed[surface.indicators.codes, :-1].sum(axis=0).T
    covariance = surface.covariance(*sds[: len(plain)])
    return LevelSolution(
        back @ (without.beta + shift),
        back @ np.linalg.cholesky(cov),
        back @ cov @ covariance.solve(unabsorbed),
        sds,
        surface.log_likelihood(sds, False),
        absorbed[:, -1] - absorbed[:, :-1] @ shift,
        scales[:, None] * inverse * scales,
        absorbed[:, :-1] @ np.linalg.inv(back),
        sum(sds[: len(plain) - 1]) ** 2 * covariance.solve(np.ones_like(sample.y)),
    )
