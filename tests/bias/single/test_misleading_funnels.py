"""Funnels that mislead without any bias: errors that follow the estimates by formula, and a row that dominates."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import CASES
from scipy import stats

import bayes2sre as b2
from bayes2sre.bias.correction.assumptions import FUNNEL
from bayes2sre.data.sample_sizes import asymmetry_notices

ARMS = {"means": ["m1", "m2"], "sds": ["s1", "s2"], "totals": ["n1", "n2"]}
EGGER, BUILT_IN = "FAT (Egger): t of the funnel's slope", "asymmetry built in"
QUICK = {"draws": 100, "cores": 1, "random_seed": 0}


def arms(measure="hedges_g"):
    """Sixty unselected experiments with a true effect of 1."""
    return b2.effect_sizes(CASES / "arms.csv", measure, **ARMS)


def trials():
    rng = np.random.default_rng(0)
    n = rng.integers(30, 90, 60)
    counts = pd.DataFrame({"a": rng.binomial(n, 0.1), "c": rng.binomial(n, 0.4), "n1": n, "n2": n})
    return b2.effect_sizes(counts, "log_odds_ratio", events=["a", "c"], totals=["n1", "n2"])


def egger(y, se):
    """Egger's own form of the test: the intercept of y / se on 1 / se. Its slope is PET's mean."""
    line = stats.linregress(1 / se, y / se)
    return 2 * stats.t.sf(abs(line.intercept / line.intercept_stderr), len(y) - 2), line.slope


@pytest.mark.parametrize("make", [arms, trials])
def test_the_tables_use_the_recorded_sample_sizes(make):
    table = make()
    result = b2.publication_bias(b2.read(table), sample=False)
    p, mean = egger(table.yi, (table.n1 + table.n2) ** -0.5)
    assert egger(table.yi, table.vi**0.5)[0] < 0.05
    assert result.tests.loc[EGGER, "p"] == pytest.approx(p)
    assert result.estimates.loc["PET", "estimate"] == pytest.approx(mean)
    assert result.tests.filter(regex="FAT|Begg", axis=0)["p"].min() > 0.05
    assert any(BUILT_IN in text for text in result.warnings)
    named = b2.fit_maive(b2.read(pd.DataFrame(table.to_dict("list")), n="n1 + n2"))
    assert result.estimates.loc["MAIVE", "estimate"] == pytest.approx(named.pooled()["estimate"])
    assert not any(BUILT_IN in note for note in result.estimates["note"])


def test_the_table_of_assumptions_uses_them_and_a_saved_fit_remembers_why(tmp_path):
    correction = b2.correct_bias(b2.read(arms()), method="reweighting", tails="normal", **QUICK)
    assert correction.assumptions.loc[FUNNEL, "lower"] < 1 < correction.assumptions.loc[FUNNEL, "upper"]
    correction.save(tmp_path / "fit.nc")
    assert asymmetry_notices(b2.load(tmp_path / "fit.nc").data)


@pytest.mark.parametrize(
    "method",
    [
        b2.fit_funnel, b2.fit_pet_peese, b2.begg_test, b2.fit_trim_fill, partial(b2.fit_baseline, method="waap"),
        partial(b2.fit_mom, formula="~ se"), partial(b2.fit_bayes, formula="~ I(se ** 2)", engine="exact"),
    ],
)  # fmt: skip
def test_a_method_alone_says_that_the_asymmetry_is_built_in(method):
    with pytest.warns(b2.InferenceWarning, match=BUILT_IN):
        method(b2.read(arms()))


def test_equal_sizes_cannot_serve_so_each_row_says_it():
    table = b2.effect_sizes(pd.read_csv(CASES / "arms.csv").assign(n1=12, n2=12), "hedges_g", **ARMS)
    result = b2.publication_bias(b2.read(table), sample=False)
    notes = [*result.tests.filter(regex="FAT|PET|Begg", axis=0)["note"], *result.estimates["note"][["PET", "Stem"]]]
    assert all(BUILT_IN in note for note in notes)


def test_a_mean_difference_keeps_its_reported_errors():
    table = arms("mean_difference")
    result = b2.publication_bias(b2.read(table), sample=False)
    assert result.tests.loc[EGGER, "p"] == pytest.approx(egger(table.yi, table.vi**0.5)[0])
    assert "built in" not in str(result)


def test_sizes_that_are_only_named_draw_a_warning():
    result = b2.publication_bias(b2.read(pd.DataFrame(arms().to_dict("list")), n="n1 + n2"), sample=False)
    assert any("asymmetry is built in" in text for text in result.warnings)


def with_precise_rows(errors, size=1):
    """Twenty rows about a mean of 0.3, of which the very precise ones have a true effect near 0.19."""
    se = np.append(errors, np.linspace(0.08, 0.3, 20 - len(errors)))
    y = np.random.default_rng(0).normal(0.3, np.hypot(se, 0.12))
    y[: len(errors)] = 0.19 + np.cumsum(errors)
    return b2.read(pd.DataFrame({"y": y, "se": se, "study": np.arange(20) // size}))


@pytest.mark.parametrize(("errors", "size"), [([1e-3], 1), ([1e-7], 1), ([1e-3, 1e-3], 1), ([1e-3], 2)])
def test_a_method_that_one_row_dominates_gives_a_reason_and_no_interval(errors, size):
    table = b2.publication_bias(with_precise_rows(errors, size), sample=False).estimates.dropna(subset="estimate")
    for name in ("PET", "PEESE", "PET-PEESE", "Endogenous kink"):
        assert table.loc[name, ["se", "lower", "upper"]].isna().all()
        assert "Nearly all the weight is on row" in table.loc[name, "note"]
    assert (table["upper"] - table["lower"]).min() > 0.05
    assert table.loc["PET (unweighted)", "lower"] < 0.3 < table.loc["PET (unweighted)", "upper"]


@pytest.mark.parametrize("error", [1e-3, 1e-7])
def test_the_assumptions_are_drawn_without_that_interval(error):
    correction = b2.correct_bias(with_precise_rows([error]), method="reweighting", tails="normal", **QUICK)
    assert correction.assumptions.loc[FUNNEL, ["se", "lower", "upper"]].isna().all()
    assert any("PET-PEESE" in text and "weight is on row 0" in text for text in correction.warnings)
    ax = b2.plots.assumptions(correction)
    assert ax.get_xlim()[0] < 0.19 < 0.3 < ax.get_xlim()[1]
    assert any("no interval" in text.get_text() for text in ax.texts)
