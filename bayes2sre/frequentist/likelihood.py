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

        starts = np.array([np.broadcast_to(start[:, -n_sds:], (n_sets, n_sds)) for start in self._starts(sample)])
        floors = 0.1 * np.linalg.norm(starts, axis=-1) + 0.01 * np.median(sample.se)
        tops = np.array([maximise(objective, *pair) for pair in zip(starts, floors, strict=True)])
        every, best = np.arange(n_sets), np.zeros(n_sets, dtype=int)
        if len(tops) > 1:
            heights = [objective(np.nan_to_num(top), every) for top in tops]
            best = np.where(np.isnan(tops).any(axis=-1), -np.inf, heights).argmax(axis=0)
        sds, floor = tops[best, every], floors[best, every]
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

    def _starts(self, sample: Sample) -> list[np.ndarray]:
        """Each peak of a coarse grid, since the likelihood can have several; for a batch, each data set's highest."""
        whole = replace(sample, counts=None)
        least, most = sample.se.min() / 10, 2 * np.max(sample.scale)
        within = np.geomspace(least, most, int(np.clip(1.5 * np.log(most / least), *_START_NODES)))
        between = np.zeros(1) if sample.groups.all_single else within
        centred = sample.y - sample.fitted(weighted_fit(whole, 1 / (sample.se**2 + np.median(sample.se) ** 2))[0])
        forms = quadratic_forms(replace(whole, y=centred), between**2, within**2, None)
        distance = forms.yy - np.sum(forms.xy * (invert(forms.xx) @ forms.xy), axis=-2)
        penalty = forms.log_determinant + (np.linalg.slogdet(forms.xx)[1] if self.restricted else 0)
        # Beside tiny standard errors, the lowest nodes can be singular or all rounding.
        heights = np.where(distance > 1e-12 * forms.yy - 1e-9, -(distance + penalty[..., None]), -np.inf)
        nodes: list[Any] = [np.unravel_index(heights.reshape(-1, heights.shape[-1]).argmax(axis=0), heights.shape[:2])]
        nodes += local_peaks(heights[..., 0])[1:] if sample.y.ndim == 1 else []
        return [np.column_stack([between[column], within[row]]) for row, column in nodes]
