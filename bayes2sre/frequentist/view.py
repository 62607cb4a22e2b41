"""What the package's other layers may use of a frequentist fit, beyond its public attributes."""

from __future__ import annotations

import numpy as np

from bayes2sre.frequentist.result import FrequentistFit
from bayes2sre.frequentist.uncertainty import Resampler
from bayes2sre.results.view import FitView


class FrequentistView(FitView):
    """The inner workings of a frequentist fit."""

    _fit: FrequentistFit

    @property
    def coefficients(self) -> np.ndarray:
        """The estimated coefficients, in the order of the design's columns."""
        return self._fit._beta

    @property
    def resampler(self) -> Resampler | None:
        """What reruns the estimator on other sets of studies, or None if it cannot be rerun as a whole."""
        return self._fit._resampler

    def pooled_with_df(self) -> np.ndarray:
        """The pooled mean, its standard error and the degrees of freedom of its t interval."""
        return np.ravel(self._fit._contrasts(self.design.average[None]))

    def pooled_test(self) -> list[float]:
        """The t-statistic and two-sided p-value of the pooled mean against zero."""
        return self._fit._pooled_test()
