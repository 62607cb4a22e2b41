"""A model on its data, which is where every engine starts; and the labels along its dimensions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.parts.part import Draws, Variable
from bayes2sre.core.covariance import ModelCovariance
from bayes2sre.core.kernels import DEPTH
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.steps import StepSelection, is_composite, kernel_steps
from bayes2sre.data.formulas.design import Design

_INDICES = ("bounds", "study_of_row", "level_of_value", "value_of_row", "entry_")


@dataclass(frozen=True, eq=False)
class Problem:
    """A model's description together with its data.

    Its variables take three forms: `draws`, with all coefficients in one array; `values`, with an array for each PyMC
    variable; and a vector on the real line, for optimisers and samplers.
    """

    sample: Sample
    """The data, with the mean's `centre` taken off the columns."""
    description: Description
    effort: float = 1.0
    """How many nodes the likelihood's integrals get, as a multiple of the usual number."""
    integrated: bool = False
    """Whether each study's latent variables are integrated out, and so are not among `variables`."""

    @property
    def steps(self) -> StepSelection | None:
        """The selection function, or None."""
        return self.description.selection.steps

    @property
    def composite(self) -> bool:
        """Whether the likelihood is a composite one, which takes each estimate on its own."""
        return is_composite(self.steps, self.sample.groups)

    @property
    def is_searched(self) -> bool:
        """Whether rows are redrawn given their study's effect, which then has no normal posterior."""
        return self.steps is not None and self.steps.mechanism == "search" and self.description.has_two_levels

    @cached_property
    def variables(self) -> list[Variable]:
        """The unobserved variables, with the latent ones last."""
        variables = [v for part in self.description.parts for v in part.variables(self.sample.groups)]
        return sorted((v for v in variables if not (v.by_study and self.integrated)), key=lambda v: v.latent)

    @property
    def n_parameters(self) -> int:
        return sum(variable.size or 1 for variable in self.variables)

    @cached_property
    def study_latents(self) -> list[Variable]:
        """The latent variables that each study has, whether or not they are integrated out."""
        return [variable for variable in replace(self, integrated=False).variables if variable.by_study]

    @property
    def sample_for_latents(self) -> Sample:
        """The data, grouped as the latent variables are. A composite likelihood has a tail weight for each row."""
        return self.sample.ungrouped() if self.composite and self.study_latents else self.sample

    @cached_property
    def marginal(self) -> Problem:
        """The same problem with each study's latent variables integrated out."""
        return replace(self, integrated=True)

    def inputs(self) -> dict[str, np.ndarray]:
        """Every number that the PyMC model reads, so that its graph depends on the structure alone."""
        inputs: dict[str, Any] = {"estimates": self.sample.y, "se": self.sample.se}
        for part in self.description.parts:
            inputs |= part.inputs(self.sample)
        for variable in (variable for variable in self.variables if not variable.latent):
            inputs |= {variable.input_name(key): value for key, value in variable.prior.finite_parameters.items()}
        if self.steps is not None:
            inputs["cuts"], inputs["options"] = kernel_steps(self.steps, self.effort)
        elif self.integrated and self.study_latents:
            inputs["depth"] = [DEPTH * self.effort]
        inputs |= sample_inputs(self.sample)
        inputs["bounds"] = self.sample.groups.bounds
        return {name: np.array(x, dtype=np.int64 if name.startswith(_INDICES) else float) for name, x in inputs.items()}

    @property
    def rotated(self) -> Problem:
        """The problem with any known covariance rotated away once, unless additional random effects need its rows."""
        return self if self.description.levels.priors else replace(self, sample=self.sample.rotated)

    def with_parts(self, **parts: Any) -> Problem:
        """The same data under a model that has these parts replaced."""
        return replace(self, description=replace(self.description, **parts))

    def canonical(self) -> Problem:
        """The problem with its rows in canonical order."""
        return replace(self, sample=self.sample.canonical()[0])

    def on_groups(self, chosen: np.ndarray) -> Problem:
        """The problem on some of the studies. The priors stay the same, as leaving a study out requires."""
        return replace(self, sample=self.sample.take_groups(chosen))

    def without(self, group: int) -> Problem:
        """The problem without one study."""
        return self.on_groups(np.delete(np.arange(len(self.sample.groups)), group))

    def _leading_shape(self, values: Draws) -> tuple[int, ...]:
        first = next(variable for variable in self.variables if variable.positions is None)
        return values[first.name].shape[: -1 if first.size else None]

    def gather(self, values: Draws) -> Draws:
        """Turn a value for each variable into draws, which have all coefficients in one array."""
        draws = {v.name: values[v.name] for v in self.variables if v.positions is None}
        draws["coefficients"] = np.empty((*self._leading_shape(draws), len(self.sample.x)))
        for variable in self.variables:
            if variable.positions is not None:
                draws["coefficients"][..., variable.positions] = values[variable.name]
        return draws

    def scatter(self, draws: Draws) -> Draws:
        """Turn draws into a value for each variable. This is the inverse of `gather`."""
        coefficients = draws["coefficients"]
        return {
            v.name: draws[v.name] if v.positions is None else coefficients[..., v.positions] for v in self.variables
        }

    def unconstrain(self, draws: Draws) -> np.ndarray:
        """Map draws to vectors on the real line."""
        values = self.scatter(draws)
        parts = [np.asarray(v.prior.unconstrain(v.prior.inside(values[v.name]))) for v in self.variables]
        return np.concatenate([x if v.size else x[..., None] for x, v in zip(parts, self.variables, strict=True)], -1)

    def split(self, vector: np.ndarray) -> Draws:
        """Cut such vectors into each variable's part."""
        ends = zip(self.variables, accumulate(variable.size or 1 for variable in self.variables), strict=True)
        return {v.name: vector[..., slice(end - v.size, end) if v.size else end - 1] for v, end in ends}

    def constrain(self, vector: np.ndarray) -> Draws:
        """Map such vectors back to draws."""
        parts = self.split(vector)
        return self.gather({v.name: v.prior.constrain(parts[v.name])[0] for v in self.variables})

    def point(self, draws: Draws, mean: Any = 0.0) -> Point:
        """What the parts hand to the likelihood, each with the leading axes of the draws."""
        absent = {variable.name for variable in self.study_latents if self.integrated}
        values = {name: np.asarray(value) for name, value in draws.items() if name not in absent}
        shape = self._leading_shape(values)
        for part in self.description.parts[1:]:
            values |= part.inputs(self.sample)
            values |= {name: value for name, (value, _) in part.derived(values, np).items()}
        _, *terms = map(np.atleast_1d, vars(self.description.point(values, np)).values())
        return Point(
            mean, *(term if term.shape[:-1] == shape else np.full((*shape, term.shape[-1]), term) for term in terms)
        )

    def fitted(self, draws: Draws) -> np.ndarray:
        """Each row's mean, with the effects of any additional random effects."""
        levels = self.description.levels
        return levels.added(self.sample.fitted(draws["coefficients"]), draws | levels.inputs(self.sample), np)

    def covariance(self, draws: Draws) -> ModelCovariance:
        """The covariance of the estimates at each draw."""
        sample = self.sample_for_latents if self.integrated else self.sample
        return sample.covariance_at(self.point(draws))

    def draw_prior(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Draws:
        """Draw every variable from its prior."""
        values: Draws = {}
        for v in self.variables:
            values[v.name] = v.prior_given(values).quantile(rng.random((*shape, v.size) if v.size else shape))
        return self.gather(values)

    def with_new_studies(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """These draws, with each study's latent variables drawn from their priors."""
        shape = draws["coefficients"].shape[:-1]
        uniform_draws = ((v, rng.random((*shape, v.size or 1))) for v in self.study_latents)
        return draws | {v.name: v.prior_given(draws).quantile(shares) for v, shares in uniform_draws}


def sample_inputs(sample: Sample) -> dict[str, Any]:
    """What the likelihood needs of a known covariance: the rotated rows' stretch, and any rotation still to do."""
    if sample.rotated.stretch is None:
        return {}
    inputs = {"stretch": sample.rotated.stretch, "study_of_row": sample.groups.codes}
    if sample.known is None:
        return inputs
    rotation, (rows, mixtures) = sample.known.rotation, sample.groups.pairs()
    entries = rotation.axes.values * rotation.factors[mixtures]
    return inputs | {"rotation": entries, "entry_row": rows, "entry_mixture": mixtures, "rotated_se": rotation.se}


def coordinates(problem: Problem, design: Design) -> dict[str, np.ndarray]:
    """The labels along each dimension. Rows are listed study by study, under their own labels."""
    coords: dict[str, Any] = {"row": design.data.rows[design.order], "group": design.labels}
    names = np.array(design.names, dtype=object)
    if design.has_moderators:
        coords["term"] = names[int(design.has_intercept) :]
    coords |= {v.dim: names[v.positions] for v in problem.variables if v.dim and v.positions is not None}
    for part in problem.description.parts:
        coords |= part.coordinates()
    return {name: _plain(np.asarray(values)) for name, values in coords.items()}


def _plain(labels: np.ndarray) -> np.ndarray:
    return labels if labels.dtype.kind in "iuf" else np.array([str(label) for label in labels], dtype=object)
