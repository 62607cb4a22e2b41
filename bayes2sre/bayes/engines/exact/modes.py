"""Looking for more than one mode in the sds.

A block of precise estimates that agree pulls an sd towards zero, while the noisy rest hold it up. The two modes can be
many orders of magnitude apart, with nothing between.
"""

from __future__ import annotations

import numpy as np

from bayes2sre.bayes.engines.exact.grid import Axis, Grid, Integrand, axis_priors
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.optimise import local_peaks

SCAN_STEP = 1.0
_MAX_SCAN_WIDTH = 120.0
_MIN_SHARE = 0.01
_DEEP_VALLEY = 100.0


def scan_peaks(problem: Problem, integrand: Integrand) -> list[np.ndarray]:
    """Find the local maxima of a coarse grid over every sd that the data could support, on the unconstrained scales."""
    sample, axes = problem.sample, []
    for name, prior in axis_priors(problem).items():
        if name in problem.description.correlation.priors:
            axes.append(Axis.even(name, prior, -2.0, 2.0, 2.0))
            continue
        low, high = prior.support
        ends = np.minimum(low + np.array([sample.se.min() / 20, 3 * sample.scale]), low + 0.99 * (high - low))
        lowest, highest = prior.unconstrain(ends)
        axes.append(Axis.even(name, prior, np.clip(lowest, highest - _MAX_SCAN_WIDTH, highest - 4), highest, SCAN_STEP))
    grid = integrand(axes)
    return [grid.point(node) for node in local_peaks(grid.log_weights[..., 0])]


def has_separate_modes(grid: Grid) -> bool:
    """Whether a valley too deep for a sampler to cross has a fair share of the mass on each side."""
    for index, axis in enumerate(grid.axes):
        mass = grid.marginal(index)[:, 0]
        density, below = mass / np.gradient(axis.on_real_line(axis.grid)), np.cumsum(mass)
        rims = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        if np.any((np.minimum(below, 1 - below) > _MIN_SHARE) & (rims > _DEEP_VALLEY * density)):
            return True
    return False
