"""The PyMC model: the one definition that users get and that NUTS compiles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes2sre.bayes.compat import graph_settings
from bayes2sre.bayes.distributions import Plain, Selected, as_vector, pm
from bayes2sre.bayes.idata import coordinates
from bayes2sre.bayes.inputs import model_inputs, pilot_shift
from bayes2sre.bayes.ops import LinearMean
from bayes2sre.bayes.problem import Problem
from bayes2sre.core.selection import check_integrable
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.errors import InferenceWarning, emit


def labelled_model(problem: Problem, design: Design) -> Any:
    """The model with named dimensions, for users."""
    if problem.selection is not None:
        check_integrable(problem.selection, problem.sample.groups)
    if problem.composite:
        warning = "With mechanism='censor', this model's raw posterior is too narrow. Only fit_bayes widens it."
        emit([InferenceWarning(warning)])
    inputs: dict[str, Any] = model_inputs(problem, named=True)
    with graph_settings(), pm.Model(coords=coordinates(problem, design)) as model:
        inputs["se"] = pm.Data("se", inputs["se"], dims="row")
        for variable in problem.variables():
            if (name := f"x_{variable.name}") in inputs:
                inputs[name] = pm.Data(name.replace("_beta", ""), inputs[name], dims=("row", variable.dim))
        if "rho_fixed" in inputs and "sigma_eta" in problem.priors:
            inputs["rho_fixed"] = pm.Data("rho", inputs["rho_fixed"], dims="group")
        define(problem, inputs, named=True)
    return model


def define(problem: Problem, inputs: Mapping[str, Any], named: bool) -> None:
    """Add the variables to the model in context. It must read numbers from `inputs` only, and not from `problem`."""
    values: dict[str, Any] = {}
    for variable in problem.variables(named):
        if variable.name != "z":
            keys = [key for key in variable.prior.parameters if f"{variable.name}_{key}" in inputs]
            hyperparameters = {key: inputs[f"{variable.name}_{key}"] for key in keys}
            family = getattr(pm, variable.prior.family)
            values[variable.name] = family(variable.name, **hyperparameters, dims=variable.dim if named else None)

    def reported(name: str, value: Any, dim: str) -> Any:
        return pm.Deterministic(name, value, dims=dim) if named else value

    sigma_mu = values.get("sigma_mu", values.get("sigma_total"))
    if problem.free:
        z = _within_sd_scores(values, inputs)
        sigma_mu = reported("sigma_mu_group", sigma_mu * pt.exp(values["kappa"] * z), "group")
    rho = values.get("rho", inputs.get("rho_fixed"))
    mean = _labelled_mean(problem, values, inputs) if named else _plain_mean(values, inputs)
    spread = map(as_vector, (values.get("sigma_eta", 0.0), sigma_mu, rho))
    parameters = [mean, inputs["se"], pt.as_tensor(inputs["bounds"]), *spread]
    observed = {"observed": inputs["estimates"], "dims": "row" if named else None}
    if problem.selection is None:
        Plain("y", *parameters, **observed)
        return
    if "omega_fixed" in inputs:
        omega = inputs["omega_fixed"]
    else:
        rest = pt.exp(pt.cumsum(pt.log(values["omega_ratio"]))) if "omega_ratio" in values else values["omega_free"]
        omega = reported("omega", pt.concatenate([np.ones(1), rest]), "interval")
    Selected("y", *parameters, *map(as_vector, (omega, inputs["cuts"], inputs["options"])), **observed)


def _within_sd_scores(values: Mapping[str, Any], inputs: Mapping[str, Any]) -> Any:
    if "pilot_centre" not in inputs:
        return pm.Normal("z", 0, 1, dims="group")
    pilot = inputs["pilot_centre"], inputs["pilot_precision"]
    mean, sd = pilot_shift(pt.log(values["sigma_mu"]), values["kappa"], *pilot)
    return (pm.Normal("z", mean, sd) - mean) / sd


def _plain_mean(values: Mapping[str, Any], inputs: Mapping[str, Any]) -> Any:
    first, *others = (LinearMean()(values[name], inputs[f"x_{name}"]) for name in values if name.startswith("beta"))
    return sum(others, first)


def _labelled_mean(problem: Problem, values: Mapping[str, Any], inputs: Mapping[str, Any]) -> Any:
    slopes = [variable for variable in problem.variables() if variable.name.startswith("beta")]
    if len(slopes) > 1:
        order = np.argsort(np.concatenate([variable.positions for variable in slopes]))  # type: ignore[arg-type]
        pm.Deterministic("beta", pt.concatenate([values[variable.name] for variable in slopes])[order], dims="term")
    intercept = values.get(INTERCEPT, 0.0)
    if "centred_mean" in values:
        offset = sum(pt.dot(problem.centre[variable.positions], values[variable.name]) for variable in slopes)
        intercept = pm.Deterministic(INTERCEPT, values["centred_mean"] - offset)
    terms = (pt.dot(inputs[f"x_{variable.name}"], values[variable.name]) for variable in slopes)
    return sum(terms, intercept + pt.zeros_like(inputs["se"]))
