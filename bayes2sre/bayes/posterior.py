"""A posterior, as draws or as a weighted grid, behind one interface."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from bayes2sre.bayes.description.part import Draws
from bayes2sre.bayes.pointwise import flatten
from bayes2sre.errors import check_count, check_fraction, unused_options
from bayes2sre.interface import stderr_is_terminal

NO_SAMPLER = "the exact engine runs no sampler"
Summary = tuple[float, float, float, float]
Mixture = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The weights, means and variances of a mixture of normals."""


@dataclass(frozen=True)
class Settings:
    """Sampler arguments, under PyMC's names."""

    draws: int = 1000
    tune: int = 400
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.9
    random_seed: Any = None
    progressbar: bool | None = None

    def __post_init__(self) -> None:
        seed = self.random_seed
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**31)
        seed = secrets.randbelow(2**31) if seed is None else seed
        check_count("random_seed", seed, 0)
        object.__setattr__(self, "random_seed", int(seed) % 2**63)
        for name, least in (("draws", 4), ("tune", 1), ("chains", 1), ("cores", 1)):
            if name != "cores" or self.cores is not None:
                check_count(name, getattr(self, name), least)
                object.__setattr__(self, name, int(getattr(self, name)))
        check_fraction("target_accept", self.target_accept)
        object.__setattr__(
            self, "progressbar", stderr_is_terminal() if self.progressbar is None else bool(self.progressbar)
        )

    def idle(self, reason: str, draws_too: bool = False) -> list[Warning]:
        """Warnings for what only a sampler would use."""
        names = ("tune", "cores", "target_accept", *(("draws", "chains") if draws_too else ()))
        return unused_options(Settings, reason, **{name: getattr(self, name) for name in names})

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each use, so that no result depends on what was asked for before it."""
        return np.random.default_rng([self.random_seed, *purpose.encode()])


def summarise_draws(values: np.ndarray, level: float) -> Summary:
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
    return float(values.mean()), float(values.std(ddof=1)) if np.ptp(values) else 0.0, float(lower), float(upper)


def summarise_weighted(values: np.ndarray, weights: np.ndarray, level: float) -> Summary:
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], weights=weights, method="inverted_cdf")
    mean = float(weights @ values)
    return mean, float(np.sqrt(weights @ (values - mean) ** 2)), float(lower), float(upper)


def summarise_mixture(weights: np.ndarray, means: np.ndarray, variances: np.ndarray, level: float) -> Summary:
    """Mean, sd and equal-tailed interval of a mixture of normals."""
    mean = float(weights @ means)
    sd = float(np.sqrt(weights @ (variances + (means - mean) ** 2)))
    if sd == 0:
        return mean, sd, mean, mean
    sds = np.sqrt(np.maximum(variances, 1e-24 * sd**2))
    chances = np.array([(1 - level) / 2, (1 + level) / 2])
    # Newton's method, inside the bracket that Chebyshev's inequality gives.
    points, reach = mean + sd * ndtri(chances), sd / np.sqrt(chances[0])
    low, high = np.full(2, mean - reach), np.full(2, mean + reach)
    for _ in range(100):
        z = (points[:, None] - means) / sds
        miss = ndtr(z) @ weights - chances
        if np.abs(miss).max() < 1e-9 * chances[0]:
            break
        low, high = np.where(miss < 0, points, low), np.where(miss < 0, high, points)
        points = points - miss / np.maximum(np.exp(-(z**2) / 2) @ (weights / sds) / np.sqrt(2 * np.pi), 1e-100 / sd)
        points = np.where((points >= low) & (points <= high), points, (low + high) / 2)
    return mean, sd, float(points[0]), float(points[1])


@dataclass
class SampledPosterior:
    draws: Draws
    """On axes (chain, draw)."""
    statistics: Draws = field(default_factory=dict)
    facts: dict[str, float] = field(default_factory=dict)

    def scalar(self, name: str, level: float) -> Summary:
        return summarise_draws(self.draws[name], level)

    def contrast(self, row: np.ndarray, level: float) -> Summary:
        return summarise_draws(self.draws["coefficients"] @ row, level)

    def mean_effect(self, row: np.ndarray) -> Mixture:
        means = (self.draws["coefficients"] @ row).ravel()
        return np.full(len(means), 1 / len(means)), means, np.zeros(len(means))

    def means(self) -> Draws:
        return {name: np.asarray(values.mean(axis=0)) for name, values in self.nodes.items()}

    @property
    def nodes(self) -> Draws:
        """The values that go with each component of `mean_effect`."""
        return flatten(self.draws)


@dataclass
class GridPosterior:
    """The nodes that carry mass, each with the coefficients' conditional normal; and each scalar's distribution."""

    nodes: Draws
    """`weight`, the scalars, and the coefficients' `mean` and `cov`."""
    curves: Draws
    """For each scalar, rows of values and of the cumulative probability at them."""
    facts: dict[str, float]
    make_draws: Callable[[], Draws]
    statistics: Draws = field(default_factory=dict)

    @cached_property
    def draws(self) -> Draws:
        return self.make_draws()

    def scalar(self, name: str, level: float) -> Summary:
        weights, values = self.nodes["weight"], self.nodes[name]
        mean = float(weights @ values)
        lower, upper = np.interp([(1 - level) / 2, (1 + level) / 2], self.curves[name][1], self.curves[name][0])
        return mean, float(np.sqrt(weights @ (values - mean) ** 2)), float(lower), float(upper)

    def contrast(self, row: np.ndarray, level: float) -> Summary:
        return summarise_mixture(*self.mean_effect(row), level)

    def mean_effect(self, row: np.ndarray) -> Mixture:
        return self.nodes["weight"], self.nodes["mean"] @ row, self.nodes["cov"] @ row @ row

    def means(self) -> Draws:
        weights = self.nodes["weight"]
        scalars = {name: np.asarray(weights @ self.nodes[name]) for name in self.curves}
        return scalars | {"coefficients": weights @ self.nodes["mean"]}


Posterior = SampledPosterior | GridPosterior
