"""What an expression evaluates to, and how two such values compare."""

from __future__ import annotations

import operator
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.cells.dates import DateColumn, looks_like_date, read_date, years_of
from bayes2sre.errors import DataError
from bayes2sre.text.phrases import suggest

LOGICAL, WHOLE, NUMBER, TEXT, DATE = "logical", "whole", "number", "text", "date"
COMPARISONS = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Value:
    """A column or a constant. Text is objects, with "" for missing; the rest are floats, with NaN.

    A logical value is 1, 0 or NaN for unknown, and a date is days since 1970.
    """

    kind: str
    data: Any
    column: pd.Series | None = None
    """The table's column, if the value is that column unchanged."""
    dates: DateColumn | None = None
    """The dates of a column of dates, also of one that is left as text because they cannot all be read."""
    text: Value | None = None
    """A column of numbers as it was written, for comparing it with quoted text."""

    @classmethod
    def of_column(cls, column: pd.Series, dates: DateColumn | None = None) -> Value:
        if pd.api.types.is_numeric_dtype(column):
            return cls(NUMBER, column.to_numpy(float), column)
        if dates is not None and not dates.problem:
            return cls(DATE, dates.days, column, dates)
        return cls(TEXT, _strings(column), column, dates)

    @classmethod
    def of_constant(cls, value: bool | int | float | str) -> Value:
        if isinstance(value, str):
            return cls(TEXT, np.array(value, dtype=object))
        return cls({bool: LOGICAL, int: WHOLE, float: NUMBER}[type(value)], np.float64(value))

    @property
    def constant(self) -> bool:
        return np.ndim(self.data) == 0

    @property
    def missing(self) -> np.ndarray:
        return np.asarray(self.data == "") if self.kind == TEXT else np.isnan(self.data)

    @property
    def words(self) -> str:
        """How an error message refers to this value."""
        held = {TEXT: "text", DATE: "dates"}.get(self.kind, "numbers")
        if self.column is not None:
            return f"column {self.column.name!r}, which holds {held}"
        if not self.constant:
            return held
        return repr(self.data.item()) if self.kind == TEXT else f"{self.data:g}"

    def check_dates(self) -> None:
        """Refuse a column that looks like dates, if they cannot all be read with certainty."""
        if self.dates is not None and self.dates.problem:
            raise DataError(self.dates.problem)

    @property
    def numbers(self) -> Any:
        """The data, if arithmetic can be done on them."""
        self.check_dates()
        if self.kind in (TEXT, DATE):
            advice = " Use year(...) or center(...), or subtract another date." if self.kind == DATE else ""
            raise DataError(f"Cannot do arithmetic on {self.words}.{advice}")
        return self.data

    @property
    def years(self) -> Any:
        """Numbers as they are, and dates as years with a fraction."""
        return years_of(self.data) if self.kind == DATE else self.numbers

    @property
    def truth(self) -> Any:
        """The value as a condition: 1 where it is not zero, 0 where it is, and NaN where it is missing."""
        return np.where(np.isnan(self.numbers), np.nan, self.data != 0)


def _strings(column: pd.Series) -> np.ndarray:
    return np.where(column.isna(), "", column.to_numpy(object))


def compare(symbol: str, left: Value, right: Value, notices: list[str], context: str) -> Value:
    """Compare two values row by row, adding any notices to `notices`.

    An empty cell is unequal to every value, as in Stata. Any other comparison with a missing value is unknown, as in R.
    `context` is "filter" or "formula", for the notices.
    """
    if left.constant and not right.constant:
        return compare(symbol.translate(str.maketrans("<>", "><")), right, left, notices, context)
    ordering = symbol not in ("==", "!=")
    left, right = _comparable(left, right, ordering)
    if left.kind == TEXT and right.constant:
        _check_text(left, right.data.item(), ordering, notices, context)
        if ordering:
            left, right = _ranked(left, right)
    holds = COMPARISONS[symbol](left.data, right.data)
    gaps = [side.missing & (not side.constant or side.kind != TEXT) for side in (left, right)]
    unknown = gaps[0] & gaps[1]
    for side, gap in zip((left, right), gaps, strict=True):
        unknown = unknown | (gap & (ordering or side.column is None))
    return Value(LOGICAL, np.where(unknown, np.nan, holds))


def _comparable(left: Value, right: Value, ordering: bool) -> tuple[Value, Value]:
    """The two sides as values of one kind, with quoted text read as a date beside a column of dates."""
    if left.text is not None and right.kind == TEXT and not ordering:
        return left.text, right
    if ordering or not right.constant:
        left.check_dates()
        right.check_dates()
    if left.kind == DATE and right.kind == TEXT and right.constant:
        text = right.data.item()
        if not ordering and left.column is not None and (not text or (left.column == text).any()):
            cells = _strings(left.column)
            if not text:
                return Value(TEXT, cells, left.column), right
            return left, Value(DATE, left.data[np.argmax(cells == text)])
        if ordering or left.column is None or looks_like_date(text):
            return left, Value(DATE, np.float64(left.dates.read(text) if left.dates else read_date(text)))
        return Value(TEXT, _strings(left.column), left.column), right
    kinds = {side.kind if side.kind in (TEXT, DATE) else NUMBER for side in (left, right)}
    if len(kinds) > 1:
        if DATE in kinds:
            advice = "Write a date in quotes, as in date >= '2010-01-31', or use year(date) >= 2010."
        elif left.kind == TEXT:
            advice = "Write text in quotes."
        else:
            advice = "Write a number without quotes."
        raise DataError(f"Cannot compare {left.words}, with {right.words}. {advice}")
    return left, right


def _is_ordered(value: Value) -> bool:
    return value.column is not None and bool(getattr(value.column.dtype, "ordered", False))


def _check_text(left: Value, text: str, ordering: bool, notices: list[str], context: str) -> None:
    """Add a notice, or raise, if a comparison with text is unlikely to do what was meant.

    A mistyped value makes a condition true everywhere or nowhere, without any error.
    """
    if left.column is None or not text or (ordering and _is_ordered(left)):
        return
    name = left.column.name
    if not ordering:
        if not (left.data == text).any():
            known = left.column.dropna().unique()[:1000]
            notices.append(f"In the {context}, no row has {name} {text!r}. {suggest(text, known)}")
    elif isinstance(left.column.dtype, pd.CategoricalDtype):
        raise DataError(f"The categories of column {name!r} have no order. List them, as in {name} in ['a', 'b'].")
    elif re.search(r"\d", text):
        notices.append(
            f"Column {name!r} was read as text, not as dates or numbers, so it is compared with {text!r} letter by "
            "letter. Check the rows that this selects."
        )


def _ranked(left: Value, right: Value) -> tuple[Value, Value]:
    """Replace ordered categories by their ranks, so that they compare by their order, as R's do."""
    if left.column is None or not _is_ordered(left):
        return left, right
    levels, text = list(left.column.cat.categories), right.data.item()
    if text not in levels:
        raise DataError(f"Column {left.column.name!r} has no category {text!r}. {suggest(text, levels)}")
    return Value(NUMBER, np.where(left.missing, np.nan, left.column.cat.codes)), Value.of_constant(levels.index(text))
