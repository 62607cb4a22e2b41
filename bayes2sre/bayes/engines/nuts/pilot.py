"""Rescaling study-level latent variables and additional random effects, for the models that sample them.

A large or outlying study pins its variable down, which ties it to the parameters that all share. A pilot estimate of
what its rows say gives a new scale, on which each is close to an independent standard normal in the posterior. None of
this changes the posterior.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.parts.levels import LEVEL_Z
from bayes2sre.bayes.model.parts.part import Draws, Values, take
from bayes2sre.bayes.model.parts.tails import TAIL_WEIGHT
from bayes2sre.bayes.model.parts.variances import LOG_SD_SCORE
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.crossed import Indicators
from bayes2sre.core.groups import batches
from bayes2sre.core.linear import one_blas_thread


class Rescaling(NamedTuple):
    """A change of variable: NUTS samples (x * sd + mean), where x is the variable on its unconstrained scale."""

    inputs: Callable[[Problem, Draws], dict[str, np.ndarray]]
    """Computes the pilot estimates, from the chains' starting point."""
    mean_and_sd: Callable[[Description, Values, Any], tuple[Any, Any]]
    log_density: Callable[[Any, Values, Any], Any]
    """The log prior density of x, up to a constant."""
    value: Callable[[Any, Values, Any], Any] = lambda x, values, xp: x
    """Maps x to the model's variable."""


def _spread_inputs(problem: Problem, start: Draws) -> dict[str, np.ndarray]:
    """Approximate each study's likelihood for its log within-study sd by a normal: a centre and a precision."""
    sample, typical = problem.sample, start["sigma_mu"]
    residuals = sample.y - sample.fitted(start["coefficients"])
    offsets = np.linspace(-4, 4, 81)[:, None]
    tried = {name: np.broadcast_to(value, (len(offsets), *np.shape(value))) for name, value in start.items()}
    tried["sigma_mu"] = typical * np.exp(offsets[:, 0])
    parts = (take(tried, some) for some in batches(len(offsets), len(residuals)))
    curves = np.vstack([problem.covariance(part).log_density(residuals) for part in parts]) - offsets**2 / 2
    weights = np.exp(curves - curves.max(axis=0))
    weights /= weights.sum(axis=0)
    mean = np.sum(weights * offsets, axis=0)
    variance = np.maximum(np.sum(weights * (offsets - mean) ** 2, axis=0), 1 / (1 + 2 * sample.groups.sizes))
    precision = np.maximum(1 / variance - 1, 0.05)
    centre = np.log(typical) + np.clip(mean * (1 + precision) / precision, -5, 5)
    return {"pilot_centre": centre, "pilot_precision": precision}


def _spread_shift(description: Description, values: Values, xp: Any) -> tuple[Any, Any]:
    """The mean and sd that rescale each study's standardised log within-study sd."""
    kappa, precision = values["kappa"][..., None], values["pilot_precision"]
    sd = (1 + kappa**2 * precision) ** 0.5
    return kappa * precision * (xp.log(values["sigma_mu"])[..., None] - values["pilot_centre"]) / sd, sd


def _tail_inputs(problem: Problem, start: Draws) -> dict[str, np.ndarray]:
    """Each study's squared distance from the rest, and the variance of its mean."""
    sample = problem.sample
    means, variances = sample.y - sample.fitted(start["coefficients"]), sample.se**2
    if problem.description.has_two_levels:
        means, variances = problem.covariance(start).study_means(means)
    return {"pilot_square": (means - np.median(means)) ** 2, "pilot_variance": variances}


def _tail_shift(description: Description, values: Values, xp: Any) -> tuple[Any, Any]:
    """The mean and sd that rescale the log of each study's gamma weight under t tails."""
    nu, scale = values["nu"][..., None], values[description.study_sd][..., None]
    distance, sd = values["pilot_square"] / (scale**2 + values["pilot_variance"]), (nu / 2) ** 0.5
    return sd * xp.log((nu + distance) / (nu + 1)), sd


def _log_tail_density(x: Any, values: Values, xp: Any) -> Any:
    """The log density of the log of a Gamma(nu / 2, nu / 2) weight, up to a constant."""
    # Stirling's series for the gamma function, whose own derivative numba can reach only through SciPy.
    shape = values["nu"][..., None] / 2
    far = shape + 4
    log_gamma = (far - 0.5) * xp.log(far) - far + 1 / (12 * far) - 1 / (360 * far**3) + 1 / (1260 * far**5)
    log_gamma -= xp.log(shape * (shape + 1) * (shape + 2) * (shape + 3))
    return shape * (xp.log(shape) + x - xp.exp(x)) - log_gamma


@one_blas_thread()
def _level_inputs(problem: Problem, start: Draws) -> dict[str, np.ndarray]:
    """The axes along which the rows inform a level's effects independently, and what they say along each."""
    sample, level_of_value = problem.sample, problem.description.levels.level_of_value
    assert sample.levels is not None
    indicators, covariance = Indicators(sample.groups, sample.levels, len(level_of_value)), problem.covariance(start)
    gram, axes, precisions = indicators.gram(covariance), np.eye(len(level_of_value)), np.zeros(len(level_of_value))
    for level in range(level_of_value[-1] + 1):
        in_level = np.flatnonzero(level_of_value == level)
        precisions[in_level], axes[np.ix_(in_level, in_level)] = np.linalg.eigh(gram[np.ix_(in_level, in_level)])
    precisions = np.maximum(precisions, 1e-9 * precisions.max())
    centres = axes.T @ indicators.totals(covariance.solve(np.vstack([sample.y, sample.x]))) / precisions[:, None]
    # Where a level holds few studies, what they say of it depends much on the between-study sd.
    name = problem.description.study_sd
    narrower = indicators.gram(problem.covariance(start | {name: start[name] / 2}))
    growth = np.clip(1 - precisions / np.maximum(np.sum(axes * (narrower @ axes), axis=0), precisions), 0, 0.74) / 0.75
    return {
        "level_axes": axes,
        "level_floor": (1 - growth) / precisions,
        "level_growth": growth / precisions / start[name] ** 2,
        "level_centre": centres[:, 0],
        "level_absorbed": centres[:, 1:],
    }


def _times(matrix: Any, vectors: Any, xp: Any) -> Any:
    """Multiply vectors by a matrix: a batch of them in NumPy, or a single one in PyTensor."""
    return vectors @ matrix.T if xp is np else matrix @ vectors


def _level_shift(description: Description, values: Values, xp: Any) -> tuple[Any, Any]:
    """The mean and sd that rescale the additional random effects, along the axes of `_level_inputs`."""
    sigma, coefficients = description.levels.sd_of_values(values, xp), description.mean.coefficients(values, xp)
    variance = values["level_floor"] + values["level_growth"] * values[description.study_sd][..., None] ** 2
    sd = (1 + sigma**2 / variance) ** 0.5
    return sigma * (_times(values["level_absorbed"], coefficients, xp) - values["level_centre"]) / (variance * sd), sd


def _log_normal_density(x: Any, values: Values, xp: Any) -> Any:
    return -0.5 * x**2


RESCALINGS = {
    LOG_SD_SCORE: Rescaling(_spread_inputs, _spread_shift, _log_normal_density),
    TAIL_WEIGHT: Rescaling(_tail_inputs, _tail_shift, _log_tail_density, lambda x, values, xp: xp.exp(x)),
    LEVEL_Z: Rescaling(
        _level_inputs, _level_shift, _log_normal_density, lambda x, values, xp: _times(values["level_axes"], x, xp)
    ),
}
"""The rescaling of each variable, by name. One that is not listed is sampled as it is."""
