"""p-hacking as a model of its own and as members of the average, against simulated truth."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_same_posterior
from scipy.integrate import trapezoid
from scipy.stats import norm

import bayes2sre as b2

HACKING = b2.StepSelection(mechanism="p-hacking")
PRIORS = {"Intercept": "Normal(0, 1)", "sigma_total": "HalfNormal(0.5)"}
MEAN, HONEST = 0.1, 0.4


def hacked(seed, count, sign=1):
    """Studies of which 60% redraw their sampling errors until they are significant."""
    rng = np.random.default_rng(seed)
    se, effects, insists = rng.uniform(0.1, 0.4, count), rng.normal(MEAN, 0.08, count), rng.random(count) > HONEST
    y = rng.normal(effects, se)
    while (failed := insists & (y < 1.959964 * se)).any():
        y[failed] = rng.normal(effects[failed], se[failed])
    return pd.DataFrame({"y": sign * y, "se": se, "effect": sign * effects})


@pytest.fixture(scope="module")
def few():
    return b2.read(hacked(0, 14), "y", "se")


@pytest.fixture(scope="module")
def average(few):
    return b2.fit_bias_average(few, priors=PRIORS, random_seed=0)


@pytest.mark.parametrize(("direction", "sign"), [("positive", 1), ("negative", -1)])
def test_the_average_finds_the_mechanism_and_the_truth(direction, sign):
    frame = hacked(1, 400, sign)
    fit = b2.fit_bias_average(b2.read(frame, "y", "se"), direction=direction, draws=250, random_seed=0)
    assert sign * frame.y.mean() > MEAN + 0.25
    assert fit.pooled()["estimate"] == pytest.approx(sign * MEAN, abs=3 * fit.pooled()["se"])
    assert fit.pooled()["se"] < 0.025
    assert fit.summary().loc["omega_hacking[3]", "estimate"] == pytest.approx(HONEST, abs=0.1)
    assert "(p-hacking), with a probability of over 99%" in fit.conclusion
    effects = fit.study_effects()
    assert np.mean((effects["lower"].to_numpy() < frame.effect) & (frame.effect < effects["upper"].to_numpy())) > 0.85
    replicated = fit.sample_posterior_predictive(100).posterior_predictive["y"].to_numpy()
    significant = [np.mean(sign * y / frame.se.to_numpy() > 1.96) for y in (replicated, frame.y)]
    assert significant[0] == pytest.approx(significant[1], abs=0.03)


def test_each_draw_has_the_likelihood_of_its_own_member():
    average = b2.fit_bias_average(b2.datasets.load("hackshaw1998"), random_seed=0)
    posterior, members = average.idata.posterior, average.idata.sample_stats["member"].to_numpy()
    y, se = average.data.estimates, average.data.standard_errors
    for name in ("no bias", "p-hacking, step at 0.025"):
        at = tuple(np.argwhere(members == average.models.index.get_loc(name))[0])
        mean, sd, (omega, _) = (posterior[key].to_numpy()[at] for key in ("Intercept", "sigma_total", "omega_hacking"))
        effects = mean + sd * np.linspace(-15, 10, 2001)[:, None]
        factor = omega + (1 - omega) * (y / se > 1.959964) / norm.cdf(effects / se - 1.959964)
        expected = trapezoid(norm.pdf(effects, mean, sd) * norm.pdf(y, effects, se) * factor, effects, axis=0)
        assert average.idata.log_likelihood["y"].to_numpy()[at] == pytest.approx(np.log(expected), abs=1e-4)


def test_nuts_and_the_member_agree(average, few):
    nuts = b2.fit_bayes(few, selection=HACKING, priors=PRIORS, target_accept=0.95, random_seed=0)
    member = average.models.loc["p-hacking, step at 0.025"]
    assert member["estimate"] == pytest.approx(nuts.pooled()["estimate"], abs=0.15 * member["se"])
    quick = b2.fit_bayes(few, selection=HACKING, priors=PRIORS, engine="quick", draws=20_000, random_seed=0).summary()
    assert_same_posterior(nuts, quick["estimate"].drop("omega[1]"), quick["se"])


def test_both_kinds_of_fit_are_saved_whole(average, few, tmp_path):
    for fit in (average, b2.fit_bayes(few, selection=HACKING, engine="quick", draws=200, random_seed=0)):
        fit.save(tmp_path / "fit.nc")
        opened = b2.load(tmp_path / "fit.nc")
        assert str(opened) == str(fit)
        pd.testing.assert_frame_equal(opened.study_effects(), fit.study_effects())


def test_a_saved_average_with_p_hacking_and_sample_sizes_still_opens():
    path = ROOT / "tests" / "saved" / "format3-p-hacking-average"
    expected, fit = json.loads(path.with_suffix(".json").read_text()), b2.load(path.with_suffix(".nc"))
    assert fit.to_dict()["uses_sample_sizes"]
    assert fit.summary()["estimate"].to_dict() == pytest.approx(expected["estimates"])
    assert list(fit.study_effects()["estimate"]) == pytest.approx(expected["study_effects"])


def test_the_members_are_only_for_single_normal_effects(average, few):
    assert average.models["prior"].filter(like="p-hacking").tolist() == pytest.approx([1 / 12, 1 / 12])
    assert average.models.loc["no bias", "prior"] == 1 / 2
    assert average.models["prior"].sum() == pytest.approx(1)
    for data, options in ((few, {"tails": "t"}), (b2.datasets.load("assink2016"), {})):
        models = b2.fit_bias_average(data, steps=[0.025], draws=100, random_seed=0, **options).models
        assert models["prior"].filter(like="p-hacking").empty


def test_what_p_hacking_cannot_do_is_refused(few):
    grouped = b2.datasets.load("assink2016")
    for function in (b2.fit_bayes, b2.build_model):
        with pytest.raises(b2.DataError, match="needs one estimate per study"):
            function(grouped, selection=HACKING)
    with pytest.raises(b2.DataError, match="cannot go with tails='t'"):
        b2.fit_bayes(few, selection=HACKING, tails="t")
    with pytest.raises(b2.DataError, match="or fix the weights"):
        b2.fit_selection_ml(few, selection=HACKING)
    for options in ({"monotone": False}, {"weights": [1, 2]}):
        with pytest.raises(b2.DataError, match="must fall"):
            b2.StepSelection(mechanism="p-hacking", **options)


def test_the_check_and_the_sweep_speak_of_p_hacking():
    frame = hacked(3, 60).drop(columns="effect")
    fit = b2.fit_bayes(b2.read(frame.assign(y=frame.y.mask(frame.index == 0, -6))), selection=HACKING, engine="quick")
    assert not any("tails='t'" in text for text in fit.warnings)
    assert "No other model is tried, since p-hacking" in b2.check_model(fit).conclusion
    sweep = b2.selection_sweep(b2.read(frame), selection=HACKING, value=0.2)
    assert f"{1 - sweep.threshold:.0%} of the studies would have to redraw" in sweep.conclusion


def test_the_weights_of_p_hacking_have_their_own_prior_and_line(few):
    fit = b2.fit_bias_average(few, priors={"omega_hacking": "Beta(600, 400)"}, steps=[0.025], random_seed=0)
    weights = fit.idata.posterior["omega_hacking"].to_numpy()
    assert weights[weights < 1].mean() == pytest.approx(0.6, abs=0.01)
    assert "p-hacking, 95%" in b2.plots.weight_function(fit).get_legend_handles_labels()[1]


def test_maximum_likelihood_with_the_true_share_recovers_the_mean():
    selection = b2.StepSelection(mechanism="p-hacking", weights=[1, HONEST])
    pooled = b2.fit_selection_ml(b2.read(hacked(2, 1000), "y", "se"), selection=selection).pooled()
    assert pooled["estimate"] == pytest.approx(MEAN, abs=3 * pooled["se"])
    assert pooled["se"] < 0.015
