"""Placing a grid on the posterior mass, and checking its error.

The trapezoid rule converges exponentially here, so dropping every other node gives a cautious measure of its error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.bayes.engines.exact.grid import (
    FARTHEST,
    SCAN_STEP,
    Axis,
    Grid,
    Integrand,
    axis_priors,
    give_up,
    marginal_of,
    moments_of,
    scan_peaks,
)
from bayes2sre.bayes.model.problem import Problem

_MAX_ROUNDS = 40
_SAME_MODE_DROP = 8.0
"""A point belongs to a grid's mode if its log density on that grid is less than this far below the mode's."""
_NEGLIGIBLE = 16.0
"""A mode with this much less log mass than another of like size changes no summary."""


def integrate(problem: Problem, tolerance: float = 5e-3, like: list[Axis] | None = None) -> Grid:
    """Place a grid on the posterior, and refine it until it is accurate.

    `tolerance` bounds, in posterior sds, what halving the grid may change. `like` is a similar problem's grid to start
    from. An intercept-only problem may hold many data sets, which then share one grid.
    """
    integrand, priors = Integrand(problem), axis_priors(problem)
    if like is not None:
        return _refine(integrand, [replace(axis, prior=priors[axis.name]) for axis in like], tolerance)
    axes = [
        Axis(name, prior, float(np.mean(prior.unconstrain(integrand.start[name])))) for name, prior in priors.items()
    ]
    grid = _refine(integrand, _locate(integrand, axes, tolerance), tolerance)
    return grid if problem.sample.y.ndim > 1 else _with_other_modes(problem, integrand, grid, tolerance)


def _with_other_modes(problem: Problem, integrand: Integrand, first: Grid, tolerance: float) -> Grid:
    """Extend the grid to every other mode that a coarse scan finds. Halving cannot reveal a mode that it never saw."""
    grids = [first]
    for peak in scan_peaks(problem, integrand):
        if any(np.abs(peak - grid.mode).max() < SCAN_STEP or grid.depth_at(peak) < _SAME_MODE_DROP for grid in grids):
            continue
        axes = [Axis(axis.name, axis.prior, centre, 0.2) for axis, centre in zip(first.axes, peak, strict=True)]
        axes = _locate(integrand, axes, tolerance)
        rough = integrand(axes)
        if _matters(rough, grids) and not any(grid.depth_at(rough.mode) < _SAME_MODE_DROP for grid in grids):
            grids.append(_refine(integrand, axes, tolerance))
    grids = [grid for grid in grids if _matters(grid, grids)]
    if len(grids) == 1:
        return grids[0]
    return _refine(integrand, [_spanning(grids, index, tolerance) for index in range(len(first.axes))], tolerance)


def _spanning(grids: list[Grid], index: int, tolerance: float) -> Axis:
    """Make an axis that covers all that matters in every grid, with the spacing of the finest."""
    ends: list[float] = []
    spacings = []
    for grid in grids:
        axis, mass = grid.axes[index], grid.marginal(index)[:, 0]
        ends += _massive_range(axis.on_real_line(axis.grid), _shares(axis, mass[:, None]), tolerance)
        spacings.append(mass @ np.gradient(axis.on_real_line(axis.grid)))
    return Axis.even(axis.name, axis.prior, min(ends), max(ends), min(spacings))


def _matters(grid: Grid, others: list[Grid]) -> bool:
    """Whether a grid's mode affects the summaries. At a much larger sd, even little mass adds to the variances."""
    best = max(others, key=lambda other: other.log_evidence[0])
    reach = 2 * max(0.0, np.max(grid.mode - best.mode))
    return bool(grid.log_evidence[0] + reach > best.log_evidence[0] - _NEGLIGIBLE)


def _refine(integrand: Integrand, axes: list[Axis], tolerance: float) -> Grid:
    """Extend the axes and shorten their steps until the edges are empty and halving changes less than `tolerance`."""
    for _ in range(_MAX_ROUNDS):
        grid = integrand(axes)
        extended = [_extend(axes, index, grid.marginal(index), tolerance) for index in range(len(axes))]
        error, errors = _halving_errors(grid, tolerance)
        if extended == axes and error < tolerance:
            if grid.unreliable > _edge_mass(tolerance):
                raise give_up("Rounding errors are too large in part of it", axes)
            return replace(grid, error=error)
        axes = [_with_shorter_step(axis, size, tolerance) for axis, size in zip(extended, errors, strict=True)]
    raise give_up("Its grid did not converge", axes)


def _with_shorter_step(axis: Axis, error: float, tolerance: float) -> Axis:
    """Shorten an axis's step as far as its halving error calls for."""
    if error >= tolerance / 2:
        return replace(axis, step=axis.step * (0.5 if error > 30 * tolerance else 0.72))
    return axis


def _locate(integrand: Integrand, axes: list[Axis], tolerance: float) -> list[Axis]:
    """Zoom in from a wide, coarse grid until every axis resolves the mass."""
    for _ in range(_MAX_ROUNDS):
        grid = integrand(axes)
        resolved, moved, seen = True, [], []
        for index, axis in enumerate(axes):
            masses, real = grid.marginal(index), axis.on_real_line(axis.grid)
            # Among many data sets, the sharpest posteriors decide where the nodes must be close.
            sharpness = (np.sum(masses * (real[:, None] - real @ masses) ** 2, axis=0) + (axis.width / 4) ** 2) ** -2
            mass = masses @ sharpness / sharpness.sum()
            mean = float(mass @ real)
            sd, spacing = float(np.sqrt(mass @ (real - mean) ** 2)), float(mass @ np.gradient(real))
            at_edge = max(mass[0], mass[-1]) > 0.05
            resolved &= not at_edge and sd > 0.4 * spacing
            moved.append(replace(axis, centre=mean, width=min(max(sd, spacing / 5), 1.5)))
            seen.append((real, masses.max(axis=-1)))
        axes = moved
        if resolved:
            break
    # Cover all that the last grid found, which includes any second mode within its reach.
    return [_cover(axis, real, mass, tolerance) for axis, (real, mass) in zip(axes, seen, strict=True)]


def _massive_range(real: np.ndarray, mass: np.ndarray, tolerance: float) -> tuple[float, float]:
    """The range of the nodes whose mass is not negligible, with one more node on each side."""
    massive = np.flatnonzero(mass > _edge_mass(tolerance))
    return real[max(massive[0] - 1, 0)], real[min(massive[-1] + 1, len(real) - 1)]


def _cover(axis: Axis, real: np.ndarray, mass: np.ndarray, tolerance: float) -> Axis:
    """Set an axis's ends to cover this mass, and its step to suit the tolerance."""
    low, high = _massive_range(real, mass, tolerance)
    step = 1.0 / np.sqrt(1 - np.log(tolerance))  # The error of halving falls about as exp(-1 / step^2).
    return replace(axis, low=min(axis.position(low), -3.5), high=max(axis.position(high), 2.5), step=step)


def _edge_mass(tolerance: float) -> float:
    """The mass below which a node is negligible."""
    return tolerance**2 / 100


def _shares(axis: Axis, mass: np.ndarray) -> np.ndarray:
    """How much each node matters, to the mass or to the variance, in any data set."""
    values = axis.values[:, None]
    squares = mass * (values - np.sum(mass * values, axis=0)) ** 2
    return np.maximum(mass, squares / np.maximum(squares.sum(axis=0), 1e-300) / 10).max(axis=-1)


def _extend(axes: list[Axis], index: int, mass: np.ndarray, tolerance: float) -> Axis:
    """Lengthen an axis at each end whose last node still matters."""
    axis = axes[index]
    share = _shares(axis, mass)
    low, high = (1.0 if edge > _edge_mass(tolerance) else 0.0 for edge in (share[0], share[-1]))
    if (low and axis.on_real_line(axis.grid[0]) < -FARTHEST[False]) or (
        high and axis.on_real_line(axis.grid[-1]) > FARTHEST[False]
    ):
        raise give_up(f"The posterior of {axis.name} has too heavy a tail; a tighter prior would help", axes)
    reach = min(1.0, (axis.high - axis.low) / 6)
    return replace(axis, low=axis.low - low * reach, high=axis.high + high * reach)


def _halving_errors(grid: Grid, tolerance: float) -> tuple[float, list[float]]:
    """Measure how much the summaries change when every other node is dropped: on all axes at once, and on each."""
    variances = np.diagonal(grid.cov, axis1=-2, axis2=-1)

    def figures(halved: set[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        keep = tuple(slice(None, None, 2 if index in halved else 1) for index in range(len(grid.axes)))
        total = grid.weights[keep].sum(axis=tuple(range(len(keep))))
        weights = grid.weights[keep] / total
        pairs = [moments_of(weights, grid.mean[keep], variances[keep])]
        for index, axis in enumerate(grid.axes):
            mass = marginal_of(weights, index)
            values = np.broadcast_to(axis.values[keep[index], None, None], (*mass.shape, 1))
            pairs.append(moments_of(mass, values, np.zeros(1)))
        means, sds = (np.hstack(part) for part in zip(*pairs, strict=True))
        return total * 2 ** len(halved), means, sds

    _, means, sds = figures(set())

    def change(halved: set[int]) -> float:
        total, other_means, other_sds = figures(halved)
        shifts = np.maximum(np.abs(other_means - means), np.abs(other_sds - sds)) / np.maximum(sds, 1e-300)
        return float(max(np.abs(total - 1).max(), shifts.max()))

    joint = change(set(range(len(grid.axes))))
    if joint < tolerance:
        return joint, [0.0] * len(grid.axes)
    each = [change({index}) for index in range(len(grid.axes))]
    # A thin diagonal ridge shows only when the axes are halved together.
    return joint, each if max(each) >= tolerance / 2 else [joint] * len(each)
