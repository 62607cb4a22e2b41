"""Conversion between parameters as a model gives them and the full arrays that the likelihoods take.

A model may give one value for all, one per group, or for `sigma_mu` one per row. `in_full` repeats the values. By the
chain rule, `pull_back` sums the derivatives over the places that share a value.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes2sre.core.kernels import D_MEAN, D_OMEGA, D_RHO, D_SIGMA_ETA, D_SIGMA_MU
from bayes2sre.core.kernels.jit import compiled


@compiled
def in_full(bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Expand `sigma_eta` and `rho` to one value per group, and `sigma_mu` to one per row."""
    n_groups, n_rows = len(bounds) - 1, bounds[-1]
    if (len(sigma_eta) != 1 and len(sigma_eta) != n_groups) or (len(rho) != 1 and len(rho) != n_groups):
        raise ValueError("sigma_eta and rho each take one value, or one for each study")
    if len(sigma_mu) != 1 and len(sigma_mu) != n_groups and len(sigma_mu) != n_rows:
        raise ValueError("sigma_mu takes one value, or one for each study, or one for each row")
    between, within, correlation = np.empty(n_groups), np.empty(n_rows), np.empty(n_groups)
    for g in range(n_groups):
        between[g], correlation[g] = sigma_eta[min(g, len(sigma_eta) - 1)], rho[min(g, len(rho) - 1)]
        rows, common = within[bounds[g] : bounds[g + 1]], sigma_mu[min(g, len(sigma_mu) - 1)]
        for j in range(len(rows)):
            rows[j] = common
    for j in range(n_rows if len(sigma_mu) == n_rows else 0):
        within[j] = sigma_mu[j]
    return between, within, correlation


@compiled
def pull_back(weights: Any, by_row: Any, by_group: Any, bounds: Any, n_eta: int, n_mu: int, n_rho: int) -> Any:
    """Return the gradient of a weighted sum of the groups' log-likelihoods, for mean, sigma_eta, sigma_mu, rho and
    omega.

    `n_eta`, `n_mu` and `n_rho` are the lengths that those parameters had before `in_full`. `weights` has one value, or
    one per group. For the mixed likelihood, (kappa, nu) take the place of omega.
    """
    d_mean, d_eta, d_mu, d_rho = np.empty(bounds[-1]), np.zeros(n_eta), np.zeros(n_mu), np.zeros(n_rho)
    d_omega = np.zeros(by_group.shape[1] - D_OMEGA)
    for g in range(len(by_group)):
        lo, hi, weight = bounds[g], bounds[g + 1], weights[min(g, len(weights) - 1)]
        target, by_mean, by_sd, total = d_mean[lo:hi], by_row[D_MEAN, lo:hi], by_row[D_SIGMA_MU, lo:hi], 0.0
        for j in range(len(target)):
            target[j] = weight * by_mean[j]
            total += by_sd[j]
        if n_mu == len(d_mean):
            for j in range(len(target)):
                d_mu[lo + j] = weight * by_sd[j]
        else:
            d_mu[min(g, n_mu - 1)] += weight * total
        d_eta[min(g, n_eta - 1)] += weight * by_group[g, D_SIGMA_ETA]
        d_rho[min(g, n_rho - 1)] += weight * by_group[g, D_RHO]
        for k in range(len(d_omega)):
            d_omega[k] += weight * by_group[g, D_OMEGA + k]
    return d_mean, d_eta, d_mu, d_rho, d_omega
