"""Importance sampling, which gives a posterior and its evidence, and says by Pareto's k whether to trust them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp

from bayes2sre.bayes.importance.modes import Mode
from bayes2sre.bayes.pymc.compat import quiet_import

LARGEST_K = 0.7
_TAILS = 5.0
_MOST_ROUNDS = 6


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
        return np.exp(self.log_ratios - logsumexp(self.log_ratios))

    @cached_property
    def pareto_k(self) -> float:
        return float(smoothed(self.log_ratios)[1])

    @property
    def ess(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_ratios) - np.log(len(self.log_ratios)))

    def as_normal(self, before: Mode) -> Mode:
        """Its moments, leaning on the earlier ones as far as the sample is small."""
        trust = self.ess / (self.ess + 2 * len(before.root))
        centre = trust * self.weights @ self.vectors + (1 - trust) * before.centre
        whitened = np.linalg.solve(before.root, (self.vectors - centre).T)
        covariance = trust * (whitened * self.weights) @ whitened.T + (1 - trust) * np.eye(len(centre))
        return Mode(centre, before.root @ np.linalg.cholesky(covariance))


def _draw(proposal: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
    """From a t, in opposite pairs."""
    half = rng.standard_normal((count // 2, len(proposal.root))) / np.sqrt(
        rng.chisquare(_TAILS, (count // 2, 1)) / _TAILS
    )
    return proposal.centre + np.vstack([half, -half]) @ proposal.root.T


def _log_proposal(proposal: Mode, vectors: np.ndarray) -> np.ndarray:
    size, squares = (
        len(proposal.root),
        np.sum(np.linalg.solve(proposal.root, (vectors - proposal.centre).T) ** 2, axis=0),
    )
    constant = gammaln((_TAILS + size) / 2) - gammaln(_TAILS / 2) - size / 2 * np.log(_TAILS * np.pi)
    return constant - np.linalg.slogdet(proposal.root)[1] - (_TAILS + size) / 2 * np.log1p(squares / _TAILS)


def weigh(
    density: Callable[[np.ndarray], np.ndarray], modes: list[Mode], least_ess: int, rng: np.random.Generator
) -> Weighted | None:
    """Draw around each mode, then around the weighted sample so far, until it is large and its k small. Else None.

    Every draw is weighted against the mixture of all the proposals, so none is wasted.
    """
    count, proposals, fresh = 2 * least_ess, list[Mode](), modes
    vectors, values = np.empty((0, len(modes[0].root))), np.empty(0)
    for _ in range(_MOST_ROUNDS):
        new = np.vstack([_draw(proposal, count, rng) for proposal in fresh])
        proposals, vectors, values = proposals + fresh, np.vstack([vectors, new]), np.append(values, density(new))
        if not np.isfinite(values).any():
            return None
        mixture = logsumexp([_log_proposal(proposal, vectors) for proposal in proposals], axis=0) - np.log(
            len(proposals)
        )
        sample = Weighted(vectors, values - mixture)
        if sample.ess >= least_ess and sample.pareto_k < LARGEST_K:
            return sample
        fresh = [sample.as_normal(fresh[0])]
    return None
