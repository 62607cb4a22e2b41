"""The average over bias models on studies with several estimates, under ten truths, each acted out literally."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes2sre.core.sample import Sample
from bayes2sre.simulation.averaging import corrections
from bayes2sre.simulation.cells import Outcomes, join, reported_studies

_SIGMA_ETA, _SIGMA_MU, _RHO, _CUT = 0.15, 0.1, 0.5, 1.959964
TRUTHS = (
    "none", "search", "censor", "study", "headline", "both", "any significant", "best of three", "skewed effects",
    "errors grow with effect",
)  # fmt: skip


@dataclass(frozen=True)
class DependentCell:
    story: str
    groups: int = 60

    truth = 0.2
    part_size = 10

    @property
    def labels(self) -> dict[str, Any]:
        return {"story": self.story}

    def _attempt(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """What is reported of one study, which may be nothing."""
        story, deviation = self.story, rng.normal()
        if story == "skewed effects":
            deviation = (np.exp(deviation) - np.exp(0.5)) / np.sqrt(np.exp(2) - np.exp(1))
        se = rng.uniform(0.08, 0.35) * rng.uniform(0.8, 1.2, rng.integers(1, 9))
        se *= np.exp(0.3 * deviation) if story == "errors grow with effect" else 1.0
        centre = self.truth + _SIGMA_ETA * deviation + np.sqrt(_RHO) * se * rng.normal()

        def tried() -> np.ndarray:
            return rng.normal(centre, np.sqrt(_SIGMA_MU**2 + (1 - _RHO) * se**2))

        def kept(y: np.ndarray, weight: float) -> np.ndarray:
            return (y / se >= _CUT) | (rng.random(len(y)) < weight)

        y, weight = tried(), {"study": 0.5, "both": 0.4}.get(story, 0.2)
        lost = ~kept(y, weight)
        while story in ("search", "both") and lost.any():
            y = np.where(lost, tried(), y)
            lost &= ~kept(y, weight)
        for _ in range(2 * (story == "best of three")):
            y = np.where(y / se < _CUT, np.maximum(y, tried()), y)
        by_headline = kept(y, weight)[rng.integers(len(y))]
        whole = {
            "study": not lost.any(),
            "headline": by_headline,
            "both": by_headline,
            "any significant": np.any(y / se >= _CUT) or rng.random() < weight,
        }
        shown = ~lost if story == "censor" else np.full(len(y), whole.get(story, True))
        return y[shown], se[shown]

    def generate(self, rng: np.random.Generator) -> Sample:
        return Sample.of_mean(*reported_studies(partial(self._attempt, rng), self.groups), _RHO)

    def run(self, rng: np.random.Generator, replications: int) -> Outcomes:
        return join([corrections(self.generate(rng), self.truth, {"average": 0.0}, rng) for _ in range(replications)])


def dependent_cells() -> Iterator[DependentCell]:
    return map(DependentCell, TRUTHS)
