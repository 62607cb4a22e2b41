"""Precision in other forms, ratios, expressions, winsorising, and effect sizes."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, reference, shared_file
from matplotlib.figure import Figure
from scipy import stats

import bayes2sre as b2

BASE = pd.read_csv(CASES / "base.csv")


def test_p_values_with_and_without_degrees_of_freedom():
    df = np.resize([5.0, 40, np.nan], 45)
    t = (BASE.yi / BASE.sei).abs()
    frame = BASE.assign(prob=2 * np.where(np.isnan(df), stats.norm.sf(t), stats.t.sf(t, df)), dof=df)
    assert b2.read(frame, "yi", p="prob", df="dof").standard_errors == pytest.approx(BASE.sei.to_numpy(), rel=1e-8)
    half = BASE.sei * np.where(np.isnan(df), stats.norm.ppf(0.975), stats.t.ppf(0.975, df))
    limits = b2.read(frame.assign(a=BASE.yi - half, b=BASE.yi + half), "yi", ci=("a", "b"), df="dof")
    assert limits.standard_errors == pytest.approx(BASE.sei.to_numpy())


def test_rows_that_give_no_error_are_named():
    data, table = b2.read(CASES / "p-values.csv"), pd.read_csv(CASES / "p-values.csv")
    assert data.dropped_rows == tuple(table.index[table.p.isin([0, 1])] + 2) != ()
    text = 'y,p,t\n1,p = 0.05,\n1,p < 0.05,\n1,n.s.,\n1,1,\n0,0.5,\n0,,0\n-2,<.001,-4\n1,"0.05*",\n'
    data = b2.read(io.StringIO(text), "y", t="t", p="p")
    assert data.standard_errors == pytest.approx([1 / 1.959964, 0.5, 1 / 1.959964])
    assert all(words in " ".join(data.notices) for words in ("rows 3, 4, 5, 6.", "estimate of 0, as in row 7"))
    for cell, words in (("1.5", "between 0 and 1"), ("small", "should hold numbers")):
        with pytest.raises(b2.DataError, match=words):
            b2.read(io.StringIO(f"y,p\n1,0.2\n1,{cell}\n"))


def test_each_row_uses_what_it_has(cli):
    data = b2.read(CASES / "mixed-precision.csv", "yi", "sei", "study", ci=("lower", "upper"))
    assert data.standard_errors == pytest.approx(BASE.sei.to_numpy(), abs=5e-4)
    assert "30 from a standard error, 15 from an interval" in str(b2.fit_mom(data))
    result = cli("mom", CASES / "mixed-precision.csv", "--json").json
    assert result["n_estimates"] == 30
    assert "15 rows without a usable precision can get one from 'lower', 'upper'" in " ".join(result["warnings"])
    assert (
        cli("mom", CASES / "mixed-precision.csv", "--se", "sei", "--ci", "lower", "upper", "--json").json["n_estimates"]
        == 45
    )


def test_ratios_are_analysed_in_logs_and_shown_as_ratios(tmp_path):
    table = pd.read_csv(CASES / "ratios.csv")
    logs = table.assign(**np.log(table[["HR", "lower", "upper"]]))
    data = b2.read(CASES / "ratios.csv", "HR", ratio=True)
    fit, expected = (b2.fit_bayes(each, engine="exact", random_seed=0) for each in (data, b2.read(logs, "HR")))
    assert not data.notices
    assert fit.pooled().tolist() == pytest.approx(expected.pooled().tolist())
    ratio = fit.to_dict()["ratios"]["pooled mean"]
    assert ratio == pytest.approx(np.exp(expected.pooled().drop("se")).to_dict())
    assert f"As a ratio, the pooled mean is {ratio['estimate']:.2f}" in str(fit)
    fit.save(tmp_path / "fit.nc")
    assert str(b2.load(tmp_path / "fit.nc")) == str(fit)
    estimates = b2.publication_bias(data, direction="negative", sample=False).estimates.dropna(subset="estimate")
    assert estimates["ratio"].tolist() == pytest.approx(np.exp(estimates["estimate"]).tolist())
    ax = b2.plots.forest(fit, ax=Figure().subplots())
    assert [float(label.get_text()) for label in ax.get_xticklabels()] == pytest.approx(np.exp(ax.get_xticks()))
    with pytest.raises(b2.DataError, match="positive for a ratio.*row 0"):
        b2.read(table.assign(lower=table.lower.where(table.index > 0, 0)), "HR", ratio=True)
    with pytest.warns(b2.DataWarning, match="for the log of the ratio"):
        b2.read(table.assign(se=0.1), "HR", "se", ratio=True)


def test_expressions():
    ratios = b2.read(CASES / "ratios.csv", "HR", ratio=True)
    text = "Hazards\n\n" + (CASES / "ratios.csv").read_text()
    data = b2.read(io.StringIO(text), "log(HR)", "(log(upper) - log(lower)) / (2 * 1.959964)", "study")
    assert b2.fit_mom(data).pooled().tolist() == pytest.approx(b2.fit_mom(ratios).pooled().tolist(), rel=1e-6)
    for estimate, words in (
        ("log(yi)", "undefined in rows"),
        ("open(yi)", "not allowed"),
        ("yi.__class__()", "no column"),
        ("log(y)", "no column"),
    ):
        with pytest.raises(b2.DataError, match=words):
            b2.read(BASE, estimate, "sei")
    assert b2.read(BASE.assign(**{"yi*2": 7.0}), "yi*2", "sei").estimates[0] == 7


def test_winsorising(cli):
    theirs, path = reference("applied-methods")["beauty"], shared_file("literatures/beauty.csv")
    data = b2.read(path, winsorise=0.01)
    assert (data.estimates.sum(), data.standard_errors.sum()) == pytest.approx((theirs["sum_y"], theirs["sum_se"]))
    changed = np.sum(data.estimates != b2.read(path).estimates)
    assert f"{changed} estimates and" in cli("mom", path, "--winsorise", 0.01).out
    assert "such as 0.01 for 1%" in cli("mom", path, "--winsorise", 1, status=2).err


def test_a_winsorised_variance_still_counts_as_the_error():
    data = b2.read(BASE.drop(columns="sei").assign(vi=BASE.sei**2), winsorise=0.1)
    assert b2.fit_mom(data, "~ vi").pooled().tolist() == pytest.approx(b2.fit_mom(data, "~ I(se^2)").pooled().tolist())
