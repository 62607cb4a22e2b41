"""The literatures with a known answer, against the probabilities that define them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import bayes2sre as b2
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.simulation import known_answer_study, study
from bayes2sre.simulation.known_literatures import Template


def test_a_template_drops_tiny_errors_and_thins_large_studies():
    sample = Sample.of_mean(np.arange(103.0), np.array([1e-9, *[1] * 102]), Groups(np.array([3, 100])))
    kept = Template.of(sample).sample
    assert list(kept.groups.sizes) == [2, 30]
    assert np.median(kept.y[2:]) == pytest.approx(np.median(sample.y[3:]), abs=2)


def test_with_precise_estimates_the_truth_is_the_median_effect():
    y = np.random.default_rng(0).normal(1, 2, 101)
    template = Template.of(Sample.of_mean(y, np.full(101, 1e-3)))
    expected = {"real": np.median(y), "normal": np.median(y), "skewed": np.median(np.abs(y))}
    assert {effects: template.truth(effects) for effects in expected} == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(
    ("mechanism", "weights"),
    [("none", (1, 1, 1)), ("censor", (1, 0.5, 0.15)), ("headline", (1, 0.3, 0.1)), ("search", (1, 0.5, 0.15))],
)
def test_the_share_of_significant_estimates_is_that_of_the_mechanism(mechanism, weights):
    template, rng = Template.of(Sample.of_mean(np.full(120, 0.5), np.ones(120))), np.random.default_rng(0)
    z = np.concatenate([template.generate("real", mechanism, rng).y for _ in range(25)])
    # A search keeps the shared half of the error's variance, and redraws the other half.
    shared, masses = np.polynomial.hermite_e.hermegauss(40)
    mean, sd = (0.5 + np.sqrt(0.5) * shared, np.sqrt(0.5)) if mechanism == "search" else (np.full(40, 0.5), 1)
    kept = np.diff(ndtr((mean[:, None] - [np.inf, 1.96, 0, -np.inf]) / sd)) * weights
    expected = np.average(kept / kept.sum(axis=1, keepdims=True), axis=0, weights=masses)
    assert [np.mean(z > 1.96), np.mean(z < 0)] == pytest.approx(expected[[0, 2]], abs=4 * np.sqrt(0.22 / len(z)))


def test_a_users_table_is_copied_with_its_sign(cli, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    pd.DataFrame({"y": rng.normal(-0.3, 0.2, 120), "se": rng.uniform(0.1, 0.3, 120)}).to_csv(tmp_path / "t.csv")
    monkeypatch.setattr(known_answer_study, "EFFECTS", ["normal"])
    monkeypatch.setattr(known_answer_study, "SELECTION_WEIGHTS", ["censor"])
    options = "--direction", "negative", "--replications", 4, "--workers", 1, "--json"
    before, after = cli("simulate", tmp_path / "t.csv", "--study", "known-answers", *options).json["table"]
    assert before["truth"] == pytest.approx(-0.3, abs=0.06)
    assert before["bias"] < -0.07
    assert after["rmse"] < before["rmse"]
    assert "bias_detected" in str(b2.SimulationResult(pd.DataFrame([before, after]), "known-answers", 4, 0))


def test_options_of_other_studies_are_refused(assink):
    for name, options, words in (
        ("known-answers", {}, "built from your table"),
        ("known-answers", {"data": assink, "direction": "two-sided"}, "direction must be"),
        ("bom", {"data": assink}, "data is only for"),
        (assink, {"direction": "negative"}, "direction is only for"),
    ):
        with pytest.raises(b2.DataError, match=words):
            study.simulate(name, **options)
