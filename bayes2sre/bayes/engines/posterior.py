"""A posterior, as draws or as a weighted grid, behind one interface; and the traits of the engine that computed it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.engines.summaries import Mixture, Summary, summarise_draws, summarise_mixture
from bayes2sre.bayes.model.parts.part import Draws, take
from bayes2sre.bayes.model.pointwise import flatten
from bayes2sre.core.groups import batches


@dataclass(frozen=True)
class Engine:
    """An engine's name, its words, and the traits of its draws. Every posterior holds the engine that made it."""

    name: str
    """The value of `fit.engine`, which is also saved with the fit and can be passed as `engine=`."""
    title: str
    """The words for the first line of a summary, such as "by NUTS"."""
    describe_run: Callable[[Mapping[str, float], Settings], str]
    """Describes one run and its accuracy, from the posterior's `facts`."""
    method: str = ""
    """The sentence for a report's section on methods, in which the fields of `Settings` are filled in."""
    refit_with: str = "auto"
    """The choice of engine for refits, such as those without one study."""
    is_exact: bool = False
    """Whether summaries come from a grid, so that they have no Monte Carlo error and no sampler's settings apply."""
    is_hamiltonian: bool = False
    """Whether the draws are those of Hamiltonian chains, with divergences and R-hat to check. Under selection, such
    chains also sample each study's latent variables, which the other engines integrate out."""
    is_resampled: bool = False
    """Whether the draws were resampled from weighted ones, and so repeat. Their effective number is `facts["ess"]`."""


@dataclass
class SampledPosterior:
    """A posterior given by equally weighted draws."""

    engine: Engine
    draws: Draws
    """The draws of each variable, on axes (chain, draw)."""
    statistics: Draws = field(default_factory=dict)
    """The sampler's statistics for each draw, such as whether it diverged."""
    facts: dict[str, float] = field(default_factory=dict)
    """Numbers about the whole run, such as its effective sample size. They are saved with a fit."""
    has_chained_latents: bool = False
    """Whether each study's latent variables came from Markov chains, and were not drawn exactly afterwards."""

    def scalar(self, name: str, level: float) -> Summary:
        return summarise_draws(self.draws[name], level)

    def contrast(self, row: np.ndarray, level: float) -> Summary:
        return summarise_draws(self.draws["coefficients"] @ row, level)

    def mean_effect(self, row: np.ndarray) -> Mixture:
        means = (self.draws["coefficients"] @ row).ravel()
        return np.full(len(means), 1 / len(means)), means, np.zeros(len(means))

    def resampled(self, size: int, rng: np.random.Generator) -> Draws:
        """Any number of draws, in random order, with the `position` of each. All are used about equally often."""
        nodes = self.nodes
        chosen = rng.permutation(np.resize(rng.permutation(len(nodes["coefficients"])), size))
        return take(nodes, chosen) | {"position": chosen}

    def means(self) -> Draws:
        return {name: np.asarray(values.mean(axis=0)) for name, values in self.nodes.items()}

    def coefficient_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' mean and covariance."""
        coefficients = self.nodes["coefficients"]
        return coefficients.mean(axis=0), np.atleast_2d(np.cov(coefficients.T, ddof=0))

    @property
    def nodes(self) -> Draws:
        """The values that go with each component of `mean_effect`."""
        return flatten(self.draws)


@dataclass
class GridPosterior:
    """A posterior given by weighted grid nodes of the variance parameters, with normal coefficients at each node."""

    engine: Engine
    nodes: Draws
    """For each node: its `weight`, the scalar parameters, and the coefficients' `mean` and `cov`."""
    curves: Draws
    """For each scalar, rows of values and of the cumulative probability at them."""
    facts: dict[str, float]
    make_draws: Callable[[], Draws]
    statistics: Draws = field(default_factory=dict)
    has_chained_latents = False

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

    def resampled(self, size: int, rng: np.random.Generator) -> Draws:
        chosen = rng.choice(len(self.nodes["weight"]), size, p=self.nodes["weight"] / self.nodes["weight"].sum())
        coefficients = self.nodes["mean"][chosen]
        for some in batches(size, self.nodes["cov"][0].size):
            covariances = self.nodes["cov"][chosen[some]]
            sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
            variances, axes = np.linalg.eigh(covariances / sds[:, None] / sds[..., None])
            coefficients[some] += sds * np.einsum("dij,dj->di", axes, rng.normal(0, np.sqrt(np.maximum(variances, 0))))
        return {name: self.nodes[name][chosen] for name in self.curves} | {"coefficients": coefficients}

    def means(self) -> Draws:
        weights = self.nodes["weight"]
        scalars = {name: np.asarray(weights @ self.nodes[name]) for name in self.curves}
        return scalars | {"coefficients": weights @ self.nodes["mean"]}

    def coefficient_moments(self) -> tuple[np.ndarray, np.ndarray]:
        weights, means = self.nodes["weight"], self.nodes["mean"]
        mean = weights @ means
        return mean, np.tensordot(weights, self.nodes["cov"], 1) + ((means - mean).T * weights) @ (means - mean)


Posterior = SampledPosterior | GridPosterior
