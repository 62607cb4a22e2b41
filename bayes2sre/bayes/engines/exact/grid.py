"""The posterior on a grid over the variance parameters, with the coefficients integrated out; and a scan for its modes.

Each axis is the prior's unconstrained scale, stretched by a sinh so that a few nodes reach far into the tails.

A block of precise estimates that agree pulls an sd towards zero, while the noisy rest hold it up. The two modes can be
many orders of magnitude apart, with nothing between.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes2sre.bayes.model.priors import Prior
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.model.start import coefficient_posterior, moment_start
from bayes2sre.core.optimise import local_peaks
from bayes2sre.core.surface import quadratic_forms
from bayes2sre.errors import Breakdown
from bayes2sre.text.advice import option

BEND = 2.0
"""How far an axis runs nearly evenly, in units of its width, before the sinh stretches it."""
_MAX_CELLS = 30_000_000
_MAX_AXIS_NODES = 3000
_ROUNDING = 1e-14
FARTHEST = {True: 30.0, False: 140.0}
"""How far an axis may reach, by whether its support has an upper end that rounding would reach."""
SCAN_STEP = 1.0
_MAX_SCAN_WIDTH = 120.0
_MIN_SHARE = 0.01
_DEEP_VALLEY = 100.0


@dataclass(frozen=True)
class Axis:
    """The nodes for one variance parameter.

    `grid` runs evenly from `low` to `high` by `step`. `on_real_line` maps it to the unconstrained scale, around
    `centre` and in units of `width`, and `values` are the parameter's values there.
    """

    name: str
    prior: Prior
    centre: float
    width: float = 1.0
    low: float = -5.25
    high: float = 5.25
    step: float = 0.875

    @classmethod
    def even(cls, name: str, prior: Prior, low: float, high: float, spacing: float) -> Axis:
        """Make an axis with nearly equal steps from `low` to `high`, on the unconstrained scale."""
        return cls(name, prior, (low + high) / 2, high - low, -0.5, 0.5, spacing / (high - low))

    @cached_property
    def grid(self) -> np.ndarray:
        return self.step * np.arange(np.floor(self.low / self.step + 1e-9), np.ceil(self.high / self.step - 1e-9) + 1)

    def on_real_line(self, grid: np.ndarray) -> np.ndarray:
        return self.centre + self.width * BEND * np.sinh(grid / BEND)

    def position(self, real: float) -> float:
        """The inverse of `on_real_line`."""
        return float(BEND * np.arcsinh((real - self.centre) / self.width / BEND))

    def values_at(self, grid: np.ndarray) -> np.ndarray:
        return self.prior.constrain(self._clipped(grid))[0]

    def _clipped(self, grid: np.ndarray) -> np.ndarray:
        return np.clip(self.on_real_line(grid), -FARTHEST[False], FARTHEST[self.prior.form[2]])

    @cached_property
    def values(self) -> np.ndarray:
        return self.values_at(self.grid)

    def log_masses(self) -> np.ndarray:
        """The prior mass that each node stands for; (nodes, data sets or 1)."""
        real = self.on_real_line(self.grid)
        log_jacobian = self.prior.constrain(np.clip(real, -700, 700))[1] + np.log(
            self.width * np.cosh(self.grid / BEND)
        )
        return self.prior.log_density(self.values[:, None]) + (log_jacobian + np.log(self.step))[:, None]


@dataclass(frozen=True)
class Grid:
    """The posterior at the nodes of a grid, with the coefficients' conditional mean and covariance at each.

    Arrays have one axis for each of `axes`, then one for the data sets, then any for the coefficients.
    """

    axes: list[Axis]
    log_weights: np.ndarray
    """The log of `weights`, up to a constant. Unlike them, it does not underflow."""
    weights: np.ndarray
    log_evidence: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    unreliable: float
    """The most mass that can lie where rounding has taken over. Weights there are only upper bounds."""
    error: float = np.nan
    """The largest change in a summary, in posterior sds, when every other node is dropped."""

    def marginal(self, index: int) -> np.ndarray:
        return marginal_of(self.weights, index)

    def point(self, node: Sequence[Any]) -> np.ndarray:
        """Where a node lies on the unconstrained scales."""
        return np.array([axis.on_real_line(axis.grid[index]) for axis, index in zip(self.axes, node, strict=True)])

    @property
    def mode(self) -> np.ndarray:
        """The point of highest density on the unconstrained scales, for the first data set."""
        return self.point(np.unravel_index(self._log_density.argmax(), self._log_density.shape))

    def depth_at(self, point: np.ndarray) -> float:
        """How far the log-density at the nearest node is below the mode's; infinite off the grid."""
        positions = [axis.position(real) for axis, real in zip(self.axes, point, strict=True)]
        if not all(axis.grid[0] <= at <= axis.grid[-1] for axis, at in zip(self.axes, positions, strict=True)):
            return np.inf
        node = tuple(np.abs(axis.grid - at).argmin() for axis, at in zip(self.axes, positions, strict=True))
        return float(self._log_density.max() - self._log_density[node])

    @cached_property
    def _log_density(self) -> np.ndarray:
        stretches = np.ix_(*(np.log(np.cosh(axis.grid / BEND)) for axis in self.axes))
        return self.log_weights[..., 0] - sum(stretches)

    def coefficient_moments(self) -> tuple[np.ndarray, np.ndarray]:
        return moments_of(self.weights, self.mean, np.diagonal(self.cov, axis1=-2, axis2=-1))


def marginal_of(weights: np.ndarray, index: int) -> np.ndarray:
    """Sum the weights over every parameter's axis but one."""
    return weights.sum(axis=tuple(other for other in range(weights.ndim - 1) if other != index))


def moments_of(weights: np.ndarray, values: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the mean and sd of a mixture over the nodes, for each data set and each quantity."""
    nodes = "abc"[: weights.ndim - 1]
    total = f"{nodes}r,{nodes}rp->rp"
    mean = np.einsum(total, weights, values)
    return mean, np.sqrt(np.einsum(total, weights, variances + (values - mean) ** 2))


def axis_priors(problem: Problem) -> dict[str, Prior]:
    """The priors of the variance parameters, in the order in which `Integrand` takes its axes."""
    description = problem.description
    return {**description.within.priors, **description.correlation.priors, **description.between.priors}


def give_up(reason: str, axes: list[Axis]) -> Breakdown:
    """Make the error for a posterior that the exact engine cannot integrate."""
    guess = f"{reason}. Use {option('engine', 'nuts')}."
    estimates_rho = any(axis.name == "rho" for axis in axes)
    return Breakdown("The exact engine cannot integrate this posterior.", guess, estimates_rho)


class Integrand:
    """The posterior with the coefficients integrated out, in coordinates where that loses no digits."""

    def __init__(self, problem: Problem) -> None:
        self.start, self.description, sample = moment_start(problem, iterate=False), problem.description, problem.sample
        priors = self.description.mean.priors.values()
        if sample.y.ndim > 1:
            origin, self.root = self.start["coefficients"], np.eye(1)
        else:
            origin, self.root = coefficient_posterior(problem, self.start)
        self.origin = np.atleast_2d(origin)
        self.sample = replace(sample, y=sample.y - sample.fitted(origin), x=self.root.T @ sample.x)
        location, scale = (np.atleast_2d(np.transpose(v)) for v in zip(*(p.values for p in priors), strict=True))
        offset = (location - self.origin) / scale
        whitened = self.root / scale[..., None]
        self.prior_precision, self.prior_pull = whitened.mT @ whitened, np.einsum("rpq,rp->rq", whitened, offset)
        self.constant = np.linalg.slogdet(self.root)[1] - np.sum(np.log(scale) + offset**2 / 2, axis=-1)

    def __call__(self, axes: list[Axis]) -> Grid:
        """Evaluate the posterior at every node of these axes."""
        p, shape = len(self.root), tuple(len(axis.grid) for axis in axes)
        if max(shape) > _MAX_AXIS_NODES or np.prod(shape) * (len(self.origin) * 3 + p * p * 2) > _MAX_CELLS:
            raise give_up("Its grid would be too large", axes)
        values = {axis.name: axis.values for axis in axes}
        description, rho = self.description, None
        between, within = (part.value(values, np).ravel() for part in (description.between, description.within))
        if description.estimates_rho:
            rho = description.correlation.value(values, np).ravel()
            within, rho = np.repeat(within, len(rho)), np.tile(rho, len(within))
        with np.errstate(all="ignore"):
            forms = quadratic_forms(self.sample, between**2, within**2, rho)
            precision = forms.xx[..., None, :, :] + self.prior_precision
            pull = forms.xy.swapaxes(-1, -2) + self.prior_pull
            if p == 1:
                cov, log_det = 1 / precision, np.log(precision[..., 0, 0])
                mean = cov[..., 0] * pull
            else:
                usable = np.isfinite(precision).all(axis=(-2, -1))
                sign, log_det = np.linalg.slogdet(precision)
                usable &= sign > 0
                cov = np.linalg.inv(np.where(usable[..., None, None], precision, np.eye(p)))
                mean, log_det = (cov @ pull[..., None])[..., 0], np.where(usable, log_det, np.nan)
            distance = forms.yy - np.sum(mean * pull, axis=-1)
            # Very precise rows can leave the coefficients all but undetermined in floating point, or the distance.
            singular = ~(_ROUNDING * np.abs(np.einsum("...ii,...ii->...", precision, cov)) < 0.01) | np.isnan(log_det)
            lost = singular | ~(_ROUNDING * forms.yy < 0.01)
            if lost.any():
                distance = _distance_lower_bounds(np.where(singular, 0, distance - lost * _ROUNDING * forms.yy), axes)
                log_det = np.where(lost, np.linalg.slogdet(self.prior_precision)[1], log_det)
                mean[lost], cov[lost] = 0, np.eye(p)
            log_weights = (-0.5 * (distance + log_det + forms.log_determinant[..., None])).reshape(*shape, -1)
            for index, axis in enumerate(axes):
                log_weights += np.expand_dims(
                    axis.log_masses(), [other for other in range(len(axes)) if other != index]
                )
            # Far-out nodes can overflow; they have no mass, as the check of the edges confirms.
            if (broken := ~(log_weights < np.inf)).any():
                log_weights[broken] = -np.inf
                mean, cov = np.nan_to_num(mean, posinf=0, neginf=0), np.nan_to_num(cov, posinf=0, neginf=0)
            nodes = tuple(range(len(axes)))
            peak = log_weights.max(axis=nodes)
            if not np.isfinite(peak).all():
                raise give_up("The data are impossible under these priors", axes)
            weights = np.exp(np.maximum(log_weights - peak, -700))
        total = weights.sum(axis=nodes)
        if p == 1:
            mean, cov = self.origin + mean * self.root[0], cov * self.root**2
        else:
            mean, cov = self.origin + mean @ self.root.T, self.root @ cov @ self.root.T
        log_evidence = peak + np.log(total) + self.constant
        weights, mean, cov = weights / total, mean.reshape(*shape, -1, p), cov.reshape(*shape, -1, p, p)
        return Grid(axes, log_weights, weights, log_evidence, mean, cov, weights[lost.reshape(weights.shape)].sum())


def _distance_lower_bounds(distance: np.ndarray, axes: list[Axis]) -> np.ndarray:
    """Bound the residual sums of squares from below where rounding has spoilt them.

    A smaller sd cannot bring the data any closer, so each is at least as large as those at larger sds.
    """
    bounds = np.fmax(distance, 0).reshape(*(len(axis.grid) for axis in axes), -1)
    for index, axis in enumerate(axes):
        if axis.name != "rho":
            bounds = np.flip(np.maximum.accumulate(np.flip(bounds, index), axis=index), index)
    return bounds.reshape(distance.shape)


def scan_peaks(problem: Problem, integrand: Integrand) -> list[np.ndarray]:
    """Find the local maxima of a coarse grid over every sd that the data could support, on the unconstrained scales."""
    sample, axes = problem.sample, []
    for name, prior in axis_priors(problem).items():
        if name in problem.description.correlation.priors:
            axes.append(Axis.even(name, prior, -2.0, 2.0, 2.0))
            continue
        low, high = prior.support
        ends = np.minimum(low + np.array([sample.se.min() / 20, 3 * sample.scale]), low + 0.99 * (high - low))
        lowest, highest = prior.unconstrain(ends)
        axes.append(Axis.even(name, prior, np.clip(lowest, highest - _MAX_SCAN_WIDTH, highest - 4), highest, SCAN_STEP))
    grid = integrand(axes)
    return [grid.point(node) for node in local_peaks(grid.log_weights[..., 0])]


def has_separate_modes(grid: Grid) -> bool:
    """Whether a valley too deep for a sampler to cross has a fair share of the mass on each side."""
    for index, axis in enumerate(grid.axes):
        mass = grid.marginal(index)[:, 0]
        density, below = mass / np.gradient(axis.on_real_line(axis.grid)), np.cumsum(mass)
        rims = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        if np.any((np.minimum(below, 1 - below) > _MIN_SHARE) & (rims > _DEEP_VALLEY * density)):
            return True
    return False
