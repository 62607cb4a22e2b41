"""The test of errors that grow with the values: where it fires, where it must not, and what follows."""

import numpy as np
import pandas as pd
import pytest
from helpers import linked, money_frame, random_frame, shared_file

import bayes2sre as b2
from bayes2sre.data.error_growth import error_growth, growth_notices


def fires(frame, **options):
    return bool(growth_notices(b2.read(frame, "y", "se", **options)))


def rate(make, count=60):
    return np.mean([fires(make(np.random.default_rng(seed))) for seed in range(count)])


def test_the_slope_is_that_of_weighted_least_squares():
    frame = money_frame(0, relative=(0.05, 0.7))
    used = frame[frame.y > frame.se]
    root_weights = used.groupby("study").y.transform("size") ** -0.25
    slope = np.polyfit(np.log(used.y), np.log(used.se), 1, w=root_weights)[0]
    assert error_growth(b2.read(frame)).slope == pytest.approx(slope)


def test_it_fires_on_money_values_in_any_units_and_of_either_sign():
    assert rate(lambda rng: money_frame(rng)) > 0.9
    frame = money_frame(0)
    assert fires(frame.assign(y=1e-9 * frame.y, se=1e-9 * frame.se))
    assert "too close to zero" in str(growth_notices(b2.read(frame.assign(y=-frame.y)))[0])
    assert not growth_notices(linked(frame)) and not fires(frame, transform="log") and not fires(frame[frame.study < 7])


def unrelated(rng, spread, mean=1.0, count=60, tau=0.3):
    se = 0.1 * rng.lognormal(0, spread, count)
    return pd.DataFrame({"y": rng.normal(mean, np.hypot(tau, se)), "se": se})


def test_it_seldom_fires_where_errors_are_unrelated_to_values():
    """Errors that vary widely give a slope by themselves, once the rows with a small z are left out."""
    assert rate(lambda rng: unrelated(rng, 0.5)) < 0.15
    assert rate(lambda rng: unrelated(rng, 2.5, count=200)) < 0.15


def test_selection_alone_does_not_fire_it():
    assert rate(lambda rng: unrelated(rng, 0.7, 0.0, 400, tau=0.1).query("y > 1.96 * se")) == 0
    tables = pd.read_csv(shared_file("known-answers/kvarven.csv")).groupby("set")
    assert not any(fires(rows) for _, rows in tables)


def test_errors_that_sample_sizes_explain_do_not_fire_it():
    n = np.geomspace(30, 3000, 40)
    frame = pd.DataFrame({"n": n, "se": 2 / np.sqrt(n), "y": 0.1 + 10 / np.sqrt(n) + 0.05 * np.sin(np.arange(40))})
    assert fires(frame) and not fires(frame, n="n")


def test_on_the_value_of_a_life_every_fit_warns_and_the_correction_reweights(vsl):
    for fit in (b2.fit_mom, b2.fit_reml, lambda data: b2.fit_bayes(data, engine="exact")):
        with pytest.warns(b2.MisfitWarning, match="additive mean is likely too low.*link='log'"):
            fit(vsl)
    answer = b2.correct_bias(vsl, draws=250, random_seed=1)
    assert answer.method == "reweighting" and "errors that grow with the values" in answer.conclusion
    assert 7 < answer.pooled()["estimate"] < 8.2 and answer.bias_probability < 0.9
    assert sum("likely too low" in text for text in answer.warnings) == 1
    assert sum("likely too low" in text for text in b2.publication_bias(vsl, sample=False).warnings) == 1
    assert fires(vsl.frame.rename(columns={"vsl": "y"}), n="n")


def test_a_table_without_growth_has_the_row_and_no_warning():
    fit = b2.fit_bayes(b2.read(random_frame(0, 30)), engine="exact")
    assert not fit._internals.misfit.table.loc["growing errors", "gross"] and fit.warnings == []
