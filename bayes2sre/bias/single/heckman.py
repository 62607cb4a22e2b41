"""Heckman's two steps, for a table that also lists the studies left out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.groups import Groups
from bayes2sre.core.linear import influence_of, invert, square_root
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.reading.reader import read_with_unreported
from bayes2sre.data.reading.sources import Source
from bayes2sre.errors import ConvergenceError, DataError, InferenceWarning
from bayes2sre.frequentist.result import FrequentistFit, finish
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.uncertainty import Resampler, Uncertainty, chosen_vcov
from bayes2sre.text.docstrings import documented


def _inverse_mills(index: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (index**2 + LOG_2PI) - log_ndtr(index))


def _probit(z: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probit's coefficients, their covariance, and each row's influence on them.

    The likelihood is concave, so Newton's method needs no safeguard.
    """
    signs, gamma = np.where(kept, 1.0, -1.0), np.zeros(len(z))
    for _ in range(50):
        index = signs * (gamma @ z)
        ratio = _inverse_mills(index)
        cov = invert((z * ratio * (ratio + index)) @ z.T)
        influence = cov @ (z * signs * ratio)
        step = influence.sum(axis=1)
        gamma = gamma + step
        if np.abs(step @ z).max() < 1e-10:
            return gamma, cov, influence
        if not np.isfinite(step).all():
            break
    raise ConvergenceError(
        "The selection equation has no maximum: a moderator predicts exactly which rows are reported."
    )


@dataclass(frozen=True)
class _Estimates:
    """The results of both steps."""

    beta: np.ndarray
    """The coefficients of the effect, and last that of the inverse Mills ratio."""
    cov: np.ndarray
    """Their covariance, corrected for the first step."""
    gamma: np.ndarray
    """The coefficients of the probit."""
    gamma_se: np.ndarray
    sigma: float
    """The residual sd that the estimates would have without selection."""
    support: Support


@dataclass(frozen=True)
class _TwoSteps:
    """Heckman's estimator on one sample.

    `Sample.x` holds the effect's columns and then the selection's; `y` is NaN where a row was left out.
    """

    sample: Sample
    p: int
    """The number of columns of the effect."""

    def fit(self, clustered: bool) -> _Estimates:
        """Run the probit and then least squares. The covariance is Heckman's, or else `clustered` by study."""
        kept, z = np.isfinite(self.sample.y), self.sample.x[self.p :]
        gamma, gamma_cov, gamma_influence = _probit(z, kept)
        index = gamma @ z[:, kept]
        ratio = _inverse_mills(index)
        x = np.vstack([self.sample.x[: self.p, kept], ratio])
        influence = influence_of(x, x)
        beta = influence @ self.sample.y[kept]
        residuals, curvature = self.sample.y[kept] - beta @ x, ratio * (ratio + index)
        variance = np.mean(residuals**2) + beta[-1] ** 2 * curvature.mean()
        # How the second step moves with the first step's coefficients.
        carried = beta[-1] * (influence * curvature) @ z[:, kept].T
        if clustered:
            scores = carried @ gamma_influence
            scores[:, kept] += influence * residuals
            totals = self.sample.groups.sum(scores)
            cov = totals @ totals.T * totals.shape[1] / (totals.shape[1] - 1)
        else:
            cov = (influence * (variance - beta[-1] ** 2 * curvature)) @ influence.T + carried @ gamma_cov @ carried.T
        support = Support(self.sample.take_rows(kept).groups, influence)
        return _Estimates(beta, cov, gamma, np.sqrt(np.diag(gamma_cov)), float(np.sqrt(variance)), support)


def _refit(p: int, sample: Sample) -> np.ndarray:
    return _TwoSteps(sample, p).fit(clustered=False).beta[:p]


@documented
def fit_heckman(
    source: Source,
    formula: str = "~ 1",
    *,
    selection: str,
    estimate: str | None = None,
    group: str | None = None,
    vcov: str | None = None,
    **read_options: Any,
) -> FrequentistFit:
    """Correct for unreported estimates by Heckman's two steps, from a table that lists the studies without one.

    Parameters
    ----------
    source : DataFrame, path or file
        The table, in which the studies that report no estimate have a blank one.
    selection : str
        The formula of the probit for whether a row reports an estimate.
    estimate : str
        The column of estimates.
    group : str
        The column that names each row's study.
    vcov : {"model", "CR1"}
        Heckman's standard errors, or ones that are clustered by `group`. Both allow for the first step.
    **read_options
        Further options of `read`, such as `where`.

    Returns
    -------
    FrequentistFit
        The fit, whose `pooled()` is the corrected mean.

    Notes
    -----
    The second step is least squares with the inverse Mills ratio (Heckman 1979).
    """
    if isinstance(source, MetaData):
        raise DataError("Heckman's method needs the rows without an estimate, which read drops. Pass the table itself.")
    everything = read_with_unreported(source, estimate, group, **read_options)
    estimate = everything.columns["estimate"]
    for text in (formula, selection):
        design = build_design(everything, text)
        if design.has_error_terms:
            raise DataError("Heckman's formulas cannot use se, which the rows left out do not have.")
        everything = design.data
    kept = np.isfinite(everything.estimates)
    if kept.all() or not kept.any():
        raise DataError(f"Heckman's method needs some rows with a value in {estimate!r}, and some with it blank.")
    outcome, selection_design = build_design(everything, formula), build_design(everything, selection)
    reported = build_design(everything.subset(kept), formula)
    if reported.names != outcome.names:
        raise DataError("A category in the formula has no reported estimate, so its effect cannot be estimated.")
    order, p = outcome.order, len(outcome.names)
    columns = np.hstack([outcome.matrix, selection_design.matrix])[order].T
    sample = Sample(
        everything.estimates[order], np.ones(len(order)), columns, Groups(outcome.sizes), 0.0 * outcome.sizes
    )
    vcov = chosen_vcov(vcov, "model" if sample.groups.all_single else "CR1", ("model", "CR1"))
    found = _TwoSteps(sample, p).fit(clustered=vcov == "CR1")
    beta, cov, support = found.beta, found.cov, found.support
    if not np.isfinite(cov).all() or kept.sum() <= p + 1:
        raise DataError("The inverse Mills ratio is collinear with the moderators. Add a predictor of selection.")

    root = square_root(cov)[:p]
    words = "corrected for the first step"
    if vcov == "CR1":
        uncertainty = Uncertainty.between_studies(root, support, f"{words}, clustered by study")
    else:
        uncertainty = Uncertainty.with_df(root, np.inf, words)
    notices = []
    if set(selection_design.names) <= set(outcome.names):
        notices.append(
            InferenceWarning(
                "Every predictor of selection is also a moderator, so the correction rests on normality alone."
            )
        )
    fit = FrequentistFit(
        replace(outcome, data=everything),
        "Heckman's two-step correction",
        beta[:p],
        uncertainty,
        details=[f"Selection equation: {selection}; {kept.sum()} of {len(kept)} rows report an estimate"],
        notices=notices,
        resampler=Resampler(sample, partial(_refit, p), batched=False, support=support),
    )
    error = np.nan if uncertainty.lacks_error(np.eye(p + 1)[-1]) else float(np.sqrt(cov[-1, -1]))
    probit = pd.DataFrame({"estimate": found.gamma, "se": found.gamma_se}, index=selection_design.names)
    fit.statistics.update(
        inverse_mills=float(beta[-1]),
        inverse_mills_se=error,
        inverse_mills_p=float(2 * ndtr(-abs(beta[-1]) / error)),
        sigma=found.sigma,
        correlation=float(beta[-1] / found.sigma),
        probit=probit.to_dict("index"),
    )
    return finish(fit, corrects=True)
