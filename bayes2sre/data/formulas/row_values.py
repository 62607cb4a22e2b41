"""A number for each row that the user supplies, such as a weight: a column, an expression or the values themselves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.columns import expression_in, find_column, matching
from bayes2sre.data.expressions.evaluation import Evaluator
from bayes2sre.data.expressions.values import Value
from bayes2sre.data.metadata import FROM_FRAME, MetaData, with_notices
from bayes2sre.data.sample_sizes import known_sample_sizes
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option_name
from bayes2sre.text.phrases import counted, name_rows


def row_values(data: MetaData, given: Any, name: str) -> pd.Series:
    """The values of the option `name`, by row. In an expression, `se` is the standard error and `n` the sample size."""
    table = data._table

    def value_of(used: str) -> Value:
        if used == "se" or (used == "n" and not matching(used, list(table)) and known_sample_sizes(data).any()):
            return Value.of_column(pd.Series(data.standard_errors if used == "se" else known_sample_sizes(data)))
        column = find_column(used, list(table), f"{option_name(name)} {given!r}")
        for role, power in (("se", 1), ("variance", 2)):
            if column == data._roles.get(role):  # As in a formula, these are the errors as fitted, perhaps winsorised.
                return Value.of_column(pd.Series(data.standard_errors**power))
        if column in data._unusable or table[column].dtype.kind not in "iufb":
            raise DataError(data._unusable.get(column, f"Column {column!r} must hold numbers for {option_name(name)}."))
        return Value.of_column(table[column])

    values = given
    if isinstance(given, str):
        is_column = given != "se" and matching(given, list(table))
        values = (value_of(given) if is_column else Evaluator(value_of)(expression_in(given, list(table)))).data
    elif isinstance(given, pd.Series):
        values = _aligned(given, data, name)
    try:
        return pd.Series(np.asarray(values, dtype=float).reshape(len(data)), data.rows)
    except (TypeError, ValueError):
        raise DataError(
            f"{option_name(name)} takes a column, an expression such as '1 / se', or a number for each of the "
            f"{len(data):,} rows."
        ) from None


def _aligned(given: pd.Series, data: MetaData, name: str) -> pd.Series:
    """The series in the order of the data's rows, where its index leaves no doubt which value is whose."""
    is_whole = len(given) == len(data)
    # A file's rows are numbered as a spreadsheet's, and pandas numbers the same rows from 0.
    if (is_whole or data.source == FROM_FRAME) and given.index.is_unique and data.rows.isin(given.index).all():
        return given.loc[data.rows]
    if is_whole and (given.index.equals(data.rows) or given.index.equals(pd.RangeIndex(len(data)))):
        return given
    raise DataError(
        f"The index of {option_name(name)} is not that of the {len(data):,} rows that were read from {data.source}. "
        "Name a column or give an expression, or compute the values from the data's frame."
    )


def rows_with(data: MetaData, values: pd.Series, name: str, positive: bool = False) -> MetaData:
    """The rows that have one of these `row_values`. An infinite one is an error."""
    values = values.loc[data.rows]
    if (bad := np.isinf(values) | (positive & (values <= 0))).any():
        wanted = "a positive number" if positive else "finite"
        raise DataError(f"{option_name(name)} must be {wanted}, but is not in {name_rows(data.rows[bad])}.")
    if not (blank := values.isna().to_numpy()).any():
        return data
    if blank.all():
        raise DataError(f"{option_name(name)} has no value in any row.")
    notice = (
        f"Dropped {counted(blank.sum(), 'row')} with no value for {option_name(name)}: {name_rows(data.rows[blank])}."
    )
    return with_notices(data.subset(~blank), [notice])
