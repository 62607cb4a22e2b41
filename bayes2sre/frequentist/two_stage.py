"""The two-stage random-effects estimator (2SRE) of Newbold et al."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes2sre.core.linear import weighted_fit
from bayes2sre.core.sample import Sample
from bayes2sre.frequentist.solution import Solution, heterogeneity

_TOLERANCE = 1e-10
_KINK_TOLERANCE_FACTOR = 1e4
"""The root finder is allowed this multiple of the tolerance, since it is less accurate on a kink."""
_FIXED_STEPS = (0.1, 0.03, 0.01, 0.5)


@dataclass(frozen=True)
class TwoStage:
    """The 2SRE estimator, which pools the estimates within each study and then pools the studies.

    `published` follows the authors' code where that differs from their equations. With moderators, the within-study
    variances depend on the coefficients, so the two are iterated to a fixed point.
    """

    within: str = "equal"
    published: bool = True
    max_iterations: int = 2000

    def __call__(self, sample: Sample) -> Solution:
        excess = _excess_variance(sample)
        converged = np.array(True)
        if not sample.groups.all_single and np.ptp(sample.x, axis=-1).any():
            beta, converged = self._fixed_point(sample, excess)
            excess = excess - sample.groups.variance(sample.fitted(beta))
        solution = self.at(sample, self._within_sds(sample, excess, self.within))
        return replace(solution, beta=np.where(converged[..., None], solution.beta, np.nan))

    def _within_sds(self, sample: Sample, excess: np.ndarray, within: str) -> np.ndarray:
        """Each study's within-study sd, from its excess variance. Studies with one estimate take the average."""
        sizes = sample.groups.sizes
        several = sizes > 1
        sds = np.sqrt(np.maximum(excess, 0)) * several
        if self.published:
            sds = sds * sizes / np.maximum(sizes - 1, 1)
        shares = several * (sizes if self.published and within == "free" else 1)
        average = (sample.total(shares * sds) / np.maximum(sample.total(shares), 1))[..., None]
        return np.where(several, sds, average) if within == "free" else average * np.ones(len(sizes))

    def at(self, sample: Sample, sigma_mu: np.ndarray, sigma_eta: float | None = None) -> Solution:
        """Run both stages, given the within-study sds. A known `sigma_eta` makes this the papers' "2SRE-true"."""
        groups = sample.groups
        first = sample.covariance(0.0, sigma_mu**2)
        row_shares = np.maximum(first.weights, 0) if self.published else first.weights
        row_shares = row_shares / groups.spread(groups.sum(row_shares))
        variances = groups.sum(row_shares * first.within.multiply(row_shares))
        if sigma_eta is None:
            var_eta = self._between_variance(sample, groups.sum(row_shares * sample.y), variances)
        else:
            var_eta = np.asarray(sigma_eta**2)
        group_shares = 1 / (var_eta[..., None] + variances)
        weights = row_shares * groups.spread(group_shares / sample.total(group_shares)[..., None])
        beta, influence = weighted_fit(sample, weights)
        sds = heterogeneity(sample, np.sqrt(var_eta), sample.total(sigma_mu) / sample.group_counts.sum(axis=-1))
        return Solution(beta, influence, sample.covariance(var_eta[..., None], sigma_mu**2), sds, weights=weights)

    def _between_variance(self, sample: Sample, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The variance of the study means less their average variance, and at least 0.

        The published code averages over the studies with several estimates alone, if there are any.
        """
        n_groups = sample.group_counts.sum(axis=-1)
        scatter = sample.total((means - (sample.total(means) / n_groups)[..., None]) ** 2) / np.maximum(n_groups - 1, 1)
        several = sample.groups.sizes > 1
        counted = several | (not self.published) | (sample.total(several) == 0)[..., None]
        return np.maximum(scatter - sample.total(counted * variances) / sample.total(counted), 0)

    def _fixed_point(self, sample: Sample, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients under `within="free"`, by damped iteration from OLS, and whether they converged.

        Steps start at the authors' tenth of the way, so as to reach the same fixed point where there are several, and
        lengthen while the direction holds.
        """
        beta = weighted_fit(sample, np.ones(sample.groups.n_rows))[0]
        step, previous = np.full(beta.shape[:-1], 0.1), np.zeros(1)
        tolerance = _tolerance(sample)
        for _ in range(self.max_iterations):
            change = self._change(sample, excess, beta)
            move = sample.fitted(change)
            size = np.sqrt(np.mean(move**2, axis=-1))
            converged = size <= tolerance(beta)
            if (converged | np.isnan(size)).all():
                break
            direction = move / np.maximum(size, 1e-300)[..., None]
            agreement = np.mean(direction * previous, axis=-1)
            step = np.clip(step * np.select([agreement > 0.9, agreement < -0.1], [1.25, 0.5], 1.0), 1e-3, 1.0)
            beta, previous = beta + np.where(converged, 0, step)[..., None] * change, direction
        converged = np.array(converged)
        for index in map(tuple, np.argwhere(~converged & np.isfinite(size))):
            one = sample.one_of_batch(index)
            found = self._find_root(one, _excess_variance(one))
            if np.isfinite(found).all():
                beta[index], converged[index] = found, True
        return beta, converged

    def _change(self, sample: Sample, excess: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """How far one full iteration would move the coefficients from `beta`."""
        sds = self._within_sds(sample, excess - sample.groups.variance(sample.fitted(beta)), "free")
        return self.at(sample, sds).beta - beta

    def _find_root(self, sample: Sample, excess: np.ndarray) -> np.ndarray:
        """Find a fixed point that iteration overshoots again and again. The result is NaN if none is found.

        A root finder alone would stall on the kinks where a study's variance meets its floor. So it finishes what steps
        of a fixed length begin: the authors' tenth, and then others.
        """
        from scipy.optimize import root

        triangle = np.linalg.qr(sample.x.T, mode="r") / np.sqrt(sample.groups.n_rows) / sample.scale
        back, tolerance = np.linalg.inv(triangle), _tolerance(sample)

        def gap(position: np.ndarray) -> np.ndarray:
            return triangle @ self._change(sample, excess, back @ position)

        position = triangle @ weighted_fit(sample, np.ones(sample.groups.n_rows))[0]
        budget = self.max_iterations // 10 + 1
        for step in _FIXED_STEPS:
            path = [position := position + step * gap(position) for _ in range(budget)]
            # A fixed point that repels is inside the orbit that it causes.
            for start in (position, np.mean(path[budget // 2 :], axis=0), *path[:: budget // 8 + 1]):
                found = root(gap, start, options={"maxfev": budget, "xtol": 1e-14})
                if np.linalg.norm(found.fun) * sample.scale <= _KINK_TOLERANCE_FACTOR * tolerance(back @ found.x):
                    return back @ found.x
        return np.full(len(position), np.nan)


def _tolerance(sample: Sample) -> Callable[[np.ndarray], np.ndarray]:
    """The tolerance for the change in the fitted values, as a function of the coefficients.

    It leaves room for the digits that are lost when large coefficients cancel.
    """
    minimum = _TOLERANCE * np.median(sample.se) + 1e-12 * np.median(np.abs(sample.y))
    sizes, scale = np.abs(sample.x).mean(axis=-1), sample.scale
    return lambda beta: minimum * np.maximum(1, 1e-3 * np.abs(beta) @ sizes / scale)


def _excess_variance(sample: Sample) -> np.ndarray:
    """Each group's sample variance, less what the papers take sampling error to account for."""
    groups, variances = sample.groups, sample.se**2
    covariances = groups.sum(sample.errors.multiply(np.ones(groups.n_rows)) - variances)
    return groups.variance(sample.y) - groups.mean(variances) + covariances / groups.sizes**2


def cross_validation_residuals(sample: Sample, solution: Solution) -> np.ndarray:
    """Each row's error when it is left out of the weighted regression; NaN if it alone determines a coefficient."""
    remainder = 1 - np.sum(sample.x * solution.influence, axis=-2)
    return (sample.y - sample.fitted(solution.beta)) / np.where(np.abs(remainder) > 1e-10, remainder, np.nan)


def explained_variation(sample: Sample, solution: Solution, centred: bool = False) -> dict[str, float]:
    """R² and its cross-validated form, as published. Negative weights have no square root, and so no R².

    It changes if a constant is added to the estimates, as other units do to logs, unless they are first `centred`.
    """
    weights = solution.weights
    assert weights is not None
    y = sample.y - weights @ sample.y if centred else sample.y
    total = len(weights) * np.var(np.sqrt(weights) * y) if (weights >= 0).all() else 0.0
    residuals = {"r2": sample.y - sample.fitted(solution.beta), "r2_cv": cross_validation_residuals(sample, solution)}
    return {name: float(1 - weights @ errors**2 / total) if total > 0 else np.nan for name, errors in residuals.items()}
