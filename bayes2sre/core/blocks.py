"""Block-diagonal matrices, such as a known covariance of the sampling errors, and the axes that make one diagonal."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes2sre.core.groups import Groups

_MIN_VARIANCE = 1e-8
"""The least variance along any axis, as a share of the group's smallest. A singular covariance is raised to it."""
_MIN_LOADING = 1e-13


@dataclass(frozen=True, eq=False)
class Blocks:
    """A matrix with a square block for each group. `values` holds the blocks in turn, each row by row."""

    groups: Groups
    values: np.ndarray

    @classmethod
    def of_sparse(cls, groups: Groups, matrix: Any) -> Blocks:
        """Take the blocks of a sparse matrix that has no entry outside them."""
        blocks, entries = cls(groups, np.zeros(np.sum(groups.sizes**2))), matrix.tocoo()
        blocks.values[blocks._places(entries.row, entries.col)] = entries.data
        return blocks

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum(self.groups.sizes**2) - self.groups.sizes**2

    def _places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        group = self.groups.codes[rows]
        first = self.groups.bounds[group]
        return self._starts[group] + (rows - first) * self.groups.sizes[group] + columns - first

    def take(self, rows: np.ndarray, groups: Groups) -> Blocks:
        """The blocks of these rows, which make up the new `groups`. A group may be taken twice."""
        left, right = groups.pairs()
        return Blocks(groups, self.values[self._places(rows[left], rows[right])])

    def stacks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each size of group, yield the groups' rows, of shape (groups, size), and the stack of their blocks."""
        for (_, rows), stack in zip(self.groups.by_size, self._stacks, strict=True):
            yield rows, stack

    @cached_property
    def _stacks(self) -> list[np.ndarray]:
        by_size = self.groups.by_size
        return [self.values[self._places(rows[:, :, None], rows[:, None, :])] for _, rows in by_size]

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Multiply the vectors along the last axis by the matrix, or by its transpose."""
        vectors = values.reshape(-1, values.shape[-1]).T
        products = np.empty(vectors.shape, np.result_type(vectors, float))
        for rows, stack in self.stacks():
            products[rows] = (stack.mT if transposed else stack) @ vectors[rows]
        return np.ascontiguousarray(products.T).reshape(values.shape)

    @cached_property
    def squared(self) -> Blocks:
        """The matrix with each entry squared."""
        return Blocks(self.groups, self.values**2)

    @cached_property
    def rotation(self) -> Rotation:
        """For a covariance, its eigendecomposition."""
        variances, axes = np.empty(self.groups.n_rows), np.empty_like(self.values)
        for rows, stack in self.stacks():
            found, axes[self._places(rows[:, :, None], rows[:, None, :])] = np.linalg.eigh(stack)
            variances[rows] = np.maximum(found, _MIN_VARIANCE * np.einsum("gjj->gj", stack).min(axis=1, keepdims=True))
        vectors = Blocks(self.groups, axes)
        ones = vectors.times(np.ones(len(variances)), transposed=True)
        return Rotation(variances, vectors, 1 / np.where(np.abs(ones) > _MIN_LOADING, ones, _MIN_LOADING))


class Rotation(NamedTuple):
    """A covariance V written as Q diag(variances) Q', and the change of rows that makes its errors independent.

    Rotating by Q' turns the study effect's column of ones into q = Q'1. Dividing each row by its q then restores that
    column, so that the compiled likelihoods and the grid of sds serve as they are.
    """

    variances: np.ndarray
    axes: Blocks
    """Q, whose columns are the eigenvectors."""
    factors: np.ndarray
    """Each rotated row's 1 / q."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.factors * self.axes.times(values, transposed=True)

    @property
    def stretch(self) -> np.ndarray:
        """The factor by which a rotated row's within-study sd has grown."""
        return np.abs(self.factors)

    @property
    def se(self) -> np.ndarray:
        """The standard errors of the rotated rows."""
        return np.sqrt(self.variances) * self.stretch

    @property
    def log_jacobians(self) -> np.ndarray:
        """What each group's log-density exceeds that of its rotated rows by."""
        return self.axes.groups.sum(np.log(self.stretch))
