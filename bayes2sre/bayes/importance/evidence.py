"""A model's posterior and evidence, by importance sampling around its modes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayes2sre.bayes.description.part import Draws
from bayes2sre.bayes.description.selection import Selection
from bayes2sre.bayes.importance.modes import (
    Mode,
    climb,
    distinct_modes,
    find_modes,
    first_guess,
    log_posterior,
)
from bayes2sre.bayes.importance.profile import (
    Profile,
    profile_over_sd,
    starts_with_bias,
    starts_without_bias,
    with_further_modes,
)
from bayes2sre.bayes.importance.weighing import Weighing
from bayes2sre.bayes.problem import Problem
from bayes2sre.bayes.start import coefficient_posterior, moment_start
from bayes2sre.core.kernels import DEPTH
from bayes2sre.core.steps import has_headline, side_of

IMPORTANCE, BRIDGE, ROUGH, FAILED = "importance", "bridge", "normal approximation", "failed"
_ROUGH_DRAWS, _APPROACH = 200, 2
_CHECKED_DRAWS = 6
LARGEST_ERROR = 0.3
COARSE, USUAL, FINE = range(3)
_NESTED = (0.4, 3.3), (0.6, DEPTH), (1.4, 1.4 * DEPTH)
"""For each grade: the effort of the integrals under selection, and the depth of the lattices around them."""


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


def density_of(problem: Problem, cores: int | None = 1, grade: int = USUAL) -> Callable[[np.ndarray], np.ndarray]:
    """Integrals inside the lattices over a study's own variables get few nodes. `refined` measures what that costs."""
    if problem.own and problem.steps:
        effort, depth = _NESTED[grade]
    else:
        effort, depth = (1.0, DEPTH) if grade < FINE else (1.4, 1.4 * DEPTH) if problem.own else (2.0, DEPTH)
    return partial(log_posterior, replace(problem, effort=effort), cores=cores, depth=depth - DEPTH * (effort - 1))


def is_costly(problem: Problem) -> bool:
    """Whether each value takes integrals within integrals."""
    return bool(problem.own and problem.description.selection.priors and problem.description.has_two_levels)


def base_modes(plain: Problem, start: Draws | None = None) -> tuple[list[Mode], Profile]:
    """The modes and the profile of the model without bias, from which the modes of any other are sought."""
    start = moment_start(plain) if start is None else start
    density, modes = density_of(plain), find_modes(plain, start) or [first_guess(plain, start)]
    profile = profile_over_sd(plain, density, modes[0])
    if starts := starts_without_bias(profile, modes):
        modes = [mode for mode in with_further_modes(density, modes, starts) if mode.settled] or modes
    return modes, profile


def approach(problem: Problem, plain: Problem, bases: Sequence[Mode], headlines: Sequence[Mode] = ()) -> list[Mode]:
    """Where to seek its modes. For a costly model these are already close, and say how much there is left to gain.

    A search moves little else, so it is added to the modes without it: `bases`, or those of its `headlines` alone.
    """
    guesses = [
        first_guess(problem, start) for base in bases for start in _starts(problem, plain.constrain(base.centre))
    ]
    if not is_costly(problem) or not all(mode.settled for mode in (*bases, *headlines)):
        return guesses
    assert problem.steps is not None
    density, shared, weights = density_of(problem), len(bases[0].centre), len(problem.steps.steps)
    if problem.steps.mechanism != "search":
        return [climb(density, guess) for guess in guesses]
    if has_headline(problem.steps) and not headlines:
        return guesses
    found = []
    for guess, mode in zip(guesses, headlines or bases, strict=True):
        known = np.delete(np.arange(len(guess.centre)), np.arange(shared, shared + weights))
        centre, root = guess.centre.copy(), guess.root.copy()
        centre[known], root[np.ix_(known, known)] = mode.centre, mode.root
        found.append(climb(density, Mode(centre, root), along_axes=True, iterations=_APPROACH))
    return found


def with_modes_on_profile(
    problem: Problem, modes: Sequence[Mode], profile: Profile, cores: int | None = 1
) -> list[Mode]:
    """Add the modes that are reached from the profile. Coarse integrals are enough to tell where to start."""
    if problem is profile.plain:
        starts = starts_without_bias(profile, modes)
    else:
        starts = starts_with_bias(problem, density_of(problem, cores, COARSE), modes, profile)
    return with_further_modes(density_of(problem, cores), modes, starts) if starts else list(modes)


def modes_from(problem: Problem, guesses: Sequence[Mode], profile: Profile | None, cores: int | None = 1) -> list[Mode]:
    """The modes that are reached from the guesses and from the profile, heaviest first."""
    density = density_of(problem, cores)
    close = all(np.isfinite(guess.promise) for guess in guesses)
    modes = distinct_modes(density, guesses, along_axes=True) if close else []
    modes = modes or distinct_modes(density, guesses)
    if not modes or profile is None:
        return modes
    return with_modes_on_profile(problem, modes, profile, cores)


def modes_of(problem: Problem, bases: Sequence[Mode], profile: Profile, cores: int | None = 1) -> list[Mode]:
    """The modes of one model, heaviest first, from those that it has without selection."""
    if problem.steps is None:
        return modes_from(profile.plain, bases, profile, cores)
    return modes_from(problem, approach(problem, profile.plain, bases), profile, cores)


def without_selection(problem: Problem) -> Problem:
    plain = problem.with_parts(selection=Selection({}))
    return replace(plain, sample=plain.sample.ungrouped()) if problem.composite else plain


def start_weighing(
    problem: Problem, modes: list[Mode], rng: np.random.Generator, cores: int | None = 1
) -> Weighing | None:
    return Weighing(density_of(problem, cores), modes, rng) if modes else None


def roughly(mode: Mode, rng: np.random.Generator) -> Evidence:
    """By the normal approximation, for a model that is far too improbable to matter."""
    steps = rng.standard_normal((_ROUGH_DRAWS // 2, len(mode.root))) @ mode.root.T
    weights = np.full(_ROUGH_DRAWS, 1 / _ROUGH_DRAWS)
    return Evidence(ROUGH, mode.centre + np.vstack([steps, -steps]), weights, mode.log_mass, 1 + mode.promise)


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
    if not problem.own and (problem.steps is None or not problem.description.has_two_levels):
        return found
    few = found.vectors[np.searchsorted(np.cumsum(found.weights), (np.arange(_CHECKED_DRAWS) + 0.5) / _CHECKED_DRAWS)]
    gaps = density_of(problem, cores, grade + 1)(few) - density_of(problem, cores, grade)(few)
    error = float(np.hypot(found.error, gaps.std()))
    doubt = found.doubt or doubt_about(error)
    return replace(found, log_evidence=found.log_evidence + gaps.mean(), error=error, doubt=doubt)
