"""Finding the modes of a model with bias, starting from those of the same model without it.

Throughout, `plain` is the model without bias, and `bases` are its modes. `modes_of` is the whole search: it takes the
guesses of `starting_points`, and `modes_from` runs Newton's method from them and from the profile.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes2sre.bayes.engines.importance.modes import (
    COARSE,
    Mode,
    by_falling_mass,
    density_of,
    distinct_modes,
    find_modes,
    first_guess,
    is_new,
    newton_search,
)
from bayes2sre.bayes.engines.importance.profile import (
    Profile,
    profile_over_sd,
    starts_with_bias,
    starts_without_bias,
    with_further_modes,
)
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.parts.selection import Selection
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.model.start import coefficient_posterior, moment_start
from bayes2sre.core.steps import has_headline, side_of

_PRELIMINARY_STEPS = 2
"""The Newton steps that bring a guess for a costly model close to its mode."""


def base_modes(plain: Problem, start: Draws | None = None, cores: int | None = 1) -> tuple[list[Mode], Profile]:
    """Find the modes of the model without bias, and its profile over the between-study sd.

    The search for any other model's modes starts from these. If Newton's method fails, the one "mode" is the
    unconverged first guess.
    """
    start = moment_start(plain) if start is None else start
    density = density_of(plain, cores)
    modes = find_modes(plain, start, cores) or [first_guess(plain, start)]
    if plain.description.has_heavy_tails and modes[0].converged:
        modes = _with_other_tails(plain, start, modes, cores)
    profile = profile_over_sd(plain, density, modes[0])
    if starts := starts_without_bias(profile, modes):
        modes = [mode for mode in with_further_modes(density, modes, starts) if mode.converged] or modes
    return modes, profile


def _with_other_tails(plain: Problem, start: Draws, modes: list[Mode], cores: int | None) -> list[Mode]:
    """Add the modes that explain outlying studies in another way.

    They may be the very heavy tail of a narrow spread, part of a wide spread, or studies with a large sd of their own.
    """
    best, sd = plain.constrain(modes[0].centre), plain.description.study_sd
    changes = [(best, {"nu": 1.0, sd: best[sd] / 4}), (best, {"nu": 20.0, sd: best[sd] * 4, "kappa": 0.5})]
    if plain.description.has_free_within:
        changes += [(start, {"nu": 1.0, sd: start[sd] / 4, "kappa": 1.0}), (best, {"nu": 20.0, "kappa": 2.5})]
    priors, density, found = {v.name: v.prior for v in plain.variables}, density_of(plain, cores), list(modes)
    for point, changed in changes:
        moved = {name: priors[name].inside(np.array(value)) for name, value in changed.items() if name in priors}
        mode = newton_search(density, first_guess(plain, point | moved), found)
        if mode.converged and is_new(mode, found):
            found.append(mode)
    return by_falling_mass(found)


def starting_points(
    problem: Problem, plain: Problem, bases: Sequence[Mode], headlines: Sequence[Mode] = ()
) -> list[Mode]:
    """Return the points from which Newton's method should seek the modes of a model with bias.

    For most models these are rough guesses. For a costly one they are already moved close to a mode, so that their
    `expected_gain` is finite.

    Selection by `search` hardly moves the other parameters. So its weights are added to the modes of the model without
    that stage, which are `bases`, or `headlines` if a headline stage follows, and only two Newton steps are taken.
    """
    guesses = [
        first_guess(problem, start) for base in bases for start in _starts(problem, plain.constrain(base.centre))
    ]
    # A costly likelihood nests selection integrals inside those over study-level latent variables.
    is_costly = problem.study_latents and problem.description.selection.priors and problem.description.has_two_levels
    if not is_costly or not all(mode.converged for mode in (*bases, *headlines)):
        return guesses
    assert problem.steps is not None
    density = density_of(problem)
    if problem.steps.mechanism != "search":
        return [newton_search(density, guess) for guess in guesses]
    if has_headline(problem.steps) and not headlines:
        return guesses
    # In a vector, the search's weights follow the parameters that the model without bias has too.
    n_shared, n_weights = len(bases[0].centre), len(problem.steps.steps)
    found = []
    for guess, mode in zip(guesses, headlines or bases, strict=True):
        known = np.delete(np.arange(len(guess.centre)), np.arange(n_shared, n_shared + n_weights))
        centre, root = guess.centre.copy(), guess.root.copy()
        centre[known], root[np.ix_(known, known)] = mode.centre, mode.root
        found.append(newton_search(density, Mode(centre, root), along_axes=True, iterations=_PRELIMINARY_STEPS))
    return found


def _starts(problem: Problem, base: Draws) -> list[Draws]:
    """Return starting values for a model with bias, from the parameters `base` at a mode of the model without it.

    The first has mild selection. Where a second mode is sought, another has strong selection from a wider spread.
    """
    selection, priors = problem.description.selection, list(problem.description.mean.priors.values())
    near = base | selection.at(0.6)
    # A funnel term starts at its GLS value, unless its prior rules that out.
    coefficients = base["coefficients"]
    shared = len(coefficients)
    if len(priors) > shared:
        coefficients = coefficient_posterior(problem, near)[0]
    if not all(
        prior.inside(value) == value for prior, value in zip(priors[shared:], coefficients[shared:], strict=True)
    ):
        coefficients = np.append(base["coefficients"], [prior.inside(0.1) for prior in priors[shared:]])
    location, width = priors[0].location_and_scale()
    coefficients = np.append(np.clip(coefficients[0], location - 3 * width, location + 3 * width), coefficients[1:])
    near["coefficients"] = coefficients
    if (
        problem.steps is None
        or problem.study_latents
        or (problem.steps.mechanism == "search" and problem.description.has_two_levels)
    ):
        return [near]
    # Strong selection can have a second mode, where the estimates are the favoured tail of a wide spread. It is sought
    # where the likelihood is cheap. A search within studies also marks their spread, which pins its weights down.
    sample, side = problem.sample, side_of(problem.steps)
    shift = -side * sample.scale if side else -coefficients[0] / 2
    far = near | selection.at(0.05) | {name: 1.5 * base[name] for name in problem.description.sds}
    return [near, far | {"coefficients": np.append(coefficients[0] + np.clip(shift, -width, width), coefficients[1:])}]


def modes_from(problem: Problem, guesses: Sequence[Mode], profile: Profile | None, cores: int | None = 1) -> list[Mode]:
    """Find the modes by Newton's method from the guesses, and from any profile. The one with most mass is first."""
    density = density_of(problem, cores)
    # Guesses that Newton's method has already moved have good correlations, so the cheap search is tried first.
    close = all(np.isfinite(guess.expected_gain) for guess in guesses)
    modes = distinct_modes(density, guesses, along_axes=True) if close else []
    modes = modes or distinct_modes(density, guesses)
    if not modes or profile is None:
        return modes
    if problem is profile.plain:
        starts = starts_without_bias(profile, modes)
    else:  # Coarse integrals are enough to choose the points of the profile.
        starts = starts_with_bias(problem, density_of(problem, cores, COARSE), modes, profile)
    return with_further_modes(density, modes, starts)


def modes_of(problem: Problem, bases: Sequence[Mode], profile: Profile, cores: int | None = 1) -> list[Mode]:
    """Find all the modes of one model from those that it has without selection. The one with most mass is first."""
    if problem.steps is None:
        return modes_from(profile.plain, bases, profile, cores)
    return modes_from(problem, starting_points(problem, profile.plain, bases), profile, cores)


def without_selection(problem: Problem) -> Problem:
    """Return the same model without selection. A composite likelihood's rows stay independent."""
    plain = problem.with_parts(selection=Selection({}))
    return replace(plain, sample=plain.sample.ungrouped()) if problem.composite else plain
