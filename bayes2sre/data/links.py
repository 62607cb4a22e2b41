"""Preparing data for the log link, which is for positive values whose errors grow with them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.core.log_link import working_estimates
from bayes2sre.core.sample import Sample
from bayes2sre.data.metadata import MetaData, as_reported, has_errors, with_notices
from bayes2sre.errors import DataError, check_choice
from bayes2sre.text.advice import corrected_answer, option
from bayes2sre.text.phrases import name_rows

LINKS = ("log",)
NEEDS_SIGNIFICANCE = "it would judge significance from the logs, and not from the estimates as they were reported"
NEEDS_ZERO = "it measures an effect from 0, which in logs is merely one unit of the data"
"""The two reasons why a method may not apply under the link."""
_DESCRIPTION = (
    "The link is logarithmic: coefficients and standard deviations are in logs, and means, medians and predictions "
    "are in the data's units"
)
_RHO = 0.5
"""The correlation that is assumed in preparing the data. Each fit then assumes its own."""
_CLEARLY_NEGATIVE_Z = -3.0


def with_link(data: MetaData, link: str | None) -> MetaData:
    """The data with working estimates in place of the reported ones, if there is a link."""
    if link is None:
        return data
    check_choice("link", link, LINKS)
    y, se = data.estimates, data.standard_errors
    if data.transform:
        raise DataError(
            f"{option('link', link)} is for values in their own units, such as money. These estimates are on the scale "
            f"{data.transform!r} already, from {option('ratio', True)}, {option('transform')} or effect sizes. "
            "Use one or the other."
        )
    if np.mean(y > 0) <= 0.5:
        raise DataError(
            f"{option('link', link)} is for positive values, and {np.sum(y <= 0):,} of the {len(y):,} estimates are "
            "not positive. Leave it out; or, if the true values are all negative, reverse their sign with a minus "
            "before the name of their column."
        )
    reported, preparation = np.array([y, se]), (*data.preparation, _DESCRIPTION)
    if not has_errors(data):
        return replace(data, estimates=np.log(y), link=link, _reported=reported, preparation=preparation)
    # No positive value explains a clearly negative estimate, and one with a tiny error would upset every other row.
    codes, widened = data._internals.study_codes, np.maximum(se, y / _CLEARLY_NEGATIVE_Z)
    order = np.argsort(codes, kind="stable")
    sample = Sample.of_mean(y[order], widened[order], Groups(np.bincount(codes)), _RHO)
    estimates, errors = (values[np.argsort(order)] for values in working_estimates(sample))
    linked = replace(data, estimates=estimates, standard_errors=errors, link=link, _reported=reported)
    notices = []
    if (negative := widened > se).any():
        notices.append(
            f"The estimate in {name_rows(data.rows[negative])} is over three standard errors below 0, which "
            f"no positive value would give. Under {option('link', link)} its error is widened to a third of its size. "
            "If true values can be negative, leave the link out."
        )
    return with_notices(replace(linked, preparation=preparation), notices)


def with_other_errors(data: MetaData, errors: np.ndarray) -> MetaData:
    """The same table as if it had reported these standard errors."""
    plain = replace(data, estimates=as_reported(data)[0], standard_errors=errors, link=None, _reported=None)
    return with_link(plain, data.link)


def refuse_under_link(data: MetaData, reason: str, method: str = "This method") -> None:
    """Raise a `DataError` if the data were read with a link, under which a method does not apply."""
    if data.link:
        raise DataError(
            f"{method} does not apply under {option('link', data.link)}: {reason}. Use {corrected_answer()}, which "
            "reweights the estimates by their significance as reported."
        )


def plain_mean(data: MetaData) -> float:
    """The mean of the studies' mean estimates, as they were reported."""
    codes = data._internals.study_codes
    return float(np.mean(np.bincount(codes, as_reported(data)[0]) / np.bincount(codes)))
