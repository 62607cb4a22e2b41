"""Dates as people write them. Which number is the day is never guessed: general date parsers do that silently."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from bayes2sre.errors import DataError, name_rows, quoted
from bayes2sre.interface import option

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(_MONTHS, 1) for size in (3, 4, len(name))}
_TIME = re.compile(
    r"(?:t|,?\s+(?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt|[-+]\d\d:?\d\d)?$"
)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th)\b|\bof\b|日")
_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/.年 ]) ?(\d\d?)(?:\2|月) ?(\d{4}|\d\d?)\.?")
_PERIODS = (
    r"(?P<year>\d{4})[-/m年](?P<month>\d\d?)月?",
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    r"(?P<year>\d{4})[- :]?q(?P<quarter>[1-4])",
    r"q(?P<quarter>[1-4])[- /]?(?P<year>\d{4})",
)
_LAST_SHORT_YEAR = 2039
_SNIFFED = 200


def _days(year: str, month: int | str, day: int | str, seconds: float) -> float | None:
    number = int(year)
    number += 0 if len(year) == 4 else 2000 if 2000 + number <= _LAST_SHORT_YEAR else 1900
    try:
        valid = len(year) in (2, 4) and 1500 <= number <= 2300
        return (datetime(number, int(month), int(day)) - datetime(1970, 1, 1)).days + seconds / 86400 if valid else None
    except (ValueError, OverflowError):
        return None


def _readings(raw: str) -> dict[str, float]:
    """Days since 1970, under each order that the text can be read in. A month or a quarter is its first day."""
    text, seconds = " ".join(raw[:60].casefold().split()), 0.0
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "p") if time[4] else int(time[1])
        text, seconds = (
            text[: time.start()],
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
            found = period.groupdict()
            return found["year"], found.get("month") or str(3 * int(found["quarter"]) - 2), "1"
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

    @property
    def example(self) -> str:
        text, days = next(iter(self.known.items()))
        return f"{text!r} for {_spelled(days)}"

    def read(self, text: str) -> float:
        """A date that the user typed. Their habit need not be the file's, unless they copied one of its cells."""
        return self.known[text] if text in self.known else read_date(text, self.stated_order)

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
                f"Column {name!r} should hold dates in one order of day and month, but has "
                f"{quoted(texts[unread].unique(), 5)} in {name_rows(texts[unread].index)}. Correct the cells."
            )
        for text in known if not doubt else ():
            if len(days := {readings[text][order] for order in orders}) > 1:
                doubt = f"In column {name!r}, {_in_doubt(text, days)}"
                break
        return DateColumn(texts.astype(object).map(known).to_numpy(float), known, self.stated_order, doubt)


def _orders_of(column: pd.Series) -> list[str] | None:
    """None unless most cells are dates; empty if they contradict one another."""
    some = column.iloc[:: max(1, len(column) // _SNIFFED)].dropna()
    sample = [
        text for cell in (some if len(some) else column.dropna()[:_SNIFFED]) if re.search(r"\d", text := str(cell))
    ]
    if not sample or np.mean([bool(_readings(text)) for text in sample]) <= 0.5:
        return None
    texts = column.dropna().astype(object).map(str).unique()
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
