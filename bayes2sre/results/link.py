"""Results under the log link: from logs back to the data's units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes2sre.core.log_link import Smearing
from bayes2sre.data.metadata import MetaData
from bayes2sre.text.rounding import PREDICTION_LIMITS

_WITH_LIMITS = ["estimate", "lower", "upper"]
MEDIAN_COLUMNS = ["median", "median_lower", "median_upper"]


def _exp(logs: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        return np.exp(logs)


def exponentiated(logs: pd.DataFrame) -> pd.DataFrame:
    """A table with its estimates, errors and limits taken from logs to the data's units."""
    values = _exp(logs.filter([*_WITH_LIMITS, *PREDICTION_LIMITS]))
    return logs.assign(**values, se=values["estimate"] * logs["se"])


def means_of(log_medians: pd.DataFrame, smearing: Smearing, level: float, n_studies: int) -> pd.DataFrame:
    """Turn the estimates, errors and limits of log medians into those of means, in the data's units."""
    margin, estimate = stdtrit(n_studies - 1, (1 + level) / 2) * np.sqrt(smearing.variance), log_medians["estimate"]
    centre = estimate + smearing.log_factor
    return exponentiated(
        log_medians.assign(
            estimate=centre,
            se=np.sqrt(log_medians["se"] ** 2 + smearing.variance),
            lower=centre - np.hypot(estimate - log_medians["lower"], margin),
            upper=centre + np.hypot(log_medians["upper"] - estimate, margin),
        )
    )


def with_medians(means: pd.DataFrame, log_medians: pd.DataFrame) -> pd.DataFrame:
    """A table of means, with the medians in further columns."""
    return means.assign(**_exp(log_medians[_WITH_LIMITS]).set_axis(MEDIAN_COLUMNS, axis=1))


def median_of(pooled: pd.Series) -> pd.Series:
    """The median in a row of `with_medians`, as an estimate with limits."""
    return pooled[MEDIAN_COLUMNS].set_axis(_WITH_LIMITS)


def with_percent_changes(log_ratios: pd.DataFrame) -> pd.DataFrame:
    """A table of differences in logs, with each also given as a percentage change."""
    changes = 100 * (_exp(log_ratios[_WITH_LIMITS]) - 1)
    return log_ratios.assign(**changes.set_axis([f"percent_change{end}" for end in ("", "_lower", "_upper")], axis=1))


def differences_of_means(log_ratios: pd.DataFrame, midway: pd.DataFrame) -> pd.DataFrame:
    """Turn the log ratios of pairs of means into their differences, given the geometric mean of each pair.

    An interval excludes 0 just where that of the ratio excludes 1.
    """
    estimate, size = log_ratios["estimate"], midway["estimate"]
    differences = (2 * np.sinh(log_ratios[_WITH_LIMITS] / 2)).mul(size, axis=0)
    margin = np.log(midway["upper"] / midway["lower"]) / 2
    for limit in ("lower", "upper"):
        # A limit on the estimate's side of 0 moves further from it, since the size of the pair is uncertain too.
        same_side = differences[limit] * estimate > 0
        reach = np.log((differences[limit] / differences["estimate"]).where(same_side))
        widened = differences["estimate"] * np.exp(np.sign(reach) * np.hypot(reach, margin))
        differences[limit] = widened.where(same_side, differences[limit])
    se = np.hypot(size * np.cosh(estimate / 2) * log_ratios["se"], differences["estimate"] * midway["se"] / size)
    return with_percent_changes(log_ratios).assign(**differences, se=se)


def shift_in_errors(estimates: Any, pooled: pd.Series, data: MetaData) -> Any:
    """How many standard errors other estimates lie from a pooled one.

    Under a link that is judged in logs. Otherwise a study that makes up most of a mean, and so of its error, could
    never move it by more than one.
    """
    if data.link:
        return np.log(estimates / pooled["estimate"]) * pooled["estimate"] / pooled["se"]
    return (estimates - pooled["estimate"]) / pooled["se"]
