"""The likelihood under selection by a headline: a study is kept with the weight of one estimate, chosen at random.

    L = L_first sum_j h(y_j) / sum_j H_j

L_first is the likelihood of the stage before, which is `search` or no selection. h is the headline's weight function,
and H_j is the expectation of h(y_j) after that stage. Without a search, H_j is the A of `probability` at the row's
marginal mean and variance. With one, whose weight function is w,

    H_j = E[A_wh(c_j, d_j) / A_w(c_j, d_j)],    over the row's conditional mean c_j

where the subscript names the weights in A. It is computed as the value without a search plus a "gain". A row's variance
has the `shared` part sigma_eta^2 + rho s_j^2, which is that of c_j, and the `unshared` part d_j.

`omega` and `cuts` hold the first stage's values and then the headline's; see `steps.kernel_steps`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bayes2sre.core.kernels import CENSOR, D_MEAN, D_OMEGA, D_RHO, D_SIGMA_ETA, D_SIGMA_MU, PLAIN, VALUE, lanes
from bayes2sre.core.kernels.integrals import selection_strength
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lanes import WIDTH, counting, filled, load, store, total
from bayes2sre.core.kernels.plain import plain_likelihood
from bayes2sre.core.kernels.probability import cdf_and_density, lanes_cdf_and_density
from bayes2sre.core.kernels.selected import selection_likelihood

SIDE, MECHANISM, EFFORT, FIRST_CUTS, HEADLINE_SIDE = range(5)
"""The elements of `options`, from `steps.kernel_steps`. The last two are there only with a headline."""
# The rows of a scratch table, with a block of lanes for each segment: the probability of lying above its upper edge,
# and the gain's derivatives with respect to the segment's weight in the first stage and in the headline's.
_ABOVE, _BY_FIRST, _BY_HEADLINE = range(3)


class Segments(NamedTuple):
    """The axis of z = y / se, cut into segments wherever either stage has a step."""

    edges: np.ndarray
    places: np.ndarray
    """The index in `omega` of each weight, with shape (stage, segment)."""
    weights: np.ndarray
    """The weights themselves, with shape (stage, segment)."""


@inlined
def _interval(z: float, cuts: Any, side: float) -> int:
    """Return the index of the p-value interval that holds z."""
    count = 0
    for cut in cuts:
        count += (side * z if side else abs(z)) < cut
    return count


@inlined
def _first_weight_count(options: Any) -> int:
    """Return how many elements of `omega` belong to the first stage."""
    return 0 if options[MECHANISM] == PLAIN else int(options[FIRST_CUTS]) + 1


@compiled
def segments_of(omega: Any, cuts: Any, options: Any) -> Segments:
    """Merge both stages' cut points into `Segments`."""
    split = int(options[FIRST_CUTS])
    edges, count = np.full(2 * len(cuts) + 1, np.inf), 0
    while True:  # Each pass finds the next edge up, so they come out sorted and distinct.
        for k in range(len(cuts)):
            side = options[SIDE if k < split else HEADLINE_SIDE]
            for sign in (1, -1):
                if side != -sign and (count == 0 or sign * cuts[k] > edges[count - 1]):
                    edges[count] = min(edges[count], sign * cuts[k])
        if edges[count] == np.inf:
            break
        count += 1
    places, weights = np.empty((2, count + 1), np.int64), np.empty((2, count + 1))
    for segment in range(count + 1):
        # Any z inside the segment tells its intervals.
        z = edges[0] - 1 if segment == 0 else (edges[segment - 1] + min(edges[segment], edges[segment - 1] + 1)) / 2
        places[0, segment] = _interval(z, cuts[:split], options[SIDE])
        places[1, segment] = _interval(z, cuts[split:], options[HEADLINE_SIDE]) + _first_weight_count(options)
        weights[0, segment] = omega[places[0, segment]] if split else 1.0
        weights[1, segment] = omega[places[1, segment]]
    return Segments(edges[:count], places, weights)


@inlined
def _expected_weight(
    mean: float, se: float, variance: float, parts: Segments, by_weight: Any
) -> tuple[float, float, float]:
    """Return a normal row's expected headline weight without a search, and its first two derivatives in the mean.

    The derivatives with respect to the weights are added to `by_weight`.
    """
    expected_weight, slope, curvature = parts.weights[1, 0], 0.0, 0.0
    above, inverse_sd = 1.0, 1 / math.sqrt(variance)
    for e in range(len(parts.edges)):
        t, jump = (mean - parts.edges[e] * se) * inverse_sd, parts.weights[1, e + 1] - parts.weights[1, e]
        cdf, density = cdf_and_density(t)
        expected_weight += jump * cdf
        slope += jump * density
        curvature -= jump * density * t
        by_weight[parts.places[1, e]] += above - cdf
        above = cdf
    by_weight[parts.places[1, -1]] += above
    return expected_weight, slope * inverse_sd, curvature * inverse_sd * inverse_sd


@inlined
def _gain_at(centres: Any, se: float, inverse_sd: float, parts: Segments, table: Any) -> tuple[Any, Any, Any]:
    """Return the gain, the expected headline weight after the search, and 1 / A_w, at each c_j in `centres`."""
    first, second = parts.weights[0], parts.weights[1]
    probability, both, plain = filled(first[0]), filled(first[0] * second[0]), filled(second[0])
    for e in range(len(parts.edges)):
        cdf, _ = lanes_cdf_and_density((centres - parts.edges[e] * se) * inverse_sd)
        store(table, _ABOVE, e * WIDTH, cdf)
        probability, plain = probability + (first[e + 1] - first[e]) * cdf, plain + (second[e + 1] - second[e]) * cdf
        both += (first[e + 1] * second[e + 1] - first[e] * second[e]) * cdf
    inverse = 1 / probability
    return both * inverse - plain, both * inverse, inverse


@inlined
def _gain_slopes(
    centres: Any, se: float, inverse_sd: float, parts: Segments, ratio: Any, inverse: Any, share: Any, table: Any
) -> tuple[Any, Any, Any]:
    """Return the gain's first two derivatives in c_j, and twice its derivative in d_j.

    All are in units of the unshared sd. `ratio` and `inverse` are the last two results of `_gain_at`, and `share` is
    the nodes' quadrature weights. The derivatives with respect to the selection weights are added to `table`.
    """
    first, second = parts.weights[0], parts.weights[1]
    slope = curvature = probability_slope = plain_slope = plain_curvature = filled(0.0)
    above = filled(1.0)
    for e in range(len(parts.edges) + 1):
        below = load(table, _ABOVE, e * WIDTH) if e < len(parts.edges) else filled(0.0)
        mass, at = share * (above - below), e * WIDTH
        above = below
        store(table, _BY_FIRST, at, load(table, _BY_FIRST, at) + mass * inverse * (second[e] - ratio))
        store(table, _BY_HEADLINE, at, load(table, _BY_HEADLINE, at) + mass * (first[e] * inverse - 1))
    for e in range(len(parts.edges)):
        t, jump = (centres - parts.edges[e] * se) * inverse_sd, first[e + 1] - first[e]
        density = lanes.exp(-0.5 * t * t) * (1 / math.sqrt(2 * math.pi))
        term = (first[e + 1] * second[e + 1] - first[e] * second[e] - ratio * jump) * inverse * density
        plain = (second[e + 1] - second[e]) * density
        slope, curvature, probability_slope = slope + term, curvature - term * t, probability_slope + jump * density
        plain_slope, plain_curvature = plain_slope + plain, plain_curvature - plain * t
    return (
        slope - plain_slope,
        curvature - 2 * slope * probability_slope * inverse - plain_curvature,
        curvature - plain_curvature,
    )


@compiled
def _search_gain(
    mean: float, se: float, unshared: float, shared: float, parts: Segments, strength: float, depth: float,
    with_gradient: bool, table: Any,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Return what searching adds to a row's expected weight, and the derivatives of `_gain_slopes` in the data's units.

    It is an expectation over the shared errors, of something that vanishes away from the steps. So the trapezoid rule
    needs nodes only near those, however large the shared variance is.
    """
    inverse_sd, sd = 1 / math.sqrt(unshared), math.sqrt(shared) + 1e-9 * math.sqrt(unshared)
    sharpness = depth * math.sqrt(2 * strength + 2.5) / math.pi * sd * inverse_sd
    step, reach = 2 * math.pi / math.sqrt(2 * depth + sharpness * sharpness), math.sqrt(2 * depth)
    zone = math.sqrt(2 * (depth + strength)) / inverse_sd  # how far from a step the gain reaches
    x = -reach  # the next node, in sds of c_j
    gain = slope = curvature = by_unshared = filled(0.0)
    for edge in parts.edges:
        x += max(np.floor(((edge * se - zone - mean) / sd - x) / step), 0.0) * step
        for _ in range(int(4 * depth + 4 * strength)):  # More than the zone can need, unless something is not a number.
            if not x < min(reach, (edge * se + zone - mean) / sd):
                break
            nodes = x + step * counting()
            share = lanes.exp(-0.5 * nodes * nodes) * (step / math.sqrt(2 * math.pi))
            centres = mean + sd * nodes
            added, ratio, inverse = _gain_at(centres, se, inverse_sd, parts, table)
            gain += share * added
            x += WIDTH * step
            if with_gradient:
                first, second, third = _gain_slopes(centres, se, inverse_sd, parts, ratio, inverse, share, table)
                slope += share * first
                curvature += share * second
                by_unshared += share * third
    return total(gain), total(slope) * inverse_sd, total(curvature) / unshared, total(by_unshared) / unshared


@compiled
def add_headline(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any, omega: Any, cuts: Any,
    options: Any, with_gradient: bool, by_row: Any, by_group: Any,
) -> np.ndarray:  # fmt: skip
    """Add the headline's factor to each group's log-likelihood and its derivatives, and return each row's H_j."""
    parts, offset = segments_of(omega, cuts, options), _first_weight_count(options)
    strength, depth = selection_strength(omega[:offset]), 6.0 + 6.0 * options[EFFORT]
    searched = offset > 0 and (strength > 0 or with_gradient)
    expected_weights, slopes, by_weight = np.empty(len(y)), np.empty((2, len(y))), np.empty(len(omega))
    table = np.empty((3, WIDTH * (len(parts.edges) + 1)))
    headline_cuts = cuts[int(options[FIRST_CUTS]) :]
    for g in range(len(rho)):
        expected = observed = by_shared = by_rho = by_weight[:] = table[:] = 0.0
        for j in range(bounds[g], bounds[g + 1]):
            unshared = sigma_mu[j] ** 2 + (1 - rho[g]) * se[j] ** 2
            shared = sigma_eta[g] ** 2 + rho[g] * se[j] ** 2
            if options[MECHANISM] == CENSOR:  # Nothing is shared.
                unshared, shared = unshared + shared, 0.0
            expected_weight, slope, curvature = _expected_weight(mean[j], se[j], unshared + shared, parts, by_weight)
            by_unshared = curvature
            if searched:
                gains = _search_gain(mean[j], se[j], unshared, shared, parts, strength, depth, with_gradient, table)
                expected_weight += gains[0]
                slope += gains[1]
                curvature += gains[2]
                by_unshared += gains[3]
            expected_weights[j], slopes[0, j], slopes[1, j] = expected_weight, slope, by_unshared * sigma_mu[j]
            expected += expected_weight
            by_shared += curvature
            by_rho += (curvature - by_unshared) * se[j] ** 2 / 2
            observed += omega[offset + _interval(y[j] / se[j], headline_cuts, options[HEADLINE_SIDE])]
        out = by_group[g]
        out[VALUE] += math.log(observed / expected)
        if not with_gradient:
            continue
        for j in range(bounds[g], bounds[g + 1]):
            by_row[D_MEAN, j] -= slopes[0, j] / expected
            by_row[D_SIGMA_MU, j] -= slopes[1, j] / expected
            out[D_OMEGA + offset + _interval(y[j] / se[j], headline_cuts, options[HEADLINE_SIDE])] += 1 / observed
        out[D_SIGMA_ETA] -= by_shared * sigma_eta[g] / expected
        out[D_RHO] -= by_rho / expected
        for segment in range(len(parts.edges) + 1):
            by_weight[parts.places[0, segment]] += total(load(table, _BY_FIRST, segment * WIDTH))
            by_weight[parts.places[1, segment]] += total(load(table, _BY_HEADLINE, segment * WIDTH))
        for k in range(len(omega)):
            out[D_OMEGA + k] -= by_weight[k] / expected
    return expected_weights


@inlined
def is_flat(weights: Any) -> bool:
    """Tell whether a stage's weights are all equal, so that it selects nothing."""
    return selection_strength(weights) == 0


@inlined
def split_stages(omega: Any, cuts: Any, options: Any) -> tuple[Any, Any, Any]:
    """Return the first stage's weights and cut points, and the headline's weights. Any of them may be empty."""
    if len(options) <= FIRST_CUTS:
        return omega, cuts, omega[:0]
    return (
        omega[: _first_weight_count(options)],
        cuts[: int(options[FIRST_CUTS])],
        omega[_first_weight_count(options) :],
    )


@compiled
def headline_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any, omega: Any, cuts: Any,
    options: Any, with_gradient: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return `by_row` and `by_group` under a headline. Without `with_gradient`, a stage of equal weights is skipped."""
    rows = (y, mean, se, bounds, sigma_eta, sigma_mu, rho)
    first, first_cuts, second = split_stages(omega, cuts, options)
    if len(first) and (with_gradient or not is_flat(first)):
        side, mechanism = int(options[SIDE]), int(options[MECHANISM])
        by_row, first_stage = selection_likelihood(*rows, first, first_cuts, side, mechanism, options[EFFORT])
    else:
        by_row, first_stage = plain_likelihood(*rows)
    by_group = np.zeros((len(rho), D_OMEGA + len(omega)))
    for g in range(len(rho)):
        for column in range(first_stage.shape[1]):
            by_group[g, column] = first_stage[g, column]
    if with_gradient or not is_flat(second):
        add_headline(*rows, omega, cuts, options, with_gradient, by_row, by_group)
    return by_row, by_group
