"""Fitting all the members, with as many draws for each as it needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes2sre.bayes import pointwise
from bayes2sre.bayes.average.members import BOTH, Member
from bayes2sre.bayes.importance.bridge import bridge
from bayes2sre.bayes.importance.evidence import (
    BRIDGE,
    COARSE,
    FAILED,
    IMPORTANCE,
    USUAL,
    Evidence,
    approach,
    base_modes,
    density_of,
    doubt_about,
    modes_from,
    refined,
    roughly,
    start_weighing,
    weighed,
    with_modes_on_profile,
)
from bayes2sre.bayes.importance.modes import Mode
from bayes2sre.bayes.inference import Inference
from bayes2sre.bayes.posterior import Settings
from bayes2sre.bayes.problem import Problem
from bayes2sre.bayes.progress import threaded, tracked
from bayes2sre.errors import Bayes2SREError, ConvergenceError

_LEAST_ESS = 50
_FAR_BEHIND = 6.0
"""In log probability, after allowing for all that a member's last step towards its mode might still gain."""


def _share_of_draws(problem: Problem) -> float:
    """For a member's evidence. The more integrals its likelihood has, the fewer it gets."""
    if problem.own:
        return 1 / 16 if problem.steps else 1 / 4
    if not problem.description.has_two_levels:
        return 2
    return 1 / 2 if problem.steps else 1


def fit_members(
    problems: list[Problem], members: Sequence[Member], settings: Settings, thrifty: bool = False
) -> list[Evidence]:
    """First enough draws of each for its evidence, then more of those that the average rests on.

    If `thrifty`, a costly member that is plainly far behind gets none, and the others' integrals are coarser.
    """
    bases, profile = base_modes(plain := problems[0])
    streams, grade = [settings.rng(member.name) for member in members], COARSE if thrifty else USUAL
    # The costliest first, so that the cores finish together.
    order = sorted(range(len(members)), key=lambda index: -len(members[index].selection.priors))
    guesses: dict[int, list[Mode]] = {}
    weighings: dict[int, Any] = {}

    def each(work: Callable[[int], Any], indices: list[int], words: str) -> dict[int, Any]:
        results = tracked(threaded(work, indices, settings.cores), words, settings, len(indices))
        return dict(zip(indices, results, strict=True))

    def first(index: int, cores: int | None = 1) -> Evidence | None:
        problem = problems[index]
        modes = modes_from(problem, guesses[index], profile, cores)
        weighings[index] = start_weighing(problem, modes, streams[index], cores)
        return weighed(
            problem, weighings[index], max(settings.draws * _share_of_draws(problem), _LEAST_ESS), cores, grade
        )

    def further(index: int) -> Evidence:
        wanted, before = probabilities[index] * settings.draws / (4 if plain.own else 1), found[index]
        if before.method != IMPORTANCE or before.ess >= wanted:
            return before
        return weighed(problems[index], weighings[index], wanted, settings.cores, grade) or before

    def near(index: int) -> list[Mode]:
        like = (i for i in guesses if members[i].is_second_stage_of(members[index]))
        return approach(problems[index], plain, bases, guesses.get(next(like, -1), ()))

    def upper_bound(index: int) -> float:
        return np.log(members[index].prior) + max(mode.log_mass + mode.promise for mode in guesses[index])

    guesses |= each(near, [i for i in order if members[i].story != BOTH], "Seeking modes (a first run also compiles)")
    guesses |= each(near, [i for i in order if members[i].story == BOTH], "Seeking more modes")
    waiting = [index for index in order if thrifty and all(np.isfinite(mode.promise) for mode in guesses[index])]
    tried = each(first, [index for index in order if index not in waiting], "Fitting the models of bias")
    lead = max((np.log(members[i].prior) + e.log_evidence for i, e in tried.items() if e), default=-np.inf)
    for index in tracked(sorted(waiting, key=upper_bound, reverse=True), "Fitting the likeliest", settings):
        if upper_bound(index) < lead - _FAR_BEHIND:  # A further mode may yet bring it level.
            guesses[index] = with_modes_on_profile(problems[index], guesses[index], profile, settings.cores)
        if upper_bound(index) < lead - _FAR_BEHIND:
            tried[index] = roughly(max(guesses[index], key=lambda mode: mode.log_mass), streams[index])
            continue
        tried[index] = first(index, settings.cores)
        if evidence := tried[index]:
            lead = max(lead, np.log(members[index].prior) + evidence.log_evidence)
    found = [tried[index] or bridged(problems[index], settings, streams[index]) for index in range(len(members))]
    probabilities, _ = probabilities_of(members, found)
    return list(map(further, range(len(members))))


def probabilities_of(members: Sequence[Member], found: Sequence[Evidence]) -> tuple[np.ndarray, float]:
    joint = np.nan_to_num([np.log(m.prior) + e.log_evidence for m, e in zip(members, found, strict=True)], nan=-np.inf)
    with np.errstate(invalid="ignore"):
        return np.exp(joint - (total := np.logaddexp.reduce(joint))), float(total)


def bridged(problem: Problem, settings: Settings, rng: np.random.Generator) -> Evidence:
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
