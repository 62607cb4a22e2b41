"""The study of the average over bias models on dependent estimates, under ten mechanisms that generate the data.

Each mechanism is simulated step by step, as authors and journals would carry it out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes2sre.core.sample import Sample
from bayes2sre.simulation.averaging import corrections
from bayes2sre.simulation.cells import Cell, Outcomes, reported_studies

_SIGMA_ETA, _SIGMA_MU, _RHO = 0.15, 0.1, 0.5
CRITICAL_Z = 1.959964
MECHANISMS = (
    "none", "search", "censor", "study", "headline", "both", "any significant", "best of three", "skewed effects",
    "errors grow with effect",
)  # fmt: skip


def draw_standard_errors(rng: np.random.Generator) -> np.ndarray:
    """Draw the standard errors of one study, which has one to eight estimates."""
    return rng.uniform(0.08, 0.35) * rng.uniform(0.8, 1.2, rng.integers(1, 9))


def draw_study(rng: np.random.Generator, mean: float, deviation: float, se: np.ndarray) -> Callable[[], np.ndarray]:
    """Draw the shared error of a study that lies `deviation` sds from the mean. The result draws its estimates."""
    centre = mean + _SIGMA_ETA * deviation + np.sqrt(_RHO) * se * rng.normal()
    return lambda: rng.normal(centre, np.sqrt(_SIGMA_MU**2 + (1 - _RHO) * se**2))


@dataclass(frozen=True)
class DependentCell(Cell):
    """Studies of one to eight estimates each, reported under one of the `MECHANISMS`."""

    mechanism: str
    groups: int = 60

    truth = 0.2
    part_size = 10

    @property
    def labels(self) -> dict[str, Any]:
        return {"story": self.mechanism}

    def _attempt(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Simulate one study, and return the estimates and standard errors that it reports, which may be none."""
        mechanism = self.mechanism
        deviation = rng.normal()
        if mechanism == "skewed effects":  # A log-normal, standardised.
            deviation = (np.exp(deviation) - np.exp(0.5)) / np.sqrt(np.exp(2) - np.exp(1))
        se = draw_standard_errors(rng)
        if mechanism == "errors grow with effect":
            se *= np.exp(0.3 * deviation)
        draw_estimates = draw_study(rng, self.truth, deviation, se)
        weight = {"study": 0.5, "both": 0.4}.get(mechanism, 0.2)  # The probability of keeping an insignificant result.

        def is_kept(y: np.ndarray) -> np.ndarray:
            return (y / se >= CRITICAL_Z) | (rng.random(len(y)) < weight)

        y = draw_estimates()
        lost = ~is_kept(y)
        while mechanism in ("search", "both") and lost.any():
            y = np.where(lost, draw_estimates(), y)
            lost &= ~is_kept(y)
        if mechanism == "best of three":
            for _ in range(2):
                y = np.where(y / se < CRITICAL_Z, np.maximum(y, draw_estimates()), y)
        headline_is_kept = is_kept(y)[rng.integers(len(y))]
        study_is_kept = {
            "study": not lost.any(),
            "headline": headline_is_kept,
            "both": headline_is_kept,
            "any significant": np.any(y / se >= CRITICAL_Z) or rng.random() < weight,
        }
        reported = ~lost if mechanism == "censor" else np.full(len(y), study_is_kept.get(mechanism, True))
        return y[reported], se[reported]

    def generate(self, rng: np.random.Generator) -> Sample:
        return Sample.of_mean(*reported_studies(partial(self._attempt, rng), self.groups), _RHO)

    def replicate(self, rng: np.random.Generator) -> Outcomes:
        return corrections(self.generate(rng), self.truth, {"average": 0.0}, rng)
