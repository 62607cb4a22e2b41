"""Compiled log-likelihoods with their gradients: the inner loop of NUTS and of the selection fits.

Each group has two shared standard normals, a and u, which move row j's mean by sigma_eta a + sqrt(rho) s_j u.
Given them the rows are independent, with variances d_j. Every gradient is the expectation of the complete-data
score, so it comes from the same pass as the value.

A likelihood fills `by_row` with the derivative by each row's mean, and `by_group` with the rows named below.
They share one file because numba notices changes only in the file of a cached function.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from bayes2sre.core.jit import compiled, inlined

VALUE, D_SIGMA_ETA, D_SIGMA_MU, D_RHO, EFFECT_MEAN, EFFECT_VARIANCE, D_OMEGA = range(7)
PLAIN, SEARCH, CENSOR, STUDY = range(4)
MECHANISMS = {None: PLAIN, "search": SEARCH, "censor": CENSOR, "study": STUDY}

_LOG_2PI = math.log(2 * math.pi)
_MOST_ORDER = 64
_MOST_LATTICE = 400


def _polynomial(function: Any, low: float, high: float, degree: int) -> tuple[float, ...]:
    """Coefficients, highest first, of a Chebyshev interpolant in powers of the distance from the middle."""
    half = (high - low) / 2
    series = np.polynomial.Chebyshev.interpolate(lambda x: function(x + low + half), degree, domain=(-half, half))
    return tuple(float(value) for value in series.convert(kind=np.polynomial.Polynomial).coef[::-1])


def _hermite_rules() -> np.ndarray:
    """Nodes, and log weights for integrating against dz / sqrt(2 pi), for each order."""
    rules = np.zeros((_MOST_ORDER + 1, 2, _MOST_ORDER))
    for order in range(1, _MOST_ORDER + 1):
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        rules[order, :, :order] = nodes, np.log(weights / weights.sum()) + nodes**2 / 2
    return rules


_HERMITE = _hermite_rules()
_EXP = _polynomial(np.exp, -1.0, 0.0, 9)
_MILLS = _polynomial(lambda u: math.sqrt(math.pi / 2) * erfcx((4 / u - 4) / math.sqrt(2)), 1 / 3, 1.0, 13)


@inlined
def _evaluate(coefficients: Any, x: float) -> float:
    """A polynomial of odd degree, in two independent chains that the processor can overlap."""
    odd, even, square = coefficients[0], coefficients[1], x * x
    for k in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[k], even * square + coefficients[k + 1]
    return odd * x + even


@inlined
def _cdf_and_density(t: float) -> tuple[float, float]:
    """The standard normal's, good to 1e-11. Unlike calls to erfc and exp, polynomials let a loop use SIMD."""
    size = min(abs(t), 8.0)
    density, mills = _evaluate(_EXP, 0.5 - size * size / 64), _evaluate(_MILLS, 4 / (4 + size) - 2 / 3)
    for _ in range(5):
        density *= density
    density *= 1 / math.sqrt(2 * math.pi)
    return (1 - density * mills if t > 0 else density * mills), density


@inlined
def _normal_moments(
    y: Any, mean: Any, se: Any, sigma_eta: float, sigma_mu: float, rho: float, precision: Any
) -> tuple[float, float, float, float, float, float]:
    """log det Sigma, and the mean and covariance of (a, u) given the group, before selection. Fills in 1 / d."""
    load = math.sqrt(rho)
    log_det = s11 = s1s = sss = s1r = ssr = 0.0
    for j in range(len(y)):
        d = sigma_mu * sigma_mu + (1 - rho) * se[j] * se[j]
        w = precision[j] = 1 / d
        r = y[j] - mean[j]
        log_det += math.log(d)
        s11 += w
        s1s += w * se[j]
        sss += w * se[j] * se[j]
        s1r += w * r
        ssr += w * se[j] * r
    paa, pau, puu = 1 + sigma_eta * sigma_eta * s11, sigma_eta * load * s1s, 1 + rho * sss
    det = paa * puu - pau * pau
    caa, cau, cuu = puu / det, -pau / det, paa / det
    a = caa * sigma_eta * s1r + cau * load * ssr
    u = cau * sigma_eta * s1r + cuu * load * ssr
    return log_det + math.log(det), a, u, caa, cau, cuu


@inlined
def _distance(
    y: Any, mean: Any, se: Any, sigma_eta: float, sigma_mu: float, rho: float, precision: Any, a: float, u: float
) -> float:
    """r' inv(Sigma) r, as a sum of squares about the mean of (a, u), in which nothing cancels."""
    total, shift, tilt = a * a + u * u, sigma_eta * a, math.sqrt(rho) * u
    for j in range(len(y)):
        r = y[j] - mean[j] - shift - tilt * se[j]
        total += r * r * precision[j]
    return total


@inlined
def _normal_scores(
    y: Any, mean: Any, se: Any, sigma_eta: float, sigma_mu: float, rho: float, precision: Any, moments: Any,
    by_row: Any, out: Any,
) -> None:  # fmt: skip
    """Add the normal part's gradient, given the moments of (a, u)."""
    a, u, caa, cau, cuu = moments
    load = math.sqrt(rho)
    d_eta = d_load = d_var = d_var_s2 = 0.0
    for j in range(len(y)):
        w, b = precision[j], load * se[j]
        r = y[j] - mean[j] - sigma_eta * a - b * u
        with_a, with_u = sigma_eta * caa + b * cau, sigma_eta * cau + b * cuu
        by_d = 0.5 * w * ((r * r + sigma_eta * with_a + b * with_u) * w - 1)
        by_row[j] += r * w
        d_eta += (r * a - with_a) * w
        d_load += (r * u - with_u) * w * se[j]
        d_var += by_d
        d_var_s2 += by_d * se[j] * se[j]
    out[D_SIGMA_ETA] += d_eta
    out[D_SIGMA_MU] += 2 * sigma_mu * d_var
    out[D_RHO] += d_load / (2 * load) - d_var_s2
    out[EFFECT_MEAN], out[EFFECT_VARIANCE] = sigma_eta * a, sigma_eta * sigma_eta * caa


@inlined
def _off_zero(rho: float) -> float:
    return max(rho, 1e-24)  # The derivative by rho passes through sqrt(rho).


@compiled
def plain_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: float, sigma_mu: Any, rho: Any
) -> tuple[np.ndarray, np.ndarray]:
    by_row, by_group, precision = np.zeros(len(y)), np.zeros((len(rho), D_OMEGA)), np.empty(len(y))
    for g in range(len(rho)):
        lo, hi = bounds[g], bounds[g + 1]
        rows = (y[lo:hi], mean[lo:hi], se[lo:hi], sigma_eta, sigma_mu[g], _off_zero(rho[g]), precision[lo:hi])
        moments = _normal_moments(*rows)
        _normal_scores(*rows, moments[1:], by_row[lo:hi], by_group[g])
        distance = _distance(*rows, moments[1], moments[2])
        by_group[g, VALUE] = -0.5 * ((hi - lo) * _LOG_2PI + moments[0] + distance)
    return by_row, by_group


# Rows of the scratch array that the selection likelihoods share. _TAILS is followed by one row a cut point.
_PRECISION, _ROOT, _MEAN, _SE, _CHANCE, _SLOPE, _BEND, _SUM_SLOPE, _SUM_BEND, _TAILS = range(10)
_LANES = 4


@inlined
def _load_group(mean: Any, se: Any, work: Any) -> None:
    """Standardise a group's rows, given their precisions."""
    precision, root, means, errors = work[_PRECISION], work[_ROOT], work[_MEAN], work[_SE]
    for j in range(len(se)):
        root[j] = math.sqrt(precision[j])
        means[j], errors[j] = mean[j] * root[j], se[j] * root[j]


@compiled
def _log_chance(n: int, shift: float, tilt: float, cuts: Any, side: int, omega: Any, work: Any) -> float:
    """The sum of log A_j over the n loaded rows, with their means moved by shift + tilt s_j.

    Leaves 1 / A in `work`, with A's first and second derivatives by the standardised mean and each cut's tail mass.
    """
    root, mean, se, chance, slope, bend = work[_ROOT], work[_MEAN], work[_SE], work[_CHANCE], work[_SLOPE], work[_BEND]
    padded = (n + _LANES - 1) // _LANES * _LANES  # Rows left over from SIMD would cost more than unused ones.
    for k in range(len(cuts)):
        jump, floor, mass = omega[k] - omega[k + 1], omega[-1], work[_TAILS + k]
        for tail in range(1 if side else 2):
            sign = float(side if side else 1 - 2 * tail)
            per_se = sign * tilt - cuts[k]
            if k == 0 and tail == 0:
                for j in range(padded):
                    t = sign * (mean[j] + shift * root[j]) + per_se * se[j]
                    cdf, density = _cdf_and_density(t)
                    mass[j], chance[j] = cdf, floor + jump * cdf
                    slope[j], bend[j] = sign * jump * density, -jump * density * t
                continue
            for j in range(padded):
                t = sign * (mean[j] + shift * root[j]) + per_se * se[j]
                cdf, density = _cdf_and_density(t)
                mass[j], chance[j] = (mass[j] if tail else 0.0) + cdf, chance[j] + jump * cdf
                slope[j], bend[j] = slope[j] + sign * jump * density, bend[j] - jump * density * t
    total = 0.0
    for start in range(0, n, 32):  # One log serves as many factors as cannot underflow.
        product, part = 1.0, chance[start : min(start + 32, n)]
        for j in range(len(part)):
            product *= part[j]
            part[j] = 1 / part[j]
        total += math.log(product)
    return total


@compiled
def _add_node(se: Any, a: float, u: float, log_weight: float, work: Any, sums: Any) -> None:
    """Add a node to running sums, kept relative to the largest weight so far.

    `sums` holds that log weight; the mass; the moments a, u, aa, au, uu; a and u against the slopes; and the
    derivatives of sum(log A) by each omega.
    """
    n = len(se)
    if log_weight > sums[0]:
        shrink = math.exp(sums[0] - log_weight)
        sums[0] = log_weight
        for i in range(1, len(sums)):
            sums[i] *= shrink
        for j in range(n):
            work[_SUM_SLOPE, j] *= shrink
            work[_SUM_BEND, j] *= shrink
    weight = math.exp(log_weight - sums[0])
    slopes = se_slopes = inverses = 0.0
    for j in range(n):
        share = weight * work[_CHANCE, j]
        slope = share * work[_SLOPE, j] * work[_ROOT, j]
        work[_SUM_SLOPE, j] += slope
        work[_SUM_BEND, j] += share * work[_BEND, j]
        slopes += slope
        se_slopes += slope * se[j]
        inverses += share
    for i, term in enumerate((1.0, a, u, a * a, a * u, u * u)):
        sums[1 + i] += weight * term
    sums[7] += a * slopes
    sums[8] += u * se_slopes
    for k in range(len(sums) - 10):
        tails = 0.0
        for j in range(n):
            tails += work[_TAILS + k, j] * work[_CHANCE, j]
        sums[9 + k] += weight * tails
        sums[10 + k] -= weight * tails
    sums[-1] += inverses


@inlined
def _observed_weights(y: Any, se: Any, cuts: Any, side: int, omega: Any, log_omega: Any, out: Any) -> float:
    """The sum of the rows' log weights. Its gradient is added to `out`."""
    total, counted = 0.0, 0
    for k in range(len(omega)):
        cut, reached = cuts[k] if k < len(cuts) else -np.inf, 0
        for j in range(len(y)):
            reached += (side * y[j] if side else abs(y[j])) / se[j] >= cut
        total += (reached - counted) * log_omega[k]
        out[D_OMEGA + k] += (reached - counted) / omega[k]
        counted = reached
    return total


@inlined
def _subtract_chance_scores(se: Any, sigma_mu: float, rho: float, work: Any, sums: Any, by_row: Any, out: Any) -> None:
    mass, precision, sum_slope, sum_bend = sums[1], work[_PRECISION], work[_SUM_SLOPE], work[_SUM_BEND]
    d_var = d_var_s2 = 0.0
    for j in range(len(se)):
        by_row[j] -= sum_slope[j] / mass
        d_var += sum_bend[j] * precision[j]
        d_var_s2 += sum_bend[j] * precision[j] * se[j] * se[j]
    out[D_SIGMA_MU] -= sigma_mu * d_var / mass
    out[D_RHO] += 0.5 * d_var_s2 / mass
    out[D_SIGMA_ETA] -= sums[7] / mass
    out[D_RHO] -= sums[8] / mass / (2 * math.sqrt(rho))
    for k in range(len(sums) - 9):
        out[D_OMEGA + k] -= sums[9 + k] / mass


@inlined
def _principal_axes(se: Any, sigma_eta: float, load: float, work: Any, root: Any) -> tuple[Any, Any, Any]:
    """Turn the columns of `root` so that the rows respond most to the first and least to the second.

    Returns the two directions, and for each the sums of the squared and cubed standardised responses.
    """
    r11, r21, r22 = root
    m11 = m12 = m22 = 0.0
    for j in range(len(se)):
        b1, b2 = (sigma_eta * r11 + load * se[j] * r21) * work[_ROOT, j], load * se[j] * r22 * work[_ROOT, j]
        m11, m12, m22 = m11 + b1 * b1, m12 + b1 * b2, m22 + b2 * b2
    angle = 0.5 * math.atan2(2 * m12, m11 - m22)
    cos, sin = math.cos(angle), math.sin(angle)
    first, second = (r11 * cos, r21 * cos + r22 * sin), (-r11 * sin, r22 * cos - r21 * sin)
    square1 = square2 = cube1 = cube2 = 0.0
    for j in range(len(se)):
        b1 = abs(sigma_eta * first[0] + load * se[j] * first[1]) * work[_ROOT, j]
        b2 = abs(sigma_eta * second[0] + load * se[j] * second[1]) * work[_ROOT, j]
        square1, square2, cube1, cube2 = (
            square1 + b1 * b1,
            square2 + b2 * b2,
            cube1 + b1 * b1 * b1,
            cube2 + b2 * b2 * b2,
        )
    return first, second, (square1, square2, cube1, cube2)


@inlined
def _strength(omega: Any) -> float:
    """The total variation of log omega, which bounds how far log A can bend."""
    total = 0.0
    for k in range(len(omega) - 1):
        total += abs(math.log(omega[k] / omega[k + 1]))
    return total


@inlined
def _order(cubes: float, strength: float, effort: float) -> int:
    """Enough nodes for the skew along one axis. Large groups are nearly normal, so they need the fewest."""
    order = (3.6 + 4.0 * math.sqrt(cubes * strength) + 2.2 * cubes * strength) * effort
    return int(order) if order < _MOST_ORDER else _MOST_ORDER


@compiled
def _integrate_search(
    se: Any, sigma_eta: float, load: float, moments: Any, cuts: Any, side: int, omega: Any,
    effort: float, work: Any, sums: Any,
) -> float:  # fmt: skip
    """log E[1 / prod A] over (a, u) given y, by Gauss-Hermite nodes around the mode of the whole integrand.

    1 / prod A moves the mode by about sqrt(J) sds, so nodes around the unselected mean would miss it. Selected rows
    form an exponential family in their mean: the integrand is log-concave, and damped Newton steps find its mode.
    """
    a0, u0, caa, cau, cuu = moments
    det = caa * cuu - cau * cau
    paa, pau, puu = cuu / det, -cau / det, caa / det
    a, u, step_a, step_u, best = a0, u0, 0.0, 0.0, -np.inf
    haa, hau, huu, strength = paa, pau, puu, _strength(omega)
    roots, chances, slopes, bends = work[_ROOT], work[_CHANCE], work[_SLOPE], work[_BEND]
    for _ in range(60):
        da, du = a - a0, u - u0
        value = -0.5 * (paa * da * da + 2 * pau * da * du + puu * du * du)
        value -= _log_chance(len(se), sigma_eta * a, load * u, cuts, side, omega, work)
        if value < best:
            step_a, step_u = step_a / 2, step_u / 2
            a, u = a - step_a, u - step_u
            continue
        best = value
        ga, gu, haa, hau, huu = -paa * da - pau * du, -pau * da - puu * du, paa, pau, puu
        for j in range(len(se)):
            slope, b = slopes[j] * chances[j] * roots[j], load * se[j]
            bend = bends[j] * chances[j] * roots[j] * roots[j] - slope * slope
            ga, gu = ga - sigma_eta * slope, gu - b * slope
            haa, hau, huu = haa + bend * sigma_eta * sigma_eta, hau + bend * sigma_eta * b, huu + bend * b * b
        hessian = haa * huu - hau * hau
        step_a, step_u = (huu * ga - hau * gu) / hessian, (haa * gu - hau * ga) / hessian
        a, u = a + step_a, u + step_u
        # What a step leaves undone grows with its length and with the strength of selection.
        if not (step_a * ga + step_u * gu) * strength**2 > 0.03 / effort**4:
            break
    hessian = haa * huu - hau * hau
    r11 = math.sqrt(huu / hessian)
    root = (r11, -hau / hessian / r11, 1 / math.sqrt(huu))
    first, second, sizes = _principal_axes(se, sigma_eta, load, work, root)
    n1, n2 = _order(sizes[2], strength, effort), _order(sizes[3], strength, effort)
    for i in range(n1):
        for k in range(n2):
            z1, z2 = _HERMITE[n1, 0, i], _HERMITE[n2, 0, k]
            node_a, node_u = a + first[0] * z1 + second[0] * z2, u + first[1] * z1 + second[1] * z2
            da, du = node_a - a0, node_u - u0
            value = _HERMITE[n1, 1, i] + _HERMITE[n2, 1, k] - 0.5 * (paa * da * da + 2 * pau * da * du + puu * du * du)
            value -= _log_chance(len(se), sigma_eta * node_a, load * node_u, cuts, side, omega, work)
            # Moments are taken about the unselected mean, where they keep their digits.
            _add_node(se, da, du, value, work, sums)
    for j in range(len(se)):
        sums[7] += a0 * work[_SUM_SLOPE, j]
        sums[8] += u0 * work[_SUM_SLOPE, j] * se[j]
    return sums[0] + math.log(sums[1]) - 0.5 * math.log(hessian * det)


@compiled
def _integrate_study(
    se: Any, sigma_eta: float, load: float, cuts: Any, side: int, omega: Any, effort: float,
    work: Any, sums: Any,
) -> float:  # fmt: skip
    """log E[prod A] over standard normal (a, u), by the trapezoid rule on a lattice.

    The integrand can have several modes, far out. Since prod A is at most max(omega)^J, the lattice is cut off only
    where that bound proves the rest negligible; its steps shrink with the sharpness of the product.
    """
    first, second, sizes = _principal_axes(se, sigma_eta, load, work, (1.0, 0.0, 1.0))
    sharpness = min(0.12 + 0.3 * _strength(omega), 0.6 + 0.1 * _strength(omega), 1.0)
    least = most = omega[0]
    for k in range(len(omega)):
        least, most = min(least, omega[k]), max(most, omega[k])
    ceiling = len(se) * math.log(most)
    depth = 10.0 + 3.0 * effort
    finest = math.sqrt(2 * (depth + len(se) * math.log(most / least))) / _MOST_LATTICE
    h1 = max(1.1 / math.sqrt(1 + sharpness * sizes[0]), finest) / effort
    h2 = max(1.1 / math.sqrt(1 + sharpness * sizes[1]), finest) / effort
    if not (h1 > 0 and h2 > 0 and math.isfinite(finest + sizes[0])):
        return np.nan
    for i in range(int(2 * _MOST_LATTICE * effort) + 2):
        z1 = h1 * ((i + 1) // 2) * (1 - 2 * (i % 2))
        if not ceiling - 0.5 * z1 * z1 > sums[0] - depth:
            break
        for k in range(int(2 * _MOST_LATTICE * effort) + 2):
            z2 = h2 * ((k + 1) // 2) * (1 - 2 * (k % 2))
            value = -0.5 * (z1 * z1 + z2 * z2)
            if not ceiling + value > sums[0] - depth:
                break
            a, u = first[0] * z1 + second[0] * z2, first[1] * z1 + second[1] * z2
            value += _log_chance(len(se), sigma_eta * a, load * u, cuts, side, omega, work)
            if value != value:
                return np.nan
            if value > sums[0] - depth:
                _add_node(se, a, u, value, work, sums)
    return sums[0] + math.log(sums[1] * h1 * h2) - _LOG_2PI


@compiled
def selection_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: float, sigma_mu: Any, rho: Any,
    omega: Any, cuts: Any, side: int, mechanism: int, effort: float,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """`effort` scales the number of quadrature nodes: comparing two efforts measures the error."""
    by_row, by_group = np.zeros(len(y)), np.zeros((len(rho), D_OMEGA + len(omega)))
    largest = 0
    for g in range(len(rho)):
        largest = max(largest, bounds[g + 1] - bounds[g])
    work, sums, log_omega = np.zeros((_TAILS + len(cuts), largest + _LANES)), np.empty(9 + len(omega)), np.log(omega)
    for g in range(len(rho)):
        lo, hi, out = bounds[g], bounds[g + 1], by_group[g]
        ys, means, ses, scores = y[lo:hi], mean[lo:hi], se[lo:hi], by_row[lo:hi]
        # Under `censor`, and for a single row under `study`, nothing is shared: there is one total variance.
        separate = mechanism == CENSOR or (mechanism == STUDY and hi - lo == 1)
        total = math.hypot(sigma_eta, sigma_mu[g])
        between, within, r = (0.0, total, _off_zero(0.0)) if separate else (sigma_eta, sigma_mu[g], _off_zero(rho[g]))
        rows = (ys, means, ses, between, within, r, work[_PRECISION])
        moments = _normal_moments(*rows)
        value = -0.5 * ((hi - lo) * _LOG_2PI + moments[0] + _distance(*rows, moments[1], moments[2]))
        value += _observed_weights(ys, ses, cuts, side, omega, log_omega, out)
        _load_group(means, ses, work)
        work[_SUM_SLOPE, : hi - lo] = work[_SUM_BEND, : hi - lo] = sums[:] = 0.0
        sums[0] = -np.inf

        shared = moments[1:]
        if separate or (between == 0 and r < 1e-20):
            value -= _log_chance(hi - lo, 0.0, 0.0, cuts, side, omega, work)
            _add_node(ses, 0.0, 0.0, 0.0, work, sums)
        elif mechanism == STUDY:
            value -= _integrate_study(ses, between, math.sqrt(r), cuts, side, omega, effort, work, sums)
        else:
            value += _integrate_search(ses, between, math.sqrt(r), shared, cuts, side, omega, effort, work, sums)
            a, u, aa, au, uu = sums[2] / sums[1], sums[3] / sums[1], sums[4], sums[5], sums[6]
            shared = (moments[1] + a, moments[2] + u, aa / sums[1] - a * a, au / sums[1] - a * u, uu / sums[1] - u * u)
        _normal_scores(*rows, shared, scores, out)
        _subtract_chance_scores(ses, within, r, work, sums, scores, out)
        out[VALUE] = value
        if separate:
            by_total = out[D_SIGMA_MU] / total if total > 0 else 0.0
            out[D_SIGMA_ETA], out[D_SIGMA_MU], out[D_RHO] = by_total * sigma_eta, by_total * sigma_mu[g], 0.0
            _normal_effect(ys[0] - means[0], ses[0], sigma_eta, total, out)
    return by_row, by_group


@inlined
def _normal_effect(residual: float, se: float, sigma_eta: float, total: float, out: Any) -> None:
    """The study effect of a single row."""
    share = sigma_eta * sigma_eta / (total * total + se * se)
    out[EFFECT_MEAN], out[EFFECT_VARIANCE] = share * residual, sigma_eta * sigma_eta * (1 - share)


@compiled
def draw_kept_study(
    rng: Any, mean: Any, se: Any, sigma_eta: float, sigma_mu: float, rho: float, omega: Any, cuts: Any, side: int
) -> tuple[float, float]:
    """(a, u) of a study that was kept whole, by rejection.

    Plain rejection can need omega^-J tries. If it fails, a lattice point is drawn in proportion to the density,
    and Metropolis steps take it off the lattice.
    """
    work, load = np.zeros((_TAILS + len(cuts), len(se) + _LANES)), math.sqrt(rho)
    for j in range(len(se)):
        work[_PRECISION, j] = 1 / (sigma_mu * sigma_mu + (1 - rho) * se[j] * se[j])
    _load_group(mean, se, work)
    ceiling = len(se) * math.log(omega.max())
    for _ in range(2000):
        a, u = rng.standard_normal(), rng.standard_normal()
        if math.log(rng.random()) < _log_chance(len(se), sigma_eta * a, load * u, cuts, side, omega, work) - ceiling:
            return a, u
    reach = math.sqrt(2 * (12 + ceiling - _log_chance(len(se), 0.0, 0.0, cuts, side, omega, work)))
    step, best, level = reach / 30, -np.inf, 0.0
    offset_a, offset_u = rng.random(), rng.random()
    for i in range(61 * 61 + 200):
        if i < 61 * 61:
            new_a, new_u = step * (i // 61 - 30.5 + offset_a), step * (i % 61 - 30.5 + offset_u)
        else:
            new_a, new_u = a + step * rng.standard_normal(), u + step * rng.standard_normal()
        value = _log_chance(len(se), sigma_eta * new_a, load * new_u, cuts, side, omega, work)
        value -= 0.5 * (new_a * new_a + new_u * new_u)
        noise = math.log(rng.random())
        if i < 61 * 61 and value - math.log(-noise) > best:
            a, u, best, level = new_a, new_u, value - math.log(-noise), value
        elif i >= 61 * 61 and noise < value - level:
            a, u, level = new_a, new_u, value
    return a, u


@compiled
def integrate_within_sd(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: float, sigma_mu: float, rho: Any, kappa: float, z: Any,
    omega: Any, cuts: Any, side: int, mechanism: int, effort: float,
) -> np.ndarray:  # fmt: skip
    """Each group's log-likelihood with its own sd, sigma_mu exp(kappa z), integrated out.

    The trapezoid rule walks outward from `z` until the integrand has died away. J rows pin a log sd down to
    1 / sqrt(2 J) at best, which sets the step.
    """
    values = np.empty(len(rho))
    for g in range(len(rho)):
        lo, hi = bounds[g], bounds[g + 1]
        rows, sd = (y[lo:hi], mean[lo:hi], se[lo:hi], np.array([0, hi - lo])), np.empty(1)
        step = 0.8 / math.sqrt(1 + (2 * (hi - lo) + 4) * kappa * kappa)
        best, mass = -np.inf, 0.0
        for direction in (1, -1):
            for i in range(direction < 0, 100_000):
                node = z[g] + direction * i * step
                sd[0] = sigma_mu * math.exp(kappa * node)
                if mechanism == PLAIN:
                    value = plain_likelihood(*rows, sigma_eta, sd, rho[g : g + 1])[1][0, VALUE]
                else:
                    steps = (omega, cuts, side, mechanism, effort)
                    value = selection_likelihood(*rows, sigma_eta, sd, rho[g : g + 1], *steps)[1][0, VALUE]
                value -= 0.5 * node * node
                if not value > best - 12:
                    break
                mass = mass * math.exp(min(best - value, 0.0)) + math.exp(min(value - best, 0.0))
                best = max(best, value)
        values[g] = best + math.log(mass * step) - 0.5 * _LOG_2PI
    return values


@compiled
def by_group_or_common(values: Any, n_groups: int) -> np.ndarray:
    if len(values) != 1 and len(values) != n_groups:
        raise ValueError("sigma_mu and rho need one value, or one for each group")
    spread = np.empty(n_groups)
    for g in range(n_groups):
        spread[g] = values[g if len(values) > 1 else 0]
    return spread


@compiled
def pull_back(weights: Any, by_row: Any, by_group: Any, bounds: Any, n_sigma_mu: int, n_rho: int) -> Any:
    """The gradient of a weighted sum of the groups' values: by the means, sigma_eta, sigma_mu, rho and omega."""
    d_mean, d_eta, d_mu, d_rho = np.empty(len(by_row)), np.zeros(1), np.zeros(n_sigma_mu), np.zeros(n_rho)
    d_omega = np.zeros(by_group.shape[1] - D_OMEGA)
    for g in range(len(weights)):
        for j in range(bounds[g], bounds[g + 1]):
            d_mean[j] = weights[g] * by_row[j]
        d_eta[0] += weights[g] * by_group[g, D_SIGMA_ETA]
        d_mu[min(g, n_sigma_mu - 1)] += weights[g] * by_group[g, D_SIGMA_MU]
        d_rho[min(g, n_rho - 1)] += weights[g] * by_group[g, D_RHO]
        for k in range(len(d_omega)):
            d_omega[k] += weights[g] * by_group[g, D_OMEGA + k]
    return d_mean, d_eta, d_mu, d_rho, d_omega
