"""The likelihood without selection, with each study's latent variables, z and the tail weight lambda, integrated out.

    L = E[N(sigma_eta / sqrt(lambda), sigma_mu exp(kappa z))],    z ~ Normal(0, 1),    lambda ~ Gamma(nu / 2, nu / 2)

N is the normal likelihood of `plain` at those between-study and within-study sds, so the study effect is `sigma_eta`
times a t with nu degrees of freedom. `kappa` may be 0, and `nu` infinite. `lattices` places the nodes, and defines the
table and the GLS mean M.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.kernels import D_KAPPA, D_MEAN, D_NU, D_RHO, D_SIGMA_ETA, D_SIGMA_MU, VALUE, lanes, lattices
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lanes import WIDTH, counting, filled, load, store, total
from bayes2sre.core.kernels.lattices import Lattice, Study

# Once a study is integrated, these rows of its table are reused: for each node's posterior probability, and for the
# mean and variance of M - eta, the error of the GLS mean.
_SHARE, _ERROR_MEAN, _ERROR_VARIANCE = lattices.REMAINDER, lattices.INVERSE, lattices.INVERSE_SQUARED


@inlined
def _integrate(study: Study, lattice: Lattice, table: Any) -> float:
    """Return a study's log-likelihood, and leave each node's share of the likelihood in the table."""
    lattices.integrate_tails(study, lattice, table)
    peaks, masses = filled(-np.inf), filled(0.0)
    for node in range(lattice.start, lattice.end, WIDTH):
        peaks = lanes.larger(peaks, load(table, lattices.LOG_MASS, node))
    peak = lanes.largest(peaks)
    for node in range(lattice.start, lattice.end, WIDTH):
        store(table, _SHARE, node, lanes.exp(load(table, lattices.LOG_MASS, node) - peak))
        masses += load(table, _SHARE, node)
    mass = total(masses)
    for node in range(lattice.start, lattice.end, WIDTH):
        store(table, _SHARE, node, load(table, _SHARE, node) * (1 / mass))
    # Without a step, every lane holds the one node.
    return peak + math.log(mass * (lattice.step / math.sqrt(2 * math.pi) if lattice.step else 1 / WIDTH))


@inlined
def _study_scores(study: Study, lattice: Lattice, table: Any, out: Any) -> None:
    """Write the parts of the derivatives for sigma_eta, rho and nu that need no pass over the rows.

    It leaves in the table the mean and variance of the GLS mean less the study effect.
    """
    by_between = by_nu = by_rho = filled(0.0)
    for node in range(lattice.start, lattice.end, WIDTH):
        share = load(table, _SHARE, node)
        mean, variance = load(table, lattices.MEAN, node) + study.centre, load(table, lattices.VARIANCE, node)
        error_share = variance * load(table, lattices.INVERSE, node)
        u_slope = load(table, lattices.U_SLOPE, node)
        error_share_squared = variance * (variance * load(table, lattices.INVERSE_SQUARED, node))
        error_mean = mean * error_share
        error_variance = variance * (1 - error_share) + mean * mean * (error_share_squared - error_share * error_share)
        u_mean = load(table, lattices.U_INTERCEPT, node) + error_mean * u_slope  # E[u] / sqrt(rho)
        by_rho += share * (
            u_mean * u_mean + error_variance * u_slope * u_slope - load(table, lattices.SE_SQUARES, node)
        )
        by_between += share * load(table, lattices.BY_BETWEEN, node)
        by_nu += share * load(table, lattices.BY_NU, node)
        store(table, _ERROR_MEAN, node, error_mean)
        store(table, _ERROR_VARIANCE, node, error_variance)
    out[D_SIGMA_ETA], out[D_RHO], out[D_NU] = total(by_between), total(by_rho) / 2, total(by_nu) / 2


@inlined
def _row_scores(rows: Any, study: Study, lattice: Lattice, table: Any, by_row: Any, out: Any) -> None:
    """Write the derivatives for each row and for kappa, and complete that for rho.

    The row D_SIGMA_MU receives derivatives with respect to sigma_mu^2, which the caller converts.
    """
    by_kappa = by_rho = filled(0.0)
    for j in range(np.uint64(study.start), np.uint64(study.end)):
        r, s, within = rows[lattices.RESIDUAL, j], rows[lattices.SE, j], rows[lattices.WITHIN, j]
        by_mean = by_within = filled(0.0)
        for node in range(lattice.start, lattice.end, WIDTH):
            factor = load(table, lattices.FACTOR, node)
            loading = 1 - study.rho * s * load(table, lattices.U_SLOPE, node)
            w = 1 / (factor * within + rows[lattices.SAMPLING, j])
            residual = r - load(table, lattices.MEAN, node) - study.rho * s * load(table, lattices.U_INTERCEPT, node)
            residual += load(table, _ERROR_MEAN, node) * loading
            residual_variance = load(table, _ERROR_VARIANCE, node) * loading * loading
            residual_variance += study.rho * s * s * load(table, lattices.U_VARIANCE, node)
            weighted = load(table, _SHARE, node) * w
            by_variance = weighted * ((residual * residual + residual_variance) * w - 1)
            by_mean += weighted * residual
            by_within += by_variance * factor
            by_kappa += by_variance * factor * within * (lattice.first + lattice.step * (node + counting()))
            by_rho += by_variance * (s * s)
        by_row[D_MEAN, j], by_row[D_SIGMA_MU, j] = total(by_mean), total(by_within) / 2
    out[D_KAPPA] = total(by_kappa)
    out[D_RHO] -= total(by_rho) / 2


@compiled
def mixed_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    kappa: float, nu: float, depth: float, with_gradient: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return `by_row` and `by_group`. The EFFECT columns stay 0, as do the derivatives without `with_gradient`."""
    by_row, by_group = np.zeros((2, len(y))), np.zeros((len(rho), D_NU + 1))
    rows, table = np.empty((4, len(y))), lattices.new_table()
    log_norm = lattices.tail_log_norm(nu)
    # The derivative of the normalising constant with respect to nu, by a central difference.
    by_norm = (lattices.tail_log_norm(nu * 1.0001) - lattices.tail_log_norm(nu / 1.0001)) / (2 * math.log(1.0001) * nu)
    for g in range(len(rho)):
        start, end = bounds[g], bounds[g + 1]
        out, offset = by_group[g], lattices.lattice_offset(g)
        centre = lattices.load_study(y, mean, se, sigma_mu, start, end, rho[g], rows)
        study = Study(start, end, centre, sigma_eta[g] ** 2, rho[g], kappa, nu, log_norm, depth, offset)
        lattice, table = lattices.z_lattice(rows, study, offset, table)
        out[VALUE] = _integrate(study, lattice, table)
        if with_gradient:
            _study_scores(study, lattice, table, out)
            _row_scores(rows, study, lattice, table, by_row, out)
            out[D_SIGMA_ETA] *= sigma_eta[g]
            out[D_NU] += by_norm
    for j in range(len(y)):
        by_row[D_SIGMA_MU, j] *= 2 * sigma_mu[j]
    return by_row, by_group


@inlined
def draw_index(log_masses: Any, uniform: float) -> int:
    """Draw an index with probability proportional to exp(log_masses), by inverting one uniform number."""
    peak, mass = log_masses.max(), 0.0
    for value in log_masses:
        mass += math.exp(value - peak)
    remaining = uniform * mass
    for node in range(len(log_masses) - 1):
        remaining -= math.exp(log_masses[node] - peak)
        if remaining < 0:
            return node
    return len(log_masses) - 1


@compiled
def draw_latents(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    kappa: float, nu: float, depth: float, uniforms: Any,
) -> np.ndarray:  # fmt: skip
    """Draw each study's z and tail weight given its rows, as an array of shape (2, studies).

    `uniforms` has four uniform draws per study: two shift the lattices, and two choose the nodes. A node of a lattice
    that was shifted at random has the continuous distribution, not an approximation to it.
    """
    latents, rows, table = np.empty((2, len(rho))), np.empty((4, len(y))), lattices.new_table()
    log_norm = lattices.tail_log_norm(nu)
    for g in range(len(rho)):
        start, end = bounds[g], bounds[g + 1]
        centre = lattices.load_study(y, mean, se, sigma_mu, start, end, rho[g], rows)
        study = Study(start, end, centre, sigma_eta[g] ** 2, rho[g], kappa, nu, log_norm, depth, uniforms[g, 0])
        lattice, table = lattices.z_lattice(rows, study, uniforms[g, 1], table)
        lattices.integrate_tails(study, lattice, table)
        node = lattice.start + draw_index(table[lattices.LOG_MASS, lattice.start : lattice.end], uniforms[g, 2])
        weights, log_masses = lattices.tail_weights(
            study, table[lattices.MEAN, node] + centre, table[lattices.VARIANCE, node], 0.0
        )
        latents[0, g] = lattice.first + node * lattice.step
        latents[1, g] = weights[draw_index(log_masses, uniforms[g, 3])]
    return latents
