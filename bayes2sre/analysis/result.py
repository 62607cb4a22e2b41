"""What the results of the analyses share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from bayes2sre.errors import InferenceWarning
from bayes2sre.results.printable import Printable


class AnalysisResult(Printable):
    """A result that keeps its warnings as objects, so that the report can tell them apart by class and kind."""

    warnings: list[Any]
    """The text of each warning. The constructor also takes warning objects."""

    def __post_init__(self) -> None:
        self._notices = [each if isinstance(each, Warning) else InferenceWarning(each) for each in self.warnings]
        self.warnings = [str(notice) for notice in self._notices]

    def _all_notices(self) -> list[Warning]:
        return list(self._notices)


def distinct(notices: Iterable[Warning]) -> list[Warning]:
    """The warnings in order, without any that repeats the text of an earlier one."""
    by_text: dict[str, Warning] = {}
    for notice in notices:
        by_text.setdefault(str(notice), notice)
    return list(by_text.values())
