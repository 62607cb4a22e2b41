"""What the results of the analyses share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from bayes2sre.errors import InferenceWarning
from bayes2sre.results.internals import Internals
from bayes2sre.results.printable import Printable


@dataclass(repr=False)
class AnalysisResult(Printable):
    """A result whose field `warnings` may be given as warning objects. It keeps those, and then holds their texts."""

    _internals: Internals = field(default_factory=Internals, kw_only=True)

    def __post_init__(self) -> None:
        given = vars(self)["warnings"]
        self._internals.own_notices = [each if isinstance(each, Warning) else InferenceWarning(each) for each in given]
        self.warnings = [str(notice) for notice in given]


def distinct(notices: Iterable[Warning]) -> list[Warning]:
    """The warnings in order, without any that repeats the text of an earlier one."""
    by_text: dict[str, Warning] = {}
    for notice in notices:
        by_text.setdefault(str(notice), notice)
    return list(by_text.values())
