"""The PyMC model: the one definition that users get and that NUTS compiles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes2sre.bayes.model.parts.part import Values, Variable
from bayes2sre.bayes.model.parts.slopes import VARYING, VARYING_COLUMNS
from bayes2sre.bayes.model.problem import Problem, coordinates
from bayes2sre.bayes.model.start import moment_start
from bayes2sre.bayes.pymc.compat import graph_settings
from bayes2sre.bayes.pymc.distributions import DISTRIBUTIONS, as_vector, checked_vector, label_studies, pm
from bayes2sre.bayes.pymc.general import General, log_density
from bayes2sre.bayes.pymc.ops import MixedLikelihood
from bayes2sre.core.kernels.choice import Kernel, choose_kernel
from bayes2sre.core.likelihood import check_integrable
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.errors import DataError, InferenceWarning, emit
from bayes2sre.results.internals import LOG_MEDIAN, POOLED


def labelled_model(problem: Problem, design: Design, add_to_mean: Callable[[pd.DataFrame], Any] | None = None) -> Any:
    """Build the PyMC model that users get, with named dimensions and its data in `pm.Data` containers."""
    if add_to_mean is not None and not callable(add_to_mean):
        raise DataError(
            "add_to_mean takes a function of the rows, such as lambda rows: pm.Normal('b') * rows['x'].values."
        )
    if problem.steps is not None:
        check_integrable(problem.steps, problem.sample.groups)
    if problem.composite:
        warning = (
            "With mechanism='censor' the likelihood treats a study's estimates as independent, so this model's raw "
            "posterior is too narrow. Only fit_bayes widens it to allow for the clustering."
        )
        emit([InferenceWarning(warning)])
    problem, offset = _offsets_as_data(problem)
    inputs: dict[str, Any] = problem.inputs()
    dims: dict[str, Any] = {"se": "row"}
    dims |= dict.fromkeys(problem.description.correlation.inputs(problem.sample), "group")
    if problem.sample.known is not None:  # The errors and their correlations are then not the user's to set.
        dims = {}
    if VARYING_COLUMNS in inputs:
        dims[VARYING_COLUMNS] = ("row", VARYING)
    dims |= {name: ("row", name.replace("x", "term")) for name in problem.description.mean.inputs(problem.sample)}
    if "w" in inputs:
        dims["w"] = ("row", "scale_term")
    coords = coordinates(problem, design)
    with graph_settings(), pm.Model(coords=coords) as model:
        inputs |= {name: pm.Data(name, inputs[name], dims=dims[name]) for name in dims}
        values = add_variables(problem, inputs, from_prior)
        mean = problem.description.mean.value(values, pt)
        if design.offsets:
            mean += pm.Data("offset", offset, dims="row")
        term = np.zeros(1)
        if add_to_mean is not None:
            if (term := add_to_mean(design.data.frame)) is None:
                raise DataError("The function add_to_mean returned nothing. It must return a term for each row.")
            if isinstance(term, pd.Series) and design.data.rows.isin(term.index).all():
                term = term.loc[design.data.rows]
            term = checked_vector("add_to_mean", term, {"row in use": len(design.data)})
            mean += pt.broadcast_to(term, (len(design.data),))[design.order]
        observe(problem, values, mean, for_users=True)
        label_studies("y", coords["group"])
        if design.data.link or design.has_moderators or add_to_mean is not None:
            pooled = problem.description.mean.at(design.average, values) + term.mean() + offset.mean()
            pm.Deterministic(LOG_MEDIAN if design.data.link else POOLED, pooled)
    start = problem.scatter(moment_start(replace(problem, sample=replace(problem.sample, y=problem.sample.y - offset))))
    starts = {model[v.name]: np.array(v.prior.inside(start[v.name])) for v in problem.variables if not v.latent}
    model.rvs_to_initial_values = _Starts(model.rvs_to_initial_values, starts)
    return model


def _offsets_as_data(problem: Problem) -> tuple[Problem, np.ndarray]:
    """The problem without its offsets' columns, and each row's sum of them.

    A sampler that is not given our coordinates could not cope with a coefficient that its prior pins down.
    """
    mean, x = problem.description.mean, problem.sample.x
    count = len(mean.priors) - len(mean.offsets)
    priors, centre = dict(list(mean.priors.items())[:count]), mean.centre[count:].sum()
    if centre:
        location, width = priors[INTERCEPT].values
        priors[INTERCEPT] = replace(priors[INTERCEPT], values=(location - centre, width))
    rest = problem.with_parts(mean=replace(mean, priors=priors, centre=mean.centre[:count]))
    return replace(rest, sample=replace(problem.sample, x=x[:count])), x[count:].sum(axis=0) + centre


class _Starts(pm.util.treedict):  # type: ignore[name-defined]
    """A model's initial values, among which our own `starts` do not keep it from being transformed.

    `pm.do` and `pm.compute_log_likelihood` refuse a model in which `values` shows any initial value.
    """

    def __init__(self, given: Any = (), starts: Any = ()) -> None:
        self.starts = dict(starts)
        super().__init__(dict(given) | self.starts)

    def values(self) -> list[Any]:
        return [None if value is self.starts.get(variable) else value for variable, value in self.items()]


def _dim_if_defined(dim: str | None) -> str | None:
    """Return `dim` if the model in context has it. A compiled model has none, since it serves data of any size."""
    return dim if dim in pm.modelcontext(None).coords else None


def from_prior(variable: Variable, values: Values) -> Any:
    """Create a variable from its prior. Where `values` holds the prior's parameters, they are taken from there."""
    parameters = {
        key: values.get(variable.input_name(key), value) for key, value in variable.prior.finite_parameters.items()
    }
    if variable.given:
        parameters = variable.prior_given(values).parameters
    return getattr(pm, variable.prior.family)(variable.name, **parameters, dims=_dim_if_defined(variable.dim))


def add_variables(problem: Problem, inputs: Values, create: Callable[[Variable, Values], Any]) -> Values:
    """Add the unobserved variables to the model in context. Returns them, with the inputs and what is derived."""
    values = dict(inputs)
    for variable in problem.variables:
        values[variable.name] = create(variable, values)
    for part in problem.description.parts:
        for name, (value, dim) in part.derived(values, pt).items():
            values[name] = pm.Deterministic(name, value, dims=_dim_if_defined(dim))
    return values


def observe(problem: Problem, values: Values, mean: Any, for_users: bool = False) -> None:
    """Add the likelihood of the estimates, named "y", to the model in context."""
    point = problem.description.point(values, pt)
    mean = problem.description.levels.added(mean, values, pt)
    terms = list(map(as_vector, (point.sigma_eta, point.sigma_mu, point.rho)))
    if problem.description.has_slopes:
        terms[0] = pt.specify_shape(terms[0], len(problem.description.between.priors) ** 2)
    parameters = [mean, values["se"], pt.as_tensor(values["bounds"]), *terms]
    kernel = choose_kernel(problem.steps, integrate_latents=bool(problem.integrated and problem.study_latents))
    mixing = []
    if kernel is Kernel.MIXED:
        mixing = [pt.concatenate([as_vector(point.kappa), as_vector(point.nu)]), values["depth"]]
    is_general = problem.description.has_slopes or "stretch" in values
    if is_general and for_users:
        known = np.zeros(0) if problem.sample.known is None else problem.sample.known.values
        z = values.get(VARYING_COLUMNS, np.zeros(0)).flatten()
        General("y", *parameters, z, known, observed=values["estimates"], dims="row")
        return
    if is_general:
        pm.Potential("y", log_density(values["estimates"] - mean, values, *terms, *mixing))
        return
    if mixing:
        pm.Potential("y", MixedLikelihood()(values["estimates"], *parameters, *mixing)[0])
        return
    steps = [] if problem.steps is None else list(map(as_vector, (point.omega, values["cuts"], values["options"])))
    distribution = DISTRIBUTIONS[kernel]
    distribution(
        "y", np.zeros(0, "int64"), *parameters, *steps, observed=values["estimates"], dims=_dim_if_defined("row")
    )
