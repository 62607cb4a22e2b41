"""Each effect size and its sampling variance. Where there are two groups, the first axis is treated, then control."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

EstimateAndVariance = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Measure:
    """A kind of effect size: its formula, and whether it compares two groups."""

    formula: Callable[..., EstimateAndVariance]
    two_groups: bool
    transform: str | None = None
    """The name of the scale that the effect size is on, if readers would rather see it on another."""
    error_follows: bool = True
    """Whether the variance depends on the estimate by its formula."""

    @property
    def inputs(self) -> list[str]:
        """The arguments of `effect_sizes` that name its columns."""
        return list(inspect.signature(self.formula).parameters)

    @property
    def size_input(self) -> str:
        """The argument whose columns add up to the sample size, or to the degrees of freedom that stand in for it."""
        return next(name for name in ("totals", "n", "df") if name in self.inputs)


def _partial_correlation(t: np.ndarray, df: np.ndarray) -> EstimateAndVariance:
    return t / np.sqrt(t**2 + df), 1 / (t**2 + df)


def _fisher_z(r: np.ndarray, n: np.ndarray) -> EstimateAndVariance:
    return np.arctanh(r), 1 / (n - 3)


def _mean_difference(means: np.ndarray, sds: np.ndarray, totals: np.ndarray) -> EstimateAndVariance:
    return means[0] - means[1], np.sum(sds**2 / totals, axis=0)


def _hedges_g(means: np.ndarray, sds: np.ndarray, totals: np.ndarray) -> EstimateAndVariance:
    df = totals.sum(axis=0) - 2
    small_sample_factor = np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2)
    g = small_sample_factor * (means[0] - means[1]) / np.sqrt(np.sum((totals - 1) * sds**2, axis=0) / df)
    return g, np.sum(1 / totals, axis=0) + g**2 / (2 * totals.sum(axis=0))


def _log_response_ratio(means: np.ndarray, sds: np.ndarray, totals: np.ndarray) -> EstimateAndVariance:
    return np.log(means[0] / means[1]), np.sum(sds**2 / (totals * means**2), axis=0)


def _proportion(events: np.ndarray, totals: np.ndarray) -> EstimateAndVariance:
    risk = events / totals
    return risk, risk * (1 - risk) / totals


def _logit_proportion(events: np.ndarray, totals: np.ndarray) -> EstimateAndVariance:
    return np.log(events / (totals - events)), 1 / events + 1 / (totals - events)


def _log_odds_ratio(events: np.ndarray, totals: np.ndarray) -> EstimateAndVariance:
    logits, variances = _logit_proportion(events, totals)
    return logits[0] - logits[1], variances.sum(axis=0)


def _log_risk_ratio(events: np.ndarray, totals: np.ndarray) -> EstimateAndVariance:
    risks = events / totals
    return np.log(risks[0] / risks[1]), np.sum(1 / events - 1 / totals, axis=0)


def _risk_difference(events: np.ndarray, totals: np.ndarray) -> EstimateAndVariance:
    risks, variances = _proportion(events, totals)
    return risks[0] - risks[1], variances.sum(axis=0)


MEASURES = {
    "partial_correlation": Measure(_partial_correlation, two_groups=False),
    "fisher_z": Measure(_fisher_z, two_groups=False, transform="fisher_z", error_follows=False),
    "hedges_g": Measure(_hedges_g, two_groups=True),
    "mean_difference": Measure(_mean_difference, two_groups=True, error_follows=False),
    "log_response_ratio": Measure(_log_response_ratio, two_groups=True, transform="log"),
    "log_odds_ratio": Measure(_log_odds_ratio, two_groups=True, transform="log"),
    "log_risk_ratio": Measure(_log_risk_ratio, two_groups=True, transform="log"),
    "risk_difference": Measure(_risk_difference, two_groups=True),
    "proportion": Measure(_proportion, two_groups=False),
    "logit_proportion": Measure(_logit_proportion, two_groups=False, transform="logit"),
}
