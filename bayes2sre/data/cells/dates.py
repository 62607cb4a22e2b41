"""Parsing dates as people write them.

Which number is the day is never guessed, as general date parsers silently do.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import blank_cells
from bayes2sre.data.cells.numbers import is_missing
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import name_rows, quoted

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(_MONTHS, 1) for size in (3, 4, len(name))}
_TIME = re.compile(
    r"(?:t|(?<=\d{4}):|,?\s+(?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\b\.?)?"
    r"(?: ?(?:z|utc|[a-z]{2,3}t|[-+]\d\d:?\d\d))?(?=$| \d{4}$)"
)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th)\b|\bof\b|日")
_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/.年 ]) ?(\d\d?)(?:\2|月) ?(\d{4}|\d\d?)\.?")
_PERIODS = (
    r"(?P<year>\d{4})[-/m年](?P<month>\d\d?)月?",
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    r"(?P<year>\d{4})[- :]?q(?P<quarter>[1-4])",
    r"q(?P<quarter>[1-4])[- /]?(?P<year>\d{4})",
    r"(?P<quarter>[1-4])q ?(?P<year>\d{4})",
    r"(?P<year>\d{4}):(?P<month>\d\d)",
    r"(?P<year>\d{4})[- ]?h(?P<half>[12])",
    r"(?P<year>\d{4})-?w(?P<week>[1-4]\d|5[0-2]|0?[1-9])",
)
_LAST_SHORT_YEAR = 2039
_SAMPLED_CELLS = 200
_EPOCH_DAYS = (-25569, -25568, -25567, -3653, 0)
"""Day 0 or 1 of Excel, Stata and Unix."""


def _days(year: str, month: int | str, day: int | str, seconds: float) -> float | None:
    """Days since 1970 for a date and the seconds into it, or None if it is not a date from 1500 to 2300."""
    number = int(year)
    if len(year) != 4:
        number += 2000 if 2000 + number <= _LAST_SHORT_YEAR else 1900
    try:
        valid = len(year) in (2, 4) and 1500 <= number <= 2300
        return (datetime(number, int(month), int(day)) - datetime(1970, 1, 1)).days + seconds / 86400 if valid else None
    except (ValueError, OverflowError):
        return None


def _readings(raw: str) -> dict[str, float]:
    """Days since 1970, under each order that the text can be read in. A period is its first day."""
    text = " ".join(raw[:60].casefold().split())
    seconds = 0.0
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "p") if time[4] else int(time[1])
        seconds = 3600 * hour + 60 * int(time[2]) + float((time[3] or "0").replace(",", "."))
        text = text[: time.start()] + text[time.end() :]
    text = _FILLER.sub("", text).strip()
    numbers = _THREE_NUMBERS.fullmatch(text)
    if numbers and len(numbers[1]) < 4:
        a, b, c = numbers.group(1, 3, 4)
        parts = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    else:
        one = (numbers[1], numbers[3], numbers[4]) if numbers else _named_or_period(text)
        parts = dict.fromkeys(ORDERS, one) if one else {}
    return {order: days for order, ymd in parts.items() if (days := _days(*ymd, seconds)) is not None}


def _named_or_period(text: str) -> tuple[str, str, str] | None:
    """The year, month and day of a period such as 2011Q1, or of a date with a named month; otherwise None."""
    for pattern in _PERIODS:
        if period := re.fullmatch(pattern, text):
            ((unit, count),) = ((unit, int(count)) for unit, count in period.groupdict().items() if unit != "year")
            if unit == "week":  # Stata's weeks count from 1 January.
                day = datetime(max(int(period["year"]), 1), 1, 1) + timedelta(weeks=count - 1)
                return period["year"], str(day.month), str(day.day)
            return period["year"], str(1 + (count - 1) * {"month": 1, "quarter": 3, "half": 6}[unit]), "1"
    words, numbers = re.findall(r"[^\d\s.,/'-]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or words[0] not in _MONTH_NUMBERS:
        return None
    month = str(_MONTH_NUMBERS[words[0]])
    if len(numbers) == 2:
        return (numbers[0], month, numbers[1]) if len(numbers[0]) == 4 else (numbers[1], month, numbers[0])
    # Mar-11 is how Excel shows a month; March 11 has no year.
    has_year = len(numbers) == 1 and (len(numbers[0]) == 4 or re.fullmatch(r"\w+ ?[-']\d\d", text))
    return (numbers[0], month, "1") if has_year else None


def _user_readings(text: str) -> dict[str, float]:
    """The readings of a date typed in a filter or a prediction, where 2010 and 20100131 are dates too."""
    digits = re.fullmatch(r"(\d{4})(?:(\d\d)(\d\d))?", text.strip())
    return _readings(f"{digits[1]}-{digits[2] or 1}-{digits[3] or 1}" if digits else text)


def _likely_orders(orders: set[str]) -> list[str]:
    """The orders to consider among those possible. A two-digit year comes first only if it can come nowhere else."""
    return sorted(orders - {"ymd"} or orders)


def _date_text(days: float) -> str:
    date = datetime(1970, 1, 1) + timedelta(days=days)
    return f"{date.day} {_MONTHS[date.month - 1].title()} {date.year}"


def _ambiguity_message(text: str, days: set[float]) -> str:
    return (
        f"{text!r} could be {' or '.join(map(_date_text, sorted(days)))}. State the order with "
        f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}, or write the year first, as in 2010-01-31."
    )


def years_of(days: np.ndarray) -> np.ndarray:
    """Days since 1970 as calendar years with a fraction."""
    return 1970 + days / 365.25


def looks_like_date(text: str) -> bool:
    return bool(_user_readings(text))


def read_date(text: str, order: str | None = None) -> float:
    """Days since 1970 for a date that the user typed. It is an error if the day and month are ambiguous."""
    readings = _user_readings(text)
    if not readings:
        raise DataError(f"{text!r} is not a date. Write one like '2010-01-31'.")
    days = {readings[order]} if order in readings else {readings[usual] for usual in _likely_orders(set(readings))}
    if len(days) > 1:
        raise DataError(_ambiguity_message(text, days))
    return days.pop()


@dataclass(frozen=True, eq=False)
class DateColumn:
    """A column of text, read as dates."""

    days: np.ndarray
    """Each row's date, in days since 1970."""
    known: dict[str, float]
    """The days of each text in the column."""
    stated_order: str | None
    problem: str = ""
    """Why the column cannot be used as dates."""
    notices: tuple[str, ...] = ()

    @property
    def example(self) -> str:
        """One cell and the date that it was read as, for a notice."""
        text, days = next(iter(self.known.items()))
        return f"{text!r} for {_date_text(days)}"

    def read(self, text: str) -> float:
        """Days since 1970 for a date that the user typed.

        Their order of day and month need not be the file's, unless they copied one of its cells.
        """
        return self.known[text] if text in self.known else read_date(text, self.stated_order)

    def as_in_column(self, text: str) -> str:
        """The column's own spelling of a date, if it has that date."""
        if text in self.known or not looks_like_date(text):
            return text
        wanted = self.read(text)
        return next((spelling for spelling, days in self.known.items() if days == wanted), text)

    def like(self, texts: pd.Series) -> DateColumn:
        """Other texts, such as those of a prediction, read as dates in the way that this column reads them."""
        days = {text: self.read(text) for text in texts.unique()}
        return replace(self, days=texts.map(days).to_numpy(float))


@dataclass(frozen=True)
class DateStyle:
    """Which columns hold dates. They stay text in the table, and are read when a filter or a formula needs them."""

    orders: dict[str, list[str]]
    """The orders that each column's cells allow, taken from the whole table: a subset may not settle it."""
    stated_order: str | None = None

    @classmethod
    def of(cls, cells: pd.DataFrame, stated_order: str | None = None) -> DateStyle:
        """Find the columns of a table that hold dates."""
        found = {str(name): _orders_of(column) for name, column in cells.items() if column.dtype.kind in "OM"}
        return cls({name: orders for name, orders in found.items() if orders is not None}, stated_order)

    def column(self, texts: pd.Series) -> DateColumn | None:
        """Read a column as dates, or return None if it is not one of the date columns."""
        name = str(texts.name)
        if name not in self.orders or pd.api.types.is_numeric_dtype(texts):
            return None
        orders = [self.stated_order] if self.stated_order else self.orders[name] or ["dmy"]
        readings = {text: _readings(text) for text in texts.dropna().unique()}
        known = {text: days[orders[0]] for text, days in readings.items() if orders[0] in days}
        problem = ""
        if (unread := texts.notna() & ~texts.isin(list(known))).any():
            problem = (
                f"Column {name!r} should hold dates, all in the order {orders[0]!r}, but has "
                f"{quoted(texts[unread].unique(), 5)} in {name_rows(texts[unread].index)}. Correct the cells, list a "
                f"code with {option('missing')}, or set {option('date_order')}."
            )
        else:
            for text in known:
                if len(days := {readings[text][order] for order in orders}) > 1:
                    problem = f"In column {name!r}, {_ambiguity_message(text, days)}"
                    break
        notices = () if problem else tuple(_notices(texts, known, readings, bool(self.stated_order)))
        return DateColumn(texts.astype(object).map(known).to_numpy(float), known, self.stated_order, problem, notices)


def _notices(
    texts: pd.Series, known: dict[str, float], readings: dict[str, dict[str, float]], stated: bool
) -> list[str]:
    """Notices of dates that may be misread: a short year first, a spreadsheet's partial conversion, or a day zero."""
    name, notices = texts.name, []
    if not stated and all("ymd" in days for days in readings.values()):
        differing = [text for text in known if readings[text]["ymd"] != known[text]]
        notices += [
            f"In column {name!r}, {text!r} was read as {_date_text(known[text])}. If the year comes first, give "
            f"{option('date_order', 'ymd')}."
            for text in differing[:1]
        ]
    converted = [text for text in known if re.match(r"\d{4}-\d\d-(0\d|1[012])", text)]
    others = [readings[text].keys() for text in known.keys() - converted]
    if converted and others and not any(orders >= {"dmy", "mdy"} for orders in others):
        notices.append(
            f"Column {name!r} has dates in two forms, and those written like {converted[0]!r} all have a day of "
            "12 or less. A spreadsheet may have converted those with day and month swapped: check them."
        )
    real = [days for days in known.values() if days not in _EPOCH_DAYS]
    if real and (zeros := [text for text, days in known.items() if days in _EPOCH_DAYS and days < min(real) - 3650]):
        notices.append(
            f"Column {name!r} has {zeros[0]!r} in {name_rows(texts[texts.isin(zeros)].index)}, far from its other "
            f"dates. If that stands for a missing value, list it with {option('missing')}."
        )
    return notices


def _orders_of(column: pd.Series) -> list[str] | None:
    """The orders of day, month and year that a column's cells allow.

    The result is None unless most cells are dates, and empty if they contradict one another.
    """
    filled = column[~blank_cells(column)]
    sample = [text for text in map(str, filled.iloc[:: max(1, len(filled) // _SAMPLED_CELLS)]) if not is_missing(text)]
    if not sample or np.mean([bool(_readings(text)) for text in sample]) <= 0.5:
        return None
    texts = filled.astype(object).map(str).unique()
    spans = [re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text) for text in sample]
    gaps = [int(span[2]) - int(span[1]) if span else 0 for span in spans]
    if min(gaps) > 0 and (max(gaps) == 1 or not all(map(_readings, sample))):
        return None  # 2009-10 beside 2010-11 is a span of years.
    orders = set(ORDERS)
    for text in texts:
        if not re.match(r"\d{4}", text):
            orders &= set(_readings(text) or ORDERS)
    return _likely_orders(orders)
