"""Heaps of z-statistics on a critical value, which results known only by their significance level make."""

from __future__ import annotations

import numpy as np

_CRITICAL_VALUES = np.array([1.644854, 1.959964, 2.575829])
"""The z-statistics of two-sided p-values of 0.1, 0.05 and 0.01."""
TOLERANCE = 0.005
"""How far rounding to two decimals moves a z-statistic."""
_WINDOW, _CHANCE_SHARE, _SIGNIFICANCE = 0.2, 0.05, 0.001
"""Of the z-statistics within the window about a critical value, chance puts at most this share on it."""
_MIN_ROWS, _MIN_SHARE, _MISLEADING_SHARE = 3, 0.02, 0.25


def _distances(z: np.ndarray) -> np.ndarray:
    return np.abs(np.abs(z)[:, None] - _CRITICAL_VALUES)


def on_critical_value(z: np.ndarray) -> np.ndarray:
    """Which z-statistics lie on a critical value, whether by chance or not."""
    return _distances(z).min(axis=1) <= TOLERANCE


def heaps(z: np.ndarray) -> dict[float, np.ndarray]:
    """For each critical value that has far more z-statistics than its surroundings explain, which those are."""
    found = {}
    for value, distances in zip(_CRITICAL_VALUES, _distances(z).T, strict=True):
        if (count := np.sum(rows := distances <= TOLERANCE)) >= max(_MIN_ROWS, _MIN_SHARE * len(z)):
            from scipy.special import bdtrc

            if bdtrc(count - 1, np.sum(distances <= _WINDOW), _CHANCE_SHARE) < _SIGNIFICANCE:
                found[round(float(value), 3)] = rows
    return found


def misleading_heap(z: np.ndarray) -> str:
    """Words for the heaps at the 5% and 10% levels, if they are large enough to pass for p-hacking; or else "".

    With a fifth of the significant results in a heap, the average over bias models is hardly affected.
    """
    counts = {value: rows.sum() for value, rows in heaps(z).items() if value < _CRITICAL_VALUES[1] + TOLERANCE}
    if not counts or sum(counts.values()) < _MISLEADING_SHARE * np.sum(np.abs(z) >= min(counts) - TOLERANCE):
        return ""
    return f"a heap of {sum(counts.values())} estimates at z = {' and '.join(f'{value:g}' for value in counts)}"
