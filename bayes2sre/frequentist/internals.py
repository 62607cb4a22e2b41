"""The coefficients of a frequentist fit with their uncertainty, and the tests and warnings that follow."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy.special import chdtri, stdtr

from bayes2sre.core.covariance import Covariance, ModelCovariance, Values
from bayes2sre.core.groups import Groups
from bayes2sre.core.log_link import TrueValues
from bayes2sre.core.sample import Sample
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.data.links import NEEDS_ZERO, refuse_under_link
from bayes2sre.data.metadata import DEFAULT_RHO
from bayes2sre.errors import DataWarning, InferenceWarning
from bayes2sre.frequentist.imputation import imputation_effects
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.slopes import between_variances
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.uncertainty import (
    Resampler,
    Uncertainty,
)
from bayes2sre.results.internals import FitInternals, Predicted
from bayes2sre.results.samples import lone_in_design, lone_studies, sample_of
from bayes2sre.text.advice import call, option
from bayes2sre.text.phrases import listing, quoted

_NOTABLE_SHARE, _DOMINANT_SHARE = 0.01, 0.9
"""Shares of a coefficient's variance that draw a warning: if a clustered error omits it, and if one study has it."""
_FULL_LEVERAGE = 1 - 1e-6
_HETEROGENEITY_SDS = ("sigma_total", "sigma_eta", "sigma_mu")


class Refitted(NamedTuple):
    """The result of a fit's estimator on another sample."""

    beta: np.ndarray
    uncertainty: Uncertainty
    sds: Mapping[str, Any]
    solution: Solution | None = None
    """The estimator's own result, unless additional random effects link the studies."""


@dataclass(eq=False, kw_only=True)
class FrequentistInternals(FitInternals):
    """The state behind a `FrequentistFit`."""

    beta: np.ndarray
    uncertainty: Uncertainty
    resampler: Resampler | None
    """What reruns the estimator on other sets of studies, or None if it cannot be rerun as a whole."""
    positive: dict[str, float]
    """The parameters beside the coefficients, such as sds, correlations and selection weights."""
    fitted_covariance: Covariance | None = None
    """For the mean under a link, the covariance of the rows at the fitted sds, if the estimator has them."""
    level_effects: Values = 0.0
    """Each row's sum of the additional random effects."""
    corrects: bool = False
    """Whether the fit is a correction for publication bias."""
    refit: Callable[[Sample], Refitted] | None = None
    """What reruns the estimator, with its standard errors, on a sample that has no offsets."""
    solution: Solution | None = None
    """For REML without additional random effects, the estimator's own result."""
    repeat: Callable[..., Any] | None = None
    """The public function with its options, which fits the mean alone to other data."""
    rho: np.ndarray | float = 0.5
    """The correlations of the sample that `refit` takes."""
    uses_rho: bool = False
    """Whether the estimator assumes them, or a known covariance in their place."""

    @cached_property
    def sample(self) -> Sample:
        """The data as arrays, with the fit's rho or known covariance, and with any offsets among the columns."""
        sample = sample_of(self.design, DEFAULT_RHO)
        return replace(sample, rho=np.broadcast_to(self.rho, len(sample.groups)))

    def heterogeneity(self, rows: np.ndarray, refitted: Refitted | None = None) -> Values:
        """The variance of the true effects at these design rows, or NaN for a method that estimates none."""
        sds, solution = (refitted.sds, refitted.solution) if refitted else (self.positive, self.solution)
        components = {*_HETEROGENEITY_SDS, *(level.parameter for level in self.design.levels)}
        found = [value**2 for name, value in sds.items() if name in components]
        if solution is not None and solution.root is not None:
            found.append(between_variances(self.design.slopes, solution.root, self.sample.z_at(rows)))
        return sum(found) if found else np.nan

    def draws_at(self, rows: np.ndarray, newdata: Any, size: int, rng: np.random.Generator) -> Predicted:
        """Each row's draws have the t distribution of its interval, and the rows have their estimated correlations."""
        estimate, se, df = self.contrasts(rows)
        root = self.uncertainty.root
        errors = rng.standard_normal((size, root.shape[1])) @ (rows @ root).T
        errors[:, np.isnan(se)] = np.nan
        effects = np.sqrt(self.heterogeneity(rows)) * rng.standard_normal(errors.shape)
        distinct, position = np.unique(np.minimum(df, 1e12), return_inverse=True)
        stretch = np.sqrt(distinct / chdtri(distinct, rng.random((size, 1))))[:, position]
        return Predicted(estimate + stretch * errors, estimate + stretch * (errors + effects))

    @cached_property
    def imputation(self) -> pd.Series | None:
        return imputation_effects(self.design)

    def pooled_with_df(self) -> np.ndarray:
        """The pooled mean, its standard error and the degrees of freedom of its t interval."""
        return np.ravel(self.contrasts(self.design.average[None]))

    def contrasts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, standard error and degrees of freedom of each contrast in `rows`."""
        return rows @ self.beta, self.uncertainty.errors(rows), self.uncertainty.df_of_each(rows)

    @property
    def coefficient_rows(self) -> np.ndarray:
        """The contrasts that are the estimated coefficients themselves."""
        return np.eye(len(self.design.estimated), len(self.beta))

    @cached_property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.contrasts(self.coefficient_rows)

    def p_values(self, rows: np.ndarray, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        """The two-sided p-value of each contrast in `rows`: from its t, or by the test that replaces the t-test."""
        inversion = self.uncertainty.inversion
        if inversion is None:
            return 2 * stdtr(df, -np.abs(t))
        untested = self.uncertainty.lacks_error(rows) | self.design.depends_on_units(rows)
        return np.where(untested, np.nan, list(map(inversion.p, rows)))

    def limits(self, rows: np.ndarray, level: float, estimate: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The lower and upper limits of each contrast: `estimate` ± `half`, or found by inverting a test."""
        if (inversion := self.uncertainty.inversion) is None:
            return np.array([estimate - half, estimate + half])
        limits = np.reshape([inversion.limits(row, level) for row in rows], (-1, 2)).T
        return np.where(self.uncertainty.lacks_error(rows), np.nan, limits)

    def pooled_test(self) -> list[float]:
        """The t-statistic and p-value of the pooled mean."""
        refuse_under_link(self.design.data, NEEDS_ZERO)
        estimate, se, df = self.pooled_with_df()
        t = estimate / se if se > 1e-7 * self.design.data.standard_errors.min() else np.nan
        return [t, *self.p_values(self.design.average[None], np.array([t]), df)]

    def vanishing_errors(self) -> np.ndarray:
        """Which coefficients have a standard error that is undefined, or zero but for rounding."""
        min_se = 1e-7 * self.design.data.standard_errors.min() / np.abs(self.design.matrix).max(axis=0, initial=1e-300)
        return ~(self.coefficients[1] > self.coefficient_rows @ min_se)

    def true_values(self) -> TrueValues:
        """A method that does not model the heterogeneity of the rows borrows that of REML, without terms in `se`."""
        sample, covariance, beta = sample_of(self.design, DEFAULT_RHO), self.fitted_covariance, self.beta
        if covariance is None:
            sample = replace(sample, x=sample.x[self.design.without_se])
            solution = Likelihood()(sample)
            covariance, beta = solution.working, solution.beta
        assert isinstance(covariance, ModelCovariance)
        return TrueValues(covariance, sample.y, sample.fitted(beta), self.level_effects)

    def fit_notices(self) -> list[Warning]:
        """The warnings about the fit, without those about its data."""
        _, se, df = self.coefficients
        names, notices = np.array(self.design.estimated), [*self.own_notices, *self.uncertainty.notices]
        if (few := df < 4).any():
            notices.append(
                InferenceWarning(
                    f"The interval of {quoted(names[few])} has fewer than 4 degrees of freedom: it rests on very few "
                    "studies, and may not have its stated coverage."
                )
            )
        support = self.uncertainty.support or (self.resampler.support if self.resampler else None)
        notices += support_notices(self.design, self.uncertainty, support)
        if not self.uncertainty.clustered and self.positive and np.isinf(df).all() and self.design.data.n_groups < 10:
            notices.append(
                InferenceWarning(
                    f"With {self.design.data.n_groups} studies these normal intervals are too narrow, since they "
                    "take the heterogeneity as known. A Bayesian fit allows for its uncertainty."
                )
            )
        vanishing = self.vanishing_errors() & (self.beta[: len(se)] != 0) | np.isnan(se) | (not se.any())
        vanishing &= ~self.uncertainty.lacks_error(self.coefficient_rows)
        if vanishing.any():
            remedy = "a Bayesian fit" if np.isnan(df).all() else f"{option('vcov', 'model')} or a Bayesian fit"
            notices.append(
                InferenceWarning(
                    f"The standard error of {quoted(names[vanishing])} is zero or undefined, because the studies leave "
                    f"no residual variation to estimate it from. Do not use it; try {remedy}."
                )
            )
        return notices

    @property
    def notices(self) -> list[Warning]:
        return [*map(DataWarning, self.design.data.notices), *self.fit_notices()]


def support_notices(design: Design, uncertainty: Uncertainty, support: Support | None) -> list[Warning]:
    """The warnings for a fit with these errors, whose weight lies on the studies of `support`."""
    if support is not None and support.n_studies == 1:
        consequence = (
            "No clustered or bootstrap standard error exists, so none is given, and no interval or p-value."
            if uncertainty.clustered
            else "One study cannot show how much the result would vary from study to study."
        )
        return [_with_advice(f"A single study carries all the weight. {consequence}")]
    if not uncertainty.clustered:
        if support is None or not uncertainty.has_estimated_scale:
            return []
        consequence = "this error is too small if true effects vary between studies"
        return _dominant_study_notices(np.array(design.estimated), support, True, consequence)
    names, notices = np.array(design.estimated), []
    lacking = np.zeros(len(names), dtype=bool) if support is None else support.lacks_error(np.eye(len(names)))
    lone = lone_in_design(design)
    if lone.any():
        notices.append(_lone_study_notice(design, names[lone & lacking], names[lone & ~lacking]))
    if (lacking & ~lone).any():
        notices.append(
            _with_advice(
                f"No clustered or bootstrap standard error exists for {quoted(names[lacking & ~lone])}, so none is "
                "given: each part of the estimate rests on a single study, which leaves no residual variation."
            )
        )
    if support is not None and not lone.any():
        notices += _understated_notices(names, ~lacking, uncertainty, support)
    return notices


def _lone_study_notice(design: Design, without_error: np.ndarray, understated: np.ndarray) -> Warning:
    """One warning that names the studies which alone determine part of the fit, and says what follows for each term."""
    sentences = [
        f"{_describe_lone_studies(design)}. Clustered and bootstrap errors cannot measure the variation of a part of "
        "the fit that rests on a single study."
    ]
    if len(without_error):
        sentences.append(f"No standard error is given for {quoted(without_error)}.")
    if len(understated):
        subject = "error of {} is" if len(understated) == 1 else "errors of {} are"
        sentences.append(f"The standard {subject.format(quoted(understated))} too small.")
    return _with_advice(" ".join(sentences))


def _describe_lone_studies(design: Design) -> str:
    """The studies that alone determine a combination of the coefficients, each with its category if it has one."""
    groups, clauses = Groups(design.sizes), []
    moderators = design.data._internals.table[moderators_of(design)].iloc[design.order]
    categories = [column for _, column in moderators.items() if not is_numeric_dtype(column) or column.nunique() == 2]
    for study in np.flatnonzero(lone_studies(design, _FULL_LEVERAGE)):
        inside = groups.codes == study
        found_only_here = [
            f"{column.name} = {label_text(value) if is_numeric_dtype(column) else quoted([value])}"
            for column in categories
            for value in column[inside & ~column.isin(column[~inside]).to_numpy()].unique()
        ]
        what = f"has {listing(found_only_here, 3)}" if found_only_here else "determines part of the regression"
        clauses.append(f"only study {quoted([design.labels[study]])} {what}")
    text = listing(clauses, 5) or "only one study determines part of the regression"
    return text[0].upper() + text[1:]


def _understated_notices(
    names: np.ndarray, has_error: np.ndarray, uncertainty: Uncertainty, support: Support
) -> list[Warning]:
    """A warning of errors that are too small under the estimator's weights, though the design alone is sound."""
    rows = np.eye(len(names))
    if (partly := has_error & (support.lone_share(rows) > _NOTABLE_SHARE)).any():
        return [
            _with_advice(
                f"Under these weights, part of {quoted(names[partly])} rests on a single study, whose variation "
                "clustered and bootstrap errors leave out: the error is too small."
            )
        ]
    if uncertainty.allows_for_leverage:
        return []
    return _dominant_study_notices(names, support, has_error, "this clustered error is too small")


def _dominant_study_notices(
    names: np.ndarray, support: Support, among: np.ndarray | bool, consequence: str
) -> list[Warning]:
    """A warning if one study has nearly all the variance of any of the coefficients that `among` marks."""
    dominated = among & (support.largest_share(np.eye(len(names))) > _DOMINANT_SHARE)
    if not dominated.any():
        return []
    return [
        _with_advice(
            f"One study carries nearly all the weight in {quoted(names[dominated])}. The fit follows it so closely "
            f"that its residuals are near zero, and {consequence}."
        )
    ]


def _with_advice(text: str) -> Warning:
    return InferenceWarning(f"{text} Use a full model, such as {call('fit_reml')} or {call('fit_bayes')}.")
