"""What is computed draw by draw after a fit: log-likelihoods, study effects and replicated data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayes2sre.bayes.description.part import Draws
from bayes2sre.bayes.problem import Problem
from bayes2sre.core.covariance import Covariance
from bayes2sre.core.groups import batches
from bayes2sre.core.kernels import EFFECT_MEAN, EFFECT_VARIANCE
from bayes2sre.core.sample import Point
from bayes2sre.core.steps import kernel_steps

_CHECKED_DRAWS = 20


def flatten(draws: Draws) -> Draws:
    """One leading axis in place of (chain, draw)."""
    leading = draws["coefficients"].ndim - 1
    return {name: values.reshape(-1, *values.shape[leading:]) for name, values in draws.items()}


def thin(draws: Draws, count: int) -> Draws:
    flat = flatten(draws)
    chosen = np.unique(np.linspace(0, len(flat["coefficients"]) - 1, count).astype(int))
    return {name: values[chosen] for name, values in flat.items()}


def _shaped(values: list[np.ndarray] | np.ndarray, draws: Draws) -> np.ndarray:
    return np.vstack(list(values)).reshape(*draws["coefficients"].shape[:-1], -1)


def _normal_batches(problem: Problem, draws: Draws) -> Iterator[tuple[Covariance, np.ndarray]]:
    sample, flat = problem.sample, flatten(draws)
    for some in batches(len(flat["coefficients"]), sample.groups.n_rows, 200_000):
        part = {name: values[some] for name, values in flat.items()}
        yield problem.covariance(part), sample.fitted(part["coefficients"])


def _points(problem: Problem, draws: Draws) -> Iterator[Point]:
    flat = flatten(draws)
    _, *terms = vars(problem.point(flat)).values()
    for coefficients, *values in zip(flat["coefficients"], *terms, strict=True):
        yield Point(problem.sample.fitted(coefficients), *values)


def log_likelihood(problem: Problem, draws: Draws) -> np.ndarray:
    """One value a study, with everything that belongs to that study alone integrated out."""
    sample, within, flat = problem.sample, problem.description.within, flatten(draws)
    if problem.steps is None and not within.by_study:
        return _shaped([cov.log_density(sample.y - mean) for cov, mean in _normal_batches(problem, draws)], draws)
    values = [
        within.log_likelihood(sample, point, {name: x[i] for name, x in flat.items()}, problem.steps, problem.effort)
        for i, point in enumerate(_points(problem, draws))
    ]
    return _shaped(values, draws)


def quadrature_error_of(problem: Problem, draws: Draws) -> float:
    """The error of the worst study's log-likelihood, averaged over a few draws."""
    if problem.steps is None:
        return 0.0
    from bayes2sre.core.likelihood import quadrature_error

    points = _points(problem, thin(draws, _CHECKED_DRAWS))
    return float(np.mean([quadrature_error(problem.sample, point, problem.steps, problem.effort) for point in points]))


def study_effects(problem: Problem, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each study's deviation, given each draw. With one row a study, that of the row."""
    sample = problem.sample
    if problem.steps is not None and problem.steps.mechanism == "search" and problem.description.has_two_levels:
        from bayes2sre.core.likelihood import likelihood

        results = (likelihood(sample, point, problem.steps, problem.effort)[1] for point in _points(problem, draws))
        pairs = [(result[:, EFFECT_MEAN].copy(), result[:, EFFECT_VARIANCE].copy()) for result in results]
    else:
        # Whether a whole study was kept depends on its estimates alone, so given them it says nothing more.
        pairs = [_normal_effects(problem, cov, sample.y - mean) for cov, mean in _normal_batches(problem, draws)]
    return _shaped([mean for mean, _ in pairs], draws), _shaped([variance for _, variance in pairs], draws)


def _normal_effects(problem: Problem, covariance: Covariance, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not problem.description.has_two_levels:
        covariance = Covariance(covariance.groups, covariance.se, covariance.var_mu, 0.0, 0.0)
    return covariance.study_effects(residuals)


def true_effects(problem: Problem, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """Draws of each row's true effect, without selection: a draw from the prior, moved by what it fails to explain."""
    sample, effects = problem.sample, []
    for covariance, mean in _normal_batches(problem, draws):
        no_errors = np.zeros_like(sample.se)
        heterogeneity = Covariance(sample.groups, no_errors, covariance.var_eta, covariance.var_mu, 0.0)
        true = heterogeneity.draw(rng, mean.shape[:1])
        errors = Covariance(sample.groups, sample.se, 0.0, 0.0, covariance.rho).draw(rng, mean.shape[:1])
        effects.append(mean + true + heterogeneity.multiply(covariance.solve(sample.y - mean - true - errors)))
    return _shaped(effects, draws)


def replicate(problem: Problem, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """New estimates for the same rows, from new studies."""
    if problem.steps is None:
        return _shaped([mean + cov.draw(rng, mean.shape[:1]) for cov, mean in _normal_batches(problem, draws)], draws)
    from bayes2sre.core.kernels.generators import draw_selected

    sample, (cuts, (side, mechanism, _)) = problem.sample, kernel_steps(problem.steps, problem.effort)
    points = _points(problem, draws)
    return _shaped([draw_selected(rng, sample.groups, sample.se, at, cuts, side, mechanism) for at in points], draws)
