"""The coefficients of a frequentist fit with their uncertainty, and the tests and warnings that follow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtr

from bayes2sre.core.covariance import Covariance, ModelCovariance, Values
from bayes2sre.core.log_link import TrueValues
from bayes2sre.data.links import NEEDS_ZERO, refuse_under_link
from bayes2sre.errors import DataWarning, InferenceWarning
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.support_notices import support_notices
from bayes2sre.frequentist.uncertainty import (
    Resampler,
    Uncertainty,
)
from bayes2sre.results.internals import FitInternals
from bayes2sre.results.samples import sample_of
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted


@dataclass(eq=False, kw_only=True)
class FrequentistInternals(FitInternals):
    """The state behind a `FrequentistFit`."""

    beta: np.ndarray
    uncertainty: Uncertainty
    resampler: Resampler | None
    """What reruns the estimator on other sets of studies, or None if it cannot be rerun as a whole."""
    positive: dict[str, float]
    """The parameters beside the coefficients, all of which are positive: sds, selection weights and the like."""
    fitted_covariance: Covariance | None = None
    """For the mean under a link, the covariance of the rows at the fitted sds, if the estimator has them."""
    level_effects: Values = 0.0
    """Each row's sum of the additional random effects."""

    def pooled_with_df(self) -> np.ndarray:
        """The pooled mean, its standard error and the degrees of freedom of its t interval."""
        return np.ravel(self.contrasts(self.design.average[None]))

    def contrasts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, standard error and degrees of freedom of each contrast in `rows`."""
        distinct, position = np.unique(rows, axis=0, return_inverse=True)
        df = np.array([self.uncertainty.df(row) for row in distinct])[position.ravel()]
        return rows @ self.beta, self.uncertainty.errors(rows), df

    @cached_property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.contrasts(np.eye(len(self.beta)))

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
        min_se = 1e-7 * self.design.data.standard_errors.min() / np.abs(self.design.matrix).max(axis=0)
        return ~(self.coefficients[1] > min_se)

    def true_values(self) -> TrueValues:
        """A method that does not model the heterogeneity of the rows borrows that of REML, without terms in `se`."""
        sample, covariance, beta = sample_of(self.design, 0.5), self.fitted_covariance, self.beta
        if covariance is None:
            sample = replace(sample, x=sample.x[self.design.without_se])
            solution = Likelihood()(sample)
            covariance, beta = solution.working, solution.beta
        assert isinstance(covariance, ModelCovariance)
        return TrueValues(covariance, sample.y, sample.fitted(beta), self.level_effects)

    def fit_notices(self) -> list[Warning]:
        """The warnings about the fit, without those about its data."""
        _, se, df = self.coefficients
        names, notices = np.array(self.design.names), [*self.own_notices, *self.uncertainty.notices]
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
        vanishing = self.vanishing_errors() & (self.beta != 0) | np.isnan(se) | (not se.any())
        vanishing &= ~self.uncertainty.lacks_error(np.eye(len(se)))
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
