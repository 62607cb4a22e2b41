"""One model's posterior by importance sampling, which needs no model to be compiled."""

from __future__ import annotations

from collections.abc import Mapping

from bayes2sre.bayes.engines.importance.evidence import importance_evidence, start_sampler
from bayes2sre.bayes.engines.importance.mode_search import base_modes, modes_of, without_selection
from bayes2sre.bayes.engines.importance.sampler import resampled
from bayes2sre.bayes.engines.posterior import Engine, SampledPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.engines.widening import widen
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.errors import ConvergenceError, UnsuitableEngine
from bayes2sre.text.advice import option

_MIN_ESS = 32
"""Pareto smoothing needs about this many draws, however few were asked for."""
_MAX_PARAMETERS = 20
"""With more parameters than this, NUTS is quicker."""


def _describe_run(facts: Mapping[str, float], settings: Settings) -> str:
    return f"About {facts['ess']:,.0f} effective draws, seed {settings.random_seed}; Pareto k {facts['pareto_k']:.2f}"


_METHOD = (
    "The posterior was computed by adaptive importance sampling, checked by Pareto's k (Vehtari et al. 2024), "
    "with each study's latent variables integrated out."
)
IMPORTANCE_SAMPLING = Engine(
    "importance", "by importance sampling", _describe_run, _METHOD, refit_with="quick", is_resampled=True
)


def solve(problem: Problem, settings: Settings) -> SampledPosterior:
    """Sample by importance until the effective sample size reaches `draws`, and resample to equal weights."""
    from bayes2sre.core.likelihood import check_affordable, check_integrable

    problem = problem.canonical().marginal
    _check_suitable(problem)
    plain = without_selection(problem)
    bases, profile = base_modes(plain, cores=settings.cores)
    if problem.steps is not None:
        check_integrable(problem.steps, problem.sample.groups)
        check_affordable(problem.sample, plain.point(plain.constrain(bases[0].centre)), problem.steps)
    modes = modes_of(problem, bases, profile, settings.cores)
    sampler = start_sampler(problem, modes, settings.rng("importance"), settings.cores)
    evidence = importance_evidence(problem, sampler, max(settings.draws, _MIN_ESS), settings.cores)
    if evidence is None or evidence.warning:
        raise ConvergenceError(
            f"Importance sampling did not give a reliable posterior for these data. Use {option('engine', 'nuts')}."
        )
    draws = problem.constrain(evidence.vectors[resampled(evidence.weights, settings)])
    facts = {"ess": evidence.ess, "pareto_k": evidence.pareto_k}
    if problem.composite:
        widened, facts["widening"] = widen(problem, draws)
        draws |= widened
    return SampledPosterior(IMPORTANCE_SAMPLING, draws, facts=facts)


def _check_suitable(problem: Problem) -> None:
    """Refuse a model that importance sampling cannot fit, and say why."""
    advice = f"Use {option('engine', 'nuts')}."
    if problem.description.levels.priors or problem.description.has_slopes:
        raise UnsuitableEngine(f"Importance sampling cannot fit additional random effects or slopes. {advice}")
    if (count := problem.n_parameters) > _MAX_PARAMETERS:
        raise UnsuitableEngine(
            f"Importance sampling fits at most {_MAX_PARAMETERS} parameters, and this model has {count}. {advice}"
        )
