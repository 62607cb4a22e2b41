"""The short cuts that a report takes, against the long way."""

import pytest
from helpers import assert_same_posterior, dataset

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


@pytest.mark.parametrize("name", ["assink2016", "vsl"])
@pytest.mark.long
def test_the_thrifty_average_agrees_with_the_whole_one(name):
    model, settings = split_options({"random_seed": 0}, rho=0.5, within="free")
    design = model.design(dataset(name), "~ 1")
    whole, skip_negligible = (
        fit_average(design, model, BiasOptions(skip_negligible=flag), settings) for flag in (False, True)
    )
    assert skip_negligible.pooled()[:4].tolist() == pytest.approx(
        whole.pooled()[:4].tolist(), abs=0.3 * whole.pooled()["se"]
    )
    assert skip_negligible.models["probability"].tolist() == pytest.approx(
        whole.models["probability"].tolist(), abs=0.05
    )
