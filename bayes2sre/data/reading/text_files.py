"""Reading delimited text, with its encoding and delimiter detected."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import HEADER_SEARCH_ROWS, TEXT_DTYPE, RawTable, find_header, header_at
from bayes2sre.data.columns import Request
from bayes2sre.data.limits import MAX_TABLE_COLUMNS, check_limit, check_table
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option, option_name
from bayes2sre.text.phrases import name_rows

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|[a-z][^<>]*>(\r?\n\s*)?<[a-z!])", re.IGNORECASE)
_CELLS_PER_CHUNK = 200_000
_MAX_LINE_LENGTH = 1_000_000


def read_text(content: bytes, source: str, request: Request, encoding: str | None, delimiter: str | None) -> RawTable:
    """Read delimited text as a raw table, detecting the encoding and the delimiter unless they are given."""
    notices = []
    if encoding is None:
        encoding = _unicode_encoding(content)
    if encoding is None:
        _refuse_mixed_encodings(content, source)
        encoding = guess_code_page(content)
        notices.append(
            f"The file is not UTF-8, and was read as {encoding}. If names look wrong, set {option('encoding')}."
        )
    try:
        head = list(itertools.islice(_lines(content, encoding), 2 * HEADER_SEARCH_ROWS))
        if any("\0" in line for line in head):
            raise DataError(f"{source} is not a table in any format that can be read.")
        if _MARKUP.match("".join(head)):
            raise DataError(f"{source} is XML or HTML, which is not read. Export the table as a CSV file.")
        delimiter = _choose_delimiter(head, request, delimiter)
        is_wide = "16" in encoding or "32" in encoding  # There, other characters can hold the byte of a line end.
        n_lines = 0 if is_wide else max(content.count(b"\n"), content.count(b"\r"))
        table = _read_rows(_lines(content, encoding), delimiter, source, request, n_lines, head)
    except UnicodeError as error:
        raise DataError(
            f"{source} cannot be read as {encoding}: it is truncated, or needs another {option('encoding')}."
        ) from error
    except LookupError as error:
        raise DataError(f"{encoding!r} is not a known text encoding. Try 'utf-8' or 'cp1252'.") from error
    table.notices += notices
    return table


def _unicode_encoding(content: bytes) -> str | None:
    """The Unicode encoding of the content, from its byte-order mark or its bytes, or None if it has none."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    if start[::2].count(0) > len(start) / 4:
        return "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for offset in range(0, len(content), 1 << 20):
            decoder.decode(content[offset : offset + (1 << 20)])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _refuse_mixed_encodings(content: bytes, source: str) -> None:
    """Refuse UTF-8 with a few stray bytes, since reading it as a code page would turn one study's name into two."""
    text = content[:5_000_000].decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", text)) > 2 * text.count("\ufffd") > 0:
        row = text.count("\n", 0, text.index("\ufffd")) + 1
        raise DataError(
            f"{source} is UTF-8 but for a stray byte in row {row}. Retype that cell, or set {option('encoding')}."
        )


def guess_code_page(content: bytes) -> str:
    """The likeliest legacy encoding of text that is not Unicode."""
    # Detection is unreliable on a few accented letters, so it is kept for scripts with whole words of high bytes.
    if re.search(rb"[\x80-\xff]{4}", content) or re.search(rb"[\x81\x8d\x8f\x90\x9d]", content):
        from charset_normalizer import from_bytes

        pages = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030", "mac_roman"]
        best = from_bytes(content[:5_000_000], cp_isolation=pages).best()
        return best.encoding if best else "latin-1"
    return "cp1252"


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(content), encoding=encoding, newline="")
    while line := stream.readline(_MAX_LINE_LENGTH + 1):
        check_limit(len(line), _MAX_LINE_LENGTH, "characters in a line", "Is this a table?")
        yield line.replace("\x1a", "")  # the end-of-file mark of DOS programs


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _choose_delimiter(head: list[str], request: Request, given: str | None) -> str:
    """The delimiter that was given, or else the one that splits the first lines most plausibly."""
    if given is not None:
        given = _DELIMITER_WORDS.get(given, given)
        if len(given) != 1 or given in '"\r\n':
            raise DataError(f"{option_name('delimiter')} must be one character, 'tab' or 'space', not {given!r}.")
        return given

    def plausibility(delimiter: str) -> tuple[int, float]:
        """The score of the header under this delimiter, and then the share of rows that are as wide as it."""
        try:
            rows = [row[:MAX_TABLE_COLUMNS] for row in _split(head, delimiter)][:HEADER_SEARCH_ROWS]
        except csv.Error:
            return -1, 0
        position, score = find_header(rows, request)
        if position < 0 or len(rows[position]) < 2:
            return -1, 0
        widths = [len(row) for row in rows[position:] if row]
        if set(widths[1:]) == {widths[0] + 1}:  # R's row names have no header.
            widths[0] += 1
        agreement = widths.count(widths[0]) / len(widths)
        if delimiter != " ":
            return score, agreement
        # Spaces lose any tie, and a title may well contain the words "estimate" and "study" with spaces between.
        return (score if agreement > 0.5 else 0), agreement - 1

    return max(_DELIMITERS, key=plausibility)


def _read_rows(
    lines: Iterator[str], delimiter: str, source: str, request: Request, n_lines: int, opening: list[str]
) -> RawTable:
    """Split lines into a raw table, finding its header and noting the rows of the wrong width.

    `n_lines`, where it can be counted beforehand, lets a file that is too large be refused at once. `opening` holds the
    first lines as they were written, with their quotation marks.
    """
    last_line = ""
    ended = False
    n_read = 0
    rows_hiding_data: list[int] = []

    def counted_lines() -> Iterator[str]:
        nonlocal last_line, ended, n_read
        for last_line in lines:
            n_read += 1
            yield last_line
        ended = True

    def records() -> Iterator[list[str]]:
        number = 0
        try:
            for number, row in enumerate(_split(counted_lines(), delimiter), 1):
                if ended:
                    raise DataError(f"A quotation mark in row {number} is never closed: is {source} truncated?")
                check_table(number - HEADER_SEARCH_ROWS, 1)
                check_table(1, len(row))
                if n_read > number and any(_looks_like_rows(cell, delimiter, len(row)) for cell in row):
                    rows_hiding_data.append(number)
                yield row
        except csv.Error as error:
            raise DataError(f"Row {number + 1} of {source} cannot be read ({error}). Is a quote left open?") from error

    rows = records()
    head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    position, _ = find_header(head, request)
    if position < 0:
        raise DataError(f"{source} is empty.")
    if named_rows := _has_row_names(head[position:], opening[position:], delimiter):
        head[position].insert(0, "row names")
    names = header_at(head, position)
    check_table(n_lines - HEADER_SEARCH_ROWS, len(names))
    cells, widths, blank_extras = _pack_rows(itertools.chain(head[position + 1 :], rows), len(names), position + 2)
    cells.columns = pd.Index(names)
    named = max(index + 1 for index, cell in enumerate(head[position]) if cell.strip())
    short = cells.index[(widths > 0) & (widths < named)]
    long = cells.index[widths > len(names)]
    table = RawTable(cells, source, from_sheet=True, semicolons=delimiter == ";", short_rows=short, long_rows=long)
    if (full := blank_extras[widths >= len(names)]).size:
        table.padded_rows = cells.index[blank_extras > np.quantile(full, 0.5, method="lower")]
    if named_rows:
        table.notices.append("Every row has one field more than the header, so the first is read as R's row names.")
    if rows_hiding_data:
        table.notices.append(
            f"A quoted cell in {name_rows(rows_hiding_data)} spans several lines and looks like rows of data. "
            "If its quotation marks are ditto marks, estimates have been lost: write the names out."
        )
    if len(short) and delimiter == " ":
        table.cut_row = short[0]
    elif len(short) and short[-1] == cells.index[-1] and not last_line.endswith(("\n", "\r")):
        table.cut_row = short[-1]
    return table


def _has_row_names(rows: list[list[str]], lines: list[str], delimiter: str) -> bool:
    """Whether each row starts with a row name that has no header, as from R's `write.table`.

    Width alone does not tell: a decimal comma in one column would also make every row a field longer.
    """
    header, *body = (row for row in rows if row)
    if len(body) < 2 or any(len(row) != len(header) + 1 for row in body) or not any(row[-1].strip() for row in body):
        return False
    firsts = [row[0] for row in body]
    if len(set(firsts)) < len(firsts) or (delimiter == "," and not any("." in cell for row in body for cell in row)):
        return False
    in_quotes = all(line.startswith('"') for line in lines[:3]) and lines[0].count('"') == 2 * len(header)
    return in_quotes or all(map(str.isdigit, firsts))


def _looks_like_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a quoted cell spans lines and holds delimited numbers, as if it had swallowed rows of data."""
    return ("\n" in cell or "\r" in cell) and len(re.findall(rf"{re.escape(delimiter)}[-.]?\d", cell)) >= min(2, width)


def _pack_rows(rows: Iterator[list[str]], width: int, first_number: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The cells, and for each row its width and the number of blank fields past the header's, which are cut off.

    Rows are packed into columns a chunk at a time, since Python strings take ten times the room.
    """
    chunks = [pd.DataFrame(columns=range(width), dtype=TEXT_DTYPE)]
    widths: list[int] = []
    fields: list[int] = []
    while chunk := list(itertools.islice(rows, max(1, _CELLS_PER_CHUNK // width))):
        for row in chunk:
            fields.append(len(row))
            while len(row) > width and not row[-1].strip():
                row.pop()
            widths.append(len(row))
            if len(row) != width:
                row[:] = (row + [""] * width)[:width]
        check_table(len(widths), width)
        chunks.append(pd.DataFrame(dict(enumerate(zip(*chunk, strict=True))), dtype=TEXT_DTYPE))
    cells = pd.concat(chunks)
    cells.index = pd.RangeIndex(first_number, first_number + len(cells))
    return cells, np.array(widths, dtype=int), np.subtract(fields, widths)
