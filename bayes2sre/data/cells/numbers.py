"""Numbers as people type them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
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
_DRESSED = re.compile(
    rf"(?P<sign>[-+]?) ?(?:{_CURRENCY} ?)?(?P<inner_sign>[-+]?)(?P<digits>[\d.,' ’]*\d[.,]?)"
    rf"(?P<exponent>[eE][-+]?\d+)? ?{_CURRENCY}?",
    re.ASCII,
)
_STARS = "*∗⁎†‡ "
_SPACED = re.compile(r"[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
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
    bracketed: bool = False

    @property
    def proves(self) -> str | None:
        return next(iter(self.readings)) if len(self.readings) == 1 else None

    @property
    def ambiguous(self) -> bool:
        return len(self.readings) == 2 and abs(self.readings["."] - self.readings[","]) > 0


def _tidy(text: str) -> str:
    # Superscripts are footnote marks: compatibility normalisation would turn them into digits.
    spaced = "".join(" " if unicodedata.category(char) == "Zs" else char for char in text.translate(_LOOKALIKES))
    return spaced.strip()


def is_missing(text: str) -> bool:
    return _tidy(text).casefold() in _MISSING


def _read_cell(raw: str) -> _Cell:
    if is_missing(raw):
        return _Cell(dict.fromkeys(_FORMS, math.nan))
    text = _tidy(raw).rstrip(_STARS)
    bracketed = text[:1] + text[-1:] in ("()", "[]")
    text = text[1:-1].rstrip(_STARS).strip() if bracketed else text
    if text.casefold().lstrip("+-") in ("inf", "infinity", "∞"):
        return _Cell(dict.fromkeys(_FORMS, -math.inf if text[0] == "-" else math.inf))
    match = _DRESSED.fullmatch(text) if len(text) < 400 else None
    if match is None or (match["sign"] and match["inner_sign"]):
        return _Cell({})
    digits = re.sub(r"[ '’]", "", match["digits"]) if _SPACED.fullmatch(match["digits"]) else match["digits"]
    readings = {}
    for mark, form in _FORMS.items():
        grouped = _OTHER_MARK[mark] in digits
        if form.fullmatch(digits) and not (grouped and (match["exponent"] or digits != match["digits"])):
            plain = digits.replace(_OTHER_MARK[mark], "").replace(mark, ".")
            readings[mark] = float(match["sign"] + match["inner_sign"] + plain + (match["exponent"] or ""))
    thousands = len(readings) == 1 and _OTHER_MARK[next(iter(readings))] in digits
    return _Cell(readings, thousands, bracketed)


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_read_cell(cell).readings) and not is_missing(cell)
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool) and cell == cell


@dataclass
class NumberStyle:
    """What is known of a table's decimal mark: from the user, or else from its other cells."""

    table: pd.DataFrame
    decimal: str | None = None
    semicolons: bool = False
    measures: Collection[str] = ()
    """The columns known to hold numbers. Any other may raise a doubt, but never settles one: its 2,3 may be a list."""

    @cached_property
    def _evidence(self) -> list[tuple[str, _Cell]]:
        head = self.table.head(max(20, _CELLS_FOR_EVIDENCE // max(1, self.table.shape[1])))
        evidence = []
        for name, column in head.items():
            cells = [_read_cell(value) for value in column if isinstance(value, str)]
            if name in self.measures or all(cell.readings for cell in cells):
                evidence += [(name, cell) for cell in cells if cell.proves]
        return evidence

    def mark_for(self, cells: list[_Cell], doubtful: Iterable[str]) -> str | None:
        """The decimal mark of a column with cells such as 1,234, or None if the table does not settle it."""
        signs = {sign for text in doubtful for sign in ".," if sign in text}
        trusted = [cell for name, cell in self._evidence if name in self.measures]
        marks = {cell.proves for cell in cells if cell.proves} or {cell.proves for cell in trusted if cell.proves}
        if not marks:
            hints = {cell.proves for _, cell in self._evidence}
            return "." if signs == {"."} and (hints == {"."} or not (hints or self.semicolons)) else None
        if len(marks) != 1:
            return None
        (mark,) = marks
        # A lone 1,234 among decimal points may be a slip of the hand: it takes a clear 1,234.5 to make it a thousand.
        groups_digits = any(cell.thousands and cell.proves == mark for cell in [*cells, *trusted])
        return mark if signs == {mark} or groups_digits else None


@dataclass(frozen=True)
class Parsed:
    """A column as numbers. `words` marks the cells that are neither numbers nor missing."""

    values: np.ndarray
    words: np.ndarray


def parse_numbers(column: pd.Series, style: NumberStyle, brackets: bool = False) -> Parsed:
    """Read a column of numbers; raise only where a cell has two readings."""
    no_words = np.zeros(len(column), dtype=bool)
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return Parsed(column.to_numpy(dtype=float, na_value=np.nan), no_words)
    if isinstance(column.dtype, pd.StringDtype) and _is_plain(column, style):
        return Parsed(plain_floats(column.mask(column == "")), no_words)

    codes, uniques = pd.factorize(column.astype(object).map(_hashable))
    cells = [_read_cell(value) if isinstance(value, str) else _native(value) for value in uniques]
    if not brackets:
        # In accounts, (0.5) is negative; in a regression table it is a standard error.
        cells = [_Cell({}) if cell.bracketed else cell for cell in cells]

    def place(position: int) -> str:
        return f"{uniques[position]!r} (row {column.index[np.argmax(codes == position)]})"

    mark = style.decimal or _infer_mark(cells, list(uniques), style, str(column.name), place)
    values = np.array([cell.readings.get(mark, math.nan) for cell in cells] + [math.nan])
    words = np.array([mark not in cell.readings for cell in cells] + [False])
    return Parsed(values[codes], words[codes])


def plain_floats(text: pd.Series) -> np.ndarray:
    """Arrow rounds correctly, where the parser that older pandas would use can miss the last digit."""
    import pyarrow as pa

    return pa.array(text, from_pandas=True).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _hashable(value: object) -> object:
    return str(value) if isinstance(value, bool | list | dict | set | np.ndarray) else value


def _native(value: object) -> _Cell:
    return _Cell(dict.fromkeys(_FORMS, float(value)) if isinstance(value, Real | Decimal) else {})


def _is_plain(column: pd.Series, style: NumberStyle) -> bool:
    """Whether a column needs none of the slow, cell-by-cell reading."""
    text = column.fillna("")
    if style.decimal == "," or not text.str.fullmatch(_PLAIN).all():
        return False
    either = text.str.lstrip("+-").str.fullmatch(_EITHER.pattern)
    return style.decimal == "." or not either.any() or bool((text.str.contains(".", regex=False) & ~either).any())


def _infer_mark(
    cells: list[_Cell], texts: list[str], style: NumberStyle, name: str, place: Callable[[int], str]
) -> str:
    how = f"with {option('decimal', '.')} or {option('decimal', ',')}"
    proofs = {cell.proves: position for position, cell in reversed(list(enumerate(cells))) if cell.proves}
    if len(proofs) == 2:
        raise DataError(
            f"Column {name!r} mixes a decimal point, {place(proofs['.'])}, with a decimal comma, "
            f"{place(proofs[','])}. Correct the cell, and if need be state the decimal mark {how}."
        )
    doubtful = [position for position, cell in enumerate(cells) if cell.ambiguous]
    if not doubtful:
        return next(iter(proofs), ".")
    mark = style.mark_for(cells, (texts[position] for position in doubtful))
    if mark is None:
        small, large = sorted(cells[doubtful[0]].readings.values(), key=abs)
        raise DataError(
            f"In column {name!r}, {place(doubtful[0])} could be {large:g} or {small:g}. State the decimal mark {how}."
        )
    return mark
