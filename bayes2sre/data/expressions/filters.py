"""Choosing rows by a condition."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import as_text, type_column
from bayes2sre.data.cells.dates import DateStyle
from bayes2sre.data.cells.missing import suspected_codes
from bayes2sre.data.cells.numbers import NumberStyle, is_number
from bayes2sre.data.columns import find_column
from bayes2sre.data.expression_parser import Call, Literal, Name, Node, names_in, parse_expression, quote_names
from bayes2sre.data.expressions.evaluation import Evaluator, canonical
from bayes2sre.data.expressions.values import DATE, TEXT, Value
from bayes2sre.errors import DataError
from bayes2sre.text.phrases import name_rows, quoted

_EQUALITIES = ("==", "!=", "in", "not in", "inlist")


def matching_rows(
    condition: str, cells: pd.DataFrame, style: NumberStyle, dates: DateStyle, known: Mapping[str, pd.Series]
) -> tuple[np.ndarray, list[str]]:
    """Find the rows that meet a condition such as `year >= 2000 and method == 'iv'`, and return them with notices.

    The columns in `known` have their types already. A column of numbers may be compared with quoted text that one of
    its cells holds, as in `dose != 'nd'`.
    """
    if not isinstance(condition, str):
        raise DataError(f"A filter must be text such as 'year >= 2000', not {type(condition).__name__}.")
    columns = list(cells.columns)
    used: dict[str, Value] = {}

    def value_of(name: str) -> Value:
        if name not in used:
            hint = "for a missing value, write is.na(x)" if name == "NA" else "text needs quotes"
            use = f"the filter {condition!r} ({hint})"
            column = name if name in known else find_column(name, columns, use)
            typed, problem = (known[column], None) if column in known else type_column(cells[column], style)
            texts = _texts_beside(name, node)
            text = None
            is_written = texts and column in cells and cells[column].dtype.kind == "O"
            if is_written and (problem or typed.dtype.kind == "f") and as_text(cells[column]).isin(texts).any():
                text = Value.of_column(written := as_text(cells[column]))
                if problem:  # Without the quoted words it may be numbers, and otherwise it is text.
                    words = [each for each in texts if not is_number(each)]
                    typed, problem = type_column(written.mask(written.isin(words)), style)
                    typed, problem = written if problem else typed, None
            if problem:
                raise DataError(problem)
            used[name] = replace(Value.of_column(typed.rename(column), dates.column(typed.rename(column))), text=text)
        return used[name]

    node = parse_expression(quote_names(condition, columns))
    evaluate = Evaluator(value_of)
    result = evaluate(node)
    if result.constant or result.kind in (TEXT, DATE) or not np.isin(result.data[~result.missing], (0, 1)).all():
        raise DataError(f"The filter {condition!r} must compare a column with something, as in 'year >= 2000'.")
    keep = result.data == 1
    notices = evaluate.notices
    tested = _tested_for_missing(node)
    gaps = {name: (value.text or value).missing for name, value in used.items() if name not in tested}
    for rows, outcome in ((result.missing, "left out"), (keep & _depends_on_missing(gaps, node, used), "kept")):
        if rows.any():
            empty = [name for name, gap in gaps.items() if (gap & rows).any()]
            cause = f"There is no value of {quoted(empty)}" if empty else "The condition is undefined"
            advice = f" To choose for yourself, add a test such as missing({empty[0]})." if empty else ""
            notices.append(f"{cause} in {name_rows(cells.index[rows])}, which the filter {outcome}.{advice}")
    for name, value in used.items():
        notices += value.dates.notices if value.dates else ()
        if value.column is not None and name not in known:
            notices += suspected_codes(value.column, among=keep)
    return keep, list(dict.fromkeys(notices))


def _depends_on_missing(gaps: Mapping[str, np.ndarray], node: Node, used: Mapping[str, Value]) -> np.ndarray:
    """The rows in which the answer would be unknown, if every comparison with a missing value were."""

    class Strict(Evaluator):
        def call(self, node: Call) -> Value:
            value = super().call(node)
            if node.function not in _EQUALITIES:
                return value
            blank = [gaps[name] for name in names_in(node) if name in gaps]
            return Value(value.kind, np.where(np.any(blank, axis=0), np.nan, value.data))

    return Strict(used.__getitem__)(node).missing if any(gap.any() for gap in gaps.values()) else np.array(False)


def _texts_beside(name: str, node: Node, is_beside: bool = False) -> set[str]:
    """The quoted texts that a condition tests a column for."""
    if not isinstance(node, Call):
        return {node.value} if is_beside and isinstance(node, Literal) and isinstance(node.value, str) else set()
    is_beside = is_beside or (node.function in _EQUALITIES and Name(name) in node.arguments)
    return set().union(*(_texts_beside(name, part, is_beside) for part in node.arguments))


def _tested_for_missing(node: Node) -> set[str]:
    """The names that a condition itself tests for missing values, which then need no notice."""
    if not isinstance(node, Call):
        return set()
    if canonical(node.function) == "missing" or any(getattr(part, "value", None) == "" for part in node.arguments):
        return names_in(node)
    return set().union(*map(_tested_for_missing, node.arguments))
