"""The parts together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes2sre.bayes.description.mean import Mean
from bayes2sre.bayes.description.part import Draws, Part
from bayes2sre.bayes.description.selection import Selection
from bayes2sre.bayes.description.variances import KINDS, Term, Within
from bayes2sre.bayes.priors import Prior
from bayes2sre.core.sample import Sample


@dataclass(frozen=True, eq=False)
class Description:
    """A model's structure and priors, without its data."""

    mean: Mean
    between: Term
    within: Within
    correlation: Part
    selection: Selection

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.mean, self.between, self.within, self.correlation, self.selection

    @property
    def scalars(self) -> dict[str, Prior]:
        """The parameters of the covariance."""
        return {**self.between.priors, **self.within.priors, **self.correlation.priors}

    @property
    def has_two_levels(self) -> bool:
        return bool(self.between.priors)

    @property
    def estimates_rho(self) -> bool:
        return bool(self.correlation.priors)

    @property
    def all_stated(self) -> bool:
        return all(prior.stated for part in self.parts for prior in part.priors.values())

    @property
    def exact_obstacle(self) -> str | None:
        return next(filter(None, (part.exact_obstacle() for part in reversed(self.parts))), None)

    def reported(self, draws: Draws) -> Draws:
        """The summary's parameters that vary."""
        return {name: values for part in self.parts for name, values in part.reported(draws).items()}

    def new_study(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """The heterogeneity of a new study's true effect, as a mixture: weights, and variances (components, draws)."""
        (outer, between), (inner, within) = self.between.new_study(draws), self.within.new_study(draws)
        variances = np.atleast_2d(between.T).T[:, None] + within
        return np.outer(outer, inner).ravel(), variances.reshape(len(outer) * len(inner), -1)

    def widened(self, factor: float) -> Description:
        parts: list[Any] = [part.widened(factor) for part in self.parts]
        return Description(*parts)

    def assumptions(self, sample: Sample) -> str:
        clauses = (part.words(sample) for part in (self.correlation, self.within, self.between))
        return "; ".join(["normal errors", *filter(None, clauses)])

    def priors_in_words(self) -> dict[str, str]:
        return {
            name: f"{prior}{part.prior_place(name)}{'' if prior.stated else ' (default)'}"
            for part in self.parts
            for name, prior in part.priors.items()
        }

    def saved(self) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key, value in (item for part in self.parts for item in part.saved().items()):
            entries[key] = entries[key] | value if key in entries else value
        return entries

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Description:
        places: Any = (Mean,), *KINDS, (Selection,)
        parts: list[Any] = [next(filter(None, (kind.restored(saved) for kind in kinds))) for kinds in places]
        return cls(*parts)
