"""Rows that pool other rows, and so must not be fitted beside them."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import as_text
from bayes2sre.data.cells.layout import SUMMARY
from bayes2sre.data.columns import matching
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import name_rows

_MAX_ROWS = 500
"""Totals come with the tables of forest plots, which are short. Longer ones are not searched."""
_LABEL = re.compile(rf"{SUMMARY.pattern}|(sub-?total|[fre]e model|summary|d\+l|i-v|m-h)\b.*", re.IGNORECASE)


def without_revman_totals(cells: pd.DataFrame, wanted: np.ndarray, notices: list[str]) -> np.ndarray:
    """The wanted rows less the pooled rows of RevMan's export, which alone name an effect measure."""
    columns = [matching(name, list(cells.columns)) for name in ("Effect Measure", "Outcome Number", "Subgroup Number")]
    if not all(columns):
        return wanted
    measure, outcome, _ = (as_text(cells[found[0]]) for found in columns)
    pooled = wanted & (measure.notna() | (outcome == "0")).to_numpy(bool)
    if not pooled.any() or not (wanted & ~pooled).any():
        return wanted
    notices.append(f"Left out {name_rows(cells.index[pooled])}, read as RevMan's totals of outcomes and subgroups.")
    return wanted & ~pooled


def about_totals(y: np.ndarray, se: np.ndarray, frame: pd.DataFrame) -> list[str]:
    """A notice of the rows that are named like totals, or that equal the pooled result of those above or below."""
    if len(y) > _MAX_ROWS:
        return []
    found = _closing_totals(y, se) | _closing_totals(y[::-1], se[::-1])[::-1]
    for _, column in frame.select_dtypes(exclude="number").items():
        if column.nunique() > len(y) / 2:  # It names the rows, and is no moderator.
            found |= np.array([bool(_LABEL.fullmatch(str(cell))) for cell in column]) & (se < np.median(se))
    notice = (
        f"What looks like a total of other rows, in {name_rows(frame.index[found])}, is fitted beside them. If it is "
        f"one, they count twice: delete it, or leave it out with {option('where')}."
    )
    return [notice] if found.any() else []


def _closing_totals(y: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Which rows pool the rows since the last total, or all of the other rows before them."""
    found, start = np.zeros(len(y), dtype=bool), 0
    for row in range(2, len(y)):
        blocks = [np.arange(start, row), np.flatnonzero(~found[:row])] if start else [np.arange(row)]
        if any(len(block) > 1 and _pools(y[row], se[row], y[block], se[block] ** 2) for block in blocks):
            found[row], start = True, row + 1
    # A lone match in the middle of a table, or with only two rows, is likelier to be chance.
    return found & (found.sum() > 1 or (len(y) > 3 and found[-1]))


def _pools(total: float, error: float, y: np.ndarray, variances: np.ndarray) -> bool:
    """Whether a result is, up to rounding, the fixed-effect or the DerSimonian-Laird mean of these estimates."""
    if error**2 == variances.min():  # It repeats a row's error, as rows of one design do.
        return False
    shares = variances.min() / variances / np.sum(variances.min() / variances)
    excess = np.sum((y - shares @ y) ** 2 / variances) - (len(y) - 1)
    between = max(excess, 0) / max((1 - shares) @ (1 / variances), 1e-100)
    return any(
        abs(error * np.sqrt(weights.sum()) - 1) < 0.05 and abs(weights @ y / weights.sum() - total) < 0.1 * error
        for weights in (1 / variances, 1 / (variances + between))
    )
