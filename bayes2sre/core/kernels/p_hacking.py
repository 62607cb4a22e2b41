"""The likelihood of independent rows under p-hacking, in which a study keeps its true effect and redraws its error.

A share omega[k] of the studies would accept a result in interval k of the p-value. So a share omega[k] - omega[k + 1]
redraws its sampling error until the result passes cut point k, and a share omega[-1] reports whatever comes first:

    L = Normal(y; m, tau^2 + s^2) (omega[-1] + sum_k (omega[k] - omega[k + 1]) [y passes cut k] E[1 / R_k(theta)])

Here tau^2 = sigma_eta^2 + sigma_mu^2 is the variance of the true effect theta, and R_k is the power against cut k. The
expectation, which `power` computes, is over the normal distribution that theta would have given y without p-hacking.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.kernels import D_MEAN, D_OMEGA, D_SIGMA_ETA, D_SIGMA_MU, EFFECT_MEAN, EFFECT_VARIANCE, VALUE
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.power import one_sided, two_sided

_MIN_VARIANCE = 1e-30
_MAX_EXPONENT = 300.0


@inlined
def _log_factor(
    y: float, mean: float, se: float, tau2: float, omega: Any, cuts: Any, side: int, logs: Any
) -> tuple[float, float, float]:
    """Return the log of the bracket in L, and the bracket's two derivatives over itself.

    They are with respect to the mean of theta / s given y. It leaves each log E[1 / R_k] in `logs`, or -inf if y does
    not pass cut k.
    """
    sign, inverse = side if side else 1, 1 / (tau2 + se * se)
    variance, remainder = max(tau2 * inverse, _MIN_VARIANCE), se * se * inverse
    z, centre = sign * y / se, sign * (variance * y + remainder * mean) / se
    peak, mass, slope, curvature = 0.0, omega[-1], 0.0, 0.0  # The sums are relative to exp(peak).
    for k in range(len(cuts)):
        if (z if side else abs(z)) < cuts[k]:
            logs[k] = -np.inf
            continue
        logs[k], first, second = (
            one_sided(centre - cuts[k], variance, remainder) if side else two_sided(centre, variance, cuts[k])
        )
        share = omega[k] - omega[k + 1]
        if share > 0:
            ratio = math.exp(-abs(logs[k] - peak))
            kept, added = (ratio, share) if logs[k] > peak else (1.0, share * ratio)
            peak, mass = max(peak, logs[k]), kept * mass + added
            slope, curvature = kept * slope + added * first, kept * curvature + added * second
    return peak + math.log(mass), sign * slope / mass, curvature / mass


@inlined
def _log_normal(residual: float, variance: float) -> float:
    return -0.5 * (residual * residual / variance + math.log(variance) + LOG_2PI)


@compiled
def p_hacking_values(y: Any, means: Any, se: Any, sds: Any, omegas: Any, cuts: Any, side: int) -> np.ndarray:
    """Return each row's log-likelihood at each point, with shape (points, rows). `sds` holds each row's tau."""
    values, logs = np.empty(means.shape), np.empty(len(cuts))
    for point in range(len(means)):
        for j in range(len(y)):
            mean, tau2 = means[point, j], sds[point, j] * sds[point, j]
            factor, _, _ = _log_factor(y[j], mean, se[j], tau2, omegas[point], cuts, side, logs)
            values[point, j] = factor + _log_normal(y[j] - mean, tau2 + se[j] * se[j])
    return values


@compiled
def p_hacking_likelihood(
    y: Any, mean: Any, se: Any, sigma_eta: Any, sigma_mu: Any, omega: Any, cuts: Any, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `by_row` and `by_group`, where each group is one row. Its study effect is all of theta - m."""
    by_row, by_group, logs = np.empty((2, len(y))), np.zeros((len(y), D_OMEGA + len(omega))), np.empty(len(cuts))
    for j in range(len(y)):
        out, residual, tau2 = by_group[j], y[j] - mean[j], sigma_eta[j] * sigma_eta[j] + sigma_mu[j] * sigma_mu[j]
        factor, slope, curvature = _log_factor(y[j], mean[j], se[j], tau2, omega, cuts, side, logs)
        precision = 1 / (tau2 + se[j] * se[j])
        out[VALUE] = factor + _log_normal(residual, 1 / precision)
        # The first two derivatives of log L with respect to the mean give all the rest, since theta is normal.
        first = precision * (residual + se[j] * slope)
        second = precision * (precision * se[j] * se[j] * (curvature - slope * slope) - 1)
        by_sd = first * first + second
        by_row[D_MEAN, j], by_row[D_SIGMA_MU, j], out[D_SIGMA_ETA] = first, sigma_mu[j] * by_sd, sigma_eta[j] * by_sd
        out[EFFECT_MEAN], out[EFFECT_VARIANCE] = tau2 * first, tau2 * (1 + tau2 * second)
        out[D_OMEGA + len(cuts)] = math.exp(-factor)
        for k in range(len(cuts)):
            term = math.exp(min(logs[k] - factor, _MAX_EXPONENT))
            out[D_OMEGA + k] += term
            out[D_OMEGA + k + 1] -= term
    return by_row, by_group
