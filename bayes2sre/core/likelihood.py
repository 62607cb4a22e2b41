"""The compiled likelihoods for a sample, and their limits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels import VALUE
from bayes2sre.core.kernels.mixed import draw_own, mixed_likelihood
from bayes2sre.core.kernels.mixed_selected import mixed_selection_likelihood
from bayes2sre.core.kernels.plain import plain_likelihood
from bayes2sre.core.kernels.selected import selection_likelihood
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.steps import StepSelection, kernel_steps
from bayes2sre.errors import DataError
from bayes2sre.interface import call, option

LARGEST_WHOLE_STUDY = 60
_MOST_LATTICE_WORK = 3e6
QUADRATURE_TOLERANCE = 1e-3
"""On a group's log-likelihood. Beyond it a fit is repeated with more nodes."""
LATTICE_TOLERANCE = 0.1
"""The same for the lattices, on the sd over the draws of the error in the whole log-likelihood."""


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


def _rows(sample: Sample, point: Point) -> tuple[np.ndarray, ...]:
    mean, *terms = point.in_full(sample.groups)
    return np.array(sample.y, dtype=float), mean, np.array(sample.se, dtype=float), sample.groups.bounds, *terms


def likelihood(
    sample: Sample, point: Point, selection: StepSelection | None, effort: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """`by_row` and `by_group`: each group's value and all derivatives, as laid out in `kernels`."""
    rows = _rows(sample, point)
    if selection is None:
        return plain_likelihood(*rows)
    cuts, options = kernel_steps(selection, effort)
    return selection_likelihood(*rows, np.array(point.omega, dtype=float), cuts, *options)


def _each(sample: Sample, points: Point) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray, float, float]]:
    """For points along a leading axis: each one's rows, omega, kappa and nu."""
    y, means, se, bounds, *terms = _rows(sample, points)
    omegas, kappas, nus = (
        np.array(values, dtype=float, order="C") for values in (points.omega, points.kappa, points.nu)
    )
    for mean, between, within, rho, omega, kappa, nu in zip(means, *terms, omegas, kappas.flat, nus.flat, strict=True):
        yield (y, mean, se, bounds, between, within, rho), omega, kappa, nu


def values_at(
    sample: Sample, points: Point, selection: StepSelection | None, effort: float, depth: float
) -> np.ndarray:
    """Each group's log-likelihood at each point, with what `kappa` and `nu` give it of its own integrated out."""
    cuts, options = (None, ()) if selection is None else kernel_steps(selection, effort)
    values = np.empty((len(np.asarray(points.mean)), len(sample.groups)))
    for out, (rows, omega, kappa, nu) in zip(values, _each(sample, points), strict=True):
        if selection is None:
            out[:] = mixed_likelihood(*rows, kappa, nu, depth, False)[1][:, VALUE]
        elif kappa == 0 and nu == np.inf:
            out[:] = selection_likelihood(*rows, omega, cuts, *options)[1][:, VALUE]
        else:
            out[:] = mixed_selection_likelihood(*rows, kappa, nu, depth, (omega, cuts, *options))
    return values


def draw_own_variables(sample: Sample, points: Point, depth: float, chances: Iterable[np.ndarray]) -> np.ndarray:
    """At each point, each group's z and tail weight, without selection, from four uniform numbers a group."""
    pairs = zip(_each(sample, points), chances, strict=True)
    return np.array([draw_own(*rows, kappa, nu, depth, uniform) for (rows, _, kappa, nu), uniform in pairs])


def quadrature_error(sample: Sample, point: Point, selection: StepSelection, effort: float) -> float:
    coarse, fine = (likelihood(sample, point, selection, level)[1][:, VALUE] for level in (effort, 2 * effort))
    return float(np.max(np.abs(coarse - fine)))
