"""The likelihood under selection, with each study's z and tail weight lambda integrated out. It has no gradient.

    L = E[S(sigma_eta / sqrt(lambda), sigma_mu exp(kappa z))],    z ~ Normal(0, 1),    lambda ~ Gamma(nu / 2, nu / 2)

S is the likelihood of `selected` or `headline` at those between-study and within-study sds. So selection acts given z
and lambda: a rejected result is replaced by one with the same sds. S is the normal likelihood times a factor for each
stage.

In this module, `columns` is (y, mean, se, sigma_mu), `steps` is (omega, cuts, options), and `reduced` is a study's GLS
mean, that mean's variance and its REMAINDER at one z, as in `lattices`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels import SEARCH, VALUE, lattices
from bayes2sre.core.kernels.headline import EFFORT, MECHANISM, SIDE, add_headline, is_flat, split_stages
from bayes2sre.core.kernels.integrals import selection_strength
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lattices import Study
from bayes2sre.core.kernels.mixed import draw_index
from bayes2sre.core.kernels.selected import selection_likelihood

_MAX_ANCHORS = 33
_MIN_RELATIVE_SD = 1e-11
"""The smallest sd at which the density keeps its digits, as a share of the study's residual."""
_MAX_SHIFT = 3.0
"""How far selection can move a study's estimates, in units of their sds."""


@compiled
def _copies(columns: Any, study: Study, z: float, variances: Any) -> Any:
    """Repeat the study once for each between-study variance, as a likelihood's first seven arguments."""
    size, copies, factor = study.end - study.start, len(variances), math.exp(study.kappa * z)
    tiled, bounds, terms = np.empty((4, size * copies)), np.zeros(copies + 1, np.int64), np.empty((2, copies))
    for copy in range(copies):
        bounds[copy + 1], terms[0, copy], terms[1, copy] = size * (copy + 1), math.sqrt(variances[copy]), study.rho
        for column in range(4):
            for j in range(size):
                tiled[column, size * copy + j] = columns[column][study.start + j] * (factor if column == 3 else 1.0)
    return tiled[0], tiled[1], tiled[2], bounds, terms[0], tiled[3], terms[1]


@inlined
def _log_add(log_sum: float, log_term: float) -> float:
    """Return log(exp(log_sum) + exp(log_term)) without overflow."""
    return max(log_sum, log_term) + math.log1p(math.exp(-abs(log_sum - log_term)))


@inlined
def _log_sum(log_terms: Any) -> float:
    """Return log(sum(exp(log_terms))) without overflow."""
    peak, mass = -np.inf, 0.0
    for term in log_terms:
        peak = max(peak, term)
    for term in log_terms:
        mass += math.exp(term - peak)
    return peak + math.log(mass)


@inlined
def _interpolate(anchors: Any, values: Any, stride: int, x: float) -> float:
    """Evaluate at x the polynomial through every `stride`th Chebyshev point, in barycentric form."""
    numerator = denominator = 0.0
    for i in range(0, len(anchors), stride):
        if x == anchors[i]:
            return values[i]
        sign, is_end = 1 - 2 * (i // stride % 2), i == 0 or i == len(anchors) - 1
        weight = sign * (0.5 if is_end else 1.0) / (x - anchors[i])
        numerator, denominator = numerator + weight * values[i], denominator + weight
    return numerator / denominator


@compiled
def _first_stage_log_factors(
    columns: Any, study: Study, z: float, variances: Any, reduced: Any, steps: Any
) -> np.ndarray:
    """Return the log of the first stage's factor on the normal likelihood, at each between-study variance."""
    mean, variance, remainder = reduced
    omega, cuts, options = steps
    first, first_cuts, _ = split_stages(omega, cuts, options)
    side, mechanism = options[SIDE], options[MECHANISM]
    rows = _copies(columns, study, z, variances)
    factors, floor = np.empty(len(variances)), _MIN_RELATIVE_SD * abs(mean)
    for k in range(len(variances)):
        factors[k] = -remainder - z * z / 2 - lattices.log_kernel(mean, variance + variances[k])
    if variance < floor * floor:
        # The density has no digits left there, but the factor has reached its limit, so a wider sd gives it too.
        sigma_mu = rows[5]
        for j in range(len(sigma_mu)):
            sigma_mu[j] = max(sigma_mu[j], floor)
        _, plain = selection_likelihood(*rows, np.ones(len(first)), first_cuts, int(side), int(mechanism), 1.0)
        for k in range(len(variances)):
            factors[k] = -plain[k, VALUE]
    _, by_copy = selection_likelihood(*rows, first, first_cuts, int(side), int(mechanism), options[EFFORT])
    for k in range(len(variances)):
        factors[k] += by_copy[k, VALUE]
    return factors


@compiled
def _masses_under_search(
    columns: Any, study: Study, z: float, variances: Any, log_masses: Any, reduced: Any, best: float, steps: Any
) -> np.ndarray:
    """Add the log of the `search` factor to `log_masses`, with an error that is small beside the log mass `best`.

    There the tail weight acts only through the share of the GLS mean that is put down to error. The factor on the
    likelihood is smooth in that share, so it is interpolated from a few costly evaluations, the anchors.
    """
    variance = reduced[1]
    value, masses = -np.inf, np.empty(len(variances))
    low, high = variance / (variance + variances[-1]), variance / (variance + variances[0])
    anchors, log_factors, stride = np.empty(_MAX_ANCHORS), np.empty(_MAX_ANCHORS), _MAX_ANCHORS - 1
    while stride:
        # The first pass evaluates the two ends, and each later one the points between those that are known.
        start, skip = (stride, 2 * stride) if value > -np.inf else (0, stride)
        for i in range(start, _MAX_ANCHORS, skip):
            anchors[i] = low + (high - low) * math.sin(math.pi / 2 * i / (_MAX_ANCHORS - 1)) ** 2
            between = np.full(1, max(variance / anchors[i] - variance, 0.0))
            log_factors[i] = _first_stage_log_factors(columns, study, z, between, reduced, steps)[0]
        for k in range(len(masses)):
            masses[k] = log_masses[k] + _interpolate(anchors, log_factors, stride, variance / (variance + variances[k]))
        before, value = value, _log_sum(masses)
        # Doubling the anchors about squares the error.
        if not math.log(abs(value - before)) > max(best - value, 0.0) / 2 - 0.6 * study.depth:
            break
        stride //= 2
    return masses


@compiled
def _tail_masses(columns: Any, rows: Any, study: Study, z: float, best: float, probe: Any, steps: Any) -> Any:
    """Return the tail weights at one z, and the log of each one's part of the likelihood, less z^2 / 2.

    `best` is the largest log mass of any z so far, and `probe` is a scratch table.
    """
    lattices.fill_table(rows, study, z, 0.0, 1, probe)
    reduced = probe[lattices.MEAN, 0] + study.centre, probe[lattices.VARIANCE, 0], probe[lattices.REMAINDER, 0]
    margin = _MAX_SHIFT * math.sqrt(reduced[1] * (study.end - study.start))
    weights, masses = lattices.tail_weights(study, reduced[0], reduced[1], margin)
    first, _, second = split_stages(*steps)
    variances = np.empty(len(weights))
    for k in range(len(weights)):
        variances[k], masses[k] = study.var_eta / weights[k], masses[k] + reduced[2]
    if not is_flat(first) and steps[2][MECHANISM] == SEARCH and len(weights) > 3:
        masses = _masses_under_search(columns, study, z, variances, masses, reduced, best, steps)
    elif not is_flat(first):
        factors = _first_stage_log_factors(columns, study, z, variances, reduced, steps)
        for k in range(len(weights)):
            masses[k] += factors[k]
    if not is_flat(second):
        # The headline's factor is bounded, so nodes that were negligible stay so.
        relevant = np.flatnonzero(masses > max(best, _log_sum(masses)) - study.depth - 1 - selection_strength(second))
        added = np.zeros((len(relevant), 1))
        add_headline(*_copies(columns, study, z, variances[relevant]), *steps, np.bool_(False), added, added)
        for k in range(len(relevant)):
            masses[relevant[k]] += added[k, VALUE]
    return weights, masses


@compiled
def mixed_selection_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    kappa: float, nu: float, depth: float, steps: Any, uniforms: Any,
) -> np.ndarray:  # fmt: skip
    """Return each group's log-likelihood, a draw of its z and a draw of its tail weight, with shape (3, groups).

    `uniforms` has four uniform draws per group, as in `mixed.draw_latents`. The lattice over z is that of the model
    without selection, extended until the integrand has died away.
    """
    results, columns, rows = np.empty((3, len(rho))), (y, mean, se, sigma_mu), np.empty((4, len(y)))
    table, probe, log_norm = lattices.new_table(), lattices.new_table(), lattices.tail_log_norm(nu)
    for g in range(len(rho)):
        start, end = bounds[g], bounds[g + 1]
        remaining = uniforms[g, 2]
        centre = lattices.load_study(y, mean, se, sigma_mu, start, end, rho[g], rows)
        study = Study(start, end, centre, sigma_eta[g] ** 2, rho[g], kappa, nu, log_norm, depth, uniforms[g, 0])
        lattice, table = lattices.z_lattice(rows, study, uniforms[g, 1], table)
        mode, best, mass = lattice.start, -np.inf, -np.inf
        for node in range(lattice.start, lattice.end):
            mode = node if table[lattices.LOG_MASS, node] > table[lattices.LOG_MASS, mode] else mode
        # Walk up from the mode and then down from it, through the lattice and on for as long as the nodes have mass.
        for direction in (1, -1):
            node = mode if direction > 0 else mode - 1
            value = np.inf
            while (value > best - depth or lattice.start <= node < lattice.end) and (kappa or node == mode):
                if value > best - depth or table[lattices.LOG_MASS, node] > table[lattices.LOG_MASS, mode] - depth:
                    z = lattice.first + node * lattice.step
                    weights, masses = _tail_masses(columns, rows, study, z, best, probe, steps)
                    value = _log_sum(masses)
                    best, mass = max(best, value), _log_add(mass, value)
                    # A draw from a stream of nodes: what is left of one uniform number decides whether each is taken.
                    share = math.exp(value - mass)
                    if remaining < share:
                        results[1, g], results[2, g] = z, weights[draw_index(masses, uniforms[g, 3])]
                        remaining = remaining / share
                    else:
                        remaining = (remaining - share) / (1 - share)
                node += direction
        results[0, g] = mass + (math.log(lattice.step) - 0.5 * LOG_2PI if kappa else 0.0)
    return results
