"""Results under the log link: from logs back to the data's units, and the words that go with them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes2sre.core.log_link import Smearing, TrueValues
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.links import plain_mean
from bayes2sre.errors import InferenceWarning
from bayes2sre.text.advice import option
from bayes2sre.text.rounding import PREDICTION_LIMITS, number

_WITH_LIMITS = ["estimate", "lower", "upper"]
MEDIAN_COLUMNS = ["median", "median_lower", "median_upper"]
_FAR_FROM_PLAIN = 0.1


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


def plain_mean_notices(design: Design, true_values: Callable[[], TrueValues]) -> list[Warning]:
    """Warn if a fit's mean over the studies, each at its own moderators, is far from their plain mean."""
    if not design.data.link or design.has_error_terms:
        return []
    values, plain = true_values(), plain_mean(design.data)
    if abs((fitted := values.mean_over_studies()) - plain) <= _FAR_FROM_PLAIN * abs(plain):
        return []
    side, cause = "above", "takes negative and small estimates with large errors to be mostly sampling error"
    if fitted < plain:
        side, cause = "below", "takes large estimates with large errors to be partly sampling error"
    return [
        InferenceWarning(
            f"The mean under {option('link', 'log')} is over {_FAR_FROM_PLAIN:.0%} {side} the plain mean of the "
            f"studies, which is {number(plain)}. The model {cause}, and the data cannot confirm that. Check those "
            "estimates, and report both figures."
        )
    ]
