"""The three designs of Hong and Reed (2021), on which the public benchmark of corrections for bias is run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.special import stdtrit

from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.simulation.averaging import corrections
from bayes2sre.simulation.cells import Cell, Outcomes

_COUNTS = (5, 10, 20, 40, 80, 100, 200, 400, 800)
"""The numbers of estimates per meta-analysis."""
_NULLS = {"average": 0.0, "average_null": 0.5}
"""The two averages that are run, with their prior probabilities of a mean of 0."""


@dataclass(frozen=True)
class Condition(Cell):
    """One condition of a public design, on which the average over bias models is run. A subclass generates the data."""

    effect: float

    part_size = 20

    @property
    def truth(self) -> float:
        return self.effect

    def generate(self, rng: np.random.Generator) -> Sample:
        raise NotImplementedError

    def replicate(self, rng: np.random.Generator) -> Outcomes:
        return corrections(self.generate(rng), self.effect, _NULLS, rng)


def _redraw_until_reported(
    count: int, draw: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
) -> Sample:
    """Simulate `count` studies, redrawing each until it is reported.

    `draw` takes the studies' positions, and returns their estimates, standard errors and whether each is reported.
    """
    y, se = np.empty(count), np.empty(count)
    waiting = np.arange(count)
    while len(waiting):
        y[waiting], se[waiting], is_reported = draw(waiting)
        waiting = waiting[~is_reported]
    return Sample.of_mean(y, se)


def _slopes(
    rng: np.random.Generator, true: Any, residual_sd: Any, squares: Any, n: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Draw least-squares slopes and their standard errors, given the regressor's sums of squares."""
    sd = residual_sd / np.sqrt(squares)
    return rng.normal(true, sd), sd * np.sqrt(rng.chisquare(n - 2, np.shape(sd)) / (n - 2))


@dataclass(frozen=True)
class BomCell(Condition):
    """The design of Bom and Rachinger: regression slopes, of which a share must be positive and significant."""

    sigma_h: float
    share_selected: float
    estimates: int

    def generate(self, rng: np.random.Generator) -> Sample:
        def draw(studies: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            n = np.array([62, 125, 250, 500, 1000])[studies % 5]
            deviation = rng.normal(0, self.sigma_h, len(studies))
            shape = 1 / (2 / (n - 1) - 1.2 / n)  # A gamma with the mean and variance of a uniform's sum of squares.
            squares = (n - 1) * 100**2 / 12 * rng.gamma(shape) / shape
            y, se = _slopes(rng, self.effect + deviation, np.hypot(100, 50 * deviation), squares, n)
            return y, se, (studies >= int(self.estimates * self.share_selected)) | (y / se > stdtrit(n - 2, 0.975))

        return _redraw_until_reported(self.estimates, draw)


@dataclass(frozen=True)
class StanleyCell(Condition):
    """The design of Stanley, Doucouliagos and Ioannidis: Cohen's d, of which a share must be significant."""

    sigma_h: float
    share_selected: float
    estimates: int

    def generate(self, rng: np.random.Generator) -> Sample:
        unselected = 0.0 if self.share_selected == 0.75 else -np.inf
        min_z = np.where(rng.random(self.estimates) < self.share_selected, 1.96, unselected)

        def draw(studies: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            n = np.array([32, 64, 125, 250, 500])[studies % 5]
            df = 2 * n - 2
            d = rng.normal(self.effect, np.sqrt(self.sigma_h**2 + 2 / n)) / np.sqrt(rng.chisquare(df) / df)
            se = np.sqrt(2 / n + d**2 / (4 * n))
            return d, se, d / se > min_z[studies]

        return _redraw_until_reported(self.estimates, draw)


@dataclass(frozen=True)
class AlinaghiCell(Condition):
    """The design of Alinaghi and Reed: 1,000 regression slopes before selection by sign or significance.

    The true effects are fixed, random, or a panel of 100 studies with ten estimates each.
    """

    structure: str
    rule: str

    part_size = 5

    def generate(self, rng: np.random.Generator) -> Sample:
        panel = self.structure == "panel"
        study = np.arange(1000) // 10
        if panel:
            true = self.effect + rng.normal(0, 2, 100)[study] + rng.normal(0, 0.5, 1000)
            residual_sd = 0.5 + 30 * rng.random(100)[study] + rng.random(1000)
        else:
            effect_sd, min_residual_sd = (1.0, 0.5) if self.structure == "random" else (0.0, 0.2)
            true = self.effect + effect_sd * rng.normal(size=1000)
            residual_sd = min_residual_sd + 30 * rng.random(1000)
        y, se = _slopes(rng, true, residual_sd, rng.chisquare(99, 1000), 100)
        passes = {"none": se > 0, "positive": y > 0, "significant": np.abs(y / se) >= 2}[self.rule]
        if not panel:
            kept = passes | (rng.random(1000) < 0.1)
            return Sample.of_mean(y[kept], se[kept])
        kept = (passes.reshape(100, 10).sum(axis=1) >= 7) | np.tile(rng.random(10) < 0.1, 10)
        if kept.sum() < 2:
            return self.generate(rng)
        return Sample.of_mean(y[kept[study]], se[kept[study]], Groups(np.full(kept.sum(), 10)))


def bom_cells() -> Iterator[BomCell]:
    designs = product((0.0, 1.0), (0.0, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0), (0.0, 0.25, 0.5, 0.75), _COUNTS)
    return (BomCell(*design) for design in designs)


def stanley_cells() -> Iterator[StanleyCell]:
    designs = product((0.0, 0.5), (0.0, 0.0625, 0.125, 0.25, 0.5), (0.0, 0.5, 0.75), _COUNTS)
    return (StanleyCell(*design) for design in designs)


def alinaghi_cells() -> Iterator[AlinaghiCell]:
    designs = product(
        [step / 2 for step in range(9)], ("fixed", "random", "panel"), ("none", "positive", "significant")
    )
    return (AlinaghiCell(*design) for design in designs)
