"""Estimating every member's posterior and evidence (log marginal likelihood), with as many draws as each needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayes2sre.bayes.engines.importance.evidence import (
    BRIDGE,
    FAILED,
    IMPORTANCE,
    Evidence,
    bridge_sampling,
    corrected_for_quadrature,
    importance_evidence,
    precision_warning,
    start_sampler,
)
from bayes2sre.bayes.engines.importance.mode_search import base_modes, modes_from, starting_points
from bayes2sre.bayes.engines.importance.modes import Mode, density_of
from bayes2sre.bayes.engines.importance.profile import Profile
from bayes2sre.bayes.engines.importance.sampler import ImportanceSampler
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.settings import Settings, tracked
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bias.average.members import Member
from bayes2sre.core.steps import is_p_hacking
from bayes2sre.core.threads import threaded
from bayes2sre.errors import Bayes2SREError, ConvergenceError

_MIN_ESS = 50
"""The smallest effective sample size from which a member's evidence is estimated."""
_LARGE_TABLE = 4000


@dataclass(eq=False)
class _MemberFit:
    """The state of one member's fit. It has a separate random stream, so that threads can fit members in any order."""

    member: Member
    problem: Problem
    settings: Settings
    profile: Profile
    """The profile of the model without bias over its between-study sd, along which further modes are sought."""
    guesses: list[Mode] = field(default_factory=list)
    """Points at or near its modes."""
    sampler: ImportanceSampler | None = None
    evidence: Evidence | None = None

    def __post_init__(self) -> None:
        self.rng = self.settings.rng(self.member.name)

    def guess_modes(self, bases: Sequence[Mode], earlier: Sequence[_MemberFit] = ()) -> None:
        """Set `guesses` from the modes without bias; or, with two stages, from those of the second stage alone."""
        second_stage = (fit.guesses for fit in earlier if fit.member.is_second_stage_of(self.member))
        self.guesses = starting_points(self.problem, self.profile.plain, bases, next(second_stage, ()))

    def estimate_evidence(self, cores: int | None = 1) -> None:
        """Find the modes and set `evidence` by importance sampling. It stays None if the weights cannot be trusted."""
        modes = modes_from(self.problem, self.guesses, self.profile, cores)
        self.sampler = start_sampler(self.problem, modes, self.rng, cores)
        wanted = max(self.settings.draws * _share_of_draws(self.problem), _MIN_ESS)
        self.evidence = importance_evidence(self.problem, self.sampler, wanted, cores)

    def with_draws_for(self, probability: float, evidence: Evidence) -> Evidence:
        """Add importance draws until this member has its share, `probability`, of the average's effective draws.

        The average aims at `draws` of them, or at a quarter as many where study-level latent variables make each slow.
        """
        wanted = probability * self.settings.draws / (4 if self.problem.study_latents else 1)
        if evidence.method != IMPORTANCE or evidence.ess >= wanted:
            return evidence
        assert self.sampler is not None
        self.sampler.density = density_of(self.problem, self.settings.cores)  # The first draws may have had one core.
        return importance_evidence(self.problem, self.sampler, wanted, self.settings.cores) or evidence


def _share_of_draws(problem: Problem) -> float:
    """The effective sample size for a member's evidence, as a multiple of `draws`. Costlier likelihoods get less."""
    if problem.study_latents:
        return 1 / 16 if problem.steps else 1 / 4
    if not problem.description.has_two_levels and not is_p_hacking(problem.steps):
        return 2
    # In a very large table, only the members that turn out to be probable get more, from `with_draws_for`.
    return min(1, _LARGE_TABLE / len(problem.sample.y)) ** 2 / 2 if problem.steps else 1


def fit_members(problems: list[Problem], members: Sequence[Member], settings: Settings) -> list[Evidence]:
    """Estimate each member's evidence, and then draw more from the members that the average rests on.

    The first problem is the model without bias.
    """
    bases, profile = base_modes(problems[0])
    fits = [_MemberFit(*pair, settings, profile) for pair in zip(members, problems, strict=True)]
    # Members with more selection parameters take longer. They come first, so that the cores finish together.
    by_cost = sorted(fits, key=lambda fit: -len(fit.member.selection.priors))

    # Step 1: find starting points. A member with two stages starts from the member that has only its second.
    at_most_one_stage = [fit for fit in by_cost if len(fit.member.model.stages) < 2]
    two_stage = [fit for fit in by_cost if fit not in at_most_one_stage]
    _for_each(
        at_most_one_stage, partial(_MemberFit.guess_modes, bases=bases), "Finding modes (a first run also compiles)"
    )
    _for_each(two_stage, partial(_MemberFit.guess_modes, bases=bases, earlier=at_most_one_stage), "Finding more modes")

    # Step 2: estimate the evidences.
    _for_each(by_cost, _MemberFit.estimate_evidence, "Fitting the bias models")

    # Step 3: fall back on NUTS where importance sampling failed, and add draws to the probable members.
    evidences = [fit.evidence or by_bridge_sampling(fit.problem, settings, fit.rng) for fit in fits]
    probabilities, _ = probabilities_of(members, evidences)
    return [fit.with_draws_for(share, found) for fit, share, found in zip(fits, probabilities, evidences, strict=True)]


def _for_each(fits: list[_MemberFit], step: Callable[[_MemberFit], None], progress_text: str) -> None:
    """Take one step for each of these members, on as many threads as there are cores."""
    if fits:
        settings = fits[0].settings
        list(tracked(threaded(step, fits, settings.cores), progress_text, settings, len(fits)))


def probabilities_of(members: Sequence[Member], found: Sequence[Evidence]) -> tuple[np.ndarray, float]:
    """Compute each member's posterior probability, and the log marginal likelihood of the whole average.

    A member that could not be fitted gets a probability of 0.
    """
    joint = np.nan_to_num([np.log(m.prior) + e.log_evidence for m, e in zip(members, found, strict=True)], nan=-np.inf)
    with np.errstate(invalid="ignore"):
        return np.exp(joint - (total := np.logaddexp.reduce(joint))), float(total)


def by_bridge_sampling(problem: Problem, settings: Settings, rng: np.random.Generator) -> Evidence:
    """Fit a member by NUTS and bridge sampling, for when importance sampling has failed."""
    try:
        fit = Inference.run(replace(problem, integrated=False), replace(settings, progressbar=False), "nuts")
        vectors = problem.unconstrain(pointwise.flatten(fit.posterior.draws))
        efficiency = min(1.0, fit.convergence["ess_bulk"].min() / len(vectors))
        log_evidence, error = bridge_sampling(density_of(problem, settings.cores), vectors, efficiency, rng)
        if not np.isfinite(log_evidence + error):
            raise ConvergenceError("Its marginal likelihood could not be estimated.")
    except (Bayes2SREError, np.linalg.LinAlgError) as failure:
        return Evidence(FAILED, warning=str(failure))
    warning = next(map(str, fit.convergence_notices()), precision_warning(error))
    weights = np.full(len(vectors), 1 / len(vectors))
    return corrected_for_quadrature(problem, Evidence(BRIDGE, vectors, weights, log_evidence, error, warning=warning))
