"""Finding what in the data can defeat floating-point arithmetic, so that a failed fit can name the cause."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from bayes2sre.data.metadata import MetaData, has_errors
from bayes2sre.data.reading.suspicions import has_tiny_error
from bayes2sre.errors import Breakdown, ConvergenceError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import name_rows

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_MAX_ERROR_RATIO = 1e6
_BROKE_DOWN = "The computation broke down."
_TOO_FEW_DIGITS = "which leaves too few digits to compute with. Correct such rows, or leave them out."


class ExtremeErrorsFailure(ConvergenceError):
    """A failure whose message already names the extreme standard errors, so that an outer call does not repeat them."""


def extreme_errors(data: MetaData) -> str:
    """A sentence that names the rows with extreme standard errors, or "" if there are none.

    They are so unequal, or so small beside the estimates, that their weights lose digits.
    """
    if not has_errors(data):
        return ""
    y, se = data.estimates, data.standard_errors
    tiny = has_tiny_error(y, se) | (se < np.nanstd(y) / _MAX_ERROR_RATIO)
    huge = ~tiny & (se > _MAX_ERROR_RATIO * se[~tiny].min(initial=np.inf))
    if tiny.any():
        rows = name_rows(data.rows[tiny])
        return f"The standard error in {rows} is tiny (down to {se.min():.2g}), {_TOO_FEW_DIGITS}"
    if huge.any():
        rows = name_rows(data.rows[huge])
        return f"The standard error in {rows} is over a million times the smallest, {_TOO_FEW_DIGITS}"
    return ""


def _duplicated_rows(data: MetaData) -> str:
    """A sentence that names the estimates repeated within a study, or "". They pull an estimated rho to 1."""
    rows = pd.DataFrame({"study": data._internals.study_codes, "y": data.estimates, "se": data.standard_errors})
    if not (repeats := rows.duplicated().to_numpy()).any():
        return ""
    return (
        f"The estimate and standard error in {name_rows(data.rows[repeats])} duplicate an earlier row of the same "
        "study exactly. That drives rho to 1 and the within-study sd to 0. Remove the duplicates, or fix rho, as "
        f"with {option('rho', 0.5)}."
    )


def explains_failures(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a public function of data or of a fit, so that a numerical failure names its cause in the data."""

    @functools.wraps(function)
    def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        try:
            return function(*arguments, **options)
        except (ConvergenceError, np.linalg.LinAlgError, ArithmeticError) as error:
            subject: Any = arguments[0] if arguments else options.get("data", options.get("fit"))
            data = getattr(subject, "data", subject)
            if not isinstance(data, MetaData) or (explained := _explained(error, data)) is None:
                raise
            raise explained from error

    return guarded


def _explained(error: Exception, data: MetaData) -> ConvergenceError | None:
    """The error to raise in place of a numerical failure, or None if there is nothing to add to it."""
    if isinstance(error, ExtremeErrorsFailure):
        return None
    duplicates = _duplicated_rows(data) if isinstance(error, Breakdown) and error.estimates_rho else ""
    extremes = extreme_errors(data)
    if not (duplicates or extremes):
        return None if isinstance(error, ConvergenceError) else ConvergenceError(f"{_BROKE_DOWN} ({error})")
    if isinstance(error, Breakdown):
        summary = error.summary
    elif isinstance(error, ConvergenceError):
        summary = str(error)
    else:
        summary = _BROKE_DOWN
    message = " ".join(filter(None, [summary, duplicates, extremes]))
    return ExtremeErrorsFailure(message) if extremes else ConvergenceError(message)
