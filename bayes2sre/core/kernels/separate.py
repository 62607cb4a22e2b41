"""The ordinary Vevea-Hedges likelihood of independent rows, at many points in one call, without its gradient."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels import lanes
from bayes2sre.core.kernels.chance import lanes_cdf_and_density
from bayes2sre.core.kernels.jit import compiled
from bayes2sre.core.kernels.lanes import WIDTH, filled, load, store

_Y, _SE, _MEAN, _SD, _VALUE = range(5)


@compiled
def separate_values(
    y: Any, means: Any, se: Any, sds: Any, omegas: Any, edges: Any, intervals: Any, observed: Any
) -> np.ndarray:
    """(points, rows). `edges` and `intervals` are those of `steps.segments`, and `observed` is each row's interval."""
    values, rows = np.empty(means.shape), np.ones((5, len(y) + WIDTH))
    for j in range(len(y)):
        rows[_Y, j], rows[_SE, j] = y[j], se[j]
    for point in range(len(means)):
        omega = omegas[point]
        for j in range(len(y)):
            rows[_MEAN, j], rows[_SD, j], rows[_VALUE, j] = means[point, j], sds[point, j], omega[observed[j]]
        for j in range(0, len(y), WIDTH):
            mean, error, sd = load(rows, _MEAN, j), load(rows, _SE, j), load(rows, _SD, j)
            root, chance = 1 / lanes.sqrt(sd * sd + error * error), filled(omega[intervals[0]])
            for e in range(len(edges) - 2):
                cdf, _ = lanes_cdf_and_density((mean - edges[e + 1] * error) * root)
                chance += (omega[intervals[e + 1]] - omega[intervals[e]]) * cdf
            z = (load(rows, _Y, j) - mean) * root
            store(rows, _VALUE, j, lanes.log(load(rows, _VALUE, j) * root / chance) - 0.5 * (z * z + LOG_2PI))
        for j in range(len(y)):
            values[point, j] = rows[_VALUE, j]
    return values
