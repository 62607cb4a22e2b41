"""A grid over the variance parameters that finds the posterior mass and checks its own error.

Each axis is the prior's unconstrained scale, stretched by a sinh so that a few nodes reach far into the tails. The
trapezoid rule then converges exponentially, and dropping every other node gives a cautious measure of its error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes2sre.bayes.priors import Prior
from bayes2sre.bayes.problem import Problem
from bayes2sre.bayes.start import coefficient_posterior, moment_start
from bayes2sre.core.surface import quadratic_forms
from bayes2sre.errors import ConvergenceError

_BEND = 2.0
_MOST_CELLS = 30_000_000
_MOST_ROUNDS = 40
_FARTHEST = {True: 30.0, False: 140.0}
"""How far an axis may reach, by whether its support has an upper end that rounding would reach."""


@dataclass(frozen=True)
class Axis:
    name: str
    prior: Prior
    centre: float
    width: float = 1.0
    low: float = -5.25
    high: float = 5.25
    step: float = 0.875

    @cached_property
    def grid(self) -> np.ndarray:
        return self.step * np.arange(np.floor(self.low / self.step + 1e-9), np.ceil(self.high / self.step - 1e-9) + 1)

    def free(self, grid: np.ndarray) -> np.ndarray:
        return self.centre + self.width * _BEND * np.sinh(grid / _BEND)

    def position(self, free: float) -> float:
        return float(_BEND * np.arcsinh((free - self.centre) / self.width / _BEND))

    def values_at(self, grid: np.ndarray) -> np.ndarray:
        return self.prior.constrain(self._clipped(grid))[0]

    def _clipped(self, grid: np.ndarray) -> np.ndarray:
        return np.clip(self.free(grid), -_FARTHEST[False], _FARTHEST[self.prior.form[2]])

    @cached_property
    def values(self) -> np.ndarray:
        return self.values_at(self.grid)

    def log_masses(self) -> np.ndarray:
        """The prior mass that each node stands for; (nodes, data sets or 1)."""
        free = self.free(self.grid)
        log_slope = self.prior.constrain(np.clip(free, -700, 700))[1] + np.log(self.width * np.cosh(self.grid / _BEND))
        return self.prior.log_density(self.values[:, None]) + (log_slope + np.log(self.step))[:, None]


@dataclass(frozen=True)
class Grid:
    """Arrays have one axis for each of `axes`, then one for the data sets, then any for the coefficients."""

    axes: list[Axis]
    weights: np.ndarray
    log_evidence: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    error: float = np.nan

    def marginal(self, index: int) -> np.ndarray:
        return _marginal(self.weights, index)

    def coefficient_moments(self) -> tuple[np.ndarray, np.ndarray]:
        return _moments(self.weights, self.mean, np.diagonal(self.cov, axis1=-2, axis2=-1))


def _marginal(weights: np.ndarray, index: int) -> np.ndarray:
    return weights.sum(axis=tuple(other for other in range(weights.ndim - 1) if other != index))


def _moments(weights: np.ndarray, values: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nodes = "abc"[: weights.ndim - 1]
    total = f"{nodes}r,{nodes}rp->rp"
    mean = np.einsum(total, weights, values)
    return mean, np.sqrt(np.einsum(total, weights, variances + (values - mean) ** 2))


def _give_up(reason: str) -> ConvergenceError:
    return ConvergenceError(f'The exact engine cannot fit this model: {reason}. Use engine="nuts" (--engine nuts).')


class _Integrand:
    """The posterior with the coefficients integrated out, in coordinates where that loses no digits."""

    def __init__(self, problem: Problem) -> None:
        self.start, sample = moment_start(problem, iterate=False), problem.sample
        if sample.y.ndim > 1:
            origin, self.root = self.start["coefficients"], np.eye(1)
        else:
            origin, self.root = coefficient_posterior(problem, self.start)
        self.origin = np.atleast_2d(origin)
        self.sample = replace(sample, y=sample.y - sample.fitted(origin), x=self.root.T @ sample.x)
        location, scale = (
            np.atleast_2d(np.transpose(v)) for v in zip(*(p.values for p in problem.coefficient_priors), strict=True)
        )
        offset = (location - self.origin) / scale
        whitened = self.root / scale[..., None]
        self.prior_precision, self.prior_pull = whitened.mT @ whitened, np.einsum("rpq,rp->rq", whitened, offset)
        self.constant = np.linalg.slogdet(self.root)[1] - np.sum(np.log(scale) + offset**2 / 2, axis=-1)

    def __call__(self, axes: list[Axis]) -> Grid:
        p, shape = len(self.root), tuple(len(axis.grid) for axis in axes)
        if np.prod(shape) * (len(self.origin) * 3 + p * p * 2) > _MOST_CELLS:
            raise _give_up("its grid would be too large")
        values = {axis.name: axis.values for axis in axes}
        within, rho = values.get("sigma_mu", values.get("sigma_total")), values.get("rho")
        assert within is not None
        if rho is not None:
            within, rho = np.repeat(within, len(rho)), np.tile(rho, len(within))
        with np.errstate(all="ignore"):
            forms = quadratic_forms(self.sample, values.get("sigma_eta", np.zeros(1)) ** 2, within**2, rho)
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
                raise _give_up("the priors leave no room for the data")
            weights = np.exp(np.maximum(log_weights - peak, -700))
        total = weights.sum(axis=nodes)
        if p == 1:
            mean, cov = self.origin + mean * self.root[0], cov * self.root**2
        else:
            mean, cov = self.origin + mean @ self.root.T, self.root @ cov @ self.root.T
        log_evidence = peak + np.log(total) + self.constant
        return Grid(axes, weights / total, log_evidence, mean.reshape(*shape, -1, p), cov.reshape(*shape, -1, p, p))


def integrate(problem: Problem, tolerance: float = 5e-3, like: list[Axis] | None = None) -> Grid:
    """`tolerance` bounds, in posterior sds, what halving the grid may change. `like` is a similar problem's grid.

    An intercept-only problem may hold many data sets, which then share one grid.
    """
    integrand = _Integrand(problem)
    if like is None:
        names = [name for name in ("sigma_mu", "sigma_total", "rho", "sigma_eta") if name in problem.priors]
        centres = [float(np.mean(problem.priors[name].unconstrain(integrand.start[name]))) for name in names]
        axes = _locate(
            integrand, [Axis(n, problem.priors[n], c) for n, c in zip(names, centres, strict=True)], tolerance
        )
    else:
        axes = [replace(axis, prior=problem.priors[axis.name]) for axis in like]
    for _ in range(_MOST_ROUNDS):
        grid = integrand(axes)
        extended = [_extend(axis, grid.marginal(index), tolerance) for index, axis in enumerate(axes)]
        error, errors = _halving_errors(grid, tolerance)
        if extended == axes and error < tolerance:
            return replace(grid, error=error)
        axes = [
            replace(axis, step=axis.step * (0.5 if size > 30 * tolerance else 0.72)) if size >= tolerance / 2 else axis
            for axis, size in zip(extended, errors, strict=True)
        ]
    raise _give_up("its grid did not settle")


def _locate(integrand: _Integrand, axes: list[Axis], tolerance: float) -> list[Axis]:
    """Zoom in from a wide, coarse grid until every axis resolves the mass."""
    seen: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_ROUNDS):
        grid, settled, moved, seen = integrand(axes), True, [], []
        for index, axis in enumerate(axes):
            masses, free = grid.marginal(index), axis.free(axis.grid)
            # Among many data sets, the sharpest posteriors decide where the nodes must be close.
            sharpness = (np.sum(masses * (free[:, None] - free @ masses) ** 2, axis=0) + (axis.width / 4) ** 2) ** -2
            mass = masses @ sharpness / sharpness.sum()
            mean = float(mass @ free)
            sd, spacing = float(np.sqrt(mass @ (free - mean) ** 2)), float(mass @ np.gradient(free))
            at_edge = max(mass[0], mass[-1]) > 0.05
            settled &= not at_edge and sd > 0.4 * spacing
            moved.append(replace(axis, centre=mean, width=min(max(sd, spacing / 5), 1.5)))
            seen.append((free, masses.max(axis=-1)))
        axes = moved
        if settled:
            break
    # Cover all that the last grid found, which includes any second mode within its reach.
    return [_cover(axis, free, mass, tolerance) for axis, (free, mass) in zip(axes, seen, strict=True)]


def _cover(axis: Axis, free: np.ndarray, mass: np.ndarray, tolerance: float) -> Axis:
    massive = np.flatnonzero(mass > _edge_mass(tolerance))
    low, high = free[max(massive[0] - 1, 0)], free[min(massive[-1] + 1, len(free) - 1)]
    step = 1.0 / np.sqrt(1 - np.log(tolerance))  # The error of halving falls about as exp(-1 / step^2).
    return replace(axis, low=min(axis.position(low), -3.5), high=max(axis.position(high), 2.5), step=step)


def _edge_mass(tolerance: float) -> float:
    return tolerance**2 / 100


def _extend(axis: Axis, mass: np.ndarray, tolerance: float) -> Axis:
    """Reach further where an end node still matters, to the mass or to the variance."""
    values = axis.values[:, None]
    squares = mass * (values - np.sum(mass * values, axis=0)) ** 2
    share = np.maximum(mass, squares / np.maximum(squares.sum(axis=0), 1e-300) / 10).max(axis=-1)
    low, high = (1.0 if edge > _edge_mass(tolerance) else 0.0 for edge in (share[0], share[-1]))
    if (low and axis.free(axis.grid[0]) < -_FARTHEST[False]) or (high and axis.free(axis.grid[-1]) > _FARTHEST[False]):
        raise _give_up(f"the posterior of {axis.name} has too heavy a tail; a tighter prior would help")
    return replace(axis, low=axis.low - low, high=axis.high + high)


def _halving_errors(grid: Grid, tolerance: float) -> tuple[float, list[float]]:
    """What halving all axes at once changes, and each axis's part in that."""
    variances = np.diagonal(grid.cov, axis1=-2, axis2=-1)

    def figures(halved: set[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        keep = tuple(slice(None, None, 2 if index in halved else 1) for index in range(len(grid.axes)))
        total = grid.weights[keep].sum(axis=tuple(range(len(keep))))
        weights = grid.weights[keep] / total
        pairs = [_moments(weights, grid.mean[keep], variances[keep])]
        for index, axis in enumerate(grid.axes):
            mass = _marginal(weights, index)
            values = np.broadcast_to(axis.values[keep[index], None, None], (*mass.shape, 1))
            pairs.append(_moments(mass, values, np.zeros(1)))
        means, sds = (np.hstack(part) for part in zip(*pairs, strict=True))
        return total * 2 ** len(halved), means, sds

    _, means, sds = figures(set())

    def change(halved: set[int]) -> float:
        total, other_means, other_sds = figures(halved)
        shifts = np.maximum(np.abs(other_means - means), np.abs(other_sds - sds)) / np.maximum(sds, 1e-300)
        return float(max(np.abs(total - 1).max(), shifts.max()))

    joint = change(set(range(len(grid.axes))))
    if joint < tolerance:
        return joint, [0.0] * len(grid.axes)
    each = [change({index}) for index in range(len(grid.axes))]
    # A thin diagonal ridge shows only when the axes are halved together.
    return joint, each if max(each) >= tolerance / 2 else [joint] * len(each)
