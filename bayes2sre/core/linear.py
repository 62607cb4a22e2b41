"""Weighted and generalised least squares, for many data sets at once."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from bayes2sre.core.covariance import LOG_2PI, Covariance
from bayes2sre.core.sample import Sample


@cache
def _thread_pools() -> Any:
    """Return the controller of the BLAS thread pools, which is made only once."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Many products of small matrices take several times as long when they are shared out."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def invert(gram: np.ndarray) -> np.ndarray:
    """Invert symmetric matrices whose columns may be in any units. A singular one gives NaN."""
    with np.errstate(all="ignore"):
        if gram.shape[-1] == 1:
            return np.where(gram != 0, 1 / gram, np.nan)
        size = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1)))
        units = size[..., :, None] * size[..., None, :]
        scaled = gram / units
    usable = np.isfinite(scaled).all(axis=(-2, -1))
    values, vectors = np.linalg.eigh(np.where(usable[..., None, None], scaled, 0))
    values = np.where(np.abs(values) > 1e-13, values, np.nan)
    return (vectors / values[..., None, :]) @ vectors.mT / units


def compact(root: np.ndarray) -> np.ndarray:
    """Return a lower triangular matrix L with L @ L.T equal to root @ root.T."""
    return np.asarray(np.linalg.qr(root.T, mode="r")).T


def square_root(cov: np.ndarray) -> np.ndarray:
    """Return a matrix R with R R' = cov, for a covariance that may be singular."""
    if not np.isfinite(cov).all():
        return np.full_like(cov, np.nan)
    size = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    values, vectors = np.linalg.eigh(cov / size / size[:, None])
    return size[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def influence_of(x: np.ndarray, weighted_x: np.ndarray) -> np.ndarray:
    """Return the influence matrix L, of shape (..., coefficients, rows), such that the coefficients are L y."""
    influence = invert(weighted_x @ x.mT) @ weighted_x
    if x.shape[-2] == 1:
        return influence
    # One step of refinement wins back the digits that the normal equations lose.
    return 2 * influence - (influence @ x.mT) @ influence


def apply(influence: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the coefficients L y, for each data set."""
    return (influence @ y[..., None])[..., 0]


def weighted_fit(sample: Sample, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted least squares coefficients and their influence matrix. Weights may be zero or negative."""
    if sample.counts is not None:
        weights = weights * sample.row_counts
    x, back = sample.orthogonal
    influence = influence_of(x, x * weights[..., None, :])
    influence = influence if back is None else back @ influence
    return apply(influence, sample.y), influence


def solve_columns(covariance: Covariance, x: np.ndarray, batch_ndim: int) -> np.ndarray:
    """The covariance's inverse applied to each row of `x`, with the covariance's batch axes in front."""
    columns = x.reshape(len(x), *[1] * batch_ndim, -1)
    return np.moveaxis(covariance.solve(columns), 0, -2)


@dataclass(frozen=True)
class GlsFit:
    """A generalised least squares fit: the coefficients, their covariance and influence matrix, and the likelihoods."""

    beta: np.ndarray
    cov: np.ndarray
    influence: np.ndarray
    log_likelihood: np.ndarray
    restricted: np.ndarray
    """The REML criterion, up to a constant."""


def gls(sample: Sample, sigma_eta: np.ndarray, sigma_mu: np.ndarray) -> GlsFit:
    """Generalised least squares at one pair of sds for each data set."""
    return gls_under(sample, sample.covariance(sigma_eta[..., None] ** 2, sigma_mu[..., None] ** 2))


def gls_under(sample: Sample, covariance: Covariance) -> GlsFit:
    """Generalised least squares under any covariance."""
    weighted_x = solve_columns(covariance, sample.x, covariance.diagonal.ndim - 1)
    if sample.counts is not None:
        weighted_x = weighted_x * sample.row_counts[..., None, :]
    gram = weighted_x @ sample.x.T
    cov = invert(gram)
    influence = cov @ weighted_x
    beta = apply(influence, sample.y)
    log_likelihood = sample.total(covariance.log_density(sample.y - sample.fitted(beta)))
    restricted = log_likelihood - 0.5 * (np.linalg.slogdet(gram)[1] - len(sample.x) * LOG_2PI)
    return GlsFit(beta, cov, influence, log_likelihood, restricted)


def orthogonalise(sample: Sample) -> tuple[Sample, np.ndarray]:
    """The sample with well-conditioned columns, and the matrix that takes its coefficients back."""
    x, back = sample.orthogonal
    return replace(sample, x=x), np.eye(len(x)) if back is None else back
