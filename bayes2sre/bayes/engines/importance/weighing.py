"""Importance sampling, which gives a posterior and its evidence, and says by Pareto's k whether to trust them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtri

from bayes2sre.bayes.engines.importance.modes import Mode
from bayes2sre.bayes.pymc.compat import quiet_import

LARGEST_K = 0.7
_MOST_ROUNDS = 8
_WIDENING = 2.0
_LEAST_SHARE = 1 / 8
"""Of the draws around the heaviest mode, which a light one still gets."""
_BITS = 30


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's Pareto-smoothed weights along the last axis, and each set's k."""
    statistics = quiet_import("arviz_stats.base").array_stats
    floor = log_ratios.max(axis=-1, keepdims=True) - 700
    log_weights, shapes = statistics.psislw(-np.maximum(log_ratios, floor), axis=-1)
    return np.exp(log_weights), np.nan_to_num(shapes, nan=np.inf)


@dataclass(frozen=True)
class Weighted:
    vectors: np.ndarray
    log_ratios: np.ndarray
    """Of the posterior, not normalised, to the proposal."""

    @cached_property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_ratios - self.log_evidence) / len(self.log_ratios)

    @cached_property
    def pareto_k(self) -> float:
        return float(smoothed(self.log_ratios)[1])

    @property
    def ess(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @cached_property
    def log_evidence(self) -> float:
        peak = self.log_ratios.max()
        return float(peak + np.log(np.mean(np.exp(self.log_ratios - peak))))

    @property
    def error(self) -> float:
        return float(np.sqrt(max(1 / self.ess - 1 / len(self.weights), 0.0)))

    def as_normal(self, before: Mode) -> Mode:
        """Its moments, leaning on the earlier ones as far as the sample is small."""
        trust = self.ess / (self.ess + 2 * len(before.root))
        centre = trust * self.weights @ self.vectors + (1 - trust) * before.centre
        whitened = np.linalg.solve(before.root, (self.vectors - centre).T)
        # A covariance has far more entries, and one fitted to few draws makes the evidence too low.
        trust = self.ess / (self.ess + len(centre) ** 2 + len(centre))
        covariance = trust * (whitened * self.weights) @ whitened.T + (1 - trust) * np.eye(len(centre))
        return Mode(centre, before.root @ np.linalg.cholesky(covariance))


@lru_cache(64)
def _sobol_points(dimensions: int, count: int) -> np.ndarray:
    from scipy.stats.qmc import Sobol

    return (Sobol(dimensions, bits=_BITS, rng=0).random(count) * 2**_BITS).astype(np.int64)


class Weighing:
    """A sample that grows by rounds: first around each mode, then around that mode's part of the weighted sample.

    Every draw is weighted against the mixture of all the proposals, so none is wasted. The proposals are t
    distributions, drawn at Sobol points with a random digital shift.
    """

    def __init__(
        self, density: Callable[[np.ndarray], np.ndarray], modes: list[Mode], rng: np.random.Generator
    ) -> None:
        size = len(modes[0].centre)
        self.density, self._fresh, self._df, self._rng = density, modes, 3 + size / 2, rng
        self._shares = np.ones(len(modes))
        """Each proposal's mass, as a share of the largest."""
        self._proposals: list[tuple[Mode, int]] = []
        self._vectors, self._values, self._ess = np.empty((0, size)), np.empty(0), 0.0

    def grow(self, least_ess: float) -> Weighted | None:
        """Until it is worth this many independent draws, and its k is small. None if that takes too long."""
        for attempt in range(_MOST_ROUNDS):
            wanted = max(least_ess - self._ess, least_ess / 2) if self._ess < least_ess else len(self._values) / 2
            wanted *= 2 ** np.clip(attempt - 3, 0, 3)  # A poor proposal needs many more draws than it is worth.
            # Sobol points are evenly spread in runs of a power of two.
            counts = 2 ** np.ceil(np.log2(np.maximum(wanted * np.maximum(self._shares, _LEAST_SHARE), 1))).astype(int)
            batch = list(zip(self._fresh, counts.tolist(), strict=True))
            new = np.vstack([self._draw(proposal, count) for proposal, count in batch])
            self._proposals += batch
            self._vectors, self._values = np.vstack([self._vectors, new]), np.append(self._values, self.density(new))
            if not np.isfinite(self._values).any():
                return None
            parts = [np.log(drawn / len(self._values)) + self._log_density(mode) for mode, drawn in self._proposals]
            sample = Weighted(self._vectors, self._values - np.logaddexp.reduce(parts))
            self._adapt(sample)
            if sample.ess >= least_ess:
                if sample.pareto_k < LARGEST_K:
                    return sample
                # The tails are at fault, so the next proposal is wide, and gets many draws.
                self._fresh = [Mode(mode.centre, _WIDENING * mode.root) for mode in self._fresh]
        return None

    def _adapt(self, sample: Weighted) -> None:
        """Refit each proposal to the draws that it accounts for. One proposal would fit separate modes poorly."""
        log_densities = np.array([self._log_density(mode) for mode in self._fresh])
        log_densities += np.log(np.maximum(self._shares, _LEAST_SHARE))[:, None]
        log_parts = log_densities - np.logaddexp.reduce(log_densities)
        parts = [Weighted(sample.vectors, sample.log_ratios + log_part) for log_part in log_parts]
        masses = np.array([part.log_evidence for part in parts])
        self._fresh = [part.as_normal(mode) for part, mode in zip(parts, self._fresh, strict=True)]
        self._shares, self._ess = np.exp(masses - masses.max()), sample.ess

    def _draw(self, proposal: Mode, count: int) -> np.ndarray:
        points = _sobol_points(len(proposal.centre) + 1, count)
        chances = ((points ^ self._rng.integers(2**_BITS, size=points.shape[1])) + 0.5) / 2**_BITS
        radii = np.sqrt(self._df / 2 / gammaincinv(self._df / 2, chances[:, :1]))
        return proposal.centre + radii * ndtri(chances[:, 1:]) @ proposal.root.T

    def _log_density(self, proposal: Mode) -> np.ndarray:
        size, df = len(proposal.centre), self._df
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df * np.pi)
        constant -= np.linalg.slogdet(proposal.root)[1]
        return constant - (df + size) / 2 * np.log1p(proposal.squared_distances(self._vectors) / df)
