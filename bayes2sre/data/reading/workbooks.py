"""Excel and OpenDocument workbooks."""

from __future__ import annotations

import io
import re
import zipfile
from typing import IO, Any
from xml.parsers import expat

import pandas as pd
import python_calamine
from python_calamine import CalamineWorkbook, SheetTypeEnum

from bayes2sre.data.cells.layout import HEADER_SEARCH_ROWS, RawTable, find_header, header_at
from bayes2sre.data.columns import Request, matching
from bayes2sre.data.limits import MAX_SHEET_CELLS, check_bytes, check_limit
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted, suggest

_CELL = re.compile(rb"<(?:\w+:)?c\s[^>]*?\br=[\"']([A-Za-z]{1,7})(\d{1,10})[\"'][^>]*(?<!/)>")


def read_workbook(content: bytes, source: str, request: Request, sheet: str | int | None) -> RawTable:
    """Read the named sheet as a raw table, or else the sheet whose columns best meet the request."""
    is_excel = True
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(archive, source)
            is_excel = "content.xml" not in archive.namelist()
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = [meta.name for meta in book.sheets_metadata if meta.typ == SheetTypeEnum.WorkSheet]
    name = _best_sheet(book, names, request) if sheet is None else _named_sheet(sheet, names)
    grid = _sheet(book, name, merged_cells=is_excel)  # They cannot be read from an OpenDocument file.
    rows = grid.to_python(skip_empty_area=False)
    position, _ = find_header(rows[:HEADER_SEARCH_ROWS], request)
    if position < 0:
        raise DataError(f"Sheet {name!r} of {source} is empty.")
    # A cell that is merged downward fills its rows, but one that starts above the header stops at the header.
    for (top, left), (bottom, _) in (grid.merged_cell_ranges or []) if is_excel else []:
        if top != position and bottom >= position and top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : (bottom if top > position else position) + 1]:
                row[left] = rows[top][left]
    header = header_at(rows, position)
    cells = pd.DataFrame(rows[position + 1 :], columns=header, dtype=object)
    cells.index = pd.RangeIndex(position + 2, len(rows) + 1)
    return RawTable(cells.mask(cells == "").infer_objects(), f"{source}, sheet {name!r}", from_sheet=True)


def _sheet(book: Any, name: str, merged_cells: bool) -> Any:
    """A sheet of the workbook. Older versions of calamine always load its merged cells, and newer ones must be told."""
    must_be_told = hasattr(python_calamine, "MergedCellsNotLoaded")
    return book.get_sheet_by_name(name, **({"load_merged_cells": merged_cells} if must_be_told else {}))


def _named_sheet(sheet: str | int, names: list[str]) -> str:
    found = matching(str(sheet), names)
    if len(found) == 1:
        return found[0]
    raise DataError(f"There is no sheet named {sheet!r}. {suggest(str(sheet), names)}")


def _best_sheet(book: Any, names: list[str], request: Request) -> str:
    """The name of the sheet whose header best meets the request. A tie between usable sheets is an error."""
    heads = {name: _sheet(book, name, merged_cells=False).to_python(False, HEADER_SEARCH_ROWS) for name in names}
    scores = {name: find_header(head, request)[1] for name, head in heads.items()}
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] >= 0:
        headers = {name: header_at(heads[name], find_header(heads[name], request)[0]) for name in best}
        errors = {name: request.resolution_error(header) for name, header in headers.items()}
        best = [name for name in best if errors[name] is None]
        if not best:
            first = next(iter(errors))
            raise DataError(
                f"None of the sheets {quoted(errors)} has the columns needed. In {first!r}: {errors[first]}"
            )
        if len(best) > 1:
            raise DataError(f"Sheets {quoted(best)} all have the columns asked for. Choose one with {option('sheet')}.")
    return best[0]


def _check_size(archive: zipfile.ZipFile, source: str) -> None:
    """Refuse a workbook that is too large, before the reader allocates the whole rectangle of each sheet."""
    check_bytes(sum(member.file_size for member in archive.infolist()))
    if "content.xml" in archive.namelist():
        with archive.open("content.xml") as stream:
            return _check_open_document(stream)
    if "xl/workbook.xml" not in archive.namelist():
        raise DataError(f"{source} is an archive but not an Excel workbook. Save the table as .xlsx or CSV.")
    for member in archive.namelist():
        height, width, tail = 0, 0, b""
        with archive.open(member) as stream:
            while block := stream.read(1 << 22):
                if cells := _CELL.findall(tail + block):
                    height = max(height, *(int(row) for _, row in cells))
                    width = max(width, *map(_column_number, {letters for letters, _ in cells}))
                _check_cells(height * width)
                tail = block[-500:]


def _check_cells(count: int) -> None:
    check_limit(count, MAX_SHEET_CELLS, "cells in a sheet", "Delete stray cells far from the table, or save it as CSV.")


def _check_open_document(stream: IO[bytes]) -> None:
    """Refuse an OpenDocument workbook with too many cells in all.

    A row or a cell can say that it is repeated a billion times, and the reader holds all sheets at once.
    """
    earlier = rows = columns = height = width = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal earlier, rows, columns, height, width
        if tag == "table:table":
            earlier, rows, height, width = earlier + height * width, 0, 0, 0
        elif tag == "table:table-row":
            rows, columns = rows + abs(int(attributes.get("table:number-rows-repeated", 1))), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            columns += abs(int(attributes.get("table:number-columns-repeated", 1)))
            if any("value" in name or "formula" in name for name in attributes):
                height, width = rows, max(width, columns)
                _check_cells(earlier + height * width)

    def refuse(*_: Any) -> None:
        raise ValueError("it declares XML entities")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse
    parser.ParseFile(stream)


def _column_number(letters: bytes) -> int:
    """The number of a column from its letters: 1 for A, and 27 for AA."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters.upper())))
