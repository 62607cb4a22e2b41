"""Rescaling each study's z by what its own rows say about its within sd."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes2sre.bayes.description.part import Draws, Values
from bayes2sre.bayes.problem import Problem
from bayes2sre.core.groups import batches


def pilot_inputs(problem: Problem, start: Draws) -> dict[str, np.ndarray]:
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


def pilot_shift(values: Values, xp: Any) -> tuple[Any, Any]:
    """The mean and sd under which NUTS samples each z, as (z * sd + mean).

    A large study pins its own sd down, which ties its z to sigma_mu and kappa. On this scale each is close to an
    independent standard normal in the posterior, whatever kappa is.
    """
    kappa, precision = values["kappa"][..., None], values["pilot_precision"]
    sd = (1 + kappa**2 * precision) ** 0.5
    return kappa * precision * (xp.log(values["sigma_mu"])[..., None] - values["pilot_centre"]) / sd, sd
