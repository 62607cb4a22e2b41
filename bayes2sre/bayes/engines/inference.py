"""A posterior with the problem that it solves. The analyses refit and question a Bayesian model through this alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes2sre.bayes.engines import choice
from bayes2sre.bayes.engines.convergence import convergence_notices, convergence_table
from bayes2sre.bayes.engines.importance.mode_search import base_modes, modes_of, without_selection
from bayes2sre.bayes.engines.importance.modes import (
    SMOOTH_DEPTH,
    Mode,
    distinct_modes,
    find_modes,
    is_new,
    log_posterior,
)
from bayes2sre.bayes.engines.importance.sampler import MAX_PARETO_K, ImportanceSampler, pareto_smoothed_weights
from bayes2sre.bayes.engines.posterior import Posterior, SampledPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.engines.summaries import Mixture, Summary, summarise_draws, summarise_weighted
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.parts.part import Draws, take
from bayes2sre.bayes.model.parts.tails import TAIL_WEIGHT
from bayes2sre.bayes.model.parts.variances import LOG_SD_SCORE
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.steps import known_weights
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import Unavailable
from bayes2sre.results.internals import POOLED

_DRAWS_FOR_A_MEAN = 200
"""The number of draws from which the posterior means of study-level latent variables are taken."""
_COSTLY_DRAWS = 12
"""The number of draws of study-level latent variables where selection makes each of them costly."""
MIN_WEIGHTED_ESS = 200


class Need(Enum):
    """What a method or an analysis may need of a fit, and an average or a correction may lack."""

    LIKELIHOOD = auto()
    ONE_MODEL = auto()
    COMPONENTS = auto()
    """True effects that are told apart from sampling errors."""


class Obstacle(NamedTuple):
    """Why a fit lacks something, as a clause, and a sentence on what to do instead."""

    reason: str
    advice: str


@dataclass(eq=False)
class Inference:
    """A fitted Bayesian model: its problem, its settings and its posterior, with what can be computed from them.

    An argument `row` is a row of the formula's design matrix, such as `Design.average`.
    """

    problem: Problem
    settings: Settings
    posterior: Posterior

    def __post_init__(self) -> None:
        self.problem = replace(self.problem, effort=self.posterior.facts.get("effort", 1.0))
        self.description, self.composite = self.problem.description, self.problem.composite
        self.engine = self.posterior.engine
        self.settings = self.settings.for_nuts() if self.engine.is_hamiltonian else self.settings
        self.log_evidence = self.posterior.facts.get("log_marginal_likelihood")

    @classmethod
    def run(cls, problem: Problem, settings: Settings, engine: str) -> Inference:
        """Fit a problem with the engine, or the first suitable one of the engines, that `engine` names."""
        return cls(problem, settings, choice.solve(problem, settings, engine))

    @property
    def lacks(self) -> dict[Need, Obstacle]:
        """What this kind of fit does not have. A single model's posterior lacks nothing."""
        return {}

    def require(self, *needs: Need) -> None:
        """Refuse to go on if this kind of fit lacks any of these."""
        if obstacle := next(filter(None, map(self.lacks.get, needs)), None):
            raise Unavailable(f"This cannot be computed, since {obstacle.reason}. {obstacle.advice}")

    def without_bias(self, design: Design) -> tuple[Inference, Design]:
        """The model whose fit is tested, and its part of this posterior's design."""
        return self, design

    def describe_run(self) -> str:
        """How the posterior was computed, in one line."""
        return self.engine.describe_run(self.posterior.facts, self.settings)

    @property
    def divergences(self) -> int:
        return int(np.sum(self.posterior.statistics.get("diverging", 0)))

    def refit(self, description: Description | None = None, without: int | None = None) -> Inference:
        """Fit the model again with other priors, or without one study. The refit is exact where that is possible."""
        self.require(Need.LIKELIHOOD)
        problem = replace(self.problem, description=description or self.description)
        if without is not None:
            problem = problem.without(without)
        return self.run(problem, replace(self.settings, progressbar=False), self.engine.refit_with)

    def with_fewer_draws(self, per_chain: int) -> Inference:
        """The same posterior with only the first draws of each chain. That suits draws that are independent."""
        draws = {name: values[:, :per_chain] for name, values in self.posterior.draws.items()}
        fewer = SampledPosterior(self.engine, draws, facts=self.posterior.facts)
        return Inference(self.problem, self.settings.with_fewer_draws(per_chain), fewer)

    def thinned(self, kept: np.ndarray) -> Self:
        """The same kind of posterior, with only these draws of each chain."""
        whole = self.posterior
        draws, statistics = ({name: x[:, kept] for name, x in each.items()} for each in (whole.draws, whole.statistics))
        posterior = SampledPosterior(self.engine, draws, statistics, whole.facts)
        return replace(self, posterior=posterior, settings=replace(self.settings.for_nuts(), draws=len(kept)))

    @property
    def refits_exactly(self) -> bool:
        return self.description.exact_obstacle is None

    @cached_property
    def like_refits(self) -> Inference:
        """This posterior by the engine that refits use, so that a difference carries no needless Monte Carlo error."""
        return self.refit() if self.engine.is_hamiltonian and self.refits_exactly else self

    def held_out_density(self, group: int, rest: Inference) -> float:
        """Compute log p(this study | the others), from `rest`, which is the refit without it."""
        if rest.log_evidence is not None and self.like_refits.log_evidence is not None:
            return self.like_refits.log_evidence - rest.log_evidence
        values = pointwise.log_likelihood(self.problem.on_groups(np.array([group])), rest.posterior.draws)
        return float(logsumexp(values) - np.log(values.size))

    def importance_held_out_density(self, group: int) -> float | None:
        """Compute log p(this study | the others) as a ratio of two marginal likelihoods, by importance sampling.

        That is far quicker than a refit by NUTS. The result is None if it fails, or does not suit the model.
        """
        is_unsuitable = self.refits_exactly or self.description.levels.priors or self.description.has_slopes
        if is_unsuitable or (whole := self._importance_log_evidence) is None:
            return None
        rest = self._evidence_of(self.problem.without(group))
        return None if rest is None else whole - rest

    @cached_property
    def _importance_log_evidence(self) -> float | None:
        return self._evidence_of(self.problem)

    @cached_property
    def _modes(self) -> list[Mode]:
        """The posterior's modes, including any that the draws missed. Each evidence is sought from all of them."""
        problem, cores = self.problem.canonical().marginal, self.settings.cores
        near = find_modes(problem, self.posterior.means(), cores)
        searched = modes_of(problem, *base_modes(without_selection(problem), cores=cores), cores=cores)
        return near + [mode for mode in searched if is_new(mode, near)]

    def _evidence_of(self, problem: Problem) -> float | None:
        """Estimate the log marginal likelihood of this or a similar problem by importance sampling; None on failure."""
        density = partial(log_posterior, problem.canonical().marginal, cores=self.settings.cores)
        if not (modes := distinct_modes(partial(density, depth=SMOOTH_DEPTH), self._modes)):
            return None
        sample = ImportanceSampler(density, modes, self.settings.rng("evidence")).sample_until(MIN_WEIGHTED_ESS)
        return None if sample is None else sample.log_evidence

    def reweighted_contrasts(self, row: np.ndarray, level: float) -> dict[int, Summary]:
        """Summarise the mean at `row` without each study in turn, by Pareto-smoothed importance sampling.

        This saves refits that would need sampling. Studies whose weights cannot be trusted are left out of the result.
        """
        self.require(Need.LIKELIHOOD)
        if self.refits_exactly or self.composite:
            return {}
        weights, pareto_k = pareto_smoothed_weights(-self.log_likelihood.reshape(-1, len(self.problem.sample.groups)).T)
        values = self.mean_effect(row)[1]
        trusted = (
            ~self.beyond_reweighting() & (pareto_k < MAX_PARETO_K) & (1 / np.sum(weights**2, axis=1) > MIN_WEIGHTED_ESS)
        )
        return {int(group): summarise_weighted(values, weights[group], level) for group in np.flatnonzero(trusted)}

    def beyond_reweighting(self) -> np.ndarray:
        """For each study, whether it needs a refit whatever Pareto's k says."""
        return np.zeros(len(self.problem.sample.groups), dtype=bool)

    def saved(self) -> dict[str, Any]:
        """The entries that a saved fit needs, beyond the problem and the posterior."""
        return {}

    def summaries(self, level: float) -> dict[str, Summary]:
        """Summarise each reported parameter by its mean, sd and interval."""
        mean, steps = self.description.mean, self.problem.steps
        rows = {
            name: self.contrast(row, level) for name, row in zip(mean.priors, np.eye(len(mean.priors)), strict=True)
        }
        if self.description.has_slopes:
            of_slopes = self.description.between.reported(self.posterior.draws)
            rows |= {name: summarise_draws(values, level) for name, values in of_slopes.items()}
        rows |= {name: self.posterior.scalar(name, level) for name in self.description.scalars}
        if self.engine.is_exact:
            return rows
        draws = self.description.levels.reported(self.posterior.draws)
        draws |= self.description.scale.reported(self.posterior.draws)
        if steps is not None:
            draws |= {name: np.array(weight) for name, weight in known_weights(steps).items()}
            draws |= self.description.selection.reported(self.posterior.draws)
        return rows | {name: summarise_draws(values, level) for name, values in draws.items()}

    def contrast(self, row: np.ndarray, level: float) -> Summary:
        """Summarise the posterior of the linear combination `row` of the reported coefficients."""
        return self.posterior.contrast(row @ self.description.mean.to_reported, level)

    def mean_effect(self, row: np.ndarray) -> Mixture:
        """The posterior of the mean effect at `row`, as a mixture of normals."""
        return self.posterior.mean_effect(row @ self.description.mean.to_reported)

    def new_study(self, row: np.ndarray, scale_columns: np.ndarray | None = None) -> Mixture:
        """The predictive distribution of the true effect behind a new study's estimate, as a mixture of normals.

        By default it is averaged over the fitted rows' moderators of scale.
        """
        weights, means, variances = self.mean_effect(row)
        if scale_columns is None and not self.description.has_slopes:
            shares, heterogeneity = self._usual_heterogeneity
        else:
            shares, heterogeneity = self.heterogeneity(self.posterior.nodes, row, scale_columns)
        return np.outer(shares, weights).ravel(), np.tile(means, len(shares)), (variances + heterogeneity).ravel()

    def heterogeneity(self, draws: Draws, row: np.ndarray, scale_columns: Any) -> tuple[np.ndarray, np.ndarray]:
        """The result of `Description.new_study` at this row."""
        description, sample = self.description, self.problem.sample
        z = sample.z_at(row @ description.mean.to_reported) if description.has_slopes else None
        return description.new_study(draws, scale_columns, z)

    @cached_property
    def _usual_heterogeneity(self) -> tuple[np.ndarray, np.ndarray]:
        return self.description.new_study(self.posterior.nodes, self.problem.sample.w)

    @cached_property
    def draws(self) -> Draws:
        """The draws of every variable, including the study-level latent variables."""
        draws = self.posterior.draws
        if all(variable.name in draws for variable in self.problem.study_latents):
            return draws
        return self._completed(draws)

    def some_draws(self, count: int) -> Draws:
        """Like `draws`, but evenly thinned, on one axis."""
        return self._completed(pointwise.thin(self.posterior.draws, count))

    @cached_property
    def study_latent_means(self) -> Draws:
        """The posterior means of the study-level latent variables."""
        draws = self.some_draws(_DRAWS_FOR_A_MEAN)
        return {variable.name: draws[variable.name].mean(axis=0) for variable in self.problem.study_latents}

    @property
    def typical_values(self) -> Draws:
        """The posterior means, including that of each study's sd but not that of its tail weight."""
        means = self.posterior.means()
        if self.description.has_free_within:
            means[LOG_SD_SCORE] = self.study_latent_means[LOG_SD_SCORE]
        return {name: value for name, value in means.items() if name != TAIL_WEIGHT}

    def _completed(self, draws: Draws) -> Draws:
        """Add draws of the study-level latent variables, if the engine integrated them out."""
        if not self.problem.study_latents or (self.problem.steps is not None and self.engine.is_hamiltonian):
            return draws
        return draws | pointwise.sample_study_latents(
            self.problem, draws, self.settings.rng("own"), self.settings.cores
        )

    def parameter_draws(self, row: np.ndarray | None = None, from_prior: int = 0) -> Draws:
        """Draws of the summary's parameters that vary, on axes (chain, draw), and of the pooled mean at any `row`.

        With `from_prior`, they are that many draws from the prior instead.
        """
        rng = self.settings.rng("plot")
        draws = self.problem.marginal.draw_prior(rng, (1, from_prior)) if from_prior else self.posterior.draws
        mean = {} if row is None else {POOLED: draws["coefficients"] @ (row @ self.description.mean.to_reported)}
        return self.description.reported(draws) | mean

    def replicate(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Simulate data sets from the posterior predictive distribution, and return them with their standard errors."""
        estimates = pointwise.replicate(self.problem, self.repeated_draws(count), self.settings.rng("plot"))
        return estimates, self.problem.sample.se

    def repeated_draws(self, count: int) -> Draws:
        """Like `some_draws`, but a few draws are reused where study-level latent variables are costly to draw."""
        self.require(Need.LIKELIHOOD)
        if not (self.engine.is_resampled and self.problem.study_latents and self.problem.steps):
            return self.some_draws(count)
        return {name: np.resize(values, (count, *values.shape[1:])) for name, values in self._few_draws.items()}

    @cached_property
    def _few_draws(self) -> Draws:
        return self.some_draws(_COSTLY_DRAWS)

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """Each study's log-likelihood at each draw, on axes (chain, draw, study)."""
        self.require(Need.LIKELIHOOD)
        if not self.engine.is_resampled:
            return pointwise.log_likelihood(self.problem, self.posterior.draws, self.settings.cores)
        # Resampling repeats draws, and each is computed once.
        flat = pointwise.flatten(self.posterior.draws)
        keys = np.column_stack([flat["coefficients"], *(flat[name] for name in self.description.scalars)])
        _, first, back = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        values = pointwise.log_likelihood(self.problem, take(flat, first), self.settings.cores)
        return values[back.ravel()].reshape(self.settings.chains, self.settings.draws, -1)

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """The table of R-hat and effective sample sizes."""
        if not self.engine.is_resampled:
            return convergence_table(self.parameter_draws())
        # The ESS of resampled draws would be too large.
        table = convergence_table({name: x for name, x in self.parameter_draws().items() if np.ptp(x) > 0})
        return table.assign(**table[["ess_bulk", "ess_tail"]].clip(upper=self.posterior.facts["ess"]))

    def convergence_notices(self, table: pd.DataFrame | None = None) -> list[Warning]:
        """The warnings about the sampler's convergence, from `table` or else from this posterior's diagnostics."""
        if not self.engine.is_hamiltonian:
            return []
        return convergence_notices(
            self.convergence if table is None else table, self.posterior, self.settings, self.problem
        )
