"""Rescaling each study's own variables by what its rows say about them, for the models that must sample them.

A large or outlying study pins its variable down, which ties it to the parameters that all share. On the new scale each
is close to an independent standard normal in the posterior. None of this changes the posterior.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes2sre.bayes.description.part import Draws, Values
from bayes2sre.bayes.description.tails import TAIL_WEIGHT
from bayes2sre.bayes.problem import Problem
from bayes2sre.core.groups import batches


class Rescaling(NamedTuple):
    """NUTS samples (x * sd + mean), where x is the variable on its unconstrained scale."""

    inputs: Callable[[Problem, Draws], dict[str, np.ndarray]]
    """From the start."""
    mean_and_sd: Callable[[Values, Any], tuple[Any, Any]]
    log_density: Callable[[Any, Values, Any], Any]
    """Of x, up to a constant."""


def _spread_inputs(problem: Problem, start: Draws) -> dict[str, np.ndarray]:
    """A normal approximation to what each study says about its log sd: a centre and a precision."""
    sample, typical = problem.sample, start["sigma_mu"]
    residuals = sample.y - sample.fitted(start["coefficients"])
    offsets = np.linspace(-4, 4, 81)[:, None]
    tried = {name: np.broadcast_to(value, (len(offsets), *np.shape(value))) for name, value in start.items()}
    tried["sigma_mu"] = typical * np.exp(offsets[:, 0])
    parts = ({name: value[some] for name, value in tried.items()} for some in batches(len(offsets), len(residuals)))
    curves = np.vstack([problem.covariance(part).log_density(residuals) for part in parts]) - offsets**2 / 2
    weights = np.exp(curves - curves.max(axis=0))
    weights /= weights.sum(axis=0)
    mean = np.sum(weights * offsets, axis=0)
    variance = np.maximum(np.sum(weights * (offsets - mean) ** 2, axis=0), 1 / (1 + 2 * sample.groups.sizes))
    precision = np.maximum(1 / variance - 1, 0.05)
    centre = np.log(typical) + np.clip(mean * (1 + precision) / precision, -5, 5)
    return {"pilot_centre": centre, "pilot_precision": precision}


def _spread_shift(values: Values, xp: Any) -> tuple[Any, Any]:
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


def _tail_shift(values: Values, xp: Any) -> tuple[Any, Any]:
    nu, scale = values["nu"][..., None], values["sigma_eta" if "sigma_eta" in values else "sigma_total"][..., None]
    distance, sd = values["pilot_square"] / (scale**2 + values["pilot_variance"]), (nu / 2) ** 0.5
    return sd * xp.log((nu + distance) / (nu + 1)), sd


def _log_tail_density(x: Any, values: Values, xp: Any) -> Any:
    # Stirling's series for the gamma function, whose own derivative numba can reach only through SciPy.
    shape = values["nu"][..., None] / 2
    far = shape + 4
    log_gamma = (far - 0.5) * xp.log(far) - far + 1 / (12 * far) - 1 / (360 * far**3) + 1 / (1260 * far**5)
    log_gamma -= xp.log(shape * (shape + 1) * (shape + 2) * (shape + 3))
    return shape * (xp.log(shape) + x - xp.exp(x)) - log_gamma


RESCALINGS = {
    "z": Rescaling(_spread_inputs, _spread_shift, lambda x, values, xp: -0.5 * x**2),
    TAIL_WEIGHT: Rescaling(_tail_inputs, _tail_shift, _log_tail_density),
}
"""By variable. One that is not listed is sampled as it is."""
