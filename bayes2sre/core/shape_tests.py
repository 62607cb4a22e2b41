"""Tests of whether scores are standard normal, along the last axis; and rank correlation.

Each test returns its statistic, and a z value that is large in size when the model is wrong. SciPy's `stats` has
most of these, but takes as long to import as the whole of an exact fit.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri, ndtri_exp

Result = tuple[np.ndarray, np.ndarray]
_MIN_RATIO = 1e-3


def normal_order(count: int) -> np.ndarray:
    """Blom's approximation to the expected order statistics."""
    return ndtri((np.arange(count) + 0.625) / (count + 0.25))


def _moment(values: np.ndarray, power: int) -> np.ndarray:
    """Return the standardised central moment of this power."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return np.mean(centred**power, axis=-1) / np.mean(centred**2, axis=-1) ** (power / 2)


def skewness(values: np.ndarray) -> Result:
    """D'Agostino's test of skewness."""
    n, skew = float(values.shape[-1]), _moment(values, 3)
    standard = skew * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    fourth = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    width = np.sqrt(2 * (fourth - 1)) - 1
    return skew, np.arcsinh(standard * np.sqrt((width - 1) / 2)) / np.sqrt(np.log(width) / 2)


def skewness_about_a_median(values: np.ndarray) -> Result:
    """Test the skewness of scores about a robust centre, where skew also shows as a mean that is not 0.

    The result is D'Agostino's test, or Pearson's measure with the z of the mean if that z is larger.
    """
    skew, z = skewness(values)
    mean = values.mean(axis=-1)
    by_mean = mean * np.sqrt(values.shape[-1])
    return np.where(np.abs(by_mean) > np.abs(z), [3 * mean, by_mean], [skew, z])  # type: ignore[return-value]


def kurtosis(values: np.ndarray) -> Result:
    """Anscombe and Glynn's test of kurtosis. Its statistic is the excess kurtosis."""
    n, fourth = float(values.shape[-1]), _moment(values, 4)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9)) * np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    df = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    stretched = 1 + (fourth - 3 * (n - 1) / (n + 1)) * np.sqrt(2 / (variance * (df - 4)))
    return fourth - 3, -_chi_squared_z((1 - 2 / df) / np.maximum(stretched, 1e-9), df)


def _chi_squared_z(ratio: np.ndarray, df: float) -> np.ndarray:
    """Convert a chi-squared variable over its degrees of freedom to a z value, by Wilson and Hilferty's cube root."""
    return (np.cbrt(ratio) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))


def variance_deviances(squares: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Each group's part of Bartlett's statistic. A tie within a small group counts for no more than a near one."""
    ratios = np.maximum(squares / df * df.sum() / squares.sum(axis=-1, keepdims=True), _MIN_RATIO)
    return df * (ratios - 1 - np.log(ratios))


def unequal_variances(squares: np.ndarray, df: np.ndarray) -> Result:
    """Bartlett's test on sums of squares, with the typical ratio of a group's sd to the common one."""
    free = len(df) - 1
    statistic = variance_deviances(squares, df).sum(axis=-1) / (1 + (np.sum(1 / df) - 1 / df.sum()) / (3 * free))
    return np.exp(np.sqrt(np.maximum(statistic - free, 0) / (2 * df.sum()))), _chi_squared_z(statistic / free, free)


def largest(values: np.ndarray) -> Result:
    """Test the largest absolute value, with Šidák's correction for how many there are. NaN stands for no value."""
    size, count = np.nanmax(np.abs(values), axis=-1), np.isfinite(values).sum(axis=-1)
    log_single = np.log(2) + log_ndtr(-size)
    log_p = np.where(
        log_single < -30, log_single + np.log(count), np.log(-np.expm1(count * np.log1p(-np.exp(log_single))))
    )
    return size, -ndtri_exp(np.minimum(log_p, -1e-9))


def rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Spearman's correlation, which is NaN if either is constant."""
    return float(pd.DataFrame({"first": first, "second": second}).corr("spearman").iloc[0, 1])
