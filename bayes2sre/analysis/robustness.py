"""How much the priors, and single studies, matter to the pooled mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from bayes2sre.analysis.loo import asking_for_draws, refits_without
from bayes2sre.bayes.engines.inference import Need
from bayes2sre.bayes.fit.fitting import refit_under
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.pymc.compat import quiet_import
from bayes2sre.core.log_link import Smearing
from bayes2sre.data.hazards import explains_failures
from bayes2sre.errors import (
    ConvergenceWarning,
    DataError,
    caught_notices,
    emit,
    prefixed,
)
from bayes2sre.frequentist.result import FrequentistFit
from bayes2sre.results.fit import Fit
from bayes2sre.results.internals import Internals
from bayes2sre.results.link import means_of, shift_in_errors
from bayes2sre.results.printable import AnalysisResult, with_version
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import rounder_of

_SENSITIVE = 0.05
"""The power-scaling sensitivity from which ArviZ calls a parameter sensitive."""
_MAX_STUDIES = 2000
_ALL_REFITS, _BY_PULL, _BY_SURPRISE = 40, 25, 8
"""With more studies than the first number, `likely_influence` takes so many by each of its two measures."""


@dataclass(repr=False)
class PriorSensitivity(AnalysisResult):
    """How the pooled mean depends on the width of the priors. Made by `prior_sensitivity`.

    Attributes
    ----------
    table : pandas.DataFrame
        The pooled mean and the sds under each factor, with the mean's `shift` in standard errors.
    power_scaling : pandas.DataFrame or None
        Each parameter's sensitivity to the prior and to the likelihood. Above 0.05, the first is a concern.
    warnings : list of str
        Any warnings about the convergence of the refits.
    """

    table: pd.DataFrame
    power_scaling: pd.DataFrame | None
    warnings: list[Any]

    @property
    def conclusion(self) -> str:
        """How far the pooled mean and its standard error move, in words."""
        factors, shift = self.table.index, self.table["shift"].abs().max()
        widths = self.table["se"] / self.table.loc[1.0, "se"]
        return (
            f"With priors {factors.min():g} to {factors.max():g} times as wide, the {self._internals.pooled_name} "
            f"moves by at most {shift:.2f} standard errors, and its standard error changes by at most "
            f"{(widths - 1).abs().max():.0%}."
        )

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        scaling = [] if self.power_scaling is None else [self.power_scaling]
        return [["Sensitivity to the priors"], self.table, *scaling, [self.conclusion]]

    def to_dict(self) -> dict[str, Any]:
        table = self.table.reset_index().to_dict("records")
        tables = {"table": table, "power_scaling": self.power_scaling}
        return with_version(tables | {"conclusion": self.conclusion, "warnings": self.warnings})


@documented
@explains_failures
def prior_sensitivity(
    fit: BayesFit, *, factors: Sequence[float] = (0.25, 0.5, 2.0, 4.0), level: float = 0.95
) -> PriorSensitivity:
    """Refit with narrower and wider priors on the coefficients and sds, and run ArviZ's power-scaling.

    Parameters
    ----------
    fit : BayesFit
        The fit whose priors are varied.
    factors : list of float
        The factors on the priors' widths.

    Returns
    -------
    PriorSensitivity
        The pooled mean under each factor, and each parameter's sensitivity.
    """
    if not isinstance(fit, BayesFit):
        raise DataError(f"prior_sensitivity needs a Bayesian fit, not {type(fit).__name__}.")
    if not all(0 < factor < np.inf for factor in factors):
        raise DataError("factors must be positive numbers.")
    internals, rows = fit._internals, {}
    parameters = dict.fromkeys([*internals.description.sds, *internals.description.scalars])
    with caught_notices() as caught:
        for factor in sorted({1.0, *map(float, factors)}):
            refit = refit_under(fit, internals.description.widened(factor))
            estimates = refit.summary()["estimate"]
            rows[factor] = pd.concat([refit.pooled(level)[SUMMARY_COLUMNS], estimates[list(parameters)]])
    notices = prefixed("In a refit with other priors", (n for n in caught if isinstance(n, ConvergenceWarning)))
    emit(notices)
    table = pd.DataFrame(rows).T.rename_axis("prior_width")
    table["shift"] = (table["estimate"] - table.loc[1.0, "estimate"]) / table.loc[1.0, "se"]
    can_power_scale = Need.ONE_MODEL not in internals.inference.lacks and not internals.inference.composite
    power_scaling = _power_scaling(fit) if can_power_scale else None
    shown = Internals(level=level, pooled_name=internals.pooled_name)
    return PriorSensitivity(table, power_scaling, notices, _internals=shown)


def _power_scaling(fit: BayesFit) -> pd.DataFrame:
    """Each parameter's sensitivity to power-scaling the prior and the likelihood, with a diagnosis."""
    import xarray as xr

    internals = fit._internals
    draws = internals.inference.parameter_draws()
    posterior = xr.Dataset({"value": (("chain", "draw", "parameter"), np.stack(list(draws.values()), axis=-1))})
    logs = {name: internals.arviz_groups[name] for name in ("log_prior", "log_likelihood")}
    tree = xr.DataTree.from_dict({"posterior": posterior, **logs})
    with catch_warnings(action="ignore"), asking_for_draws(fit, "Power-scaling"):
        psense = quiet_import("arviz_stats").psense
        table = pd.DataFrame(
            {group: psense(tree, group=group)["value"].to_numpy() for group in ("prior", "likelihood")}
        )
    prior, likelihood = table["prior"] >= _SENSITIVE, table["likelihood"] >= _SENSITIVE
    table["diagnosis"] = np.select(
        [prior & likelihood, prior], ["prior and data may conflict", "the prior dominates"], "fine"
    )
    return table.set_axis(pd.Index(list(draws), name="power-scaling"))


@dataclass(repr=False)
class Influence(AnalysisResult):
    """The pooled mean with each study left out in turn. Made by `influence`.

    Attributes
    ----------
    table : pandas.DataFrame
        The pooled mean without each study, with its `shift` in standard errors. Under a link, that is measured in logs.
    pooled : pandas.Series
        The pooled mean with all the studies.
    warnings : list of str
        The warnings of the refits.
    """

    table: pd.DataFrame
    pooled: pd.Series
    warnings: list[Any]

    @property
    def conclusion(self) -> str:
        """The most influential study and its effect on the pooled mean, in words."""
        moves = self._moves.dropna()
        if moves.empty:
            return "No study can be left out."
        study, write = moves.idxmax(), rounder_of(self.pooled)
        text = (
            f"The most influential study is {study}: without it the {self._internals.pooled_name} goes from "
            f"{write(self.pooled['estimate'])} to {write(self.table.loc[study, 'estimate'])}"
        )
        shift = abs(self.table.loc[study, "shift"])
        return f"{text}." if np.isnan(shift) else f"{text}, or by {shift:.2f} standard errors."

    @property
    def _moves(self) -> pd.Series:
        """How far leaving out each study moves the mean.

        It is in the units of the estimates, since the full fit may have no standard error.
        """
        return (self.table["estimate"] - self.pooled["estimate"]).abs()

    @documented
    def largest(self, count: int) -> pd.DataFrame:
        """List the most influential studies.

        Parameters
        ----------
        count : int
            How many to list.

        Returns
        -------
        pandas.DataFrame
            Their rows of `table`, with the largest shift first.
        """
        return self.table.iloc[np.argsort(-self._moves.to_numpy(), kind="stable")[:count]]

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        table = self.largest(10)
        if np.isnan(self.pooled["se"]):
            table = table.drop(columns="shift")
        return [["The pooled mean without each study, largest shifts first"], table, [self.conclusion]]

    def to_dict(self) -> dict[str, Any]:
        return with_version(
            {"table": self.table, "pooled": self.pooled, "conclusion": self.conclusion, "warnings": self.warnings}
        )


@documented
@explains_failures
def influence(fit: Fit, *, level: float = 0.95) -> Influence:
    """Refit without each study in turn. The priors and the moderators' averages stay those of the full fit.

    A model that needs sampling reweights its draws instead, where Pareto's k allows. A frequentist fit gets the shifts
    alone, without intervals.

    Parameters
    ----------
    fit : Fit
        The fit to repeat.

    Returns
    -------
    Influence
        The pooled mean without each study.
    """
    if not isinstance(fit, Fit):
        raise DataError(f"influence needs a fit, not {type(fit).__name__}.")
    if not 3 <= (n_groups := fit.data.n_groups) <= _MAX_STUDIES:
        raise DataError(f"Leaving out each study in turn needs from 3 to {_MAX_STUDIES:,} studies, not {n_groups:,}.")
    return _without_each(fit, np.arange(n_groups), level)


def likely_influence(fit: BayesFit, level: float) -> Influence | None:
    """The result of `influence`. Among many studies it has only those that a single pass over the rows singles out.

    They are the studies that pull the mean furthest at the fitted sds, and those that would move the sds most.
    """
    inference, count = fit._internals.inference, fit.data.n_groups
    if count <= _ALL_REFITS or not inference.refits_exactly:
        return influence(fit, level=level) if 3 <= count <= _MAX_STUDIES else None
    problem, means = inference.problem, inference.posterior.means()
    sample, groups, covariance = problem.sample, problem.sample.groups, problem.covariance(means)
    weighted, residuals = covariance.solve(sample.x), sample.y - problem.fitted(means)
    cov, row = inference.posterior.coefficient_moments()[1], fit._internals.design.average
    leverages = np.minimum(groups.sum(np.sum(cov @ weighted * sample.x, axis=0)), 0.99)
    pulls = groups.sum(row @ problem.description.mean.to_reported @ cov @ weighted * residuals) / (1 - leverages)
    surprises = (groups.sum(residuals * covariance.solve(residuals)) - groups.sizes) / np.sqrt(groups.sizes)
    chosen = [*np.argsort(-np.abs(pulls))[:_BY_PULL], *np.argsort(-np.abs(surprises))[:_BY_SURPRISE]]
    if fit.data.link:  # The mean is then also moved by the largest values.
        chosen += [*np.argsort(-fit._internals.true_values().study_means())[:_BY_SURPRISE]]
    return _without_each(fit, np.unique(chosen), level)


def _without_each(fit: Fit, studies: np.ndarray, level: float) -> Influence:
    """Leave out each of these studies in turn."""
    design, pooled = fit._internals.design, fit.pooled(level)[SUMMARY_COLUMNS]
    rows: list[Any]
    notices: list[Warning] = []
    if isinstance(fit, BayesFit):
        inference = fit._internals.inference
        pooled[:] = inference.like_refits.contrast(design.average, level)
        with asking_for_draws(fit, "Leaving out each study"):
            found = inference.reweighted_contrasts(design.average, level)
        with caught_notices() as notices:
            others = refits_without(fit, sorted(set(studies) - set(found)))
            found |= {group: rest.contrast(design.average, level) for group, rest in others}
        rows = [found[group] for group in studies]
        emit(notices)
    elif isinstance(fit, FrequentistFit) and (resampler := fit._internals.resampler) is not None:
        with np.errstate(all="ignore"):
            refits = [resampler.try_fit(resampler.sample.take_groups(np.delete(studies, group))) for group in studies]
        rows = [(np.sum(beta * design.average), np.nan, np.nan, np.nan) for beta in refits]
    else:
        raise DataError(f"'{fit.method}' cannot be refitted without each study in turn.")
    table = pd.DataFrame(rows, index=design.labels[studies], columns=SUMMARY_COLUMNS)
    if fit.data.link:
        table, pooled = _means_without_each(fit, table, studies, level), fit.pooled(level)[SUMMARY_COLUMNS]
    table["shift"] = shift_in_errors(table["estimate"], pooled, fit.data)
    shown = Internals(level=level, pooled_name=fit._internals.pooled_name, data=fit.data)
    return Influence(table.assign(n=design.sizes[studies]), pooled, notices, _internals=shown)


def _means_without_each(fit: Fit, log_medians: pd.DataFrame, studies: np.ndarray, level: float) -> pd.DataFrame:
    """Under a link, turn the log median without each study into the mean without it, at the full fit's sds."""
    values, rows = fit._internals.true_values(), []
    for study, shift in zip(studies, log_medians["estimate"] - np.log(fit.pooled()["median"]), strict=True):
        rows.append(replace(values, log_medians=values.log_medians + shift).smearing(without=study))
    return means_of(log_medians, Smearing(*np.transpose(rows)), level, fit.data.n_groups - 1)
