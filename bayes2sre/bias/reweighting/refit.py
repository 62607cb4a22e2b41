"""Refitting a model's coefficients and between-study sd with weights on its rows and on its studies.

The within-study sds, rho and the degrees of freedom of t tails stay at their posterior means. Leading axes hold many
sets of weights, which are all fitted at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.model.parts.tails import TAIL_WEIGHT
from bayes2sre.core.covariance import ModelCovariance, Values, three_components
from bayes2sre.core.sample import Sample

_TOLERANCE = 0.003
"""The refit stops when the fitted values move by less than this many standard errors of a mean, on average."""
_MAX_ITERATIONS = 100


class Studies(NamedTuple):
    """All that a refit needs of each study's rows. The columns are the moderators, and last the residual."""

    means: np.ndarray
    """The generalised least squares (GLS) means, with shape (..., studies, columns)."""
    variances: np.ndarray
    """The variances of those means, given the study's effect."""
    within: np.ndarray
    """The weighted cross-products about those means, with shape (..., studies, columns, columns)."""


class Refitted(NamedTuple):
    """The result of a refit for each set of weights."""

    shifts: np.ndarray
    """The coefficients, less their posterior means."""
    variance_factor: np.ndarray
    """The between-study variance, as a multiple of the fitted one."""


@dataclass(frozen=True, eq=False)
class WeightedRefit:
    """A fitted model that can be refitted with weights."""

    sample: Sample
    covariance: ModelCovariance
    residuals: np.ndarray
    between_variance: Values
    nu: float
    """The degrees of freedom of the study effects. They are infinite for normal ones."""
    prior_shifts: np.ndarray
    """The coefficients' prior means, less their posterior means."""
    prior_precisions: np.ndarray

    @classmethod
    def of(cls, inference: Inference) -> WeightedRefit:
        problem, at_means = inference.problem, inference.typical_values
        point, sample = problem.point(at_means | {TAIL_WEIGHT: np.ones(1)}), problem.sample
        between, within = np.square(point.sigma_eta), np.square(point.sigma_mu)
        if not problem.description.has_two_levels:  # Each row is a study, whose effect is all of its heterogeneity.
            between, within = within, np.zeros(1)
        location, scale = np.transpose([p.location_and_scale() for p in problem.description.mean.priors.values()])
        covariance = three_components(sample.groups, sample.se, between, within, point.rho)
        residuals = sample.y - problem.fitted(at_means)
        nu = float(at_means["nu"]) if problem.description.has_heavy_tails else np.inf
        return cls(sample, covariance, residuals, between, nu, location - at_means["coefficients"], scale**-2.0)

    @cached_property
    def sampling_shares(self) -> np.ndarray:
        """The share of sampling error in the variance that a row shares with no other."""
        return self.covariance.errors.diagonal / self.covariance.diagonal

    @property
    def redone_shares(self) -> np.ndarray:
        """The share of each row's whole variance that is its own, and so is drawn afresh if the estimate is redone."""
        return self.covariance.diagonal / (self.covariance.diagonal + self.covariance.shared_variances)

    def studies(self, row_weights: np.ndarray) -> Studies:
        """Reduce the rows to their studies. The weights are first scaled to a mean of 1 within each study."""
        groups = self.sample.groups
        row_weights = row_weights / groups.spread(groups.mean(row_weights))
        covariance = self.covariance.with_diagonal(self.covariance.diagonal / row_weights)
        columns = np.vstack([self.sample.x, self.residuals])[:, None, :]
        means, variances = covariance.study_means(columns)
        deviations = columns - groups.spread(means)
        within = groups.cross(deviations.swapaxes(0, 1), covariance.within.solve(deviations).swapaxes(0, 1))
        return Studies(np.moveaxis(means, 0, -1), variances, within)

    def solve(self, studies: Studies, study_weights: np.ndarray, start: Refitted | None = None) -> Refitted:
        """Maximise the weighted sum of the studies' log-likelihoods, by iteratively reweighted least squares."""
        weights = study_weights / study_weights.mean(axis=-1, keepdims=True)
        means, n_coefficients = studies.means, len(self.prior_shifts)
        within = np.sum(weights[..., None, None] * studies.within, axis=-3)
        shifts, factor = start or Refitted(np.zeros((len(weights), n_coefficients)), np.ones(len(weights)))
        residuals, tail_weights = means[..., -1] - _fitted(means, shifts), np.ones(1)
        for _ in range(_MAX_ITERATIONS):
            between = factor[:, None] * self.between_variance
            if np.isfinite(self.nu):
                # A study's expected tail weight falls with its expected squared effect.
                shrinkage = between / (between + tail_weights * studies.variances)
                effect_squares = shrinkage * (shrinkage * residuals**2 + studies.variances)
                tail_weights = (self.nu + 1) / (self.nu + effect_squares / between)
            precisions = weights / (between / tail_weights + studies.variances)
            products = within + (means * precisions[..., None]).mT @ means
            information = products[:, :-1, :-1] + np.diag(self.prior_precisions)
            pull = products[:, :-1, -1] + self.prior_precisions * self.prior_shifts
            shifts = np.linalg.solve(information, pull[..., None])[..., 0]
            before, residuals = residuals, means[..., -1] - _fitted(means, shifts)
            # The fitted variance counts as one more study, which keeps the refitted one away from 0.
            informative = precisions * between / tail_weights
            squares = np.sum(informative * precisions / weights * residuals**2, axis=-1)
            factor, previous = (factor * squares + 1) / (informative.sum(axis=-1) + 1), factor
            moved = np.sqrt(np.sum(precisions * (residuals - before) ** 2, axis=-1))
            if moved.mean() < _TOLERANCE and np.abs(np.log(factor / previous)).mean() < _TOLERANCE:
                break
        return Refitted(shifts, factor)


def _fitted(means: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """How far these shifts of the coefficients move each study's fitted mean."""
    return np.einsum("...sp,...p->...s", means[..., :-1], shifts)
