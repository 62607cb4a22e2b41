"""What can be asked of any fit about its moderators: joint tests, marginal means, contrasts and scenarios."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas import settings
from bayes2sre.data.formulas.design import Design, Term, as_frame
from bayes2sre.data.formulas.feasibility import feasibility_warnings
from bayes2sre.data.metadata import with_original_scale
from bayes2sre.errors import DataError, check_fraction, emit

SUMMARY_COLUMNS = ["estimate", "se", "lower", "upper"]
PREDICTION_COLUMNS = [*SUMMARY_COLUMNS, "prediction_lower", "prediction_upper"]


class Questions(ABC):
    """The methods of a fit that ask about its moderators. A subclass supplies the three computations below."""

    _design: Design
    _complete_sets: Sequence[Sequence[str]] = ()
    """Dummies that add up to 1, of which the formula lacks one."""

    @abstractmethod
    def _predict(self, rows: np.ndarray, level: float, newdata: Any = None) -> np.ndarray:
        """Compute `PREDICTION_COLUMNS` for each design row. `newdata` is what the rows were made from."""

    @abstractmethod
    def _against_zero(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The evidence that each combination of coefficients is not 0, as a column of a table."""

    @abstractmethod
    def _joint_test(self, rows: np.ndarray, terms: list[Term]) -> dict[str, float]:
        """Test that all of these combinations of coefficients are 0."""

    def test(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """Whether a factor, or a set of terms, matters: `statistic`, `df` and `p`. By default, all the moderators.

        A frequentist fit gives Wald's chi-squared, or an F with `df_denominator`: under CR2, the HTZ test. For a
        Bayesian fit, `p` is the posterior probability outside the credible ellipsoid that just reaches 0.
        """
        given = [] if terms is None else terms
        names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
        found = settings.find_terms(self._design, names)  # type: ignore[arg-type]
        rows = settings.hypothesis(self._design, found)
        return pd.Series(self._joint_test(rows, found), name=" + ".join(term.name for term in found), dtype=float)

    def marginal_means(self, column: str, at: Sequence[Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        """The mean effect at each value of a moderator, with the others averaged over the data and `se` at 0.

        The values are `at`, or else the categories, or the quartiles of a number with many values.
        """
        rows, index = self._rows_along(column, at, "marginal means")
        return self._answers(rows, index, level)

    def contrasts(self, column: str, at: Sequence[Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        """The difference between each pair of `marginal_means`. `p_holm` allows for the number of pairs."""
        rows, index = self._rows_along(column, at, "contrasts")
        if len(rows) < 2:
            raise DataError("Contrasts need at least two different values.")
        first, second = np.transpose(list(combinations(range(len(rows)), 2)))
        names = [f"{label_text(index[j])} - {label_text(index[i])}" for i, j in zip(first, second, strict=True)]
        table = self._answers(rows[second] - rows[first], pd.Index(names, name=index.name), level, differences=True)
        table = table.drop(columns=PREDICTION_COLUMNS[-2:])
        if "p" in table:
            ranked = table["p"].sort_values()
            table["p_holm"] = (ranked * np.arange(len(ranked), 0, -1)).cummax().clip(upper=1)
        return table

    def scenario(self, values: Any, level: float = 0.95) -> pd.Series | pd.DataFrame:
        """A best-practice estimate: the mean effect with some moderators set, the rest averaged, and `se` at 0.

        A value may also be `"min"`, `"max"`, `"mean"`, `"median"` or a percentile such as `"90%"`. One mapping gives
        a Series. A list of them, a mapping of them by name, or a DataFrame gives a table.
        """
        scenarios, several = _scenarios(values)
        parts = []
        for name, given in scenarios:
            chosen = settings.scenario_values(self._design, given, self._complete_sets)
            row = settings.row_at(self._design, chosen)[None]
            asked = f"The scenario {label_text(name)!r}" if several else "The scenario"
            emit(feasibility_warnings(self._design, [chosen], asked))
            parts.append(self._answers(row, pd.Index([name], name="scenario"), level, chosen or None))
        return pd.concat(parts) if several else parts[0].iloc[0]

    def _rows_along(self, column: str, at: Sequence[Any] | None, use: str) -> tuple[np.ndarray, pd.Index]:
        """The design rows for each value of one moderator, with the others averaged; and those values."""
        column = settings.find_moderator(self._design, column, use)
        values = settings.values_of(self._design, column, at)
        chosen = [settings.completed(self._design, {column: value}, self._complete_sets) for value in values]
        rows = np.array([settings.row_at(self._design, each) for each in chosen])
        emit(feasibility_warnings(self._design, chosen, f"A marginal mean of {column!r}"))
        return rows, pd.Index(values, name=column)

    def _answers(
        self, rows: np.ndarray, index: pd.Index, level: float, newdata: Any = None, differences: bool = False
    ) -> pd.DataFrame:
        """The table of results for these design rows, which are `differences` of means in a contrast."""
        check_fraction("level", level)
        table = pd.DataFrame(self._predict(rows, level, newdata), index, PREDICTION_COLUMNS)
        return with_original_scale(table, self._design.data, differences).assign(**self._against_zero(rows))


def _scenarios(values: Any) -> tuple[list[tuple[Any, Mapping[str, Any]]], bool]:
    """Bring any accepted form of scenarios to a list of (name, settings), and say whether several were given."""

    def named(given: Mapping[str, Any]) -> tuple[str, Mapping[str, Any]]:
        words = (f"{key} = {label_text(value)}" for key, value in given.items() if not np.all(pd.isna(value)))
        return ", ".join(words) or "average", given

    values = values.to_dict() if isinstance(values, pd.Series) else values
    if isinstance(values, Mapping) and values and all(isinstance(value, Mapping) for value in values.values()):
        return list(values.items()), True
    if isinstance(values, Mapping) and not any(np.ndim(value) for value in values.values()):
        return [named(values)], False
    if isinstance(values, Mapping | pd.DataFrame) and len(frame := as_frame(values)):
        records = frame.to_dict("records")
        unnamed = isinstance(frame.index, pd.RangeIndex)
        return list(map(named, records) if unnamed else zip(frame.index, records, strict=True)), True
    if isinstance(values, list | tuple) and values and all(isinstance(value, Mapping) for value in values):
        return list(map(named, values)), True
    raise DataError(f"A scenario is a mapping such as {{'iv': 1, 'year': 'max'}}, or several of them; got {values!r}.")
