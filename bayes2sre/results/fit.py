"""What every fit has in common: its summary, predictions and printed forms."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.columns import matching
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.data.metadata import MetaData, describe_data, table_of, transform_of, with_original_scale
from bayes2sre.errors import DataError, DataWarning, InferenceWarning, check_fraction, emit
from bayes2sre.results.heterogeneity import MEANINGS
from bayes2sre.results.plain_values import with_version
from bayes2sre.results.printable import POOLED, Printable
from bayes2sre.results.questions import PREDICTION_COLUMNS, SUMMARY_COLUMNS, Questions
from bayes2sre.text.advice import either, option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import quoted, suggest
from bayes2sre.text.rounding import figure, percent, prediction_range, with_interval


class Fit(Printable, Questions):
    """The result of any estimator. It prints itself in words, and displays in a notebook.

    Attributes
    ----------
    method : str
        The name of the method.
    statistics : dict
        Further figures that belong to the method, such as R² or Cochran's Q.
    """

    _predicted = "True effect in a new study"

    def __init__(
        self, design: Design, method: str, details: Iterable[str], notices: Iterable[Warning], assumptions: str = ""
    ) -> None:
        self._design, self._details, self._notices = design, list(details), list(notices)
        self._assumptions = assumptions
        self.method = method
        self.statistics: dict[str, Any] = {}
        """Further figures that belong to the method, such as R² or Q."""

    @abstractmethod
    def _summary(self, level: float) -> pd.DataFrame:
        """Compute `SUMMARY_COLUMNS` for the coefficients, and then for the other parameters."""

    @property
    def data(self) -> MetaData:
        """The rows that were used."""
        return self._design.data

    @property
    def formula(self) -> str:
        """The formula of the moderators."""
        return self._design.formula

    @property
    def warnings(self) -> list[str]:
        """Every notice about the data and the fit."""
        return [str(notice) for notice in self._all_notices()]

    def _all_notices(self) -> list[Warning]:
        return [*map(DataWarning, self.data.notices), *self._notices]

    @documented
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise the parameters.

        Returns
        -------
        pandas.DataFrame
            Each parameter's `estimate`, `se`, `lower` and `upper`. For a Bayesian fit, `se` is the posterior sd.
        """
        check_fraction("level", level)
        return self._summary(level).rename_axis("parameter")

    @documented
    def predict(self, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate the mean effect at given moderators, and predict the true effect in a new study.

        Returns
        -------
        pandas.DataFrame
            For each row, the `estimate`, `se`, `lower` and `upper`, with `prediction_lower` and `prediction_upper`.
        """
        check_fraction("level", level)
        rows, index = self._design.rows_for(newdata)
        values = np.reshape(self._predict(rows, level, newdata), (-1, len(PREDICTION_COLUMNS)))
        return pd.DataFrame(values, index=index, columns=PREDICTION_COLUMNS)

    @documented
    def pooled(self, level: float = 0.95) -> pd.Series:
        """Estimate the pooled mean: the mean effect at the average moderators, with `se` at 0.

        Returns
        -------
        pandas.Series
            The one row of `predict()`.
        """
        return self.predict(level=level).iloc[0].rename("pooled mean")

    @documented
    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """For log ratios, give the pooled mean and the coefficients as ratios.

        Returns
        -------
        pandas.DataFrame
            The ratios with their limits.
        """
        if self.data.transform != "log":
            raise DataError(
                f"These data were not read as ratios, with {option('ratio', True)} or {option('transform', 'log')}."
            )
        return self.back_transformed(level)

    @documented
    def back_transformed(self, level: float = 0.95) -> pd.DataFrame:
        """Give the pooled mean as a ratio, a correlation or a proportion.

        For ratios the slopes are given too. A slope in logits or in Fisher's z has no value on the original scale.

        Returns
        -------
        pandas.DataFrame
            The estimate with its limits and its prediction interval, on the original scale.
        """
        if (transform := transform_of(self.data)) is None:
            raise DataError(
                f"These data have no original scale to go back to. Give {option('transform')} when reading."
            )
        table = self.predict(level=level).set_axis([POOLED])
        if transform.applies_to_differences:
            slopes = [name for name in self._design.names if name != INTERCEPT]
            table = pd.concat([table, self.summary(level).loc[slopes]])
        return transform.back(table.drop(columns="se"))

    @documented
    def elasticity(self, column: str, at: float | None = None, level: float = 0.95) -> pd.Series:
        """Compute a moderator's elasticity at the means: its slope times mean(x) / mean(y).

        Parameters
        ----------
        column : str
            The moderator, which must be a linear term of the formula.
        at : float
            The moderator's original mean, if it was centred before it was read.

        Returns
        -------
        pandas.Series
            The `estimate`, `se`, `lower` and `upper`.
        """
        names = self._design.names
        terms = matching(column, names) or matching(f"center({column})", names)
        columns = matching(column, list(table_of(self.data).columns))
        if not terms or not columns:
            raise DataError(f"An elasticity needs {column!r} as a linear term of the formula. {suggest(column, names)}")
        values = table_of(self.data)[columns[0]]
        if not pd.api.types.is_numeric_dtype(values):
            raise DataError(f"Column {column!r} holds dates, which have no zero, and so no elasticity.")
        if at is None and abs(values.mean()) < 1e-4 * values.std():
            remedy = either("Give its uncentred mean as at=.", "Use the column as it was before centring.")
            raise DataError(f"Column {column!r} is centred, so its elasticity would be 0. {remedy}")
        if self.data.estimates.mean() == 0:
            raise DataError("The estimates average 0, so there is no elasticity at the means.")
        pattern = rf"(?<!\w){re.escape(column)}(?!\w)"
        if others := [name for name in names if name != terms[0] and re.search(pattern, name, re.IGNORECASE)]:
            emit(
                [
                    InferenceWarning(
                        f"The elasticity uses the slope of {terms[0]!r} alone, and ignores {quoted(others)}."
                    )
                ]
            )
        ratio = (values.mean() if at is None else at) / self.data.estimates.mean()
        estimate, se, *limits = self.summary(level).loc[terms[0]] * ratio
        return pd.Series([estimate, abs(se), *sorted(limits)], index=SUMMARY_COLUMNS, name=f"elasticity to {column}")

    @documented
    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        """Give the fit as plain values, which is what `--json` prints.

        Parameters
        ----------
        level : float
            The level of the intervals. By default it is 0.95, or that of the analysis which made this fit.

        Returns
        -------
        dict
            The parameters, the pooled mean, the warnings and the version of bayes2sre, with what the method adds.
        """
        level = self._level if level is None else level
        original: dict[str, Any] = {}
        if self.data.transform is not None:
            original = {"transform": self.data.transform, "back_transformed": self.back_transformed(level)}
        if self.data.transform == "log":
            original["ratios"] = original["back_transformed"]
        return with_version(
            {
                "method": self.method,
                "formula": self.formula,
                "columns": self.data.columns,
                "preparation": self.data.preparation,
                "n_estimates": self.data.n_estimates,
                "n_groups": self.data.n_groups,
                "level": level,
                "parameters": self.summary(level),
                "pooled": self.pooled(level),
                **original,
                "statistics": self.statistics,
                "warnings": self.warnings,
            }
        )

    def _meaning(self, name: str) -> str:
        """What a parameter of the summary is, in a few words."""
        if name == "Intercept":
            return "mean where every moderator is 0" if self._design.has_moderators else "pooled mean"
        return (MEANINGS | {level.parameter: f"sd {level.share}" for level in self._design.levels}).get(name, "")

    def _findings(self) -> list[str]:
        """The lines that follow the printed table of parameters."""
        pooled, lines = self.pooled(self._level), []
        if self._design.has_moderators:
            lines.append(
                f"{self._pooled_name.capitalize()}{self._design.average_words}: {with_interval(pooled, self._level)}"
            )
        if np.isfinite(pooled["prediction_lower"]):
            lines.append(f"{self._predicted} ({percent(self._level)} prediction interval): {prediction_range(pooled)}")
        if transform := transform_of(self.data):
            original = self.back_transformed(self._level).iloc[0]
            new = (
                f", with a prediction interval of {prediction_range(original)}"
                if np.isfinite(pooled["prediction_lower"])
                else ""
            )
            lines.append(
                f"As a {transform.noun}, the {self._pooled_name} is {with_interval(original, self._level)}{new}"
            )
        shown = {name: value for name, value in self.statistics.items() if not isinstance(value, dict | list)}
        if shown:
            lines.append("; ".join(f"{name} = {figure(name, value) or 'undefined'}" for name, value in shown.items()))
        return lines

    def _table(self) -> pd.DataFrame:
        """The summary as it is printed and exported."""
        table = self.summary(self._level)
        means, coefficients = int(self._design.has_intercept), len(self._design.names)
        parts = [
            with_original_scale(table[:means], self.data),
            with_original_scale(table[means:coefficients], self.data, differences=True),
            table[coefficients:],
        ]
        return pd.concat([part for part in parts if len(part)])

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        table = self._table()
        table[""] = [self._meaning(name) for name in table.index]
        return [[line for lines in self._heading().values() for line in lines], table, self._findings()]

    def _heading(self) -> dict[str, list[str]]:
        """The opening lines of the printed form, by kind, so that a subclass can add, replace or drop a kind."""
        return {
            "method": [self.method],
            "data": describe_data(self.data),
            "formula": [f"Formula: {self.formula}"],
            "assumptions": [f"Assumes: {self._assumptions}"] if self._assumptions else [],
            "details": self._details,
        }
