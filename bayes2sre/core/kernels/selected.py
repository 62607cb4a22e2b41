"""The likelihood under step-weight selection."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes2sre.core.kernels import (
    CENSOR,
    D_MEAN,
    D_OMEGA,
    D_RHO,
    D_SIGMA_ETA,
    D_SIGMA_MU,
    EFFECT_MEAN,
    EFFECT_VARIANCE,
    STUDY,
    VALUE,
)  # fmt: skip
from bayes2sre.core.kernels.chance import PRECISION, SUM_BEND, SUM_SLOPE, load_group, log_chance, scratch
from bayes2sre.core.kernels.integrals import (
    A_SLOPES,
    AA,
    AU,
    BY_OMEGA,
    MASS,
    PEAK,
    U_SLOPES,
    UU,
    A,
    U,
    add_node,
    integrate_search,
    integrate_study,
)  # fmt: skip
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.plain import from_variance_to_sd, normal_density, normal_scores, off_zero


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
def _subtract_chance_scores(
    se: Any, rho: float, work: Any, sums: Any, by_mean: Any, by_variance: Any, out: Any
) -> None:
    mass, precision, sum_slope, sum_bend = sums[MASS], work[PRECISION], work[SUM_SLOPE], work[SUM_BEND]
    d_var_s2 = 0.0
    for j in range(len(se)):
        by_d = 0.5 * sum_bend[j] * precision[j] / mass
        by_mean[j] -= sum_slope[j] / mass
        by_variance[j] -= by_d
        d_var_s2 += by_d * se[j] * se[j]
    out[D_SIGMA_ETA] -= sums[A_SLOPES] / mass
    out[D_RHO] += d_var_s2 - sums[U_SLOPES] / mass / (2 * math.sqrt(rho))
    for k in range(len(sums) - BY_OMEGA):
        out[D_OMEGA + k] -= sums[BY_OMEGA + k] / mass


@inlined
def _under_search(moments: Any, sums: Any) -> tuple[float, float, float, float, float]:
    """The moments of (a, u), from sums that were taken about their unselected mean."""
    (a0, u0, _, _, _), mass = moments, sums[MASS]
    a, u = sums[A] / mass, sums[U] / mass
    return a0 + a, u0 + u, sums[AA] / mass - a * a, sums[AU] / mass - a * u, sums[UU] / mass - u * u


@compiled
def selection_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    omega: Any, cuts: Any, side: int, mechanism: int, effort: float,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """`effort` scales the number of quadrature nodes: comparing two efforts measures the error."""
    by_row, by_group = np.empty((2, len(y))), np.zeros((len(rho), D_OMEGA + len(omega)))
    largest = 0
    for g in range(len(rho)):
        largest = max(largest, bounds[g + 1] - bounds[g])
    work, sums, log_omega = scratch(largest, cuts), np.empty(BY_OMEGA + len(omega)), np.log(omega)
    for g in range(len(rho)):
        lo, hi, out, sd = bounds[g], bounds[g + 1], by_group[g], sigma_eta[g]
        ys, means, ses = y[lo:hi], mean[lo:hi], se[lo:hi]
        by_mean, by_variance = by_row[D_MEAN][lo:hi], by_row[D_SIGMA_MU][lo:hi]
        # Under `censor`, and for a single row under `study`, nothing is shared: a row has one total variance.
        separate = mechanism == CENSOR or (mechanism == STUDY and hi - lo == 1)
        between, r = (0.0, off_zero(0.0)) if separate else (sd, off_zero(rho[g]))
        rows = (ys, means, ses, between, r, work[PRECISION])
        unshared = sd * sd if separate else 0.0
        value, moments = normal_density(*rows, sigma_mu[lo:hi], unshared)
        value += _observed_weights(ys, ses, cuts, side, omega, log_omega, out)
        load_group(means, ses, work)
        work[SUM_SLOPE, : hi - lo] = work[SUM_BEND, : hi - lo] = sums[:] = 0.0
        sums[PEAK] = -np.inf

        if separate or (between == 0 and r < 1e-20):
            value -= log_chance(hi - lo, 0.0, 0.0, cuts, side, omega, work)
            add_node(ses, 0.0, 0.0, 0.0, work, sums)
        elif mechanism == STUDY:
            value -= integrate_study(ses, between, math.sqrt(r), cuts, side, omega, effort, work, sums)
        else:
            value += integrate_search(ses, between, math.sqrt(r), moments, cuts, side, omega, effort, work, sums)
            moments = _under_search(moments, sums)
        normal_scores(*rows, moments, by_mean, by_variance, out)
        _subtract_chance_scores(ses, r, work, sums, by_mean, by_variance, out)
        out[VALUE] = value
        if separate:
            total = 0.0
            for j in range(hi - lo):
                total += by_variance[j]
            share = sd * sd * work[PRECISION, 0]  # The study effect is that of a single row.
            out[D_SIGMA_ETA], out[D_RHO] = 2 * sd * total, 0.0
            out[EFFECT_MEAN], out[EFFECT_VARIANCE] = share * (ys[0] - means[0]), sd * sd * (1 - share)
    from_variance_to_sd(by_row[D_SIGMA_MU], sigma_mu)
    return by_row, by_group
