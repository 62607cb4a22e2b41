"""Whether a scenario or a marginal mean can occur, given how the moderators go together in the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes2sre.data.columns import conventional
from bayes2sre.data.formulas.derived import Derived, find_bins, find_derived
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.exclusions import State, find_empty_cells, find_exclusions
from bayes2sre.data.formulas.variables import Variable, factors_of, variables_of
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import InferenceWarning
from bayes2sre.text.phrases import counted, listing, quoted


class _Constraints(NamedTuple):
    """How a design's moderators go together in the data."""

    variables: list[Variable]
    derived: list[Derived]
    exclusions: list[tuple[State, State]]
    """Between two dummies."""
    empty_cells: list[tuple[State, State]]
    """Between a factor and another factor or a dummy."""


_cache: WeakKeyDictionary[Design, _Constraints] = WeakKeyDictionary()


def _constraints(design: Design) -> _Constraints:
    """Find a design's constraints. They are cached, since a report asks about every moderator."""
    if design not in _cache:
        variables, factors, studies = variables_of(design), factors_of(design), _studies(design.data)
        derived, exclusions, empty_cells = [], [], []
        if len({variable.column for variable in (*variables, *factors) if variable.in_formula}) > 1:
            derived = find_derived(variables, studies) + find_bins(factors, variables, studies)
            exclusions = find_exclusions(variables, studies, list(design.data._table.columns))
            empty_cells = find_empty_cells(factors, variables, studies)
        _cache[design] = _Constraints(variables, derived, exclusions, empty_cells)
    return _cache[design]


def _studies(data: MetaData) -> np.ndarray:
    """Each row's study, also where the rows are fitted as independent.

    A study's rows repeat their moderators, and so are no new evidence of a relation.
    """
    if "group" not in data._roles and (named := conventional("group", data._table.columns)):
        return pd.factorize(data._table[named[0]], use_na_sentinel=False)[0]
    return data._internals.study_codes


def feasibility_warnings(design: Design, settings: Sequence[Mapping[str, Any]], asked: str) -> list[Warning]:
    """A warning for each way in which any of these settings cannot occur.

    `asked` is the subject of each sentence, such as "The scenario".
    """
    if not any(settings):
        return []
    variables, derived, exclusions, empty_cells = _constraints(design)
    notes = [note for values in settings for note in _beyond_the_data(variables, values, asked)]
    settings = [{"se": 0.0, **values} for values in settings]
    broken = [relation for relation in derived if any(map(relation.is_broken_by, settings))]
    notes += [f"{asked} cannot occur: {relation.explanation()}" for relation in broken]
    explained = [{member.column for member in relation.members} for relation in broken]

    def unexplained(pairs: list[tuple[State, State]]) -> list[tuple[State, State]]:
        return [pair for pair in pairs if not any(_columns_of(pair) <= columns for columns in explained)]

    exclusions = unexplained(exclusions)
    notes += [note for values in settings for note in _exclusion_notes(exclusions, values, asked)]
    notes += _empty_cell_notes(unexplained(empty_cells), settings, asked)
    return [InferenceWarning(note) for note in dict.fromkeys(notes)]


def _beyond_the_data(variables: list[Variable], values: Mapping[str, Any], asked: str) -> Iterable[str]:
    """A note for each numeric moderator that is set outside its observed range."""
    for variable in variables:
        if variable.in_formula and variable.category is None and variable.column != "se":
            value = variable.setting(values)
            low, high = variable.values.min(), variable.values.max()
            if value is not None and not low <= value <= high:
                yield f"{asked} sets {variable.column!r} to {value:g}, beyond the data ({low:g} to {high:g})."


def _columns_of(pair: tuple[State, State]) -> frozenset[str]:
    return frozenset(state.variable.column for state in pair)


def _needs_both(pair: tuple[State, State], values: Mapping[str, Any]) -> bool:
    """Whether a scenario needs some rows to be in both states, because their shares add up to more than 1."""
    shares = [state.share(values) for state in pair]
    return sum(shares) > 1 + 1e-9 and all(0 <= share <= 1 for share in shares)


def _empty_cell_notes(
    cells: list[tuple[State, State]], settings: Sequence[Mapping[str, Any]], asked: str
) -> Iterable[str]:
    """One note for each pair of columns that any of the settings puts in an empty cell."""
    reported = set()
    # A cell of two named categories is easier to read than one of "all but this category".
    for pair in sorted(cells, key=lambda pair: -sum(state.high for state in pair)):
        if _columns_of(pair) in reported:
            continue
        values = next((values for values in settings if _needs_both(pair, values)), None)
        if values is None:
            continue
        reported.add(_columns_of(pair))
        state, other = sorted(pair, key=lambda state: state.variable.column not in values)
        note = f"{asked} cannot occur: no row has both {state.words()} ({counted(state.rows.sum(), 'row')}) and "
        note += f"{other.words()} ({counted(other.rows.sum(), 'row')})"
        if other.variable.column not in values:
            note += ", and a moderator that is not set stays at its average"
        yield (
            f"{note}. Ask for a scenario that sets {state.variable.column!r} and {other.variable.column!r} to values "
            "that occur together, or keep one of them in the formula."
        )


def _exclusion_notes(exclusions: list[tuple[State, State]], values: Mapping[str, Any], asked: str) -> Iterable[str]:
    """A note for each dummy whose value in a scenario rules out the values that other dummies have there."""
    ruled_out: dict[str, list[State]] = {}
    chosen: dict[str, State] = {}
    for pair in exclusions:
        if _needs_both(pair, values):
            # The subject is the state that the scenario sets or, failing that, the one with the larger share.
            state, other = sorted(pair, key=lambda state: (state.variable.column not in values, -state.share(values)))
            chosen[state.words()] = state
            ruled_out.setdefault(state.words(), []).append(other)
    for words, others in ruled_out.items():
        names = quoted(other.variable.column for other in others)
        needed = listing(State(other.variable, not other.high).words() for other in others)
        present = " or ".join(other.words() for other in others)
        advice = f"Ask for a scenario with {words} and {needed}"
        if chosen[words].high and all(other.high for other in others):
            yield (
                f"{asked} cannot occur: {chosen[words].variable.column!r} and {names} exclude each other. "
                f"No row with {words} has {present}, and a moderator that is not set stays at its average. "
                f"{advice}, or put one column of categories in the formula instead."
            )
        else:
            yield (
                f"{asked} cannot occur: every row with {words} has {needed}, and a moderator that is not set stays at "
                f"its average. {advice}."
            )
