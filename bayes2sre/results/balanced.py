"""The posterior of the plain mean of several independent fits' pooled means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.formulas.design import Design
from bayes2sre.results.fit import Fit
from bayes2sre.results.internals import FitInternals, Predicted
from bayes2sre.results.questions import SUMMARY_COLUMNS

_DRAWS = 200_000


@dataclass(eq=False, kw_only=True)
class _BalancedInternals(FitInternals):
    parts: list[Fit]

    def draws_at(self, rows: np.ndarray, newdata: Any, size: int, rng: np.random.Generator) -> Predicted:
        each = (part._internals.draws_at(part._design.average[None], None, size, rng) for part in self.parts)
        means = sum((drawn.regression for drawn in each), np.zeros((size, len(rows)))) / len(self.parts)
        return Predicted(means, np.full_like(means, np.nan))


class BalancedPosterior(Fit):
    """What `fit_balanced` returns for Bayesian fits. Like the frequentist form, it has no prediction interval."""

    def __init__(self, design: Design, parts: list[Fit], method: str, details: list[str], notices: list[Any]) -> None:
        super().__init__(_BalancedInternals(design=design, details=details, own_notices=notices, parts=parts), method)
        self._internals.pooled_name = parts[0]._internals.pooled_name
        estimates, errors = np.transpose([part._predict(part._design.average[None], 0.5)[0, :2] for part in parts])
        self._estimate, self._se = estimates.mean(), np.linalg.norm(errors) / len(parts)
        self._draws = self._internals.draws_at(design.average[None], None, _DRAWS, np.random.default_rng(0)).regression

    def _summary(self, level: float) -> pd.DataFrame:
        limits = np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2])
        return pd.DataFrame([[self._estimate, self._se, *limits]], list(self._design.names), SUMMARY_COLUMNS)

    def _predict(self, rows: np.ndarray, level: float, newdata: Any = None) -> np.ndarray:
        return np.tile([*self._summary(level).iloc[0], np.nan, np.nan], (len(rows), 1))

    def _against_zero(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"probability_positive": np.mean(self._draws @ rows.T > 0, axis=0)}

    def _joint_test(self, rows: np.ndarray, values: np.ndarray, names: list[str]) -> dict[str, float]:
        scores = (np.append(values[0] / rows[0, 0], self._draws) - self._estimate) ** 2 / self._se**2
        return {"statistic": scores[0], "df": 1, "p": np.mean(scores[1:] >= scores[0])}
