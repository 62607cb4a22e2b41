"""Draws that the user sampled, back in `compare` and the plots."""

import json

import numpy as np
import pytest
from helpers import linked, money_frame, random_frame

import bayes2sre as b2
from bayes2sre.bayes.pymc.compat import as_idata, graph_settings, groups_of, quiet_import

pm = quiet_import("pymc")


def exact(data, formula="~ 1", **options):
    return b2.fit_bayes(data, formula, engine="exact", draws=250, random_seed=0, **options)


def as_sampled(fit, model):
    """A fit's draws as PyMC would give them for this model, with its deterministics and its log-likelihood."""
    own, quiet = groups_of(fit.idata), {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with graph_settings(), model:
        posterior = own["posterior"][[variable.name for variable in model.free_RVs]]
        if model.deterministics:
            posterior = posterior.merge(pm.compute_deterministics(posterior, **quiet))
        idata = as_idata({"posterior": posterior, "observed_data": own["observed_data"]})
        pm.compute_log_likelihood(idata, **quiet)
    return idata


def test_a_resorted_tables_draws_are_paired_by_study(tmp_path):
    frame = random_frame(0)
    data, shuffled = b2.read(frame), b2.read(frame.sample(frac=1, random_state=1))
    mine = as_sampled(exact(shuffled, "~ x + se"), b2.build_model(shuffled, "~ x + se"))
    assert mine.log_likelihood["y_dim_0"].values.tolist() == shuffled.groups.unique().tolist()
    fits = {"moments": b2.fit_mom(data, "~ x + se"), "ours": exact(data, "~ x + se"), "mine": mine}
    comparison = b2.compare(fits, refit=False)
    assert comparison.loo["dse"].max() < 0.5
    assert comparison.estimates.notna().all(axis=None)
    pooled = comparison.pooled()
    assert pooled.loc["mine", "estimate"] == pytest.approx(pooled.loc["ours", "estimate"], abs=pooled["se"].max() / 7)
    assert b2.compare({"mine": mine, "tree": fits["ours"].to_arviz()}).loo["dse"].max() < 0.5
    assert "R-hat" in str(comparison)
    assert json.loads(json.dumps(comparison.to_dict()))["stacked"] is None
    b2.export(comparison, tmp_path / "table.csv")
    assert len(b2.plots.estimators(comparison).get_yticklabels()) == 3
    assert b2.plots.posterior(mine, "x", fits["moments"]).get_xlabel() == "x"


def test_what_cannot_be_ranked_is_shown_with_the_reason():
    data = b2.read(random_frame(0))
    fit, other = exact(data), exact(b2.read(random_frame(1)))
    groups = groups_of(fit.to_arviz())
    cases = {
        "pm.compute_log_likelihood": as_idata({"posterior": groups["posterior"]}),
        "one value per study": as_idata(groups | {"log_likelihood": groups["posterior_predictive"]}),
        "different data": other.to_arviz(),
    }
    for reason, idata in cases.items():
        with pytest.warns(b2.InferenceWarning, match=reason):
            assert len(b2.compare({"ours": fit, "mine": idata}).pooled()) == 2
    with pytest.raises(b2.DataError, match="draws from pm.sample"):
        b2.compare({"prior": fit.sample_prior(10)})


def test_under_a_link_the_logs_are_not_taken_for_values(tmp_path):
    fit = exact(data := linked(money_frame(0)))
    comparison = b2.compare({"ours": fit, "mine": as_sampled(fit, b2.build_model(data)), "tree": fit.to_arviz()})
    pooled = comparison.pooled()
    assert pooled["median"].to_numpy() == pytest.approx(fit.pooled()["median"], rel=0.02)
    assert np.isnan(pooled.loc["mine", "estimate"])
    assert pooled.loc["tree", "estimate"] == pytest.approx(fit.pooled()["estimate"], rel=0.03)
    assert "give the median" in str(comparison)
    assert b2.plots.estimators(comparison).get_yticklabels()[1].get_text() == "mine (median)"
    b2.export(comparison, tmp_path / "table.csv")


def test_a_sweep_keeps_its_draws_and_its_plot_takes_them(assink):
    sweep = b2.rho_sensitivity(assink, "~ year", rho=[0, 0.8], random_seed=0)
    trees = sweep.to_arviz()
    line = b2.plots.rho_sensitivity(dict(reversed(trees.items()))).lines[0]
    assert line.get_xdata().tolist() == [0, 0.8]
    assert line.get_ydata() == pytest.approx(sweep.pooled()["estimate"].to_numpy(), abs=0.01)
    labels = [text.get_text() for text in b2.plots.posterior(trees[0]).get_legend().get_texts()]
    assert labels == ["posterior", "95%", "prior"]


def test_the_estimates_are_found_among_other_observed_variables():
    import xarray as xr

    fit = exact(b2.read(random_frame(0)), "~ x")
    groups = groups_of(fit.idata)
    year = groups["log_likelihood"]["y"] * 0 + np.random.default_rng(0).normal(size=groups["log_likelihood"]["y"].shape)
    groups["log_likelihood"] = xr.Dataset({"age": year, "value": groups["log_likelihood"]["y"]})
    groups["observed_data"] = xr.Dataset(
        {"age": year[0, 0].drop_vars(["chain", "draw"]), "value": groups["observed_data"]["y"]}
    )
    expected = b2.compare({"ours": fit}, refit=False).loo["elpd"].iloc[0]
    for others in ({}, {"ours": fit}):
        found = b2.compare({"mine": as_idata(groups), **others}, refit=False).loo.loc["mine", "elpd"]
        assert found == pytest.approx(expected, abs=0.05)


def test_an_intercept_that_stands_in_for_the_median_is_said_to():
    fit = exact(linked(money_frame(0)), "~ iv")
    assert "Its log is taken to be its Intercept" in b2.compare({"fit": fit, "draws": fit.idata}, loo=False).notes[0]
    with pytest.raises(b2.DataError, match="returned nothing"):
        b2.build_model(fit.data, add_to_mean=lambda rows: None)
