"""Finding the table among the titles, blank lines and notes around it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes2sre.data.cells.numbers import is_missing, is_number
from bayes2sre.data.columns import Request, matching
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import name_rows

# Arrow strings with NaN for a missing value: what pandas 3 calls "str".
TEXT_DTYPE = (
    pd.StringDtype("pyarrow_numpy") if pd.__version__.startswith("2.2") else pd.StringDtype("pyarrow", na_value=np.nan)
)
HEADER_SEARCH_ROWS = 100
_MAX_SUMMARY_ROWS = 6
_NOTE = re.compile(r"\s*(notes?\b|sources?\b|n\.?b\.?\s|[*†‡#])", re.IGNORECASE)
SUMMARY = re.compile(
    r"\s*((grand |sub-?)?totals?|sum|(weighted |simple )?(mean|average)|median|(overall|pooled|combined)( \w+)?|"
    r"all studies|([fre]e|(fixed|random|common|equal)[- ]effects?) model)\s*(\(.*[%=].*\))?\s*:?\s*",
    re.IGNORECASE,
)
# These could be a study's name, so they count only below a clear summary row.
_STATISTIC = re.compile(r"\s*(n|count|obs\w*|min(imum)?|max(imum)?|s\.?d|(std|st|standard)\W*dev\w*)\W*", re.IGNORECASE)


@dataclass
class RawTable:
    """Cells as found, indexed by the row numbers that the user's editor shows."""

    cells: pd.DataFrame
    source: str
    from_sheet: bool = False
    """Whether it may have been typed by hand into a grid, and so have notes under it."""
    semicolons: bool = False
    """Whether semicolons delimit it, which suggests decimal commas."""
    short_rows: pd.Index = field(default_factory=lambda: pd.Index([]))
    """The rows with fewer fields than the header. `long_rows` have more."""
    long_rows: pd.Index = field(default_factory=lambda: pd.Index([]))
    padded_rows: pd.Index = field(default_factory=lambda: pd.Index([]))
    """The rows longer than most by blank fields alone: a stray delimiter may have pushed an empty last cell out."""
    cut_row: int | None = None
    """A short row whose missing fields cannot be taken for blanks."""
    notices: list[str] = field(default_factory=list)
    from_text: bool = False
    decoded: bool = False
    """Whether its format is one to which the user's encoding applies."""


@dataclass(frozen=True)
class UnreadCell:
    """A placeholder for the cells of an unreadable column, such as one of lists, which is an error only if used."""

    contents: str
    remedy: str = "Save it with one number, text or date in each row."

    def explanation(self, column: object) -> str:
        return f"Column {column!r} holds {self.contents}. {self.remedy}"


def is_blank(cell: object) -> bool:
    return cell is None or cell is pd.NA or cell != cell or (isinstance(cell, str) and not cell.strip())


def blank_cells(column: pd.Series) -> np.ndarray:
    """Which cells of a column are missing or hold only spaces."""
    if isinstance(column.dtype, pd.StringDtype):
        return (column.fillna("").str.strip() == "").to_numpy(bool)
    if column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype):
        spaces = [isinstance(cell, str) and not cell.strip() for cell in column]
        return column.isna().to_numpy() | np.array(spaces, dtype=bool)
    return column.isna().to_numpy()


def find_header(rows: Sequence[Sequence[object]], request: Request) -> tuple[int, int]:
    """The position of the header among the first rows, and its score."""
    filled = [sum(not is_blank(cell) for cell in row) for row in rows]
    if not any(filled):
        return -1, -1
    scores = [request.score(row) if count > 1 else 0 for row, count in zip(rows, filled, strict=True)]
    if max(scores) > 1:
        return scores.index(max(scores)), max(scores)
    usual = np.median([count for count in filled if count])
    return next(position for position, count in enumerate(filled) if count >= usual), max(scores)


def label_text(cell: object) -> str:
    """A cell as the text of a header or a study name. The 7.0 that a spreadsheet holds becomes "7"."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell)


def header_names(row: Sequence[object]) -> list[str]:
    """The column names in a row, with their spaces tidied. A blank one becomes "column 3" or the like."""
    return [
        f"column {position + 1}" if is_blank(cell) else " ".join(label_text(cell).replace("\ufeff", "").split())
        for position, cell in enumerate(row)
    ]


def header_at(rows: Sequence[Sequence[object]], position: int) -> list[str]:
    """The column names of the header at this position, which may take two rows.

    A column with no name in the lower row takes the one above. A lone cell in the upper row is a title.
    """
    header, above = list(rows[position]), rows[position - 1] if position else []
    if sum(not is_blank(cell) for cell in above) > 1:
        for column, cell in enumerate(above[: len(header)]):
            if is_blank(header[column]) and isinstance(cell, str) and not matching(cell, header_names(header)):
                header[column] = cell
    return header_names(header)


def trim(table: RawTable, numbers: list[str], study: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The table's body without empty rows, notes and totals, and notices about what was left out or is ragged.

    `numbers` names the columns that must hold numbers, and `study` the study column.
    """
    cells, notices = table.cells, list(table.notices)
    if not table.from_sheet:
        return cells, notices
    blank = np.column_stack([blank_cells(column) for _, column in cells.items()])
    unnamed = cells.columns.str.fullmatch(r"column \d+") & ~cells.columns.isin([*numbers, study])
    cells = cells.loc[~blank.all(axis=1), ~(blank.all(axis=0) & unnamed)]
    # Without a precision column, rows that lack an estimate are data too: any number marks a row as one.
    end = _end_of_body(cells, numbers if len(numbers) > 1 else list(cells.columns.unique()), study)
    if end < len(cells):
        notices.append(f"Left out {name_rows(cells.index[end:])}, read as notes or totals under the table.")
    body = cells.iloc[:end]
    if len(tail := _possible_summary_rows(body, end < len(cells))):
        notices.append(
            f"The end of the table ({name_rows(tail)}) was read as estimates, but may be a summary of them. "
            "If it is, delete it."
        )

    if len(long := table.long_rows.intersection(body.index)):
        raise DataError(
            f"There are more fields than the header has in {name_rows(long)}. Put quotes around any text or number "
            f"that contains the delimiter, or name the delimiter with {option('delimiter')}."
            + (" If R wrote the file, write it again with row.names = FALSE." if len(long) == len(body) else "")
        )
    if table.cut_row is not None and table.cut_row in body.index:
        raise DataError(
            f"Row {table.cut_row} has fewer fields than the header: the file may be truncated, or a value left out. "
            "Complete the row, with NA for a missing value."
        )
    if len(short := table.short_rows.intersection(body.index)):
        notices.append(
            f"There are fewer fields than the header has in {name_rows(short)}. The last columns were taken "
            "to be blank there; check that no value has slid into the wrong column."
        )
    if len(padded := table.padded_rows.intersection(body.index)):
        notices.append(
            f"There is an extra, blank field at the end of {name_rows(padded)}. Check that no number or name there "
            "has an unquoted delimiter, such as a decimal comma, which would push values into the wrong columns."
        )
    return body, notices


def _possible_summary_rows(body: pd.DataFrame, has_footer: bool) -> pd.Index:
    """The last rows of the body, if they may summarise it.

    These are a few rows below the table's only empty line, or a row such as "N" just above its totals.
    """
    gaps = np.flatnonzero(np.diff(body.index) > 1) + 1
    if len(gaps) == 1 and len(body) - gaps[0] <= min(_MAX_SUMMARY_ROWS, gaps[0] / 2):
        return body.index[gaps[0] :]
    if has_footer and len(body) and _STATISTIC.fullmatch(str(next(c for c in body.iloc[-1] if not is_blank(c)))):
        return body.index[-1:]
    return body.index[:0]


def _end_of_body(cells: pd.DataFrame, number_columns: list[str], study_column: str | None) -> int:
    """The position at which the notes and totals under the table begin, found by reading up from the last row."""
    end = len(cells)
    for position in range(len(cells) - 1, -1, -1):
        row = cells.iloc[position]
        filled = [(column, cell) for column, cell in enumerate(row) if not is_blank(cell)]
        column, first_cell = filled[0]
        first = first_cell if isinstance(first_cell, str) else ""
        numbers = sum(is_number(cell) for cell in row[number_columns])
        lone_text = len(filled) == 1 and not is_number(first_cell)
        marked_note = bool(_NOTE.match(first)) and numbers < len(number_columns)
        set_apart = numbers == 0 and _follows_gap(cells, position, number_columns)
        # A word such as "median" that recurs in its column is a category, not a summary.
        summary = bool(SUMMARY.fullmatch(first)) and (cells.iloc[:, column] == first).sum() == 1
        if summary and study_column is not None:  # Nor is it a summary if it stands beside a study's name.
            study = row[study_column]
            summary = study == first or is_blank(study) or is_number(study) or is_missing(str(study))
        if lone_text or marked_note or set_apart or summary:
            if summary or end == position + 1:
                end = position
        elif not _STATISTIC.fullmatch(first) or end - position > HEADER_SEARCH_ROWS:
            break
    return end


def _follows_gap(cells: pd.DataFrame, position: int, number_columns: list[str]) -> bool:
    """Whether an empty line lies between this row and the last estimate above it."""
    for above in range(position - 1, max(position - HEADER_SEARCH_ROWS, -1), -1):
        if cells.index[above + 1] - cells.index[above] > 1:
            return True
        if any(is_number(cell) for cell in cells.iloc[above][number_columns]):
            break
    return False
