"""The functions that only formulas have: categories, centring and bases. They remember what the fitted data gave."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from bayes2sre.data.expression_parser import Call, Literal, Name, Node
from bayes2sre.data.expressions.evaluation import ARITHMETIC, LISTS, Evaluator, canonical
from bayes2sre.data.expressions.values import COMPARISONS, DATE, LOGICAL, NUMBER, TEXT, WHOLE, Value
from bayes2sre.errors import DataError

_CATEGORIES = ("C", "factor", "as.factor")
_SCALINGS = ("center", "scale", "standardize")
_BASES = ("poly", "bs", "cr")
_CONTRASTS = {"Treatment": "Treatment", "Sum": "Sum", "contr.treatment": "treatment", "contr.sum": "sum"}
_OPTIONS = {"degree", "df", "knots", "lower_bound", "upper_bound", "raw", "ddof", "levels", "contrasts"}
_MAX_BASIS_COLUMNS = 20
_INSTEAD = {
    **dict.fromkeys(
        ("ns", "rcs", "s"), "For a natural cubic spline, write cr(x, df=4), whose df counts the intercept too."
    ),
    **dict.fromkeys(("relevel", "fct_relevel"), "To choose the reference category, write C(x, Treatment('name'))."),
    **dict.fromkeys(("ordered", "as.ordered", "as.character"), "For categories, write C(x)."),
    **dict.fromkeys(("as.numeric", "as.integer"), "A column of numbers or a condition is fitted as a number already."),
    "cut": "For ranges, write conditions such as I(x > 10), or make a column of categories in the table.",
    "interaction": "For an interaction, write a:b or a * b.",
    "mean": "To centre a moderator, write center(x).",
    "sd": "To standardise a moderator, write scale(x).",
}
"""What to write in place of R's common functions that formulas lack."""


def uses(node: Node, role: str = "plain") -> Iterator[tuple[str, str]]:
    """Each column in a factor, and whether it is used as `categories`, in `arithmetic`, or is `plain`."""
    if isinstance(node, Name):
        yield node.name, role
    elif isinstance(node, Call):
        function = canonical(node.function)
        if function == "missing":
            raise DataError(f"{node.function} is for filters: a formula drops the rows with a missing value.")
        if function in _INSTEAD:
            raise DataError(f"The function {function!r} is not allowed in a formula. {_INSTEAD[function]}")
        if function in _CATEGORIES:
            role = "categories" if node.arguments and isinstance(node.arguments[0], Name) else "plain"
        elif function in (*ARITHMETIC, *_SCALINGS, *_BASES, "&", "|", "!", "offset"):
            role = "arithmetic"
        elif function not in ("I", "where"):
            role = "plain"
        # The later arguments of these functions are settings, and not columns.
        takes_settings = function in (*_CATEGORIES, *_SCALINGS, *_BASES)
        for argument in node.arguments[:1] if takes_settings else node.arguments:
            yield from uses(argument, role)


def is_condition(node: Node | None) -> bool:
    """Whether an expression is true or false in each row, as `I(year > 2000)` is."""
    if isinstance(node, Call) and node.function == "I":
        return is_condition(node.arguments[0])
    return isinstance(node, Call) and node.function in (*COMPARISONS, "&", "|", "!", "in", "not in")


def is_offset(node: Node | None) -> bool:
    return isinstance(node, Call) and node.function == "offset"


class Factors(Evaluator):
    """The evaluator of a formula's factors.

    `memory` holds what centring and bases learn from the fitted data, and is read again for new rows.
    """

    context = "formula"
    extra_functions = ("C", *_SCALINGS, *_BASES)

    def __init__(self, column: Callable[[str], Value], memory: dict[Node, dict[str, Any]]) -> None:
        super().__init__(column)
        self.memory = memory
        self.trends: list[str] = []
        """The columns of dates that were turned into years."""

    def call(self, node: Call) -> Value:
        if is_offset(node):
            raise DataError("offset(...) takes one number for each row, and is a term by itself: ~ x + offset(log(z)).")
        if _is_basis(node) or node.function in _CATEGORIES:
            raise DataError(f"{node.function}(...) makes several columns, so it cannot be inside a calculation.")
        return Value(NUMBER, self._transformed(node)) if node.function in _SCALINGS else super().call(node)

    def for_formulaic(self, node: Node) -> tuple[Any, int]:
        """A whole factor's values, and the minimum number of columns that they will make."""
        if isinstance(node, Call) and node.function == "I" and len(node.arguments) == 1 and not node.options:
            return self.for_formulaic(node.arguments[0])
        if isinstance(node, Call) and is_offset(node) and len(node.arguments) == 1 and not node.options:
            return self._numbers(self._first(node)), 1
        if isinstance(node, Call) and _is_basis(node):
            values = self._transformed(node)
            return values, len(values) if isinstance(values, dict) else values.shape[1]
        if isinstance(node, Call) and node.function in _CATEGORIES:
            labels = _labels(self._first(node))
            settings, options = _settings(node)
            return TRANSFORMS["C"](labels, *settings, **options), max(1, labels.nunique() - 1)
        value = self(node)
        if value.kind != TEXT:
            return self._numbers(value), 1
        value.check_dates()
        labels = _labels(value)
        return labels, max(1, labels.nunique() - 1)

    def _first(self, node: Call) -> Value:
        """The value of a function's first argument, which must not be a constant."""
        if not node.arguments or (value := self(node.arguments[0])).constant:
            raise DataError(f"{node.function} takes a column first, as in {node.function}(x).")
        return value

    def _numbers(self, value: Value) -> np.ndarray:
        """A value as numbers, with dates in years."""
        if value.constant:
            raise DataError(f"A term of a formula needs a column, and {value.words} is the same in every row.")
        if value.kind == DATE and value.column is not None:
            self.trends.append(str(value.column.name))
        return value.years

    def _transformed(self, node: Call) -> Any:
        """Apply one of formulaic's scalings or bases."""
        inner = next(iter(node.arguments), Literal(0))
        settings, options = _settings(node)
        scales_basis = node.function in _SCALINGS and _is_basis(inner)
        values = self.for_formulaic(inner)[0] if scales_basis else self._numbers(self._first(node))
        if node.function in _BASES:
            for size in (*settings, *(options[key] for key in ("degree", "df") if key in options)):
                if not isinstance(size, int) or size > _MAX_BASIS_COLUMNS:
                    raise DataError(
                        f"The degree or df of {node.function} must be a whole number up to {_MAX_BASIS_COLUMNS}."
                    )
            if "knots" in options:
                options["knots"] = sorted(np.ravel(options["knots"]).tolist())
        state = self.memory.setdefault(node, {})
        if node.function == "bs":
            _check_bounds(values, options | state)
        result = TRANSFORMS[node.function](values, *settings, **options, _state=state)
        # The columns of this basis sum to 1, so beside an intercept one must go, as one category does.
        return FactorValues(result, spans_intercept=True, drop_field=1) if node.function == "cr" else result


def _check_bounds(values: np.ndarray, spline: dict[str, Any]) -> None:
    """Refuse a value beyond the bounds of a B-spline, which are given or are those of the fitted data."""
    low, high = spline.get("lower_bound", np.nanmin(values)), spline.get("upper_bound", np.nanmax(values))
    if len(outside := values[(values < low) | (values > high)]):
        raise DataError(
            f"The spline bs(...) is defined from {low:g} to {high:g}, and so not at {outside[0]:g}. Stay within that "
            "range, widen it with lower_bound= and upper_bound= in bs, or use cr(x, df=4), which goes on in a line."
        )


def _is_basis(node: Node) -> bool:
    """Whether a call makes several columns: a polynomial or spline, perhaps scaled."""
    if not isinstance(node, Call):
        return False
    return node.function in _BASES or (node.function in _SCALINGS and any(map(_is_basis, node.arguments[:1])))


def _labels(value: Value) -> pd.Series:
    """Categories under the names that a reader expects: 2003 and not 2003.0, True and not 1."""
    if value.column is not None:
        return value.column.reset_index(drop=True)
    if value.missing.any():
        raise DataError("A category is undefined in some rows. Change the formula, or filter those rows out.")
    if value.kind == DATE:
        return pd.Series(np.floor(value.data).astype("int64").astype("datetime64[D]").astype(str), dtype=object)
    if value.kind == TEXT:
        return pd.Series(value.data, dtype=object)
    if value.kind == LOGICAL:
        return pd.Series(value.data).astype(bool)
    is_whole = value.kind == WHOLE and (value.data % 1 == 0).all()
    return pd.Series(value.data).astype("int64" if is_whole else value.data.dtype)


def _settings(node: Call, skip: int = 1, allowed: set[str] = _OPTIONS) -> tuple[list[Any], dict[str, Any]]:
    """A call's constant arguments after the first `skip`, and its named options."""
    if unknown := [key for key, _ in node.options if key not in allowed]:
        raise DataError(f"The option {unknown[0]!r} of {node.function} is not allowed.")
    return list(map(_constant, node.arguments[skip:])), {key: _constant(value) for key, value in node.options}


def _constant(node: Node) -> Any:
    """The value of a setting: a number, text, a list or a contrast."""
    if isinstance(node, Literal):
        return node.value
    call = Call(node.name, ()) if isinstance(node, Name) else node
    if call.function in LISTS and isinstance(node, Call):
        return _settings(call, 0, set())[0]
    if call.function not in _CONTRASTS:
        raise DataError(
            f"{call.function!r} is not allowed as a setting in a formula. Give a number, text in quotes, a list, "
            "Treatment('name') or Sum."
        )
    name = _CONTRASTS[call.function]
    settings, options = _settings(call, 0, {"base", "reference"})
    return (TRANSFORMS[name] if name.istitle() else getattr(TRANSFORMS["contr"], name))(*settings, **options)
