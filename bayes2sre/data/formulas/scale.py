"""A second formula, for the spread of true effects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.columns import matching
from bayes2sre.data.formulas.building import build_design, is_mean_alone
from bayes2sre.data.formulas.design import Design, as_frame
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option, option_name

_MOST_ROWS = 500


def build_with_scale(data: MetaData, formula: str, scale: str | None) -> Design:
    """Both formulas, on the rows that both can use."""
    design = build_design(data, formula)
    if scale is None or is_mean_alone(scale):
        return design
    spread = build_design(design.data, scale)
    if not spread.has_intercept:
        raise DataError(
            f"{option_name('scale')} keeps its intercept, which is the sd at the average moderators. "
            f"Leave out the 0 or the -1, as in {option('scale', '~ log(se)')}."
        )
    design = design if len(spread.data) == len(design.data) else build_design(spread.data, formula)
    notices = tuple(dict.fromkeys([*design.data.notices, *spread.data.notices]))
    return replace(design, data=replace(design.data, notices=notices), scale=spread)


def centred_columns(scale: Design, matrix: np.ndarray | None = None) -> np.ndarray:
    """(columns, rows), without the intercept: of the fitted rows, or of those in `matrix`."""
    centre = np.sort(scale.matrix, axis=0).mean(axis=0)  # Sorted, so that the rows' order changes no digit.
    return ((scale.matrix if matrix is None else matrix) - centre)[:, 1:].T


def columns_like(scale: Design | None, new: Any) -> list[np.ndarray] | None:
    """For each new row, the centred columns of the fitted rows with its moderators put in. None if it gives none."""
    if scale is None or scale.terms is None or new is None:
        return None
    frame, data = as_frame(new).rename(columns=str), scale.data
    used = {column or "se" for column in scale.terms.columns.values()}
    given = {name: found[0] for name in used | set(scale.terms.columns) if (found := matching(name, list(frame)))}
    if not given:
        return None
    fitted = pd.DataFrame(
        {c or "se": data._table[c].to_numpy() if c else data.standard_errors for c in scale.terms.columns.values()}
    )
    fitted = fitted.iloc[np.lexsort(scale.matrix.T)[:: -(-len(fitted) // _MOST_ROWS)]]
    fitted = fitted.iloc[:1] if used <= set(given) else fitted
    alike = (
        fitted.assign(**{name: frame[column].iloc[at] for name, column in given.items()}).set_axis(
            [label] * len(fitted)
        )
        for at, label in enumerate(frame.index)
    )
    return [centred_columns(scale, scale.rows_for(rows)[0]) for rows in alike]
