"""The compiled steps of the Gibbs sampler over subsets of moderators.

A Gram matrix is [X y]' inv(Sigma) [X y], with the design's columns first and y last. The sweep operator brings one
column into the regression, or takes it out, in place. Once the included columns are swept, the matrix holds:

- in its last column, their coefficients;
- in their own rows and columns, minus the coefficients' covariance;
- in its last diagonal entry, the residual sum of squares.

With the coefficients integrated out, -2 log(marginal likelihood) is that residual plus the log determinant of the
included block, up to a constant. The determinant is the product of the pivots, so comparing two subsets needs only the
columns in which they differ.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.kernels.jit import compiled


@compiled
def whiten(rows: Any, bounds: Any, diagonal: Any, variances: Any, out: Any) -> None:
    """Fill the first columns of `out` with W such that W'W = Z' inv(Sigma) Z.

    `rows` holds Z, and then the loadings of the covariance's columns in reverse order. `variances` has those columns'
    variances, on axes (column, study). The rows are scaled by the diagonal, and then the columns are removed in turn.
    """
    size = rows.shape[1]
    projection = np.empty(size)
    for g in range(len(bounds) - 1):
        for j in range(bounds[g], bounds[g + 1]):
            scale = 1 / math.sqrt(diagonal[j])
            for k in range(size):
                out[j, k] = rows[j, k] * scale
        for column in range(len(variances)):
            _shrink(out, size - 1 - column, bounds[g], bounds[g + 1], variances[column, g], projection)


@compiled
def _shrink(rows: Any, last: int, start: int, end: int, variance: float, projection: Any) -> None:
    """Multiply these rows by the inverse square root of I + variance b b', where b is their column `last`."""
    for k in range(last + 1):
        projection[k] = 0.0
    for j in range(start, end):
        loading = rows[j, last]
        for k in range(last + 1):
            projection[k] += loading * rows[j, k]
    factor = (1 - 1 / math.sqrt(1 + variance * projection[last])) / projection[last]
    for j in range(start, end):
        share = factor * rows[j, last]
        for k in range(last):
            rows[j, k] -= share * projection[k]


@compiled
def _sweep(matrix: Any, size: int, k: int) -> None:
    """Apply the sweep operator to column k, which brings it into the regression, or takes it out if it was in."""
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
def _trial_sweep(matrix: Any, chosen: Any, count: int, work: Any) -> tuple[float, float]:
    """Sweep a copy of the first `count` chosen columns in `work`, leaving `matrix` as it is.

    Returns the change in the log determinant of the included block, and the new residual sum of squares.
    """
    chosen[count] = len(matrix) - 1
    log_determinant = 0.0
    for i in range(count + 1):
        for j in range(count + 1):
            work[i, j] = matrix[chosen[i], chosen[j]]
    for k in range(count):
        log_determinant += math.log(abs(work[k, k]))
        _sweep(work, count + 1, k)
    return log_determinant, work[count, count]


@compiled
def _add_moments(
    moments: Any, column: int, weight: float, mean: float, variance: float, residual: float, g: float
) -> None:
    """Add one column's weighted inclusion, mean and mean square to `moments`.

    Under Zellner's prior, the least-squares mean and variance are first turned into those of the posterior.
    """
    if g > 0:
        mean, variance = mean * g / (1 + g), variance * g * (1 + g * residual) / ((1 + g) * (1 + g) * (g - 3))
    moments[0, column] += weight
    moments[1, column] += weight * mean
    moments[2, column] += weight * (mean * mean + variance)


@compiled
def walk(
    gram: Any,
    correlations: Any,
    included: Any,
    subset: Any,
    space: Any,
    g: float,
    moves: Any,
    uniforms: Any,
    signs: Any,
) -> np.ndarray:
    """Update one chain's subset by Metropolis steps, with the coefficients integrated out.

    `moves` has axes (round, step, 2) and names the two terms that each step toggles, or one term twice. `uniforms` has
    a uniform draw for each step. `included` marks the columns of the starting subset. `correlations` is the matrix of
    the dilution prior, or the identity without one. `space` is the `spans`, `needs` and `size_prior` of a `Space`.

    If `g` is 0, the coefficients have standard normal priors, whose precision is already in `gram`. Otherwise they have
    Zellner's prior with this g, which must equal the number of rows.

    The function updates `subset`, leaves `gram` and `correlations` swept on it, and records the coefficients' `signs`
    after each round. It returns three rows with an entry for each candidate's column: the probability of inclusion, and
    the coefficient's mean and mean square. Each is conditional on the other terms, and averaged over the rounds.
    """
    spans, needs, size_prior = space
    size = len(gram)
    moments = np.zeros((3, size - 1))
    subset_size = 0
    chosen = np.empty(size, np.int64)  # The columns that a move toggles.
    work = np.empty((size, size))
    for k in range(size - 1):
        if included[k]:
            _sweep(gram, size, k)
            _sweep(correlations, size, k)
    for term in range(len(subset)):
        subset_size += subset[term]
    for round_ in range(len(moves)):
        for step in range(moves.shape[1]):
            first, second = moves[round_, step, 0], moves[round_, step, 1]
            # Toggle the terms for now. They are toggled back below if the move is rejected.
            count, columns_added, terms_added = 0, 0, 0
            for side in range(1 + (first != second)):
                term = moves[round_, step, side]
                subset[term] = not subset[term]
                terms_added += 1 if subset[term] else -1
                for k in range(spans[term, 0], spans[term, 1]):
                    chosen[count] = k
                    count += 1
                    columns_added += 1 if subset[term] else -1
            # No interaction may be in the subset without its lower-order terms.
            allowed = True
            for other in range(len(subset)):
                for term in (first, second):
                    if subset[term] != subset[other] and (needs[term, other] if subset[term] else needs[other, term]):
                        allowed = False
            odds = 0.0  # The posterior odds of the proposed subset against the current one.
            if allowed:
                log_dilution = _trial_sweep(correlations, chosen, count, work)[0]
                log_prior_odds = size_prior[subset_size + terms_added] - size_prior[subset_size] + log_dilution
                log_determinant, residual = _trial_sweep(gram, chosen, count, work)
                if g > 0:
                    residual_ratio = (1 + g * residual) / (1 + g * gram[-1, -1])
                    deviance_change = columns_added * math.log(1 + g) + (g - 1) * math.log(residual_ratio)
                else:
                    deviance_change = log_determinant + residual - gram[-1, -1]
                odds = math.exp(min(log_prior_odds - deviance_change / 2, 100.0))
            # A move of one term also gives that term's conditional posterior, whether or not it is accepted.
            if first == second and (allowed or not subset[first]):
                weight = (odds if subset[first] else 1.0) / (1 + odds) / len(moves)
                for k in range(count):
                    column = chosen[k]
                    if subset[first]:
                        _add_moments(moments, column, weight, work[k, count], -work[k, k], work[count, count], g)
                    else:
                        _add_moments(moments, column, weight, gram[column, -1], -gram[column, column], gram[-1, -1], g)
            # This rule keeps detailed balance but, unlike min(1, odds), may reject at odds of 1. Otherwise the terms
            # about which the data say nothing would all flip at every round, and the chain would be periodic.
            if uniforms[round_, step] < odds / max(1 + 0.1 * odds, odds + 0.1):
                subset_size += terms_added
                for k in range(count):
                    _sweep(gram, size, chosen[k])
                    _sweep(correlations, size, chosen[k])
            else:
                for side in range(1 + (first != second)):
                    subset[moves[round_, step, side]] = not subset[moves[round_, step, side]]
        for term in range(len(subset)):
            signs[round_, term] = subset[term] * (1 if gram[spans[term, 0], -1] > 0 else -1)
    return moments
