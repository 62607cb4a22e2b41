"""The mean: a regression on the formula's columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes2sre.bayes.model.parts.part import Derived, Draws, Part, Values, Variable, joined, vectors_by_form
from bayes2sre.bayes.model.priors import Prior, parse_prior
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import INTERCEPT

_FIXED_AT_ONE = Prior("Normal", (1.0, 1e-7), stated=True)
"""The prior of an offset's coefficient. With it, no engine needs to know of offsets."""


def level_prior(sample: Sample) -> Prior:
    """The default prior for the mean at the average moderators."""
    return Prior("Normal", (np.mean(np.sort(sample.y), axis=-1), 10 * sample.scale))


@dataclass(frozen=True, eq=False)
class Mean(Part):
    """The regression for the mean.

    Draws of `coefficients` are for the columns less `centre`, so that the first is the mean at that centre.
    `to_reported` converts them.
    """

    centre: np.ndarray

    @classmethod
    def of_columns(
        cls, names: tuple[str, ...], sample: Sample, given: Mapping[str, Any], offsets: Sequence[str] = ()
    ) -> Mean:
        """Make the regression on these columns, with default priors that follow their units."""
        columns = np.sort(sample.x)  # so that the order of the rows does not reach even the last digit
        means, sds, level = columns.mean(axis=1), columns.std(axis=1, ddof=1), level_prior(sample)
        # A few extreme values, as a column of standard errors often has, would leave the slope no room at all.
        bulk = np.subtract(*np.quantile(sample.x, [0.75, 0.25], axis=1)) / 1.349
        sizes = np.where((bulk > 0) & (sds > 10 * bulk), bulk, sds)
        widths = 5 * sample.scale / np.where(sds > 1e-12 * np.abs(means), sizes, np.abs(means))
        if names[0] != INTERCEPT:  # The columns then carry the level of the data too, however far that is from zero.
            widths = np.maximum(widths, 5 * abs(level.values[0]) / np.sqrt(means**2 + sds**2))
        priors = {name: Prior("Normal", (0.0, width)) for name, width in zip(names, widths, strict=True)}
        priors |= dict.fromkeys(offsets, _FIXED_AT_ONE)
        centre = np.zeros(len(names))
        if names[0] == INTERCEPT and INTERCEPT not in given:
            priors[INTERCEPT], centre[1:] = level, means[1:]
        return cls(priors | {name: parse_prior(given[name], name) for name in names if name in given}, centre)

    @property
    def offsets(self) -> list[str]:
        """The columns whose coefficients are fixed at 1."""
        fixed = _FIXED_AT_ONE.values
        return [name for name, prior in self.priors.items() if prior.stated and prior.values == fixed]

    def widened(self, factor: float) -> Self:
        return replace(self, priors={**super().widened(factor).priors, **dict.fromkeys(self.offsets, _FIXED_AT_ONE)})

    def anonymous(self) -> Mean:
        """The same regression with numbered columns, so that one compiled model serves every formula."""
        return Mean({str(position): prior for position, prior in enumerate(self.priors.values())}, 0 * self.centre)

    @property
    def to_reported(self) -> np.ndarray:
        """The matrix that takes `coefficients` to the formula's own, with the intercept at x = 0."""
        matrix = np.eye(len(self.priors))
        matrix[0] -= self.centre
        return matrix

    @cached_property
    def _slopes(self) -> list[Variable]:
        slopes = {position: prior for position, (name, prior) in enumerate(self.priors.items()) if name != INTERCEPT}
        return [replace(variable, positions=at) for variable, at in vectors_by_form(slopes, "beta", "term")]

    def exact_obstacle(self) -> str | None:
        normal = all(prior.family == "Normal" for prior in self.priors.values())
        return None if normal else "priors on the coefficients that are not Normal"

    def variables(self, groups: Groups) -> list[Variable]:
        if INTERCEPT not in self.priors:
            return self._slopes
        name = "centred_mean" if self.centre.any() else INTERCEPT
        return [Variable(name, self.priors[INTERCEPT], positions=np.array(0)), *self._slopes]

    def inputs(self, sample: Sample) -> dict[str, Any]:
        return {_columns_of(v): (sample.x[v.positions] + self.centre[v.positions, None]).T for v in self._slopes}

    def derived(self, values: Values, xp: Any) -> Derived:
        derived: Derived = {}
        if self.centre.any():
            offset = sum(values[v.name] @ self.centre[v.positions] for v in self._slopes)
            derived[INTERCEPT] = values["centred_mean"] - offset, None
        if len(self._slopes) > 1:
            derived["beta"] = self.coefficients(values, xp), "term"
        return derived

    def value(self, values: Values, xp: Any) -> Any:
        """Each row's mean, for the PyMC model. Draws go through `Sample.fitted` instead."""
        level = [values[INTERCEPT] + xp.zeros_like(values["se"])] if INTERCEPT in self.priors else []
        first, *others = *level, *(values[_columns_of(v)] @ values[v.name] for v in self._slopes)
        return sum(others, first)

    def at(self, row: np.ndarray, values: Values) -> Any:
        """The mean at one row of the formula's design matrix, for the PyMC model."""
        level = values[INTERCEPT] if INTERCEPT in self.priors else 0.0
        return sum(((values[v.name] * row[v.positions]).sum() for v in self._slopes), level)

    def coefficients(self, values: Values, xp: Any) -> Any:
        """The slopes as one vector."""
        return joined([(v, v.positions) for v in self._slopes], values, xp)

    def reported(self, draws: Draws) -> Draws:
        pairs = zip(self.priors, np.moveaxis(draws["coefficients"] @ self.to_reported.T, -1, 0), strict=True)
        offsets = self.offsets
        return {name: values for name, values in pairs if name not in offsets}

    def prior_place(self, name: str) -> str:
        return ", at the average moderators" if name == INTERCEPT and self.centre.any() else ""

    def saved(self) -> dict[str, Any]:
        return {"terms": list(self.priors), "coefficient_priors": [prior.saved() for prior in self.priors.values()]}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Mean:
        priors = map(Prior.restored, saved["coefficient_priors"])
        return cls(dict(zip(saved["terms"], priors, strict=True)), saved["centre"])


def _columns_of(slopes: Variable) -> str:
    return slopes.name.replace("beta", "x")
