"""Cluster-robust covariance of a linear estimator, beta = L y, in time linear in the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes2sre.core.covariance import Covariance
from bayes2sre.core.groups import Groups, batches
from bayes2sre.core.linear import compact

# A group that alone determines a coefficient has a singular residual covariance. Every leverage is shrunk by this
# much, so that it can still be solved against.
_RIDGE = 1e-10
_TOLERANCE = 1e-8


def scores(groups: Groups, influence: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each group's part in the coefficients' error. The sandwich is scores @ scores.T."""
    return groups.sum(influence * residuals[..., None, :])


@dataclass(frozen=True)
class SmallSample:
    """Bell and McCaffrey's CR2 adjustment, under a working covariance Phi."""

    working: Covariance
    adjusted: np.ndarray
    """A L, which takes the place of L in the sandwich."""
    update: np.ndarray
    """X and Phi L, in coordinates where the coefficients have unit covariance."""

    @classmethod
    def of(cls, x: np.ndarray, influence: np.ndarray, working: Covariance) -> SmallSample:
        root, unit_influence = whiten(influence, working)
        update = np.vstack([root.T @ x, working.multiply(unit_influence)])
        return cls(working, root @ _adjust(update, unit_influence, working), update)

    def degrees_of_freedom(self, contrast: np.ndarray) -> float:
        """Satterthwaite's tr(Omega)^2 / sum(Omega^2), where Omega is a diagonal plus a matrix of low rank."""
        groups, p = self.working.groups, len(self.adjusted)
        weights = contrast @ self.adjusted
        own = groups.sum(weights * self.working.multiply(weights))
        if not own.any():
            return np.inf
        loadings = groups.sum(self.update * weights).T
        linked = loadings @ _coupling(p)
        low_rank = np.sum(linked * loadings, axis=1)
        diagonal = own + low_rank
        # Groups of high leverage are taken one by one: in the low-rank sum they would cancel away every digit.
        heavy, light = np.split(np.argsort(-own), [2 * p])
        rows = linked[heavy] @ loadings.T
        rows[np.arange(len(heavy)), heavy] = 0
        among_light = linked[light].T @ loadings[light]
        off_diagonal = np.sum(rows**2) + np.sum(rows[:, light] ** 2)
        off_diagonal += np.sum(among_light * among_light.T) - np.sum(low_rank[light] ** 2)
        squares = np.sum(diagonal**2) + off_diagonal
        return float(diagonal.sum() ** 2 / squares) if squares else np.inf


def _coupling(p: int) -> np.ndarray:
    """K, such that the residuals' covariance is Phi + update' K update."""
    return np.block([[np.eye(p), -np.eye(p)], [-np.eye(p), np.zeros((p, p))]])


def whiten(influence: np.ndarray, working: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """A square root of the model-based covariance, and the influence in the coordinates that it defines."""
    rough = compact(influence * np.sqrt(working.diagonal))
    influence = np.linalg.solve(rough, influence)
    rest = np.linalg.cholesky(working.multiply(influence) @ influence.T)
    return rough @ rest, np.linalg.solve(rest, influence)


def _lone_directions(influence: np.ndarray, working: Covariance) -> Iterator[tuple[slice, np.ndarray]]:
    """Each group that alone determines some combinations of whitened coefficients: its rows, and those combinations."""
    groups, covaried = working.groups, working.multiply(influence)
    for group in np.flatnonzero(groups.sum(np.sum(influence * covaried, axis=0)) > 0.999):
        rows = slice(groups.bounds[group], groups.bounds[group + 1])
        shares, directions = np.linalg.eigh(influence[:, rows] @ covaried[:, rows].T)
        if (lone := shares > 1 - _RIDGE).any():
            yield rows, directions[:, lone]


def lone_coefficients(x: np.ndarray, groups: Groups) -> np.ndarray:
    """Which coefficients have variance that no residual reflects, because a single group determines it."""
    axes, sizes, basis = np.linalg.svd(x / np.linalg.norm(x, axis=1, keepdims=True), full_matrices=False)
    rank = int(np.sum(sizes > 1e-10))
    root, identity = axes[:, :rank] / sizes[:rank], Covariance(groups, np.ones(groups.n_rows), 0.0, 0.0, 0.0)
    hidden = sum(np.sum((root @ lone) ** 2, axis=1) for _, lone in _lone_directions(basis[:rank], identity))
    return hidden > 0.01 * np.sum(root**2, axis=1)


def _without_lone_parts(influence: np.ndarray, working: Covariance) -> np.ndarray:
    """Remove what lies in the null space of a group's residual covariance, as a pseudo-inverse would."""
    kept = influence.copy()
    for rows, directions in _lone_directions(influence, working):
        null = directions.T @ influence
        duals = working.solve(null)[:, rows]
        kept[:, rows] -= influence[:, rows] @ null[:, rows].T @ np.linalg.solve(duals @ null[:, rows].T, duals)
    return kept


def _adjust(update: np.ndarray, influence: np.ndarray, working: Covariance) -> np.ndarray:
    """A L, where A is the positive definite solution of A B A = Phi and B is the residuals' covariance.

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
    highest = groups.sum(working.se**2) + groups.sizes * working.var_eta + working.var_mu
    for members, rows, block in groups.blocks(20_000 // p**2 + 1):
        parameters = [
            np.broadcast_to(value, len(groups))[members] for value in (working.var_eta, working.var_mu, working.rho)
        ]
        nodes, weights = _nodes(lowest[members], highest[members], leverage[members].max())
        columns = np.vstack([update[:, rows], kept[:, rows]])
        for some in batches(len(nodes), 3 * p * (block.n_rows + 2 * p * len(block)), 100_000):
            shift = -1j * block.spread(nodes[some])[:, None, :]
            solved = Covariance(block, working.se[rows], *parameters, shift).solve(columns).real  # type: ignore[call-arg, arg-type, misc]
            inner = middle @ block.cross(update[:, rows], solved)
            mix = np.linalg.solve(np.eye(2 * p) + inner[..., : 2 * p], inner[..., 2 * p :])
            mix *= weights[some][..., None, None]
            adjusted[:, rows] -= np.einsum("tkn,tnkp->pn", solved[:, : 2 * p], mix[:, block.codes])
    return adjusted


def _nodes(lowest: np.ndarray, highest: np.ndarray, leverage: float) -> tuple[np.ndarray, np.ndarray]:
    """A trapezoid rule in log t over each group's spectrum; (nodes, groups). Low leverage needs less of it."""
    digits = max(3.0, float(np.log(min(1.0, max(leverage, _TOLERANCE)) / _TOLERANCE)))
    step, margin = np.pi**2 / (digits + 1.5), digits / 3
    start = np.log(lowest) - margin - (5.0 if leverage > 1.5 else 0.0)
    count = int(np.ceil(np.max(np.log(highest) + margin - start) / step)) + 1
    nodes = np.exp(start + step * np.arange(count)[:, None])
    weights = 2 / np.pi * step * nodes
    weights[0] /= 1 - np.exp(-step)  # The integrand is flat below the first node, so the rest is a geometric sum.
    return nodes, weights
