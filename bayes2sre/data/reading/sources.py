"""Opening a path, a stream or a DataFrame, and telling the format from its content."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from bayes2sre._files import PathLike
from bayes2sre.data.columns import Request
from bayes2sre.data.limits import MAX_FILE_BYTES, check_bytes, check_table
from bayes2sre.data.reading.layout import RawTable, header_names
from bayes2sre.data.reading.text_files import read_text
from bayes2sre.errors import DataError, listing, no_effect
from bayes2sre.interface import call, option

Source: TypeAlias = PathLike | pd.DataFrame | IO[Any]
_BINARY_SUFFIXES = {".xlsx": "Excel", ".xlsm": "Excel", ".dta": "Stata", ".parquet": "Parquet"}


def open_table(
    source: Source, request: Request, sheet: str | None, encoding: str | None, delimiter: str | None
) -> RawTable:
    table = _open(source, request, sheet, encoding, delimiter)
    for name, value in (("encoding", encoding), ("delimiter", delimiter)):
        if value is not None and not table.from_text:
            table.notices.append(no_effect(name, f"{table.source} is not a text file"))
    if sheet is not None and isinstance(source, pd.DataFrame):
        table.notices.append(no_effect("sheet", "a DataFrame has no sheets"))
    return table


def _open(source: Source, request: Request, sheet: str | None, encoding: str | None, delimiter: str | None) -> RawTable:
    if isinstance(source, pd.DataFrame):
        check_table(*source.shape)
        cells = _widen_floats(source).set_axis(header_names(list(source.columns)), axis=1)
        if isinstance(cells.index, pd.MultiIndex) or not cells.index.is_unique:
            cells = cells.reset_index(drop=True)
        return RawTable(cells, "a DataFrame")

    content, name = _read_bytes(source)
    kind = _format(content, name)
    if sheet is not None and kind != "Excel":
        raise DataError(f"{option('sheet')} applies to Excel workbooks, and {name} is not one.")
    if kind == "text":
        return replace(read_text(content, name, request, encoding, delimiter), from_text=True)
    try:
        if kind == "Excel":
            from bayes2sre.data.reading.workbooks import read_workbook

            return read_workbook(content, name, request, sheet)
        cells, notices = _read_stata(content) if kind == "Stata" else (_read_parquet(content), [])
    except (DataError, KeyboardInterrupt):
        raise
    except BaseException as error:  # Damaged files raise anything at all, including panics from Rust.
        raise DataError(f"{name} cannot be read as {kind}: it may be truncated or damaged ({error}).") from error
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return RawTable(_widen_floats(cells).set_axis(header_names(list(cells.columns)), axis=1), name, notices=notices)


def _widen_floats(cells: pd.DataFrame) -> pd.DataFrame:
    """Single precision, which is Stata's default, as the decimals that were typed: its 0.05 is above the real 0.05."""
    cells = cells.copy(deep=False)
    for position, dtype in enumerate(cells.dtypes):
        if dtype.kind == "f" and dtype.itemsize == 4:
            import pyarrow as pa

            values = pa.array(cells.iloc[:, position].to_numpy("float32", na_value=float("nan")))
            cells.isetitem(position, values.cast(pa.string()).cast(pa.float64()).to_numpy())
    return cells


def _read_bytes(source: Any) -> tuple[bytes, str]:
    if isinstance(source, str) and source == "-":
        content, name = sys.stdin.buffer.read(MAX_FILE_BYTES + 1), "standard input"
    elif hasattr(source, "read"):
        content, name = source.read(MAX_FILE_BYTES + 1), "a stream"
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        try:
            check_bytes(path.stat().st_size)
            with path.open("rb") as stream:
                content, name = stream.read(MAX_FILE_BYTES + 1), path.name
        except OSError as error:
            raise DataError(f"Cannot open '{source}': {error.strerror}.") from error
    else:
        raise DataError(f"Expected a path, an open file or a DataFrame, not {type(source).__name__}.")
    check_bytes(len(content))
    return (content.encode() if isinstance(content, str) else content), name


def _format(content: bytes, name: str) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "Excel"
    if content.startswith(b"PAR1"):
        return "Parquet"
    old_stata = len(content) > 3 and 102 <= content[0] <= 115 and content[1] in (1, 2) and content[2] == 1
    if content.startswith(b"<stata_dta>") or old_stata:
        return "Stata"
    if content.startswith(b"\x1f\x8b"):
        raise DataError(f"{name} is compressed. Unpack it first.")
    if content.startswith(b"\x89HDF"):
        raise DataError(f"{name} is a NetCDF file, not a table. Open a saved fit with {call('load')}.")
    return _BINARY_SUFFIXES.get(Path(name).suffix.lower(), "text")


def _read_stata(content: bytes) -> tuple[pd.DataFrame, list[str]]:
    if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-100:]:
        raise ValueError("its closing tag is missing")
    with warnings.catch_warnings(action="ignore"), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        n_columns = len(reader.variable_labels())
        # pandas has no public way to the row count, nor to each column's format and set of labels.
        check_table(reader._nobs, n_columns)
        cells = reader.read(convert_categoricals=False)
        for column, display in zip(cells.columns, reader._fmtlist, strict=True):
            if display.startswith("%ty") and cells[column].dtype.kind in "MO":  # To Stata these are plain years.
                cells[column] = [float("nan") if pd.isna(date) else date.year for date in cells[column]]
        label_sets, notices = reader.value_labels(), []
        for column, label_set in zip(cells.columns, reader._lbllist, strict=True):
            labels = label_sets.get(label_set, {})
            labelled = cells[column].dropna().isin(list(labels))
            if labels and labelled.all():
                uses = Counter(labels.values())
                names = {code: text if uses[text] == 1 else f"{text} ({code})" for code, text in sorted(labels.items())}
                cells[column] = pd.Categorical(cells[column].map(names), categories=list(names.values()))
            elif labelled.any():
                used = [f"{code} = {text!r}" for code, text in sorted(labels.items()) if (cells[column] == code).any()]
                notices.append(
                    f"Column {column!r} has labels for only some values ({listing(used, 4)}), and was read as numbers. "
                    f"If you use it, filter out any code for a missing value, or write C({column}) for categories."
                )
    return cells, notices


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    meta = pq.read_metadata(pa.BufferReader(content))
    check_table(meta.num_rows, meta.num_columns)
    check_bytes(sum(meta.row_group(index).total_byte_size for index in range(meta.num_row_groups)))
    file = pq.ParquetFile(pa.BufferReader(content))
    # Dictionary encoding hides the real size from the metadata.
    batches, size = [], 0
    for batch in file.iter_batches(batch_size=1024):
        size += batch.nbytes
        check_bytes(size)
        batches.append(batch)
    # Beside a null, integers would otherwise pass through floats, and long identifiers would merge.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    cells = pa.Table.from_batches(batches, file.schema_arrow).to_pandas(types_mapper=exact.get)
    return cells.reset_index() if any(cells.index.names) else cells
