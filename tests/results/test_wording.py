"""Errors, warnings and labels that must say what a thing is."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, random_frame

import bayes2sre as b2
from bayes2sre.analysis.comparison import parameter_table


@pytest.fixture(scope="module")
def regions():
    return b2.read(CASES / "regions.csv")


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, np.ndarray.tolist])
def test_a_matrix_as_vcov(form):
    frame = random_frame(0)
    data, matrix = b2.read(frame, n="100 / se^2"), form(np.diag(frame.se**2))
    fitters = [
        b2.fit_mom, b2.fit_reml, b2.fit_funnel, b2.fit_pet_peese, b2.fit_trim_fill, b2.fit_selection_ml, b2.fit_maive,
        b2.fit_andrews_kasy, partial(b2.fit_baseline, method="wls"), partial(b2.fit_funnel, instrument="x"),
        partial(b2.fit_model_average, formulas=["~ 1", "~ x"]),
    ]  # fmt: skip
    calls = [partial(fitter, data) for fitter in fitters]
    calls.append(partial(b2.fit_reml, b2.datasets.load("konstantopoulos2011"), random=["year"]))
    calls.append(partial(b2.fit_heckman, frame.assign(y=frame.y[frame.y > 0.5]), selection="~ x"))
    for call in calls:
        with pytest.raises(b2.DataError, match="vcov names the kind of standard errors.*to read, as covariance="):
            call(vcov=matrix)


def test_a_comparison_says_what_each_sd_is(assink):
    moments = b2.fit_mom(assink, within="free")
    bayes = b2.fit_bayes(assink, within="free", engine="importance", draws=100, random_seed=0)
    assert moments.summary().loc["sigma_mu", "estimate"] == pytest.approx(moments.group_weights["sigma_mu"].mean())
    meanings = parameter_table(b2.compare({"moments": moments, "bayes": bayes}, loo=False))[" "]
    assert meanings["sigma_mu"] == "moments: mean within-study sd; bayes: median within-study sd"
    assert meanings["sigma_eta"] == "between-study sd"


def test_r2_is_printed_only_with_moderators(assink):
    alone, with_year = b2.fit_mom(assink), b2.fit_mom(assink, "~ year")
    assert "r2" not in str(alone)
    assert alone.to_dict()["statistics"] == {"r2": alone.r2, "r2_cv": alone.r2_cv}
    assert "weighted R², which is not predictive accuracy: r2 = " in str(with_year)
    assert str(with_year).count("r2 =") == 1


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("ns(dose, df=3)", r"'ns'.*cr\(x, df=4\)"),
        ("splines::ns(dose, 3)", "Leave out 'splines::'"),
        ("relevel(region, ref='Asia')", "'relevel'.*Treatment"),
        ("C(relevel(factor(region), Asia))", "'relevel'.*Treatment"),
        ("pspline(dose, df=3)", "'pspline'.*make a column"),
        ("log(dose, base=2)", r"log\(x\) / log\(base\)"),
        ("I(dose = 2)", "To compare, use =="),
        ("bs(dose, df=4, upper_bound=20)", "to 20, and so not at"),
    ],
)
def test_a_function_that_formulas_lack_is_named(regions, term, words):
    with pytest.raises(b2.DataError, match=words):
        b2.fit_reml(regions, f"~ {term}")


def test_the_advice_beyond_a_spline_works(regions):
    with pytest.raises(b2.DataError, match=f"to {regions.frame.dose.max():g}, and so not at 100.*upper_bound"):
        b2.fit_reml(regions, "~ bs(dose, df=4)").predict({"dose": 100})
    wider = b2.fit_reml(regions, "~ bs(dose, df=4, upper_bound=100)")
    assert np.isfinite(wider.predict({"dose": 100})["estimate"].item())
    line = b2.fit_reml(regions, "~ cr(dose, df=4)").predict({"dose": [100, 150, 200]})["estimate"]
    assert np.diff(line, 2).item() == pytest.approx(0, abs=1e-9)


def test_a_report_under_another_suffix_draws_a_warning(cli, tmp_path, monkeypatch):
    # The analyses are left out, since they are slow and play no part.
    monkeypatch.setattr("bayes2sre.report.page._SECTIONS", {})
    for part in ("answer", "cautions"):
        monkeypatch.setattr(f"bayes2sre.report.page.{part}", lambda run: [])
    assert "written as HTML" in cli("report", "example:assink2016", "--output", tmp_path / "r.pdf").err
    assert "<html" in (tmp_path / "r.pdf").read_text(encoding="utf-8")
    assert "written as HTML" not in cli("report", "example:assink2016", "--output", tmp_path / "r.HTM").err
