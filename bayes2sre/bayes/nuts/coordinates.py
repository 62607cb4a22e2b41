"""The posterior in the sampler's coordinates, where the start is 0 and the coefficients are decorrelated."""

from __future__ import annotations

import ctypes
from dataclasses import replace

import numpy as np

from bayes2sre.bayes.description.part import Draws
from bayes2sre.bayes.description.selection import Selection
from bayes2sre.bayes.exact.grid import Integrand
from bayes2sre.bayes.exact.modes import has_separate_modes, scan_peaks
from bayes2sre.bayes.exact.quadrature import integrate
from bayes2sre.bayes.nuts import buffers, compiled
from bayes2sre.bayes.nuts.pilot import pilot_inputs, pilot_shift
from bayes2sre.bayes.priors import Prior
from bayes2sre.bayes.problem import Problem
from bayes2sre.bayes.start import coefficient_posterior, moment_start
from bayes2sre.core.likelihood import check_affordable
from bayes2sre.errors import ConvergenceError


def _start(problem: Problem) -> tuple[Draws, bool]:
    """The moment estimates, unless the posterior has several modes: then the heaviest, and whether another matters.

    Modes are looked for in the nearest model that the exact engine can fit.
    """
    start, mean = moment_start(problem), problem.description.mean
    normal = {name: Prior("Normal", prior.location_and_scale()) for name, prior in mean.priors.items()}
    plain = problem.with_parts(mean=replace(mean, priors=normal), selection=Selection({}))
    plain = replace(plain, sample=problem.sample.ungrouped()) if problem.composite else plain
    try:
        if plain.description.exact_obstacle or len(scan_peaks(plain, Integrand(plain))) < 2:
            return start, False
        grid = integrate(plain)
    except ConvergenceError:
        return start, False
    start |= {axis.name: axis.prior.constrain(at)[0] for axis, at in zip(grid.axes, grid.mode, strict=True)}
    return start | {"coefficients": coefficient_posterior(problem, start)[0]}, has_separate_modes(grid)


class Target:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem = problem.with_parts(mean=problem.description.mean.anonymous())
        start, self.separate_modes = _start(problem)
        if problem.steps is not None:
            check_affordable(problem.sample, problem.point(start), problem.steps)
        self.pilot = pilot_inputs(problem, start) if problem.description.within.by_study else {}
        self.centre = problem.unconstrain(start)
        slopes = [variable for variable in problem.variables if variable.positions is not None]
        parts = np.split(self.centre, np.cumsum([len(variable.positions) for variable in slopes]))
        stretch = np.exp(np.concatenate([v.prior.constrain(part)[1] for v, part in zip(slopes, parts, strict=False)]))
        positions = np.concatenate([variable.positions for variable in slopes])
        self.root = coefficient_posterior(problem, start)[1][positions] / stretch[:, None]
        # A bounded coefficient is on a log scale, where a step of more than 1 is never small.
        bounded = np.concatenate([np.full(len(v.positions), any(v.prior.form[1:])) for v in slopes])
        self.root[bounded] /= np.maximum(1, np.linalg.norm(self.root[bounded], axis=1, keepdims=True))
        sizes = [variable.size or 1 for variable in problem.variables]
        self.folded = np.flatnonzero(
            np.repeat([v.even and v.prior.family[:4] == "Half" for v in problem.variables], sizes)
        )
        # Compiled code reads a matrix column by column.
        inputs = {name: np.array(values.T, order="C") for name, values in problem.inputs().items()} | self.pilot
        self.callbacks = compiled.callbacks(problem, inputs)
        self.buffer = buffers.pack(sizes, self.centre, self.root, self.folded, inputs.values())

    def evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density and its gradient, exactly as the sampler sees them."""
        value, gradient = np.full(1, np.nan), np.full(len(position), np.nan)
        pointers = [array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in (position, gradient, value)]
        self.callbacks[0].ctypes(len(position), *pointers, self.buffer.ctypes.data)
        return float(value[0]), gradient

    def draws_at(self, positions: np.ndarray) -> Draws:
        vector, leading = self.centre + positions, len(self.root)
        vector[..., :leading] = self.centre[:leading] + positions[..., :leading] @ self.root.T
        vector[..., self.folded] = self.centre[self.folded] + np.log(np.abs(1 + positions[..., self.folded] / 2))
        draws = self.problem.constrain(vector)
        if self.pilot:
            mean, sd = pilot_shift(draws | self.pilot, np)
            draws["z"] = (draws["z"] - mean) / sd
        return draws
