"""REML and ML for the three-level model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.core.linear import gls, orthogonalise, weighted_fit
from bayes2sre.core.optimise import maximise
from bayes2sre.core.sample import Sample
from bayes2sre.core.surface import quadratic_forms
from bayes2sre.frequentist.solution import Solution, heterogeneity

_START_NODES = 14


@dataclass(frozen=True)
class Likelihood:
    restricted: bool = True

    def __call__(self, sample: Sample) -> Solution:
        sample, back = orthogonalise(sample)
        batch = np.broadcast_shapes(sample.y.shape[:-1], sample.group_counts.shape[:-1])
        n_sets = int(np.prod(batch))
        # With one row a group there is one sd, which takes the place of sigma_mu.
        n_sds = 1 if sample.groups.all_single else 2

        def both(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return points[..., 0] * (n_sds - 1), points[..., -1]

        def objective(points: np.ndarray, which: np.ndarray) -> np.ndarray:
            y = sample.y[which] if sample.y.ndim > 1 else sample.y
            counts = None if sample.counts is None else sample.counts[which]
            fit = gls(replace(sample, y=y, counts=counts), *both(points))
            return fit.restricted if self.restricted else fit.log_likelihood

        start = np.broadcast_to(self._best_on_grid(sample)[:, -n_sds:], (n_sets, n_sds))
        floor = 0.1 * np.linalg.norm(start, axis=1) + 0.01 * np.median(sample.se)
        sds = maximise(objective, start, floor)
        failed = np.isnan(sds).any(axis=1).reshape(batch)
        sigma_eta, sigma_mu = both(np.where(sds > 1e-4 * floor[:, None], sds, 0).reshape(*batch, n_sds))
        fit = gls(sample, sigma_eta, sigma_mu)
        return Solution(
            np.where(failed[..., None], np.nan, fit.beta @ back.T),
            back @ fit.influence,
            sample.se,
            sigma_eta[..., None] ** 2,
            sigma_mu[..., None] ** 2,
            sample.rho,
            heterogeneity(sample, sigma_eta, sigma_mu),
            {} if self.restricted else {"log_likelihood": fit.log_likelihood},
        )

    def _best_on_grid(self, sample: Sample) -> np.ndarray:
        """A coarse search first, because the likelihood can have a second mode at zero."""
        whole = replace(sample, counts=None)
        within = np.geomspace(np.quantile(sample.se, 0.1) / 10, 2 * np.max(sample.scale), _START_NODES)
        between = np.zeros(1) if sample.groups.all_single else within
        centred = sample.y - sample.fitted(weighted_fit(whole, 1 / (sample.se**2 + np.median(sample.se) ** 2))[0])
        forms = quadratic_forms(replace(whole, y=centred), between**2, within**2, None)
        distance = forms.yy - np.sum(forms.xy * np.linalg.solve(forms.xx, forms.xy), axis=-2)
        penalty = forms.log_determinant + self.restricted * np.linalg.slogdet(forms.xx)[1]
        best = np.argmin((distance + penalty[..., None]).reshape(len(within) * len(between), -1), axis=0)
        return np.column_stack([between[best % len(between)], within[best // len(between)]])


def aggregate_then_reml(sample: Sample) -> Solution:
    """Each study becomes its plain mean, with the variance of that mean under rho."""
    groups, se = sample.groups, sample.se
    variances = ((1 - sample.rho) * groups.sum(se**2) + sample.rho * groups.sum(se) ** 2) / groups.sizes**2
    singles = Groups.singletons(len(groups))
    means = Sample(
        groups.mean(sample.y), np.sqrt(variances), groups.mean(sample.x), singles, 0 * sample.rho, sample.counts
    )
    fit = Likelihood()(means)
    influence = groups.spread(fit.influence / groups.sizes)
    return Solution(fit.beta, influence, se, fit.var_mu, 0.0, sample.rho, fit.sds)
