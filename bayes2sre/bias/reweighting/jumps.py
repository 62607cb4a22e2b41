"""The selection weights, measured from the jumps in the density of the z-statistics.

A z-statistic is a true effect over its standard error, plus a standard normal error. So without selection its density
is a mixture of normals with sd 1, which is smooth however the true effects are distributed, and however they depend on
the standard errors. A jump at 0 or at 1.96 is selection.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from bayes2sre.core.heaps import TOLERANCE, on_critical_value
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import StepSelection, interval_of

BIAS_PRIOR = 1 / 2
"""The prior probability of any selection."""
_HEADLINE_SHARE = 1 / 3
"""The part of that probability for which journals judge whole studies, as opposed to single estimates."""
_FACTORS = np.array([1.0, *np.geomspace(0.85, 0.04, 15)])
"""The factors by which the probability of being reported may fall at a step."""
_NO_STEP_PRIOR = 1 / 4
_CRITICAL_Z = ndtri(0.975)
_BIN_WIDTH = 0.25
_ROUND_VALUES = np.arange(-8, 8 + _BIN_WIDTH, _BIN_WIDTH)
_EDGES = np.where(np.abs(_ROUND_VALUES) == 2, np.sign(_ROUND_VALUES) * _CRITICAL_Z, _ROUND_VALUES)
_MAX_ITERATIONS = 5000


def _normal_bins(sd: float, spacing: float) -> np.ndarray:
    """The probability of each bin under evenly spaced normals, with shape (bins, normals)."""
    return np.diff(ndtr((_EDGES[:, None] - np.arange(-9, 9 + spacing, spacing)) / sd), axis=0)


# With an sd just under 1, two neighbours can make up a standard normal that lies between them.
_COMPONENTS = _normal_bins(0.95, 0.5)
_SMOOTH_CURVES = _normal_bins(1.25, 1.5) / _normal_bins(1.25, 1.5).sum(axis=1, keepdims=True)


def steps_for(direction: str) -> StepSelection:
    """The steps at which jumps are sought: significance at 5%, and the sign if one is favoured."""
    return StepSelection([0.05] if direction == "two-sided" else [0.025, 0.5], direction)


@dataclass(frozen=True)
class Jumps:
    """The posterior of the selection weights, on a grid of hypotheses. The first is that there is no selection."""

    weights: np.ndarray
    """Each hypothesis's weight for each interval of p-values, with shape (hypotheses, intervals)."""
    is_headline: np.ndarray
    """Whether the weights apply to a whole study, through one of its estimates, instead of to each estimate."""
    probabilities: np.ndarray
    min_weights: tuple[float, ...]
    """For single estimates, the lower end of a 95% likelihood interval for each weight after the first."""
    n_usable: int
    """The number of z-statistics from which the jumps were measured."""

    @property
    def bias_probability(self) -> float:
        return float(1 - self.probabilities[0])


def measure_jumps(sample: Sample, steps: StepSelection) -> Jumps:
    """Compute the posterior of the selection weights from a sample's z-statistics."""
    weights, prior = _weight_grid(len(steps.steps))
    counts = _counts_by_study(sample)
    interval_of_bin = interval_of(steps, (_EDGES[1:] + _EDGES[:-1]) / 2, np.ones(1))
    sizes = np.maximum(counts.sum(axis=1), 1)
    # Each of a study's J rows counts less than a lone one would, since they are dependent. Under a headline the jump
    # is also diluted by J, so that a large study has nothing more to say than a small one.
    by_estimate = _log_likelihood_ratios(counts, 1 / np.sqrt(sizes), weights, interval_of_bin)
    by_headline = _log_likelihood_ratios(counts, 1 / sizes, _diluted(weights, sample, steps), interval_of_bin)
    shares = BIAS_PRIOR * np.outer([1 - _HEADLINE_SHARE, _HEADLINE_SHARE], prior)
    log_joint = np.log([1 - BIAS_PRIOR, *shares.ravel()]) + np.concatenate([by_estimate, by_headline[1:]])
    return Jumps(
        weights=np.vstack([weights, weights[1:]]),
        is_headline=np.arange(len(log_joint)) >= len(weights),
        probabilities=softmax(log_joint),
        min_weights=tuple(_lower_limit(weight, by_estimate) for weight in weights.T[1:]),
        n_usable=int(counts.sum()),
    )


def _lower_limit(weight: np.ndarray, log_likelihood: np.ndarray) -> float:
    """The lower end of a 95% profile likelihood interval for a weight, from its values on the grid of hypotheses."""
    logs = np.log(weight).round(9)
    grid = np.unique(logs)
    best_so_far = np.array([log_likelihood[logs <= value].max() for value in grid])
    # The root of the deviance is nearly linear in the log weight, so it can be interpolated between grid points.
    roots, first = np.unique(np.sqrt(2 * (best_so_far[-1] - best_so_far)), return_index=True)
    return float(np.exp(np.interp(_CRITICAL_Z, roots, grid[first])))


def _weight_grid(n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """List the falling weight functions, the flat one first; and the others' prior probabilities, given selection."""
    factor_prior = np.where(_FACTORS == 1, _NO_STEP_PRIOR, (1 - _NO_STEP_PRIOR) / (len(_FACTORS) - 1))
    chosen = np.array(list(product(range(len(_FACTORS)), repeat=n_steps)))
    weights = np.column_stack([np.ones(len(chosen)), np.cumprod(_FACTORS[chosen], axis=1)])
    prior = factor_prior[chosen[1:]].prod(axis=1)
    return weights, prior / prior.sum()


def _counts_by_study(sample: Sample) -> np.ndarray:
    """Count each study's z-statistics in each bin. Repeated rows count once, and those that rounding made not at all.

    Rounding heaps z-statistics on 0 and 2, but also on every other round value. Leaving out all of those thins the
    density evenly, whereas leaving out only 0 and 2 would make dips beside the steps.
    """
    _, distinct = np.unique(sample.y + 1j * sample.se, return_index=True)
    z, studies = np.round(sample.y / sample.se, 10)[distinct], sample.groups.codes[distinct]  # alike in any units
    usable = (np.abs(z) < _EDGES[-1]) & (np.abs(z - _BIN_WIDTH * np.round(z / _BIN_WIDTH)) > TOLERANCE)
    usable &= ~on_critical_value(sample.y[distinct], sample.se[distinct])
    counts = np.zeros((len(sample.groups), len(_EDGES) - 1))
    np.add.at(counts, (studies[usable], np.searchsorted(_EDGES, z[usable]) - 1), 1)
    return counts


def _diluted(weights: np.ndarray, sample: Sample, steps: StepSelection) -> np.ndarray:
    """The weights that single estimates appear to have, if these are the weights of a study's headline estimate.

    A study is published in proportion to the sum of its estimates' weights, of which one estimate changes one term.
    """
    in_interval = interval_of(steps, sample.y, sample.se) == np.arange(weights.shape[1])[:, None]
    kinds, n_studies = np.unique(sample.groups.sum(in_interval.astype(int)), axis=1, return_counts=True)
    others = (weights @ kinds * (1 - 1 / kinds.sum(axis=0)))[:, None, :]
    return np.exp(np.average(np.log((others + weights[..., None]) / (others + 1)), axis=-1, weights=n_studies))


def _log_likelihood_ratios(
    counts: np.ndarray, row_weights: np.ndarray, weights: np.ndarray, interval_of_bin: np.ndarray
) -> np.ndarray:
    """Compare each weight function with the first, by profile likelihood with a correction for clustering.

    `counts` are by study and bin, and `row_weights` says how much a row of each study counts.
    """
    if not counts.any():
        return np.zeros(len(weights))
    log_likelihood, fitted = _fit_mixtures(row_weights @ counts, weights[:, interval_of_bin])
    scale = _information_ratio(counts, row_weights, fitted[log_likelihood.argmax()], interval_of_bin)
    return scale * (log_likelihood - log_likelihood[0])


def _fit_mixtures(counts: np.ndarray, bin_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit a mixture of normals, times each row of weights, by EM. Return the log-likelihoods and bin probabilities."""
    reported = bin_weights @ _COMPONENTS  # Each component's probability of being reported and inside the bins.
    start = counts @ (_COMPONENTS / _COMPONENTS.sum(axis=1, keepdims=True)) / counts.sum()
    masses, previous = start / reported, -np.inf
    for iteration in range(_MAX_ITERATIONS):
        smooth = masses @ _COMPONENTS.T + 1e-200
        if iteration % 20 == 0:
            log_likelihood = np.log(bin_weights * smooth) @ counts
            if np.all(log_likelihood - previous < 0.01):
                break
            previous = log_likelihood
        masses = masses * ((counts / counts.sum() / smooth) @ _COMPONENTS) / reported + 1e-30
    return log_likelihood, bin_weights * smooth


def _information_ratio(
    counts: np.ndarray, row_weights: np.ndarray, probabilities: np.ndarray, interval_of_bin: np.ndarray
) -> float:
    """The factor that gives the weighted log-likelihood the curvature of a cluster-robust one.

    It is the information about the jumps over the variance of their score between studies. The score of a row is its
    side of a step, less what a smooth curve explains of that. Rows never count for more than independent ones would.
    """
    sides = (interval_of_bin[:, None] > np.arange(interval_of_bin.max())).astype(float)
    root = np.sqrt(probabilities)[:, None]
    scores = sides - _SMOOTH_CURVES @ np.linalg.lstsq(root * _SMOOTH_CURVES, root * sides, rcond=1e-6)[0]
    by_study, sizes = row_weights[:, None] * (counts @ scores), row_weights * counts.sum(axis=1)
    by_study -= np.outer(sizes / sizes.sum(), by_study.sum(axis=0))
    if_independent = row_weights**2 @ counts @ scores**2
    variance = np.maximum(np.sum(by_study**2, axis=0), if_independent).sum()
    return float(np.sum(row_weights @ counts @ scores**2) / variance) if variance > 0 else 0.0
