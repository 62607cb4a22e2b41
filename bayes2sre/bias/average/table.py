"""The models of bias in the average. Everything else about the members is derived from this table.

A new funnel term is one row of `BIAS_MODELS`, after the existing ones, with the family `FUNNEL` and a `FunnelTerm`. Its
weight comes out of the selection models' share.

A new selection mechanism needs more than its row. It needs a likelihood, as a mechanism of `StepSelection`, and a place
in the encompassing model of `members.py`, which has only the stages `search` and `headline`, and p-hacking.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayes2sre.bayes.model.description import Description
from bayes2sre.core.steps import P_HACKING, StepSelection
from bayes2sre.errors import DataError

NO_BIAS, SELECTION, FUNNEL = "no bias", "selection", "PET and PEESE"
FAMILIES = (NO_BIAS, SELECTION, FUNNEL)
_MIN_VARIATION = 0.05
"""The coefficient of variation of the standard errors, below which a funnel term cannot be told from the intercept."""


@dataclass(frozen=True)
class FunnelTerm:
    """A moderator that measures bias. It is a function of the standard error, and is 0 in the corrected mean."""

    name: str
    """The name of its coefficient, in summaries and in `priors`."""
    column: Callable[[np.ndarray], np.ndarray]
    """Computes the moderator from the standard errors. Give it their units, so that the default prior suits any scale.
    """
    meaning: str
    """What its coefficient means, for the printed summary."""


@dataclass(frozen=True)
class BiasModel:
    """One model of publication bias. A selection model becomes a member of the average once for each set of steps."""

    name: str
    """The name that begins those of its members. It is saved with a fit, and so must never change."""
    family: str
    weight: float
    """Its prior probability. The selection models share what the others leave, in proportion to their weights. That of
    p-hacking, where it applies, is then taken from all the other models of bias in proportion."""
    explanation: str
    """The words that follow "The best-supported mechanism is that"."""
    stages: tuple[str, ...] = ()
    """The mechanisms of its selection, in the order in which they act."""
    term: FunnelTerm | None = None
    needs_groups: bool = False
    """Whether it needs several estimates per study. With one, it would be the same as another model."""
    ungrouped_explanation: str | None = None
    """The explanation for data with one estimate per study, if that differs."""

    def __reduce__(self) -> tuple[Callable[[str], BiasModel], tuple[str]]:
        """Pickle a row by its name, as a saved fit does, so that its column may be any function."""
        return bias_model, (self.name,)

    @property
    def is_p_hacking(self) -> bool:
        return self.stages == (P_HACKING,)

    def applies_to(self, base: Description, funnel_errors: np.ndarray) -> bool:
        """Whether it can be added to the model without bias, and the data can tell it from the other models."""
        if self.is_p_hacking:
            return not (base.has_two_levels or base.has_heavy_tails)
        if self.needs_groups and not base.has_two_levels:
            return False
        return self.term is None or errors_vary(funnel_errors)

    def step_sets(self, direction: str, given: Sequence[StepSelection] | None) -> list[StepSelection]:
        """The sets of steps (cut points of the p-value) that it is tried with. `given` replaces the defaults."""
        if given is not None:
            return [steps for steps in given if steps.direction == direction or not self.is_p_hacking]
        if direction == "two-sided":
            return [StepSelection([0.05], direction), StepSelection([0.05, 0.1], direction)]
        significant = StepSelection([0.025], direction)
        if self.is_p_hacking:  # Some stop at a marginally significant result.
            return [significant, StepSelection([0.025, 0.05], direction)]
        return [significant, StepSelection([0.025, 0.5], direction), StepSelection([0.05], "two-sided")]


def errors_vary(se: np.ndarray) -> bool:
    """Whether the standard errors vary enough for a funnel term. If not, its correction would be just its prior."""
    return bool(se.std() > _MIN_VARIATION * se.mean())


def _standard_error(se: np.ndarray) -> np.ndarray:
    return se


def _scaled_variance(se: np.ndarray) -> np.ndarray:
    return se**2 / np.median(se)


BIAS_MODELS = [
    BiasModel(NO_BIAS, NO_BIAS, 1 / 2, "there is no publication bias"),
    # A search affects every estimate, so the data detect it more easily. It gets less prior weight than the next two.
    BiasModel(
        "search",
        SELECTION,
        1,
        "authors redo an analysis until its result is favourable",
        stages=("search",),
        ungrouped_explanation="the probability that an estimate is reported depends on its p-value",
    ),
    BiasModel(
        "headline",
        SELECTION,
        3,
        "journals accept or reject a study by its headline estimate",
        stages=("headline",),
        needs_groups=True,
    ),
    BiasModel(
        "both",
        SELECTION,
        2,
        "authors redo analyses, and journals then select studies by their headline estimates",
        stages=("search", "headline"),
        needs_groups=True,
    ),
    BiasModel(
        "PET",
        FUNNEL,
        1 / 8,
        "estimates are inflated in proportion to their standard errors (PET)",
        term=FunnelTerm("pet", _standard_error, "bias per unit of se"),
    ),
    BiasModel(
        "PEESE",
        FUNNEL,
        1 / 8,
        "estimates are inflated in proportion to their variances (PEESE)",
        term=FunnelTerm("peese", _scaled_variance, "bias per unit of se² / median se"),
    ),
    BiasModel(
        P_HACKING,
        SELECTION,
        1 / 6,
        "some authors reanalyse their data until the result is significant (p-hacking)",
        stages=(P_HACKING,),
    ),
]
"""The model without bias comes first, since the search for the others' modes starts from it."""


def bias_model(name: str) -> BiasModel:
    """Look up a row of the table by the name under which it was saved."""
    for model in BIAS_MODELS:
        if model.name == name:
            return model
    raise DataError(f"This average includes the bias model {name!r}, which needs a newer version of bayes2sre.")


def funnel_terms() -> dict[str, FunnelTerm]:
    """The table's funnel terms by name, in the order of their columns."""
    return {model.term.name: model.term for model in BIAS_MODELS if model.term}


def bias_prior_names() -> tuple[str, ...]:
    """The keys of `priors` that belong to the terms of bias, rather than to the model that all members share."""
    return ("omega", "omega_headline", "omega_hacking", *funnel_terms())
