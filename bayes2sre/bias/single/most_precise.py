"""Corrections that rely on the most precise estimates: WAAP, the endogenous kink, the stem and Top10.

The kink takes positive results as the favoured ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from bayes2sre.core.sample import Sample
from bayes2sre.errors import DataError
from bayes2sre.frequentist.baselines import scaled_least_squares, unrestricted_wls
from bayes2sre.frequentist.solution import Solution

_POWERED_Z = 2.8
"""The effect, in standard errors, that a 5% test finds 80% of the time."""
_CRITICAL_Z = 1.96
_MAX_ITERATIONS = 200


def waap(sample: Sample) -> Solution:
    """The weighted average of the adequately powered (WAAP): UWLS of those rows, or of all if there are not two."""
    powered = sample.se < abs(unrestricted_wls(sample).beta[0]) / _POWERED_Z
    used = powered | (powered.sum() < 2)
    solution = scaled_least_squares(sample, used * sample.se**-2.0)
    return replace(solution, statistics={"n_used": used.sum(), "n_powered": powered.sum()})


def _wls_with_column(sample: Sample, column: np.ndarray) -> Solution:
    """Unrestricted weighted least squares with one more regressor."""
    wider = replace(sample, x=np.vstack([sample.x, column]))
    return replace(unrestricted_wls(wider), fitted_to=wider)


def kink(sample: Sample) -> Solution:
    """Bom and Rachinger's endogenous kink.

    There is no bias while the standard error is so small that the effect is surely significant, and then it is linear.
    """
    se, count = sample.se, len(sample.y)
    if count < 3 or np.ptp(se) <= 1e-9 * se.max():
        raise DataError("The kink needs at least three estimates, whose standard errors vary.")
    first = _wls_with_column(sample, se)
    if abs(first.beta[0]) > stdtrit(count - 2, 0.975) * np.sqrt(first.model_variance(np.array([1.0, 0.0]))):
        first = _wls_with_column(sample, se**2)
    effect = first.beta[0]
    # Q / (M - 2) is the estimated scale of the variances.
    variance = max(0.0, count * (first.working.diagonal[0] / se[0] ** 2 - 1) / np.sum(se**-2.0))
    clear = effect > _CRITICAL_Z * np.sqrt(variance)
    position = (effect**2 - _CRITICAL_Z**2 * variance) / (2 * _CRITICAL_Z * effect) if clear else np.float64(0)
    solution = (
        _wls_with_column(sample, np.maximum(se - position, 0)) if position < se.max() else unrestricted_wls(sample)
    )
    return replace(solution, statistics={"kink": np.asarray(position)})


def _stem_at(y: np.ndarray, se: np.ndarray, variance: float) -> tuple[int, float]:
    """The number of rows with the least estimated squared error, and their mean. The rows are sorted by `se`."""
    weights = 1 / (se**2 + variance)
    w, rest = weights[1:], y[1:]
    # Sums over pairs of different rows, built up so that no large weight cancels.
    sums, totals = np.cumsum(w * rest), np.cumsum(w)
    square = np.cumsum((w * rest)[1:] * sums[:-1]) / np.cumsum(w[1:] * totals[:-1])
    count = 3 + int(np.argmin(square - 2 * y[0] * sums[1:] / totals[1:]))
    return count, float(np.average(y[:count], weights=weights[:count]))


def _heterogeneity(y: np.ndarray, se: np.ndarray, mean: float) -> float:
    """DerSimonian and Laird's estimate of tau², about a given mean."""
    weights = se**-2.0
    pairs = 2 * weights[:-1] @ np.cumsum(weights[::-1])[-2::-1]
    return max(0.0, (weights @ (y - mean) ** 2 - (len(y) - 1)) * weights.sum() / pairs)


def _iterate_stem(y: np.ndarray, se: np.ndarray, variance: float) -> tuple[int, float, bool]:
    """Alternate between the stem and tau², from this `variance`.

    The result is the stem's size, tau², and whether they converged.
    """
    for _ in range(_MAX_ITERATIONS):
        count, mean = _stem_at(y, se, variance)
        before, variance = variance, _heterogeneity(y, se, mean)
        if abs(variance - before) <= 1e-10 * variance:
            return count, variance, True
    return count, before, False


def _median_rows(sample: Sample) -> Sample:
    """Each study as its median estimate, with the standard error of the row nearest to that, as Furukawa takes it.

    The two middle rows of an even number are equally near, as are rows with the same estimate. Their errors are
    averaged, so that neither the order of the rows nor rounding decides.
    """
    groups, y = sample.groups, sample.y
    positions = groups.bounds[:-1] + np.array([(groups.sizes - 1) // 2, groups.sizes // 2])
    middles = y[np.lexsort((y, groups.codes))][positions]
    nearest = y == middles[:, groups.codes]
    errors = groups.sum(np.where(nearest, sample.se, 0)) / groups.sum(nearest.astype(int))
    return Sample.of_mean(middles.mean(axis=0), errors.mean(axis=0))


def stem(sample: Sample) -> Solution:
    """Furukawa's stem: the mean of as many of the most precise studies as balance bias against variance."""
    medians = _median_rows(sample)
    if len(medians.y) < 3:
        raise DataError("The stem needs at least three studies.")
    order = np.argsort(medians.se, kind="stable")
    y, se = medians.y[order], medians.se[order]
    count, variance, converged = _iterate_stem(y, se, _heterogeneity(y, se, y.mean()))
    notes = []
    if not converged:
        notes.append("The stem's size does not converge, and this result is for one of the sizes it cycles between.")
    elif (other := _iterate_stem(y, se, 0.0))[0] != count:
        notes.append(f"The stem has two solutions: started without heterogeneity, it has {other[0]} studies.")
    if any(last < len(y) and se[last - 1] == se[last] and y[last - 1] != y[last] for last in (1, count)):
        notes.append("Studies at an end of the stem have the same standard error, so it depends on their order.")
    weights = np.zeros(len(y))
    weights[order[:count]] = 1 / (se[:count] ** 2 + variance)
    influence = weights[None] / weights.sum()
    return Solution(
        influence @ medians.y, influence, medians.covariance(0.0, variance), sds={"sigma_total": np.sqrt(variance)},
        statistics={"n_used": np.array(count)}, fitted_to=medians, notes=tuple(notes), kept=weights > 0,
    )  # fmt: skip


def top10(sample: Sample) -> Solution:
    """The plain mean of the most precise tenth. Rows tied with the last one are kept, so order cannot matter."""
    se, counts = np.broadcast_arrays(sample.se, sample.row_counts)
    order = np.argsort(se, axis=-1)
    running = np.cumsum(np.take_along_axis(counts, order, axis=-1), axis=-1)
    last = np.sum(running < running[..., -1:] / 10, axis=-1, keepdims=True)
    chosen = se <= np.take_along_axis(se, np.take_along_axis(order, last, axis=-1), axis=-1)
    solution = scaled_least_squares(sample, chosen.astype(float))
    return replace(solution, statistics={"n_used": np.sum(chosen, axis=-1)})
