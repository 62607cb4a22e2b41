"""Step-weight selection by maximum likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes2sre.core import kernels, steps
from bayes2sre.core.likelihood import QUADRATURE_TOLERANCE, check_integrable, likelihood, quadrature_error
from bayes2sre.core.linear import gls, invert, orthogonalise, square_root
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.steps import SMALLEST_WEIGHT, StepSelection
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.formulas.slopes import refuse_selection
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.links import NEEDS_SIGNIFICANCE, refuse_under_link
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, Rho
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.data.proportions import proportion_at_zero
from bayes2sre.errors import ConvergenceError, DataError, InferenceWarning, unused_options
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.result import FrequentistFit, finish
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.uncertainty import Resampler, Uncertainty, chosen_vcov
from bayes2sre.results.printable import jsonable
from bayes2sre.results.samples import describe_rho, sample_of, unused_when_ungrouped
from bayes2sre.text.advice import call, option
from bayes2sre.text.docstrings import documented

_LOG_WEIGHT_LIMIT = -np.log(SMALLEST_WEIGHT)
_HESSIAN_STEP = 1e-3


class _Objective:
    """The log-likelihood in scaled coordinates: whitened coefficients, sds in multiples of `unit`, and log weights.

    The likelihood is even in each sd, so zero needs no boundary.
    """

    def __init__(self, sample: Sample, selection: StepSelection) -> None:
        self.sample, self.selection = sample, selection
        self.effort = 1.0  # The factor on the number of quadrature nodes.
        self.independent_rows = selection.mechanism == "censor" or sample.groups.all_single
        unselected = sample.ungrouped() if self.independent_rows else sample
        self.null = Likelihood(restricted=False)(unselected)
        if not np.isfinite(self.null.beta).all():
            raise ConvergenceError("The model without selection, which is the starting point, did not converge.")
        self.null_sds = np.array(list(self.null.sds.values()))
        spread = float(np.hypot(np.linalg.norm(self.null_sds), np.quantile(sample.se, 0.25)))
        self.unit = spread / np.sqrt(len(sample.groups))
        unselected, back = orthogonalise(unselected)
        self.root = back @ np.linalg.cholesky(gls(unselected, *map(np.asarray, self._as_sigmas(self.null_sds))).cov)
        self.p, self.n_sds = len(self.root), len(self.null_sds)
        self.known = np.array(list(steps.known_weights(selection).values()))
        self.free = np.isnan(self.known)
        self.n_weights = int(self.free.sum())

    def _as_sigmas(self, sds: np.ndarray) -> tuple[float, float]:
        """The pair (sigma_eta, sigma_mu). For independent rows, the one sd takes the place of sigma_mu."""
        return (0.0, sds[0]) if self.independent_rows else (sds[0], sds[1])

    def start(self, log_weight: float = 0.0) -> np.ndarray:
        """A starting position at the fit without selection, with every free weight at `log_weight`."""
        sds = np.maximum(self.null_sds / self.unit, 1.0)
        return np.concatenate([np.zeros(self.p), sds, np.full(self.n_weights, log_weight)])

    def far_start(self) -> np.ndarray:
        """A starting position near the second mode that strong selection can have.

        There the estimates are the favoured tail of a wide distribution.
        """
        sample, side = self.sample, steps.side_of(self.selection)
        fitted = sample.fitted(self.null.beta)
        move = np.full(len(fitted), -side * sample.scale) if side else -fitted / 2
        position = self.start(-3.0)
        position[: self.p] = np.linalg.lstsq(sample.x.T @ self.root, move)[0]
        position[self.p : self.p + self.n_sds] = sample.scale / np.sqrt(self.n_sds) / self.unit
        return position

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, sds and selection weights at a position."""
        shift, sds, log_weights = np.split(point, [self.p, self.p + self.n_sds])
        omega = self.known.copy()
        omega[self.free] = np.exp(log_weights)
        return self.null.beta + self.root @ shift, self.unit * sds, omega

    def point(self, position: np.ndarray) -> Point:
        """The parameters at a position, in the form that the likelihood kernels take."""
        beta, sds, omega = self.unpack(position)
        return Point(self.sample.fitted(beta), *self._as_sigmas(sds), self.sample.rho, omega)

    def by_group(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each study's log-likelihood and its gradient."""
        point, sample = self.point(position), self.sample
        by_row, by_group = likelihood(sample, point, self.selection, self.effort)
        by_sd = [by_group[:, kernels.D_SIGMA_ETA], sample.groups.sum(by_row[kernels.D_SIGMA_MU])]
        sds = np.column_stack(by_sd[-self.n_sds :]) * self.unit
        slopes = sample.groups.sum(sample.x * by_row[kernels.D_MEAN]).T @ self.root
        weights = (by_group[:, kernels.D_OMEGA :] * point.omega)[:, self.free]
        return by_group[:, kernels.VALUE], np.hstack([slopes, sds, weights])

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood and its gradient, for a minimiser."""
        values, scores = self.by_group(position)
        if not np.isfinite(scores).all():
            return 1e300, np.zeros(len(position))
        return -float(values.sum()), -scores.sum(axis=0)

    def information(self, position: np.ndarray) -> np.ndarray:
        """The observed information, by central differences of the gradient."""
        moves = _HESSIAN_STEP * np.eye(len(position))
        rows = np.array([self(position + move)[1] - self(position - move)[1] for move in moves]) / (2 * _HESSIAN_STEP)
        return (rows + rows.T) / 2


@dataclass(frozen=True)
class Maximum:
    """The maximum of a selection model's likelihood, from which its standard errors are computed."""

    objective: _Objective
    position: np.ndarray
    log_likelihood: float

    @cached_property
    def interior(self) -> np.ndarray:
        """Which parameters are off their limits. The others are held fixed when errors are computed."""
        p, n_sds = self.objective.p, self.objective.n_sds
        inside = np.ones(len(self.position), dtype=bool)
        inside[p : p + n_sds] = self.position[p : p + n_sds] > 0
        inside[p + n_sds :] = np.abs(self.position[p + n_sds :]) < _LOG_WEIGHT_LIMIT - 1e-6
        return inside

    @cached_property
    def _bread(self) -> np.ndarray:
        """The inverse of the observed information, or NaN if that is not positive definite."""
        inside = np.ix_(self.interior, self.interior)
        information, bread = self.objective.information(self.position)[inside], np.zeros((len(self.position),) * 2)
        bread[inside] = invert(information) if np.linalg.eigvalsh(information).min() > 0 else np.nan
        return bread

    def covariance(self, clustered: bool) -> np.ndarray:
        """The covariance in scaled coordinates: model-based, or a sandwich clustered by study (CR1)."""
        if not clustered:
            return self._bread
        scores = self.objective.by_group(self.position)[1] @ self._bread
        return scores.T @ scores * len(scores) / (len(scores) - 1)

    def coefficients(self, clustered: bool) -> tuple[np.ndarray, Uncertainty]:
        """The coefficients and their uncertainty, in the data's units."""
        objective = self.objective
        root = objective.root @ square_root(self.covariance(clustered)[: objective.p, : objective.p])
        return objective.unpack(self.position)[0], Uncertainty.of_likelihood(root, self.support, clustered)

    @cached_property
    def support(self) -> Support:
        sds = self.objective.unpack(self.position)[1]
        return Support.of_likelihood(self.objective.sample, float(np.linalg.norm(sds)))


def maximise_selection(sample: Sample, selection: StepSelection, thorough: bool = True) -> Maximum:
    """Maximise the likelihood, with more quadrature nodes if the integrals are not accurate at the maximum.

    `thorough` starts from strong selection as well as from none, and keeps the better maximum.
    """
    from scipy.optimize import minimize

    check_integrable(selection, sample.groups)
    objective = _Objective(sample, selection)
    p, n_sds = objective.p, objective.n_sds
    bounds = [(None, None)] * (p + n_sds) + [(-_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT)] * objective.n_weights
    starts = [objective.start()]
    if thorough and objective.n_weights:
        starts += [objective.start(-2.0), objective.far_start()]
    elif np.ptp(objective.known[~objective.free]):
        starts.append(objective.far_start())
    # An empty interval's weight has its maximum at the limit, which an optimiser would only creep towards.
    first = p + n_sds
    for stage in (stage for stage in steps.stages(selection).values() if stage.weights is None):
        counts = steps.interval_counts(stage, sample.y, sample.se)
        for index in np.flatnonzero(counts[1:] == 0):
            bounds[first + index] = (-_LOG_WEIGHT_LIMIT, -_LOG_WEIGHT_LIMIT)
        if counts[0] == 0:
            bounds[first + int(counts[1:].argmax())] = (_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT)
        first += len(stage.steps)

    for objective.effort in (1.0, 2.0, 4.0):
        options = {"ftol": 1e-13, "gtol": 1e-6, "maxiter": 500, "maxls": 10 if objective.effort == 1 else 40}
        runs = [
            minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options) for start in starts
        ]
        best = min(runs, key=lambda run: run.fun)
        position = best.x.copy()
        sds = np.abs(position[p : p + n_sds])
        position[p : p + n_sds] = np.where(sds > 5e-3, sds, 0)
        maximum = Maximum(objective, position, -best.fun)
        slope = objective(position)[1] * maximum.interior
        # The squared distance left to the maximum, in standard errors.
        remaining = slope @ (maximum.covariance(False) if np.abs(slope).max() > 1e-4 else np.eye(len(slope))) @ slope
        accurate = (
            quadrature_error(sample, objective.point(position), selection, objective.effort) < QUADRATURE_TOLERANCE
        )
        if accurate and remaining < 1e-5:
            return maximum
        starts = [position + (position == 0) * 0.5]
    raise ConvergenceError(
        "The selection model's likelihood has no clear maximum. Use fewer steps, fix the weights, or use "
        f"{call('fit_bayes')}."
    )


class SelectionFit(FrequentistFit):
    """A selection model fitted by maximum likelihood. Made by `fit_selection_ml`.

    Attributes
    ----------
    selection : StepSelection or list of StepSelection
        The model of selection.
    tests : pandas.DataFrame
        The likelihood ratio, a clustered Wald test, and Pearson's test of the counts of p-values.
    counts : pandas.DataFrame
        The number of estimates in each interval of p-values: as observed, and as expected without selection.
    """

    selection: Any
    """The selection model that was fitted: a `StepSelection`, or a list of two."""
    tests: pd.DataFrame
    """Tests of the hypothesis that there is no selection."""
    counts: pd.DataFrame
    """The estimates in each p-value interval, and the number expected without selection."""

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        return [*super()._blocks(), self.counts, self.tests]

    def _meaning(self, name: str) -> str:
        return steps.weight_meaning(steps.as_selection(self.selection), name) or super()._meaning(name)

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        return super().to_dict(level) | jsonable({"tests": self.tests, "counts": self.counts})


@documented
@explains_failures
def fit_selection_ml(
    data: MetaData,
    formula: str = "~ 1",
    *,
    selection: StepSelection | Sequence[StepSelection] | None = None,
    rho: Rho = DEFAULT_RHO,
    vcov: str | None = None,
) -> SelectionFit:
    """Fit a step-weight selection model by maximum likelihood, with unordered weights as in metafor's `selmodel`.

    Parameters
    ----------
    selection : StepSelection or list of StepSelection
        The steps and the mechanism. By default it is the classical model of Vevea and Hedges 1995, which is
        `mechanism="censor"`, with one step for positive results at the 5% level.
    vcov : {"model", "CR1"}
        The standard errors. By default they are clustered only where the likelihood ignores dependence in the data.

    Returns
    -------
    SelectionFit
        The fit, with its tests for selection.
    """
    selection = steps.as_selection(selection) or StepSelection(mechanism="censor")
    if steps.is_p_hacking(selection) and selection.weights is None:
        raise DataError(
            "Under p-hacking the weights must fall, and maximum likelihood leaves them unordered. "
            f"Use {call('fit_bayes')}, or fix the weights."
        )
    design = build_design(with_own_errors(data), formula)
    refuse_under_link(data, NEEDS_SIGNIFICANCE)
    refuse_selection(design, "A selection model")
    sample = sample_of(design, rho)
    composite = steps.is_composite(selection, sample.groups)
    vcov = chosen_vcov(vcov, "CR1" if composite else "model", ("model", "CR1"))
    maximum = maximise_selection(sample, selection)
    objective = maximum.objective
    _, sds, omega = objective.unpack(maximum.position)

    errors = np.where(maximum.interior, np.sqrt(np.diag(maximum.covariance(vcov == "CR1"))), np.nan)[objective.p :]
    weight_errors = np.zeros(len(omega))
    weight_errors[objective.free] = errors[objective.n_sds :] * omega[objective.free]
    names = [*objective.null.sds, *steps.known_weights(selection)]
    notes = steps.cautions(selection, sample.y, sample.se, not sample.groups.all_single, not proportion_at_zero(data))
    if not maximum.interior[objective.p + objective.n_sds :].all():
        notes.append(
            "A selection weight is at its limit, so the other standard errors are too small. "
            f"Prefer {call('fit_bayes')}."
        )
    if composite and vcov == "model":
        notes.append(
            f"These errors take a study's estimates as independent, and are too small. Use {option('vcov', 'CR1')}."
        )
    observed = steps.interval_counts(selection, sample.y, sample.se)
    details = steps.describe(selection, sample.y, sample.se, not sample.groups.all_single)

    fit = SelectionFit(
        design,
        f"Selection model ({steps.mechanism_of(selection)}) by maximum likelihood",
        *maximum.coefficients(vcov == "CR1"),
        sds=dict(zip(names, [*sds, *omega], strict=True)),
        positive_se=dict(zip(names, [*errors[: objective.n_sds] * objective.unit, *weight_errors], strict=True)),
        assumptions="" if composite else describe_rho(sample),
        details=details,
        notices=map(InferenceWarning, notes),
        resampler=Resampler(sample, partial(_refit, selection), batched=False, support=maximum.support),
    )
    fit.selection = steps.as_given(selection)
    fit.statistics["log_likelihood"] = maximum.log_likelihood
    expected = _expected_counts(objective)
    intervals = pd.Index(steps.interval_names(selection), name="interval")
    fit.counts = pd.DataFrame({"observed": observed, "expected": expected}, index=intervals)
    fit.tests = _tests(maximum, observed, expected, composite)
    unused = unused_options(fit_selection_ml, steps.NO_RHO, rho=rho) if composite else []
    return finish(fit, *unused, *unused_when_ungrouped(fit_selection_ml, design, rho=rho), corrects=True)


def _refit(selection: StepSelection, sample: Sample) -> np.ndarray:
    again = maximise_selection(sample, selection, thorough=False)
    return again.objective.unpack(again.position)[0]


def _expected_counts(objective: _Objective) -> np.ndarray:
    """The number of estimates in each p-value interval that the fit without selection expects."""
    sample = objective.sample
    sd = np.sqrt(np.sum(objective.null_sds**2) + sample.se**2)
    means = sample.fitted(objective.null.beta)
    return steps.interval_probabilities(objective.selection, means, sd, sample.se).sum(axis=0)


def _tests(maximum: Maximum, observed: np.ndarray, expected: np.ndarray, composite: bool) -> pd.DataFrame:
    """The tests of no selection: likelihood ratio, clustered Wald and Pearson's, where each applies."""
    objective, rows = maximum.objective, {}
    grouped = not objective.sample.groups.all_single
    if objective.n_weights:
        ratio = 2 * (maximum.log_likelihood - float(objective.null.statistics["log_likelihood"]))
        rows["likelihood ratio"] = (max(ratio, 0.0), grouped and not composite)
        if grouped and maximum.interior[-objective.n_weights :].all():
            last = slice(-objective.n_weights, None)
            log_weights = maximum.position[last]
            rows["Wald, clustered"] = (log_weights @ invert(maximum.covariance(True)[last, last]) @ log_weights, True)
    rows["Pearson"] = (float(np.sum((observed - expected) ** 2 / np.maximum(expected, 1e-300))), False)
    table = pd.DataFrame(
        rows.values(), pd.Index(list(rows), name="test of no selection"), ["statistic", "allows_dependence"]
    )
    table.insert(1, "df", [len(observed) - 1 if name == "Pearson" else objective.n_weights for name in rows])
    table.insert(2, "p", chdtrc(table["df"], table["statistic"]))
    return table
