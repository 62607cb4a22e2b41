"""Rebuilding the design of a saved fit, which an earlier release may have made differently from the same formula."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from bayes2sre.data.cells.dates import DateStyle
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.formulas.design import Design, Term
from bayes2sre.data.metadata import MetaData, with_notices
from bayes2sre.errors import DataError, caught_notices
from bayes2sre.text.phrases import quoted

_UNTRUSTED = "The saved formula no longer gives the saved design, so the fit cannot be trusted."


def restore_design(
    data: MetaData, formula: str, names: list[str], matrix: np.ndarray, exact_errors_only: bool = False
) -> Design:
    """The saved columns, with terms that make new rows like them.

    `exact_errors_only` is for a fit saved when a rounded or winsorised variance was an ordinary moderator. Without it,
    that is inferred from the saved columns, which tell unless the column alone was winsorised.
    """
    if len(data) != len(matrix) or len(names) != matrix.shape[1]:
        raise DataError(_UNTRUSTED)
    candidates = []
    with caught_notices():  # Those that held when it was saved are in `data`.
        # Dates were once categories.
        for dates, exact in product((data._dates, DateStyle({})), dict.fromkeys((exact_errors_only, True))):
            with suppress(DataError):
                design = build_design(replace(data, _dates=dates), formula, checked=False, exact_errors_only=exact)
                candidates.append(design)
                if list(design.names) == names and len(_same_columns(design, names, matrix)) == len(names):
                    break
        candidates = candidates or [build_design(data, formula, checked=False)]
    rebuilt = max(candidates, key=lambda each: (list(each.names) == names, len(_same_columns(each, names, matrix))))
    if len(rebuilt.matrix) != len(matrix):
        raise DataError(_UNTRUSTED)
    same = _same_columns(rebuilt, names, matrix)
    if list(rebuilt.names) == names and len(same) == len(names):
        return replace(rebuilt, data=data)
    notice = (
        f"When this was fitted, {quoted(name for position, name in enumerate(names) if position not in same)} was "
        "computed otherwise than this release computes it. The fit is shown as it was saved: fit it again."
    )
    return Design(with_notices(data, [notice]), formula, tuple(names), matrix, _AsSaved(rebuilt, matrix, same))


def _same_columns(rebuilt: Design, names: list[str], matrix: np.ndarray) -> dict[int, int]:
    """For each saved column that is still made, its place in the rebuilt design."""
    if len(rebuilt.matrix) != len(matrix):
        return {}
    tolerances = 1e-9 * np.abs(matrix).max(axis=0)
    return {
        position: rebuilt.names.index(name)
        for position, name in enumerate(names)
        if name in rebuilt.names
        and (np.abs(rebuilt.matrix[:, rebuilt.names.index(name)] - matrix[:, position]) <= tolerances[position]).all()
    }


@dataclass(frozen=True, eq=False)
class _AsSaved:
    """The `RowMaker` of a saved design whose columns this release would make differently."""

    rebuilt: Design
    matrix: np.ndarray
    same: dict[int, int]
    """For each saved column that is still made, its place in the rebuilt design."""

    @property
    def columns(self) -> dict[str, str | None]:
        return self.rebuilt.terms.columns if self.rebuilt.terms else {}

    @property
    def listed(self) -> list[Term]:
        return self.rebuilt.term_list

    def apply(self, new: pd.DataFrame) -> np.ndarray:
        return self._translated(self.rebuilt.rows_for(new)[0])

    def at_zero_se(self, data: MetaData) -> np.ndarray | None:
        return None if self.rebuilt._at_zero_se is None else np.nan_to_num(self._translated(self.rebuilt._at_zero_se))

    def _translated(self, rows: np.ndarray) -> np.ndarray:
        """Turn rows of the rebuilt design into rows of the saved one.

        The columns that changed are taken from a fitted row that agrees with the new one, and are NaN if none does.
        """
        fitted, wanted = (np.delete(part, list(self.same.values()), axis=1) for part in (self.rebuilt.matrix, rows))
        place = {tuple(key): position for position, key in enumerate(fitted)}
        padded = np.vstack([self.matrix, np.full(self.matrix.shape[1], np.nan)])
        saved = padded[[place.get(tuple(key), -1) for key in wanted]]
        saved[:, list(self.same)] = rows[:, list(self.same.values())]
        return saved
