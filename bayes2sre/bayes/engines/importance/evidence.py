"""A model's posterior and evidence, by importance sampling around its modes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from bayes2sre.bayes.engines.importance.density import USUAL, density_of, is_costly
from bayes2sre.bayes.engines.importance.modes import Mode
from bayes2sre.bayes.engines.importance.weighing import Weighing
from bayes2sre.bayes.model.problem import Problem

IMPORTANCE, BRIDGE, LAPLACE, FAILED = "importance", "bridge", "normal approximation", "failed"
_LAPLACE_DRAWS = 200
_CHECKED_DRAWS = 6
LARGEST_ERROR = 0.3


@dataclass(frozen=True)
class Evidence:
    method: str
    vectors: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """Draws on the unconstrained scales."""
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    log_evidence: float = np.nan
    error: float = np.nan
    """Its standard error, as for independent draws; the evenly spread ones that are used do better."""
    pareto_k: float = np.nan
    doubt: str = ""

    @property
    def ess(self) -> float:
        return float(1 / np.sum(self.weights**2)) if len(self.weights) else 0.0


def start_weighing(
    problem: Problem, modes: list[Mode], rng: np.random.Generator, cores: int | None = 1
) -> Weighing | None:
    return Weighing(density_of(problem, cores), modes, rng) if modes else None


def laplace_approximation(mode: Mode, rng: np.random.Generator) -> Evidence:
    """By the normal approximation, for a model that is far too improbable to matter."""
    steps = rng.standard_normal((_LAPLACE_DRAWS // 2, len(mode.root))) @ mode.root.T
    weights = np.full(_LAPLACE_DRAWS, 1 / _LAPLACE_DRAWS)
    return Evidence(LAPLACE, mode.centre + np.vstack([steps, -steps]), weights, mode.log_mass, 1 + mode.expected_gain)


def weighed(
    problem: Problem, weighing: Weighing | None, least_ess: float, cores: int | None = 1, grade: int = USUAL
) -> Evidence | None:
    if weighing is None:
        return None
    grade = grade if is_costly(problem) else USUAL
    weighing.density = density_of(problem, cores, grade)
    if (sample := weighing.grow(least_ess)) is None:
        return None
    found = Evidence(IMPORTANCE, sample.vectors, sample.weights, sample.log_evidence, sample.error, sample.pareto_k)
    # An error of the integrals is stated, and is no reason to give up: bridge sampling would use the same ones.
    found = refined(problem, found, cores, grade)
    return found if sample.error < LARGEST_ERROR and np.isfinite(found.error) else None


def doubt_about(error: float) -> str:
    return f"Its log evidence is good only to {error:.1f}." if error > LARGEST_ERROR else ""


def refined(problem: Problem, found: Evidence, cores: int | None = 1, grade: int = USUAL) -> Evidence:
    """Corrected for the error of the likelihood's own integrals, whose variation joins the error."""
    if not problem.study_latents and (problem.steps is None or not problem.description.has_two_levels):
        return found
    few = found.vectors[np.searchsorted(np.cumsum(found.weights), (np.arange(_CHECKED_DRAWS) + 0.5) / _CHECKED_DRAWS)]
    gaps = density_of(problem, cores, grade + 1)(few) - density_of(problem, cores, grade)(few)
    error = float(np.hypot(found.error, gaps.std()))
    doubt = found.doubt or doubt_about(error)
    return replace(found, log_evidence=found.log_evidence + gaps.mean(), error=error, doubt=doubt)
