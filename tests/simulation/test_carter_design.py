import math
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from bayes2sre.simulation import carter_design
from bayes2sre.simulation.carter_design import CarterCell, carter_cells

STRATEGIES = {False: carter_design._MODERATE, True: carter_design._AGGRESSIVE}


@cache
def critical_t(df):
    return stats.t.isf(0.025, df)


def mean_and_squares(values):
    mean = sum(values) / len(values)
    return mean, sum((value - mean) ** 2 for value in values)


def plain_test(control, treated):
    """Return Cohen's d, its standard error, and whether it is positive and significant."""
    (mean_0, squares_0), (mean_1, squares_1) = mean_and_squares(control), mean_and_squares(treated)
    n_0, n_1 = len(control), len(treated)
    d = (mean_1 - mean_0) / math.sqrt((squares_0 + squares_1) / (n_0 + n_1 - 2))
    se = math.sqrt((n_0 + n_1) / (n_0 * n_1) + d**2 * (n_0 + n_1) / (2 * (n_0 + n_1 - 2) ** 2))
    return d, se, d * math.sqrt(n_0 * n_1 / (n_0 + n_1)) > critical_t(n_0 + n_1 - 2)


def without_outliers(cells):
    """Drop from each cell the values that are outliers in their whole arm."""
    kept = []
    for number, values in enumerate(cells):
        arm = cells[number % 2] + cells[number % 2 + 2]
        mean, squares = mean_and_squares(arm)
        kept.append([value for value in values if abs(value - mean) < 2 * math.sqrt(squares / (len(arm) - 1))])
    return kept


def has_interaction(cells):
    (a, b, c, d), squares = zip(*map(mean_and_squares, cells), strict=True)
    df = sum(map(len, cells)) - 4
    return (a - b - c + d) ** 2 / sum(1 / len(values) for values in cells) / (sum(squares) / df) > critical_t(df) ** 2


def plain_attempt(outcomes, aggressive):
    """Analyse one study. Each outcome has four lists: control and treated in one subgroup, then in the other."""
    versions = [[cells, without_outliers(cells)] if aggressive else [cells] for cells in outcomes]
    samples = [(cells[0] + cells[2], cells[1] + cells[3]) for outcome in versions for cells in outcome]
    for subgroup in range(2 if aggressive else 0):
        for outcome in versions:
            for cells, deciding in zip(outcome, versions[subgroup], strict=True):
                if has_interaction(deciding):
                    samples.append(cells[2 * subgroup : 2 * subgroup + 2])
    results = [plain_test(*sample) for sample in samples]
    return next((result for result in results if result[2]), results[0])


def plain_hacked_study(rng, effect, cell_size, aggressive):
    outcomes = [[[] for _ in range(4)] for _ in range(2)]
    for added in [cell_size] + [3] * (5 if aggressive else 3):
        shared, own = rng.normal(size=(4, added)), rng.normal(size=(2, 4, added))
        scores = (0.2**0.5 * shared + 0.8**0.5 * own).tolist()
        for outcome in range(2):
            for cell in range(4):
                outcomes[outcome][cell] += [score + effect * (cell % 2) for score in scores[outcome][cell]]
        if (result := plain_attempt(outcomes, aggressive))[2]:
            break
    return result


def test_the_grid_has_756_different_conditions():
    cells = list(carter_cells())
    assert len(cells) == len(set(cells)) == 756


@pytest.mark.parametrize("hacking", ["none", "medium", "high"])
@pytest.mark.parametrize("selection", ["none", "medium", "high"])
def test_a_data_set_is_complete_and_follows_its_seed(hacking, selection):
    cell = CarterCell(0.0, 0.2, hacking, selection, 10)
    first, second = (cell.generate(np.random.default_rng(0)) for _ in range(2))
    assert first.y.shape == first.se.shape == (10,)
    assert np.isfinite(first.y).all() and (first.se > 0).all()
    np.testing.assert_array_equal(first.y, second.y)


def test_arm_sizes_follow_the_truncated_inverse_gamma():
    sizes = carter_design._draw_arm_sizes(np.random.default_rng(0), 50_000)
    cdf, limits = stats.invgamma(1.1533, scale=1 / 0.04623).cdf, np.array([5, 10, 25, 100, 500])
    expected = (cdf(limits + 0.5) - cdf(5)) / (cdf(1905) - cdf(5))
    assert sizes.min() == 5 and sizes.max() <= 1905
    np.testing.assert_allclose((sizes[:, None] <= limits).mean(axis=0), expected, atol=0.007)


@pytest.mark.parametrize(("effect", "sigma_h"), [(0.0, 0.0), (0.5, 0.4)])
def test_honest_estimates_are_unbiased_with_the_stated_errors(effect, sigma_h):
    """Cohen's d is unbiased after Hedges's correction for small samples."""
    sample = CarterCell(effect, sigma_h, "none", "none", 50_000).generate(np.random.default_rng(0))
    arm_sizes = (2 + sample.y**2 / 4) / sample.se**2
    np.testing.assert_allclose(arm_sizes, np.rint(arm_sizes))
    g = sample.y * (1 - 3 / (8 * arm_sizes - 9))
    assert g.mean() == pytest.approx(effect, abs=3 * stats.sem(g))
    assert np.std((g - effect) / np.hypot(sample.se, sigma_h)) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("aggressive", [False, True])
def test_the_analyses_pick_the_same_result_as_a_plain_loop(aggressive):
    rng, count = np.random.default_rng(0), 1000
    participants = carter_design._Participants.recruit(rng, np.full(count, 0.2), rng.integers(2, 15, count))
    picked = carter_design._first_success(STRATEGIES[aggressive].analyses(participants))
    cells = [participants.scores[:, participants.cell == cell].tolist() for cell in range(4 * count)]
    studies = [list(zip(*cells[4 * study : 4 * study + 4], strict=True)) for study in range(count)]
    expected = [plain_attempt(outcomes, aggressive) for outcomes in studies]
    np.testing.assert_allclose(np.c_[picked["d"], picked["se"], carter_design._is_success(picked)], expected)


@pytest.mark.parametrize(("effect", "aggressive"), [(0.0, False), (0.0, True), (0.5, False)])
def test_hacked_studies_succeed_as_often_as_in_a_plain_loop(effect, aggressive):
    """With no effect, the rate of success is the false-positive rate. The mean d and standard error agree too."""
    rng, count = np.random.default_rng(0), 10_000
    results = carter_design._hacked_results(rng, np.full(count, effect), np.full(count, 10), STRATEGIES[aggressive])
    fast = np.c_[results["d"], results["se"], carter_design._is_success(results)]
    plain = np.array([plain_hacked_study(rng, effect, 5, aggressive) for _ in range(1200)])
    errors = np.hypot(stats.sem(fast), stats.sem(plain))
    np.testing.assert_array_less(np.abs(fast.mean(axis=0) - plain.mean(axis=0)), 3.5 * errors)


def test_aggressive_studies_of_no_effect_match_the_public_benchmark():
    """In the benchmark's own data, their mean d is 0.14 to 0.15, and 25% to 27% of them are significant."""
    rng, count = np.random.default_rng(0), 20_000
    sizes = carter_design._draw_arm_sizes(rng, count)
    results = carter_design._hacked_results(rng, np.zeros(count), sizes, STRATEGIES[True])
    for values, low, high in ((results["d"], 0.14, 0.15), (carter_design._is_success(results), 0.25, 0.27)):
        assert low - 2 * stats.sem(values) < values.mean() < high + 2 * stats.sem(values)


def test_the_two_outcomes_have_the_stated_correlation():
    participants = carter_design._Participants.recruit(np.random.default_rng(0), np.zeros(1), np.array([25_000]))
    np.testing.assert_allclose(np.cov(participants.scores), [[1, 0.2], [0.2, 1]], atol=0.015)


@pytest.mark.parametrize(
    ("d", "p", "medium", "high"),
    [
        (1, 0.001, 1, 1),
        (1, 0.05, 1, 1),
        (1, 0.055, 0.6, 0.525),
        (1, 0.075, 0.225, 0.0796875),
        (1, 0.1, 0.2, 0.05),
        (1, 0.9, 0.2, 0.05),
        (-1, 0.0001, 0.5, 0.2),
        (-1, 0.0019, 0.275, 0.1),
        (-1, 0.01, 0.05, 0),
        (-1, 0.9, 0.05, 0),
    ],
)
def test_the_chances_of_publication_are_the_stated_ones(d, p, medium, high):
    for level, expected in {"none": 1, "medium": medium, "high": high}.items():
        chance = carter_design._publication_chances(np.array(d), np.array(p), carter_design._SELECTION[level])
        assert chance == pytest.approx(expected)


def test_selection_leaves_the_expected_share_of_significant_results():
    """With no effect the p-values are uniform, so each range's share follows from the area under its chance."""
    sample = CarterCell(0.0, 0.0, "none", "medium", 10_000).generate(np.random.default_rng(0))
    arm_sizes = (2 + sample.y**2 / 4) / sample.se**2
    is_significant = sample.y * np.sqrt(arm_sizes / 2) > special.stdtrit(2 * arm_sizes - 2, 0.975)
    mean_easing = (1 - 2**-10) / (10 * math.log(2))
    other_positive = 0.2 * 0.95 + 0.8 * 0.05 * mean_easing
    negative = 0.05 + 0.45 * (0.001 + 0.009 * mean_easing)
    assert is_significant.mean() == pytest.approx(0.05 / (0.05 + other_positive + negative), abs=0.012)
