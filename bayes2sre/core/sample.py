"""The arrays that an estimator sees."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes2sre.core.blocks import Blocks
from bayes2sre.core.covariance import (
    Covariance,
    ModelCovariance,
    Values,
    sampling_errors,
    three_components,
    true_effects,
    varying_effects,
)
from bayes2sre.core.groups import Groups


@dataclass(frozen=True, eq=False)
class Sample:
    """The estimates, standard errors and moderators, with the rows sorted by group.

    Leading axes on `y`, `se` or `counts` hold many data sets of one layout.
    """

    y: np.ndarray
    se: np.ndarray
    x: np.ndarray
    """The design matrix, transposed: its shape is (..., coefficients, rows)."""
    groups: Groups
    rho: np.ndarray
    """The correlation of the sampling errors, with one value per group."""
    counts: np.ndarray | None = None
    """How often each group was drawn, in a bootstrap."""
    w: np.ndarray | None = None
    """The centred moderators of the within-study sd, or the instruments, with shape (columns, rows)."""
    levels: np.ndarray | None = None
    """Each row's level of each additional random effect, numbered through all of them, with shape (factors, rows)."""
    reported: np.ndarray | None = None
    """Under a link, the estimates and errors from which the working ones were made, with shape (2, rows)."""
    has_errors: bool = True
    """Whether the table has standard errors. If not, `se` is negligible, but above 0 so that no variance vanishes."""
    known: Blocks | None = None
    """The covariance of the sampling errors, if it is known. It then takes the place of `rho`, which is 0."""
    z: np.ndarray | None = None
    """The columns whose coefficients vary by study, with shape (columns, rows), if that is more than the intercept."""
    stretch: np.ndarray | None = None
    """In a `rotated` sample, each row's within-study sd as a multiple of the model's."""
    weights: np.ndarray | None = None
    """The user's own weights, for a regression that takes them."""

    @classmethod
    def of_mean(cls, y: np.ndarray, se: np.ndarray, groups: Groups | None = None, rho: float = 0.0) -> Sample:
        """Make the sample of an intercept-only model. Without `groups`, each row is its own group."""
        groups = Groups.singletons(y.shape[-1]) if groups is None else groups
        return cls(y, se, np.ones((1, groups.n_rows)), groups, np.full(len(groups), rho))

    @property
    def group_counts(self) -> np.ndarray:
        """How often each group counts: once, except in a bootstrap."""
        return np.ones(len(self.groups)) if self.counts is None else self.counts

    @property
    def row_counts(self) -> np.ndarray:
        """How often each row counts, which is as often as its group."""
        return np.repeat(self.group_counts, self.groups.sizes, axis=-1)

    @cached_property
    def orthogonal(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Well-conditioned columns, and the matrix that takes their coefficients back (None if they are `x`)."""
        if self.x.ndim > 2 or not 1 < len(self.x) <= self.groups.n_rows:
            return self.x, None
        weighted = self.x / np.sqrt(self.se**2 + np.median(self.se) ** 2)
        triangle = np.linalg.qr(weighted.T, mode="r")
        if not (np.abs(np.diag(triangle)) > 1e-12 * np.linalg.norm(weighted, axis=1)).all():
            return self.x, None
        back = np.linalg.inv(triangle)
        return back.T @ self.x, back

    def total(self, by_group: np.ndarray) -> np.ndarray:
        """A sum over groups in which a group drawn twice counts twice."""
        return np.sum(by_group if self.counts is None else by_group * self.counts, axis=-1)

    @cached_property
    def errors(self) -> Covariance:
        """The covariance of the sampling errors."""
        if self.known is None:
            return sampling_errors(self.groups, self.se, self.rho)
        return Covariance(self.groups, self.known.rotation.variances, axes=self.known.rotation.axes)

    @cached_property
    def _rotated(self) -> Sample:
        assert self.known is not None
        rotate = self.known.rotation
        y, x, z = rotate(self.y), rotate(self.x), None if self.z is None else rotate(self.z)
        return replace(self, y=y, x=x, z=z, se=rotate.se, stretch=rotate.stretch, known=None, levels=None)

    @property
    def rotated(self) -> Sample:
        """A sample with independent errors in place of any known covariance, for likelihoods that are linear in time.

        Its likelihood differs by a constant. Its rows are mixtures, and serve no other purpose.
        """
        return self if self.known is None else self._rotated

    def _within(self, var_mu: Values) -> Values:
        return var_mu if self.stretch is None else self.groups.spread(var_mu) * self.stretch**2

    def covariance(self, var_eta: Values, var_mu: Values) -> ModelCovariance:
        """The covariance of the estimates, given the between- and the within-study variance."""
        return ModelCovariance(true_effects(self.groups, var_eta, self._within(var_mu)), self.errors)

    def covariance_with_slopes(self, root: np.ndarray, var_mu: Values, rho: Values | None = None) -> ModelCovariance:
        """The same where the coefficients of `z` vary by study, with the covariance root @ root.T."""
        assert self.z is not None
        errors = self.errors if rho is None or self.known else sampling_errors(self.groups, self.se, rho)
        return ModelCovariance(varying_effects(self.groups, self.z, root, self._within(var_mu)), errors)

    def covariance_at(self, point: Point) -> ModelCovariance:
        """The covariance of the estimates at these parameters."""
        if self.z is not None:
            return self.covariance_with_slopes(point.root(len(self.z)), point.sigma_mu**2, point.rho)
        if self.known is None and self.stretch is None:
            return point.covariance(self.groups, self.se)
        return self.covariance(point.sigma_eta**2, point.sigma_mu**2)

    @cached_property
    def z_given_x(self) -> tuple[np.ndarray, np.ndarray]:
        """The regression of `z` on `x`: its coefficients, and a root of the second moments of what it leaves."""
        assert self.z is not None
        units, sizes = (np.linalg.norm(each, axis=1) for each in (self.x, self.z))
        found = np.linalg.lstsq(self.x.T / units, self.z.T)[0]
        coefficients = np.where(np.abs(found) > 1e-10 * sizes, found, 0) / units[:, None]
        rest = self.z - coefficients.T @ self.x
        rest[np.linalg.norm(rest, axis=1) < 1e-8 * sizes] = 0
        return coefficients, np.linalg.qr(rest.T, mode="r") / np.sqrt(self.groups.n_rows)

    def z_at(self, rows: np.ndarray) -> np.ndarray:
        """For each of these rows of the design, a matrix F whose F'F is the expected z z' there.

        The effect's variance between studies is then the sum of the squares of F @ root, in which little cancels.
        """
        coefficients, rest = self.z_given_x
        rest = np.broadcast_to(rest, (*rows.shape[:-1], *rest.shape))
        return np.concatenate([(rows @ coefficients)[..., None, :], rest], axis=-2)

    def fitted(self, beta: np.ndarray) -> np.ndarray:
        return beta @ self.x if self.x.ndim == 2 else np.einsum("...p,...pn->...n", beta, self.x)

    def one_of_batch(self, index: tuple[int, ...]) -> Sample:
        """Return one data set of a batch."""
        y = self.y[index] if self.y.ndim > 1 else self.y
        return replace(self, y=y, counts=None if self.counts is None else self.counts[index])

    def take_groups(self, chosen: np.ndarray, rows: np.ndarray | None = None) -> Sample:
        """Return the chosen groups, in the order given and with repeats. `rows` may give the order of their rows."""
        rows = self.groups.rows_of(chosen) if rows is None else rows
        return self._take(rows, Groups(self.groups.sizes[chosen]), self.rho[chosen])

    def take_rows(self, keep: np.ndarray) -> Sample:
        """Return the rows where `keep` is true, without the groups that this empties."""
        sizes = self.groups.sum(keep.astype(np.int64))
        return self._take(keep, Groups(sizes[sizes > 0]), self.rho[sizes > 0])

    def _take(self, rows: np.ndarray, groups: Groups, rho: np.ndarray) -> Sample:
        y, se, x = self.y[..., rows], self.se[..., rows], self.x[..., rows]
        w, levels, reported, z = (
            None if each is None else each[:, rows] for each in (self.w, self.levels, self.reported, self.z)
        )
        known = self.known and self.known.take(np.arange(self.groups.n_rows)[rows], groups)
        weights = None if self.weights is None else self.weights[rows]
        return Sample(y, se, x, groups, rho, None, w, levels, reported, self.has_errors, known, z, weights=weights)

    def as_reported(self) -> Sample:
        """Return the sample with the estimates and errors whose ratio decides significance."""
        return self if self.reported is None else replace(self, y=self.reported[0], se=self.reported[1], reported=None)

    def medians(self) -> Sample:
        """Reduce each study to one row, with its median estimate and its median standard error."""
        groups = self.groups
        middles = groups.bounds[:-1] + np.array([(groups.sizes - 1) // 2, groups.sizes // 2])
        y, se = (values[np.lexsort((values, groups.codes))][middles].mean(axis=0) for values in (self.y, self.se))
        return Sample.of_mean(y, se)

    def ungrouped(self) -> Sample:
        """Return the same rows, each as a group of its own."""
        counts = None if self.counts is None else self.row_counts
        n_rows = self.groups.n_rows
        return replace(self, groups=Groups.singletons(n_rows), rho=np.zeros(n_rows), counts=counts, known=None)

    @cached_property
    def canonical_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The groups, and the rows, in an order that their values alone decide."""
        extras = (self.levels, self.w, self.z, None if self.weights is None else [self.weights])
        extra_columns = (values for columns in extras if columns is not None for values in columns)
        keys = (*extra_columns, *self.x, self.se, self.y)
        rows = np.lexsort((*keys, self.groups.codes))
        sums = [self.groups.sum(values[rows]) for values in keys]
        chosen = np.lexsort((self.rho, *sums, self.y[rows][self.groups.bounds[:-1]], self.groups.sizes))
        return chosen, rows[self.groups.rows_of(chosen)]

    def canonical(self) -> tuple[Sample, np.ndarray]:
        """The sample in its canonical order, and the groups in that order.

        With it, a seed gives the same draws however the file was sorted and whatever the studies are called.
        """
        return self.take_groups(*self.canonical_order), self.canonical_order[0]

    @cached_property
    def scale(self) -> np.ndarray:
        """The size of the data's variation, S = max(sd(y), median(se))."""
        sd = np.std(np.sort(self.y), axis=-1, ddof=1) if self.groups.n_rows > 1 else 0.0
        return np.maximum(sd, np.median(self.se, axis=-1))


@dataclass(frozen=True)
class Point:
    """The parameter values at which a likelihood is evaluated.

    Each is a number or has one value per group; `mean` and `sigma_mu` may have one per row. `omega` holds the selection
    weights. Leading axes hold many points. With random slopes, `sigma_eta` holds their `root`, row by row.
    """

    mean: Values
    sigma_eta: Values
    sigma_mu: Values
    rho: Values
    omega: np.ndarray | None = None
    kappa: Values = 0.0
    nu: Values = np.inf
    """A positive `kappa` or a finite `nu` means that study-level latent variables are still to be integrated out."""

    def covariance(self, groups: Groups, se: np.ndarray) -> ModelCovariance:
        return three_components(groups, se, self.sigma_eta**2, self.sigma_mu**2, self.rho)

    def root(self, size: int) -> np.ndarray:
        """A square root of the covariance of so many coefficients that vary by study."""
        return np.reshape(self.sigma_eta, (*np.shape(self.sigma_eta)[:-1], size, size))

    def in_full(self, groups: Groups) -> list[np.ndarray]:
        """Return `mean`, `sigma_eta`, `sigma_mu` and `rho` as new arrays of full length.

        numba then meets one type, and compiles once.
        """
        by_row, by_group = np.ones(groups.n_rows), np.ones(len(groups))
        pairs = (
            (self.mean, by_row),
            (self.sigma_eta, by_group),
            (groups.spread(self.sigma_mu), by_row),
            (self.rho, by_group),
        )
        return [np.multiply(values, ones, order="C") for values, ones in pairs]
