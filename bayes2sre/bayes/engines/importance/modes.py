"""The modes of a posterior whose studies have no variables of their own left, found from its values alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.model.start import coefficient_root
from bayes2sre.core.kernels import DEPTH

_MOST_PARAMETERS = 50
"""The cost of a curvature grows with their square."""
_PROBE = 0.4
"""The step of the differences, in posterior sds: long enough that the error of a quadrature does not show."""
_LENGTHS = np.array([4.0, 2.0, 1.0, 0.5, 0.2, 0.05])
_MOST_ITERATIONS = 40
_SHORT_STEP, _TRUSTING_ITERATIONS = 4.0, 4
"""An early step of under two sds is taken without a search along it."""
SAME_MODE = 4.0
_NEGLIGIBLE = 10.0
_FARTHEST = 200.0
SMOOTH_DEPTH = 9.0


def log_posterior(problem: Problem, vectors: np.ndarray, cores: int | None = 1, depth: float = DEPTH) -> np.ndarray:
    """Prior times likelihood, on the unconstrained scales."""
    values, parts = np.zeros(len(vectors)), problem.split(vectors)
    with np.errstate(all="ignore"):
        for variable in problem.variables:
            real = parts[variable.name]
            constrained, log_slope = variable.prior.constrain(real)
            terms = variable.prior.log_density(constrained) + log_slope
            terms = np.where((np.abs(real) < _FARTHEST) | (not any(variable.prior.form[1:])), terms, -np.inf)
            values += terms.reshape(len(vectors), -1).sum(axis=1)
        if (inside := np.isfinite(values)).any():
            draws = problem.constrain(vectors[inside])
            values[inside] += pointwise.log_likelihood(problem, draws, cores, depth).sum(axis=1)
    return np.where(np.isfinite(values), values, -np.inf)


@dataclass(frozen=True)
class Mode:
    """A normal approximation, on the unconstrained scales."""

    centre: np.ndarray
    root: np.ndarray
    """Of the covariance."""
    height: float = -np.inf
    settled: bool = False
    expected_gain: float = np.inf
    """The part of `height` that the last step was expected to gain, and that was not checked."""

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.root)[1] + len(self.root) / 2 * np.log(2 * np.pi)

    def squared_distances(self, vectors: np.ndarray) -> np.ndarray:
        return np.sum(((vectors - self.centre) @ self._inverse.T) ** 2, axis=-1)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.root)


def first_guess(problem: Problem, start: Draws) -> Mode:
    centre, slopes = problem.unconstrain(start), coefficient_root(problem, start)
    root = np.diag(
        np.concatenate([np.minimum(0.2, v.prior.width_on_line() * np.ones(v.size or 1)) for v in problem.variables])
    )
    root[: len(slopes), : len(slopes)] = slopes
    return Mode(centre, root)


def climb(
    density: Callable[[np.ndarray], np.ndarray],
    guess: Mode,
    known: Sequence[Mode] = (),
    along_axes: bool = False,
    iterations: int = _MOST_ITERATIONS,
) -> Mode:
    """Newton's method, with differences along the axes of the latest approximation, each set in one batch.

    It stops on reaching a mode that is `known`. `along_axes` trusts the guess's correlations, which is far cheaper.
    """
    centre, root, size, expected_gain = guess.centre, guess.root, len(guess.centre), np.inf
    axes, (first, second) = np.eye(size), np.triu_indices(0 if along_axes else size, 1)
    stencil = _PROBE * np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]])
    for iteration in range(iterations):
        if near := [mode for mode in known if mode.squared_distances(centre) < SAME_MODE]:
            return near[0]
        values = density(centre + stencil @ root.T)
        (height,), up, down, both = np.split(values, [1, 1 + size, 1 + 2 * size])
        if not np.isfinite(height):
            break
        if not np.isfinite(values).all():
            root = root / 4
            continue
        curvature = np.diag(up + down - 2 * height)
        curvature[first, second] = curvature[second, first] = both - up[first] - up[second] + height
        bends, turn = np.linalg.eigh(-curvature / _PROBE**2)
        scales = np.clip(np.abs(bends), 0.1, 1e4) ** -0.5
        root, step = root @ turn * scales, scales * ((up - down) @ turn) / (2 * _PROBE)
        steady = bool(np.all((bends > 0.2) & (bends < 5)))
        if steady and step @ step < 0.5:
            return Mode(centre + root @ step, root, height + step @ step / 2, True, step @ step / 2)
        expected_gain = step @ step / 2
        if step @ step < _SHORT_STEP and iteration < _TRUSTING_ITERATIONS:
            centre, height = centre + root @ step, height + expected_gain
            continue
        trials = centre + _LENGTHS[:, None] * (root @ step)
        reached = density(trials)
        if reached.max() > height:
            centre, height = trials[reached.argmax()], reached.max()
        elif steady:
            return Mode(centre, root, height, True, 0.0)
    return Mode(centre, root, height, False, expected_gain)


def is_new(mode: Mode, known: Iterable[Mode]) -> bool:
    return all(other.squared_distances(mode.centre) > SAME_MODE for other in known)


def distinct_modes(
    density: Callable[[np.ndarray], np.ndarray], guesses: Iterable[Mode], along_axes: bool = False
) -> list[Mode]:
    """Those that matter, heaviest first. There are none if there are too many parameters."""
    modes: list[Mode] = []
    most = _MOST_ITERATIONS // 4 if along_axes else _MOST_ITERATIONS
    for guess in guesses:
        if len(guess.centre) > _MOST_PARAMETERS:
            break
        mode = climb(density, guess, modes, along_axes, most)
        if mode.settled and is_new(mode, modes):
            modes.append(mode)
    return heaviest_first(modes)


def heaviest_first(modes: Iterable[Mode]) -> list[Mode]:
    """Sort modes by their mass, and drop those with a negligible share of it."""
    modes = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def find_modes(problem: Problem, start: Draws) -> list[Mode]:
    """An estimated rho can have one near 1 as well as one below."""
    starts = [start]
    if (prior := problem.description.correlation.priors.get("rho")) is not None:
        starts = [start | {"rho": prior.inside(np.array(rho))} for rho in (0.3, 0.99)]
    density = partial(log_posterior, problem, depth=SMOOTH_DEPTH)
    return distinct_modes(density, (first_guess(problem, point) for point in starts))
