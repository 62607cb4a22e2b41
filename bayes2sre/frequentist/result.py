"""The result of a frequentist estimator."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc, stdtr, stdtrit

from bayes2sre.core.covariance import Covariance
from bayes2sre.core.log_link import Smearing, TrueValues
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import Design, Term
from bayes2sre.data.hazards import extreme_errors
from bayes2sre.data.links import NEEDS_ZERO, refuse_under_link
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import ConvergenceError, DataError, DataWarning, InferenceWarning, check_choice, emit
from bayes2sre.frequentist.degeneracy import pooled_notices
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.solution import Estimator, Solution
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.support_notices import support_notices
from bayes2sre.frequentist.uncertainty import VCOV_CHOICES, Resampler, Uncertainty, analytic, wild_bootstrap
from bayes2sre.results.fit import Fit
from bayes2sre.results.link_checks import link_notices
from bayes2sre.results.plain_values import jsonable
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.results.samples import sample_of
from bayes2sre.results.view import FitView
from bayes2sre.text.advice import call, option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import quoted

_HETEROGENEITY_SDS = ("sigma_total", "sigma_eta", "sigma_mu")


class FrequentistFit(Fit):
    """The result of a frequentist estimator: coefficients with a covariance, and estimates of heterogeneity.

    A heterogeneity sd has no standard error unless the method gives one.
    """

    def __init__(
        self,
        design: Design,
        method: str,
        beta: np.ndarray,
        uncertainty: Uncertainty,
        *,
        sds: Mapping[str, Any] | None = None,
        assumptions: str = "",
        details: Iterable[str] = (),
        notices: Iterable[Warning] = (),
        resampler: Resampler | None = None,
        positive_se: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(design, method, details, notices, assumptions)
        self._beta, self._resampler, self._uncertainty = beta, resampler, uncertainty
        # The parameters beside the coefficients, all of which are positive: sds, selection weights and the like.
        self._positive = {name: float(value) for name, value in (sds or {}).items()}
        self._positive_se = dict(positive_se or {})
        self._shares: np.ndarray | None = None
        self._corrects = False
        # For the mean under a link: the covariance of the rows at the fitted sds, if the estimator has them.
        self._fitted_covariance: Covariance | None = None
        self._has_own_smearing = False
        self.statistics.update(uncertainty.statistics)

    @property
    def pooled_weights(self) -> pd.Series | None:
        """Each row's share in the pooled mean: their products with the estimates sum to it, and some may be negative.

        None for an estimator that is no weighted sum of the rows.
        """
        return None if self._shares is None else pd.Series(self._shares, self.data.rows, name="pooled_weight")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        root = self._uncertainty.root
        root = np.where(self._uncertainty.lacks_error(np.eye(len(root)))[:, None], np.nan, root)
        return pd.DataFrame(root @ root.T, index=self._design.names, columns=self._design.names)

    def coefficient_tests(self) -> pd.DataFrame:
        """Test each coefficient against zero.

        Returns
        -------
        pandas.DataFrame
            Each coefficient's t-statistic, degrees of freedom and two-sided p-value. Under a link the intercept has no
            test, since a log of 0 is merely one unit of the data.
        """
        estimate, se, df = self._coefficients
        untested = self._vanishing_errors() | self._design.depends_on_units(np.eye(len(se)))
        t = estimate / np.where(untested, np.nan, se)
        table = {"estimate": estimate, "se": se, "t": t, "df": df, "p": self._p_values(np.eye(len(t)), t, df)}
        return pd.DataFrame(table, index=pd.Index(self._design.names, name="parameter"))

    @documented
    def bootstrap(self, replicates: int = 1000, random_seed: int | None = 0) -> Self:
        """Replace the coefficients' standard errors by those from resampling whole studies.

        Returns
        -------
        FrequentistFit
            A copy of this fit with the new errors.
        """
        if self._resampler is None:
            raise DataError(
                f"'{self.method}' cannot be resampled as a whole. Fit its parts with {option('vcov', 'bootstrap')}."
            )
        fit = copy.copy(self)
        fit._uncertainty = self._resampler.bootstrap(replicates, random_seed)
        fit.statistics = self.statistics | fit._uncertainty.statistics
        fit.__dict__.pop("_coefficients", None)
        emit(fit._uncertainty.notices)
        return fit

    def _pooled_test(self) -> list[float]:
        """The t-statistic and p-value of the pooled mean."""
        refuse_under_link(self.data, NEEDS_ZERO)
        (estimate,), (se,), (df,) = self._contrasts(self._design.average[None])
        t = estimate / se if se > 1e-7 * self.data.standard_errors.min() else np.nan
        return [t, *self._p_values(self._design.average[None], np.array([t]), df)]

    def _against_zero(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        estimate, se, df = self._contrasts(rows)
        return {"p": self._p_values(rows, estimate / np.where(se > 1e-9 * np.abs(estimate), se, np.nan), df)}

    def _p_values(self, rows: np.ndarray, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        """The two-sided p-value of each contrast in `rows`: from its t, or by the test that replaces the t-test."""
        inversion = self._uncertainty.inversion
        if inversion is None:
            return 2 * stdtr(df, -np.abs(t))
        untested = self._uncertainty.lacks_error(rows) | self._design.depends_on_units(rows)
        return np.where(untested, np.nan, list(map(inversion.p, rows)))

    def _limits(self, rows: np.ndarray, level: float, estimate: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The lower and upper limits of each contrast: `estimate` ± `half`, or found by inverting a test."""
        if (inversion := self._uncertainty.inversion) is None:
            return np.array([estimate - half, estimate + half])
        limits = np.reshape([inversion.limits(row, level) for row in rows], (-1, 2)).T
        return np.where(self._uncertainty.lacks_error(rows), np.nan, limits)

    def _joint_test(self, rows: np.ndarray, terms: list[Term]) -> dict[str, float]:
        result, name = self._uncertainty.wald(rows, self._beta), quoted((term.name for term in terms), 5)
        if len(rows) == 1 and self._uncertainty.inversion and not self._uncertainty.lacks_error(rows[0]):
            result["p"] = self._uncertainty.inversion.p(rows[0])
        if np.isnan(result["p"]):
            note = f"There are too few studies to test {name} with clustered errors."
            emit([InferenceWarning(f"{note} Test fewer terms, or use {call('fit_reml')} or {call('fit_bayes')}.")])
        elif result["df_denominator"] < 4:
            emit([InferenceWarning(f"The test of {name} has fewer than 4 degrees of freedom, and is unreliable.")])
        return result

    def _table(self) -> pd.DataFrame:
        table = super()._table()
        return table if self.data.link and not self._slopes else table.assign(p=self.coefficient_tests()["p"])

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        return super().to_dict(level) | jsonable({"coefficient_tests": self.coefficient_tests()[["t", "df", "p"]]})

    def _contrasts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, standard error and degrees of freedom of each contrast in `rows`."""
        distinct, position = np.unique(rows, axis=0, return_inverse=True)
        df = np.array([self._uncertainty.df(row) for row in distinct])[position.ravel()]
        return rows @ self._beta, self._uncertainty.errors(rows), df

    @cached_property
    def _coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._contrasts(np.eye(len(self._beta)))

    def _summary(self, level: float) -> pd.DataFrame:
        estimate, se, df = self._coefficients
        half = stdtrit(df, (1 + level) / 2) * se
        rows = list(zip(estimate, se, *self._limits(np.eye(len(se)), level, estimate, half), strict=True))
        for name, value in self._positive.items():
            error = self._positive_se.get(name, np.nan)
            # An interval on the log scale stays positive.
            factor = np.exp(min(stdtrit(df[0], (1 + level) / 2) * error / value, 700)) if value > 0 else np.nan
            rows.append((value, error, value / factor, value * float(factor)))
        return pd.DataFrame(rows, index=[*self._design.names, *self._positive], columns=SUMMARY_COLUMNS)

    def _predict(self, rows: np.ndarray, level: float, newdata: Any = None) -> np.ndarray:
        estimate, se, df = self._contrasts(rows)
        quantile = stdtrit(df, (1 + level) / 2)
        half, wide = quantile * se, quantile * np.sqrt(se**2 + self._heterogeneity_variance())
        return np.column_stack(
            [estimate, se, *self._limits(rows, level, estimate, half), estimate - wide, estimate + wide]
        )

    def _true_values(self) -> TrueValues:
        """A method that does not model the heterogeneity of the rows borrows that of REML, without terms in `se`."""
        sample, covariance, beta = sample_of(self._design, 0.5), self._fitted_covariance, self._beta
        if covariance is None:
            sample = replace(sample, x=sample.x[self._design.without_se])
            solution = Likelihood()(sample)
            covariance, beta = solution.working(sample), solution.beta
        return TrueValues(covariance, sample.y, sample.fitted(beta))

    def _heterogeneity_variance(self) -> float:
        """The total variance of the true effects, or NaN for a method that estimates none."""
        components = {*_HETEROGENEITY_SDS, *(level.parameter for level in self._design.levels)}
        sds = [value for name, value in self._positive.items() if name in components]
        return float(np.sum(np.square(sds))) if sds else np.nan

    def _heading(self) -> dict[str, list[str]]:
        return super()._heading() | {"errors": [f"Standard errors: {self._uncertainty.words}"]}

    def _findings(self) -> list[str]:
        lines = super()._findings()
        if self.data.link and self._fitted_covariance is None and not self._has_own_smearing:
            lines.append("This method gives the median. The mean is that times the ratio of the two under REML.")
        return lines

    def _vanishing_errors(self) -> np.ndarray:
        """Which coefficients have a standard error that is undefined, or zero but for rounding."""
        min_se = 1e-7 * self.data.standard_errors.min() / np.abs(self._design.matrix).max(axis=0)
        return ~(self._coefficients[1] > min_se)

    def _fit_notices(self) -> list[Warning]:
        """The warnings about the fit, without those about its data."""
        _, se, df = self._coefficients
        names, notices = np.array(self._design.names), [*self._notices, *self._uncertainty.notices]
        if (few := df < 4).any():
            notices.append(
                InferenceWarning(
                    f"The interval of {quoted(names[few])} has fewer than 4 degrees of freedom: it rests on very few "
                    "studies, and may not have its stated coverage."
                )
            )
        support = self._uncertainty.support or (self._resampler.support if self._resampler else None)
        notices += support_notices(self._design, self._uncertainty, support)
        if not self._uncertainty.clustered and self._positive and np.isinf(df).all() and self.data.n_groups < 10:
            notices.append(
                InferenceWarning(
                    f"With {self.data.n_groups} studies these normal intervals are too narrow, since they take the "
                    "heterogeneity as known. A Bayesian fit allows for its uncertainty."
                )
            )
        vanishing = self._vanishing_errors() & (self._beta != 0) | np.isnan(se) | (not se.any())
        vanishing &= ~self._uncertainty.lacks_error(np.eye(len(se)))
        if vanishing.any():
            remedy = "a Bayesian fit" if np.isnan(df).all() else f"{option('vcov', 'model')} or a Bayesian fit"
            notices.append(
                InferenceWarning(
                    f"The standard error of {quoted(names[vanishing])} is zero or undefined, because the studies leave "
                    f"no residual variation to estimate it from. Do not use it; try {remedy}."
                )
            )
        return notices

    def _all_notices(self) -> list[Warning]:
        return [*map(DataWarning, self.data.notices), *self._fit_notices()]

    def _add_notices(self, notices: Iterable[Warning]) -> None:
        self._notices += notices

    def _set_smearing(self, smearing: Smearing) -> None:
        """Under a link, fix the ratio of the mean to the median, for a fit that is made from others."""
        self._smearing, self._has_own_smearing = smearing, True

    def _add_detail(self, line: str) -> None:
        """Add a line to the printed heading."""
        self._details.append(line)


_Fit = TypeVar("_Fit", bound=FrequentistFit)


def finish(fit: _Fit, *notices: Warning, corrects: bool = False) -> _Fit:
    """Add the last warnings to a new fit, check its pooled mean, and issue all of its warnings.

    Every fitting function ends with this. `corrects` marks a correction for publication bias.
    """
    design = FitView(fit).design
    fit._corrects = corrects or design.is_evaluated_at_zero_se
    fit._add_notices([*notices, *pooled_notices(design, design.average @ fit._beta, corrects)])
    if fit._fitted_covariance is not None and not corrects:
        fit._add_notices(link_notices(design, fit._true_values))
    emit(fit._fit_notices())
    return fit


def record_pooled_weights(fit: FrequentistFit, influence: np.ndarray) -> None:
    """Give a fit its `pooled_weights`, where its coefficients are `influence @ y` in the sample's order of rows."""
    design = FitView(fit).design
    fit._shares = design.in_data_order(design.average @ influence)


def solve(data: MetaData, sample: Sample, estimator: Estimator, method: str, advice: str = "") -> Solution:
    """Run an estimator, and turn a numerical failure into an error that names `method` and the likely cause."""
    try:
        solution = estimator(sample)
    except np.linalg.LinAlgError:
        solution = None
    if solution is None or not np.isfinite(solution.influence).all():
        cause = extreme_errors(data) or "The moderators are collinear in the rows that it gives weight to."
        raise DataError(f"{method} cannot be fitted: its weights cannot determine the coefficients. {cause}")
    if not np.isfinite(solution.beta).all():
        raise ConvergenceError(f"{method} did not converge. {advice}".strip())
    return solution


def _coefficients_by(estimator: Estimator, sample: Sample) -> np.ndarray:
    """The estimator's coefficients for the design's columns, without any that it adds itself."""
    return estimator(sample).beta[..., : sample.x.shape[-2]]


def assemble(
    design: Design,
    sample: Sample,
    estimator: Estimator,
    method: str,
    vcov: str | None,
    replicates: int,
    random_seed: int | None,
    *,
    assumptions: str = "",
    details: Sequence[str] = (),
    solution: Solution | None = None,
    batched: bool = True,
    kind: Any = FrequentistFit,
) -> Any:
    """Run a linear estimator, and make a fit of class `kind` with standard errors.

    They are clustered by default, unless every study has one row. `solution` saves running the estimator again, and
    `batched` says that it can fit many bootstrap replicates at once. The caller must still `finish` the fit.
    """
    solution = solution or solve(design.data, sample, estimator, method)
    used = solution.sample(sample)
    reported = slice(len(design.names))
    vcov = vcov or ("model" if used.groups.all_single else "CR2")
    check_choice("vcov", vcov, (*VCOV_CHOICES, "wild"))
    support = Support.of(used, solution) if solution.profile is None else None
    resampler = Resampler(sample, partial(_coefficients_by, estimator), batched, support)
    if vcov == "bootstrap":
        uncertainty = resampler.bootstrap(replicates, random_seed)
    else:
        if vcov == "wild":
            whole = wild_bootstrap(used, solution, replicates, random_seed)
        else:
            whole = analytic(used, solution, vcov)
        uncertainty = replace(whole, root=whole.root[reported])
    fit = kind(
        design,
        method,
        solution.beta[reported],
        uncertainty,
        sds=solution.sds,
        assumptions=assumptions,
        details=details,
        resampler=resampler,
    )
    fit._add_notices(map(InferenceWarning, solution.notes))
    models_each_row = "sigma_mu" in solution.sds or (solution.sds and sample.groups.all_single)
    if design.data.link and models_each_row and solution.fitted_to is None:
        fit._fitted_covariance = solution.working(sample)
    if len(used.y) == len(sample.y) and solution.profile is None:
        record_pooled_weights(fit, solution.influence[reported])
    fit.statistics.update({name: np.asarray(value).item() for name, value in solution.statistics.items()})
    if "Q" in fit.statistics:
        q, df = fit.statistics["Q"], int(fit.statistics["Q_df"])
        fit.statistics.update(Q_df=df, Q_p=float(chdtrc(df, q)), I2=max(0.0, 1 - df / q) if q > 0 else 0.0)
    return fit
