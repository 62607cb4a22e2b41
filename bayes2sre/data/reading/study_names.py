"""The column that names each row's study: its blanks, its ditto marks, and names that may be mistakes."""

from __future__ import annotations

import pandas as pd

from bayes2sre.data.cells.column_types import near_duplicates, tidy_labels
from bayes2sre.data.cells.layout import SUMMARY
from bayes2sre.data.cells.numbers import SPREADSHEET_ERRORS, is_missing, plain_floats
from bayes2sre.data.limits import MAX_GROUP_SIZE, check_limit
from bayes2sre.data.reading.row_checks import RowChecks
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import name_rows, quoted

_BLANKS_AND_DITTOS = ("", ".", '"', "''", "”", "〃", "ditto", "ibid", "ibid.", *SPREADSHEET_ERRORS)


def read_study_names(column: pd.Series, fill_down: bool, checks: RowChecks) -> pd.Series:
    """Each row's study name, tidied. A blank or a ditto mark is invalid unless `fill_down` fills it."""
    labels = tidy_labels(column)
    labels = labels.mask(labels.str.lower().isin(_BLANKS_AND_DITTOS))
    if fill_down:
        labels = labels.ffill()
    if column.dtype.kind == "f" and (column.abs() >= 2**53).any():
        checks.notices.append(
            f"The study numbers in {column.name!r} are stored as floats, which cannot hold so many digits: different "
            "studies may have merged. Store them as text."
        )
    remedy = f"Fill in the names, give each blank the name above it with {option('fill_down', True)}"
    checks.invalid.append(
        (labels.isna().to_numpy(), f"The study name (column {column.name!r}) is a ditto mark or blank", remedy)
    )
    # Whole numbers are numbers in every format; 007 is a name.
    whole = labels.dropna().str.fullmatch(r"(?:0|-?[1-9][0-9]{0,14})").all()
    return pd.Series(plain_floats(labels), labels.index) if whole else labels


def checked_studies(labels: pd.Series, raw_labels: pd.Series, notices: list[str]) -> pd.Index:
    """The studies as an index, after checking their size and noting names that may be typos, gaps or totals."""
    sizes = labels.value_counts()
    check_limit(sizes.iloc[0], MAX_GROUP_SIZE, f"rows in study {sizes.index[0]!r}", "Is this the study column?")
    if pd.api.types.is_numeric_dtype(labels):
        return pd.Index(labels.astype("int64"))
    if alike := near_duplicates(raw_labels):
        notices.append(
            f"Some study names differ only in case or spacing: {alike}. Spaces around a name are "
            "ignored; any other difference makes a separate study. Correct the names if they are one study."
        )
    notices += [
        f"The study name in {name_rows(labels.index[labels == name])} is {name!r}, which is fitted as one study. If it "
        "stands for a missing name, fill in the names or filter it out."
        for name in sizes.index.tolist()
        if is_missing(name)
    ]
    if summaries := [name for name in sizes.index.tolist() if SUMMARY.fullmatch(name)]:
        notices.append(f"A summary row, such as {quoted(summaries)}, is fitted as a study. Delete it or filter it out.")
    return pd.Index(labels)
