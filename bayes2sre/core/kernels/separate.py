"""The ordinary Vevea-Hedges likelihood of independent rows, at many points in one call, without its gradient.

    L_j = w(y_j) Normal(y_j; m_j, v_j) / A(m_j, v_j),    v_j = sd_j^2 + s_j^2

Here m_j is the row's mean, s_j its standard error, sd_j the sd of its true effect and w its selection weight. A is the
expected weight, as in `probability`. The lanes hold eight rows at a time.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels import lanes
from bayes2sre.core.kernels.jit import compiled
from bayes2sre.core.kernels.lanes import WIDTH, filled, load, store
from bayes2sre.core.kernels.probability import lanes_cdf_and_density

_Y, _SE, _MEAN, _SD, _VALUE = range(5)


@compiled
def separate_values(
    y: Any, means: Any, se: Any, sds: Any, omegas: Any, edges: Any, intervals: Any, observed: Any
) -> np.ndarray:
    """Return each row's log-likelihood at each point, as an array of shape (points, rows).

    `edges` and `intervals` are those of `steps.segments`, and `observed` is each row's interval.
    """
    values, rows = np.empty(means.shape), np.ones((5, len(y) + WIDTH))
    for j in range(len(y)):
        rows[_Y, j], rows[_SE, j] = y[j], se[j]
    for point in range(len(means)):
        omega = omegas[point]
        for j in range(len(y)):
            rows[_MEAN, j], rows[_SD, j], rows[_VALUE, j] = means[point, j], sds[point, j], omega[observed[j]]
        for j in range(0, len(y), WIDTH):
            mean, error, sd = load(rows, _MEAN, j), load(rows, _SE, j), load(rows, _SD, j)
            inverse_sd = 1 / lanes.sqrt(sd * sd + error * error)
            probability = filled(omega[intervals[0]])
            for e in range(len(edges) - 2):
                cdf, _ = lanes_cdf_and_density((mean - edges[e + 1] * error) * inverse_sd)
                probability += (omega[intervals[e + 1]] - omega[intervals[e]]) * cdf
            z = (load(rows, _Y, j) - mean) * inverse_sd
            store(
                rows, _VALUE, j, lanes.log(load(rows, _VALUE, j) * inverse_sd / probability) - 0.5 * (z * z + LOG_2PI)
            )
        for j in range(len(y)):
            values[point, j] = rows[_VALUE, j]
    return values
