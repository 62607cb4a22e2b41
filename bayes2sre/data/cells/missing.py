"""Codes such as -999 that stand for a missing value: removing those that were listed, and noticing the rest."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import tidy_labels
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.cells.numbers import NumberStyle, parse_numbers
from bayes2sre.data.columns import find_column
from bayes2sre.errors import DataError
from bayes2sre.text.advice import either, option_name
from bayes2sre.text.phrases import name_rows

Codes: TypeAlias = float | str | Iterable[float | str]
MissingCodes: TypeAlias = Codes | Mapping[str | None, Codes]
_CUSTOMARY_CODE = re.compile(r"-?(9+(\.9+)?|9+[678]|88+|77+|666+|1111+)|-[1-8]|0")


def blank_codes(cells: pd.DataFrame, missing: MissingCodes, style: NumberStyle, study: str | None) -> list[str]:
    """Empty the cells that hold a listed code, in place, and return a notice for each code that no cell held.

    Codes for the whole table skip the study column, since a study may well be number 99.
    """
    notices = []
    for name, given in missing.items() if isinstance(missing, Mapping) else [(None, missing)]:
        columns = list(cells.columns)
        if name is None:
            columns = [column for column in columns if column != study]
        else:
            columns = [find_column(name, columns, "the missing-value codes")]
        codes = [label_text(code).strip() for code in ([given] if np.isscalar(given) else _listed(given))]
        unused = set(codes)
        for column in columns:
            for code, holds in _cells_holding(cells[column], codes, style).items():
                if holds.any():
                    unused.discard(code)
                    whole = cells[column].dtype.kind == "i"  # Beside a NaN, long integers would lose digits.
                    cells[column] = (cells[column].astype("Int64") if whole else cells[column]).mask(holds)
        where = "cell" if name is None else f"cell of {name!r}"
        notices += [f"{option_name('missing')} lists {code!r}, which no {where} holds." for code in sorted(unused)]
    return notices


def _listed(given: Any) -> list[Any]:
    if not isinstance(given, Iterable):
        raise DataError(f"missing takes a list of codes such as [-999, 'NR'], or one for each column; got {given!r}.")
    return list(given)


def _cells_holding(column: pd.Series, codes: list[str], style: NumberStyle) -> dict[str, np.ndarray]:
    """For each code, which cells hold it, as text or as a number."""
    texts = None if pd.api.types.is_numeric_dtype(column) else tidy_labels(column).str.lower()
    numbers = np.full(len(column), np.nan)
    with suppress(DataError):  # A column with two readings is refused later, if it is used.
        numbers = parse_numbers(column, style, brackets=True).values
    found = {}
    for code in codes:
        found[code] = np.zeros(len(column), bool) if texts is None else (texts == code.lower()).to_numpy(bool)
        with suppress(ValueError):
            found[code] = found[code] | (numbers == float(code))
    return found


def suspected_codes(column: pd.Series, among: np.ndarray | bool = True, fitted: np.ndarray | None = None) -> list[str]:
    """A notice if the lowest or highest values are customary codes, well apart from the rest or from `fitted`."""
    if not pd.api.types.is_numeric_dtype(column):
        return []
    values = column.to_numpy(float)
    distinct = np.unique(values[np.isfinite(values)])
    ends = dict.fromkeys([*distinct[:3], *distinct[-3:]])
    candidates = [value for value in ends if _CUSTOMARY_CODE.fullmatch(label_text(value))]
    # Codes come in families, such as -99 and -98, and one must not hide another.
    large = [value for value in candidates if abs(value) >= 66]
    rest = distinct
    if fitted is not None:
        rest = fitted
        candidates = [code for code in large if code not in fitted]
    codes = [code for code in candidates if _stands_apart(code, np.setdiff1d(rest, [code, *large]))]
    if not (rows := np.isin(values, codes) & among).any():
        return []
    shown = [label_text(code) for code in codes]
    remedy = either(
        f"missing={{{column.name!r}: [{', '.join(shown)}]}}", f"--missing '{column.name}={','.join(shown)}'"
    )
    return [
        f"Column {column.name!r} has {' and '.join(shown)} in {name_rows(column.index[rows])}, far from its other "
        f"values. If that is a code for a missing value, give {remedy}."
    ]


def _stands_apart(code: float, rest: np.ndarray) -> bool:
    """Whether a code lies too far from the other values, which are sorted, to be one of them."""
    if len(rest) < 2:
        return len(rest) == 1 and abs(code) >= 99 and abs(rest[0]) <= 1
    gap, span = max(rest[0] - code, code - rest[-1]), rest[-1] - rest[0]
    if code < 0 <= rest[0] and (code <= -9 or (rest[0] > -5 * code and len(rest) > 4)):
        return True
    if abs(code) < 9:  # Such as a year of 0.
        return len(rest) > 4 and gap > 10 * span
    return gap > span * (1 if abs(code) >= 99 else 5)
