"""The PyMC model: the one definition that users get and that NUTS compiles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes2sre.bayes.model.labels import coordinates
from bayes2sre.bayes.model.parts.part import Values, Variable
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.pymc.compat import graph_settings
from bayes2sre.bayes.pymc.distributions import as_vector, checked_vector, distribution_for, pm
from bayes2sre.bayes.pymc.ops import MixedLikelihood
from bayes2sre.core.likelihood import check_integrable
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import DataError, InferenceWarning, emit


def labelled_model(problem: Problem, design: Design, add_to_mean: Callable[[pd.DataFrame], Any] | None = None) -> Any:
    """The model with named dimensions, for users."""
    if add_to_mean is not None and not callable(add_to_mean):
        raise DataError(
            "add_to_mean takes a function of the rows, such as lambda rows: pm.Normal('b') * rows['x'].values."
        )
    if problem.steps is not None:
        check_integrable(problem.steps, problem.sample.groups)
    if problem.composite:
        warning = "With mechanism='censor', this model's raw posterior is too narrow. Only fit_bayes widens it."
        emit([InferenceWarning(warning)])
    inputs: dict[str, Any] = problem.inputs()
    dims = {"se": "row"} | dict.fromkeys(problem.description.correlation.inputs(problem.sample), "group")
    dims |= {name: ("row", name.replace("x", "term")) for name in problem.description.mean.inputs(problem.sample)}  # type: ignore[misc]
    dims |= {"w": ("row", "scale_term")} if "w" in inputs else {}  # type: ignore[dict-item]
    with graph_settings(), pm.Model(coords=coordinates(problem, design)) as model:
        inputs |= {name: pm.Data(name, inputs[name], dims=dims[name]) for name in dims}
        values = add_variables(problem, inputs, from_prior)
        mean = problem.description.mean.value(values, pt)
        if add_to_mean is not None:
            term = add_to_mean(design.data.frame)
            if isinstance(term, pd.Series) and design.data.rows.isin(term.index).all():
                term = term.loc[design.data.rows]
            term = checked_vector("add_to_mean", term, {"row in use": len(design.data)})
            mean += pt.broadcast_to(term, (len(design.data),))[design.order]
        observe(problem, values, mean)
    return model


def _known(dim: str | None) -> str | None:
    """A compiled model has no dimensions, since it serves data of any size."""
    return dim if dim in pm.modelcontext(None).coords else None


def from_prior(variable: Variable, values: Values) -> Any:
    own = {key: values.get(f"{variable.name}_{key}", value) for key, value in variable.prior.finite_parameters.items()}
    own = variable.prior_given(values).parameters if variable.given else own
    return getattr(pm, variable.prior.family)(variable.name, **own, dims=_known(variable.dim))


def add_variables(problem: Problem, inputs: Values, create: Callable[[Variable, Values], Any]) -> Values:
    """Add the unobserved variables to the model in context. Returns them, with the inputs and what is derived."""
    values = dict(inputs)
    for variable in problem.variables:
        values[variable.name] = create(variable, values)
    for part in problem.description.parts:
        for name, (value, dim) in part.derived(values, pt).items():
            values[name] = pm.Deterministic(name, value, dims=_known(dim))
    return values


def observe(problem: Problem, values: Values, mean: Any) -> None:
    point, mean = problem.description.point(values, pt), problem.description.levels.added(mean, values, pt)
    terms = map(as_vector, (point.sigma_eta, point.sigma_mu, point.rho))
    parameters = [mean, values["se"], pt.as_tensor(values["bounds"]), *terms]
    if problem.integrated and problem.study_latents:
        mixing = pt.concatenate([as_vector(point.kappa), as_vector(point.nu)])
        pm.Potential("y", MixedLikelihood()(values["estimates"], *parameters, mixing, values["depth"])[0])
        return
    steps = [] if problem.steps is None else list(map(as_vector, (point.omega, values["cuts"], values["options"])))
    kind = distribution_for(problem.steps)
    kind("y", np.zeros(0, "int64"), *parameters, *steps, observed=values["estimates"], dims=_known("row"))
