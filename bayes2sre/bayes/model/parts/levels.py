"""Additional random effects: a normal effect for each value of a column such as country."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes2sre.bayes.model.parts.part import Derived, Draws, Moments, Part, Values, Variable, joined, vectors_by_form
from bayes2sre.bayes.model.priors import Prior, parse_prior
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import Level
from bayes2sre.data.formulas.levels import level_words
from bayes2sre.text.advice import option_name

LEVEL_Z = "level_z"


@dataclass(frozen=True, eq=False)
class Levels(Part):
    """The additional random effects, called levels in the code. A model without any has no `priors` here.

    An effect is its level's `sigma` times a standard normal `level_z`.
    """

    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Each level's values."""

    @classmethod
    def of_columns(cls, levels: Sequence[Level], scale: Any, given: Mapping[str, Any]) -> Levels:
        names, default = [level.parameter for level in levels], Prior("HalfNormal", (scale,))
        priors = {name: parse_prior(given[name], name, np.inf) if name in given else default for name in names}
        return cls(priors, {level.name: level.labels for level in levels})

    @cached_property
    def _vectors(self) -> list[tuple[Variable, np.ndarray]]:
        return vectors_by_form(dict(enumerate(self.priors.values())), "sigma", "level")

    @cached_property
    def level_of_value(self) -> np.ndarray:
        """For the values of all levels in turn, which level each belongs to."""
        return np.repeat(np.arange(len(self.labels)), [len(values) for values in self.labels.values()])

    def exact_obstacle(self) -> str | None:
        return f"a model with {option_name('random')}" if self.priors else None

    def variables(self, groups: Groups) -> list[Variable]:
        effects = Variable(LEVEL_Z, Prior("Normal", (0.0, 1.0)), len(self.level_of_value), "level_value")
        return [*(variable for variable, _ in self._vectors), effects] if self.priors else []

    def coordinates(self) -> dict[str, np.ndarray]:
        names = np.array(list(self.labels), dtype=object)
        values = np.array([f"{name}: {value}" for name, labels in self.labels.items() for value in labels], object)
        each = {str(variable.dim): names[positions] for variable, positions in self._vectors}
        return each | {"level": names, "level_value": values} if self.priors else {}

    def inputs(self, sample: Sample) -> dict[str, Any]:
        if not self.priors or sample.levels is None:
            return {}
        return {"level_of_value": self.level_of_value} | {f"value_of_row_{k}": x for k, x in enumerate(sample.levels)}

    def derived(self, values: Values, xp: Any) -> Derived:
        sds: Derived = {"sigma": (self.sds(values, xp), "level")} if len(self._vectors) > 1 else {}
        drawn = self.priors and LEVEL_Z in values
        return sds | {"level_effect": (self.effects(values, xp), "level_value")} if drawn else sds

    def sds(self, values: Values, xp: Any) -> Any:
        return joined(self._vectors, values, xp)

    def sd_of_values(self, values: Values, xp: Any) -> Any:
        return self.sds(values, xp)[..., values.get("level_of_value", self.level_of_value)]

    def effects(self, values: Values, xp: Any) -> Any:
        """The random effect of each value, for all levels in turn."""
        return self.sd_of_values(values, xp) * values[LEVEL_Z]

    def added(self, mean: Any, values: Values, xp: Any) -> Any:
        """The rows' means with their effects added."""
        effects = self.effects(values, xp) if self.priors else np.zeros(0)
        return sum((effects[..., values[f"value_of_row_{k}"]] for k in range(len(self.priors))), mean)

    def variances(self, draws: Draws) -> Any:
        """The variance that the levels add to a new study, which has new values of them all."""
        return np.sum(self.sds(draws, np) ** 2, axis=-1) if self.priors else 0.0

    def start(self, moments: Moments, groups: Groups) -> Draws:
        sds = {v.name: v.prior.inside(np.full(len(at), moments.between / 2)) for v, at in self._vectors}
        return sds | {LEVEL_Z: np.zeros(len(self.level_of_value))} if self.priors else {}

    def reported(self, draws: Draws) -> Draws:
        return dict(zip(self.priors, np.moveaxis(self.sds(draws, np), -1, 0) if self.priors else [], strict=True))

    def words(self, sample: Sample) -> str:
        return level_words(list(self.labels))

    def saved(self) -> dict[str, Any]:
        priors = {name: prior.saved() for name, prior in self.priors.items()}
        return {"level_priors": priors, "levels": dict(self.labels)} if self.priors else {}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self:
        priors = {name: Prior.restored(entry) for name, entry in saved.get("level_priors", {}).items()}
        return cls(priors, saved.get("levels", {}))
