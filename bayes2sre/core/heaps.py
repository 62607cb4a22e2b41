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


def on_critical_value(y: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Which z-statistics lie on a critical value, whether by chance or not, or in a heap just past one."""
    is_on = np.abs(np.abs(y / se)[:, None] - _CRITICAL_VALUES).min(axis=1) <= TOLERANCE
    return np.any([is_on, *heaps(y, se).values()], axis=0)


def heaps(y: np.ndarray, se: np.ndarray) -> dict[float, np.ndarray]:
    """For each value that has far more z-statistics than its surroundings explain, which those are.

    It is a critical value; or one just past it on which different estimates tie, as from t = 2, p = 0.049 or a t-test.
    """
    sizes, needed, found = np.abs(y / se).round(6), max(_MIN_ROWS, _MIN_SHARE * len(y)), {}
    for critical in _CRITICAL_VALUES:
        gaps = sizes - critical
        past = np.unique(np.array([sizes, y])[:, (gaps > TOLERANCE) & (gaps < _WINDOW)], axis=1)[0]
        ties, counts = np.unique(past, return_counts=True)
        candidates = {critical: np.abs(gaps) <= TOLERANCE} | {tie: sizes == tie for tie in ties[counts >= needed]}
        for value, rows in candidates.items():
            if rows.sum() >= needed:
                from scipy.special import bdtrc

                tries = 1 if value == critical else _WINDOW / (2 * TOLERANCE)  # A tie can be at any rounded value.
                if tries * bdtrc(rows.sum() - 1, np.sum(np.abs(gaps) <= _WINDOW), _CHANCE_SHARE) < _SIGNIFICANCE:
                    found[round(float(value), 3)] = rows
    return found


def misleading_heap(y: np.ndarray, se: np.ndarray) -> str:
    """Words for the heaps at the 5% and 10% levels, if they are large enough to pass for p-hacking; or else "".

    With a fifth of the significant results in a heap, the average over bias models is hardly affected.
    """
    counts = {value: rows.sum() for value, rows in heaps(y, se).items() if value < _CRITICAL_VALUES[1] + _WINDOW}
    if not counts or sum(counts.values()) < _MISLEADING_SHARE * np.sum(np.abs(y / se) >= min(counts) - TOLERANCE):
        return ""
    return f"a heap of {sum(counts.values())} estimates at z = {' and '.join(f'{value:g}' for value in counts)}"
