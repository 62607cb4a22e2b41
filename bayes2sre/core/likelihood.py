"""Evaluation of the compiled likelihoods on a `Sample`, and the checks on what they can integrate.

`kernels.choice` decides which kernel runs. This module only prepares its arguments.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels import VALUE
from bayes2sre.core.kernels.choice import Kernel, choose_kernel, choose_value_kernel
from bayes2sre.core.kernels.generators import draw_searched
from bayes2sre.core.kernels.headline import EFFORT, MECHANISM, SIDE, headline_likelihood
from bayes2sre.core.kernels.jit import require_jit
from bayes2sre.core.kernels.lattices import lattice_offset
from bayes2sre.core.kernels.mixed import draw_latents, mixed_likelihood
from bayes2sre.core.kernels.mixed_selected import mixed_selection_likelihood
from bayes2sre.core.kernels.p_hacking import p_hacking_likelihood, p_hacking_values
from bayes2sre.core.kernels.plain import plain_likelihood
from bayes2sre.core.kernels.selected import selection_likelihood
from bayes2sre.core.kernels.separate import separate_values
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.steps import (
    P_HACKING,
    StepSelection,
    cut_points,
    interval_of,
    is_p_hacking,
    kernel_steps,
    segments,
    side_of,
)
from bayes2sre.errors import DataError
from bayes2sre.text.advice import call, option

_MAX_WHOLE_STUDY_SIZE = 60
_MAX_LATTICE_WORK = 3e6
QUADRATURE_TOLERANCE = 1e-3
"""The quadrature error allowed in a group's log-likelihood. Beyond it a fit is repeated with more nodes."""
LATTICE_TOLERANCE = 0.1
"""The error allowed in the lattices, as the sd over the draws of the error in the whole log-likelihood."""


def check_integrable(selection: StepSelection, groups: Groups) -> None:
    """Refuse a mechanism whose integral cannot be computed for studies with this many estimates."""
    if is_p_hacking(selection) and not groups.all_single:
        raise DataError(
            f"{option('mechanism', P_HACKING)} needs one estimate per study, and a study here has "
            f"{groups.sizes.max()}. With several, use the mechanism 'search', in which authors redo each analysis."
        )
    if selection.mechanism == "study" and groups.sizes.max() > _MAX_WHOLE_STUDY_SIZE:
        raise DataError(
            f"{option('mechanism', 'study')} cannot be integrated accurately for a study of {groups.sizes.max()} "
            f"estimates (the limit is {_MAX_WHOLE_STUDY_SIZE}). It makes the probability of publication a product of "
            "that many weights, which is hardly plausible. Use the mechanism 'search' or 'censor'."
        )


def check_affordable(sample: Sample, point: Point, selection: StepSelection) -> None:
    """Refuse at once a `study` lattice so fine that sampling would take hours.

    A group's lattice has about 70 sqrt(det Sigma / det D) nodes, where D is Sigma without the shared terms.
    """
    if selection.mechanism != "study":
        return
    covariance = point.covariance(sample.groups, sample.se)
    sharpness = np.exp((covariance.log_determinant() - sample.groups.sum(np.log(covariance.diagonal))) / 2)
    if np.sum(70 * sharpness * sample.groups.sizes * (sample.groups.sizes > 1)) > _MAX_LATTICE_WORK:
        raise DataError(
            f"{option('mechanism', 'study')} cannot be integrated accurately in reasonable time for these data: the "
            f"studies are too many, too large or too precise. Use the mechanism 'search' or 'censor', or "
            f"{call('fit_selection_ml')}."
        )


def _row_arguments(sample: Sample, point: Point) -> tuple[np.ndarray, ...]:
    """Return the seven arrays that the kernels take first: y, mean, se, bounds, sigma_eta, sigma_mu and rho."""
    mean, between, within, rho = point.in_full(sample.groups)
    if sample.known is not None:
        mean, within = sample.known.rotation(mean), within * sample.known.rotation.stretch
    y, se = (np.array(values, dtype=float) for values in (sample.rotated.y, sample.rotated.se))
    return y, mean, se, sample.groups.bounds, between, within, rho


def likelihood(
    sample: Sample, point: Point, selection: StepSelection | None, effort: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's log-likelihood and its derivatives, as the `by_row` and `by_group` of `kernels`."""
    rows, kernel = _row_arguments(sample, point), choose_kernel(selection)
    if kernel is Kernel.PLAIN:
        return plain_likelihood(*rows)
    assert selection is not None
    omega = np.array(point.omega, dtype=float)
    return _under_selection(kernel, rows, omega, *kernel_steps(selection, effort), with_gradient=True)


def _under_selection(
    kernel: Kernel, rows: Any, omega: np.ndarray, cuts: np.ndarray, options: np.ndarray, with_gradient: bool
) -> Any:
    """Run the P_HACKING, the HEADLINE or the SELECTED kernel at one point."""
    if kernel is Kernel.P_HACKING:
        y, mean, se, _, sigma_eta, sigma_mu, _ = rows
        return p_hacking_likelihood(y, mean, se, sigma_eta, sigma_mu, omega, cuts, int(options[SIDE]))
    if kernel is Kernel.HEADLINE:
        return headline_likelihood(*rows, omega, cuts, options, with_gradient)
    return selection_likelihood(*rows, omega, cuts, int(options[SIDE]), int(options[MECHANISM]), options[EFFORT])


def _each_point(sample: Sample, points: Point) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray, float, float]]:
    """Yield the row arguments, omega, kappa and nu of each point along the leading axis."""
    y, means, se, bounds, *terms = _row_arguments(sample, points)
    omegas, kappas, nus = (
        np.array(values, dtype=float, order="C") for values in (points.omega, points.kappa, points.nu)
    )
    for mean, between, within, rho, omega, kappa, nu in zip(means, *terms, omegas, kappas.flat, nus.flat, strict=True):
        yield (y, mean, se, bounds, between, within, rho), omega, kappa, nu


def values_at(
    sample: Sample, points: Point, selection: StepSelection | None, effort: float, depth: float
) -> np.ndarray:
    """Return each group's log-likelihood at each point, with shape (points, groups).

    The study-level latent variables that `kappa` and `nu` imply are integrated out.
    """
    kernel = choose_value_kernel(
        selection,
        integrate_latents=bool(np.any(points.kappa) or np.isfinite(points.nu).any()),
        independent_rows=sample.groups.all_single and not np.any(points.sigma_eta),
    )
    if kernel in (Kernel.SEPARATE, Kernel.P_HACKING):
        return _separate_values(kernel, sample, points, selection)
    each = _each_point(sample, points)
    if kernel is Kernel.MIXED:
        values = [mixed_likelihood(*rows, kappa, nu, depth, False)[1][:, VALUE] for rows, _, kappa, nu in each]
        return np.array(values) + (0.0 if sample.known is None else sample.known.rotation.log_jacobians)
    assert selection is not None
    steps = kernel_steps(selection, effort)
    if kernel is Kernel.MIXED_SELECTED:
        require_jit("The likelihood of a selection model with t tails or a separate within-study variance per study")
        # Fixed numbers stand in for the uniform draws, since only the values are kept.
        offsets = np.repeat(lattice_offset.py_func(np.arange(len(sample.groups)))[:, None], 4, axis=1)
        return np.array(
            [
                mixed_selection_likelihood(*rows, kappa, nu, depth, (omega, *steps), offsets)[0]
                for rows, omega, kappa, nu in each
            ]
        )
    results = (_under_selection(kernel, rows, omega, *steps, with_gradient=False) for rows, omega, _, _ in each)
    return np.array([by_group[:, VALUE] for _, by_group in results])


def _separate_values(kernel: Kernel, sample: Sample, points: Point, selection: StepSelection | None) -> np.ndarray:
    """Run the SEPARATE or the P_HACKING kernel, which take all the points in one call."""
    y, se = np.array(sample.y, dtype=float), np.array(sample.se, dtype=float)
    means, sds = (np.multiply(values, np.ones(len(y)), order="C") for values in (points.mean, points.sigma_mu))
    if selection is None:
        cuts, side, observed = np.zeros(0), 1, np.zeros(len(y), dtype=np.int64)
    else:
        cuts, side, observed = cut_points(selection), side_of(selection), interval_of(selection, y, se)
    omegas = np.array(points.omega, dtype=float, order="C")
    if kernel is Kernel.P_HACKING:
        return p_hacking_values(y, means, se, sds, omegas, cuts, side)
    edges, intervals = map(np.array, segments(cuts, side))
    return separate_values(y, means, se, sds, omegas, edges, intervals, observed)


def draw_study_latents(
    sample: Sample, points: Point, selection: StepSelection | None, depth: float, uniforms: Iterable[np.ndarray]
) -> np.ndarray:
    """Draw each group's z and tail weight at each point, from four uniform draws per group and point."""
    pairs = zip(_each_point(sample, points), uniforms, strict=True)
    if choose_kernel(selection, integrate_latents=True) is Kernel.MIXED:
        return np.array([draw_latents(*rows, kappa, nu, depth, uniform) for (rows, _, kappa, nu), uniform in pairs])
    assert selection is not None
    steps = kernel_steps(selection, 1.0)
    return np.array(
        [
            mixed_selection_likelihood(*rows, kappa, nu, depth, (omega, *steps), uniform)[1:]
            for (rows, omega, kappa, nu), uniform in pairs
        ]
    )


def draw_shared_terms(
    sample: Sample, points: Point, selection: StepSelection, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Under `search`, draw each study's effect and the shared part of each row's error, given the estimates."""
    cuts, side = cut_points(selection), side_of(selection)
    # A headline's weights, which follow the search's, depend on the estimates alone and so say nothing more.
    draws = [draw_searched(rng, *rows, w[: len(cuts) + 1], cuts, side) for rows, w, *_ in _each_point(sample, points)]
    a, u = np.swapaxes(draws, 0, 1)
    return points.sigma_eta * a, sample.groups.spread(np.sqrt(points.rho) * u) * sample.se


def quadrature_error(sample: Sample, point: Point, selection: StepSelection, effort: float) -> float:
    """Estimate the largest quadrature error in a group's log-likelihood, by doubling the effort."""
    coarse, fine = (likelihood(sample, point, selection, level)[1][:, VALUE] for level in (effort, 2 * effort))
    return float(np.max(np.abs(coarse - fine)))
