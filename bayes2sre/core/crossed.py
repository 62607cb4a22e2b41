"""Additional random effects on top of the studies' covariance, in time linear in the rows.

With Z the indicators of their levels and S the diagonal of their sds, the covariance is Sigma + Z S^2 Z'. Its inverse
and determinant need only Z' inv(Sigma) Z.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes2sre.core.blocks import Blocks
from bayes2sre.core.covariance import Covariance
from bayes2sre.core.groups import Groups

_MAX_DENSE_CELLS = 200_000


class Indicators:
    """The indicator matrix Z of the additional random effects, stored as codes.

    `codes` has shape (factors, rows), and holds each row's level of each factor. The `count` levels are numbered
    through all the factors.
    """

    def __init__(self, groups: Groups, codes: np.ndarray, count: int) -> None:
        self.groups, self.codes, self.count = groups, codes, count
        self._pairs = (codes[:, None] * count + codes).reshape(-1, groups.n_rows)
        self._cells, cell_of_row = np.unique(groups.codes * count + codes, return_inverse=True)
        self._cell_of_row = cell_of_row.reshape(codes.shape)
        self._rotations: dict[Blocks, Any] = {}

    def totals(self, columns: np.ndarray) -> np.ndarray:
        """Apply Z' to `columns`, of shape (columns, rows), and return an array of shape (levels, columns)."""
        return np.column_stack([_summed(self.codes, column, self.count) for column in columns])

    def gram(self, covariance: Covariance) -> np.ndarray:
        """Return Z' inv(Sigma) Z."""
        diagonal, downdates = covariance.inverse_parts()
        if covariance.axes is None:
            gram = _summed(self._pairs, diagonal, self.count**2).reshape(self.count, -1)
        else:
            rotated = self._rotated(covariance.axes)
            gram = (rotated.T @ (rotated * diagonal[:, None])).toarray()
        for vector in downdates:
            by_group = self._by_group(_summed(self._cell_of_row, vector, len(self._cells)))
            gram -= by_group.T @ by_group
        return gram

    def _rotated(self, axes: Blocks) -> Any:
        """Return Q'Z as a sparse matrix, which is kept for the next call."""
        from scipy.sparse import csr_array

        if axes not in self._rotations:
            rows, columns = self.groups.pairs()
            parts = (csr_array((axes.values, (columns, each[rows])), (len(each), self.count)) for each in self.codes)
            self._rotations[axes] = sum(parts)
        return self._rotations[axes]

    def _by_group(self, cells: np.ndarray) -> Any:
        """Arrange sums over the occupied (group, level) cells as a matrix, which is sparse if it is large."""
        shape = len(self.groups), self.count
        if shape[0] * shape[1] <= _MAX_DENSE_CELLS:
            return np.bincount(self._cells, cells, shape[0] * shape[1]).reshape(shape)
        from scipy.sparse import csr_array

        return csr_array((cells, np.divmod(self._cells, self.count)), shape)


def _summed(bins: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add each row's value to its bin, for every row of `bins`."""
    return np.sum([np.bincount(each, values, count) for each in bins], axis=0)
