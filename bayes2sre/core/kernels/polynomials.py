"""Polynomial approximations, which unlike calls to the maths library can run on several numbers at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes2sre.core.kernels.jit import inlined


def interpolant(function: Any, low: float, high: float, degree: int) -> tuple[float, ...]:
    """Return the coefficients of a Chebyshev interpolant, highest first, in powers of x - (low + high) / 2."""
    half = (high - low) / 2
    series = np.polynomial.Chebyshev.interpolate(lambda x: function(x + low + half), degree, domain=(-half, half))
    return tuple(float(value) for value in series.convert(kind=np.polynomial.Polynomial).coef[::-1])


@inlined
def evaluate(coefficients: Any, x: Any) -> Any:
    """Evaluate a polynomial of odd degree, in two independent Horner chains that the processor can overlap."""
    square = x * x
    odd, even = coefficients[0] * square + coefficients[2], coefficients[1] * square + coefficients[3]
    for k in range(4, len(coefficients), 2):
        odd, even = odd * square + coefficients[k], even * square + coefficients[k + 1]
    return odd * x + even
