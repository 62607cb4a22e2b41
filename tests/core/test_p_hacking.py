"""The likelihood and the generator of p-hacking, against brute force and against hacking step by step."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import log_ndtr, logsumexp
from scipy.stats import ks_2samp, norm

from bayes2sre.core import kernels
from bayes2sre.core.kernels.generators import draw_selected
from bayes2sre.core.likelihood import likelihood, values_at
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.steps import SIDES, StepSelection, cut_points, kernel_steps

OMEGA = np.array([1.0, 0.45, 0.2])


def steps(direction):
    return StepSelection([0.05, 0.1] if direction == "two-sided" else [0.025, 0.05], direction, "p-hacking")


def joint_density(y, se, mean, tau, selection):
    """A fine grid of true effects, with the log of each one's share of the density of y."""
    side, spread = SIDES[selection.direction], 12 * max(tau, se) + abs(y - mean)
    effects = se * np.sinh(np.linspace(*np.arcsinh((mean + np.array([-spread, spread])) / se), 20_001))
    if tau < se:
        effects = np.linspace(min(mean, y) - 12 * tau, max(mean, y) + 12 * tau, 20_001)
    terms = [np.full(len(effects), np.log(OMEGA[-1]))]
    for cut, share in zip(cut_points(selection), -np.diff(OMEGA), strict=True):
        if (side * y if side else abs(y)) / se >= cut:
            log_power = logsumexp([log_ndtr(sign * effects / se - cut) for sign in ([side] if side else [1, -1])], 0)
            terms.append(np.log(share) - log_power)
    normal = norm.logpdf(effects, mean, tau) + norm.logpdf(y, effects, se)
    return effects, normal + logsumexp(terms, axis=0) + np.log(np.gradient(effects))


@pytest.mark.parametrize("direction", SIDES)
@pytest.mark.parametrize("tau", [0.05, 0.5, 1.0, 3.0, 40.0])
def test_the_likelihood_and_the_study_effects_match_brute_force(direction, tau):
    rng, selection = np.random.default_rng(0), steps(direction)
    se, mean = rng.uniform(0.5, 2, 12), rng.normal(0, 2 * max(tau, 1), 12)
    y = (SIDES[direction] or 1) * se * np.array([-3, -1.7, 0, 1.6, 1.65, 1.9, 1.961, 1.97, 2.2, 3, 6, 12])
    sample = Sample.of_mean(y, se)
    by_group = likelihood(sample, Point(mean, 0.0, tau, 0.0, OMEGA), selection)[1]
    batch = Point(mean[None], *np.array([0.0, tau, 0.0])[:, None, None], OMEGA[None])
    assert values_at(sample, batch, selection, 1.0, 6.0)[0] == pytest.approx(by_group[:, kernels.VALUE])
    for row, out in enumerate(by_group):
        effects, masses = joint_density(y[row], se[row], mean[row], tau, selection)
        weights = np.exp(masses - logsumexp(masses))
        centre = weights @ effects
        sd = np.sqrt(weights @ (effects - centre) ** 2)
        assert out[kernels.VALUE] == pytest.approx(logsumexp(masses), abs=1e-4)
        assert mean[row] + out[kernels.EFFECT_MEAN] == pytest.approx(centre, abs=0.01 * sd)
        assert np.sqrt(out[kernels.EFFECT_VARIANCE]) == pytest.approx(sd, rel=0.01)


@pytest.mark.parametrize("direction", SIDES)
@pytest.mark.parametrize("tau", [0.0, 0.3, 2.0])
def test_the_gradient_matches_finite_differences(direction, tau):
    rng, selection = np.random.default_rng(1), steps(direction)
    sample = Sample.of_mean(rng.normal(0, 2.5, 30), rng.uniform(0.5, 1.5, 30))
    point = Point(0.4, tau / 2, tau, 0.0, OMEGA)
    by_row, by_group = likelihood(sample, point, selection)
    derivatives = [
        ("mean", 1.0, by_row[kernels.D_MEAN]),
        ("sigma_mu", 1.0, by_row[kernels.D_SIGMA_MU]),
        ("sigma_eta", 1.0, by_group[:, kernels.D_SIGMA_ETA]),
        *(("omega", np.eye(3)[k], by_group[:, kernels.D_OMEGA + k]) for k in range(3)),
    ]
    for name, axis, expected in derivatives:
        up, down = (
            likelihood(sample, replace(point, **{name: getattr(point, name) + step * axis}), selection)[1]
            for step in (1e-4, -1e-4)
        )
        assert (up - down)[:, kernels.VALUE] / 2e-4 == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("direction", SIDES)
def test_the_generator_matches_redrawing_until_a_result_is_accepted(direction):
    rng, selection, count = np.random.default_rng(2), steps(direction), 20_000
    side, effects = SIDES[direction], rng.normal(0.1, 0.2, count)
    needed = rng.choice([*cut_points(selection), -np.inf], count, p=[0.55, 0.25, 0.2])
    y = rng.normal(effects, 1.0)
    while (failed := (side * y if side else np.abs(y)) < needed).any():
        y[failed] = rng.normal(effects[failed], 1.0)
    sample = Sample.of_mean(y, np.ones(count))
    drawn = draw_selected(rng, sample.groups, sample.se, Point(0.1, 0.0, 0.2, 0.0, OMEGA), *kernel_steps(selection, 1))
    assert ks_2samp(y, drawn).pvalue > 0.001


def test_a_hopeless_study_that_insists_ends_just_past_the_cut_point():
    sample, selection = Sample.of_mean(np.zeros(50), np.ones(50)), steps("positive")
    point = Point(-60.0, 0.0, 0.1, 0.0, np.array([1, 1e-9, 1e-9]))
    y = draw_selected(np.random.default_rng(3), sample.groups, sample.se, point, *kernel_steps(selection, 1))
    assert np.all((y > 1.959) & (y < 2.2))
    assert np.isfinite(likelihood(replace(sample, y=y), point, selection)[1]).all()
