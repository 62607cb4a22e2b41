"""Draws of eta and mu, against their conditional densities on fine grids."""

import numpy as np
import pytest
from helpers import random_frame
from scipy.stats import norm

import bayes2sre as b2
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bayes.model.random_effects import random_effects
from bayes2sre.data.formulas.building import build_design

COUNT, CUT = 20_000, norm.isf(0.025)
HEADLINE = b2.StepSelection(mechanism="headline", weights=[1, 0.3])


def drawn(frame, selection, **values):
    problem, _ = ModelOptions(selection=selection).set_up(build_design(b2.read(frame), "~ 1"))
    draws = {name: np.full((COUNT, *np.shape(value)), value) for name, value in values.items()}
    return random_effects(problem, draws, np.random.default_rng(0))


def assert_has_distribution(draws, grid, mass):
    """By Kolmogorov's distance, at about the 0.01% level."""
    below = np.searchsorted(np.sort(draws), grid + (grid[1] - grid[0]) / 2) / COUNT
    assert np.abs(below - np.cumsum(mass) / mass.sum()).max() < 2.2 / np.sqrt(COUNT)


@pytest.mark.parametrize(("omega", "then"), [(None, []), (0.02, []), (0.3, [HEADLINE])])
def test_without_selection_and_under_search(omega, then):
    frame = random_frame(2, 3, most=9)
    selection = omega and [b2.StepSelection(weights=[1, omega]), *then]
    effects = drawn(frame, selection, coefficients=[0.2], sigma_eta=0.8, sigma_mu=0.3)
    grid = np.linspace(-7, 7, 701)
    for study, (_, rows) in enumerate(frame.groupby("study", sort=False)):
        y, se = rows.y.to_numpy(), rows.se.to_numpy()
        centre, sd = 0.2 + 0.8 * grid[:, None, None] + np.sqrt(0.5) * se * grid[:, None], np.sqrt(0.09 + se**2 / 2)
        kept = 1 - (1 - (omega or 1)) * norm.cdf(CUT * se, centre, sd)
        mass = np.prod(norm.pdf(y, centre, sd) / kept, axis=-1) * np.outer(norm.pdf(grid), norm.pdf(grid))
        assert_has_distribution(effects["eta"][:, study], 0.8 * grid, mass.sum(axis=1))
        means, mu = 0.09 / sd**2 * (y - centre), effects["mu"][:, rows.index]
        mean, square = (np.tensordot(mass / mass.sum(), each, 2) for each in (means, means**2))
        expected_sd = np.sqrt(square - mean**2 + 0.09 * (1 - 0.09 / sd**2))
        assert np.abs((mu.mean(axis=0) - mean) / expected_sd).max() < 4 / np.sqrt(COUNT)
        assert mu.std(axis=0) == pytest.approx(expected_sd, rel=0.025)


@pytest.mark.parametrize("direction", ["positive", "two-sided"])
def test_under_p_hacking(direction):
    frame = random_frame(0, 4, most=1).assign(y=[0.62, 0.1, 1.5, -0.7], se=[0.3, 0.3, 0.2, 0.35])
    steps = b2.StepSelection(direction=direction, mechanism="p-hacking", weights=[1, 0.2])
    eta, grid = drawn(frame, steps, coefficients=[0.2], sigma_total=0.6)["eta"], np.linspace(-5, 5, 4001)
    for study, (y, se) in enumerate(zip(frame.y, frame.se, strict=True)):
        signs, true = ([1] if direction == "positive" else [1, -1]), 0.2 + grid
        power, passed = sum(norm.cdf(sign * true / se - CUT) for sign in signs), max(np.multiply(signs, y)) > CUT * se
        mass = norm.pdf(grid, 0, 0.6) * norm.pdf(y, true, se) * (0.2 + 0.8 * passed / power)
        assert_has_distribution(eta[:, study], grid, mass)
