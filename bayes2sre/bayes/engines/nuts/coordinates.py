"""The posterior in the sampler's coordinates, where the start is 0 and the coefficients are decorrelated."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes2sre.bayes.engines.exact.grid import Integrand, has_separate_modes, scan_peaks
from bayes2sre.bayes.engines.exact.quadrature import integrate
from bayes2sre.bayes.engines.importance.mode_search import base_modes, modes_from, starting_points, without_selection
from bayes2sre.bayes.engines.importance.modes import Mode, is_new, log_posterior
from bayes2sre.bayes.engines.importance.profile import REACHES_ZERO, Profile
from bayes2sre.bayes.engines.nuts import buffers, compiled
from bayes2sre.bayes.engines.nuts.pilot import RESCALINGS
from bayes2sre.bayes.model.parts.levels import Levels
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.priors import Prior
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.model.start import coefficient_posterior, coefficient_root, moment_start
from bayes2sre.core.likelihood import check_affordable
from bayes2sre.errors import ConvergenceError

_FAR_OUT = 100.0
"""A distance in prior sds. From a moment estimate further out than this, the chains would not reach the posterior."""
_MIN_SHARE = 0.01
_DEEP_VALLEY = np.log(100.0)
_MAX_SEARCHED_PARAMETERS = 20
"""With more parameters, seeking the modes under selection would take as long as the sampling."""


class Start(NamedTuple):
    """The point at which the chains start, with what the search for it learned about the posterior."""

    draws: Draws
    separate_modes: bool = False
    """Whether another mode matters, which the chains may not reach."""
    root: np.ndarray | None = None
    """A square root of the posterior covariance, if it is roughly known. Additional random effects are left out."""


def find_start(problem: Problem) -> Start:
    """Choose the start: the moment estimates, or the main mode of the nearest model whose modes can be found."""
    start = moment_start(problem)
    plain = without_selection(problem).with_parts(levels=Levels({})).marginal
    location, width = np.transpose([prior.location_and_scale() for prior in problem.description.mean.priors.values()])
    if np.any(np.abs(start["coefficients"] - location) > _FAR_OUT * width):
        start["coefficients"] = coefficient_posterior(problem, start)[0]
    if not problem.study_latents:
        found = _start_on_grid(plain, start)
        return _under_selection(problem, found, *base_modes(plain, found.draws)) if _is_searched(problem) else found
    bases, profile = base_modes(plain, start)
    best, *others = bases
    if not best.converged:
        return Start(start)
    separate = any(_is_cut_off(plain, best, other) for other in others)
    found = Start(start | plain.constrain(best.centre), separate, best.root if problem.integrated else None)
    return _under_selection(problem, found, bases, profile) if _is_searched(problem) else found


def _is_searched(problem: Problem) -> bool:
    """Whether it has selection, and a likelihood whose modes can be sought in a small part of the sampling time."""
    if problem.steps is None or problem.description.levels.priors or problem.composite:
        return False
    if problem.steps.mechanism == "study" and problem.description.has_two_levels:
        return False
    return problem.marginal.n_parameters <= _MAX_SEARCHED_PARAMETERS


def _under_selection(problem: Problem, start: Start, bases: list[Mode], profile: Profile) -> Start:
    """Move the start if selection gives the posterior a heavier mode elsewhere, and note any other that matters."""
    marginal = problem.marginal
    nearest, *guesses = starting_points(marginal, profile.plain, bases)
    usual = modes_from(marginal, [nearest], None)
    modes = [mode for mode in modes_from(marginal, [*usual, *guesses], profile) if mode.converged]
    if not modes:
        return start
    best, *others = modes
    # The chains also sample the study-level latent variables, which makes even a shallow valley slow to cross.
    separate = any(
        _matters(best, other) if problem.study_latents else _is_cut_off(marginal, best, other) for other in others
    )
    draws = start.draws | marginal.constrain(best.centre) if is_new(best, usual) else start.draws
    return Start(draws, separate or start.separate_modes)


def _start_on_grid(plain: Problem, start: Draws) -> Start:
    """Move the start to the exact engine's mode, if a scan of the sds finds more than one peak."""
    mean = plain.description.mean
    normal = {name: Prior("Normal", prior.location_and_scale()) for name, prior in mean.priors.items()}
    plain = plain.with_parts(mean=replace(mean, priors=normal))
    try:
        if plain.description.exact_obstacle or len(scan_peaks(plain, Integrand(plain))) < 2:
            return Start(start)
        grid = integrate(plain)
    except ConvergenceError:
        return Start(start)
    start |= {axis.name: axis.prior.constrain(at)[0] for axis, at in zip(grid.axes, grid.mode, strict=True)}
    return Start(start | {"coefficients": coefficient_posterior(plain, start)[0]}, has_separate_modes(grid))


def _matters(best: Mode, other: Mode) -> bool:
    """Whether another mode has enough mass, relative to the best, to affect the results."""
    return bool(other.log_mass - best.log_mass >= np.log(_MIN_SHARE))


def _is_cut_off(problem: Problem, best: Mode, other: Mode) -> bool:
    """Whether another mode matters, and the straight path to it crosses a valley too deep for the chains."""
    if not _matters(best, other):
        return False
    return log_posterior(problem, np.linspace(best.centre, other.centre, 12)).min() < other.log_density - _DEEP_VALLEY


class Target:
    """The compiled log posterior in the sampler's coordinates, with the buffer of data that it reads."""

    def __init__(self, problem: Problem, start: Start) -> None:
        """Compile or load the model. `problem` must have an anonymous mean, so that formulas share compiled code."""
        self.problem, self.centre = problem, problem.unconstrain(start.draws)
        if problem.steps is not None:
            check_affordable(problem.sample, problem.point(start.draws), problem.steps)
        self.rescaled = [variable for variable in problem.variables if variable.name in RESCALINGS]
        self.pilot = {k: x for v in self.rescaled for k, x in RESCALINGS[v.name].inputs(problem, start.draws).items()}
        sizes = [variable.size or 1 for variable in problem.variables]
        folds = np.repeat([v.even and v.prior.family[:4] == "Half" for v in problem.variables], sizes)
        if start.root is not None:  # An sd that keeps clear of zero is nearer to normal as a log.
            folds[: len(start.root)] &= np.linalg.norm(start.root, axis=1) > REACHES_ZERO
        self.folded = np.flatnonzero(folds)
        self.soft = np.flatnonzero(np.repeat([v.soft and not v.prior.form[2] for v in problem.variables], sizes))
        root = coefficient_root(problem, start.draws) if start.root is None else start.root
        self.root = root * (1 + folds[: len(root), None])
        # Compiled code reads a matrix column by column.
        inputs = {
            name: np.array(values.T, order="C") for name, values in (problem.rotated.inputs() | self.pilot).items()
        }
        self.callbacks = compiled.callbacks(problem.rotated, inputs)
        self.buffer = buffers.pack(sizes, self.centre, self.root, self.folded, self.soft, inputs.values())

    def draws_at(self, positions: np.ndarray) -> Draws:
        """Map the sampler's positions back to draws of the model's variables."""
        moves, leading = positions.copy(), len(self.root)
        moves[..., :leading] = positions[..., :leading] @ self.root.T
        moves[..., self.folded] = np.log(np.abs(1 + moves[..., self.folded] / 2))
        moves[..., self.soft] = 2 * np.arcsinh(moves[..., self.soft] / 2)
        vector = self.centre + moves
        draws, parts = self.problem.constrain(vector), self.problem.split(vector)
        for variable in self.rescaled:
            rescaling, values = RESCALINGS[variable.name], self.problem.scatter(draws) | self.pilot
            mean, sd = rescaling.mean_and_sd(self.problem.description, values, np)
            draws[variable.name] = rescaling.value((parts[variable.name] - mean) / sd, values, np)
        return draws
