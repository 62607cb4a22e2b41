"""A Bayesian model with everything settled: arrays, structure and priors. Both engines start from one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes2sre.bayes.priors import Prior, parse_call, parse_prior, stack
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import NO_RHO, StepSelection, cautions, is_composite
from bayes2sre.data.columns import fold
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.errors import DataError, DataWarning, InferenceWarning, check_choice, emit, no_effect, suggest
from bayes2sre.interface import option
from bayes2sre.results import sample_of

Draws = dict[str, np.ndarray]
"""Parameter values by name, with any leading axes. `coefficients` are those of `Problem.sample.x`."""
SCALARS = ("sigma_eta", "sigma_mu", "sigma_total", "kappa", "rho")
_RANGES = dict.fromkeys(SCALARS, (0.0, np.inf)) | {"rho": (0.0, 1.0)}


@dataclass(frozen=True, eq=False)
class Variable:
    """A free variable of the PyMC model."""

    name: str
    prior: Prior
    size: int | None = None
    """None for a scalar."""
    dim: str | None = None
    positions: np.ndarray | None = None
    """For coefficients, which ones."""


@dataclass(frozen=True, eq=False)
class Problem:
    sample: Sample
    """With `centre` taken off the columns."""
    names: tuple[str, ...]
    centre: np.ndarray
    """Where the prior on the first coefficient applies."""
    coefficient_priors: tuple[Prior, ...]
    priors: dict[str, Prior]
    """For those of SCALARS that the model has, which makes this its structure too."""
    selection: StepSelection | None = None
    weight_priors: tuple[Prior, ...] = ()
    """On each omega's ratio to the one before; without `monotone`, on each omega."""
    effort: float = 1.0
    notices: tuple[Warning, ...] = field(default=())

    @property
    def free(self) -> bool:
        return "kappa" in self.priors

    @property
    def composite(self) -> bool:
        return is_composite(self.selection, self.sample.groups)

    @property
    def all_stated(self) -> bool:
        return all(prior.stated for prior in (*self.coefficient_priors, *self.priors.values(), *self.weight_priors))

    @property
    def exact_obstacle(self) -> str | None:
        if self.selection is not None:
            return "a selection model"
        if self.free:
            return option("within", "free")
        if any(prior.family != "Normal" for prior in self.coefficient_priors):
            return "priors on the coefficients that are not Normal"
        return None

    @property
    def to_reported(self) -> np.ndarray:
        """The matrix that takes `coefficients` to the formula's own, with the intercept at x = 0."""
        matrix = np.eye(len(self.names))
        matrix[0] -= self.centre
        return matrix

    def variables(self, named: bool = True) -> list[Variable]:
        """Unless `named`, the intercept is one more column, so that one compiled model serves every formula."""
        variables, first = [], 0
        if named and self.names[0] == INTERCEPT:
            name, first = ("centred_mean" if self.centre.any() else INTERCEPT), 1
            variables.append(Variable(name, self.coefficient_priors[0], positions=np.array(0)))
        forms = {position: prior.form for position, prior in enumerate(self.coefficient_priors) if position >= first}
        distinct = sorted(set(forms.values()))
        for number, form in enumerate(distinct):
            positions = np.array([position for position in forms if forms[position] == form])
            prior = stack([self.coefficient_priors[position] for position in positions])
            name, dim = ("beta", "term") if len(distinct) == 1 else (f"beta_{number}", f"term_{number}")
            variables.append(Variable(name, prior, len(positions), dim, positions))
        variables += [Variable(name, prior) for name, prior in self.priors.items()]
        if self.selection is not None and self.weight_priors:
            name = "omega_ratio" if self.selection.monotone else "omega_free"
            variables.append(Variable(name, stack(list(self.weight_priors)), len(self.weight_priors), "step"))
        if self.free:
            variables.append(Variable("z", Prior("Normal", (0.0, 1.0)), len(self.sample.groups), "group"))
        return variables

    def gather(self, values: Draws, named: bool = True) -> Draws:
        """From the free variables to `coefficients`, the scalars, `omega` and `z`."""
        draws = {name: values[name] for name in (*self.priors, *(["z"] if self.free else []))}
        shape = draws[next(iter(self.priors))].shape
        draws["coefficients"] = np.empty((*shape, len(self.names)))
        for variable in self.variables(named):
            if variable.positions is not None:
                draws["coefficients"][..., variable.positions] = values[variable.name]
        if self.selection is not None:
            if self.selection.weights is not None:
                rest = np.broadcast_to(self.selection.weights[1:], (*shape, len(self.selection.steps)))
            else:
                rest = np.cumprod(values["omega_ratio"], axis=-1) if self.selection.monotone else values["omega_free"]
            draws["omega"] = np.concatenate([np.ones((*shape, 1)), rest], axis=-1)
        return draws

    def scatter(self, draws: Draws, named: bool = True) -> Draws:
        """The inverse of `gather`."""
        values = dict(draws)
        if "omega" in draws:
            omega = draws["omega"]
            values |= {"omega_free": omega[..., 1:], "omega_ratio": omega[..., 1:] / omega[..., :-1]}
        return {
            variable.name: values[variable.name]
            if variable.positions is None
            else draws["coefficients"][..., variable.positions]
            for variable in self.variables(named)
        }

    def unconstrain(self, values: Draws) -> np.ndarray:
        """The free variables as one vector on the real line."""
        parts = [
            (variable.prior.unconstrain(values[variable.name]), variable.size) for variable in self.variables(False)
        ]
        return np.concatenate(
            [np.asarray(part) if size else np.asarray(part)[..., None] for part, size in parts], axis=-1
        )

    def constrain(self, free: np.ndarray) -> Draws:
        variables = self.variables(named=False)
        parts = np.split(free, np.cumsum([variable.size or 1 for variable in variables])[:-1], axis=-1)
        return {
            variable.name: variable.prior.constrain(part if variable.size else part[..., 0])[0]
            for variable, part in zip(variables, parts, strict=True)
        }

    def spread(self, draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """sigma_eta, sigma_mu and rho, each with a last axis for the groups. One total sd counts as sigma_mu."""
        if "sigma_total" in draws:
            total = draws["sigma_total"][..., None]
            return 0 * total, total, 0 * total
        sigma_mu = draws["sigma_mu"][..., None]
        if self.free:
            sigma_mu = sigma_mu * np.exp(draws["kappa"][..., None] * draws["z"])
        fixed = np.broadcast_to(self.sample.rho, (*sigma_mu.shape[:-1], len(self.sample.groups)))
        return draws["sigma_eta"][..., None], sigma_mu, draws["rho"][..., None] if "rho" in draws else fixed

    def on_groups(self, chosen: np.ndarray) -> Problem:
        """Part of the data under the same priors, as leaving a study out requires."""
        return replace(self, sample=self.sample.take_groups(chosen))

    def without(self, group: int) -> Problem:
        return self.on_groups(np.delete(np.arange(len(self.sample.groups)), group))

    def at_rho(self, rho: float) -> Problem:
        priors = {name: prior for name, prior in self.priors.items() if name != "rho"}
        return replace(self, sample=replace(self.sample, rho=np.full(len(self.sample.groups), rho)), priors=priors)


def default_priors(sample: Sample, scalars: list[str]) -> tuple[Prior, dict[str, Prior]]:
    """The priors on the mean and on the named scalars, in the data's own units."""
    scale = sample.scale
    unitless = {"kappa": Prior("HalfNormal", (1.0,)), "rho": Prior("Uniform", (0.0, 1.0))}
    level = Prior("Normal", (np.mean(np.sort(sample.y), axis=-1), 10 * scale))
    return level, {name: unitless.get(name) or Prior("HalfNormal", (scale,)) for name in scalars}


def set_up(
    design: Design, rho: Any, within: str, priors: Mapping[str, Any] | None, selection: StepSelection | None
) -> Problem:
    check_choice("within", within, ("equal", "free"))
    if selection is not None and not isinstance(selection, StepSelection):
        raise DataError(f"selection must be a StepSelection, not {selection!r}.")
    if priors is not None and not isinstance(priors, Mapping):
        raise DataError("priors must be a mapping such as {'sigma_eta': 'HalfNormal(5)'}.")
    estimated = isinstance(rho, str) and rho == "estimate"
    sample = sample_of(design, 0.5 if estimated else rho)
    scalars, notes = _choose_scalars(sample, rho, within == "free", selection)
    if selection is not None:
        notes += cautions(selection, sample.y, sample.se)

    weighted = selection is not None and selection.weights is None
    given = _match_names(priors or {}, [*design.names, *scalars, *(["omega"] if weighted else [])])
    level, scalar_priors = default_priors(sample, scalars)
    for name in scalars:
        if name in given:
            scalar_priors[name] = _within_range(parse_prior(given[name], name), name, *_RANGES[name])

    columns = np.sort(sample.x)  # so that the order of the rows does not reach even the last digit
    means, sds = columns.mean(axis=1), columns.std(axis=1, ddof=1)
    coefficient_priors = [
        parse_prior(given[name], name) if name in given else prior
        for name, prior in zip(design.names, _coefficient_defaults(design, sample, level, means, sds), strict=True)
    ]
    centre = np.zeros(len(means))
    if design.has_intercept and INTERCEPT not in given:
        centre[1:] = means[1:]
    weight_priors = _weight_priors(selection, given.get("omega")) if selection and weighted else ()
    return Problem(
        replace(sample, x=sample.x - centre[:, None]), design.names, centre, tuple(coefficient_priors), scalar_priors,
        selection, weight_priors, notices=tuple(map(InferenceWarning, notes)),
    )  # fmt: skip


def rho_for_moments(rho: Any) -> Any:
    """The rho for a method that cannot estimate it, when it is run beside one that does."""
    return 0.5 if isinstance(rho, str) and rho == "estimate" else rho


def priors_for(priors: Mapping[str, Any] | None, selection: StepSelection | None) -> dict[str, Any]:
    """From priors given for several models at once, those that a model with this selection can take."""
    absent = (
        {"omega"} if selection is None else set(SCALARS) - {"sigma_total"} if selection.mechanism == "censor" else set()
    )
    return {name: prior for name, prior in (priors or {}).items() if name not in absent}


def _coefficient_defaults(
    design: Design, sample: Sample, level: Prior, means: np.ndarray, sds: np.ndarray
) -> list[Prior]:
    # A few wild values, as a column of standard errors often has, would leave the slope no room at all.
    bulk = np.subtract(*np.quantile(sample.x, [0.75, 0.25], axis=1)) / 1.349
    spreads = np.where((bulk > 0) & (sds > 10 * bulk), bulk, sds)
    widths = 5 * sample.scale / np.where(sds > 1e-12 * np.abs(means), spreads, np.abs(means))
    if design.has_intercept:
        return [level, *(Prior("Normal", (0.0, width)) for width in widths[1:])]
    # Without an intercept the columns carry the level of the data too, however far that is from zero.
    reach = 5 * abs(level.values[0]) / np.sqrt(means**2 + sds**2)
    return [Prior("Normal", (0.0, width)) for width in np.maximum(widths, reach)]


def _choose_scalars(
    sample: Sample, rho: Any, free: bool, selection: StepSelection | None
) -> tuple[list[str], list[str]]:
    estimated = isinstance(rho, str)
    extras = [option("within", "free")] * free + [option("rho", "estimate")] * estimated
    chosen = estimated or not (isinstance(rho, float) and rho == 0.5)
    if sample.groups.all_single:
        idle = ["rho"] * chosen + ["within"] * free
        return ["sigma_total"], [no_effect(name, "each study has one estimate") for name in idle]
    if selection is not None and selection.mechanism == "censor":
        if extras:
            raise DataError(
                f"{option('mechanism', 'censor')} identifies only the total sd, not {extras[0]}. Use 'search' for that."
            )
        return ["sigma_total"], [no_effect("rho", NO_RHO)] * chosen
    notes = []
    relative_spread = np.sqrt(sample.groups.variance(sample.se)) / sample.groups.mean(sample.se)
    if estimated and relative_spread.max() < 0.01:
        notes.append("Standard errors hardly vary within studies, so the data say little about rho.")
    return ["sigma_eta", "sigma_mu", *(["kappa"] if free else []), *(["rho"] if estimated else [])], notes


def _match_names(priors: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    by_fold = {fold(name): name for name in names}
    given = {}
    for key, prior in priors.items():
        name = key if key in names else by_fold.get(fold(key))
        if name is None:
            raise DataError(f"This model has no parameter {key!r} to take a prior. {suggest(str(key), names)}")
        if name in given:
            emit([DataWarning(no_effect(f"The first prior for {name}", f"{key!r} replaces it"))])
        given[name] = prior
    return given


def _within_range(prior: Prior, name: str, low: float, high: float) -> Prior:
    if prior.support[0] < low or prior.support[1] > high:
        span, example = ("from 0 to 1", "Beta(2, 2)") if high == 1 else ("to positive values", "HalfNormal(1)")
        raise DataError(f"The prior for {name}, {prior}, must keep {span}, as {example} does.")
    return prior


def _weight_priors(selection: StepSelection, given: Any) -> tuple[Prior, ...]:
    count = len(selection.steps)
    if not selection.monotone:
        prior = Prior("LogNormal", (0.0, 2.0)) if given is None else parse_prior(given, "omega")
        return (_within_range(prior, "omega", 0, np.inf),) * count
    if given is None:
        shares = np.ones(count + 1)
    elif isinstance(given, str) and given.strip().casefold().startswith("dirichlet"):
        shares = _concentrations(parse_call(given, "omega")[1], count + 1)
    elif type(given).__name__ == "Dirichlet":
        shares = _concentrations(given.alpha, count + 1)
    else:
        return (_within_range(parse_prior(given, "omega"), "omega", 0, 1),) * count
    # Tail sums of a Dirichlet vector have ratios that are independent betas.
    return tuple(Prior("Beta", (shares[k + 1 :].sum(), shares[k]), given is not None) for k in range(count))


def _concentrations(values: Any, count: int) -> np.ndarray:
    try:
        shares = np.ravel(values).astype(float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if len(shares) != count or not ((shares > 0) & np.isfinite(shares)).all():
        raise DataError(f"A Dirichlet prior for omega needs {count} positive numbers, one for each interval.")
    return shares
