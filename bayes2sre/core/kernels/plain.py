"""The normal likelihood of a group, without selection. The symbols m, s, d, a and u are those of the package `kernels`.

    L = Normal(y; m, Sigma),    Sigma = diag(d) + B B',    B = [sigma_eta 1, sqrt(rho) s]

Given y, (a, u) is normal with the 2 x 2 precision P = I + B' inv(diag(d)) B, and det Sigma = det P prod d_j. In the
code, `paa`, `pau` and `puu` are the elements of P, and `caa`, `cau` and `cuu` those of its inverse. `moments` is the
tuple (E a, E u, caa, cau, cuu).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels import D_MEAN, D_OMEGA, D_RHO, D_SIGMA_ETA, D_SIGMA_MU, EFFECT_MEAN, EFFECT_VARIANCE, VALUE
from bayes2sre.core.kernels.jit import compiled, inlined


@inlined
def positive_rho(rho: float) -> float:
    """Keep rho above zero, because the derivative with respect to it divides by sqrt(rho)."""
    return max(rho, 1e-24)


@inlined
def normal_density(
    y: Any, mean: Any, se: Any, sigma_eta: float, rho: float, precision: Any, sigma_mu: Any, unshared: float
) -> tuple[float, tuple[float, float, float, float, float]]:
    """Return a group's log-density and the `moments` of (a, u) given its rows, and write each 1 / d_j to `precision`.

    `unshared` is a variance that is added to each d_j.
    """
    sqrt_rho = math.sqrt(rho)
    # With D = diag(d) and r = y - m, these sums are 1' inv(D) 1, 1' inv(D) s, s' inv(D) s, 1' inv(D) r, s' inv(D) r.
    log_det = s11 = s1s = sss = s1r = ssr = 0.0
    product = 1.0
    for j in range(len(y)):
        d = unshared + sigma_mu[j] * sigma_mu[j] + (1 - rho) * se[j] * se[j]
        w = precision[j] = 1 / d
        r = y[j] - mean[j]
        if not 1e-100 < product * d < 1e100:  # The d_j are multiplied, since a log of each would take 40% of the time.
            log_det, product = log_det + math.log(product), 1.0
        product *= d
        s11 += w
        s1s += w * se[j]
        sss += w * se[j] * se[j]
        s1r += w * r
        ssr += w * se[j] * r
    paa, pau, puu = 1 + sigma_eta * sigma_eta * s11, sigma_eta * sqrt_rho * s1s, 1 + rho * sss
    det = paa * puu - pau * pau
    caa, cau, cuu = puu / det, -pau / det, paa / det
    a = caa * sigma_eta * s1r + cau * sqrt_rho * ssr
    u = cau * sigma_eta * s1r + cuu * sqrt_rho * ssr
    # r' inv(Sigma) r, as a sum of squares about the mean of (a, u), in which nothing cancels.
    distance, shift, tilt = a * a + u * u, sigma_eta * a, sqrt_rho * u
    for j in range(len(y)):
        r = y[j] - mean[j] - shift - tilt * se[j]
        distance += r * r * precision[j]
    return -0.5 * (len(y) * LOG_2PI + log_det + math.log(product * det) + distance), (a, u, caa, cau, cuu)


@inlined
def normal_scores(
    y: Any, mean: Any, se: Any, sigma_eta: float, rho: float, precision: Any, moments: Any,
    by_mean: Any, by_variance: Any, out: Any,
) -> None:  # fmt: skip
    """Write the gradient of the normal density, as the expected complete-data score under the `moments` of (a, u).

    `by_mean` and `by_variance` receive the derivatives with respect to each m_j and d_j. `out` is the group's row of
    `by_group`, and also receives the mean and variance of the study effect.
    """
    a, u, caa, cau, cuu = moments
    sqrt_rho = math.sqrt(rho)
    d_eta = d_sqrt_rho = d_var_s2 = 0.0
    for j in range(len(y)):
        w, b = precision[j], sqrt_rho * se[j]
        r = y[j] - mean[j] - sigma_eta * a - b * u
        # The covariances of the row's conditional mean with a and with u.
        cov_a, cov_u = sigma_eta * caa + b * cau, sigma_eta * cau + b * cuu
        by_d = 0.5 * w * ((r * r + sigma_eta * cov_a + b * cov_u) * w - 1)
        by_mean[j], by_variance[j] = r * w, by_d
        d_eta += (r * a - cov_a) * w
        d_sqrt_rho += (r * u - cov_u) * w * se[j]
        d_var_s2 += by_d * se[j] * se[j]
    out[D_SIGMA_ETA], out[D_RHO] = d_eta, d_sqrt_rho / (2 * sqrt_rho) - d_var_s2
    out[EFFECT_MEAN], out[EFFECT_VARIANCE] = sigma_eta * a, sigma_eta * sigma_eta * caa


@inlined
def from_variance_to_sd(by_variance: Any, sigma_mu: Any) -> None:
    """Turn derivatives with respect to each d_j into derivatives with respect to `sigma_mu`, in place."""
    for j in range(len(sigma_mu)):
        by_variance[j] *= 2 * sigma_mu[j]


@compiled
def plain_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return `by_row` and `by_group` for the model without selection."""
    by_row, by_group, precision = np.empty((2, len(y))), np.empty((len(rho), D_OMEGA)), np.empty(len(y))
    by_mean, by_variance = by_row[D_MEAN], by_row[D_SIGMA_MU]
    for g in range(len(rho)):
        lo, hi, out = bounds[g], bounds[g + 1], by_group[g]
        rows = (y[lo:hi], mean[lo:hi], se[lo:hi], sigma_eta[g], positive_rho(rho[g]), precision[lo:hi])
        out[VALUE], moments = normal_density(*rows, sigma_mu[lo:hi], 0.0)
        normal_scores(*rows, moments, by_mean[lo:hi], by_variance[lo:hi], out)
    from_variance_to_sd(by_variance, sigma_mu)
    return by_row, by_group
