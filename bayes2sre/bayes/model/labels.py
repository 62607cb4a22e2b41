"""The labels along a model's dimensions, for PyMC and for ArviZ."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes2sre.bayes.model.problem import Problem
from bayes2sre.data.formulas.design import Design


def coordinates(problem: Problem, design: Design) -> dict[str, np.ndarray]:
    """The labels along each dimension. Rows are listed study by study, under their own labels."""
    coords: dict[str, Any] = {"row": design.data.rows[design.order], "group": design.labels}
    names = np.array(design.names, dtype=object)
    if design.has_moderators:
        coords["term"] = names[int(design.has_intercept) :]
    coords |= {v.dim: names[v.positions] for v in problem.variables if v.dim and v.positions is not None}
    for part in problem.description.parts:
        coords |= part.coordinates()
    return {name: _plain(np.asarray(values)) for name, values in coords.items()}


def _plain(labels: np.ndarray) -> np.ndarray:
    return labels if labels.dtype.kind in "iuf" else np.array([str(label) for label in labels], dtype=object)
