"""Selection by a headline, alone and after a search."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from helpers import dense_covariance
from scipy import stats
from scipy.special import logsumexp

from bayes2sre.core import kernels, steps
from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels.generators import draw_selected
from bayes2sre.core.kernels.separate import separate_values
from bayes2sre.core.likelihood import draw_study_latents, likelihood, values_at
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.steps import StepSelection

SEARCH, HEADLINE = StepSelection([0.025, 0.5]), StepSelection([0.05], "two-sided", "headline")
CASES = {
    "headline": ([replace(SEARCH, mechanism="headline")], [1, 0.3, 0.05]),
    "negative": ([StepSelection(direction="negative", mechanism="headline")], [1, 0.2]),
    "both": ([SEARCH, replace(SEARCH, mechanism="headline")], [1, 0.4, 0.2, 1, 0.5, 0.02]),
    "both, with other steps": ([replace(SEARCH, direction="negative"), HEADLINE], [1, 0.05, 0.3, 1, 0.1]),
}
POINTS = {
    "usual": Point(0.2, 0.3, 0.2, 0.5),
    "all shared": Point(0.1, 1.5, 0.03, 0.95),
    "none": Point(-0.5, 0.0, 0.3, 0.0),
}


def weight_of(stage, weights, z):
    p = 2 * stats.norm.sf(abs(z)) if stage.direction == "two-sided" else stats.norm.sf(steps.side_of(stage) * z)
    return np.asarray(weights)[np.searchsorted(stage.steps, p)]


def weight_functions(case):
    given, omega = CASES[case]
    split = len(given[0].steps) + 1 if len(given) == 2 else 0
    first = (lambda z: weight_of(given[0], omega[:split], z)) if split else np.ones_like
    return first, lambda z: weight_of(given[-1], omega[split:], z)


def setting(case, point, size):
    rng = np.random.default_rng(size)
    sample = Sample.of_mean(rng.normal(0.3, 0.4, size), rng.uniform(0.1, 0.4, size), Groups([size]))
    return sample, replace(POINTS[point], omega=np.array(CASES[case][1], float)), steps.as_selection(CASES[case][0])


@pytest.mark.parametrize("size", [1, 4, 300])
@pytest.mark.parametrize("point", POINTS)
@pytest.mark.parametrize("case", CASES)
def test_against_the_definition(case, point, size):
    sample, at, selection = setting(case, point, size)
    first, second = weight_functions(case)
    edges = np.array([-np.inf, -1.959963984540054, 0, 1.959963984540054, np.inf])
    middles, grid = np.array([-3.0, -1, 1, 3]), np.linspace(-8, 8, 4001)[:, None]
    centres = at.mean + grid * np.sqrt(at.sigma_eta**2 + at.rho * sample.se**2)
    sds = np.sqrt(at.sigma_mu**2 + (1 - at.rho) * sample.se**2)
    masses = np.diff(stats.norm.cdf(edges * sample.se[:, None], centres[..., None], sds[:, None]), axis=-1)
    expected_weights = np.average(
        masses @ (first(middles) * second(middles)) / (masses @ first(middles)), 0, stats.norm.pdf(grid[:, 0])
    )
    if isinstance(selection, steps.TwoStages):  # The search alone has tests of its own.
        before = likelihood(sample, replace(at, omega=at.omega[:3]), CASES[case][0][0])[1][0, kernels.VALUE]
    else:
        covariance = dense_covariance(sample.se, np.zeros(size), at.sigma_eta, at.sigma_mu, at.rho)
        before = stats.multivariate_normal.logpdf(sample.y - at.mean, cov=covariance)
    expected = before + np.log(second(sample.y / sample.se).mean() / expected_weights.mean())
    assert likelihood(sample, at, selection)[1][0, kernels.VALUE] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("point", ["usual", "all shared"])
@pytest.mark.parametrize("case", CASES)
def test_gradients(case, point):
    sample, at, selection = setting(case, point, 5)

    def evaluate(p):
        return likelihood(sample, Point(*p[:4], p[4:]), selection, 3.0)

    p = np.array([at.mean, at.sigma_eta, at.sigma_mu, at.rho, *at.omega])
    by_row, (by_group,) = evaluate(p)
    gradient = [by_row[0].sum(), by_group[kernels.D_SIGMA_ETA], by_row[1].sum(), by_group[kernels.D_RHO]]
    moves = np.diag(1e-5 * p)
    differences = [(evaluate(p + move)[1] - evaluate(p - move)[1])[0, kernels.VALUE] / 2 / move.sum() for move in moves]
    assert [*gradient, *by_group[kernels.D_OMEGA :]] == pytest.approx(differences, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_the_generator_against_a_direct_simulation(case):
    sample, at, selection = setting(case, "usual", 3)
    first, second = weight_functions(case)
    rng = np.random.default_rng(0)
    se, count = sample.se, 60_000
    centres = at.mean + at.sigma_eta * rng.normal(size=(count, 1)) + np.sqrt(at.rho) * se * rng.normal(size=(count, 1))
    y, lost = np.zeros((count, 3)), np.ones((count, 3), dtype=bool)
    while lost.any():
        y[lost] = rng.normal(centres, np.sqrt(at.sigma_mu**2 + (1 - at.rho) * se**2))[lost]
        lost[lost] = rng.random(lost.sum()) > first((y / se)[lost])
    simulated = y[rng.random(count) < second((y / se)[np.arange(count), rng.integers(3, size=count)])]
    drawn = draw_selected(rng, Groups([3] * 8000), np.tile(se, 8000), at, *steps.kernel_steps(selection, 1.0)).reshape(
        -1, 3
    )
    for mix in ([1, 0, 0], [0, 0, 1], [1, 1, 1], [1, -1, 0]):
        assert stats.ks_2samp(simulated @ mix, drawn @ mix).pvalue > 1e-3


@pytest.mark.long
@pytest.mark.parametrize("case", ["headline", "both"])
def test_with_the_study_level_latent_variables(case):
    sample, at, selection = setting(case, "usual", 5)

    def points(between, within, kappa, nu):
        ones = np.ones((len(between), 1))
        return Point(
            0.2 * ones, between[:, None], within[:, None], 0.5 * ones, ones * at.omega, kappa * ones, nu * ones
        )

    axes = np.arange(-6, 6, 0.15), np.arange(-14, 3.5, 0.2)
    z, x = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
    grid = values_at(sample, points(0.3 * np.exp(-x / 2), 0.2 * np.exp(0.8 * z), 0.0, np.inf), selection, 2.0, 0.0)[
        :, 0
    ]
    grid += stats.gamma.logpdf(np.exp(x), 1.5, scale=2 / 3) + x + stats.norm.logpdf(z) + np.log(0.2 * 0.15)
    mixed = points(np.full(2000, 0.3), np.full(2000, 0.2), 0.8, 3.0)
    one = Point(*(values[:1] for values in vars(mixed).values()))
    assert values_at(sample, one, selection, 2.0, kernels.REPORTED_DEPTH)[0, 0] == pytest.approx(
        logsumexp(grid), abs=1e-4
    )
    drawn = draw_study_latents(sample, mixed, selection, kernels.DEPTH, np.random.default_rng(0).random((2000, 1, 4)))
    masses = np.exp(grid - logsumexp(grid)).reshape(len(axes[0]), -1)
    for axis, mass, draws in zip(
        axes, (masses.sum(1), masses.sum(0)), (drawn[:, 0, 0], np.log(drawn[:, 1, 0])), strict=True
    ):
        assert stats.kstest(np.interp(draws, axis, np.cumsum(mass) - mass / 2), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("selection", [None, SEARCH, HEADLINE, replace(SEARCH, direction="negative")])
def test_independent_rows_in_a_batch(selection, monkeypatch):
    kernel = Mock(wraps=separate_values)
    monkeypatch.setattr("bayes2sre.core.likelihood.separate_values", kernel)
    rng = np.random.default_rng(0)
    sample, omega = Sample.of_mean(rng.normal(0.3, 0.5, 21), rng.uniform(0.1, 0.4, 21)), np.array([1, 0.4, 0.01])
    omega = omega[: len(selection.steps) + 1 if selection else 1]
    means, sds = rng.normal(size=(3, 1)), rng.uniform(0, 1, (3, 21))
    values = values_at(sample, Point(means, 0.0, sds, 0.0, np.tile(omega, (3, 1))), selection, 1.0, 0.0)
    kernel.assert_called_once()
    for mean, sd, value in zip(means, sds, values, strict=True):
        expected = likelihood(sample, Point(mean, 0.0, sd, 0.0, omega), selection)[1][:, kernels.VALUE]
        assert value == pytest.approx(expected, abs=1e-7)
