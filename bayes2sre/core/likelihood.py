"""The compiled likelihoods for a sample, and their limits."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels import PLAIN, VALUE
from bayes2sre.core.kernels.plain import plain_likelihood
from bayes2sre.core.kernels.selected import integrate_within_sd, selection_likelihood
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.steps import StepSelection, kernel_steps
from bayes2sre.errors import DataError
from bayes2sre.interface import call, option

LARGEST_WHOLE_STUDY = 60
_MOST_LATTICE_WORK = 3e6
QUADRATURE_TOLERANCE = 1e-3
"""On a group's log-likelihood. Beyond it a fit is repeated with more nodes."""


def check_integrable(selection: StepSelection, groups: Groups) -> None:
    if selection.mechanism == "study" and groups.sizes.max() > LARGEST_WHOLE_STUDY:
        raise DataError(
            f"{option('mechanism', 'study')} cannot be integrated accurately for a study of {groups.sizes.max()} "
            f"estimates (the limit is {LARGEST_WHOLE_STUDY}), and its story, a product of that many weights, is "
            "hardly plausible there. Use 'search' or 'censor'."
        )


def check_affordable(sample: Sample, point: Point, selection: StepSelection) -> None:
    """Refuse at once a `study` lattice so fine that sampling would take hours.

    A group's lattice has about 70 sqrt(det Sigma / det D) nodes, where D is Sigma without the shared terms.
    """
    if selection.mechanism != "study":
        return
    covariance = point.covariance(sample.groups, sample.se)
    sharpness = np.exp((covariance.log_determinant() - sample.groups.sum(np.log(covariance.diagonal))) / 2)
    if np.sum(70 * sharpness * sample.groups.sizes * (sample.groups.sizes > 1)) > _MOST_LATTICE_WORK:
        raise DataError(
            f"{option('mechanism', 'study')} cannot be integrated accurately in reasonable time for these data: the "
            f"studies are too many, too large or too precise. Use 'search' or 'censor', or {call('fit_selection_ml')}."
        )


def _arguments(sample: Sample, point: Point, selection: StepSelection | None, effort: float) -> tuple[Any, Any]:
    mean, *terms = point.in_full(sample.groups)
    rows = np.array(sample.y, dtype=float), mean, np.array(sample.se, dtype=float), sample.groups.bounds, *terms
    if selection is None:
        return rows, (np.ones(1), np.zeros(0), 1, PLAIN, 1.0)
    cuts, options = kernel_steps(selection, effort)
    return rows, (np.array(point.omega, dtype=float), cuts, *options)


def likelihood(
    sample: Sample, point: Point, selection: StepSelection | None, effort: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """`by_row` and `by_group`: each group's value and all derivatives, as laid out in `kernels`."""
    rows, steps = _arguments(sample, point, selection, effort)
    return plain_likelihood(*rows) if selection is None else selection_likelihood(*rows, *steps)


def likelihood_over_within_sd(
    sample: Sample, point: Point, selection: StepSelection | None, effort: float, kappa: float, z: np.ndarray
) -> np.ndarray:
    """Each group's log-likelihood, with its own factor exp(kappa z) on the sds integrated out, starting from `z`."""
    rows, steps = _arguments(sample, point, selection, effort)
    return integrate_within_sd(*rows, *steps, float(kappa), np.array(z, dtype=float))


def quadrature_error(sample: Sample, point: Point, selection: StepSelection, effort: float) -> float:
    coarse, fine = (likelihood(sample, point, selection, level)[1][:, VALUE] for level in (effort, 2 * effort))
    return float(np.max(np.abs(coarse - fine)))
