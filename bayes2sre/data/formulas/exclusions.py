"""Values of two moderators that never occur together, as with dummies made from one factor, or nested factors."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np

from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.variables import RankedFactor, Variable, log_p_of_nesting

_ALPHA_EXCLUSION, _ALPHA_IMPLICATION = 0.05, 0.001
"""The probability of any false alarm. Exclusion is the more usual, so less evidence will do."""
_ALPHA_NAMED_ALIKE = 0.25
_ALPHA_FACTORS = 0.005
"""The probability of any false alarm among the empty cells of factors."""


@dataclass(frozen=True, eq=False)
class State:
    """A variable with two values, at its higher or its lower one."""

    variable: Variable
    high: bool

    @property
    def rows(self) -> np.ndarray:
        return (self.variable.values == self.variable.values.max()) == self.high

    def share(self, values: Mapping[str, Any]) -> float:
        """The share of rows that a scenario puts in this state."""
        if (value := self.variable.setting(values)) is None:
            return float(self.rows.mean())
        higher = float((value - self.variable.values.min()) / np.ptp(self.variable.values))
        return higher if self.high else 1 - higher

    def words(self) -> str:
        """The state as a condition, such as `method = iv`."""
        name, category = self.variable.column, self.variable.category
        if category is not None:
            return f"{name} {'=' if self.high else '!='} {label_text(category)}"
        return f"{name} = {label_text(self.variable.values[self.rows][0])}"


def find_exclusions(variables: list[Variable], studies: np.ndarray, order: list[str]) -> list[tuple[State, State]]:
    """Find pairs of dummies' states that no row has, and not by coincidence.

    `order` is that of the table's columns.
    """
    binary = [variable for variable in variables if variable.n_values == 2]
    dummies = [variable for variable in binary if variable.in_formula and variable.is_whole_column]
    dummy_sets = _dummy_sets(binary, order, studies)
    found = []
    for first, second in combinations(dummies, 2):
        for highs in product((True, False), repeat=2):
            states = State(first, highs[0]), State(second, highs[1])
            if (states[0].rows & states[1].rows).any():
                continue
            alpha = (_ALPHA_EXCLUSION if all(highs) else _ALPHA_IMPLICATION) / math.comb(len(dummies), 2)
            if all(highs) and _named_alike(first.column, second.column):
                alpha = _ALPHA_NAMED_ALIKE
            one_factor = all(highs) and any(first in each and second in each for each in dummy_sets)
            if one_factor or _p_of_empty_cell(states[0].rows, states[1].rows, studies) < alpha:
                found.append(states)
    return found


def find_empty_cells(
    factors: list[RankedFactor], variables: list[Variable], studies: np.ndarray
) -> list[tuple[State, State]]:
    """Pairs of states that no row has, and not by chance, where one is of a factor with three or more categories.

    The other is of a factor or a dummy. Two columns with two values each are left to `find_exclusions`.
    """
    columns: dict[Variable, list[State]] = {factor: _states_of(factor) for factor in factors}
    for variable in variables:
        is_dummy = variable.in_formula and variable.is_whole_column and variable.n_values == 2
        if is_dummy and all(variable.column != factor.column for factor in factors):
            columns[variable] = [State(variable, True), State(variable, False)]
    pairs = [pair for pair in combinations(columns, 2) if max(column.n_values for column in pair) > 2]
    n_cells = sum(first.n_values * second.n_values for first, second in pairs)
    found = []
    for first, second in pairs:
        # One row stands for all those of its study that have the same two values.
        kept = np.unique(np.column_stack([studies, first.values, second.values]), axis=0, return_index=True)[1]
        is_nested = any(
            log_p_of_nesting(inner.values[kept], outer.values[kept]) < math.log(_ALPHA_FACTORS / len(pairs))
            for inner, outer in ((first, second), (second, first))
        )
        ones, others = (np.array([state.rows[kept] for state in columns[column]]) for column in (first, second))
        for one, other in np.argwhere(~(ones @ others.T)):
            if is_nested or _p_of_empty_cell(ones[one], others[other], studies[kept]) < _ALPHA_FACTORS / n_cells:
                found.append((columns[first][one], columns[second][other]))
    return found


def _states_of(factor: RankedFactor) -> list[State]:
    """Being in each category and, if there are more than two, being outside each."""
    indicators = [factor.indicator(position) for position in range(factor.n_values)]
    sides = (True, False) if factor.n_values > 2 else (True,)
    return [State(indicator, high) for high in sides for indicator in indicators]


def _dummy_sets(binary: list[Variable], order: list[str], studies: np.ndarray) -> list[list[Variable]]:
    """Sets of dummies that the table shows to be of one factor.

    They stand side by side and never meet, and either add up to 1 or are too many for that to be chance. Or else each
    marks a category of one column.
    """
    columns = [variable for variable in binary if variable.is_whole_column]
    columns.sort(key=lambda variable: order.index(variable.column) if variable.column in order else len(order))
    rows = {variable: State(variable, True).rows for variable in binary}
    found = []
    for start in range(len(columns)):
        covered = rows[columns[start]]
        p_value = 1.0
        for stop in range(start + 1, len(columns)):
            added = rows[columns[stop]]
            if (covered & added).any():
                break
            p_value *= _p_of_empty_cell(covered, added, studies)
            covered = covered | added
            if covered.all() or p_value < _ALPHA_EXCLUSION / len(columns):
                found.append(columns[start : stop + 1])
    marks: dict[str, set[bytes]] = {}
    for variable in binary:
        if not variable.is_whole_column:
            marks.setdefault(variable.column, set()).add(rows[variable].tobytes())
    # A column that names the studies would match any dummy that is set in just one.
    return found + [
        [variable for variable in columns if rows[variable].tobytes() in categories]
        for categories in marks.values()
        if len(categories) != studies.max() + 1
    ]


def _named_alike(first: str, second: str) -> bool:
    """Whether both are a common stem and then a category, as `pandas.get_dummies` and Stata name them."""
    stems = [re.split(r"[_.: ](?=[^_.: ]+$)", name.casefold()) for name in (first, second)]
    return all(len(stem) == 2 for stem in stems) and stems[0][0] == stems[1][0] not in ("is", "has", "d", "dummy")


def _p_of_empty_cell(first: np.ndarray, second: np.ndarray, studies: np.ndarray) -> float:
    """Fisher's exact p-value of two sets of rows having none in common. A study's like rows count once."""
    counts = np.bincount(np.unique(3 * studies + first + 2 * second) % 3, minlength=3)
    neither, one, other = map(int, counts)
    log_numerator = math.lgamma(neither + one + 1) + math.lgamma(neither + other + 1)
    return math.exp(log_numerator - math.lgamma(neither + 1) - math.lgamma(neither + one + other + 1))
