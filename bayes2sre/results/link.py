"""Results under the log link: from logs back to the data's units, and the warnings about a mean that is so found.

The warnings hold no fitted figure, so that refits repeat them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes2sre.core.log_link import Smearing, TrueValues
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.links import plain_mean
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import InferenceWarning
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted
from bayes2sre.text.rounding import PREDICTION_LIMITS, number

_WITH_LIMITS = ["estimate", "lower", "upper"]
MEDIAN_COLUMNS = ["median", "median_lower", "median_upper"]
_LARGE_GAP = 0.1
_DOMINANT_SHARE, _TIMES_FAIR_SHARE = 1 / 3, 3
_MIN_STUDIES_A_SIDE = 4
_MAX_OFFSET_RANGE = 50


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


def link_notices(design: Design, true_values: Callable[[], TrueValues]) -> list[Warning]:
    """Under a link, the warnings about a fit's mean. One that is read at se = 0 is meant to differ from the studies."""
    if not design.data.link or design.has_error_terms:
        return []
    values = true_values()
    if design.offsets and np.ptp(design.matrix[:, len(design.estimated) :].sum(axis=1)) > _MAX_OFFSET_RANGE:
        text = "Under the link an offset is in logs, and this one is far too large for that. Write offset(log(x))."
        return [InferenceWarning(text)]
    checks = _far_from_plain_mean, _dominant_study, _unequal_spread
    return [InferenceWarning(text) for check in checks if (text := check(design, values))]


def _far_from_plain_mean(design: Design, values: TrueValues) -> str:
    fitted, plain = values.study_means().mean(), plain_mean(design.data)
    if abs(fitted - plain) <= _LARGE_GAP * abs(plain):
        return ""
    side, cause = "above", "takes negative and small estimates with large errors to be mostly sampling error"
    if fitted < plain:
        side, cause = "below", "takes large estimates with large errors to be partly sampling error"
    return (
        f"The mean under {option('link', 'log')} is over {_LARGE_GAP:.0%} {side} the plain mean of the studies, which "
        f"is {number(plain)}. The model {cause}, and the data cannot confirm that. Check those estimates, and report "
        "both figures."
    )


def _dominant_study(design: Design, values: TrueValues) -> str:
    """A mean, unlike a median, follows one very large value. What the moderators explain of it does not count."""
    by_study = values.covariance.groups.mean(values.multiples)
    if by_study.max() / by_study.sum() <= max(_DOMINANT_SHARE, _TIMES_FAIR_SHARE / len(by_study)):
        return ""
    return (
        f"Study {quoted([design.labels[by_study.argmax()]])} makes up over a third of the mean. Check its estimates "
        "and their units. If they are right, the mean rests on that one study, and the median is the steadier figure."
    )


def _unequal_spread(design: Design, values: TrueValues) -> str:
    """Name the moderators with a half of the rows in which the ratio of the mean to the median is clearly another."""
    groups = values.covariance.groups
    gaps, names = values.multiples / groups.mean(values.multiples).mean() - 1, []
    for name, column in zip(design.names, design.matrix[design.order].T, strict=True):
        upper = column > np.median(column) if column.max() > np.median(column) else column == column.max()
        for side in (upper, ~upper):
            weights, sums = groups.mean(side.astype(float)), groups.mean(side * gaps)
            if np.count_nonzero(weights) >= _MIN_STUDIES_A_SIDE:
                gap = sums.sum() / weights.sum()
                if abs(gap) > max(_LARGE_GAP, 2 * np.linalg.norm(sums - gap * weights) / weights.sum()):
                    names.append(name)
    if not names:
        return ""
    return (
        f"The spread of the values changes with {quoted(dict.fromkeys(names), 5)}, but one ratio of the mean to the "
        "median serves for the whole table. So the coefficients compare medians, and the means at given moderators "
        f"can be over {_LARGE_GAP:.0%} off. For the mean of one kind of study, fit those rows alone."
    )
