"""Means and contrasts where cells are empty, other moderators are held, or the sd has moderators."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import CASES

import bayes2sre as b2

FITTERS = [b2.fit_reml, b2.fit_mom, partial(b2.fit_bayes, engine="exact", draws=50, random_seed=0)]
MIXES = pd.read_csv(CASES / "unlike-mixes.csv")


def at_cells(fit, **cells):
    return fit.predict(cells)["estimate"].to_numpy()


@pytest.mark.parametrize("fitter", FITTERS)
def test_contrasts_compare_like_with_like(fitter):
    fit = fitter(b2.read(MIXES), "~ a * b")
    east, west = (at_cells(fit, a=[a, a], b=["gmm", "ols"]) for a in ("east", "west"))
    with pytest.warns(b2.InferenceWarning, match="west - east is averaged over 80%"):
        contrast = fit.contrasts("a").iloc[0]
    assert contrast["estimate"] == pytest.approx(np.mean(west - east))
    assert contrast["estimate"] == pytest.approx(-0.014, abs=1e-3)
    if fitter is not FITTERS[-1]:
        weights = pd.Series({"a[T.west]": 1, "a[T.west]:b[T.ols]": 0.5}).reindex(fit.covariance.index, fill_value=0)
        assert contrast["se"] ** 2 == pytest.approx(weights @ fit.covariance @ weights)
    # Each pair uses all the rows that it can: the east alone for iv, and both regions for the others.
    pairs = fit.contrasts("b")["estimate"]
    assert pairs["iv - gmm"] == pytest.approx(fit.predict({"a": "east", "b": "iv"})["estimate"].item() - east[0])
    assert pairs["ols - gmm"] == pytest.approx(0.6 * np.diff(east).item() + 0.4 * np.diff(west).item())
    for ask in (fit.marginal_means, partial(b2.plots.moderator, fit)):
        with pytest.warns(b2.InferenceWarning, match="cannot be compared"):
            ask("a")


def test_contrasts_compare_like_with_like_under_a_link():
    fit = b2.fit_reml(b2.read(MIXES.assign(yi=np.exp(MIXES.yi)), link="log"), "~ a * b")
    east, west = (np.log(at_cells(fit, a=[a, a], b=["gmm", "ols"])).mean() for a in ("east", "west"))
    contrast = fit.contrasts("a").iloc[0]
    assert contrast["estimate"] == pytest.approx(np.exp(west) - np.exp(east))
    assert contrast["percent_change"] == pytest.approx(100 * np.expm1(west - east))


@pytest.mark.parametrize("link", [None, "log"])
@pytest.mark.parametrize("fitter", FITTERS)
def test_what_no_rows_share_is_not_estimated(fitter, link):
    data = b2.read(MIXES.assign(yi=np.exp(MIXES.yi), c=MIXES.a + MIXES.b), link=link)
    with pytest.warns(b2.InferenceWarning, match="west - east cannot be estimated"):
        assert fitter(data, "~ a / c").contrasts("a").loc["west - east"].isna().all()
    fit = fitter(data, "~ a * b")
    means, pairs = (ask("b", at={"a": "west"})["estimate"] for ask in (fit.marginal_means, fit.contrasts))
    assert means.isna().to_dict() == {"gmm": False, "iv": True, "ols": False}
    assert pairs.dropna().to_dict() == pytest.approx({"ols - gmm": means["ols"] - means["gmm"]})


@pytest.mark.parametrize("fitter", FITTERS)
def test_simple_effects(fitter):
    fit = fitter(b2.read(CASES / "regions.csv"), "~ region * method")
    held = {"region": "Americas"}
    means = fit.marginal_means("method", at=held)
    cells = fit.predict({"method": means.index, "region": ["Americas"] * len(means)})
    assert means[cells.columns].to_numpy() == pytest.approx(cells.to_numpy())
    effect = fit.contrasts("method", at=held).loc["ols - iv", "estimate"]
    assert effect == pytest.approx(means["estimate"]["ols"] - means["estimate"]["iv"])
    assert fit.contrasts("method", held | {"Method": ["ols", "iv"]})["estimate"].item() == pytest.approx(-effect)
    if fitter is b2.fit_reml:
        assert effect == pytest.approx(-0.0499, abs=5e-5)
    for wrong in ({"regoin": "Asia"}, {"region": "Mars"}, {"region": ["Asia", "Americas"]}, [held]):
        with pytest.raises(b2.DataError):
            fit.contrasts("method", at=wrong)


@pytest.mark.parametrize("link", [None, "log"])
def test_marginal_means_predict_with_each_level_s_own_sd(link):
    table = pd.read_csv(CASES / "two-spreads.csv")
    data = b2.read(table.assign(yi=np.exp(table.yi)) if link else table, link=link)
    fit = b2.fit_bayes(data, "~ kind", scale="~ kind", engine="importance", random_seed=0)
    limits = fit.marginal_means("kind").filter(like="prediction")
    for kind, row in limits.iterrows():
        assert row.to_dict() == pytest.approx(fit.scenario({"kind": kind})[row.index].to_dict())
    if link:
        with pytest.warns(b2.InferenceWarning, match="ratio of the mean to the median"):
            fit.contrasts("kind")
    else:  # These are metafor's limits, which take the sds as known.
        assert limits.loc["lab"].tolist() == pytest.approx([0.19, 0.38], abs=0.02)


def test_marginal_means_where_the_sd_is_not_always_defined():
    data = b2.read(MIXES.assign(x=np.resize([1.0, 2.0, 4.0, 3.0], len(MIXES))))
    fit = b2.fit_bayes(data, "~ a + x", scale="~ a * b + log(x)", engine="importance", draws=100, random_seed=0)
    west = fit.marginal_means("a").loc["west", "prediction_upper"]
    assert west == pytest.approx(fit.scenario({"a": "west"})["prediction_upper"])
    with pytest.warns(b2.InferenceWarning, match="sd of the whole table"):
        assert fit.marginal_means("x", [0, 1]).notna().all(axis=None)
