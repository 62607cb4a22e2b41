"""A finished run of importance sampling, and the equally weighted draws that are taken from it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bayes2sre.bayes.engines.importance.modes import Mode
from bayes2sre.bayes.engines.importance.sampler import WeightedSample
from bayes2sre.bayes.engines.posterior import SampledPosterior
from bayes2sre.bayes.engines.settings import Settings


@dataclass(frozen=True)
class Run:
    """What the sampler computed on the way to a posterior, which later analyses need not compute again."""

    modes: list[Mode]
    sample: WeightedSample
    log_likelihood: np.ndarray
    """Each study's log-likelihood at each point of the sample, with the studies in the problem's order."""


@dataclass(kw_only=True)
class PosteriorWithRun(SampledPosterior):
    """Draws that were resampled from a run."""

    run: Run = field(repr=False)
    positions: np.ndarray = field(repr=False)
    """Each draw's position among the run's points, on axes (chain, draw)."""


def resampled(weights: np.ndarray, settings: Settings) -> np.ndarray:
    """Choose the positions of equally weighted draws from a weighted sample, on axes (chain, draw).

    The resampling is systematic, so that any part of the sample has its share of the draws to within one. The positions
    are then shuffled.
    """
    rng, count = settings.rng("resample"), settings.chains * settings.draws
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count * weights.sum())
    return rng.permutation(np.minimum(chosen, len(weights) - 1)).reshape(settings.chains, settings.draws)
