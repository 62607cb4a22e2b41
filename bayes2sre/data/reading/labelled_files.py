"""The files of Stata, SPSS and SAS, whose numbers may have labels."""

from __future__ import annotations

import io
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes2sre.data.limits import MAX_ROWS, MAX_TABLE_CELLS, check_table
from bayes2sre.data.reading.layout import label_text
from bayes2sre.errors import listing


def read_stata(content: bytes) -> tuple[pd.DataFrame, list[str]]:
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
    return _labelled(cells, labels)


def read_with_readstat(content: bytes, kind: str) -> tuple[pd.DataFrame, list[str]]:
    """Values that SPSS declares missing are missing."""
    import pyreadstat

    if kind == "SAS transport" and len(content) % 80:
        raise ValueError("it does not end with a whole record")
    reader: Any = {"SPSS": pyreadstat.read_sav, "SAS": pyreadstat.read_sas7bdat}.get(kind, pyreadstat.read_xport)
    _, about = reader(io.BytesIO(content), metadataonly=True)
    check_table(about.number_rows or 0, about.number_columns)
    # Some files do not say how many rows they have.
    most = 0 if about.number_rows else min(MAX_ROWS, MAX_TABLE_CELLS // max(1, about.number_columns)) + 1
    cells, about = reader(io.BytesIO(content), row_limit=most, dates_as_pandas_datetime=True)
    check_table(*cells.shape)
    return _labelled(cells, about.variable_value_labels)


def _labelled(cells: pd.DataFrame, label_sets: Mapping[str, Mapping[Any, str]]) -> tuple[pd.DataFrame, list[str]]:
    notices = []
    for column, labels in label_sets.items():
        labelled = cells[column].dropna().isin(list(labels))
        if labels and labelled.all():
            uses = Counter(labels.values())
            names = {
                code: text if uses[text] == 1 else f"{text} ({label_text(code)})"
                for code, text in sorted(labels.items())
            }
            cells[column] = pd.Categorical(cells[column].map(names), categories=list(names.values()))
        elif labelled.any():
            used = [
                f"{label_text(code)} = {text!r}"
                for code, text in sorted(labels.items())
                if (cells[column] == code).any()
            ]
            notices.append(
                f"Column {column!r} has labels for only some values ({listing(used, 4)}), and was read as numbers. "
                f"If you use it, filter out any code for a missing value, or write C({column}) for categories."
            )
    return cells, notices
