"""The exact engine: summaries by quadrature, and independent draws."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from bayes2sre.bayes.engines.exact.grid import Axis, Grid
from bayes2sre.bayes.engines.exact.quadrature import integrate
from bayes2sre.bayes.engines.posterior import Engine, GridPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model.parts.part import Draws, take
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.model.start import coefficient_posterior
from bayes2sre.core.groups import batches
from bayes2sre.errors import UnsuitableEngine
from bayes2sre.text.advice import option

_MAX_FINE_CELLS = 4_000_000


def _describe_run(facts: Mapping[str, float], settings: Settings) -> str:
    return (
        f"Quadrature on {int(facts['grid_nodes']):,} nodes; a grid half as fine differs by "
        f"{facts['grid_error']:.0e} posterior sd"
    )


_METHOD = "The posterior was computed by numerical integration, with the coefficients integrated in closed form."
EXACT = Engine("exact", "exact", _describe_run, _METHOD, is_exact=True)


def solve(problem: Problem, settings: Settings) -> GridPosterior:
    """Integrate the posterior on a grid of the variance parameters."""
    if obstacle := problem.description.exact_obstacle:
        raise UnsuitableEngine(f"The exact engine cannot fit {obstacle}. Use {option('engine', 'nuts')}.")
    grid = integrate(problem)
    weights = grid.weights[..., 0]
    values = np.meshgrid(*(axis.values for axis in grid.axes), indexing="ij")
    # A node far out on an sd's axis can matter to a variance though it has little mass.
    reach = sum((value / np.sum(weights * value)) ** 2 for value in values)
    keep = weights * (1 + reach) > 1e-12
    nodes = {axis.name: value[keep] for axis, value in zip(grid.axes, values, strict=True)}
    nodes |= {"weight": weights[keep] / weights[keep].sum(), "mean": grid.mean[keep][:, 0], "cov": grid.cov[keep][:, 0]}
    curves = {axis.name: _distribution(axis, grid.marginal(index)[:, 0]) for index, axis in enumerate(grid.axes)}
    facts = {
        "log_marginal_likelihood": float(grid.log_evidence[0]),
        "grid_error": grid.error,
        "grid_nodes": weights.size,
    }
    return GridPosterior(EXACT, nodes, curves, facts, partial(_draw, problem, grid, settings))


def _refine(axis: Axis, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the midpoints of finer cells, and the sinc interpolation onto them that the trapezoid rule implies."""
    fine = axis.grid[0] + axis.step * (np.arange((len(axis.grid) - 1) * factor) + 0.5) / factor
    return fine, np.sinc((fine[:, None] - axis.grid) / axis.step)


def _distribution(axis: Axis, mass: np.ndarray) -> np.ndarray:
    """Compute one parameter's distribution function, as a row of values and a row of cumulative probabilities."""
    # Interpolating the square root keeps the density positive and the ripples in its tails negligible.
    fine, interpolate = _refine(axis, int(np.clip(_MAX_FINE_CELLS / len(mass) ** 2, 2, 24)))
    cumulative = np.cumsum((interpolate @ np.sqrt(mass)) ** 2)
    return np.array([axis.values_at(fine + (fine[1] - fine[0]) / 2), cumulative / cumulative[-1]])


def _draw(problem: Problem, grid: Grid, settings: Settings) -> Draws:
    """Draw the variance parameters from the interpolated grid, and then the coefficients from their conditional."""
    rng, count = settings.rng("draws"), settings.chains * settings.draws
    root = np.sqrt(grid.weights[..., 0])
    factor = int(np.clip((_MAX_FINE_CELLS / root.size) ** (1 / root.ndim), 1, 10))
    fine_axes = [_refine(axis, factor) for axis in grid.axes]
    for _, interpolate in fine_axes:
        root = np.tensordot(root, interpolate, axes=(0, 1))
    cumulative = np.cumsum(root.ravel() ** 2)
    cells = np.unravel_index(np.searchsorted(cumulative, rng.random(count) * cumulative[-1]), root.shape)
    draws = {
        axis.name: axis.values_at(fine[cell] + axis.step / factor * (rng.random(count) - 0.5))
        for axis, (fine, _), cell in zip(grid.axes, fine_axes, cells, strict=True)
    }
    coefficients = rng.standard_normal((count, len(problem.sample.x)))
    for some in batches(count, problem.sample.x.size, 200_000):
        mean, cov_root = coefficient_posterior(problem, take(draws, some))
        coefficients[some] = mean + (cov_root @ coefficients[some, :, None])[..., 0]
    draws["coefficients"] = coefficients
    return {name: values.reshape(settings.chains, settings.draws, *values.shape[1:]) for name, values in draws.items()}
