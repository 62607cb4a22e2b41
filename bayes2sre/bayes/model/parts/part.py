"""What every part of a model can be asked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bayes2sre.bayes.model.priors import Prior, parse_prior, stack
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample

Draws = dict[str, np.ndarray]
"""Values by variable, with any leading axes. The mean's variables are together as `coefficients`."""
Values = Mapping[str, Any]
"""Variables and inputs by name: arrays of draws, or tensors."""
Derived = dict[str, tuple[Any, str | None]]
"""Quantities that are kept beside the variables, each with its dimension."""


def take(draws: Draws, chosen: slice | np.ndarray) -> Draws:
    """Keep the chosen draws, along the first axis."""
    return {name: values[chosen] for name, values in draws.items()}


class Moments(NamedTuple):
    """The moment estimates of the sds, lifted off zero."""

    between: Any
    within: Any


@dataclass(frozen=True)
class Parameter:
    """A scalar parameter of a part, which the user can give a prior."""

    name: str
    default: Callable[[Any], Prior]
    """Its default prior, given the scale of the data."""
    start: Callable[[Moments], Any] = lambda moments: np.full(np.shape(moments.within), 0.5)
    even: bool = False
    """Whether the likelihood depends on its square alone."""
    upper: float = np.inf
    soft: bool = False
    """Whether its prior often decides its upper tail, which is then too steep on the log scale for a sampler."""
    is_sd: bool = False
    """Whether it is a standard deviation of true effects, in the units of the estimates."""


@dataclass(frozen=True, eq=False)
class Variable:
    """An unobserved variable of the PyMC model."""

    name: str
    prior: Prior
    size: int | None = None
    """None for a scalar."""
    dim: str | None = None
    even: bool = False
    soft: bool = False
    positions: Any = None
    """For a variable that holds coefficients of the mean, their positions among all the coefficients."""
    given: Callable[[Values], tuple[Any, ...]] | None = None
    """Its prior's parameters, where they depend on other variables."""

    def input_name(self, key: str) -> str:
        """The name of one of its prior's parameters among the model's inputs.

        It must differ from every variable's name: the `mu` of `sigma` cannot be called `sigma_mu`.
        """
        return f"prior_{key}_of_{self.name}"

    @property
    def by_study(self) -> bool:
        """Whether it has a value for each study, or each row."""
        return self.dim in ("group", "row")

    @property
    def latent(self) -> bool:
        """Whether it is a random effect, whose prior is part of the model's structure and not the analyst's choice."""
        return self.by_study or self.dim == "level_value"

    def prior_given(self, values: Values) -> Prior:
        """Its prior, at these values of the variables that the prior depends on."""
        return self.prior if self.given is None else replace(self.prior, values=self.given(values))


def vectors_by_form(priors: Mapping[int, Prior], name: str, dim: str) -> list[tuple[Variable, np.ndarray]]:
    """Group slopes into one vector variable for each form of prior, and return each with the slopes' positions."""
    forms, vectors = sorted({prior.form for prior in priors.values()}), []
    for number, form in enumerate(forms):
        positions = [position for position, prior in priors.items() if prior.form == form]
        suffix = f"_{number}" if len(forms) > 1 else ""
        variable = Variable(name + suffix, stack([priors[p] for p in positions]), len(positions), dim + suffix)
        vectors.append((variable, np.array(positions)))
    return vectors


def joined(vectors: list[tuple[Variable, np.ndarray]], values: Values, xp: Any) -> Any:
    """Join the vectors of `vectors_by_form` into one, in the slopes' own order."""
    if len(vectors) == 1:
        return values[vectors[0][0].name]
    order = np.argsort(np.concatenate([positions for _, positions in vectors]))
    return xp.concatenate([values[variable.name] for variable, _ in vectors], axis=-1)[..., order]


@dataclass(frozen=True, eq=False)
class Part:
    """One part of a model, such as its mean or its within-study term. The defaults suit one with positive scalars.

    Methods that take `xp` are written once for NumPy, on draws, and for PyTensor, in the model. They must read numbers
    from `values` only, since compiled code is kept for other data.
    """

    priors: Mapping[str, Prior]
    """Its priors, by the name that the summary gives each parameter."""

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    meanings: ClassVar[Mapping[str, str]] = {}
    """What its parameters are, for the summary, beyond the meanings that all fits share."""

    @classmethod
    def chosen(cls, scale: Any, given: Mapping[str, Any]) -> Self:
        """Make the part with the priors that the user gave, and defaults that suit the data's `scale` for the rest."""
        return cls(
            {
                p.name: parse_prior(given[p.name], p.name, p.upper) if p.name in given else p.default(scale)
                for p in cls.parameters
            }
        )

    def exact_obstacle(self) -> str | None:
        """What about this part keeps the exact engine from fitting it, in words; or None."""
        return None

    def variables(self, groups: Groups) -> list[Variable]:
        """Its unobserved variables."""
        return [Variable(p.name, self.priors[p.name], even=p.even, soft=p.soft) for p in self.parameters]

    def coordinates(self) -> dict[str, np.ndarray]:
        """The labels along any dimensions that it adds."""
        return {}

    def inputs(self, sample: Sample) -> dict[str, Any]:
        """The arrays of data that its formulas read."""
        return {}

    def derived(self, values: Values, xp: Any) -> Derived:
        """The quantities that are computed from its variables, and kept beside them in the posterior."""
        return {}

    def value(self, values: Values, xp: Any) -> Any:
        """What it hands to the likelihood. The last axis has one entry, or one per study, or one per row."""
        return values[self.parameters[0].name][..., None] if self.parameters else np.zeros(1)

    def mixing(self, values: Values) -> dict[str, Any]:
        """The parameters with which the likelihood integrates out its latent variable, unless `values` has that."""
        return {}

    def start(self, moments: Moments, groups: Groups) -> Draws:
        """Starting values for its variables."""
        return {p.name: self.priors[p.name].inside(p.start(moments)) for p in self.parameters}

    def reported(self, draws: Draws) -> Draws:
        """The draws of each parameter in `priors`."""
        return {name: draws[name] for name in self.priors}

    def widened(self, factor: float) -> Self:
        """The same part with its priors `factor` times as wide."""
        return replace(self, priors={name: prior.widened(factor) for name, prior in self.priors.items()})

    def words(self, sample: Sample) -> str:
        """What it assumes, in words."""
        return ""

    def meaning(self, name: str) -> str | None:
        """What one of its parameters is, in a few words."""
        return self.meanings.get(name)

    def prior_place(self, name: str) -> str:
        """Words for what a prior is on, where that is not simply the parameter."""
        return ""

    def priors_in_words(self) -> dict[str, str]:
        return {
            name: f"{prior}{self.prior_place(name)}{'' if prior.stated else ' (default)'}"
            for name, prior in self.priors.items()
        }

    def saved(self) -> dict[str, Any]:
        """Its entries in a saved fit's description."""
        return {"priors": {name: prior.saved() for name, prior in self.priors.items()}}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self | None:
        """Rebuild the part from a saved fit. Return None if that model has another kind of part in this place."""
        if not all(p.name in saved["priors"] for p in cls.parameters):
            return None
        return cls({p.name: Prior.restored(saved["priors"][p.name]) for p in cls.parameters})
