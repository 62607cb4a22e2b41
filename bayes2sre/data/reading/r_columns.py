"""The columns of an R data frame, converted according to their classes."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import TEXT_DTYPE, UnreadCell
from bayes2sre.data.limits import check_table
from bayes2sre.data.reading import r_serialization as r
from bayes2sre.data.reading.r_vectors import RVector
from bayes2sre.data.reading.stored_dates import DAY, clock_times, from_unix_seconds
from bayes2sre.data.reading.value_labels import with_labels

_NUMBERS = (r.LOGICAL, r.INTEGER, r.DOUBLE)
_ATOMIC = (*_NUMBERS, r.COMPLEX, r.CHARACTER)
_NULLABLE_DTYPES = {r.LOGICAL: "boolean", r.INTEGER: "Int64"}
_PACKED = UnreadCell("values that only the R package that made them can unpack", "Export the table with write.csv.")


def is_data_frame(vector: RVector) -> bool:
    return vector.is_list and "data.frame" in vector.classes()


def count_rows(frame: RVector) -> int:
    """The number of rows in a data frame, from its row names or else its first column."""
    names = frame.attribute("row.names")
    if names is None:
        return next((column.length for column in frame.elements()), 0)
    # Automatic row names are stored as NA and the number of rows.
    if names.type in _NUMBERS and names.length == 2 and np.isnan((pair := names.values())[0]):
        return abs(int(pair[1]))
    return names.length


def convert_frame(frame: RVector) -> tuple[pd.DataFrame, list[str]]:
    """A data frame and the notices about it, with matrices and nested frames spread out as `write.csv` does."""
    n_rows = count_rows(frame)
    check_table(n_rows, frame.length)
    vectors = []
    n_columns = 0
    for name, vector in _flattened(frame, ""):
        n_columns += _width(vector, n_rows)
        check_table(n_rows, n_columns)
        vectors.append((name, vector))

    columns, notices = [], list[str]()
    row_names = frame.attribute("row.names")
    if row_names and row_names.type == r.CHARACTER and not (texts := _plain(row_names)).str.isdigit().all():
        columns.append(texts.rename("row names"))
    for name, vector in vectors:
        cells = _convert(vector, name, notices)
        width = _width(vector, n_rows)
        if cells is None or len(cells) != n_rows * width:
            contents = "lists" if vector.is_list else "R objects that are not numbers, text or dates"
            unread = _PACKED if vector.type == r.ALTREP else UnreadCell(contents)
            columns.append(pd.Series([unread] * n_rows, name=name, dtype=object))
            continue
        for position, part in enumerate(_matrix_names(vector, name, width)):
            columns.append(cells.iloc[position * n_rows : (position + 1) * n_rows].reset_index(drop=True).rename(part))
    return (pd.concat(columns, axis=1) if columns else pd.DataFrame()), notices


def _flattened(frame: RVector, prefix: str) -> Iterator[tuple[str, RVector]]:
    """The columns of a data frame by name, with those of a nested frame named as "outer.inner"."""
    names = iter(frame.text_attribute("names"))
    for vector in frame.elements():
        name = prefix + next(names, "")
        if is_data_frame(vector):
            yield from _flattened(vector, f"{name}.")
        else:
            yield name, vector


def _width(vector: RVector, n_rows: int) -> int:
    """The number of columns in a matrix, and 1 for a vector."""
    return math.ceil(vector.length / n_rows) if n_rows and vector.type in _ATOMIC else 1


def _matrix_names(vector: RVector, name: str, width: int) -> list[str]:
    """The names of a matrix's columns, such as "m.1" and "m.2". A single column keeps the plain name."""
    if width == 1:
        return [name]
    dimnames = vector.attribute("dimnames")
    if dimnames and dimnames.is_list and dimnames.length == 2:
        _, headers = dimnames.elements()
        if headers.type == r.CHARACTER and headers.length == width:
            return [f"{name}.{header}" for header in headers.values()]
    return [f"{name}.{position}" for position in range(1, width + 1)]


def _convert(vector: RVector, name: str, notices: list[str]) -> pd.Series | None:
    """A vector's cells, or None if it holds nothing that a table can."""
    classes = vector.classes()
    if vector.is_list:
        return _broken_down_times(vector) if "POSIXlt" in classes else _unlisted(vector)
    if vector.type not in _ATOMIC or "Period" in classes:  # The values of lubridate's periods are their seconds alone.
        return None
    if vector.type in _NUMBERS:
        if "factor" in classes:
            return _factor(vector, "ordered" in classes)
        if "Date" in classes:
            return from_unix_seconds(np.floor(vector.values()) * DAY)
        if "POSIXct" in classes:
            return from_unix_seconds(clock_times(vector.values(), next(iter(vector.text_attribute("tzone")), "")))
    cells = _plain(vector)
    if classes & {"haven_labelled", "haven_labelled_spss", "labelled", "labelled_spss"}:
        return _labelled(cells.rename(name), vector, notices)
    return cells


def _plain(vector: RVector) -> pd.Series:
    """A vector's values in the matching dtype of pandas, ignoring any class but integer64."""
    if vector.type == r.DOUBLE and "integer64" in vector.classes():
        # bit64 keeps an integer in the bits of a double.
        integers = vector.stored_numbers().view("i8")
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo("i8").min))
    cells = pd.Series(vector.values(), dtype=TEXT_DTYPE if vector.type == r.CHARACTER else None)
    return cells.astype(_NULLABLE_DTYPES.get(vector.type, cells.dtype))


def _factor(vector: RVector, ordered: bool) -> pd.Series:
    """A factor's categories. As in a text file, a level is trimmed, and one that is blank or NA is missing."""
    stored = vector.attribute("levels")
    levels = [] if stored is None else _plain(stored).astype(TEXT_DTYPE).fillna("").str.strip().tolist()
    positions = {level: position for position, level in enumerate(dict.fromkeys(filter(None, levels)))}
    recoded = np.array([-1, *(positions.get(level, -1) for level in levels)])
    codes = np.nan_to_num(vector.values()).astype(int)
    codes[(codes < 0) | (codes > len(levels))] = 0
    return pd.Series(pd.Categorical.from_codes(recoded[codes], pd.Index(list(positions)), ordered))


def _labelled(cells: pd.Series, vector: RVector, notices: list[str]) -> pd.Series:
    """One of haven's columns, read as it would be from the SPSS, Stata or SAS file that it came from."""
    if (codes := vector.attribute("na_values")) and codes.type in _ATOMIC:
        cells = cells.mask(cells.isin(codes.values()))
    if (limits := vector.attribute("na_range")) and limits.type in _ATOMIC and limits.length == 2:
        cells = cells.mask(cells.between(*limits.values()).fillna(False))
    labels = vector.attribute("labels")
    if labels is None or labels.type not in _ATOMIC:
        return cells
    return with_labels(cells, dict(zip(labels.values(), labels.text_attribute("names"), strict=False)), notices)


def _broken_down_times(vector: RVector) -> pd.Series:
    """The times in a POSIXlt column, which holds the fields of the local clock and calendar."""
    fields = [field.values() for _, field in zip(range(6), vector.elements(), strict=False)]
    second, minute, hour, day, month, year = np.broadcast_arrays(*fields)
    months = 12 * (year - 70) + month
    first_days = np.nan_to_num(months).astype("i8").astype("datetime64[M]").astype("datetime64[D]").astype(float)
    seconds = (first_days + day - 1) * DAY + 3600 * hour + 60 * minute + second
    return from_unix_seconds(np.where(np.isnan(months), np.nan, seconds))


def _unlisted(vector: RVector) -> pd.Series | None:
    """A list column as an ordinary one, if no cell holds more than one plain number or string."""
    cells = []
    for element in vector.elements():
        if element.type not in (*_ATOMIC, r.NULL) or element.length > 1 or element.classes():
            return None
        cells.append(element.values()[0] if element.length else np.nan)
    return pd.Series(cells, dtype=object).infer_objects()
