"""Fitting all the members, with as many draws for each as it needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayes2sre.bayes.engines.importance.bridge import bridge
from bayes2sre.bayes.engines.importance.density import COARSE, USUAL, density_of
from bayes2sre.bayes.engines.importance.evidence import (
    BRIDGE,
    FAILED,
    IMPORTANCE,
    Evidence,
    doubt_about,
    laplace_approximation,
    refined,
    start_weighing,
    weighed,
)
from bayes2sre.bayes.engines.importance.mode_search import approach, base_modes, modes_from, with_modes_on_profile
from bayes2sre.bayes.engines.importance.modes import Mode
from bayes2sre.bayes.engines.importance.profile import Profile
from bayes2sre.bayes.engines.importance.weighing import Weighing
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.progress import tracked
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bias.average.members import Member
from bayes2sre.core.threads import threaded
from bayes2sre.errors import Bayes2SREError, ConvergenceError

_MIN_ESS = 50
_NEGLIGIBLE = 6.0
"""A member is negligible if the upper bound on its log probability is this far below the best member's."""


@dataclass(eq=False)
class _MemberFit:
    """The work on one member. It has its own random numbers, so that threads can fit members in any order."""

    member: Member
    problem: Problem
    settings: Settings
    profile: Profile
    """Of the model without bias, along which further modes are sought."""
    grade: int
    """The accuracy of the likelihood's integrals."""
    guesses: list[Mode] = field(default_factory=list)
    """Points at or near its modes."""
    weighing: Weighing | None = None
    evidence: Evidence | None = None

    def __post_init__(self) -> None:
        self.rng = self.settings.rng(self.member.name)

    @property
    def has_upper_bound(self) -> bool:
        """Whether its guesses are close enough to modes to say how much is left to gain."""
        return all(np.isfinite(mode.expected_gain) for mode in self.guesses)

    @property
    def upper_bound(self) -> float:
        """The most that `log_joint` is expected to be."""
        return np.log(self.member.prior) + max(mode.log_mass + mode.expected_gain for mode in self.guesses)

    @property
    def log_joint(self) -> float:
        """The log of its prior probability times its evidence, once that is known."""
        return np.log(self.member.prior) + self.evidence.log_evidence if self.evidence else -np.inf

    def guess_modes(self, bases: Sequence[Mode], earlier: Sequence[_MemberFit] = ()) -> None:
        """Start from the modes without bias; or, with two stages, from those of the second stage alone."""
        second_stage = (fit.guesses for fit in earlier if fit.member.is_second_stage_of(self.member))
        self.guesses = approach(self.problem, self.profile.plain, bases, next(second_stage, ()))

    def estimate_evidence(self, cores: int | None = 1) -> None:
        """Take enough importance draws for the evidence. It stays None if the weights cannot be trusted."""
        modes = modes_from(self.problem, self.guesses, self.profile, cores)
        self.weighing = start_weighing(self.problem, modes, self.rng, cores)
        wanted = max(self.settings.draws * _share_of_draws(self.problem), _MIN_ESS)
        self.evidence = weighed(self.problem, self.weighing, wanted, cores, self.grade)

    def estimate_unless_negligible(self, best_log_joint: float) -> None:
        """Like `estimate_evidence`, but a member that cannot matter gets only the Laplace approximation."""
        if self.upper_bound < best_log_joint - _NEGLIGIBLE:  # A further mode may yet bring it level.
            self.guesses = with_modes_on_profile(self.problem, self.guesses, self.profile, self.settings.cores)
        if self.upper_bound < best_log_joint - _NEGLIGIBLE:
            self.evidence = laplace_approximation(max(self.guesses, key=lambda mode: mode.log_mass), self.rng)
        else:
            self.estimate_evidence(self.settings.cores)

    def with_draws_for(self, probability: float, evidence: Evidence) -> Evidence:
        """Add importance draws until this member has its share of the effective draws of the average."""
        wanted = probability * self.settings.draws / (4 if self.problem.study_latents else 1)
        if evidence.method != IMPORTANCE or evidence.ess >= wanted:
            return evidence
        return weighed(self.problem, self.weighing, wanted, self.settings.cores, self.grade) or evidence


def _share_of_draws(problem: Problem) -> float:
    """The multiple of `draws` that a member gets for its evidence. The more integrals it needs, the fewer it gets."""
    if problem.study_latents:
        return 1 / 16 if problem.steps else 1 / 4
    if not problem.description.has_two_levels:
        return 2
    return 1 / 2 if problem.steps else 1


def fit_members(
    problems: list[Problem], members: Sequence[Member], settings: Settings, skip_negligible: bool = False
) -> list[Evidence]:
    """Estimate each member's evidence, and then draw more from the members that the average rests on.

    The first problem is the model without bias. With `skip_negligible`, a costly member that is far behind gets only
    the Laplace approximation, and the other members' integrals are coarser.
    """
    bases, profile = base_modes(problems[0])
    grade = COARSE if skip_negligible else USUAL
    fits = [_MemberFit(*pair, settings, profile, grade) for pair in zip(members, problems, strict=True)]
    # The costliest come first, so that the cores finish together.
    by_cost = sorted(fits, key=lambda fit: -len(fit.member.selection.priors))

    simple = [fit for fit in by_cost if len(fit.member.model.stages) < 2]
    two_stage = [fit for fit in by_cost if fit not in simple]
    _for_each(simple, partial(_MemberFit.guess_modes, bases=bases), "Finding modes (a first run also compiles)")
    _for_each(two_stage, partial(_MemberFit.guess_modes, bases=bases, earlier=simple), "Finding more modes")

    deferred = [fit for fit in by_cost if skip_negligible and fit.has_upper_bound]
    _for_each([fit for fit in by_cost if fit not in deferred], _MemberFit.estimate_evidence, "Fitting the bias models")
    deferred.sort(key=lambda fit: fit.upper_bound, reverse=True)
    best_log_joint = max(fit.log_joint for fit in fits)
    for fit in tracked(deferred, "Fitting the most probable models", settings):
        fit.estimate_unless_negligible(best_log_joint)
        best_log_joint = max(best_log_joint, fit.log_joint)

    evidences = [fit.evidence or by_bridge_sampling(fit.problem, settings, fit.rng) for fit in fits]
    probabilities, _ = probabilities_of(members, evidences)
    return [fit.with_draws_for(share, found) for fit, share, found in zip(fits, probabilities, evidences, strict=True)]


def _for_each(fits: list[_MemberFit], step: Callable[[_MemberFit], None], progress_text: str) -> None:
    """Take one step for each of these members, on as many threads as there are cores."""
    if fits:
        settings = fits[0].settings
        list(tracked(threaded(step, fits, settings.cores), progress_text, settings, len(fits)))


def probabilities_of(members: Sequence[Member], found: Sequence[Evidence]) -> tuple[np.ndarray, float]:
    """Each member's posterior probability, and the log evidence of the whole average."""
    joint = np.nan_to_num([np.log(m.prior) + e.log_evidence for m, e in zip(members, found, strict=True)], nan=-np.inf)
    with np.errstate(invalid="ignore"):
        return np.exp(joint - (total := np.logaddexp.reduce(joint))), float(total)


def by_bridge_sampling(problem: Problem, settings: Settings, rng: np.random.Generator) -> Evidence:
    """Fit a member by NUTS and bridge sampling, for when importance sampling has failed."""
    try:
        fit = Inference.run(replace(problem, integrated=False), replace(settings, progressbar=False), "nuts")
        vectors = problem.unconstrain(pointwise.flatten(fit.posterior.draws))
        efficiency = min(1.0, fit.convergence["ess_bulk"].min() / len(vectors))
        log_evidence, error = bridge(density_of(problem, settings.cores), vectors, efficiency, rng)
        if not np.isfinite(log_evidence + error):
            raise ConvergenceError("Its evidence could not be estimated.")
    except (Bayes2SREError, np.linalg.LinAlgError) as failure:
        return Evidence(FAILED, doubt=str(failure))
    doubt = next(map(str, fit.convergence_notices()), doubt_about(error))
    weights = np.full(len(vectors), 1 / len(vectors))
    return refined(problem, Evidence(BRIDGE, vectors, weights, log_evidence, error, doubt=doubt))
