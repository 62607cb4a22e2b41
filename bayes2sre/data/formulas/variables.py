"""A design's moderators as numbers, for finding out how they constrain one another."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.settings import moderators_of

_MOST_CATEGORIES = 12
_MOST_OUTSIDE_FORMULA = 60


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


def variables_of(design: Design) -> list[Variable]:
    """The formula's moderators in the table's order, `se` if it is read at 0, and then the table's other columns."""
    data = design.data
    used = [name for name in data._table if name in moderators_of(design)]
    inside = [variable for name in used for variable in _as_variables(design, name, True)]
    if design.reads_at_zero_se:
        inside.append(Variable("se", data.standard_errors))
    taken = {*used, "se", *(name for role, name in data._roles.items() if role != "n")}
    others = [name for name in data._table if name not in taken][:_MOST_OUTSIDE_FORMULA]
    outside = [variable for name in others for variable in _as_variables(design, name, False)]
    return inside + sorted(outside, key=lambda variable: not variable.is_whole_column)[:_MOST_OUTSIDE_FORMULA]


def _as_variables(design: Design, name: str, in_formula: bool) -> list[Variable]:
    column = design.data._table[name]
    count = column.nunique()
    if count < 2 or column.isna().any():
        return []
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float)
        return [Variable(name, values, in_formula)] if np.abs(values).max() < 1e50 else []
    if count > _MOST_CATEGORIES:
        return []
    codes, categories = pd.factorize(column, sort=True)
    return [
        Variable(name, 1.0 * (codes == code), in_formula, categories[code], count == 2)
        for code in ([1] if count == 2 else range(count))
    ]


def log_chance_of_arrangement(variable: Variable, studies: np.ndarray) -> float:
    """The log probability that shuffling its values leaves each where it is. A study's equal values count once."""
    _, codes = np.unique(variable.values, return_inverse=True)
    counts = np.bincount(np.unique(studies * variable.n_values + codes) % variable.n_values)
    return sum(math.lgamma(count + 1) for count in counts) - math.lgamma(counts.sum() + 1)
