"""Selection: the steps, and the priors on their weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from bayes2sre.bayes.description.part import Derived, Draws, Moments, Part, Values, Variable
from bayes2sre.bayes.priors import Prior, parse_call, parse_prior, stack
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import StepSelection, weight_names
from bayes2sre.errors import DataError


@dataclass(frozen=True, eq=False)
class Selection(Part):
    """`priors` are on each omega's ratio to the one before; without `monotone`, on each omega."""

    steps: StepSelection | None = None

    @classmethod
    def of_steps(cls, steps: StepSelection | None, given: Any) -> Selection:
        if steps is None or steps.weights is not None:
            return cls({}, steps)
        return cls(dict(zip(weight_names(steps)[1:], _weight_priors(steps, given), strict=True)), steps)

    @property
    def _name(self) -> str:
        return "omega_ratio" if self.steps and self.steps.monotone else "omega_free"

    def exact_obstacle(self) -> str | None:
        return "a selection model" if self.steps else None

    def variables(self, groups: Groups) -> list[Variable]:
        return (
            [Variable(self._name, stack(list(self.priors.values())), len(self.priors), "step")] if self.priors else []
        )

    def inputs(self, sample: Sample) -> dict[str, Any]:
        return {"omega": np.array(self.steps.weights)} if self.steps and self.steps.weights else {}

    def derived(self, values: Values, xp: Any) -> Derived:
        if not self.priors:
            return {}
        rest = values[self._name]
        rest = xp.exp(xp.cumsum(xp.log(rest), axis=-1)) if self._name == "omega_ratio" else rest
        return {"omega": (xp.concatenate([xp.ones((*tuple(rest.shape)[:-1], 1)), rest], axis=-1), "interval")}

    def value(self, values: Values, xp: Any) -> Any:
        return values["omega"] if self.steps else np.ones(1)

    def start(self, moments: Moments, groups: Groups) -> Draws:
        return {self._name: np.array([prior.inside(0.7) for prior in self.priors.values()])} if self.priors else {}

    def reported(self, draws: Draws) -> Draws:
        weights = self.derived(draws, np)
        return {name: weights["omega"][0][..., k] for k, name in enumerate(self.priors, 1)}

    def widened(self, factor: float) -> Self:
        return self

    def meaning(self, name: str) -> str | None:
        return "fixed weight" if name.startswith("omega[") and self.steps and self.steps.weights else None

    def prior_place(self, name: str) -> str:
        before = list(self.priors).index(name) + 1
        return f", as a fraction of omega[{before}]" if self._name == "omega_ratio" and before > 1 else ""

    def saved(self) -> dict[str, Any]:
        priors = [prior.saved() for prior in self.priors.values()]
        return {"weight_priors": priors, "selection": self.steps and asdict(self.steps)}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Selection:
        steps, priors = saved["selection"] and StepSelection(**saved["selection"]), saved["weight_priors"]
        names = weight_names(steps)[1:] if priors else []
        return cls(dict(zip(names, map(Prior.restored, priors), strict=True)), steps)


def _weight_priors(steps: StepSelection, given: Any) -> list[Prior]:
    count = len(steps.steps)
    if not steps.monotone:
        return [Prior("LogNormal", (0.0, 2.0)) if given is None else parse_prior(given, "omega", np.inf)] * count
    if given is None:
        shares = np.ones(count + 1)
    elif isinstance(given, str) and given.strip().casefold().startswith("dirichlet"):
        shares = _concentrations(parse_call(given, "omega")[1], count + 1)
    elif type(given).__name__ == "Dirichlet":
        shares = _concentrations(given.alpha, count + 1)
    else:
        return [parse_prior(given, "omega", 1)] * count
    # Tail sums of a Dirichlet vector have ratios that are independent betas.
    return [Prior("Beta", (shares[k + 1 :].sum(), shares[k]), given is not None) for k in range(count)]


def _concentrations(values: Any, count: int) -> np.ndarray:
    try:
        shares = np.ravel(values).astype(float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if len(shares) != count or not ((shares > 0) & np.isfinite(shares)).all():
        raise DataError(f"A Dirichlet prior for omega needs {count} positive numbers, one for each interval.")
    return shares
