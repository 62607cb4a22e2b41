"""The meaning of each operator and function in an expression."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.cells.dates import read_date
from bayes2sre.data.expression_parser import Call, Literal, Name, Node
from bayes2sre.data.expressions.values import COMPARISONS, DATE, LOGICAL, NUMBER, TEXT, WHOLE, Value, compare
from bayes2sre.errors import DataError
from bayes2sre.text.phrases import counted

LISTS = ("[]", "c")
ARITHMETIC: dict[str, Any] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "//": np.floor_divide, "%": np.mod, "**": np.power,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sign", "square")},
    "minimum": np.minimum, "maximum": np.maximum,
}  # fmt: skip
_KEEP_WHOLE = {"+", "-", "*", "//", "%", "**", "abs", "sign", "square", "minimum", "maximum"}
_SYNONYMS = {
    "ln": "log", "pmin": "minimum", "pmax": "maximum", "ifelse": "where", "is.na": "missing", "mod": "%",
}  # fmt: skip
_ARGUMENTS = {name: function.nin for name, function in ARITHMETIC.items()} | {
    "I": 1, "where": 3, "missing": 1, "year": 1, "month": 1, "as.Date": 1,
}  # fmt: skip


def canonical(function: str) -> str:
    """The name used here for a function that R or Stata calls by another."""
    return _SYNONYMS.get(function, function)


class Evaluator:
    """Evaluates a parsed expression, and collects notices. `column` gives the value of a name."""

    context = "filter"
    """What notices call the expression."""
    extra_functions: tuple[str, ...] = ()
    """The functions that a subclass adds, for the message that lists those allowed."""

    def __init__(self, column: Callable[[str], Value]) -> None:
        self.column = column
        self.notices: list[str] = []

    def __call__(self, node: Node) -> Value:
        if isinstance(node, Literal):
            return Value.of_constant(node.value)
        if isinstance(node, Name):
            return self.column(node.name)
        with np.errstate(all="ignore"):
            return self.call(node)

    def call(self, node: Call) -> Value:
        """Evaluate an operator or a function."""
        function, arguments = canonical(node.function), node.arguments
        if node.options and function in (*_ARGUMENTS, *LISTS, "inlist"):
            advice = "To compare, use ==." if function in ("I", "where") else "It takes no named arguments."
            advice = "For another base, write log(x) / log(base)." if function == "log" else advice
            raise DataError(f"The option {node.options[0][0]!r} of {node.function} is not allowed. {advice}")
        if function == "inlist" and len(arguments) > 1:
            return self._member(arguments[0], Call("[]", arguments[1:]))
        if function in ("in", "not in") or (function in ("==", "!=") and getattr(arguments[1], "function", "") == "[]"):
            found = self._member(*arguments)
            return found if function in ("in", "==") else Value(LOGICAL, 1 - found.data)
        if function in COMPARISONS:
            return self._compare(function, self(arguments[0]), self(arguments[1]))
        if function in ("&", "|", "!"):
            return _logic(function, list(map(self, arguments)))
        if function in LISTS:
            raise DataError("A list is not allowed here. To match any of several values, write x in [1, 2].")
        if function not in _ARGUMENTS:
            names = [*self.extra_functions, *(name for name in _ARGUMENTS if name[0].isalpha())]
            raise DataError(
                f"The function {node.function!r} is not allowed here. Use column names, numbers, arithmetic, "
                f"comparisons and the functions {', '.join(names)}. For anything else, make a column in the table."
            )
        if len(arguments) != _ARGUMENTS[function]:
            raise DataError(f"{node.function} takes {counted(_ARGUMENTS[function], 'argument')}, not {len(arguments)}.")
        return _apply(function, list(map(self, arguments)))

    def _compare(self, symbol: str, left: Value, right: Value) -> Value:
        return compare(symbol, left, right, self.notices, self.context)

    def _member(self, item: Node, options: Node) -> Value:
        """Whether each value of `item` is in a list or a column."""
        value = self(item)
        if isinstance(options, Name):
            column = self(options)
            same = self._compare("==", value, column)  # This also refuses a number among text.
            return same if value.constant else Value(LOGICAL, 1.0 * pd.Series(value.data).isin(column.data).to_numpy())
        if not isinstance(options, Call) or options.function not in LISTS:
            raise DataError(f"'in' takes a list, such as [{getattr(options, 'value', 1)!r}].")
        matches = (
            self._member(item, option).data == 1
            if getattr(option, "function", "") in LISTS
            else self._compare("==", value, self(option)).data == 1
            for option in options.arguments
        )
        return Value(LOGICAL, 1.0 * reduce(np.logical_or, matches, np.zeros(np.shape(value.data), dtype=bool)))


def _logic(symbol: str, values: list[Value]) -> Value:
    """Apply `&`, `|` or `!` in three-valued logic: an unknown side matters only if the other does not decide."""
    if symbol == "!":
        return Value(LOGICAL, 1 - values[0].truth)
    if lone := [value for value in values if value.constant and value.kind != LOGICAL]:
        raise DataError(f"{lone[0].words} alone is not a condition. Write x == 1 | x == 2, or x in [1, 2].")
    left, right = (value.truth for value in values)
    deciding = 1.0 if symbol == "|" else 0.0
    # Where neither side decides, both are equal or one is NaN, and so their mean is the answer.
    return Value(LOGICAL, np.where((left == deciding) | (right == deciding), deciding, (left + right) / 2))


def _apply(function: str, values: list[Value]) -> Value:
    """Apply a function or an arithmetic operator to values that are already evaluated."""
    first = values[0]
    if function == "I":
        return first
    if function == "missing":
        return Value(LOGICAL, 1.0 * first.missing)
    if function == "where":
        return _choose(*values)
    if function in ("year", "month", "as.Date"):
        return _of_date(function, first)
    is_date = [value.kind == DATE for value in values]
    if function == "-" and all(is_date):
        return Value(NUMBER, first.data - values[1].data)
    if (function == "+" and sum(is_date) == 1) or (function == "-" and is_date[0]):
        return Value(DATE, ARITHMETIC[function](*(v.data if v.kind == DATE else v.numbers for v in values)))
    result = ARITHMETIC[function](*(value.numbers for value in values))
    if function in ("*", "abs", "minimum", "maximum") and all(value.kind == LOGICAL for value in values):
        return Value(LOGICAL, result)
    return Value(WHOLE if function in _KEEP_WHOLE and _all_whole(values) else NUMBER, result)


def _all_whole(values: list[Value]) -> bool:
    return all(value.kind in (LOGICAL, WHOLE) for value in values)


def _choose(condition: Value, yes: Value, no: Value) -> Value:
    """Take `yes` or `no` in each row, as R's `ifelse` does. An unknown condition gives a missing value."""
    if yes.kind != no.kind and {yes.kind, no.kind} & {TEXT, DATE}:
        raise DataError(f"Cannot choose between {yes.words} and {no.words}: they must be of one kind.")
    kind = yes.kind
    if yes.kind != no.kind:
        kind = WHOLE if _all_whole([yes, no]) else NUMBER
    truth = condition.truth
    return Value(kind, np.where(np.isnan(truth), "" if kind == TEXT else np.nan, np.where(truth, yes.data, no.data)))


def _of_date(function: str, value: Value) -> Value:
    """Apply `year`, `month` or `as.Date`."""
    value.check_dates()
    if value.kind == TEXT and value.constant:
        value = Value(DATE, np.float64(read_date(value.data.item())))
    if value.kind != DATE:
        raise DataError(f"{function} takes dates, not {value.words}.")
    if function == "as.Date":
        return Value(DATE, np.floor(value.data), dates=value.dates)
    days = np.floor(np.nan_to_num(value.data)).astype("int64").astype("datetime64[D]")
    years, months = np.divmod(days.astype("datetime64[M]").astype("int64"), 12)
    return Value(WHOLE, np.where(value.missing, np.nan, 1970 + years if function == "year" else months + 1))
