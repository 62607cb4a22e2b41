"""The warnings that stand beside a corrected estimate, and not after it, since they change how it may be used."""

from __future__ import annotations

from collections.abc import Iterable

from bayes2sre.data.metadata import MetaData, as_reported, transform_of
from bayes2sre.data.proportions import proportion_at_zero
from bayes2sre.errors import InferenceWarning, WarningKind, kind_of
from bayes2sre.text.rounding import number


def as_cautions(sentences: Iterable[str]) -> list[Warning]:
    return [InferenceWarning(text, kind=WarningKind.QUALIFIES_ANSWER) for text in sentences]


def cautions_among(notices: Iterable[Warning]) -> list[str]:
    return [str(notice) for notice in notices if kind_of(notice) == WarningKind.QUALIFIES_ANSWER]


def about_proportions(data: MetaData) -> list[str]:
    """A sentence that a correction is not the answer, if the estimates are single proportions."""
    if (null := proportion_at_zero(data)) is None:
        return []
    text = (
        f"These are single proportions. A correction for publication bias supposes that studies tested them against "
        f"{null}, which few do, so use the estimate as reported."
    )
    if not (data.transform or data.link):
        text += " A limit below 0 or above 1 is impossible: the effect size 'logit_proportion' has none."
    return [text]


def about_range(data: MetaData, corrected: Iterable[float]) -> list[str]:
    """A sentence for the first of these corrected estimates that lies outside the range of the data, if any does."""
    y, transform = as_reported(data)[0], transform_of(data)
    for value in corrected:
        # Estimates that are nearly equal have a range that sampling error alone can leave.
        if abs(value - min(max(value, y.min()), y.max())) > 0.5 * as_reported(data)[1].min():
            shown, low, high = (number(transform.back(x) if transform else x, 2) for x in (value, y.min(), y.max()))
            return [
                f"Do not take {shown} at face value: it lies outside the range of all the estimates, {low} to {high}, "
                "and so rests on the model of bias alone."
            ]
    return []
