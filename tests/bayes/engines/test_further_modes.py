"""Posteriors with a second mode, at another between-study sd, which every engine must find."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import literature, shared_file
from scipy.special import logsumexp, ndtr, ndtri

import bayes2sre as b2
from bayes2sre.bayes.engines.importance.mode_search import base_modes, modes_of, without_selection
from bayes2sre.bayes.engines.importance.modes import Mode
from bayes2sre.bayes.engines.importance.sampler import ImportanceSampler
from bayes2sre.bayes.engines.nuts.coordinates import find_start
from bayes2sre.bayes.fit.fitting import options_among
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bias.average.fits import BiasOptions, fit_average

STEPS = [0.025, 0.5]
MODEL = {"within": "free", "rho": 0.5}
MEAN, LOG_EVIDENCE = 0.44, -1065.17
"""Of `search` on the beauty data, from 8,192 importance draws that span both modes and use no search for them.
The mode nearest to the model without bias has a mean of 2.2, and a log evidence of -1069."""


@pytest.fixture(scope="module")
def beauty():
    return b2.read(shared_file("known-answers/beauty-fresh-errors.csv"), "y", "se", "study")


def problem_of(data, **options):
    model = ModelOptions(**options)
    return model.set_up(model.design(data, "~ 1"))[0]


def by_brute_force(y, se, point):
    """A study's log-likelihood under `search`, summed over a grid of its within-study sd and its two shared errors."""
    (mean,), (second, third), cut = point["coefficients"], np.cumprod(point["omega_ratio"]), ndtri(0.975)
    weights = np.where(y / se >= cut, 1, np.where(y >= 0, second, third))
    loadings = np.column_stack([np.full(len(y), point["sigma_eta"]), np.sqrt(0.5) * se])
    axis, terms = np.arange(-7.0, 7.5), []
    grid = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    for z in np.arange(-6, 5, 0.25):
        sd = np.hypot(point["sigma_mu"] * np.exp(point["kappa"] * z), np.sqrt(0.5) * se)
        covariance = np.linalg.inv(np.eye(2) + loadings.T / sd**2 @ loadings)
        root = np.linalg.cholesky(covariance)
        errors = (covariance @ loadings.T @ ((y - mean) / sd**2))[:, None] + root @ grid
        centre = mean + (loadings @ errors).T
        reported = third + (second - third) * ndtr(centre / sd) + (1 - second) * ndtr((centre - cut * se) / sd)
        rows = np.log(weights / reported / sd) - ((y - centre) / sd) ** 2 / 2
        terms.append(logsumexp(rows.sum(axis=1) - (errors**2).sum(axis=0) / 2) + np.log(np.linalg.det(root)) - z**2 / 2)
    return logsumexp(terms) + np.log(0.25) - (len(y) + 3) / 2 * np.log(2 * np.pi)


@pytest.mark.long
def test_both_modes_are_found_and_brute_force_prefers_the_same_one(beauty):
    problem = replace(problem_of(beauty, selection=b2.StepSelection(STEPS), **MODEL), integrated=True)
    sample, bounds = problem.sample, problem.sample.groups.bounds
    points = [problem.constrain(mode.centre) for mode in modes_of(problem, *base_modes(without_selection(problem)))]
    assert [point["coefficients"][0] for point in points] == pytest.approx([0.32, 2.2], abs=0.1)
    totals = []
    for point in points:
        studies = zip(np.split(sample.y, bounds[1:-1]), np.split(sample.se, bounds[1:-1]), strict=True)
        expected = [by_brute_force(y, se, point) for y, se in studies]
        draws = {name: np.asarray(value)[None] for name, value in point.items()}
        assert pointwise.log_likelihood(problem, draws)[0] == pytest.approx(expected, abs=0.01)
        totals.append(sum(expected))
    assert totals[0] > totals[1] + 5


@pytest.mark.parametrize(
    ("factor", "direction"), [(1, "positive"), pytest.param(-1000, "negative", marks=pytest.mark.long)]
)
@pytest.mark.long
def test_the_quick_engine_weighs_both_modes(beauty, factor, direction):
    frame = beauty.frame.assign(y=factor * beauty.frame.y, se=abs(factor) * beauty.frame.se)
    selection = b2.StepSelection(STEPS, direction)
    fit = b2.fit_bayes(b2.read(frame), selection=selection, engine="quick", draws=100, random_seed=0, **MODEL)
    assert fit.engine == "importance"
    assert fit.pooled()["estimate"] / factor == pytest.approx(MEAN, abs=0.15)


@pytest.mark.long
def test_the_member_of_the_average_weighs_both_modes(beauty):
    model, settings = options_among({"random_seed": 0, "draws": 200} | MODEL)
    fit = fit_average(model.design(beauty, "~ 1"), model, BiasOptions(steps=[STEPS]), settings)
    member = fit.models.loc["search, steps at 0.025 and 0.5"]
    assert member["estimate"] == pytest.approx(MEAN, abs=0.2)
    assert member["log_evidence"] == pytest.approx(LOG_EVIDENCE, abs=0.3)


def test_the_chains_start_in_the_heavier_mode(beauty):
    start = find_start(problem_of(beauty, selection=b2.StepSelection(STEPS), **MODEL))
    assert start.draws["coefficients"][0] == pytest.approx(0.32, abs=0.1)
    assert start.separate_modes


@pytest.mark.long
def test_nuts_warns_that_it_cannot_weigh_the_modes(beauty):
    with pytest.warns(b2.ConvergenceWarning, match="separate modes.*quick"):
        b2.fit_bayes(beauty, selection=b2.StepSelection(STEPS), draws=20, tune=20, chains=1, random_seed=0, **MODEL)


def test_one_mode_leaves_the_start_alone(assink):
    start = find_start(problem_of(assink, selection=b2.StepSelection(), **MODEL))
    assert not start.separate_modes
    assert start.draws["coefficients"] == find_start(problem_of(assink, **MODEL)).draws["coefficients"]


@pytest.mark.parametrize(
    ("studies", "share", "ess"), [([7, 19, 32, 60, 66, 87, 89], 0.382, 386), ([3, 13, 32, 52, 58, 72, 85], 0.053, 803)]
)
def test_outliers_are_weighed_both_as_heavy_tails_and_as_a_wide_spread(studies, share, ess):
    """`share` is the probability that sigma_eta is above 8, from 131,072 Sobol points that use no search for modes."""
    data = b2.read(literature("risk").frame.query("study in @studies"), "y", "se", "study")
    fit = b2.fit_bayes(data, within="free", tails="t", engine="importance", cores=1, random_seed=1)
    error = np.sqrt(share * (1 - share) * (1 / ess + 1 / 1000))
    assert np.mean(fit._inference.posterior.draws["sigma_eta"] > 8) == pytest.approx(share, abs=4 * error)


@pytest.fixture(scope="module")
def precise_cluster():
    """Five precise estimates that agree, among imprecise ones that are spread more widely than their errors allow."""
    spread = ndtri((np.arange(20) + 0.5) / 20)
    y = np.append(0.01 * np.linspace(-1, 1, 5), 1.0 + 1.45 * spread)
    return b2.read(pd.DataFrame({"y": y, "se": np.repeat([0.01, 1.0], [5, 20])}))


def test_the_member_without_bias_agrees_with_the_exact_engine(precise_cluster):
    exact = b2.fit_bayes(precise_cluster, engine="exact")
    member = b2.fit_bias_average(precise_cluster, steps=[0.025], random_seed=0).models.loc["no bias"]
    assert member["log_evidence"] == pytest.approx(exact.log_marginal_likelihood, abs=0.05)
    assert member["estimate"] == pytest.approx(exact.pooled()["estimate"], abs=0.1 * exact.pooled()["se"])


def test_importance_sampling_adapts_to_distant_modes():
    centres, sds, masses = np.array([0.0, 60.0]), np.array([1.0, 0.1]), np.array([0.8, 0.2])

    def density(vectors):
        squares = np.sum((vectors[:, None] - centres[:, None]) ** 2, axis=-1) / sds**2
        return logsumexp(-squares / 2, b=masses / (2 * np.pi * sds**2) ** 2, axis=1)

    guesses = [Mode(np.full(4, centre + sd), 2 * sd * np.eye(4)) for centre, sd in zip(centres, sds, strict=True)]
    sample = ImportanceSampler(density, guesses, np.random.default_rng(0)).sample_until(1000)
    assert sample.log_evidence == pytest.approx(0, abs=0.05)
    assert sample.weights @ (sample.vectors[:, 0] > 30) == pytest.approx(0.2, abs=0.03)
