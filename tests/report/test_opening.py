"""The report's first screen says what the fits say."""

import html
import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, linked, literature, money_frame, random_frame, with_levels

import bayes2sre as b2
from bayes2sre.bias.correction.assumptions import AS_REPORTED, AVERAGE, JUMPS

QUICK = {"draws": 200, "random_seed": 0}


@pytest.fixture
def report(tmp_path):
    def write(data, formula="~ 1", **options):
        page = b2.write_report(data, formula, output=tmp_path / "r.html", **QUICK | options).read_text("utf-8")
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


def plotted(page):
    """The figures of the first screen's plot, by their labels."""
    words = re.findall(r">([^<>]+)</text>", page[: page.index("</section>")])
    return {label: figures(text) for label, text in pairwise(words) if re.fullmatch(r"\S+ \(\S+ to \S+\)", text)}


def test_a_model_that_fits_is_kept(report):
    data = b2.read(random_frame(0, 20))
    (lead, bias, robustness, choice), page = report(data)
    answer, lines = b2.correct_bias(data, random_seed=1), plotted(page)
    assert figures(lead) == lines[AVERAGE] == near(answer, 0.5)
    assert "from 20 studies, the pooled mean is " in lead
    assert list(lines) == [*answer.assumptions.index, "The mean by moments, as reported"]
    assert lines[AS_REPORTED] == near(b2.fit_bayes(data, engine="exact"), 0.1)
    assert lines["The mean by moments, as reported"] == near(b2.fit_mom(data), 0.1)
    assert "averages over models of bias" in bias
    assert robustness.startswith("The estimate as reported depends little on the correlation")
    assert choice.startswith("This uses the default model")
    assert page.count("<figcaption><span>Residuals of") == 1
    assert "Bartoš et al. 2023. Robust" in page


@pytest.mark.long
def test_outliers_bring_in_the_robust_model_unless_one_is_named(report):
    data = with_outliers()
    default, robust = (b2.fit_bayes(data, random_seed=1, **model) for model in ({}, {"within": "free", "tails": "t"}))
    (lead, *rest), page = report(data)
    assert "the central effect" in lead
    assert plotted(page)[AS_REPORTED] == near(robust, 0.4)
    assert figures(lead) == plotted(page)[JUMPS] == near(b2.correct_bias(data, **QUICK), 0.2)
    assert any("The choice of model matters" in words for words in rest)
    assert "heavy tails and a separate within-study variance for each study, because it does clearly" in rest[-1]
    assert "Mathur and VanderWeele 2020. Sensitivity" in page
    (lead, *rest), named = report(data, tails="normal")
    assert plotted(named)[AS_REPORTED] == near(default)
    assert "does not fit these data" in rest[-1]
    assert figures(rest[-1]) == near(robust, 0.4)
    # Advice does not name what the report has run.
    assert re.findall("check_model|publication_bias|correct_bias|fit_bayes|_sensitivity", page + named) == []


def test_the_table_of_rho_repeats_the_main_fit_at_the_assumed_value(report):
    # With more draws than the side analyses get, a refit would differ from the main fit.
    _, page = report(b2.read(random_frame(0, 20)), within="free", sample=False, draws=1000)
    sections = {"Bayesian": "Moment and Bayesian estimates</h2>", "0.5": "Sensitivity</h2>"}
    main, at_rho = (re.search(rf"{start}.*?>{row}</t[dh]>(.*?)</tr>", page, re.S)[1] for row, start in sections.items())
    assert re.findall(r">([^<>\s]+)<", at_rho)[:4] == re.findall(r">([^<>\s]+)<", main)[:4]


def test_the_table_of_rho_is_exact_where_it_can_be_whatever_the_main_engine(report):
    _, page = report(b2.read(random_frame(0, 20)), engine="importance", sample=False)
    assert "A difference of 2 or more in log evidence" in page


def test_the_median_study_is_given_where_precise_studies_differ(report):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(0, 4, 60)
    frame = pd.DataFrame({"y": units * rng.normal(3, 1, 60), "se": units})
    sentences, page = report(b2.read(frame), tails="t", sample=False)
    assert plotted(page.replace(",", ""))["The median study as reported"][0] == pytest.approx(frame.y.median(), 0.05)
    assert any("is not the typical study's" in words and "find smaller effects" in words for words in sentences)
    assert "units may be mixed" in page[: page.index("The data as read</h2>")]


def test_a_prediction_interval_that_the_studies_contradict_is_replaced(report):
    y = np.append(np.random.default_rng(0).normal(1, 0.5, 98), [60, -70])
    sentences, page = report(b2.read(pd.DataFrame({"y": y, "se": 0.1})), sample=False)
    assert any("So the plot gives the range of the estimates" in words for words in sentences)
    assert "The range of 95% of the estimates" in page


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
@pytest.mark.parametrize(("transform", "back"), [("log", np.exp), ("fisher_z", np.tanh)])
def test_the_average_is_reported_on_the_original_scale(report, transform, back):
    data = b2.read(random_frame(0, 20).eval("y = y / 5\nse = se / 5"), transform=transform)
    (lead, *_), page = report(data)
    assert figures(lead)[0] == pytest.approx(back(b2.correct_bias(data, **QUICK).pooled()["estimate"]), abs=0.02)
    assert "The models in the average" in page


def test_skewed_estimates_are_given_their_own_range(report):
    y = np.random.default_rng(0).lognormal(0, 0.7, 200)
    sentences, _ = report(b2.read(pd.DataFrame({"y": y, "se": 0.1})), sample=False)
    ends = re.search(r"of the estimates themselves lie from (\S+) to (\S+)\.$", " ".join(sentences[:-2])).groups()
    assert list(map(float, ends)) == pytest.approx(np.quantile(y, [0.025, 0.975]), abs=0.15)


def test_the_opening_names_the_moderators_that_it_averages(report):
    sentences, _ = report(b2.read(random_frame(0, 8)), "~ x", sample=False)
    assert any("are for the average of x over the estimates" in words for words in sentences)


@pytest.mark.long
def test_many_moderators_get_inclusion_probabilities(report):
    frame, rng = random_frame(0, 40), np.random.default_rng(0)
    noise = {f"noise{number}": rng.normal(size=len(frame)) for number in range(9)}
    sentences, page = report(b2.read(frame.assign(**noise)), " + ".join(["~ x", *noise]))
    assert "There are many moderators" in sentences[-1]
    assert re.search(r"Of 10 candidates.*: x \(> 99%\)", page)
    assert all(words in page for words in ("Joint tests", "Marginal means", "George 2010. Dilution"))


@pytest.mark.study
def test_an_additional_random_effect(report):
    sentences, page = report(with_levels(), random=["team"], within="equal")
    with_team = b2.fit_bayes(with_levels(), random=["team"], random_seed=1)
    assert plotted(page)["As reported, with the whole model"] == near(with_team, 0.5)
    assert "fitted without the additional random effects" in sentences[1]
    assert "The shrunken mean for each value of team" in page


def test_the_opening_says_that_the_check_failed(tmp_path, monkeypatch):
    calls = []

    def fail(*_, **__):
        calls.append("check")
        raise b2.ConvergenceError("No mode was found.")

    monkeypatch.setattr("bayes2sre.report.analyses.check_model", fail)
    monkeypatch.setattr("bayes2sre.report.analyses.run_correction", lambda *_, **__: 1 / 0)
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


@pytest.mark.long
def test_money_values_with_and_without_the_link(report):
    frame = money_frame(0)
    answer = b2.correct_bias(linked(frame), **QUICK)
    (lead, median, *_), page = report(linked(frame))
    assert figures(lead) == near(answer, 0.05)
    assert figures(median)[0] == pytest.approx(answer.pooled()["median"], abs=1)
    assert "on a log scale" in page and "The link is logarithmic" in page

    (_, alert, *_), page = report(b2.read(frame))
    assert "likely too low" in alert and figures(alert) == figures(lead)
    top = page[: page.index("</section>")]
    assert "The mean under the log link" in top and "PET-PEESE" not in top
    assert not re.search(r">[^<>]*[-−]\d[^<>]*</text>", top)


@pytest.mark.long
def test_where_the_families_disagree_neither_is_the_answer(report):
    """Small studies truly find more, which the funnel models take for bias and the selection models do not."""
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.5, 60)
    data = b2.read(pd.DataFrame({"y": rng.normal(-0.9 + 1.5 * se, se), "se": se}))
    answer = b2.correct_bias(data, **QUICK)
    (lead, *_), page = report(data, direction="positive")
    _, selected, regressed = answer.families.to_numpy()
    for words, (_, estimate, se) in zip(lead.split("and funnel models"), (selected, regressed), strict=True):
        assert figures(words) == pytest.approx(estimate + np.array([0, -2, 2]) * se, abs=0.6 * se)
    assert "disagree" in lead and "The answer is in bold" not in page
    assert "disagree" in answer.conclusion and "the answer" not in str(answer)
    rows = re.findall(r'<th scope="row">\s*(P(?:ET|EESE)[^<]*)</th>', page)
    assert len(rows) == len(set(rows)) > 10 and not {"PET", "PEESE"} & set(rows)


def test_where_selection_could_explain_growing_errors_the_link_is_only_mentioned(report):
    paragraphs, _ = report(literature("scc"), sample=False)
    assert "the plain mean of the studies is 228" in paragraphs[1] and "link='log'" in paragraphs[1]


@pytest.mark.filterwarnings("ignore::bayes2sre.Bayes2SREWarning")
def test_a_corrected_estimate_outside_the_data_has_its_warning_beside_it(report):
    (lead, alert, *_), _ = report(b2.read(pd.DataFrame({"y": [0.2, 0.35, 0.5], "se": [0.1, 0.15, 0.2]})))
    assert figures(lead)[0] < 0.2
    assert "lies outside the range of all the estimates, 0.20 to 0.50" in alert


@pytest.mark.filterwarnings("ignore::bayes2sre.Bayes2SREWarning")
def test_proportions_do_not_lead_with_a_correction(report):
    data = b2.read(b2.effect_sizes(CASES / "rare-events.csv", "logit_proportion", events="x", totals="n"))
    (lead, why, *_), page = report(data)
    assert figures(lead)[0] == pytest.approx(0.043, abs=0.003)
    assert why.startswith("These are single proportions")
    assert "direction='negative'" not in page


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes2sre.Bayes2SREWarning")
def test_a_study_that_is_set_aside_is_named_beside_the_figure(report):
    frame = random_frame(0, 20)
    (lead, alert, *rest), page = report(b2.read(frame.assign(y=frame.y + 12 * (frame.study == "s3"))))
    assert "from 19 studies" in lead
    assert alert.startswith("The correction sets aside study 's3'")
    assert "any single study" not in " ".join(rest)
    assert "As reported, with the outlier" in plotted(page)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes2sre.Bayes2SREWarning")
@pytest.mark.parametrize("name", ["water", "esg"])
def test_a_range_of_about_one_standard_error_is_given_without_a_verdict(report, name):
    words = " ".join(report(literature(name), direction="positive")[0])
    assert 1 <= float(re.search(r"As the correlation ρ .* a range of ([\d.]+) standard errors", words)[1]) < 2
    assert "depends little on the correlation" not in words
    assert "three times as likely to be published" in words
