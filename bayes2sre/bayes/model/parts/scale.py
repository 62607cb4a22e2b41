"""Moderators of the within-study sd."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes2sre.bayes.model.parts.part import Derived, Draws, Moments, Part, Values, Variable, joined, vectors_by_form
from bayes2sre.bayes.model.priors import Prior, parse_prior
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.text.advice import option_name


def scale_names(columns: Sequence[str]) -> list[str]:
    """The parameters' names for these columns of the scale formula."""
    return [f"scale[{name}]" for name in columns]


@dataclass(frozen=True, eq=False)
class Scale(Part):
    """Moderators of scale: a row's within-study sd is multiplied by exp(w'scale), with the columns w centred.

    A model without any has no `priors` here.
    """

    @classmethod
    def of_columns(cls, names: Sequence[str], sample: Sample, given: Mapping[str, Any]) -> Scale:
        sds = [] if sample.w is None else np.sort(sample.w).std(axis=1, ddof=1)
        priors = {name: Prior("Normal", (0.0, 1 / sd)) for name, sd in zip(names, sds, strict=True)}
        return cls(priors | {name: parse_prior(given[name], name) for name in names if name in given})

    @cached_property
    def _vectors(self) -> list[tuple[Variable, np.ndarray]]:
        return vectors_by_form(dict(enumerate(self.priors.values())), "scale", "scale_term")

    def exact_obstacle(self) -> str | None:
        return f"a model with {option_name('scale')}" if self.priors else None

    def variables(self, groups: Groups) -> list[Variable]:
        return [variable for variable, _ in self._vectors]

    def coordinates(self) -> dict[str, np.ndarray]:
        columns = np.array([name[len("scale[") : -1] for name in self.priors], dtype=object)
        each = {str(variable.dim): columns[positions] for variable, positions in self._vectors}
        return each | {"scale_term": columns} if self.priors else {}

    def inputs(self, sample: Sample) -> dict[str, Any]:
        return {} if sample.w is None else {"w": sample.w.T, "study_of_row": sample.groups.codes}

    def derived(self, values: Values, xp: Any) -> Derived:
        return {"scale": (self.coefficients(values, xp), "scale_term")} if len(self._vectors) > 1 else {}

    def coefficients(self, values: Values, xp: Any) -> Any:
        return joined(self._vectors, values, xp)

    def value(self, values: Values, xp: Any) -> Any:
        """The factor on each row's within-study sd."""
        coefficients = self.coefficients(values, xp)
        return xp.exp(coefficients @ values["w"].T if xp is np else values["w"] @ coefficients)

    def new_study(self, draws: Draws, columns: np.ndarray | None, uniform_draws: np.ndarray) -> Any:
        """The factor on the within variance of an estimate that is like one of the rows of `columns`."""
        if columns is None:
            return 1.0
        rows = columns.T[np.lexsort(columns)][(uniform_draws * columns.shape[1]).astype(int)]
        return np.exp(2 * np.sum(rows * self.coefficients(draws, np), axis=-1))

    def start(self, moments: Moments, groups: Groups) -> Draws:
        return {v.name: v.prior.inside(np.zeros(len(positions))) for v, positions in self._vectors}

    def reported(self, draws: Draws) -> Draws:
        values = np.moveaxis(self.coefficients(draws, np), -1, 0) if self.priors else []
        return dict(zip(self.priors, values, strict=True))

    def meaning(self, name: str) -> str | None:
        return "slope of the log within-study sd" if name in self.priors else None

    def words(self, sample: Sample) -> str:
        columns = ", ".join(self.coordinates().get("scale_term", ()))
        return f"the variance of true effects depends on {columns}" if columns else ""

    def saved(self) -> dict[str, Any]:
        return {"scale_priors": {name: prior.saved() for name, prior in self.priors.items()}} if self.priors else {}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self:
        return cls({name: Prior.restored(entry) for name, entry in saved.get("scale_priors", {}).items()})
