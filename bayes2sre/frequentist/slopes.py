"""REML and ML where coefficients vary by study: random slopes, or an effect for each outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes2sre.core.linear import gls_under, one_blas_thread, orthogonalise, square_root
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.slopes import Slopes, correlation_names, sd_names
from bayes2sre.errors import DataError
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.solution import Solution
from bayes2sre.text.advice import call
from bayes2sre.text.phrases import joined, quoted

_NEGLIGIBLE = 1e-7
"""The variance below which one is taken to be 0, as a share of that of the model without slopes."""
_STARTS = ((0.7, 0.7), (0.1, 1.0), (1.5, 0.1))
"""The sds between and within studies from which a maximum is sought, as multiples of that model's total sd."""
_FEW_STUDIES, _FURTHER_STARTS = 5, 12
"""With fewer studies than this for each varying column, the likelihood may have several peaks, and gets more starts."""
_MAX_GRADIENT = 1e-2


@dataclass(frozen=True)
class SlopeLikelihood:
    """The REML estimator, or ML if not `restricted`, for one data set.

    It searches over a triangular root of the covariance, in which a correlation of ±1 is no boundary.
    """

    slopes: Slopes
    restricted: bool = True

    @one_blas_thread()
    def __call__(self, sample: Sample) -> Solution:
        from scipy.optimize import minimize

        sample, back = orthogonalise(sample)
        assert sample.z is not None
        plain = Likelihood(self.restricted)(sample)
        unit = np.hypot(np.linalg.norm(list(plain.sds.values())), 0.1 * np.median(sample.se))
        # The search has orthonormal columns, so that neither their units nor their means matter.
        whitening = unit * np.linalg.inv(np.linalg.qr(sample.z.T, mode="r") / np.sqrt(len(sample.y)))
        centred = replace(sample, y=sample.y - sample.fitted(plain.beta), z=whitening.T @ sample.z).rotated
        size = len(whitening)
        starts = [np.append(between * np.eye(size)[np.tril_indices(size)] / size**0.5, own) for between, own in _STARTS]
        if len(sample.groups) < _FEW_STUDIES * size:
            rng, shape = np.random.default_rng(0), (_FURTHER_STARTS, len(starts[0]))
            starts += list(rng.normal(size=shape) * np.geomspace(0.1, 2, _FURTHER_STARTS)[:, None])
        with np.errstate(all="ignore"):
            # A short first step keeps each search on the peak that it starts on.
            options = {"hess_inv0": np.eye(len(starts[0])) / (4 * len(sample.groups)), "gtol": 1e-6}
            searches = [minimize(self._loss, start, (centred, unit), jac=True, options=options) for start in starts]
        best = min(searches, key=lambda search: np.nan_to_num(search.fun, nan=np.inf))
        root, within = self._unpacked(best.x)
        variances, axes = np.linalg.eigh(root @ root.T)
        root = whitening @ axes * np.sqrt(np.where(variances > _NEGLIGIBLE, variances, 0))
        sigma_mu = unit * abs(within) if within**2 > _NEGLIGIBLE else 0.0
        covariance = sample.covariance_with_slopes(root, sigma_mu**2)
        fit = gls_under(sample, covariance)
        converged = np.abs(best.jac).max() < _MAX_GRADIENT * np.sqrt(len(sample.y))
        sds = self._named(root, sigma_mu, unit / np.sqrt(np.mean(sample.z**2, axis=1)))
        return Solution(
            fit.beta @ back.T if converged else np.full(len(back), np.nan),
            back @ fit.influence,
            covariance,
            sds,
            {} if self.restricted else {"log_likelihood": fit.log_likelihood},
            notes=self._boundary_notes(sds, bool(variances[0] <= _NEGLIGIBLE)),
            root=root,
        )

    def _unpacked(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        root = np.zeros((len(self.slopes.names),) * 2)
        root[np.tril_indices(len(root))] = point[:-1]
        return root, point[-1] if self.slopes.has_row_effects else 0.0

    def _loss(self, point: np.ndarray, sample: Sample, unit: float) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood, and its gradient."""
        assert sample.z is not None
        (root, within), groups, z = self._unpacked(point), sample.groups, sample.z
        covariance = sample.covariance_with_slopes(root, (unit * within) ** 2)
        fit = gls_under(sample, covariance)
        # The derivative with respect to Sigma is half of: the outer products of `solved`, less the inverse of Sigma.
        solved = covariance.solve(sample.y - sample.fitted(fit.beta))[None]
        if self.restricted and np.isfinite(fit.cov).all():
            solved = np.vstack([solved, covariance.solve(square_root(fit.cov).T @ sample.x)])
        totals = groups.cross(z, solved)
        by_root = (np.einsum("gaq,gbq->ab", totals, totals) - covariance.solve(z) @ z.T) @ root
        by_row = np.sum(solved**2, axis=0) - covariance.inverse_diagonal()
        by_within = unit**2 * within * np.sum(by_row if sample.stretch is None else by_row * sample.stretch**2)
        value = float(fit.restricted if self.restricted else fit.log_likelihood)
        return -value if np.isfinite(value) else np.inf, -np.append(by_root[np.tril_indices(len(root))], by_within)

    def _named(self, root: np.ndarray, sigma_mu: float, units: np.ndarray) -> dict[str, Any]:
        """The sds and correlations by name. A correlation that the data or an sd of 0 leave undefined is NaN."""
        sds = np.linalg.norm(root, axis=1)
        sds[sds**2 < _NEGLIGIBLE * units**2] = 0
        directions = root / np.where(sds > 0, sds, np.nan)[:, None]
        correlations = np.where(self.slopes.co_occur, directions @ directions.T, np.nan).round(12)
        named = dict(zip(sd_names(self.slopes.names), sds, strict=True))
        named |= {name: correlations[pair] for name, pair in correlation_names(self.slopes.names).items()}
        return named | {"sigma_mu": sigma_mu} if self.slopes.has_row_effects else named

    def _boundary_notes(self, sds: Mapping[str, float], is_singular: bool) -> tuple[str, ...]:
        """What to say if the covariance is singular, as it is with a correlation of ±1 or an sd of 0."""
        if not is_singular:
            return ()
        ends = [f"{name} is {sds[name]:+.0f}" for name in correlation_names(self.slopes.names) if abs(sds[name]) == 1]
        ends += [f"{name} is 0" for name in sd_names(self.slopes.names) if sds[name] == 0]
        what = joined(ends) or "some of the varying coefficients are exact combinations of the others"
        return (
            f"The likelihood is highest on its boundary, where {what}. That usually means too few studies to estimate "
            f"this, and the errors take it as known. {call('fit_bayes')} allows for its uncertainty.",
        )


def between_variances(slopes: Slopes, root: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The variance between studies of the effect at some rows, for which `z` is from `Sample.z_at`.

    It is NaN at a row that has two terms which no study has together.
    """
    sizes = np.linalg.norm(z * np.linalg.norm(root, axis=1), axis=-2)
    present = sizes > 1e-9 * sizes.max(axis=-1, keepdims=True)
    return np.where((present @ ~slopes.co_occur & present).any(axis=-1), np.nan, np.sum((z @ root) ** 2, axis=(-2, -1)))


def check_estimable(slopes: Slopes, sample: Sample) -> None:
    """Refuse REML if the formula fits some varying coefficient exactly in every study, so that its sd is arbitrary."""
    (z, triangle), x = np.linalg.qr(slopes.z.T), np.linalg.qr(sample.x.T)[0]
    fitted = sample.groups.cross(z.T, x.T)
    shares, directions = np.linalg.eigh(np.sum(fitted @ fitted.mT, axis=0))
    if shares[-1] > 1 - 1e-9:
        sizes = np.abs(np.linalg.solve(triangle, directions[:, -1])) * np.abs(slopes.z).max(axis=1)
        raise DataError(
            f"REML cannot tell how {quoted(np.array(slopes.names)[sizes > 1e-6 * sizes.max()])} varies between "
            "studies, since the formula fits it exactly in each, as it does an outcome that only one study has. Leave "
            f"out those rows or merge the category, or use {call('fit_bayes')}, whose prior then decides."
        )
