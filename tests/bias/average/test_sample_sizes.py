"""The funnel members on effect sizes whose standard errors depend on the estimates by formula."""

import numpy as np
import pandas as pd
import pytest
from helpers import shared_file

import bayes2sre as b2
from bayes2sre.data.sample_sizes import known_sample_sizes

QUICK = {"draws": 250, "random_seed": 0}
COLUMNS = {"means": ["treated", "control"], "sds": ["sd1", "sd2"], "totals": ["n1", "n2"]}
ADVICE = "name the column of sample sizes"


def experiments(count=80):
    """Unselected experiments with large effects, whose median is 1.5 sds."""
    rng = np.random.default_rng(0)
    n = rng.integers(40, 80, count)
    sds = np.sqrt(rng.chisquare(n - 1, (2, count)) / (n - 1))
    treated = rng.normal(1.5, np.sqrt(0.4**2 + 2 / n))
    return pd.DataFrame({"treated": treated, "control": 0.0, "sd1": sds[0], "sd2": sds[1], "n1": n, "n2": n})


@pytest.fixture(scope="module")
def table():
    return b2.effect_sizes(experiments(), "hedges_g", **COLUMNS)


def test_the_formula_passes_for_bias_unless_the_sample_sizes_are_known(table, tmp_path):
    plain = pd.DataFrame(table.to_dict("list"))
    without = b2.fit_bias_average(b2.read(plain), **QUICK)
    assert without.bias_probability > 0.99
    assert any(ADVICE in text for text in without.warnings)
    named, carried = (b2.fit_bias_average(data, **QUICK) for data in (b2.read(plain, n="n1 + n2"), b2.read(table)))
    assert carried.pooled().to_dict() == pytest.approx(named.pooled().to_dict())
    assert named.bias_probability < 0.7
    assert named.pooled()["lower"] < 1.5 < named.pooled()["upper"]
    assert "that the sample sizes predict" in named.conclusion
    assert not any(ADVICE in text for text in named.warnings)
    carried.save(tmp_path / "fit.nc")
    opened = b2.load(tmp_path / "fit.nc")
    assert str(opened) == str(carried)
    assert list(known_sample_sizes(opened.data)) == list(2 * table.n1)


def test_the_recorded_sizes_follow_their_rows(table):
    changed = table.sort_values("yi").query("n1 > 50").rename(columns={"n1": "size"}).assign(yi=lambda rows: -rows.yi)
    data = b2.read(changed, winsorise=0.1).subset("size < 70")
    assert list(known_sample_sizes(data)) == list(2 * data.frame["size"])
    assert np.isnan(known_sample_sizes(b2.read(table.assign(vi=2 * table.vi)))).all()


def test_rows_are_matched_with_their_sizes_in_grouped_data(table):
    frame = table.assign(study=np.arange(len(table)) % 20)
    one, other = (
        b2.fit_bias_average(b2.read(rows), rho=0.5, steps=[0.025], **QUICK).models.loc["PET"]
        for rows in (frame, frame.sort_values("study"))
    )
    assert one["log_evidence"] == pytest.approx(other["log_evidence"])


@pytest.mark.parametrize(
    ("sizes", "warning", "has_funnel"),
    [
        (lambda rows: 100, "sample sizes hardly vary", False),
        (lambda rows: rows.n1.mask(rows.index == 3), "no sample size in row 3", True),
        (lambda rows: 100 - rows.n1, "predict little of the standard errors", True),
    ],
)
def test_sample_sizes_that_cannot_serve_are_named(table, sizes, warning, has_funnel):
    fit = b2.fit_bias_average(b2.read(table.assign(size=sizes), n="size"), **QUICK)
    assert any(warning in text for text in fit.warnings)
    assert ("PET" in fit.models.index) == has_funnel


def test_recorded_sizes_that_no_longer_match_are_not_lost_in_silence(table):
    assert any("no sample size in" in text for text in b2.fit_bias_average(b2.read(table.round(3)), **QUICK).warnings)


def test_the_command_names_the_flag_that_gives_the_sizes(cli, table, tmp_path):
    experiments().rename(columns={"n1": "n treated"}).to_csv(tmp_path / "raw.csv", index=False)
    flags = "--means", "treated", "control", "--sds", "sd1", "sd2", "--totals", "n treated", "n2"
    result = cli("effect-sizes", tmp_path / "raw.csv", "--measure", "hedges_g", *flags, "--output", tmp_path / "g.csv")
    assert "--n '`n treated` + n2'" in result.err
    assert list(b2.read(tmp_path / "g.csv", n="`n treated` + n2").sample_sizes) == list(2 * table.n1)


def test_the_anchoring_effects_of_many_labs_show_no_bias():
    sets = pd.read_csv(shared_file("known-answers/many-labs.csv")).query("set.str.startswith('ML1_Anchoring')")
    for _, rows in sets.groupby("set"):
        assert b2.fit_bias_average(b2.read(rows, "y", "se", False, n="n"), **QUICK).bias_probability < 0.9
