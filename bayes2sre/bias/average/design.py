"""A design with funnel terms as its last columns, which are 0 wherever a corrected mean is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes2sre.bias.average.table import funnel_terms
from bayes2sre.core.steps import SIDES
from bayes2sre.data.formulas.design import Design, Term
from bayes2sre.data.metadata import MetaData


def funnel_columns(names: Sequence[str], se: np.ndarray, direction: str) -> np.ndarray:
    """The columns of these funnel terms, signed so that a positive coefficient is bias in the favoured direction."""
    return (SIDES[direction] or 1) * np.array([funnel_terms()[name].column(se) for name in names])


def funnel_names(columns: Sequence[str]) -> list[str]:
    """Find the funnel terms at the end of an average's columns.

    A saved average has only the terms of the release that fitted it, and may have a moderator with the name of a later
    one. So the terms are matched from the end, in the order of the table.
    """
    remaining, found = list(columns), []
    for name in reversed(funnel_terms()):
        if remaining[-1:] == [name]:
            found.append(remaining.pop())
    return found[::-1]


def without_bias(rows: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Rows of the formula's design, with a 0 appended for each of these funnel terms."""
    return np.concatenate([rows, np.zeros((*rows.shape[:-1], len(names)))], axis=-1)


@dataclass(frozen=True, eq=False)
class _FunnelTerms:
    """The design's terms for prediction: it makes the formula's rows, with every funnel term at 0."""

    base: Design
    names: Sequence[str]

    @property
    def columns(self) -> dict[str, str | None]:
        return self.base.terms.columns if self.base.terms else {}

    @property
    def listed(self) -> list[Term]:
        return self.base.term_list

    def apply(self, new: pd.DataFrame) -> np.ndarray:
        return without_bias(self.base.terms.apply(new) if self.base.terms else np.ones((len(new), 1)), self.names)

    def at_zero_se(self, data: MetaData) -> np.ndarray:
        return without_bias(self.base.matrix, self.names)


def with_funnel(base: Design, names: Sequence[str], direction: str, predicted: np.ndarray | None = None) -> Design:
    """The design with these funnel terms appended. They are of the `predicted` errors if given, or else of the real."""
    errors = base.data.standard_errors if predicted is None else predicted
    matrix = np.column_stack([base.matrix, *funnel_columns(names, errors, direction)])
    return replace(base, names=(*base.names, *names), matrix=matrix, terms=_FunnelTerms(base, names))


def without_funnel(design: Design) -> Design:
    """The design of the user's formula."""
    return design.terms.base if isinstance(design.terms, _FunnelTerms) else design
