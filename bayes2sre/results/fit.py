"""What every fit has in common: its summary, predictions and printed forms."""

from __future__ import annotations

import re
from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.data.formulas.slopes import slope_meanings
from bayes2sre.data.links import plain_mean
from bayes2sre.data.metadata import MetaData, describe_data, transform_of, with_original_scale
from bayes2sre.errors import DataError, check_fraction
from bayes2sre.results.elasticity import elasticity_row
from bayes2sre.results.heterogeneity import MEANINGS
from bayes2sre.results.internals import POOLED, FitInternals
from bayes2sre.results.link import median_of, shift_in_errors, with_percent_changes
from bayes2sre.results.printable import Printable, with_version
from bayes2sre.results.questions import SUMMARY_COLUMNS, Questions
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import counted
from bayes2sre.text.rounding import figure, percent, prediction_range, rounder_of, with_interval


class Fit(Printable, Questions):
    """The result of any estimator. It prints itself in words, and displays in a notebook.

    Attributes
    ----------
    method : str
        The name of the method.
    statistics : dict
        Further figures that belong to the method, such as R² or Cochran's Q.
    """

    _internals: FitInternals
    _predicted = "True effect in a new study"
    _unlisted_statistics: tuple[str, ...] = ()
    """Those that are left out of the printed line of statistics."""

    def __init__(self, internals: FitInternals, method: str) -> None:
        self._internals, self._design, self.method = internals, internals.design, method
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
        return [str(notice) for notice in self._internals.notices]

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
            Under a transform, further columns repeat them on the original scale. Under a link they are in the data's
            units, `estimate` is the mean, and `median`, `median_lower` and `median_upper` follow.
        """
        return with_original_scale(self._predictions(*self._design.rows_for(newdata), level, newdata), self.data)

    @documented
    def pooled(self, level: float = 0.95) -> pd.Series:
        """Estimate the pooled mean: the mean effect at the average moderators, with `se` at 0.

        Returns
        -------
        pandas.Series
            The one row of `predict()`, without the columns that a transform adds.
        """
        return self._predictions(*self._design.rows_for(None), level).iloc[0].rename(POOLED)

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
        if self.data.link:
            raise DataError("Under a link, pooled() is in the data's units already. See also percent_changes().")
        if (transform := transform_of(self.data)) is None:
            raise DataError(
                f"These data have no original scale to go back to. Give {option('transform')} when reading."
            )
        table = self.pooled(level).to_frame().T
        if transform.applies_to_differences:
            slopes = [name for name in self._design.estimated if name != INTERCEPT]
            table = pd.concat([table, self.summary(level).loc[slopes]])
        return transform.back(table.drop(columns="se"))

    @documented
    def percent_changes(self, level: float = 0.95) -> pd.DataFrame:
        """Under a log link, give the percentage by which the value changes with one unit of each moderator.

        The coefficient of a logged moderator is better read as it stands, since it is an elasticity.

        Returns
        -------
        pandas.DataFrame
            The `estimate`, `lower` and `upper` of each slope, in percent.
        """
        if not self.data.link:
            raise DataError(f"Percentage changes need data that were read with {option('link', 'log')}.")
        changes = with_percent_changes(self.summary(level).loc[self._slopes]).filter(like="percent_change")
        return changes.set_axis(["estimate", "lower", "upper"], axis=1)

    @property
    def _slopes(self) -> list[str]:
        """The coefficients that are differences, and not the level of the whole table or of a category."""
        levels = dict(zip(self._design.names, self._design.constant, strict=True))
        return [name for name in self._design.estimated if not levels[name]]

    @documented
    def elasticity(self, column: str, at: float | None = None, level: float = 0.95) -> pd.Series:
        """Compute a moderator's elasticity at the means: its slope times mean(x) / mean(y).

        If the outcome is in logs, by a link or a transform, there is no division by mean(y). If the moderator is in the
        formula as `log(x)`, there is no multiplication by mean(x).

        Parameters
        ----------
        column : str
            A numeric moderator, whose slope is taken at its mean. If the outcome has no link or transform and the
            moderator has a linear term, the slope is that term's alone.
        at : float
            The moderator's original mean, if it was centred before it was read. It needs a linear term.

        Returns
        -------
        pandas.Series
            The `estimate`, `se`, `lower` and `upper`.
        """
        row = elasticity_row(self._design, column, at)
        return self._linear(row[None], pd.Index([f"elasticity to {column}"]), level).iloc[0][SUMMARY_COLUMNS]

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
        if self.data.link:
            original = {"link": self.data.link, "plain_mean": plain_mean(self.data)}
            original["percent_changes"] = self.percent_changes(level)
        if self._internals.imputation is not None:
            original |= {"n_imputed": self.data.imputed.sum(), "imputation": self._internals.imputation}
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
        if self.data.link and name in self._slopes:
            return "an elasticity" if re.fullmatch(r"(center\()?(log|ln)\([^()]*\)\)?", name) else ""
        if self.data.link and name in self._design.names:
            has_others = name == INTERCEPT and self._design.has_moderators
            return "log of the median" + (" where every moderator is 0" if has_others else "")
        if name == INTERCEPT:
            return "mean where every moderator is 0" if self._design.has_moderators else "pooled mean"
        if self._design.slopes and name in (of_slopes := slope_meanings(self._design.slopes.names)):
            return of_slopes[name]
        return (MEANINGS | {level.parameter: f"sd {level.share}" for level in self._design.levels}).get(name, "")

    def _findings(self) -> list[str]:
        """The lines that follow the printed table of parameters."""
        pooled, name, lines = self.pooled(self._level), self._internals.pooled_name, []
        if self._design.has_moderators or self.data.link:
            lines.append(f"{name.capitalize()}{self._design.average_words}: {with_interval(pooled, self._level)}")
        if self.data.link:
            lines.append(f"Median{self._design.average_words}: {with_interval(median_of(pooled), self._level)}")
        if np.isfinite(pooled["prediction_lower"]):
            lines.append(f"{self._predicted} ({percent(self._level)} prediction interval): {prediction_range(pooled)}")
        if self.data.link:
            plain = rounder_of(pooled)(plain_mean(self.data))
            where = " at their own moderators" if self._design.has_moderators else ""
            lines.append(f"Plain mean of the studies{where}, as a check that assumes nothing: {plain}")
        if transform := transform_of(self.data):
            original = self.back_transformed(self._level).iloc[0]
            new = (
                f", with a prediction interval of {prediction_range(original)}"
                if np.isfinite(pooled["prediction_lower"])
                else ""
            )
            lines.append(f"As a {transform.noun}, the {name} is {with_interval(original, self._level)}{new}")
        lines += imputation_sentences(self)
        shown = {name: value for name, value in self.statistics.items() if not isinstance(value, dict | list)}
        if shown := {name: value for name, value in shown.items() if name not in self._unlisted_statistics}:
            lines.append("; ".join(f"{name} = {figure(name, value) or 'undefined'}" for name, value in shown.items()))
        return lines

    def _table(self) -> pd.DataFrame:
        """The summary as it is printed and exported."""
        table = self.summary(self._level)
        if self.data.link:
            changes = with_percent_changes(table.loc[self._slopes]).filter(like="percent_change")
            return table.join(changes) if self._slopes else table
        means, coefficients = int(self._design.has_intercept), len(self._design.estimated)
        parts = [
            with_original_scale(table[:means], self.data),
            with_original_scale(table[means:coefficients], self.data, differences=True),
            table[coefficients:],
        ]
        return pd.concat([part for part in parts if len(part)])

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        table = summary_table(self, with_meanings=True)
        return [[line for lines in self._heading().values() for line in lines], table, self._findings()]

    def _heading(self) -> dict[str, list[str]]:
        """The opening lines of the printed form, by kind, so that a subclass can add, replace or drop a kind."""
        return {
            "method": [self.method],
            "data": describe_data(self.data),
            "formula": [f"Formula: {self.formula}"],
            "assumptions": [f"Assumes: {self._internals.assumptions}"] if self._internals.assumptions else [],
            "details": self._internals.details,
        }


def summary_table(fit: Fit, with_meanings: bool = False) -> pd.DataFrame:
    """The summary as it is exported; or as it is printed, with a last column "" that says what each parameter is."""
    table = fit._table()
    return table.assign(**{"": list(map(fit._meaning, table.index))}) if with_meanings else table


def imputation_sentences(fit: Fit) -> list[str]:
    """How much the imputed standard errors matter, if there are any."""
    if (means := fit._internals.imputation) is None:
        return []
    transform, pooled = transform_of(fit.data), fit.pooled()
    write = rounder_of(transform.back(pooled.drop("se")) if transform else pooled)
    shown = {name: write(transform.back(mean) if transform else mean) for name, mean in means.dropna().items()}
    if not {"imputed", "halved", "doubled"} <= set(shown):
        return ["How much the imputed standard errors matter could not be measured, since REML fails on these data."]
    reference = pd.Series({"estimate": means["imputed"], "se": pooled["se"]})
    moves = np.abs(shift_in_errors(means[["halved", "doubled"]], reference, fit.data))
    count, verdict = fit.data.imputed.sum(), "matter" if moves.max() > 0.5 else "matter little"
    where = ", at the same moderators" if fit._design.has_moderators else ""
    dropped = f" Without those rows it is {shown['dropped']}{where}." if "dropped" in shown else ""
    return [
        f"The imputed standard errors, in {counted(count, 'row')}, {verdict}: the uncorrected "
        f"{transform.noun if transform else 'mean'} by REML is {shown['imputed']}, against {shown['halved']} with them "
        f"halved and {shown['doubled']} with them doubled.{dropped}"
    ]
