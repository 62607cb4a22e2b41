"""Deciding whether a column is numbers or categories."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import TEXT_DTYPE, UnreadCell, blank_cells, label_text
from bayes2sre.data.cells.numbers import NumberStyle, is_missing, is_number, parse_numbers
from bayes2sre.data.columns import fold
from bayes2sre.data.limits import check_bytes
from bayes2sre.errors import DataError
from bayes2sre.text.phrases import name_rows, quoted

_BOOLEANS = {"true": 1.0, "false": 0.0}


def type_column(column: pd.Series, style: NumberStyle) -> tuple[pd.Series, str | None]:
    """Convert a column to numbers, text or categories. The second result is why it is unusable, or None."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [label_text(level) for level in column.cat.categories]
        if len(set(names)) < len(names):
            return as_text(column), None
        return column.cat.rename_categories(names), None
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return _numbers_or_identifiers(column.to_numpy(float, na_value=np.nan), column), None
    if len(column) and isinstance(cell := column.iloc[0], UnreadCell):
        return pd.Series(None, column.index, TEXT_DTYPE, column.name), cell.explanation(column.name)
    if column.dtype.kind == "m":
        return as_text(column), f"Column {column.name!r} holds durations. Turn them into a number, such as days."
    if isinstance(column.dtype, pd.PeriodDtype):
        column = as_labels(column)
    sample = column.iloc[:: max(1, len(column) // 500)]
    if any(is_number(cell) for cell in sample) or blank_cells(sample).all():
        try:
            parsed = parse_numbers(column, style)
        except DataError as error:
            return as_text(column), str(error)
        if not parsed.non_numeric.any():
            return _numbers_or_identifiers(parsed.values, column), None
        if parsed.non_numeric.sum() <= np.isfinite(parsed.values).sum():
            return as_text(column), f"{describe_non_numeric(column, parsed.non_numeric)} Correct the cells."
    text = as_text(column)
    if text.dropna().str.lower().isin(_BOOLEANS).all():
        return text.str.lower().map(_BOOLEANS).astype(float), None
    return text, None


def _numbers_or_identifiers(values: np.ndarray, column: pd.Series) -> pd.Series:
    """The column as numbers, or as text if that would merge identifiers.

    Identifiers of 16 digits or more can differ by less than a float can tell.
    """
    if (long := np.abs(values) >= 2**53).any() and column.dtype.kind != "f":
        labels = as_labels(column[long]).str.strip()
        if labels.str.fullmatch(r"-?\d+").all() and labels.nunique() > len(np.unique(values[long])):
            return as_text(column)
    return pd.Series(values, column.index, float, column.name)


def is_digits(cells: pd.Series) -> bool:
    """Whether the cells are stored as text, and hold plain digits as codes do."""
    is_text = pd.api.types.infer_dtype(cells) == "string"
    return is_text and bool(as_text(cells).dropna().str.fullmatch(r"[\d.]+").all())


def merged_ids(cells: pd.Series, typed: pd.Series) -> pd.Series | None:
    """The cells as text, if they could be ids that differ, such as 1.1 and 1.10, yet were typed as one number."""
    if cells.dtype.kind != "O" or typed.dtype.kind != "f" or cells.nunique() <= typed.nunique():
        return None
    ids = as_text(cells).str.replace(r"^(\d+)\.0+$", r"\1", regex=True)  # Programs write 7.0 for 7.
    return ids if ids.nunique() > typed.nunique() and ids.dropna().str.fullmatch(r"[\d.,eE]+").all() else None


def describe_non_numeric(column: pd.Series, non_numeric: np.ndarray) -> str:
    """A sentence that names the cells of a numeric column that are not numbers, and their rows."""
    return (
        f"Column {column.name!r} should hold numbers, but has {quoted(column[non_numeric].astype(str).unique(), 5)} "
        f"in {name_rows(column.index[non_numeric])}."
    )


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with the marks for a missing value made missing."""
    text = tidy_labels(column)
    short = text[text.str.len() <= 8].unique()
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
    if isinstance(column.dtype, pd.StringDtype) or column.dtype.kind in "iu":
        return column.astype(TEXT_DTYPE)
    if isinstance(column.dtype, pd.CategoricalDtype):  # A label is stored once, however many rows have it.
        check_bytes(sum(len(str(label)) * count for label, count in column.value_counts().items()))
    cells = zip(column.astype(object), column.isna(), strict=True)
    return pd.Series(
        [None if blank else label_text(cell) for cell, blank in cells], column.index, TEXT_DTYPE, column.name
    )
