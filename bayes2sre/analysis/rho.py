"""How much the assumed correlation of sampling errors matters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.fitting import fit_model, options_among
from bayes2sre.bayes.fit.result import CENTRE, BayesFit
from bayes2sre.bayes.fit.tree import draws_within_budget
from bayes2sre.bayes.model.options import ModelOptions, Stages
from bayes2sre.core.steps import StepSelection, mechanism_of
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.levels import Random
from bayes2sre.data.metadata import MetaData, check_rho, describe_data, refuse_with_covariance
from bayes2sre.data.missing_errors import require_errors
from bayes2sre.errors import (
    ConvergenceError,
    DataError,
    DataWarning,
    InferenceWarning,
    caught_notices,
    check_fraction,
    distinct,
    emit,
    not_among,
    prefixed,
)
from bayes2sre.frequentist.fits import fit_mom
from bayes2sre.results.fit import Fit
from bayes2sre.results.internals import POOLED, Internals
from bayes2sre.results.printable import AnalysisResult, with_version
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.advice import either, option_name
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import rounder_of, with_interval

if TYPE_CHECKING:
    import xarray as xr

GRID = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_ESTIMATED = "estimated"
"""Stands in place of a value of rho for the fit that estimates it."""


@dataclass(repr=False)
class RhoSensitivity(AnalysisResult):
    """Moment and Bayesian fits over a grid of values of rho. Made by `rho_sensitivity`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each `rho`, `estimator` and `parameter`, with the pooled mean among the parameters.
    evidence : pandas.Series or None
        From the exact engine, the log marginal likelihood at each rho, less its maximum.
    rho_posterior : pandas.Series or None
        The estimate of rho, with its interval. It is None if rho plays no part.
    data : MetaData
        The data that were fitted.
    selection : StepSelection or None
        The selection in the Bayesian fits. The moment fits are never corrected for it.
    warnings : list of str
        The warnings of all the fits.
    """

    table: pd.DataFrame
    evidence: pd.Series | None
    rho_posterior: pd.Series | None
    data: MetaData
    selection: StepSelection | None
    warnings: list[Any]
    _sds: set[str]
    """The parameters in `table` that are standard deviations of true effects."""
    _fits: dict[float, BayesFit]
    _estimated: pd.Series | None = None
    """The pooled mean when rho is estimated."""

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The same figures on dimensions (estimator, rho, parameter)."""
        dataset = self.table.set_index(["estimator", "rho", "parameter"]).to_xarray()
        dataset = dataset.sel(
            estimator=list(self.table["estimator"].unique()), parameter=list(self.table["parameter"].unique())
        )
        if self.evidence is not None:
            dataset["log_evidence"] = ("rho", self.evidence.to_numpy())
        return dataset.assign_attrs(conclusion=self.conclusion)

    @documented
    def to_arviz(self, *, draws: int | None = None) -> dict[float, Any]:
        """Give the draws of the Bayesian fit at each value of rho.

        Parameters
        ----------
        draws : int
            The number of draws to keep of each chain. By default it is all, unless the trees would then take more than
            about 400 MB together.

        Returns
        -------
        dict
            For each value, the result of `BayesFit.to_arviz`.
        """
        if draws is None:
            draws = draws_within_budget(next(iter(self._fits.values()))._internals.inference, len(self._fits))
        return {value: fit.to_arviz(draws=draws) for value, fit in self._fits.items()}

    @documented
    def pooled(self, estimator: str = "bayes") -> pd.DataFrame:
        """Give the pooled mean at each value of rho.

        Returns
        -------
        pandas.DataFrame
            A row for each value.
        """
        rows = (self.table["parameter"] == POOLED) & (self.table["estimator"] == estimator)
        return self.table[rows].set_index("rho")[SUMMARY_COLUMNS]

    @documented
    def movement(self, estimator: str = "bayes") -> float:
        """Measure how far the pooled mean moves over the values of rho.

        Returns
        -------
        float
            Its range, in units of its median standard error.
        """
        pooled = self.pooled(estimator)
        return float(np.ptp(pooled["estimate"]) / pooled["se"].median()) if pooled["se"].median() > 0 else np.nan

    @property
    def conclusion(self) -> str:
        """How far the pooled mean moves over the grid, in words."""
        means = self.pooled()["estimate"]
        if self.rho_posterior is None:
            return "In this model rho plays no part, so the Bayesian pooled mean moves by 0 standard errors."
        moments, write = self.movement("moments"), rounder_of(self.pooled().median())
        return (
            f"As rho goes from {means.index[0]:g} to {means.index[-1]:g}, the Bayesian {self._internals.pooled_name} "
            f"stays between {write(means.min())} and {write(means.max())}: it moves by {self.movement():.2f} "
            "standard errors"
            + (f", and the moment estimate by {moments:.2f} standard errors." if np.isfinite(moments) else ".")
        )

    @property
    def learned(self) -> str:
        """The estimate of rho, as a sentence; empty where rho plays no part."""
        if self.rho_posterior is None:
            return ""
        return f"Estimated from the data, rho is {with_interval(self.rho_posterior, self._level)}."

    @documented
    def wide(self, estimator: str = "bayes") -> pd.DataFrame:
        """Give the pooled mean and the standard deviations at each value of rho.

        Returns
        -------
        pandas.DataFrame
            A row for each value.
        """
        rows = self.table[(self.table["estimator"] == estimator) & self.table["parameter"].isin(self._sds)]
        table = self.pooled(estimator).join(rows.pivot(index="rho", columns="parameter", values="estimate"))
        return table if estimator != "bayes" or self.evidence is None else table.assign(log_evidence=self.evidence)

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        blocks: list[list[str] | pd.DataFrame] = [["Sensitivity to rho", *describe_data(self.data)]]
        titles = {"moments": "Moment estimate (2SRE) of the pooled mean", "bayes": "Bayesian pooled mean"}
        if self.selection is not None:
            titles["moments"] += ", with no correction for selection"
            titles["bayes"] += f", under {self.selection.direction} selection by {mechanism_of(self.selection)!r}"
        for estimator in self.table["estimator"].unique():
            blocks += [[titles[estimator]], self.wide(estimator)]
        closing = [line for line in (self.learned, self.conclusion) if line]
        if self._internals.pooled_name != POOLED:
            closing.append(CENTRE)
        return [*blocks, closing]

    def to_dict(self) -> dict[str, Any]:
        return with_version(
            {
                "table": self.table.to_dict("records"),
                "level": self._level,
                "log_evidence": self.evidence,
                "rho_posterior": self.rho_posterior,
                "movement": {estimator: self.movement(estimator) for estimator in self.table["estimator"].unique()},
                "conclusion": self.conclusion,
                "warnings": self.warnings,
            }
        )


def pooled_at_any_rho(result: RhoSensitivity) -> pd.DataFrame:
    """The Bayesian pooled mean at each value of rho, and with rho estimated where it plays a part."""
    rows = result.pooled()
    return rows if result._estimated is None else pd.concat([rows, result._estimated.to_frame().T])


@documented
def rho_sensitivity(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: Sequence[float] = GRID,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    random: Random = None,
    priors: Mapping[str, Any] | None = None,
    selection: Stages = None,
    convention: str = "published",
    engine: str = "auto",
    level: float = 0.95,
    **sampler: Any,
) -> RhoSensitivity:
    """Find how much the answer depends on the correlation of the sampling errors within a study.

    It fits by moments and by Bayes at each value of rho, and once more with rho estimated.

    Parameters
    ----------
    rho : list of float
        The values to try.
    engine : str
        How the Bayesian fits are computed, as in `fit_bayes`.

    Returns
    -------
    RhoSensitivity
        The estimates at each value, and what the data say of rho.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> b2.rho_sensitivity(data, rho=[0, 0.5]).pooled().index.tolist()
    [0.0, 0.5]
    """
    if isinstance(rho, str | Mapping) or np.ndim(rho) != 1 or len(set(rho)) < 2:
        raise DataError(f"{option_name('rho')} must list at least two values, such as {either('[0, 0.9]', '0,0.9')}.")
    grid = sorted({check_rho(value) for value in rho})
    check_fraction("level", level)
    require_errors(data, "Varying rho, the correlation of the sampling errors,")
    refuse_with_covariance(data, "Varying rho", "no rho is assumed")
    model, settings = options_among(locals() | {"rho": "estimate"}, sampler)
    return sweep_rho(
        model.design(data, formula), model, grid, settings, engine, level, within=within, convention=convention
    )


def sweep_rho(
    design: Design,
    model: ModelOptions,
    grid: Sequence[float],
    settings: Settings,
    engine: str,
    level: float,
    known: Mapping[float, BayesFit] | None = None,
    **for_moments: Any,
) -> RhoSensitivity:
    """Do the work of `rho_sensitivity` on a design. `model` must be the one that estimates rho.

    `known` has the fits that were already made, by their values of rho.
    """
    records: list[tuple[Any, ...]] = []
    fits: dict[float, BayesFit] = {}
    sds: set[str] = set()

    def record(value: float, estimator: str, fit: Fit) -> None:
        rows = [(POOLED, *fit.pooled(level).tolist()[: len(SUMMARY_COLUMNS)]), *fit.summary(level).itertuples()]
        records.extend((value, estimator, *row) for row in rows)

    rho_matters = design.sizes.max() > 1 and not (model.selection and model.selection.mechanism == "censor")
    model = model if rho_matters else replace(model, rho=0.5)
    model.set_up(design)  # refuses bad options before any work is done
    by_rho: dict[str, list[Warning]] = {}
    for value in grid:
        with caught_notices() as by_rho[f"{value:g}"]:
            try:
                assumed = value if design.sizes.max() > 1 else 0.5
                moments = fit_mom(design.data, design.formula, rho=assumed, **for_moments)
                record(value, "moments", moments)
                sds.update(moments.summary().index.difference(design.names))
            except ConvergenceError as error:
                emit([InferenceWarning(f"There is no moment estimate. {error}")])
    learned = pooled = None
    for value in grid:
        with caught_notices():
            # Misfit is tested once: here if rho plays no part, and otherwise in the fit that estimates rho.
            if known and value in known:
                fits[value] = known[value]
            elif rho_matters:
                fits[value] = fit_model(design, model.at_rho(value), settings, engine, misfit=False)
            elif value == grid[0]:
                fits[value] = fit_model(design, model, settings, engine)
            else:
                fits[value] = fits[grid[0]]
        by_rho[f"{value:g}"] += not_among(fits[value]._internals.notices, design.data.notices)
        record(value, "bayes", fits[value])
    if rho_matters:
        with caught_notices() as by_rho[_ESTIMATED]:
            estimated = fit_model(design, model, settings, engine)
        learned, pooled = estimated.summary(level).loc["rho"], estimated.pooled(level)[SUMMARY_COLUMNS]
    notices = _with_rho_values(by_rho, len(grid))
    if all(fit._internals.engine.is_exact for fit in fits.values()):
        notices += settings.unused_by_exact_engine()
    emit(notices)
    evidence = pd.Series({value: fit.log_marginal_likelihood for value, fit in fits.items()}, dtype=float)
    description = fits[grid[0]]._internals.description
    return RhoSensitivity(
        table=pd.DataFrame(records, columns=["rho", "estimator", "parameter", *SUMMARY_COLUMNS]),
        evidence=None if evidence.isna().any() else (evidence - evidence.max()).rename_axis("rho"),
        rho_posterior=learned,
        data=design.data,
        selection=model.selection,
        warnings=distinct([*map(DataWarning, design.data.notices), *notices]),
        _sds={*sds, *description.sds, *description.levels.priors},
        _internals=Internals(level=level, pooled_name=fits[grid[0]]._internals.pooled_name),
        _fits=fits,
        _estimated=pooled,
    )


def _with_rho_values(by_rho: dict[str, list[Warning]], grid_size: int) -> list[Warning]:
    """Each distinct warning once, prefixed by the values of rho at which it arose, unless that is the whole grid."""
    placed = []
    for notice in distinct(chain.from_iterable(by_rho.values())):
        values = [value for value, notices in by_rho.items() if str(notice) in map(str, notices)]
        everywhere = len(set(values) - {_ESTIMATED}) == grid_size
        placed += [notice] if everywhere else prefixed(f"With rho {', '.join(values)}", [notice])
    return placed
