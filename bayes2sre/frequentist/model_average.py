"""The jackknife average of several regressions by the moment estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.building import build_designs
from bayes2sre.data.hazards import explains_failures, extreme_errors
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, Rho
from bayes2sre.errors import DataError, check_choice
from bayes2sre.frequentist.degeneracy import variance_notices
from bayes2sre.frequentist.fits import two_stage
from bayes2sre.frequentist.result import FrequentistFit, assemble, finish
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.two_stage import TwoStage, cross_validation_residuals
from bayes2sre.frequentist.uncertainty import chosen_vcov
from bayes2sre.results.samples import describe_rho, sample_of, unused_when_ungrouped
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented


@dataclass(frozen=True)
class _ModelAverage:
    """The estimator that averages 2SRE regressions, with weights from their cross-validation errors."""

    estimators: list[TwoStage]
    models: list[list[int]]
    """For each estimator, the positions of its columns in the design that holds the terms of all models."""
    weighting: str
    hazard: str
    """What in the data would explain a numerical failure, in words, or an empty string."""

    def __call__(self, sample: Sample) -> Solution:
        parts = [replace(sample, x=sample.x[columns]) for columns in self.models]
        fits = [estimator(part) for estimator, part in zip(self.estimators, parts, strict=True)]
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
    rho: Rho = DEFAULT_RHO,
    within: str | Sequence[str] = "equal",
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
    within : {"equal", "free"} or both
        Whether all studies have one within-study variance, or each has its own. With `("equal", "free")`, every formula
        is fitted both ways, as in that article.

    Returns
    -------
    FrequentistFit
        The averaged coefficients.
    """
    check_choice("weighting", weighting, ("jackknife", "inverse_rss"))
    vcov = chosen_vcov(vcov, None, ("CR1", "CR0", "bootstrap"))
    kinds: list[Any] = list(dict.fromkeys(within)) if isinstance(within, list | tuple) else [within]
    if isinstance(formulas, str) or len(set(formulas)) != len(formulas) or len(formulas) * len(kinds) < 2:
        raise DataError("Model averaging needs a list of at least two different formulas.")
    union, designs = build_designs(data, formulas)
    names = [text if len(kinds) == 1 else f"{text} ({kind})" for kind in kinds for text in formulas]
    estimators, designs = [two_stage(kind, "published") for kind in kinds for _ in formulas], designs * len(kinds)
    models = [[union.names.index(name) for name in design.names] for design in designs]
    sample = sample_of(union, rho)
    estimator = _ModelAverage(estimators, models, weighting, extreme_errors(union.data))
    method = f"Model average of {' and '.join(f'2SRE-{kind}' for kind in kinds)} fits ({weighting} weights)"
    fit = assemble(
        union, sample, estimator, method, vcov, replicates, random_seed, assumptions=describe_rho(sample), batched=False
    )
    fit._internals.uses_rho = True
    shares = pd.Series([fit.statistics.pop(str(position)) for position in range(len(models))], index=names)
    fit.statistics["model_weights"] = shares.to_dict()
    fit._internals.details.append(
        "Model weights: " + "; ".join(f"{share:.3f} for {text}" for text, share in shares.items())
    )
    if vcov != "bootstrap":
        fit._internals.details.append(
            f"The errors take the model weights as given; {option('vcov', 'bootstrap')} does not."
        )
    for design, member, share in zip(designs, estimators, shares, strict=True):
        part = sample_of(design, rho)
        name = f"the 2SRE fit of {design.formula!r}"
        if share > 0:
            fit._internals.own_notices += variance_notices(design, part, member(part), name)
    return finish(fit, *unused_when_ungrouped(fit_model_average, union, rho=rho, within=within))
