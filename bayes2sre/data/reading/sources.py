"""Opening a path, a stream or a DataFrame, and telling the format from its content."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from bayes2sre.data.cells.layout import RawTable, UnreadCell, header_names
from bayes2sre.data.columns import Request, numbered_duplicates
from bayes2sre.data.limits import MAX_FILE_BYTES, check_bytes, check_table
from bayes2sre.data.metadata import FROM_FRAME
from bayes2sre.data.reading import archives
from bayes2sre.data.reading.r_serialization import is_r_file
from bayes2sre.data.reading.text_files import read_text
from bayes2sre.data.reading.value_labels import with_labels
from bayes2sre.errors import DataError, no_effect
from bayes2sre.files import PathLike
from bayes2sre.text.advice import call, option

Source: TypeAlias = PathLike | pd.DataFrame | IO[Any]
_BINARY_SUFFIXES = {
    ".xlsx": "Excel", ".xlsm": "Excel", ".ods": "Excel", ".dta": "Stata", ".parquet": "Parquet", ".sav": "SPSS",
    ".sas7bdat": "SAS", ".rds": "R", ".rda": "R", ".rdata": "R",
}  # fmt: skip
_SIGNATURES = {
    b"PK\x03\x04": "Excel", b"\xd0\xcf\x11\xe0": "Excel", b"PAR1": "Parquet", b"<stata_dta>": "Stata",
    b"$FL2": "SPSS", b"$FL3": "SPSS", bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
}  # fmt: skip
_TAKE_AN_ENCODING = ("R", "SPSS", "SAS", "SAS transport")


def open_table(
    source: Source, request: Request, sheet: str | None, encoding: str | None, delimiter: str | None
) -> RawTable:
    """The raw table in a source, with a notice for each option that does not apply to its format."""
    table = _open(source, request, sheet, encoding, delimiter)
    for name, value, applies in (("encoding", encoding, table.decoded), ("delimiter", delimiter, table.from_text)):
        if value is not None and not applies:
            table.notices.append(no_effect(name, f"{table.source} is not a text file"))
    if sheet is not None and isinstance(source, pd.DataFrame):
        table.notices.append(no_effect("sheet", "a DataFrame has no sheets"))
    return table


def _open(source: Source, request: Request, sheet: str | None, encoding: str | None, delimiter: str | None) -> RawTable:
    """Unpack a source if need be, and hand it to the reader for its format."""
    if isinstance(source, pd.DataFrame):
        check_table(*source.shape)
        cells = _widen_floats(source).set_axis(header_names(list(source.columns)), axis=1)
        if isinstance(cells.index, pd.MultiIndex) or not cells.index.is_unique:
            cells = cells.reset_index(drop=True)
        return RawTable(cells, FROM_FRAME)

    content, name = read_bytes(source)
    with explaining_damage(name, "a compressed file"):
        suffix = Path(name).suffix
        if (
            content.startswith(b"PK\x03\x04")
            and suffix.lower() not in _BINARY_SUFFIXES
            and not archives.is_workbook(content)
        ):
            content, member, sheet_was_used = archives.sole_table(content, name, sheet)
            name, suffix = f"{member} in {name}", Path(member).suffix
            if sheet_was_used:
                sheet = None
        if archives.is_compressed(content):
            content = archives.decompress(content)
            if suffix.lower() not in _BINARY_SUFFIXES:
                suffix = Path(Path(name).stem).suffix  # such as the .csv of data.csv.gz
    kind = _format(content, name, suffix)
    if sheet is not None and kind not in ("Excel", "R"):
        raise DataError(f"{option('sheet')} applies to Excel workbooks, and {name} is not one.")
    if kind == "text":
        return replace(read_text(content, name, request, encoding, delimiter), from_text=True, decoded=True)
    notices: list[str] = []
    with explaining_damage(name, kind):
        if kind == "Excel":
            from bayes2sre.data.reading.workbooks import read_workbook

            return read_workbook(content, name, request, sheet)
        if kind == "R":
            from bayes2sre.data.reading.r_files import read_r

            cells, name, notices = read_r(content, name, request, sheet, encoding)
        elif kind == "Parquet":
            cells = _read_parquet(content)
        elif kind == "Stata":
            cells, notices = _read_stata(content)
        else:
            from bayes2sre.data.reading.readstat_files import read_spss_or_sas

            cells, notices = read_spss_or_sas(content, name, kind, encoding)
    cells.index = cells.index + 1 if kind == "R" else pd.RangeIndex(1, len(cells) + 1)
    cells = _widen_floats(cells).set_axis(header_names(list(cells.columns)), axis=1)
    _refuse_unread_roles(cells, request)
    return RawTable(cells, name, notices=notices, decoded=kind in _TAKE_AN_ENCODING)


def _refuse_unread_roles(cells: pd.DataFrame, request: Request) -> None:
    """Stop if the estimate, its precision or the study is in a column that could not be read."""
    headers = list(cells.columns)
    if len(cells) and request.resolution_error(headers) is None:
        positions = {name: position for position, name in enumerate(headers)} | numbered_duplicates(headers)
        for name in request.resolve(headers).values():
            if name in positions and isinstance(cell := cells.iloc[0, positions[name]], UnreadCell):
                raise DataError(cell.explanation(name))


@contextmanager
def explaining_damage(name: str, kind: str) -> Iterator[None]:
    """Turn any failure of a parser into a DataError that says that the file may be damaged."""
    try:
        yield
    except (DataError, KeyboardInterrupt):
        raise
    except BaseException as error:  # Damaged files raise anything at all, including panics from Rust.
        raise DataError(f"{name} cannot be read as {kind}: it may be truncated or damaged ({error}).") from error


def _widen_floats(cells: pd.DataFrame) -> pd.DataFrame:
    """The table with its single-precision columns widened to the decimals that were typed.

    Single precision is Stata's default, and its 0.05 is above the real 0.05.
    """
    cells = cells.copy(deep=False)
    for position, dtype in enumerate(cells.dtypes):
        if dtype.kind == "f" and dtype.itemsize == 4:
            import pyarrow as pa

            values = pa.array(cells.iloc[:, position].to_numpy("float32", na_value=float("nan")))
            cells.isetitem(position, values.cast(pa.string()).cast(pa.float64()).to_numpy())
    return cells


def read_bytes(source: Any) -> tuple[bytes, str]:
    """The content of a path, an open file or standard input, and a name for it in messages."""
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


def _format(content: bytes, name: str, suffix: str) -> str:
    """The name of a file's format, from its signature or else its suffix. One known to be unreadable is an error."""
    if marked := [kind for mark, kind in _SIGNATURES.items() if content.startswith(mark)]:
        return marked[0]
    if is_r_file(content):
        return "R"
    # This signature follows the banners and a character table, on lines that may have been trimmed of their spaces.
    if b"".join(line.ljust(80) for line in content[:600].splitlines())[456:464] == b"SPSSPORT":
        return "SPSS portable"
    if content.startswith(b"**COMPRESSED**"):
        raise DataError(f"{name} was written by PROC CPORT, which only SAS can read. Export it with the XPORT engine.")
    if content[8:17] == b"ENCRYPTED":
        raise DataError(f"{name} is protected by a password. Save it from SPSS without one.")
    if len(content) > 3 and 102 <= content[0] <= 115 and content[1] in (1, 2) and content[2] == 1:
        return "Stata"
    if archives.is_compressed(content) or content[257:262] == b"ustar":
        raise DataError(f"{name} is packed twice, or is a tar archive. Unpack it first.")
    if content.startswith(b"\x89HDF"):
        raise DataError(f"{name} is a NetCDF file, not a table. Open a saved fit with {call('load')}.")
    return _BINARY_SUFFIXES.get(suffix.lower(), "text")


def _read_stata(content: bytes) -> tuple[pd.DataFrame, list[str]]:
    """Read a .dta file, and return its table, with value labels applied, and the notices about it."""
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
        sets = reader.value_labels()
        notices: list[str] = []
        for column, name in zip(cells.columns, reader._lbllist, strict=True):
            cells[column] = with_labels(cells[column], sets.get(name, {}), notices)
    return cells, notices


def _read_parquet(content: bytes) -> pd.DataFrame:
    """Read a Parquet file in batches, checking the size limits as it goes."""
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
