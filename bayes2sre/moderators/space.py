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


@dataclass(frozen=True, eq=False)
class Space:
    """The subsets of the candidate terms, and their prior.

    A subset is an array with one boolean for each candidate. The methods take many at once, along leading axes.
    """

    design: Design
    """The design of the model that has every term."""
    names: Sequence[str]
    """The candidate terms. The design's other terms are in every model."""
    model_prior: str
    dilution: bool
    """Whether a subset's prior is multiplied by the determinant of its columns' correlation matrix."""

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def spans(self) -> np.ndarray:
        """The range of each candidate's columns in the design, as a row of (first, one past the last)."""
        terms = {term.name: term for term in self.design.term_list}
        firsts = [self.design.names.index(terms[name].columns[0]) for name in self.names]
        return np.array([(at, at + len(terms[name].columns)) for at, name in zip(firsts, self.names, strict=True)])

    @cached_property
    def optional(self) -> dict[str, int]:
        """The names of the candidates' columns, with their positions in the design."""
        return {self.design.names[at]: at for first, end in self.spans for at in range(first, end)}

    @cached_property
    def needs(self) -> np.ndarray:
        """A matrix over candidates, true where the row's term is an interaction that contains the column's term."""
        factors = {term.name: term.factors for term in self.design.term_list}
        return np.array([[factors[part] < factors[whole] for part in self.names] for whole in self.names])

    @cached_property
    def size_prior(self) -> np.ndarray:
        """The log prior of a subset of each size, up to a constant."""
        if self.model_prior == "uniform":
            return np.zeros(len(self) + 1)
        return np.array([-log(comb(len(self), size)) for size in range(len(self) + 1)])

    @cached_property
    def correlations(self) -> np.ndarray:
        """The correlation matrix of the design's columns, in which the intercept is uncorrelated with the rest."""
        # Sorted rows make the sums, and so the draws, independent of the order of the table.
        ordered = self.design.matrix[np.lexsort(self.design.matrix.T)]
        matrix = np.eye(len(self.design.names))
        matrix[1:, 1:] = np.corrcoef(ordered[:, 1:].T)
        return matrix

    def columns(self, subsets: np.ndarray) -> np.ndarray:
        """Mark the columns of the design that each subset includes, with those that are in every model."""
        included = np.ones((*subsets.shape[:-1], len(self.design.names)), dtype=bool)
        for term, (first, end) in enumerate(self.spans):
            included[..., first:end] = subsets[..., term, None]
        return included

    def without_orphan_interactions(self, subsets: np.ndarray) -> np.ndarray:
        """Remove from each subset the interactions whose lower-order terms it lacks."""
        return subsets & ~(~subsets @ self.needs.T)

    def every_subset(self) -> np.ndarray:
        """List all the subsets in which each interaction comes with its lower-order terms."""
        subsets = (np.arange(2 ** len(self))[:, None] >> np.arange(len(self)) & 1).astype(bool)
        return subsets[(self.without_orphan_interactions(subsets) == subsets).all(axis=1)]

    def log_prior(self, subsets: np.ndarray) -> np.ndarray:
        """The log prior probability of each subset, up to a constant."""
        values = self.size_prior[subsets.sum(axis=-1)]
        if not self.dilution:
            return values
        return values + np.linalg.slogdet(restricted_to(self.correlations, self.columns(subsets)))[1]

    def saved(self) -> dict[str, Any]:
        """The arguments that rebuild this space from its design, for a saved fit."""
        return {"names": list(self.names), "model_prior": self.model_prior, "dilution": self.dilution}


def restricted_to(matrix: np.ndarray, included: np.ndarray) -> np.ndarray:
    """Keep a matrix on the included rows and columns, and make it the identity elsewhere.

    Its determinant and inverse are then those of the submatrix, while subsets of all sizes share one shape.
    """
    return np.where(included[..., :, None] & included[..., None, :], matrix, np.eye(included.shape[-1]))


@dataclass(frozen=True)
class Search:
    """What a search among the subsets found. The fields' names are also keys in a saved fit."""

    draws: Draws
    """The posterior draws, on axes (chain, draw). A coefficient is 0 in the draws whose subset leaves it out."""
    inclusion: np.ndarray
    """Each candidate's posterior inclusion probability."""
    error: np.ndarray
    """The Monte Carlo standard errors of `inclusion`, which are 0 after enumeration."""
    signs: np.ndarray
    """For each of the most probable subsets, the sign of each candidate's first coefficient, or 0 if it is left out."""
    probabilities: np.ndarray
    """The posterior probabilities of those subsets, from the highest down."""
    moments: tuple[np.ndarray, np.ndarray] | None = None
    """The coefficients' exact mean and covariance, after enumeration."""
    slopes: np.ndarray | None = None
    """After sampling, the means and sds of the candidates' coefficients, by column of the design.

    They are Rao-Blackwellised, since too few draws include a term of low probability.
    """
