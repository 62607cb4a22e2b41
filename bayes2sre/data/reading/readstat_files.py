"""The files of SPSS and SAS, which the ReadStat library parses."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import pandas as pd
import pyreadstat

from bayes2sre.data.cells.layout import UnreadCell
from bayes2sre.data.limits import (
    MAX_FILE_BYTES,
    MAX_PADDED_TEXT_BYTES,
    MAX_ROWS,
    MAX_TABLE_CELLS,
    check_bytes,
    check_limit,
    check_table,
)
from bayes2sre.data.reading.decoding import TextDecoder
from bayes2sre.data.reading.stored_dates import by_display_format
from bayes2sre.data.reading.value_labels import with_labels

_Parser: TypeAlias = Callable[..., tuple[Any, Any]]
_READERS: dict[str, _Parser] = {
    "SPSS": pyreadstat.read_sav,
    "SPSS portable": pyreadstat.read_por,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}
_COLUMNS_AT_ONCE = 250


def read_spss_or_sas(content: bytes, source: str, kind: str, encoding: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Read a table, and return it with the notices about it. Values that SPSS declares missing are missing."""
    if kind == "SAS transport" and len(content) % 80:
        raise ValueError("it does not end with a whole record")
    if kind == "SPSS portable" and not content.rstrip(b"\r\n \x1a\0").endswith(b"Z"):
        raise ValueError("its closing mark is missing")

    def parse(**options: Any) -> tuple[Any, Any]:
        with warnings.catch_warnings(action="ignore"):
            return _READERS[kind](io.BytesIO(content), disable_datetime_conversion=True, **options)

    if kind == "SPSS portable":  # It has its own character table, and no encoding.
        cells, notices = _converted(*_read_within_limits(parse, content, kind), kind, None)
        return cells, notices + _lost_letters(cells)
    if encoding is None:
        with suppress(UnicodeDecodeError, pyreadstat.ReadstatError):
            return _converted(*_read_within_limits(parse, content, kind), kind, None)
    decoder = TextDecoder(source, encoding, _declared_encoding(parse))
    # Latin-1 hands over every byte unchanged, for us to decode. A file that is damaged fails again here.
    cells, metadata = _read_within_limits(partial(parse, encoding="ISO-8859-1"), content, kind)
    cells, notices = decoder.run(lambda: _converted(cells, metadata, kind, decoder))
    return cells, decoder.notices + notices


def _lost_letters(cells: pd.DataFrame) -> list[str]:
    """A notice for each column with characters that the table of a portable file lacks."""
    return [
        f"Column {name!r} has letters that a portable file cannot hold, so names that differ only in them have merged. "
        "Save the table as a .sav file."
        for name, column in cells.items()
        if column.dtype.kind == "O" and any("\ufffd" in str(cell) for cell in column.unique())
    ]


def _declared_encoding(parse: _Parser) -> str | None:
    """The encoding that the file declares, or None if even its metadata cannot be decoded."""
    try:
        return parse(metadataonly=True)[1].file_encoding
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        return None


def _read_within_limits(parse: _Parser, content: bytes, kind: str) -> tuple[pd.DataFrame, Any]:
    """Parse the table and its metadata, checking the size limits before the values are held."""
    _, metadata = parse(metadataonly=True)
    n_rows = metadata.number_rows or 0
    check_table(_transport_rows(content, metadata) if kind == "SAS transport" else n_rows, metadata.number_columns)
    row_limit = n_rows or min(MAX_ROWS, MAX_TABLE_CELLS // max(1, metadata.number_columns)) + 1
    if kind in ("SPSS", "SAS"):
        _check_text_size(parse, metadata, row_limit)
    if n_rows:
        return parse()
    # Where a file does not say how many rows it has, pyreadstat sets aside 100,000 for each column that it reads.
    names = list(dict.fromkeys(_stored_names(metadata)))
    parts = []
    for start in range(0, len(names), _COLUMNS_AT_ONCE):
        part, with_values = parse(row_limit=row_limit, usecols=names[start : start + _COLUMNS_AT_ONCE])
        check_table(len(part), metadata.number_columns)
        metadata.variable_value_labels |= with_values.variable_value_labels
        parts.append(part.copy())
    return pd.concat(parts, axis=1), metadata


def _transport_rows(content: bytes, metadata: Any) -> int:
    """A lower bound on the rows of a transport file, which follow their header and are padded to 80 bytes."""
    start = content.find(b"HEADER RECORD*******OBS") + 80
    end = content.find(b"HEADER RECORD*******MEMB", start)
    size = (len(content) if end < 0 else end) - start - 79
    return max(0, size) // max(1, sum(metadata.variable_storage_width.values()))


def _check_text_size(parse: _Parser, metadata: Any, row_limit: int) -> None:
    """Refuse a compressed file whose text is too large, before it is held."""
    names = [name for name, kind in metadata.readstat_variable_types.items() if kind == "string"]
    width = sum(metadata.variable_storage_width[name] for name in names)
    if row_limit * width <= MAX_FILE_BYTES:
        return
    # Wide columns are often mostly padding, which takes no memory. So the text itself is measured, in blocks of rows.
    block_rows = max(1, MAX_FILE_BYTES // 2 // width)
    size = 0
    for start in range(0, row_limit, block_rows):
        padded_size = (metadata.number_rows or start) * width
        check_limit(padded_size, MAX_PADDED_TEXT_BYTES, "bytes in text columns", "Narrow them, or leave them out.")
        block, _ = parse(row_offset=start, row_limit=block_rows, usecols=names, output_format="dict")
        size += sum(len(text) for column in block.values() for text in column if isinstance(text, str))
        check_bytes(size)
        if len(block[names[0]]) < block_rows:
            break
        del block  # Two blocks are not to be held at once.


def _stored_names(metadata: Any) -> list[str]:
    """The names as the file has them. pyreadstat renames the second of two columns with one name."""
    stems = (re.sub(r"_duplicated\d+$", "", name) for name in metadata.column_names)
    return [
        stem if stem in metadata.column_names else name for name, stem in zip(metadata.column_names, stems, strict=True)
    ]


def _converted(
    cells: pd.DataFrame, metadata: Any, kind: str, decoder: TextDecoder | None
) -> tuple[pd.DataFrame, list[str]]:
    """The table with its text decoded, and its date formats and value labels applied."""

    def decoded(value: Any) -> Any:
        return decoder.decode(value.encode("latin-1")) if decoder and isinstance(value, str) else value

    columns, notices = [], list[str]()
    keys = metadata.column_names
    for position, (key, name) in enumerate(zip(keys, map(decoded, _stored_names(metadata)), strict=True)):
        if key in keys[position + 1 :]:  # Of three columns with one name, an older pyreadstat loses the second.
            lost = UnreadCell("values that a later column of the same name hides", "Save it under another name.")
            columns.append(pd.Series([lost] * len(cells), name=name, dtype=object))
            continue
        column = cells[key].rename(name)
        if metadata.readstat_variable_types[key] != "string":
            column = pd.to_numeric(column)
        elif decoder:
            column = column.map(decoded)
        dates = by_display_format(column, metadata.original_variable_types[key], kind.startswith("SPSS"))
        labels = {decoded(code): decoded(text) for code, text in metadata.variable_value_labels.get(key, {}).items()}
        columns.append(with_labels(column, labels, notices) if dates is None else dates.rename(name))
    return pd.concat(columns, axis=1), notices
