"""Finding the collinear columns of a design matrix."""

from __future__ import annotations

import numpy as np

from bayes2sre.errors import DataError
from bayes2sre.text.phrases import quoted

_SINGULAR = 1e-9


def dependencies(matrix: np.ndarray) -> dict[int, np.ndarray]:
    """Each column that earlier ones determine, with the combination of them that gives it."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    triangle = np.asarray(np.linalg.qr(matrix / lengths, mode="r"))
    tolerance = _SINGULAR * max(float(np.linalg.norm(triangle, 2)), 1)
    found: dict[int, np.ndarray] = {}
    if np.linalg.matrix_rank(triangle, tolerance) == len(lengths):
        return found
    kept: list[int] = []
    for column in range(len(lengths)):
        if np.linalg.matrix_rank(triangle[:, [*kept, column]], tolerance) > len(kept):
            kept.append(column)
            continue
        weights = np.zeros(len(lengths))
        weights[kept] = np.linalg.lstsq(triangle[:, kept], triangle[:, column])[0]
        found[column] = np.where(np.abs(weights) > 1e-7, weights, 0) * lengths[column] / lengths
    return found


def check_rank(matrix: np.ndarray, names: tuple[str, ...]) -> None:
    """Refuse a design matrix with collinear columns, and name each set of them."""
    found = dependencies(matrix)
    problems = []
    for column, weights in found.items():
        together = [names[other] for other in (*np.flatnonzero(weights), column)]
        state = "determine one another" if len(together) > 1 else "is zero in every row"
        problems.append(f"{quoted(together, 30)} {state}")
    if found:
        remedy = "Remove one" if len(found) == 1 else f"{len(found)} columns must go, one from each set: remove them"
        raise DataError(
            f"The moderators are collinear: {'; '.join(problems)}. "
            f"{remedy} from the formula (for example, {quoted((names[column] for column in found), 30)})."
        )
