"""Tables that lack some or all of their standard errors: imputing them, and the methods that cannot do without."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes2sre.data.metadata import MetaData, as_reported, check_data, has_errors, with_notices
from bayes2sre.errors import DataError
from bayes2sre.text.advice import call, option
from bayes2sre.text.phrases import counted, name_rows

NO_ERRORS = "Precision: no standard errors, so sampling error counts as variation of the true values"


def with_imputed_errors(data: MetaData, relative: bool) -> MetaData:
    """The data with each standard error that is NaN filled in, and marked.

    With `relative`, what is imputed is the error as a share of the estimate. An estimate that is not positive has no
    such share, and gets the error itself.
    """
    y, errors = data.estimates, data.standard_errors
    missing = np.isnan(errors)
    by_share = relative & (y > 0)
    if missing.all() or (relative and missing[by_share].all()):
        raise DataError(
            f"No {'positive estimate' if relative else 'row'} has a standard error, so none can be imputed. "
            f"To do without them, give {option('se', False)}."
        )
    filled, by_size = _typical(errors, data)
    if relative:
        shares, share_by_size = _typical(errors / np.where(by_share, y, np.nan), data)
        filled, by_size = np.where(by_share, shares * y, filled), np.where(by_share, share_by_size, by_size)
    sources = {"c/√n": np.sum(missing & by_size), "the median of the studies' medians": np.sum(missing & ~by_size)}
    line = (
        f"Precision: standard errors imputed for {missing.sum():,} of the {len(y):,} rows read"
        f"{', as a share of the estimate' if relative else ''}; "
        + " and ".join(f"{count:,} by {source}" for source, count in sources.items() if count)
    )
    notices = []
    if relative and (absolute := missing & ~by_share).any():
        notices.append(
            f"The estimate in {name_rows(data.rows[absolute])} is not positive, so its standard error is imputed in "
            "the data's units, and not as a share of it."
        )
    completed = replace(
        data, standard_errors=np.where(missing, filled, errors), _imputed=missing, preparation=(*data.preparation, line)
    )
    return with_notices(completed, notices)


def _typical(errors: np.ndarray, data: MetaData) -> tuple[np.ndarray, np.ndarray]:
    """What the known errors suggest for each row, and where that is c / sqrt(n) and not the studies' median."""
    roots = np.sqrt(data.sample_sizes)
    by_size = pd.Series(errors * roots).median() / roots
    overall = pd.Series(errors).groupby(data._internals.study_codes).median().median()
    return np.where(np.isnan(by_size), overall, by_size), ~np.isnan(by_size)


def require_errors(data: MetaData, method: str = "This method") -> None:
    """Raise a `DataError` if the table has no standard errors."""
    check_data(data)
    if not has_errors(data):
        raise DataError(
            f"{method} needs standard errors, and the table was read with {option('se', False)}. "
            f"{call('fit_reml')} and {call('fit_bayes')} can do without them."
        )


def with_own_errors(data: MetaData, method: str = "This method") -> MetaData:
    """The rows whose standard errors were reported, for a method that measures selection from them."""
    require_errors(data, method)
    if not data.imputed.any():
        return data
    if data.imputed.all():
        raise DataError(f"{method} needs standard errors that were reported, and all of these are imputed.")
    notice = (
        f"Publication bias is measured without the {counted(data.imputed.sum(), 'row')} with an imputed standard "
        f"error, which leaves {np.sum(~data.imputed):,}."
    )
    return with_notices(data.subset(~data.imputed), [notice])


def tested_rows(data: MetaData) -> tuple[np.ndarray, np.ndarray]:
    """`as_reported`, for the rows that have a z-statistic of their own."""
    y, se = as_reported(data)
    has_z = ~data.imputed & (se > 0)
    return y[has_z], se[has_z]
