"""A problem split in two: the structure, which is compiled, and the numbers, which are only passed in."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes2sre.bayes.problem import Problem
from bayes2sre.core.kernels import MECHANISMS
from bayes2sre.core.steps import cut_points, side_of

Pilot = tuple[np.ndarray, np.ndarray]


def structure(problem: Problem) -> tuple[Any, ...]:
    """Problems with the same structure have the same graph."""
    variables = tuple((variable.name, variable.prior.form) for variable in problem.variables(named=False))
    return variables, problem.selection is not None


def model_inputs(problem: Problem, named: bool, pilot: Pilot | None = None) -> dict[str, np.ndarray]:
    sample = problem.sample
    inputs: dict[str, Any] = {"estimates": sample.y, "se": sample.se}
    if "rho" not in problem.priors:
        inputs["rho_fixed"] = sample.rho if "sigma_eta" in problem.priors else np.zeros(len(sample.groups))
    for variable in problem.variables(named):
        if variable.name != "z":
            finite = {key: value for key, value in variable.prior.parameters.items() if np.isfinite(value).all()}
            inputs |= {f"{variable.name}_{key}": value for key, value in finite.items()}
        if variable.positions is not None and variable.size is not None:
            columns = sample.x + problem.centre[:, None] if named else sample.x
            inputs[f"x_{variable.name}"] = columns[variable.positions].T if named else columns[variable.positions]
    if pilot is not None:
        inputs["pilot_centre"], inputs["pilot_precision"] = pilot
    if (selection := problem.selection) is not None:
        inputs["cuts"] = cut_points(selection)
        inputs["options"] = [side_of(selection), MECHANISMS[selection.mechanism], problem.effort]
        if selection.weights is not None:
            inputs["omega_fixed"] = selection.weights
    return {name: np.array(values, dtype=float, order="C") for name, values in inputs.items()} | {
        "bounds": sample.groups.bounds
    }


def pilot_shift(log_sigma_mu: Any, kappa: Any, centre: Any, precision: Any) -> tuple[Any, Any]:
    """The mean and sd under which NUTS samples each z, as (z * sd + mean). Works on arrays and on tensors.

    A large study pins its own sd down, which ties its z to sigma_mu and kappa. On this scale each is close to an
    independent standard normal in the posterior, whatever kappa is.
    """
    sd = (1 + kappa**2 * precision) ** 0.5
    return kappa * precision * (log_sigma_mu - centre) / sd, sd
