"""An estimate that is balanced over strata, and the error of a wider sample against a reference one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.core.log_link import Smearing
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.columns import find_column
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import MetaData, check_data
from bayes2sre.errors import DataError, InferenceWarning, caught_notices, emit
from bayes2sre.frequentist.fits import fit_mom
from bayes2sre.frequentist.result import FrequentistFit, finish
from bayes2sre.frequentist.uncertainty import Uncertainty
from bayes2sre.results.balanced import BalancedPosterior
from bayes2sre.results.fit import Fit
from bayes2sre.results.printable import jsonable
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import name_rows
from bayes2sre.text.rounding import number


@documented
@explains_failures
def fit_balanced(data: MetaData, *, by: str, estimator: Callable[..., Fit] = fit_mom, **options: Any) -> Any:
    """Average the pooled means of separate fits to parts of the data, with each part counted equally.

    Parameters
    ----------
    by : str
        The column whose values divide the rows into K parts.
    estimator : callable
        The function that fits each part, such as `fit_mom`, `fit_reml` or `fit_bayes`.
    **options
        Further arguments of `estimator`.

    Returns
    -------
    Fit
        The plain mean of the pooled means, whose standard error is the root of the sum of their variances, over K. It
        is a `FrequentistFit` if the parts are. Otherwise its interval comes from their posteriors.
    """
    check_data(data)
    strata = data._internals.table[find_column(by, list(data._internals.table.columns), "the strata")]
    if strata.isna().any():
        raise DataError(f"Column {by!r} gives no stratum in {name_rows(data.rows[strata.isna().to_numpy()])}.")
    if strata.nunique() < 2:
        raise DataError(f"Column {by!r} has one value, so there is nothing to balance.")
    fits: dict[str, Any] = {}
    for value in sorted(strata.unique()):
        try:
            with caught_notices():  # They are given below, under the stratum's name.
                fits[label_text(value)] = estimator(data.subset((strata == value).to_numpy()), **options)
        except DataError as error:
            raise DataError(f"In the stratum {by} = {label_text(value)}: {error}") from error
    if not all(isinstance(fit, Fit) for fit in fits.values()):
        raise DataError("fit_balanced needs an estimator that returns a fit, such as fit_mom or fit_bayes.")
    notices: list[Warning] = [
        InferenceWarning(f"Where {by} = {name}: {notice}")
        for name, fit in fits.items()
        for notice in fit.warnings
        if notice not in data.notices
    ]
    if (strata.groupby(np.asarray(data.groups)).nunique() > 1).any():
        notices.append(InferenceWarning("Some studies are in several strata, so the standard error may be too small."))
    pooled = pd.DataFrame({name: fit.pooled() for name, fit in fits.items()}).T
    parts = "; ".join(f"{by} = {name}: {number(mean)}" for name, mean in pooled["estimate"].items())
    method = f"Balanced over {by}: {next(iter(fits.values())).method}"
    design, details = build_design(data, "~ 1"), [f"Strata: {parts}"]
    result: Any
    if all(isinstance(fit, FrequentistFit) for fit in fits.values()):
        result = _frequentist_balance(design, list(fits.values()), method, details, notices)
    else:
        result = BalancedPosterior(design, list(fits.values()), method, details, notices)
    result.statistics["strata"] = jsonable({name: fit.pooled() for name, fit in fits.items()})
    if data.link:  # The mean is still the plain mean of the strata's. The median is the geometric mean of theirs.
        total, (log_median, se) = pooled["estimate"].sum(), result.summary().iloc[0][["estimate", "se"]]
        excess = np.sum(pooled["se"] ** 2) / total**2 - se**2
        result._internals.smearing = Smearing(np.log(total / len(fits)) - log_median, max(0.0, excess))
    if isinstance(result, FrequentistFit):
        result._has_own_smearing = True
        return finish(result, corrects=any(fit._internals.corrects for fit in fits.values()))
    emit(notices)
    return result


def _frequentist_balance(
    design: Design, fits: list[FrequentistFit], method: str, details: list[str], notices: list[Warning]
) -> FrequentistFit:
    estimate, se, df = np.transpose([fit._internals.pooled_with_df() for fit in fits])
    welch_df = np.sum(se**2) ** 2 / np.sum(se**4 / df) if np.isfinite(df).any() and se.any() else np.inf
    words = "from those of the strata, taken as independent"
    if np.isnan(se).any():
        welch_df, words = np.nan, "none, since a stratum has none"
    uncertainty = Uncertainty.with_df(se[None] / len(fits), welch_df, words)
    result = FrequentistFit(design, method, np.array([estimate.mean()]), uncertainty, details=details, notices=notices)
    if all(fit._shares is not None for fit in fits):
        shares = pd.concat([fit.pooled_weights for fit in fits]) / len(fits)
        result._shares = shares.reindex(design.data.rows, fill_value=0.0).to_numpy()
    return result


@documented
def rmse(wider: Fit, reference: Fit) -> float:
    """Compute the root mean squared error of a wider sample's pooled mean, if a reference sample's is unbiased.

    Parameters
    ----------
    wider : Fit
        The fit to the wider sample.
    reference : Fit
        The fit that is taken as unbiased.

    Returns
    -------
    float
        The root of the first's squared standard error plus the squared difference of the two means.
    """
    pooled = wider.pooled()
    return float(np.hypot(pooled["se"], pooled["estimate"] - reference.pooled()["estimate"]))
