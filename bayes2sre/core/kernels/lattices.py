"""The lattices over a study's own variables: z, which sets its within sds, and the weight behind a t study effect.

Given z, a study reduces to its GLS mean, that mean's variance, and a remainder that is free of the between variance.
Either integrand can have distant modes, so both use the trapezoid rule over all that bounds cannot rule out. `depth` is
minus the log of the error allowed.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels import lanes
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lanes import WIDTH, counting, filled, larger, largest, load, store

RESIDUAL, SE, OWN, SAMPLING = range(4)
"""Of `rows`: each one's residual from the study's centre, its error, and the two parts of its variance at z = 0."""
LOG_MASS, REMAINDER, INFORMATION, FACTOR, MEAN, VARIANCE, DAMPING, ALONG_SE, LEAN, SE_SQUARES = range(10)
INVERSE, INVERSE_SQUARED, BY_BETWEEN, BY_NU, _FIELDS = range(10, 15)
"""Of a `table`, which has a column for each z. `weigh` fills the first line, and `integrate_tails` the rest."""
_SCAN = 2 * WIDTH
_OUTLYING = 4.0
_MOST_NODES = 20_000
_LARGEST_LOG_FACTOR = 100.0


class Study(NamedTuple):
    start: int
    end: int
    centre: float
    """Its most precise row's residual. Sums are taken about that, where they keep their digits."""
    var_eta: float
    rho: float
    kappa: float
    nu: float
    """Infinite for normal study effects."""
    log_norm: float
    """The constant in the log density of the log weight."""
    depth: float
    tail_offset: float
    """Where the weight's lattice lies, in steps."""


class Lattice(NamedTuple):
    """Node k is at z = first + k step. Those from `start` up to `end` hold the mass. Without z, the step is 0."""

    first: float
    step: float
    start: int
    end: int


@inlined
def offset_of(group: int) -> float:
    """Shifting each study's lattices keeps their errors from adding up."""
    return group * 0.6180339887498949 % 1.0


@inlined
def tail_log_norm(nu: float) -> float:
    return nu / 2 * (math.log(nu / 2) - 1) - math.lgamma(nu / 2) if nu < np.inf else 0.0


@compiled
def load_study(y: Any, mean: Any, se: Any, sigma_mu: Any, start: int, end: int, rho: float, rows: Any) -> float:
    """Fills in its `rows`, and returns its centre."""
    sharpest = start
    for j in range(start, end):
        rows[SE, j], rows[OWN, j], rows[SAMPLING, j] = se[j], sigma_mu[j] * sigma_mu[j], (1 - rho) * se[j] * se[j]
        sharpest = j if se[j] < se[sharpest] else sharpest
    for j in range(start, end):
        rows[RESIDUAL, j] = (y[j] - y[sharpest]) - (mean[j] - mean[sharpest])
    return y[sharpest] - mean[sharpest]


@inlined
def _step(curvature: float, depth: float) -> float:
    return 2 * math.pi / math.sqrt(2 * depth * curvature)


@inlined
def _lower_reach(shape: float, depth: float) -> float:
    """How far below its mode the log of a gamma variable has any mass."""
    return depth / shape + min(1.0, math.sqrt(2 * depth / shape))


@inlined
def _tail_lattice(study: Study) -> tuple[float, float]:
    """The largest log weight, and the step down from it."""
    if not study.nu < np.inf:
        return 0.0, 1.0
    step, reach = _step(study.nu / 2 + 0.5 + study.depth / 4, study.depth), 2 * study.depth / study.nu
    return math.log(1 + reach + math.sqrt(2 * reach)) - study.tail_offset * step, step


@inlined
def _tail_nodes(study: Study, top: float, step: float, spread: float, gain: float) -> int:
    """`spread` bounds the study's squared mean plus its variance, and `gain` what a wider effect can add."""
    shape, depth = study.nu / 2, study.depth
    if not shape < np.inf:
        return 1
    by_data = math.log((study.nu + 1) / (study.nu + spread / study.var_eta)) - _lower_reach(shape + 0.5, depth)
    span = (top - max(-_lower_reach(shape, depth + gain), by_data, -2 * _LARGEST_LOG_FACTOR)) / step
    return int(span) + 1 if span < _MOST_NODES else 0


@inlined
def _tail_shape(study: Study) -> float:
    return study.nu / 2 if study.nu < np.inf else 0.0


@inlined
def _rough_log_kernel(mean: Any, variance: Any, study: Study) -> Any:
    """The log density of the GLS mean to within a nat or two: the better of a usual weight and an outlier's."""
    square, usual = mean * mean, variance + study.var_eta
    log_density = -0.5 * (square / usual + lanes.log(usual))
    if not study.nu < np.inf or largest(square - _OUTLYING * usual) < 0:
        return log_density
    between = larger(study.var_eta * study.nu + square - variance, study.var_eta * study.nu) / (study.nu + 1)
    kept = between / (between + variance)
    between = (study.var_eta * study.nu + kept * (kept * square + variance)) / (study.nu + 1)  # one EM step
    weight, total = study.var_eta / between, variance + between
    outlying = study.nu / 2 * (lanes.log(weight) - weight + 1) - 0.5 * (square / total + lanes.log(total))
    return larger(log_density, outlying)


@compiled
def weigh(rows: Any, study: Study, first: float, step: float, count: int, table: Any) -> float:
    """Fill `table` for `count` values of z, and return the largest LOG_MASS.

    LOG_MASS is roughly the log-likelihood less z²/2, and REMAINDER exactly that without the density of the GLS mean.
    That mean is MEAN, about the study's centre. The shared sampling error has the conditional variance rho DAMPING,
    and the mean rho (ALONG_SE + LEAN (GLS mean - study effect)). INFORMATION sums the rows' shares of own variance,
    which bounds the log-likelihood's slope and curvature in the log sd.
    """
    best = filled(-np.inf)
    factor, growth = lanes.exp(2 * study.kappa * (first + step * counting())), math.exp(2 * study.kappa * step * WIDTH)
    for at in range(0, count, WIDTH):
        z = first + step * (at + counting())
        s11 = s1s = sss = s1r = ssr = srr = own = powers = filled(0.0)
        product = filled(1.0)
        for j in range(np.uint64(study.start), np.uint64(study.end)):
            variance, r, s = factor * rows[OWN, j] + rows[SAMPLING, j], rows[RESIDUAL, j], rows[SE, j]
            w = 1 / variance
            ws, wr = w * s, w * r
            s11, s1s, sss, s1r, ssr, srr = s11 + w, s1s + ws, sss + ws * s, s1r + wr, ssr + ws * r, srr + wr * r
            own, product = own + w * rows[OWN, j], product * variance
            powers, product = powers + lanes.exponent(product), lanes.mantissa(product)
        inflation = 1 + study.rho * sss
        damping = 1 / inflation
        lean = s1s * damping
        precision, pull = s11 - study.rho * lean * s1s, s1r - study.rho * lean * ssr
        variance = 1 / precision
        mean = pull * variance
        distance = srr - study.rho * damping * ssr * ssr - pull * mean
        log_det = lanes.log(product * inflation * precision) + powers * math.log(2)
        remainder = -0.5 * ((study.end - study.start) * LOG_2PI + log_det + distance + z * z)
        log_mass = remainder + _rough_log_kernel(mean + study.centre, variance, study)
        store(table, LOG_MASS, at, log_mass)
        store(table, REMAINDER, at, remainder)
        store(table, INFORMATION, at, own * factor)
        store(table, FACTOR, at, factor)
        store(table, MEAN, at, mean)
        store(table, VARIANCE, at, variance)
        store(table, DAMPING, at, damping)
        store(table, ALONG_SE, at, (ssr - mean * s1s) * damping)
        store(table, LEAN, at, lean)
        store(table, SE_SQUARES, at, sss * damping)
        best, factor = larger(best, log_mass), factor * growth
    return largest(best)


@compiled
def integrate_tails(study: Study, lattice: Lattice, table: Any) -> None:
    """Make LOG_MASS exact, and store the expectations over the weight that gradients need."""
    shape, (top, step) = _tail_shape(study), _tail_lattice(study)
    largest_weight, ratio = math.exp(top), math.exp(-step)
    for at in range(lattice.start, lattice.end, WIDTH):
        mean, variance = load(table, MEAN, at) + study.centre, load(table, VARIANCE, at)
        square, rough = mean * mean, load(table, LOG_MASS, at) - load(table, REMAINDER, at)
        gain = largest(square / (variance + study.var_eta)) / 2
        count = _tail_nodes(study, top, step, largest(square + variance), gain)
        weight, stretch, growth = largest_weight, 1 / largest_weight, 1 / ratio
        mass = inverses = squares = by_between = by_nu = filled(0.0)
        for k in range(count):
            inverse, prior = 1 / (variance + study.var_eta * stretch), top - k * step - weight + 1
            term = lanes.exp(shape * prior - 0.5 * square * inverse - rough) * lanes.sqrt(inverse)
            scaled = term * inverse
            mass, inverses, squares = mass + term, inverses + scaled, squares + scaled * inverse
            by_between, by_nu = by_between + scaled * (square * inverse - 1) * stretch, by_nu + term * prior
            weight, stretch = weight * ratio, stretch * growth
        share = 1 / mass
        store(table, LOG_MASS, at, load(table, LOG_MASS, at) + lanes.log(mass * step) + study.log_norm)
        store(table, INVERSE, at, inverses * share)
        store(table, INVERSE_SQUARED, at, squares * share)
        store(table, BY_BETWEEN, at, by_between * share)
        store(table, BY_NU, at, by_nu * share)


@inlined
def _curvature(study: Study, z: float, information: float) -> float:
    """The most that a peak below z can have. One far out is sharper, since the prior presses on it."""
    return 1 + study.kappa**2 * (2 * information + study.depth) + 2 * study.kappa * max(z - 2, 0.0)


@inlined
def _reach(rows: Any, study: Study) -> tuple[float, float]:
    """Beyond these the prior outweighs all that the likelihood could gain over z = 0."""
    s11 = s1r = srr = information = 0.0
    for j in range(np.uint64(study.start), np.uint64(study.end)):
        w, r = 1 / (rows[OWN, j] + rows[SAMPLING, j]), rows[RESIDUAL, j]
        s11, s1r, srr, information = s11 + w, s1r + w * r, srr + w * r * r, information + w * rows[OWN, j]
    distance = max(srr - s1r * s1r / s11, 0.0) + (s1r / s11 + study.centre) ** 2 / (1 / s11 + study.var_eta)
    slope, limit = study.kappa * information, _LARGEST_LOG_FACTOR / study.kappa
    low, high = slope + math.sqrt(slope * slope + 2 * study.depth), math.sqrt(distance + 2 * study.depth)
    return -min(low, limit), min(high, limit)


@inlined
def _narrowed(rows: Any, study: Study, table: Any) -> tuple[float, float, float]:
    """The range of z, and the step that it needs. Scans narrow it while they save more nodes than they cost."""
    (low, high), information, before = _reach(rows, study), float(study.end - study.start), np.inf
    while True:
        step = _step(_curvature(study, high, information), study.depth)
        needed = (high - low) / step
        if not (needed > 3 * _SCAN and needed < before - _SCAN):
            return low, high, step
        gap, before = (high - low) / (_SCAN + 1), needed
        floor = weigh(rows, study, low + gap, gap, _SCAN, table) - study.depth
        table[INFORMATION, _SCAN], least, most = information, _SCAN, 0
        for node in range(_SCAN):
            # A peak between two nodes can stand this far above both.
            hidden = _curvature(study, low + (node + 2) * gap, table[INFORMATION, node + 1]) * gap * gap / 8
            if table[LOG_MASS, node] + hidden >= floor:
                least, most = min(least, node), node
        low, high, information = low + least * gap, low + (most + 2) * gap, table[INFORMATION, most + 1]


@compiled
def own_lattice(rows: Any, study: Study, offset: float, table: Any) -> tuple[Lattice, np.ndarray]:
    """The lattice over z, and the table, which may be a larger one. It has no nodes where the parameters are absurd."""
    first, step, count = 0.0, 0.0, 1
    if study.kappa:
        low, high, step = _narrowed(rows, study, table)
        first, count = low + offset * step, int((high - low) / step) + 1 if 0 < (high - low) / step < _MOST_NODES else 0
    if count + 2 * WIDTH > table.shape[1]:
        table = np.empty((_FIELDS, 2 * count))
    floor = weigh(rows, study, first, step, count, table) - study.depth
    start, end = 0, count
    while start < end and table[LOG_MASS, start] < floor:
        start += 1
    while start < end and table[LOG_MASS, end - 1] < floor:
        end -= 1
    # Whole blocks, of nodes that have all been weighed.
    size = -((start - end) // WIDTH) * WIDTH
    start = max(0, min(start - (size - (end - start)) // 2, -(-count // WIDTH) * WIDTH - size))
    return Lattice(first, step, start, start + size), table


@inlined
def new_table() -> np.ndarray:
    return np.empty((_FIELDS, 11 * WIDTH))


@inlined
def tail_weights(study: Study, mean: float, variance: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """For one z: the weights on a lattice that would serve a mean `margin` further out, and the log mass of each."""
    far = (abs(mean) + margin) ** 2
    top, step = _tail_lattice(study)
    count = _tail_nodes(study, top, step, far + variance, far / (variance + study.var_eta) / 2)
    weights, log_masses = np.empty(count), np.empty(count)
    for k in range(count):
        weights[k] = math.exp(top - k * step)
        prior = _tail_shape(study) * (top - k * step - weights[k] + 1) + study.log_norm + math.log(step)
        log_masses[k] = prior + log_kernel(mean, variance + study.var_eta / weights[k])
    return weights, log_masses


@inlined
def log_kernel(mean: float, variance: float) -> float:
    return -0.5 * (mean * mean / variance + math.log(variance))
