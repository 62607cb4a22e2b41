"""One model's posterior by importance sampling, which needs no model to be compiled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.bayes.importance.evidence import base_modes, modes_of, start_weighing, weighed, without_selection
from bayes2sre.bayes.nuts.widening import widen
from bayes2sre.bayes.posterior import SampledPosterior, Settings
from bayes2sre.bayes.problem import Problem

_MOST_PARAMETERS = 20
"""With more, NUTS is quicker."""


def solve(problem: Problem, settings: Settings) -> SampledPosterior | None:
    """Worth `draws` independent draws. None if the model does not suit, or the weights cannot be trusted."""
    from bayes2sre.core.likelihood import check_affordable, check_integrable

    problem = replace(problem, sample=problem.sample.canonical()[0], integrated=True)
    if problem.description.levels.priors or sum(v.size or 1 for v in problem.variables) > _MOST_PARAMETERS:
        return None
    bases, profile = base_modes(plain := without_selection(problem))
    if problem.steps is not None:
        check_integrable(problem.steps, problem.sample.groups)
        check_affordable(problem.sample, plain.point(plain.constrain(bases[0].centre)), problem.steps)
    modes = modes_of(problem, bases, profile, settings.cores)
    weighing = start_weighing(problem, modes, settings.rng("importance"), settings.cores)
    if (found := weighed(problem, weighing, settings.draws, settings.cores)) is None or found.doubt:
        return None
    draws = problem.constrain(found.vectors[resampled(found.weights, settings)])
    facts = {"ess": found.ess, "pareto_k": found.pareto_k}
    if problem.composite:
        widened, facts["widening"] = widen(problem, draws)
        draws |= widened
    return SampledPosterior(draws, facts=facts)


def resampled(weights: np.ndarray, settings: Settings) -> np.ndarray:
    """Systematically, so that any part of the sample has its share of the draws to within one, and then shuffled."""
    rng, count = settings.rng("resample"), settings.chains * settings.draws
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count * weights.sum())
    return rng.permutation(np.minimum(chosen, len(weights) - 1)).reshape(settings.chains, settings.draws)
