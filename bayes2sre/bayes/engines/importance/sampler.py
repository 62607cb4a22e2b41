"""Adaptive importance sampling from multivariate t proposals, checked by Pareto's k."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtri

from bayes2sre.bayes.engines.importance.modes import Mode
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.pymc.compat import quiet_import

MAX_PARETO_K = 0.7
"""Above this shape of a Pareto distribution fitted to the largest weights, importance sampling is unreliable."""
_MAX_ROUNDS = 8
_WIDENING = 2.0
"""The factor on the proposals' scale after a round whose Pareto k is too large."""
_MIN_SHARE = 1 / 8
"""The fewest draws that a minor mode gets, as a share of those around the mode with most mass."""
_BITS = 30
"""The number of binary digits in each coordinate of a Sobol point."""


def pareto_smoothed_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply ArviZ's Pareto-smoothed importance sampling (PSIS) along the last axis: return the weights and each k."""
    statistics = quiet_import("arviz_stats.base").array_stats
    floor = log_ratios.max(axis=-1, keepdims=True) - 700
    log_weights, shapes = statistics.psislw(-np.maximum(log_ratios, floor), axis=-1)
    return np.exp(log_weights), np.nan_to_num(shapes, nan=np.inf)


def resampled(weights: np.ndarray, settings: Settings) -> np.ndarray:
    """Choose the positions of equally weighted draws from a weighted sample, on axes (chain, draw).

    The resampling is systematic, so that any part of the sample has its share of the draws to within one. The positions
    are then shuffled.
    """
    rng, count = settings.rng("resample"), settings.chains * settings.draws
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count * weights.sum())
    return rng.permutation(np.minimum(chosen, len(weights) - 1)).reshape(settings.chains, settings.draws)


@dataclass(frozen=True)
class WeightedSample:
    """Draws from a proposal, with the importance ratios that make them a weighted sample of the posterior."""

    vectors: np.ndarray
    """One row for each draw, with the parameters on their unconstrained scales."""
    log_ratios: np.ndarray
    """The log of the unnormalised posterior density over the proposal's density, at each draw."""

    @cached_property
    def weights(self) -> np.ndarray:
        """The importance ratios, scaled to sum to 1. They are not smoothed: PSIS supplies only the diagnostic k."""
        return np.exp(self.log_ratios - self.log_evidence) / len(self.log_ratios)

    @cached_property
    def pareto_k(self) -> float:
        return float(pareto_smoothed_weights(self.log_ratios)[1])

    @property
    def ess(self) -> float:
        """The effective sample size: the number of independent draws that the weighted ones are worth."""
        return float(1 / np.sum(self.weights**2))

    @cached_property
    def log_evidence(self) -> float:
        """The log of the mean importance ratio, which estimates the log marginal likelihood."""
        peak = self.log_ratios.max()
        return float(peak + np.log(np.mean(np.exp(self.log_ratios - peak))))

    @property
    def error(self) -> float:
        """The standard error of `log_evidence`, by the delta method."""
        return float(np.sqrt(max(1 / self.ess - 1 / len(self.weights), 0.0)))

    def as_normal(self, before: Mode) -> Mode:
        """Fit a normal to the weighted draws, shrunk towards the last proposal, `before`, if the sample is small."""
        sample_weight = self.ess / (self.ess + 2 * len(before.root))
        centre = sample_weight * self.weights @ self.vectors + (1 - sample_weight) * before.centre
        whitened = np.linalg.solve(before.root, (self.vectors - centre).T)
        # The covariance is shrunk more than the centre. It has far more entries, and a proposal whose covariance was
        # fitted to few draws makes the evidence too low.
        sample_weight = self.ess / (self.ess + len(centre) ** 2 + len(centre))
        covariance = sample_weight * (whitened * self.weights) @ whitened.T + (1 - sample_weight) * np.eye(len(centre))
        return Mode(centre, before.root @ np.linalg.cholesky(covariance))


@lru_cache(64)
def _sobol_points(dimensions: int, count: int) -> np.ndarray:
    """Return scrambled Sobol points as integers of `_BITS` bits, to which a random digital shift can be applied."""
    from scipy.stats.qmc import Sobol

    return (Sobol(dimensions, bits=_BITS, rng=0).random(count) * 2**_BITS).astype(np.int64)


class ImportanceSampler:
    """An adaptive importance sampler, whose sample grows by rounds.

    The first round draws from a multivariate t proposal at each mode. Each later round refits every proposal to its
    part of the weighted sample, and draws again. Every draw is weighted against the mixture of all the proposals so
    far, so none is wasted. The draws are made from Sobol points with a random digital shift.
    """

    def __init__(
        self, density: Callable[[np.ndarray], np.ndarray], modes: list[Mode], rng: np.random.Generator
    ) -> None:
        size = len(modes[0].centre)
        self.density, self._rng = density, rng
        self._df = 3 + size / 2
        self._next_proposals = modes
        """The proposals for the next round, one for each mode."""
        self._shares = np.ones(len(modes))
        """Each proposal's mass, as a share of the largest."""
        self._proposals: list[tuple[Mode, int]] = []
        """Every proposal so far, with the number of draws from it."""
        self._vectors, self._log_posteriors = np.empty((0, size)), np.empty(0)
        self.sample: WeightedSample | None = None
        """All the draws so far, with their weights."""

    def sample_until(self, min_ess: float) -> WeightedSample | None:
        """Add rounds of draws until the effective sample size reaches `min_ess` and Pareto's k is below 0.7.

        Return the whole sample, or None if the rounds run out first or no draw has a finite density.
        """
        for attempt in range(_MAX_ROUNDS):
            # Make up the shortfall in effective draws; or, if only k is too large, add half as many again.
            ess = self.sample.ess if self.sample else 0.0
            wanted = max(min_ess - ess, min_ess / 2) if ess < min_ess else len(self._log_posteriors) / 2
            wanted *= 2 ** np.clip(attempt - 3, 0, 3)  # Late rounds draw more, since the proposal must be poor.
            # Sobol points are evenly spread in runs of a power of two.
            counts = 2 ** np.ceil(np.log2(np.maximum(wanted * np.maximum(self._shares, _MIN_SHARE), 1))).astype(int)
            batch = list(zip(self._next_proposals, counts.tolist(), strict=True))
            new = np.vstack([self._draw(proposal, count) for proposal, count in batch])
            self._proposals += batch
            self._vectors = np.vstack([self._vectors, new])
            self._log_posteriors = np.append(self._log_posteriors, self.density(new))
            if not np.isfinite(self._log_posteriors).any():
                return None
            log_mixture = np.logaddexp.reduce(
                [np.log(drawn / len(self._log_posteriors)) + self._log_density(mode) for mode, drawn in self._proposals]
            )
            self.sample = sample = WeightedSample(self._vectors, self._log_posteriors - log_mixture)
            self._adapt(sample)
            if sample.ess >= min_ess:
                if sample.pareto_k < MAX_PARETO_K:
                    return sample
                # A large k means that the proposals' tails are too light, so the next ones are wider.
                self._next_proposals = [Mode(mode.centre, _WIDENING * mode.root) for mode in self._next_proposals]
        return None

    def _adapt(self, sample: WeightedSample) -> None:
        """Refit each proposal to the draws that it accounts for. One proposal would fit separate modes poorly."""
        log_densities = np.array([self._log_density(mode) for mode in self._next_proposals])
        log_densities += np.log(np.maximum(self._shares, _MIN_SHARE))[:, None]
        log_parts = log_densities - np.logaddexp.reduce(log_densities)
        parts = [WeightedSample(sample.vectors, sample.log_ratios + log_part) for log_part in log_parts]
        masses = np.array([part.log_evidence for part in parts])
        self._next_proposals = [part.as_normal(mode) for part, mode in zip(parts, self._next_proposals, strict=True)]
        self._shares = np.exp(masses - masses.max())

    def _draw(self, proposal: Mode, count: int) -> np.ndarray:
        """Draw from a multivariate t: normal draws, each divided by the root of a chi-squared draw over its df."""
        points = _sobol_points(len(proposal.centre) + 1, count)
        uniforms = ((points ^ self._rng.integers(2**_BITS, size=points.shape[1])) + 0.5) / 2**_BITS
        radii = np.sqrt(self._df / 2 / gammaincinv(self._df / 2, uniforms[:, :1]))
        return proposal.centre + radii * ndtri(uniforms[:, 1:]) @ proposal.root.T

    def _log_density(self, proposal: Mode) -> np.ndarray:
        """The log density of one multivariate t proposal at all the draws so far."""
        size, df = len(proposal.centre), self._df
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df * np.pi)
        constant -= np.linalg.slogdet(proposal.root)[1]
        return constant - (df + size) / 2 * np.log1p(proposal.squared_distances(self._vectors) / df)
