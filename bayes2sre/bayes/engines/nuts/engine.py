"""The No-U-Turn sampler (NUTS) as an engine. The sampler is imported late, so that other fits load no compiler."""

from __future__ import annotations

from collections.abc import Mapping

from bayes2sre.bayes.engines.posterior import Engine, SampledPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model.problem import Problem


def _describe_run(facts: Mapping[str, float], settings: Settings) -> str:
    return f"{settings.chains} chains of {settings.draws:,} draws, seed {settings.random_seed}"


_METHOD = (
    "The PyMC model was sampled with nutpie's NUTS (Hoffman and Gelman 2014): {chains} chains of {draws:,} draws, "
    "after {tune:,} for tuning."
)
NUTS = Engine("nuts", "by NUTS", _describe_run, _METHOD, is_hamiltonian=True)


def solve(problem: Problem, settings: Settings) -> SampledPosterior:
    """Sample the posterior of any model."""
    from bayes2sre.bayes.engines.nuts.sampling import sample

    return SampledPosterior(NUTS, *sample(problem, settings.for_nuts()), has_chained_latents=problem.steps is not None)
