"""Counts of events: the continuity correction for zero cells, and notices about values that are not counts.

Arrays have the shape (groups, rows of the table).
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayes2sre.errors import DataError, check_choice, no_effect
from bayes2sre.text.advice import option, option_name
from bayes2sre.text.phrases import name_rows

ZERO_CELL = "a group has no events, or only events"


def has_zero_cell(events: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Whether some group of each row has no events, or nothing but events."""
    return ((events == 0) | (events == totals)).any(axis=0)


def is_double_zero(events: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Whether both groups of each row have no events, or both have nothing but events."""
    return ((events == 0).all(axis=0) | (events == totals).all(axis=0)) & (len(events) == 2)


@dataclass(frozen=True)
class ZeroCells:
    """What to do about zero cells. The fields are the arguments of metafor's `escalc`."""

    add: float
    to: str
    drop00: bool

    def __post_init__(self) -> None:
        if isinstance(self.add, bool) or not isinstance(self.add, Real) or not 0 <= self.add < np.inf:
            raise DataError(f"{option_name('add')} must be a number that is 0 or more, such as 0.5; got {self.add!r}.")
        check_choice("to", self.to, ("only0", "all", "if0all", "none"))

    def correct(
        self, events: np.ndarray, totals: np.ndarray, blank: np.ndarray, rows: pd.Index, notices: list[str]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The corrected events and totals, and which rows get no effect size. What was done joins `notices`.

        A `blank` row lacks some value, but as in `escalc` a zero in it still counts for "if0all".
        """
        double_zero = is_double_zero(events, totals)
        dropped = double_zero & bool(self.drop00)
        if self.drop00 and len(events) == 1:
            notices.append(no_effect("drop00", "a single proportion has only one group"))
        if (dropped & ~blank).any():
            notices.append(
                f"There is no effect size in {name_rows(rows[dropped & ~blank])}, where both groups have no events, or "
                "only events."
            )
        zero = has_zero_cell(events, totals) & ~dropped
        corrected = self._rows_to_correct(zero) & ~blank
        amount = "A half" if self.add == 0.5 else f"{self.add:g}"
        if corrected.any() and self.to == "only0":
            notices.append(f"{amount} was added to each count in {name_rows(rows[corrected])}, where {ZERO_CELL}.")
        elif corrected.any():
            notices.append(f"{amount} was added to each count in every row.")
        if (kept := double_zero & corrected & ~dropped).any():
            notices.append(
                f"In {name_rows(rows[kept])}, both groups have no events, or only events, so the effect size rests on "
                f"the added counts alone. To leave such rows out, give {option('drop00', True)}."
            )
        return events + self.add * corrected, totals + 2 * self.add * corrected, dropped

    def _rows_to_correct(self, zero: np.ndarray) -> np.ndarray:
        if self.add == 0 or self.to == "none":
            return np.zeros_like(zero)
        if self.to == "only0":
            return zero
        return np.full_like(zero, self.to == "all" or zero.any())


def notices_about_fractions(columns: list[str], counts: np.ndarray, rows: pd.Index) -> list[str]:
    """A notice for each column of events that holds fractions, which may be proportions, percentages or rates."""
    notices = []
    for column, values in zip(columns, counts, strict=True):
        fractional = np.abs(values - np.round(values)) > 1e-6
        if not fractional.any():
            continue
        guess = "They look like proportions" if np.nanmax(values) <= 1 else "They may be percentages or rates"
        notices.append(
            f"The events in {column!r} are not counts: they are not whole numbers in {name_rows(rows[fractional])}. "
            f"{guess}, and if so the variances are wrong. Give the number of events in each group instead."
        )
    return notices
