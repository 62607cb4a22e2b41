"""Where the engines begin: at the moment estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.bayes.problem import Draws, Problem
from bayes2sre.core.covariance import Covariance
from bayes2sre.core.groups import batches
from bayes2sre.core.linear import solve_columns
from bayes2sre.frequentist.two_stage import TwoStage


def coefficient_posterior(problem: Problem, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients' mean, and a square root of their covariance, given the other parameters and no selection.

    Exact for normal priors; any other prior is replaced by a normal one like it.
    """
    sample = problem.sample
    sigma_eta, sigma_mu, rho = problem.spread(draws)
    covariance = Covariance(sample.groups, sample.se, sigma_eta**2, sigma_mu**2, rho)
    location, scale = np.transpose([prior.location_and_scale() for prior in problem.coefficient_priors])
    weighted = solve_columns(covariance, sample.x, sigma_mu.ndim - 1)
    precision = weighted @ sample.x.T + np.diag(scale**-2.0)
    units = np.sqrt(np.diagonal(precision, axis1=-2, axis2=-1))[..., None]
    root = np.linalg.inv(np.linalg.cholesky(precision / units / units.mT + 1e-15 * np.eye(len(scale)))).mT / units
    pull = weighted @ (sample.y - sample.fitted(location))
    return location + (root @ (root.mT @ pull[..., None]))[..., 0], root


def moment_start(problem: Problem, iterate: bool = True) -> Draws:
    """2SRE estimates, lifted off zero and into the priors' supports. `iterate` is for the coefficients' sake."""
    sample = problem.sample if "sigma_eta" in problem.priors else problem.sample.ungrouped()
    with np.errstate(all="ignore"):
        fit = TwoStage(max_iterations=300)(sample) if iterate else None
        converged = fit is not None and np.isfinite(fit.beta).all()
        if fit is None or not converged:
            fit = TwoStage()(replace(sample, x=np.ones((1, sample.groups.n_rows))))
    sds = list(fit.sds.values())
    floor = 0.2 * np.maximum(np.max(sds, axis=0), np.quantile(sample.se, 0.25))
    guesses = {"sigma_eta": sds[0], "sigma_mu": sds[-1], "sigma_total": sds[0]}
    start = {
        name: prior.inside(np.fmax(guesses[name], floor) if name in guesses else np.full(np.shape(floor), 0.5))
        for name, prior in problem.priors.items()
    }
    if problem.free:
        start["z"] = np.zeros(len(sample.groups))
    if problem.selection is not None:
        medians = [prior.inside(0.7) for prior in problem.weight_priors]
        rest = np.cumprod(medians) if problem.selection.monotone else medians
        start["omega"] = np.array(problem.selection.weights or [1.0, *rest])
    start["coefficients"] = fit.beta if converged or sample.y.ndim > 1 else coefficient_posterior(problem, start)[0]
    return start


def within_sd_pilot(problem: Problem, start: Draws) -> tuple[np.ndarray, np.ndarray]:
    """A normal approximation to what each study says about its log sd: a centre and a precision."""
    sample, typical = problem.sample, np.log(start["sigma_mu"])
    residuals = sample.y - sample.fitted(start["coefficients"])
    offsets = np.linspace(-4, 4, 81)[:, None]
    sigma_eta, _, rho = problem.spread(start)
    curves = np.vstack(
        [
            Covariance(sample.groups, sample.se, sigma_eta**2, np.exp(2 * (typical + offsets[some])), rho).log_density(
                residuals
            )
            for some in batches(len(offsets), sample.groups.n_rows)
        ]
    )
    curves -= offsets**2 / 2
    weights = np.exp(curves - curves.max(axis=0))
    weights /= weights.sum(axis=0)
    mean = np.sum(weights * offsets, axis=0)
    variance = np.maximum(np.sum(weights * (offsets - mean) ** 2, axis=0), 1 / (1 + 2 * sample.groups.sizes))
    precision = np.maximum(1 / variance - 1, 0.05)
    return typical + np.clip(mean * (1 + precision) / precision, -5, 5), precision
