"""The main fit's pooled estimate, against which the first screen rounds and judges the others."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.metadata import transform_of
from bayes2sre.report.analyses import Analyses
from bayes2sre.results.link import shift_in_errors
from bayes2sre.text.rounding import rounder_of, with_interval


def includes_zero(row: Any) -> Any:
    """Whether the interval of a row, or of each row of a table, includes zero."""
    return (row["lower"] <= 0) & (row["upper"] >= 0)


class MainEstimate:
    """The main fit's pooled estimate, which is not corrected for bias, and the scale on which it is shown."""

    def __init__(self, run: Analyses) -> None:
        self.pooled, self.transform = run.fit.pooled(run.level), transform_of(run.data)
        self._data = run.data

    def on_original_scale(self, row: pd.Series) -> pd.Series:
        """A row of estimates and limits, with any transform undone."""
        return self.transform.back(row.drop("se").astype(float)) if self.transform else row

    def interval_words(self, row: pd.Series) -> str:
        """An estimate with its interval, on the original scale."""
        return with_interval(self.on_original_scale(row))

    def number_words(self, value: float) -> str:
        """A number on the original scale, rounded like the pooled estimate."""
        return rounder_of(self.on_original_scale(self.pooled))(self.transform.back(value) if self.transform else value)

    def movement(self, rows: pd.DataFrame) -> float:
        """The range of these estimates and the pooled one, in its standard errors."""
        return float(np.ptp([0.0, *shift_in_errors(rows["estimate"].dropna().astype(float), self.pooled, self._data)]))

    def differs_from(self, row: Any) -> Any:
        """Whether an estimate, or each in a table, differs enough from the pooled one to change the conclusion.

        That takes one standard error; or half of one, if it decides whether the interval includes zero.
        """
        shift = np.abs(shift_in_errors(row["estimate"], self.pooled, self._data))
        return (shift > 1) | ((shift > 0.5) & (includes_zero(row) != includes_zero(self.pooled)))
