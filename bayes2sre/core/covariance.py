"""A group's covariance, diag(d) + rho s s' + var_eta 1 1', without ever forming it."""

from __future__ import annotations

import numpy as np

from bayes2sre.core.groups import Groups

Values = np.ndarray | float
LOG_2PI = float(np.log(2 * np.pi))
_MAX_VARIANCE_RATIO = 1e9
"""The ratio of var_eta to the variance of a group's mean above which `solve` guards against cancellation."""


class Covariance:
    """The block-diagonal covariance of the estimates, Sigma = C + var_eta 1 1', where C = diag(d) + rho s s'.

    s holds the standard errors, and d = var_mu + (1 - rho) s^2. The variances and `rho` are numbers, or arrays whose
    last axis is the groups or has length 1. `var_mu` may also be by row. `shift` is added to the diagonal, row by row.
    It may be complex.
    """

    def __init__(
        self, groups: Groups, se: np.ndarray, var_eta: Values, var_mu: Values, rho: Values, shift: Values = 0.0
    ) -> None:
        self.groups, self.se, self.var_eta, self.var_mu, self.rho = groups, se, var_eta, var_mu, rho
        self.diagonal = groups.spread(var_mu) + (1 - groups.spread(rho)) * se**2 + shift
        self._inverse = 1 / self.diagonal
        self._shared_sampling = 1 + rho * groups.sum(se**2 * self._inverse)
        self.ones_within = self.solve_within(np.ones(groups.n_rows))
        """C^-1 1, where C leaves out the between-study term."""
        self.precision = groups.sum(self.ones_within)
        """1' C^-1 1: how precisely a group measures its own effect."""

    def solve_within(self, values: np.ndarray) -> np.ndarray:
        """Return C^-1 values, which leaves out the between-study term."""
        along_se = self.rho * self.groups.sum(self.se * self._inverse * values) / self._shared_sampling
        return self._inverse * (values - self.se * self.groups.spread(along_se))

    def inverse_parts(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Return a diagonal and two vectors. A group's inverse is the diagonal less each vector's outer product."""
        spread = self.groups.spread
        shrinkage = self.var_eta / (1 + self.var_eta * self.precision)
        along_se = spread(np.sqrt(self.rho / self._shared_sampling)) * self.se * self._inverse
        return self._inverse, (along_se, spread(np.sqrt(shrinkage)) * self.ones_within)

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of Sigma^-1."""
        diagonal, vectors = self.inverse_parts()
        return diagonal - sum(vector**2 for vector in vectors)

    def within_residual_variances(self) -> np.ndarray:
        """Return the variances of C^-1 e, where e holds the rows' deviations from their group's GLS mean."""
        along_se = self.groups.spread(self.rho / self._shared_sampling) * (self.se * self._inverse) ** 2
        return self._inverse - along_se - self.ones_within**2 / self.groups.spread(self.precision)

    def study_means(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's generalised least squares (GLS) mean, and its variance given the study effect."""
        return self.groups.sum(self.ones_within * residuals) / self.precision, 1 / self.precision

    def study_effects(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of each study effect, given its group's residuals."""
        variance = self.var_eta / (1 + self.var_eta * self.precision)
        return variance * self.groups.sum(self.ones_within * residuals), variance

    def row_effects(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of each row's true effect, eta + mu, given its group's residuals."""
        groups, weights = self.groups, self.solve(np.ones(self.groups.n_rows))
        between, within = groups.spread(self.var_eta), groups.spread(self.var_mu)
        explained = between * (between * groups.spread(groups.sum(weights)) + 2 * within * weights)
        explained = explained + within**2 * self.inverse_diagonal()
        return self.multiply_effects(self.solve(residuals)), np.maximum(between + within - explained, 0)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Return Sigma^-1 values."""
        variance_ratio = self.var_eta * self.precision
        if not np.any(np.abs(variance_ratio) > _MAX_VARIANCE_RATIO):
            return self.solve_within(values - self.groups.spread(self.study_effects(values)[0]))
        # A study effect would cancel a very precise row to the last digit. So take out the group's GLS mean,
        # and again what rounding left of it, and shrink that mean separately.
        mean: Values = 0.0
        for _ in range(4):
            rest = self.groups.sum(self.ones_within * values) / self.precision
            values, mean = values - self.groups.spread(rest), mean + rest
        solved = self.solve_within(values)
        residue = self.groups.sum(solved) / self.precision
        return solved + self.ones_within * self.groups.spread(mean / (1 + variance_ratio) - residue)

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """Return Sigma values."""
        groups = self.groups
        shared = self.se * groups.spread(self.rho * groups.sum(self.se * values))
        return self.diagonal * values + shared + groups.spread(self.var_eta * groups.sum(values))

    def multiply_effects(self, values: np.ndarray) -> np.ndarray:
        """Return the covariance of the true effects, which is Sigma without the sampling errors, times values."""
        groups = self.groups
        return groups.spread(self.var_mu) * values + groups.spread(self.var_eta * groups.sum(values))

    def log_determinant(self) -> np.ndarray:
        """Return the log determinant of each group's covariance."""
        low_rank = self._shared_sampling * (1 + self.var_eta * self.precision)
        return self.groups.sum(np.log(self.diagonal)) + np.log(low_rank)

    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        """The normal log-density of each group."""
        distance = self.groups.sum(residuals * self.solve(residuals))
        return -0.5 * (self.groups.sizes * LOG_2PI + self.log_determinant() + distance)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Draw normal errors with this covariance."""
        independent = np.sqrt(self.diagonal) * rng.standard_normal((*shape, self.groups.n_rows))
        between, shared = rng.standard_normal((2, *shape, len(self.groups)))
        spread = self.groups.spread
        return independent + spread(np.sqrt(self.var_eta) * between) + self.se * spread(np.sqrt(self.rho) * shared)
