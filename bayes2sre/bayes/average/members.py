"""The models in the average, and the one model that holds them all.

That one has both funnel terms as its last two columns, and weights on every member's steps. A member's draw is a draw
of it with the unused terms at 0 and the unused weights at 1. So whatever works on a posterior works on the average.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes2sre.bayes.description.mean import Mean
from bayes2sre.bayes.description.part import Draws
from bayes2sre.bayes.description.selection import Selection
from bayes2sre.bayes.priors import Prior, parse_prior
from bayes2sre.bayes.problem import Problem
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import SIDES, StepSelection, as_selection, interval_of, stages
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.errors import DataError

NO_BIAS, SEARCH, HEADLINE, BOTH, PET, PEESE = "no bias", "search", "headline", "both", "PET", "PEESE"
FUNNEL_TERMS = {PET: "pet", PEESE: "peese"}
_SHARES = {NO_BIAS: 1 / 2, PET: 1 / 8, PEESE: 1 / 8}
"""Selection has the rest."""
_LEAST_VARIATION = 0.05
_MECHANISM_SHARES = {SEARCH: 1 / 6, HEADLINE: 1 / 2, BOTH: 1 / 3}
"""Of selection's. A search leaves its mark on every estimate, and so needs little help from its prior."""
_SLAB_WIDTH = 2.0
_PINNED = 1e-9
"""A mean of exactly 0 is fitted as one with a prior this much narrower than the data. No result can tell."""


@dataclass(frozen=True, eq=False)
class Member:
    story: str
    prior: float
    selection: Selection
    null: bool = False
    """Whether its pooled mean is exactly 0."""

    @property
    def name(self) -> str:
        steps, words = self.selection.steps, [self.story]
        if steps is not None:
            cuts = " and ".join(f"{step:g}" for step in steps.steps)
            words.append(
                f"{'two-sided ' * (steps.direction == 'two-sided')}step{'s' * (len(steps.steps) > 1)} at {cuts}"
            )
        return ", ".join(words + ["mean 0"] * self.null)

    @property
    def has_sign_step(self) -> bool:
        steps = self.selection.steps
        return steps is not None and steps.direction != "two-sided" and steps.steps[-1] >= 0.5

    def is_second_stage_of(self, other: Member) -> bool:
        return (
            self.null == other.null
            and self.story == HEADLINE
            and self.selection.steps == stages(other.selection.steps).get("omega_headline")
        )

    def saved(self) -> dict[str, Any]:
        return {"story": self.story, "prior": self.prior, "null": self.null, **self.selection.saved()}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Member:
        return cls(saved["story"], saved["prior"], Selection.restored(saved), saved["null"])

    def _columns(self, whole: Problem) -> list[int]:
        unused = set(FUNNEL_TERMS.values()) - {FUNNEL_TERMS.get(self.story)}
        return [position for position, name in enumerate(whole.description.mean.priors) if name not in unused]

    def problem(self, whole: Problem) -> Problem:
        mean, columns = whole.description.mean, self._columns(whole)
        priors = dict(item for position, item in enumerate(mean.priors.items()) if position in columns)
        priors |= {INTERCEPT: Prior("Normal", (0.0, _PINNED * whole.sample.scale))} if self.null else {}
        own = whole.with_parts(mean=Mean(priors, mean.centre[columns]), selection=self.selection)
        return replace(own, sample=replace(whole.sample, x=whole.sample.x[columns]), integrated=True)

    def embedded(self, whole: Problem, draws: Draws) -> Draws:
        """Its draws, on one axis, as draws of the whole model."""
        count, theirs = len(draws["coefficients"]), {v.name for v in self.selection.variables(whole.sample.groups)}
        coefficients = np.zeros((count, len(whole.sample.x)))
        coefficients[:, self._columns(whole)] = draws["coefficients"]
        coefficients[:, 0] *= not self.null
        weights = {name: omega for name, (omega, _) in self.selection.derived(draws, np).items()}
        by_mechanism = {stage.mechanism: (stage, weights[name]) for name, stage in stages(self.selection.steps).items()}
        embedded = {name: values for name, values in draws.items() if name not in theirs} | {
            "coefficients": coefficients
        }
        for name, joint in stages(whole.steps).items():
            embedded[f"{name}_free"] = np.ones((count, len(joint.steps)))
            if joint.mechanism in by_mechanism:
                stage, omega = by_mechanism[joint.mechanism]
                embedded[f"{name}_free"] = omega[:, interval_of(stage, _middles(joint), np.ones(1))][:, 1:]
        return embedded


def _middles(steps: StepSelection) -> np.ndarray:
    """A z inside each interval."""
    p = (np.array([0, *steps.steps]) + np.array([*steps.steps, 1])) / 2
    return -ndtri(p / 2) if steps.direction == "two-sided" else -SIDES[steps.direction] * ndtri(p)


def default_steps(direction: str) -> list[StepSelection]:
    two_sided = StepSelection([0.05], "two-sided")
    if direction == "two-sided":
        return [two_sided, StepSelection([0.05, 0.1], direction)]
    return [StepSelection([0.025], direction), StepSelection([0.025, 0.5], direction), two_sided]


def has_funnel(sample: Sample) -> bool:
    """Without it, a funnel term is the intercept over again, and its correction would be its prior."""
    return bool(sample.se.std() > _LEAST_VARIATION * sample.se.mean())


def _selections(step_sets: Sequence[StepSelection], story: str, given: Mapping[str, Any]) -> list[Selection]:
    """A Dirichlet prior suits only the sets with as many intervals as it has. The others keep the default."""
    priors = {"omega_headline": given.get("omega"), **given}
    priors = {"omega": priors["omega_headline"]} if story == HEADLINE else priors
    selections, refusals = [], []
    for steps in step_sets:
        chosen = as_selection(
            [replace(steps, mechanism=name) for name in ([SEARCH, HEADLINE] if story == BOTH else [story])]
        )
        try:
            selections.append(Selection.of_steps(chosen, priors))
        except DataError as refusal:
            selections.append(Selection.of_steps(chosen, {}))
            refusals.append(refusal)
    if len(refusals) == len(step_sets):
        raise refusals[0]
    return selections


def members_of(
    step_sets: Sequence[StepSelection], sample: Sample, null: float, given: Mapping[str, Any]
) -> list[Member]:
    """With one estimate a study, the mechanisms are one model."""
    funnels = [Member(story, _SHARES[story], Selection({})) for story in FUNNEL_TERMS if has_funnel(sample)]
    members = [Member(NO_BIAS, _SHARES[NO_BIAS], Selection({}))]
    each = (1 - sum(member.prior for member in members + funnels)) / len(step_sets)
    for story, part in [(SEARCH, 1.0)] if sample.groups.all_single else _MECHANISM_SHARES.items():
        members += [Member(story, each * part, selection) for selection in _selections(step_sets, story, given)]
    members += funnels
    parts = [(False, 1 - null), (True, null)] if null else [(False, 1.0)]
    return [replace(member, prior=member.prior * part, null=is_null) for is_null, part in parts for member in members]


def funnel_columns(se: np.ndarray, direction: str) -> np.ndarray:
    """Signed so that a positive coefficient is bias in the favoured direction."""
    return (SIDES[direction] or 1) * np.array([se, se**2 / np.median(se)])


def whole_problem(base: Problem, members: Sequence[Member], direction: str, given: Mapping[str, Any]) -> Problem:
    sample, mean = base.sample, base.description.mean
    default = Prior("Cauchy", (0.0, 1.0)) if direction == "two-sided" else Prior("HalfCauchy", (1.0,))
    priors = {**mean.priors} | {t: parse_prior(given[t], t) if t in given else default for t in FUNNEL_TERMS.values()}
    if any(member.null for member in members) and not priors[INTERCEPT].stated:
        priors[INTERCEPT] = Prior("Normal", (0.0, max(_SLAB_WIDTH * sample.scale, abs(np.mean(np.sort(sample.y))))))
    cuts = set[float]()
    for steps in filter(None, (member.selection.steps for member in members)):
        one_sided = steps.direction == "two-sided" and direction != "two-sided"
        cuts |= {round(p, 12) for step in steps.steps for p in ((step / 2, 1 - step / 2) if one_sided else (step,))}
    mechanisms = [SEARCH, HEADLINE] if any(member.story == HEADLINE for member in members) else [SEARCH]
    joint = as_selection(
        [StepSelection(sorted(cuts), direction, mechanism, monotone=False) for mechanism in mechanisms]
    )
    whole = base.with_parts(
        mean=Mean(priors, np.append(mean.centre, [0.0, 0.0])), selection=Selection.of_steps(joint, {})
    )
    return replace(whole, sample=replace(sample, x=np.vstack([sample.x, funnel_columns(sample.se, direction)])))
