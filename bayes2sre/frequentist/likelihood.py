"""REML and ML for the three-level model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes2sre.core.linear import gls, invert, orthogonalise, weighted_fit
from bayes2sre.core.optimise import local_peaks, maximise
from bayes2sre.core.sample import Sample
from bayes2sre.core.surface import quadratic_forms
from bayes2sre.frequentist.solution import Solution, heterogeneity

_START_NODES = (14, 60)
"""The minimum and maximum number of nodes for each sd in the grid of starting values."""


@dataclass(frozen=True)
class Likelihood:
    """The REML estimator, or ML if not `restricted`. It fits a batch of data sets or bootstrap replicates at once."""

    restricted: bool = True

    def __call__(self, sample: Sample) -> Solution:
        sample, back = orthogonalise(sample)
        batch = np.broadcast_shapes(sample.y.shape[:-1], sample.group_counts.shape[:-1])
        n_sets = int(np.prod(batch))
        # With one estimate per study there is one sd, which takes the place of sigma_mu.
        n_sds = 1 if sample.groups.all_single else 2

        def as_sigmas(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return points[..., 0] * (n_sds - 1), points[..., -1]

        def objective(points: np.ndarray, which: np.ndarray) -> np.ndarray:
            y = sample.rotated.y[which] if sample.y.ndim > 1 else sample.rotated.y
            counts = None if sample.counts is None else sample.counts[which]
            fit = gls(replace(sample.rotated, y=y, counts=counts), *as_sigmas(points))
            return fit.restricted if self.restricted else fit.log_likelihood

        starts = np.array([np.broadcast_to(start[:, -n_sds:], (n_sets, n_sds)) for start in self._starts(sample)])
        floors = 0.1 * np.linalg.norm(starts, axis=-1) + 0.01 * np.median(sample.se)
        maxima = np.array([maximise(objective, *pair) for pair in zip(starts, floors, strict=True)])
        every, best = np.arange(n_sets), np.zeros(n_sets, dtype=int)
        if len(maxima) > 1:
            log_likelihoods = [objective(np.nan_to_num(maximum), every) for maximum in maxima]
            best = np.where(np.isnan(maxima).any(axis=-1), -np.inf, log_likelihoods).argmax(axis=0)
        sds, floor = maxima[best, every], floors[best, every]
        failed = np.isnan(sds).any(axis=1).reshape(batch)
        sigma_eta, sigma_mu = as_sigmas(np.where(sds > 1e-4 * floor[:, None], sds, 0).reshape(*batch, n_sds))
        fit = gls(sample, sigma_eta, sigma_mu)
        return Solution(
            np.where(failed[..., None], np.nan, fit.beta @ back.T),
            back @ fit.influence,
            sample.covariance(sigma_eta[..., None] ** 2, sigma_mu[..., None] ** 2),
            heterogeneity(sample, sigma_eta, sigma_mu),
            {} if self.restricted else {"log_likelihood": fit.log_likelihood},
        )

    def _starts(self, sample: Sample) -> list[np.ndarray]:
        """Starting values of the two sds, from the likelihood on a coarse grid.

        One data set gets every local peak, since the likelihood can have several. In a batch, each gets its highest.
        """
        whole = replace(sample, counts=None)
        min_sd, max_sd = sample.se.min() / 10, 2 * np.max(sample.scale)
        within = np.geomspace(min_sd, max_sd, int(np.clip(1.5 * np.log(max_sd / min_sd), *_START_NODES)))
        between = np.zeros(1) if sample.groups.all_single else within
        centred = sample.y - sample.fitted(weighted_fit(whole, 1 / (sample.se**2 + np.median(sample.se) ** 2))[0])
        forms = quadratic_forms(replace(whole, y=centred), between**2, within**2, None)
        distance = forms.yy - np.sum(forms.xy * (invert(forms.xx) @ forms.xy), axis=-2)
        penalty = forms.log_determinant + (np.linalg.slogdet(forms.xx)[1] if self.restricted else 0)
        # Beside tiny standard errors, the lowest nodes can be singular, or lost in rounding error.
        log_likelihoods = np.where(distance > 1e-12 * forms.yy - 1e-9, -(distance + penalty[..., None]), -np.inf)
        highest = log_likelihoods.reshape(-1, log_likelihoods.shape[-1]).argmax(axis=0)
        nodes: list[Any] = [np.unravel_index(highest, log_likelihoods.shape[:2])]
        if sample.y.ndim == 1:
            nodes += local_peaks(log_likelihoods[..., 0])[1:]
        return [np.column_stack([between[column], within[row]]) for row, column in nodes]
