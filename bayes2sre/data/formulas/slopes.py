"""Coefficients that vary by study: random slopes, or an effect for each outcome, as in `1 + dose | study`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.data.columns import find_column, matching
from bayes2sre.data.formulas.building import build_design, is_mean_alone
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.data.limits import MAX_VARYING_COLUMNS, check_limit
from bayes2sre.data.metadata import MetaData, refuse_with_covariance
from bayes2sre.errors import DataError, InferenceWarning
from bayes2sre.text.advice import option, option_name
from bayes2sre.text.phrases import joined, quoted

NO_WITHIN = "no within-study variance, since it could not be told from those effects"
_NEGLIGIBLE = 1e-9


def split_random(data: MetaData, entries: list[str]) -> tuple[str | None, list[str]]:
    """Divide the entries of `random` into a formula for what varies by study, if any, and the other columns."""
    formulas, others, available = [], [], list(data._table.columns)
    study, example = data._roles.get("group"), option("random", f"1 + dose | {data._roles.get('group', 'study')}")
    for entry in entries:
        if "|" not in entry or all(matching(piece, available) for piece in entry.split("/")):
            others.append(entry)
            continue
        if "||" in entry:
            raise DataError(f"The correlations of random slopes are always estimated. Write one bar, as in {example}.")
        text = entry.strip().removeprefix("~").strip()
        terms, _, column = (text[1:-1] if re.fullmatch(r"\(.*\|[^()]*\)", text) else text).rpartition("|")
        terms, column = terms.strip(), column.strip().strip("`")
        if not terms or not column or "|" in terms:
            raise DataError(f"{entry!r} needs terms on the left of one bar and the study on its right: {example}.")
        if is_mean_alone(terms):
            others += [] if study and matching(column, [study]) else [column]
        elif find_column(column, available, option_name("random")) != study:
            raise DataError(
                f"Slopes can vary only by study, and {column!r} is not the study column. If it should be, read the "
                f"table with {option('group', column)}."
            )
        else:
            formulas.append(f"~ {terms}")
    if len(formulas) > 1:
        raise DataError(
            f"Give all that varies by study in one entry, as in {option('random', f'1 + a + b | {study}')}."
        )
    if formulas and others:
        raise DataError(f"Random slopes cannot go with additional random effects. Leave out {quoted(others)}.")
    return next(iter(formulas), None), others


@dataclass(frozen=True, eq=False)
class Slopes:
    """The columns whose coefficients vary by study, with what the data can tell of their covariance."""

    columns: Design

    @classmethod
    def of(cls, data: MetaData, formula: str) -> Slopes:
        """Apply the formula, and refuse it if the sds cannot be estimated."""
        slopes = cls(build_design(data, formula, is_scale=True))
        check_limit(len(slopes.names), MAX_VARYING_COLUMNS, "coefficients that vary by study", "Merge some outcomes.")
        if data.n_groups == len(data):
            raise DataError(f"{slopes.entry!r} needs studies with several estimates, and each study here has one.")
        information = slopes._information[0]
        free = np.ix_(*[np.flatnonzero(np.triu(slopes.co_occur))] * 2)
        if np.linalg.eigvalsh(information[free])[0] < _NEGLIGIBLE:
            raise DataError(
                f"The sds and correlations of {slopes.entry!r} cannot be told apart, since its terms vary too little "
                "within studies. For a separate sd in each category, write 0 + before the column."
            )
        return slopes

    @property
    def names(self) -> tuple[str, ...]:
        return self.columns.names

    @property
    def entry(self) -> str:
        """As it is written in `random`."""
        return f"{self.columns.formula.lstrip('~ ')} | {self.columns.data._roles['group']}"

    @cached_property
    def z(self) -> np.ndarray:
        """The columns with the rows sorted by study, of shape (columns, rows)."""
        return np.ascontiguousarray(self.columns.matrix[self.columns.order].T)

    @cached_property
    def co_occur(self) -> np.ndarray:
        """For each two columns, whether some study has both. If none does, their correlation cannot be estimated."""
        present = Groups(self.columns.sizes).sum(np.abs(self.z)) > 0
        return present @ present.T

    @cached_property
    def _information(self) -> tuple[np.ndarray, np.ndarray]:
        """The normal equations for the symmetric G that brings every study's Z G Z' nearest to the identity."""
        z, size = self.z, len(self.z)
        if self.columns.has_intercept and self.co_occur.all():  # A column far from 0 would pass for the intercept.
            z = np.vstack([z[0], z[1:] - z[1:].mean(axis=1, keepdims=True)])
        z = z / np.sqrt(np.mean(z**2, axis=1, keepdims=True))
        grams = Groups(self.columns.sizes).cross(z, z)
        products = np.einsum("gac,gbd->abcd", grams, grams)
        information = (products + products.swapaxes(2, 3)).reshape(size**2, -1) / 2
        units = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
        return information / units / units[:, None], grams.sum(axis=0).ravel() / units

    @cached_property
    def has_row_effects(self) -> bool:
        """Whether a row's own effect can be told from these. It cannot with at most one row a study and outcome."""
        information, totals = self._information
        explained = totals @ np.linalg.pinv(information, _NEGLIGIBLE, hermitian=True) @ totals
        return bool(explained < (1 - _NEGLIGIBLE) * self.z.shape[1])

    @property
    def words(self) -> str:
        return slope_words(self.names) + ("" if self.has_row_effects else f"; {NO_WITHIN}")

    def notices(self, unexplained: np.ndarray) -> list[Warning]:
        """Warn of correlations without data, and of the columns that the main formula lacks, which are flagged."""
        texts, names = [], np.array(self.names)
        if apart := [pair for pair, (a, b) in correlation_names(self.names).items() if not self.co_occur[a, b]]:
            texts.append(f"The data say nothing of {quoted(apart)}, since no study has both of its terms.")
        if unexplained.any():
            texts.append(
                f"The formula lacks {quoted(names[unexplained])}, whose coefficients vary by study. So they get no "
                "mean of their own, and prediction intervals are averaged over their values in the data."
            )
        return list(map(InferenceWarning, texts))


def refuse_selection(design: Design, method: str) -> None:
    """Refuse a method that models the selection of estimates, if the design has random slopes or a known covariance."""
    refuse_with_covariance(design.data, method, "it takes one correlation for all of a study's sampling errors")
    if design.slopes:
        raise DataError(
            f"{method} does not apply with random slopes, since it takes one effect for each study: for that, leave "
            f"out {option_name('random')}."
        )


def sd_names(columns: tuple[str, ...]) -> list[str]:
    """The names of the columns' sds between studies, in a fit's summary."""
    return [f"sigma_eta[{name}]" for name in columns]


def correlation_names(columns: tuple[str, ...]) -> dict[str, tuple[int, int]]:
    """The name of each correlation in a fit's summary, with the positions of its two columns."""
    return {f"corr[{columns[a]}, {columns[b]}]": (a, b) for a, b in combinations(range(len(columns)), 2)}


def slope_meanings(columns: tuple[str, ...]) -> dict[str, str]:
    """What each of those parameters is, in a few words."""
    meanings = dict.fromkeys(sd_names(columns), "between-study sd")
    if columns[0] == INTERCEPT:
        meanings = dict.fromkeys(meanings, "between-study sd of this slope")
        meanings[sd_names(columns)[0]] = "between-study sd where those terms are 0"
    return meanings | dict.fromkeys(correlation_names(columns), "their correlation between studies")


def slope_words(columns: tuple[str, ...]) -> str:
    """What the model assumes of these columns, for its description."""
    return f"{joined(list(columns))} {'vary' if len(columns) > 1 else 'varies'} by study"
