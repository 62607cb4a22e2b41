"""Where the engines begin: at the moment estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.bayes.model.parts.part import Draws, Moments
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.linear import solve_columns
from bayes2sre.frequentist.two_stage import TwoStage


def coefficient_posterior(problem: Problem, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients' mean, and a square root of their covariance, given the other parameters and no selection.

    Exact for normal priors; any other prior is replaced by a normal one like it.
    """
    sample, covariance = problem.sample, problem.covariance(draws)
    location, scale = np.transpose([prior.location_and_scale() for prior in problem.description.mean.priors.values()])
    weighted = solve_columns(covariance, sample.x, covariance.diagonal.ndim - 1)
    precision = weighted @ sample.x.T + np.diag(scale**-2.0)
    units = np.sqrt(np.diagonal(precision, axis1=-2, axis2=-1))[..., None]
    root = np.linalg.inv(np.linalg.cholesky(precision / units / units.mT + 1e-15 * np.eye(len(scale)))).mT / units
    pull = weighted @ (sample.y - sample.fitted(location))
    return location + (root @ (root.mT @ pull[..., None]))[..., 0], root


def coefficient_root(problem: Problem, start: Draws) -> np.ndarray:
    """That square root for the coefficients on their unconstrained scales, in the order of the model's variables."""
    slopes, real = [v for v in problem.variables if v.positions is not None], problem.split(problem.unconstrain(start))
    stretch = np.exp(np.concatenate([np.atleast_1d(v.prior.constrain(real[v.name])[1]) for v in slopes]))
    positions = np.concatenate([np.atleast_1d(variable.positions) for variable in slopes])
    root = coefficient_posterior(problem, start)[1][positions] / stretch[:, None]
    # A bounded coefficient is on a log scale, where a step of more than 1 is never small.
    bounded = np.concatenate([np.full(v.size or 1, any(v.prior.form[1:])) for v in slopes])
    root[bounded] /= np.maximum(1, np.linalg.norm(root[bounded], axis=1, keepdims=True))
    return root


def moment_start(problem: Problem, iterate: bool = True) -> Draws:
    """Starting values from the moment estimator (2SRE), lifted off zero and into the priors' supports.

    Without `iterate`, the variances come from a fit of the mean alone, which is quicker.
    """
    sample = problem.sample if problem.description.has_two_levels else problem.sample.ungrouped()
    with np.errstate(all="ignore"):
        fit = TwoStage(max_iterations=300)(sample) if iterate else None
        converged = fit is not None and np.isfinite(fit.beta).all()
        if fit is None or not converged:
            fit = TwoStage()(replace(sample, x=np.ones((1, sample.groups.n_rows))))
    sds = list(fit.sds.values())
    floor = 0.2 * np.maximum(np.max(sds, axis=0), np.quantile(sample.se, 0.25))
    moments, start = Moments(np.fmax(sds[0], floor), np.fmax(sds[-1], floor)), Draws()
    for part in problem.description.parts:
        start |= part.start(moments, problem.sample.groups)
    converged = converged and not problem.description.mean.offsets  # The moment fit has estimated their coefficients.
    start["coefficients"] = fit.beta if converged or sample.y.ndim > 1 else coefficient_posterior(problem, start)[0]
    return start
