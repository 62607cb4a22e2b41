"""The buffer through which a compiled model reads its numbers, and the steps that every compiled model shares.

The buffer starts with a table: for each array, its start, its end and its number of rows. The first four arrays are
the spans of the model's variables, a centre, a root and a list of folded entries. The sampler's position u gives the
model's x = centre + root u in its leading entries, and centre + u in the rest.

A folded entry is the log of an sd whose posterior is an even function of it: there x = centre + log |1 + u / 2|.
An sd near zero then looks normal to the sampler, where its log would have a long tail that mixes badly.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import carray

from bayes2sre.core.kernels.jit import compiled

FIRST_INPUT = 4


def pack(
    sizes: Iterable[int], centre: np.ndarray, root: np.ndarray, folded: np.ndarray, inputs: Iterable[np.ndarray]
) -> np.ndarray:
    arrays = [np.cumsum([0, *sizes], dtype=np.int64), centre, root, folded.astype(np.int64), *inputs]
    ends = 3 * len(arrays) + np.cumsum([array.size for array in arrays])
    table = [(end - array.size, end, len(np.atleast_1d(array))) for array, end in zip(arrays, ends, strict=True)]
    return np.concatenate([np.ravel(table).astype(np.int64), *(np.ravel(array).view(np.int64) for array in arrays)])


@compiled
def _entry(buffer: Any, index: int) -> tuple[int, int, int]:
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
    spans = integers(buffer, np.int64(0))
    return values[spans[variable] : spans[variable + 1]]


@compiled
def put(target: Any, values: Any) -> None:
    for i in range(len(target)):
        target[i] = values[i]


@compiled
def enter(position: Any, buffer: Any) -> tuple[np.ndarray, np.ndarray]:
    """The model's x, and room for its gradient."""
    centre, root = vector(buffer, np.int64(1)), matrix(buffer, np.int64(2))
    x = np.empty(len(centre))
    for i in range(len(x)):
        x[i] = centre[i] + (position[i] if i >= len(root) else 0.0)
    for i in range(len(root)):
        for j in range(len(root)):
            x[i] += root[i, j] * position[j]
    for i in integers(buffer, np.int64(3)):
        x[i] = centre[i] + np.log(abs(1 + position[i] / 2))
    return x, np.empty(len(centre))


@compiled
def leave(log_density: Any, slope: Any, position: Any, value: Any, gradient: Any, buffer: Any) -> int:
    """Hand the results to the sampler. Status 4 makes it treat the point as a divergence."""
    root = matrix(buffer, np.int64(2))
    total = log_density.item()
    for i in integers(buffer, np.int64(3)):
        total -= np.log(abs(1 + position[i] / 2))
        slope[i] = (slope[i] - 1) / (2 + position[i])
    value[0] = total
    for j in range(len(slope)):
        gradient[j] = slope[j] if j >= len(root) else 0.0
        total += slope[j]
    for i in range(len(root)):
        for j in range(len(root)):
            gradient[j] += root[i, j] * slope[i]
    return 0 if np.isfinite(total) else 4
