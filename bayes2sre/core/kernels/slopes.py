"""The normal likelihood with random slopes, summed over the groups. The symbols are those of the package `kernels`.

    Sigma = diag(d) + B B',    B = [Z L, sqrt(rho) s]

With e = inv(Sigma) r, the derivatives are -e for r, (e^2 - diag inv(Sigma)) / 2 for d, and (e e' - inv(Sigma)) B for B.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.plain import positive_rho


@inlined
def _dot(left: Any, a: int, right: Any, b: int, lo: int, hi: int) -> float:
    total = 0.0
    for j in range(lo, hi):
        total += left[a, j] * right[b, j]
    return total


@compiled
def slopes_likelihood(residuals: Any, root: Any, sigma_mu: Any, rho: Any, z: Any, se: Any, bounds: Any) -> Any:
    """Return the log-likelihood, and its derivatives with respect to the first four arguments.

    `root` holds L row by row, `sigma_mu` is by row, and `rho` has one value or one for each group.
    """
    k, n = z.shape
    columns, solved, inverse = np.zeros((k + 2, n)), np.empty((k + 2, n)), np.empty(n)  # The last column is r.
    value, d_root, d_mu, d_rho = np.zeros(1), np.zeros(k * k), np.empty(n), np.zeros(len(rho))
    for g in range(len(bounds) - 1):
        lo, hi, own = bounds[g], bounds[g + 1], min(g, len(rho) - 1)
        sqrt_rho, log_det = math.sqrt(positive_rho(rho[own])), 0.0
        for j in range(lo, hi):
            inverse[j] = 1 / (sigma_mu[j] * sigma_mu[j] + (1 - rho[own]) * se[j] * se[j])
            log_det -= math.log(inverse[j])
            columns[k, j], columns[k + 1, j] = sqrt_rho * se[j], residuals[j]
            for a in range(k * k):
                columns[a % k, j] += z[a // k, j] * root[a]
            for c in range(k + 2):
                solved[c, j] = columns[c, j] * inverse[j]
        for c in range(k + 1):  # The Sherman-Morrison formula adds one column at a time.
            pivot = 1 + _dot(columns, c, solved, c, lo, hi)
            log_det += math.log(pivot)
            for other in range(k + 2):
                share = 0.0 if other == c else _dot(columns, c, solved, other, lo, hi) / pivot
                for j in range(lo, hi):
                    solved[other, j] -= share * solved[c, j]
            for j in range(lo, hi):
                inverse[j] -= solved[c, j] * solved[c, j] / pivot
                solved[c, j] /= pivot
        value[0] -= 0.5 * ((hi - lo) * LOG_2PI + log_det + _dot(columns, k + 1, solved, k + 1, lo, hi))
        for c in range(k + 1):  # From here on, `solved` holds the derivatives with respect to B.
            share = _dot(columns, c, solved, k + 1, lo, hi)
            for j in range(lo, hi):
                solved[c, j] = share * solved[k + 1, j] - solved[c, j]
        for a in range(k * k):
            d_root[a] += _dot(z, a // k, solved, a % k, lo, hi)
        for j in range(lo, hi):
            by_d = 0.5 * (solved[k + 1, j] * solved[k + 1, j] - inverse[j])
            d_mu[j] = 2 * sigma_mu[j] * by_d
            d_rho[own] += se[j] * (solved[k, j] / (2 * sqrt_rho) - by_d * se[j])
    return value, -solved[k + 1], d_root, d_mu, d_rho
