"""The expected inverse of a study's power, when its true effect is uncertain: the integral that p-hacking needs.

The true effect, in standard errors and with the favoured sign, is t ~ Normal(centre, variance), with a variance below
1. A result is significant if it passes the critical value c, which happens with probability R(t), the power:

    one-sided    R(t) = Phi(t - c)
    two-sided    R(t) = Phi(t - c) + Phi(-t - c)

Each function returns log E[1 / R], and then E[(1 / R)'] and E[(1 / R)''], both over E[1 / R]. The lanes hold eight
nodes of the quadrature at a time.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from bayes2sre.core.kernels import lanes
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lanes import WIDTH, copysign, counting, filled, load, smaller, total
from bayes2sre.core.kernels.polynomials import evaluate, interpolant
from bayes2sre.core.kernels.probability import lanes_cdf_and_density

_PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)
_SCALED_MILLS = interpolant(lambda u: 4 / u * math.sqrt(math.pi / 2) * erfcx((4 / u - 4) / math.sqrt(2)), 0.0, 1.0, 13)
"""Mills' ratio at x >= 0, times 4 + x, as a polynomial in 4 / (4 + x)."""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(WIDTH)
_HERMITE = np.array([_NODES, _WEIGHTS * np.exp(_NODES**2 / 2)])
"""The Gauss-Hermite nodes, and their weights for an integrand that includes the normal density."""
_MAX_HERMITE_VARIANCE = 0.5
_MAX_NODES = 256.0
_CERTAIN = 8.0
"""If the centre is this far past the critical value, the power is 1 to all the digits that count."""
_REACH = 5.6
"""The nodes cover the range in which the integrand is above that of a normal at this many sds."""
_EVEN_SPAN, _MAX_STEP = 3.0, 0.22
"""The nodes lie at u = _EVEN_SPAN sinh(x), for x in steps of at most _MAX_STEP."""


@inlined
def _terms(centre: float, offsets: Any, variance: float, peak: float, weights: Any) -> tuple[Any, Any, Any]:
    """Weigh exp(-offset^2 / 2 variance - peak) / Phi(u) at u = centre + offset, and likewise the two derivatives.

    Below 0, Phi is a density times Mills' ratio. That density's exponent joins the others, so nothing overflows.
    """
    u = centre + offsets
    size, below = copysign(u, 1.0), smaller(u, 0.0)
    is_below, reciprocal = 0.5 - copysign(0.5, u), 1 / (4 + size)
    mills, density = evaluate(_SCALED_MILLS, 4 * reciprocal - 0.5) * reciprocal, lanes.exp(-0.5 * u * u) * _PEAK_DENSITY
    inverse = 1 / (is_below * mills * _PEAK_DENSITY + (1 - is_below) * (1 - density * mills))
    hazard = (is_below * _PEAK_DENSITY + (1 - is_below) * density) * inverse
    mass = weights * inverse * lanes.exp(0.5 * (below * below - offsets * offsets * (1 / variance)) - peak)
    return mass, mass * hazard, mass * hazard * (u + 2 * hazard)


@inlined
def _range_of_mass(centre: float, variance: float, remainder: float) -> tuple[float, float]:
    """Find the ends of the integral over u, from the two normal curves that the integrand follows on each side of 0."""
    left_centre, left_variance, height = centre / remainder, variance / remainder, centre * centre / remainder
    if centre < 0:
        reach = _REACH * math.sqrt(left_variance)
        if left_centre + reach < 0:
            return left_centre - reach, left_centre + reach
        return left_centre - reach, centre + math.sqrt(variance * (_REACH**2 - height))
    reach = _REACH * math.sqrt(variance)
    if centre - reach > 0:
        return centre - reach, centre + reach
    return left_centre - math.sqrt(left_variance * (_REACH**2 + height)), centre + reach


@inlined
def _arcsinh(x: float) -> float:
    """Return arcsinh(x), several times faster than the maths library does."""
    return math.copysign(math.log(abs(x) + math.sqrt(1 + x * x)), x)


@compiled
def one_sided(centre: float, variance: float, remainder: float) -> tuple[float, float, float]:
    """Integrate over u = t - c, whose mean is `centre`. `remainder` is 1 - variance, with all of its digits.

    Below 0, 1 / Phi(u) grows nearly as fast as the normal density falls. So with a variance near 1 the integrand has a
    long tail there, which a few Gauss-Hermite nodes would miss. The nodes then spread out in proportion to |u|.
    """
    if centre > _CERTAIN:
        return 0.0, 0.0, 0.0
    peak = 0.5 * min(centre, 0.0) ** 2 / remainder
    if variance < _MAX_HERMITE_VARIANCE:
        # The mode and width follow from a hyperbola that is close to the slope of -log Phi.
        guess = 1.0 - min(centre / remainder, centre)
        root = math.sqrt(guess * guess + 0.5)
        sd = math.sqrt(variance / (1 - variance * 0.4 * (1 + guess / root)))
        offsets = sd * load(_HERMITE, 0, 0) + variance * min(centre - 0.8, 0.0) / remainder
        mass, slope, curvature = _terms(centre, offsets, variance, peak, sd * load(_HERMITE, 1, 0))
    else:
        low, high = _range_of_mass(centre, variance, remainder)
        first, last = _arcsinh(low / _EVEN_SPAN), _arcsinh(high / _EVEN_SPAN)
        # A peak far below 0 is narrow in x, and needs shorter steps.
        longest = min(_MAX_STEP, 0.8 * math.sqrt(variance * remainder) / (_EVEN_SPAN * remainder - min(centre, 0.0)))
        count = WIDTH * max(2, math.ceil(min((last - first) / longest, _MAX_NODES) / WIDTH))
        step, mass, slope, curvature = (last - first) / count, filled(0.0), filled(0.0), filled(0.0)
        for start in range(0, count, WIDTH):
            up = lanes.exp(first + step * (counting() + (start + 0.5)))
            down = 1 / up
            nodes, widths = _EVEN_SPAN / 2 * (up - down), _EVEN_SPAN / 2 * step * (up + down)
            terms = _terms(centre, nodes - centre, variance, peak, widths)
            mass, slope, curvature = mass + terms[0], slope + terms[1], curvature + terms[2]
    integral = total(mass)
    value = peak + math.log(integral * _PEAK_DENSITY / math.sqrt(variance))
    return value, -total(slope) / integral, total(curvature) / integral


@compiled
def two_sided(centre: float, variance: float, critical: float) -> tuple[float, float, float]:
    """Integrate over t by the midpoint rule. 1 / R is bounded, and is a peak at 0 of width about 1 / c."""
    sd, reach = math.sqrt(variance), _REACH + critical / 2
    count = WIDTH * max(2, math.ceil(sd * (critical + 1) * reach / 3.5))
    step, mass, slope, curvature = 2 * reach / count, filled(0.0), filled(0.0), filled(0.0)
    for start in range(0, count, WIDTH):
        score = step * (counting() + (start + 0.5)) - reach
        t = centre + sd * score
        above, density_above = lanes_cdf_and_density(t - critical)
        below, density_below = lanes_cdf_and_density(0.0 - t - critical)
        inverse = 1 / (above + below)
        growth, term = (density_above - density_below) * inverse, lanes.exp(-0.5 * score * score) * inverse
        bend = ((critical - t) * density_above + (critical + t) * density_below) * inverse
        mass, slope, curvature = mass + term, slope + term * growth, curvature + term * (2 * growth * growth - bend)
    integral = total(mass)
    return math.log(integral * step * _PEAK_DENSITY), -total(slope) / integral, total(curvature) / integral
