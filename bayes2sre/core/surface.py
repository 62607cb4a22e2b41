"""The likelihood over a whole grid of variances, with the coefficients integrated out.

Passes over the rows are needed only for each (sigma_mu, rho). Each sigma_eta then costs a pass over the groups,
and data sets that share their standard errors share nearly all of the work. It is tuned to a covariance with two
columns: one of the sampling errors, and the constant one of the study effect.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes2sre.core.covariance import LOG_2PI, Covariance, sampling_errors
from bayes2sre.core.groups import Groups, batches
from bayes2sre.core.sample import Sample

_BLOCK_CELLS = 1_500_000


@dataclass(frozen=True)
class Surface:
    """The quadratic forms Z' inv(Sigma) Z for Z = [x, y], on a grid with the axes (within node, between node)."""

    xx: np.ndarray
    """The block for x with x, of shape (within, between, p, p)."""
    xy: np.ndarray
    """The block for x with y, of shape (within, between, p, data sets)."""
    yy: np.ndarray
    """Each y with itself, of shape (within, between, data sets)."""
    log_determinant: np.ndarray
    """The log determinant of 2 pi Sigma, of shape (within, between)."""


def quadratic_forms(sample: Sample, var_eta: np.ndarray, var_mu: np.ndarray, rho: np.ndarray | None) -> Surface:
    """Compute the `Surface` of a sample over a grid of variances.

    `var_eta` lists the between nodes, and `var_mu` and `rho` the within nodes. A `rho` of None stands for the sample's
    own.
    """
    sample = sample.rotated
    y, stretch = np.atleast_2d(sample.y), sample.stretch
    p, n_sets = len(sample.x), len(y)
    # Each column of x with itself, the later ones and every y; then each y with itself.
    left, right = np.hstack([np.triu_indices(p, m=p + n_sets), np.tile(p + np.arange(n_sets), (2, 1))])
    forms = np.zeros((len(var_mu), len(var_eta), len(left)))
    log_determinant = np.full(forms.shape[:2], sample.groups.n_rows * LOG_2PI)
    log_determinant -= 0.0 if stretch is None else 2 * np.log(stretch).sum()

    for members, rows, groups in sample.groups.blocks(min(20_000, _BLOCK_CELLS // len(left))):
        columns = np.concatenate([sample.x[:, rows], y[:, rows]])
        block = _Block(groups, sample.se[rows], columns, left, right, p)
        cells = groups.n_rows + len(groups) * (2 * len(left) + len(var_eta))
        for nodes in batches(len(var_mu), cells, 250_000):
            correlations = sample.rho[None, members] if rho is None else rho[nodes, None]
            errors = sampling_errors(groups, sample.se[rows], correlations)
            within = var_mu[nodes, None] * (1.0 if stretch is None else stretch[rows] ** 2)
            more_forms, more_determinant = block.evaluate(var_eta, within, errors)
            forms[nodes] += more_forms
            log_determinant[nodes] += more_determinant

    xx = np.empty((*forms.shape[:2], p, p))
    among_x = right < p
    xx[..., left[among_x], right[among_x]] = xx[..., right[among_x], left[among_x]] = forms[..., among_x]
    xy = forms[..., (left < p) & ~among_x].reshape(*forms.shape[:2], p, n_sets)
    return Surface(xx, xy, forms[..., -n_sets:], log_determinant)


class _Block:
    """A run of groups, with the products of its columns that every node needs.

    Rows are measured from their group's most precise one. Its weight, however large, then multiplies only zeros.
    """

    def __init__(
        self, groups: Groups, se: np.ndarray, columns: np.ndarray, left: np.ndarray, right: np.ndarray, p: int
    ) -> None:
        self.groups, self.left, self.right, self.p = groups, left, right, p
        pivots = groups.argmin(se)
        self.pivot_se, self.pivot_columns = se[pivots], columns[:, pivots].T
        self.columns = columns = columns - groups.spread(columns[:, pivots])
        excess = se - groups.spread(self.pivot_se)
        self.factors = np.vstack([np.ones_like(se), excess, excess**2, columns, excess * columns])
        # One huge group with many coefficients leaves no room to keep the products.
        fits = groups.n_rows * len(left) <= 4 * _BLOCK_CELLS
        self.products = (columns[left] * columns[right]).T if fits else None

    def _weighted_products(self, weights: np.ndarray) -> np.ndarray:
        """Sum the products of columns over the rows, once for each row of `weights`."""
        if self.products is not None:
            return weights @ self.products
        return np.array([((self.columns * row) @ self.columns.T)[self.left, self.right] for row in weights])

    def evaluate(self, var_eta: np.ndarray, var_mu: np.ndarray, errors: Covariance) -> tuple[np.ndarray, np.ndarray]:
        """Return this block's terms of the quadratic forms and of log det Sigma, at each (within, between) node."""
        diagonal, ((variance, _),) = var_mu + errors.diagonal, errors.columns
        weights = 1 / diagonal
        sums = self.groups.cross(weights, self.factors).transpose(1, 0, 2)
        total = sums[..., 0]
        totals, se_totals = np.split(sums[..., 3:], 2, axis=-1)

        # Within each group, a regression on the errors' loadings, se, whose slope has their column's variance.
        mean_se, means = sums[..., 1] / total, totals / total[..., None]
        with_se = se_totals - sums[..., 1:2] * means
        shared = 1 + variance * np.maximum(sums[..., 2] - sums[..., 1] * mean_se, 0)
        shrinkage = variance / shared
        explained = self._summed_pairs(total[:, None], means) + self._summed_pairs(shrinkage[:, None], with_se)
        within = self._weighted_products(weights) - explained[:, 0]

        # Its value at se = 0 is the group's GLS estimate of its effect.
        mean_se = mean_se + self.pivot_se
        effects = self.pivot_columns + means - (shrinkage * mean_se)[..., None] * with_se
        between = var_eta[:, None] + (1 / total + shrinkage * mean_se**2)[:, None, :]
        forms = within[:, None, :] + self._summed_pairs(1 / between, effects)
        constant = np.log(diagonal).sum(axis=-1) + np.log(shared * total).sum(axis=-1)
        return forms, constant[:, None] + np.log(between).sum(axis=-1)

    def _summed_pairs(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Weighted sums over the groups of the products of columns, in the order of `left` and `right`."""
        with_x = [(weights * values[:, None, :, column]) @ values[..., column:] for column in range(self.p)]
        return np.concatenate([*with_x, weights @ values[..., self.p :] ** 2], axis=-1)
