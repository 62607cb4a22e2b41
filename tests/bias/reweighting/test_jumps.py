"""The selection weights that are measured from z-statistics, against simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax

from bayes2sre.bias.reweighting import jumps
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample

SHAPES = {
    "all zero": lambda rng, se: 0 * se,
    "one value, between two components": lambda rng, se: 1.25 * se,
    "skewed": lambda rng, se: 0.2 * np.exp(rng.normal(size=len(se))),
    "growing with the error": lambda rng, se: se * rng.exponential(2, len(se)),
    "two peaks": lambda rng, se: se * rng.choice([0, 3], len(se)),
}


def unselected(seed, count, shape="skewed"):
    rng = np.random.default_rng(seed)
    se = np.exp(rng.normal(-1.8, 0.6, count))
    return rng.normal(SHAPES[shape](rng, se), se), se


def censored(seed, count, weights=(0.5, 0.15)):
    y, se = unselected(seed, count)
    kept = np.random.default_rng([seed, 1]).random(count) < np.select(
        [y / se > 1.96, y > 0], [1, weights[0]], weights[1]
    )
    return y[kept], se[kept]


def measured(y, se, rows_per_study=1, direction="positive"):
    count = len(y) // rows_per_study
    groups = Groups(np.full(count, rows_per_study))
    sample = Sample.of_mean(y[: groups.n_rows], se[: groups.n_rows], groups)
    return jumps.measure_jumps(sample, jumps.steps_for(direction))


def log_weights(found):
    """The posterior mean and sd of the log weights after the first."""
    logs = np.log(found.weights[:, 1:])
    mean = found.probabilities @ logs
    return mean, np.sqrt(found.probabilities @ (logs - mean) ** 2)


@pytest.mark.parametrize("count", [1000, 30_000])
@pytest.mark.parametrize("shape", SHAPES)
def test_no_shape_of_the_true_effects_passes_for_selection(shape, count):
    probabilities = [measured(*unselected(seed, count, shape)).bias_probability for seed in range(3)]
    assert max(probabilities) < 0.9
    assert np.median(probabilities) < 0.5


def test_the_weights_of_censored_estimates_are_recovered():
    results = [measured(*censored(seed, 4000)) for seed in range(12)]
    means, sds = np.transpose([log_weights(found) for found in results], (1, 0, 2))
    assert min(found.bias_probability for found in results) > 0.99
    assert np.all(np.abs(means.mean(axis=0) - np.log([0.5, 0.15])) < 3 * sds.mean(axis=0) / np.sqrt(12) + 0.02)
    assert np.all(means.std(axis=0) < 1.6 * sds.mean(axis=0))


def test_each_direction_finds_its_own_steps():
    y, se = censored(0, 4000)
    assert measured(-y, se, direction="negative").probabilities == pytest.approx(
        measured(y, se).probabilities, abs=1e-6
    )
    y, se = unselected(0, 8000)
    y *= np.random.default_rng(1).choice([-1, 1], len(y))
    kept = (np.abs(y / se) > 1.96) | (np.arange(len(y)) % 3 == 0)
    mean, sd = log_weights(measured(y[kept], se[kept], direction="two-sided"))
    # The grid's factors are 24% apart.
    assert mean[0] == pytest.approx(np.log(1 / 3), abs=3 * sd[0] + 0.11)


def with_zeros(y, se):
    return np.where(np.arange(len(y)) % 5 == 0, 0, y), se


def with_rounded_t(decimals, every=1):
    def apply(y, se):
        t = np.round(y / se, decimals)
        rounded = (t != 0) & (np.arange(len(y)) % every == 0)
        y = np.where((t == 0) & (np.arange(len(y)) % every == 0), 0, y)
        return y, np.where(rounded, np.abs(y / np.where(rounded, t, 1)), se).round(6)

    return apply


def with_duplicates(y, se):
    rows = np.concatenate([np.arange(len(y)), np.repeat(np.flatnonzero(np.abs(y / se - 2.1) < 0.1)[:10], 40)])
    return y[rows], se[rows]


ARTEFACTS = {
    "exact zeros": with_zeros,
    "t to one decimal": with_rounded_t(1),
    "half of the t as whole numbers": with_rounded_t(0, every=2),
    "both to two decimals": lambda y, se: (np.round(y / 4, 2), np.maximum(np.round(se / 4, 2), 0.01)),
    "t of 1.96 from a star": lambda y, se: (y, np.where((y / se > 1.96) & (np.arange(len(y)) % 4 == 0), y / 1.96, se)),
    "duplicated rows": with_duplicates,
}


@pytest.mark.parametrize("rows_per_study", [1, 10])
@pytest.mark.parametrize("artefact", ARTEFACTS)
def test_zeros_rounding_and_duplicates_do_not_pass_for_jumps(artefact, rows_per_study):
    found = [measured(*ARTEFACTS[artefact](*unselected(seed, 3000)), rows_per_study) for seed in range(3)]
    assert max(each.bias_probability for each in found) < 0.9
    assert np.median([each.bias_probability for each in found]) < 0.5


def test_selection_is_still_found_in_rounded_statistics():
    assert measured(*with_rounded_t(1)(*censored(0, 4000))).bias_probability > 0.99


def test_a_study_of_near_copies_counts_as_one_estimate():
    y, se = censored(0, 300)
    copies = np.repeat(y, 20) * np.random.default_rng(0).normal(1, 1e-6, 20 * len(y)), np.repeat(se, 20)
    # The weights of a headline are left out, since they mean something else for a study of twenty.
    once, copied = (
        log_weights(
            replace(found, probabilities=softmax(np.where(found.is_headline, -np.inf, np.log(found.probabilities))))
        )
        for found in (measured(y, se), measured(*copies, 20))
    )
    assert np.array(copied) == pytest.approx(np.array(once), rel=0.2)


def test_without_usable_statistics_the_posterior_is_the_prior():
    found = measured(np.arange(-3.0, 20), np.ones(23))
    assert (found.n_usable, found.bias_probability) == (0, pytest.approx(0.5))
    assert found.min_weights == pytest.approx([0.04, 0.04**2])


def test_the_lower_limit_of_a_weight_lies_between_the_points_of_the_grid():
    weights = np.geomspace(1, 0.04, 16)
    for best, se in ((1.0, 0.05), (0.6, 0.2), (0.3, 0.5)):
        log_likelihood = -0.5 * (np.log(weights / best) / se) ** 2
        assert jumps._lower_limit(weights, log_likelihood) == pytest.approx(best * np.exp(-1.96 * se), rel=0.03)


def test_the_lower_limits_hold_the_true_weights():
    limits = np.array([measured(*censored(seed, 3000, (1, 0.3))).min_weights for seed in range(10)])
    assert np.all((limits > [0.4, 0.08]) & (limits < [0.99, 0.4]))
    assert np.mean(limits[:, 1] < 0.3) >= 0.9


def test_em_reaches_the_maximum_that_an_optimiser_finds():
    y, se = censored(0, 1500)
    counts = np.histogram(y / se, jumps._EDGES)[0].astype(float)
    middles = (jumps._EDGES[1:] + jumps._EDGES[:-1]) / 2
    weights = np.array([np.select([middles > 1.96, middles > 0], [1, w], w / 3) for w in (1, 0.5)])

    def negative_log_likelihood(roots, bin_weights):
        density = bin_weights * (jumps._COMPONENTS @ roots**2)
        return -counts @ np.log(density / density.sum())

    start = np.ones(jumps._COMPONENTS.shape[1])
    best = [-minimize(negative_log_likelihood, start, (row,), "BFGS").fun for row in weights]
    assert jumps._fit_mixtures(counts, weights)[0] == pytest.approx(best, abs=0.3)
