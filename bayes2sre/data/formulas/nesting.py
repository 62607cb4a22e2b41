"""Levels nested in others, which are written `outer/inner`, and ids that look as if they should be."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import as_labels
from bayes2sre.data.columns import find_column, matching
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option, option_name

_MIN_SHARE_RESTARTED = 0.7
_MIN_SHARE_NUMBERED = 0.8
"""The share of rows whose ids must be numbered, if some are words such as "pilot"."""
_NUMBERED = re.compile(r"(\D*)(\d{1,9})(?:[._-]\d+)*[ ._-]?\(?[a-z]?\)?")
"""A stem, a number, and perhaps a subdivision, as in `exp 2a` or `1.3b`."""
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x")


def nested_columns(name: str, available: Sequence[str]) -> list[str]:
    """The columns in a level's name, from the outermost. A slash that is part of a column's name does not divide it."""
    pieces = name.split("/")
    columns = []
    while pieces:
        # Take the longest run of pieces that is a column's name.
        count = next((k for k in range(len(pieces), 0, -1) if matching("/".join(pieces[:k]), available)), 1)
        piece, pieces = "/".join(pieces[:count]), pieces[count:]
        if not piece.strip() and "/" in name:
            raise DataError(
                f"{name!r} needs a column on each side of a slash, as in {option('random', 'study/sample')}."
            )
        columns.append(find_column(piece, available, option_name("random")))
    if len(set(columns)) < len(columns):
        raise DataError(f"{name!r} nests a column in itself. Name each once, as in {option('random', 'study/sample')}.")
    return columns


def combinations_of(table: pd.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's code among the combinations of these columns that occur, and their labels, such as `S1/2`."""
    codes = np.zeros(len(table), dtype=np.int64)
    labels: list[list[str]] = [[]]
    for column in columns:
        inner, values = pd.factorize(table[column], sort=True)
        names = as_labels(pd.Series(values)).tolist()
        pairs, codes = np.unique(codes * len(names) + inner, return_inverse=True)
        labels = [[*labels[pair // len(names)], names[pair % len(names)]] for pair in pairs]
    return codes, ["/".join(parts) for parts in labels]


def looks_restarted(codes: np.ndarray, labels: Sequence[str], outer: np.ndarray, unevenly: bool = False) -> bool:
    """Whether ids count up from the same start within most values of `outer`.

    With `unevenly`, they must do so within all, and to different ends, as two crossed factors would not.
    """
    counters = _as_counters(labels)
    numbers = (_leading_numbers(labels) if counters is None else counters)[codes]
    numbered = numbers >= 0
    if numbered.mean() < _MIN_SHARE_NUMBERED or (start := numbers[numbered].min()) > 1:
        return False
    runs = pd.Series(numbers[numbered] - start).groupby(outer[numbered]).agg(["max", "nunique"])
    unbroken = runs["nunique"] == runs["max"] + 1
    # A group that has the first id alone says nothing either way.
    informative = unbroken[runs["max"] > 0]
    if unevenly:
        # Most groups would count up to the same last id if the two columns were crossed.
        share_full = (runs["max"] == runs["max"].max()).mean()
        return bool(len(informative) > 1 and unbroken.all() and share_full < _MIN_SHARE_RESTARTED)
    return bool(informative.sum() > 1 and informative.mean() >= _MIN_SHARE_RESTARTED)


def _as_counters(labels: Sequence[str]) -> np.ndarray | None:
    """The numbers in labels such as `2`, `b`, `II` or `Experiment 2`, if they differ in nothing else."""
    folded = [label.strip().casefold() for label in labels]
    for pattern, number in (
        (r"\d{1,9}", int),
        (rf"(?<![a-z])(?:{'|'.join(_ROMAN)})", lambda text: _ROMAN.index(text) + 1),
        (r"(?<![a-z])[a-z]", lambda text: ord(text) - ord("a") + 1),
    ):
        found = [match for label in folded if (match := re.fullmatch(rf"(.*?)({pattern})", label))]
        if len(found) == len(folded) and len({match[1] for match in found}) == 1:
            return np.array([number(match[2]) for match in found])
    return None


def _leading_numbers(labels: Sequence[str]) -> np.ndarray:
    """The first number in labels such as `2`, `2a` or `Exp. 2.1`; -1 for a label without one, or with a rarer stem."""
    matches = [_NUMBERED.fullmatch(label.strip().casefold()) for label in labels]
    stems = Counter(match[1] for match in matches if match)
    stem = max(stems, key=stems.__getitem__, default=None)
    return np.array([int(match[2]) if match and match[1] == stem else -1 for match in matches])
