"""Formulas become design matrices, with the rows of each study brought together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayes2sre.data.metadata import MetaData, with_notices
from bayes2sre.errors import DataError
from bayes2sre.text.phrases import counted, name_rows, quoted

INTERCEPT = "Intercept"


class Term(NamedTuple):
    """A term of a formula, such as `method` or `year:method`."""

    name: str
    columns: tuple[str, ...]
    """The columns of the design matrix that it makes."""
    factors: frozenset[str]
    sources: frozenset[str] = frozenset()
    """The table's columns that it uses, with "se" for the standard error."""
    categories: frozenset[str] = frozenset()
    """The sources that it takes as C(...)."""
    quoted: str = ""
    """The term as it must be typed in a formula, with any backticks."""
    is_offset: bool = False

    @classmethod
    def of_column(cls, name: str) -> Term:
        """The term that is just this column of the design matrix."""
        return cls(name, (name,), frozenset([name]), quoted=name)


class Level(NamedTuple):
    """An additional random effect, such as one for each country."""

    name: str
    labels: tuple[str, ...]
    codes: np.ndarray
    """Each row's place in `labels`, in the order of the data."""
    columns: tuple[str, ...] = ()
    """The table's columns that make it, from the outermost."""

    @property
    def parameter(self) -> str:
        """The name of its standard deviation in a fit's summary."""
        return f"sigma[{self.name}]"

    @property
    def share(self) -> str:
        """Its label in a table of variance shares."""
        return f"between values of {self.name}"


class RowMaker(Protocol):
    """What a design needs of its formula once it is fitted; see `Terms`."""

    @property
    def listed(self) -> Sequence[Term]: ...

    @property
    def columns(self) -> dict[str, str | None]: ...

    def apply(self, new: pd.DataFrame) -> np.ndarray: ...

    def at_zero_se(self, data: MetaData) -> np.ndarray | None: ...


@dataclass(frozen=True, eq=False)
class Design:
    """A formula applied to data. `data` holds just the rows used; arrays here are sorted by study."""

    data: MetaData
    formula: str
    names: tuple[str, ...]
    matrix: np.ndarray
    """The design matrix, with its rows in the order of `data`."""
    terms: RowMaker | None = field(default=None, repr=False)
    scale: Design | None = None
    """The moderators of the within sd, on the same rows."""
    levels: tuple[Level, ...] = ()
    slopes: Any = None
    """The `Slopes`, if any coefficients other than the intercept vary by study."""

    @cached_property
    def term_list(self) -> list[Term]:
        """The terms, in the order of the columns.

        A column that the formula does not account for is a term by itself.
        """
        known = [term for term in (self.terms.listed if self.terms else ()) if set(term.columns) <= set(self.names)]
        by_column = {column: term for term in known for column in term.columns}
        return list(dict.fromkeys(by_column.get(name) or Term.of_column(name) for name in self.names))

    @cached_property
    def offsets(self) -> tuple[str, ...]:
        """The columns whose coefficients are fixed at 1. A formula puts them last.

        They are columns like any other, so that every prediction and contrast includes them.
        """
        return tuple(name for term in self.term_list if term.is_offset for name in term.columns)

    @property
    def estimated(self) -> tuple[str, ...]:
        """The other columns."""
        return tuple(name for name in self.names if name not in self.offsets)

    @cached_property
    def order(self) -> np.ndarray:
        """The positions that sort the rows by study."""
        return np.argsort(self.data._internals.study_codes, kind="stable")

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of estimates in each study."""
        return np.bincount(self.data._internals.study_codes)

    @property
    def labels(self) -> pd.Index:
        """The studies' names, in order of first appearance."""
        return self.data._internals.study_labels

    @property
    def has_intercept(self) -> bool:
        return self.names[0] == INTERCEPT

    @property
    def has_error_terms(self) -> bool:
        """Whether the formula has a term in the standard error."""
        return self.terms is not None and None in self.terms.columns.values()

    @property
    def has_moderators(self) -> bool:
        return self.names != (INTERCEPT,)

    @cached_property
    def constant(self) -> np.ndarray:
        """The coefficients that come nearest to adding 1 to every row. Under a link, a change of units moves these."""
        if self.has_intercept:
            return np.eye(len(self.names))[0]
        coefficients = np.linalg.lstsq(self.matrix, np.ones(len(self.matrix)))[0]
        return np.where(np.abs(coefficients) * np.abs(self.matrix).max(axis=0) > 1e-8, coefficients, 0.0)

    def depends_on_units(self, rows: np.ndarray) -> np.ndarray:
        """For each combination of the coefficients, whether it is under a link and is no ratio of values."""
        return (np.abs(rows @ self.constant) > 1e-8) & bool(self.data.link)

    def in_data_order(self, values: np.ndarray) -> np.ndarray:
        """Undo the sorting by study, along the last axis."""
        restored = np.empty_like(values)
        restored[..., self.order] = values
        return restored

    @cached_property
    def _at_zero_se(self) -> np.ndarray | None:
        """The design matrix with `se` at 0; None if the formula has no `se`, or is undefined there."""
        return None if self.terms is None else self.terms.at_zero_se(self.data)

    @property
    def is_evaluated_at_zero_se(self) -> bool:
        """Whether the pooled mean is evaluated at `se` = 0, and so is corrected for publication bias."""
        return self._at_zero_se is not None

    @property
    def without_se(self) -> np.ndarray:
        """Which columns do not move with the standard error."""
        return (self.matrix == (self.matrix if self._at_zero_se is None else self._at_zero_se)).all(axis=0)

    @cached_property
    def average(self) -> np.ndarray:
        """The row at which the pooled mean is read: average moderators, and `se` = 0 if the formula has it."""
        return (self.matrix if self._at_zero_se is None else self._at_zero_se).mean(axis=0)

    @property
    def average_words(self) -> str:
        """The words that say where the pooled mean is evaluated, with a leading space."""
        if not self.has_moderators:
            return ""
        if self._at_zero_se is None:
            return " at the average moderators"
        only_se = self.terms is not None and set(self.terms.columns.values()) == {None}
        return " at se = 0" if only_se else " at the average moderators and se = 0"

    def rows_for(self, new: Any) -> tuple[np.ndarray, pd.Index]:
        """Design rows for a DataFrame or mapping of moderators; for None, the average row."""
        if new is None:
            return self.average[None, :], pd.Index(["average"])
        frame = as_frame(new)
        rows = np.ones((len(frame), 1)) if self.terms is None else self.terms.apply(frame)
        if (empty := np.isnan(rows).any(axis=1)).any():
            raise DataError(
                f"Nothing can be predicted for {name_rows(frame.index[empty])}: no fitted row has such a combination "
                "of moderators."
            )
        return rows, frame.index


def as_frame(new: Any) -> pd.DataFrame:
    """New values of moderators as a DataFrame. A dict of single values is one row."""
    try:
        scalars = isinstance(new, dict) and all(np.ndim(value) == 0 for value in new.values())
        return pd.DataFrame([new] if scalars else new)
    except (ValueError, TypeError) as error:
        raise DataError(f"Give the moderators as a DataFrame, or a dict of columns of one length: {error}") from error


def drop_incomplete(data: MetaData, columns: Iterable[str | None]) -> MetaData:
    """The data without the rows that miss a value in any of these columns, with a notice that names them."""
    missing = data._table[[column for column in dict.fromkeys(columns) if column is not None]].isna()
    dropped = missing.any(axis=1).to_numpy()
    if not dropped.any():
        return data
    notice = (
        f"Dropped {counted(dropped.sum(), 'row')} with no value in {quoted(missing.columns[missing.any()])}: "
        f"{name_rows(data.rows[dropped])}."
    )
    if dropped.all():
        raise DataError(f"No rows are left. {notice}")
    rows = (*data.dropped_rows, *data.rows[dropped].tolist())
    return with_notices(replace(data.subset(~dropped), dropped_rows=rows), [notice])
