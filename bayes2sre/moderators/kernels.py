"""The compiled steps of the walk among subsets.

A Gram matrix has the columns and then y. Swept on the included columns, it holds their coefficients in its last column,
minus their covariance among themselves, and in its corner what they leave unexplained.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.kernels.jit import compiled


@compiled
def whiten(columns: Any, se: Any, bounds: Any, diagonal: Any, rho: Any, var_eta: Any, out: Any) -> None:
    """Fill `out` with W such that W'W = columns' inv(Sigma) columns. Both are (rows, columns), the first all 1."""
    along = np.empty(columns.shape[1])
    direction = np.empty(len(se))
    for g in range(len(rho)):
        start, end = bounds[g], bounds[g + 1]
        for j in range(start, end):
            scale = 1 / math.sqrt(diagonal[j])
            direction[j] = se[j] * scale
            for k in range(len(along)):
                out[j, k] = columns[j, k] * scale
        _shrink(out, direction, start, end, rho[g], along)
        for j in range(start, end):
            direction[j] = out[j, 0]
        _shrink(out, direction, start, end, var_eta[g], along)


@compiled
def _shrink(rows: Any, direction: Any, start: int, end: int, variance: float, along: Any) -> None:
    """Multiply these rows by the inverse root of I + variance * direction direction'."""
    length = 0.0
    for k in range(len(along)):
        along[k] = 0.0
    for j in range(start, end):
        length += direction[j] * direction[j]
        for k in range(len(along)):
            along[k] += direction[j] * rows[j, k]
    factor = (1 - 1 / math.sqrt(1 + variance * length)) / length
    for j in range(start, end):
        for k in range(len(along)):
            rows[j, k] -= factor * direction[j] * along[k]


@compiled
def _sweep(matrix: Any, size: int, k: int) -> None:
    """Bring column k in, or take it out again."""
    pivot = matrix[k, k]
    for i in range(size):
        if i != k:
            ratio = matrix[i, k] / pivot
            for j in range(size):
                matrix[i, j] -= ratio * matrix[k, j]
            matrix[i, k] = ratio if pivot > 0 else -ratio
    for j in range(size):
        matrix[k, j] = matrix[j, k]
    matrix[k, k] = -1 / pivot


@compiled
def _tried(matrix: Any, chosen: Any, count: int, work: Any) -> tuple[float, float]:
    """If the chosen columns were swept: the change in the included columns' log determinant, and the new corner."""
    chosen[count], log_determinant = len(matrix) - 1, 0.0
    for i in range(count + 1):
        for j in range(count + 1):
            work[i, j] = matrix[chosen[i], chosen[j]]
    for k in range(count):
        log_determinant += math.log(abs(work[k, k]))
        _sweep(work, count + 1, k)
    return log_determinant, work[count, count]


@compiled
def _add(moments: Any, column: int, chance: float, mean: float, variance: float, corner: float, g: float) -> None:
    if g > 0:
        mean, variance = mean * g / (1 + g), variance * g * (1 + g * corner) / ((1 + g) * (1 + g) * (g - 3))
    moments[0, column] += chance
    moments[1, column] += chance * mean
    moments[2, column] += chance * (mean * mean + variance)


@compiled
def walk(
    gram: Any, correlations: Any, included: Any, subset: Any, space: Any, g: float, moves: Any, chances: Any, signs: Any
) -> np.ndarray:
    """Metropolis steps, each of which toggles the one or two terms in a row of `moves`: (rounds, steps, 2).

    Changes `subset`, leaves `gram` swept on it, and notes its `signs` after each round. Returns, for each candidate's
    column and given the other terms, its chance of being in and its coefficient's mean and mean square, averaged over
    the rounds. The coefficients have unit normal priors, already in `gram`, unless `g` is positive: then it is that of
    Zellner's prior, and the number of rows.
    """
    spans, needs, size_prior = space
    size, moments, members = len(gram), np.zeros((3, len(gram) - 1)), 0
    chosen, work = np.empty(size, np.int64), np.empty((size, size))
    for k in range(size - 1):
        if included[k]:
            _sweep(gram, size, k)
            _sweep(correlations, size, k)
    for term in range(len(subset)):
        members += subset[term]
    for turn in range(len(moves)):
        for step in range(moves.shape[1]):
            first, second = moves[turn, step, 0], moves[turn, step, 1]
            count, columns, terms, allowed = 0, 0, 0, True
            for side in range(1 + (first != second)):
                term = moves[turn, step, side]
                subset[term] = not subset[term]
                terms += 1 if subset[term] else -1
                for k in range(spans[term, 0], spans[term, 1]):
                    chosen[count] = k
                    count, columns = count + 1, columns + (1 if subset[term] else -1)
            for other in range(len(subset)):
                for term in (first, second):
                    if subset[term] != subset[other] and (needs[term, other] if subset[term] else needs[other, term]):
                        allowed = False
            odds = 0.0
            if allowed:
                prior = size_prior[members + terms] - size_prior[members] + _tried(correlations, chosen, count, work)[0]
                log_determinant, corner = _tried(gram, chosen, count, work)
                if g > 0:
                    cost = columns * math.log(1 + g) + (g - 1) * math.log((1 + g * corner) / (1 + g * gram[-1, -1]))
                else:
                    cost = log_determinant + corner - gram[-1, -1]
                odds = math.exp(min(prior - cost / 2, 100.0))
            if first == second and (allowed or not subset[first]):
                chance = (odds if subset[first] else 1.0) / (1 + odds) / len(moves)
                for k in range(count):
                    if subset[first]:
                        _add(moments, chosen[k], chance, work[k, count], -work[k, k], work[count, count], g)
                    else:
                        _add(
                            moments,
                            chosen[k],
                            chance,
                            gram[chosen[k], -1],
                            -gram[chosen[k], chosen[k]],
                            gram[-1, -1],
                            g,
                        )
            # Short of certainty, or terms about which the data say nothing would flip in step for ever.
            if chances[turn, step] < odds / max(1 + 0.1 * odds, odds + 0.1):
                members += terms
                for k in range(count):
                    _sweep(gram, size, chosen[k])
                    _sweep(correlations, size, chosen[k])
            else:
                for side in range(1 + (first != second)):
                    subset[moves[turn, step, side]] = not subset[moves[turn, step, side]]
        for term in range(len(subset)):
            signs[turn, term] = subset[term] * (1 if gram[spans[term, 0], -1] > 0 else -1)
    return moments
