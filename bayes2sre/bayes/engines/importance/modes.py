"""A model's log posterior density at three levels of accuracy, and its modes with their Laplace approximations.

The modes are found by Newton's method. Study-level latent variables are integrated out, and derivatives are finite
differences, so only values of the log posterior are needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.model.start import coefficient_root
from bayes2sre.core.kernels import DEPTH

_MAX_PARAMETERS = 50
"""No mode is sought with more parameters, since the cost of a Hessian grows with the square of their number."""
_DIFFERENCE_STEP = 0.4
"""The step of the finite differences, in posterior sds: long enough that the error of a quadrature does not show."""
_LINE_SEARCH_LENGTHS = np.array([4.0, 2.0, 1.0, 0.5, 0.2, 0.05])
"""The multiples of a Newton step that the line search tries."""
_MAX_ITERATIONS = 40
_SHORT_STEP, _UNCHECKED_ITERATIONS = 4.0, 4
"""In the first few iterations, a step with a squared length below this (two sds) needs no line search."""
SAME_MODE = 4.0
"""A point within this squared Mahalanobis distance of a mode belongs to that mode."""
_NEGLIGIBLE = 10.0
"""A mode is dropped if its log mass is this far below the largest."""
_MAX_UNCONSTRAINED = 200.0
"""The largest unconstrained value of a bounded parameter. Beyond it the density is taken to be 0."""
SMOOTH_DEPTH = 9.0
"""The depth of the likelihood's integrals at which it is smooth enough for finite differences."""
COARSE, USUAL, FINE = range(3)


_NESTED = (0.4, 3.3), (0.6, DEPTH), (1.4, 1.4 * DEPTH)
"""For each accuracy: the effort of the integrals under selection, and the depth of the lattices around them."""


def log_posterior(problem: Problem, vectors: np.ndarray, cores: int | None = 1, depth: float = DEPTH) -> np.ndarray:
    """Compute the log of prior times likelihood, with the Jacobian, at each row of unconstrained parameters."""
    values, parts = np.zeros(len(vectors)), problem.split(vectors)
    with np.errstate(all="ignore"):
        for variable in problem.variables:
            real = parts[variable.name]
            constrained, log_jacobian = variable.prior.constrain(real)
            terms = variable.prior.log_density(constrained) + log_jacobian
            terms = np.where((np.abs(real) < _MAX_UNCONSTRAINED) | (not any(variable.prior.form[1:])), terms, -np.inf)
            values += terms.reshape(len(vectors), -1).sum(axis=1)
        if (inside := np.isfinite(values)).any():
            values[inside] += pointwise.log_likelihood(problem, problem.constrain(vectors[inside]), cores, depth).sum(1)
    return np.where(np.isfinite(values), values, -np.inf)


@dataclass(frozen=True)
class Mode:
    """A normal approximation to the posterior on the unconstrained scales: at a mode, or at a guess for one."""

    centre: np.ndarray
    root: np.ndarray
    """A square root of the covariance, which is `root @ root.T`."""
    log_density: float = -np.inf
    """The unnormalised log posterior at the centre."""
    converged: bool = False
    """Whether Newton's method converged here."""
    expected_gain: float = np.inf
    """The rise in log density that the last Newton step predicted, and that was not checked; infinite before any step.
    """

    @property
    def log_mass(self) -> float:
        """The Laplace approximation to the log of the posterior's integral around this mode."""
        return self.log_density + np.linalg.slogdet(self.root)[1] + len(self.root) / 2 * np.log(2 * np.pi)

    def squared_distances(self, vectors: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distance of each vector from the centre."""
        return np.sum(((vectors - self.centre) @ self._inverse.T) ** 2, axis=-1)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.root)


def first_guess(problem: Problem, start: Draws) -> Mode:
    """Make a rough normal approximation at `start`: the coefficients' GLS covariance, and small sds for the rest."""
    centre, gls_root = problem.unconstrain(start), coefficient_root(problem, start)
    root = np.diag(
        np.concatenate([np.minimum(0.2, v.prior.width_on_line() * np.ones(v.size or 1)) for v in problem.variables])
    )
    root[: len(gls_root), : len(gls_root)] = gls_root
    return Mode(centre, root)


def newton_search(
    density: Callable[[np.ndarray], np.ndarray],
    guess: Mode,
    known: Sequence[Mode] = (),
    along_axes: bool = False,
    iterations: int = _MAX_ITERATIONS,
) -> Mode:
    """Maximise a log density by Newton's method from `guess`, and return the normal approximation where it stops.

    Each iteration takes finite differences along the axes of the latest approximation, in one batch. In those
    coordinates the Hessian is close to minus the identity once the approximation is good. The search stops early on
    reaching a mode that is `known`. `along_axes` trusts the guess's correlations and skips the mixed derivatives, which
    is far cheaper.
    """
    centre, root = guess.centre, guess.root
    size, expected_gain = len(centre), np.inf
    axes = np.eye(size)
    first, second = np.triu_indices(0 if along_axes else size, 1)
    # The centre, a step up and down each axis, and a step up each pair of axes.
    stencil = _DIFFERENCE_STEP * np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]])
    for iteration in range(iterations):
        if near := [mode for mode in known if mode.squared_distances(centre) < SAME_MODE]:
            return near[0]
        values = density(centre + stencil @ root.T)
        (log_density,), up, down, both = np.split(values, [1, 1 + size, 1 + 2 * size])
        if not np.isfinite(log_density):
            break
        if not np.isfinite(values).all():  # The stencil reaches outside the support.
            root = root / 4
            continue
        curvature = np.diag(up + down - 2 * log_density)
        curvature[first, second] = curvature[second, first] = both - up[first] - up[second] + log_density
        eigenvalues, eigenvectors = np.linalg.eigh(-curvature / _DIFFERENCE_STEP**2)
        # Rescale the axes to unit curvature. The Newton step is then the gradient, and its length is in sds.
        scales = np.clip(np.abs(eigenvalues), 0.1, 1e4) ** -0.5
        root = root @ eigenvectors * scales
        step = scales * ((up - down) @ eigenvectors) / (2 * _DIFFERENCE_STEP)
        curvature_is_stable = bool(np.all((eigenvalues > 0.2) & (eigenvalues < 5)))
        if curvature_is_stable and step @ step < 0.5:
            return Mode(centre + root @ step, root, log_density + step @ step / 2, True, step @ step / 2)
        expected_gain = step @ step / 2
        if step @ step < _SHORT_STEP and iteration < _UNCHECKED_ITERATIONS:
            centre, log_density = centre + root @ step, log_density + expected_gain
            continue
        trials = centre + _LINE_SEARCH_LENGTHS[:, None] * (root @ step)
        reached = density(trials)
        if reached.max() > log_density:
            centre, log_density = trials[reached.argmax()], reached.max()
        elif curvature_is_stable:
            return Mode(centre, root, log_density, True, 0.0)
    return Mode(centre, root, log_density, False, expected_gain)


def is_new(mode: Mode, known: Iterable[Mode]) -> bool:
    """Whether a mode lies outside all the known ones."""
    return all(other.squared_distances(mode.centre) > SAME_MODE for other in known)


def distinct_modes(
    density: Callable[[np.ndarray], np.ndarray], guesses: Iterable[Mode], along_axes: bool = False
) -> list[Mode]:
    """Run Newton's method from each guess, and return the distinct modes that matter, by falling mass.

    There are none if there are too many parameters.
    """
    modes: list[Mode] = []
    iterations = _MAX_ITERATIONS // 4 if along_axes else _MAX_ITERATIONS
    for guess in guesses:
        if len(guess.centre) > _MAX_PARAMETERS:
            break
        mode = newton_search(density, guess, modes, along_axes, iterations)
        if mode.converged and is_new(mode, modes):
            modes.append(mode)
    return by_falling_mass(modes)


def by_falling_mass(modes: Iterable[Mode]) -> list[Mode]:
    """Sort modes by their mass, and drop those with a negligible share of it."""
    modes = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def find_modes(problem: Problem, start: Draws, cores: int | None = 1) -> list[Mode]:
    """Find the modes near `start`. An estimated rho gets two starts, since it can have a mode near 1 and one below."""
    starts = [start]
    if (prior := problem.description.correlation.priors.get("rho")) is not None:
        starts = [start | {"rho": prior.inside(np.array(rho))} for rho in (0.3, 0.99)]
    density = partial(log_posterior, problem, cores=cores, depth=SMOOTH_DEPTH)
    return distinct_modes(density, (first_guess(problem, point) for point in starts))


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
