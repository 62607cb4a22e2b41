"""The warnings about a mean under the log link. Their words hold no fitted figure, so that refits repeat them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes2sre.core.log_link import TrueValues
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.links import plain_mean
from bayes2sre.errors import InferenceWarning
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted
from bayes2sre.text.rounding import number

_LARGE_GAP = 0.1
_DOMINANT_SHARE, _TIMES_FAIR_SHARE = 1 / 3, 3
_MIN_STUDIES_A_SIDE = 4


def link_notices(design: Design, true_values: Callable[[], TrueValues]) -> list[Warning]:
    """Under a link, the warnings about a fit's mean. One that is read at se = 0 is meant to differ from the studies."""
    if not design.data.link or design.has_error_terms:
        return []
    values = true_values()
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
