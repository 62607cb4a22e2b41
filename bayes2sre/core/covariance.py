"""The covariance of the estimates, which for each group is diag(d) + B B', without ever forming it.

`true_effects` and `sampling_errors` say what each component of the model adds to d and to the columns of B. All other
code asks the `Covariance` that results. With a known covariance of the sampling errors, d lies along its eigenvectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes2sre.core.blocks import Blocks
from bayes2sre.core.groups import Groups

Values = np.ndarray | float
LOG_2PI = float(np.log(2 * np.pi))
_MAX_VARIANCE_RATIO = 1e9
"""The ratio of a column's variance to that of its estimate above which `solve` guards against cancellation."""


class Column(NamedTuple):
    """A column of B: a term that a group's rows share, with its variance and each row's multiple of it."""

    variance: Values
    """A number, or an array whose last axis is the groups or has length 1."""
    loadings: np.ndarray | None = None
    """None stands for 1 in every row."""

    def times(self, values: np.ndarray) -> np.ndarray:
        return values if self.loadings is None else self.loadings * values


class Covariance:
    """A block-diagonal covariance Sigma. Leading axes hold many, and the diagonal may be complex.

    It is solved one column at a time, by the Sherman–Morrison formula. In a model's covariance the last column is the
    study effect, so `within` is then the covariance of a study's rows given that effect.
    """

    def __init__(
        self, groups: Groups, diagonal: np.ndarray, columns: Sequence[Column] = (), axes: Blocks | None = None
    ) -> None:
        """With `axes` Q, the part that no column has is Q diag(d) Q'."""
        self.groups, self.diagonal, self.columns, self.axes = groups, diagonal, columns, axes

    def with_diagonal(self, diagonal: np.ndarray) -> Covariance:
        return Covariance(self.groups, diagonal, self.columns, self.axes)

    def _along_axes(self, factors: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return Q diag(factors) Q' values."""
        return factors * values if self.axes is None else self.axes.times(factors * self.axes.times(values, True))

    def _by_row(self, factors: np.ndarray) -> np.ndarray:
        """Return the diagonal of Q diag(factors) Q'."""
        return factors if self.axes is None else self.axes.squared.times(factors)

    @property
    def own_variances(self) -> np.ndarray:
        """Each row's variance without the columns."""
        return self._by_row(self.diagonal)

    def restricted(self, groups: Groups, members: slice | np.ndarray, rows: slice | np.ndarray) -> Covariance:
        """The covariance of these rows, which lie in the groups `members` and make up the new `groups`.

        With `axes`, they must be whole groups.
        """
        columns = [
            Column(np.broadcast_to(variance, len(self.groups))[members], None if loadings is None else loadings[rows])
            for variance, loadings in self.columns
        ]
        axes = self.axes and self.axes.take(np.arange(self.groups.n_rows)[rows], groups)
        return Covariance(groups, self.diagonal[rows], columns, axes)

    @cached_property
    def within(self) -> Covariance:
        """The covariance C that lacks the last column b."""
        return Covariance(self.groups, self.diagonal, self.columns[:-1], self.axes)

    @cached_property
    def weights(self) -> np.ndarray:
        """C^-1 b: the weight of each row in the estimate of its group's last term, before scaling."""
        return self.within.solve(self.columns[-1].times(np.ones(self.groups.n_rows)))

    @cached_property
    def precision(self) -> np.ndarray:
        """b' C^-1 b: how precisely a group measures its last term."""
        return self.groups.sum(self.columns[-1].times(self.weights))

    @cached_property
    def _variance_ratio(self) -> np.ndarray:
        return self.columns[-1].variance * self.precision

    @cached_property
    def _inverse(self) -> np.ndarray:
        return 1 / self.diagonal

    @property
    def shared_variances(self) -> np.ndarray:
        """The diagonal of B B'."""
        spread, ones = self.groups.spread, np.ones(self.groups.n_rows)
        return sum((spread(column.variance) * column.times(ones) ** 2 for column in self.columns), 0 * ones)

    def study_means(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's generalised least squares (GLS) mean, and its variance given the study effect."""
        return self.groups.sum(self.weights * residuals) / self.precision, 1 / self.precision

    def study_effects(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of each study effect, given its group's residuals."""
        variance = self.columns[-1].variance / (1 + self._variance_ratio)
        return variance * self.groups.sum(self.weights * residuals), variance

    def within_residual_variances(self) -> np.ndarray:
        """Return the variances of C^-1 e, where e holds the rows' deviations from their group's GLS mean."""
        return self.within.inverse_diagonal() - self.weights**2 / self.groups.spread(self.precision)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Return Sigma^-1 values."""
        if not self.columns:
            return self._along_axes(self._inverse, values)
        last, groups = self.columns[-1], self.groups
        if not (np.abs(self._variance_ratio) > _MAX_VARIANCE_RATIO).any():
            return self.within.solve(values - last.times(groups.spread(self.study_effects(values)[0])))
        # A study effect would cancel a very precise row to the last digit. So take out the group's GLS mean,
        # and again what rounding left of it, and shrink that mean separately.
        mean: Values = 0.0
        precision = np.where(self.precision == 0, 1.0, self.precision)  # A random slope's column can be 0 in a group.
        for _ in range(4):
            rest = groups.sum(self.weights * values) / precision
            values, mean = values - last.times(groups.spread(rest)), mean + rest
        solved = self.within.solve(values)
        residue = groups.sum(last.times(solved)) / precision
        return solved + self.weights * groups.spread(mean / (1 + self._variance_ratio) - residue)

    def inverse_parts(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return a diagonal and a vector for each column. The inverse is the diagonal less their outer products.

        With `axes`, that diagonal lies along them.
        """
        if not self.columns:
            return self._inverse, []
        diagonal, vectors = self.within.inverse_parts()
        shrinkage = self.columns[-1].variance / (1 + self._variance_ratio)
        return diagonal, [*vectors, self.groups.spread(np.sqrt(shrinkage)) * self.weights]

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of Sigma^-1."""
        diagonal, vectors = self.inverse_parts()
        return self._by_row(diagonal) - sum(vector**2 for vector in vectors)

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """Return Sigma values."""
        groups = self.groups
        shared = (each.times(groups.spread(each.variance * groups.sum(each.times(values)))) for each in self.columns)
        return sum(shared, self._along_axes(self.diagonal, values))

    def log_determinant(self) -> np.ndarray:
        """Return the log determinant of each group's covariance."""
        if not self.columns:
            return self.groups.sum(np.log(self.diagonal))
        return self.within.log_determinant() + np.log(1 + self._variance_ratio)

    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        """The normal log-density of each group."""
        distance = self.groups.sum(residuals * self.solve(residuals))
        return -0.5 * (self.groups.sizes * LOG_2PI + self.log_determinant() + distance)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Draw normal errors with this covariance."""
        errors = np.sqrt(self.diagonal) * rng.standard_normal((*shape, self.groups.n_rows))
        errors = errors if self.axes is None else self.axes.times(errors)
        for column in reversed(self.columns):
            terms = np.sqrt(column.variance) * rng.standard_normal((*shape, len(self.groups)))
            errors = errors + column.times(self.groups.spread(terms))
        return errors


class ModelCovariance(Covariance):
    """The sum of the covariances of the true `effects` and of the sampling `errors`.

    If the errors have axes, the effects' diagonal must be constant within each group, and so the same along any axes.
    """

    def __init__(self, effects: Covariance, errors: Covariance) -> None:
        columns = [*errors.columns, *effects.columns]
        super().__init__(errors.groups, effects.diagonal + errors.diagonal, columns, errors.axes)
        self.effects, self.errors = effects, errors

    def study_deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """How the data inform the effects that a group's rows share, averaged over those rows.

        Return each row's weight in the mean of that average, given the residuals, and the average's variance.
        """
        groups, effects = self.groups, self.effects
        shares = 1 / groups.sizes[groups.codes]
        # With one row a group, its own effect is its study's.
        loads = (effects if groups.all_single else effects.with_diagonal(np.zeros(1))).multiply(shares)
        weights = self.solve(loads)
        return weights, np.maximum(groups.sum(loads * (shares - weights)), 0)

    def row_effects(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of each row's true effect, given its group's residuals."""
        effects = self.effects
        variances = effects.diagonal + effects.shared_variances - effects.diagonal**2 * self.inverse_diagonal()
        for column in effects.columns:
            solved = self.solve(column.times(np.ones(self.groups.n_rows)))
            explained = column.times(effects.diagonal * solved + effects.multiply(solved))
            variances = variances - self.groups.spread(column.variance) * explained
        return effects.multiply(self.solve(residuals)), np.maximum(variances, 0)


def true_effects(groups: Groups, var_eta: Values, var_mu: Values) -> Covariance:
    """The covariance of an effect of the study, plus one of the row. `var_mu` may be by row or by group."""
    own = groups.spread(var_mu)
    return Covariance(groups, np.broadcast_to(own, (*own.shape[:-1], groups.n_rows)), [Column(var_eta)])


def varying_effects(groups: Groups, z: np.ndarray, root: np.ndarray, var_mu: Values) -> Covariance:
    """The same where the coefficients of the columns `z` vary by study, with the covariance root @ root.T."""
    columns = [Column(1.0, root[..., position] @ z) for position in range(len(z))]
    return Covariance(groups, true_effects(groups, 0.0, var_mu).diagonal, columns)


def study_coefficients(groups: Groups, z: np.ndarray, root: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """Each group's expected deviations in those coefficients, (..., columns, groups), from Sigma^-1 residuals."""
    return root @ root.mT @ np.stack([groups.sum(column * solved) for column in z], axis=-2)


def sampling_errors(groups: Groups, se: np.ndarray, rho: Values) -> Covariance:
    """The covariance of errors with these sds, any two of which have the correlation `rho` within a group."""
    return Covariance(groups, (1 - groups.spread(rho)) * se**2, [Column(rho, se)])


def three_components(
    groups: Groups, se: np.ndarray, var_eta: Values = 0.0, var_mu: Values = 0.0, rho: Values = 0.0
) -> ModelCovariance:
    """The covariance of the three-component model. By default it is that of independent sampling errors alone."""
    return ModelCovariance(true_effects(groups, var_eta, var_mu), sampling_errors(groups, se, rho))
