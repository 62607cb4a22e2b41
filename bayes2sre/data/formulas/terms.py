"""Turning a checked formula into columns, for the fitted data and for new rows."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from bayes2sre.data.cells.column_types import as_text, near_duplicates, type_column
from bayes2sre.data.cells.dates import DateColumn
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.cells.missing import suspected_codes
from bayes2sre.data.cells.numbers import NumberStyle
from bayes2sre.data.columns import find_column, matching
from bayes2sre.data.expression_parser import Node
from bayes2sre.data.expressions.values import Value
from bayes2sre.data.formulas.design import Term
from bayes2sre.data.formulas.error_columns import error_column, near_miss_notices
from bayes2sre.data.formulas.factors import Factors, is_condition, is_offset, uses
from bayes2sre.data.formulas.rank import dependencies
from bayes2sre.data.formulas.syntax import as_typed, parse_formula
from bayes2sre.data.limits import MAX_MODEL_CELLS, MAX_MODEL_COLUMNS, check_limit
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import DataError, DataWarning, emit
from bayes2sre.text.phrases import counted, listing, name_rows, quoted

_PARAMETER_NAMES = ("sigma_eta", "sigma_mu", "sigma_total", "rho", "kappa", "omega")
"""A moderator with one of these names is shown as I(name), so that a summary's rows stay distinct."""


class Terms:
    """A checked formula. `columns` maps each name in it to a column, or to None for the standard error.

    A column that is the standard error or its square, such as `vi`, counts as that whatever it is called. It may be
    rounded or winsorised, unless `exact_errors_only`.
    """

    def __init__(self, formula: str, data: MetaData, exact_errors_only: bool = False) -> None:
        self.text = formula
        available = list(data._table.columns)
        self._formula, self._factors = parse_formula(formula, available, data._roles["estimate"])
        self._roles: dict[str, set[str]] = {}
        for node in self._factors.values():
            for name, role in uses(node):
                self._roles.setdefault(name, set()).add(role)
        self.columns = {
            name: None if name == "se" else find_column(name, available, f"the formula {formula!r}")
            for name in self._roles
        }
        self._errors = {
            name: found
            for name, used in self.columns.items()
            if (found := error_column(used, data, exact_errors_only or "categories" in self._roles[name]))
        }
        self.has_inexact_errors = any(not error_column(self.columns[name], data, True) for name in self._errors)
        """Whether a column counts as the error only because rounding or winsorising is allowed for."""
        self.columns |= dict.fromkeys(self._errors)
        if data._roles["estimate"] in self.columns.values():
            raise DataError(f"The estimate ({data._roles['estimate']!r}) cannot be a moderator of itself.")
        for name, column in self.columns.items():
            if column in data._unusable and self._roles[name] != {"categories"}:
                raise DataError(f"{data._unusable[str(column)]} If its values are categories, write C({name}).")
        self.notices: list[str] = []
        self.listed: list[Term] = []
        self.dates: dict[str, DateColumn] = {}
        """For each name that is used as dates, those of the fitted rows."""
        self._date_categories: dict[str, DateColumn] = {}
        self._extremes: dict[str, np.ndarray] = {}
        self._memory: dict[Node, dict[str, Any]] = {}
        self._left_out: dict[int, np.ndarray] = {}
        """The columns that empty cells make redundant, each with the combination that gives it."""

    def _frame(self, data: MetaData) -> pd.DataFrame:
        """The formula's variables for the fitted rows, under the names that it uses."""
        columns = {
            name: self._errors[name].at(data.standard_errors) if column is None else data._table[column]
            for name, column in self.columns.items()
        }
        return pd.DataFrame(columns, index=data._table.index)

    def _evaluator(self, frame: pd.DataFrame, dates: dict[str, DateColumn]) -> Factors:
        """An evaluator of factors on these variables."""
        values = {}
        for name, column in frame.items():
            roles = self._roles[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.cat.remove_unused_categories()
            elif not pd.api.types.is_numeric_dtype(column):
                column = column.astype(object)
            elif (
                "categories" in roles
                and "arithmetic" not in roles
                and ((column % 1 == 0) & (abs(column) < 2**31)).all()
            ):
                column = column.astype("int64")  # so that a level reads 2003, not 2003.0
            values[name] = Value.of_column(column, dates.get(name))
        return Factors(values.__getitem__, self._memory)

    def fit(self, data: MetaData) -> tuple[tuple[str, ...], np.ndarray]:
        """Make the design matrix and its columns' names, and remember what is needed to make new rows like it."""
        frame = self._frame(data)
        self._numeric = {name for name, column in frame.items() if pd.api.types.is_numeric_dtype(column)}
        for name, column in self.columns.items():
            if column is not None:
                self._inspect(name, data._table[column], data)
        evaluate = self._evaluator(frame, self.dates)
        with self._evaluating():
            factors = {name: evaluate.for_formulaic(node) for name, node in self._factors.items()}
        # Count columns before making them: a factor with a level for each row would fill the memory.
        widths = (math.prod(factors.get(part.expr, (0, 1))[1] for part in term.factors) for term in self._formula)
        _check_columns(sum(widths), len(frame))
        values = {name: values for name, (values, _) in factors.items()}
        matrix = self._materialise(self._formula, values, len(frame))
        self._spec = matrix.model_spec
        names = tuple(self._spec.column_names)
        if not names:
            raise DataError(f"The formula {self.text!r} has no terms. For the mean alone, write '~ 1'.")
        if len(set(names)) < len(names) or "Intercept" in self.columns:
            raise DataError(f"Two terms of the formula {self.text!r} have one name. Rename the column.")
        _check_columns(len(names), len(frame))
        for term, indices in self._spec.term_indices.items():
            if not indices:
                raise DataError(f"The term {str(term)!r} has one value in every row, so it is collinear. Remove it.")
        self.notices += evaluate.notices
        self.notices += [
            f"Column {name!r} holds dates, such as {self.dates[name].example}. It is fitted as a trend in years; "
            f"write C({name}) for one category per date."
            for name in evaluate.trends
        ]
        self._note_conditions_without_margin()
        matrix = np.array(matrix, dtype=float)
        if (bad := _undefined(matrix)).any():
            raise DataError(
                f"{quoted(np.array(names)[bad.any(axis=0)])} is infinite or undefined in "
                f"{name_rows(frame.index[bad.any(axis=1)])}. Change the formula, or filter those rows out."
            )
        self._leave_out_empty_cells(matrix, values)
        kept = [position for position in range(len(names)) if position not in self._left_out]
        names = tuple(f"I({name})" if name in _PARAMETER_NAMES else name for name in names)
        self.listed = [
            self._described(term, tuple(names[position] for position in positions if position in kept))
            for term, positions in self._spec.term_indices.items()
            if str(term) != "1"
        ]
        return tuple(names[position] for position in kept), matrix[:, kept] if self._left_out else matrix

    @property
    def has_intercept(self) -> bool:
        return any(str(term) == "1" for term in self._formula)

    def outline(self) -> list[Term]:
        """The terms before any is fitted, and so without their columns."""
        return [self._described(term, ()) for term in self._formula if str(term) != "1"]

    def _described(self, term: Any, columns: tuple[str, ...]) -> Term:
        """One of formulaic's terms as a `Term`."""
        factors = {part.expr: self._factors[part.expr] for part in term.factors if part.expr in self._factors}
        used = [(self.columns[name] or "se", role) for node in factors.values() for name, role in uses(node)]
        typed = ":".join(as_typed(name, node) for name, node in factors.items())
        sources = frozenset(name for name, _ in used)
        categories = frozenset(name for name, role in used if role == "categories")
        fixed = any(map(is_offset, factors.values()))
        return Term(":".join(factors), columns, frozenset(factors), sources, categories, typed, fixed)

    def _inspect(self, name: str, column: pd.Series, data: MetaData) -> None:
        """Record a column's dates and range, and add notices about values that look mistaken."""
        dates = data._dates.column(column)
        if self._roles[name] == {"categories"}:
            if dates and not dates.problem:
                self._date_categories[name] = dates
        elif dates is not None:
            self.dates[name] = dates
            self.notices += dates.notices
        elif name in self._numeric:
            self.notices += suspected_codes(column) + near_miss_notices(str(column.name), data)
            self._extremes[name] = np.unique(column.quantile(np.linspace(0, 1, 9), "nearest"))
        if column.dtype.kind == "O" and name not in self.dates and (alike := near_duplicates(column)):
            self.notices.append(
                f"Column {column.name!r} has categories that differ only in case or spacing, and are fitted "
                f"separately: {alike}."
            )

    def _note_conditions_without_margin(self) -> None:
        """Add a notice for each condition whose term is in the formula without the same term less the condition.

        R takes a condition as two categories, and Stata as a number. They agree only if that lower term is there.
        """
        terms = [{part.expr for part in term.factors} - {"1"} for term in self._formula]
        for term in terms:
            self.notices += [
                f"{name!r} is fitted as 1 or 0, so where it is false its term is 0. To estimate both cases, as R "
                "would, write C(...) around the condition."
                for name in sorted(term)
                if is_condition(self._factors.get(name)) and term - {name} not in terms
            ]

    def _leave_out_empty_cells(self, matrix: np.ndarray, values: dict[str, Any]) -> None:
        """Mark the columns that empty cells make redundant.

        An interaction of categories has a column for every combination, also for those that no row has.
        """
        for term, indices in self._spec.term_indices.items():
            empty = _empty_cells({part.expr: values[part.expr] for part in term.factors if part.expr in values})
            if empty and (redundant := {k: weights for k, weights in dependencies(matrix).items() if k in indices}):
                self._left_out |= redundant
                self.notices.append(
                    f"No row has {listing(empty, 6)}. So {str(term)!r} has {counted(len(redundant), 'coefficient')} "
                    "fewer, and nothing can be predicted for such rows."
                )

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Silence formulaic's warnings, and turn its errors into a `DataError`."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                yield
        except DataError:
            raise
        except DataMismatchWarning as mismatch:
            unseen = re.search(r"\{.*\}", str(mismatch))
            raise DataError(f"A category was not in the fitted data: {unseen[0] if unseen else mismatch}") from mismatch
        except Exception as error:
            raise DataError(f"The formula {self.text!r} cannot be evaluated: {error}") from error

    def _materialise(self, spec: Any, values: dict[str, Any], n_rows: int) -> Any:
        """Have formulaic make the matrix from factors that are already evaluated."""
        with self._evaluating():
            rows = pd.DataFrame(index=pd.RangeIndex(n_rows))
            return spec.get_model_matrix(rows, context=values, na_action="ignore", output="numpy")

    def _why_undefined(self, frame: pd.DataFrame, bad: np.ndarray) -> str:
        """The message for new rows at which a term is undefined.

        It names the values at fault and no rows, since those of a marginal mean are copies of sound fitted rows.
        """
        row = int(bad.any(axis=1).argmax())
        faulty = [term for term, positions in self._spec.term_indices.items() if bad[row, list(positions)].any()]
        term = min(faulty, key=lambda term: len(term.factors))
        nodes = [self._factors[part.expr] for part in term.factors if part.expr in self._factors]
        names = list(dict.fromkeys(name for node in nodes for name, _ in uses(node)))
        setting = " and ".join(f"{name} = {label_text(frame[name].iloc[row])}" for name in names)
        advice = "Choose a value at which it is defined."
        if unset := [name for name in names if name in self._errors and frame[name].iloc[row] == 0]:
            advice = f"Give {unset[0]!r} a value above 0."
        elif len(names) == 1 and names[0] in self._extremes:
            low, high = self._extremes[names[0]][[0, -1]]
            advice = f"Choose another value: in the fitted data, {names[0]!r} runs from {low:g} to {high:g}."
        return f"Nothing can be predicted at {setting}, where {str(term)!r} is infinite or undefined. {advice}"

    def _rows(self, frame: pd.DataFrame, dates: dict[str, DateColumn]) -> np.ndarray:
        """The design rows for these variables, with NaN for a row in an empty cell."""
        evaluate = self._evaluator(frame, dates)
        with self._evaluating():
            values = {name: evaluate.for_formulaic(node)[0] for name, node in self._factors.items()}
        matrix = np.array(self._materialise(self._spec, values, len(frame)), dtype=float)
        if (bad := _undefined(matrix)).any():
            raise DataError(self._why_undefined(frame, bad))
        outside = np.zeros(len(matrix), dtype=bool)
        for column, weights in self._left_out.items():
            outside |= np.abs(matrix @ weights - matrix[:, column]) > 1e-6 * (np.abs(matrix) @ np.abs(weights))
        matrix[outside] = np.nan
        return np.delete(matrix, list(self._left_out), axis=1)

    def apply(self, new: pd.DataFrame) -> np.ndarray:
        """Rows for new moderators, with the centring and the categories of the fitted data. NaN in an empty cell."""
        new = new.set_axis([str(name) for name in new.columns], axis=1)
        given = list(new.columns)
        frame = pd.DataFrame(index=pd.RangeIndex(len(new)))
        for name, column in self.columns.items():
            if column is None and not matching(name, given):
                frame[name] = self._errors[name].at(self._errors_in(new))
            else:
                frame[name] = _given(new, column or name, name in self._numeric)
        for name, dates in self._date_categories.items():
            frame[name] = frame[name].map(dates.as_in_column)
        for name, fitted in self._extremes.items():
            given_values = frame[name].set_axis(new.index)
            emit(map(DataWarning, suspected_codes(given_values, fitted=fitted)))
        return self._rows(frame, {name: dates.like(frame[name]) for name, dates in self.dates.items()})

    def _errors_in(self, new: pd.DataFrame) -> np.ndarray:
        """The standard errors of new rows, from whichever column gives them, and else 0."""
        powers = {"se": 1} | {name: found.power for name, found in self._errors.items()}
        for name, power in powers.items():
            if matching(name, list(new.columns)):
                return (_given(new, name, True) ** (1 / power)).to_numpy(float)
        return np.zeros(len(new))

    def at_zero_se(self, data: MetaData) -> np.ndarray | None:
        """The design for infinitely precise estimates, if the formula has `se` and makes sense there."""
        errors = [name for name, column in self.columns.items() if column is None]
        if not errors:
            return None
        try:
            matrix = self._rows(self._frame(data).assign(**dict.fromkeys(errors, 0.0)), self.dates)
        except DataError:
            return None
        return None if np.isnan(matrix).any() else matrix


def _empty_cells(factors: dict[str, Any]) -> list[str]:
    """The first few combinations of a term's categories and dummies that no row has."""
    plain = {name: getattr(values, "__wrapped__", values) for name, values in factors.items()}
    if len(plain) < 2 or not any(isinstance(values, pd.Series) for values in plain.values()):
        return []
    cells = pd.DataFrame(
        {name: v for name, v in plain.items() if isinstance(v, pd.Series) or (np.ndim(v) == 1 and len(set(v)) == 2)}
    ).drop_duplicates()
    seen = set(cells.itertuples(index=False, name=None))
    absent = (cell for cell in product(*(sorted(set(column)) for _, column in cells.items())) if cell not in seen)
    return [" with ".join(f"{name} {v!r}" for name, v in zip(cells, cell, strict=True)) for cell in islice(absent, 100)]


def _undefined(matrix: np.ndarray) -> np.ndarray:
    """Which entries are NaN, infinite or too large to compute with."""
    return ~(np.abs(matrix) < 1e100)


def _given(new: pd.DataFrame, name: str, numeric: bool) -> pd.Series:
    """A moderator's column in new rows, checked to be complete and of the type that was fitted."""
    values = new[find_column(name, list(new.columns), "the prediction")].reset_index(drop=True)
    values = values if values.dtype.kind in "iuf" else values.astype(object)
    values = type_column(values, NumberStyle(new, "."))[0] if numeric else as_text(values)
    if numeric and not pd.api.types.is_numeric_dtype(values):
        raise DataError(f"{name!r} was a number in the fitted data, and must be one to predict.")
    if values.isna().any():
        raise DataError(f"{name!r} is missing in {name_rows(new.index[values.isna().to_numpy()])}.")
    return values


def _check_columns(columns: int, rows: int) -> None:
    """Refuse a design matrix that is too large."""
    remedy = "Use fewer moderators, and check that no column of numbers is being taken for categories."
    check_limit(columns, MAX_MODEL_COLUMNS, "model columns", remedy)
    check_limit(columns * rows, MAX_MODEL_CELLS, "model cells (rows times columns)", remedy)
