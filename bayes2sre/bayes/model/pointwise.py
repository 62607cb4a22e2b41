"""What is computed draw by draw after a fit: log-likelihoods, study effects and replicated data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes2sre.bayes.model.parts.hacking import SelectionOrHacking
from bayes2sre.bayes.model.parts.part import Draws, take
from bayes2sre.bayes.model.parts.tails import TAIL_WEIGHT
from bayes2sre.bayes.model.parts.variances import LOG_SD_SCORE
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.covariance import ModelCovariance, study_coefficients, three_components
from bayes2sre.core.groups import batches
from bayes2sre.core.kernels import DEPTH, EFFECT_MEAN, EFFECT_VARIANCE, REPORTED_DEPTH
from bayes2sre.core.sample import Point
from bayes2sre.core.steps import StepSelection, is_p_hacking, kernel_steps
from bayes2sre.core.threads import threaded

_CHECKED_DRAWS = 20
_CELLS_PER_TASK = 30_000
_CELLS_PER_LATTICE_TASK = 10_000
"""Few enough rows times draws that the points of one Newton step are shared among the threads."""
_CELLS_PER_COSTLY_TASK = 4_000


def flatten(draws: Draws) -> Draws:
    """Merge the axes (chain, draw) into one."""
    leading = draws["coefficients"].ndim - 1
    return {name: values.reshape(-1, *values.shape[leading:]) for name, values in draws.items()}


def thin(draws: Draws, count: int) -> Draws:
    """Keep so many evenly spaced draws, on one axis."""
    flat = flatten(draws)
    return take(flat, np.unique(np.linspace(0, len(flat["coefficients"]) - 1, count).astype(int)))


def _with_draw_axes(values: list[np.ndarray], draws: Draws) -> np.ndarray:
    """Stack batches of results, and give them the leading axes of the draws."""
    return np.vstack(values).reshape(*draws["coefficients"].shape[:-1], -1)


def by_mechanism(compute: Callable[[Problem, Draws], np.ndarray], problem: Problem, draws: Draws) -> np.ndarray:
    """Compute for an average's draws with and without p-hacking, each under its own model, and merge the results."""
    assert isinstance(problem.description.selection, SelectionOrHacking)
    hacked, models = problem.description.selection.split(flatten(draws))
    results = [compute(problem.with_parts(selection=part), some) for part, some in models if len(some["coefficients"])]
    positions = np.argsort(np.argsort(hacked, kind="stable"))
    return _with_draw_axes([np.concatenate(results)[positions]], draws)


def mixes_mechanisms(problem: Problem) -> bool:
    """Whether some draws have selection and others p-hacking, as in an average over both."""
    return isinstance(problem.description.selection, SelectionOrHacking)


def _normal_batches(problem: Problem, draws: Draws) -> Iterator[tuple[ModelCovariance, np.ndarray]]:
    """Yield the covariance and the mean of the estimates, for as many draws at a time as memory allows."""
    sample, flat = problem.sample, flatten(draws)
    for some in batches(len(flat["coefficients"]), sample.groups.n_rows, 200_000):
        part = take(flat, some)
        yield problem.covariance(part), problem.fitted(part)


def _point_batch(problem: Problem, flat: Draws, some: slice) -> Point:
    part = take(flat, some)
    return problem.point(part, problem.fitted(part))


def _points(problem: Problem, draws: Draws) -> Iterator[Point]:
    """Yield what the likelihood takes, one draw at a time."""
    flat = flatten(draws)
    for some in batches(len(flat["coefficients"]), problem.sample.groups.n_rows, _CELLS_PER_TASK):
        yield from (Point(*values) for values in zip(*vars(_point_batch(problem, flat, some)).values(), strict=True))


def _in_batches(
    compute: Callable[[Point, slice], np.ndarray], problem: Problem, draws: Draws, cores: int | None, cells: int
) -> Any:
    """Apply `compute` to batches of draws on several threads, and return the results in the order of the draws."""
    flat = flatten(draws)
    tasks = list(batches(len(flat["coefficients"]), problem.sample.groups.n_rows, cells))

    def run(some: slice) -> np.ndarray:
        with np.errstate(all="ignore"):
            return compute(_point_batch(problem, flat, some), some)

    return np.concatenate(list(threaded(run, tasks, cores)))


def _selection_given_latents(problem: Problem) -> StepSelection | None:
    """The selection function to use beside a study's latent variables.

    With one variance component, all mechanisms of selection are one model, and `censor` is the one that takes a study's
    effect as the row's own.
    """
    if problem.steps is None or problem.description.has_two_levels or is_p_hacking(problem.steps):
        return problem.steps
    return replace(problem.steps, mechanism="censor")


def log_likelihood(problem: Problem, draws: Draws, cores: int | None = 1, depth: float = REPORTED_DEPTH) -> np.ndarray:
    """Each study's log-likelihood at each draw, with its random effects and latent variables integrated out."""
    if mixes_mechanisms(problem):
        return by_mechanism(partial(log_likelihood, cores=cores, depth=depth), problem, draws)
    sample = problem.sample
    # NumPy spares a plain fit the import of numba. Importance sampling, which has `integrated` problems, needs speed.
    if problem.steps is None and not problem.study_latents and not (problem.integrated and sample.groups.all_single):
        values = [covariance.log_density(sample.y - mean) for covariance, mean in _normal_batches(problem, draws)]
        return _with_draw_axes(values, draws)
    from bayes2sre.core.likelihood import values_at

    units, steps = problem.sample_for_latents, _selection_given_latents(problem)

    def compute(points: Point, _: slice) -> np.ndarray:
        values = values_at(units, points, steps, problem.effort, depth + DEPTH * (problem.effort - 1))
        return values if units is sample else sample.groups.sum(values)

    cells = _CELLS_PER_TASK
    if problem.study_latents:
        cells = _CELLS_PER_COSTLY_TASK if problem.steps else _CELLS_PER_LATTICE_TASK
    return _with_draw_axes([_in_batches(compute, problem.marginal, draws, cores, cells)], draws)


def sample_study_latents(problem: Problem, draws: Draws, rng: np.random.Generator, cores: int | None = 1) -> Draws:
    """Draw each study's latent variables from their exact distribution, given draws that had them integrated out."""
    from bayes2sre.core.likelihood import draw_study_latents

    sample, order = problem.sample_for_latents.canonical()
    seed, steps = rng.integers(2**63), _selection_given_latents(problem)

    def compute(points: Point, some: slice) -> np.ndarray:
        stream = np.random.default_rng([seed, some.start])
        uniform_draws = (stream.random((len(order), 4)) for _ in range(some.start, some.stop))
        return draw_study_latents(sample, points, steps, DEPTH if steps else REPORTED_DEPTH, uniform_draws)

    cells = _CELLS_PER_COSTLY_TASK if problem.steps else _CELLS_PER_TASK
    both = _in_batches(compute, replace(problem, sample=sample, integrated=True), draws, cores, cells)
    rows, back = {LOG_SD_SCORE: 0, TAIL_WEIGHT: 1}, np.argsort(order)
    return {
        variable.name: _with_draw_axes([both[:, rows[variable.name], back]], draws)
        for variable in problem.study_latents
    }


def quadrature_error_of(problem: Problem, draws: Draws) -> tuple[float, bool]:
    """Measure the error of the likelihood's integrals at a few draws, and say whether it is harmless."""
    if problem.steps is None and not problem.study_latents:
        return 0.0, True
    from bayes2sre.core.likelihood import LATTICE_TOLERANCE, QUADRATURE_TOLERANCE, quadrature_error

    few = thin(draws, _CHECKED_DRAWS)
    if problem.steps is None:
        coarse, fine = (log_likelihood(problem, few, depth=depth).sum(axis=-1) for depth in (DEPTH, 2 * DEPTH))
        return (error := float(np.std(coarse - fine))), error < LATTICE_TOLERANCE
    errors = [quadrature_error(problem.sample, point, problem.steps, problem.effort) for point in _points(problem, few)]
    return (error := float(np.mean(errors))), error < QUADRATURE_TOLERANCE


def mean_variances(problem: Problem, draws: Draws) -> np.ndarray:
    """The between-study and the within-study variance at each draw, averaged over the studies."""
    effects = (covariance.effects for covariance, _ in _normal_batches(problem, draws))
    means = [each.groups.mean(np.array([each.shared_variances, each.diagonal])).mean(axis=-1) for each in effects]
    return np.concatenate(means, axis=-1)


def study_effects(problem: Problem, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each study's random effect, given each draw. With one row per study, it is the row's."""
    if mixes_mechanisms(problem):
        both = by_mechanism(lambda *arguments: np.hstack(study_effects(*arguments)), problem, draws)
        means, variances = np.split(both, 2, axis=-1)
        return means, variances
    sample = problem.sample
    if problem.is_searched or is_p_hacking(problem.steps):
        from bayes2sre.core.likelihood import likelihood

        results = (likelihood(sample, point, problem.steps, problem.effort)[1] for point in _points(problem, draws))
        pairs = [(result[:, EFFECT_MEAN].copy(), result[:, EFFECT_VARIANCE].copy()) for result in results]
    else:
        # Whether a whole study was kept depends on its estimates alone, so given them it says nothing more.
        pairs = []
        for covariance, mean in _normal_batches(problem, draws):
            if not problem.description.has_two_levels:
                covariance = three_components(sample.groups, sample.se, var_eta=covariance.effects.diagonal)
            if problem.description.has_slopes:
                weights, variances = covariance.study_deviations()
                pairs.append((sample.groups.sum(weights * (sample.y - mean)), variances))
            else:
                pairs.append(covariance.study_effects(sample.y - mean))
    means, variances = (_with_draw_axes(list(values), draws) for values in zip(*pairs, strict=True))
    return means, variances


def mean_study_coefficients(problem: Problem, draws: Draws) -> np.ndarray:
    """The posterior mean of each study's deviation in each coefficient that varies, on axes (coefficient, study)."""
    sample, flat, parts = problem.sample, flatten(draws), []
    assert sample.z is not None
    for some in batches(len(flat["coefficients"]), sample.groups.n_rows, 200_000):
        point = _point_batch(problem, flat, some)
        solved = sample.covariance_at(point).solve(sample.y - point.mean)
        parts.append(study_coefficients(sample.groups, sample.z, point.root(len(sample.z)), solved).sum(axis=0))
    return np.sum(parts, axis=0) / len(flat["coefficients"])


def replicate(problem: Problem, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """Simulate new estimates for the same rows, from new studies, once for each draw."""
    if mixes_mechanisms(problem):
        return by_mechanism(partial(replicate, rng=rng), problem, draws)
    if problem.steps is None:
        estimates = [mean + cov.draw(rng, mean.shape[:1]) for cov, mean in _normal_batches(problem, draws)]
        return _with_draw_axes(estimates, draws)
    from bayes2sre.core.kernels.generators import draw_selected

    sample, steps = problem.sample, kernel_steps(problem.steps, problem.effort)
    points = _points(problem, draws)
    return _with_draw_axes([draw_selected(rng, sample.groups, sample.se, at, *steps) for at in points], draws)
