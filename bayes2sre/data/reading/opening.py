"""From a source to its cells: the table found, its columns matched to their roles, and expressions worked out."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import trim
from bayes2sre.data.cells.missing import MissingCodes, blank_codes
from bayes2sre.data.cells.numbers import NumberStyle, parse_numbers
from bayes2sre.data.columns import Request, duplicate_header_message, expression_in, find_column, numbered_duplicates
from bayes2sre.data.expression_parser import names_in
from bayes2sre.data.expressions.evaluation import Evaluator
from bayes2sre.data.expressions.values import DATE, TEXT, Value
from bayes2sre.data.reading.row_checks import RowChecks
from bayes2sre.data.reading.sources import Source, open_table
from bayes2sre.errors import DataError, check_choice


@dataclass(frozen=True)
class FileOptions:
    """The options of `read` that say how to interpret a file, where its content does not settle that."""

    sheet: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    missing: MissingCodes | None = None


@dataclass
class OpenedTable:
    """A table's cells, not yet converted to numbers, with the role of each column and the notices so far."""

    table: pd.DataFrame
    roles: dict[str, str]
    """The column for each role. A name that is not in `table` is an expression."""
    style: NumberStyle
    source: str
    notices: list[str]
    unusable: dict[str, str]
    """For each column that cannot be used, the reason."""

    @classmethod
    def of(cls, source: Source, request: Request, options: FileOptions) -> OpenedTable:
        """Open a source, match its columns to the request, trim it to its body and empty the missing-value codes."""
        if options.decimal is not None:
            check_choice("decimal", options.decimal, (".", ","))
        raw = open_table(source, request, options.sheet, options.encoding, options.delimiter)
        headers = list(raw.cells.columns)
        roles = request.resolve(headers)
        if duplicates := numbered_duplicates(headers):
            copies = raw.cells.iloc[:, list(duplicates.values())].set_axis(list(duplicates), axis=1)
            raw = replace(raw, cells=pd.concat([raw.cells, copies], axis=1))
        columns = list(raw.cells.columns)
        numbers = [used for role, name in roles.items() if role != "group" for used in _columns_used(name, columns)]
        table, notices = trim(raw, numbers, roles.get("group"))
        if table.empty:
            raise DataError(f"There are no rows of data in {raw.source}.")
        counted = [name for role, name in roles.items() if role.split()[-1] in ("events", "totals", "n", "df")]
        counts = [used for name in counted if "*" not in name for used in _columns_used(name, columns)]
        style = NumberStyle(table, options.decimal, raw.semicolons, numbers, counts)
        unusable = {
            name: duplicate_header_message(name, [name] * headers.count(name))
            for name in table.columns[table.columns.duplicated()]
        }
        table = table.loc[:, ~table.columns.duplicated()].copy(deep=False)
        if options.missing is not None:
            notices += blank_codes(table, options.missing, style, roles.get("group"))
        return cls(table, roles, style, raw.source, notices, unusable)

    def to_natural_logs(self) -> None:
        """If the estimate is an expression in `log10` or `log2`, convert it and its precision to natural logs."""
        estimate = self.roles["estimate"]
        call = r"log(10|2)\s*\((?:[^()]|\([^()]*\))*\)"
        if estimate in self.table or not (found := re.fullmatch(rf"-?\s*{call}(?:\s*[-+]\s*{call})?", estimate)):
            return
        if len(set(re.findall(call, estimate))) > 1:
            self.notices.append(f"{estimate} mixes logs to two bases, and is no natural log. Use log() throughout.")
            return
        self.notices.append(f"{estimate} and its precision were multiplied by log({found[1]}), to give natural logs.")
        self.roles = dict(self.roles)
        for role in {"estimate", "se", "variance", "lower", "upper"} & set(self.roles):
            term = f"`{name}`" if (name := self.roles[role]) in self.table else f"({name})"
            self.roles[role] = f"{term} * log({found[1]}){'^2' if role == 'variance' else ''}"

    def numbers(self, name: str, checks: RowChecks, brackets: bool = False) -> np.ndarray:
        """The numbers in a column, or those of an expression, which is then added to the table as a column.

        Cells that are not numbers, and rows where the expression is undefined, are recorded in `checks`.
        """
        if name in self.table:
            parsed = parse_numbers(self.table[name], self.style, brackets)
            checks.non_numeric.append((self.table[name], parsed.non_numeric))
            return parsed.values
        columns = list(self.table.columns)
        blank = np.zeros(len(self.table), dtype=bool)

        def value_of(used: str) -> Value:
            nonlocal blank
            column = find_column(used, columns, f"the expression {name!r}")
            if column in self.unusable:
                raise DataError(self.unusable[column])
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


def _columns_used(name: str, columns: list[str]) -> list[str]:
    """The column of this name, or else the columns that the expression uses."""
    if name in columns:
        return [name]
    return [
        find_column(used, columns, f"the expression {name!r}")
        for used in sorted(names_in(expression_in(name, columns)))
    ]
