"""Corrections that set the significant estimates apart: p-uniform* and the worst case.

Both take positive results as the favoured ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtrc, log_ndtr, ndtri

from bayes2sre.core.covariance import three_components
from bayes2sre.core.linear import weighted_fit
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import StepSelection, cut_points
from bayes2sre.errors import ConvergenceError, DataError
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.solution import Solution

_CRITICAL_Z = float(cut_points(StepSelection())[0])
_SEARCH_RANGE = 30.0
"""How far the search goes, in sds of the data. A maximum or a limit beyond it is taken to be infinite."""


def worst_case(sample: Sample) -> Solution:
    """Mathur and VanderWeele's bound: the mean if significant results were infinitely more likely to be published."""
    reported = sample.as_reported()
    kept = reported.y / reported.se < _CRITICAL_Z
    if np.count_nonzero(sample.groups.sum(kept.astype(int))) < 2:
        raise DataError("The worst case needs two studies with an estimate that is not significant in that direction.")
    variance = Likelihood()(sample.ungrouped()).sds["sigma_total"][..., None] ** 2
    beta, influence = weighted_fit(sample, kept / (sample.se**2 + variance))
    statistics = {"n_used": kept.sum(), "tau2": np.ravel(variance)[0]}
    working = three_components(sample.groups, sample.se, var_mu=variance)
    return Solution(beta, influence, working, statistics=statistics, kept=kept)


def _refined_peak(function: Callable[[float], float], grid: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The position and value of the maximum of `function`, sought around the highest of its `values` on a grid."""
    best = int(np.nanargmax(values))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-6 * (high - low)})
    return (float(found.x), -float(found.fun)) if -found.fun > values[best] else (grid[best], values[best])


@dataclass(frozen=True, eq=False)
class _Profile:
    """The profile likelihood of p-uniform*'s mean, with each row conditioned on whether it is significant."""

    sample: Sample
    sign: float = 1.0
    _limits: dict[float, tuple[float, float]] = field(default_factory=dict)

    def _log_likelihood(self, mean: float, sds: np.ndarray | float) -> np.ndarray:
        y, se = self.sample.y, self.sample.se
        total = np.hypot(se, np.asarray(sds)[..., None])
        side = log_ndtr(np.where(y / se >= _CRITICAL_Z, 1, -1) * (mean - _CRITICAL_Z * se) / total)
        return -np.sum(((y - mean) / total) ** 2 / 2 + np.log(total) + side, axis=-1)

    def at(self, mean: float) -> tuple[float, float]:
        """The sd that maximises the likelihood at this mean, and the log-likelihood there."""
        sds = np.append(0, np.geomspace(np.quantile(self.sample.se, 0.1) / 4, _SEARCH_RANGE * self.sample.scale, 16))
        return _refined_peak(lambda sd: float(self._log_likelihood(mean, sd)), sds, self._log_likelihood(mean, sds))

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Means that are spaced ever more widely about the median, and the profile log-likelihood at each."""
        unit, half_width = np.median(self.sample.se), _SEARCH_RANGE * self.sample.scale
        means = np.median(self.sample.y) + unit * np.sinh(np.linspace(-1, 1, 17) * np.arcsinh(half_width / unit))
        return means, np.array([self.at(mean)[1] for mean in means])

    @cached_property
    def peak(self) -> tuple[float, float]:
        """The maximum-likelihood mean, and the log-likelihood there."""
        means, values = self._grid
        if (best := values.argmax()) in (0, len(means) - 1):
            raise ConvergenceError(
                "The estimate of p-uniform* runs off to infinity: the estimates look like the far tail of a "
                "distribution, wherever its mean may be."
            )
        return _refined_peak(lambda mean: self.at(mean)[1], means[best - 1 : best + 2], values[best - 1 : best + 2])

    @property
    def se(self) -> float:
        """The standard error from the curvature of the profile near its peak."""
        mean, maximum = self.peak
        step = 0.2 * np.hypot(np.median(self.sample.se), self.at(mean)[0]) / np.sqrt(len(self.sample.y))
        return step / np.sqrt(max(2 * maximum - self.at(mean + step)[1] - self.at(mean - step)[1], 1e-300))

    def p(self, row: np.ndarray, value: float = 0.0) -> float:
        """The p-value of the likelihood-ratio test that this multiple of the mean has this value."""
        return float(chdtrc(1, max(2 * (self.peak[1] - self.at(value and value / row[0])[1]), 0)))

    def limits(self, row: np.ndarray, level: float) -> tuple[float, float]:
        """The profile-likelihood interval of the mean. An end that is not found is infinite."""
        if level not in self._limits:
            (mean, maximum), (means, values) = self.peak, self._grid
            floor, ends = maximum - ndtri((1 + level) / 2) ** 2 / 2, []
            for side in (-1, 1):
                outside = means[(side * (means - mean) > 0) & (values < floor)][::side]
                if len(outside):
                    tolerance = 1e-7 * abs(outside[0] - mean)
                    ends.append(brentq(lambda at: self.at(at)[1] - floor, mean, outside[0], xtol=tolerance))
                else:
                    ends.append(side * np.inf)
            self._limits[level] = min(self.sign * np.array(ends)), max(self.sign * np.array(ends))
        return self._limits[level]

    def negated(self) -> _Profile:
        """The profile for estimates of the opposite sign, which keeps what has been computed."""
        other = replace(self, sign=-self.sign, _limits={})
        vars(other).update(_grid=self._grid, peak=self.peak)
        return other


def p_uniform_star(sample: Sample) -> Solution:
    """Van Aert and van Assen's p-uniform*, on each study's median estimate and median standard error."""
    medians = sample.medians()
    if len(medians.y) < 3:
        raise DataError("p-uniform* needs at least three studies.")
    profile = _Profile(medians)
    mean = profile.peak[0]
    sds = {"sigma_total": np.array(profile.at(mean)[0])}
    return Solution(
        np.array([mean]), np.zeros((1, len(medians.y))), medians.errors, sds=sds, fitted_to=medians, profile=profile
    )
