import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_posterior, dataset, reference
from scipy import stats

import bayes2sre as b2
from bayes2sre.core import steps
from bayes2sre.simulation.selection_study import SelectionCell

MECHANISMS = ["search", "censor", "study"]
DIRECTIONS = ["positive", "negative", "two-sided"]


@pytest.mark.parametrize("name", ["hackshaw1998", "assink2016"])
@pytest.mark.parametrize("case", ["selection_one_sided", "selection_steps", "selection_two_sided"])
def test_ml_matches_metafor(name, case):
    expected = reference("r-packages")["ungrouped"][name][case]
    selection = b2.StepSelection(expected["steps"], "two-sided" if "two" in case else "positive")
    fit = b2.fit_selection_ml(dataset(name).ungrouped(), selection=selection)
    estimates = fit.summary()["estimate"]
    found = [
        *fit.pooled()[:2],
        estimates["sigma_total"] ** 2,
        fit.tests.loc["likelihood ratio", "statistic"],
        *estimates[2:],
    ]
    assert found == pytest.approx(
        [*(expected[key] for key in ("estimate", "se", "tau2", "lr")), *expected["omega"]], abs=1e-3
    )


def test_classical_fit_clusters_its_errors_and_counts_p_values(assink):
    clustered, independent = (b2.fit_selection_ml(data, "~ year") for data in (assink, assink.ungrouped()))
    assert clustered.summary()["estimate"].tolist() == pytest.approx(
        independent.summary()["estimate"].tolist(), abs=1e-5
    )
    assert clustered.pooled()["se"] > independent.pooled()["se"]
    null, se = b2.fit_reml(assink.ungrouped(), "~ year", method="ML"), assink.standard_errors
    sd = np.hypot(null.summary().loc["sigma_total", "estimate"], se)
    expected = stats.norm.sf(1.959964 * se, null.predict(assink.frame)["estimate"], sd).sum()
    observed = np.sum(assink.estimates / se > 1.959964)
    pearson = stats.chisquare([observed, 100 - observed], [expected, 100 - expected])
    assert clustered.tests.loc["Pearson", ["statistic", "p"]].tolist() == pytest.approx(list(pearson), rel=1e-4)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_negating_the_data_and_the_direction_negates_the_mean(assink, mechanism):
    mirrored = b2.read(assink.frame.assign(yi=-assink.estimates))
    pairs = ((assink, "positive"), (mirrored, "negative"))
    up, down = (
        b2.fit_selection_ml(data, selection=b2.StepSelection([0.025, 0.5], side, mechanism)) for data, side in pairs
    )
    assert down.pooled()["estimate"] == pytest.approx(-up.pooled()["estimate"], abs=1e-5)


@pytest.mark.parametrize(("mechanism", "omega"), [("search", 0.2), ("censor", 0.2), ("study", 0.5)])
@pytest.mark.long
def test_each_model_recovers_the_mean_under_its_own_mechanism(mechanism, omega):
    rng, cell, runs = np.random.default_rng(0), SelectionCell(mechanism, omega), 60
    sets = [cell.generate(rng) for _ in range(runs)]
    fits = pd.DataFrame(
        [b2.fit_selection_ml(data, selection=b2.StepSelection(mechanism=mechanism)).pooled() for data in sets]
    )
    assert abs(fits["estimate"].mean() - 0.2) < 3 * fits["estimate"].sem()
    assert stats.binomtest(int(((fits["lower"] < 0.2) & (fits["upper"] > 0.2)).sum()), runs, 0.95).pvalue > 0.001
    assert np.mean([b2.fit_mom(data).pooled()["estimate"] for data in sets]) > 0.24


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.long
def test_posterior_agrees_with_ml_on_many_studies(mechanism):
    data = SelectionCell(mechanism, 0.4, groups=100).generate(np.random.default_rng(0))
    selection = b2.StepSelection(mechanism=mechanism)
    fit = b2.fit_bayes(data, selection=selection, draws=500, tune=300, chains=2, random_seed=0)
    bayes, ml = fit.pooled(), b2.fit_selection_ml(data, selection=selection).pooled()
    assert abs(bayes["estimate"] - ml["estimate"]) < 0.5 * ml["se"]
    assert bayes["se"] == pytest.approx(ml["se"], rel=0.2)
    assert steps.MECHANISM_DESCRIPTIONS[mechanism][:40] in str(fit)
    assert ("widened" in str(fit)) == (mechanism == "censor")
    assert fit.idata["log_likelihood"]["y"].shape == (2, 500, 100)


@pytest.mark.long
def test_free_weights_with_moderators_free_sds_and_estimated_rho(assink):
    selection = b2.StepSelection([0.025, 0.5], monotone=False)
    fit = b2.fit_bayes(
        assink, "~ year", rho="estimate", within="free", selection=selection, draws=300, tune=300, random_seed=0
    )
    names = ["Intercept", "year", "sigma_eta", "sigma_mu", "kappa", "rho", "omega[1]", "omega[2]", "omega[3]"]
    assert list(fit.summary().index) == names
    assert fit.diagnostics["r_hat"].max() < 1.05
    assert (fit.idata["posterior"]["omega"] > 1).any()
    assert fit.study_effects()["se"].gt(0).all()


def test_fixed_unit_weights_give_the_plain_posterior(assink, exact):
    fit = b2.fit_bayes(assink, selection=b2.StepSelection(weights=[1, 1]), random_seed=0)
    assert_same_posterior(fit, exact.summary()["estimate"], exact.summary()["se"])


def test_falling_weights_have_the_dirichlet_prior(assink):
    omega = b2.sample_prior(assink, selection=b2.StepSelection([0.01, 0.05, 0.5]), random_seed=0)["prior"]["omega"][0]
    tails = np.cumsum(np.random.default_rng(1).dirichlet(np.ones(4), 4000)[:, ::-1], axis=1)[:, ::-1]
    assert min(stats.ks_2samp(omega[:, k], tails[:, k]).pvalue for k in (1, 2, 3)) > 0.001


@pytest.mark.parametrize(("name", "direction"), [("wage", "negative"), ("sigma", "positive")])
@pytest.mark.parametrize("mechanism", ["search", "censor"])
@pytest.mark.study
def test_large_real_data_converges(name, direction, mechanism):
    fit = b2.fit_bayes(
        dataset(name), selection=b2.StepSelection(direction=direction, mechanism=mechanism), random_seed=0
    )
    assert fit.diagnostics["r_hat"].max() < 1.01
    assert fit.diagnostics["ess_bulk"].min() > 400


def test_refusals_and_warnings(assink):
    huge = b2.read(assink.frame.assign(study=np.arange(100) < 70))
    for fit in (b2.fit_bayes, b2.fit_selection_ml, b2.build_model):
        with pytest.raises(b2.DataError, match="cannot be integrated accurately for a study of 70"):
            fit(huge, selection=b2.StepSelection(mechanism="study"))
    precise = b2.read(pd.DataFrame({"y": np.repeat(range(500), 50), "se": 0.01, "study": np.repeat(range(500), 50)}))
    with pytest.raises(b2.DataError, match="in reasonable time"):
        b2.fit_bayes(precise, selection=b2.StepSelection(mechanism="study"))
    with pytest.raises(b2.DataError, match="only the total heterogeneity"):
        b2.fit_bayes(assink, rho="estimate", selection=b2.StepSelection(mechanism="censor"))
    with pytest.warns(b2.InferenceWarning) as caught:
        b2.fit_selection_ml(assink, selection=b2.StepSelection([1e-9, 0.025], "negative"))
    assert {"empty,", "thin,", "other"} <= {word for warning in caught for word in str(warning.message).split()}
    for options in (
        {"steps": [0.5, 0.1]},
        {"steps": []},
        {"weights": [1, 0]},
        {"weights": [2, 1]},
        {"direction": "up"},
    ):
        with pytest.raises(b2.DataError, match=next(iter(options))):
            b2.StepSelection(**options)


def test_sweep_finds_where_the_interval_reaches_a_value(assink):
    sweep = b2.selection_sweep(assink, value=0.05)
    at = b2.fit_selection_ml(assink, selection=b2.StepSelection(weights=[1, sweep.threshold]))
    assert at.pooled()["lower"] == pytest.approx(0.05, abs=1e-3)
    assert sweep.table["estimate"].is_monotonic_decreasing
    assert b2.selection_sweep(assink, value=0.4, weights=[0.5]).threshold == 1
    assert b2.selection_sweep(assink, value=-9, weights=[0.5]).threshold is None


def test_widening_does_not_inflate_an_sd_near_zero():
    rng, study = np.random.default_rng(0), np.repeat(np.arange(20), 15)
    se = rng.uniform(0.1, 0.3, 300)
    y = 0.3 + se * np.sqrt(0.5) * (rng.normal(size=20)[study] + rng.normal(size=300))
    data = b2.read(pd.DataFrame({"y": y, "se": se, "study": study}))
    fit = b2.fit_bayes(data, selection=b2.StepSelection(mechanism="censor"), random_seed=0)
    assert fit.summary().loc["sigma_total", "upper"] < y.std()


@pytest.mark.parametrize("direction", ["positive", "negative", "two-sided"])
def test_the_default_step_is_the_usual_five_percent_level(direction):
    from bayes2sre.core.steps import cut_points

    assert cut_points(b2.StepSelection(direction=direction)) == pytest.approx([1.959964])
