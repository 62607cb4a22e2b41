"""What the package's other layers may read from a fit, beyond its public attributes.

A fit's public attributes are a promise to users, so the report and the analyses reach the rest through a view.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes2sre.core.log_link import Smearing, TrueValues
from bayes2sre.data.formulas.design import Design
from bayes2sre.results.fit import Fit


class FitView:
    """The inner workings that every fit has. `BayesView` adds those of a Bayesian fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @property
    def design(self) -> Design:
        """The formula, applied to the rows that were used."""
        return self._fit._design

    @property
    def assumptions(self) -> str:
        """What the method assumes, in words."""
        return self._fit._assumptions

    def meaning(self, parameter: str) -> str:
        """What a parameter of the summary is, in a few words."""
        return self._fit._meaning(parameter)

    def table(self) -> pd.DataFrame:
        """The summary as it is printed and exported."""
        return self._fit._table()

    @property
    def smearing(self) -> Smearing:
        """Under a link, what takes the fit's median to its mean."""
        return self._fit._smearing

    def true_values(self) -> TrueValues:
        """Under a link, what the fitted model says of the true value behind each row."""
        return self._fit._true_values()

    def predict(self, rows: np.ndarray, level: float) -> pd.DataFrame:
        """The columns of `Fit.pooled` for these rows of the design matrix."""
        return self._fit._predictions(rows, pd.RangeIndex(len(rows)), level)
