"""Fitting all the members, with as many draws for each as it needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes2sre.bayes.average.evidence import FAILED, IMPORTANCE, Evidence, bridged, density_of, start_weighing, weighed
from bayes2sre.bayes.average.members import Member
from bayes2sre.bayes.importance.modes import find_modes
from bayes2sre.bayes.posterior import Settings
from bayes2sre.bayes.problem import Problem
from bayes2sre.bayes.progress import threaded, tracked
from bayes2sre.bayes.start import moment_start

_LEAST_ESS = 50


def _share_of_draws(problem: Problem) -> float:
    """For a member's evidence. The more integrals its likelihood has, the fewer it gets."""
    if problem.own:
        return 1 / 16 if problem.steps else 1 / 4
    if not problem.description.has_two_levels:
        return 2
    return 1 / 2 if problem.steps else 1


def fit_members(problems: list[Problem], members: Sequence[Member], settings: Settings) -> list[Evidence]:
    """First enough draws of each for its evidence, then more of those that the average rests on."""
    start = moment_start(plain := problems[0])
    bases = [plain.constrain(mode.centre) for mode in find_modes(plain, start)] or [start]
    streams = [settings.rng(member.name) for member in members]
    weighings: dict[int, Any] = {}

    def first(index: int) -> Evidence | None:
        problem = problems[index]
        weighings[index] = start_weighing(problem, bases, streams[index])
        return weighed(problem, weighings[index], max(settings.draws * _share_of_draws(problem), _LEAST_ESS))

    def further(index: int) -> Evidence:
        wanted, before = probabilities[index] * settings.draws / (4 if plain.own else 1), found[index]
        if before.method != IMPORTANCE or before.ess >= wanted:
            return before
        weighings[index].density = density_of(problems[index], settings.cores)
        return weighed(problems[index], weighings[index], wanted) or before

    # The costliest first, so that the cores finish together.
    order = sorted(range(len(members)), key=lambda index: -len(members[index].selection.priors))
    found, words = [Evidence(FAILED)] * len(members), "Fitting the models of bias (the first run also compiles them)"
    for index, evidence in zip(
        order, tracked(threaded(first, order, settings.cores), words, settings, len(order)), strict=True
    ):
        found[index] = evidence or bridged(problems[index], settings, streams[index])
    probabilities, _ = probabilities_of(members, found)
    return list(map(further, range(len(members))))


def probabilities_of(members: Sequence[Member], found: Sequence[Evidence]) -> tuple[np.ndarray, float]:
    joint = np.nan_to_num([np.log(m.prior) + e.log_evidence for m, e in zip(members, found, strict=True)], nan=-np.inf)
    with np.errstate(invalid="ignore"):
        return np.exp(joint - (total := np.logaddexp.reduce(joint))), float(total)
