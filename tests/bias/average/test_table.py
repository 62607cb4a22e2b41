"""A new funnel term is one row of `BIAS_MODELS`: these tests add such a row, and change nothing else."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import stats
from scipy.special import logsumexp

import bayes2sre as b2
from bayes2sre.bias.average.table import BIAS_MODELS, FUNNEL, BiasModel, FunnelTerm

ROOT_MODEL = BiasModel(
    "root",
    FUNNEL,
    1 / 8,
    "estimates are inflated in proportion to the roots of their standard errors",
    term=FunnelTerm("root_se", lambda se: np.sqrt(se), "bias per unit of the root of se"),
)
PRIORS = {"Intercept": "Normal(0, 1)", "sigma_total": "HalfNormal(0.2)"}
TRUE_MEAN = 0.1
OPTIONS = {"steps": [0.025], "random_seed": 0}


@pytest.fixture
def new_row():
    """The list is changed in place, since several modules have imported it."""
    BIAS_MODELS.append(ROOT_MODEL)
    yield
    BIAS_MODELS[:] = [model for model in BIAS_MODELS if model.name != ROOT_MODEL.name]


@pytest.fixture
def frame():
    """Estimates whose bias is the root of their standard error."""
    rng, se = np.random.default_rng(0), np.geomspace(0.005, 0.5, 60)
    return pd.DataFrame({"y": rng.normal(TRUE_MEAN + np.sqrt(se), se), "se": se, "x": rng.normal(size=len(se))})


@pytest.fixture
def average(new_row, frame):
    return b2.fit_bias_average(b2.read(frame), priors=PRIORS, **OPTIONS)


def by_quadrature(y, se):
    """The new member's log evidence and posterior mean, by the midpoint rule over its three parameters."""
    middles = (np.arange(60) + 0.5) / 60
    mean, slope, sd = np.meshgrid(0.2 * middles, 0.4 + 1.2 * middles, 0.06 * middles, indexing="ij", sparse=True)
    joint = stats.norm.logpdf(mean) + stats.halfcauchy.logpdf(slope) + stats.halfnorm.logpdf(sd, 0, 0.2)
    for estimate, error in zip(y, se, strict=True):
        joint = joint + stats.norm.logpdf(estimate, mean + slope * np.sqrt(error), np.hypot(sd, error))
    mass = np.exp(joint - logsumexp(joint))
    assert mass[[0, -1]].sum() + mass[:, [0, -1]].sum() + mass[..., -1].sum() < 1e-4, "The grid is too small."
    return logsumexp(joint) + np.log(0.2 * 1.2 * 0.06 / 60**3), np.sum(mass * mean)


def test_its_prior_probability_comes_out_of_the_share_of_selection(average):
    # Each would have 1/8, but p-hacking takes a third of every share of bias.
    expected = dict.fromkeys(["search, step at 0.025", "PET", "PEESE", "root"], 1 / 12)
    expected |= {"no bias": 1 / 2, "p-hacking, step at 0.025": 1 / 6}
    assert average.models["prior"].to_dict() == pytest.approx(expected)
    assert average.models[["prior", "probability"]].sum().tolist() == pytest.approx([1, 1])
    funnel = average.models.loc[["PET", "PEESE", "root"], "probability"].sum()
    assert average.families.loc["PET and PEESE", "probability"] == pytest.approx(funnel)


def test_its_evidence_matches_brute_force(average, frame):
    log_evidence, mean = by_quadrature(frame.y, frame.se)
    member = average.models.loc["root"]
    assert member["log_evidence"] == pytest.approx(log_evidence, abs=0.05)
    assert member["estimate"] == pytest.approx(mean, abs=0.1 * member["se"])


def test_it_is_printed(average):
    text = " ".join(str(average).split())
    assert f"The best-supported mechanism is that {ROOT_MODEL.explanation}" in text
    assert "with a prior probability of 50%" in text
    assert ROOT_MODEL.term.meaning in text
    assert average.priors["root_se"] == average.priors["pet"]
    assert json.loads(json.dumps(average.to_dict()))["models"]["root"]["prior"] == pytest.approx(1 / 12)


def test_it_takes_a_prior_and_predicts_at_no_bias(new_row, frame):
    fit = b2.fit_bias_average(b2.read(frame), "~ x", priors={"root_se": "HalfNormal(2)"}, **OPTIONS)
    assert fit.priors["root_se"] == "HalfNormal(2), in its own model"
    summary = fit.summary()["estimate"]
    assert summary["root_se"] == pytest.approx(1, abs=0.3)
    assert fit.predict({"x": [2.0]})["estimate"].iloc[0] == pytest.approx(summary["Intercept"] + 2 * summary["x"])
    assert fit.pooled()["estimate"] == pytest.approx(summary["Intercept"] + frame.x.mean() * summary["x"])
    assert fit.pooled()["estimate"] == pytest.approx(TRUE_MEAN, abs=3 * fit.pooled()["se"])
    assert fit.study_effects()["estimate"].mean() == pytest.approx(fit.pooled()["estimate"], abs=0.01)


def test_it_is_saved_and_pickled(average, tmp_path):
    average.save(tmp_path / "fit.nc")
    for other in (b2.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(average))):
        assert (str(other), other.to_dict()) == (str(average), average.to_dict())
    BIAS_MODELS.remove(ROOT_MODEL)
    with pytest.raises(b2.DataError, match="the bias model 'root', which needs a newer version"):
        b2.load(tmp_path / "fit.nc")


def test_a_file_from_before_the_row_still_opens(request):
    path = ROOT / "tests" / "saved" / "format2-bias-average.nc"
    before = b2.load(path)
    expected = str(before), before.to_dict()
    request.getfixturevalue("new_row")
    after = b2.load(path)
    assert (str(after), after.to_dict()) == expected


def test_an_older_moderator_with_the_name_of_the_new_term_stays_a_moderator(frame, tmp_path, request):
    fit = b2.fit_bias_average(b2.read(frame.rename(columns={"x": "root_se"})), "~ root_se", draws=200, **OPTIONS)
    fit.save(tmp_path / "fit.nc")
    expected = fit.predict({"root_se": [2.0]})
    request.getfixturevalue("new_row")
    pd.testing.assert_frame_equal(b2.load(tmp_path / "fit.nc").predict({"root_se": [2.0]}), expected)


def test_a_weight_that_leaves_nothing_for_selection_is_refused(new_row, frame):
    BIAS_MODELS[-1] = replace(ROOT_MODEL, weight=1 / 4)
    with pytest.raises(AssertionError, match="leave no prior probability"):
        b2.fit_bias_average(b2.read(frame), **OPTIONS)
