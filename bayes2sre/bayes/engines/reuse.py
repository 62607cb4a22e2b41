"""An inference that answers later questions from its own run of importance sampling, where a new run would be slow."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes2sre.bayes.engines import choice
from bayes2sre.bayes.engines.importance.modes import Mode, log_prior
from bayes2sre.bayes.engines.importance.run import PosteriorWithRun, resampled
from bayes2sre.bayes.engines.importance.sampler import MAX_PARETO_K, WeightedSample
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.errors import ConvergenceError

_MIN_SHARE_OF_ESS = 0.8
"""Other priors must leave this share of the effective draws. If they matter more than that, the model is refitted."""
_DRAWS_WITHOUT_A_STUDY = 250


class ReusingInference(Inference):
    """The inference of the check's candidates and of the report's main fit.

    Its log-likelihood is the one that the sampler computed. A study's value is off by at most about 0.01, which is less
    than the Monte Carlo error of cross-validation.
    """

    posterior: PosteriorWithRun

    @classmethod
    def run(cls, problem: Problem, settings: Settings, engine: str) -> Inference:
        """Fit a problem. The result is a plain `Inference` if its engine kept no run."""
        posterior = choice.solve(problem, settings, engine)
        return (cls if isinstance(posterior, PosteriorWithRun) else Inference)(problem, settings, posterior)

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        return self.posterior.run.log_likelihood[self.posterior.positions]

    @cached_property
    def _modes(self) -> list[Mode]:
        return self.posterior.run.modes

    @cached_property
    def _importance_log_evidence(self) -> float:
        return self.posterior.run.sample.log_evidence

    def refit(self, description: Description | None = None, without: int | None = None) -> Inference:
        """Fit the model again. A refit without a study is one of many, and so gets fewer draws."""
        if without is not None:
            fewer = self.settings.with_fewer_draws(_DRAWS_WITHOUT_A_STUDY)
            problem = replace(self.problem, description=description or self.description).without(without)
            with suppress(ConvergenceError):  # NUTS is the fallback, and needs all the draws.
                return Inference.run(problem, fewer, "importance")
        return super().refit(description, without)

    def with_fewer_draws(self, per_chain: int) -> Inference:
        fewer = super().with_fewer_draws(per_chain)
        positions = self.posterior.positions[:, :per_chain]
        posterior = replace(self.posterior, draws=fewer.posterior.draws, positions=positions)
        return type(self)(self.problem, fewer.settings, posterior)

    def with_priors_widened(self, factor: float) -> Inference:
        """Reweight the run's points by the ratio of the priors, where that is safe, and otherwise refit.

        No reweighting finds a mode that the run did not visit. A stated prior can be narrow enough to hide one, and
        priors that matter can favour one. So a refit seeks its modes afresh, and does not start from this run's.
        """
        if any(prior.stated for part in self.description.parts for prior in part.priors.values()):
            return super().with_priors_widened(factor)
        run, problem = self.posterior.run, replace(self.problem, description=self.description.widened(factor))
        vectors, log_ratios = run.sample.vectors, run.sample.log_ratios
        with np.errstate(invalid="ignore"):
            change = log_prior(problem.marginal, vectors) - log_prior(self.problem.marginal, vectors)
        sample = WeightedSample(vectors, np.where(np.isfinite(log_ratios), log_ratios + change, -np.inf))
        if not (sample.ess > _MIN_SHARE_OF_ESS * run.sample.ess and sample.pareto_k < MAX_PARETO_K):
            return super().with_priors_widened(factor)
        # Sorted by the first coefficient, the points are resampled with next to no error in its mean.
        order = np.argsort(vectors[:, 0])
        positions = order[resampled(sample.weights[order], self.settings)]
        posterior = replace(
            self.posterior,
            draws=problem.marginal.constrain(vectors[positions]),
            facts={"ess": sample.ess, "pareto_k": sample.pareto_k},
            run=replace(run, sample=sample),
            positions=positions,
        )
        return type(self)(problem, self.settings, posterior)
