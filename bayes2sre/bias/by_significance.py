"""Corrections that set the significant estimates apart: p-uniform* and the worst case. Positive is favoured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtrc, log_ndtr, ndtri

from bayes2sre.core.linear import weighted_fit
from bayes2sre.core.sample import Sample
from bayes2sre.errors import ConvergenceError, DataError
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.solution import Solution

_CUT = float(ndtri(0.975))
_REACH = 30.0
"""In sds of the data. A maximum or a limit beyond it is at infinity."""


def worst_case(sample: Sample) -> Solution:
    """Mathur and VanderWeele's: the mean if significant results were infinitely more likely to be published."""
    kept = sample.y / sample.se < _CUT
    if np.count_nonzero(sample.groups.sum(1 * kept)) < 2:
        raise DataError("The worst case needs two studies with an estimate that is not significant in that direction.")
    variance = Likelihood()(sample.ungrouped()).var_mu
    beta, influence = weighted_fit(sample, kept / (sample.se**2 + variance))
    statistics = {"n_used": kept.sum(), "tau2": np.ravel(variance)[0]}
    return Solution(beta, influence, sample.se, var_mu=variance, statistics=statistics, kept=kept)


def _refined_peak(height: Callable[[float], float], grid: np.ndarray, heights: np.ndarray) -> tuple[float, float]:
    best = int(np.nanargmax(heights))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(lambda x: -height(x), bounds=(low, high), options={"xatol": 1e-6 * (high - low)})
    return (float(found.x), -float(found.fun)) if -found.fun > heights[best] else (grid[best], heights[best])


@dataclass(frozen=True, eq=False)
class _Profile:
    """The likelihood of the mean, with each row conditioned on its side of the cut, and the sd maximised out."""

    sample: Sample
    sign: float = 1.0
    _limits: dict[float, tuple[float, float]] = field(default_factory=dict)

    def _height(self, mean: float, sds: np.ndarray | float) -> np.ndarray:
        y, se = self.sample.y, self.sample.se
        total = np.hypot(se, np.asarray(sds)[..., None])
        side = log_ndtr(np.where(y / se >= _CUT, 1, -1) * (mean - _CUT * se) / total)
        return -np.sum(((y - mean) / total) ** 2 / 2 + np.log(total) + side, axis=-1)

    def at(self, mean: float) -> tuple[float, float]:
        """The best sd, and the height there."""
        sds = np.append(0, np.geomspace(np.quantile(self.sample.se, 0.1) / 4, _REACH * self.sample.scale, 16))
        return _refined_peak(lambda sd: float(self._height(mean, sd)), sds, self._height(mean, sds))

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        unit, reach = np.median(self.sample.se), _REACH * self.sample.scale
        means = np.median(self.sample.y) + unit * np.sinh(np.linspace(-1, 1, 17) * np.arcsinh(reach / unit))
        return means, np.array([self.at(mean)[1] for mean in means])

    @cached_property
    def peak(self) -> tuple[float, float]:
        means, heights = self._grid
        if (best := heights.argmax()) in (0, len(means) - 1):
            raise ConvergenceError(
                "The estimate of p-uniform* runs off to infinity: the estimates look like the far tail of a "
                "distribution, wherever its mean may be."
            )
        return _refined_peak(lambda mean: self.at(mean)[1], means[best - 1 : best + 2], heights[best - 1 : best + 2])

    @property
    def se(self) -> float:
        """From the curvature, over a short way."""
        mean, top = self.peak
        step = 0.2 * np.hypot(np.median(self.sample.se), self.at(mean)[0]) / np.sqrt(len(self.sample.y))
        return step / np.sqrt(max(2 * top - self.at(mean + step)[1] - self.at(mean - step)[1], 1e-300))

    def p(self, row: np.ndarray) -> float:
        return float(chdtrc(1, max(2 * (self.peak[1] - self.at(0.0)[1]), 0)))

    def limits(self, row: np.ndarray, level: float) -> tuple[float, float]:
        if level not in self._limits:
            (mean, top), (means, heights) = self.peak, self._grid
            floor, ends = top - ndtri((1 + level) / 2) ** 2 / 2, []
            for side in (-1, 1):
                outside = means[(side * (means - mean) > 0) & (heights < floor)][::side]
                ends.append(
                    brentq(lambda at: self.at(at)[1] - floor, mean, outside[0], xtol=1e-7 * abs(outside[0] - mean))
                    if len(outside)
                    else side * np.inf
                )
            self._limits[level] = min(self.sign * np.array(ends)), max(self.sign * np.array(ends))
        return self._limits[level]

    def negated(self) -> _Profile:
        other = replace(self, sign=-self.sign, _limits={})
        vars(other).update(_grid=self._grid, peak=self.peak)
        return other


def p_uniform_star(sample: Sample) -> Solution:
    """Van Aert and van Assen's."""
    medians = sample.medians()
    if len(medians.y) < 3:
        raise DataError("p-uniform* needs at least three studies.")
    profile = _Profile(medians)
    mean = profile.peak[0]
    sds = {"sigma_total": np.array(profile.at(mean)[0])}
    return Solution(
        np.array([mean]), np.zeros((1, len(medians.y))), medians.se, sds=sds, fitted_to=medians, profile=profile
    )
