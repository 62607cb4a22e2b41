"""What every fit has in common: its summary, predictions and printed forms."""

from __future__ import annotations

import copy
import html
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes2sre.core.groups import Groups
from bayes2sre.core.robust import lone_coefficients
from bayes2sre.core.sample import Sample
from bayes2sre.data.columns import matching
from bayes2sre.data.formulas.design import INTERCEPT, Design, Level
from bayes2sre.data.formulas.scale import centred_columns
from bayes2sre.data.metadata import MetaData, rho_by_group, transform_of, with_original_scale
from bayes2sre.display import displayed, figure, percent, prediction_range, printable, text_table, with_interval
from bayes2sre.errors import DataError, InferenceWarning, check_fraction, emit, quoted, suggest, unused_options
from bayes2sre.interface import call, either, option
from bayes2sre.questions import PREDICTION_COLUMNS, SUMMARY_COLUMNS, Questions

POOLED = "pooled mean"
MEANINGS = {
    "sigma_eta": "between-study sd",
    "sigma_mu": "within-study sd",
    "sigma_total": "total heterogeneity sd",
    "rho": "correlation of sampling errors",
}
SHARES = {"sigma_eta": "between studies", "sigma_mu": "within studies", "sigma_total": "heterogeneity"}
_WIDTH = 110


def sample_of(design: Design, rho: Any = 0.0) -> Sample:
    data, order = design.data, design.order
    x = np.ascontiguousarray(design.matrix[order].T)
    correlations = rho_by_group(rho, design.labels)
    groups = Groups(design.sizes)
    # With one row a group, rho is only a way of splitting a known variance.
    correlations = np.zeros(len(groups)) if groups.all_single else correlations
    w = None if design.scale is None else np.ascontiguousarray(centred_columns(design.scale)[:, order])
    firsts = np.cumsum([0, *(len(level.labels) for level in design.levels)])
    codes = [level.codes[order] + first for level, first in zip(design.levels, firsts, strict=False)]
    levels = np.array(codes) if codes else None
    return Sample(data.estimates[order], data.standard_errors[order], x, groups, correlations, w=w, levels=levels)


def typical_sampling_variance(se: np.ndarray) -> float:
    """Higgins and Thompson's."""
    weights = np.sort(se**-2.0)
    return (len(weights) - 1) * weights.sum() / (2 * weights[1:] @ np.cumsum(weights)[:-1])


def level_table(
    design: Design, level: Level, means: Any, deviation: np.ndarray, deviation_se: np.ndarray
) -> pd.DataFrame:
    table = pd.DataFrame(means, pd.Index(level.labels, name=level.name), PREDICTION_COLUMNS)
    studies = pd.Series(design.data._factorized[0]).groupby(level.codes).nunique().to_numpy()
    return table.assign(deviation=deviation, deviation_se=deviation_se, n=np.bincount(level.codes), studies=studies)


def single_study_notices(design: Design) -> list[Warning]:
    """For errors that come from the variation between studies."""
    lone = design.has_moderators and lone_coefficients(design.matrix[design.order].T, Groups(design.sizes))
    if not np.any(lone):
        return []
    return [
        InferenceWarning(
            f"{quoted(np.array(design.names)[lone])} rests on a single study, whose own variation clustered and "
            "bootstrap errors leave out: the error is too small. Use a full model, such as "
            f"{call('fit_reml')} or {call('fit_bayes')}."
        )
    ]


def idle_when_ungrouped(function: Callable[..., Any], design: Design, **given: Any) -> list[Warning]:
    return unused_options(function, "each study has one estimate", **given) if design.sizes.max() == 1 else []


def describe_rho(sample: Sample) -> str:
    if sample.groups.all_single:
        return "one estimate a study, so this is the ordinary random-effects model and rho plays no part"
    low, high = sample.rho.min(), sample.rho.max()
    value = f"rho = {low:g}" if low == high else f"rho from {low:g} to {high:g}, by study"
    return f"a study's sampling errors have correlation {value}"


def jsonable(value: Any) -> Any:
    """Plain JSON values, with null for a number that does not exist."""
    if isinstance(value, pd.DataFrame):
        return {str(name): jsonable(row) for name, row in zip(value.index, value.to_dict("records"), strict=True)}
    if isinstance(value, dict | pd.Series):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [jsonable(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value


class Printable(ABC):
    """A result that lays itself out once, as lines and tables, for both the terminal and the notebook."""

    _level = 0.95
    """Of the intervals that it prints, plots and exports."""

    def _at_level(self, level: float) -> Self:
        check_fraction("level", level)
        result = copy.copy(self)
        result._level = level
        return result

    @abstractmethod
    def _blocks(self) -> list[list[str] | pd.DataFrame]: ...

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The result as plain values, which is what `--json` prints."""

    def _cautions(self) -> list[str]:
        return [f"Warning: {text}" for text in getattr(self, "warnings", ())]

    def _text(self, cautions: bool = True) -> str:
        blocks = [*self._blocks(), self._cautions() if cautions else []]
        parts = (
            text_table(block, self._level)
            if isinstance(block, pd.DataFrame)
            else "\n".join(textwrap.fill(printable(line), _WIDTH, subsequent_indent="    ") for line in block)
            for block in blocks
        )
        return "\n\n".join(part for part in parts if part)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        parts = (
            displayed(block, self._level)[0].to_html(escape=True)
            if isinstance(block, pd.DataFrame)
            else "<p>" + "<br>".join(map(html.escape, block)) + "</p>"
            for block in [*self._blocks(), self._cautions()]
        )
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


@dataclass(repr=False)
class Figures(Printable):
    """A test that Python returns as a Series, for the command line."""

    figures: pd.Series
    data: MetaData

    @property
    def table(self) -> pd.DataFrame:
        return self.figures.to_frame().T.rename_axis("test")

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        return [self.data._describe(), self.table]

    def to_dict(self) -> dict[str, Any]:
        return jsonable({"method": self.figures.name, **self.figures, "columns": self.data.columns})


class Fit(Printable, Questions):
    """The result of any estimator."""

    _predicted = "True effect in a new study"

    def __init__(self, design: Design, method: str, details: Iterable[str], notices: Iterable[Warning]) -> None:
        self._design, self._details, self._notices = design, list(details), list(notices)
        self.method = method
        self.statistics: dict[str, Any] = {}
        """Further figures that belong to the method, such as R² or Q."""

    @abstractmethod
    def _summary(self, level: float) -> pd.DataFrame: ...

    @property
    def data(self) -> MetaData:
        """The rows that were used."""
        return self._design.data

    @property
    def formula(self) -> str:
        return self._design.formula

    @property
    def warnings(self) -> list[str]:
        """Every notice about the data and the fit."""
        return [*self.data.notices, *map(str, self._notices)]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's `estimate`, `se`, `lower` and `upper`."""
        check_fraction("level", level)
        return self._summary(level).rename_axis("parameter")

    def predict(self, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The mean effect at given moderators, and the range of true effects that a new study would estimate.

        Without `newdata`, the moderators are at their averages. `se`, if the formula has it, is 0 unless given.
        """
        check_fraction("level", level)
        rows, index = self._design.rows_for(newdata)
        values = np.reshape(self._predict(rows, level, newdata), (-1, len(PREDICTION_COLUMNS)))
        return pd.DataFrame(values, index=index, columns=PREDICTION_COLUMNS)

    def pooled(self, level: float = 0.95) -> pd.Series:
        """The one-number answer: `predict()` as a Series."""
        return self.predict(level=level).iloc[0].rename("pooled mean")

    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """For log ratios: the pooled mean and the coefficients as ratios, with their limits."""
        if self.data.transform != "log":
            raise DataError(
                f"These data were not read as ratios, with {option('ratio', True)} or {option('transform', 'log')}."
            )
        return self.back_transformed(level)

    def back_transformed(self, level: float = 0.95) -> pd.DataFrame:
        """The pooled mean, with its limits and prediction interval, as a ratio, a correlation or a proportion.

        For ratios the slopes are given too. A slope in logits or in Fisher's z has no value on the original scale.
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

    def elasticity(self, column: str, at: float | None = None, level: float = 0.95) -> pd.Series:
        """A slope times mean(x) / mean(y). If the column was centred before it was read, give its mean as `at`."""
        names = self._design.names
        terms = matching(column, names) or matching(f"center({column})", names)
        columns = matching(column, list(self.data._table.columns))
        if not terms or not columns:
            raise DataError(f"An elasticity needs {column!r} as a linear term of the formula. {suggest(column, names)}")
        values = self.data._table[columns[0]]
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

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        level = self._level if level is None else level
        original: dict[str, Any] = {}
        if self.data.transform is not None:
            original = {"transform": self.data.transform, "back_transformed": self.back_transformed(level)}
        if self.data.transform == "log":
            original["ratios"] = original["back_transformed"]
        return jsonable(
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
        if name == "Intercept":
            return "mean where every moderator is 0" if self._design.has_moderators else "pooled mean"
        return (MEANINGS | {level.parameter: f"sd {level.share}" for level in self._design.levels}).get(name, "")

    @property
    def _pooled_name(self) -> str:
        return POOLED

    def _assumptions(self) -> str:
        return "".join(line.removeprefix("Assumes: ") for line in self._details if line.startswith("Assumes: "))

    def _findings(self) -> list[str]:
        pooled, lines = self.pooled(self._level), []
        if self._design.has_moderators:
            lines.append(
                f"{self._pooled_name.capitalize()}{self._design.average_words}: {with_interval(pooled, self._level)}"
            )
        if np.isfinite(pooled["prediction_lower"]):
            lines.append(f"{self._predicted} ({percent(self._level)} prediction interval): {prediction_range(pooled)}")
        if transform := transform_of(self.data):
            original = self.back_transformed(self._level).iloc[0]
            new = f"; in a new study, {prediction_range(original)}" if np.isfinite(pooled["prediction_lower"]) else ""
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
        heading = [self.method, *self.data._describe(), f"Formula: {self.formula}", *self._details]
        return [heading, table, self._findings()]
