"""Additional random effects, such as country or author team: columns whose values each get a normal effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import as_labels, near_duplicates
from bayes2sre.data.columns import find_column, matching
from bayes2sre.data.formulas.design import Design, Level, drop_incomplete
from bayes2sre.data.formulas.nesting import combinations_of, looks_restarted, nested_columns
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.data.formulas.slopes import Slopes, split_random
from bayes2sre.data.limits import MAX_LEVEL_VALUES, check_limit
from bayes2sre.data.metadata import MetaData, check_data, with_notices, with_text_ids
from bayes2sre.errors import DataError, InferenceWarning
from bayes2sre.text.advice import option, option_name
from bayes2sre.text.phrases import quoted

Random: TypeAlias = str | Sequence[str] | None
_MIN_VALUES = 5


def level_columns(data: MetaData, random: Any) -> tuple[MetaData, list[str], str | None]:
    """The rows that have a value in each column of `random`, the names of its levels, and any formula of slopes.

    As in metafor and lme4, `a/b` is a level for `a` and one for `b` within it. Of those two, one that is the study or
    the row is in every model already, and so is not listed.
    """
    check_data(data)
    names = [random] if isinstance(random, str) else random
    if names is None:
        names = []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise DataError(f"random takes a list of columns, such as ['country'], not {random!r}.")
    formula, names = split_random(data, list(names))
    if formula is not None:
        return Slopes.of(data, formula).columns.data, [], formula
    paths = [tuple(nested_columns(name, list(data._table.columns))) for name in names]
    if len(set(paths)) < len(paths):
        raise DataError(f"{option_name('random')} lists a column twice: {quoted(map('/'.join, paths))}.")
    data = drop_incomplete(data, (column for path in paths for column in path))
    levels: dict[tuple[str, ...], Level] = {}
    notices = []
    for path in paths:
        for depth in range(1, len(path) + 1):
            level = _level(data, path[:depth])
            if len(path) == 1 or not (part := _part_of_every_model(data, level)):
                levels[level.columns] = level
            elif depth > 1 and path[depth - 1] != data._roles.get("group"):
                notices.append(f"{level.name!r} {part}, which the model has already, so it adds no random effect.")
    notices += [notice for level in levels.values() for notice in _nesting_notices(data, level, list(levels.values()))]
    return with_notices(data, notices), [level.name for level in levels.values()], None


def _level(data: MetaData, columns: Sequence[str], as_text: bool = True) -> Level:
    """The level whose values are the combinations of these columns. With `as_text`, 1.1 and 1.10 differ."""
    ids = {name: data._ids[name].loc[data._table.index] for name in columns if name in data._ids and as_text}
    codes, labels = combinations_of(data._table.assign(**ids), columns)
    return Level("/".join(columns), tuple(labels), codes, tuple(columns))


def _part_of_every_model(data: MetaData, level: Level) -> str:
    """The words that say which part of every model a level repeats, or "" if it repeats none."""
    if len(level.labels) == len(data):
        return "has a value for each row. That is the variation between single estimates"
    if _same_partition(level.codes, data._internals.study_codes):
        return "has one value for each study. That is the variation between studies"
    return ""


def _nesting_notices(data: MetaData, level: Level, levels: list[Level]) -> list[str]:
    """Notices where the data suggest another nesting than was asked for."""
    study = data._roles.get("group")
    studies = data._internals.study_codes
    if len(level.columns) > 1:
        if level.columns[-1] != study:
            return []
        return [
            f"Some values of {study!r} occur under several of {'/'.join(level.columns[:-1])!r}. Each is still one "
            f"study, with one study effect beside those of {level.name!r}. If they are different studies, give "
            "them different names."
        ]
    outers = [study] if study and looks_restarted(level.codes, level.labels, studies) else []
    outers += [
        other.name
        for other in levels
        if level.name not in other.columns and looks_restarted(level.codes, level.labels, other.codes, unevenly=True)
    ]
    return [
        f"The ids in {level.name!r} seem to start again within each {outer!r}. As given, the level is crossed: all "
        f"rows with {level.name} {level.labels[0]} share one effect. If an id means something only within its "
        f"{outer!r}, give {option('random', f'{outer}/{level.name}')}."
        for outer in outers[:1]
    ]


def with_levels(design: Design, names: Sequence[str], slopes: str | None = None) -> Design:
    """The design with one level for each name, or with random slopes, as `level_columns` gives them."""
    if slopes is not None:
        return replace(design, slopes=Slopes.of(design.data, slopes))
    table = design.data._table
    # A column that is also a moderator stays as the formula has it.
    moderators = {column for part in (design, design.scale) if part for column in moderators_of(part)}
    ids = [column for name in names for column in nested_columns(name, list(table)) if column not in moderators]
    design = replace(design, data=with_text_ids(design.data, ids)) if ids else design
    levels: list[Level] = []
    notices = []
    for name in names:
        levels.append(_level(design.data, nested_columns(name, list(table.columns)), as_text=False))
        check_limit(
            sum(len(level.labels) for level in levels),
            MAX_LEVEL_VALUES,
            "values of additional random effects",
            "Merge some.",
        )
        if reason := _why_unidentified(design, levels[-1], levels[:-1]):
            raise DataError(f"The level {name!r} {reason}")
        if alike := near_duplicates(as_labels(pd.Series(levels[-1].labels))):
            notices.append(f"Column {name!r} has values that differ only in case or spacing, and stay apart: {alike}.")
    return replace(design, data=with_notices(design.data, notices), levels=tuple(levels)) if levels else design


def _why_unidentified(design: Design, level: Level, others: list[Level]) -> str:
    """The reason why a level's variance cannot be estimated, with a remedy, or "" if it can."""
    remedy = f"Leave it out of {option_name('random')}."
    if len(level.labels) < 2:
        return f"has one value, so it cannot be distinguished from the mean. {remedy}"
    if _same_partition(level.codes, design.data._internals.study_codes):
        return f"cannot be distinguished from the study: it has exactly one value for each study. {remedy}"
    if len(level.labels) == len(level.codes):
        return f"has a value for each row, so it cannot be distinguished from within-study variation. {remedy}"
    if twins := [other.name for other in others if _same_partition(level.codes, other.codes)]:
        return f"groups the rows just as {twins[0]!r} does, so it cannot be distinguished from it. {remedy}"
    if len(level.labels) <= len(design.names):
        basis = np.linalg.qr(design.matrix)[0]
        explained = sum(np.bincount(level.codes, column) ** 2 for column in basis.T)
        if np.allclose(explained, np.bincount(level.codes)):
            return (
                "cannot be distinguished from the moderators, which give each of its values a separate mean. "
                "Use the column as a moderator or as a random effect, but not as both."
            )
    return ""


def _same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of codes divide the rows into the same groups."""
    return len(np.unique(first * (second.max() + 1) + second)) == first.max() + 1 == second.max() + 1


def few_values_notices(design: Design) -> list[Warning]:
    """A warning for each level with too few values to estimate its standard deviation well."""
    return [
        InferenceWarning(
            f"The level {level.name!r} has only {len(level.labels)} values, too few to estimate its sd well. "
            f"Consider {':'.join(f'C({column})' for column in level.columns)} in the formula instead."
        )
        for level in design.levels
        if len(level.labels) < _MIN_VALUES
    ]


def level_words(names: Sequence[str]) -> str:
    """The levels as a phrase for a model's description, or "" if there are none."""
    return f"a normal effect for each value of {' and of '.join(names)}" if names else ""


def find_level(design: Design, name: str | None) -> tuple[Level, slice]:
    """A level, and where its values lie among those of all.

    The name may be left out if there is one level, and a nested level may go by its innermost column.
    """
    names = [level.name for level in design.levels]
    if not names:
        raise DataError(f"This fit has no additional random effects. Add them with {option_name('random')}.")
    if name is None and len(names) > 1:
        raise DataError(f"Name the level: one of {quoted(names)}.")
    if name is not None and not matching(str(name), names):
        inner = [level.name for level in design.levels if matching(str(name), level.columns[-1:])]
        name = inner[0] if len(inner) == 1 else name
    position = 0 if name is None else names.index(find_column(name, names, "the level"))
    first = sum(len(level.labels) for level in design.levels[:position])
    return design.levels[position], slice(first, first + len(design.levels[position].labels))
