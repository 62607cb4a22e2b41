"""The choice of engine, and the short cuts that a report takes, against the long way."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_posterior, random_frame

import bayes2sre as b2
from bayes2sre.errors import caught_notices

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
        ({"random": "team"}, "cannot fit additional random effects or slopes"),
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


@pytest.mark.parametrize("scale", [None, "~ log(se)"])
def test_censoring_with_t_tails_has_the_median_and_tail_weights_of_the_same_rows_ungrouped(assink, scale):
    """The composite likelihood takes the rows as independent, so the studies only stretch the posterior."""
    rows = pd.DataFrame({"y": assink.estimates, "se": assink.standard_errors, "study": assink.groups})
    options = {"tails": "t", "scale": scale, "selection": b2.StepSelection(mechanism="censor"), "draws": 250}
    with caught_notices():
        fits = [
            b2.fit_bayes(b2.read(rows, "y", "se", group), **options, engine="importance", random_seed=1)
            for group in ("study", False)
        ]
    grouped, ungrouped = (fit.idata.posterior for fit in fits)
    sd = float(ungrouped["Intercept"].std())
    assert float(grouped["Intercept"].median()) == pytest.approx(float(ungrouped["Intercept"].median()), abs=0.3 * sd)
    assert grouped["Intercept"].std() > sd
    weights = [each["tail_weight"].mean(("chain", "draw")).to_numpy() for each in (grouped, ungrouped)]
    assert np.corrcoef(weights)[0, 1] > 0.8
