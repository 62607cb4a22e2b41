"""Step-weight selection: its description, and the probabilities of its p-value intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from statistics import NormalDist
from typing import Any

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels import MECHANISMS
from bayes2sre.errors import DataError, check_choice, no_effect
from bayes2sre.text.advice import either, option, option_name
from bayes2sre.text.phrases import quoted

SIDES = {"positive": 1, "negative": -1, "two-sided": 0}
STORIES = {
    "search": "every study appears, and each of its estimates is redone until one is kept",
    "censor": "each estimate is kept or lost on its own",
    "study": "a study is kept or lost whole, with the product of its estimates' weights as its chance",
    "headline": "a study is kept or lost whole, by the weight of one of its estimates, each as likely as the next",
}
_FAVOURED = {
    "positive": "significant positive estimates (one-sided p)",
    "negative": "significant negative estimates (one-sided p)",
    "two-sided": "significant estimates of either sign (two-sided p)",
}
SMALLEST_WEIGHT = 1e-6
NO_RHO = "the 'censor' mechanism models each estimate alone"


def _numbers(name: str, values: Any) -> tuple[float, ...]:
    try:
        return tuple(float(value) for value in np.atleast_1d(values))
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a list of numbers, not {values!r}.") from error


@dataclass(frozen=True, init=False)
class StepSelection:
    """A Vevea–Hedges model: an estimate's chance of being reported is a step function of its p-value.

    `steps` are the cut points; by default there is one, at the usual 5% level: 0.025, or 0.05 if two-sided. The
    interval of the smallest p-values has weight `omega[1]` = 1. A Bayesian fit makes the others fall with p, unless
    `monotone` is false. `weights` fixes them: give one an interval, starting with 1.
    """

    steps: Sequence[float]
    direction: str
    mechanism: str
    monotone: bool
    weights: Sequence[float] | None

    def __init__(
        self,
        steps: Sequence[float] | None = None,
        direction: str = "positive",
        mechanism: str = "search",
        monotone: bool = True,
        weights: Sequence[float] | None = None,
    ) -> None:
        check_choice("direction", direction, list(SIDES))
        check_choice("mechanism", mechanism, list(STORIES))
        cuts = _checked_steps(steps) if steps is not None else (0.05 if direction == "two-sided" else 0.025,)
        fixed = None if weights is None else _checked_weights(weights, len(cuts) + 1)
        vars(self).update(steps=cuts, direction=direction, mechanism=mechanism, monotone=bool(monotone), weights=fixed)


@dataclass(frozen=True, init=False)
class TwoStages(StepSelection):
    """Authors search, with the fields of a `StepSelection`, and `then` journals select by a headline."""

    then: StepSelection

    def __init__(self, *, then: StepSelection, **first: Any) -> None:
        super().__init__(**first)
        vars(self).update(then=then)


def as_selection(given: Any) -> StepSelection | None:
    """From what a user may give: None, a `StepSelection`, or a list of a `search` and a `headline` one."""
    if given is None or isinstance(given, StepSelection):
        return given
    if not isinstance(given, list | tuple) or not given or not all(type(stage) is StepSelection for stage in given):
        raise DataError(f"selection must be a StepSelection, or a list of two, not {given!r}.")
    if len(given) == 1:
        return given[0]
    if (mechanisms := [stage.mechanism for stage in given]) != ["search", "headline"]:
        raise DataError(f"Two stages of selection must be 'search' and then 'headline', not {quoted(mechanisms)}.")
    return TwoStages(**vars(given[0]), then=given[1])


def stages(selection: StepSelection | None) -> dict[str, StepSelection]:
    """Each stage alone, by the name of its weights."""
    if not isinstance(selection, TwoStages):
        return {} if selection is None else {"omega": selection}
    first = StepSelection(**{field.name: getattr(selection, field.name) for field in fields(StepSelection)})
    return {"omega": first, "omega_headline": selection.then}


def as_given(selection: StepSelection | None) -> StepSelection | list[StepSelection] | None:
    """The inverse of `as_selection`."""
    return list(stages(selection).values()) if isinstance(selection, TwoStages) else selection


def mechanism_of(selection: StepSelection) -> str:
    return ", then ".join(stage.mechanism for stage in stages(selection).values())


def has_headline(selection: StepSelection | None) -> bool:
    return any(stage.mechanism == "headline" for stage in stages(selection).values())


def _checked_steps(given: Any) -> tuple[float, ...]:
    steps = _numbers("steps", given)
    steps = steps[:-1] if steps[-1:] == (1.0,) else steps
    if not steps or not all(low < high for low, high in pairwise((0, *steps, 1))):
        example = either("[0.025, 0.5]", "0.025,0.5")
        raise DataError(
            f"{option_name('steps')} must be rising p-values between 0 and 1, such as {example}; got {given!r}."
        )
    return steps


def _checked_weights(given: Any, intervals: int) -> tuple[float, ...]:
    weights = _numbers("weights", given)
    weights = (1.0, *weights) if len(weights) == intervals - 1 else weights
    if len(weights) != intervals or weights[0] != 1:
        raise DataError(f"{option_name('weights')} needs one value for each of {intervals} intervals, starting with 1.")
    if not all(SMALLEST_WEIGHT <= weight <= 1 / SMALLEST_WEIGHT for weight in weights):
        raise DataError(f"{option_name('weights')} must lie between {SMALLEST_WEIGHT:g} and {1 / SMALLEST_WEIGHT:g}.")
    return weights


def is_composite(selection: StepSelection | None, groups: Groups) -> bool:
    """Whether the likelihood ignores dependence that the data has."""
    return selection is not None and selection.mechanism == "censor" and not groups.all_single


def side_of(selection: StepSelection) -> int:
    return SIDES[selection.direction]


def cut_points(selection: StepSelection) -> np.ndarray:
    """The z at each cut point, falling."""
    tails = 2 if selection.direction == "two-sided" else 1
    return np.array([-NormalDist().inv_cdf(step / tails) for step in selection.steps])


def kernel_steps(selection: StepSelection, effort: float) -> tuple[np.ndarray, np.ndarray]:
    """As the compiled likelihoods take them: every stage's cut points, and the options.

    Those are the side, the mechanism's code and the effort; and, with a headline, how many cut points come before its
    own, and its side.
    """
    cuts, last = (
        np.concatenate([cut_points(stage) for stage in stages(selection).values()]),
        [*stages(selection).values()][-1],
    )
    options = [side_of(selection), MECHANISMS[selection.mechanism], effort]
    return cuts, np.array(options + [len(cuts) - len(last.steps), side_of(last)] * has_headline(selection), dtype=float)


def interval_of(selection: StepSelection, y: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Each row's interval, from 0. A p-value on a cut point belongs to the interval below it."""
    z = side_of(selection) * y / se if side_of(selection) else np.abs(y) / se
    return np.sum(z[..., None] < cut_points(selection), axis=-1)


def interval_counts(selection: StepSelection, y: np.ndarray, se: np.ndarray) -> np.ndarray:
    return np.bincount(interval_of(selection, y, se), minlength=len(selection.steps) + 1)


def interval_names(selection: StepSelection) -> list[str]:
    return [f"{low:g} < p <= {high:g}".removeprefix("0 < ") for low, high in pairwise((0, *selection.steps, 1))]


def weight_names(selection: StepSelection, name: str = "omega") -> list[str]:
    """Of one stage."""
    return [f"{name}[{number}]" for number in range(1, len(selection.steps) + 2)]


def known_weights(selection: StepSelection) -> dict[str, float]:
    """Every stage's weights by name, in the order that the likelihood takes them. NaN for one to be estimated."""
    return {
        label: weight
        for name, stage in stages(selection).items()
        for label, weight in zip(
            weight_names(stage, name), stage.weights or [1.0, *[np.nan] * len(stage.steps)], strict=True
        )
    }


def weight_meaning(selection: StepSelection | None, label: str) -> str | None:
    name, _, number = label.partition("[")
    if (stage := stages(selection).get(name)) is None:
        return None
    what = "of a study being kept, by its headline" if stage.mechanism == "headline" else "of being reported"
    return "fixed weight" if stage.weights else "reference weight" if number == "1]" else f"relative chance {what}"


def segments(cuts: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Rising edges on the z axis, and the interval of each segment between them."""
    intervals = np.arange(len(cuts) + 1)
    if side == 0:
        return np.concatenate([[-np.inf], -cuts, cuts[::-1], [np.inf]]), np.concatenate([intervals, intervals[-2::-1]])
    inner, order = (cuts[::-1], intervals[::-1]) if side > 0 else (-cuts, intervals)
    return np.concatenate([[-np.inf], inner, [np.inf]]), order


def interval_probabilities(selection: StepSelection, mean: np.ndarray, sd: np.ndarray, se: np.ndarray) -> np.ndarray:
    """The chance of each interval for normal rows, before selection; (..., rows, intervals)."""
    from scipy.special import ndtr

    edges, intervals = segments(cut_points(selection), side_of(selection))
    mass = np.diff(ndtr((edges * se[..., None] - mean[..., None]) / sd[..., None]), axis=-1)
    return mass @ np.eye(len(selection.steps) + 1)[intervals]


def describe(
    selection: StepSelection, y: np.ndarray, se: np.ndarray, grouped: bool, with_mechanism: bool = True
) -> list[str]:
    """Lines for a summary's heading: each stage's direction, its mechanism, and the estimates in each interval."""
    lines = []
    for name, stage in stages(selection).items():
        lines.append(f"Selection: direction {stage.direction!r}, for {_FAVOURED[stage.direction]}")
        if with_mechanism and grouped:
            lines.append(f"Mechanism: {stage.mechanism!r}: {STORIES[stage.mechanism]}")
        elif with_mechanism:
            lines.append("Mechanism: with one estimate a study, all are the ordinary Vevea-Hedges model")
        rows = zip(weight_names(stage, name), interval_names(stage), interval_counts(stage, y, se), strict=True)
        counts = "; ".join(f"{count} with {span} ({weight})" for weight, span, count in rows)
        lines.append(f"Estimates in each interval: {counts}")
    return lines


def cautions(selection: StepSelection, y: np.ndarray, se: np.ndarray, grouped: bool) -> list[str]:
    notes = [note for stage in stages(selection).values() for note in _cautions(stage, y, se)]
    if isinstance(selection, TwoStages) and not grouped:
        notes.append("With one estimate a study, the data can tell only the product of the two stages' weights.")
    return list(dict.fromkeys(notes))


def _cautions(selection: StepSelection, y: np.ndarray, se: np.ndarray) -> list[str]:
    notes = []
    if selection.weights is not None and not selection.monotone:
        notes.append(no_effect("monotone", "the weights are fixed"))
    if selection.weights is None:
        for name, count in zip(interval_names(selection), interval_counts(selection, y, se), strict=True):
            if count < 5:
                state = "is empty" if count == 0 else f"is thin, with only {count} of the estimates"
                notes.append(
                    f"The interval {name} {state}, so the data say little about its weight. "
                    "Use fewer steps, or fix the weights."
                )
    return notes + direction_caution(selection.direction, y)


def direction_caution(direction: str, y: np.ndarray) -> list[str]:
    opposed = np.sum(SIDES[direction] * y < 0)
    if opposed <= len(y) / 2:
        return []
    other = "negative" if direction == "positive" else "positive"
    return [
        f"Most estimates ({opposed} of {len(y)}) point the other way from {option('direction', direction)}. "
        f"If {other} results are the favoured ones, set {option('direction', other)}."
    ]
