"""The choice of engine, and the short cuts that a report takes, against the long way."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_posterior, dataset, random_frame

import bayes2sre as b2
from bayes2sre.bayes.fit.fitting import split_options
from bayes2sre.bias.average.fits import BiasOptions, fit_average

ROBUST = {"within": "free", "tails": "t"}


def test_quick_is_exact_where_it_can_be(assink, exact):
    assert b2.fit_bayes(assink, engine="quick", random_seed=0).to_dict() == exact.to_dict()


@pytest.mark.parametrize("model", [ROBUST, {"selection": b2.StepSelection()}])
@pytest.mark.long
def test_importance_sampling_agrees_with_nuts(assink, model):
    quick = b2.fit_bayes(assink, "~ year", engine="quick", draws=20_000, random_seed=0, **model)
    assert quick.engine == "importance"
    summary = quick.summary().query("se > 0")
    assert_same_posterior(b2.fit_bayes(assink, "~ year", random_seed=0, **model), summary["estimate"], summary["se"])


def test_an_importance_fit_is_saved_whole(assink, tmp_path):
    fit = b2.fit_bayes(assink, engine="quick", draws=100, random_seed=0, **ROBUST)
    fit.save(tmp_path / "fit.nc")
    loaded = b2.load(tmp_path / "fit.nc")
    assert (loaded.engine, str(loaded), loaded.to_dict()) == ("importance", str(fit), fit.to_dict())


@pytest.mark.parametrize(
    ("choice", "model", "engine"),
    [("auto", {}, "exact"), ("quick", {"tails": "t"}, "importance"), ("nuts", {}, "nuts")],
)
def test_the_engine_of_a_fit_repeats_it(assink, choice, model, engine):
    first = b2.fit_bayes(assink, engine=choice, draws=100, **model)
    again = b2.fit_bayes(assink, engine=first.engine, draws=100, random_seed=first.random_seed, **model)
    assert first.engine == again.engine == engine
    pd.testing.assert_frame_equal(again.summary(), first.summary(), check_exact=True)
    for name, draws in first.idata.posterior.items():
        np.testing.assert_array_equal(again.idata.posterior[name], draws)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        ({"random": "team"}, "cannot fit additional random effects"),
        ({"formula": "~ C(kind)"}, "fits at most 20 parameters, and this model has 21"),
    ],
)
def test_importance_sampling_says_what_it_cannot_fit(model, reason):
    frame = random_frame(0, 40)
    data = b2.read(frame.assign(team=frame.index % 6, kind=frame.index % 19))
    with pytest.raises(b2.DataError, match=f"Importance sampling {reason}. Use engine='nuts'"):
        b2.fit_bayes(data, engine="importance", **model)


def test_importance_sampling_with_the_fewest_draws(assink):
    fit = b2.fit_bayes(assink, engine="quick", draws=4, tails="t", random_seed=0)
    assert fit.engine == "importance"
    assert fit.idata.posterior.sizes["draw"] == 4
    assert np.isfinite(fit.summary().to_numpy()).all()
    assert "Pareto k" in str(fit)


@pytest.mark.parametrize("name", ["assink2016", pytest.param("vsl", marks=pytest.mark.long)])
def test_approximating_the_negligible_members_does_not_change_the_average(name):
    model, settings = split_options({"random_seed": 0}, rho=0.5, within="free")
    design = model.design(dataset(name), "~ 1")
    whole, quick = (fit_average(design, model, BiasOptions(skip_negligible=flag), settings) for flag in (False, True))

    approximated = quick.models["method"] == "normal approximation"
    assert approximated.any()
    assert set(whole.models["method"]) == {"importance"}
    assert f"{approximated.sum()} more models, too improbable to matter" in " ".join(str(quick).split())
    # Sampled in full, these members are indeed negligible, and their evidences are within the stated errors.
    assert whole.models.loc[approximated, "probability"].sum() < 0.01
    differences = (quick.models["log_evidence"] - whole.models["log_evidence"]).abs()
    assert (differences < 2 * quick.models["evidence_error"])[approximated].all()

    assert quick.pooled()[:4].tolist() == pytest.approx(whole.pooled()[:4].tolist(), abs=0.3 * whole.pooled()["se"])
    assert quick.models["probability"].tolist() == pytest.approx(whole.models["probability"].tolist(), abs=0.05)
