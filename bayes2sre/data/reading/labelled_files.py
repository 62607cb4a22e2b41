"""Reading Stata's files, whose numbers may have value labels."""

from __future__ import annotations

import io
import warnings

import pandas as pd

from bayes2sre.data.limits import check_table
from bayes2sre.data.reading.value_labels import with_labels


def read_stata(content: bytes) -> tuple[pd.DataFrame, list[str]]:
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
        labels = {column: sets.get(name, {}) for column, name in zip(cells.columns, reader._lbllist, strict=True)}
    notices: list[str] = []
    for column, labels_of_column in labels.items():
        cells[column] = with_labels(cells[column], labels_of_column, notices)
    return cells, notices
