"""Each member's posterior and evidence: by importance sampling, or where that fails by NUTS and bridge sampling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayes2sre.bayes import pointwise
from bayes2sre.bayes.description.part import Draws
from bayes2sre.bayes.importance.bridge import bridge
from bayes2sre.bayes.importance.modes import distinct_modes, first_guess, log_posterior
from bayes2sre.bayes.importance.weighing import Weighing
from bayes2sre.bayes.inference import Inference
from bayes2sre.bayes.posterior import Settings
from bayes2sre.bayes.problem import Problem
from bayes2sre.bayes.start import coefficient_posterior
from bayes2sre.core.kernels import DEPTH
from bayes2sre.core.steps import side_of
from bayes2sre.errors import Bayes2SREError, ConvergenceError

IMPORTANCE, BRIDGE, FAILED = "importance", "bridge", "failed"
_CHECKED_DRAWS = 6
_LARGEST_ERROR = 0.3
_THRIFTY_EFFORT = 0.6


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


def density_of(problem: Problem, cores: int | None = 1) -> Callable[[np.ndarray], np.ndarray]:
    """A search inside the lattices over a study's own variables gets few nodes. `_refined` measures what that costs."""
    effort = _THRIFTY_EFFORT if problem.own and problem.steps else 1.0
    return partial(log_posterior, replace(problem, effort=effort), cores=cores, depth=DEPTH * (2 - effort))


def start_weighing(problem: Problem, bases: Sequence[Draws], rng: np.random.Generator) -> Weighing | None:
    """Around the member's modes, which are sought from those of the model without bias."""
    starts = [start for base in bases for start in _starts(problem, base)]
    density = density_of(problem)
    modes = distinct_modes(density, (first_guess(problem, start) for start in starts))
    return Weighing(density, modes, rng) if modes else None


def _starts(problem: Problem, base: Draws) -> list[Draws]:
    selection, priors = problem.description.selection, list(problem.description.mean.priors.values())
    near = base | selection.at(0.6)
    # A funnel term starts at its GLS value, unless its prior rules that out.
    shared = len(coefficients := base["coefficients"])
    coefficients = coefficients if len(priors) == shared else coefficient_posterior(problem, near)[0]
    if not all(
        prior.inside(value) == value for prior, value in zip(priors[shared:], coefficients[shared:], strict=True)
    ):
        coefficients = np.append(base["coefficients"], [prior.inside(0.1) for prior in priors[shared:]])
    location, width = priors[0].location_and_scale()
    coefficients = np.append(np.clip(coefficients[0], location - 3 * width, location + 3 * width), coefficients[1:])
    near["coefficients"] = coefficients
    if (
        problem.steps is None
        or problem.own
        or (problem.steps.mechanism == "search" and problem.description.has_two_levels)
    ):
        return [near]
    # Strong selection can have a second mode, where the estimates are the favoured tail of a wide spread. It is sought
    # where the likelihood is cheap. A search within studies also marks their spread, which pins its weights down.
    sample, side = problem.sample, side_of(problem.steps)
    shift = -side * sample.scale if side else -coefficients[0] / 2
    far = near | selection.at(0.05) | {name: 1.5 * base[name] for name in base if name.startswith("sigma_")}
    return [near, far | {"coefficients": np.append(coefficients[0] + np.clip(shift, -width, width), coefficients[1:])}]


def weighed(problem: Problem, weighing: Weighing | None, least_ess: float) -> Evidence | None:
    if weighing is None or (sample := weighing.grow(least_ess)) is None:
        return None
    found = Evidence(IMPORTANCE, sample.vectors, sample.weights, sample.log_evidence, sample.error, sample.pareto_k)
    found = _refined(problem, found)
    return found if found.error < _LARGEST_ERROR else None


def _refined(problem: Problem, found: Evidence) -> Evidence:
    """Corrected for the error of the likelihood's own integrals, whose variation joins the error."""
    if not problem.own and (problem.steps is None or not problem.description.has_two_levels):
        return found
    few = found.vectors[np.searchsorted(np.cumsum(found.weights), (np.arange(_CHECKED_DRAWS) + 0.5) / _CHECKED_DRAWS)]
    gaps = log_posterior(replace(problem, effort=1.4 if problem.own else 2.0), few) - density_of(problem)(few)
    return replace(found, log_evidence=found.log_evidence + gaps.mean(), error=float(np.hypot(found.error, gaps.std())))


def bridged(problem: Problem, settings: Settings, rng: np.random.Generator) -> Evidence:
    try:
        fit = Inference.run(replace(problem, integrated=False), replace(settings, progressbar=False), "nuts")
        vectors = problem.unconstrain(pointwise.flatten(fit.posterior.draws))
        efficiency = min(1.0, fit.convergence["ess_bulk"].min() / len(vectors))
        log_evidence, error = bridge(density_of(problem, settings.cores), vectors, efficiency, rng)
        if not np.isfinite(log_evidence + error):
            raise ConvergenceError("Its evidence could not be estimated.")
    except (Bayes2SREError, np.linalg.LinAlgError) as failure:
        return Evidence(FAILED, doubt=str(failure))
    doubts = [str(notice) for notice in fit.convergence_notices()]
    doubts += [f"Its log evidence is good only to {error:.1f}."] * (error > _LARGEST_ERROR)
    weights = np.full(len(vectors), 1 / len(vectors))
    return _refined(problem, Evidence(BRIDGE, vectors, weights, log_evidence, error, doubt=" ".join(doubts[:1])))
