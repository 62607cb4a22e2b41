"""Deciding whether a column is numbers or categories, and filtering rows by such columns."""

from __future__ import annotations

import ast
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.columns import find_column, fold
from bayes2sre.data.formulas.expressions import FILTER_FORMS, FUNCTIONS, Expression, parse_expression, quote_names
from bayes2sre.data.reading.layout import blank_cells, label_text
from bayes2sre.data.reading.numbers import NumberStyle, is_missing, is_number, parse_numbers
from bayes2sre.errors import DataError, DataWarning, emit, name_rows, quoted, suggest

_TRUTH = {"true": 1.0, "false": 0.0}


def type_column(column: pd.Series, style: NumberStyle) -> tuple[pd.Series, str | None]:
    """A column as numbers, text or categories, with the reason if it cannot be trusted as any of them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [label_text(level) for level in column.cat.categories]
        return (column.cat.rename_categories(names) if len(set(names)) == len(names) else as_text(column)), None
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return _as_numbers(column.to_numpy(float, na_value=np.nan), column), None
    if column.dtype.kind in "mM":
        return as_text(column), f"Column {column.name!r} holds dates. Turn them into a number, such as the year."
    sample = column.iloc[:: max(1, len(column) // 500)]
    if any(is_number(cell) for cell in sample) or blank_cells(sample).all():
        try:
            parsed = parse_numbers(column, style)
        except DataError as error:
            return as_text(column), str(error)
        if not parsed.words.any():
            return _as_numbers(parsed.values, column), None
        if parsed.words.sum() <= np.isfinite(parsed.values).sum():
            return as_text(column), f"{describe_words(column, parsed.words)} Correct the cells."
    text = as_text(column)
    if text.dropna().str.lower().isin(_TRUTH).all():
        return _as_numbers(text.str.lower().map(_TRUTH).to_numpy(float), column), None
    return text, None


def describe_words(column: pd.Series, words: np.ndarray) -> str:
    return (
        f"Column {column.name!r} should hold numbers, but has {quoted(column[words].astype(str).unique(), 5)} "
        f"in {name_rows(column.index[words])}."
    )


def _as_numbers(values: np.ndarray, like: pd.Series) -> pd.Series:
    return pd.Series(values, index=like.index, name=like.name, dtype=float)


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with the marks for a missing value made missing."""
    text = tidy_labels(column)
    short = text[text.str.len() <= 4].unique()
    return text.mask(text.isin([value for value in short if is_missing(value)]))


def tidy_labels(column: pd.Series) -> pd.Series:
    """Labels without the differences that nobody can see: outer spaces, kinds of space, and how accents are encoded."""
    text = as_labels(column).str.strip()
    if text.str.contains(r"[^\x00-\x7f]").any():
        text = text.str.normalize("NFC").str.replace("[\u00a0\u2009\u202f]", " ", regex=True)
        text = text.str.replace("[\u200b\ufeff]", "", regex=True).str.strip()
    return text


def near_duplicates(labels: pd.Series) -> str:
    """The labels that differ only in case, spacing or a full stop, listed for a warning."""
    spellings = defaultdict(list)
    for label in labels.dropna().unique().tolist():
        spellings[fold(label).rstrip(".")].append(label)
    alike = [" / ".join(map(repr, names)) for key, names in spellings.items() if key and len(names) > 1]
    return "; ".join(alike[:8])


def as_labels(column: pd.Series) -> pd.Series:
    """Every cell as the text that the user sees."""
    if isinstance(column.dtype, pd.StringDtype):
        return column.astype("str")
    if column.dtype.kind in "iu":
        return column.astype("str")
    return column.astype(object).map(label_text, na_action="ignore").astype("str")


def matching_rows(condition: str, cells: pd.DataFrame, style: NumberStyle, known: Mapping[str, Any]) -> np.ndarray:
    """Which rows meet a condition such as `year >= 2000 and method == 'iv'`. `known` columns are already typed."""
    columns = list(cells.columns)
    expression = parse_expression(quote_names(condition, columns))
    values = {}
    for name in expression.names:
        column = name if name in known else find_column(name, columns, f"the filter {condition!r} (text needs quotes)")
        typed, doubt = (known[column], None) if column in known else type_column(cells[column], style)
        if doubt or (name in expression.in_arithmetic and not pd.api.types.is_numeric_dtype(typed)):
            raise DataError(doubt or f"Column {column!r} holds text, so the filter cannot do arithmetic on it.")
        values[name] = typed
    _check_compared_values(expression, values)
    keys = {name: f"column_{position}" for position, name in enumerate(values)}
    frame = pd.DataFrame({keys[name]: typed for name, typed in values.items()}, index=cells.index)
    try:
        with np.errstate(all="ignore"):
            source = expression.source(keys.__getitem__)
            result = frame.eval(source, engine="python", local_dict={}, global_dict={}, resolvers=[FUNCTIONS])
    except Exception as error:
        raise DataError(f"The filter {condition!r} cannot be evaluated ({error}). {FILTER_FORMS}") from error
    if not isinstance(result, pd.Series) or not pd.api.types.is_bool_dtype(result):
        raise DataError(f"The filter {condition!r} must compare a column with something, as in 'year >= 2000'.")
    return result.to_numpy(bool, na_value=False)


def _check_compared_values(expression: Expression, columns: Mapping[str, pd.Series]) -> None:
    """A mistyped value makes a condition true everywhere or nowhere, without any error."""
    for node in ast.walk(expression.tree):
        if not (isinstance(node, ast.Compare) and isinstance(node.left, ast.Name)):
            continue
        name, other = expression.name(node.left), node.comparators[0]
        numeric = pd.api.types.is_numeric_dtype(columns[name])
        for value in (item.value for item in getattr(other, "elts", [other]) if isinstance(item, ast.Constant)):
            if isinstance(value, str) == numeric:
                advice = "holds numbers: write it without quotes" if numeric else "holds text: write it in quotes"
                raise DataError(f"The filter compares {name!r} with {value!r}, but that column {advice}.")
            matches = isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn)
            if matches and isinstance(value, str) and not (columns[name] == value).any():
                known = columns[name].dropna().unique()[:1000]
                emit([DataWarning(f"In the filter, no row has {name} {value!r}. {suggest(value, known)}")])
