"""The variants of the funnel's regression: other weights, study effects and instruments."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.frequentist.baselines import with_estimated_scale
from bayes2sre.frequentist.solution import Solution

EFFECTS = {"pooled": "", "fixed": "study fixed effects", "between": "between effects, on study means"}
WEIGHTS = {
    "precision": "weights 1 / se²",
    "study": "weights 1 / J, for a study of J estimates",
    "both": "weights 1 / (J se²), for a study of J estimates",
    "none": "no weights",
}


def within_studies(groups: Groups, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The values less their study's weighted mean."""
    # Subtracting the row with the largest weight first avoids losing digits.
    values = values - groups.spread(values[..., groups.argmin(-weights)])
    return values - groups.spread(groups.sum(values * weights) / groups.sum(weights))


@dataclass(frozen=True)
class FunnelRegression:
    """A funnel regression by least squares or, if the sample has columns `w`, with those as instruments for `x`."""

    effects: str = "pooled"
    weights: str = "precision"

    def units(self, sample: Sample) -> tuple[Sample, np.ndarray]:
        """The observations of the regression, which are the rows or the studies' means, and their weights."""
        groups = sample.groups
        if self.effects == "between":
            y, se, x = (groups.mean(values) for values in (sample.y, sample.se, sample.x))
            w = None if sample.w is None else groups.mean(sample.w)
            sample = Sample(y, se, x, Groups.singletons(len(groups)), 0 * sample.rho, w=w)
        by_study = 1 / sample.groups.sizes[sample.groups.codes] if self.weights in ("study", "both") else 1.0
        return sample, by_study * sample.se ** (-2.0 if self.weights in ("precision", "both") else 0.0)

    def __call__(self, sample: Sample) -> Solution:
        return self.solve(*self.units(sample))

    def solve(self, sample: Sample, weights: np.ndarray) -> Solution:
        """Fit the regression to these observations with these weights.

        Study effects are swept out by instruments that sum to 0 in each study. The intercept is then their mean.
        """
        groups, roots = sample.groups, np.sqrt(weights)
        fixed = self.effects == "fixed"
        instruments = sample.x if sample.w is None else sample.w
        if fixed:
            instruments = np.vstack([instruments[0], within_studies(groups, instruments[1:], weights)])
        basis, triangle = np.linalg.qr((instruments * roots).T)
        if (
            len(triangle) < len(instruments)
            or not (np.abs(np.diag(triangle)) > 1e-11 * np.linalg.norm(triangle, axis=0)).all()
        ):
            raise np.linalg.LinAlgError
        influence = np.linalg.solve(basis.T @ (sample.x * roots).T, basis.T * roots)
        beta = influence @ sample.y
        residuals = sample.y - sample.fitted(beta)
        df = len(residuals) - len(beta)
        if fixed:
            residuals = within_studies(groups, residuals, weights)
            df -= len(groups) - 1
        solution = with_estimated_scale(sample, weights, beta, influence, weights @ residuals**2, np.array(df))
        n_varying = int(np.count_nonzero(groups.sum(np.abs(instruments[1:]).sum(axis=0)))) if fixed else None
        return replace(solution, fitted_to=sample, n_studies_in_slopes=n_varying)
