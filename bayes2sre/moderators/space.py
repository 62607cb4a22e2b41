"""The subsets that may be chosen, their prior, and what a search among them finds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb, log
from typing import Any

import numpy as np

from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.data.formulas.design import Design

MODEL_PRIORS = ("uniform", "beta-binomial")
MOST_MODELS_KEPT = 500


@dataclass(frozen=True, eq=False)
class Space:
    """A subset is one true or false for each candidate term. Leading axes hold many."""

    design: Design
    names: Sequence[str]
    model_prior: str
    dilution: bool

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def spans(self) -> np.ndarray:
        """Each candidate's first column, and the one after its last."""
        terms = {term.name: term for term in self.design.term_list}
        firsts = [self.design.names.index(terms[name].columns[0]) for name in self.names]
        return np.array([(at, at + len(terms[name].columns)) for at, name in zip(firsts, self.names, strict=True)])

    @cached_property
    def optional(self) -> dict[str, int]:
        """The candidates' columns, with their positions."""
        return {self.design.names[at]: at for first, end in self.spans for at in range(first, end)}

    @cached_property
    def needs(self) -> np.ndarray:
        """Whether the row's term is an interaction, of which the column's is a part."""
        factors = {term.name: term.factors for term in self.design.term_list}
        return np.array([[factors[part] < factors[whole] for part in self.names] for whole in self.names])

    @cached_property
    def size_prior(self) -> np.ndarray:
        """The log prior of a subset of each size, up to a constant."""
        return np.array([-log(comb(len(self), k)) * (self.model_prior != "uniform") for k in range(len(self) + 1)])

    @cached_property
    def correlations(self) -> np.ndarray:
        """Of the design's columns, with the intercept as unrelated to any."""
        matrix, ordered = np.eye(len(self.design.names)), self.design.matrix[np.lexsort(self.design.matrix.T)]
        matrix[1:, 1:] = np.corrcoef(ordered[:, 1:].T)
        return matrix

    def columns(self, subsets: np.ndarray) -> np.ndarray:
        """Which of the design's columns are in."""
        included = np.ones((*subsets.shape[:-1], len(self.design.names)), dtype=bool)
        for term, (first, end) in enumerate(self.spans):
            included[..., first:end] = subsets[..., term, None]
        return included

    def repaired(self, subsets: np.ndarray) -> np.ndarray:
        """Without the interactions that lack a part."""
        return subsets & ~(~subsets @ self.needs.T)

    def every_subset(self) -> np.ndarray:
        subsets = (np.arange(2 ** len(self))[:, None] >> np.arange(len(self)) & 1).astype(bool)
        return subsets[(self.repaired(subsets) == subsets).all(axis=1)]

    def log_prior(self, subsets: np.ndarray) -> np.ndarray:
        values = self.size_prior[subsets.sum(axis=-1)]
        return (
            values + np.linalg.slogdet(among(self.correlations, self.columns(subsets)))[1] if self.dilution else values
        )

    def saved(self) -> dict[str, Any]:
        return {"names": list(self.names), "model_prior": self.model_prior, "dilution": self.dilution}


def among(matrix: np.ndarray, included: np.ndarray) -> np.ndarray:
    """The matrix on the included columns, and the identity elsewhere."""
    return np.where(included[..., :, None] & included[..., None, :], matrix, np.eye(included.shape[-1]))


@dataclass(frozen=True)
class Search:
    draws: Draws
    """On axes (chain, draw), with a coefficient that is left out at 0."""
    inclusion: np.ndarray
    error: np.ndarray
    """Its Monte Carlo standard error, which is 0 after enumeration."""
    signs: np.ndarray
    """For the best models: of each candidate's first coefficient, or 0 if it is out."""
    probabilities: np.ndarray
    moments: tuple[np.ndarray, np.ndarray] | None = None
    """The coefficients' exact mean and covariance, after enumeration."""
    slopes: np.ndarray | None = None
    """After sampling, the candidates' means and sds by column. The draws hold too few of a term that is seldom in."""
