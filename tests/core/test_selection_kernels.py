"""The selection likelihoods and generators, on arrays."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import reference
from scipy import stats
from scipy.special import logsumexp

import bayes2sre as b2
from bayes2sre.core import kernels, steps
from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels.generators import draw_kept_study, draw_selected
from bayes2sre.core.likelihood import likelihood
from bayes2sre.core.sample import Point, Sample
from bayes2sre.data.formulas.building import build_design
from bayes2sre.results.samples import sample_of

MECHANISMS = ["search", "censor", "study"]
DIRECTIONS = ["positive", "negative", "two-sided"]
AT = Point(0.3, 0.3, 0.35, 0.5, np.array([1, 0.4]))


def values(sample, point, selection):
    return likelihood(sample, point, selection)[1][:, kernels.VALUE]


@pytest.fixture
def sample(assink):
    return sample_of(build_design(assink, "~ 1"), 0.5)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_reference_likelihood(sample, mechanism):
    expected = reference("selection-likelihood")["log_likelihood"][mechanism]
    assert values(sample, AT, b2.StepSelection(mechanism=mechanism)) == pytest.approx(expected, abs=1e-4)


def on_a_grid(y, se, point, selection):
    """The definition, on a fine grid over both shared terms."""
    grid = np.linspace(-9, 9, 361)
    a, u = (axis[..., None] for axis in np.meshgrid(grid, grid))
    mean = point.mean + point.sigma_eta * a + np.sqrt(point.rho) * se * u
    sd = np.sqrt(point.sigma_mu**2 + (1 - point.rho) * se**2)
    prior = -(a[..., 0] ** 2 + u[..., 0] ** 2) / 2
    prior -= logsumexp(prior)
    log_probability = np.log(steps.interval_probabilities(selection, mean, sd, se) @ point.omega).sum(axis=-1)
    sign = {"positive": y, "negative": -y, "two-sided": np.abs(y)}[selection.direction]
    p = stats.norm.sf(sign / se) * (2 if selection.direction == "two-sided" else 1)
    normal = (
        stats.norm.logpdf(y, mean, sd).sum(axis=-1) + np.log(point.omega[np.searchsorted(selection.steps, p)]).sum()
    )
    if selection.mechanism == "search":
        return logsumexp(prior + normal - log_probability)
    return logsumexp(prior + normal) - logsumexp(prior + log_probability)


@pytest.mark.parametrize(("mechanism", "size"), [("search", 2), ("search", 150), ("study", 3), ("study", 50)])
@pytest.mark.parametrize("direction", DIRECTIONS)
def test_against_brute_force_with_two_steps_and_large_studies(mechanism, size, direction):
    rng, selection = np.random.default_rng(size), b2.StepSelection([0.025, 0.3], direction, mechanism)
    se, point = (
        rng.uniform(0.1, 0.5, size),
        Point(0.1, 0.15, np.linspace(0.2, 0.4, size), 0.6, np.array([1, 0.3, 0.15])),
    )
    y = rng.normal(0.3, 0.4, size)
    found = values(Sample.of_mean(y, se, Groups([size])), point, selection)
    assert found == pytest.approx(on_a_grid(y, se, point, selection), abs=1e-4)


@pytest.mark.parametrize("mechanism", [None, *MECHANISMS])
@pytest.mark.parametrize("direction", DIRECTIONS)
def test_gradients_match_differences(sample, mechanism, direction):
    selection = mechanism and b2.StepSelection([0.025, 0.5], direction, mechanism)
    sds = {"sigma_eta": np.linspace(0.1, 0.5, 17), "sigma_mu": 0.35 + 0.2 * np.cos(np.arange(100))}
    point = replace(AT, omega=np.array([1, 0.4, 0.7]), **sds)
    by_row, by_group = likelihood(sample, point, selection, effort=3)
    tilt = np.sin(np.arange(100))
    slopes = [("mean", tilt, sample.groups.sum(by_row[kernels.D_MEAN] * tilt))]
    slopes += [("sigma_mu", tilt, sample.groups.sum(by_row[kernels.D_SIGMA_MU] * tilt))]
    slopes += [("sigma_eta", 1, by_group[:, kernels.D_SIGMA_ETA]), ("rho", 1, by_group[:, kernels.D_RHO])]
    slopes += [("omega", np.eye(3)[k], by_group[:, kernels.D_OMEGA + k]) for k in range(3 if mechanism else 0)]
    for name, move, slope in slopes:
        moved = (replace(point, **{name: getattr(point, name) + h * move}) for h in (1e-5, -1e-5))
        up, down = (likelihood(sample, other, selection, effort=3)[1][:, 0] for other in moved)
        assert slope == pytest.approx((up - down) / 2e-5, abs=1e-4, rel=1e-5), name


@pytest.mark.parametrize("mechanism", ["search", "study"])
def test_unit_weights_are_the_plain_model(sample, mechanism):
    found = values(sample, replace(AT, omega=np.ones(2)), b2.StepSelection(mechanism=mechanism))
    assert found == pytest.approx(values(sample, AT, None), abs=1e-5)


def test_without_groups_the_mechanisms_agree(sample):
    search, censor, study = (
        values(sample.ungrouped(), replace(AT, sigma_eta=0, rho=0), b2.StepSelection(mechanism=m)) for m in MECHANISMS
    )
    assert search == pytest.approx(censor)
    assert study == pytest.approx(censor)


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("y", [[1.0, -1.0, 0.0, 1.0], [1.0, 1.1, 0.9, 1.0], [-1.0, -1.1, -0.9, -1.0]])
def test_finite_at_huge_z_and_in_one_interval(mechanism, direction, y):
    rows = Sample.of_mean(np.array(y), np.full(4, 1e-3), Groups([3, 1]))
    for point in (AT, Point(-5.0, 1e-4, 1e-4, 0.99, np.array([1, 1e-6]))):
        assert all(
            np.isfinite(part).all() for part in likelihood(rows, point, b2.StepSelection([0.025], direction, mechanism))
        )


def test_a_p_value_on_a_cut_belongs_below_it():
    rows = Sample.of_mean(np.zeros(1), np.ones(1))
    for direction in DIRECTIONS[:2]:
        selection = b2.StepSelection([0.5], direction)
        assert steps.interval_counts(selection, rows.y, rows.se).tolist() == [1, 0]
        expected = stats.norm.logpdf(0) - np.log(0.7)
        assert values(rows, Point(0.0, 0, 0, 0, np.array([1, 0.4])), selection) == pytest.approx(expected)


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("direction", DIRECTIONS)
def test_generators_give_scores_of_mean_zero(mechanism, direction):
    rng, selection = np.random.default_rng(0), b2.StepSelection([0.025, 0.5], direction, mechanism)
    groups = Groups(np.full(3000, 4))
    se, sds = rng.uniform(0.1, 0.3, groups.n_rows), (np.resize([0.05, 0.15], 3000), np.resize([0.1, 0.2, 0.15], 12_000))
    point = Point(0.1, *sds, 0.5, np.array([1, 0.4, 0.2]))
    y = draw_selected(rng, groups, se, point, *steps.kernel_steps(selection, 1.0))
    by_row, by_group = likelihood(Sample.of_mean(y, se, groups), point, selection)
    scores = np.column_stack(
        [groups.sum(by_row).T, by_group[:, [kernels.D_SIGMA_ETA, kernels.D_RHO]], by_group[:, kernels.D_OMEGA :]]
    )
    assert (np.abs(scores.mean(axis=0)) <= 4.5 * scores.std(axis=0) / np.sqrt(len(groups))).all()


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_a_large_kept_study_is_drawn_from_its_density(direction):
    rng, selection = np.random.default_rng(0), b2.StepSelection([0.025, 0.5], direction)
    se, omega, grid = rng.uniform(0.1, 0.3, 30), np.array([1, 0.4, 0.2]), np.linspace(-10, 10, 201)
    a, u = np.meshgrid(grid, grid, indexing="ij")
    mean = 0.1 + 0.1 * a[..., None] + np.sqrt(0.5) * se * u[..., None]
    probabilities = steps.interval_probabilities(selection, mean, np.sqrt(0.15**2 + 0.5 * se**2), se) @ omega
    density = probabilities.prod(axis=-1) * np.exp(-(a**2 + u**2) / 2)
    acceptance = density.sum() * (grid[1] - grid[0]) ** 2 / (2 * np.pi)
    # All 2000 tries at rejection fail for many of the draws, so the lattice and its Metropolis steps are tested.
    assert (1 - acceptance) ** 2000 > 1 / 3
    arguments = (
        np.full(30, 0.1),
        se,
        0.1,
        np.full(30, 0.15),
        0.5,
        omega,
        steps.cut_points(selection),
        steps.side_of(selection),
    )
    draws = np.array([draw_kept_study(rng, *arguments) for _ in range(500)])
    for values, marginal in zip(draws.T, (density.sum(axis=1), density.sum(axis=0)), strict=True):
        probability_below = np.interp(values, grid + 0.05, np.cumsum(marginal) / marginal.sum())
        assert stats.kstest(probability_below, "uniform").pvalue > 0.001
