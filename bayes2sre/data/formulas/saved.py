"""The design of a saved fit, which an earlier release may have made otherwise from the same formula."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes2sre.data.formulas.design import Design, Term, build_design
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.reading.dates import DateStyle
from bayes2sre.errors import DataError, caught_notices, quoted


def restore_design(data: MetaData, formula: str, names: list[str], matrix: np.ndarray) -> Design:
    """The saved columns, with terms that make new rows like them."""
    candidates = []
    with caught_notices():  # Those that held when it was saved are in `data`.
        for dates in (data._dates, DateStyle({})):  # Dates were once categories.
            with suppress(DataError):
                candidates.append(build_design(replace(data, _dates=dates), formula, checked=False))
                if list(candidates[-1].names) == names:
                    break
        today = candidates[-1] if candidates else build_design(data, formula, checked=False)
    if len(today.matrix) != len(matrix) or len(names) != matrix.shape[1]:
        raise DataError("The saved formula no longer gives the saved design, so the fit cannot be trusted.")
    tolerances = 1e-9 * np.abs(matrix).max(axis=0)
    same = {
        position: today.names.index(name)
        for position, name in enumerate(names)
        if name in today.names
        and (np.abs(today.matrix[:, today.names.index(name)] - matrix[:, position]) <= tolerances[position]).all()
    }
    if list(today.names) == names and len(same) == len(names):
        return replace(today, data=data)
    notice = (
        f"When this was fitted, {quoted(name for position, name in enumerate(names) if position not in same)} was "
        "computed otherwise than its formula means. The fit is shown as it was saved: fit it again."
    )
    return Design(data._noting([notice]), formula, tuple(names), matrix, _AsSaved(today, matrix, same))


@dataclass(frozen=True, eq=False)
class _AsSaved:
    today: Design
    matrix: np.ndarray
    same: dict[int, int]
    """For each saved column that is still made, its place in today's design."""

    @property
    def columns(self) -> dict[str, str | None]:
        return self.today.terms.columns if self.today.terms else {}

    @property
    def listed(self) -> list[Term]:
        return self.today.term_list

    def apply(self, new: pd.DataFrame) -> np.ndarray:
        return self._translated(self.today.rows_for(new)[0])

    def at_zero_se(self, data: MetaData) -> np.ndarray | None:
        return None if self.today._at_zero_se is None else np.nan_to_num(self._translated(self.today._at_zero_se))

    def _translated(self, rows: np.ndarray) -> np.ndarray:
        """The columns that changed are those of a fitted row that agrees with the new one, or else NaN."""
        fitted, wanted = (np.delete(part, list(self.same.values()), axis=1) for part in (self.today.matrix, rows))
        place = {tuple(key): position for position, key in enumerate(fitted)}
        padded = np.vstack([self.matrix, np.full(self.matrix.shape[1], np.nan)])
        saved = padded[[place.get(tuple(key), -1) for key in wanted]]
        saved[:, list(self.same)] = rows[:, list(self.same.values())]
        return saved
