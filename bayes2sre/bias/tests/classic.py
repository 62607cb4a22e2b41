"""Begg's rank test and the fail-safe numbers. All take the rows as independent."""

from __future__ import annotations

import math
from itertools import permutations

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes2sre.bias.single.funnel import check_errors_vary
from bayes2sre.data.metadata import MetaData, as_reported
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.data.sample_sizes import asymmetry_notices
from bayes2sre.errors import DataError, check_choice, check_fraction, emit, unused_options
from bayes2sre.text.docstrings import documented

_MAX_ROWS_FOR_EXACT_P = 9


def standardised_deviations(data: MetaData) -> np.ndarray:
    """Each estimate's distance from the fixed-effect mean, in the sds of that distance."""
    weights = data.standard_errors**-2.0
    others = np.maximum(1 - weights / weights.sum(), 1e-16)
    return (data.estimates - np.average(data.estimates, weights=weights)) * np.sqrt(weights / others)


@documented
def begg_test(data: MetaData, *, method: str = "kendall") -> pd.Series:
    """Test for publication bias by the rank correlation of the standardised estimates with their variances.

    Parameters
    ----------
    method : {"kendall", "spearman"}
        The rank correlation.

    Returns
    -------
    pandas.Series
        The correlation and its two-sided p-value.

    Notes
    -----
    This is the test of Begg and Mazumdar 1994. It takes the estimates to be independent.
    """
    from scipy import stats

    check_choice("method", method, ("kendall", "spearman"))
    check_errors_vary(data := with_own_errors(data))
    if len(data) < 3 or np.ptp(data.estimates) == 0:
        raise DataError("Begg's test needs at least three estimates that are not all equal.")
    emit(asymmetry_notices(data))
    pair = standardised_deviations(data), data.standard_errors
    result = stats.kendalltau(*pair, method="asymptotic") if method == "kendall" else stats.spearmanr(*pair)
    p = result.pvalue
    if method == "spearman" and len(data) <= _MAX_ROWS_FOR_EXACT_P:
        # All permutations are counted, since the t approximation gives p = 0 for a perfect order.
        first, second = (stats.rankdata(values) - (len(data) + 1) / 2 for values in pair)
        p = np.mean(np.abs(np.array(list(permutations(first))) @ second) >= abs(first @ second) - 1e-9)
    return pd.Series({"correlation": result.statistic, "p": p}, name=f"Begg's test ({method.title()})")


@documented
def fail_safe_n(
    data: MetaData, *, method: str = "rosenthal", alpha: float = 0.05, target: float | None = None
) -> pd.Series:
    """Count the unreported null results that would undo the finding.

    Parameters
    ----------
    method : {"rosenthal", "orwin"}
        Whether they are to lift the combined one-sided p-value to `alpha` (Rosenthal 1979), or to bring the plain mean
        down to `target` (Orwin 1983).
    alpha : float
        The significance level, for Rosenthal's method.
    target : float
        The mean to reach, for Orwin's method. By default it is half of the plain mean.

    Returns
    -------
    pandas.Series
        The count `n`, with the figures that it rests on.
    """
    data = with_own_errors(data)
    check_choice("method", method, ("rosenthal", "orwin"))
    check_fraction("alpha", alpha)
    unused = {"target": target} if method == "rosenthal" else {"alpha": alpha}
    emit(unused_options(fail_safe_n, f"{method.title()}'s method does not use it", **unused))
    y, se = as_reported(data)
    if method == "rosenthal":
        total = abs(np.sum(y / se))
        needed = (total / ndtri(alpha)) ** 2 - len(data)
        extra = {"p": ndtr(-total / math.sqrt(len(data)))}
    else:
        mean = float(y.mean())
        target = mean / 2 if target is None else target
        if not target * mean > 0:
            raise DataError(f"Orwin's target must be non-zero and on the same side of 0 as the mean, {mean:.4g}.")
        needed = len(data) * (mean / target - 1)
        extra = {"target": target}
    return pd.Series({"n": max(0.0, np.ceil(needed - 1e-9)), **extra}, name=f"{method.title()}'s fail-safe N")
