"""The search for further modes, along the profile of the posterior over the between-study sd.

A few precise studies that agree can be explained in two ways: as part of a wide spread, or as the centre of a narrow
one, with the other estimates put down to their sampling errors, to heavy tails or to bias. Newton's method finds only
the mode that it starts near, and many starts would cost several times the fit. So the cheap model without bias is
profiled once (`profile_over_sd`): its sd is held at a few values, and the other parameters are maximised. Promising
points of that profile become starts (`starts_without_bias`, `starts_with_bias`), from which `with_further_modes` runs
Newton's method. Throughout, `held` is the position of the log of that sd in a vector of parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes2sre.bayes.engines.importance.modes import SAME_MODE, Mode, by_falling_mass, is_new, newton_search
from bayes2sre.bayes.model.problem import Problem

Density = Callable[[np.ndarray], np.ndarray]

REACHES_ZERO = 0.45
"""An sd may be zero if the posterior sd of its log is above this. For a half-normal that is 0.7 at the mode."""
_WIDER, _NARROWER = (3.0,), (1 / 4, 1 / 16, 1 / 128)
"""The values at which the between-study sd is held, as multiples of its value at the mode."""
_PROFILE_ITERATIONS, _SEARCH_ITERATIONS = 3, 15
_HELD_WIDTH = 0.4
"""A guess at the posterior sd of the held log sd, which the profile does not give."""
_DIFFERENCE, _MAX_STEP = 0.5, 2.5
"""The finite difference and the longest Newton step for the bias parameters, on their unconstrained scales."""
_MIN_SQUARED_DISTANCE = 9.0
"""A point differs from a mode if their squared distance, in the parameters that are not held, is above this."""
_MIN_GAIN = 2.0
"""How much more the bias must add to the log density at a point than at the mode, for the point to be pursued."""
_MAX_DROP, _SHOULDER_DROP = 6.0, 3.0
"""How far below the highest mode a point's log density may be. The first limit is for a start of Newton's method. The
second is for a shoulder, which is a point that is no mode, but is high enough to need a proposal."""


class ProfilePoint(NamedTuple):
    """The most probable parameters of the model without bias, given its between-study sd."""

    mode: Mode
    drop: float
    """How far its log density is below that of the model's mode."""
    moves_mean: bool
    """Whether its coefficients differ from those nearer to the mode, by more than about one posterior sd each. The
    residuals then differ too, so that a model with bias may fit better here than it does at the mode."""


class Profile(NamedTuple):
    """The profile of the model without bias over its between-study sd, on both sides of its main mode."""

    plain: Problem
    """The model without bias."""
    base: Mode
    """Its mode with the most mass."""
    wider: Sequence[ProfilePoint] = ()
    narrower: Sequence[ProfilePoint] = ()
    """Each side runs from the nearest point to the furthest."""


def _positions(problem: Problem) -> dict[str, np.ndarray]:
    """Map each variable to its positions in a vector. Coefficients go by name, since models group them differently."""
    parts = problem.split(np.arange(problem.n_parameters))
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
    """The position in a vector of the between-study sd, or of the total sd in a model that has only that."""
    return int(_positions(problem)[problem.description.study_sd][0])


def _marginal(mode: Mode, kept: np.ndarray) -> Mode:
    """The normal approximation for the `kept` parameters alone. QR keeps the digits of very unequal scales."""
    return Mode(mode.centre[kept], np.linalg.qr(mode.root[kept].T).R.T)


def profile_over_sd(plain: Problem, density: Density, base: Mode) -> Profile:
    """Hold the between-study sd at multiples of its value at `base`, and maximise `density` over the rest."""
    if not base.converged:
        return Profile(plain, base)
    held, coefficients = _sd_position(plain), np.arange(len(plain.sample.x))
    others = np.delete(np.arange(len(base.centre)), held)
    mean = _marginal(base, coefficients)

    def given_sd(value: float, vectors: np.ndarray) -> np.ndarray:
        return density(np.insert(vectors, held, value, axis=1))

    def side(multiples: Sequence[float]) -> list[ProfilePoint]:
        """Walk away from the mode, starting each maximisation where the last one ended."""
        rest, before, points = _marginal(base, others), mean, []
        for value in base.centre[held] + np.log(multiples):
            rest = newton_search(partial(given_sd, value), rest, iterations=_PROFILE_ITERATIONS)
            if not np.isfinite(rest.log_density):
                break
            centre, root = np.insert(rest.centre, held, value), np.diag(np.full(len(base.centre), _HELD_WIDTH))
            root[np.ix_(others, others)] = rest.root
            if moves_mean := bool(before.squared_distances(centre[coefficients]) > len(coefficients)):
                before = Mode(centre[coefficients], mean.root)
            points.append(
                ProfilePoint(Mode(centre, root, rest.log_density), base.log_density - rest.log_density, moves_mean)
            )
        return points

    return Profile(plain, base, side(_WIDER), side(_NARROWER))


def _has_sd_of(modes: Sequence[Mode], log_sd: float, held: int) -> bool:
    """Whether this log sd is within two posterior sds of its value at one of the modes."""
    return any((log_sd - mode.centre[held]) ** 2 < SAME_MODE * mode.root[held] @ mode.root[held] for mode in modes)


def _is_tail_of(mode: Mode, start: Mode, held: int) -> bool:
    """Whether `start` is only the ordinary tail of an sd that may be zero, where nothing else changes."""
    others = np.delete(np.arange(len(mode.centre)), held)
    return bool(
        np.linalg.norm(mode.root[held]) > REACHES_ZERO
        and start.log_density < mode.log_density
        and _marginal(mode, others).squared_distances(start.centre[others]) < _MIN_SQUARED_DISTANCE
    )


def _highest(candidates: Sequence[Mode], modes: Sequence[Mode], held: int) -> list[Mode]:
    """The highest of the candidates that `modes` do not account for, if there is one."""
    left = [start for start in candidates if not any(_is_tail_of(mode, start, held) for mode in modes)]
    return sorted(left, key=lambda start: -start.log_density)[:1]


def starts_without_bias(profile: Profile, modes: Sequence[Mode]) -> list[Mode]:
    """Choose starts for the model without bias: on each side, the best point that `modes` do not account for."""
    held, starts = _sd_position(profile.plain), []
    for side in (profile.wider, profile.narrower):
        high = [point.mode for point in side if point.drop < _MAX_DROP]
        starts += _highest([mode for mode in high if not _has_sd_of(modes, mode.centre[held], held)], modes, held)
    return starts


def _carried_over(problem: Problem, mode: Mode, plain: Problem, point: Mode) -> tuple[Mode, np.ndarray]:
    """Turn a point of `plain` into a guess for `problem`, and return it with the positions of the bias parameters.

    Those parameters keep their values at `mode`.
    """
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
    """Take one Newton step in each parameter at the positions `bias`, and return the highest point that was tried."""
    axes = np.eye(len(guess.centre))[bias]
    tried = guess.centre + _DIFFERENCE * np.vstack([np.zeros(len(guess.centre)), axes, -axes])
    values = density(tried)
    if len(axes) and np.isfinite(values).all():
        (log_density,), up, down = np.split(values, [1, 1 + len(axes)])
        curvature = np.maximum((2 * log_density - up - down) / _DIFFERENCE**2, 1e-6)
        step = np.clip((up - down) / (2 * _DIFFERENCE) / curvature, -_MAX_STEP, _MAX_STEP)
        tried = np.vstack([tried, guess.centre + step @ axes])
        values = np.append(values, density(tried[-1:]))
    return Mode(tried[values.argmax()], guess.root, values.max())


def starts_with_bias(problem: Problem, density: Density, modes: Sequence[Mode], profile: Profile) -> list[Mode]:
    """Choose starts for a model with bias: points of the profile near which its `modes` may leave out some mass.

    The bias parameters are refitted at a point. Its `gain` is how much more they add to the log density there than at
    the best mode. Going outwards, points are tried only once the mean has moved, and for as long as the gain is large.
    """
    best, starts = max(modes, key=lambda mode: mode.log_density), []
    held, plain_held = _sd_position(problem), _sd_position(profile.plain)
    # This model's best mode may have a small sd. The mode without bias is then a candidate too, so it is tried first.
    for side in ([ProfilePoint(profile.base, 0.0, profile.base.converged)], profile.narrower):
        candidates, worth_trying = [], False
        for point in side:
            worth_trying = worth_trying or point.moves_mean
            if not worth_trying or _has_sd_of(modes, point.mode.centre[plain_held], held):
                continue
            start = _with_bias_refitted(density, *_carried_over(problem, best, profile.plain, point.mode))
            drop = best.log_density - start.log_density
            gain = point.drop - drop
            worth_trying = gain > _MIN_GAIN
            # Only the bias parameters were refitted. Refitting the mean as well gains about as much again.
            promising = worth_trying and drop - gain < _MAX_DROP
            if promising or drop < (_SHOULDER_DROP if point.drop else _MAX_DROP):
                candidates.append(start)
        starts += _highest(candidates, modes, held)
    return starts


def with_further_modes(density: Density, modes: Sequence[Mode], starts: Sequence[Mode]) -> list[Mode]:
    """Add the modes that Newton's method reaches from `starts`.

    A start of high density that leads to no new mode is a shoulder of the posterior. It is added too, as not
    `converged`, so that it gets a proposal.
    """
    found = list(modes)
    for start in starts:
        reached = newton_search(density, start, found, iterations=_SEARCH_ITERATIONS)
        candidate = reached if is_new(reached, found) else start
        is_high = candidate.log_density > max(mode.log_density for mode in found) - _SHOULDER_DROP
        if is_new(candidate, found) and (candidate.converged or is_high):
            found.append(candidate)
    return by_falling_mass(found)
