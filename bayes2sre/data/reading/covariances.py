"""A known covariance of the sampling errors: opening it, and checking it against the table."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes2sre.core.blocks import Blocks
from bayes2sre.core.groups import Groups
from bayes2sre.data.cells.numbers import is_missing, is_number
from bayes2sre.data.limits import MAX_COVARIANCE_CELLS, MAX_ROWS, check_bytes, check_limit
from bayes2sre.data.reading import archives
from bayes2sre.data.reading.row_checks import RowChecks
from bayes2sre.data.reading.sources import explaining_damage, read_bytes
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option, option_name
from bayes2sre.text.phrases import counted, name_rows

_SE_TOLERANCE = 0.005
"""The relative gap between a standard error and the root of the diagonal that is put down to rounding."""
_TOLERANCE = 1e-7
"""How far a correlation may be from its mirror image, or an eigenvalue of the correlations below 0."""
_ORDER = "Its rows and columns must be in the order of the table's rows."


@dataclass(frozen=True)
class GivenCovariance:
    """The matrix that a user gave, with a row and a column for each of the table's `rows`."""

    matrix: Any
    rows: pd.Index

    @classmethod
    def of(cls, given: Any, rows: pd.Index) -> GivenCovariance:
        """Take a dense or a sparse matrix, or a file that holds one."""
        matrix = _opened(given) if isinstance(given, str | os.PathLike) or hasattr(given, "read") else given
        try:
            is_real = not np.iscomplexobj(matrix)
            matrix = matrix if sparse.issparse(matrix) or not is_real else np.asarray(matrix, dtype=float)
        except (TypeError, ValueError):
            is_real = False
        if not is_real or matrix.ndim != 2:
            raise DataError(
                f"{option_name('covariance')} takes one square matrix of numbers, dense or sparse, or a file with one. "
                "To join a block for each study into one, use scipy.sparse.block_diag."
            )
        if matrix.shape != (len(rows), len(rows)):
            raise DataError(
                f"The covariance has {counted(matrix.shape[0], 'row')} and {counted(matrix.shape[1], 'column')}, but "
                f"the table has {len(rows):,} rows, from row {rows[0]} to row {rows[-1]}. It needs a row and a column "
                "for each, also for those that are filtered out or dropped."
            )
        return cls(sparse.csr_array(matrix, dtype=float), rows)

    def standard_errors(self, stated: np.ndarray, checks: RowChecks) -> np.ndarray:
        """The roots of the diagonal. A row without a usable one is recorded in `checks`."""
        variances = self.matrix.diagonal()
        usable = (variances > 1e-100) & (variances < 1e100)
        checks.missing[option_name("covariance")] = np.isnan(variances)
        problem = "The diagonal of the covariance is not a positive number of usable size"
        checks.invalid.append((~usable & ~np.isnan(variances), problem, "Correct the matrix"))
        errors = np.sqrt(np.where(usable, variances, np.nan))
        # The same table then has the same errors with and without its covariance, so that their fits can be compared.
        return np.where(np.isclose(stated, errors, rtol=1e-9, atol=0), stated, errors)

    def correlations(self, keep: np.ndarray, stated: np.ndarray, studies: np.ndarray | None, notices: list[str]) -> Any:
        """Check the matrix on the rows that are kept, and return their correlations. `studies` has their codes."""
        entries, rows = self.matrix[keep][:, keep].tocoo(), self.rows[keep]
        entries.eliminate_zeros()
        sds = np.sqrt(entries.diagonal())

        def refuse(among: Any, at_fault: np.ndarray, problem: str) -> None:
            if at_fault.any():
                named = name_rows(rows[np.union1d(among.row[at_fault], among.col[at_fault])])
                raise DataError(f"The covariance {problem.format(named)}")

        refuse(
            entries,
            (entries.row == entries.col) & (np.abs(stated[keep] / sds - 1) > _SE_TOLERANCE)[entries.row],
            f"has a diagonal that disagrees with the table's standard errors or variances in {{}}. {_ORDER} If the "
            f"matrix alone is right, give {option('se', False)}.",
        )
        refuse(entries, ~np.isfinite(entries.data), "has a missing or infinite entry in {}. Give 0 for no covariance.")
        entries.data = entries.data / sds[entries.row] / sds[entries.col]
        gaps = (entries - entries.T).tocoo()
        refuse(gaps, np.abs(gaps.data) > _TOLERANCE, "is not symmetric in {}. Give both of its triangles.")
        codes = np.arange(len(rows)) if studies is None else studies
        remedy = _ORDER if studies is not None else f"Name the column of studies with {option('group')}."
        refuse(
            entries,
            (codes[entries.row] != codes[entries.col]),
            f"links different studies, in {{}}. {remedy} Estimates that share data must be given as one study.",
        )
        correlations = ((entries + entries.T) / 2).tocsr()
        _check_definite(correlations, codes, rows, notices)
        return correlations


def _check_definite(correlations: Any, codes: np.ndarray, rows: pd.Index, notices: list[str]) -> None:
    """Refuse correlations that no errors could have, and note those by which some errors determine others."""
    groups, order = Groups(np.bincount(codes)), np.argsort(codes, kind="stable")
    remedy = "Split the largest studies, or leave the covariance out."
    check_limit(int(np.sum(groups.sizes**2)), MAX_COVARIANCE_CELLS, "pairs of rows within studies", remedy)
    smallest = np.empty(len(codes))
    for places, stack in Blocks.of_sparse(groups, correlations[order][:, order]).stacks():
        smallest[order[places]] = np.linalg.eigvalsh(stack)[:, :1]
    if (impossible := smallest < -_TOLERANCE).any():
        raise DataError(
            f"The covariance is not positive semi-definite in {name_rows(rows[impossible])}: no errors can have all "
            "of those correlations at once. Check them, and give more digits if they were rounded."
        )
    if (singular := smallest < _TOLERANCE).any():
        notices.append(
            f"The covariance is singular in {name_rows(rows[singular])}, so some of those estimates only repeat or "
            "combine the others. The heterogeneity may then be far too low: keep only those that add something."
        )


def _opened(source: Any) -> Any:
    """The matrix in a file of delimited text, of the Matrix Market format, or from NumPy or SciPy."""
    content, name = read_bytes(source)
    unknown = DataError(
        f"{name} is not a matrix in delimited text, Matrix Market, .npy or sparse .npz. Save it as CSV."
    )
    with explaining_damage(name, "a matrix"):
        stream = io.BytesIO(content := archives.decompress(content) if archives.is_compressed(content) else content)
        if content.startswith(b"\x93NUMPY"):
            return np.load(stream, allow_pickle=False)
        if content.startswith(b"%%MatrixMarket"):
            from scipy.io import mminfo, mmread

            check_bytes(8 * mminfo(io.BytesIO(content))[2])
            return mmread(stream)
        if not content.startswith(b"PK"):
            is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
            if b"\0" in content and not is_wide:
                raise unknown
            return _from_text(content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace"), name)
        with (archive := np.load(stream, allow_pickle=False)).zip as members:
            check_bytes(sum(member.file_size for member in members.infolist()))
            if "format" not in archive:
                raise unknown
        matrix = sparse.load_npz(io.BytesIO(content))
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # Indices that are out of range would otherwise be followed.
        return matrix


def _from_text(text: str, name: str) -> Any:
    """Parse a matrix row by row, keeping what is not 0. It may have labels above and at the left, as R writes them."""
    lines = [line for line in text.splitlines() if line.strip()]
    check_limit(len(lines), MAX_ROWS, "rows", "Is this the covariance?")
    delimiter = next((mark for mark in ";\t," if lines and mark in re.sub('"[^"]*"', "", lines[-1])), " ")

    def parsed(some: list[str]) -> Iterator[list[str]]:
        for fields in csv.reader(map(str.strip, some) if delimiter == " " else some, delimiter=delimiter,
                                 skipinitialspace=True):  # fmt: skip
            yield fields if delimiter == "," or "," not in text else [field.replace(",", ".") for field in fields]

    top = next(parsed(lines[:1]), ["0"])
    has_corner = not top[0].strip() and any(map(str.strip, top))
    lines = lines[1:] if has_corner or _are_labels(top) else lines
    first = int(has_corner or _are_labels([fields[0] for fields in parsed(lines)]))
    rows: list[Any] = []
    for number, fields in enumerate(parsed(lines), 1):
        try:
            values = np.array(fields[first:], dtype=float)
        except ValueError:
            if words := [field for field in fields[first:] if not (is_missing(field) or is_number(field))]:
                raise DataError(f"Row {number} of the covariance in {name} has {words[0]!r} for a number.") from None
            values = np.array(["nan" if is_missing(field) else field for field in fields[first:]], dtype=float)
        if rows and len(values) != rows[0].shape[1]:
            raise DataError(f"Row {number} of the covariance in {name} is not as long as the first.")
        rows.append(sparse.csr_array(values[None]))
    if not rows:
        raise DataError(f"{name} holds no matrix.")
    return _without_padding(sparse.vstack(rows, format="csr"))


def _without_padding(matrix: Any) -> Any:
    """The matrix without the blank rows or columns that a spreadsheet may add, if it is not square with them."""
    if matrix.shape[0] == matrix.shape[1]:
        return matrix
    blank = sparse.csr_array((np.isnan(matrix.data).astype(int), matrix.indices, matrix.indptr), matrix.shape)
    return matrix[blank.sum(axis=1) < matrix.shape[1]][:, blank.sum(axis=0) < matrix.shape[0]]


def _are_labels(fields: list[str]) -> bool:
    """Whether the fields are mostly words, or else are whole numbers that differ, as no row of a covariance is."""
    filled = [field.strip() for field in fields if not is_missing(field)]
    are_words = 2 * sum(not is_number(field) for field in filled) > len(filled)
    return are_words or (all(map(str.isdigit, filled)) and len(set(filled)) == len(filled) > 2)
