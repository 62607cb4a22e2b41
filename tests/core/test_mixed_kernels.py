"""The likelihoods with the study-level latent variables integrated out, against dense matrices on fine grids."""

import numpy as np
import pytest
from helpers import dense_covariance
from scipy import stats
from scipy.special import logsumexp

from bayes2sre.core import kernels
from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels.mixed import draw_latents, mixed_likelihood
from bayes2sre.core.likelihood import values_at
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.steps import StepSelection

Z, LOG_WEIGHT = np.arange(-16, 240, 0.02), np.arange(-45, 4, 0.1)
STUDIES = {
    "one row": ([0.4], [0.3]),
    "usual": ([0.1, 0.5, -0.2, 0.9, 0.3], [0.2, 0.3, 0.15, 0.6, 0.25]),
    "precise and far out": ([40.0, 40.1, 39.8], [0.05, 0.1, 0.08]),
    "vague and far out": ([30.0], [5.0]),
    "one estimate a hundred times too large": ([0.2, 0.3, 0.25, 300.0], [0.01, 0.02, 0.01, 2.0]),
    "two modes in its sd": ([0.2, 0.2001, 0.2002, 0.2, 2.5, -2.0], [1e-4, 1e-4, 2e-4, 1e-4, 0.6, 0.7]),
    "sixty rows": (np.random.default_rng(0).normal(0.5, 1.0, 60), np.random.default_rng(1).uniform(0.05, 0.5, 60)),
}
MIXINGS = [(0.0, 3.0), (0.05, np.inf), (0.5, 40.0), (1.5, np.inf), (1.2, 0.8), (0.7, 4.0)]


def arguments(y, se, mean=0.1, sigma_eta=0.3, sigma_mu=0.2, rho=0.6):
    y, se, rows = np.array(y, dtype=float), np.array(se, dtype=float), np.ones(len(y))
    return y, mean * rows, se, np.array([0, len(y)]), np.array([sigma_eta]), sigma_mu * rows, np.array([rho])


def log_masses(y, mean, se, _, sigma_eta, sigma_mu, rho, kappa, nu):
    """On the axes (z, log weight), by the determinant lemma on each dense matrix."""
    z, x = Z[np.abs(kappa * Z) < 12] if kappa else np.zeros(1), LOG_WEIGHT if nu < np.inf else np.zeros(1)
    within = np.array([dense_covariance(se, np.zeros(len(y)), 0, sigma_mu * np.exp(kappa * at), rho) for at in z])
    roots = np.linalg.cholesky(within)
    ones, residuals = (
        np.linalg.solve(roots, np.tile(v[:, None], (len(z), 1, 1)))[..., 0] for v in (y * 0 + 1, y - mean)
    )
    precision = np.sum(ones**2, axis=1)
    centre = np.sum(ones * residuals, axis=1) / precision
    rest = np.sum((residuals - centre[:, None] * ones) ** 2, axis=1) + np.linalg.slogdet(2 * np.pi * within)[1]
    inflation = 1 + precision[:, None] * sigma_eta**2 / np.exp(x)
    values = -0.5 * (rest[:, None] + np.log(inflation) + (precision * centre**2)[:, None] / inflation)
    values += stats.norm.logpdf(z)[:, None] + np.log(0.02) if kappa else 0
    values += stats.gamma.logpdf(np.exp(x), nu / 2, scale=2 / nu) + x + np.log(0.1) if nu < np.inf else 0
    return z, x, values


@pytest.mark.parametrize(("kappa", "nu"), MIXINGS)
@pytest.mark.parametrize("study", STUDIES)
def test_against_dense_matrices(study, kappa, nu):
    rows = arguments(*STUDIES[study])
    expected = logsumexp(log_masses(*rows, kappa, nu)[2])
    for depth, tolerance in ((kernels.REPORTED_DEPTH, 1e-4), (kernels.DEPTH, 1e-2)):
        value = mixed_likelihood(*rows, kappa, nu, depth, False)[1][0, kernels.VALUE]
        assert value == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("nu", [np.inf, 4.0])
@pytest.mark.parametrize("se", [1e-8, 1e-13, 4e-16])
def test_a_search_changes_nothing_for_duplicates_that_are_surely_significant(se, nu):
    sample, one = Sample.of_mean(np.full(9, 3.44), np.full(9, se), Groups([9])), np.ones((1, 1))
    point = Point(0.6 * one, 1.7 * one, 0.8 * one, 0.5 * one, one * [1, 0.6], 4 * one, nu * one)
    plain, searched = (values_at(sample, point, steps, 1.0, 20.0) for steps in (None, StepSelection()))
    assert searched == pytest.approx(plain, abs=1e-3)


@pytest.mark.parametrize(("kappa", "nu"), MIXINGS)
@pytest.mark.parametrize("study", STUDIES)
def test_gradients(study, kappa, nu):
    y, se = STUDIES[study]
    tilt = np.linspace(0.5, 1.5, len(y))

    def at(p, with_gradient=False):
        rows = arguments(y, se, p[0] * tilt, p[1], p[2] * tilt, p[3])
        return mixed_likelihood(*rows, p[4], p[5], 24.0, with_gradient)

    point = np.array([0.1, 0.3, 0.2, 0.6, kappa, nu])
    by_row, (by_group,) = at(point, True)
    gradient = [by_row[kernels.D_MEAN] @ tilt, by_group[kernels.D_SIGMA_ETA], by_row[kernels.D_SIGMA_MU] @ tilt]
    gradient += list(by_group[[kernels.D_RHO, kernels.D_KAPPA, kernels.D_NU]])
    for index in np.flatnonzero((point > 0) & np.isfinite(point)):
        up, down = (at(point * (1 + sign * 1e-3 * (np.arange(6) == index)))[1][0, kernels.VALUE] for sign in (1, -1))
        assert gradient[index] * point[index] == pytest.approx((up - down) / 2e-3, rel=1e-4, abs=1e-4), index


@pytest.mark.parametrize("study", ["usual", "vague and far out", "two modes in its sd"])
def test_latent_variables_are_drawn_from_their_posterior(study):
    rows, rng = arguments(*STUDIES[study]), np.random.default_rng(0)
    z, x, values = log_masses(*rows, 1.5, 4.0)
    masses = np.exp(values - logsumexp(values))
    drawn = np.array([draw_latents(*rows, 1.5, 4.0, 11.0, rng.random((1, 4)))[:, 0] for _ in range(4000)])
    for grid, mass, draws in ((z, masses.sum(axis=1), drawn[:, 0]), (x, masses.sum(axis=0), np.log(drawn[:, 1]))):
        quantile_levels = np.interp(draws, grid, np.cumsum(mass) - mass / 2)
        assert stats.kstest(quantile_levels, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("point", [{"sigma_eta": np.nan}, {"sigma_mu": 1e200}, {"sigma_eta": 0.0}, {"rho": 1.0}])
@pytest.mark.parametrize(("kappa", "nu"), [(1e-9, 1e-3), (50.0, 1e7), (np.nan, 3.0), (1.0, np.nan)])
def test_absurd_parameters_give_no_large_density(point, kappa, nu):
    """NaN is allowed, since the samplers reject it."""
    assert not mixed_likelihood(*arguments(*STUDIES["usual"], **point), kappa, nu, 6.0, True)[1][0, kernels.VALUE] > 10


@pytest.mark.long
@pytest.mark.parametrize(("kappa", "nu"), [(0.0, 3.0), (0.8, 4.0)])
@pytest.mark.parametrize(
    ("mechanism", "study", "sigma_eta"),
    [("search", "usual", 0.3), ("search", "one row", 0.05), ("search", "sixty rows", 0.03), ("study", "one row", 0.3)],
)
def test_under_selection_against_a_fine_grid(mechanism, study, sigma_eta, kappa, nu):
    y, se = map(np.array, STUDIES[study])
    sample, steps = Sample.of_mean(y, se, Groups([len(y)])), StepSelection([0.025, 0.5], mechanism=mechanism)

    def values(between, within, kappa, nu):
        ones = np.ones((len(between), 1))
        points = Point(
            0.1 * ones, between[:, None], within[:, None], 0.4 * ones, ones * [1, 0.3, 0.15], kappa * ones, nu * ones
        )
        return values_at(sample, points, steps, 2.0, kernels.REPORTED_DEPTH)[:, 0]

    z = (np.arange(0.5, 3.6, 0.06) if len(y) > 9 else np.arange(-6, 6, 0.2)) if kappa else np.zeros(1)
    z, x = (axis.ravel() for axis in np.meshgrid(z, np.arange(-14, 3.5, 0.4)))
    grid = values(sigma_eta * np.exp(-x / 2), 0.2 * np.exp(kappa * z), 0.0, np.inf)
    grid += stats.gamma.logpdf(np.exp(x), nu / 2, scale=2 / nu) + x + np.log(0.4)
    grid += stats.norm.logpdf(z) + np.log(z[1] - z[0]) if kappa else 0
    assert values(np.array([sigma_eta]), np.array([0.2]), kappa, nu)[0] == pytest.approx(logsumexp(grid), abs=1e-4)
