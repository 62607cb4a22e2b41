"""What a summary says of the typical study, of the prediction interval and of units, against the table itself."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import literature, random_frame
from scipy.stats import binom

import bayes2sre as b2

ROBUST = {"tails": "t", "engine": "quick", "draws": 250, "random_seed": 0}


def printed(fit):
    return " ".join(str(fit).split())


def mixed_units(seed=0, count=80):
    """One true effect of three standard errors, in units that differ from study to study."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(0, 4, count)
    return pd.DataFrame({"y": units * rng.normal(3, 1, count), "se": units})


@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
def test_a_centre_among_the_precise_studies_is_not_called_typical(sign, side):
    frame = mixed_units().eval(f"y = {sign} * y")
    with pytest.warns(b2.DataWarning, match="units may be mixed.*partial correlations"):
        fit = b2.fit_bayes(b2.read(frame), **ROBUST)
    beyond, text = np.sum(sign * frame.y > sign * fit.pooled()["estimate"]), printed(fit)
    assert "typical study" not in text
    assert f"{beyond} of the 80 studies lie {side} it, because precise studies count for more and find smaller" in text
    median = re.search(r"The median study finds (\S+) \(", text)[1].replace(",", "")
    assert float(median) == pytest.approx(frame.y.median(), rel=0.05)


@pytest.mark.parametrize("formula", ["~ 1", "~ x"])
def test_the_centre_of_symmetric_effects_is_typical(formula):
    data = b2.read(random_frame(0, 150))
    assert "so it describes the typical study" in printed(b2.fit_bayes(data, formula, **ROBUST))
    assert not any("units" in text for text in data.notices)


def test_a_corrected_centre_is_not_set_against_the_reported_studies():
    fit = b2.fit_bayes(b2.read(mixed_units().eval("y = y / se").assign(se=1.0)), selection=b2.StepSelection(), **ROBUST)
    assert "typical" not in printed(fit)


@pytest.mark.parametrize("count", [5, 6, 17, 60])
def test_the_interval_of_the_median_study_is_the_narrowest_that_its_level_allows(count):
    y = np.random.default_rng(count).permutation(count) + 1.0
    fit = b2.fit_bayes(b2.read(pd.DataFrame({"y": y, "se": 1.0})), engine="exact")
    row = fit._internals.observed_studies.median_study(0.95)
    coverages = {rank: 1 - 2 * binom.cdf(rank - 1, count, 0.5) for rank in range(1, count // 2 + 1)}
    rank = max((rank for rank, coverage in coverages.items() if coverage >= 0.95), default=np.nan)
    expected = [(count + 1) / 2, rank, count + 1 - rank]
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(expected, nan_ok=True)


def test_a_prediction_interval_that_outliers_widen_gives_way_to_the_range_of_the_estimates():
    y = np.append(np.random.default_rng(0).normal(1, 0.5, 198), [60, -70])
    text = printed(b2.fit_bayes(b2.read(pd.DataFrame({"y": y, "se": 0.1})), engine="exact"))
    assert "times as wide as the range that the studies show" in text
    shown = re.search(r"95% of the estimates lie from (\S+) to (\S+)\.", text).groups()
    assert list(map(float, shown)) == pytest.approx(np.quantile(y, [0.025, 0.975]), abs=0.06)


def test_a_prediction_interval_that_misses_too_many_estimates_says_so():
    y = np.random.default_rng(0).normal(0, 1, 200)
    data = b2.read(pd.DataFrame({"y": y, "se": 0.05}))
    for upper, is_narrow in ((0.5, True), (5, False)):
        fit = b2.fit_bayes(data, engine="exact", priors={"sigma_total": f"Uniform(0, {upper})"})
        pooled = fit.pooled()
        fault = fit._internals.observed_studies.prediction_fault(pooled, 0.95)
        inside = np.mean((pooled["prediction_lower"] < y) & (y < pooled["prediction_upper"]))
        assert bool(fault) == is_narrow
        if is_narrow:
            assert float(re.search(r"holds only (\d+)%", fault)[1]) == pytest.approx(100 * inside, abs=2)


@pytest.mark.long
def test_the_centre_of_the_estimates_of_risk_aversion_is_not_typical():
    text = printed(b2.fit_bayes(literature("risk"), within="free", **ROBUST))
    assert "The median study finds 5.2 (" in text
