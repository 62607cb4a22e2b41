"""Further levels, such as country or author team: columns whose values each get a random effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes2sre.data.columns import find_column
from bayes2sre.data.formulas.design import Design, Level, drop_incomplete
from bayes2sre.data.limits import MAX_LEVEL_VALUES, check_limit
from bayes2sre.data.metadata import MetaData, check_data
from bayes2sre.data.reading.cells import as_labels, near_duplicates
from bayes2sre.errors import DataError, InferenceWarning, quoted
from bayes2sre.interface import option_name

Random: TypeAlias = str | Sequence[str] | None
_FEW_VALUES = 5


def level_columns(data: MetaData, random: Any) -> tuple[MetaData, list[str]]:
    """The columns that `random` names, and the rows that have a value in each."""
    check_data(data)
    names = [] if random is None else [random] if isinstance(random, str) else random
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise DataError(f"random takes a list of columns, such as ['country'], not {random!r}.")
    columns = [find_column(name, list(data._table.columns), option_name("random")) for name in names]
    if len(set(columns)) < len(columns):
        raise DataError(f"{option_name('random')} lists a column twice: {quoted(columns)}.")
    return drop_incomplete(data, columns), columns


def with_levels(design: Design, columns: Sequence[str]) -> Design:
    levels: list[Level] = []
    notices = []
    for name in columns:
        codes, values = pd.factorize(design.data._table[name], sort=True)
        labels = as_labels(pd.Series(values))
        levels.append(Level(name, tuple(labels), codes))
        check_limit(
            sum(len(level.labels) for level in levels), MAX_LEVEL_VALUES, "values of further levels", "Merge some."
        )
        if fault := _fault(design, levels[-1], levels[:-1]):
            raise DataError(f"The level {name!r} {fault}")
        if alike := near_duplicates(labels):
            notices.append(f"Column {name!r} has values that differ only in case or spacing, and stay apart: {alike}.")
    return replace(design, data=design.data._noting(notices), levels=tuple(levels)) if levels else design


def _fault(design: Design, level: Level, others: list[Level]) -> str:
    remedy = f"Leave it out of {option_name('random')}."
    if len(level.labels) < 2:
        return f"has one value, so it cannot be told from the mean. {remedy}"
    if _same_partition(level.codes, design.data._factorized[0]):
        return f"cannot be told from the study: each of its values is one study, and each study one value. {remedy}"
    if len(level.labels) == len(level.codes):
        return f"has a value for each row, so it cannot be told from the variation within studies. {remedy}"
    if twins := [other.name for other in others if _same_partition(level.codes, other.codes)]:
        return f"groups the rows just as {twins[0]!r} does, so it cannot be told from that. {remedy}"
    if len(level.labels) <= len(design.names):
        basis = np.linalg.qr(design.matrix)[0]
        explained = sum(np.bincount(level.codes, column) ** 2 for column in basis.T)
        if np.allclose(explained, np.bincount(level.codes)):
            return "cannot be told from the moderators, which give each value a mean of its own. Use one or the other."
    return ""


def _same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    return len(np.unique(first * (second.max() + 1) + second)) == first.max() + 1 == second.max() + 1


def few_values_notices(design: Design) -> list[Warning]:
    return [
        InferenceWarning(
            f"The level {level.name!r} has only {len(level.labels)} values, which say little about its sd. "
            f"Consider C({level.name}) in the formula instead."
        )
        for level in design.levels
        if len(level.labels) < _FEW_VALUES
    ]


def level_words(names: Sequence[str]) -> str:
    return f"a normal effect for each value of {' and of '.join(names)}" * bool(names)


def find_level(design: Design, name: str | None) -> tuple[Level, slice]:
    """A level, and where its values lie among those of all. The name may be left out if there is one level."""
    names = [level.name for level in design.levels]
    if not names:
        raise DataError(f"This fit has no further level. Add one with {option_name('random')}.")
    if name is None and len(names) > 1:
        raise DataError(f"Name the level: one of {quoted(names)}.")
    position = 0 if name is None else names.index(find_column(name, names, "the level"))
    first = sum(len(level.labels) for level in design.levels[:position])
    return design.levels[position], slice(first, first + len(design.levels[position].labels))
