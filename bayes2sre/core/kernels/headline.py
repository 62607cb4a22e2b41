"""Selection by a headline: a study is kept with the weight of one of its estimates, each as likely as the next.

The likelihood is that of the stage before, which is `search` or nothing, times the mean weight of the estimates over
its expectation. `omega` and `cuts` hold the first stage's and then the headline's; see `steps.kernel_steps`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bayes2sre.core.kernels import CENSOR, D_MEAN, D_OMEGA, D_RHO, D_SIGMA_ETA, D_SIGMA_MU, PLAIN, VALUE, lanes
from bayes2sre.core.kernels.chance import cdf_and_density, lanes_cdf_and_density
from bayes2sre.core.kernels.integrals import strength_of
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lanes import WIDTH, counting, filled, load, store, total
from bayes2sre.core.kernels.plain import plain_likelihood
from bayes2sre.core.kernels.selected import selection_likelihood

SIDE, MECHANISM, EFFORT, FIRST_CUTS, HEADLINE_SIDE = range(5)
"""Of `options`. The last two are there only with a headline."""
# Rows of a scratch table, with a block of lanes for each segment.
_ABOVE, _BY_FIRST, _BY_HEADLINE = range(3)


class Segments(NamedTuple):
    """The z axis, cut wherever either stage has a step."""

    edges: np.ndarray
    places: np.ndarray
    """(stage, segment): where in `omega` its weight is."""
    weights: np.ndarray
    """(stage, segment)"""


@inlined
def _interval(z: float, cuts: Any, side: float) -> int:
    count = 0
    for cut in cuts:
        count += (side * z if side else abs(z)) < cut
    return count


@inlined
def _first_weights(options: Any) -> int:
    return 0 if options[MECHANISM] == PLAIN else int(options[FIRST_CUTS]) + 1


@compiled
def segments_of(omega: Any, cuts: Any, options: Any) -> Segments:
    split, edges, count = int(options[FIRST_CUTS]), np.full(2 * len(cuts) + 1, np.inf), 0
    while True:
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
        z = edges[0] - 1 if segment == 0 else (edges[segment - 1] + min(edges[segment], edges[segment - 1] + 1)) / 2
        places[0, segment] = _interval(z, cuts[:split], options[SIDE])
        places[1, segment] = _interval(z, cuts[split:], options[HEADLINE_SIDE]) + _first_weights(options)
        weights[0, segment] = omega[places[0, segment]] if split else 1.0
        weights[1, segment] = omega[places[1, segment]]
    return Segments(edges[:count], places, weights)


@inlined
def _unsearched(mean: float, se: float, variance: float, parts: Segments, by_weight: Any) -> tuple[float, float, float]:
    """A normal row's expected weight, and its first two derivatives by the mean."""
    chance, slope, bend, above, root = parts.weights[1, 0], 0.0, 0.0, 1.0, 1 / math.sqrt(variance)
    for e in range(len(parts.edges)):
        t, jump = (mean - parts.edges[e] * se) * root, parts.weights[1, e + 1] - parts.weights[1, e]
        cdf, density = cdf_and_density(t)
        chance, slope, bend = chance + jump * cdf, slope + jump * density, bend - jump * density * t
        by_weight[parts.places[1, e]] += above - cdf
        above = cdf
    by_weight[parts.places[1, -1]] += above
    return chance, slope * root, bend * root * root


@inlined
def _gain_at(centres: Any, se: float, root: float, parts: Segments, table: Any) -> tuple[Any, Any, Any]:
    """Given the shared errors: what searching adds to the expected weight, that weight, and 1 / A."""
    first, second = parts.weights[0], parts.weights[1]
    kept, both, plain = filled(first[0]), filled(first[0] * second[0]), filled(second[0])
    for e in range(len(parts.edges)):
        cdf, _ = lanes_cdf_and_density((centres - parts.edges[e] * se) * root)
        store(table, _ABOVE, e * WIDTH, cdf)
        kept, plain = kept + (first[e + 1] - first[e]) * cdf, plain + (second[e + 1] - second[e]) * cdf
        both += (first[e + 1] * second[e + 1] - first[e] * second[e]) * cdf
    inverse = 1 / kept
    return both * inverse - plain, both * inverse, inverse


@inlined
def _gain_slopes(
    centres: Any, se: float, root: float, parts: Segments, ratio: Any, inverse: Any, share: Any, table: Any
) -> tuple[Any, Any, Any]:
    """The gain's derivatives by the centre, twice by that, and by twice the row's own variance, in its own sds."""
    first, second = parts.weights[0], parts.weights[1]
    slope = bend = kept_slope = plain_slope = plain_bend = filled(0.0)
    above = filled(1.0)
    for e in range(len(parts.edges) + 1):
        below = load(table, _ABOVE, e * WIDTH) if e < len(parts.edges) else filled(0.0)
        mass, at, above = share * (above - below), e * WIDTH, below
        store(table, _BY_FIRST, at, load(table, _BY_FIRST, at) + mass * inverse * (second[e] - ratio))
        store(table, _BY_HEADLINE, at, load(table, _BY_HEADLINE, at) + mass * (first[e] * inverse - 1))
    for e in range(len(parts.edges)):
        t, jump = (centres - parts.edges[e] * se) * root, first[e + 1] - first[e]
        density = lanes.exp(-0.5 * t * t) * (1 / math.sqrt(2 * math.pi))
        pull = (first[e + 1] * second[e + 1] - first[e] * second[e] - ratio * jump) * inverse * density
        plain = (second[e + 1] - second[e]) * density
        slope, bend, kept_slope = slope + pull, bend - pull * t, kept_slope + jump * density
        plain_slope, plain_bend = plain_slope + plain, plain_bend - plain * t
    return slope - plain_slope, bend - 2 * slope * kept_slope * inverse - plain_bend, bend - plain_bend


@compiled
def _searched(
    mean: float, se: float, own: float, shared: float, parts: Segments, strength: float, depth: float,
    with_gradient: bool, table: Any,
) -> tuple[float, float, float, float]:  # fmt: skip
    """What searching adds to a row's expected weight; then the derivatives of `_gain_slopes`, in the data's units.

    It is an expectation over the shared errors, of something that vanishes away from the steps. So the trapezoid rule
    needs nodes only near those, however large the shared variance is.
    """
    root, sd = 1 / math.sqrt(own), math.sqrt(shared) + 1e-9 * math.sqrt(own)
    sharpness = depth * math.sqrt(2 * strength + 2.5) / math.pi * sd * root
    step, reach = 2 * math.pi / math.sqrt(2 * depth + sharpness * sharpness), math.sqrt(2 * depth)
    zone, x = math.sqrt(2 * (depth + strength)) / root, -reach
    gain = slope = bend = by_own = filled(0.0)
    for edge in parts.edges:
        x += max(np.floor(((edge * se - zone - mean) / sd - x) / step), 0.0) * step
        for _ in range(int(4 * depth + 4 * strength)):  # More than the zone can need, unless something is not a number.
            if not x < min(reach, (edge * se + zone - mean) / sd):
                break
            nodes = x + step * counting()
            share, centres = lanes.exp(-0.5 * nodes * nodes) * (step / math.sqrt(2 * math.pi)), mean + sd * nodes
            added, ratio, inverse = _gain_at(centres, se, root, parts, table)
            gain, x = gain + share * added, x + WIDTH * step
            if with_gradient:
                first, second, third = _gain_slopes(centres, se, root, parts, ratio, inverse, share, table)
                slope, bend, by_own = slope + share * first, bend + share * second, by_own + share * third
    return total(gain), total(slope) * root, total(bend) / own, total(by_own) / own


@compiled
def add_headline(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any, omega: Any, cuts: Any,
    options: Any, with_gradient: bool, by_row: Any, by_group: Any,
) -> np.ndarray:  # fmt: skip
    """Add the headline's factor to each group's value, and to the derivatives. Returns each row's expected weight."""
    parts, offset = segments_of(omega, cuts, options), _first_weights(options)
    strength, depth = strength_of(omega[:offset]), 6.0 + 6.0 * options[EFFORT]
    searched = offset > 0 and (strength > 0 or with_gradient)
    chances, slopes, by_weight = np.empty(len(y)), np.empty((2, len(y))), np.empty(len(omega))
    table, own_cuts = np.empty((3, WIDTH * (len(parts.edges) + 1))), cuts[int(options[FIRST_CUTS]) :]
    for g in range(len(rho)):
        expected = observed = by_shared = by_rho = by_weight[:] = table[:] = 0.0
        for j in range(bounds[g], bounds[g + 1]):
            own, shared = sigma_mu[j] ** 2 + (1 - rho[g]) * se[j] ** 2, sigma_eta[g] ** 2 + rho[g] * se[j] ** 2
            if options[MECHANISM] == CENSOR:  # Nothing is shared.
                own, shared = own + shared, 0.0
            chance, slope, bend = _unsearched(mean[j], se[j], own + shared, parts, by_weight)
            by_own = bend
            if searched:
                gains = _searched(mean[j], se[j], own, shared, parts, strength, depth, with_gradient, table)
                chance, slope, bend, by_own = chance + gains[0], slope + gains[1], bend + gains[2], by_own + gains[3]
            chances[j], slopes[0, j], slopes[1, j] = chance, slope, by_own * sigma_mu[j]
            expected, by_shared, by_rho = expected + chance, by_shared + bend, by_rho + (bend - by_own) * se[j] ** 2 / 2
            observed += omega[offset + _interval(y[j] / se[j], own_cuts, options[HEADLINE_SIDE])]
        out = by_group[g]
        out[VALUE] += math.log(observed / expected)
        if not with_gradient:
            continue
        for j in range(bounds[g], bounds[g + 1]):
            by_row[D_MEAN, j] -= slopes[0, j] / expected
            by_row[D_SIGMA_MU, j] -= slopes[1, j] / expected
            out[D_OMEGA + offset + _interval(y[j] / se[j], own_cuts, options[HEADLINE_SIDE])] += 1 / observed
        out[D_SIGMA_ETA] -= by_shared * sigma_eta[g] / expected
        out[D_RHO] -= by_rho / expected
        for segment in range(len(parts.edges) + 1):
            by_weight[parts.places[0, segment]] += total(load(table, _BY_FIRST, segment * WIDTH))
            by_weight[parts.places[1, segment]] += total(load(table, _BY_HEADLINE, segment * WIDTH))
        for k in range(len(omega)):
            out[D_OMEGA + k] -= by_weight[k] / expected
    return chances


@inlined
def is_flat(weights: Any) -> bool:
    return strength_of(weights) == 0


@inlined
def split_stages(omega: Any, cuts: Any, options: Any) -> tuple[Any, Any, Any]:
    """The first stage's weights and cut points, and the headline's weights. Any of them may be empty."""
    if len(options) <= FIRST_CUTS:
        return omega, cuts, omega[:0]
    return omega[: _first_weights(options)], cuts[: int(options[FIRST_CUTS])], omega[_first_weights(options) :]


@compiled
def staged_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any, omega: Any, cuts: Any,
    options: Any, with_gradient: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """With a headline. Without `with_gradient`, a stage whose weights are all equal is skipped."""
    rows, (first, first_cuts, second) = (
        (y, mean, se, bounds, sigma_eta, sigma_mu, rho),
        split_stages(omega, cuts, options),
    )
    if len(first) and (with_gradient or not is_flat(first)):
        side, mechanism = int(options[SIDE]), int(options[MECHANISM])
        by_row, narrow = selection_likelihood(*rows, first, first_cuts, side, mechanism, options[EFFORT])
    else:
        by_row, narrow = plain_likelihood(*rows)
    by_group = np.zeros((len(rho), D_OMEGA + len(omega)))
    for g in range(len(rho)):
        for column in range(narrow.shape[1]):
            by_group[g, column] = narrow[g, column]
    if with_gradient or not is_flat(second):
        add_headline(*rows, omega, cuts, options, with_gradient, by_row, by_group)
    return by_row, by_group
