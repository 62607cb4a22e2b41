"""The state behind a result, which is its attribute `_internals`.

A result's public attributes are a promise to users. Whatever else the package's layers need of it is here.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes2sre.core.log_link import Smearing, TrueValues
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import DataWarning

POOLED = "pooled mean"
LOG_MEDIAN = "log median"
"""Under a link, the name of the draws of the regression at the average moderators."""


class Predicted(NamedTuple):
    """Draws at some design rows, with shape (draws, rows). Under a link they are in logs."""

    regression: np.ndarray
    new_study: np.ndarray
    """The true effect in a new study, which is NaN for a method that estimates no heterogeneity."""
    factor_shifts: np.ndarray | float = 0.0
    """Under a link, how far any reweighting moves the log of the mean over the median."""


@dataclass(eq=False, kw_only=True)
class Internals:
    """What every result keeps."""

    level: float = 0.95
    """The level of the intervals that it prints, plots and exports."""
    pooled_name: str = POOLED
    """What it calls its one-number answer. Under t tails that is a centre, and not a mean."""
    own_notices: list[Warning] = field(default_factory=list)
    data: MetaData | None = None
    """The data, for a result that has no public attribute for them."""

    @property
    def notices(self) -> list[Warning]:
        """The result's `warnings` as objects, so that they can be told apart by class and kind."""
        return list(self.own_notices)


@dataclass(eq=False, kw_only=True)
class FitInternals(Internals):
    """What every fit keeps."""

    design: Design
    assumptions: str = ""
    """What the method assumes, in words."""
    details: list[str] = field(default_factory=list)
    """Further lines of the printed heading."""

    @property
    def notices(self) -> list[Warning]:
        return [*map(DataWarning, self.design.data.notices), *self.own_notices]

    def draws_at(self, rows: np.ndarray, newdata: Any, size: int, rng: np.random.Generator) -> Predicted:
        """Joint draws at these design rows, which were made from `newdata`."""
        raise NotImplementedError

    @cached_property
    def imputation(self) -> pd.Series | None:
        """If any standard errors were imputed, the pooled mean under other choices for them."""
        return None

    def true_values(self) -> TrueValues:
        """Under a link, what the fitted model says of the true value behind each row."""
        raise NotImplementedError

    @cached_property
    def smearing(self) -> Smearing:
        """Under a link, what takes the fit's median to its mean."""
        return self.true_values().smearing()
