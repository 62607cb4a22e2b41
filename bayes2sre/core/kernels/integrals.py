"""The integrals over a group's two shared normals, (a, u), that `search` and `study` selection need.

    search    log E[1 / prod A_j],    over (a, u) given y, by adaptive Gauss-Hermite quadrature
    study     log E[prod A_j],        over standard normal (a, u), by the trapezoid rule

A_j is the probability that row j is reported given (a, u), from `probability`, whose scratch array is `work`. Both
rules also accumulate in `sums` the expectations that the gradient needs.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.probability import (
    CURVATURE,
    INVERSE_PROBABILITY,
    INVERSE_SD,
    SLOPE,
    SUM_CURVATURE,
    SUM_SLOPE,
    TAILS,
    log_probability,
)

# The elements of `sums`, the running sums over nodes. All but PEAK are weighted by exp(log weight - PEAK).
#   PEAK                 the largest log weight so far
#   MASS, MOMENT_*       1, a, u, a^2, a u and u^2
#   A_SLOPES, U_SLOPES   the derivatives of sum(log A_j) with respect to sigma_eta and sqrt(rho)
#   BY_OMEGA + k         its derivative with respect to omega[k]
PEAK, MASS, MOMENT_A, MOMENT_U, MOMENT_AA, MOMENT_AU, MOMENT_UU, A_SLOPES, U_SLOPES, BY_OMEGA = range(10)
_MAX_ORDER = 64
_MAX_LATTICE_RADIUS = 400


def _hermite_rules() -> np.ndarray:
    """Tabulate the Gauss-Hermite nodes of each order, and their log weights for integrating against dz / sqrt(2 pi)."""
    rules = np.zeros((2, _MAX_ORDER + 1, _MAX_ORDER))
    for order in range(1, _MAX_ORDER + 1):
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        rules[:, order, :order] = nodes, np.log(weights / weights.sum()) + nodes**2 / 2
    return rules


_NODES, _LOG_WEIGHTS = _hermite_rules()


@compiled
def add_node(se: Any, a: float, u: float, log_weight: float, work: Any, sums: Any) -> None:
    """Add the node that `log_probability` last evaluated to the running sums, relative to the largest weight."""
    n = len(se)
    if log_weight > sums[PEAK]:
        shrink = math.exp(sums[PEAK] - log_weight)
        sums[PEAK] = log_weight
        for i in range(MASS, len(sums)):
            sums[i] *= shrink
        for j in range(n):
            work[SUM_SLOPE, j] *= shrink
            work[SUM_CURVATURE, j] *= shrink
    weight = math.exp(log_weight - sums[PEAK])
    slopes = se_slopes = inverses = 0.0
    for j in range(n):
        share = weight * work[INVERSE_PROBABILITY, j]
        slope = share * work[SLOPE, j] * work[INVERSE_SD, j]
        work[SUM_SLOPE, j] += slope
        work[SUM_CURVATURE, j] += share * work[CURVATURE, j]
        slopes += slope
        se_slopes += slope * se[j]
        inverses += share
    for i, term in enumerate((1.0, a, u, a * a, a * u, u * u)):
        sums[MASS + i] += weight * term
    sums[A_SLOPES] += a * slopes
    sums[U_SLOPES] += u * se_slopes
    for k in range(len(sums) - BY_OMEGA - 1):
        tails = 0.0
        for j in range(n):
            tails += work[TAILS + k, j] * work[INVERSE_PROBABILITY, j]
        sums[BY_OMEGA + k] += weight * tails
        sums[BY_OMEGA + k + 1] -= weight * tails
    sums[-1] += inverses


@inlined
def _principal_axes(se: Any, sigma_eta: float, sqrt_rho: float, work: Any, root: Any) -> tuple[Any, Any, Any]:
    """Rotate the axes of integration so that the rows' means respond most to the first and least to the second.

    `root` is the lower triangle (r11, r21, r22) whose columns are the axes. The result is the two directions in (a, u),
    and for each the sums of the squared and cubed standardised responses.
    """
    r11, r21, r22 = root
    m11 = m12 = m22 = 0.0
    for j in range(len(se)):
        b1 = (sigma_eta * r11 + sqrt_rho * se[j] * r21) * work[INVERSE_SD, j]
        b2 = sqrt_rho * se[j] * r22 * work[INVERSE_SD, j]
        m11, m12, m22 = m11 + b1 * b1, m12 + b1 * b2, m22 + b2 * b2
    angle = 0.5 * math.atan2(2 * m12, m11 - m22)
    cos, sin = math.cos(angle), math.sin(angle)
    a1, u1, a2, u2 = r11 * cos, r21 * cos + r22 * sin, -r11 * sin, r22 * cos - r21 * sin
    square1 = square2 = cube1 = cube2 = 0.0
    for j in range(len(se)):
        b1 = abs(sigma_eta * a1 + sqrt_rho * se[j] * u1) * work[INVERSE_SD, j]
        b2 = abs(sigma_eta * a2 + sqrt_rho * se[j] * u2) * work[INVERSE_SD, j]
        square1, square2 = square1 + b1 * b1, square2 + b2 * b2
        cube1, cube2 = cube1 + b1 * b1 * b1, cube2 + b2 * b2 * b2
    return (a1, u1), (a2, u2), (square1, square2, cube1, cube2)


@inlined
def selection_strength(omega: Any) -> float:
    """Return the total variation of log omega, which bounds the curvature of log A."""
    total = 0.0
    for k in range(len(omega) - 1):
        total += abs(math.log(omega[k] / omega[k + 1]))
    return total


@inlined
def _hermite_order(cubes: float, strength: float, effort: float) -> int:
    """Choose enough nodes for the skew along one axis. Large groups are nearly normal, so they need the fewest."""
    order = (3.6 + 4.0 * math.sqrt(cubes * strength) + 2.2 * cubes * strength) * effort
    return int(order) if order < _MAX_ORDER else _MAX_ORDER


@compiled
def integrate_search(
    se: Any, sigma_eta: float, sqrt_rho: float, moments: Any, cuts: Any, side: int, omega: Any,
    effort: float, work: Any, sums: Any,
) -> float:  # fmt: skip
    """Return log E[1 / prod A] over (a, u) given y, by Gauss-Hermite nodes around the mode of the whole integrand.

    1 / prod A moves the mode by about sqrt(J) sds, so nodes around the unselected mean would miss it. Selected rows
    form an exponential family in their mean: the integrand is log-concave, and damped Newton steps find its mode.
    """
    a0, u0, caa, cau, cuu = moments
    det = caa * cuu - cau * cau
    paa, pau, puu = cuu / det, -cau / det, caa / det
    a, u = a0, u0
    step_a, step_u, best = 0.0, 0.0, -np.inf
    # (ga, gu) is the gradient of the log integrand, and haa, hau and huu are the elements of minus its Hessian.
    haa, hau, huu = paa, pau, puu
    strength = selection_strength(omega)
    inverse_sds, inverse_probabilities = work[INVERSE_SD], work[INVERSE_PROBABILITY]
    slopes, curvatures = work[SLOPE], work[CURVATURE]
    for _ in range(60):
        da, du = a - a0, u - u0
        value = -0.5 * (paa * da * da + 2 * pau * da * du + puu * du * du)
        value -= log_probability(len(se), sigma_eta * a, sqrt_rho * u, cuts, side, omega, work)
        if value < best:
            step_a, step_u = step_a / 2, step_u / 2
            a, u = a - step_a, u - step_u
            continue
        best = value
        ga, gu = -paa * da - pau * du, -pau * da - puu * du
        haa, hau, huu = paa, pau, puu
        for j in range(len(se)):
            slope, b = slopes[j] * inverse_probabilities[j] * inverse_sds[j], sqrt_rho * se[j]
            curvature = curvatures[j] * inverse_probabilities[j] * inverse_sds[j] * inverse_sds[j] - slope * slope
            ga, gu = ga - sigma_eta * slope, gu - b * slope
            haa += curvature * sigma_eta * sigma_eta
            hau += curvature * sigma_eta * b
            huu += curvature * b * b
        hessian_det = haa * huu - hau * hau
        step_a, step_u = (huu * ga - hau * gu) / hessian_det, (haa * gu - hau * ga) / hessian_det
        a, u = a + step_a, u + step_u
        # What a step leaves undone grows with its length and with the strength of selection.
        if not (step_a * ga + step_u * gu) * strength**2 > 0.03 / effort**4:
            break
    hessian_det = haa * huu - hau * hau
    r11 = math.sqrt(huu / hessian_det)
    root = (r11, -hau / hessian_det / r11, 1 / math.sqrt(huu))
    (a1, u1), (a2, u2), (_, _, cube1, cube2) = _principal_axes(se, sigma_eta, sqrt_rho, work, root)
    n1, n2 = _hermite_order(cube1, strength, effort), _hermite_order(cube2, strength, effort)
    for i in range(n1):
        for k in range(n2):
            z1, z2 = _NODES[n1, i], _NODES[n2, k]
            node_a, node_u = a + a1 * z1 + a2 * z2, u + u1 * z1 + u2 * z2
            da, du = node_a - a0, node_u - u0
            value = (
                _LOG_WEIGHTS[n1, i] + _LOG_WEIGHTS[n2, k] - 0.5 * (paa * da * da + 2 * pau * da * du + puu * du * du)
            )
            value -= log_probability(len(se), sigma_eta * node_a, sqrt_rho * node_u, cuts, side, omega, work)
            # Moments are taken about the unselected mean, where they keep their digits.
            add_node(se, da, du, value, work, sums)
    for j in range(len(se)):
        sums[A_SLOPES] += a0 * work[SUM_SLOPE, j]
        sums[U_SLOPES] += u0 * work[SUM_SLOPE, j] * se[j]
    return sums[PEAK] + math.log(sums[MASS]) - 0.5 * math.log(hessian_det * det)


@compiled
def integrate_study(
    se: Any, sigma_eta: float, sqrt_rho: float, cuts: Any, side: int, omega: Any, effort: float,
    work: Any, sums: Any,
) -> float:  # fmt: skip
    """Return log E[prod A] over standard normal (a, u), by the trapezoid rule on a lattice.

    The integrand can have several modes, far out. Since prod A is at most max(omega)^J, the lattice is cut off only
    where that bound proves the rest negligible; its steps shrink with the sharpness of the product.
    """
    (a1, u1), (a2, u2), (square1, square2, _, _) = _principal_axes(se, sigma_eta, sqrt_rho, work, (1.0, 0.0, 1.0))
    sharpness = min(0.12 + 0.3 * selection_strength(omega), 0.6 + 0.1 * selection_strength(omega), 1.0)
    min_weight = max_weight = omega[0]
    for k in range(len(omega)):
        min_weight, max_weight = min(min_weight, omega[k]), max(max_weight, omega[k])
    ceiling = len(se) * math.log(max_weight)
    depth = 10.0 + 3.0 * effort
    finest = math.sqrt(2 * (depth + len(se) * math.log(max_weight / min_weight))) / _MAX_LATTICE_RADIUS
    h1 = max(1.1 / math.sqrt(1 + sharpness * square1), finest) / effort
    h2 = max(1.1 / math.sqrt(1 + sharpness * square2), finest) / effort
    if not (h1 > 0 and h2 > 0 and math.isfinite(finest + square1)):
        return np.nan
    for i in range(int(2 * _MAX_LATTICE_RADIUS * effort) + 2):
        z1 = h1 * ((i + 1) // 2) * (1 - 2 * (i % 2))  # outwards: 0, -h, h, -2h, 2h, ...
        if not ceiling - 0.5 * z1 * z1 > sums[PEAK] - depth:
            break
        for k in range(int(2 * _MAX_LATTICE_RADIUS * effort) + 2):
            z2 = h2 * ((k + 1) // 2) * (1 - 2 * (k % 2))
            value = -0.5 * (z1 * z1 + z2 * z2)
            if not ceiling + value > sums[PEAK] - depth:
                break
            a, u = a1 * z1 + a2 * z2, u1 * z1 + u2 * z2
            value += log_probability(len(se), sigma_eta * a, sqrt_rho * u, cuts, side, omega, work)
            if value != value:  # NaN
                return np.nan
            if value > sums[PEAK] - depth:
                add_node(se, a, u, value, work, sums)
    return sums[PEAK] + math.log(sums[MASS] * h1 * h2) - LOG_2PI
