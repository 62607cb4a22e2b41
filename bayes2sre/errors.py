"""The package's errors and warnings, and the checks of arguments that raise them."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from bayes2sre.text.advice import option_name
from bayes2sre.text.phrases import quoted


class Bayes2SREError(Exception):
    """Base of every error that this package raises on purpose."""


class DataError(Bayes2SREError, ValueError):
    """The data, a file or an option cannot be used as given."""


class Unavailable(DataError, AttributeError):
    """This kind of fit does not have what was asked for. For a property, `hasattr` is therefore False."""


class UnsuitableEngine(DataError):
    """An engine cannot fit this kind of model, though another can."""


class ConvergenceError(Bayes2SREError, RuntimeError):
    """A numerical method did not reach an answer that can be trusted."""


class Breakdown(ConvergenceError):
    """A numerical failure with a `guess` at its cause. The guess is replaced if something in the data explains it."""

    def __init__(self, summary: str, guess: str = "", estimates_rho: bool = False) -> None:
        super().__init__(f"{summary} {guess}".strip())
        self.summary, self.estimates_rho = summary, estimates_rho


class WarningKind(StrEnum):
    """What a warning is about, where code acts on that. The values are saved with a fit, and so must never change."""

    SIGN_FLIP = "sign_flip"
    MEAN_OUTSIDE_RANGE = "mean_outside_range"
    DEGENERATE_VARIANCE = "degenerate_variance"
    UNUSED_SAMPLER_OPTION = "unused_sampler_option"
    NEEDS_OPTION = "needs_option"
    QUALIFIES_ANSWER = "qualifies_answer"


class Bayes2SREWarning(UserWarning):
    """Base of every warning from this package. Code tells warnings apart by class and kind, never by their wording."""

    def __init__(self, *args: Any, kind: WarningKind | None = None) -> None:
        super().__init__(*args)
        self._kind = kind


class DataWarning(Bayes2SREWarning):
    """Rows were dropped, the data may not be what was meant, or an option has no effect."""


class ConvergenceWarning(Bayes2SREWarning):
    """A sampler or an integration may be inaccurate."""


class InferenceWarning(Bayes2SREWarning):
    """The numbers are computed correctly, but the data support them poorly."""


class MisfitWarning(Bayes2SREWarning):
    """The data are grossly unlike what the fitted model would produce."""


def kind_of(notice: Warning) -> WarningKind | None:
    """The warning's kind, if it has one."""
    return notice._kind if isinstance(notice, Bayes2SREWarning) else None


def prefixed(place: str, notices: Iterable[Warning]) -> list[Warning]:
    """Warnings of the same classes and kinds, each after the words that say where it arose."""
    return [
        type(each)(f"{place}: {each}", **({"kind": each._kind} if isinstance(each, Bayes2SREWarning) else {}))
        for each in notices
    ]


def distinct(notices: Iterable[Warning]) -> list[Warning]:
    """The warnings in order, without any that repeats the text of an earlier one."""
    by_text: dict[str, Warning] = {}
    for notice in notices:
        by_text.setdefault(str(notice), notice)
    return list(by_text.values())


def not_among(notices: Iterable[Warning], given: Iterable[Warning | str]) -> list[Warning]:
    """Those of `notices` that do not repeat a warning that is `given` already."""
    texts = set(map(str, given))
    return [notice for notice in notices if str(notice) not in texts]


def split_misfits(notices: list[Warning]) -> tuple[list[Warning], list[Warning]]:
    """The warnings of misfit, and all the others."""
    misfits: list[Warning] = [notice for notice in notices if isinstance(notice, MisfitWarning)]
    return misfits, [notice for notice in notices if not isinstance(notice, MisfitWarning)]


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


def raise_if_interrupted(error: BaseException | None) -> None:
    """Raise any Ctrl-C behind this error, before a broad `except` takes it for a failure.

    numba turns an interrupt of compiled code into a `SystemError`, and other libraries wrap it in errors of their own.
    """
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def no_effect(name: str, reason: str) -> str:
    """The message for an option that was given, and is not used."""
    return f"{option_name(name)} has no effect: {reason}."


def unused_options(function: Callable[..., Any], reason: str, **given: Any) -> list[Warning]:
    """Return a warning for each of these arguments of `function` that is not at its default."""
    defaults = inspect.signature(function).parameters
    changed = [name for name, value in given.items() if not _same(value, defaults[name].default)]
    return [DataWarning(no_effect(name, reason)) for name in changed]


def _same(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str | Real) and value == default)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{option_name(name)} must be one of {quoted(choices, 30)}, not {value!r}.")


def check_count(name: str, value: Any, minimum: int) -> None:
    """Refuse a value that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise DataError(f"{option_name(name)} must be a whole number of at least {minimum}, not {value!r}.")


def check_fraction(name: str, value: Any) -> None:
    """Refuse a value that is not strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{option_name(name)} must lie between 0 and 1 (such as 0.95), not {value!r}.")
