"""The search for further modes, along the profile of the between-study sd.

A few precise studies that agree can be read in two ways: as part of a wide spread, or as the centre of a narrow one,
with the other estimates put down to their own errors, to heavy tails or to bias. Newton's method finds only the reading
that it starts near. Climbing from many starts would cost several times the fit. So the cheap model without bias is
profiled over its sd once, and a model with bias climbs only from a point at which its bias explains much more.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes2sre.bayes.engines.importance.modes import SAME_MODE, Mode, climb, heaviest_first, is_new
from bayes2sre.bayes.model.problem import Problem

Density = Callable[[np.ndarray], np.ndarray]

REACHES_ZERO = 0.45
"""For the posterior sd of the log of an sd. That of a half-normal is 0.7 at its mode."""
_WIDER, _NARROWER = (3.0,), (1 / 4, 1 / 16, 1 / 128)
"""The multiples of the sd at the mode at which it is held."""
_PROFILE_ITERATIONS, _CLIMB_ITERATIONS = 3, 15
_HELD_WIDTH = 0.4
"""A guess at the posterior sd of the held log sd, which the profile does not give."""
_DIFFERENCE, _LONGEST_STEP = 0.5, 2.5
"""For the terms of bias, on their unconstrained scales."""
_ELSEWHERE = 9.0
"""A squared distance from a mode, in the parameters that are not held."""
_LEAST_GAIN = 2.0
"""In log density: how much more the bias must explain at a point than it does at the mode."""
_LARGEST_DROP, _SHOULDER_DROP = 6.0, 3.0
"""In log density below the highest mode: for a point to be climbed from, and to get draws even if it is no mode."""


class ProfilePoint(NamedTuple):
    """The most probable parameters of the model without bias, given its between-study sd."""

    mode: Mode
    drop: float
    """How far its log density is below that of the model's mode."""
    moves_mean: bool
    """Whether its coefficients differ from those nearer to the mode, which leaves bias something else to explain."""


class Profile(NamedTuple):
    plain: Problem
    """The model without bias."""
    base: Mode
    """Its heaviest mode."""
    wider: Sequence[ProfilePoint] = ()
    narrower: Sequence[ProfilePoint] = ()
    """Each side runs from the nearest point to the furthest."""


def _positions(problem: Problem) -> dict[str, np.ndarray]:
    """Where each variable is in a vector. A coefficient goes by its name, since models group them differently."""
    parts = problem.split(np.arange(sum(variable.size or 1 for variable in problem.variables)))
    names, positions = list(problem.description.mean.priors), {}
    for variable in problem.variables:
        places = np.atleast_1d(parts[variable.name])
        if variable.positions is None:
            positions[variable.name] = places
        else:
            columns = np.atleast_1d(variable.positions)
            positions |= {f"coefficient {names[column]}": places[[k]] for k, column in enumerate(columns)}
    return positions


def _sd_position(problem: Problem) -> int:
    positions = _positions(problem)
    return int(positions["sigma_eta" if "sigma_eta" in positions else "sigma_total"][0])


def _marginal(mode: Mode, kept: np.ndarray) -> Mode:
    """The approximation for some parameters alone. The QR decomposition keeps the digits of very unequal scales."""
    return Mode(mode.centre[kept], np.linalg.qr(mode.root[kept].T).R.T)


def profile_over_sd(plain: Problem, density: Density, base: Mode) -> Profile:
    """Hold the between-study sd at multiples of its value at `base`, and maximise `density` over the rest."""
    if not base.settled:
        return Profile(plain, base)
    held, coefficients = _sd_position(plain), np.arange(len(plain.sample.x))
    others, mean = np.delete(np.arange(len(base.centre)), held), _marginal(base, coefficients)

    def given_sd(value: float, vectors: np.ndarray) -> np.ndarray:
        return density(np.insert(vectors, held, value, axis=1))

    def side(multiples: Sequence[float]) -> list[ProfilePoint]:
        rest, before, points = _marginal(base, others), mean, []
        for value in base.centre[held] + np.log(multiples):
            rest = climb(partial(given_sd, value), rest, iterations=_PROFILE_ITERATIONS)
            if not np.isfinite(rest.height):
                break
            centre, root = np.insert(rest.centre, held, value), np.diag(np.full(len(base.centre), _HELD_WIDTH))
            root[np.ix_(others, others)] = rest.root
            if moves_mean := bool(before.squared_distances(centre[coefficients]) > len(coefficients)):
                before = Mode(centre[coefficients], mean.root)
            points.append(ProfilePoint(Mode(centre, root, rest.height), base.height - rest.height, moves_mean))
        return points

    return Profile(plain, base, side(_WIDER), side(_NARROWER))


def _has_sd_of(modes: Sequence[Mode], log_sd: float, held: int) -> bool:
    return any((log_sd - mode.centre[held]) ** 2 < SAME_MODE * mode.root[held] @ mode.root[held] for mode in modes)


def _is_tail_of(mode: Mode, start: Mode, held: int) -> bool:
    """Whether `start` is only the ordinary tail of an sd that may be zero, where nothing else changes."""
    others = np.delete(np.arange(len(mode.centre)), held)
    return bool(
        np.linalg.norm(mode.root[held]) > REACHES_ZERO
        and start.height < mode.height
        and _marginal(mode, others).squared_distances(start.centre[others]) < _ELSEWHERE
    )


def _highest(candidates: Sequence[Mode], modes: Sequence[Mode], held: int) -> list[Mode]:
    """The highest of the candidates that `modes` do not account for, if there is one."""
    left = [start for start in candidates if not any(_is_tail_of(mode, start, held) for mode in modes)]
    return sorted(left, key=lambda start: -start.height)[:1]


def starts_without_bias(profile: Profile, modes: Sequence[Mode]) -> list[Mode]:
    """On each side of the profile, the best point near which its own model may have mass that `modes` leave out."""
    held, starts = _sd_position(profile.plain), []
    for side in (profile.wider, profile.narrower):
        high = [point.mode for point in side if point.drop < _LARGEST_DROP]
        starts += _highest([mode for mode in high if not _has_sd_of(modes, mode.centre[held], held)], modes, held)
    return starts


def _carried_over(problem: Problem, mode: Mode, plain: Problem, point: Mode) -> tuple[Mode, np.ndarray]:
    """A point of `plain` in `problem`, and the positions of the terms of bias, which stay as they are at `mode`."""
    ours, theirs = _positions(problem), _positions(plain)
    our_priors, their_priors = problem.description.mean.priors, plain.description.mean.priors
    # A mean that is pinned at 0 has another prior, and stays there.
    pinned = {f"coefficient {name}" for name, prior in their_priors.items() if prior is not our_priors[name]}
    shared = [name for name in theirs if name not in pinned]
    to, source = (np.concatenate([positions[name] for name in shared]) for positions in (ours, theirs))
    centre, root = mode.centre.copy(), np.diag(np.linalg.norm(mode.root, axis=1))
    centre[to], root[np.ix_(to, to)] = point.centre[source], _marginal(point, source).root
    bias = [place for name, places in ours.items() if name not in theirs for place in places]
    return Mode(centre, root), np.array(bias, dtype=int)


def _with_bias_refitted(density: Density, guess: Mode, bias: np.ndarray) -> Mode:
    """Take one Newton step in each term of bias, and return the highest point that was tried."""
    axes = np.eye(len(guess.centre))[bias]
    tried = guess.centre + _DIFFERENCE * np.vstack([np.zeros(len(guess.centre)), axes, -axes])
    values = density(tried)
    if len(axes) and np.isfinite(values).all():
        (height,), up, down = np.split(values, [1, 1 + len(axes)])
        bend = np.maximum((2 * height - up - down) / _DIFFERENCE**2, 1e-6)
        step = np.clip((up - down) / (2 * _DIFFERENCE) / bend, -_LONGEST_STEP, _LONGEST_STEP)
        tried = np.vstack([tried, guess.centre + step @ axes])
        values = np.append(values, density(tried[-1:]))
    return Mode(tried[values.argmax()], guess.root, values.max())


def starts_with_bias(problem: Problem, density: Density, modes: Sequence[Mode], profile: Profile) -> list[Mode]:
    """The points of the profile near which a model with bias may have mass that its `modes` leave out."""
    best, starts = max(modes, key=lambda mode: mode.height), []
    held, plain_held = _sd_position(problem), _sd_position(profile.plain)
    # The model's own mode may be the narrow one, and then the mode without bias is the other reading.
    for side in ([ProfilePoint(profile.base, 0.0, profile.base.settled)], profile.narrower):
        candidates, worth_trying = [], False
        for point in side:
            worth_trying = worth_trying or point.moves_mean
            if not worth_trying or _has_sd_of(modes, point.mode.centre[plain_held], held):
                continue
            start = _with_bias_refitted(density, *_carried_over(problem, best, profile.plain, point.mode))
            drop = best.height - start.height
            worth_trying = (gain := point.drop - drop) > _LEAST_GAIN
            # Where bias explains more than it does at the mode, it gains about as much again once the mean follows.
            promising = worth_trying and drop - gain < _LARGEST_DROP
            if promising or drop < (_SHOULDER_DROP if point.drop else _LARGEST_DROP):
                candidates.append(start)
        starts += _highest(candidates, modes, held)
    return starts


def with_further_modes(density: Density, modes: Sequence[Mode], starts: Sequence[Mode]) -> list[Mode]:
    """Add the modes that are reached from `starts`. A high start that leads to none is added, as not `settled`."""
    found = list(modes)
    for start in starts:
        reached = climb(density, start, found, iterations=_CLIMB_ITERATIONS)
        candidate = reached if is_new(reached, found) else start
        is_high = candidate.height > max(mode.height for mode in found) - _SHOULDER_DROP
        if is_new(candidate, found) and (candidate.settled or is_high):
            found.append(candidate)
    return heaviest_first(found)
