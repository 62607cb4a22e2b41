"""formulaic, behind the checks of `expressions`."""

from __future__ import annotations

import keyword
import math
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning

from bayes2sre.data.columns import find_column, matching
from bayes2sre.data.expressions import NAMESPACE, Expression, parse_expression, quote_names
from bayes2sre.data.limits import MAX_MODEL_CELLS, MAX_MODEL_COLUMNS, check_limit
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.moderators import as_text, type_column
from bayes2sre.data.numbers import NumberStyle
from bayes2sre.errors import DataError, name_rows, quoted

_MOST_CROSSINGS = 12


class Terms:
    """A checked formula. `columns` maps each name in it to a column, or to None for the standard error."""

    def __init__(self, formula: str, data: MetaData) -> None:
        self.text = formula
        available = list(data._table.columns)
        self._formula = _parse(quote_names(formula, available), data)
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
        if "se" in data._roles:
            self.columns = {name: None if used == data._roles["se"] else used for name, used in self.columns.items()}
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
            name: data.standard_errors if column is None else data._table[column]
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
                frame[name] = 0.0
                continue
            values = new[find_column(column or name, given, "the prediction")].reset_index(drop=True)
            if name in self._numeric:
                values, _ = type_column(values.astype(object), NumberStyle(new, "."))
                if not pd.api.types.is_numeric_dtype(values):
                    raise DataError(f"{name!r} was a number in the fitted data, and must be one to predict.")
            else:
                values = as_text(values)
            if values.isna().any():
                raise DataError(f"{name!r} is missing in {name_rows(new.index[values.isna().to_numpy()])}.")
            frame[name] = values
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


def _check_columns(columns: int, rows: int) -> None:
    remedy = "Use fewer moderators, and check that no column of numbers is being taken for categories."
    check_limit(columns, MAX_MODEL_COLUMNS, "model columns", remedy)
    check_limit(columns * rows, MAX_MODEL_CELLS, "model cells (rows times columns)", remedy)


def _parse(text: str, data: MetaData) -> Any:
    left, tilde, right = text.partition("~")
    if tilde and left.strip() and not matching(left.strip(" `"), [data._roles["estimate"]]):
        raise DataError(f"The left side of a formula is always the estimate. Write '~{right}'.")
    right = right if tilde else left
    _check_operators(right)
    # Inside a call, formulaic drops the backticks that protect a name such as lambda. Columns match without the "_".
    right = re.sub(rf"(\([^()]*?)`({'|'.join(keyword.kwlist)})`", r"\1\2_", right)
    try:
        formula = Formula(right)
    except Exception as error:
        raise DataError(f"Cannot understand the formula {text!r}: {str(error).splitlines()[0]}") from error
    if not right.strip() or not hasattr(formula, "differentiate") or hasattr(formula, "_structure"):
        raise DataError(f"The formula {text!r} must be one sum of moderators, such as '~ year + method'.")
    check_limit(len(formula), MAX_MODEL_COLUMNS, "model columns", "Use fewer terms.")
    return formula


def _check_operators(text: str) -> None:
    """Refuse what formulaic would silently read otherwise than meant, or expand without end."""
    outside = re.sub(r"`[^`]*`|\{[^}]*\}", "x", text)
    while (shorter := re.sub(r"\w\([^()]*\)", "x", outside)) != outside:
        outside = shorter
    if "#" in outside or re.search(r"(?<![\w.])[ic]\.[A-Za-z]", outside):
        raise DataError("In a formula, write C(x) for Stata's i.x, x for c.x, a:b for a#b, and a * b for a##b.")
    if "|" in outside:
        raise DataError("Leave random effects out of the formula: the study column provides them.")
    if power := re.search(r"([\w.]+)\s*(?:\*\*|\^)\s*(\d+)", outside):
        raise DataError(f"In a formula, {power[0]!r} is not a power. Write I({power[1]} ** {power[2]}).")
    n_names = len(set(re.findall(r"[A-Za-z_]\w*", text)))
    crossings = max(len(re.findall(r"(?<!\*)[*:/](?!\*)", part)) for part in re.split(r"\+(?![^(]*\))", outside))
    degrees = [int(degree) for degree in re.findall(r"(?:\*\*|\^)\s*\(*\s*(\d+)", outside)]
    if crossings > _MOST_CROSSINGS or (degrees and math.prod(degrees) * math.log(max(n_names, 2)) > math.log(1e5)):
        raise DataError(f"Too many model columns: the limit is {MAX_MODEL_COLUMNS}. Use fewer interactions.")
