"""Widening the posterior of a composite likelihood until its covariance is the cluster-robust (sandwich) one."""

from __future__ import annotations

import numpy as np

from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.pointwise import log_likelihood
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.errors import ConvergenceError
from bayes2sre.text.advice import option_name

_STEP = 1e-3


def widen(problem: Problem, draws: Draws) -> tuple[Draws, float]:
    """Stretch the draws about their median, on the unconstrained scale. Also returns the largest stretch.

    The posterior covariance stands in for the sandwich's bread, so where it is the identity the target is the sum of
    the studies' squared scores. No direction is narrowed: that would discard the prior's own uncertainty.

    The likelihood is even in sigma_total, so that sd is stretched as it is and then folded at zero. On the log scale,
    the long left tail of an sd near zero would be thrown far to the right.
    """
    real = problem.unconstrain(draws)
    sd_position = len(problem.sample.x)  # The position of sigma_total, which follows the coefficients.
    ((name, prior),) = problem.description.within.priors.items()
    folded = prior.support == (0, np.inf)
    if folded:
        real[..., sd_position] = draws[name]
    flat = real.reshape(-1, real.shape[-1])
    centre = np.median(flat, axis=0)
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(flat.T)))
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(
            f"There are too few distinct draws to make the posterior cluster-robust. Raise {option_name('draws')}."
        ) from error

    def at(points: np.ndarray) -> Draws:
        if folded:
            points[..., sd_position] = prior.unconstrain(np.abs(points[..., sd_position]))
        return problem.constrain(points)

    up, down = (log_likelihood(problem, at(centre + sign * _STEP * root.T)) for sign in (1, -1))
    scores = (up - down) / (2 * _STEP)
    meat = scores.shape[1] * np.atleast_2d(np.cov(scores)) if scores.shape[1] > 1 else np.eye(len(root))
    variances, axes = np.linalg.eigh(meat)
    stretches = np.sqrt(np.maximum(variances, 1))
    transform = root @ (axes * stretches) @ axes.T @ np.linalg.inv(root)
    return at(centre + (real - centre) @ transform.T), float(stretches.max())
