"""Errors and warnings, and helpers for wording them."""

from __future__ import annotations

import difflib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from bayes2sre.interface import option_name


class Bayes2SREError(Exception):
    """Base of every error that this package raises on purpose."""


class DataError(Bayes2SREError, ValueError):
    """The data, a file or an option cannot be used as given."""


class ConvergenceError(Bayes2SREError, RuntimeError):
    """A numerical method did not reach an answer that can be trusted."""


class Breakdown(ConvergenceError):
    """A failure whose `guess` at the cause gives way to anything in the data that explains it."""

    def __init__(self, summary: str, guess: str = "", estimates_rho: bool = False) -> None:
        super().__init__(f"{summary} {guess}".strip())
        self.summary, self.estimates_rho = summary, estimates_rho


class Bayes2SREWarning(UserWarning):
    """Base of every warning from this package."""


class DataWarning(Bayes2SREWarning):
    """Rows were dropped, the data may not be what was meant, or an option has no effect."""


class ConvergenceWarning(Bayes2SREWarning):
    """A sampler or an integration may be inaccurate."""


class InferenceWarning(Bayes2SREWarning):
    """The numbers are computed correctly, but the data support them poorly."""


class MisfitWarning(Bayes2SREWarning):
    """The data are grossly unlike what the fitted model would produce."""


def emit(notices: Iterable[Warning]) -> None:
    """Issue warnings, attributed to the first caller outside this package."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for notice in notices:
        warnings.warn(notice, stacklevel=level)


@contextmanager
def caught_notices() -> Iterator[list[Warning]]:
    """Hold back this package's warnings, and list each distinct one when the block ends. Others pass on."""
    notices: list[Warning] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Bayes2SREWarning)
            yield notices
    finally:
        notices += {str(w.message): w.message for w in caught if isinstance(w.message, Bayes2SREWarning)}.values()
        for other in caught:
            if not isinstance(other.message, Bayes2SREWarning):
                warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)


def listing(items: Iterable[Any], most: int = 12) -> str:
    values = list(items)
    shown = ", ".join(str(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def quoted(items: Iterable[Any], most: int = 12) -> str:
    return listing((repr(str(item)[:80]) for item in items), most)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def name_rows(rows: Iterable[Any]) -> str:
    values = list(rows)
    return f"{'row' if len(values) == 1 else 'rows'} {listing(values, 20)}"


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to a mistyped one."""
    by_folded = {str(option).casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.5)
    if nearest:
        return f"Did you mean {quoted(by_folded[match] for match in nearest)}?"
    return f"The choices are {quoted(by_folded.values(), 30)}."


def no_effect(name: str, reason: str) -> str:
    return f"{option_name(name)} has no effect: {reason}."


def unused_options(function: Callable[..., Any], reason: str, **given: Any) -> list[Warning]:
    """A warning for each of these arguments of `function` that is not at its default."""
    defaults = inspect.signature(function).parameters
    changed = [name for name, value in given.items() if not _same(value, defaults[name].default)]
    return [DataWarning(no_effect(name, reason)) for name in changed]


def _same(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str | Real) and value == default)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{option_name(name)} must be one of {quoted(choices, 30)}, not {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{option_name(name)} must be a whole number of at least {least}, not {value!r}.")


def check_fraction(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{option_name(name)} must lie between 0 and 1 (such as 0.95), not {value!r}.")
