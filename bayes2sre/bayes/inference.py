"""A posterior with the problem that it solves. The analyses refit and question a Bayesian model through this alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes2sre.bayes import pointwise
from bayes2sre.bayes.description.part import Draws
from bayes2sre.bayes.description.whole import Description
from bayes2sre.bayes.diagnostics import convergence_notices, convergence_table
from bayes2sre.bayes.exact.engine import solve
from bayes2sre.bayes.posterior import GridPosterior, Mixture, Posterior, Settings, Summary, summarise_draws
from bayes2sre.bayes.problem import Problem
from bayes2sre.core.steps import weight_names
from bayes2sre.errors import ConvergenceError, check_choice
from bayes2sre.results import POOLED

ENGINES = ("nuts", "exact", "auto")


@dataclass(eq=False)
class Inference:
    """A `row` is one of the formula's design, such as `Design.average`."""

    problem: Problem
    settings: Settings
    posterior: Posterior

    def __post_init__(self) -> None:
        self.problem = replace(self.problem, effort=self.posterior.facts.get("effort", 1.0))
        self.description, self.composite = self.problem.description, self.problem.composite
        self.engine = "exact" if isinstance(self.posterior, GridPosterior) else "nuts"
        self.log_evidence = self.posterior.facts.get("log_marginal_likelihood")

    @classmethod
    def run(cls, problem: Problem, settings: Settings, engine: str) -> Inference:
        check_choice("engine", engine, ENGINES)
        if engine == "exact" or (engine == "auto" and problem.description.exact_obstacle is None):
            try:
                return cls(problem, settings, solve(problem, settings))
            except ConvergenceError:
                if engine == "exact":
                    raise
        from bayes2sre.bayes.nuts.sampling import sample

        return cls(problem, settings, sample(problem, settings))

    def refit(self, description: Description | None = None, without: int | None = None) -> Inference:
        """With other priors, or without one study. Exact where possible, whatever this fit used."""
        problem = replace(self.problem, description=description or self.description)
        if without is not None:
            problem = problem.on_groups(np.delete(np.arange(len(problem.sample.groups)), without))
        return self.run(problem, replace(self.settings, progressbar=False), "auto")

    @cached_property
    def like_refits(self) -> Inference:
        """This posterior by the engine that refits use, so that a difference carries no needless Monte Carlo error."""
        return self.refit() if self.engine == "nuts" and self.description.exact_obstacle is None else self

    def held_out_density(self, group: int, rest: Inference) -> float:
        """log p(this study | the others), from the refit without it."""
        if rest.log_evidence is not None and self.like_refits.log_evidence is not None:
            return self.like_refits.log_evidence - rest.log_evidence
        draws = self.description.within.for_held_out(rest.posterior.draws, self.posterior.draws, group)
        values = pointwise.log_likelihood(self.problem.on_groups(np.array([group])), draws)
        return float(logsumexp(values) - np.log(values.size))

    def summaries(self, level: float) -> dict[str, Summary]:
        mean, steps = self.description.mean, self.problem.steps
        rows = {
            name: self.contrast(row, level) for name, row in zip(mean.priors, np.eye(len(mean.priors)), strict=True)
        }
        rows |= {name: self.posterior.scalar(name, level) for name in self.description.scalars}
        if steps is not None:
            omega = np.moveaxis(np.asarray(self.problem.point(self.posterior.draws).omega), -1, 0)
            rows |= {name: summarise_draws(w, level) for name, w in zip(weight_names(steps), omega, strict=True)}
        return rows

    def contrast(self, row: np.ndarray, level: float) -> Summary:
        return self.posterior.contrast(row @ self.description.mean.to_reported, level)

    def mean_effect(self, row: np.ndarray) -> Mixture:
        return self.posterior.mean_effect(row @ self.description.mean.to_reported)

    def new_study(self, row: np.ndarray) -> Mixture:
        """The true effect of a new study's estimate."""
        weights, means, variances = self.mean_effect(row)
        shares, heterogeneity = self.description.new_study(self.posterior.nodes)
        return np.outer(shares, weights).ravel(), np.tile(means, len(shares)), (variances + heterogeneity).ravel()

    def parameter_draws(self, row: np.ndarray | None = None, from_prior: int = 0) -> Draws:
        """The summary's parameters that vary, on axes (chain, draw); with `row`, the pooled mean there too."""
        rng = self.settings.rng("plot")
        draws = self.problem.draw_prior(rng, (1, from_prior), by_study=False) if from_prior else self.posterior.draws
        mean = {} if row is None else {POOLED: draws["coefficients"] @ (row @ self.description.mean.to_reported)}
        return self.description.reported(draws) | mean

    def replicate(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Data sets from the posterior, and their standard errors."""
        draws = pointwise.thin(self.posterior.draws, count)
        return pointwise.replicate(self.problem, draws, self.settings.rng("plot")), self.problem.sample.se

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        return pointwise.log_likelihood(self.problem, self.posterior.draws)

    @cached_property
    def convergence(self) -> pd.DataFrame:
        return convergence_table(self.parameter_draws())

    def convergence_notices(self, table: pd.DataFrame | None = None) -> list[Warning]:
        if self.engine == "exact":
            return []
        return convergence_notices(self.convergence if table is None else table, self.posterior, self.settings)
