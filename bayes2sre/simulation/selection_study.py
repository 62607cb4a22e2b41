"""The study of every selection model on data from every mechanism.

The generators here simulate each mechanism step by step, by rejection, and share no code with the likelihoods.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.bayes.fit.fitting import fit_bayes
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.reading.reader import read
from bayes2sre.errors import ConvergenceError, caught_notices
from bayes2sre.frequentist.fits import fit_reml
from bayes2sre.simulation.cells import Outcomes, join, reported_studies

_SIGMA_ETA, _SIGMA_MU, _RHO = 0.15, 0.1, 0.5
_CRITICAL_Z = 1.959964


@dataclass(frozen=True)
class SelectionCell:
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
        se = rng.uniform(0.08, 0.35) * rng.uniform(0.8, 1.2, rng.integers(1, 9))
        y, kept = self._attempt(rng, se)
        while self.mechanism == "study" and not kept.all():
            y, kept = self._attempt(rng, se)
        return y[kept], se[kept]

    def _attempt(self, rng: np.random.Generator, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draw a study's estimates, and whether each is kept. Under "search", each is redrawn until it is."""
        centre = self.truth + rng.normal(0, _SIGMA_ETA) + np.sqrt(_RHO) * se * rng.normal()
        y, lost = np.empty(len(se)), np.ones(len(se), dtype=bool)
        while lost.any():
            y[lost] = rng.normal(centre, np.sqrt(_SIGMA_MU**2 + (1 - _RHO) * se**2))[lost]
            lost &= (y / se < _CRITICAL_Z) & (rng.random(len(se)) > self.omega)
            if self.mechanism != "search":
                break
        return y, ~lost

    def generate(self, rng: np.random.Generator) -> MetaData:
        y, se, groups = reported_studies(partial(self._one_study, rng), self.groups)
        return read(pd.DataFrame({"y": y, "se": se, "study": groups.codes}))

    def _fits(self, data: MetaData, seed: int) -> dict[str, Any]:
        """Return a function that fits each model to these data, by the model's name."""
        from bayes2sre.bias.single.selection_ml import fit_selection_ml

        if self.bayesian:
            options: dict[str, Any] = {"draws": 600, "tune": 200, "chains": 1, "cores": 1, "progressbar": False}
            selection = StepSelection(mechanism=self.mechanism)
            return {self.mechanism: lambda: fit_bayes(data, selection=selection, random_seed=seed, **options)}
        models = {name: StepSelection(mechanism=name) for name in ("search", "censor", "study")}
        corrected = {
            name: lambda model=model: fit_selection_ml(data, selection=model) for name, model in models.items()
        }
        return {"uncorrected": lambda: fit_reml(data, method="ML"), **corrected}

    def _outcome(self, fit: Any) -> np.ndarray:
        """Run one of those functions and return its outcome, which is NaN if the fit does not converge."""
        try:
            row = fit().summary().loc["Intercept"]
        except ConvergenceError:
            return np.full(3, np.nan)
        return np.array([row["estimate"], row["se"], row["lower"] <= self.truth <= row["upper"]])

    def run(self, rng: np.random.Generator, replications: int) -> Outcomes:
        with caught_notices():
            fits = (self._fits(self.generate(rng), int(rng.integers(2**31))) for _ in range(replications))
            return join([{name: self._outcome(fit) for name, fit in models.items()} for models in fits])


def selection_cells(bayesian: bool) -> Iterator[SelectionCell]:
    for mechanism, omega in (("none", 1.0), ("search", 0.2), ("censor", 0.2), ("study", 0.5)):
        if not (bayesian and mechanism == "none"):
            yield SelectionCell(mechanism, omega, bayesian)
