"""From a source to its cells: the table found, its columns matched to their roles, and expressions worked out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import trim
from bayes2sre.data.cells.missing import MissingCodes, blank_codes
from bayes2sre.data.cells.numbers import NumberStyle, parse_numbers
from bayes2sre.data.columns import Request, expression_in, find_column, numbered_twins, twins_message
from bayes2sre.data.expression_parser import names_in
from bayes2sre.data.expressions.evaluation import Evaluator
from bayes2sre.data.expressions.values import DATE, TEXT, Value
from bayes2sre.data.reading.row_checks import RowChecks
from bayes2sre.data.reading.sources import Source, open_table
from bayes2sre.errors import DataError, check_choice


@dataclass(frozen=True)
class AsTyped:
    """How a file is to be understood, where it leaves that in doubt."""

    sheet: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    missing: MissingCodes | None = None


@dataclass
class Cells:
    table: pd.DataFrame
    roles: dict[str, str]
    """A name that is not in `table` is an expression."""
    style: NumberStyle
    source: str
    notices: list[str]
    doubts: dict[str, str]

    @classmethod
    def of(cls, source: Source, request: Request, typed: AsTyped) -> Cells:
        if typed.decimal is not None:
            check_choice("decimal", typed.decimal, (".", ","))
        raw = open_table(source, request, typed.sheet, typed.encoding, typed.delimiter)
        headers = list(raw.cells.columns)
        roles, twins = request.resolve(headers), numbered_twins(headers)
        if twins:
            copies = raw.cells.iloc[:, list(twins.values())].set_axis(list(twins), axis=1)
            raw = replace(raw, cells=pd.concat([raw.cells, copies], axis=1))
        columns = list(raw.cells.columns)
        numbers = [used for role, name in roles.items() if role != "group" for used in _sources(name, columns)]
        table, notices = trim(raw, numbers, roles.get("group"))
        if table.empty:
            raise DataError(f"There are no rows of data in {raw.source}.")
        style = NumberStyle(table, typed.decimal, raw.semicolons, numbers)
        doubts = {
            name: twins_message(name, [name] * headers.count(name))
            for name in table.columns[table.columns.duplicated()]
        }
        table = table.loc[:, ~table.columns.duplicated()].copy(deep=False)
        if typed.missing is not None:
            notices += blank_codes(table, typed.missing, style, roles.get("group"))
        return cls(table, roles, style, raw.source, notices, doubts)

    def numbers(self, name: str, checks: RowChecks, brackets: bool = False) -> np.ndarray:
        """A column, or an expression, which then joins the table."""
        if name in self.table:
            parsed = parse_numbers(self.table[name], self.style, brackets)
            checks.words.append((self.table[name], parsed.words))
            return parsed.values
        columns, blank = list(self.table.columns), np.zeros(len(self.table), dtype=bool)

        def value_of(used: str) -> Value:
            nonlocal blank
            column = find_column(used, columns, f"the expression {name!r}")
            if column in self.doubts:
                raise DataError(self.doubts[column])
            values = self.numbers(column, checks, brackets)
            blank = blank | np.isnan(values)
            return Value.of_column(pd.Series(values, name=column))

        evaluate = Evaluator(value_of)
        result = evaluate(expression_in(name, columns))
        if result.kind in (TEXT, DATE):
            raise DataError(f"The expression {name!r} must give numbers.")
        self.notices += evaluate.notices
        undefined = np.isnan(result.data) & ~blank
        checks.undefined.append((undefined, f"The expression {name!r} is undefined", "Correct the values"))
        self.table[name] = result.data
        return result.data


def _sources(name: str, columns: list[str]) -> list[str]:
    if name in columns:
        return [name]
    return [
        find_column(used, columns, f"the expression {name!r}")
        for used in sorted(names_in(expression_in(name, columns)))
    ]
