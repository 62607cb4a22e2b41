"""Newton's method for many small problems at once."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, product

import numpy as np

_STEP = 1e-4
_MAX_ITERATIONS = 200
_MAX_PEAKS = 5


def local_peaks(values: np.ndarray) -> list[tuple[int, ...]]:
    """The highest few nodes of a grid that no neighbour exceeds, best first. A plateau counts once."""
    padded = np.pad(np.where(np.isnan(values), -np.inf, values), 1, constant_values=-np.inf)
    is_peak = np.isfinite(values)
    for offsets in product(range(3), repeat=values.ndim):
        is_peak &= values >= padded[tuple(slice(at, at + size) for at, size in zip(offsets, values.shape, strict=True))]
    distinct = np.unique(-values[is_peak].round(5), return_index=True)[1]
    return [tuple(node) for node in np.argwhere(is_peak)[distinct[:_MAX_PEAKS]]]


def maximise(
    objective: Callable[[np.ndarray, np.ndarray], np.ndarray], start: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Maximise functions that are even in each argument, as a likelihood is in its sds. A failure gives NaN.

    `objective(points, which)` evaluates the problems numbered `which`. `start` is (problems, arguments), and `floor`
    is the size below which an argument is measured absolutely. Being even, a function has no boundary at zero.
    """
    points = start.astype(float)
    active = np.arange(len(points))
    values = objective(points, active)
    for _ in range(_MAX_ITERATIONS):
        if not len(active):
            return np.abs(points)
        units = np.abs(points[active]) + floor[active, None]
        slope, curvature = _derivatives(objective, points[active], active, values[active], units)
        broken = ~np.isfinite(curvature).all(axis=(1, 2))
        slope[broken], curvature[broken] = 0, 0
        sizes, axes = np.linalg.eigh(-curvature)
        along = np.einsum("nij,ni->nj", axes, slope) / np.maximum(np.abs(sizes), 1e-6)
        # Zero is always a stationary point: leave it if it is not a maximum.
        along = np.where((sizes < -1e-3) & (np.abs(along) < 0.3), np.copysign(0.3, along), along)
        step = np.einsum("nij,nj->ni", axes, np.clip(along, -1, 1))

        waiting, gain = np.arange(len(active)), np.zeros(len(active))
        for _ in range(12):
            which = active[waiting]
            trial = points[which] + step[waiting] * units[waiting]
            trial_values = objective(trial, which)
            better = trial_values >= values[which]
            gain[waiting[better]] = (trial_values - values[which])[better]
            points[which[better]], values[which[better]] = trial[better], trial_values[better]
            waiting = waiting[~better & (np.abs(step[waiting]).max(axis=1) > 1e-6)]
            if not len(waiting):
                break
            step[waiting] /= 3
        points[active[broken]] = np.nan
        active = active[(gain > 1e-9) & (np.abs(step).max(axis=1) > 1e-4) & ~broken]
    points[active] = np.nan
    return np.abs(points)


def _derivatives(
    objective: Callable[[np.ndarray, np.ndarray], np.ndarray],
    points: np.ndarray,
    which: np.ndarray,
    values: np.ndarray,
    units: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each problem's gradient and Hessian by finite differences, with the arguments measured in `units`."""
    size = points.shape[1]
    moves = _STEP * np.eye(size)
    up = np.column_stack([objective(points + move * units, which) for move in moves])
    down = np.column_stack([objective(points - move * units, which) for move in moves])
    curvature = (up + down - 2 * values[:, None])[:, :, None] * np.eye(size)
    for i, j in combinations(range(size), 2):
        both = objective(points + (moves[i] + moves[j]) * units, which)
        curvature[:, i, j] = curvature[:, j, i] = both - up[:, i] - up[:, j] + values
    return (up - down) / (2 * _STEP), curvature / _STEP**2
