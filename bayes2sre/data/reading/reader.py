"""`read`: the one place where data is validated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes2sre.data.columns import ROLE_WORDS, Request
from bayes2sre.data.formulas.filters import matching_rows
from bayes2sre.data.limits import MAX_GROUP_SIZE, check_limit
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.reading import suspicions
from bayes2sre.data.reading.cells import (
    as_labels,
    describe_words,
    near_duplicates,
    tidy_labels,
    type_column,
)
from bayes2sre.data.reading.dates import ORDERS, DateStyle
from bayes2sre.data.reading.layout import SUMMARY, trim
from bayes2sre.data.reading.missing import MissingCodes, blank_codes
from bayes2sre.data.reading.numbers import SPREADSHEET_ERRORS, NumberStyle, parse_numbers, plain_floats
from bayes2sre.data.reading.sources import Source, open_table
from bayes2sre.errors import (
    DataError,
    DataWarning,
    check_choice,
    check_fraction,
    counted,
    emit,
    name_rows,
    no_effect,
    quoted,
)
from bayes2sre.interface import option

# Beyond these, squares and their reciprocals leave the range of floating point.
_SMALLEST, _LARGEST = 1e-50, 1e50
_NO_NAME = ("", ".", '"', "''", "”", "〃", "ditto", "ibid", "ibid.", *SPREADSHEET_ERRORS)


def read(
    source: Source,
    estimate: str | None = None,
    se: str | None = None,
    group: str | Literal[False] | None = None,
    *,
    variance: str | None = None,
    t: str | None = None,
    ci: Sequence[str] | None = None,
    ci_level: float = 0.95,
    where: str | None = None,
    drop_invalid: bool = False,
    fill_down: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    missing: MissingCodes | None = None,
    date_order: str | None = None,
) -> MetaData:
    """Read estimates from a DataFrame, or a CSV, text, Excel, Stata or Parquet file (`"-"` is standard input).

    Give the precision by one of `se`, `variance`, `t` or `ci` (a pair of columns). Columns with conventional names
    need not be named. `group=False` takes every row as independent. `where` keeps the rows that meet a condition.
    Rows with a missing value are dropped with a notice. Impossible values are errors, unless `drop_invalid` drops
    their rows; `fill_down` gives a blank study name the one above it. `missing` lists codes for a missing value, such
    as `[-999]` or `{"age": [99]}`. `date_order` is `"dmy"`, `"mdy"` or `"ymd"`, for dates that leave it in doubt.
    """
    check_fraction("ci_level", ci_level)
    request = Request.of(group, ci, estimate=estimate, se=se, variance=variance, t=t)
    as_typed = sheet, decimal, delimiter, encoding, missing, date_order
    return _read(source, request, ci_level, where, drop_invalid, fill_down, *as_typed)


def read_with_unreported(source: Source, estimate: str | None, group: str | None, **options: Any) -> MetaData:
    """A table in which a blank estimate stays, as NaN, and standard errors play no part."""
    request = replace(Request.of(group or False, None, estimate=estimate), needs_precision=False)
    return _read(source, request, **options)


def _read(
    source: Source,
    request: Request,
    ci_level: float = 0.95,
    where: str | None = None,
    drop_invalid: bool = False,
    fill_down: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    missing: MissingCodes | None = None,
    date_order: str | None = None,
) -> MetaData:
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if date_order is not None:
        check_choice("date_order", date_order, ORDERS)
    table = open_table(source, request, sheet, encoding, delimiter)
    roles = request.resolve(list(table.cells.columns))
    cells, notices = trim(table, roles)
    if cells.empty:
        raise DataError(f"There are no rows of data in {table.source}.")
    style = NumberStyle(cells, decimal, table.semicolons, [name for role, name in roles.items() if role != "group"])
    doubts = {name: f"More than one column is called {name!r}." for name in cells.columns[cells.columns.duplicated()]}
    cells = cells.loc[:, ~cells.columns.duplicated()].copy(deep=False)
    if missing is not None:
        notices += blank_codes(cells, missing, style, roles.get("group"))
    dates = DateStyle.of(cells, date_order)
    idle = {
        "ci_level": (
            ci_level != 0.95 and "lower" not in roles,
            "it is the level of limits in the table, and none are read",
        ),
        "fill_down": (fill_down and "group" not in roles, "there is no study column"),
        "date_order": (date_order and not dates.orders, "no column holds dates"),
        "decimal": (decimal and not any(dtype.kind == "O" for dtype in cells.dtypes), "no number is stored as text"),
    }
    notices += [no_effect(name, reason) for name, (is_idle, reason) in idle.items() if is_idle]

    checks = _RowChecks(cells.index, drop_invalid, notices)
    y, errors, numbers = _read_numbers(cells, roles, style, ci_level, checks)
    known = {roles[role]: pd.Series(values, cells.index) for role, values in numbers.items()}
    if "group" in roles:
        known[roles["group"]] = _read_labels(cells[roles["group"]], fill_down, checks)
    wanted = np.ones(len(cells), dtype=bool)
    if where is not None:
        ready = known | {"se": pd.Series(errors, cells.index)}
        wanted, more = matching_rows(where, cells, lambda name: type_column(cells[name], style), dates, ready)
        if not wanted.any():
            raise DataError(" ".join([f"No row meets the filter {where!r}.", *more]))
        notices += more
    keep = checks.apply(wanted)

    typed = {}
    for name, column in cells.items():
        typed[name], doubt = (known[name][keep], None) if name in known else type_column(column[keep], style)
        if doubt:
            doubts.setdefault(name, doubt)
    groups = None
    if "group" in roles:
        groups = _check_groups(typed[roles["group"]], as_labels(cells[roles["group"]][keep]), notices)
        typed[roles["group"]] = pd.Series(groups, cells.index[keep])
    frame = pd.DataFrame(typed)
    if groups is None and not request.ungrouped:
        notices += suspicions.overlooked_study_column(frame)
    notices += suspicions.about_columns(frame, roles) + suspicions.about_rows(y[keep], errors[keep], frame)
    filters = () if where is None else (where,)
    data = MetaData(
        y[keep],
        errors[keep],
        groups,
        frame,
        roles,
        table.source,
        tuple(notices),
        doubts,
        filters,
        ci_level,
        tuple(cells.index[wanted & ~keep].tolist()),
        dates,
    )
    emit(DataWarning(notice) for notice in notices)
    return data


class _RowChecks:
    """Faults are collected first and judged after filtering, so that rows nobody asked for raise nothing."""

    def __init__(self, rows: pd.Index, drop_invalid: bool, notices: list[str]) -> None:
        self.rows, self.drop_invalid, self.notices = rows, drop_invalid, notices
        self.missing: dict[str, np.ndarray] = {}
        self.words: list[tuple[pd.Series, np.ndarray]] = []
        self.invalid: list[tuple[np.ndarray, str, str]] = []

    def apply(self, wanted: np.ndarray) -> np.ndarray:
        keep = wanted.copy()
        for column, words in self.words:
            if (words & keep).any():
                self._reject(describe_words(column, words & keep), "Correct the cells", words & keep)
                keep &= ~words
        missing = {name: mask & keep for name, mask in self.missing.items() if (mask & keep).any()}
        if missing:
            dropped = np.any(list(missing.values()), axis=0)
            self.notices.append(
                f"Dropped {counted(dropped.sum(), 'row')} with no value in {quoted(missing)}: "
                f"{name_rows(self.rows[dropped])}."
            )
            keep &= ~dropped
        for mask, problem, remedy in self.invalid:
            if (mask & keep).any():
                self._reject(f"{problem} in {name_rows(self.rows[mask & keep])}.", remedy, mask & keep)
                keep &= ~mask
        if not keep.any():
            raise DataError(" ".join(["No usable rows are left.", *self.notices]))
        return keep

    def _reject(self, problem: str, remedy: str, mask: np.ndarray) -> None:
        if not self.drop_invalid:
            raise DataError(f"{problem} {remedy}, or drop such rows with {option('drop_invalid', True)}.")
        self.notices.append(f"Dropped {counted(mask.sum(), 'invalid row')}. {problem}")


def _read_numbers(
    cells: pd.DataFrame, roles: dict[str, str], style: NumberStyle, ci_level: float, checks: _RowChecks
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Estimates, standard errors, and the number columns that they came from."""
    numbers = {}
    for role, name in roles.items():
        if role != "group":
            parsed = parse_numbers(cells[name], style, brackets=role in ("se", "variance", "t"))
            numbers[role] = parsed.values
            checks.words.append((cells[name], parsed.words))
            checks.missing[name] = np.isnan(parsed.values)

    def reject(mask: np.ndarray, role: str, fault: str) -> None:
        checks.invalid.append((mask, f"The {ROLE_WORDS[role]} (column {roles[role]!r}) {fault}", "Correct the values"))

    y = numbers["estimate"]
    reject(np.abs(y) > _LARGEST, "estimate", "is infinite or too large to compute with")
    if len(numbers) == 1:
        checks.missing.clear()
        return y, np.ones(len(y)), numbers
    with np.errstate(all="ignore"):
        if "t" in roles:
            role, errors = "t", np.abs(y / numbers["t"])
            reject((y == 0) | (numbers["t"] == 0), role, "gives no standard error, because it or the estimate is zero,")
        elif "lower" in roles:
            role, width = "upper", numbers["upper"] - numbers["lower"]
            errors = width / (2 * NormalDist().inv_cdf((1 + ci_level) / 2))
            off_centre = np.abs(y - numbers["lower"] - width / 2) / width
            reject(width <= 0, role, "is not above the lower limit")
            reject(off_centre > 0.5, "estimate", "lies outside its interval")
            if (lopsided := (off_centre > 0.1) & (off_centre <= 0.5)).any():
                checks.notices.append(
                    f"The interval is not centred on the estimate in {name_rows(cells.index[lopsided])}. "
                    "If these are ratios, take logs of the estimate and both limits first."
                )
        else:
            role = "se" if "se" in roles else "variance"
            errors = numbers[role] if role == "se" else np.sqrt(numbers[role])
            reject(numbers[role] <= 0, role, "must be positive, but is zero or negative")
        reject(~((errors > _SMALLEST) & (errors < _LARGEST)), role, "is infinite or too extreme to compute with")
    return y, errors, numbers


def _read_labels(column: pd.Series, fill_down: bool, checks: _RowChecks) -> pd.Series:
    labels = tidy_labels(column)
    labels = labels.mask(labels.str.lower().isin(_NO_NAME))
    if fill_down:
        labels = labels.ffill()
    if column.dtype.kind == "f" and (column.abs() >= 2**53).any():
        checks.notices.append(
            f"The study numbers in {column.name!r} are stored as floats, which cannot hold so many digits: different "
            "studies may have merged. Store them as text."
        )
    remedy = f"Fill in the names, give each blank the name above it with {option('fill_down', True)}"
    checks.invalid.append(
        (labels.isna().to_numpy(), f"The study name (column {column.name!r}) is a ditto mark or blank", remedy)
    )
    # Whole numbers are numbers in every format; 007 is a name.
    whole = labels.dropna().str.fullmatch(r"(?:0|-?[1-9][0-9]{0,14})").all()
    return pd.Series(plain_floats(labels), labels.index) if whole else labels


def _check_groups(labels: pd.Series, as_typed: pd.Series, notices: list[str]) -> pd.Index:
    sizes = labels.value_counts()
    check_limit(sizes.iloc[0], MAX_GROUP_SIZE, f"rows in study {sizes.index[0]!r}", "Is this the study column?")
    if pd.api.types.is_numeric_dtype(labels):
        return pd.Index(labels.astype("int64"))
    if alike := near_duplicates(as_typed):
        notices.append(
            f"Some study names differ only in case or spacing: {alike}. Spaces around a name are "
            "ignored; any other difference makes a separate study. Correct the names if they are one study."
        )
    if summaries := [name for name in sizes.index.tolist() if SUMMARY.fullmatch(name)]:
        notices.append(f"{quoted(summaries)} is fitted as a study. If it is a summary row, delete it or filter it out.")
    return pd.Index(labels)
