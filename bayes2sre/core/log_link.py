"""The log link: working estimates that the additive model can fit, and the way back from its median to the mean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes2sre.core.covariance import ModelCovariance, Values
from bayes2sre.core.sample import Sample

_ROUNDS = 40
_FIRST_STEP = 0.7
_START_VARIANCE = 0.25
_MAX_VARIANCE = 2.0
"""Beyond this, allowing for the curvature would spread the estimates, which would raise the variance, without end."""
_OWN_SHARE = 0.7
"""How far the point of linearisation lies from a row's expected value towards its own estimate. At 0, large values
would pass for noise and the mean would be too low, since the model does not know that a large error is a sign of a
large value. At 1, a row with a huge error would count as evidence of a huge value."""


def working_estimates(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Linearise the log of each row's true value around a point a. Return the working estimates and their errors.

    They are a + y / e^a - 1 - v / 2 and s / e^a, where v is the variance of the row's log value in the model without
    moderators. The last term allows for the curvature of the exponential. The points and that model are found together.
    """
    sample, order = sample.canonical()[0], sample.canonical_order[1]  # Sorting the table then changes no digit.
    groups, own, ones = sample.groups, np.log(np.maximum(sample.y, sample.se)), np.ones(len(order))
    points, variances, steps, last_gaps = own, 0 * ones, _FIRST_STEP * ones, 0 * ones
    between = within = _START_VARIANCE
    # The number of rounds is fixed, since a rule for stopping could act a round later in other units.
    for _ in range(_ROUNDS):
        estimates, errors = points + sample.y * np.exp(-points) - 1 - variances / 2, sample.se * np.exp(-points)
        covariance = replace(sample, se=errors).covariance(between, within)
        weights = covariance.solve(ones)
        centre = weights @ estimates / weights.sum()
        effects, variances = covariance.row_effects(estimates - centre)
        variances = np.minimum(variances, _MAX_VARIANCE)
        gaps = _OWN_SHARE * own + (1 - _OWN_SHARE) * (centre + effects + variances / 2) - points
        steps = np.where(gaps * last_gaps < -0.01, steps / 2, steps)  # A negative estimate can overshoot.
        points, last_gaps = points + np.clip(steps * gaps, -1, 1), gaps
        # At the maximum of the likelihood, each of these ratios is 1.
        solved = covariance.solve(estimates - centre)
        between *= np.sum(groups.sum(solved) ** 2) / weights.sum()
        within *= np.sum(solved**2) / covariance.inverse_diagonal().sum()
    return estimates[np.argsort(order)], errors[np.argsort(order)]


class Smearing(NamedTuple):
    """What takes a fit's median value to its mean, in logs. It is the same at any moderators."""

    log_factor: float
    """The log of the mean over the median."""
    variance: float
    """How much greater the variance of the log mean is than that of the log median."""


@dataclass(frozen=True, eq=False)
class TrueValues:
    """The true value behind each working estimate, given a fitted model, as a multiple of the median at its row."""

    covariance: ModelCovariance
    estimates: np.ndarray
    log_medians: np.ndarray
    """The fitted regression at each row."""
    level_effects: Values = 0.0
    """Each row's sum of the additional random effects."""

    @cached_property
    def multiples(self) -> np.ndarray:
        """The expected multiple of each row."""
        means, variances = self.covariance.row_effects(self.estimates - self.log_medians - self.level_effects)
        # A degenerate fit can be far out of range, and is warned of.
        return np.exp(np.clip(self.level_effects + means + variances / 2, -100, 100))

    def study_means(self) -> np.ndarray:
        """The mean of each study's expected values, at its own moderators."""
        return self.covariance.groups.mean(np.exp(self.log_medians) * self.multiples)

    def log_factors(self, study_weights: np.ndarray, row_weights: Values = 1.0, shifts: Values = 0.0) -> np.ndarray:
        """The log of the mean over the median, with weights on studies and on the rows within them.

        `shifts` are added to the log medians. A precise row's value stays where it is, and an imprecise one's follows.
        Leading axes hold many sets of weights.
        """
        groups, ones = self.covariance.groups, np.ones(len(self.estimates))
        stays = np.clip(self.covariance.effects.multiply(self.covariance.solve(ones)), 0, 1)
        by_study = groups.sum(row_weights * self.multiples * np.exp(-stays * shifts)) / groups.sum(row_weights * ones)
        return np.log(np.sum(study_weights * by_study, axis=-1) / study_weights.sum(axis=-1))

    def smearing(self, without: int | None = None) -> Smearing:
        """Average the multiples within each study and then over the studies, or over those `without` one.

        Unlike exp(variance / 2), this holds whatever the distribution of the values. The mean is uncertain because
        other studies could have been drawn, and because the true values of these ones are not known.
        """
        covariance, groups, multiples = self.covariance, self.covariance.groups, self.multiples
        kept = np.arange(len(groups)) != without
        by_study = groups.mean(multiples)[kept]
        shares = multiples * (kept / groups.sizes)[groups.codes] / by_study.sum()
        loads, weights = covariance.effects.multiply(shares), covariance.solve(np.ones(groups.n_rows))
        of_median = 1 / groups.sum(weights)[kept].sum()
        of_sampling = np.var(by_study / by_study.mean(), ddof=1) / kept.sum()
        of_values = loads @ (shares - covariance.solve(loads)) + (1 - loads @ weights) ** 2 * of_median
        # A sample that lacks its rare large values has too low a mean and too small a variance at once. So the excess
        # is at least what log-normal values would give, with the spread of the upper half of these.
        above = np.maximum(np.log(by_study) - np.median(np.log(by_study)), 0)
        if_log_normal = (2 * above @ above / (len(above) - 1)) ** 2 / (2 * (len(above) - 1))
        return Smearing(float(np.log(by_study.mean())), float(max(if_log_normal, of_sampling + of_values - of_median)))
