"""The buffer through which a compiled model reads its numbers, and the steps that every compiled model shares.

The buffer starts with a table: for each array, its start, its end and its number of rows. The first five arrays are
the spans of the model's variables, a centre, a root, and lists of folded and of soft entries. The sampler's position u
gives a move t = root u in its leading entries, and t = u in the rest. The model's x is centre + t.

A folded entry is the log of an sd whose posterior is an even function of it: there x = centre + log |1 + t / 2|.
An sd near zero then looks normal to the sampler, where its log would have a long tail that mixes badly.
In a soft entry, x = centre + 2 asinh (t / 2), so that an exponential upper tail is not a wall.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import carray

from bayes2sre.core.kernels.jit import compiled

FIRST_INPUT = 5
"""The index in the buffer of the model's first input, after the five arrays that every model has."""


def pack(
    sizes: Iterable[int],
    centre: np.ndarray,
    root: np.ndarray,
    folded: np.ndarray,
    soft: np.ndarray,
    inputs: Iterable[np.ndarray],
) -> np.ndarray:
    """Lay the arrays out in one buffer of 64-bit words, behind the table that locates them."""
    arrays = [
        np.cumsum([0, *sizes], dtype=np.int64),
        centre,
        root,
        folded.astype(np.int64),
        soft.astype(np.int64),
        *inputs,
    ]
    ends = 3 * len(arrays) + np.cumsum([array.size for array in arrays])
    table = [(end - array.size, end, len(np.atleast_1d(array))) for array, end in zip(arrays, ends, strict=True)]
    return np.concatenate([np.ravel(table).astype(np.int64), *(np.ravel(array).view(np.int64) for array in arrays)])


@compiled
def _entry(buffer: Any, index: int) -> tuple[int, int, int]:
    """Read one array's start, end and number of rows from the table."""
    table = carray(buffer, 3 * index + 3, np.int64)
    return table[3 * index], table[3 * index + 1], table[3 * index + 2]


@compiled
def integers(buffer: Any, index: int) -> np.ndarray:
    start, end, _ = _entry(buffer, index)
    return carray(buffer, end, np.int64)[start:]


@compiled
def vector(buffer: Any, index: int) -> np.ndarray:
    start, end, _ = _entry(buffer, index)
    return carray(buffer, end, np.float64)[start:]


@compiled
def matrix(buffer: Any, index: int) -> np.ndarray:
    start, end, rows = _entry(buffer, index)
    return vector(buffer, index).reshape((rows, (end - start) // rows))


@compiled
def scalar(values: Any) -> np.ndarray:
    return values.reshape(())


@compiled
def span(values: Any, buffer: Any, variable: int) -> np.ndarray:
    """The entries of a vector that belong to one of the model's variables."""
    spans = integers(buffer, np.int64(0))
    return values[spans[variable] : spans[variable + 1]]


@compiled
def put(target: Any, values: Any) -> None:
    for i in range(len(target)):
        target[i] = values[i]


@compiled
def enter(position: Any, buffer: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Map the sampler's position to the move and the model's x, and allocate an array for the gradient."""
    centre, root = vector(buffer, np.int64(1)), matrix(buffer, np.int64(2))
    move, x = np.empty(len(centre)), np.empty(len(centre))
    for i in range(len(x)):
        move[i] = position[i] if i >= len(root) else 0.0
        for j in range(len(root) if i < len(root) else 0):
            move[i] += root[i, j] * position[j]
        x[i] = centre[i] + move[i]
    for i in integers(buffer, np.int64(3)):
        x[i] = centre[i] + np.log(abs(1 + move[i] / 2))
    for i in integers(buffer, np.int64(4)):
        x[i] = centre[i] + 2 * np.arcsinh(move[i] / 2)
    return move, x, np.empty(len(centre))


@compiled
def leave(log_density: Any, slope: Any, move: Any, value: Any, gradient: Any, buffer: Any) -> int:
    """Write the log density and its gradient in the sampler's coordinates, with the Jacobians of the transforms.

    The result is nutpie's status: 4 makes it treat the point as a divergence.
    """
    root = matrix(buffer, np.int64(2))
    total = log_density.item()
    for i in integers(buffer, np.int64(3)):
        total -= np.log(abs(1 + move[i] / 2))
        slope[i] = (slope[i] - 1) / (2 + move[i])
    for i in integers(buffer, np.int64(4)):
        stretch = np.sqrt(1 + move[i] * move[i] / 4)
        total -= np.log(stretch)
        slope[i] = (slope[i] - move[i] / (4 * stretch)) / stretch
    value[0] = total
    for j in range(len(slope)):
        gradient[j] = slope[j] if j >= len(root) else 0.0
        total += slope[j]
    for i in range(len(root)):
        for j in range(len(root)):
            gradient[j] += root[i, j] * slope[i]
    return 0 if np.isfinite(total) else 4
