"""A model's log posterior density, at three levels of accuracy in the likelihood's numerical integrals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayes2sre.bayes.engines.importance.modes import log_posterior
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.kernels import DEPTH

COARSE, USUAL, FINE = range(3)


_NESTED = (0.4, 3.3), (0.6, DEPTH), (1.4, 1.4 * DEPTH)
"""For each accuracy: the effort of the integrals under selection, and the depth of the lattices around them."""


def density_of(problem: Problem, cores: int | None = 1, accuracy: int = USUAL) -> Callable[[np.ndarray], np.ndarray]:
    """Return the unnormalised log posterior, as a function of rows of unconstrained parameters.

    `effort` multiplies the number of quadrature nodes, and `depth` is how far below its peak a log integrand is
    followed. Selection integrals that are nested in those over study-level latent variables get few nodes;
    `corrected_for_quadrature` measures the error that this causes.
    """
    if problem.study_latents and problem.steps:
        effort, depth = _NESTED[accuracy]
    elif accuracy < FINE:
        effort, depth = 1.0, DEPTH
    elif problem.study_latents:
        effort, depth = 1.4, 1.4 * DEPTH
    else:
        effort, depth = 2.0, DEPTH
    depth -= DEPTH * (effort - 1)
    return partial(log_posterior, replace(problem, effort=effort), cores=cores, depth=depth)
