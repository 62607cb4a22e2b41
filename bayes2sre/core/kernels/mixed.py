"""The likelihood without selection, with each study's own z and tail weight integrated out.

A study's within sds are `sigma_mu` exp(kappa z), and its effect is `sigma_eta` times a t with nu degrees of freedom.
`kappa` may be 0, and `nu` infinite.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.kernels import D_KAPPA, D_MEAN, D_NU, D_RHO, D_SIGMA_ETA, D_SIGMA_MU, VALUE, lanes
from bayes2sre.core.kernels import lattices as at
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lanes import WIDTH, counting, filled, load, store, total
from bayes2sre.core.kernels.lattices import Lattice, Study

# Once a study is weighed, these rows of its table are free for other uses.
_SHARE, _SHIFT, _UNCERTAINTY = at.REMAINDER, at.INVERSE, at.INVERSE_SQUARED


@inlined
def _integrate(study: Study, lattice: Lattice, table: Any) -> float:
    """The log-likelihood. Leaves each node's share of it in the table."""
    at.integrate_tails(study, lattice, table)
    peaks, masses = filled(-np.inf), filled(0.0)
    for node in range(lattice.start, lattice.end, WIDTH):
        peaks = lanes.larger(peaks, load(table, at.LOG_MASS, node))
    peak = lanes.largest(peaks)
    for node in range(lattice.start, lattice.end, WIDTH):
        store(table, _SHARE, node, lanes.exp(load(table, at.LOG_MASS, node) - peak))
        masses += load(table, _SHARE, node)
    mass = total(masses)
    for node in range(lattice.start, lattice.end, WIDTH):
        store(table, _SHARE, node, load(table, _SHARE, node) * (1 / mass))
    # Without a step, every lane holds the one node.
    return peak + math.log(mass * (lattice.step / math.sqrt(2 * math.pi) if lattice.step else 1 / WIDTH))


@inlined
def _study_scores(study: Study, lattice: Lattice, table: Any, out: Any) -> None:
    """The derivatives that need no pass over the rows.

    Leaves in the table the mean and variance of the GLS mean less the study effect.
    """
    by_between = by_nu = by_rho = filled(0.0)
    for node in range(lattice.start, lattice.end, WIDTH):
        share = load(table, _SHARE, node)
        mean, variance = load(table, at.MEAN, node) + study.centre, load(table, at.VARIANCE, node)
        kept, lean = variance * load(table, at.INVERSE, node), load(table, at.LEAN, node)
        kept_squared = variance * (variance * load(table, at.INVERSE_SQUARED, node))
        shift, uncertainty = mean * kept, variance * (1 - kept) + mean * mean * (kept_squared - kept * kept)
        along_se = load(table, at.ALONG_SE, node) + shift * lean
        by_rho += share * (along_se * along_se + uncertainty * lean * lean - load(table, at.SE_SQUARES, node))
        by_between += share * load(table, at.BY_BETWEEN, node)
        by_nu += share * load(table, at.BY_NU, node)
        store(table, _SHIFT, node, shift)
        store(table, _UNCERTAINTY, node, uncertainty)
    out[D_SIGMA_ETA], out[D_RHO], out[D_NU] = total(by_between), total(by_rho) / 2, total(by_nu) / 2


@inlined
def _row_scores(rows: Any, study: Study, lattice: Lattice, table: Any, by_row: Any, out: Any) -> None:
    """Leaves the derivatives by each row's own variance, where those by its sd belong."""
    by_kappa = by_rho = filled(0.0)
    for j in range(np.uint64(study.start), np.uint64(study.end)):
        r, s, own = rows[at.RESIDUAL, j], rows[at.SE, j], rows[at.OWN, j]
        by_mean = by_own = filled(0.0)
        for node in range(lattice.start, lattice.end, WIDTH):
            factor, loading = load(table, at.FACTOR, node), 1 - study.rho * s * load(table, at.LEAN, node)
            w = 1 / (factor * own + rows[at.SAMPLING, j])
            error = r - load(table, at.MEAN, node) - study.rho * s * load(table, at.ALONG_SE, node)
            error += load(table, _SHIFT, node) * loading
            doubt = load(table, _UNCERTAINTY, node) * loading * loading
            doubt += study.rho * s * s * load(table, at.DAMPING, node)
            weighted = load(table, _SHARE, node) * w
            by_variance = weighted * ((error * error + doubt) * w - 1)
            by_mean += weighted * error
            by_own += by_variance * factor
            by_kappa += by_variance * factor * own * (lattice.first + lattice.step * (node + counting()))
            by_rho += by_variance * (s * s)
        by_row[D_MEAN, j], by_row[D_SIGMA_MU, j] = total(by_mean), total(by_own) / 2
    out[D_KAPPA] = total(by_kappa)
    out[D_RHO] -= total(by_rho) / 2


@compiled
def mixed_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    kappa: float, nu: float, depth: float, with_gradient: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    by_row, by_group = np.zeros((2, len(y))), np.zeros((len(rho), D_NU + 1))
    rows, table, log_norm = np.empty((4, len(y))), at.new_table(), at.tail_log_norm(nu)
    by_norm = (at.tail_log_norm(nu * 1.0001) - at.tail_log_norm(nu / 1.0001)) / (2 * math.log(1.0001) * nu)
    for g in range(len(rho)):
        start, end, out, offset = bounds[g], bounds[g + 1], by_group[g], at.offset_of(g)
        centre = at.load_study(y, mean, se, sigma_mu, start, end, rho[g], rows)
        study = Study(start, end, centre, sigma_eta[g] ** 2, rho[g], kappa, nu, log_norm, depth, offset)
        lattice, table = at.own_lattice(rows, study, offset, table)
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
def pick(log_masses: Any, chance: float) -> int:
    peak, mass = log_masses.max(), 0.0
    for value in log_masses:
        mass += math.exp(value - peak)
    left = chance * mass
    for node in range(len(log_masses) - 1):
        left -= math.exp(log_masses[node] - peak)
        if left < 0:
            return node
    return len(log_masses) - 1


@compiled
def draw_own(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    kappa: float, nu: float, depth: float, chances: Any,
) -> np.ndarray:  # fmt: skip
    """Each study's z and tail weight, given its rows, from four uniform `chances` a study.

    A node of a lattice that was shifted at random has the continuous distribution, not an approximation to it.
    """
    own, rows, table = np.empty((2, len(rho))), np.empty((4, len(y))), at.new_table()
    log_norm = at.tail_log_norm(nu)
    for g in range(len(rho)):
        start, end = bounds[g], bounds[g + 1]
        centre = at.load_study(y, mean, se, sigma_mu, start, end, rho[g], rows)
        study = Study(start, end, centre, sigma_eta[g] ** 2, rho[g], kappa, nu, log_norm, depth, chances[g, 0])
        lattice, table = at.own_lattice(rows, study, chances[g, 1], table)
        at.integrate_tails(study, lattice, table)
        node = lattice.start + pick(table[at.LOG_MASS, lattice.start : lattice.end], chances[g, 2])
        weights, log_masses = at.tail_weights(study, table[at.MEAN, node] + centre, table[at.VARIANCE, node], 0.0)
        own[0, g], own[1, g] = lattice.first + node * lattice.step, weights[pick(log_masses, chances[g, 3])]
    return own
