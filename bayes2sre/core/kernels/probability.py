"""The probability A that a normal row is reported, for all of a group's rows at once.

For a row with mean c, variance d and standard error s, A is its expected selection weight:

    A(c, d) = omega[-1] + sum_k (omega[k] - omega[k + 1]) Phi((side c - cuts[k] s) / sqrt(d))

`cuts` holds the falling critical values of y / s. `side` is 1 or -1 for one-sided selection. It is 0 for two-sided
selection, where the terms of both signs are added. The weights are relative, so A is a probability only up to a
constant factor, which cancels in every likelihood.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lanes import copysign, smaller
from bayes2sre.core.kernels.polynomials import evaluate, interpolant

# The rows of `work`, the scratch array that the selection likelihoods share. It has a column for each row of a group.
#   PRECISION, INVERSE_SD      1 / d_j and its square root
#   _MEAN, _SE                 m_j and s_j, divided by sqrt(d_j)
#   INVERSE_PROBABILITY        1 / A_j at the current node (A_j itself while `log_probability` sums it)
#   SLOPE, CURVATURE           the first and second derivatives of A_j with respect to c_j / sqrt(d_j)
#   SUM_SLOPE, SUM_CURVATURE   the sums over nodes that `integrals.add_node` keeps
#   TAILS + k                  the probability that the row lies beyond cut point k
PRECISION, INVERSE_SD, _MEAN, _SE, INVERSE_PROBABILITY, SLOPE, CURVATURE, SUM_SLOPE, SUM_CURVATURE, TAILS = range(10)
_SIMD_WIDTH = 4
_EXP = interpolant(np.exp, -1.0, 0.0, 9)
_MILLS = interpolant(lambda u: math.sqrt(math.pi / 2) * erfcx((4 / u - 4) / math.sqrt(2)), 1 / 3, 1.0, 13)


@inlined
def _tail_and_density(size: Any) -> tuple[Any, Any]:
    """Return the standard normal's upper tail probability and density at `size`, from 0 to 8, good to 1e-11.

    The tail is the density times Mills' ratio. Unlike calls to erfc and exp, polynomials allow SIMD.
    """
    density, mills = evaluate(_EXP, 0.5 - size * size * (1 / 64)), evaluate(_MILLS, 4 / (4 + size) - 2 / 3)
    for _ in range(5):
        density *= density
    density *= 1 / math.sqrt(2 * math.pi)
    return density * mills, density


@inlined
def cdf_and_density(t: float) -> tuple[float, float]:
    """Return the standard normal's distribution function and density at t, which is clipped to 8 in size."""
    tail, density = _tail_and_density(min(abs(t), 8.0))
    return (1 - tail if t > 0 else tail), density


@inlined
def lanes_cdf_and_density(t: Any) -> tuple[Any, Any]:
    """Return what `cdf_and_density` does, for lanes."""
    tail, density = _tail_and_density(smaller(copysign(t, 1.0), 8.0))
    return 0.5 + copysign(0.5 - tail, t), density


@inlined
def scratch(n_rows: int, cuts: Any) -> np.ndarray:
    """Allocate `work` for groups of up to `n_rows` rows."""
    return np.zeros((TAILS + len(cuts), n_rows + _SIMD_WIDTH))


@inlined
def load_group(mean: Any, se: Any, work: Any) -> None:
    """Write a group's standardised means and standard errors to `work`, which must already hold its precisions."""
    precision, inverse_sd, means, errors = work[PRECISION], work[INVERSE_SD], work[_MEAN], work[_SE]
    for j in range(len(se)):
        inverse_sd[j] = math.sqrt(precision[j])
        means[j], errors[j] = mean[j] * inverse_sd[j], se[j] * inverse_sd[j]


@compiled
def log_probability(n: int, shift: float, tilt: float, cuts: Any, side: int, omega: Any, work: Any) -> float:
    """Return the sum of log A_j over the n loaded rows, with their means moved by shift + tilt s_j.

    It leaves 1 / A, the derivatives of A and each cut point's tail probability in `work`.
    """
    inverse_sd, mean, se = work[INVERSE_SD], work[_MEAN], work[_SE]
    probability, slope, curvature = work[INVERSE_PROBABILITY], work[SLOPE], work[CURVATURE]
    # Rows left over from SIMD would cost more than unused ones.
    padded = (n + _SIMD_WIDTH - 1) // _SIMD_WIDTH * _SIMD_WIDTH
    for k in range(len(cuts)):
        jump, floor, mass = omega[k] - omega[k + 1], omega[-1], work[TAILS + k]
        for tail in range(1 if side else 2):
            sign = float(side if side else 1 - 2 * tail)
            per_se = sign * tilt - cuts[k]
            if k == 0 and tail == 0:  # The first term overwrites what the last node left.
                for j in range(padded):
                    t = sign * (mean[j] + shift * inverse_sd[j]) + per_se * se[j]
                    cdf, density = cdf_and_density(t)
                    mass[j], probability[j] = cdf, floor + jump * cdf
                    slope[j], curvature[j] = sign * jump * density, -jump * density * t
                continue
            for j in range(padded):
                t = sign * (mean[j] + shift * inverse_sd[j]) + per_se * se[j]
                cdf, density = cdf_and_density(t)
                mass[j], probability[j] = (mass[j] if tail else 0.0) + cdf, probability[j] + jump * cdf
                slope[j] += sign * jump * density
                curvature[j] -= jump * density * t
    total = 0.0
    for start in range(0, n, 32):  # One log serves as many factors as cannot underflow.
        product, part = 1.0, probability[start : min(start + 32, n)]
        for j in range(len(part)):
            product *= part[j]
            part[j] = 1 / part[j]
        total += math.log(product)
    return total
