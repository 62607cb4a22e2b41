"""The lattices over a study's two latent variables: z, which sets its within-study sds, and its tail weight, lambda.

The within-study sds are sigma_mu exp(kappa z), for standard normal z. The study effect is normal with variance
sigma_eta^2 / lambda, where lambda ~ Gamma(nu / 2, rate nu / 2), which makes it a t. Given z, the residuals reduce to
their generalised least squares (GLS) mean M, its variance V given the study effect, and a remainder R that is free of
the between-study variance:

    log L(z, lambda) = R(z) + log_kernel(M(z), V(z) + sigma_eta^2 / lambda)

Either integrand can have distant modes, so both use the trapezoid rule, in z and in log lambda, over all that bounds
cannot rule out. `depth` is minus the log of the error allowed.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels import lanes
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lanes import WIDTH, counting, filled, larger, largest, load, store

# The rows of the array `rows`, which has a column for each estimate.
#   RESIDUAL, SE       y_j - m_j less the study's centre, and s_j
#   WITHIN, SAMPLING   the two parts of d_j at z = 0: sigma_mu_j^2 and (1 - rho) s_j^2
RESIDUAL, SE, WITHIN, SAMPLING = range(4)
# The rows of a `table`, which has a column for each z. `fill_table` writes these:
#   LOG_MASS               the log-likelihood given z, less z^2 / 2; approximate until `integrate_tails` has run
#   REMAINDER              R(z) - z^2 / 2, exactly
#   INFORMATION            the sum of the within-study shares of the d_j, which bounds the log-likelihood's slope and
#                          curvature in the log sd
#   FACTOR                 exp(2 kappa z), which multiplies the within-study variances
#   MEAN, VARIANCE         the GLS mean M less the study's centre, and its variance V
#   U_VARIANCE             the variance of the shared normal u, given the rows and the study effect eta
#   U_INTERCEPT, U_SLOPE   its mean is sqrt(rho) (U_INTERCEPT + U_SLOPE (M - eta))
#   SE_SQUARES             U_VARIANCE times the sum of s_j^2 / d_j
LOG_MASS, REMAINDER, INFORMATION, FACTOR, MEAN, VARIANCE, U_VARIANCE, U_INTERCEPT, U_SLOPE, SE_SQUARES = range(10)
# `integrate_tails` writes these expectations over the tail weight, where T = V + sigma_eta^2 / lambda:
#   INVERSE, INVERSE_SQUARED   1 / T and 1 / T^2
#   BY_BETWEEN                 twice the score for sigma_eta^2
#   BY_NU                      twice the score for nu, without that of the normalising constant
INVERSE, INVERSE_SQUARED, BY_BETWEEN, BY_NU, _FIELDS = range(10, 15)
_SCAN = 2 * WIDTH
_OUTLYING = 4.0
_MAX_NODES = 20_000
_MAX_LOG_FACTOR = 100.0


class Study(NamedTuple):
    """One study's parameters and settings. Its rows are those from `start` up to `end`."""

    start: int
    end: int
    centre: float
    """The residual of its most precise row. Sums are taken about that, where they keep their digits."""
    var_eta: float
    rho: float
    kappa: float
    nu: float
    """The degrees of freedom of the study effect, which are infinite if it is normal."""
    log_norm: float
    """The constant in the log density of the log tail weight."""
    depth: float
    tail_offset: float
    """The shift of the tail weight's lattice, as a fraction of a step."""


class Lattice(NamedTuple):
    """A lattice over z, whose node k is at first + k step.

    The nodes from `start` up to `end` hold the mass. If kappa is 0 there is no z, and the step is 0.
    """

    first: float
    step: float
    start: int
    end: int


@inlined
def lattice_offset(group: int) -> float:
    """Return the shift of a study's lattices, as a fraction of a step. Unequal shifts keep errors from adding up."""
    return group * 0.6180339887498949 % 1.0


@inlined
def tail_log_norm(nu: float) -> float:
    """Return the constant in the log density of log lambda, whose other term is nu / 2 (log lambda - lambda + 1)."""
    return nu / 2 * (math.log(nu / 2) - 1) - math.lgamma(nu / 2) if nu < np.inf else 0.0


@compiled
def load_study(y: Any, mean: Any, se: Any, sigma_mu: Any, start: int, end: int, rho: float, rows: Any) -> float:
    """Fill in a study's columns of `rows`, and return its centre."""
    most_precise = start
    for j in range(start, end):
        rows[SE, j], rows[WITHIN, j], rows[SAMPLING, j] = se[j], sigma_mu[j] * sigma_mu[j], (1 - rho) * se[j] * se[j]
        most_precise = j if se[j] < se[most_precise] else most_precise
    for j in range(start, end):
        rows[RESIDUAL, j] = (y[j] - y[most_precise]) - (mean[j] - mean[most_precise])
    return y[most_precise] - mean[most_precise]


@inlined
def _trapezoid_step(curvature: float, depth: float) -> float:
    """Return the step at which the trapezoid rule errs by about exp(-depth) on a normal peak of this log curvature."""
    return 2 * math.pi / math.sqrt(2 * depth * curvature)


@inlined
def _lower_reach(shape: float, depth: float) -> float:
    """Return how far below its mode the log of a gamma variable has any mass that matters at this depth."""
    return depth / shape + min(1.0, math.sqrt(2 * depth / shape))


@inlined
def _tail_lattice(study: Study) -> tuple[float, float]:
    """Return the largest log tail weight on the lattice, and the step down from it."""
    if not study.nu < np.inf:
        return 0.0, 1.0
    step = _trapezoid_step(study.nu / 2 + 0.5 + study.depth / 4, study.depth)
    reach = 2 * study.depth / study.nu
    return math.log(1 + reach + math.sqrt(2 * reach)) - study.tail_offset * step, step


@inlined
def _tail_node_count(study: Study, top: float, step: float, second_moment: float, gain: float) -> int:
    """Return the number of tail weights needed, or 0 if the parameters are so absurd that it would pass _MAX_NODES.

    `second_moment` bounds M^2 + V, and `gain` bounds what a wider study effect can add to the log-likelihood.
    """
    shape, depth = study.nu / 2, study.depth
    if not shape < np.inf:
        return 1
    by_data = math.log((study.nu + 1) / (study.nu + second_moment / study.var_eta)) - _lower_reach(shape + 0.5, depth)
    span = (top - max(-_lower_reach(shape, depth + gain), by_data, -2 * _MAX_LOG_FACTOR)) / step
    return int(span) + 1 if span < _MAX_NODES else 0


@inlined
def _tail_shape(study: Study) -> float:
    """Return the shape of the tail weight's gamma distribution, or 0 for normal study effects."""
    return study.nu / 2 if study.nu < np.inf else 0.0


@inlined
def _approximate_log_kernel(mean: Any, variance: Any, study: Study) -> Any:
    """Approximate the log density of the GLS mean, to within a nat or two.

    It takes the better of two tail weights: a usual study's and an outlier's.
    """
    square, usual = mean * mean, variance + study.var_eta
    log_density = -0.5 * (square / usual + lanes.log(usual))
    if not study.nu < np.inf or largest(square - _OUTLYING * usual) < 0:
        return log_density
    between = larger(study.var_eta * study.nu + square - variance, study.var_eta * study.nu) / (study.nu + 1)
    shrinkage = between / (between + variance)
    between = (study.var_eta * study.nu + shrinkage * (shrinkage * square + variance)) / (study.nu + 1)  # one EM step
    weight, total = study.var_eta / between, variance + between
    outlying = study.nu / 2 * (lanes.log(weight) - weight + 1) - 0.5 * (square / total + lanes.log(total))
    return larger(log_density, outlying)


@inlined
def _weighted_sums(rows: Any, study: Study, factor: Any) -> tuple[Any, Any, Any, Any, Any, Any]:
    """Sum the products of 1, s and r over the rows, weighted by 1 / d, in the order 11, 1s, ss, 1r, sr and rr."""
    s11 = s1s = sss = s1r = ssr = srr = filled(0.0)
    for j in range(np.uint64(study.start), np.uint64(study.end)):
        w, r, s = 1 / (factor * rows[WITHIN, j] + rows[SAMPLING, j]), rows[RESIDUAL, j], rows[SE, j]
        s11, s1s, sss = s11 + w, s1s + w * s, sss + w * (s * s)
        s1r, ssr, srr = s1r + w * r, ssr + w * (s * r), srr + w * (r * r)
    return s11, s1s, sss, s1r, ssr, srr


@inlined
def _variance_product(rows: Any, study: Study, factor: Any) -> tuple[Any, Any]:
    """Return the product of the d_j as a mantissa and a power of two, so that one log serves and nothing overflows."""
    product, powers = filled(1.0), filled(0.0)
    for j in range(np.uint64(study.start), np.uint64(study.end)):
        product = product * (factor * rows[WITHIN, j] + rows[SAMPLING, j])
        product, powers = lanes.mantissa(product), powers + lanes.exponent(product)
    return product, powers


@compiled
def fill_table(rows: Any, study: Study, first: float, step: float, count: int, table: Any) -> float:
    """Fill the first ten rows of `table` for `count` values of z, and return the largest LOG_MASS."""
    best = filled(-np.inf)
    factor = lanes.exp(2 * study.kappa * (first + step * counting()))
    growth = math.exp(2 * study.kappa * step * WIDTH)
    for node in range(0, count, WIDTH):
        z = first + step * (node + counting())
        # There are two passes over the rows, since all the running totals would not fit in the processor's registers.
        s11, s1s, sss, s1r, ssr, srr = _weighted_sums(rows, study, factor)
        product, powers = _variance_product(rows, study, factor)
        inflation = 1 + study.rho * sss
        u_variance = 1 / inflation
        u_slope = s1s * u_variance
        precision, weighted_sum = s11 - study.rho * u_slope * s1s, s1r - study.rho * u_slope * ssr
        variance = 1 / precision
        mean = weighted_sum * variance
        distance = srr - study.rho * u_variance * ssr * ssr - weighted_sum * mean
        log_det = lanes.log(product * inflation * precision) + powers * math.log(2)
        remainder = -0.5 * ((study.end - study.start) * LOG_2PI + log_det + distance + z * z)
        log_mass = remainder + _approximate_log_kernel(mean + study.centre, variance, study)
        store(table, LOG_MASS, node, log_mass)
        store(table, REMAINDER, node, remainder)
        store(table, INFORMATION, node, study.end - study.start - (1 - study.rho) * sss)
        store(table, FACTOR, node, factor)
        store(table, MEAN, node, mean)
        store(table, VARIANCE, node, variance)
        store(table, U_VARIANCE, node, u_variance)
        store(table, U_INTERCEPT, node, (ssr - mean * s1s) * u_variance)
        store(table, U_SLOPE, node, u_slope)
        store(table, SE_SQUARES, node, sss * u_variance)
        best, factor = larger(best, log_mass), factor * growth
    return largest(best)


@compiled
def integrate_tails(study: Study, lattice: Lattice, table: Any) -> None:
    """Integrate over the tail weight at each z: make LOG_MASS exact, and store the expectations that gradients need."""
    shape = _tail_shape(study)
    top, step = _tail_lattice(study)
    largest_weight, ratio = math.exp(top), math.exp(-step)
    for node in range(lattice.start, lattice.end, WIDTH):
        mean, variance = load(table, MEAN, node) + study.centre, load(table, VARIANCE, node)
        square, approximate = mean * mean, load(table, LOG_MASS, node) - load(table, REMAINDER, node)
        gain = largest(square / (variance + study.var_eta)) / 2
        count = _tail_node_count(study, top, step, largest(square + variance), gain)
        weight, stretch, growth = largest_weight, 1 / largest_weight, 1 / ratio
        mass = inverses = squares = by_between = by_nu = filled(0.0)
        for k in range(count):
            inverse, prior = 1 / (variance + study.var_eta * stretch), top - k * step - weight + 1
            term = lanes.exp(shape * prior - 0.5 * square * inverse - approximate) * lanes.sqrt(inverse)
            scaled = term * inverse
            mass, inverses, squares = mass + term, inverses + scaled, squares + scaled * inverse
            by_between, by_nu = by_between + scaled * (square * inverse - 1) * stretch, by_nu + term * prior
            weight, stretch = weight * ratio, stretch * growth
        share = 1 / mass
        store(table, LOG_MASS, node, load(table, LOG_MASS, node) + lanes.log(mass * step) + study.log_norm)
        store(table, INVERSE, node, inverses * share)
        store(table, INVERSE_SQUARED, node, squares * share)
        store(table, BY_BETWEEN, node, by_between * share)
        store(table, BY_NU, node, by_nu * share)


@inlined
def _max_curvature(study: Study, z: float, information: float) -> float:
    """Bound the curvature of any peak of the log integrand below z.

    A peak that is far out is sharper, since the prior presses on it.
    """
    return 1 + study.kappa**2 * (2 * information + study.depth) + 2 * study.kappa * max(z - 2, 0.0)


@inlined
def _z_bounds(rows: Any, study: Study) -> tuple[float, float]:
    """Return the bounds on z beyond which the prior outweighs all that the likelihood could gain over z = 0."""
    s11 = s1r = srr = information = 0.0
    for j in range(np.uint64(study.start), np.uint64(study.end)):
        w, r = 1 / (rows[WITHIN, j] + rows[SAMPLING, j]), rows[RESIDUAL, j]
        s11, s1r, srr, information = s11 + w, s1r + w * r, srr + w * r * r, information + w * rows[WITHIN, j]
    distance = max(srr - s1r * s1r / s11, 0.0) + (s1r / s11 + study.centre) ** 2 / (1 / s11 + study.var_eta)
    slope, limit = study.kappa * information, _MAX_LOG_FACTOR / study.kappa
    low, high = slope + math.sqrt(slope * slope + 2 * study.depth), math.sqrt(distance + 2 * study.depth)
    return -min(low, limit), min(high, limit)


@inlined
def _z_range_and_step(rows: Any, study: Study, table: Any) -> tuple[float, float, float]:
    """Return the range of z and the step that it needs. Coarse scans narrow it while they save more nodes than they
    cost.
    """
    low, high = _z_bounds(rows, study)
    information, before = float(study.end - study.start), np.inf
    while True:
        step = _trapezoid_step(_max_curvature(study, high, information), study.depth)
        needed = (high - low) / step
        if not (needed > 3 * _SCAN and needed < before - _SCAN):
            return low, high, step
        gap, before = (high - low) / (_SCAN + 1), needed
        floor = fill_table(rows, study, low + gap, gap, _SCAN, table) - study.depth
        table[INFORMATION, _SCAN] = information
        lowest, highest = _SCAN, 0
        for node in range(_SCAN):
            # A peak between two nodes can stand this far above both.
            hidden = _max_curvature(study, low + (node + 2) * gap, table[INFORMATION, node + 1]) * gap * gap / 8
            if table[LOG_MASS, node] + hidden >= floor:
                lowest, highest = min(lowest, node), node
        low, high = low + lowest * gap, low + (highest + 2) * gap
        information = table[INFORMATION, highest + 1]


@compiled
def z_lattice(rows: Any, study: Study, offset: float, table: Any) -> tuple[Lattice, np.ndarray]:
    """Return a study's lattice over z and its filled table, which is a new one if `table` was too small.

    The lattice has no nodes where the parameters are absurd.
    """
    first, step, count = 0.0, 0.0, 1
    if study.kappa:
        low, high, step = _z_range_and_step(rows, study, table)
        first = low + offset * step
        count = int((high - low) / step) + 1 if 0 < (high - low) / step < _MAX_NODES else 0
    if count + 2 * WIDTH > table.shape[1]:
        table = np.empty((_FIELDS, 2 * count))
    floor = fill_table(rows, study, first, step, count, table) - study.depth
    start, end = 0, count
    while start < end and table[LOG_MASS, start] < floor:
        start += 1
    while start < end and table[LOG_MASS, end - 1] < floor:
        end -= 1
    # Widen the range to whole blocks of lanes, keeping to the nodes that have been filled in.
    size = -((start - end) // WIDTH) * WIDTH
    start = max(0, min(start - (size - (end - start)) // 2, -(-count // WIDTH) * WIDTH - size))
    return Lattice(first, step, start, start + size), table


@inlined
def new_table() -> np.ndarray:
    """Allocate a table that is large enough for most studies."""
    return np.empty((_FIELDS, 11 * WIDTH))


@inlined
def tail_weights(study: Study, mean: float, variance: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the tail weights of the lattice for one z, and the log mass of each.

    The lattice is wide enough for a GLS mean that lies `margin` further from zero.
    """
    far = (abs(mean) + margin) ** 2
    top, step = _tail_lattice(study)
    count = _tail_node_count(study, top, step, far + variance, far / (variance + study.var_eta) / 2)
    weights, log_masses = np.empty(count), np.empty(count)
    for k in range(count):
        weights[k] = math.exp(top - k * step)
        prior = _tail_shape(study) * (top - k * step - weights[k] + 1) + study.log_norm + math.log(step)
        log_masses[k] = prior + log_kernel(mean, variance + study.var_eta / weights[k])
    return weights, log_masses


@inlined
def log_kernel(mean: float, variance: float) -> float:
    """Return the log density of Normal(0, variance) at `mean`, without its constant."""
    return -0.5 * (mean * mean / variance + math.log(variance))
