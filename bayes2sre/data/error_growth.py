"""The test of whether the standard errors grow with the true values, in which case the log link suits the data."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bayes2sre.data.metadata import MetaData, has_errors
from bayes2sre.data.sample_sizes import known_sample_sizes
from bayes2sre.errors import MisfitWarning
from bayes2sre.text.advice import option

_MIN_STUDIES = 8
_MIN_MEDIAN_Z = 3.3
_MIN_SLOPE, _SIGNIFICANCE = 0.35, 0.1
_MIN_LOG_SD = 0.4
"""Values that vary less than this lose little by being weighted, and are more likely standardised effects."""
_MIN_CONCORDANCE = 0.15
_MAX_PAIRED_ROWS = 300
_MOST, _NEARLY_ALL = 0.85, 0.95


class ErrorGrowth(NamedTuple):
    """The test of whether the standard errors grow with the true values."""

    slope: float
    """The slope of the log error on the log estimate. It is 1 where errors are proportional to values."""
    p: float
    is_evident: bool
    is_possible: bool
    """Whether the errors grow with estimates that are nearly all positive, even if selection could be the cause."""
    is_positive: bool
    """Whether the values are positive, and not negative."""
    is_wide: bool
    """Whether the errors grow with estimates that span orders of magnitude, so that a very large one is no surprise."""


_RESULTS: WeakKeyDictionary[MetaData, ErrorGrowth | None] = WeakKeyDictionary()
"""Every fit asks, and a report makes dozens of one table."""


def error_growth(data: MetaData) -> ErrorGrowth | None:
    """Test whether the errors grow with the values. It is None under a link or a transform, or with too few studies."""
    if data not in _RESULTS:
        applies = has_errors(data) and not (data.link or data.transform or data.imputed.all())
        own = data.subset(~data.imputed) if applies and data.imputed.any() else data
        _RESULTS[data] = _tested(own) if applies and own.n_groups >= _MIN_STUDIES else None
    return _RESULTS[data]


def _tested(data: MetaData) -> ErrorGrowth | None:
    """Selection also ties errors to estimates, but it heaps the z-statistics just above 1.96.

    So the growth is put down to the values only if the median study is far beyond that.
    """
    z, codes = data.estimates / data.standard_errors, data._internals.study_codes
    median_z = pd.Series(z).groupby(codes).median().median()
    used, one_sign = np.sign(median_z) * z > 1, np.mean(np.sign(median_z) * z > 0)
    log_y, log_se, studies = np.log(np.abs(data.estimates[used])), np.log(data.standard_errors[used]), codes[used]
    if len(np.unique(studies)) < _MIN_STUDIES or np.ptp(log_y) < 1e-9:
        return None
    slope, p = _clustered_slope(log_y, log_se, studies)
    sizes, spread = known_sample_sizes(data)[used], np.cov(log_y, aweights=np.bincount(studies)[studies] ** -0.5) ** 0.5
    grows = (
        slope > _MIN_SLOPE
        and p < _SIGNIFICANCE
        and spread > _MIN_LOG_SD
        and one_sign >= _MOST
        and _concordance(log_y, log_se, studies) > _MIN_CONCORDANCE
        # Small studies of a standardised effect may find more, but then their sizes explain their errors.
        and (np.isnan(sizes).any() or _clustered_slope(log_y, log_se + np.log(sizes) / 2, studies)[0] > _MIN_SLOPE)
    )
    is_evident, is_possible = grows and abs(median_z) > _MIN_MEDIAN_Z, grows and np.mean(z > 0) >= _NEARLY_ALL
    return ErrorGrowth(slope, p, bool(is_evident), bool(is_possible), bool(median_z > 0), bool(grows and spread > 1))


def _clustered_slope(x: np.ndarray, y: np.ndarray, studies: np.ndarray) -> tuple[float, float]:
    """The slope of y on x, with a study's J rows each weighted by 1 / sqrt(J), and its one-sided clustered p-value."""
    _, studies, sizes = np.unique(studies, return_inverse=True, return_counts=True)
    weights, count = sizes[studies] ** -0.5, len(sizes)
    x, y = x - np.average(x, weights=weights), y - np.average(y, weights=weights)
    influence = weights * x / (weights @ x**2)
    slope = influence @ y
    se = np.linalg.norm(np.bincount(studies, influence * (y - slope * x))) * np.sqrt(count / (count - 1))
    return float(slope), float(stdtr(count - 1, -slope / max(se, 1e-12)))


def _concordance(log_y: np.ndarray, log_se: np.ndarray, studies: np.ndarray) -> float:
    """Kendall's tau, over the pairs of rows that would both still have a z above 1 if they swapped errors.

    Where errors vary widely, leaving out the rows with a z below 1 makes a slope by itself. These pairs are free of it.
    """
    rows = np.lexsort((log_se, log_y))[:: 1 + len(log_y) // _MAX_PAIRED_ROWS]
    y, se, weights = log_y[rows], log_se[rows], np.bincount(studies)[studies[rows]] ** -0.5
    pairs = np.triu(np.outer(weights, weights) * (np.minimum.outer(y, y) > np.maximum.outer(se, se)), 1)
    signs = np.sign(np.subtract.outer(y, y) * np.subtract.outer(se, se))
    return float(np.sum(pairs * signs) / pairs.sum()) if pairs.any() else 0.0


def growth_notices(data: MetaData) -> list[Warning]:
    """A warning that points to the link, if the errors evidently grow with the values."""
    if (growth := error_growth(data)) is None or not growth.is_evident:
        return []
    remedy = "positive, read the table" if growth.is_positive else "negative, reverse their sign and read the table"
    return [
        MisfitWarning(
            "The standard errors grow with the values, as those of money values do. Weighting by precision then "
            "favours the small values, so the additive mean is likely too "
            f"{'low' if growth.is_positive else 'close to zero'}, and funnel and selection models mistake the pattern "
            f"for publication bias. If the true values are all {remedy} with {option('link', 'log')}."
        )
    ]
