"""One analysis of a report, which is run at most once and whose failure stops no other."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeVar

from bayes2sre.errors import raise_if_interrupted

_Result = TypeVar("_Result")


class Step(Generic[_Result]):
    """A computation that is announced and run when it is first asked for, and then keeps its result or its error."""

    def __init__(self, compute: Callable[[], _Result], title: str, announce: Callable[[str], None]) -> None:
        self._compute, self._title, self._announce = compute, title, announce

    @cached_property
    def _outcome(self) -> _Result | Exception:
        self._announce(self._title)
        try:
            return self._compute()
        except Exception as error:
            raise_if_interrupted(error)
            return error

    def result(self) -> _Result:
        """The result. If the computation failed, its error is raised again, for the page to report."""
        if isinstance(outcome := self._outcome, Exception):
            raise outcome
        return outcome

    def or_none(self) -> _Result | None:
        """The result, or None if the computation failed. This is for the parts of the page that can do without it."""
        return None if isinstance(outcome := self._outcome, Exception) else outcome

    def failed(self) -> bool:
        """Whether the computation raised an error. One that does not apply gives None, and has not failed."""
        return isinstance(self._outcome, Exception)
