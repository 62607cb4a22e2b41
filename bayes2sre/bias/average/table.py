"""The kinds of model in the average. Everything else about the members is derived from this table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes2sre.core.sample import Sample

NO_BIAS, SELECTION, FUNNEL = "no bias", "selection", "PET and PEESE"
FAMILIES = (NO_BIAS, SELECTION, FUNNEL)
_MIN_VARIATION = 0.05
"""The coefficient of variation of the standard errors, below which a funnel term cannot be told from the intercept."""


@dataclass(frozen=True)
class FunnelTerm:
    """A moderator that measures bias. It is a function of the standard error, and is 0 in the corrected mean."""

    name: str
    column: Callable[[np.ndarray], np.ndarray]
    meaning: str


@dataclass(frozen=True)
class BiasModel:
    """One account of publication bias. A selection model becomes a member of the average once for each set of steps."""

    name: str
    """It begins the names of its members, and is saved with a fit."""
    family: str
    weight: float
    """Its prior probability. The selection models share what the others leave, in proportion to their weights."""
    explanation: str
    """To follow "The best-supported mechanism is that"."""
    stages: tuple[str, ...] = ()
    """The mechanisms of its selection, in the order in which they act."""
    term: FunnelTerm | None = None
    needs_groups: bool = False
    """Whether it is another model over again where each study has one estimate."""
    ungrouped_explanation: str | None = None

    def applies_to(self, sample: Sample) -> bool:
        """Whether these data can tell it from the other models."""
        if self.needs_groups and sample.groups.all_single:
            return False
        return self.term is None or errors_vary(sample)


def errors_vary(sample: Sample) -> bool:
    """Whether the standard errors vary enough for a funnel term. If not, its correction would be just its prior."""
    return bool(sample.se.std() > _MIN_VARIATION * sample.se.mean())


def _standard_error(se: np.ndarray) -> np.ndarray:
    return se


def _scaled_variance(se: np.ndarray) -> np.ndarray:
    return se**2 / np.median(se)


BIAS_MODELS = [
    BiasModel(NO_BIAS, NO_BIAS, 1 / 2, "there is no publication bias"),
    # A search leaves its mark on every estimate, and so needs less help from its prior than the other two.
    BiasModel(
        "search",
        SELECTION,
        1,
        "authors redo an estimate until they like it",
        stages=("search",),
        ungrouped_explanation="an estimate's chance of being reported depends on its p-value",
    ),
    BiasModel(
        "headline",
        SELECTION,
        3,
        "journals keep or drop a study by its headline estimate",
        stages=("headline",),
        needs_groups=True,
    ),
    BiasModel(
        "both",
        SELECTION,
        2,
        "authors redo estimates, and journals then choose by the headline",
        stages=("search", "headline"),
        needs_groups=True,
    ),
    BiasModel(
        "PET",
        FUNNEL,
        1 / 8,
        "estimates are inflated in proportion to their standard errors (PET)",
        term=FunnelTerm("pet", _standard_error, "bias for each unit of se"),
    ),
    BiasModel(
        "PEESE",
        FUNNEL,
        1 / 8,
        "estimates are inflated in proportion to their variances (PEESE)",
        term=FunnelTerm("peese", _scaled_variance, "bias for each unit of se² / median se"),
    ),
]
"""The model without bias comes first, since the search for the others' modes starts from it."""


def bias_model(name: str) -> BiasModel:
    """The row of the table that has this name."""
    return {model.name: model for model in BIAS_MODELS}[name]


def funnel_terms() -> dict[str, FunnelTerm]:
    """The table's funnel terms by name, in the order of their columns."""
    return {model.term.name: model.term for model in BIAS_MODELS if model.term}


def bias_prior_names() -> tuple[str, ...]:
    """The keys of `priors` that belong to the terms of bias, rather than to the model that all members share."""
    return ("omega", "omega_headline", *funnel_terms())
