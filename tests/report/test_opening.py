"""The report's first screen says what the fits say."""

import html
import re

import numpy as np
import pytest
from helpers import random_frame, with_levels

import bayes2sre as b2

QUICK = {"draws": 200, "random_seed": 0}


@pytest.fixture
def report(tmp_path):
    def write(data, formula="~ 1", **options):
        page = b2.write_report(data, formula, output=tmp_path / "r.html", **QUICK, **options).read_text("utf-8")
        assert re.findall('class="failure">(.*?)<', page) == []
        top = page[page.index('<section id="answer') : page.index("</section>")]
        return [html.unescape(words) for words in re.findall(r"<p [^>]*>(.*?)</p>", top)], html.unescape(page)

    return write


def figures(sentence):
    return list(map(float, re.search(r"(-?[\d.]+) \((?:95% interval )?(-?[\d.]+) to (-?[\d.]+)\)", sentence).groups()))


def near(fit, sds=0.3):
    pooled = fit.pooled()
    return pytest.approx(pooled[["estimate", "lower", "upper"]].tolist(), abs=sds * pooled["se"])


def with_outliers():
    frame = random_frame(1, 30, sigma_eta=0.2)
    return b2.read(frame.assign(y=frame.y + frame.study.map({"s0": 25, "s1": 12, "s2": 40}).fillna(0)))


def test_a_model_that_fits_is_kept(report):
    data = b2.read(random_frame(0, 20))
    (lead, means, corrected, _, robustness, choice), page = report(data)
    assert figures(lead) == near(b2.fit_bayes(data, engine="exact"), 0.1)
    assert figures(means) == near(b2.fit_mom(data), 0.1)
    assert figures(corrected) == near(b2.fit_bias_average(data, rho=0.5, random_seed=1), 0.5)
    assert robustness.startswith("The conclusion does not depend on the correlation")
    assert choice.startswith("This uses the default model")
    assert page.count("<figcaption>Residuals of") == 1
    assert "Bartoš et al. 2023. Robust" in page


@pytest.mark.long
def test_outliers_bring_in_the_robust_model_unless_one_is_named(report):
    data = with_outliers()
    default, robust = (b2.fit_bayes(data, random_seed=1, **model) for model in ({}, {"within": "free", "tails": "t"}))
    (lead, *rest), _ = report(data)
    assert "typical study" in lead
    assert figures(lead) == near(robust, 0.4)
    assert any("Outliers and unequal variances matter" in words for words in rest)
    assert "heavy tails and a separate within-study variance for each study, because it does clearly" in rest[-1]
    (lead, *rest), _ = report(data, tails="normal")
    assert figures(lead) == near(default)
    assert "does not fit these data" in rest[-1]
    assert figures(rest[-1]) == near(robust, 0.4)


def test_a_direction_that_was_not_given_is_questioned_first(report):
    data = b2.read(random_frame(0).eval("y = -y"))
    with pytest.warns(b2.InferenceWarning, match="no direction was given"):
        assert report(data, sample=False)[0][0].startswith("Most estimates")
    assert report(data, sample=False, direction="negative")[0][0].startswith("Across")


def test_ratios_are_reported_as_ratios(report):
    frame = random_frame(0)
    frame = frame.assign(
        HR=np.exp(frame.y), low=np.exp(frame.y - 1.96 * frame.se), up=np.exp(frame.y + 1.96 * frame.se)
    )
    lead = report(b2.read(frame, "HR", ci=("low", "up"), group="study", ratio=True), sample=False)[0][0]
    logs = b2.fit_bayes(b2.read(frame[["y", "se", "study"]]), engine="exact").pooled()
    assert "pooled ratio" in lead
    assert figures(lead) == pytest.approx(np.exp(logs[["estimate", "lower", "upper"]]).tolist(), abs=0.06)


@pytest.mark.long
def test_many_moderators_get_inclusion_probabilities(report):
    frame, rng = random_frame(0, 40), np.random.default_rng(0)
    noise = {f"noise{number}": rng.normal(size=len(frame)) for number in range(9)}
    sentences, page = report(b2.read(frame.assign(**noise)), " + ".join(["~ x", *noise]))
    assert "There are many moderators" in sentences[-1]
    assert re.search(r"Of 10 candidates.*: x \(> 99%\)", page)
    assert all(words in page for words in ("Joint tests", "Marginal means", "George 2010. Dilution"))


@pytest.mark.long
def test_an_additional_random_effect(report):
    sentences, page = report(with_levels(), random=["team"], within="equal")
    assert figures(sentences[0]) == near(b2.fit_bayes(with_levels(), random=["team"], random_seed=1), 0.5)
    assert "fitted without the additional random effects" in sentences[2]
    assert "The shrunken mean for each value of team" in page


def test_the_opening_says_that_the_check_failed(tmp_path, monkeypatch):
    calls = []

    def fail(*_, **__):
        calls.append("check")
        raise b2.ConvergenceError("No mode was found.")

    monkeypatch.setattr("bayes2sre.report.analyses.check_model", fail)
    monkeypatch.setattr("bayes2sre.report.analyses.fit_average", lambda *_: 1 / 0)
    with pytest.warns(b2.InferenceWarning, match="In the report: The check of the model could not be made. No mode"):
        path = b2.write_report(b2.read(random_frame(0, 8)), output=tmp_path / "r.html", **QUICK)
    opening, rest = path.read_text("utf-8").split("</section>", 1)
    assert "This uses the default model, because the check that compares it with others failed." in opening
    assert "The corrected estimate could not be made. ZeroDivisionError" in opening
    assert "The most influential study is" in rest
    assert calls == ["check"]


def test_a_check_that_was_skipped_has_not_failed(report):
    sentences, _ = report(b2.read(random_frame(0, 8)), sample=False)
    assert sentences[-1].startswith("This uses the default model, and no other was tried.")
