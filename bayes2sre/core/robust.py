"""Cluster-robust covariance of a linear estimator, beta = L y, in time linear in the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bayes2sre.core.covariance import Covariance
from bayes2sre.core.groups import Groups, batches
from bayes2sre.core.linear import compact

# A group that alone determines a coefficient has a singular residual covariance. Every leverage is shrunk by this
# much, so that it can still be solved against.
_RIDGE = 1e-10
_TOLERANCE = 1e-8


def scores(groups: Groups, influence: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return each group's contribution to the coefficients' error. The sandwich is scores @ scores.T."""
    return groups.sum(influence * residuals[..., None, :])


@dataclass(frozen=True)
class SmallSample:
    """Bell and McCaffrey's CR2 adjustment, under a working covariance Phi."""

    working: Covariance
    adjusted: np.ndarray
    """The product A L, which takes the place of L in the sandwich."""
    update: np.ndarray
    """The matrices X and Phi L, stacked, in coordinates where the coefficients have unit covariance."""

    @classmethod
    def of(cls, x: np.ndarray, influence: np.ndarray, working: Covariance) -> SmallSample:
        """Compute the adjustment for the estimator with this influence matrix."""
        root, unit_influence = whiten(influence, working)
        update = np.vstack([root.T @ x, working.multiply(unit_influence)])
        return cls(working, root @ _adjust(update, unit_influence, working), update)

    def degrees_of_freedom(self, contrasts: np.ndarray) -> float:
        """Return the degrees of freedom of the Wishart distribution that is nearest to the contrasts' sandwich.

        They are Satterthwaite's for one contrast, and those of the approximate Hotelling (HTZ) test for several.
        Between contrasts s and t, the covariance of the groups' scores is a diagonal plus a matrix of low rank.
        """
        groups, p = self.working.groups, len(self.adjusted)
        weights = np.atleast_2d(contrasts) @ self.adjusted
        loadings = np.array([groups.sum(self.update * row).T for row in weights])
        working_cov = groups.cross(weights, self.working.multiply(weights))
        if not working_cov.any():
            return np.inf
        diagonal = working_cov + np.einsum("sgk,tgk->gst", loadings @ _coupling(p), loadings)
        expected = diagonal.sum(axis=0)
        units = np.sqrt(np.abs(np.diag(expected)))
        if not units.all():
            return np.inf
        sizes, axes = np.linalg.eigh(expected / units / units[:, None])
        if len(sizes) > 1 and not sizes[0] > 1e-9:
            return np.nan
        whitening = (axes / np.sqrt(np.abs(sizes))).T / units
        loadings, diagonal = np.tensordot(whitening, loadings, 1), whitening @ diagonal @ whitening.T
        linked = loadings @ _coupling(p)
        order = np.argsort(-np.trace(whitening @ working_cov @ whitening.T, axis1=1, axis2=2))
        variance = np.sum(diagonal**2) + np.sum(np.trace(diagonal, axis1=1, axis2=2) ** 2)
        summed = np.hstack(list(linked)), np.hstack(list(loadings))
        variance += _off_diagonal_product(summed, summed, order, 2 * p)
        for s, t in combinations_with_replacement(range(len(weights)), 2):
            product = _off_diagonal_product((linked[s], loadings[t]), (linked[t], loadings[s]), order, 2 * p)
            variance += product if s == t else 2 * product
        return float(len(weights) * (len(weights) + 1) / variance) if variance else np.inf


def _off_diagonal_product(
    first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray], order: np.ndarray, n_high: int
) -> float:
    """The sum over i != j of (a b')_ij (c d')_ij, for (a, b) and (c, d).

    Groups of high leverage come first in `order`, and are taken one by one: in the low-rank sum they would cancel away
    every digit.
    """
    (a, b), (c, d) = first, second
    if len(order) <= a.shape[1]:
        n_high = len(order)
    high, low = np.split(order, [n_high])
    rows = (a[high] @ b.T) * (c[high] @ d.T)
    rows[np.arange(len(high)), high] = 0
    if not len(low):
        return float(rows.sum())
    columns = (a[low] @ b[high].T) * (c[low] @ d[high].T)
    a, b, c, d = a[low], b[low], c[low], d[low]
    among_low = np.sum((a.T @ c) * (b.T @ d)) - np.sum(a * b, axis=1) @ np.sum(c * d, axis=1)
    return float(rows.sum() + columns.sum() + among_low)


def _coupling(p: int) -> np.ndarray:
    """Return the matrix K for which the residuals' covariance is Phi + update' K update."""
    return np.block([[np.eye(p), -np.eye(p)], [-np.eye(p), np.zeros((p, p))]])


def whiten(influence: np.ndarray, working: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """A square root of the model-based covariance, and the influence in the coordinates that it defines."""
    rough = compact(influence * np.sqrt(working.own_variances))
    influence = np.linalg.solve(rough, influence)
    rest = np.linalg.cholesky(working.multiply(influence) @ influence.T)
    return rough @ rest, np.linalg.solve(rest, influence)


def _lone_directions(influence: np.ndarray, working: Covariance) -> Iterator[tuple[slice, np.ndarray]]:
    """Find the groups that alone determine some combinations of the whitened coefficients.

    For each, it yields the group's rows and those combinations.
    """
    groups, covaried = working.groups, working.multiply(influence)
    for group in np.flatnonzero(groups.sum(np.sum(influence * covaried, axis=0)) > 0.999):
        rows = slice(groups.bounds[group], groups.bounds[group + 1])
        shares, directions = np.linalg.eigh(influence[:, rows] @ covaried[:, rows].T)
        if (lone := shares > 1 - _RIDGE).any():
            yield rows, directions[:, lone]


def lone_coefficients(x: np.ndarray, groups: Groups) -> np.ndarray:
    """Flag the coefficients with variance that no residual reflects, because a single group determines it."""
    axes, sizes, basis = np.linalg.svd(x / np.linalg.norm(x, axis=1, keepdims=True), full_matrices=False)
    rank = int(np.sum(sizes > 1e-10))
    root = axes[:, :rank] / sizes[:rank]
    identity = Covariance(groups, np.ones(groups.n_rows))
    hidden = sum(np.sum((root @ lone) ** 2, axis=1) for _, lone in _lone_directions(basis[:rank], identity))
    return hidden > 0.01 * np.sum(root**2, axis=1)


def lone_loadings(loadings: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Square roots of loadings @ loadings.T, and of its part in combinations that a single group determines."""
    norms = np.linalg.norm(loadings, axis=1, keepdims=True)
    axes, sizes, basis = np.linalg.svd(loadings / np.where(norms > 0, norms, 1), full_matrices=False)
    rank = int(np.sum(sizes > 1e-13))
    root = norms * axes[:, :rank] * sizes[:rank]
    identity = Covariance(groups, np.ones(groups.n_rows))
    directions = [lone for _, lone in _lone_directions(basis[:rank], identity)]
    return root, root @ np.hstack([np.empty((rank, 0)), *directions])


def _without_lone_parts(influence: np.ndarray, working: Covariance) -> np.ndarray:
    """Remove what lies in the null space of a group's residual covariance, as a pseudo-inverse would."""
    kept = influence.copy()
    for rows, directions in _lone_directions(influence, working):
        null = directions.T @ influence
        duals = working.solve(null)[:, rows]
        kept[:, rows] -= influence[:, rows] @ null[:, rows].T @ np.linalg.solve(duals @ null[:, rows].T, duals)
    return kept


def _adjust(update: np.ndarray, influence: np.ndarray, working: Covariance) -> np.ndarray:
    """Return A L, where A is the positive definite solution of A B A = Phi and B is the residuals' covariance.

    A = (2 / pi) * integral over t > 0 of inv(B + t^2 inv(Phi)). B is Phi plus rank 2p, and inv(Phi + t^2 inv(Phi))
    is the real part of inv(Phi - i t), so every step is a Woodbury solve and no J x J matrix appears.
    """
    groups, p = working.groups, len(influence)
    x, middle = update[:p], (1 - _RIDGE) * _coupling(p)
    kept = _without_lone_parts(influence, working)
    if groups.all_single:
        variance = working.multiply(np.ones(groups.n_rows))
        return kept / np.sqrt(1 + np.sum(update * (middle @ update), axis=0) / variance)

    adjusted = kept.copy()
    leverage = np.abs(groups.sum(np.sum(x * influence, axis=0))) + groups.sum(np.sum(x * working.solve(x), axis=0))
    lowest = groups.min(working.diagonal)
    highest = groups.sum(working.shared_variances) - groups.min(-working.diagonal)
    for members, rows, block in groups.blocks(20_000 // p**2 + 1):
        part = working.restricted(block, members, rows)
        nodes, weights = _nodes(lowest[members], highest[members], leverage[members].max())
        columns = np.vstack([update[:, rows], kept[:, rows]])
        for some in batches(len(nodes), 3 * p * (block.n_rows + 2 * p * len(block)), 100_000):
            solved = _solve_shifted(part, block.spread(nodes[some])[:, None], columns)
            inner = middle @ block.cross(update[:, rows], solved)
            mix = np.linalg.solve(np.eye(2 * p) + inner[..., : 2 * p], inner[..., 2 * p :])
            mix *= weights[some][..., None, None]
            adjusted[:, rows] -= np.einsum("tkn,tkpn->pn", solved[:, : 2 * p], block.spread(np.moveaxis(mix, 1, -1)))
    return adjusted


def _solve_shifted(working: Covariance, shifts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the real part of inv(Phi - i t) times the columns, for each t."""
    if working.axes is not None or any(np.any(column.variance) for column in working.columns):
        return working.with_diagonal(working.diagonal - 1j * shifts).solve(columns).real
    # Weighted least squares has a diagonal Phi, which needs no complex numbers.
    return columns / (working.diagonal + shifts * (shifts / working.diagonal))


def _nodes(lowest: np.ndarray, highest: np.ndarray, leverage: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of a trapezoid rule in log t over each group's spectrum, with shape (nodes, groups).

    Groups of low leverage need fewer nodes.
    """
    digits = max(3.0, float(np.log(min(1.0, max(leverage, _TOLERANCE)) / _TOLERANCE)))
    step, margin = np.pi**2 / (digits + 1.5), digits / 3
    start = np.log(lowest) - margin - (5.0 if leverage > 1.5 else 0.0)
    count = int(np.ceil(np.max(np.log(highest) + margin - start) / step)) + 1
    nodes = np.exp(start + step * np.arange(count)[:, None])
    weights = 2 / np.pi * step * nodes
    weights[0] /= 1 - np.exp(-step)  # The integrand is flat below the first node, so the rest is a geometric sum.
    return nodes, weights
