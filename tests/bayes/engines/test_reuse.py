"""What the check and the report take from a run of importance sampling, against computing it afresh."""

import numpy as np
import pandas as pd
import pytest
from helpers import shared_file

import bayes2sre as b2
from bayes2sre.bayes.engines.importance import engine
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.reuse import ReusingInference
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model.options import ModelOptions

ROBUST = {"within": "free", "tails": "t"}


def fitted(kind, studies=60, **options):
    """Fit a literature with heavy tails and unequal variances, whose studies are not in canonical order."""
    rng = np.random.default_rng(3)
    study = np.repeat(np.arange(studies), rng.integers(1, 9, studies))
    se = rng.uniform(0.05, 0.4, len(study))
    within = 0.2 * np.exp(0.5 * rng.standard_normal(studies))[study] * rng.standard_normal(len(study))
    y = 0.3 + 0.3 * rng.standard_t(3, studies)[study] + within + se * rng.standard_normal(len(study))
    data = b2.read(pd.DataFrame({"y": y, "se": se, "study": study}), "y", "se", "study")
    model = ModelOptions(**ROBUST, **options)
    return kind.run(model.set_up(model.design(data, "~ 1"))[0], Settings(random_seed=1), "importance")


@pytest.fixture(scope="module")
def reusing():
    return fitted(ReusingInference)


@pytest.fixture(scope="module")
def plain():
    return fitted(Inference)


def test_the_samplers_log_likelihood_is_that_of_each_study_at_each_draw(reusing, plain):
    assert isinstance(reusing, ReusingInference)
    np.testing.assert_allclose(reusing.log_likelihood, plain.log_likelihood, atol=0.01)
    np.testing.assert_array_equal(reusing.with_fewer_draws(50).log_likelihood, reusing.log_likelihood[:, :50])


def test_a_held_out_density_agrees_with_one_from_new_runs(reusing, plain):
    assert reusing.importance_held_out_density(7) == pytest.approx(plain.importance_held_out_density(7), abs=0.1)


@pytest.mark.parametrize("factor", [0.25, 0.5, 4.0])
def test_other_priors_give_the_posterior_of_a_refit(reusing, plain, factor):
    ours, theirs = (each.with_priors_widened(factor).summaries(0.95) for each in (reusing, plain))
    for name, (mean, sd, *_) in theirs.items():
        assert ours[name][0] == pytest.approx(mean, abs=0.1 * sd), name
        assert ours[name][1] == pytest.approx(sd, rel=0.1), name


def test_priors_are_reweighted_only_if_they_are_defaults_that_matter_little(reusing):
    def is_reweighted(inference, factor):
        vectors = inference.posterior.run.sample.vectors
        return inference.with_priors_widened(factor).posterior.run.sample.vectors is vectors

    assert is_reweighted(reusing, 2.0)
    assert not is_reweighted(reusing, 0.02)
    assert not is_reweighted(fitted(ReusingInference, priors={"Intercept": "Normal(0, 10)"}), 2.0)


@pytest.mark.parametrize(
    "studies",
    [
        [5, 10, 13, 21, 35, 41, 43, 46, 49, 53, 54, 80, 83, 91],
        [5, 10, 13, 18, 21, 30, 35, 41, 43, 48, 49, 54, 68, 72, 75, 85],
    ],
)
def test_narrow_priors_lead_to_the_mode_that_they_favour(studies):
    """In these studies of risk aversion, narrow priors move nearly all the mass to a mode with very heavy tails."""
    table = pd.read_csv(shared_file("literatures/risk.csv"))
    data, model = b2.read(table.loc[table.study.isin(studies), ["y", "se", "study"]]), ModelOptions(**ROBUST)
    wide = ReusingInference.run(model.set_up(model.design(data, "~ 1"))[0], Settings(random_seed=1), "importance")
    narrow = wide.with_fewer_draws(250).with_priors_widened(0.25)  # as in the report
    assert wide.summaries(0.95)["nu"][0] > 5
    assert narrow.summaries(0.95)["nu"][0] < 1.5


def test_no_run_is_kept_for_very_many_studies(monkeypatch):
    monkeypatch.setattr(engine, "_MAX_KEPT_STUDIES", 10)
    assert type(fitted(ReusingInference, studies=11)) is Inference
