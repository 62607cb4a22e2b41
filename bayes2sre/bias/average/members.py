"""The members of the average, and the one model that holds them all.

That encompassing model, called `whole` in the code, has every funnel term among its columns, and a weight for every
member's steps. A member's draw is a draw of it with the unused terms at 0 and the unused weights at 1. So whatever
works on a posterior, such as a prediction or saving, works on the average.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.parts.hacking import HACKING_WEIGHTS, SelectionOrHacking
from bayes2sre.bayes.model.parts.mean import Mean
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.parts.selection import Selection
from bayes2sre.bayes.model.priors import Prior, parse_prior
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bias.average.design import funnel_columns, funnel_names, without_bias
from bayes2sre.bias.average.table import BIAS_MODELS, NO_BIAS, SELECTION, BiasModel, bias_model, funnel_terms
from bayes2sre.core.steps import P_HACKING, SIDES, StepSelection, as_selection, interval_of, stages
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.errors import DataError

_SLAB_WIDTH = 2.0
"""The prior sd of a free mean, in units of the data's scale, when other members have a mean of exactly 0."""
_NULL_WIDTH = 1e-9
"""A mean of exactly 0 is fitted as one with a prior this much narrower than the data. No result can tell."""


@dataclass(frozen=True, eq=False)
class Member:
    """A model of bias with its steps, if it has any, and its prior probability."""

    model: BiasModel
    prior: float
    selection: Selection
    null: bool = False
    """Whether its pooled mean is exactly 0."""

    @property
    def name(self) -> str:
        """Its label in the table of models, such as "search, step at 0.025". It also seeds its random numbers."""
        steps, words = self.selection.steps, [self.model.name]
        if steps is not None:
            noun = "steps" if len(steps.steps) > 1 else "step"
            sided = f"two-sided {noun}" if steps.direction == "two-sided" else noun
            words.append(f"{sided} at {' and '.join(f'{step:g}' for step in steps.steps)}")
        if self.null:
            words.append("mean 0")
        return ", ".join(words)

    @property
    def has_sign_step(self) -> bool:
        """Whether estimates of the unfavoured sign have a selection weight of their own."""
        steps = self.selection.steps
        return steps is not None and steps.direction != "two-sided" and steps.steps[-1] >= 0.5

    def is_second_stage_of(self, other: Member) -> bool:
        """Whether `other` is this member with a stage of selection before it."""
        return (
            self.null == other.null
            and self.selection.steps is not None
            and self.selection.steps == stages(other.selection.steps).get("omega_headline")
        )

    def saved(self) -> dict[str, Any]:
        # The key "story" is part of the file format.
        return {"story": self.model.name, "prior": self.prior, "null": self.null, **self.selection.saved()}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Member:
        selection = Selection.restored(saved)
        assert selection is not None
        return cls(bias_model(saved["story"]), saved["prior"], selection, saved["null"])

    def _columns(self, whole: Problem) -> list[int]:
        """The positions of the encompassing model's columns that this member uses."""
        names = list(whole.description.mean.priors)
        unused = set(funnel_names(names)) - ({self.model.term.name} if self.model.term else set())
        return [position for position, name in enumerate(names) if name not in unused]

    def problem(self, whole: Problem) -> Problem:
        """Cut this member's model out of the encompassing model, on the same data."""
        mean, columns = whole.description.mean, self._columns(whole)
        priors = dict(item for position, item in enumerate(mean.priors.items()) if position in columns)
        if self.null:
            priors[INTERCEPT] = Prior("Normal", (0.0, _NULL_WIDTH * whole.sample.scale))
        member = whole.with_parts(mean=Mean(priors, mean.centre[columns]), selection=self.selection)
        return replace(member, sample=replace(whole.sample, x=whole.sample.x[columns]), integrated=True)

    def embedded(self, whole: Problem, draws: Draws) -> Draws:
        """Express this member's draws, which lie on one axis, as draws of the encompassing model."""
        count = len(draws["coefficients"])
        coefficients = np.zeros((count, len(whole.sample.x)))
        coefficients[:, self._columns(whole)] = draws["coefficients"]
        if self.null:
            coefficients[:, 0] = 0.0
        weight_variables = {variable.name for variable in self.selection.variables(whole.sample.groups)}
        embedded = {name: values for name, values in draws.items() if name not in weight_variables}
        embedded["coefficients"] = coefficients
        weights = {name: omega for name, (omega, _) in self.selection.derived(draws, np).items()}
        by_mechanism = {stage.mechanism: (stage, weights[name]) for name, stage in stages(self.selection.steps).items()}
        # Each interval of the encompassing model takes the weight of the member's interval that contains it. The
        # first interval's weight is always 1, so a variable holds only the others.
        joint_steps = {f"{name}_free": joint for name, joint in stages(whole.steps).items()}
        if isinstance(whole.description.selection, SelectionOrHacking):
            joint_steps[HACKING_WEIGHTS] = whole.description.selection.hacking
        for name, joint in joint_steps.items():
            embedded[name] = np.ones((count, len(joint.steps)))
            if joint.mechanism in by_mechanism:
                stage, omega = by_mechanism[joint.mechanism]
                embedded[name] = omega[:, interval_of(stage, _z_in_each_interval(joint), np.ones(1))][:, 1:]
        return embedded


def _z_in_each_interval(steps: StepSelection) -> np.ndarray:
    """The z-statistic at the middle of each interval of p-values."""
    p = (np.array([0, *steps.steps]) + np.array([*steps.steps, 1])) / 2
    return -ndtri(p / 2) if steps.direction == "two-sided" else -SIDES[steps.direction] * ndtri(p)


def _selections(step_sets: Sequence[StepSelection], model: BiasModel, given: Mapping[str, Any]) -> list[Selection]:
    """Build a selection model's part for each set of steps, under the user's priors.

    A Dirichlet prior suits only the sets with as many intervals as it has. The others keep the default.
    """
    priors = {"omega_headline": given.get("omega"), **given}
    if model.stages == ("headline",):  # The weights of a single stage are always named omega.
        priors = {"omega": priors["omega_headline"]}
    if model.is_p_hacking:
        priors = {"omega": given.get(HACKING_WEIGHTS, given.get("omega"))}
    selections, refusals = [], []
    for steps in step_sets:
        chosen = as_selection([replace(steps, mechanism=mechanism) for mechanism in model.stages])
        try:
            selections.append(Selection.of_steps(chosen, priors))
        except DataError as refusal:
            selections.append(Selection.of_steps(chosen, {}))
            refusals.append(refusal)
    if len(refusals) == len(step_sets) and (HACKING_WEIGHTS in given or not model.is_p_hacking):
        raise refusals[0]
    return selections


def _prior_probabilities(models: Sequence[BiasModel]) -> list[float]:
    """Turn the weights of the table into these models' prior probabilities."""
    unbiased, hacking = models[0].weight, sum(model.weight for model in models if model.is_p_hacking)
    left_for_selection = 1 - sum(model.weight for model in models if model.family != SELECTION)
    assert left_for_selection > 0, "The weights in BIAS_MODELS leave no prior probability for the selection models."
    selection_weight = sum(model.weight for model in models if model.family == SELECTION) - hacking
    kept = 1 - hacking / (1 - unbiased)
    priors = []
    for model in models:
        if model.family == NO_BIAS or model.is_p_hacking:
            priors.append(model.weight)
        elif model.family == SELECTION:
            priors.append(kept * left_for_selection * model.weight / selection_weight)
        else:
            priors.append(kept * model.weight)
    return priors


def members_of(
    base: Description,
    funnel_errors: np.ndarray,
    direction: str,
    step_sets: Sequence[StepSelection] | None,
    null: float,
    given: Mapping[str, Any],
) -> list[Member]:
    """List the members that suit `base`, the model without bias, with prior probabilities that sum to 1.

    `step_sets` replaces the default sets of steps. `null` is the prior probability that the pooled mean is exactly 0.
    If it is positive, each member comes twice: with a free mean, and with a mean of 0. `given` has the user's priors
    for the bias parameters.
    """
    models = [m for m in BIAS_MODELS if m.applies_to(base, funnel_errors) and m.step_sets(direction, step_sets)]
    members = []
    for model, prior in zip(models, _prior_probabilities(models), strict=True):
        parts = _selections(model.step_sets(direction, step_sets), model, given) if model.stages else [Selection({})]
        members += [Member(model, prior / len(parts), selection) for selection in parts]
    shares = [(False, 1 - null), (True, null)] if null else [(False, 1.0)]
    return [replace(each, prior=each.prior * share, null=is_null) for is_null, share in shares for each in members]


def _joint_cuts(members: Iterable[Member], direction: str) -> list[float]:
    """All the cut points of these members, as p-values of this direction."""
    cuts = set[float]()
    for steps in filter(None, (member.selection.steps for member in members)):
        p_values = list(steps.steps)
        if steps.direction == "two-sided" and direction != "two-sided":  # A two-sided step is two one-sided ones.
            p_values = [p for step in steps.steps for p in (step / 2, 1 - step / 2)]
        cuts |= {round(p, 12) for p in p_values}
    return sorted(cuts)


def _joint_selection(members: Sequence[Member], direction: str) -> Selection:
    """The encompassing model's part for selection, with a weight for every member's steps."""
    selecting = [member for member in members if not member.model.is_p_hacking]
    mechanisms = dict.fromkeys(mechanism for member in selecting for mechanism in member.model.stages)
    cuts = _joint_cuts(selecting, direction)
    joint = as_selection([StepSelection(cuts, direction, mechanism, monotone=False) for mechanism in mechanisms])
    selection = Selection.of_steps(joint, {})
    if hacking_cuts := _joint_cuts((member for member in members if member.model.is_p_hacking), direction):
        return SelectionOrHacking(selection.priors, joint, hacking=StepSelection(hacking_cuts, direction, P_HACKING))
    return selection


def encompassing_problem(
    base: Problem, funnel_errors: np.ndarray, members: Sequence[Member], direction: str, given: Mapping[str, Any]
) -> Problem:
    """Build the model that has each member as a special case, from `base`, which is the model without bias."""
    sample, mean, terms = base.sample, base.description.mean, list(funnel_terms())
    default = Prior("Cauchy", (0.0, 1.0)) if direction == "two-sided" else Prior("HalfCauchy", (1.0,))
    priors = {**mean.priors} | {term: parse_prior(given[term], term) if term in given else default for term in terms}
    if any(member.null for member in members) and not priors[INTERCEPT].stated:
        priors[INTERCEPT] = Prior("Normal", (0.0, max(_SLAB_WIDTH * sample.scale, abs(np.mean(np.sort(sample.y))))))
    whole = base.with_parts(
        mean=Mean(priors, without_bias(mean.centre, terms)), selection=_joint_selection(members, direction)
    )
    columns = np.vstack([sample.x, funnel_columns(terms, funnel_errors, direction)])
    return replace(whole, sample=replace(sample, x=columns))
