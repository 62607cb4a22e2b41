"""Turning a checked formula into columns, for the fitted data and for new rows."""

from __future__ import annotations

import math
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from bayes2sre.data.columns import find_column, matching
from bayes2sre.data.formulas.expressions import NAMESPACE, Expression, parse_expression
from bayes2sre.data.formulas.syntax import parse_formula
from bayes2sre.data.limits import MAX_MODEL_CELLS, MAX_MODEL_COLUMNS, check_limit
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.reading.cells import as_text, type_column
from bayes2sre.data.reading.numbers import NumberStyle
from bayes2sre.errors import DataError, name_rows, quoted


class Terms:
    """A checked formula. `columns` maps each name in it to a column, or to None for the standard error.

    A column that equals the standard error or its square, such as `vi`, counts as that whatever it is called.
    """

    def __init__(self, formula: str, data: MetaData) -> None:
        self.text = formula
        available = list(data._table.columns)
        self._formula = parse_formula(formula, available, data._roles["estimate"])
        self._expressions: dict[str, Expression] = {}
        for term in self._formula:
            for factor in term.factors:
                if factor.eval_method.value == "python":
                    self._expressions[factor.expr] = parse_expression(factor.expr)
                elif factor.eval_method.value == "lookup":
                    self._expressions[factor.expr] = parse_expression(f"`{factor.expr}`")
        self.columns = {
            name: None if name == "se" else find_column(name, available, f"the formula {formula!r}")
            for expression in self._expressions.values()
            for name in expression.names
        }
        self._powers = {name: power for name, used in self.columns.items() if (power := _power_of_se(used, data))}
        self.columns |= dict.fromkeys(self._powers)
        if data._roles["estimate"] in self.columns.values():
            raise DataError(f"The estimate ({data._roles['estimate']!r}) cannot be a moderator of itself.")
        for expression in self._expressions.values():
            for name in expression.names:
                self._check_use(name, expression, data)

    def _check_use(self, name: str, expression: Expression, data: MetaData) -> None:
        column = self.columns[name]
        if column is None:
            return
        if column in data._doubts and expression.factor != name:
            raise DataError(f"{data._doubts[column]} If its values are categories, write C({name}).")
        if name in expression.in_arithmetic and not pd.api.types.is_numeric_dtype(data._table[column]):
            raise DataError(f"Column {column!r} holds text, so the formula cannot do arithmetic on it.")

    def _frame(self, data: MetaData) -> pd.DataFrame:
        columns = {
            name: data.standard_errors ** self._powers[name] if column is None else data._table[column]
            for name, column in self.columns.items()
        }
        return self._typed(pd.DataFrame(columns, index=data._table.index))

    def _typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        factors = {expression.factor for expression in self._expressions.values()}
        computed = {name for expression in self._expressions.values() for name in expression.in_arithmetic}
        for name, column in frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                frame[name] = column.cat.remove_unused_categories()
            elif not pd.api.types.is_numeric_dtype(column):
                frame[name] = column.astype(object)
            elif name in factors - computed and (column % 1 == 0).all() and column.abs().max() < 2**31:
                frame[name] = column.astype("int64")  # so that a level reads 2003, not 2003.0
        return frame

    def fit(self, data: MetaData) -> tuple[tuple[str, ...], np.ndarray]:
        frame = self._frame(data)
        self._numeric = {name for name, column in frame.items() if pd.api.types.is_numeric_dtype(column)}
        self._check_size(frame)
        matrix = self._evaluate(self._formula, frame)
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
        return names, self._finite(matrix, frame.index)

    def _check_size(self, frame: pd.DataFrame) -> None:
        """Count columns before making them: a factor with a level for each row would fill the memory."""
        widths = {}
        for text, expression in self._expressions.items():
            categorical = [
                name
                for name in expression.names
                if name == expression.factor or (name not in self._numeric and not re.search("[=<>]", text))
            ]
            if expression.factor is None and "C(" in text:
                categorical = [] if re.search("[=<>]", text) else expression.names
            levels = math.prod(max(1, frame[name].nunique() - 1) for name in categorical)
            widths[text] = levels * expression.basis_columns
        columns = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self._formula)
        _check_columns(columns, len(frame))

    def _evaluate(self, spec: Any, frame: pd.DataFrame) -> Any:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(frame, context=dict(NAMESPACE), na_action="ignore", output="numpy")
        except DataMismatchWarning as mismatch:
            unseen = re.search(r"\{.*\}", str(mismatch))
            raise DataError(f"A category was not in the fitted data: {unseen[0] if unseen else mismatch}") from mismatch
        except Exception as error:
            raise DataError(f"The formula {self.text!r} cannot be evaluated: {error}") from error

    def _finite(self, matrix: Any, rows: pd.Index) -> np.ndarray:
        values = np.array(matrix, dtype=float)
        if (bad := ~(np.abs(values) < 1e100)).any():
            names = np.array(self._spec.column_names)[bad.any(axis=0)]
            raise DataError(
                f"{quoted(names)} is infinite or undefined in {name_rows(rows[bad.any(axis=1)])}. "
                "Change the formula, or filter those rows out."
            )
        return values

    def apply(self, new: pd.DataFrame) -> np.ndarray:
        """Rows for new moderators, with the centring and the categories of the fitted data."""
        new = new.set_axis([str(name) for name in new.columns], axis=1)
        given = list(new.columns)
        frame = pd.DataFrame(index=pd.RangeIndex(len(new)))
        for name, column in self.columns.items():
            if column is None and not matching(name, given):
                source = next((other for other in ("se", *self._powers) if matching(other, given)), None)
                errors = 0.0 if source is None else _given(new, source, True) ** (1 / self._powers.get(source, 1))
                frame[name] = errors ** self._powers[name]
            else:
                frame[name] = _given(new, column or name, name in self._numeric)
        return self._finite(self._evaluate(self._spec, self._typed(frame)), new.index)

    def at_zero_se(self, data: MetaData) -> np.ndarray | None:
        """The design for infinitely precise estimates, if the formula has `se` and makes sense there."""
        errors = [name for name, column in self.columns.items() if column is None]
        if not errors:
            return None
        frame = self._frame(data).assign(**dict.fromkeys(errors, 0.0))
        try:
            return self._finite(self._evaluate(self._spec, frame), frame.index)
        except DataError:
            return None


def _power_of_se(column: str | None, data: MetaData) -> int:
    """1 for the standard error, 2 for the variance, and 0 for any other column."""
    if column is None or column == data._roles.get("se"):
        return 1
    values, se = data._table[column], data.standard_errors
    if not pd.api.types.is_numeric_dtype(values) or np.ptp(se) == 0:
        return 0
    return next((power for power in (1, 2) if np.allclose(values, se**power, rtol=1e-6, atol=0)), 0)


def _given(new: pd.DataFrame, name: str, numeric: bool) -> pd.Series:
    values = new[find_column(name, list(new.columns), "the prediction")].reset_index(drop=True)
    values = type_column(values.astype(object), NumberStyle(new, "."))[0] if numeric else as_text(values)
    if numeric and not pd.api.types.is_numeric_dtype(values):
        raise DataError(f"{name!r} was a number in the fitted data, and must be one to predict.")
    if values.isna().any():
        raise DataError(f"{name!r} is missing in {name_rows(new.index[values.isna().to_numpy()])}.")
    return values


def _check_columns(columns: int, rows: int) -> None:
    remedy = "Use fewer moderators, and check that no column of numbers is being taken for categories."
    check_limit(columns, MAX_MODEL_COLUMNS, "model columns", remedy)
    check_limit(columns * rows, MAX_MODEL_CELLS, "model cells (rows times columns)", remedy)
