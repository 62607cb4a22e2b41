"""Parsing numbers as people type them: with decimal commas, separators, currency signs and significance stars."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from bayes2sre.errors import DataError
from bayes2sre.text.advice import option

SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!")
_MISSING = frozenset({"", ".", "..", "na", "n/a", "n.a.", "<na>", "nan", "null", "-", "--", *SPREADSHEET_ERRORS})
_LOOKALIKES = str.maketrans(dict.fromkeys("−‒–—‐‑", "-") | dict.fromkeys("\u200b\u200e\u200f\ufeff"))
_LOOKALIKES |= str.maketrans("０１２３４５６７８９．，－＋（）", "0123456789.,-+()")
_CURRENCY = r"(?:(?:US|CA|AU|NZ|HK|[ACR])?[$€£¥₹₩₽₪₺]|USD|EUR|GBP|CHF|JPY)"
_FORMATTED = re.compile(
    rf"(?P<sign>[-+]?) ?(?:{_CURRENCY} ?)?(?P<inner_sign>[-+]?)(?P<digits>[\d.,' ’]*\d[.,]?)"
    rf"(?P<exponent>[eE][-+]?\d+)? ?{_CURRENCY}?",
    re.ASCII,
)
_STARS = "*∗⁎†‡ "
_SPACE_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?")
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# Before pandas 2.3, `str.fullmatch` anchors only the last of several bare alternatives.
_PLAIN = r"(?:[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)?"
_OTHER_MARK = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:\{other}\d{{3}})+|[1-9]\d?(?:\{other}\d\d)+\{other}\d{{3}})(?:\{mark}\d*)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_CELLS_FOR_EVIDENCE = 20_000


@dataclass(frozen=True, slots=True)
class _Cell:
    """A cell's value under each decimal mark that it can be read with."""

    readings: dict[str, float]
    thousands: bool = False
    """Whether it clearly has a thousands separator, as 1,234.5 does."""
    bracketed: bool = False

    @property
    def only_mark(self) -> str | None:
        """The decimal mark, if the cell can be read with only one."""
        return next(iter(self.readings)) if len(self.readings) == 1 else None

    @property
    def ambiguous(self) -> bool:
        """Whether the value depends on the decimal mark, as that of 1,234 does."""
        return len(self.readings) == 2 and abs(self.readings["."] - self.readings[","]) > 0


def _tidy(text: str) -> str:
    """The text trimmed, with Unicode dashes, digits and spaces replaced by their ASCII forms."""
    # Superscripts are footnote marks: compatibility normalisation would turn them into digits.
    spaced = "".join(" " if unicodedata.category(char) == "Zs" else char for char in text.translate(_LOOKALIKES))
    return spaced.strip()


def is_missing(text: str) -> bool:
    """Whether the text is blank or a customary mark for a missing value, such as NA."""
    return _tidy(text).casefold() in _MISSING


def _read_cell(raw: str) -> _Cell:
    """Parse one cell under both decimal marks. A cell that is not a number has no readings."""
    if is_missing(raw):
        return _Cell(dict.fromkeys(_FORMS, math.nan))
    text = _tidy(raw).rstrip(_STARS)
    bracketed = text[:1] + text[-1:] in ("()", "[]")
    text = text[1:-1].rstrip(_STARS).strip() if bracketed else text
    if text.casefold().lstrip("+-") in ("inf", "infinity", "∞"):
        return _Cell(dict.fromkeys(_FORMS, -math.inf if text[0] == "-" else math.inf))
    match = _FORMATTED.fullmatch(text) if len(text) < 400 else None
    if match is None or (match["sign"] and match["inner_sign"]):
        return _Cell({})
    digits = re.sub(r"[ '’]", "", match["digits"]) if _SPACE_GROUPED.fullmatch(match["digits"]) else match["digits"]
    readings = {}
    for mark, form in _FORMS.items():
        grouped = _OTHER_MARK[mark] in digits
        if form.fullmatch(digits) and not (grouped and (match["exponent"] or digits != match["digits"])):
            plain = digits.replace(_OTHER_MARK[mark], "").replace(mark, ".")
            readings[mark] = float(match["sign"] + match["inner_sign"] + plain + (match["exponent"] or ""))
    thousands = len(readings) == 1 and _OTHER_MARK[next(iter(readings))] in digits
    return _Cell(readings, thousands, bracketed)


def is_number(cell: object) -> bool:
    """Whether a cell is a number, or text that can be read as one. A missing value is not."""
    if isinstance(cell, str):
        return bool(_read_cell(cell).readings) and not is_missing(cell)
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool) and cell == cell


@dataclass
class NumberStyle:
    """What is known of a table's decimal mark: from the user, or else from its other cells."""

    table: pd.DataFrame
    decimal: str | None = None
    semicolons: bool = False
    number_columns: Collection[str] = ()
    """The columns known to hold numbers. Others can unsettle the mark but never settle it: a 2,3 may be a list."""
    count_columns: Collection[str] = ()
    """The columns of counts, in which 1,250 is a whole number unless the table shows otherwise."""

    @cached_property
    def _evidence(self) -> list[tuple[str, _Cell]]:
        """The cells near the top of the table that allow only one decimal mark, each with its column's name."""
        head = self.table.head(max(20, _CELLS_FOR_EVIDENCE // max(1, self.table.shape[1])))
        evidence = []
        for name, column in head.items():
            cells = [_read_cell(value) for value in column if isinstance(value, str)]
            if name in self.number_columns or all(cell.readings for cell in cells):
                evidence += [(name, cell) for cell in cells if cell.only_mark]
        return evidence

    def mark_for(self, cells: list[_Cell], signs: set[str]) -> str | None:
        """The decimal mark of a column with `signs` in cells such as 1,234, or None if the table does not settle it."""
        trusted = [cell for name, cell in self._evidence if name in self.number_columns]
        marks = {cell.only_mark for cell in cells if cell.only_mark} or {
            cell.only_mark for cell in trusted if cell.only_mark
        }
        if not marks:
            hints = {cell.only_mark for _, cell in self._evidence}
            point_is_likely = hints == {"."} or not (hints or self.semicolons)
            return "." if signs == {"."} and point_is_likely else None
        if len(marks) != 1:
            return None
        (mark,) = marks
        # A lone 1,234 among decimal points may be a slip of the hand: it takes a clear 1,234.5 to make it a thousand.
        groups_digits = any(cell.thousands and cell.only_mark == mark for cell in [*cells, *trusted])
        return mark if signs == {mark} or groups_digits else None


@dataclass(frozen=True)
class ParsedNumbers:
    """A column as numbers. `non_numeric` marks the cells that are neither numbers nor missing."""

    values: np.ndarray
    non_numeric: np.ndarray


def parse_numbers(column: pd.Series, style: NumberStyle, brackets: bool = False) -> ParsedNumbers:
    """Parse a column as numbers, raising a DataError only if its decimal mark cannot be settled.

    `brackets` allows a number to stand in parentheses, as a standard error does in a regression table.
    """
    none = np.zeros(len(column), dtype=bool)
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return ParsedNumbers(column.to_numpy(dtype=float, na_value=np.nan), none)
    if isinstance(column.dtype, pd.StringDtype) and _is_plain(column, style):
        return ParsedNumbers(plain_floats(column.mask(column == "")), none)

    codes, uniques = pd.factorize(column.astype(object).map(_hashable))
    cells = [_read_cell(value) if isinstance(value, str) else _stored_number(value) for value in uniques]
    if not brackets:
        # In accounts, (0.5) is negative; in a regression table it is a standard error.
        cells = [_Cell({}) if cell.bracketed else cell for cell in cells]

    def place(position: int) -> str:
        return f"{uniques[position]!r} (row {column.index[np.argmax(codes == position)]})"

    mark = style.decimal or _infer_mark(cells, list(uniques), style, str(column.name), place)
    values = np.array([cell.readings.get(mark, math.nan) for cell in cells] + [math.nan])
    non_numeric = np.array([mark not in cell.readings for cell in cells] + [False])
    return ParsedNumbers(values[codes], non_numeric[codes])


def plain_floats(text: pd.Series) -> np.ndarray:
    """Convert plain decimal text to floats with Arrow, since the parser of older pandas can miss the last digit."""
    import pyarrow as pa

    return pa.array(text, from_pandas=True).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _hashable(value: object) -> object:
    return str(value) if isinstance(value, bool | list | dict | set | np.ndarray) else value


def _stored_number(value: object) -> _Cell:
    """The reading of a cell that is not text: its value if it is a number, and otherwise none."""
    return _Cell(dict.fromkeys(_FORMS, float(value)) if isinstance(value, Real | Decimal) else {})


def _is_plain(column: pd.Series, style: NumberStyle) -> bool:
    """Whether a column needs none of the slow, cell-by-cell reading."""
    text = column.fillna("")
    if style.decimal == "," or not text.str.fullmatch(_PLAIN).all():
        return False
    ambiguous = text.str.lstrip("+-").str.fullmatch(_AMBIGUOUS.pattern)
    return style.decimal == "." or not ambiguous.any() or bool((text.str.contains(".", regex=False) & ~ambiguous).any())


def _infer_mark(
    cells: list[_Cell], texts: list[str], style: NumberStyle, name: str, place: Callable[[int], str]
) -> str:
    """A column's decimal mark, from its cells or else from the table. `place` describes a cell for an error."""
    how = f"with {option('decimal', '.')} or {option('decimal', ',')}"
    mark_positions = {cell.only_mark: position for position, cell in reversed(list(enumerate(cells))) if cell.only_mark}
    if len(mark_positions) == 2:
        raise DataError(
            f"Column {name!r} mixes a decimal point, {place(mark_positions['.'])}, with a decimal comma, "
            f"{place(mark_positions[','])}. Correct the cell, and if need be state the decimal mark {how}."
        )
    ambiguous_cells = [position for position, cell in enumerate(cells) if cell.ambiguous]
    if not ambiguous_cells:
        return next(iter(mark_positions), ".")
    signs = {sign for position in ambiguous_cells for sign in ".," if sign in texts[position]}
    mark = style.mark_for(cells, signs)
    if mark is None and name in style.count_columns and len(signs) == 1 and not mark_positions:
        # Among semicolons, a column that is all like 12,000 may only be showing three decimals.
        padded = style.semicolons and all(texts[position].endswith("000") for position in ambiguous_cells)
        mark = None if padded and len(ambiguous_cells) == len(cells) else _OTHER_MARK[signs.pop()]
    if mark is None:
        first = ambiguous_cells[0]
        small, large = sorted(cells[first].readings.values(), key=abs)
        raise DataError(
            f"In column {name!r}, {place(first)} could be {large:g} or {small:g}. State the decimal mark {how}."
        )
    return mark
