"""`export`, and the long form of a result's main table."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayes2sre.analysis.comparison import Comparison
from bayes2sre.analysis.draws import is_linked
from bayes2sre.analysis.subgroups import Subgroups
from bayes2sre.bias.overview import BiasAnalysis
from bayes2sre.errors import DataError, DataWarning, check_choice, check_count, emit, unused_options
from bayes2sre.files import PathLike, check_writable
from bayes2sre.frequentist.degeneracy import degeneracies
from bayes2sre.report.formats import TextTable, write_csv, write_excel, write_latex, write_markdown, write_word
from bayes2sre.report.wide import Labels, decimals_for, subgroup_headings, wide_table
from bayes2sre.results.fit import Fit, summary_table
from bayes2sre.results.internals import POOLED
from bayes2sre.results.link import median_of
from bayes2sre.results.printable import at_level
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import listing, quoted
from bayes2sre.text.rounding import number
from bayes2sre.text.tables import printable

SUFFIXES = (".csv", ".xlsx", ".md", ".tex", ".docx")
_TEXT_WRITERS = {".md": write_markdown, ".tex": write_latex, ".docx": write_word}


def check_table_path(path: PathLike) -> None:
    """Refuse a path whose suffix names no table format, or that cannot be written."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise DataError(f"Cannot tell the format of '{path}'. End the name in one of {listing(SUFFIXES)}.")
    check_writable(path)


@documented
def export(
    result: Any,
    path: PathLike,
    *,
    layout: str = "long",
    labels: Mapping[str, str] | None = None,
    uncertainty: str = "se",
    stars: bool | Sequence[float] = False,
    digits: int | None = None,
    note: str = "",
    level: float | None = None,
) -> None:
    """Write a DataFrame or a result's main table to a file, or fits side by side as a paper would have them.

    In the long layout, CSV and Excel keep every digit. In CSV, text that a spreadsheet would run as a formula gets a
    leading apostrophe.

    Parameters
    ----------
    result : DataFrame or result
        The table, or any fit or analysis. The wide layout takes a fit, fits by name, or the result of `compare` or of
        `subgroups`.
    path : path
        The file to write. Its suffix chooses the format: .csv, .xlsx, .md, .tex or .docx.
    layout : {"long", "wide"}
        Whether each parameter of each fit has a row, or each fit has a column. The wide table also has the sds, rho,
        the counts of estimates and studies, and a note that says what it shows.
    labels : mapping
        Your words for coefficients, moderators, categories, fits, or any other heading of a row or a column.
    uncertainty : {"se", "interval"}
        What a wide table has beneath each estimate. Under `"interval"`, REML's sds get profile intervals.
    stars : bool or list of float
        The levels of significance that a wide table marks. True means 0.1, 0.05 and 0.01.
    digits : int
        The number of decimals in a table of text. By default they follow the standard errors.
    note : str
        Text to put under the table.
    level : float
        The level of the intervals of fits. By default it is 0.95, or that of the analysis which made the result.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import bayes2sre as b2
    >>> data, path = b2.datasets.load("assink2016"), Path(tempfile.mkdtemp(), "table.md")
    >>> b2.export({"2SRE": b2.fit_mom(data), "REML": b2.fit_reml(data)}, path, layout="wide")
    >>> print(path.read_text("utf-8").splitlines()[2])
    | Pooled mean | 0.386 | 0.376 |
    """
    check_table_path(path)
    check_choice("layout", layout, ("long", "wide"))
    if digits is not None:
        check_count("digits", digits, 0)
    if not isinstance(labels or {}, Mapping):
        raise DataError(
            "labels must be a mapping from names to your words for them, such as {'sp': 'Stated preference'}."
        )
    words, suffix, note = Labels(labels or {}), Path(path).suffix.lower(), printable(str(note))
    if layout == "wide":
        text = wide_table(result, words, uncertainty, stars, digits, note, level)
        table = pd.DataFrame(text.rows[1:], columns=text.rows[0])
    else:
        emit(unused_options(export, "it is for layout='wide'", uncertainty=uncertainty, stars=stars))
        if level is not None and not isinstance(result, Fit | Comparison):
            raise DataError(
                "The intervals of this table are computed already. Give level to the function that made it."
            )
        table = flat_table(result if level is None else at_level(result, level))
        if labels:
            table = table.map(lambda cell: words.get(cell, cell) if isinstance(cell, str) else cell)
            table = table.rename(columns=lambda name: words.get(name, name))
        if isinstance(result, Subgroups) and suffix in _TEXT_WRITERS:
            digits = decimals_for(result.table["se"].min()) if digits is None else digits
            table = table.rename(columns=subgroup_headings(result))
        sides = ["r" if dtype.kind in "fiu" else "l" for dtype in table.dtypes]
        text = TextTable(text_rows(table, digits) if suffix in _TEXT_WRITERS else [], sides, (), note)
    if words.unused:
        emit([DataWarning(f"The table has nothing called {quoted(words.unused)}, so those labels are not used.")])
    if suffix in _TEXT_WRITERS:
        _TEXT_WRITERS[suffix](text, path)
        return
    if text.note:
        last = [text.note, *[None] * (table.shape[1] - 1)]
        table = pd.DataFrame([*table.astype(object).to_numpy().tolist(), last], columns=table.columns, dtype=object)
    if suffix == ".csv":
        write_csv(table.map(_as_figure) if layout == "wide" else table, path)
    else:
        write_excel(table, path, text if layout == "wide" else None)


def _as_figure(cell: Any) -> Any:
    """A negative figure with a true minus, which needs no guard against being run as a formula."""
    return f"−{cell[1:]}" if isinstance(cell, str) and re.fullmatch(r"-[\d.,]+\**", cell) else cell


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


def text_rows(table: pd.DataFrame, digits: int | None = None) -> list[list[str]]:
    """The header and the body, as text. Whole numbers that label a row, such as years, get no separators."""
    columns = []
    for position, (name, column) in enumerate(table.items()):
        is_label = position == 0 and column.dtype.kind in "iu"
        if digits is not None and column.dtype.kind == "f":
            column = column.map(lambda value: f"{value:z,.{digits}f}", na_action="ignore")
        columns.append([name, *(cell if is_label else number(cell, digits=4) for cell in column.astype(object))])
    return [[printable(str(cell)) for cell in row] for row in zip(*columns, strict=True)]
