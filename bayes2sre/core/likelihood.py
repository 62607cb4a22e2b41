"""The compiled likelihoods for a sample, and their limits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels import VALUE
from bayes2sre.core.kernels.headline import EFFORT, FIRST_CUTS, MECHANISM, SIDE, staged_likelihood
from bayes2sre.core.kernels.jit import require_jit
from bayes2sre.core.kernels.lattices import offset_of
from bayes2sre.core.kernels.mixed import draw_own, mixed_likelihood
from bayes2sre.core.kernels.mixed_selected import mixed_selection_likelihood
from bayes2sre.core.kernels.plain import plain_likelihood
from bayes2sre.core.kernels.selected import selection_likelihood
from bayes2sre.core.kernels.separate import separate_values
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.steps import StepSelection, TwoStages, cut_points, interval_of, kernel_steps, segments, side_of
from bayes2sre.errors import DataError
from bayes2sre.text.advice import call, option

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
    return _selected(rows, np.array(point.omega, dtype=float), *kernel_steps(selection, effort), True)


def _selected(rows: Any, omega: np.ndarray, cuts: np.ndarray, options: np.ndarray, with_gradient: bool) -> Any:
    if len(options) > FIRST_CUTS:
        return staged_likelihood(*rows, omega, cuts, options, with_gradient)
    return selection_likelihood(*rows, omega, cuts, int(options[SIDE]), int(options[MECHANISM]), options[EFFORT])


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
    mixed = np.any(points.kappa) or np.isfinite(points.nu).any()
    if sample.groups.all_single and not (mixed or isinstance(selection, TwoStages) or np.any(points.sigma_eta)):
        return _separate(sample, points, selection)
    each = _each(sample, points)
    if selection is None:
        return np.array([mixed_likelihood(*rows, kappa, nu, depth, False)[1][:, VALUE] for rows, _, kappa, nu in each])
    steps = kernel_steps(selection, effort)
    if not mixed:
        return np.array([_selected(rows, omega, *steps, False)[1][:, VALUE] for rows, omega, _, _ in each])
    require_jit("The likelihood of a selection model with free within-study sds or t tails")
    offsets = np.repeat(offset_of.py_func(np.arange(len(sample.groups)))[:, None], 4, axis=1)
    return np.array(
        [mixed_selection_likelihood(*rows, *own, depth, (omega, *steps), offsets)[0] for rows, omega, *own in each]
    )


def _separate(sample: Sample, points: Point, selection: StepSelection | None) -> np.ndarray:
    y, se = np.array(sample.y, dtype=float), np.array(sample.se, dtype=float)
    means, sds = (np.multiply(values, np.ones(len(y)), order="C") for values in (points.mean, points.sigma_mu))
    cuts, side = (np.zeros(0), 1) if selection is None else (cut_points(selection), side_of(selection))
    observed = np.zeros(len(y), dtype=np.int64) if selection is None else interval_of(selection, y, se)
    edges, intervals = map(np.array, segments(cuts, side))
    return separate_values(
        y, means, se, sds, np.array(points.omega, dtype=float, order="C"), edges, intervals, observed
    )


def draw_own_variables(
    sample: Sample, points: Point, selection: StepSelection | None, depth: float, chances: Iterable[np.ndarray]
) -> np.ndarray:
    """At each point, each group's z and tail weight, from four uniform numbers a group."""
    pairs = zip(_each(sample, points), chances, strict=True)
    if selection is None:
        return np.array([draw_own(*rows, *own, depth, uniform) for (rows, _, *own), uniform in pairs])
    steps = kernel_steps(selection, 1.0)
    return np.array(
        [
            mixed_selection_likelihood(*rows, *own, depth, (omega, *steps), uniform)[1:]
            for (rows, omega, *own), uniform in pairs
        ]
    )


def quadrature_error(sample: Sample, point: Point, selection: StepSelection, effort: float) -> float:
    coarse, fine = (likelihood(sample, point, selection, level)[1][:, VALUE] for level in (effort, 2 * effort))
    return float(np.max(np.abs(coarse - fine)))
