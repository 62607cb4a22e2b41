"""The PET-PEESE study of Stanley and Doucouliagos."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import stdtrit

from bayes2sre.bias.single.baselines import baseline
from bayes2sre.bias.single.funnel import POWERS, PetPeese, funnel_columns
from bayes2sre.core.sample import Sample
from bayes2sre.frequentist.baselines import unrestricted_wls
from bayes2sre.simulation.cells import Cell, Outcomes, model_based

_SAMPLE_SIZES = np.array([30, 50, 75, 100, 200])
_REGRESSOR_POOL = 4000
"""The number of regressors simulated for each sample size. Each study draws its sum of squares from among them."""


@dataclass(frozen=True)
class FunnelCell(Cell):
    """Independent regression studies with heterogeneity `sigma_h`, of which a percentage select for significance."""

    sigma_h: float
    effect: float
    percent_selected: int
    estimates: int = 80

    part_size = 2500

    @property
    def truth(self) -> float:
        return self.effect

    def generate(self, rng: np.random.Generator, replications: int) -> Sample:
        """Simulate regression slopes from their sufficient statistics. A selected study is redone until significant."""
        sums_of_squares = np.array([n * rng.uniform(100, 200, (_REGRESSOR_POOL, n)).var(axis=1) for n in _SAMPLE_SIZES])
        column = np.tile(np.arange(self.estimates), replications)
        size_index = column % len(_SAMPLE_SIZES)
        selected = column < self.estimates * self.percent_selected / 100
        critical = stdtrit(_SAMPLE_SIZES - 2, 0.95)
        y, se = np.empty(len(column)), np.empty(len(column))
        redo = np.arange(len(column))
        while len(redo):
            deviation = rng.normal(0, self.sigma_h, len(redo))
            df = _SAMPLE_SIZES[size_index[redo]] - 2
            sum_of_squares = sums_of_squares[size_index[redo], rng.integers(_REGRESSOR_POOL, size=len(redo))]
            true_se = 100 * np.sqrt((1 + deviation**2 / 4) / sum_of_squares)
            y[redo] = rng.normal(self.effect + deviation, true_se)
            se[redo] = true_se * np.sqrt(rng.chisquare(df) / df)
            redo = redo[selected[redo] & (y[redo] / se[redo] < critical[size_index[redo]])]
        return Sample.of_mean(y.reshape(replications, -1), se.reshape(replications, -1))

    def run(self, rng: np.random.Generator, replications: int) -> Outcomes:
        sample = self.generate(rng, replications)
        names = ("simple_mean", "fixed_effect", "dersimonian_laird", "top10")
        outcomes = {name: model_based(sample, baseline(name)(sample), self.effect) for name in names}
        for form, powers in POWERS.items():
            outcomes[form] = model_based(sample, unrestricted_wls(funnel_columns(sample, powers)), self.effect)
        use_peese, _ = PetPeese("standard", np.ones(1)).choose(sample)
        return outcomes | {"pet_peese": np.where(use_peese, outcomes["peese"], outcomes["pet"])}


def funnel_cells() -> Iterator[FunnelCell]:
    for design in product((0.25, 0.5, 1.0), (0.0, 1.0), (0, 25, 50, 75, 100)):
        yield FunnelCell(*design)
