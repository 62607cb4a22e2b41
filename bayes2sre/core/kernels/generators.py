"""Drawing the estimates that selection would let through."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels import CENSOR, SEARCH
from bayes2sre.core.kernels.chance import PRECISION, load_group, log_chance, scratch
from bayes2sre.core.kernels.headline import FIRST_CUTS, MECHANISM, SIDE, add_headline, segments_of
from bayes2sre.core.kernels.jit import compiled
from bayes2sre.core.sample import Point
from bayes2sre.core.steps import segments

_GRID_STEP = 0.05
_SHARED_GRID = _GRID_STEP * np.arange(-140, 141)


def draw_selected(
    rng: np.random.Generator, groups: Groups, se: np.ndarray, point: Point, cuts: np.ndarray, options: np.ndarray
) -> np.ndarray:
    """Reported estimates for given rows. Under `censor`, these are rows that survived, so each is drawn alone."""
    (mean, sigma_eta, sigma_mu, rho), se = point.in_full(groups), np.array(se, dtype=float)
    omega, cuts, options = (np.array(values, dtype=float) for values in (point.omega, cuts, options))
    if len(options) > FIRST_CUTS:
        return _draw_with_headline(
            rng, groups, (mean, se, groups.bounds, sigma_eta, sigma_mu, rho), (omega, cuts, options)
        )
    edges, intervals = segments(cuts, int(options[SIDE]))
    steps, kept, mechanism = (omega, cuts, int(options[SIDE])), (edges, omega[intervals]), options[MECHANISM]
    if mechanism == CENSOR:
        return _draw_kept(rng, mean, np.sqrt(groups.spread(sigma_eta) ** 2 + sigma_mu**2 + se**2), se, *kept)
    if mechanism == SEARCH:
        a, u = rng.standard_normal((2, len(groups)))
    else:
        means, errors, sds = (np.split(values, groups.bounds[1:-1]) for values in (mean, se, sigma_mu))
        studies = zip(means, errors, sigma_eta, sds, rho, strict=True)
        a, u = np.transpose([draw_kept_study(rng, *study, *steps) for study in studies])
    centre = mean + groups.spread(sigma_eta * a) + se * groups.spread(np.sqrt(rho) * u)
    return _draw_kept(rng, centre, np.sqrt(sigma_mu**2 + (1 - groups.spread(rho)) * se**2), se, *kept)


def _draw_with_headline(rng: np.random.Generator, groups: Groups, rows: Any, steps: Any) -> np.ndarray:
    """Rejection could need 1 / omega tries. So choose the headline, then its shared error, then the rest."""
    (mean, se, _, sigma_eta, sigma_mu, rho), parts, count = rows, segments_of(*steps), len(groups)
    edges, (first, second) = np.concatenate([[-np.inf], parts.edges, [np.inf]]), parts.weights
    chances = add_headline(mean, *rows, *steps, False, np.zeros((2, 0)), np.zeros((count, 1)))
    head = groups.argmin(rng.exponential(size=len(se)) / chances)

    own = np.sqrt(sigma_mu**2 + (1 - groups.spread(rho)) * se**2)
    loads = np.array([sigma_eta, np.sqrt(rho) * se[head]])
    shared = np.hypot(*loads)
    centres = (mean[head] + shared * _SHARED_GRID[:, None])[..., None]
    masses = np.diff(ndtr((edges * se[head, None] - centres) / own[head, None]), axis=-1)
    odds = np.cumsum(np.exp(-(_SHARED_GRID[:, None] ** 2) / 2) * (masses @ (first * second)) / (masses @ first), axis=0)
    along = _SHARED_GRID[np.sum(odds < rng.random(count) * odds[-1], axis=0)] + (rng.random(count) - 0.5) * _GRID_STEP
    (cos, sin), across = (
        np.where(shared > 0, loads, 1.0) / np.where(shared > 0, shared, np.sqrt(2)),
        rng.normal(size=count),
    )
    a, u = cos * along - sin * across, sin * along + cos * across

    centre = mean + groups.spread(sigma_eta * a) + se * groups.spread(np.sqrt(rho) * u)
    weights = np.tile(first, (len(se), 1))
    weights[head] *= second
    return _draw_kept(rng, centre, own, se, edges, weights)


def _draw_kept(
    rng: np.random.Generator, mean: np.ndarray, sd: np.ndarray, se: np.ndarray, edges: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """What redrawing a normal until it is kept would give, in one pass: choose a segment, then invert within it."""
    standard = (edges * se[:, None] - mean[:, None]) / sd[:, None]
    # Segments above the mean are mirrored, since only the lower tail keeps its digits.
    flip = np.where(standard[:, :-1] > 0, -1.0, 1.0)
    start, end = ndtr(flip * standard[:, :-1]), ndtr(flip * standard[:, 1:])
    chances = np.cumsum(np.abs(end - start) * weights, axis=1)
    chosen = np.arange(len(se)), np.sum(chances < rng.random((len(se), 1)) * chances[:, -1:], axis=1)
    return mean + sd * flip[chosen] * ndtri(start[chosen] + rng.random(len(se)) * (end - start)[chosen])


@compiled
def draw_kept_study(
    rng: Any, mean: Any, se: Any, sigma_eta: float, sigma_mu: Any, rho: float, omega: Any, cuts: Any, side: int
) -> tuple[float, float]:
    """(a, u) of a study that was kept whole, by rejection.

    Plain rejection can need omega^-J tries. If it fails, a lattice point is drawn in proportion to the density,
    and Metropolis steps take it off the lattice.
    """
    work, load = scratch(len(se), cuts), math.sqrt(rho)
    for j in range(len(se)):
        work[PRECISION, j] = 1 / (sigma_mu[j] * sigma_mu[j] + (1 - rho) * se[j] * se[j])
    load_group(mean, se, work)
    ceiling = len(se) * math.log(omega.max())
    for _ in range(2000):
        a, u = rng.standard_normal(), rng.standard_normal()
        if math.log(rng.random()) < log_chance(len(se), sigma_eta * a, load * u, cuts, side, omega, work) - ceiling:
            return a, u
    reach = math.sqrt(2 * (12 + ceiling - log_chance(len(se), 0.0, 0.0, cuts, side, omega, work)))
    step, best, level = reach / 30, -np.inf, 0.0
    offset_a, offset_u = rng.random(), rng.random()
    for i in range(61 * 61 + 200):
        if i < 61 * 61:
            new_a, new_u = step * (i // 61 - 30.5 + offset_a), step * (i % 61 - 30.5 + offset_u)
        else:
            new_a, new_u = a + step * rng.standard_normal(), u + step * rng.standard_normal()
        value = log_chance(len(se), sigma_eta * new_a, load * new_u, cuts, side, omega, work)
        value -= 0.5 * (new_a * new_a + new_u * new_u)
        noise = math.log(rng.random())
        if i < 61 * 61 and value - math.log(-noise) > best:
            a, u, best, level = new_a, new_u, value - math.log(-noise), value
        elif i >= 61 * 61 and noise < value - level:
            a, u, level = new_a, new_u, value
    return a, u
