"""What to tell the user about the standard errors that the funnel members use: the reported, or the predicted."""

from __future__ import annotations

import numpy as np

from bayes2sre.bias.average.table import errors_vary
from bayes2sre.core.shape_tests import rank_correlation
from bayes2sre.data.columns import conventional
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.sample_sizes import BUILT_IN, asymmetry_notices, for_funnel, has_sample_sizes, known_sample_sizes
from bayes2sre.errors import InferenceWarning, WarningKind
from bayes2sre.text.advice import option, option_name
from bayes2sre.text.phrases import name_rows

USES_SAMPLE_SIZES = "In the average, PET and PEESE use the standard errors that the sample sizes predict"
_MIN_PREDICTIVE_CORRELATION = 0.3
_EVIDENT_CORRELATION, _EVIDENT_Z = 0.3, 2.58
"""The errors evidently follow the estimates if their rank correlation is this large, and significant at 1%."""


def funnel_notices(data: MetaData, predicted: np.ndarray | None) -> list[Warning]:
    """Warn if PET and PEESE are left out, or if the sample sizes cannot serve them well."""
    notes, unknown = [], ~np.isfinite(known_sample_sizes(data))
    if unknown.any() and has_sample_sizes(data):
        notes.append(
            f"There is no sample size in {name_rows(data.rows[unknown])}, so PET and PEESE use the reported standard "
            f"errors for all rows. To give the sizes, name a column or a sum of two with {option_name('n')}."
        )
    if not errors_vary(data.standard_errors if predicted is None else predicted):
        subject = "standard errors" if predicted is None else "sample sizes"
        notes.append(f"The {subject} hardly vary, so PET and PEESE are left out of the average.")
    elif predicted is not None and rank_correlation(predicted, data.standard_errors) < _MIN_PREDICTIVE_CORRELATION:
        notes.append(
            "The sample sizes predict little of the standard errors, so PET and PEESE, which use that prediction, may "
            "miss bias. If no formula ties the errors to the estimates, read the table without its sample sizes."
        )
    return [InferenceWarning(note, kind=WarningKind.NEEDS_OPTION) for note in notes]


def single_funnel_notices(data: MetaData) -> list[Warning]:
    """Say if the single funnel methods use the sample sizes, or if sizes that were named hint that they should."""
    if for_funnel(data) is not data:
        text = (
            f"{BUILT_IN} So the funnel's tests and regressions, trim-and-fill and the methods of the most precise "
            "estimates use the errors that the sample sizes predict. The funnel's plots show the reported errors."
        )
        return [InferenceWarning(text)]
    sizes = data.sample_sizes
    if data.link or data.transform == "fisher_z" or asymmetry_notices(data) or not np.isfinite(sizes).all():
        return []
    if not _is_evident(rank_correlation(data.estimates, data.standard_errors * np.sqrt(sizes)), data):
        return []
    text = (
        "At a given sample size, the standard errors follow the estimates. If these are standardised mean differences, "
        "odds ratios or correlations, that asymmetry is built in by their formula, and the funnel's tests and single "
        "corrections take it for bias. MAIVE and the average use the sample sizes instead."
    )
    return [InferenceWarning(text)]


def _is_evident(correlation: float, data: MetaData) -> bool:
    return bool(abs(correlation) > max(_EVIDENT_CORRELATION, _EVIDENT_Z / np.sqrt(max(data.n_groups - 1, 1))))


def sample_size_advice(data: MetaData) -> list[str]:
    """Advise giving the sample sizes, if there are none and the standard errors evidently follow the estimates."""
    correlation = rank_correlation(data.estimates, data.standard_errors)
    if has_sample_sizes(data) or not _is_evident(correlation, data):
        return []
    likely = next(iter(conventional("n", data._internals.table.columns)), None)
    return [
        f"The standard errors follow the estimates, with a rank correlation of {correlation:.2f}. That can be bias. "
        "But the error of a standardised mean difference, an odds ratio or a correlation also depends on the estimate "
        f"by its formula. For such effect sizes, name the column of sample sizes when reading, with "
        f"{option('n', likely)}."
    ]
