"""Sums over the rows of each group, for rows that are sorted by group."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np


class Groups:
    """The partition of rows into groups of consecutive rows, with reductions over each group along the last axis.

    Group g has the rows from `bounds[g]` up to `bounds[g + 1]`.
    """

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes = np.asarray(sizes, dtype=np.int64)
        self.bounds = np.concatenate([[0], np.cumsum(self.sizes)])
        self.n_rows = int(self.bounds[-1])

    @classmethod
    def singletons(cls, n_rows: int) -> Groups:
        """Make each row a group of its own."""
        return cls(np.ones(n_rows))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def all_single(self) -> bool:
        """Whether every group has exactly one row."""
        return self.n_rows == len(self)

    @cached_property
    def codes(self) -> np.ndarray:
        """The index of each row's group."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return values if self.all_single else np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.sum(values) / self.sizes

    def min(self, values: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(values, self.bounds[:-1], axis=-1)

    def argmin(self, values: np.ndarray) -> np.ndarray:
        """Return the first row in each group that has the group's minimum."""
        return self.min(np.where(values == self.min(values)[self.codes], np.arange(self.n_rows), self.n_rows))

    def variance(self, values: np.ndarray) -> np.ndarray:
        """Return each group's sample variance, which is 0 for a single row."""
        return self.sum((values - self.spread(self.mean(values))) ** 2) / np.maximum(self.sizes - 1, 1)

    def spread(self, values: np.ndarray | float) -> np.ndarray:
        """Give each row its group's value. A common value, or one for each row, is left as it is."""
        values = np.asarray(values)
        if values.ndim == 0 or values.shape[-1] in (1, self.n_rows):
            return values
        return np.repeat(values, self.sizes, axis=-1)

    def rows_of(self, chosen: np.ndarray) -> np.ndarray:
        """The rows of the chosen groups, in the order given and with repeats."""
        sizes = self.sizes[chosen]
        return np.repeat(self.bounds[chosen] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second row of every ordered pair within a group, a row with itself included."""
        return np.repeat(np.arange(self.n_rows), self.sizes[self.codes]), self.rows_of(self.codes)

    @cached_property
    def by_size(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each size of group, the groups of that size and the matrix of their rows."""
        members = (np.flatnonzero(self.sizes == size) for size in np.unique(self.sizes))
        return [(alike, self.bounds[alike, None] + np.arange(self.sizes[alike[0]])) for alike in members]

    def cross(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each group's matrix product: (..., a, rows) and (..., b, rows) give (..., groups, a, b).

        Groups of one size make one batched product, and there are fewer than sqrt(2 N) sizes.
        """
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        products = np.empty((*batch, len(self), left.shape[-2], right.shape[-2]))
        for alike, rows in self.by_size:
            products[..., alike, :, :] = left[..., rows].swapaxes(-2, -3) @ right[..., rows].swapaxes(-2, -3).mT
        return products

    def blocks(self, rows_each: int) -> Iterator[tuple[slice, slice, Groups]]:
        """Yield runs of whole groups of about `rows_each` rows: their groups, their rows, and the run as `Groups`."""
        if rows_each >= self.n_rows:
            yield slice(None), slice(None), self
            return
        firsts = np.searchsorted(self.bounds, np.arange(0, self.n_rows, max(1, rows_each)))
        edges = np.unique([*firsts, len(self)])
        for first, last in zip(edges[:-1], edges[1:], strict=True):  # noqa: RUF007
            yield slice(first, last), slice(self.bounds[first], self.bounds[last]), Groups(self.sizes[first:last])


def batches(count: int, cells_each: int, budget: int = 1_000_000) -> Iterator[slice]:
    """Slices of `range(count)` small enough to keep temporary arrays within a budget of cells."""
    step = max(1, budget // max(1, cells_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
