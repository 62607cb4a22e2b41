"""The study of `correct_bias` on literatures with a known answer, which are built from the user's own table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes2sre.bias.correction.assumptions import AS_REPORTED
from bayes2sre.bias.correction.result import SURE_OF_BIAS
from bayes2sre.bias.correction.rule import correct_bias
from bayes2sre.core.steps import SIDES
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import Bayes2SREError, caught_notices, check_choice
from bayes2sre.results.samples import sample_of
from bayes2sre.simulation.cells import Cell, Outcomes, as_data, interval_outcome
from bayes2sre.simulation.known_literatures import EFFECTS, RHO, SELECTION_WEIGHTS, Template

_DRAWS = 250
"""Posterior draws per chain. With this many, their Monte Carlo error adds under 1% to an RMSE."""
quick_correction = partial(correct_bias, rho=RHO, draws=_DRAWS, cores=1, progressbar=False)


@dataclass(frozen=True, eq=False)
class KnownAnswerCell(Cell):
    """One kind of literature with a known answer: one kind of true effects, under one mechanism of selection."""

    template: Template
    direction: str
    effects: str
    mechanism: str
    true_median: float

    part_size = 2

    @property
    def truth(self) -> float:
        return self.true_median

    @property
    def labels(self) -> dict[str, Any]:
        # The truth also tells the checkpoints of different tables apart.
        return {"effects": self.effects, "truth": float(f"{self.truth:.6g}"), "selection": self.mechanism}

    def generate(self, rng: np.random.Generator) -> MetaData:
        """Simulate one literature, with the sign of the user's table."""
        sample = self.template.generate(self.effects, self.mechanism, rng)
        return as_data(SIDES[self.direction] * sample.y, sample.se, sample.groups)

    def replicate(self, rng: np.random.Generator) -> Outcomes:
        data, seed = self.generate(rng), int(rng.integers(2**31))
        try:
            with caught_notices():
                answer = quick_correction(data, direction=self.direction, random_seed=seed)
        except Bayes2SREError:
            return {"uncorrected": np.full(3, np.nan), "corrected": np.full(4, np.nan)}
        is_sure = answer.bias_probability > SURE_OF_BIAS
        return {
            "uncorrected": interval_outcome(answer.assumptions.loc[AS_REPORTED], self.truth),
            "corrected": np.append(interval_outcome(answer.pooled(), self.truth), is_sure),
        }


def known_answer_cells(data: MetaData, direction: str) -> Iterator[KnownAnswerCell]:
    """Make the twelve kinds of literature from a table, in which results of this `direction` are favoured."""
    check_choice("direction", direction, ("positive", "negative"))
    sample, side = sample_of(build_design(data, "~ 1")), SIDES[direction]
    template = Template.of(replace(sample, y=side * sample.y))
    for effects in EFFECTS:
        truth = side * template.truth(effects)
        yield from (KnownAnswerCell(template, direction, effects, mechanism, truth) for mechanism in SELECTION_WEIGHTS)
