"""The likelihood of a group under step-weight selection by `search`, `censor` or `study`.

With N the normal likelihood of `plain`, W the product of the rows' weights w(y_j), and A_j = A(c_j, d_j) the
probability that row j is reported given the shared normals (a, u), as in `probability`:

    search    L = N W E[1 / prod A_j],    over (a, u) given y, without selection
    study     L = N W / E[prod A_j],      over standard normal (a, u)
    censor    L = prod_j w(y_j) Normal(y_j; m_j, v_j) / A(m_j, v_j),    v_j = sigma_eta^2 + sigma_mu_j^2 + s_j^2

`integrals` computes the two expectations. The package `kernels` defines the other symbols.
"""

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
from bayes2sre.core.kernels.integrals import (
    A_SLOPES,
    BY_OMEGA,
    MASS,
    MOMENT_A,
    MOMENT_AA,
    MOMENT_AU,
    MOMENT_U,
    MOMENT_UU,
    PEAK,
    U_SLOPES,
    add_node,
    integrate_search,
    integrate_study,
)  # fmt: skip
from bayes2sre.core.kernels.jit import compiled, inlined
from bayes2sre.core.kernels.plain import from_variance_to_sd, normal_density, normal_scores, positive_rho
from bayes2sre.core.kernels.probability import PRECISION, SUM_CURVATURE, SUM_SLOPE, load_group, log_probability, scratch


@inlined
def _observed_log_weights(y: Any, se: Any, cuts: Any, side: int, omega: Any, log_omega: Any, out: Any) -> float:
    """Return log W, the sum of the rows' log weights, and add its gradient to `out`."""
    total, counted = 0.0, 0
    for k in range(len(omega)):
        cut = cuts[k] if k < len(cuts) else -np.inf
        reached = 0  # the rows in intervals 0 to k
        for j in range(len(y)):
            reached += (side * y[j] if side else abs(y[j])) / se[j] >= cut
        total += (reached - counted) * log_omega[k]
        out[D_OMEGA + k] += (reached - counted) / omega[k]
        counted = reached
    return total


@inlined
def _subtract_probability_scores(
    se: Any, rho: float, work: Any, sums: Any, by_mean: Any, by_variance: Any, out: Any
) -> None:
    """Subtract from the gradient the derivatives of sum(log A_j), averaged over the quadrature nodes."""
    mass, precision, sum_slope, sum_curvature = sums[MASS], work[PRECISION], work[SUM_SLOPE], work[SUM_CURVATURE]
    d_var_s2 = 0.0
    for j in range(len(se)):
        by_d = 0.5 * sum_curvature[j] * precision[j] / mass
        by_mean[j] -= sum_slope[j] / mass
        by_variance[j] -= by_d
        d_var_s2 += by_d * se[j] * se[j]
    out[D_SIGMA_ETA] -= sums[A_SLOPES] / mass
    out[D_RHO] += d_var_s2 - sums[U_SLOPES] / mass / (2 * math.sqrt(rho))
    for k in range(len(sums) - BY_OMEGA):
        out[D_OMEGA + k] -= sums[BY_OMEGA + k] / mass


@inlined
def moments_under_search(moments: Any, sums: Any) -> tuple[float, float, float, float, float]:
    """Return the moments of (a, u) under `search`, from sums that were taken about their mean without selection."""
    a0, u0, _, _, _ = moments
    mass = sums[MASS]
    a, u = sums[MOMENT_A] / mass, sums[MOMENT_U] / mass
    return (
        a0 + a,
        u0 + u,
        sums[MOMENT_AA] / mass - a * a,
        sums[MOMENT_AU] / mass - a * u,
        sums[MOMENT_UU] / mass - u * u,
    )


@compiled
def selection_likelihood(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    omega: Any, cuts: Any, side: int, mechanism: int, effort: float,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return `by_row` and `by_group` under one of the mechanisms SEARCH, CENSOR and STUDY.

    `effort` scales the number of quadrature nodes: comparing two efforts measures the error.
    """
    by_row, by_group = np.empty((2, len(y))), np.zeros((len(rho), D_OMEGA + len(omega)))
    max_size = 0
    for g in range(len(rho)):
        max_size = max(max_size, bounds[g + 1] - bounds[g])
    work, sums = scratch(max_size, cuts), np.empty(BY_OMEGA + len(omega))
    log_omega = np.log(omega)
    for g in range(len(rho)):
        lo, hi = bounds[g], bounds[g + 1]
        out, sd = by_group[g], sigma_eta[g]
        ys, means, ses = y[lo:hi], mean[lo:hi], se[lo:hi]
        by_mean, by_variance = by_row[D_MEAN][lo:hi], by_row[D_SIGMA_MU][lo:hi]
        # Under `censor`, and for a single row under `study`, nothing is shared: a row has one total variance.
        separate = mechanism == CENSOR or (mechanism == STUDY and hi - lo == 1)
        between, correlation = (0.0, positive_rho(0.0)) if separate else (sd, positive_rho(rho[g]))
        rows = (ys, means, ses, between, correlation, work[PRECISION])
        unshared = sd * sd if separate else 0.0
        value, moments = normal_density(*rows, sigma_mu[lo:hi], unshared)
        value += _observed_log_weights(ys, ses, cuts, side, omega, log_omega, out)
        load_group(means, ses, work)
        work[SUM_SLOPE, : hi - lo] = work[SUM_CURVATURE, : hi - lo] = sums[:] = 0.0
        sums[PEAK] = -np.inf

        if separate or (between == 0 and correlation < 1e-20):  # A does not depend on (a, u): one node is exact.
            value -= log_probability(hi - lo, 0.0, 0.0, cuts, side, omega, work)
            add_node(ses, 0.0, 0.0, 0.0, work, sums)
        elif mechanism == STUDY:
            value -= integrate_study(ses, between, math.sqrt(correlation), cuts, side, omega, effort, work, sums)
        else:
            value += integrate_search(
                ses, between, math.sqrt(correlation), moments, cuts, side, omega, effort, work, sums
            )
            moments = moments_under_search(moments, sums)
        normal_scores(*rows, moments, by_mean, by_variance, out)
        _subtract_probability_scores(ses, correlation, work, sums, by_mean, by_variance, out)
        out[VALUE] = value
        if separate:
            total = 0.0
            for j in range(hi - lo):
                total += by_variance[j]
            shrinkage = sd * sd * work[PRECISION, 0]  # The study effect is that of a single row.
            out[D_SIGMA_ETA], out[D_RHO] = 2 * sd * total, 0.0
            out[EFFECT_MEAN], out[EFFECT_VARIANCE] = shrinkage * (ys[0] - means[0]), sd * sd * (1 - shrinkage)
    from_variance_to_sd(by_row[D_SIGMA_MU], sigma_mu)
    return by_row, by_group
