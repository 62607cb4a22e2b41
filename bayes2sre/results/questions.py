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
from bayes2sre.data.formulas.scale import columns_like, moderators_given
from bayes2sre.data.metadata import with_original_scale
from bayes2sre.errors import DataError, InferenceWarning, check_fraction, emit
from bayes2sre.results.internals import FitInternals
from bayes2sre.results.link import differences_of_means, means_of, with_medians
from bayes2sre.text.advice import option_name
from bayes2sre.text.docstrings import documented

SUMMARY_COLUMNS = ["estimate", "se", "lower", "upper"]
PREDICTION_COLUMNS = [*SUMMARY_COLUMNS, "prediction_lower", "prediction_upper"]
At = Sequence[Any] | Mapping[str, Any] | None


class Questions(ABC):
    """The methods of a fit that ask about its moderators. A subclass supplies the three computations below."""

    _internals: FitInternals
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

    @documented
    def test(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """Test whether a factor, or a set of terms, matters.

        Parameters
        ----------
        terms : str or list of str
            The terms of the formula to test together. By default, all the moderators.

        Returns
        -------
        pandas.Series
            The `statistic`, `df` and `p`. A frequentist fit gives Wald's chi-squared, or an F with `df_denominator`,
            which under CR2 is the approximate Hotelling test (HTZ). For a Bayesian fit, `p` is the posterior
            probability outside the credible ellipsoid that just reaches 0.
        """
        given = [] if terms is None else terms
        names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
        found = settings.find_terms(self._design, names)  # type: ignore[arg-type]
        rows = settings.hypothesis(self._design, found)
        if self._design.depends_on_units(rows).any():
            raise DataError("Under a link, that would test whether a value is one unit of the data. Test a difference.")
        return pd.Series(self._joint_test(rows, found), name=" + ".join(term.name for term in found), dtype=float)

    @documented
    def marginal_means(self, column: str, at: At = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate the mean effect at each value of a moderator, with the others averaged and `se` at 0.

        Parameters
        ----------
        at : list or mapping
            Its values. By default they are its categories, or the quartiles of a number with many values. A mapping
            such as `{"region": "Asia"}` sets other moderators as in `scenario`, and may list this one's values too.

        Returns
        -------
        pandas.DataFrame
            A row for each value, as in `predict`.
        """
        chosen, index = self._settings_along(column, at, "marginal means")
        rows = np.array([settings.row_at(self._design, each, required=False) for each in chosen.values()])
        if not (known := ~np.isnan(rows).any(axis=1)).any():
            raise DataError("Nothing can be predicted there: no fitted row has such a combination of moderators.")
        newdata = pd.DataFrame(list(chosen.values()))[known]
        try:
            columns_like(self._design.scale, newdata)
        except DataError as error:
            emit([InferenceWarning(f"The prediction intervals are for the sd of the whole table. {error}")])
            newdata = None
        return self._answers(rows[known], index[known], level, newdata).reindex(index)

    @documented
    def contrasts(self, column: str, at: At = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate the difference between each pair of `marginal_means`, with the other moderators alike in both.

        Where an interaction has empty cells, each pair is averaged over the rows that could have both of its values.
        If there are none, its difference is NaN.

        Parameters
        ----------
        at : list or mapping
            Its values, or those at which other moderators are held, as in `marginal_means`.

        Returns
        -------
        pandas.DataFrame
            A row for each pair. In a frequentist fit, `p_holm` allows for the number of pairs. Under a link, the
            difference is in the data's units, and is also given as a `percent_change`.
        """
        chosen, index = self._settings_along(column, at, "contrasts")
        if len(chosen) < 2:
            raise DataError("Contrasts need at least two different values.")
        names = pd.Index([f"{label_text(b)} - {label_text(a)}" for a, b in combinations(index, 2)], name=index.name)
        rows = np.array(list(settings.pairs_at(self._design, chosen)))
        known = ~np.isnan(rows).any(axis=(1, 2))
        differences, pairs = rows[known, 1] - rows[known, 0], names[known]
        table = self._linear(differences, pairs, level)[SUMMARY_COLUMNS]
        if self._design.data.link:
            self._warn_of_one_ratio(next(iter(chosen.values())))
            table = differences_of_means(table, self._predictions(rows[known].mean(axis=1), pairs, level))
        table = with_original_scale(table, self._design.data, differences=True)
        table = table.assign(**self._against_zero(differences))
        if "p" in table:
            ranked = table["p"].sort_values()
            table["p_holm"] = (ranked * np.arange(len(ranked), 0, -1)).cummax().clip(upper=1)
        return table if known.all() else table.reindex(names)

    @documented
    def scenario(self, values: Any, level: float = 0.95) -> pd.Series | pd.DataFrame:
        """Give a best-practice estimate: the mean effect with some moderators set, the rest averaged, and `se` at 0.

        Parameters
        ----------
        values : mapping, list or DataFrame
            A value for each moderator that is set. It may also be `"min"`, `"max"`, `"mean"`, `"median"` or a
            percentile such as `"90%"`. For several scenarios, give a list of such mappings, a mapping of them by name,
            or a DataFrame.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The estimate and the prediction interval, with a row for each scenario if there are several.
        """
        scenarios, several = _scenarios(values)
        parts = []
        for name, given in scenarios:
            chosen = settings.scenario_values(self._design, given, self._complete_sets)
            chosen = settings.completed(self._design, chosen, self._complete_sets)
            row = settings.row_at(self._design, chosen)[None]
            asked = f"The scenario {label_text(name)!r}" if several else "The scenario"
            emit(feasibility_warnings(self._design, [chosen], asked))
            parts.append(self._answers(row, pd.Index([name], name="scenario"), level, chosen or None))
        return pd.concat(parts) if several else parts[0].iloc[0]

    def _settings_along(self, column: str, at: At, use: str) -> tuple[dict[Any, Any], pd.Index]:
        """The moderators that are set at each value of one moderator; and those values."""
        column = settings.find_moderator(self._design, column, use)
        chosen = settings.settings_along(self._design, column, at, self._complete_sets)
        emit(feasibility_warnings(self._design, list(chosen.values()), f"A marginal mean of {column!r}"))
        return chosen, pd.Index(list(chosen), name=column)

    def _linear(self, rows: np.ndarray, index: pd.Index, level: float, newdata: Any = None) -> pd.DataFrame:
        """The table of `_predict`, which under a link is in logs."""
        check_fraction("level", level)
        values = np.reshape(self._predict(rows, level, newdata), (-1, len(PREDICTION_COLUMNS)))
        return pd.DataFrame(values, index, PREDICTION_COLUMNS)

    def _predictions(self, rows: np.ndarray, index: pd.Index, level: float, newdata: Any = None) -> pd.DataFrame:
        """The mean and the prediction interval at these design rows. Under a link they are in the data's units."""
        table = self._linear(rows, index, level, newdata)
        if not self._design.data.link:
            return table
        self._warn_of_one_ratio(newdata)
        return with_medians(self._means(rows, table, level), table)

    def _warn_of_one_ratio(self, newdata: Any) -> None:
        """Under a link, warn if these moderators change the sd, which the means do not follow."""
        scale = self._design.scale
        if scale and newdata is not None and moderators_given(scale, as_frame(newdata)):
            note = (
                f"The ratio of the mean to the median is that of the whole table. Where {option_name('scale')} gives "
                "a larger sd than usual, the mean is higher than this, and where it gives a smaller one, lower."
            )
            emit([InferenceWarning(note)])

    def _means(self, rows: np.ndarray, log_medians: pd.DataFrame, level: float) -> pd.DataFrame:
        """Under a link, the means at these design rows, from the table of their log medians."""
        return means_of(log_medians, self._internals.smearing, level, self._design.data.n_groups)

    def _answers(self, rows: np.ndarray, index: pd.Index, level: float, newdata: Any = None) -> pd.DataFrame:
        """The `_predictions`, with the evidence that each mean is not 0. Under a link, none can be."""
        table, data = self._predictions(rows, index, level, newdata), self._design.data
        return table if data.link else with_original_scale(table, data).assign(**self._against_zero(rows))


def means_along(fit: Questions, column: str, values: Sequence[Any]) -> pd.DataFrame:
    """The columns of `Fit.pooled` at each value of one moderator, with the others averaged and none of them checked."""
    rows = np.array([settings.row_at(fit._design, {column: value}) for value in values])
    return fit._predictions(rows, pd.RangeIndex(len(rows)), fit._internals.level)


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
