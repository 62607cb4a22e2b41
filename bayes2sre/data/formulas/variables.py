"""A design's moderators as numbers, for finding out how they constrain one another."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.settings import is_categorical, moderators_of

_MAX_CATEGORIES = 12
_MAX_OUTSIDE_FORMULA = 60
_MAX_FACTOR_CATEGORIES = 40


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of numbers, or the indicator of one `category` of a column."""

    column: str
    values: np.ndarray
    in_formula: bool = True
    category: Any = None
    is_whole_column: bool = True
    """False for one category of more than two."""

    @cached_property
    def n_values(self) -> int:
        return len(np.unique(self.values))

    def setting(self, values: Mapping[str, Any]) -> float | None:
        """Its value in a scenario, or None if that leaves it at its average."""
        if self.column not in values:
            return None
        if self.category is not None:
            return float(label_text(values[self.column]).strip() == label_text(self.category))
        try:
            return float(values[self.column])
        except (TypeError, ValueError):
            return None  # Making the row says what is wrong with it.

    def is_moved(self, values: Mapping[str, Any]) -> bool:
        """Whether a scenario takes it away from its average."""
        value = self.setting(values)
        return value is not None and abs(value - self.values.mean()) > 1e-9 * np.ptp(self.values)


@dataclass(frozen=True, eq=False)
class RankedFactor(Variable):
    """A factor as one variable, whose values are the positions of its categories in `categories`."""

    categories: tuple[Any, ...] = ()

    def setting(self, values: Mapping[str, Any]) -> float | None:
        labels = [label_text(category) for category in self.categories]
        label = label_text(values[self.column]).strip() if self.column in values else None
        return float(labels.index(label)) if label in labels else None

    def is_moved(self, values: Mapping[str, Any]) -> bool:
        return self.setting(values) is not None

    def ranked_by(self, numbers: np.ndarray) -> RankedFactor:
        """The same factor, with its categories in the order of their means of `numbers`."""
        codes = self.values.astype(int)
        order = np.argsort(np.bincount(codes, numbers) / np.bincount(codes))
        return replace(self, values=1.0 * np.argsort(order)[codes], categories=tuple(self.categories[k] for k in order))

    def indicator(self, position: int) -> Variable:
        """The dummy for one of its categories."""
        rows = self.values == position
        return Variable(self.column, 1.0 * rows, category=self.categories[position], is_whole_column=False)


def factors_of(design: Design) -> list[RankedFactor]:
    """The moderators that the formula takes as categories, in the table's order."""
    table, used, factors = design.data._table, moderators_of(design), []
    for name in table:
        if name in used and is_categorical(design, name):
            codes, categories = pd.factorize(table[name], sort=True)
            if 2 <= len(categories) <= _MAX_FACTOR_CATEGORIES and codes.min() >= 0:
                factors.append(RankedFactor(name, 1.0 * codes, categories=tuple(categories)))
    return factors


def variables_of(design: Design) -> list[Variable]:
    """The variables to compare: the formula's moderators, `se` if it is read at 0, and the table's other columns."""
    data = design.data
    used = [name for name in data._table if name in moderators_of(design)]
    inside = [variable for name in used for variable in _as_variables(design, name, True)]
    if design.is_evaluated_at_zero_se:
        inside.append(Variable("se", data.standard_errors))
    taken = {*used, "se", *(name for role, name in data._roles.items() if role != "n")}
    others = [name for name in data._table if name not in taken][:_MAX_OUTSIDE_FORMULA]
    outside = [variable for name in others for variable in _as_variables(design, name, False)]
    return inside + sorted(outside, key=lambda variable: not variable.is_whole_column)[:_MAX_OUTSIDE_FORMULA]


def _as_variables(design: Design, name: str, in_formula: bool) -> list[Variable]:
    """A column as one numeric variable or as dummies; none if it is constant, has gaps or has many categories."""
    column = design.data._table[name]
    count = column.nunique()
    if count < 2 or column.isna().any():
        return []
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float)
        return [Variable(name, values, in_formula)] if np.abs(values).max() < 1e50 else []
    if count > _MAX_CATEGORIES:
        return []
    codes, categories = pd.factorize(column, sort=True)
    return [
        Variable(name, 1.0 * (codes == code), in_formula, categories[code], count == 2)
        for code in ([1] if count == 2 else range(count))
    ]


def log_p_of_arrangement(variable: Variable, studies: np.ndarray) -> float:
    """The log probability that shuffling a variable leaves it unchanged. A study's equal values count once."""
    _, codes = np.unique(variable.values, return_inverse=True)
    counts = np.bincount(np.unique(studies * variable.n_values + codes) % variable.n_values)
    return _log_p_of_counts(counts)


def log_p_of_nesting(inner: np.ndarray, outer: np.ndarray) -> float:
    """An upper bound on the log p-value of each `inner` value having just one `outer` value; 0 if that is not so."""
    n_inner = len(np.unique(inner))
    if len(np.unique(np.column_stack([inner, outer]), axis=0)) > n_inner:
        return 0.0
    counts = np.unique(outer, return_counts=True)[1]
    return _log_p_of_counts(counts) + n_inner * math.log(len(counts))


def _log_p_of_counts(counts: np.ndarray) -> float:
    """The log probability of one given order of values that occur this many times each."""
    return sum(math.lgamma(count + 1) for count in counts) - math.lgamma(counts.sum() + 1)
