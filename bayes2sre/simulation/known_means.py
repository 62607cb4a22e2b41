"""The study of the log link, on tables of positive values with a known mean that are built from the user's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes2sre.bayes.fit.fitting import fit_bayes
from bayes2sre.bias.correction.result import SURE_OF_BIAS
from bayes2sre.bias.single.baselines import fit_baseline
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.links import with_link
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import Bayes2SREError, DataError, caught_notices
from bayes2sre.results.samples import sample_of
from bayes2sre.simulation.cells import Cell, Outcomes, as_data, interval_outcome, reported_studies
from bayes2sre.simulation.known_answer_study import quick_correction
from bayes2sre.simulation.known_literatures import RHO, thinned

KINDS = (
    ("lognormal", "follow the value", "none"),
    ("gamma", "follow the value", "none"),
    ("real", "follow the value", "none"),
    ("lognormal", "follow the estimate", "none"),
    ("real", "fixed", "none"),
    ("lognormal", "fixed", "none"),
    ("lognormal", "follow the value", "censor"),
)
"""The true values, the errors and the selection. In the sixth the errors have nothing to do with the values."""
_MAX_ROWS, _MAX_STUDIES, _MIN_STUDIES = 6, 40, 3
_LOG_SDS, _GAMMA_SHAPES = (0.5, 0.35), (4.0, 8.0)
"""The spread of the true values between studies, and within them."""
_INSIGNIFICANT_KEPT = 0.2


@dataclass(frozen=True, eq=False)
class KnownMeanCell(Cell):
    """One kind of table of positive values, whose studies and relative errors are drawn from a real one."""

    template: Sample
    values: str
    errors: str
    selection: str

    part_size = 5

    @property
    def truth(self) -> float:
        return float(self.template.groups.mean(self.template.y).mean())

    @property
    def labels(self) -> dict[str, Any]:
        # The truth also tells the checkpoints of different tables apart.
        truth = float(f"{self.truth:.6g}")
        return {"values": self.values, "errors": self.errors, "selection": self.selection, "truth": truth}

    def _true_values(self, published: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw one study's true values. Each factor has a mean of 1."""
        sizes = 1, len(published)
        if self.values == "lognormal":
            between, within = (rng.lognormal(-(sd**2) / 2, sd, n) for sd, n in zip(_LOG_SDS, sizes, strict=True))
        elif self.values == "gamma":
            between, within = (rng.gamma(shape, 1 / shape, n) for shape, n in zip(_GAMMA_SHAPES, sizes, strict=True))
        else:
            return published
        return self.truth * between * within

    def _attempt(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Simulate one study, and return the estimates and standard errors that it reports, which may be none."""
        study = self.template.take_groups(rng.integers(len(self.template.groups), size=1))
        true, relative = self._true_values(study.y, rng), np.minimum(study.se / study.y, 1)
        scores = np.sqrt(RHO) * rng.standard_normal() + np.sqrt(1 - RHO) * rng.standard_normal(len(true))
        if self.errors == "follow the estimate":
            y = true * np.exp(relative * scores)
            se = relative * y
        else:
            se = study.se if self.errors == "fixed" else relative * true
            y = true + se * scores
        kept = (self.selection == "none") | (y / se > ndtri(0.975)) | (rng.random(len(y)) < _INSIGNIFICANT_KEPT)
        return y[kept], se[kept]

    def generate(self, rng: np.random.Generator) -> MetaData:
        """Simulate one table, and read it without a link."""
        return as_data(*reported_studies(partial(self._attempt, rng), min(len(self.template.groups), _MAX_STUDIES)))

    def replicate(self, rng: np.random.Generator) -> Outcomes:
        data, seed = self.generate(rng), int(rng.integers(2**31))
        exact = partial(fit_bayes, rho=RHO, engine="exact", random_seed=seed)
        outcomes = {
            "additive": self._outcome(lambda: exact(data)),
            "log link": self._outcome(lambda: exact(with_link(data, "log"))),
            "plain mean": self._outcome(lambda: fit_baseline(data, method="group_means")),
        }
        if self.selection != "none":
            corrected = self._outcome(lambda: quick_correction(with_link(data, "log"), random_seed=seed), rows=4)
            outcomes["log link, corrected"] = corrected
        return outcomes

    def _outcome(self, fit: Callable[[], Any], rows: int = 3) -> np.ndarray:
        try:
            with caught_notices():
                result = fit()
        except Bayes2SREError:
            return np.full(rows, np.nan)
        is_sure = getattr(result, "bias_probability", 0.0) > SURE_OF_BIAS
        return np.append(interval_outcome(result.pooled(), self.truth), is_sure)[:rows]


def known_mean_cells(data: MetaData) -> list[KnownMeanCell]:
    """Make the seven kinds of table from the positive rows of a real one."""
    sample = sample_of(build_design(data, "~ 1")).as_reported()
    if np.mean(sample.y > 0) <= 0.5 or len((positive := sample.take_rows(sample.y > 0)).groups) < _MIN_STUDIES:
        raise DataError("This study needs a table of mostly positive values, from at least three studies.")
    return [KnownMeanCell(thinned(positive.canonical()[0], _MAX_ROWS), *kind) for kind in KINDS]
