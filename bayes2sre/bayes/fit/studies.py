"""A fit's centre and prediction interval, set against the studies themselves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, ndtr

from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.core.sample import Sample
from bayes2sre.core.shape_tests import rank_correlation
from bayes2sre.data.formulas.design import Design
from bayes2sre.text.rounding import PREDICTION_LIMITS, percent, prediction_range, with_interval

_ABOUT_HALF = 0.1
"""A centre is typical if the share of the studies above it is within this of a half."""
_CLEAR_CORRELATION = 0.2
"""The rank correlation of the studies' effects and errors from which precise studies are said to differ."""
_NEW_STUDIES, _MAX_ROWS = 1000, 1000
_TOO_MANY_MISSES, _SIGNIFICANCE = 2.0, 0.05
"""A prediction interval is too narrow if it misses this many times as often as it should, and significantly so."""
_TOO_WIDE = 1.5
"""It is too wide if it is this many times as wide as the estimates' own range, which has their errors in it too."""
_MIN_STUDIES = 20
"""Fewer studies than this cannot show the ends of a range."""


@dataclass(frozen=True, eq=False)
class ObservedStudies:
    """What the studies show of a fit without selection. Any moderators are held at their averages, by its slopes."""

    inference: Inference
    design: Design

    @cached_property
    def _pooled(self) -> float:
        return self.inference.contrast(self.design.average, 0.5)[0]

    @cached_property
    def _rows(self) -> Sample:
        sample, y = self.inference.problem.sample, self.inference.problem.sample.y
        if self.design.has_moderators:
            y = y - sample.fitted(self.inference.posterior.means()["coefficients"]) + self._pooled
        return Sample.of_mean(y, sample.se, sample.groups)

    @cached_property
    def _medians(self) -> Sample:
        return self._rows.medians()

    @property
    def _n_above(self) -> int:
        return int(np.sum(self._medians.y > self._pooled))

    @property
    def centre_is_typical(self) -> bool:
        """Whether about half of the studies have their median estimates on each side of the pooled one."""
        count = len(self._medians.y)
        return abs(self._n_above - count / 2) <= max(_ABOUT_HALF * count, 0.5)

    def median_study(self, level: float) -> pd.Series:
        """The median of the studies' median estimates, with the interval that their order alone gives."""
        values = np.sort(self._medians.y)
        left_out = int(np.sum(bdtr(np.arange(len(values)), len(values), 0.5) <= (1 - level) / 2))
        lower, upper = (values[left_out - 1], values[-left_out]) if left_out else (np.nan, np.nan)
        return pd.Series({"estimate": np.median(values), "se": np.nan, "lower": lower, "upper": upper})

    def imbalance(self) -> str:
        """Say on which side of the pooled estimate most studies lie, and why if their precision explains it."""
        medians, count = self._medians, len(self._medians.y)
        side = 1 if 2 * self._n_above > count else -1
        words = (
            f"{max(self._n_above, count - self._n_above)} of the {count} studies lie "
            f"{'above' if side > 0 else 'below'} it"
        )
        if rank_correlation(side * medians.y, medians.se) > _CLEAR_CORRELATION:
            size = "smaller" if abs(self._pooled) < abs(np.median(medians.y)) else "larger"
            words += f", because precise studies count for more and find {size} effects"
        return words

    def describe_centre(self, level: float) -> str:
        """Say whether the centre describes a typical study, and give the median study if it does not."""
        if self.centre_is_typical:
            return "About half of the studies lie on each side of the centre, so it describes the typical study."
        median = with_interval(self.median_study(level), level)
        return f"The centre is not typical: {self.imbalance()}. The median study finds {median}."

    def range_of_estimates(self, level: float) -> tuple[float, float]:
        """The central range that holds this share of the estimates, if each study counts equally."""
        lower, upper = np.quantile(self._evenly_weighted[0], [(1 - level) / 2, (1 + level) / 2])
        return float(lower), float(upper)

    @cached_property
    def _evenly_weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and their errors at evenly spaced quantiles, with each study's rows sharing one unit of weight."""
        rows, groups = self._rows, self._rows.groups
        order = np.lexsort((rows.se, rows.y))
        cumulative = np.cumsum(1 / groups.sizes[groups.codes][order])
        chosen = order[np.searchsorted(cumulative, (np.arange(_MAX_ROWS) + 0.5) / _MAX_ROWS * cumulative[-1])]
        return rows.y[chosen], rows.se[chosen]

    def _share_missed(self, level: float) -> float:
        """The share of the estimates outside the prediction interval, once each one's own error is added to it."""
        weights, means, variances = self.inference.new_study(self.design.average)
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(_NEW_STUDIES) + 0.5) / _NEW_STUDIES * weights.sum())
        y, se = (values[:, None] for values in self._evenly_weighted)
        below = ndtr((y - means[chosen]) / np.sqrt(variances[chosen] + se**2)).mean(axis=1)
        return float(np.mean(np.abs(below - 0.5) > level / 2))

    def prediction_fault(self, pooled: pd.Series, level: float) -> str:
        """Say how the prediction interval in `pooled` disagrees with the studies, or return "" if it does not."""
        if (count := len(self._rows.groups)) < _MIN_STUDIES:
            return ""
        missed = self._share_missed(level)
        is_significant = bdtrc(round(missed * count) - 1, count, 1 - level) < _SIGNIFICANCE
        if missed > _TOO_MANY_MISSES * (1 - level) and is_significant:
            return (
                f"holds only {1 - missed:.0%} of the estimates instead of {percent(level)}, even allowing for their "
                "errors"
            )
        lower, upper = self.range_of_estimates(level)
        if (ratio := (pooled["prediction_upper"] - pooled["prediction_lower"]) / (upper - lower or np.inf)) > _TOO_WIDE:
            return f"is {ratio:,.1f} times as wide as the range that the studies show"
        return ""

    def describe_prediction(self, pooled: pd.Series, level: float) -> list[str]:
        """For a model that does not fit, a line with the studies' own range if they contradict its prediction."""
        if not (fault := self.prediction_fault(pooled, level)):
            return []
        shown = pooled.copy()
        shown[list(PREDICTION_LIMITS)] = self.range_of_estimates(level)
        return [
            f"The model does not fit, and that prediction interval {fault}. Counting each study equally, "
            f"{percent(level)} of the estimates lie from {prediction_range(shown)}."
        ]
