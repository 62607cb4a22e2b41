"""What in a table can defeat floating point, so that a fit that fails can name it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from bayes2sre.data.metadata import MetaData
from bayes2sre.data.reading.suspicions import rounding_dust
from bayes2sre.errors import Breakdown, ConvergenceError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import name_rows

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_WIDEST_RATIO = 1e6
_NO_DIGITS = "which leaves too few digits to compute with. Correct such rows, or leave them out."


def extreme_errors(data: MetaData) -> str:
    """A sentence on standard errors so unequal, or so small beside the estimates, that their weights lose digits."""
    y, se = data.estimates, data.standard_errors
    tiny = rounding_dust(y, se) | (se < np.nanstd(y) / _WIDEST_RATIO)
    vague = ~tiny & (se > _WIDEST_RATIO * se[~tiny].min(initial=np.inf))
    if tiny.any():
        return f"The standard error in {name_rows(data.rows[tiny])} is tiny (down to {se.min():.2g}), {_NO_DIGITS}"
    if vague.any():
        return f"The standard error in {name_rows(data.rows[vague])} is over a million times the smallest, {_NO_DIGITS}"
    return ""


def repeated_rows(data: MetaData) -> str:
    """A sentence on estimates that are repeated within a study, which pull an estimated rho all the way to 1."""
    rows = pd.DataFrame({"study": data._factorized[0], "y": data.estimates, "se": data.standard_errors})
    if not (repeats := rows.duplicated().to_numpy()).any():
        return ""
    return (
        f"The estimate and standard error in {name_rows(data.rows[repeats])} duplicate an earlier row of the same "
        "study exactly. That drives rho to 1 and the within-study sd to 0. Remove the duplicates, or fix rho, as "
        f"with {option('rho', 0.5)}."
    )


def naming_hazards(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a public function of data or of a fit: a numerical failure becomes an error that names its cause."""

    @functools.wraps(function)
    def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        try:
            return function(*arguments, **options)
        except (ConvergenceError, np.linalg.LinAlgError, ArithmeticError) as error:
            subject: Any = arguments[0] if arguments else options.get("data", options.get("fit"))
            data = getattr(subject, "data", subject)
            if not isinstance(data, MetaData):
                raise
            failure = error if isinstance(error, ConvergenceError) else Breakdown("The computation broke down.")
            causes = [repeated_rows(data)] if isinstance(failure, Breakdown) and failure.estimates_rho else []
            cause = " ".join(filter(None, [*causes, extreme_errors(data)]))
            if error is failure and (not cause or _NO_DIGITS in str(error)):
                raise
            summary = failure.summary if isinstance(failure, Breakdown) and cause else failure
            raise ConvergenceError(f"{summary} {cause or f'({error})'}") from error

    return guarded
