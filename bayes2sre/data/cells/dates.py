"""Dates as people write them. Which number is the day is never guessed: general date parsers do that silently."""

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
_SNIFFED = 200
_PLACEHOLDERS = (-25569, -25568, -25567, -3653, 0)
"""Day 0 or 1 of Excel, Stata and Unix."""


def _days(year: str, month: int | str, day: int | str, seconds: float) -> float | None:
    number = int(year)
    number += 0 if len(year) == 4 else 2000 if 2000 + number <= _LAST_SHORT_YEAR else 1900
    try:
        valid = len(year) in (2, 4) and 1500 <= number <= 2300
        return (datetime(number, int(month), int(day)) - datetime(1970, 1, 1)).days + seconds / 86400 if valid else None
    except (ValueError, OverflowError):
        return None


def _readings(raw: str) -> dict[str, float]:
    """Days since 1970, under each order that the text can be read in. A period is its first day."""
    text, seconds = " ".join(raw[:60].casefold().split()), 0.0
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "p") if time[4] else int(time[1])
        text, seconds = (
            text[: time.start()] + text[time.end() :],
            3600 * hour + 60 * int(time[2]) + float((time[3] or "0").replace(",", ".")),
        )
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


def _typed_readings(text: str) -> dict[str, float]:
    """In a filter or a prediction, 2010 and 20100131 are dates too."""
    digits = re.fullmatch(r"(\d{4})(?:(\d\d)(\d\d))?", text.strip())
    return _readings(f"{digits[1]}-{digits[2] or 1}-{digits[3] or 1}" if digits else text)


def _usual(orders: set[str]) -> list[str]:
    """A year of two digits comes first only where it can come nowhere else."""
    return sorted(orders - {"ymd"} or orders)


def _spelled(days: float) -> str:
    date = datetime(1970, 1, 1) + timedelta(days=days)
    return f"{date.day} {_MONTHS[date.month - 1].title()} {date.year}"


def _in_doubt(text: str, days: set[float]) -> str:
    return (
        f"{text!r} could be {' or '.join(map(_spelled, sorted(days)))}. State the order with "
        f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}, or write the year first, as in 2010-01-31."
    )


def years_of(days: np.ndarray) -> np.ndarray:
    return 1970 + days / 365.25


def looks_like_date(text: str) -> bool:
    return bool(_typed_readings(text))


def read_date(text: str, order: str | None = None) -> float:
    readings = _typed_readings(text)
    if not readings:
        raise DataError(f"{text!r} is not a date. Write one like '2010-01-31'.")
    days = {readings[order]} if order in readings else {readings[usual] for usual in _usual(set(readings))}
    if len(days) > 1:
        raise DataError(_in_doubt(text, days))
    return days.pop()


@dataclass(frozen=True, eq=False)
class DateColumn:
    days: np.ndarray
    known: dict[str, float]
    """The days of each text in the column."""
    stated_order: str | None
    doubt: str = ""
    """Why the column cannot be used as dates."""
    notices: tuple[str, ...] = ()

    @property
    def example(self) -> str:
        text, days = next(iter(self.known.items()))
        return f"{text!r} for {_spelled(days)}"

    def read(self, text: str) -> float:
        """A date that the user typed. Their habit need not be the file's, unless they copied one of its cells."""
        return self.known[text] if text in self.known else read_date(text, self.stated_order)

    def as_in_column(self, text: str) -> str:
        """The column's own spelling of a date, if it has that date."""
        days = self.read(text) if text in self.known or looks_like_date(text) else None
        return text if text in self.known else next((own for own, at in self.known.items() if at == days), text)

    def like(self, texts: pd.Series) -> DateColumn:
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
        found = {str(name): _orders_of(column) for name, column in cells.items() if column.dtype.kind in "OM"}
        return cls({name: orders for name, orders in found.items() if orders is not None}, stated_order)

    def column(self, texts: pd.Series) -> DateColumn | None:
        name = str(texts.name)
        if name not in self.orders or pd.api.types.is_numeric_dtype(texts):
            return None
        orders = [self.stated_order] if self.stated_order else self.orders[name] or ["dmy"]
        readings = {text: _readings(text) for text in texts.dropna().unique()}
        known = {text: days[orders[0]] for text, days in readings.items() if orders[0] in days}
        doubt = ""
        if (unread := texts.notna() & ~texts.isin(list(known))).any():
            doubt = (
                f"Column {name!r} should hold dates, all in the order {orders[0]!r}, but has "
                f"{quoted(texts[unread].unique(), 5)} in {name_rows(texts[unread].index)}. Correct the cells, list a "
                f"code with {option('missing')}, or set {option('date_order')}."
            )
        for text in known if not doubt else ():
            if len(days := {readings[text][order] for order in orders}) > 1:
                doubt = f"In column {name!r}, {_in_doubt(text, days)}"
                break
        notices = () if doubt else tuple(_notices(texts, known, readings, bool(self.stated_order)))
        return DateColumn(texts.astype(object).map(known).to_numpy(float), known, self.stated_order, doubt, notices)


def _notices(
    texts: pd.Series, known: dict[str, float], readings: dict[str, dict[str, float]], stated: bool
) -> list[str]:
    name, notices = texts.name, []
    if not stated and all("ymd" in days for days in readings.values()):
        differing = [text for text in known if readings[text]["ymd"] != known[text]]
        notices += [
            f"In column {name!r}, {text!r} was read as {_spelled(known[text])}. If the year comes first, give "
            f"{option('date_order', 'ymd')}."
            for text in differing[:1]
        ]
    converted = [text for text in known if re.match(r"\d{4}-\d\d-(0\d|1[012])", text)]
    others = [readings[text].keys() for text in known.keys() - converted]
    if converted and others and not any(orders >= {"dmy", "mdy"} for orders in others):
        notices.append(
            f"Column {name!r} is in two forms, and only days up to 12 are like {converted[0]!r}. A spreadsheet may "
            "have converted those with day and month swapped: check them."
        )
    real = [days for days in known.values() if days not in _PLACEHOLDERS]
    if real and (zeros := [text for text, days in known.items() if days in _PLACEHOLDERS and days < min(real) - 3650]):
        notices.append(
            f"Column {name!r} has {zeros[0]!r} in {name_rows(texts[texts.isin(zeros)].index)}, far from its other "
            f"dates. If that stands for a missing value, list it with {option('missing')}."
        )
    return notices


def _orders_of(column: pd.Series) -> list[str] | None:
    """None unless most cells are dates; empty if they contradict one another."""
    filled = column[~blank_cells(column)]
    sample = [text for text in map(str, filled.iloc[:: max(1, len(filled) // _SNIFFED)]) if not is_missing(text)]
    if not sample or np.mean([bool(_readings(text)) for text in sample]) <= 0.5:
        return None
    texts = filled.astype(object).map(str).unique()
    spans = [re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text) for text in sample]
    if all(span and int(span[2]) > int(span[1]) for span in spans) and (
        all(span and int(span[2]) == int(span[1]) + 1 for span in spans) or not all(map(_readings, sample))
    ):
        return None  # 2009-10 beside 2010-11 is a span of years.
    orders = set(ORDERS)
    for text in texts:
        if not re.match(r"\d{4}", text):
            orders &= set(_readings(text) or ORDERS)
    return _usual(orders)
