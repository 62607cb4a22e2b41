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
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import quoted

SIDES = {"positive": 1, "negative": -1, "two-sided": 0}
P_HACKING = "p-hacking"
MECHANISM_DESCRIPTIONS = {
    "search": "every study appears, and each of its estimates is recomputed until a result is kept",
    "censor": "each estimate is reported or suppressed independently of the others",
    "study": "a whole study is published with a probability proportional to the product of its estimates' weights",
    "headline": "a whole study is published or not according to the weight of one of its estimates, chosen at random",
    P_HACKING: "a share of the studies keep their true effects, and redraw their sampling errors until significant",
}
"""What each selection mechanism assumes, as a clause for summaries and captions."""
_FAVOURED = {
    "positive": "significant positive estimates (one-sided p)",
    "negative": "significant negative estimates (one-sided p)",
    "two-sided": "significant estimates of either sign (two-sided p)",
}
SMALLEST_WEIGHT = 1e-6
NO_RHO = "the 'censor' mechanism treats the estimates as independent"
"""Why rho has no effect under `censor`, as the end of a warning."""


def _numbers(name: str, values: Any) -> tuple[float, ...]:
    """Convert a user's argument to a tuple of floats, or raise an error that names it."""
    try:
        return tuple(float(value) for value in np.atleast_1d(values))
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a list of numbers, not {values!r}.") from error


@documented
@dataclass(frozen=True, init=False)
class StepSelection:
    """A model of publication selection, in which what is reported depends on the p-value by a step function.

    Parameters
    ----------
    steps : list of float
        The cut points of the p-value. By default there is one, at the usual 5% level: 0.025, or 0.05 if two-sided.
    mechanism : {"search", "headline", "censor", "study", "p-hacking"}
        How results go missing. Under `search`, each estimate is redone until one is kept. Under `headline`, a study is
        judged by one of its estimates, and under `study` by all of them. Under `censor`, each estimate is kept or lost
        separately. Under `p-hacking`, which needs one estimate per study, some studies keep their true effects and
        redraw their sampling errors until they are significant.
    monotone : bool
        Whether a Bayesian fit makes the weights fall as the p-value rises.
    weights : list of float
        Fixed weights, one for each interval and starting with 1. By default they are estimated.

    Notes
    -----
    The weight `omega[k]` is the probability that a result in interval k is reported, relative to one in the first
    (Vevea and Hedges 1995). Under p-hacking it is the share of studies that would accept such a result (Moss and De Bin
    2023). The parameters are also its attributes.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> b2.StepSelection([0.025, 0.5], direction="negative").steps
    (0.025, 0.5)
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
        check_choice("mechanism", mechanism, list(MECHANISM_DESCRIPTIONS))
        cuts = _checked_steps(steps) if steps is not None else (0.05 if direction == "two-sided" else 0.025,)
        fixed = None if weights is None else _checked_weights(weights, len(cuts) + 1)
        if mechanism == P_HACKING and (not monotone or (fixed and any(np.diff(fixed) > 0))):
            raise DataError(
                "Under p-hacking, a weight is the share of studies that would accept a result, so the weights must "
                "fall as the p-value rises."
            )
        vars(self).update(steps=cuts, direction=direction, mechanism=mechanism, monotone=bool(monotone), weights=fixed)


@dataclass(frozen=True, init=False)
class TwoStages(StepSelection):
    """Two-stage selection: authors search, as the inherited fields say, and `then` journals select by a headline."""

    then: StepSelection

    def __init__(self, *, then: StepSelection, **first: Any) -> None:
        super().__init__(**first)
        vars(self).update(then=then)


def as_selection(given: Any) -> StepSelection | None:
    """Convert what a user may give to one selection: None, a `StepSelection`, or a list of a search and a headline."""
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
    """Return each stage as a selection of its own, keyed by the name of its weights."""
    if not isinstance(selection, TwoStages):
        return {} if selection is None else {"omega": selection}
    first = StepSelection(**{field.name: getattr(selection, field.name) for field in fields(StepSelection)})
    return {"omega": first, "omega_headline": selection.then}


def as_given(selection: StepSelection | None) -> StepSelection | list[StepSelection] | None:
    """Return a selection in the form that a user gives it. This is the inverse of `as_selection`."""
    return list(stages(selection).values()) if isinstance(selection, TwoStages) else selection


def mechanism_of(selection: StepSelection) -> str:
    """Name the mechanisms in order, as in "search, then headline"."""
    return ", then ".join(stage.mechanism for stage in stages(selection).values())


def has_headline(selection: StepSelection | None) -> bool:
    """Tell whether any stage selects by a headline."""
    return any(stage.mechanism == "headline" for stage in stages(selection).values())


def is_p_hacking(selection: StepSelection | None) -> bool:
    """Tell whether studies redraw their sampling errors, instead of results being selected."""
    return selection is not None and selection.mechanism == P_HACKING


def _checked_steps(given: Any) -> tuple[float, ...]:
    """Validate the cut points. A last one of 1 is dropped."""
    steps = _numbers("steps", given)
    steps = steps[:-1] if steps[-1:] == (1.0,) else steps
    if not steps or not all(low < high for low, high in pairwise((0, *steps, 1))):
        example = either("[0.025, 0.5]", "0.025,0.5")
        raise DataError(
            f"{option_name('steps')} must be rising p-values between 0 and 1, such as {example}; got {given!r}."
        )
    return steps


def _checked_weights(given: Any, intervals: int) -> tuple[float, ...]:
    """Validate fixed weights. The first, which is 1, may be left out."""
    weights = _numbers("weights", given)
    weights = (1.0, *weights) if len(weights) == intervals - 1 else weights
    if len(weights) != intervals or weights[0] != 1:
        raise DataError(f"{option_name('weights')} needs one value for each of {intervals} intervals, starting with 1.")
    if not all(SMALLEST_WEIGHT <= weight <= 1 / SMALLEST_WEIGHT for weight in weights):
        raise DataError(f"{option_name('weights')} must lie between {SMALLEST_WEIGHT:g} and {1 / SMALLEST_WEIGHT:g}.")
    return weights


def is_composite(selection: StepSelection | None, groups: Groups) -> bool:
    """Tell whether the likelihood is a composite one, which ignores the dependence among a study's estimates."""
    return selection is not None and selection.mechanism == "censor" and not groups.all_single


def side_of(selection: StepSelection) -> int:
    """Return the favoured sign: 1, -1, or 0 for two-sided selection."""
    return SIDES[selection.direction]


def cut_points(selection: StepSelection) -> np.ndarray:
    """Return the critical z value of each step, in falling order.

    Each is lowered by a few rounding errors. A z on the cut, as from a limit of 0, is then significant in any units.
    """
    tails = 2 if selection.direction == "two-sided" else 1
    cuts = np.array([-NormalDist().inv_cdf(step / tails) for step in selection.steps])
    return cuts - 1e-12 * np.abs(cuts)


def kernel_steps(selection: StepSelection, effort: float) -> tuple[np.ndarray, np.ndarray]:
    """Return every stage's cut points, and the array `options`, as the compiled likelihoods take them.

    The options are the side, the mechanism's code and the effort. A headline adds two: how many cut points come before
    its own, and its side.
    """
    each_stage = list(stages(selection).values())
    cuts = np.concatenate([cut_points(stage) for stage in each_stage])
    options = [side_of(selection), MECHANISMS[selection.mechanism], effort]
    if has_headline(selection):
        headline = each_stage[-1]
        options += [len(cuts) - len(headline.steps), side_of(headline)]
    return cuts, np.array(options, dtype=float)


def interval_of(selection: StepSelection, y: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Return each row's p-value interval, counted from 0. A p-value on a cut point belongs to the interval below it."""
    z = side_of(selection) * y / se if side_of(selection) else np.abs(y) / se
    return np.sum(z[..., None] < cut_points(selection), axis=-1)


def interval_counts(selection: StepSelection, y: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Count the estimates in each p-value interval."""
    return np.bincount(interval_of(selection, y, se), minlength=len(selection.steps) + 1)


def interval_names(selection: StepSelection) -> list[str]:
    """Label each interval, as in "0.025 < p <= 1"."""
    return [f"{low:g} < p <= {high:g}".removeprefix("0 < ") for low, high in pairwise((0, *selection.steps, 1))]


def weight_names(selection: StepSelection, name: str = "omega") -> list[str]:
    """Label the weights of one stage, as in "omega[1]"."""
    return [f"{name}[{number}]" for number in range(1, len(selection.steps) + 2)]


def known_weights(selection: StepSelection) -> dict[str, float]:
    """Return every stage's weights by label, in the likelihood's order. One that is to be estimated is NaN."""
    known: dict[str, float] = {}
    for name, stage in stages(selection).items():
        weights = stage.weights or [1.0, *[np.nan] * len(stage.steps)]
        known.update(zip(weight_names(stage, name), weights, strict=True))
    return known


def weight_meaning(selection: StepSelection | None, label: str) -> str | None:
    """Describe the weight with this label for a summary, or return None if the label is not that of a weight."""
    name = label.partition("[")[0]
    if (stage := stages(selection).get(name)) is None:
        return None
    if stage.weights:
        return "fixed weight"
    if label == weight_names(stage, name)[0]:
        return "reference weight"
    if is_p_hacking(stage):
        return "share of studies that would accept such a result"
    if stage.mechanism == "headline":
        return "relative probability of publication, by the headline estimate"
    return "relative probability of being reported"


def segments(cuts: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising edges that cut the axis of y / se into segments, and the p-value interval of each segment."""
    intervals = np.arange(len(cuts) + 1)
    if side == 0:
        return np.concatenate([[-np.inf], -cuts, cuts[::-1], [np.inf]]), np.concatenate([intervals, intervals[-2::-1]])
    inner, order = (cuts[::-1], intervals[::-1]) if side > 0 else (-cuts, intervals)
    return np.concatenate([[-np.inf], inner, [np.inf]]), order


def interval_probabilities(selection: StepSelection, mean: np.ndarray, sd: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Return the probability of each interval for normal rows before selection, with shape (..., rows, intervals)."""
    from scipy.special import ndtr

    edges, intervals = segments(cut_points(selection), side_of(selection))
    mass = np.diff(ndtr((edges * se[..., None] - mean[..., None]) / sd[..., None]), axis=-1)
    return mass @ np.eye(len(selection.steps) + 1)[intervals]


def describe(
    selection: StepSelection, y: np.ndarray, se: np.ndarray, grouped: bool, with_mechanism: bool = True
) -> list[str]:
    """Write the lines of a summary's heading: each stage's direction, its mechanism, and its estimates per interval."""
    lines = []
    for name, stage in stages(selection).items():
        lines.append(f"Selection: direction {stage.direction!r}, for {_FAVOURED[stage.direction]}")
        if with_mechanism and (grouped or is_p_hacking(stage)):
            lines.append(f"Mechanism: {stage.mechanism!r}: {MECHANISM_DESCRIPTIONS[stage.mechanism]}")
        elif with_mechanism:
            lines.append("Mechanism: with one estimate per study, this is the ordinary Vevea-Hedges model")
        rows = zip(weight_names(stage, name), interval_names(stage), interval_counts(stage, y, se), strict=True)
        counts = "; ".join(f"{count} with {span} ({weight})" for weight, span, count in rows)
        lines.append(f"Estimates in each interval: {counts}")
    return lines


def cautions(selection: StepSelection, y: np.ndarray, se: np.ndarray, grouped: bool, signed: bool) -> list[str]:
    """List the warnings about how well a selection model suits these estimates, without repeats.

    `signed` says that the estimates' signs show the favoured direction, as those of proportions' logits do not.
    """
    notes = []
    for stage in stages(selection).values():
        notes += _stage_cautions(stage, y, se) + (direction_caution(stage.direction, y) if signed else [])
    if isinstance(selection, TwoStages) and not grouped:
        notes.append("With one estimate per study, the data identify only the product of the two stages' weights.")
    return list(dict.fromkeys(notes))


def _stage_cautions(selection: StepSelection, y: np.ndarray, se: np.ndarray) -> list[str]:
    """List the warnings about one stage: an unused option, and intervals with few estimates."""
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
    return notes


def direction_caution(direction: str, y: np.ndarray) -> list[str]:
    """Return a warning, in a list, if most estimates have the sign that `direction` does not favour."""
    opposed = np.sum(SIDES[direction] * y < 0)
    if opposed <= len(y) / 2:
        return []
    other = "negative" if direction == "positive" else "positive"
    return [
        f"Most estimates ({opposed} of {len(y)}) point the other way from {option('direction', direction)}. "
        f"If {other} results are the favoured ones, set {option('direction', other)}."
    ]
