"""Collecting the problems in a table's rows, and acting on them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import describe_non_numeric
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import counted, name_rows, quoted


class RowChecks:
    """The problems found in each row. They are judged after filtering, so that unwanted rows raise nothing."""

    def __init__(self, rows: pd.Index, drop_invalid: bool, notices: list[str]) -> None:
        self.rows, self.drop_invalid, self.notices = rows, drop_invalid, notices
        self.missing: dict[str, np.ndarray] = {}
        """For each column, the rows that lack a value in it."""
        self.imputable: np.ndarray | bool = False
        """The rows that lack only a standard error."""
        self.non_numeric: list[tuple[pd.Series, np.ndarray]] = []
        """Columns that should hold numbers, each with the rows that hold something else."""
        self.undefined: list[tuple[np.ndarray, str, str]] = []
        """Rows in which an expression is undefined, in the form of `invalid`. They look missing, but are invalid."""
        self.uninformative: list[tuple[np.ndarray, str]] = []
        """Valid rows that give no standard error, each set with a reason in which {} stands for the rows."""
        self.invalid: list[tuple[np.ndarray, str, str]] = []
        """Rows with impossible values, each set with its problem and its remedy."""

    def apply(self, wanted: np.ndarray) -> np.ndarray:
        """Which of the wanted rows to keep. Missing rows are dropped with a notice; invalid ones go to `_reject`."""
        keep = wanted.copy()
        for column, mask in self.non_numeric:
            if (mask & keep).any():
                self._reject(describe_non_numeric(column, mask & keep), "Correct the cells", mask & keep)
                keep &= ~mask
        self._reject_all(self.undefined, keep)
        missing = {name: mask & keep for name, mask in self.missing.items() if (mask & keep).any()}
        if missing:
            dropped = np.any(list(missing.values()), axis=0)
            remedy = f" To keep those that lack only a standard error, give {option('impute_se', True)}."
            self.notices.append(
                f"Dropped {counted(dropped.sum(), 'row')} with no value in {quoted(missing)}: "
                f"{name_rows(self.rows[dropped])}.{remedy if np.any(dropped & self.imputable) else ''}"
            )
            keep &= ~dropped
        self._reject_all(self.invalid, keep)
        for mask, reason in self.uninformative:
            if (mask & keep).any():
                where = name_rows(self.rows[mask & keep])
                self.notices.append(f"Dropped {counted(np.sum(mask & keep), 'row')}. {reason.format(where)}")
                keep &= ~mask
        if not keep.any():
            remedy = f"If the table has no standard errors, give {option('se', False)}."
            has_none = np.all(self.imputable | ~wanted)
            raise DataError(" ".join(["No usable rows are left.", *([remedy] if has_none else self.notices)]))
        return keep

    def _reject_all(self, problems: list[tuple[np.ndarray, str, str]], keep: np.ndarray) -> None:
        """Reject the kept rows that have any of these problems, and clear them from `keep` in place."""
        for mask, problem, remedy in problems:
            if (mask & keep).any():
                self._reject(f"{problem} in {name_rows(self.rows[mask & keep])}.", remedy, mask & keep)
                keep &= ~mask

    def _reject(self, problem: str, remedy: str, mask: np.ndarray) -> None:
        """Raise a DataError for invalid rows or, under `drop_invalid`, add a notice that they are dropped."""
        if not self.drop_invalid:
            raise DataError(f"{problem} {remedy}, or drop such rows with {option('drop_invalid', True)}.")
        self.notices.append(f"Dropped {counted(mask.sum(), 'invalid row')}. {problem}")
