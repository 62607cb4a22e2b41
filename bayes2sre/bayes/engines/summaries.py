"""The mean, sd and equal-tailed interval of draws, and of a mixture of normals."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

Summary = tuple[float, float, float, float]
"""A mean, an sd, and the lower and upper ends of an interval."""


Mixture = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The weights, means and variances of a mixture of normals."""


def summarise_draws(values: np.ndarray, level: float) -> Summary:
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
    return float(values.mean()), float(values.std(ddof=1)) if np.ptp(values) else 0.0, float(lower), float(upper)


def summarise_about_median(values: np.ndarray, level: float) -> Summary:
    """Like `summarise_draws`, but with the median in place of the mean."""
    return float(np.median(values)), *summarise_draws(values, level)[1:]


def summarise_weighted(values: np.ndarray, weights: np.ndarray, level: float) -> Summary:
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], weights=weights, method="inverted_cdf")
    mean = float(weights @ values)
    return mean, float(np.sqrt(weights @ (values - mean) ** 2)), float(lower), float(upper)


def summarise_mixture(weights: np.ndarray, means: np.ndarray, variances: np.ndarray, level: float) -> Summary:
    """Mean, sd and equal-tailed interval of a mixture of normals."""
    mean = float(weights @ means)
    sd = float(np.sqrt(weights @ (variances + (means - mean) ** 2)))
    if sd == 0:
        return mean, sd, mean, mean
    sds = np.sqrt(np.maximum(variances, 1e-24 * sd**2))
    probabilities = np.array([(1 - level) / 2, (1 + level) / 2])
    # Newton's method, inside the bracket that Chebyshev's inequality gives.
    points, reach = mean + sd * ndtri(probabilities), sd / np.sqrt(probabilities[0])
    low, high = np.full(2, mean - reach), np.full(2, mean + reach)
    for _ in range(100):
        z = (points[:, None] - means) / sds
        excess = ndtr(z) @ weights - probabilities
        if np.abs(excess).max() < 1e-9 * probabilities[0]:
            break
        low, high = np.where(excess < 0, points, low), np.where(excess < 0, high, points)
        points = points - excess / np.maximum(np.exp(-(z**2) / 2) @ (weights / sds) / np.sqrt(2 * np.pi), 1e-100 / sd)
        points = np.where((points >= low) & (points <= high), points, (low + high) / 2)
    return mean, sd, float(points[0]), float(points[1])
