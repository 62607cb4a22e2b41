"""The study of every selection model on data from every mechanism.

The generators here simulate each mechanism step by step, by rejection, and share no code with the likelihoods.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes2sre.bayes.fit.fitting import fit_bayes
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import ConvergenceError, caught_notices
from bayes2sre.frequentist.fits import fit_reml
from bayes2sre.results.fit import Fit
from bayes2sre.simulation.cells import Cell, Outcomes, as_data, interval_outcome, reported_studies
from bayes2sre.simulation.dependent_study import CRITICAL_Z, draw_standard_errors, draw_study


@dataclass(frozen=True)
class SelectionCell(Cell):
    """Studies of one to eight estimates each, selected for significance by one mechanism."""

    mechanism: str
    omega: float
    """The probability that an insignificant estimate is kept."""
    bayesian: bool = False
    """Whether to fit only the true mechanism, by NUTS, instead of every mechanism by maximum likelihood."""
    groups: int = 60

    truth = 0.2
    part_size = 10

    @property
    def labels(self) -> dict[str, Any]:
        return {"mechanism": self.mechanism, "omega": self.omega, "fitted_by": "nuts" if self.bayesian else "ml"}

    def _one_study(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Simulate one study, and return the estimates and standard errors that it reports, which may be none."""
        se = draw_standard_errors(rng)
        y, kept = self._attempt(rng, se)
        while self.mechanism == "study" and not kept.all():
            y, kept = self._attempt(rng, se)
        return y[kept], se[kept]

    def _attempt(self, rng: np.random.Generator, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draw a study's estimates, and whether each is kept. Under "search", each is redrawn until it is."""
        draw_estimates = draw_study(rng, self.truth, rng.normal(), se)
        y, lost = np.empty(len(se)), np.ones(len(se), dtype=bool)
        while lost.any():
            y[lost] = draw_estimates()[lost]
            lost &= (y / se < CRITICAL_Z) & (rng.random(len(se)) > self.omega)
            if self.mechanism != "search":
                break
        return y, ~lost

    def generate(self, rng: np.random.Generator) -> MetaData:
        return as_data(*reported_studies(partial(self._one_study, rng), self.groups))

    def replicate(self, rng: np.random.Generator) -> Outcomes:
        from bayes2sre.bias.single.selection_ml import fit_selection_ml

        data, seed = self.generate(rng), int(rng.integers(2**31))
        if self.bayesian:
            nuts = partial(fit_bayes, data, draws=600, tune=200, chains=1, cores=1, random_seed=seed, progressbar=False)
            return {self.mechanism: self._outcome(nuts, selection=StepSelection(mechanism=self.mechanism))}
        outcomes = {"uncorrected": self._outcome(fit_reml, data=data, method="ML")}
        for name in ("search", "censor", "study"):
            outcomes[name] = self._outcome(fit_selection_ml, data=data, selection=StepSelection(mechanism=name))
        return outcomes

    def _outcome(self, fit: Callable[..., Fit], **arguments: Any) -> np.ndarray:
        """Fit a model and return its outcome, which is NaN if the fit does not converge."""
        try:
            with caught_notices():
                return interval_outcome(fit(**arguments).summary().loc["Intercept"], self.truth)
        except ConvergenceError:
            return np.full(3, np.nan)


def selection_cells(bayesian: bool) -> Iterator[SelectionCell]:
    for mechanism, omega in (("none", 1.0), ("search", 0.2), ("censor", 0.2), ("study", 0.5)):
        if not (bayesian and mechanism == "none"):
            yield SelectionCell(mechanism, omega, bayesian)
