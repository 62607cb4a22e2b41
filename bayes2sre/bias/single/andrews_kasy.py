"""Andrews and Kasy's selection model, in which an estimate's whole deviation is Student's t."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, stdtr

from bayes2sre.core import steps
from bayes2sre.core.linear import invert, square_root
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.links import NEEDS_SIGNIFICANCE, refuse_under_link
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.data.proportions import proportion_at_zero
from bayes2sre.errors import ConvergenceError, DataError, InferenceWarning
from bayes2sre.frequentist.result import FrequentistFit, finish
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.uncertainty import Resampler, Uncertainty, chosen_vcov
from bayes2sre.results.samples import sample_of
from bayes2sre.text.docstrings import documented

_LOG_NU_BOUNDS = (np.log(0.3), np.log(300.0))
_LOG_WEIGHT_BOUNDS = (np.log(steps.SMALLEST_WEIGHT), -np.log(steps.SMALLEST_WEIGHT))
_LOG_NU_STEP = 1e-5
"""The step of the finite difference that gives the score of log nu."""


def _log_t_density(z: np.ndarray, nu: float) -> np.ndarray:
    return -(nu + 1) / 2 * np.log1p(z**2 / nu) - np.log(nu) / 2 - betaln(nu / 2, 0.5)


class _Likelihood:
    """The model's log-likelihood, as a function of a `position` in scaled coordinates.

    These are the whitened coefficients and the scale, both in units of the data's spread; log nu; and the log weights.
    """

    def __init__(self, sample: Sample, selection: StepSelection) -> None:
        self.sample, self.p = sample, len(sample.x)
        self.unit = float(np.hypot(np.median(np.abs(sample.y - np.median(sample.y))), np.median(sample.se)))
        basis, triangle = np.linalg.qr(sample.x.T)
        self.root = np.linalg.inv(triangle) * self.unit * np.sqrt(len(sample.y))
        self.origin = np.linalg.solve(triangle, basis.T @ np.full(len(sample.y), np.median(sample.y)))
        edges, self.intervals = steps.segments(steps.cut_points(selection), steps.side_of(selection))
        self.edges = edges[1:-1, None] * sample.se
        self.observed = steps.interval_of(selection, sample.y, sample.se)

    def beta(self, position: np.ndarray) -> np.ndarray:
        return self.origin + self.root @ position[: self.p]

    def by_row(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood, and (parameters, rows) of its scores."""
        sample = self.sample
        scale, log_nu = position[self.p : self.p + 2]
        omega = np.exp(np.append(0, position[self.p + 2 :]))
        mean, sd, nu = sample.fitted(self.beta(position)), np.hypot(self.unit * scale, sample.se), np.exp(log_nu)
        z, cuts, weights = (sample.y - mean) / sd, (self.edges - mean) / sd, omega[self.intervals]

        def at(nu: float) -> tuple[np.ndarray, np.ndarray]:
            masses = np.diff(stdtr(nu, cuts), axis=0, prepend=0, append=1)
            return _log_t_density(z, nu) - np.log(sd * (weights @ masses) / omega[self.observed]), masses

        values, masses = at(nu)
        reported = weights @ masses
        by_z = (nu + 1) * z / (nu + z**2)  # Minus the derivative of the log density.
        jumps = np.diff(weights)[:, None] * np.exp(_log_t_density(cuts, nu)) / reported
        by_mean, by_sd = (by_z - jumps.sum(axis=0)) / sd, (by_z * z - 1 - np.sum(jumps * cuts, axis=0)) / sd
        chosen = np.eye(len(omega))[1:]
        by_weight = chosen[:, self.observed] - chosen[:, self.intervals] * weights @ masses / reported
        by_nu = (at(nu * np.exp(_LOG_NU_STEP))[0] - values) / _LOG_NU_STEP
        return values, np.vstack(
            [self.root.T @ (sample.x * by_mean), by_sd * self.unit**2 * scale / sd, by_nu, by_weight]
        )

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the mean log-likelihood and its gradient, for a minimiser."""
        values, scores = self.by_row(position)
        return -values.mean(), -scores.mean(axis=1)


@dataclass(frozen=True)
class _Maximum:
    """The maximum of the likelihood, with what its standard errors need."""

    likelihood: _Likelihood
    position: np.ndarray
    interior: np.ndarray
    """Which parameters are off their limits. The others are held fixed when errors are computed."""
    bread: np.ndarray
    """The inverse of the observed information."""


def _maximise(sample: Sample, selection: StepSelection) -> _Maximum:
    """Maximise the likelihood from two starts, and raise `ConvergenceError` unless the result is a clear maximum."""
    likelihood, p, count = _Likelihood(sample, selection), len(sample.x), len(selection.steps)
    bounds = np.array([(-np.inf, np.inf)] * (p + 1) + [_LOG_NU_BOUNDS] + [_LOG_WEIGHT_BOUNDS] * count)
    starts = (
        np.concatenate([np.zeros(p), [scale, np.log(nu)], np.full(count, weight)])
        for scale, nu, weight in ((0.7, 5, 0), (0.2, 2, -1.5))
    )
    with np.errstate(all="ignore"):
        options = {"ftol": 1e-12, "gtol": 1e-6}
        runs = [
            minimize(likelihood, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options) for start in starts
        ]
        position = min(runs, key=lambda run: np.nan_to_num(run.fun, nan=np.inf)).x
        position[p] = abs(position[p])
        interior = (position > bounds[:, 0] + 1) & (position < bounds[:, 1] - 1)
        interior[p] = position[p] > 1e-4
        interior[p + 1] = _LOG_NU_BOUNDS[0] + 1e-3 < position[p + 1] < _LOG_NU_BOUNDS[1] - 1
        moves = 1e-4 * np.eye(len(position))[interior]
        information = np.array([likelihood(position + move)[1] - likelihood(position - move)[1] for move in moves])
        information = len(sample.y) * (information[:, interior] + information[:, interior].T) / 4e-4
    slope = len(sample.y) * likelihood(position)[1][interior]
    if not (
        np.isfinite(information).all()
        and np.linalg.eigvalsh(information)[0] > 0
        and slope @ invert(information) @ slope < 0.01
    ):
        raise ConvergenceError("The likelihood of Andrews and Kasy's model has no clear maximum.")
    bread = np.zeros((len(position),) * 2)
    bread[np.ix_(interior, interior)] = invert(information)
    return _Maximum(likelihood, position, interior, bread)


def _refit(selection: StepSelection, sample: Sample) -> np.ndarray:
    again = _maximise(sample, selection)
    return again.likelihood.beta(again.position)


@documented
@explains_failures
def fit_andrews_kasy(
    data: MetaData, formula: str = "~ 1", *, selection: StepSelection | None = None, vcov: str | None = None
) -> FrequentistFit:
    """Fit a step-weight selection model with Student t errors, by maximum likelihood.

    Parameters
    ----------
    selection : StepSelection
        The steps and the direction. By default there is one step, for positive results at the 5% level.
    vcov : {"CR1", "model"}
        The standard errors. By default they are clustered if studies have several estimates.

    Returns
    -------
    FrequentistFit
        The fit, whose `pooled()` is the corrected mean.

    Notes
    -----
    As in Andrews and Kasy 2019, (y - mean) / sqrt(scale² + se²) has a t distribution before selection.
    """
    selection = steps.as_selection(selection) or StepSelection()
    if selection.weights or len(steps.stages(selection)) > 1 or selection.mechanism not in ("search", "censor"):
        raise DataError("Andrews and Kasy's model takes steps and a direction, and neither weights nor a mechanism.")
    design = build_design(with_own_errors(data), formula)
    refuse_under_link(data, NEEDS_SIGNIFICANCE)
    sample, p = sample_of(design), len(design.names)
    vcov = chosen_vcov(vcov, "model" if sample.groups.all_single else "CR1", ("model", "CR1"))
    found = _maximise(sample, selection)
    count, clustered = len(sample.groups), vcov == "CR1"
    likelihood, position = found.likelihood, found.position
    values, scores = likelihood.by_row(position)
    moves = found.bread @ sample.groups.sum(scores)
    covariance = moves @ moves.T * count / (count - 1) if clustered else found.bread
    estimates = np.append(likelihood.unit * position[p], np.exp(position[p + 1 :]))
    derivatives = np.append(likelihood.unit, estimates[1:])  # For the delta method.
    errors = np.where(found.interior, np.sqrt(np.diag(covariance)), np.nan)[p:] * derivatives
    names = ["scale", "nu", *steps.weight_names(selection)[1:]]
    notes = steps.cautions(selection, sample.y, sample.se, False, not proportion_at_zero(data))
    if not found.interior[p + 2 :].all():
        notes.append("A selection weight is at its limit, so the other standard errors are too small.")
    root = likelihood.root @ square_root(covariance[:p, :p])
    support = Support.of_likelihood(sample, estimates[0])
    uncertainty = Uncertainty.of_likelihood(root, support, clustered)
    details = steps.describe(selection, sample.y, sample.se, grouped=False, with_mechanism=False)
    fit = FrequentistFit(
        design, "Andrews and Kasy's selection model, with t errors", likelihood.beta(position), uncertainty,
        sds=dict(zip(names, estimates, strict=True)), positive_se=dict(zip(names, errors, strict=True)),
        details=details, notices=map(InferenceWarning, notes),
        resampler=Resampler(sample, partial(_refit, selection), batched=False, support=support),
    )  # fmt: skip
    fit.statistics["log_likelihood"] = float(values.sum())
    return finish(fit, corrects=True)
