"""The result of a frequentist estimator."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc, stdtrit

from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.hazards import extreme_errors
from bayes2sre.data.metadata import MetaData, has_errors
from bayes2sre.errors import ConvergenceError, DataError, InferenceWarning, WarningKind, emit
from bayes2sre.frequentist.degeneracy import pooled_notices
from bayes2sre.frequentist.internals import FrequentistInternals, Refitted
from bayes2sre.frequentist.solution import Estimator, Solution
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.uncertainty import (
    VCOV_CHOICES,
    Resampler,
    Uncertainty,
    analytic,
    chosen_vcov,
    unused_resampling_options,
    wild_bootstrap,
)
from bayes2sre.results.fit import Fit
from bayes2sre.results.link import link_notices
from bayes2sre.results.printable import at_level, jsonable
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.advice import call, option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import quoted


class FrequentistFit(Fit):
    """The result of a frequentist estimator: coefficients with a covariance, and estimates of heterogeneity.

    A heterogeneity sd has no standard error unless the method gives one.
    """

    _internals: FrequentistInternals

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
        if design.offsets:
            beta, uncertainty = _with_offsets(beta, design), uncertainty.with_offsets(len(design.names))
        internals = FrequentistInternals(
            design=design,
            assumptions=assumptions,
            details=list(details),
            own_notices=list(notices),
            beta=beta,
            uncertainty=uncertainty,
            resampler=resampler,
            positive={name: float(value) for name, value in (sds or {}).items()},
        )
        super().__init__(internals, method)
        self._positive_se = dict(positive_se or {})
        self._shares: np.ndarray | None = None
        self._has_own_smearing = False
        self.statistics.update(uncertainty.statistics)

    @property
    def pooled_weights(self) -> pd.Series | None:
        """Each row's share in the pooled mean: their products with the estimates sum to it, and some may be negative.

        None for an estimator that is no weighted sum of the rows, and with an offset.
        """
        return None if self._shares is None else pd.Series(self._shares, self.data.rows, name="pooled_weight")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        root = self._internals.uncertainty.root
        root = np.where(self._internals.uncertainty.lacks_error(np.eye(len(root)))[:, None], np.nan, root)
        names = self._design.estimated
        return pd.DataFrame(root[: len(names)] @ root[: len(names)].T, index=names, columns=names)

    def coefficient_tests(self) -> pd.DataFrame:
        """Test each coefficient against zero.

        Returns
        -------
        pandas.DataFrame
            Each coefficient's t-statistic, degrees of freedom and two-sided p-value. Under a link the intercept has no
            test, since a log of 0 is merely one unit of the data.
        """
        estimate, se, df = self._internals.coefficients
        rows = self._internals.coefficient_rows
        untested = self._internals.vanishing_errors() | self._design.depends_on_units(rows)
        t = estimate / np.where(untested, np.nan, se)
        table = {"estimate": estimate, "se": se, "t": t, "df": df, "p": self._internals.p_values(rows, t, df)}
        return pd.DataFrame(table, index=pd.Index(self._design.estimated, name="parameter"))

    @documented
    def bootstrap(self, replicates: int = 1000, random_seed: int | None = 0) -> Self:
        """Replace the coefficients' standard errors by those from resampling whole studies.

        Returns
        -------
        FrequentistFit
            A copy of this fit with the new errors.
        """
        if self._internals.resampler is None:
            raise DataError(
                f"'{self.method}' cannot be resampled as a whole. Fit its parts with {option('vcov', 'bootstrap')}."
            )
        fit = at_level(self, self._level)  # A copy, with internals of its own.
        fit._internals.uncertainty = self._internals.resampler.bootstrap(replicates, random_seed)
        if (repeat := self._internals.repeat) is not None:
            fit._internals.repeat = partial(repeat, vcov="bootstrap", replicates=replicates, random_seed=random_seed)
        fit.statistics = self.statistics | fit._internals.uncertainty.statistics
        vars(fit._internals).pop("coefficients", None)
        emit(fit._internals.uncertainty.notices)
        return fit

    def _against_zero(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        estimate, se, df = self._internals.contrasts(rows)
        return {"p": self._internals.p_values(rows, estimate / np.where(se > 1e-9 * np.abs(estimate), se, np.nan), df)}

    def _joint_test(self, rows: np.ndarray, values: np.ndarray, names: list[str]) -> dict[str, float]:
        uncertainty, name = self._internals.uncertainty, quoted(names, 5)
        result = uncertainty.wald(rows, self._internals.beta, values)
        if len(rows) == 1 and uncertainty.inversion and not uncertainty.lacks_error(rows[0]):
            result["p"] = uncertainty.inversion.p(rows[0], values[0])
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

    def _summary(self, level: float) -> pd.DataFrame:
        estimate, se, df = self._internals.coefficients
        half = stdtrit(df, (1 + level) / 2) * se
        limits = self._internals.limits(self._internals.coefficient_rows, level, estimate, half)
        rows = list(zip(estimate, se, *limits, strict=True))
        for name, value in self._internals.positive.items():
            error = self._positive_se.get(name, np.nan)
            # An interval on the log scale stays positive.
            factor = np.exp(min(stdtrit(df[0], (1 + level) / 2) * error / value, 700)) if value > 0 else np.nan
            rows.append((value, error, value / factor, value * float(factor)))
        return pd.DataFrame(rows, index=[*self._design.estimated, *self._internals.positive], columns=SUMMARY_COLUMNS)

    def _predict(self, rows: np.ndarray, level: float, newdata: Any = None) -> np.ndarray:
        estimate, se, df = self._internals.contrasts(rows)
        quantile = stdtrit(df, (1 + level) / 2)
        heterogeneity = self._internals.heterogeneity(rows)
        half, wide = quantile * se, quantile * np.sqrt(se**2 + heterogeneity)
        return np.column_stack(
            [estimate, se, *self._internals.limits(rows, level, estimate, half), estimate - wide, estimate + wide]
        )

    def _heading(self) -> dict[str, list[str]]:
        return super()._heading() | {"errors": [f"Standard errors: {self._internals.uncertainty.words}"]}

    def _findings(self) -> list[str]:
        lines = super()._findings()
        if self.data.link and self._internals.fitted_covariance is None and not self._has_own_smearing:
            lines.append("This method gives the median. The mean is that times the ratio of the two under REML.")
        return lines


_Fit = TypeVar("_Fit", bound=FrequentistFit)


def finish(fit: _Fit, *notices: Warning, corrects: bool = False) -> _Fit:
    """Add the last warnings to a new fit, check its pooled mean, and issue all of its warnings.

    Every fitting function ends with this. `corrects` marks a correction for publication bias.
    """
    design = fit._internals.design
    fit._internals.corrects = corrects or design.is_evaluated_at_zero_se
    fit._internals.own_notices += [*notices, *pooled_notices(design, design.average @ fit._internals.beta, corrects)]
    if fit._internals.fitted_covariance is not None and not corrects:
        fit._internals.own_notices += link_notices(design, fit._internals.true_values)
    if not has_errors(design.data) and fit._internals.positive.get("sigma_mu") == 0:
        text = (
            "The within-study sd is estimated at 0, and there are no standard errors, so differences within a study "
            f"are taken to be exact. A slope that rests on them is far too certain: use {call('fit_bayes')}."
        )
        fit._internals.own_notices.append(InferenceWarning(text, kind=WarningKind.DEGENERATE_VARIANCE))
    emit(fit._internals.fit_notices())
    return fit


def record_pooled_weights(fit: FrequentistFit, influence: np.ndarray) -> None:
    """Give a fit its `pooled_weights`, where its coefficients are `influence @ y` in the sample's order of rows."""
    design = fit._internals.design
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


def _with_offsets(beta: np.ndarray, design: Design) -> np.ndarray:
    """Estimated coefficients, followed by a 1 for each offset."""
    return np.concatenate([beta, np.ones((*beta.shape[:-1], len(design.offsets)))], axis=-1)


def _coefficients_by(estimator: Estimator, design: Design, sample: Sample) -> np.ndarray:
    """The estimator's coefficients for the design's columns, without any that it adds itself."""
    return _with_offsets(estimator(sample).beta[..., : sample.x.shape[-2]], design)


def _refitted(estimator: Estimator, vcov: str, sample: Sample) -> Refitted:
    solution = estimator(sample)
    return Refitted(solution.beta, analytic(solution.sample(sample), solution, vcov), solution.sds, solution)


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
    vcov = chosen_vcov(vcov, "model" if used.groups.all_single else "CR2", (*VCOV_CHOICES, "wild"))
    if vcov == "wild" and design.offsets:
        raise DataError(f"The wild bootstrap takes no offset. Use {option('vcov', 'CR2')}.")
    support = Support.of(used, solution) if solution.profile is None else None
    resampler = Resampler(sample, partial(_coefficients_by, estimator, design), batched, support)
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
        notices=[*map(InferenceWarning, solution.notes), *unused_resampling_options(vcov, replicates, random_seed)],
        resampler=resampler,
    )
    models_each_row = "sigma_mu" in solution.sds or design.slopes or (solution.sds and sample.groups.all_single)
    if design.data.link and models_each_row and solution.fitted_to is None:
        fit._internals.fitted_covariance = solution.working
    fit._internals.rho = sample.rho
    fit._internals.refit = partial(_refitted, estimator, "CR2" if vcov in ("bootstrap", "wild") else vcov)
    if len(used.y) == len(sample.y) and solution.profile is None and not design.offsets:
        record_pooled_weights(fit, solution.influence[reported])
    fit.statistics.update({name: np.asarray(value).item() for name, value in solution.statistics.items()})
    if "Q" in fit.statistics:
        q, df = fit.statistics["Q"], int(fit.statistics["Q_df"])
        fit.statistics.update(Q_df=df, Q_p=float(chdtrc(df, q)), I2=max(0.0, 1 - df / q) if q > 0 else 0.0)
    return fit
