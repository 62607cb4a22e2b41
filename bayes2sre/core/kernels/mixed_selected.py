"""The likelihood under selection, with each study's own z and tail weight integrated out. It has no gradient.

Selection acts given those two: a rejected result is replaced by one with the same sds.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels import SEARCH, VALUE
from bayes2sre.core.kernels import lattices as at
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lattices import Study
from bayes2sre.core.kernels.selected import selection_likelihood

_MOST_ANCHORS = 33
_FURTHEST_SHIFT = 3.0
"""How far selection can move a study's estimates, in their own sds."""


@compiled
def _at_variances(columns: Any, study: Study, z: float, variances: Any, steps: Any) -> np.ndarray:
    """The study's log-likelihood at each between variance, from one call on as many copies of it."""
    size, copies, factor = study.end - study.start, len(variances), math.exp(study.kappa * z)
    tiled, bounds, terms = np.empty((4, size * copies)), np.zeros(copies + 1, np.int64), np.empty((2, copies))
    for copy in range(copies):
        bounds[copy + 1], terms[0, copy], terms[1, copy] = size * (copy + 1), math.sqrt(variances[copy]), study.rho
        for column in range(4):
            for j in range(size):
                tiled[column, size * copy + j] = columns[column][study.start + j] * (factor if column == 3 else 1.0)
    _, by_copy = selection_likelihood(tiled[0], tiled[1], tiled[2], bounds, terms[0], tiled[3], terms[1], *steps)
    return by_copy[:, VALUE]


@inlined
def _add(log_sum: float, log_term: float) -> float:
    return max(log_sum, log_term) + math.log1p(math.exp(-abs(log_sum - log_term)))


@inlined
def _interpolate(anchors: Any, values: Any, stride: int, x: float) -> float:
    """The polynomial through every `stride`th Chebyshev point, in barycentric form."""
    above = below = 0.0
    for i in range(0, len(anchors), stride):
        if x == anchors[i]:
            return values[i]
        weight = (1 - 2 * (i // stride % 2)) * (0.5 if i == 0 or i == len(anchors) - 1 else 1.0) / (x - anchors[i])
        above, below = above + weight * values[i], below + weight
    return above / below


@compiled
def _over_tails(columns: Any, rows: Any, study: Study, z: float, best: float, probe: Any, steps: Any) -> float:
    """The log-likelihood less z²/2. Its error is kept small beside `best`, the largest such value so far.

    Under `search`, the weight acts only through the share of the GLS mean that is put down to error. Selection's factor
    on the likelihood is smooth in that share, so it is interpolated from a few costly evaluations.
    """
    at.weigh(rows, study, z, 0.0, 1, probe)
    mean, variance, remainder = probe[at.MEAN, 0] + study.centre, probe[at.VARIANCE, 0], probe[at.REMAINDER, 0]
    margin = _FURTHEST_SHIFT * math.sqrt(variance * (study.end - study.start))
    weights, log_masses = at.tail_weights(study, mean, variance, margin)
    value, variances = -np.inf, np.empty(len(weights))
    for k in range(len(weights)):
        variances[k] = study.var_eta / weights[k]
    if steps[3] != SEARCH or len(weights) <= 3:
        selected = _at_variances(columns, study, z, variances, steps)
        for k in range(len(weights)):
            value = _add(value, log_masses[k] - at.log_kernel(mean, variance + variances[k]) + selected[k])
        return value - z * z / 2

    low, high = variance / (variance + variances[-1]), variance / (variance + variances[0])
    anchors, log_factors, stride = np.empty(_MOST_ANCHORS), np.empty(_MOST_ANCHORS), _MOST_ANCHORS - 1
    while stride:
        for i in range(stride if value > -np.inf else 0, _MOST_ANCHORS, 2 * stride if value > -np.inf else stride):
            anchors[i] = low + (high - low) * math.sin(math.pi / 2 * i / (_MOST_ANCHORS - 1)) ** 2
            between = np.full(1, max(variance / anchors[i] - variance, 0.0))
            unselected = remainder + z * z / 2 + at.log_kernel(mean, variance + between[0])
            log_factors[i] = _at_variances(columns, study, z, between, steps)[0] - unselected
        before, value = value, -np.inf
        for k in range(len(weights)):
            log_factor = _interpolate(anchors, log_factors, stride, variance / (variance + variances[k]))
            value = _add(value, remainder + log_masses[k] + log_factor)
        # Doubling the anchors about squares the error.
        if not math.log(abs(value - before)) > max(best - value, 0.0) / 2 - 0.6 * study.depth:
            break
        stride //= 2
    return value


@compiled
def mixed_selection_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    kappa: float, nu: float, depth: float, steps: Any,
) -> np.ndarray:  # fmt: skip
    """`steps` are the last five arguments of `selection_likelihood`.

    It takes the lattice over z from the model without selection, and extends that until the integrand has died away.
    """
    values, columns, rows = np.empty(len(rho)), (y, mean, se, sigma_mu), np.empty((4, len(y)))
    table, probe, log_norm = at.new_table(), at.new_table(), at.tail_log_norm(nu)
    for g in range(len(rho)):
        start, end, offset = bounds[g], bounds[g + 1], at.offset_of(g)
        centre = at.load_study(y, mean, se, sigma_mu, start, end, rho[g], rows)
        study = Study(start, end, centre, sigma_eta[g] ** 2, rho[g], kappa, nu, log_norm, depth, offset)
        if kappa == 0:
            values[g] = _over_tails(columns, rows, study, 0.0, -np.inf, probe, steps)
            continue
        lattice, table = at.own_lattice(rows, study, offset, table)
        mode, best, mass = lattice.start, -np.inf, -np.inf
        for node in range(lattice.start, lattice.end):
            mode = node if table[at.LOG_MASS, node] > table[at.LOG_MASS, mode] else mode
        for direction in (1, -1):
            node, value = mode - (direction < 0), np.inf
            while value > best - depth or lattice.start <= node < lattice.end:
                if value > best - depth or table[at.LOG_MASS, node] > table[at.LOG_MASS, mode] - depth:
                    z = lattice.first + node * lattice.step
                    value = _over_tails(columns, rows, study, z, best, probe, steps)
                    best, mass = max(best, value), _add(mass, value)
                node += direction
        values[g] = mass + math.log(lattice.step) - 0.5 * LOG_2PI
    return values
