"""Selection: the steps, and the priors on their weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np

from bayes2sre.bayes.model.parts.part import Derived, Draws, Moments, Part, Values, Variable
from bayes2sre.bayes.model.priors import Prior, parse_call, parse_prior, stack
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import StepSelection, as_selection, is_p_hacking, stages, weight_meaning, weight_names
from bayes2sre.errors import DataError


@dataclass(frozen=True, eq=False)
class Selection(Part):
    """The selection function, with priors on its weights, omega. A model without selection has no `steps`.

    Where the weights must fall, each prior is on a weight's ratio to the one before. Otherwise it is on the weight.
    """

    steps: StepSelection | None = None

    @classmethod
    def of_steps(cls, steps: StepSelection | None, given: Mapping[str, Any]) -> Selection:
        """Make the part for these steps. `given` has the user's priors, by the name of a stage's weights."""
        priors = (p for name, stage in _estimated(steps).items() for p in _weight_priors(stage, given.get(name)))
        return cls(dict(zip(_estimated_names(steps), priors, strict=True)), steps)

    @cached_property
    def _vectors(self) -> dict[str, Variable]:
        """The variable behind each stage's weights, unless they are fixed."""
        return {
            name: Variable(
                f"{name}_{'ratio' if stage.monotone else 'free'}",
                stack([self.priors[label] for label in weight_names(stage, name)[1:]]),
                len(stage.steps),
                name.replace("omega", "step"),
            )
            for name, stage in _estimated(self.steps).items()
        }

    @property
    def allows_heavy_tails(self) -> bool:
        """Whether its likelihood can have t tails. That of p-hacking cannot."""
        return not is_p_hacking(self.steps)

    def exact_obstacle(self) -> str | None:
        return "a selection model" if self.steps else None

    def variables(self, groups: Groups) -> list[Variable]:
        return list(self._vectors.values())

    def coordinates(self) -> dict[str, np.ndarray]:
        numbers = {name: np.arange(1, len(stage.steps) + 2) for name, stage in stages(self.steps).items()}
        intervals = {name.replace("omega", "interval"): labels for name, labels in numbers.items()}
        return intervals | {str(variable.dim): numbers[name][1:] for name, variable in self._vectors.items()}

    def inputs(self, sample: Sample) -> dict[str, Any]:
        return {name: np.array(stage.weights) for name, stage in stages(self.steps).items() if stage.weights}

    def derived(self, values: Values, xp: Any) -> Derived:
        derived: Derived = {}
        for name, variable in self._vectors.items():
            rest = values[variable.name]
            if stages(self.steps)[name].monotone:  # The variables are then ratios of neighbouring weights.
                rest = xp.exp(xp.cumsum(xp.log(rest), axis=-1))
            weights = xp.concatenate([xp.ones((*tuple(rest.shape)[:-1], 1)), rest], axis=-1)
            derived[name] = weights, name.replace("omega", "interval")
        return derived

    def value(self, values: Values, xp: Any) -> Any:
        first, *others = [values[name] for name in stages(self.steps)] or [np.ones(1)]
        for second in others:  # Either may be fixed, and so lack the axes of the draws.
            first = xp.concatenate([first + 0 * second[..., :1], second + 0 * first[..., :1]], axis=-1)
        return first

    def start(self, moments: Moments, groups: Groups) -> Draws:
        return self.at(0.7)

    def at(self, ratio: float) -> Draws:
        """Draws with every variable at this value, as far as its prior allows."""
        return {v.name: v.prior.inside(np.full(v.size or 1, ratio)) for v in self._vectors.values()}

    def reported(self, draws: Draws) -> Draws:
        weights = [np.moveaxis(omega[..., 1:], -1, 0) for omega, _ in self.derived(draws, np).values()]
        return dict(zip(self.priors, chain(*weights), strict=True))

    def widened(self, factor: float) -> Self:
        return self

    def meaning(self, name: str) -> str | None:
        return weight_meaning(self.steps, name)

    def prior_place(self, name: str) -> str:
        stage, number = name[:-1].split("[")
        falls = stages(self.steps)[stage].monotone and int(number) > 2
        return f", as a fraction of {stage}[{int(number) - 1}]" if falls else ""

    def saved(self) -> dict[str, Any]:
        priors = [prior.saved() for prior in self.priors.values()]
        return {"weight_priors": priors, "selection": self.steps and asdict(self.steps)}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Selection | None:
        first = dict(saved["selection"] or {})
        then = first.pop("then", None)
        steps = as_selection([StepSelection(**stage) for stage in (first, then) if stage] or None)
        return cls(dict(zip(_estimated_names(steps), map(Prior.restored, saved["weight_priors"]), strict=True)), steps)


def _estimated(steps: StepSelection | None) -> dict[str, StepSelection]:
    """The stages whose weights are estimated, by the name of their weights."""
    return {name: stage for name, stage in stages(steps).items() if stage.weights is None}


def _estimated_names(steps: StepSelection | None) -> list[str]:
    return [label for name, stage in _estimated(steps).items() for label in weight_names(stage, name)[1:]]


def _weight_priors(steps: StepSelection, given: Any) -> list[Prior]:
    """The priors for one stage's weights after the first, which is 1."""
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
