"""Random draws of the estimates that selection would let through, and of a searched group's shared normals.

Each group's shared normals (a, u) are drawn first. Row j then has a density proportional to w(y) Normal(y; c_j, d_j),
in the symbols of the package `kernels`. Under `search`, (a, u) is standard normal. Under `study`, its density is
multiplied by prod A_j, and under a headline by the headline's expected weight given (a, u).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri, ndtri_exp

from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels import CENSOR, HACKING, SEARCH
from bayes2sre.core.kernels.headline import FIRST_CUTS, MECHANISM, SIDE, add_headline, segments_of
from bayes2sre.core.kernels.integrals import BY_OMEGA, PEAK, integrate_search
from bayes2sre.core.kernels.jit import compiled
from bayes2sre.core.kernels.plain import normal_density, positive_rho
from bayes2sre.core.kernels.probability import PRECISION, load_group, log_probability, scratch
from bayes2sre.core.kernels.selected import moments_under_search
from bayes2sre.core.sample import Point
from bayes2sre.core.steps import segments

_SEARCH_STEPS, _PROPOSAL_DF = 16, 6.0
_GRID_STEP = 0.05
_SHARED_GRID = _GRID_STEP * np.arange(-140, 141)


def draw_selected(
    rng: np.random.Generator, groups: Groups, se: np.ndarray, point: Point, cuts: np.ndarray, options: np.ndarray
) -> np.ndarray:
    """Draw reported estimates with the given standard errors. `cuts` and `options` are those of `steps.kernel_steps`.

    Under `censor`, these are rows that survived, so each is drawn alone.
    """
    mean, sigma_eta, sigma_mu, rho = point.in_full(groups)
    se = np.array(se, dtype=float)
    omega, cuts, options = (np.array(values, dtype=float) for values in (point.omega, cuts, options))
    if len(options) > FIRST_CUTS:  # Only a headline has these options.
        return _draw_with_headline(
            rng, groups, (mean, se, groups.bounds, sigma_eta, sigma_mu, rho), (omega, cuts, options)
        )
    side, mechanism = int(options[SIDE]), options[MECHANISM]
    if mechanism == HACKING:
        return _draw_p_hacked(rng, rng.normal(mean, np.hypot(sigma_eta, sigma_mu)), se, omega, cuts, side)
    edges, intervals = segments(cuts, side)
    weights = omega[intervals]
    if mechanism == CENSOR:
        return _draw_kept(rng, mean, np.sqrt(groups.spread(sigma_eta) ** 2 + sigma_mu**2 + se**2), se, edges, weights)
    if mechanism == SEARCH:
        a, u = rng.standard_normal((2, len(groups)))
    else:
        means, errors, sds = (np.split(values, groups.bounds[1:-1]) for values in (mean, se, sigma_mu))
        studies = zip(means, errors, sigma_eta, sds, rho, strict=True)
        a, u = np.transpose([draw_kept_study(rng, *study, omega, cuts, side) for study in studies])
    centre = mean + groups.spread(sigma_eta * a) + se * groups.spread(np.sqrt(rho) * u)
    return _draw_kept(rng, centre, np.sqrt(sigma_mu**2 + (1 - groups.spread(rho)) * se**2), se, edges, weights)


def _draw_p_hacked(
    rng: np.random.Generator, effects: np.ndarray, se: np.ndarray, omega: np.ndarray, cuts: np.ndarray, side: int
) -> np.ndarray:
    """Draw the cut point that each study insists on, if any, and then an estimate of its true effect that passes it."""
    last_accepted = np.sum(rng.random((len(se), 1)) < omega[1:], axis=1)
    critical, true_z = np.append(cuts, -np.inf)[last_accepted], effects / se
    sign = np.full(len(se), side)
    if not side:
        share_positive = expit(log_ndtr(true_z - critical) - log_ndtr(-true_z - critical))
        sign = np.where(rng.random(len(se)) < share_positive, 1, -1)
    # In logs, since the power can be below the smallest double.
    return effects - sign * se * ndtri_exp(log_ndtr(sign * true_z - critical) - rng.exponential(size=len(se)))


def _draw_with_headline(rng: np.random.Generator, groups: Groups, rows: Any, steps: Any) -> np.ndarray:
    """Draw each study's headline row, then its shared normals, and then its estimates.

    Rejection sampling could need 1 / omega tries.
    """
    mean, se, _, sigma_eta, sigma_mu, rho = rows
    parts, count = segments_of(*steps), len(groups)
    edges = np.concatenate([[-np.inf], parts.edges, [np.inf]])
    first, second = parts.weights
    row_sds = np.sqrt(sigma_mu**2 + (1 - groups.spread(rho)) * se**2)
    if np.ptp(second) == 0:  # Most draws of an average select no headline, and need none of the work below.
        a, u = rng.standard_normal((2, count))
        centre = mean + groups.spread(sigma_eta * a) + se * groups.spread(np.sqrt(rho) * u)
        return _draw_kept(rng, centre, row_sds, se, edges, first)
    # The first of these exponential clocks to ring picks a row in proportion to its expected weight.
    expected_weights = add_headline(mean, *rows, *steps, False, np.zeros((2, 0)), np.zeros((count, 1)))
    headline = groups.argmin(rng.exponential(size=len(se)) / expected_weights)

    # Selection tilts (a, u) only along the direction that moves the headline. Across it, they stay standard normal.
    loadings = np.array([sigma_eta, np.sqrt(rho) * se[headline]])
    shared = np.hypot(*loadings)
    centres = (mean[headline] + shared * _SHARED_GRID[:, None])[..., None]
    masses = np.diff(ndtr((edges * se[headline, None] - centres) / row_sds[headline, None]), axis=-1)
    cumulative = np.cumsum(
        np.exp(-(_SHARED_GRID[:, None] ** 2) / 2) * (masses @ (first * second)) / (masses @ first), axis=0
    )
    along = (
        _SHARED_GRID[np.sum(cumulative < rng.random(count) * cumulative[-1], axis=0)]
        + (rng.random(count) - 0.5) * _GRID_STEP
    )
    across = rng.normal(size=count)
    cos, sin = np.where(shared > 0, loadings, 1.0) / np.where(shared > 0, shared, np.sqrt(2))
    a, u = cos * along - sin * across, sin * along + cos * across

    centre = mean + groups.spread(sigma_eta * a) + se * groups.spread(np.sqrt(rho) * u)
    weights = np.tile(first, (len(se), 1))
    weights[headline] *= second
    return _draw_kept(rng, centre, row_sds, se, edges, weights)


def _draw_kept(
    rng: np.random.Generator, mean: np.ndarray, sd: np.ndarray, se: np.ndarray, edges: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Draw from normals that are weighted by a step function: choose a segment, then invert the distribution within it.

    This gives in one pass what redrawing each normal until it is kept would give.
    """
    standard = (edges * se[:, None] - mean[:, None]) / sd[:, None]
    # Segments above the mean are mirrored, since only the lower tail keeps its digits.
    flip = np.where(standard[:, :-1] > 0, -1.0, 1.0)
    start, end = ndtr(flip * standard[:, :-1]), ndtr(flip * standard[:, 1:])
    cumulative = np.cumsum(np.abs(end - start) * weights, axis=1)
    chosen = np.arange(len(se)), np.sum(cumulative < rng.random((len(se), 1)) * cumulative[:, -1:], axis=1)
    return mean + sd * flip[chosen] * ndtri(start[chosen] + rng.random(len(se)) * (end - start)[chosen])


@compiled
def draw_kept_study(
    rng: Any, mean: Any, se: Any, sigma_eta: float, sigma_mu: Any, rho: float, omega: Any, cuts: Any, side: int
) -> tuple[float, float]:
    """Draw the (a, u) of a study that was kept whole, by rejection.

    Plain rejection can need omega^-J tries. If it fails, a lattice point is drawn in proportion to the density,
    and Metropolis steps take it off the lattice.
    """
    work, sqrt_rho = scratch(len(se), cuts), math.sqrt(rho)
    for j in range(len(se)):
        work[PRECISION, j] = 1 / (sigma_mu[j] * sigma_mu[j] + (1 - rho) * se[j] * se[j])
    load_group(mean, se, work)
    ceiling = len(se) * math.log(omega.max())
    for _ in range(2000):
        a, u = rng.standard_normal(), rng.standard_normal()
        if (
            math.log(rng.random())
            < log_probability(len(se), sigma_eta * a, sqrt_rho * u, cuts, side, omega, work) - ceiling
        ):
            return a, u
    reach = math.sqrt(2 * (12 + ceiling - log_probability(len(se), 0.0, 0.0, cuts, side, omega, work)))
    step, best, current = reach / 30, -np.inf, 0.0
    offset_a, offset_u = rng.random(), rng.random()
    # First a 61 x 61 lattice, where the largest value plus Gumbel noise is a draw; then 200 Metropolis steps.
    for i in range(61 * 61 + 200):
        if i < 61 * 61:
            new_a, new_u = step * (i // 61 - 30.5 + offset_a), step * (i % 61 - 30.5 + offset_u)
        else:
            new_a, new_u = a + step * rng.standard_normal(), u + step * rng.standard_normal()
        value = log_probability(len(se), sigma_eta * new_a, sqrt_rho * new_u, cuts, side, omega, work)
        value -= 0.5 * (new_a * new_a + new_u * new_u)
        noise = math.log(rng.random())
        if i < 61 * 61 and value - math.log(-noise) > best:
            a, u, best, current = new_a, new_u, value - math.log(-noise), value
        elif i >= 61 * 61 and noise < value - current:
            a, u, current = new_a, new_u, value
    return a, u


@compiled
def draw_searched(
    rng: Any, y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    omega: Any, cuts: Any, side: int,
) -> np.ndarray:  # fmt: skip
    """Draw each group's (a, u) given its estimates, under `search`, by Metropolis steps with independent proposals.

    Their density is log-concave, and the t proposals have its own mean and covariance, so most are accepted.
    """
    shared, work, sums = np.empty((2, len(rho))), scratch(np.diff(bounds).max(), cuts), np.empty(BY_OMEGA + len(omega))
    for g in range(len(rho)):
        rows, between, correlation = slice(bounds[g], bounds[g + 1]), sigma_eta[g], positive_rho(rho[g])
        errors, sqrt_rho = se[rows], math.sqrt(correlation)
        _, normal = normal_density(
            y[rows], mean[rows], errors, between, correlation, work[PRECISION], sigma_mu[rows], 0.0
        )
        load_group(mean[rows], errors, work)
        sums[:], sums[PEAK] = 0.0, -np.inf
        integrate_search(errors, between, sqrt_rho, normal, cuts, side, omega, 1.0, work, sums)
        a0, u0, caa, cau, cuu = normal
        mean_a, mean_u, vaa, vau, vuu = moments_under_search(normal, sums)
        shared[0, g], shared[1, g], current = mean_a, mean_u, -np.inf
        for _ in range(_SEARCH_STEPS):
            stretch = math.sqrt(_PROPOSAL_DF / rng.chisquare(_PROPOSAL_DF))
            first, second = stretch * rng.standard_normal(), stretch * rng.standard_normal()
            a = mean_a + math.sqrt(vaa) * first
            u = mean_u + vau / math.sqrt(vaa) * first + math.sqrt(max(vuu - vau * vau / vaa, 0.0)) * second
            ratio = -0.5 * ((a - a0) ** 2 / caa + (u - u0 - cau / caa * (a - a0)) ** 2 / (cuu - cau * cau / caa))
            ratio -= log_probability(len(errors), between * a, sqrt_rho * u, cuts, side, omega, work)
            ratio += (_PROPOSAL_DF + 2) / 2 * math.log1p((first * first + second * second) / _PROPOSAL_DF)
            if ratio > current - rng.exponential():
                shared[0, g], shared[1, g], current = a, u, ratio
    return shared
