"""The selection likelihoods and their generators, on arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bayes2sre.core import kernels
from bayes2sre.core.covariance import Covariance
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import StepSelection, cut_points, segments, side_of
from bayes2sre.errors import DataError
from bayes2sre.interface import call, option

LARGEST_WHOLE_STUDY = 60
_MOST_LATTICE_WORK = 3e6
QUADRATURE_TOLERANCE = 1e-3
"""On a group's log-likelihood. Beyond it a fit is repeated with more nodes."""


@dataclass(frozen=True)
class Point:
    """Parameter values. `sigma_mu` and `rho` are numbers, or one a group."""

    mean: np.ndarray
    sigma_eta: float
    sigma_mu: np.ndarray | float
    rho: np.ndarray | float
    omega: np.ndarray | None = None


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
    covariance = Covariance(sample.groups, sample.se, point.sigma_eta**2, point.sigma_mu**2, point.rho)
    sharpness = np.exp((covariance.log_determinant() - sample.groups.sum(np.log(covariance.diagonal))) / 2)
    if np.sum(70 * sharpness * sample.groups.sizes * (sample.groups.sizes > 1)) > _MOST_LATTICE_WORK:
        raise DataError(
            f"{option('mechanism', 'study')} cannot be integrated accurately in reasonable time for these data: the "
            f"studies are too many, too large or too precise. Use 'search' or 'censor', or {call('fit_selection_ml')}."
        )


def _vector(values: np.ndarray | float, size: int) -> np.ndarray:
    """A fresh array, so that numba meets one type and compiles once."""
    vector = np.empty(size)
    vector[:] = values
    return vector


def likelihood(
    sample: Sample, point: Point, selection: StepSelection | None, effort: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative by each row's mean, and each group's value and derivatives, as laid out in `kernels`."""
    rows, (sigma_eta, sigma_mu, rho) = _arguments(sample, point)
    if selection is None:
        return kernels.plain_likelihood(*rows, sigma_eta, sigma_mu, rho)
    return kernels.selection_likelihood(*rows, sigma_eta, sigma_mu, rho, *_steps(point, selection, effort))


def likelihood_over_within_sd(
    sample: Sample, point: Point, selection: StepSelection | None, effort: float, kappa: float, z: np.ndarray
) -> np.ndarray:
    """Each group's log-likelihood under `within="free"`, with its own sd integrated out. `z` is where to start."""
    rows, (sigma_eta, sigma_mu, rho) = _arguments(sample, point)
    spread = (float(kappa), _vector(z, len(rho)))
    return kernels.integrate_within_sd(*rows, sigma_eta, sigma_mu[0], rho, *spread, *_steps(point, selection, effort))


def _arguments(sample: Sample, point: Point) -> tuple[list[np.ndarray], tuple[float, np.ndarray, np.ndarray]]:
    n_rows, n_groups = sample.groups.n_rows, len(sample.groups)
    rows = [*(_vector(values, n_rows) for values in (sample.y, point.mean, sample.se)), sample.groups.bounds]
    return rows, (float(point.sigma_eta), _vector(point.sigma_mu, n_groups), _vector(point.rho, n_groups))


def _steps(
    point: Point, selection: StepSelection | None, effort: float
) -> tuple[np.ndarray, np.ndarray, int, int, float]:
    if selection is None:
        return np.ones(1), np.zeros(0), 1, kernels.PLAIN, 1.0
    mechanism = kernels.MECHANISMS[selection.mechanism]
    return np.array(point.omega, dtype=float), cut_points(selection), side_of(selection), mechanism, float(effort)


def quadrature_error(sample: Sample, point: Point, selection: StepSelection, effort: float) -> float:
    coarse, fine = (likelihood(sample, point, selection, level)[1][:, kernels.VALUE] for level in (effort, 2 * effort))
    return float(np.max(np.abs(coarse - fine)))


def draw_selected(
    rng: np.random.Generator, groups: Groups, se: np.ndarray, point: Point, cuts: np.ndarray, side: int, mechanism: int
) -> np.ndarray:
    """Reported estimates for given rows. Under `censor`, these are rows that survived, so each is drawn alone."""
    assert point.omega is not None
    sigma_mu, rho = _vector(point.sigma_mu, len(groups)), _vector(point.rho, len(groups))
    mean, se, omega = _vector(point.mean, len(se)), _vector(se, len(se)), np.array(point.omega, dtype=float)
    if mechanism == kernels.CENSOR:
        sd = np.sqrt(point.sigma_eta**2 + groups.spread(sigma_mu) ** 2 + se**2)
        return _draw_kept(rng, mean, sd, se, omega, cuts, side)
    if mechanism == kernels.SEARCH:
        a, u = rng.standard_normal((2, len(groups)))
    else:
        studies = zip(
            np.split(mean, groups.bounds[1:-1]), np.split(se, groups.bounds[1:-1]), sigma_mu, rho, strict=True
        )
        steps = (omega, np.array(cuts, dtype=float), int(side))
        a, u = np.transpose(
            [kernels.draw_kept_study(rng, m, s, float(point.sigma_eta), sd, r, *steps) for m, s, sd, r in studies]
        )
    centre = mean + groups.spread(point.sigma_eta * a) + se * groups.spread(np.sqrt(rho) * u)
    sd = np.sqrt(groups.spread(sigma_mu) ** 2 + (1 - groups.spread(rho)) * se**2)
    return _draw_kept(rng, centre, sd, se, omega, cuts, side)


def _draw_kept(
    rng: np.random.Generator, mean: np.ndarray, sd: np.ndarray, se: np.ndarray, omega: np.ndarray, cuts: np.ndarray,
    side: int,
) -> np.ndarray:  # fmt: skip
    """What redrawing a normal until it is kept would give, in one pass: choose a segment, then invert within it."""
    edges, intervals = segments(cuts, side)
    standard = (edges * se[:, None] - mean[:, None]) / sd[:, None]
    # Segments above the mean are mirrored, since only the lower tail keeps its digits.
    flip = np.where(standard[:, :-1] > 0, -1.0, 1.0)
    start, end = ndtr(flip * standard[:, :-1]), ndtr(flip * standard[:, 1:])
    chances = np.cumsum(np.abs(end - start) * omega[intervals], axis=1)
    chosen = np.arange(len(se)), np.sum(chances < rng.random((len(se), 1)) * chances[:, -1:], axis=1)
    return mean + sd * flip[chosen] * ndtri(start[chosen] + rng.random(len(se)) * (end - start)[chosen])
