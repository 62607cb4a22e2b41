"""The validated data set that every estimator takes."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import type_column
from bayes2sre.data.cells.dates import DateStyle
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.cells.numbers import NumberStyle
from bayes2sre.data.columns import ROLE_WORDS, expression_in, matching
from bayes2sre.data.expression_parser import names_in
from bayes2sre.data.expressions.filters import matching_rows
from bayes2sre.data.transforms import TRANSFORMS, Transform
from bayes2sre.errors import DataError, DataWarning, emit
from bayes2sre.text.advice import call, option_name
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import counted, quoted

Rho: TypeAlias = float | str | Mapping[Any, float] | pd.Series


class _Unstated(float):
    """A default, which can be told from the same number when a user gives it."""


DEFAULT_RHO: float = _Unstated(0.5)
FROM_FRAME = "a DataFrame"
"""The `source` of data that were not read from a file, and whose rows so keep the user's own labels."""


def _read_only(values: np.ndarray) -> np.ndarray:
    values = np.array(values)
    values.flags.writeable = False
    return values


class DataInternals(NamedTuple):
    """What the package's layers may read of a `MetaData`, beyond its public attributes."""

    table: pd.DataFrame
    """The table itself, without the copy that `frame` makes. It must not be changed."""
    dates: DateStyle
    study_codes: np.ndarray
    """Each row's study, numbered from 0 in order of first appearance."""
    study_labels: pd.Index
    correlations: Any


@dataclass(frozen=True, eq=False, repr=False)
class MetaData:
    """Estimates with their standard errors, studies and moderators. Made by `read`, and never changed after.

    Attributes
    ----------
    estimates : numpy.ndarray
        The estimates, on the scale on which they are analysed. Under a link they are the working estimates, in logs.
    standard_errors : numpy.ndarray
        Their standard errors, which are all 0 in a table that was read without any.
    source : str
        Where the table came from, in words.
    notices : tuple of str
        What was dropped or looked doubtful on reading.
    dropped_rows : tuple
        The rows that were left out for a missing or invalid value.
    ratio : bool
        Whether the estimates are the logs of ratios that were read.
    preparation : tuple of str
        How the estimates and errors were made from the table, where they are not simply its columns.
    transform : str or None
        `"log"`, `"fisher_z"` or `"logit"`, if the estimates are on such a scale and are also shown on the original.
    link : str or None
        `"log"`, if the true values are modelled in logs and the results are given in the data's units.
    """

    estimates: np.ndarray
    standard_errors: np.ndarray
    _table: pd.DataFrame
    _roles: dict[str, str]
    """The name of the column for each role that has one, such as "estimate", "se" or "group"."""
    source: str
    notices: tuple[str, ...] = ()
    _unusable: dict[str, str] = field(default_factory=dict)
    """For each column that cannot be used as a number, the reason."""
    _filters: tuple[str, ...] = ()
    _ci_level: float = 0.95
    dropped_rows: tuple[Hashable, ...] = ()
    _dates: DateStyle = field(default_factory=lambda: DateStyle({}))
    ratio: bool = False
    preparation: tuple[str, ...] = ()
    transform: str | None = None
    _recorded_sizes: np.ndarray | None = None
    """The sample sizes from which `effect_sizes` computed the estimates, where it did."""
    link: str | None = None
    _reported: np.ndarray | None = None
    """Under a link, the estimates and standard errors in the data's units, with shape (2, rows)."""
    _errors_follow: bool = False
    """Whether `effect_sizes` computed the standard errors by a formula that depends on the estimates."""
    _ids: dict[str, pd.Series] = field(default_factory=dict)
    """The text of each column of numbers in which different ids, such as 1.1 and 1.10, became one number."""
    _stored_as_text: tuple[str, ...] = ()
    """The columns of numbers that the source marks as text, beside estimates that it marks as numbers."""
    _imputed: np.ndarray | None = None
    _correlations: Any = None
    """If the covariance of the sampling errors is known, its correlations as a sparse matrix."""

    def __post_init__(self) -> None:
        if self.ratio:
            object.__setattr__(self, "transform", "log")
        object.__setattr__(self, "estimates", _read_only(self.estimates))
        object.__setattr__(self, "standard_errors", _read_only(self.standard_errors))

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def n_estimates(self) -> int:
        """The number of estimates."""
        return len(self)

    @property
    def n_groups(self) -> int:
        """The number of studies."""
        return len(self._internals.study_labels)

    @property
    def rows(self) -> pd.Index:
        """Each estimate's row, as the user's editor numbers it (for a DataFrame, its index)."""
        return self._table.index.rename("row")

    @property
    def groups(self) -> pd.Index:
        """Each estimate's study; without a study column, its row."""
        return pd.Index(self._table[self._roles["group"]] if "group" in self._roles else self.rows, name="group")

    @property
    def sample_sizes(self) -> np.ndarray:
        """Each estimate's sample size, or NaN where there is none."""
        if "n" not in self._roles:
            return _read_only(np.full(len(self), np.nan))
        return _read_only(self._table[self._roles["n"]].to_numpy(float))

    @property
    def imputed(self) -> np.ndarray:
        """For each estimate, whether its standard error was imputed."""
        return _read_only(np.zeros(len(self), dtype=bool) if self._imputed is None else self._imputed.astype(bool))

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table as it was understood."""
        return self._table.copy()

    @property
    def columns(self) -> dict[str, str]:
        """Which column was read as what."""
        return dict(self._roles)

    @cached_property
    def _internals(self) -> DataInternals:
        codes, labels = pd.factorize(self.groups)
        return DataInternals(self._table, self._dates, codes, pd.Index(labels, name="group"), self._correlations)

    @documented
    def subset(self, rows: str | np.ndarray | pd.Series) -> MetaData:
        """Keep some of the rows.

        Parameters
        ----------
        rows : str or array of bool
            A condition such as `"year >= 2000"`, or a value for each row. A Series that has exactly the labels of the
            rows is aligned by label, as in pandas.

        Returns
        -------
        MetaData
            The rows that meet the condition.
        """
        filters, table, unusable = self._filters, self._table, self._unusable
        notices: list[str] = []
        if isinstance(rows, str):
            known = {"se": pd.Series(as_reported(self)[1], self._table.index)}
            cells = table.assign(**{name: ids.loc[table.index] for name, ids in self._ids.items()})
            known = {name: table[name] for name in self._ids} | known
            keep, notices = matching_rows(rows, cells, NumberStyle(table, "."), self._dates, known)
            filters = (*filters, rows)
            named = names_in(expression_in(rows, list(table)))
            for name in (
                name for name in self._unusable if matching(name, list(named)) and table[name].dtype.kind == "O"
            ):
                # The filter may have removed the words that stood among this column's numbers.
                typed = type_column(table[name][keep], NumberStyle(table))[0]
                if typed.dtype.kind == "f" and typed.notna().any():
                    table = table.assign(**{name: typed})
                    unusable = {other: reason for other, reason in unusable.items() if other != name}
        else:
            if isinstance(rows, pd.Series) and len(rows) == len(self) and self.rows.isin(rows.index).all():
                rows = rows.reindex(self.rows)
            keep = np.asarray(rows)
            if keep.dtype != bool or keep.shape != (len(self),):
                raise DataError(f"subset needs a condition, or one True or False for each of the {len(self)} rows.")
        if not keep.any():
            raise DataError(" ".join(["No rows are left in this subset.", *notices]))
        return with_notices(
            replace(
                self,
                estimates=self.estimates[keep],
                standard_errors=self.standard_errors[keep],
                _table=table[keep],
                _unusable=unusable,
                _filters=filters,
                _recorded_sizes=None if self._recorded_sizes is None else self._recorded_sizes[keep],
                _reported=None if self._reported is None else self._reported[:, keep],
                _imputed=None if self._imputed is None else self._imputed[keep],
                _correlations=None if self._correlations is None else self._correlations[keep][:, keep],
            ),
            notices,
        )

    def ungrouped(self) -> MetaData:
        """Take each row as a study of its own.

        Returns
        -------
        MetaData
            The same rows, without their studies, and so without any known covariance between them.
        """
        roles = {role: name for role, name in self._roles.items() if role != "group"}
        return replace(self, _roles=roles, _correlations=None)

    def __repr__(self) -> str:
        return "\n".join([*describe_data(self), *(f"Note: {notice}" for notice in self.notices)])


def as_reported(data: MetaData) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and standard errors whose ratio decides significance: under a link, those in the data's units."""
    return (data.estimates, data.standard_errors) if data._reported is None else (data._reported[0], data._reported[1])


def has_errors(data: MetaData) -> bool:
    """Whether the table has standard errors. One that was read with `se=False` has none."""
    return bool(data.standard_errors.any())


def has_covariance(data: MetaData) -> bool:
    """Whether the covariance of the sampling errors is known, and some study has several estimates for it to link."""
    return data._correlations is not None and data.n_groups < len(data)


def is_stated(rho: Any) -> bool:
    """Whether the user gave this value of rho."""
    return not isinstance(rho, _Unstated)


def refuse_with_covariance(data: MetaData, method: str, reason: str) -> None:
    """Raise a `DataError` if the covariance is known, which this method cannot use."""
    if has_covariance(data):
        raise DataError(
            f"{method} does not apply with a known covariance, since {reason}: for that, read the table without "
            f"{option_name('covariance')}."
        )


def transform_of(data: MetaData | None) -> Transform | None:
    """The transform that the estimates are under, if any."""
    return None if data is None or data.transform is None else TRANSFORMS[data.transform]


def with_original_scale(table: pd.DataFrame, data: MetaData, differences: bool = False) -> pd.DataFrame:
    """A table of means, or of `differences` between means, with columns on the original scale where there is one."""
    transform = transform_of(data)
    if transform is None or (differences and not transform.applies_to_differences):
        return table
    return transform.add_columns(table)


def check_data(data: Any) -> None:
    """Raise a DataError unless this is the result of `read`."""
    if not isinstance(data, MetaData):
        raise DataError(
            f"Expected the result of bayes2sre.read, not {type(data).__name__}: call read(...) on it first."
        )


def check_rho(value: Any, whose: str = "") -> float:
    """Return a valid correlation as a float. `whose` follows "rho" in the error, as in " for 'Smith'"."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise DataError(
            f"{option_name('rho')}{whose} must be a number from 0 up to, but not including, 1; got {value!r}."
        )
    return float(value)


def rho_in_column(name: str, data: MetaData) -> pd.Series:
    """Each study's correlation, from a column that is constant within studies."""
    rho = option_name("rho")
    if not (columns := matching(name, list(data._table.columns))):
        raise DataError(f"{rho} takes a number from 0 up to 1, a column, or the word estimate; got {name!r}.")
    by_study = data._table[columns[0]].groupby(data.groups.to_numpy())
    if (by_study.nunique() > 1).any():
        raise DataError(f"{rho} needs one value per study, but column {columns[0]!r} varies within a study.")
    return by_study.first()


def rho_by_group(rho: Any, data: MetaData) -> np.ndarray:
    """One correlation for each study, from a number, a column's name or a mapping by label."""
    labels = data._internals.study_labels
    if isinstance(rho, str) and rho == "estimate":
        raise DataError(
            f"Only the Bayesian model can estimate rho. Give a number from 0 up to 1, or use {call('fit_bayes')}."
        )
    if isinstance(rho, str):
        rho = rho_in_column(rho, data)
    if not isinstance(rho, Mapping | pd.Series):
        return np.full(len(labels), check_rho(rho))
    given: dict[Hashable, Any] = {label_text(label).strip(): value for label, value in rho.items()}
    names = [label_text(label) for label in labels]
    if missing := [name for name in names if name not in given]:
        raise DataError(f"rho has no value for {quoted(missing)}. Give one for every study.")
    return np.array([check_rho(given[name], f" for {name!r}") for name in names])


def describe_data(data: MetaData) -> list[str]:
    """The lines that head a printed result: the counts and source, the columns, and any preparation."""
    studies = "" if "group" not in data._roles else f" in {counted(data.n_groups, 'study', 'studies')}"
    parts = [f"{ROLE_WORDS[role]} = {name!r}" for role, name in data._roles.items()]
    if "lower" in data._roles:
        parts.append(f"limits of a {100 * data._ci_level:g}% {'t' if 'df' in data._roles else 'normal'} interval")
    if "group" not in data._roles:
        parts.append("no study column (rows are taken as independent)")
    if data._correlations is not None:
        parts.append("a known covariance of the sampling errors")
    where = f", where {' and '.join(data._filters)}" if data._filters else ""
    return [
        f"Data: {counted(len(data), 'estimate')}{studies}, from {data.source}{where}",
        "Columns: " + ", ".join(parts),
        *data.preparation,
    ]


def with_notices(data: MetaData, notices: Iterable[str]) -> MetaData:
    """This data with any of the notices that are new to it, which are also issued as warnings."""
    new = [notice for notice in dict.fromkeys(notices) if notice not in data.notices]
    emit(map(DataWarning, new))
    return replace(data, notices=(*data.notices, *new)) if new else data


def with_text_ids(data: MetaData, columns: Iterable[str]) -> MetaData:
    """The data with these columns as text, where ids such as 1.1 and 1.10 would be one as numbers."""
    ids = {name: data._ids[name].loc[data._table.index] for name in columns if name in data._ids}
    if not ids:
        return data
    rest = {name: text for name, text in data._ids.items() if name not in ids}
    notices = [f"Column {name!r} is used as ids, so values such as 1.1 and 1.10 stay apart." for name in ids]
    return with_notices(replace(data, _table=data._table.assign(**ids), _ids=rest), notices)


def winsorised(data: MetaData, share: float | None) -> MetaData:
    """The data with its estimates and standard errors each clipped at the `share` quantile in both tails."""
    if share is not None and (isinstance(share, bool) or not isinstance(share, Real) or not 0 <= share < 0.5):
        raise DataError(
            f"{option_name('winsorise')} must be the share to clip in each tail, from 0 to below 0.5, such as "
            f"0.01 for 1%; got {share!r}."
        )
    if not share:
        return data
    before = data.estimates, data.standard_errors
    y, se = (np.clip(values, *np.quantile(values, [share, 1 - share])) for values in before)
    changed = f"{counted(np.sum(y != before[0]), 'estimate')} and {counted(np.sum(se != before[1]), 'standard error')}"
    description = f"Winsorised at {100 * share:g}% in each tail of the {len(y):,} rows read: {changed} changed"
    return replace(data, estimates=y, standard_errors=se, preparation=(*data.preparation, description))
