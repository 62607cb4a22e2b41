"""Faults are collected first and judged after filtering, so that rows nobody asked for raise nothing."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import describe_words
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import counted, name_rows, quoted


class RowChecks:
    def __init__(self, rows: pd.Index, drop_invalid: bool, notices: list[str]) -> None:
        self.rows, self.drop_invalid, self.notices = rows, drop_invalid, notices
        self.missing: dict[str, np.ndarray] = {}
        self.words: list[tuple[pd.Series, np.ndarray]] = []
        self.undefined: list[tuple[np.ndarray, str, str]] = []
        """Invalid, though they look missing."""
        self.useless: list[tuple[np.ndarray, str]] = []
        """Rows that are right, but say too little; each with a reason that has a place for them."""
        self.invalid: list[tuple[np.ndarray, str, str]] = []

    def apply(self, wanted: np.ndarray) -> np.ndarray:
        keep = wanted.copy()
        for column, words in self.words:
            if (words & keep).any():
                self._reject(describe_words(column, words & keep), "Correct the cells", words & keep)
                keep &= ~words
        self._reject_all(self.undefined, keep)
        missing = {name: mask & keep for name, mask in self.missing.items() if (mask & keep).any()}
        if missing:
            dropped = np.any(list(missing.values()), axis=0)
            self.notices.append(
                f"Dropped {counted(dropped.sum(), 'row')} with no value in {quoted(missing)}: "
                f"{name_rows(self.rows[dropped])}."
            )
            keep &= ~dropped
        self._reject_all(self.invalid, keep)
        for mask, reason in self.useless:
            if (mask & keep).any():
                where = name_rows(self.rows[mask & keep])
                self.notices.append(f"Dropped {counted(np.sum(mask & keep), 'row')}. {reason.format(where)}")
                keep &= ~mask
        if not keep.any():
            raise DataError(" ".join(["No usable rows are left.", *self.notices]))
        return keep

    def _reject_all(self, faults: list[tuple[np.ndarray, str, str]], keep: np.ndarray) -> None:
        for mask, problem, remedy in faults:
            if (mask & keep).any():
                self._reject(f"{problem} in {name_rows(self.rows[mask & keep])}.", remedy, mask & keep)
                keep &= ~mask

    def _reject(self, problem: str, remedy: str, mask: np.ndarray) -> None:
        if not self.drop_invalid:
            raise DataError(f"{problem} {remedy}, or drop such rows with {option('drop_invalid', True)}.")
        self.notices.append(f"Dropped {counted(mask.sum(), 'invalid row')}. {problem}")
