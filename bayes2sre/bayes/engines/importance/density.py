"""A model's log posterior density, at three grades of accuracy in the likelihood's own integrals."""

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
"""For each grade: the effort of the integrals under selection, and the depth of the lattices around them."""


def density_of(problem: Problem, cores: int | None = 1, grade: int = USUAL) -> Callable[[np.ndarray], np.ndarray]:
    """Integrals inside the lattices over a study's own variables get few nodes. `refined` measures what that costs."""
    if problem.study_latents and problem.steps:
        effort, depth = _NESTED[grade]
    else:
        effort, depth = (1.0, DEPTH) if grade < FINE else (1.4, 1.4 * DEPTH) if problem.study_latents else (2.0, DEPTH)
    return partial(log_posterior, replace(problem, effort=effort), cores=cores, depth=depth - DEPTH * (effort - 1))


def is_costly(problem: Problem) -> bool:
    """Whether each value takes integrals within integrals."""
    return bool(problem.study_latents and problem.description.selection.priors and problem.description.has_two_levels)
