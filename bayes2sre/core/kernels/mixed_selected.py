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
from bayes2sre.core.kernels.headline import EFFORT, MECHANISM, SIDE, add_headline, is_flat, split_stages
from bayes2sre.core.kernels.integrals import strength_of
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lattices import Study
from bayes2sre.core.kernels.mixed import pick
from bayes2sre.core.kernels.selected import selection_likelihood

_MOST_ANCHORS = 33
_LEAST_SD = 1e-11
"""As a share of the study's residual."""
_FURTHEST_SHIFT = 3.0
"""How far selection can move a study's estimates, in their own sds."""


@compiled
def _copies(columns: Any, study: Study, z: float, variances: Any) -> Any:
    """The study once for each between variance, as a likelihood's first seven arguments."""
    size, copies, factor = study.end - study.start, len(variances), math.exp(study.kappa * z)
    tiled, bounds, terms = np.empty((4, size * copies)), np.zeros(copies + 1, np.int64), np.empty((2, copies))
    for copy in range(copies):
        bounds[copy + 1], terms[0, copy], terms[1, copy] = size * (copy + 1), math.sqrt(variances[copy]), study.rho
        for column in range(4):
            for j in range(size):
                tiled[column, size * copy + j] = columns[column][study.start + j] * (factor if column == 3 else 1.0)
    return tiled[0], tiled[1], tiled[2], bounds, terms[0], tiled[3], terms[1]


@inlined
def _add(log_sum: float, log_term: float) -> float:
    return max(log_sum, log_term) + math.log1p(math.exp(-abs(log_sum - log_term)))


@inlined
def _log_sum(log_terms: Any) -> float:
    peak, mass = -np.inf, 0.0
    for term in log_terms:
        peak = max(peak, term)
    for term in log_terms:
        mass += math.exp(term - peak)
    return peak + math.log(mass)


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
def _first_factors(columns: Any, study: Study, z: float, variances: Any, reduced: Any, steps: Any) -> np.ndarray:
    """The log of the first stage's factor on the likelihood, at each between variance."""
    (mean, variance, remainder), (omega, cuts, options) = reduced, steps
    (first, first_cuts, _), side, mechanism = split_stages(omega, cuts, options), options[SIDE], options[MECHANISM]
    rows = _copies(columns, study, z, variances)
    factors, floor = np.empty(len(variances)), _LEAST_SD * abs(mean)
    for k in range(len(variances)):
        factors[k] = -remainder - z * z / 2 - at.log_kernel(mean, variance + variances[k])
    if variance < floor * floor:
        # The density has no digits left there, but the factor has reached its limit, so a wider sd gives it too.
        for j in range(len(rows[5])):
            rows[5][j] = max(rows[5][j], floor)
        _, plain = selection_likelihood(*rows, np.ones(len(first)), first_cuts, int(side), int(mechanism), 1.0)
        for k in range(len(variances)):
            factors[k] = -plain[k, VALUE]
    _, by_copy = selection_likelihood(*rows, first, first_cuts, int(side), int(mechanism), options[EFFORT])
    for k in range(len(variances)):
        factors[k] += by_copy[k, VALUE]
    return factors


@compiled
def _searched(
    columns: Any, study: Study, z: float, variances: Any, log_masses: Any, reduced: Any, best: float, steps: Any
) -> np.ndarray:
    """`log_masses` under `search`, with an error that is small beside `best`.

    There the weight acts only through the share of the GLS mean that is put down to error. The factor on the likelihood
    is smooth in that share, so it is interpolated from a few costly evaluations.
    """
    variance, value, masses = reduced[1], -np.inf, np.empty(len(variances))
    low, high = variance / (variance + variances[-1]), variance / (variance + variances[0])
    anchors, log_factors, stride = np.empty(_MOST_ANCHORS), np.empty(_MOST_ANCHORS), _MOST_ANCHORS - 1
    while stride:
        for i in range(stride if value > -np.inf else 0, _MOST_ANCHORS, 2 * stride if value > -np.inf else stride):
            anchors[i] = low + (high - low) * math.sin(math.pi / 2 * i / (_MOST_ANCHORS - 1)) ** 2
            between = np.full(1, max(variance / anchors[i] - variance, 0.0))
            log_factors[i] = _first_factors(columns, study, z, between, reduced, steps)[0]
        for k in range(len(masses)):
            masses[k] = log_masses[k] + _interpolate(anchors, log_factors, stride, variance / (variance + variances[k]))
        before, value = value, _log_sum(masses)
        # Doubling the anchors about squares the error.
        if not math.log(abs(value - before)) > max(best - value, 0.0) / 2 - 0.6 * study.depth:
            break
        stride //= 2
    return masses


@compiled
def _over_tails(columns: Any, rows: Any, study: Study, z: float, best: float, probe: Any, steps: Any) -> Any:
    """The tail weights, and each one's part of the likelihood, in logs and less z²/2. `best` is the largest sum yet."""
    at.weigh(rows, study, z, 0.0, 1, probe)
    reduced = probe[at.MEAN, 0] + study.centre, probe[at.VARIANCE, 0], probe[at.REMAINDER, 0]
    margin = _FURTHEST_SHIFT * math.sqrt(reduced[1] * (study.end - study.start))
    weights, masses = at.tail_weights(study, reduced[0], reduced[1], margin)
    (first, _, second), variances = split_stages(*steps), np.empty(len(weights))
    for k in range(len(weights)):
        variances[k], masses[k] = study.var_eta / weights[k], masses[k] + reduced[2]
    if not is_flat(first) and steps[2][MECHANISM] == SEARCH and len(weights) > 3:
        masses = _searched(columns, study, z, variances, masses, reduced, best, steps)
    elif not is_flat(first):
        factors = _first_factors(columns, study, z, variances, reduced, steps)
        for k in range(len(weights)):
            masses[k] += factors[k]
    if not is_flat(second):
        # The headline's factor is bounded, so nodes that were negligible stay so.
        live = np.flatnonzero(masses > max(best, _log_sum(masses)) - study.depth - 1 - strength_of(second))
        added = np.zeros((len(live), 1))
        add_headline(*_copies(columns, study, z, variances[live]), *steps, np.bool_(False), added, added)
        for k in range(len(live)):
            masses[live[k]] += added[k, VALUE]
    return weights, masses


@compiled
def mixed_selection_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    kappa: float, nu: float, depth: float, steps: Any, chances: Any,
) -> np.ndarray:  # fmt: skip
    """Each group's log-likelihood; then its z and its tail weight, drawn by four uniform `chances` as in `draw_own`.

    `steps` are omega, the cut points and the options. The lattice over z is that of the model without selection,
    extended until the integrand has died away.
    """
    results, columns, rows = np.empty((3, len(rho))), (y, mean, se, sigma_mu), np.empty((4, len(y)))
    table, probe, log_norm = at.new_table(), at.new_table(), at.tail_log_norm(nu)
    for g in range(len(rho)):
        start, end, left = bounds[g], bounds[g + 1], chances[g, 2]
        centre = at.load_study(y, mean, se, sigma_mu, start, end, rho[g], rows)
        study = Study(start, end, centre, sigma_eta[g] ** 2, rho[g], kappa, nu, log_norm, depth, chances[g, 0])
        lattice, table = at.own_lattice(rows, study, chances[g, 1], table)
        mode, best, mass = lattice.start, -np.inf, -np.inf
        for node in range(lattice.start, lattice.end):
            mode = node if table[at.LOG_MASS, node] > table[at.LOG_MASS, mode] else mode
        for direction in (1, -1):
            node, value = mode - (direction < 0), np.inf
            while (value > best - depth or lattice.start <= node < lattice.end) and (kappa or node == mode):
                if value > best - depth or table[at.LOG_MASS, node] > table[at.LOG_MASS, mode] - depth:
                    z = lattice.first + node * lattice.step
                    weights, masses = _over_tails(columns, rows, study, z, best, probe, steps)
                    value = _log_sum(masses)
                    best, mass = max(best, value), _add(mass, value)
                    # A draw from a stream of nodes: what is left of one uniform number decides whether each is taken.
                    share = math.exp(value - mass)
                    if left < share:
                        results[1, g], results[2, g], left = z, weights[pick(masses, chances[g, 3])], left / share
                    else:
                        left = (left - share) / (1 - share)
                node += direction
        results[0, g] = mass + (math.log(lattice.step) - 0.5 * LOG_2PI if kappa else 0.0)
    return results
