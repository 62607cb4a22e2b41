"""The rows of a design that answer a question: which terms, at which values of the moderators."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence, Set
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.columns import find_column, fold, matching
from bayes2sre.data.formulas.design import INTERCEPT, Design, Term
from bayes2sre.errors import DataError, InferenceWarning, emit
from bayes2sre.text.advice import option_name
from bayes2sre.text.phrases import quoted, suggest

_QUANTILES = {"min": 0.0, "median": 0.5, "max": 1.0}
_MAX_NUMERIC_LEVELS = 6


def moderators_of(design: Design) -> list[str]:
    """The table's columns that the formula uses, the standard error aside."""
    return list(dict.fromkeys(filter(None, design.terms.columns.values()))) if design.terms else []


def _error_names(design: Design | None) -> list[str]:
    """The names by which a formula has the standard error or the variance."""
    return [name for name, column in design.terms.columns.items() if column is None] if design and design.terms else []


def find_moderator(design: Design, name: str, use: str) -> str:
    """The table's column for a moderator's or term's name. `use` says in an error what it was wanted for."""
    table = list(design.data._table.columns)
    if (found := matching(name, table)) and matching(found[0], _error_names(design)):
        return found[0]
    if not (used := moderators_of(design)):
        raise DataError(f"This fit has no moderators for {use}.")
    sources = next((term.sources for term in design.term_list if term.name == name), ())
    return find_column(min(sources) if len(sources) == 1 else name, used, f"{use} among the formula's moderators")


def is_categorical(design: Design, column: str) -> bool:
    """Whether the formula takes a column as categories: it is in C(...), or is neither numbers nor dates."""
    values = design.data._table[column]
    if any(column in term.categories for term in design.term_list):
        return True
    return values.dtype.kind not in "iuf" and design.data._dates.column(values) is None


def rows_at(design: Design, values: Mapping[str, Any]) -> np.ndarray:
    """The fitted rows with these moderators set, and `se` at 0 unless it is among them. NaN in an empty cell.

    Where no row can fall in an empty cell, their average may stand for them all.
    """
    if not values or design.terms is None:
        return design.average[None]
    frame = design.data._table[moderators_of(design)]
    if not design.is_evaluated_at_zero_se and not any(matching(name, list(values)) for name in _error_names(design)):
        frame = frame.assign(se=design.data.standard_errors)
    if not any(term.sources & set(values) and term.sources - set(values) for term in design.term_list):
        # No term mixes these with other moderators, so any one row will do, and is far quicker.
        moved = [c for term in design.term_list if term.sources & set(values) for c in term.columns]
        (row,) = design.terms.apply(pd.DataFrame({**frame.iloc[:1], **values}, frame.index[:1]))
        if np.isfinite(row).all() and set(values) <= set(frame):
            return np.where(np.isin(design.names, moved), row, design.average)[None]
    return design.terms.apply(pd.DataFrame({**frame, **values}, frame.index))


def row_at(design: Design, values: Mapping[str, Any], required: bool = True) -> np.ndarray:
    """The average of `rows_at`, without empty cells. If no row is left, it is NaN, or an error if it is `required`."""
    rows = rows_at(design, values)
    known = ~np.isnan(rows).any(axis=1)
    setting = " and ".join(f"{name} = {label_text(value)}" for name, value in values.items())
    if not known.any():
        note = f"Nothing can be predicted at {setting}: no fitted row has such a combination of moderators."
        if required:
            raise DataError(note)
        emit([InferenceWarning(note)])
        return np.full(rows.shape[1], np.nan)
    if not known.all():
        note = (
            f"The mean at {setting} is averaged over {known.mean():.0%} of the rows: the rest would have a "
            "combination of moderators that no fitted row has (an empty cell). So it cannot be compared with a mean "
            f"over other rows. To compare like with like, use {option_name('contrasts')}."
        )
        emit([InferenceWarning(note)])
    return rows[known].mean(axis=0)


def pairs_at(design: Design, settings: Mapping[Any, Mapping[str, Any]]) -> Iterator[list[np.ndarray]]:
    """For each pair of named settings, their two average rows over the fitted rows that can have both, or else NaN."""
    known = {name: ~np.isnan(rows_at(design, values)).any(axis=1) for name, values in settings.items()}

    @cache  # Most pairs share the same rows, and keeping the rows of every value could fill the memory.
    def average(name: Any, shared: bytes) -> np.ndarray:
        rows = rows_at(design, settings[name])
        return (rows[np.frombuffer(shared, bool)] if len(rows) > 1 else rows).mean(axis=0)

    for first, second in combinations(settings, 2):
        shared = known[first] & known[second]
        if not shared.all():
            outcome = f"is averaged over {shared.mean():.0%} of the rows" if shared.any() else "cannot be estimated"
            note = (
                f"The contrast {label_text(second)} - {label_text(first)} {outcome}. It compares the two with other "
                "moderators alike, and so leaves out the rows at which either would fall in an empty cell."
            )
            emit([InferenceWarning(note)])
        missing = np.full(len(design.names), np.nan)
        yield [average(name, shared.tobytes()) if shared.any() else missing for name in (first, second)]


def values_of(design: Design, column: str, at: Any) -> list[Any]:
    """Where to read marginal means: at each category, or at the quartiles of a number with many values."""
    values = design.data._table[column]
    if at is not None:
        given = np.atleast_1d(np.array(list(at) if isinstance(at, Set) else at, object))
        if pd.isna(given).any():
            raise DataError(f"A value at which to read {column!r} is missing. Give numbers or categories.")
        if not all(isinstance(value, Hashable) for value in given):
            raise DataError(f"at takes a list of values of {column!r}, or one mapping from moderators to values.")
        return list(dict.fromkeys(_resolved(design, column, value) for value in given))
    if is_categorical(design, column) or (values.dtype.kind in "iuf" and values.nunique() <= _MAX_NUMERIC_LEVELS):
        return values.drop_duplicates().sort_values().tolist()
    quartiles = values_of(design, column, ["25%", "50%", "75%"])
    return quartiles if len(quartiles) > 1 else values_of(design, column, ["min", "max"])


def settings_along(design: Design, column: str, at: Any, complete_sets: Sequence[Sequence[str]]) -> dict[Any, Any]:
    """For each value of a moderator, all that is set there. `at` is its values, or a mapping that may hold others."""
    held = dict(at) if isinstance(at, Mapping) else {column: at}
    own = [held.pop(key) for key in list(held) if column in matching(str(key), [*design.data._table, column])[:1]]
    if several := [key for key, value in held.items() if np.ndim(value)]:
        raise DataError(f"at takes one value for {several[0]!r}. Ask once for each of its values.")
    held = scenario_values(design, held, complete_sets)
    values = values_of(design, column, own[0] if own else None)
    return {value: completed(design, {column: value} | held, complete_sets) for value in values}


def _resolved(design: Design, column: str, value: Any) -> Any:
    """A value, or what a word such as "max" or "90%" stands for. A category of that name is the category."""
    values = design.data._table[column]
    if not isinstance(value, str) or (values.dtype.kind not in "iuf" and (values == value).any()):
        return value
    word = value.strip().casefold()
    dates = design.data._dates.column(values)
    numeric = values.dtype.kind in "iuf"
    if word == "mean" and numeric and not is_categorical(design, column):
        return float(values.mean())
    quantile = float(word[:-1]) / 100 if re.fullmatch(r"100%|\d\d?(\.\d+)?%", word) else _QUANTILES.get(word)
    if quantile is not None and numeric:
        return float(values.quantile(quantile, "nearest" if is_categorical(design, column) else "linear"))
    if quantile is not None and dates is not None:
        return values.iloc[np.argsort(dates.days)[round(quantile * (len(values) - 1))]]
    if not numeric:
        return value
    try:
        return float({"true": 1, "false": 0}.get(word, word))  # type: ignore[arg-type]
    except ValueError:
        raise DataError(
            f"{column!r} takes a number, 'min', 'max', 'mean', 'median' or a percentile such as '90%'; got {value!r}."
        ) from None


def scenario_values(design: Design, given: Mapping[Any, Any], complete_sets: Sequence[Sequence[str]]) -> dict[str, Any]:
    """A scenario by the table's own names, with words turned into values. A blank value stays at its average."""
    table = design.data._table
    used = moderators_of(design)
    values = {}
    errors = _error_names(design) + _error_names(design.scale)
    errors = list(
        dict.fromkeys(name if name == "se" else next(iter(matching(name, list(table))), name) for name in errors)
    )
    known = list(dict.fromkeys([*used, *errors, "se", *(name for names in complete_sets for name in names)]))
    known += [name for name in (moderators_of(design.scale) if design.scale else ()) if name not in known]
    for key, value in given.items():
        if np.ndim(value):
            raise DataError(f"A scenario takes one value for {key!r}. For several scenarios, give a list of them.")
        name = find_column(key, known, "the scenario among the formula's moderators")
        if name == "se" and not errors and design.scale is None and value not in (0, "0"):
            raise DataError("The formula has no term in se, so a scenario cannot set it.")
        if pd.isna(value) or (value == "mean" and name in used and is_categorical(design, name)):
            continue
        is_column = name in table and (name != "se" or design.data._roles.get("se") == name)
        values[name] = _resolved(design, name, value) if is_column else value
    return values


def site_columns(design: Design, columns: Sequence[Any]) -> list[Any]:
    """Those of a table's columns that are moderators. If it lacks one and has others, a warning says so."""
    known = [*moderators_of(design), *(moderators_of(design.scale) if design.scale else ())]
    errors = [*_error_names(design), *_error_names(design.scale)]
    used = [column for column in columns if matching(str(column), [*known, *errors])]
    lacking = [name for name in dict.fromkeys(known) if not matching(name, list(map(str, used)))]
    if lacking and (unused := [str(column) for column in columns if column not in used]):
        note = f"The sites have no column {quoted(lacking)}, so the average is used. Not used: {quoted(unused)}."
        emit([InferenceWarning(note)])
    return used


def completed(design: Design, values: dict[str, Any], complete_sets: Sequence[Sequence[str]]) -> dict[str, Any]:
    """Fill in a scenario so that each complete set of dummies still adds up to 1.

    Those that are not set share what is left, in proportion to their means.
    """
    for names in complete_sets:
        if given := [name for name in names if name in values]:
            rest = design.data._table[list(names)].drop(columns=given).mean()
            left = 1 - sum(values[name] for name in given)
            if left < -1e-9 or (rest.empty and left > 1e-9):
                raise DataError(f"{quoted(names)} add up to 1 in every row, and so must a scenario's values for them.")
            values = values | (rest * left / rest.sum()).to_dict()
    return values


def find_terms(design: Design, names: Sequence[str]) -> list[Term]:
    """Find terms by their name or by the one column that they use, or else single coefficients; by default, all."""
    terms = [term for term in design.term_list if term.name != INTERCEPT and not term.is_offset]
    if not terms:
        raise DataError("This fit has no moderators to test.")
    found: list[Term] = []
    for name in names:
        if not isinstance(name, str):
            raise DataError(f"Name the terms to test, as in 'method' or ['year', 'method']; got {name!r}.")
        parts = set(map(fold, name.replace("`", "").split(":")))
        same = [term for term in terms if term.name == name]
        same = same or [t for t in terms if fold(t.name) == fold(name) or set(map(fold, t.factors)) == parts]
        same = same or [t for t in terms if len(t.sources) == 1 and matching(name, list(t.sources))]
        same = same or [Term.of_column(column) for column in matching(name, design.estimated)]
        if not same:
            raise DataError(f"The formula has no term {name!r}. {suggest(name, [term.name for term in terms])}")
        found += same
    return list(dict.fromkeys(found)) or terms


def hypothesis(design: Design, terms: Sequence[Term]) -> np.ndarray:
    """Independent contrasts that are all 0 if these terms do not matter."""
    wider = [t.name for t in design.term_list if t not in terms and any(tested.factors < t.factors for tested in terms)]
    if wider:
        note = (
            f"The test leaves the interaction {quoted(wider)} in the model, so it applies only where the other "
            "moderator is 0 or at its reference category. Test them together."
        )
        emit([InferenceWarning(note)])
    chosen = sorted({design.names.index(column) for term in terms for column in term.columns})
    rows = np.eye(len(design.names))[chosen]
    # Without an intercept, a factor's columns are its means, and the question is whether they differ.
    for term in terms if not design.has_intercept else ():
        positions = [design.names.index(column) for column in term.columns]
        if len(positions) > 1 and np.allclose(design.matrix[:, positions].sum(axis=1), 1):
            rows[[chosen.index(position) for position in positions], positions[0]] -= 1
            return rows[rows.any(axis=1)]
    return rows
