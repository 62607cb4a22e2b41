"""Estimates made from several fits: balanced over strata, and averaged over models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.core.log_link import Smearing
from bayes2sre.core.sample import Sample
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.columns import find_column
from bayes2sre.data.formulas.building import build_design, build_designs
from bayes2sre.data.hazards import explains_failures, extreme_errors
from bayes2sre.data.metadata import MetaData, Rho, check_data
from bayes2sre.errors import DataError, InferenceWarning, caught_notices, check_choice
from bayes2sre.frequentist.degeneracy import variance_notices
from bayes2sre.frequentist.fits import fit_mom, two_stage
from bayes2sre.frequentist.result import FrequentistFit, assemble, finish
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.two_stage import TwoStage, cross_validation_residuals
from bayes2sre.frequentist.uncertainty import Uncertainty, chosen_vcov
from bayes2sre.results.fit import Fit
from bayes2sre.results.printable import jsonable
from bayes2sre.results.samples import describe_rho, sample_of, unused_when_ungrouped
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import name_rows
from bayes2sre.text.rounding import number


@documented
@explains_failures
def fit_balanced(
    data: MetaData, *, by: str, estimator: Callable[..., FrequentistFit] = fit_mom, **options: Any
) -> FrequentistFit:
    """Average the pooled means of separate fits to parts of the data, with each part counted equally.

    Parameters
    ----------
    by : str
        The column whose values divide the rows into K parts.
    estimator : callable
        The function that fits each part.
    **options
        Further arguments of `estimator`.

    Returns
    -------
    FrequentistFit
        The plain mean of the pooled means, whose standard error is the root of the sum of their variances, over K.
    """
    check_data(data)
    strata = data._internals.table[find_column(by, list(data._internals.table.columns), "the strata")]
    if strata.isna().any():
        raise DataError(f"Column {by!r} gives no stratum in {name_rows(data.rows[strata.isna().to_numpy()])}.")
    if strata.nunique() < 2:
        raise DataError(f"Column {by!r} has one value, so there is nothing to balance.")
    fits = {}
    for value in sorted(strata.unique()):
        try:
            with caught_notices():  # They are given below, under the stratum's name.
                fits[label_text(value)] = estimator(data.subset((strata == value).to_numpy()), **options)
        except DataError as error:
            raise DataError(f"In the stratum {by} = {label_text(value)}: {error}") from error
    if not all(isinstance(fit, FrequentistFit) for fit in fits.values()):
        raise DataError("fit_balanced needs a frequentist estimator, such as fit_mom or fit_reml.")
    estimate, se, df = np.transpose([fit._internals.pooled_with_df() for fit in fits.values()])
    welch_df = np.sum(se**2) ** 2 / np.sum(se**4 / df) if np.isfinite(df).any() and se.any() else np.inf
    words = "from those of the strata, taken as independent"
    if np.isnan(se).any():
        welch_df, words = np.nan, "none, since a stratum has none"
    uncertainty = Uncertainty.with_df(se[None] / len(fits), welch_df, words)
    notices = [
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
    design, mean = build_design(data, "~ 1"), np.array([estimate.mean()])
    result = FrequentistFit(design, method, mean, uncertainty, details=[f"Strata: {parts}"], notices=notices)
    result.statistics["strata"] = jsonable({name: fit.pooled() for name, fit in fits.items()})
    if data.link:  # The mean is still the plain mean of the strata's. The median is the geometric mean of theirs.
        total = pooled["estimate"].sum()
        excess = np.sum(pooled["se"] ** 2) / total**2 - np.sum(se**2) / len(fits) ** 2
        result._internals.smearing = Smearing(np.log(total / len(fits)) - mean[0], max(0.0, excess))
        result._has_own_smearing = True
    if all(fit._shares is not None for fit in fits.values()):
        shares = pd.concat([fit.pooled_weights for fit in fits.values()]) / len(fits)
        result._shares = shares.reindex(data.rows, fill_value=0.0).to_numpy()
    return finish(result, corrects=any(fit._corrects for fit in fits.values()))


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


@dataclass(frozen=True)
class _ModelAverage:
    """The estimator that averages 2SRE regressions, with weights from their cross-validation errors."""

    estimator: TwoStage
    models: list[list[int]]
    """For each model, the positions of its columns in the design that holds the terms of all models."""
    weighting: str
    hazard: str
    """What in the data would explain a numerical failure, in words, or an empty string."""

    def __call__(self, sample: Sample) -> Solution:
        parts = [replace(sample, x=sample.x[columns]) for columns in self.models]
        fits = [self.estimator(part) for part in parts]
        errors = np.array([cross_validation_residuals(part, fit) for part, fit in zip(parts, fits, strict=True)])
        if not np.isfinite(errors).all():
            cause = self.hazard or "It did not converge, or one row alone determines a coefficient."
            raise DataError(f"A model cannot be cross-validated. {cause}")
        row_weights = np.array([fit.weights for fit in fits])
        if self.weighting == "inverse_rss":
            shares = 1 / np.sum(row_weights * errors**2, axis=1)
        else:
            shares = _minimise_on_simplex((errors * np.sqrt(row_weights.mean(axis=0))).T)
        shares = shares / shares.sum()
        influence = np.zeros_like(sample.x)
        for share, columns, fit in zip(shares, self.models, fits, strict=True):
            influence[columns] += share * fit.influence
        leading = fits[int(shares.argmax())]
        statistics = {str(position): share for position, share in enumerate(shares)}
        return replace(leading, beta=influence @ sample.y, influence=influence, sds={}, statistics=statistics)


def _minimise_on_simplex(errors: np.ndarray) -> np.ndarray:
    """The w >= 0 with sum 1 that minimises |errors @ w|, up to scale.

    Non-negative least squares with a penalty on the sum finds it, since the penalty changes only the scale.
    """
    from scipy.optimize import nnls

    stacked = np.vstack([errors / max(np.linalg.norm(errors), 1e-300), np.ones(errors.shape[1])])
    return nnls(stacked, np.append(np.zeros(len(errors)), 1.0))[0]


@documented
@explains_failures
def fit_model_average(
    data: MetaData,
    formulas: Sequence[str],
    *,
    weighting: str = "jackknife",
    rho: Rho = 0.5,
    within: str = "equal",
    vcov: str = "CR1",
    replicates: int = 1000,
    random_seed: int | None = 0,
) -> FrequentistFit:
    """Average several regressions by the moment estimator, with a term that a model lacks counted as zero.

    Parameters
    ----------
    formulas : list of str
        The formula of each model.
    weighting : {"jackknife", "inverse_rss"}
        Jackknife weights minimise the cross-validation error of the average, with rows weighted by the mean of the
        models' weights. The others are those of Newbold et al. 2025. Only `vcov="bootstrap"` allows for their
        estimation.

    Returns
    -------
    FrequentistFit
        The averaged coefficients.
    """
    check_choice("weighting", weighting, ("jackknife", "inverse_rss"))
    vcov = chosen_vcov(vcov, None, ("CR1", "CR0", "bootstrap"))
    if isinstance(formulas, str) or len(set(formulas)) != len(formulas) or len(formulas) < 2:
        raise DataError("Model averaging needs a list of at least two different formulas.")
    union, designs = build_designs(data, formulas)
    models = [[union.names.index(name) for name in design.names] for design in designs]
    sample = sample_of(union, rho)
    estimator = _ModelAverage(two_stage(within, "published"), models, weighting, extreme_errors(union.data))
    method = f"Model average of 2SRE-{within} fits ({weighting} weights)"
    fit = assemble(
        union, sample, estimator, method, vcov, replicates, random_seed, assumptions=describe_rho(sample), batched=False
    )
    shares = pd.Series([fit.statistics.pop(str(position)) for position in range(len(models))], index=list(formulas))
    fit.statistics["model_weights"] = shares.to_dict()
    fit._internals.details.append(
        "Model weights: " + "; ".join(f"{share:.3f} for {text}" for text, share in shares.items())
    )
    if vcov != "bootstrap":
        fit._internals.details.append(
            f"The errors take the model weights as given; {option('vcov', 'bootstrap')} does not."
        )
    for design, share in zip(designs, shares, strict=True):
        part = sample_of(design, rho)
        name = f"the 2SRE fit of {design.formula!r}"
        if share > 0:
            fit._internals.own_notices += variance_notices(design, part, estimator.estimator(part), name)
    return finish(fit, *unused_when_ungrouped(fit_model_average, union, rho=rho, within=within))
