"""The same model, fitted to each subgroup of the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.inference import Need
from bayes2sre.bayes.fit.fitting import fit_model
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.columns import find_column
from bayes2sre.data.formulas.design import drop_incomplete
from bayes2sre.data.limits import check_limit
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, describe_data, has_errors, with_original_scale
from bayes2sre.errors import (
    Bayes2SREError,
    DataError,
    DataWarning,
    InferenceWarning,
    caught_notices,
    check_fraction,
    emit,
    not_among,
    prefixed,
)
from bayes2sre.frequentist.fits import fit_reml
from bayes2sre.frequentist.result import FrequentistFit
from bayes2sre.results.fit import Fit
from bayes2sre.results.heterogeneity import SHARES, typical_sampling_variance
from bayes2sre.results.internals import Internals
from bayes2sre.results.printable import AnalysisResult, with_version
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import quoted

_MAX_SUBGROUPS = 100


@dataclass(repr=False)
class Subgroups(AnalysisResult):
    """A fit for each subgroup of the rows, and one for them all. Made by `subgroups`.

    Attributes
    ----------
    table : pandas.DataFrame
        For each subgroup, its counts, its pooled estimate with its interval, its sds and `I2`. That is their share of
        the variance of a typical estimate.
    fits : dict
        The fits, by subgroup.
    warnings : list of str
        The warnings of those fits, and why any subgroup has none.
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    warnings: list[Any]

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        whole = list(self.fits.values())[-1]
        return [[f"{whole.method}, in each subgroup", *describe_data(whole.data)], self.table]

    def to_dict(self) -> dict[str, Any]:
        return with_version({"table": self.table, "level": self._level, "warnings": self.warnings})


def subsets_by(data: MetaData, by: str) -> tuple[MetaData, dict[str, MetaData]]:
    """The rows that have a value in this column, and those with each of its values in turn."""
    data = drop_incomplete(data, [column := find_column(by, list(data._internals.table), "the subgroups")])
    codes, values = pd.factorize(data._internals.table[column], sort=True)
    check_limit(len(values), _MAX_SUBGROUPS, f"subgroups in {column!r}", "Divide its values into a few classes.")
    prefix = f"{column} = " if values.dtype.kind in "iufb" else ""
    return data, {f"{prefix}{label_text(value)}": data.subset(codes == code) for code, value in enumerate(values)}


@documented
def subgroups(fit: Fit | MetaData, by: str, *, level: float = 0.95) -> Subgroups:
    """Fit the same model to each subgroup of the rows, without moderators or `random`.

    Each subgroup gets its own sds, and a study may be in several. To test whether they differ, put the column in a
    formula and use `Fit.test`.

    Parameters
    ----------
    fit : Fit or MetaData
        A fit by `fit_mom`, `fit_reml`, `fit_baseline` or `fit_bayes`, whose options and stated priors are kept. Data
        alone are fitted by `fit_reml`.
    by : str
        The column whose values are the subgroups.

    Returns
    -------
    Subgroups
        A row for each subgroup, and a last one for all of them. One that cannot be fitted has only its counts.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> b2.subgroups(b2.fit_mom(data), "pubstatus").table["studies"].to_dict()
    {'pubstatus = 0': 2, 'pubstatus = 1': 15, 'all': 17}
    """
    check_fraction("level", level)
    repeat = fit_reml if isinstance(fit, MetaData) else _repeater(fit)
    data, parts = subsets_by(fit if isinstance(fit, MetaData) else fit.data, by)
    whole, rows, fits, notices = "all" if "all" not in parts else "all the rows", {}, {}, list[Warning]()
    for name, part in {whole: data, **parts}.items():
        rows[name] = {"estimates": len(part), "studies": part.n_groups}
        try:
            with caught_notices() as caught:
                if part.n_groups == 1:
                    raise DataError("It has only one study.")
                fits[name] = repeat(part)
        except Bayes2SREError as error:
            if name == whole:
                raise
            notices.append(InferenceWarning(f"There is no pooled estimate for {name!r}. {error}"))
            continue
        # An option without effect in one subgroup was not the user's mistake.
        found = [notice for notice in not_among(caught, notices) if not isinstance(notice, DataWarning)]
        notices += found if name == whole else prefixed(f"In {name!r}", found)
        rows[name] |= _figures(fits[name], level)
    if isinstance(fit, Fit) and (design := fit._internals.design) and (design.levels or design.slopes):
        left_out = quoted([each.name for each in design.levels] or [design.slopes.entry])
        notices.append(InferenceWarning(f"The subgroups are fitted without the random effects of {left_out}."))
    emit(notices)
    names = [*parts, whole]
    table = pd.DataFrame([rows[name] for name in names], pd.Index(names, name=str(by)))
    shown = Internals(level=level, data=data)
    in_order = {name: fits[name] for name in names if name in fits}
    return Subgroups(with_original_scale(table, data), in_order, notices, _internals=shown)


def _figures(fit: Fit, level: float) -> dict[str, Any]:
    sds = fit.summary()["estimate"].filter(list(SHARES))
    figures = {**fit.pooled(level)[SUMMARY_COLUMNS], **sds}
    if len(sds) and has_errors(fit.data):
        figures["I2"] = sds @ sds / (sds @ sds + typical_sampling_variance(fit.data.standard_errors))
    return figures


def _repeater(fit: Any) -> Callable[[MetaData], Fit]:
    """What fits the same model to other rows, without moderators."""
    if not isinstance(fit, Fit):
        raise DataError(f"subgroups needs a fit or the result of read, not {type(fit).__name__}.")
    if fit._internals.design.has_error_terms:
        raise DataError("A fit with a term in se cannot be repeated in each subgroup, whose fits have no moderators.")
    if isinstance(fit, FrequentistFit) and fit._internals.repeat is not None:
        return fit._internals.repeat
    if isinstance(fit, BayesFit) and Need.ONE_MODEL not in fit._internals.inference.lacks:
        return partial(_refitted, fit)
    raise DataError(
        f"'{fit.method}' cannot be repeated in each subgroup. Use fit_mom, fit_reml, fit_baseline or fit_bayes."
    )


def _refitted(fit: BayesFit, data: MetaData) -> BayesFit:
    internals, description = fit._internals, fit._internals.description
    design, by_study = internals.design, internals.inference.problem.sample.rho
    rho: Any = dict(zip(design.labels, by_study, strict=True))
    if internals.inference.problem.sample.known or np.all(by_study == DEFAULT_RHO):
        rho = DEFAULT_RHO
    parts = [description.within, description.correlation, description.tails, description.between]
    parts += [] if design.has_moderators else [description.mean]
    stated = {name: x.saved()["distribution"] for part in parts for name, x in part.priors.items() if x.stated}
    if data.n_groups == len(data) and description.has_two_levels:  # The sds are then one, for which none was stated.
        stated = {name: text for name, text in stated.items() if name in (*design.names, "nu")}
    model = ModelOptions(
        rho="estimate" if description.estimates_rho else rho,
        within="free" if description.has_free_within else "equal",
        tails="t" if description.has_heavy_tails else "normal",
        scale=design.scale.formula if design.scale else None,
        selection=fit.selection,
        priors={name: text for name, text in stated.items() if not name.startswith("sigma_eta[")},
    )
    settings = replace(internals.inference.settings, progressbar=False)
    return fit_model(model.design(data, "~ 1"), model, settings, internals.engine.refit_with, misfit=False)
