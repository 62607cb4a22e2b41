"""A design with the two funnel terms as its last columns, which are 0 wherever a corrected mean is read."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes2sre.bayes.average.members import FUNNEL_TERMS, funnel_columns
from bayes2sre.data.formulas.design import Design, Term
from bayes2sre.data.metadata import MetaData


@dataclass(frozen=True, eq=False)
class FunnelTerms:
    base: Design

    @property
    def columns(self) -> dict[str, str | None]:
        return self.base.terms.columns if self.base.terms else {}

    @property
    def listed(self) -> list[Term]:
        return self.base.term_list

    def apply(self, new: pd.DataFrame) -> np.ndarray:
        return np.pad(self.base.terms.apply(new) if self.base.terms else np.ones((len(new), 1)), ((0, 0), (0, 2)))

    def at_zero_se(self, data: MetaData) -> np.ndarray:
        return np.pad(self.base.matrix, ((0, 0), (0, 2)))


def with_funnel(base: Design, direction: str) -> Design:
    matrix = np.column_stack([base.matrix, *funnel_columns(base.data.standard_errors, direction)])
    return replace(base, names=(*base.names, *FUNNEL_TERMS.values()), matrix=matrix, terms=FunnelTerms(base))


def without_funnel(design: Design) -> Design:
    return design.terms.base if isinstance(design.terms, FunnelTerms) else design
