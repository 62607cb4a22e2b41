"""Compressed files and archives, unpacked within the limits."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import shutil
import zipfile
from pathlib import PurePosixPath
from typing import Any

from bayes2sre.data.columns import matching
from bayes2sre.data.limits import MAX_FILE_BYTES, check_bytes
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted, suggest


def _open_zstd(stream: io.BytesIO) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(stream, "zstd")


_OPENERS = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"1AY&SY": bz2.open, b"\x28\xb5\x2f\xfd": _open_zstd}
_TABLES = {
    ".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls", ".ods", ".dta", ".parquet", ".sav", ".zsav", ".sas7bdat", ".xpt",
    ".por", ".rds", ".rda", ".rdata",
}  # fmt: skip
_PERHAPS_TABLES = {".txt", ".dat", ""}


def _opener(content: bytes) -> Any:
    """The function that opens this content if it is gzip, xz, bzip2 or zstd, and otherwise None."""
    start = content[4:] if content.startswith(b"BZh") else content
    return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), None)


def is_compressed(content: bytes) -> bool:
    return _opener(content) is not None


def decompress(content: bytes) -> bytes:
    """Unpack gzip, xz, bzip2 or zstd content. A first pass only measures it, so that too much is never held."""
    size = 0
    with _opener(content)(io.BytesIO(content)) as stream:
        while block := stream.read(1 << 22):
            size += len(block)
            check_bytes(size)
    with _opener(content)(io.BytesIO(content)) as stream:
        shutil.copyfileobj(stream, unpacked := io.BytesIO())  # A plain read would hold the content twice.
        return unpacked.getvalue()


def is_workbook(content: bytes) -> bool:
    """Whether a zip is an Excel or OpenDocument workbook, and not an archive of files."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return bool({"[Content_Types].xml", "xl/workbook.xml", "content.xml"} & set(archive.namelist()))


def sole_table(content: bytes, source: str, chosen: str | None) -> tuple[bytes, str, bool]:
    """The content and name of the one table in a zip, and whether `chosen` was needed to tell which."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        paths = {name: PurePosixPath(name) for name in archive.namelist() if not name.endswith("/")}
        paths = {name: path for name, path in paths.items() if not any(p.startswith((".", "__")) for p in path.parts)}
        tables = [name for name, path in paths.items() if path.suffix.lower() in _TABLES]
        if not tables:
            texts = [name for name, path in paths.items() if path.suffix.lower() in _PERHAPS_TABLES]
            tables = [name for name in texts if "readme" not in name.lower()]
        if not tables:
            raise DataError(f"{source} is an archive with no table in it. It holds {quoted(paths) or 'nothing'}.")
        if (several := len(tables) > 1) and chosen is None:
            raise DataError(f"{source} holds several tables: {quoted(tables)}. Choose one with {option('sheet')}.")
        if several and len(found := matching(str(chosen), tables)) != 1:
            raise DataError(f"{source} has no table {chosen!r}. {suggest(str(chosen), tables)}")
        member = archive.getinfo(found[0] if several else tables[0])
        check_bytes(member.file_size)
        if member.flag_bits & 1:
            raise DataError(f"{source} is protected by a password. Unpack it first.")
        with archive.open(member) as stream:
            return stream.read(MAX_FILE_BYTES + 1), member.filename, several
