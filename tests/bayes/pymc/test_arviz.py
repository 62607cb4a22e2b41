"""The hand-over to ArviZ, on whichever major version is installed."""

import tracemalloc
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import dataset, linked, money_frame, random_frame
from scipy import stats

import bayes2sre as b2
from bayes2sre.bayes.fit import tree as tree_module
from bayes2sre.bayes.pymc.compat import groups_of, quiet_import

az = quiet_import("arviz")
IS_NEW = not hasattr(az, "plot_ppc")
GROUPS = {
    "posterior", "sample_stats", "log_likelihood", "log_prior", "prior", "prior_predictive", "posterior_predictive",
    "observed_data", "constant_data",
}  # fmt: skip


def quick(data, *formula, **options):
    return b2.fit_bayes(data, *formula, engine="quick", random_seed=0, **options)


def arviz_calls(tree, by_study, names):
    """Each of ArviZ's functions that suits continuous data, with its data and its arguments."""
    some, one = {"var_names": names}, {"var_names": ["sigma_eta"]}
    few = {"var_names": ["study_mean"], "coords": {"study": tree.posterior["study"].values[:2]}}
    loo = az.loo(tree, pointwise=True)
    calls = [(name, tree, {}) for name in ("summary", "rhat", "ess", "mcse", "hdi", "bfmi", "extract", "plot_energy")]
    calls += [(f"plot_{name}", tree, some) for name in ("trace", "rank", "autocorr", "ess", "mcse", "pair", "parallel")]
    calls += [("plot_forest", tree, {"var_names": ["eta", "study_mean"]}), ("plot_trace", tree, few)]
    calls += [("plot_khat", loo, {}), ("plot_compare", az.compare({"one": tree, "other": by_study}), {})]
    if not IS_NEW:
        calls += [(f"plot_{name}", tree, some) for name in ("posterior", "density", "violin", "dist_comparison")]
        calls += [(name, by_study, {"y": "y"}) for name in ("loo_pit", "plot_loo_pit")]
        calls += [("plot_ppc", tree, {"num_pp_samples": 9, "group": group}) for group in ("prior", "posterior")]
        calls += [("psens", tree, some | {"component": component}) for component in ("prior", "likelihood")]
        calls += [("waic", tree, {}), ("plot_bpv", tree, {}), ("plot_elpd", {"one": loo, "other": loo}, {})]
        return [*calls, ("plot_bf", tree, {"var_name": "Intercept"})]
    plots = "dist ridge trace_dist rank_dist ess_evolution prior_posterior psense_dist psense_quantities"
    calls += [(f"plot_{name}", tree, some) for name in plots.split()]
    calls += [(name, tree, {}) for name in ("eti", "psense_summary", "diagnose", "plot_convergence_dist")]
    calls += [(f"plot_ppc_{name}", tree, {}) for name in ("dist", "pit", "tstat", "interval", "dist_pit")]
    calls += [(name, by_study, {}) for name in ("loo_pit", "loo_metrics", "loo_expectations", "loo_score")]
    calls += [("plot_loo_pit", by_study, {}), ("plot_loo_interval", by_study, {}), ("plot_prior_posterior", tree, few)]
    calls += [("plot_ppc_dist", tree, {"group": "prior_predictive"}), ("plot_dgof", tree, one)]
    return [*calls, ("plot_bf", tree, {"var_names": "Intercept"}), ("ci_in_rope", tree, some | {"rope": (0, 1)})]


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"within": "free"}, {"selection": b2.StepSelection()}], ids=str)
def test_every_summary_and_plot_that_applies_runs(options):
    fit = b2.fit_bayes(dataset("konstantopoulos2011"), random_seed=0, draws=250, **options)
    tree, names = fit.to_arviz(), ["Intercept", "sigma_eta", *(["omega"] if "selection" in options else [])]
    assert set(groups_of(tree)) == GROUPS
    assert np.isfinite(az.summary(tree)[["r_hat", "ess_bulk"]].astype(float)).all(axis=None)
    for name, data, arguments in arviz_calls(tree, fit.to_arviz(by="study"), names):
        assert getattr(az, name)(data, **arguments) is not None, name
        plt.close("all")


def test_the_tree_agrees_with_the_fits_own_tables(tmp_path):
    fit = quick(b2.read(random_frame(0).sample(frac=1, random_state=0)), "~ x")
    tree, error = fit.to_arviz(), 4 / np.sqrt(4000)
    studies, rows, posterior = fit.study_effects(), fit.row_effects(), tree.posterior
    means = posterior["study_mean"].stack(sample=("chain", "draw")).to_pandas().loc[studies.index]
    assert np.abs((means.mean(axis=1) - studies["estimate"]) / studies["se"]).max() < error
    assert np.abs(means.std(axis=1) / studies["se"] - 1).max() < error
    x, study = fit.data.frame["x"].loc[posterior["row"].values].to_numpy(), tree.constant_data["study_of_row"]
    true = posterior["Intercept"] + posterior["eta"].sel(study=study) + posterior["mu"]
    true = true.mean(("chain", "draw")).to_pandas() + float(posterior["beta"].mean()) * x
    assert np.abs((true - rows["estimate"]) / rows["se"]).max() < 1.5 * error
    assert float(posterior["pooled mean"].mean()) == pytest.approx(fit.pooled()["estimate"], abs=0.02)
    scores = tree.prior["eta"] / tree.prior["sigma_eta"], tree.prior["mu"] / tree.prior["sigma_mu"]
    assert [float(each.std()) for each in scores] == pytest.approx([1, 1], abs=0.03)
    tree.to_netcdf(str(tmp_path / "tree.nc"))
    assert np.array_equal(fit.to_arviz().posterior["mu"], posterior["mu"])
    assert "group" in fit.idata.log_likelihood.dims


def test_loo_pit_by_study_is_that_of_refitting_without_each():
    fit = quick(b2.read(frame := random_frame(1, 15)), priors={"Intercept": "Normal(0, 9)"})
    pit = az.loo_pit(fit.to_arviz(by="study"))["y"] if IS_NEW else az.loo_pit(fit.to_arviz(by="study"), y="y")
    for position, (_, rows) in enumerate(frame.groupby("study", sort=False)):
        draws, se = fit._inference.refit(without=position).draws, rows.se.to_numpy()
        variance = (
            draws["sigma_eta"] ** 2 + (draws["sigma_mu"] ** 2 + np.mean(se**2) / 2) / len(se) + se.mean() ** 2 / 2
        )
        expected = stats.norm.cdf(rows.y.mean(), draws["coefficients"][..., 0], np.sqrt(variance)).mean()
        assert float(pit[position]) == pytest.approx(expected, abs=0.04)
    assert b2.plots.arviz_check(fit, "loo_pit").axes


def test_replicates_do_not_reuse_a_studys_own_variance():
    frame = random_frame(0, most=12)
    frame.loc[frame.study == "s0", "y"] *= 20
    replicated = quick(b2.read(frame), within="free").to_arviz(draws=100).posterior_predictive["y"]
    assert np.median(replicated[..., :12].std("row")) < frame.y[:12].std() / 4


def test_predictive_draws_leave_the_posterior_whole_and_saving_says_what_it_omits(exact, tmp_path):
    idata, predicted = exact.idata, exact.sample_posterior_predictive()
    with warnings.catch_warnings(action="error"):
        exact.save(tmp_path / "fit.nc")
    (idata.update if IS_NEW else idata.extend)(predicted)
    assert idata.posterior["Intercept"].shape == (4, 1000)
    assert predicted.posterior["Intercept"].shape == idata.posterior_predictive["y"].shape[:2] == (1, 500)
    idata.posterior["ratio"] = idata.posterior["sigma_eta"] / idata.posterior["sigma_mu"]
    with pytest.warns(b2.DataWarning, match="'posterior_predictive', 'posterior.ratio'"):
        exact.save(tmp_path / "fit.nc")


def test_a_composite_likelihood_is_not_handed_over(assink):
    fit = quick(assink, selection=b2.StepSelection(mechanism="censor"))
    tree = fit.to_arviz(draws=20)
    assert set(groups_of(tree)) == GROUPS - {"log_likelihood"}
    assert "eta" not in tree.posterior
    assert tree.posterior["interval"].values.tolist() == [2]
    with pytest.warns(b2.InferenceWarning, match="to_arviz"):
        assert fit.idata.posterior["interval"].values.tolist() == [1, 2]


@pytest.mark.long
def test_every_kind_of_fit_has_a_tree(assink):
    money, ungrouped = linked(money_frame(0)), dataset("hackshaw1998")
    fits = {
        "levels": b2.fit_bayes(money, random=["country"], tails="t", draws=100, random_seed=0),
        "average": b2.fit_bias_average(ungrouped, random_seed=0),
        "grouped average": b2.fit_bias_average(assink, random_seed=0),
        "moderators": b2.fit_moderator_average(assink, "~ year + pubstatus", random_seed=0),
    }
    for name, fit in fits.items():
        means, table = fit.to_arviz(draws=100).posterior["study_mean"].mean(("chain", "draw")), fit.study_effects()
        gaps = (np.exp(means.values) if fit.data.link else means.values) - table["estimate"]
        assert np.abs(gaps / table["se"]).max() < 5 / np.sqrt(400), name
    tree = (reweighted := b2.correct_bias(money, random_seed=0)).to_arviz()
    assert "log_likelihood" not in groups_of(tree)
    assert float(tree.posterior["pooled mean"].median()) == pytest.approx(reweighted.pooled()["estimate"], rel=0.02)


def test_a_large_table_is_thinned_to_a_budget(monkeypatch):
    monkeypatch.setattr(tree_module, "_MAX_VALUES", 4_000_000)
    data = b2.read(pd.DataFrame(random_frame(0, 800)))
    fit, _ = quick(data), tracemalloc.start()
    with pytest.warns(b2.InferenceWarning, match="draws=1000"):
        tree = fit.to_arviz()
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 3 * 8 * 4_000_000
    assert (
        len({groups_of(tree)[name].sizes["draw"] for name in GROUPS if "prior" not in name and "data" not in name}) == 1
    )
