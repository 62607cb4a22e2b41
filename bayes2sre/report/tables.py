"""Tables as CSV, Excel, Markdown or LaTeX, with every label kept as text."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes2sre.analysis.comparison import Comparison
from bayes2sre.analysis.draws import is_linked
from bayes2sre.bias.overview import BiasAnalysis
from bayes2sre.errors import DataError
from bayes2sre.files import PathLike, atomic_path, check_writable, write_text
from bayes2sre.frequentist.degeneracy import degeneracies
from bayes2sre.results.fit import Fit, summary_table
from bayes2sre.results.internals import POOLED
from bayes2sre.results.link import median_of
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import listing
from bayes2sre.text.rounding import number
from bayes2sre.text.tables import printable

SUFFIXES = (".csv", ".xlsx", ".md", ".tex")
_LATEX: dict[str, Any] = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}",
    **{char: "\\" + char for char in "&%$#_{}"},
}  # fmt: skip


def check_table_path(path: PathLike) -> None:
    """Refuse a path whose suffix names no table format, or that cannot be written."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise DataError(f"Cannot tell the format of '{path}'. End the name in one of {listing(SUFFIXES)}.")
    check_writable(path)


@documented
def export(result: Any, path: PathLike) -> None:
    """Write a DataFrame, or a result's main table, to a file.

    CSV and Excel keep every digit. In CSV, text that a spreadsheet would run as a formula gets a leading apostrophe.

    Parameters
    ----------
    result : DataFrame or result
        The table, or any fit or analysis.
    path : path
        The file to write. Its suffix chooses the format: .csv, .xlsx, .md or .tex.
    """
    check_table_path(path)
    table, suffix = flat_table(result), Path(path).suffix.lower()
    if suffix == ".xlsx":
        _write_excel(table, path)
    elif suffix == ".csv":
        # Without a byte-order mark, Excel misreads anything beyond ASCII.
        text = as_csv(table, "\r\n")
        write_text(path, text, "utf-8" if text.isascii() else "utf-8-sig")
    else:
        write_text(path, _markdown(table) if suffix == ".md" else _latex(table))


def flat_table(result: Any) -> pd.DataFrame:
    """The main table, with its labels as ordinary columns."""
    if isinstance(result, Fit | Comparison):
        table = summary_table(result) if isinstance(result, Fit) else result.summary(result._internals.level)
        fits = result.fits.values() if isinstance(result, Comparison) else [result]
        # A fit's warning of degeneracy goes on its first row.
        notes = [
            degeneracies(fit) if not row and isinstance(fit, Fit) else ""
            for fit in fits
            for row in range(len(fit.summary()))
        ]
        table = table.assign(warning=notes) if any(notes) else table
        if any(map(is_linked, fits)):
            table = _with_values(table, result)
    elif isinstance(result, BiasAnalysis):
        table = result.estimates
    else:
        table = result if isinstance(result, pd.DataFrame | pd.Series) else getattr(result, "table", None)
    if table is None:
        raise DataError(f"export takes a DataFrame or a result, not {type(result).__name__}.")
    table = pd.DataFrame(table)
    unlabelled = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    return table.reset_index(drop=unlabelled, allow_duplicates=True).rename(columns=str)


def _with_values(parameters: pd.DataFrame, result: Fit | Comparison) -> pd.DataFrame:
    """Under a link, the parameters with rows for the mean and the median, and a column that says which are in logs."""
    fits, level = result.fits if isinstance(result, Comparison) else {"": result}, result._internals.level
    parts = {}
    for name, fit in fits.items():
        own = parameters.loc[name] if isinstance(result, Comparison) else parameters
        parts[name] = own.assign(scale="logs" if is_linked(fit) else "the data's units")
        if is_linked(fit):
            pooled = fit.pooled(level)
            values = pd.DataFrame({POOLED: pooled[SUMMARY_COLUMNS], "median": median_of(pooled)}).T[SUMMARY_COLUMNS]
            parts[name] = pd.concat([values.assign(scale="the data's units"), parts[name]]).rename_axis("parameter")
    return pd.concat(parts, names=["fit"]) if isinstance(result, Comparison) else parts[""]


def stacked(tables: Mapping[str, Any]) -> pd.DataFrame:
    """Several tables in one, each row under its table's name."""
    parts = {name: flat_table(table) for name, table in tables.items()}
    parts = {name: part.rename(columns={part.columns[0]: "row"}).set_index("row") for name, part in parts.items()}
    return pd.concat(parts, names=["table"])


def as_csv(table: pd.DataFrame, line_end: str) -> str:
    """A table as CSV text, in which no cell can run as a spreadsheet formula."""
    guarded = (
        table.astype(object).map(_guard_formula).set_axis([_guard_formula(name) for name in table.columns], axis=1)
    )
    return guarded.to_csv(index=False, lineterminator=line_end)


def _guard_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def _excel_value(value: Any) -> Any:
    """A value as a workbook can hold it: text without control characters, and an empty cell for a missing value."""
    if isinstance(value, str):
        return printable(value)
    return None if pd.isna(value) else value


def _write_excel(table: pd.DataFrame, path: PathLike) -> None:
    """Write a workbook whose text cells are marked as text, so that none is run as a formula."""
    from openpyxl import Workbook

    book = Workbook()
    sheet = book.active
    for values in [tuple(table.columns), *table.astype(object).itertuples(index=False)]:
        sheet.append([_excel_value(value) for value in values])
    for row in sheet.iter_rows():
        for cell in row:
            if isinstance(cell.value, str):
                cell.data_type, cell.quotePrefix = "s", True
    with atomic_path(path) as unfinished:
        book.save(unfinished)


def text_rows(table: pd.DataFrame) -> list[list[str]]:
    """The header and the body, as text. Whole numbers that label a row, such as years, get no separators."""
    columns = []
    for position, (name, column) in enumerate(table.items()):
        is_label = position == 0 and column.dtype.kind in "iu"
        columns.append([name, *(cell if is_label else number(cell, digits=4) for cell in column.astype(object))])
    return [[printable(str(cell)) for cell in row] for row in zip(*columns, strict=True)]


def is_numeric(table: pd.DataFrame) -> list[bool]:
    """Whether each column holds numbers."""
    return [dtype.kind in "fiu" for dtype in table.dtypes]


def _markdown(table: pd.DataFrame) -> str:
    header, *body = ([re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", cell) for cell in row] for row in text_rows(table))
    rule = ["---:" if numeric else "---" for numeric in is_numeric(table)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def _latex(table: pd.DataFrame) -> str:
    header, *body = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in text_rows(table)
    )
    layout = "".join("r" if numeric else "l" for numeric in is_numeric(table))
    return "\n".join(
        [rf"\begin{{tabular}}{{{layout}}}", r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
    )
