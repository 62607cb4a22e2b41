"""Notices about data that can be fitted, but may not be what was meant."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayes2sre.errors import name_rows

_STUDY_LIKE = re.compile("stud(y|lab)|author|article|paper|cluster|trial", re.IGNORECASE)
_WILD = 30


def overlooked_study_column(frame: pd.DataFrame) -> list[str]:
    return [
        f"Every row is taken as independent, yet column {name!r} repeats like a study name. If it is one, "
        f"give group={name!r} (--group); if not, group=False (--no-group) silences this."
        for name, column in frame.items()
        if _STUDY_LIKE.search(name) or (re.fullmatch(r"column \d+", name) and column.dtype.kind == "O")
        if column.dropna().duplicated().any() and set(column.dropna()) - {0, 1}
    ][:1]


def about_rows(y: np.ndarray, se: np.ndarray, frame: pd.DataFrame) -> list[str]:
    if len(y) < 5:
        return []
    notices, weights = [], se**-2.0 / np.sum(se**-2.0)
    if weights.max() > 0.5:
        notices.append(
            f"Row {frame.index[weights.argmax()]} holds {weights.max():.0%} of the inverse-variance weight. Check its "
            f"standard error ({se.min():g}): fixed-effect, PET and PEESE results rest mostly on it."
        )
    distances = np.abs(y - np.median(y))
    if (wild := distances > _WILD * np.hypot(1.5 * np.quantile(distances, 0.75), se)).any():
        notices.append(
            f"The estimate in {name_rows(frame.index[wild])} is very far from the rest, for its standard error. "
            "Check for a change of units, or a code for a missing value such as -999."
        )
    if pd.Series(y).duplicated().mean() >= 0.5 and (repeats := frame.duplicated()).mean() >= 0.5:
        notices.append(
            f"{repeats.sum():,} of the {len(y):,} rows repeat an earlier row exactly. Was the table pasted twice?"
        )
    return notices
