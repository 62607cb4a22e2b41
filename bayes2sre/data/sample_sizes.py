"""The part of the standard errors that the sample sizes predict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.data.columns import conventional
from bayes2sre.data.metadata import MetaData, with_notices
from bayes2sre.errors import DataError, InferenceWarning
from bayes2sre.text.advice import call, option
from bayes2sre.text.phrases import counted, name_rows

BUILT_IN = "The standard errors depend on the estimates by their formula, so the funnel has asymmetry built in."


def has_sample_sizes(data: MetaData) -> bool:
    """Whether the data were read with sample sizes, or came from `effect_sizes`. Some or all may still be unknown."""
    return "n" in data.columns or data._recorded_sizes is not None


def known_sample_sizes(data: MetaData) -> np.ndarray:
    """Each row's sample size, from the column `n` or else as `effect_sizes` recorded it. It is NaN where unknown."""
    return data.sample_sizes if "n" in data.columns or data._recorded_sizes is None else data._recorded_sizes


def predicted_errors(data: MetaData) -> np.ndarray | None:
    """Each row's standard error as c / sqrt(n), or None unless every row has a sample size n.

    The constant c is the median of se * sqrt(n). Unlike its reported error, this does not depend on a row's estimate.
    """
    roots = np.sqrt(known_sample_sizes(data))
    return np.median(data.standard_errors * roots) / roots if np.isfinite(roots).all() else None


def for_funnel(data: MetaData) -> MetaData:
    """The data with the `predicted_errors`, if a formula ties its own to the estimates and the sizes can serve."""
    predicted = predicted_errors(data) if data._errors_follow and not data.link else None
    if predicted is None or np.ptp(predicted) <= 1e-9 * predicted.max():
        return data
    preparation = (*data.preparation, "The standard errors are those that the sample sizes predict")
    return replace(data, standard_errors=predicted, preparation=preparation, _errors_follow=False)


def asymmetry_notices(data: MetaData) -> list[Warning]:
    """The warning for a method that reads the funnel's shape, if a formula ties the errors to the estimates."""
    if not data._errors_follow:
        return []
    remedy = f" {call('publication_bias')} uses the errors that the sample sizes predict."
    text = f"{BUILT_IN} This method takes that for bias.{'' if for_funnel(data) is data else remedy}"
    return [InferenceWarning(text)]


def rows_with_sample_sizes(data: MetaData, method: str) -> MetaData:
    """The rows that have a sample size, for a `method` that instruments the errors by sample sizes that vary."""
    sizes = known_sample_sizes(data)
    blank = np.isnan(sizes)
    if "n" not in data.columns and blank.all():
        likely = next(iter(conventional("n", data._table.columns)), None)
        raise DataError(f"{method} needs sample sizes. Name their column when reading, with {option('n', likely)}.")
    if (count := len(np.unique(sizes[~blank]))) < 2:
        name = repr(data.columns["n"]) if "n" in data.columns else "the table"
        raise DataError(f"{method} needs sample sizes that vary, and {name} has {counted(count, 'value')}.")
    data = replace(data, _errors_follow=False) if data._errors_follow else data  # The instrument allows for that.
    if not blank.any():
        return data
    notice = f"{method} leaves out {counted(blank.sum(), 'row')} with no sample size: {name_rows(data.rows[blank])}."
    return with_notices(data.subset(~blank), [notice])
