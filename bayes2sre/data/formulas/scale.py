"""The scale formula of a location-scale model, which gives the moderators of the within-study sd."""

from __future__ import annotations

import math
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

_MAX_ROWS = 500


def build_with_scale(data: MetaData, formula: str, scale: str | None) -> Design:
    """Build the design of the mean and that of the scale, on the rows that both can use."""
    design = build_design(data, formula, takes_offsets=True)
    if scale is None or is_mean_alone(scale):
        return design
    scale_design = build_design(design.data, scale, is_scale=True)
    if not scale_design.has_intercept:
        raise DataError(
            f"{option_name('scale')} always keeps its intercept, which is the sd at the average moderators. "
            f"Leave out the 0 or the -1, as in {option('scale', '~ log(se)')}."
        )
    if len(scale_design.data) != len(design.data):
        design = build_design(scale_design.data, formula, takes_offsets=True)
    notices = tuple(dict.fromkeys([*design.data.notices, *scale_design.data.notices]))
    return replace(design, data=replace(design.data, notices=notices), scale=scale_design)


def centred_columns(scale: Design, matrix: np.ndarray | None = None) -> np.ndarray:
    """The scale's centred columns without the intercept, as (columns, rows), for the fitted rows or for `matrix`."""
    centre = np.sort(scale.matrix, axis=0).mean(axis=0)  # Sorted, so that the rows' order changes no digit.
    return ((scale.matrix if matrix is None else matrix) - centre)[:, 1:].T


def moderators_given(scale: Design, new: pd.DataFrame) -> dict[str, str]:
    """For each moderator of the scale that new rows set, its column in them."""
    columns = scale.terms.columns if scale.terms else {}
    names = {*columns, *(column or "se" for column in columns.values())}
    return {name: found[0] for name in names if (found := matching(name, list(map(str, new))))}


def columns_like(scale: Design | None, new: Any) -> list[np.ndarray] | None:
    """For each new row, the scale's centred columns for the fitted rows with that row's moderators put in.

    The result is None if the new rows set none of the scale's moderators.
    """
    if scale is None or scale.terms is None or new is None:
        return None
    frame = as_frame(new).rename(columns=str)
    data = scale.data
    used = {column or "se" for column in scale.terms.columns.values()}
    if not (given := moderators_given(scale, frame)):
        return None
    fitted = pd.DataFrame(
        {c or "se": data._table[c].to_numpy() if c else data.standard_errors for c in scale.terms.columns.values()}
    )
    # A large table is thinned evenly, in an order that does not depend on that of its rows.
    fitted = fitted.iloc[np.lexsort(scale.matrix.T)[:: math.ceil(len(fitted) / _MAX_ROWS)]]
    if used <= set(given):
        fitted = fitted.iloc[:1]  # Every moderator is set, so all rows would be alike.
    alike = (
        fitted.assign(**{name: frame[column].iloc[at] for name, column in given.items()}).set_axis(
            [label] * len(fitted)
        )
        for at, label in enumerate(frame.index)
    )
    # Rows that would fall in an empty cell are left out. If all would, `rows_for` refuses them.
    matrices = ((rows, pd.DataFrame(scale.terms.apply(rows)).dropna().to_numpy()) for rows in alike)
    return [centred_columns(scale, matrix if len(matrix) else scale.rows_for(rows)[0]) for rows, matrix in matrices]
