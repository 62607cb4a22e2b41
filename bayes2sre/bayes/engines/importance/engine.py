"""One model's posterior by importance sampling, which needs no model to be compiled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes2sre.bayes.engines.engine import Engine
from bayes2sre.bayes.engines.importance.evidence import start_weighing, weighed
from bayes2sre.bayes.engines.importance.mode_search import base_modes, modes_of, without_selection
from bayes2sre.bayes.engines.posterior import SampledPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.engines.widening import widen
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.errors import ConvergenceError, UnsuitableEngine
from bayes2sre.text.advice import option

_MIN_ESS = 32
"""Pareto smoothing needs about this many draws, however few were asked for."""
_MOST_PARAMETERS = 20
"""With more, NUTS is quicker."""


def _describe_run(facts: Mapping[str, float], settings: Settings) -> str:
    return f"About {facts['ess']:,.0f} effective draws, seed {settings.random_seed}; Pareto k {facts['pareto_k']:.2f}"


def _describe_method(settings: Settings) -> str:
    return (
        "The posterior was computed by adaptive importance sampling, checked by Pareto's k (Vehtari et al. 2024), "
        "with each study's latent variables integrated out."
    )


IMPORTANCE_SAMPLING = Engine(
    "importance", "by importance sampling", _describe_run, _describe_method, refit_with="quick", is_resampled=True
)


def solve(problem: Problem, settings: Settings) -> SampledPosterior:
    """Draw until the weighted sample is worth `draws` independent draws, and resample it."""
    from bayes2sre.core.likelihood import check_affordable, check_integrable

    problem = replace(problem, sample=problem.sample.canonical()[0], integrated=True)
    if problem.description.levels.priors or sum(v.size or 1 for v in problem.variables) > _MOST_PARAMETERS:
        raise UnsuitableEngine(
            f"Importance sampling cannot fit additional random effects, or more than {_MOST_PARAMETERS} parameters. "
            f"Use {option('engine', 'nuts')}."
        )
    bases, profile = base_modes(plain := without_selection(problem))
    if problem.steps is not None:
        check_integrable(problem.steps, problem.sample.groups)
        check_affordable(problem.sample, plain.point(plain.constrain(bases[0].centre)), problem.steps)
    modes = modes_of(problem, bases, profile, settings.cores)
    weighing = start_weighing(problem, modes, settings.rng("importance"), settings.cores)
    if (found := weighed(problem, weighing, max(settings.draws, _MIN_ESS), settings.cores)) is None or found.doubt:
        raise ConvergenceError(
            f"The importance weights cannot be trusted for these data. Use {option('engine', 'nuts')}."
        )
    draws = problem.constrain(found.vectors[resampled(found.weights, settings)])
    facts = {"ess": found.ess, "pareto_k": found.pareto_k}
    if problem.composite:
        widened, facts["widening"] = widen(problem, draws)
        draws |= widened
    return SampledPosterior(IMPORTANCE_SAMPLING, draws, facts=facts)


def resampled(weights: np.ndarray, settings: Settings) -> np.ndarray:
    """Systematically, so that any part of the sample has its share of the draws to within one, and then shuffled."""
    rng, count = settings.rng("resample"), settings.chains * settings.draws
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count * weights.sum())
    return rng.permutation(np.minimum(chosen, len(weights) - 1)).reshape(settings.chains, settings.draws)
