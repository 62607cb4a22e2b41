"""A, the chance that a normal row is reported, for all of a group's rows at once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.lanes import copysign, smaller
from bayes2sre.core.kernels.polynomials import evaluate, interpolant

# Rows of the scratch array that the selection likelihoods share. TAILS is followed by one row a cut point.
PRECISION, ROOT, _MEAN, _SE, CHANCE, SLOPE, BEND, SUM_SLOPE, SUM_BEND, TAILS = range(10)
_LANES = 4
_EXP = interpolant(np.exp, -1.0, 0.0, 9)
_MILLS = interpolant(lambda u: math.sqrt(math.pi / 2) * erfcx((4 / u - 4) / math.sqrt(2)), 1 / 3, 1.0, 13)


@inlined
def _tail_and_density(size: Any) -> tuple[Any, Any]:
    """The standard normal's, from 0 to 8, good to 1e-11. Unlike calls to erfc and exp, polynomials allow SIMD."""
    density, mills = evaluate(_EXP, 0.5 - size * size * (1 / 64)), evaluate(_MILLS, 4 / (4 + size) - 2 / 3)
    for _ in range(5):
        density *= density
    density *= 1 / math.sqrt(2 * math.pi)
    return density * mills, density


@inlined
def cdf_and_density(t: float) -> tuple[float, float]:
    tail, density = _tail_and_density(min(abs(t), 8.0))
    return (1 - tail if t > 0 else tail), density


@inlined
def lanes_cdf_and_density(t: Any) -> tuple[Any, Any]:
    tail, density = _tail_and_density(smaller(copysign(t, 1.0), 8.0))
    return 0.5 + copysign(0.5 - tail, t), density


@inlined
def scratch(n_rows: int, cuts: Any) -> np.ndarray:
    return np.zeros((TAILS + len(cuts), n_rows + _LANES))


@inlined
def load_group(mean: Any, se: Any, work: Any) -> None:
    """Standardise a group's rows, given their precisions."""
    precision, root, means, errors = work[PRECISION], work[ROOT], work[_MEAN], work[_SE]
    for j in range(len(se)):
        root[j] = math.sqrt(precision[j])
        means[j], errors[j] = mean[j] * root[j], se[j] * root[j]


@compiled
def log_chance(n: int, shift: float, tilt: float, cuts: Any, side: int, omega: Any, work: Any) -> float:
    """The sum of log A_j over the n loaded rows, with their means moved by shift + tilt s_j.

    Leaves 1 / A in `work`, with A's first and second derivatives by the standardised mean and each cut's tail mass.
    """
    root, mean, se, chance, slope, bend = work[ROOT], work[_MEAN], work[_SE], work[CHANCE], work[SLOPE], work[BEND]
    padded = (n + _LANES - 1) // _LANES * _LANES  # Rows left over from SIMD would cost more than unused ones.
    for k in range(len(cuts)):
        jump, floor, mass = omega[k] - omega[k + 1], omega[-1], work[TAILS + k]
        for tail in range(1 if side else 2):
            sign = float(side if side else 1 - 2 * tail)
            per_se = sign * tilt - cuts[k]
            if k == 0 and tail == 0:
                for j in range(padded):
                    t = sign * (mean[j] + shift * root[j]) + per_se * se[j]
                    cdf, density = cdf_and_density(t)
                    mass[j], chance[j] = cdf, floor + jump * cdf
                    slope[j], bend[j] = sign * jump * density, -jump * density * t
                continue
            for j in range(padded):
                t = sign * (mean[j] + shift * root[j]) + per_se * se[j]
                cdf, density = cdf_and_density(t)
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
