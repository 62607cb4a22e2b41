"""`correct_bias`, against simulated truth and published replications, and as a fit like any other."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, literature, shared_file

import bayes2sre as b2
from bayes2sre.bias.correction.assumptions import AS_REPORTED, AVERAGE, FUNNEL, JOURNALS, JUMPS

QUICK = {"draws": 250, "chains": 2, "random_seed": 0}
DEFAULT_MODEL = {"method": "reweighting", "tails": "normal", **QUICK}
SKEWED_MEAN = 0.2 * np.exp(0.8**2 / 2)


def skewed(seed, studies, rows=1, weights=(1, 1), slope=0.0, median=0.2):
    """Log-normal true effects, of which each estimate is kept with the weight of its p-value."""
    rng, study = np.random.default_rng(seed), np.repeat(np.arange(studies), rows)
    se, x = (
        rng.uniform(0.08, 0.35, studies)[study] * rng.uniform(0.8, 1.2, len(study)),
        rng.integers(2, size=len(study)),
    )
    errors = np.sqrt(0.5) * se * (rng.normal(size=studies)[study] + rng.normal(size=len(study)))
    y = median * rng.lognormal(0, 0.8, studies)[study] + slope * x + errors
    kept = rng.random(len(y)) < np.select([y / se > 1.96, y > 0], [1, weights[0]], weights[1])
    return pd.DataFrame({"y": y, "se": se, "study": study, "x": x})[kept]


@pytest.fixture(scope="module")
def reweighted():
    return b2.correct_bias(b2.read(skewed(0, 100, 4, (0.4, 0.1), slope=0.2, median=0.6)), "~ x", **QUICK)


@pytest.fixture(scope="module")
def averaged():
    return b2.correct_bias(b2.datasets.load("hackshaw1998"), **QUICK)


@pytest.fixture(params=["reweighted", "averaged"])
def answer(request):
    return request.getfixturevalue(request.param)


def test_a_model_that_fits_gets_the_average(averaged):
    average = b2.fit_bias_average(averaged.data, **QUICK)
    assert averaged.method == "average"
    assert "because the default model passes its tests" in averaged.conclusion
    pd.testing.assert_series_equal(averaged.pooled(), average.pooled())
    assert averaged.bias_probability == average.bias_probability
    assert list(averaged.assumptions.index) == [AS_REPORTED, JUMPS, JOURNALS, AVERAGE, FUNNEL]
    assert b2.prior_sensitivity(averaged, factors=[2]).table.loc[1.0, "estimate"] == average.pooled()["estimate"]


def test_skew_gets_reweighting_under_the_model_that_the_check_prefers(reweighted):
    plain = b2.fit_bayes(reweighted.data, "~ x", engine="exact", **QUICK)
    best, table = b2.check_model(plain, engine="quick").best, reweighted.assumptions
    assert reweighted.method == "reweighting"
    assert "because the default model shows" in reweighted.conclusion
    assert list(table.index) == [AS_REPORTED, JUMPS, JOURNALS, FUNNEL]
    for label, fit in ((AS_REPORTED, best), (JUMPS, reweighted), (FUNNEL, b2.fit_pet_peese(reweighted.data, "~ x"))):
        assert table.loc[label].to_dict() == pytest.approx(fit.pooled()[:4].to_dict())


def test_the_average_says_not_to_use_it_under_misfit():
    data = b2.read(skewed(0, 300))
    assert b2.fit_bias_average(data, **QUICK).conclusion.startswith("Do not rely on this figure")
    forced = b2.correct_bias(data, method="average", **QUICK)
    assert "Use the answer that correct_bias gives" in forced.conclusion
    assert "although the default model shows" in forced.conclusion


@pytest.mark.parametrize("rows", [1, 4])
def test_without_selection_it_is_the_models_own_answer(rows):
    answer = b2.correct_bias(b2.read(skewed(1, 3000, rows)), **DEFAULT_MODEL)
    own = b2.fit_bayes(answer.data, engine="exact").pooled()
    assert answer.bias_probability < 0.5
    assert "no proof that there is none" in answer.conclusion
    assert answer.pooled()["estimate"] == pytest.approx(own["estimate"], abs=0.3 * own["se"])


def test_censored_skewed_effects_and_their_slope_are_recovered():
    answer = b2.correct_bias(b2.read(skewed(0, 6000, 1, (0.5, 0.15), 0.2)), "~ x", **DEFAULT_MODEL)
    before = b2.fit_bayes(answer.data, "~ x", engine="exact").summary()
    for name, truth in (("Intercept", SKEWED_MEAN), ("x", 0.2), ("omega[2]", 0.5), ("omega[3]", 0.15)):
        estimate, se = answer.summary().loc[name, ["estimate", "se"]]
        assert estimate == pytest.approx(truth, abs=3 * se), name
    assert before.loc["Intercept", "estimate"] - SKEWED_MEAN > 4 * answer.summary().loc["Intercept", "se"]


def test_the_journals_row_undoes_selection_of_whole_studies():
    frame, rng = skewed(2, 900, 30), np.random.default_rng(0)
    headlines = frame.groupby("study").first()
    published = headlines.index[rng.random(900) < np.where(headlines.y / headlines.se > 1.96, 1, 1 / 3)]
    answer = b2.correct_bias(b2.read(frame[frame.study.isin(published)]), **DEFAULT_MODEL)
    before, table = b2.fit_bayes(b2.read(frame), engine="exact").pooled(), answer.assumptions
    assert table.loc[AS_REPORTED, "estimate"] > before["estimate"] + 4 * before["se"]
    assert table.loc[JOURNALS, "lower"] < before["estimate"] < table.loc[JOURNALS, "upper"]


def test_the_ratio_at_zero_agrees_with_the_row_for_three_to_one(assink):
    answer = b2.correct_bias(assink, **DEFAULT_MODEL)
    draws = answer._table_of_assumptions.reweighted[3]
    level_that_touches_zero = 1 - 2 * np.interp(0, np.sort(draws), np.linspace(0, 1, len(draws)))
    content = answer.to_dict(level_that_touches_zero)
    assert content["assumptions"][JOURNALS]["lower"] == pytest.approx(0, abs=0.005)
    assert content["ratio_at_zero"] == pytest.approx(3, rel=0.05)
    assert answer.to_dict(0.9999)["ratio_at_zero"] == 1


def test_units_signs_and_the_order_of_rows_do_not_matter():
    frame = skewed(3, 60, 5, (0.4, 0.1))
    mirror = frame.assign(y=-1000 * frame.y, se=1000 * frame.se)
    first = b2.correct_bias(b2.read(frame), **DEFAULT_MODEL)
    shuffled = b2.correct_bias(b2.read(frame.sample(frac=1, random_state=0)), **DEFAULT_MODEL)
    mirrored = b2.correct_bias(b2.read(mirror), direction="negative", **DEFAULT_MODEL)
    assert shuffled.assumptions.to_numpy() == pytest.approx(first.assumptions.to_numpy(), rel=1e-6)
    assert mirrored.bias_probability == pytest.approx(first.bias_probability)
    # The mirror image has other random draws: 500 of them leave a median with an error of 0.056 sd.
    estimate, se = first.pooled()[:2]
    assert mirrored.pooled()["estimate"] / -1000 == pytest.approx(estimate, abs=4 * 0.056 * np.sqrt(2) * se)


@pytest.mark.parametrize(
    "options", [{"direction": "two-sided"}, {"rho": "estimate"}, {"scale": "~ log(se)"}, {"within": "free"}]
)
def test_other_options_are_reweighted_and_saved(assink, options, tmp_path):
    answer = b2.correct_bias(assink, **DEFAULT_MODEL, **options)
    table = answer.assumptions
    assert table.loc[JOURNALS, "estimate"] < table.loc[JUMPS, "estimate"] < table.loc[AS_REPORTED, "upper"]
    answer.save(tmp_path / "answer.nc")
    assert b2.load(tmp_path / "answer.nc").to_dict() == answer.to_dict()


def test_it_prints_exports_saves_and_pickles(answer, tmp_path):
    b2.save(answer, tmp_path / "answer.nc")
    b2.load(tmp_path / "answer.nc").save(tmp_path / "again.nc")
    for copy in (b2.load(tmp_path / "again.nc"), pickle.loads(pickle.dumps(answer))):
        assert (str(copy), copy.to_dict(0.9)) == (str(answer), answer.to_dict(0.9))
    assert json.loads(json.dumps(answer.to_dict(), allow_nan=False))["method"] == answer.method
    assert JOURNALS in answer._repr_html_()
    b2.export(answer, tmp_path / "table.csv")
    assert pd.read_csv(tmp_path / "table.csv")["estimate"][0] == pytest.approx(answer.summary()["estimate"].iloc[0])
    draws = answer.idata.posterior["Intercept"]
    assert float(draws.std()) == pytest.approx(answer.summary().loc["Intercept", "se"], rel=0.01)


@pytest.mark.parametrize("method", ["average", "reweighting"])
def test_saved_corrections_still_open(method):
    path = ROOT / "tests" / "saved" / f"format3-corrected-by-{method}"
    expected, fit = json.loads(path.with_suffix(".json").read_text()), b2.load(path.with_suffix(".nc"))
    assert (fit.method, fit.bias_probability) == (method, pytest.approx(expected["bias_probability"]))
    for label, row in expected["assumptions"].items():
        assert fit.assumptions.loc[label].to_dict() == pytest.approx(row)


def test_the_plot_has_a_line_for_each_assumption(answer):
    ax, table = b2.plots.assumptions(answer), answer.assumptions
    assert [text.get_text() for text in ax.texts[::2]] == list(table.index)
    assert [line.get_xdata()[0] for line in ax.lines if line.get_marker() in "oD"] == list(table["estimate"])
    with pytest.raises(b2.DataError, match="needs a correction"):
        b2.plots.assumptions(b2.fit_mom(answer.data))


def test_what_needs_a_likelihood_says_so(reweighted):
    needing = [b2.loo, b2.influence, b2.prior_sensitivity, b2.plots.forest, b2.plots.misfit, lambda fit: fit.model]
    for function in [*needing, lambda fit: fit.study_effects(), lambda fit: fit.sample_posterior_predictive()]:
        with pytest.raises(b2.DataError, match="no likelihood of its own"):
            function(reweighted)
    comparison = b2.compare({"moments": b2.fit_mom(reweighted.data, "~ x"), "corrected": reweighted})
    assert "'corrected' is left out of LOO" in comparison.notes[0]
    assert comparison.pooled().loc["corrected", "estimate"] == reweighted.pooled()["estimate"]


def test_bad_options_are_refused_and_unused_ones_named(assink):
    for options, words in (({"method": "best"}, "method must be"), ({"formula": "~ se"}, "a correction .* already")):
        with pytest.raises(b2.DataError, match=words):
            b2.correct_bias(assink, **options)
    with pytest.warns(b2.DataWarning, match="null has no effect: the correction is by reweighting"):
        b2.correct_bias(assink, null=0.5, **DEFAULT_MODEL)


def test_equal_errors_and_few_estimates_are_named():
    answer = b2.correct_bias(b2.read(pd.DataFrame({"y": [0.11, 0.52, 0.33, 0.9, -0.17], "se": 0.2})), **DEFAULT_MODEL)
    assert np.isnan(answer.assumptions.loc[FUNNEL]).all()
    assert "no estimate by PET-PEESE" in answer.warnings[0]
    assert "only 4 of the 5 z-statistics" in answer.warnings[1]


def test_a_literature_of_only_significant_results_is_not_called_robust():
    answer = b2.correct_bias(b2.read(skewed(0, 600, weights=(0, 0))), **DEFAULT_MODEL)
    assert answer.conclusion.startswith("Do not rely on this figure: selection is evident")
    assert "would not reach zero" not in str(answer)


def test_a_correction_that_leaves_the_bounds_of_a_prior_says_so():
    data = b2.read(skewed(0, 400, weights=(0.3, 0.1)))
    answer = b2.correct_bias(data, priors={"Intercept": "Uniform(0.35, 1)"}, **DEFAULT_MODEL)
    assert answer.pooled()["lower"] < 0.35
    assert any("does not keep to the bounds of a prior" in text for text in answer.warnings)


def test_the_interval_allows_that_a_study_of_one_row_was_redone_and_not_lost():
    """Studies differ widely and are precise, so redoing an estimate hardly moves it. Censoring would move the mean."""
    rng, study = np.random.default_rng(0), np.append(np.arange(1200), np.repeat(np.arange(1200, 1230), 4))
    effects, y = rng.normal(1, 3, 1230)[study], np.full(len(study), np.nan)
    while (waiting := np.isnan(y)).any():
        tried = rng.normal(effects, 1)
        kept = waiting & (rng.random(len(y)) < np.select([tried > 1.96, tried > 0], [1, 0.3], 0.1))
        y[kept] = tried[kept]
    answer = b2.correct_bias(b2.read(pd.DataFrame({"y": y, "se": 1.0, "study": study})), rho=0, **DEFAULT_MODEL)
    assert answer.bias_probability > 0.9
    assert answer.pooled()["lower"] < effects.mean() < answer.pooled()["upper"]


def test_ratios_are_also_given_as_ratios():
    answer = b2.correct_bias(b2.read(skewed(0, 100), transform="log"), **DEFAULT_MODEL)
    printed = answer.conclusion.split("As a ratio, the answer is ")[1].split()[0]
    assert float(printed) == pytest.approx(np.exp(answer.pooled()["estimate"]), abs=0.005)
    assert answer.assumptions["ratio"].to_numpy() == pytest.approx(np.exp(answer.assumptions["estimate"]))


def test_one_file_cannot_take_two_outputs(cli, tmp_path):
    files = "--output", tmp_path / "fit.nc", "--save-correction", tmp_path / "fit.nc"
    assert "named for two outputs" in cli("bias", "example:hackshaw1998", *files, status=2).err


@pytest.mark.long
def test_the_command_leads_with_the_correction(cli, tmp_path):
    skewed(0, 300, slope=0.2).to_csv(tmp_path / "table.csv", index=False)
    files = "--save-correction", tmp_path / "c.nc", "--plot-assumptions", tmp_path / "a.png"
    options = "--formula", "~ x", "--scenario", "x=1", "--draws", 250, "--chains", 2, "--seed", 0
    result = cli("bias", tmp_path / "table.csv", *options, *files, "--json").json
    answer = b2.correct_bias(b2.read(tmp_path / "table.csv"), "~ x", **QUICK)
    assert (
        result["correction"]["pooled"] == answer.to_dict()["pooled"] == b2.load(tmp_path / "c.nc").to_dict()["pooled"]
    )
    assert result["conclusion"].startswith("Corrected for the selection that the z-statistics show")
    assert result["average"]["conclusion"].startswith("Do not rely on this figure")
    assert str(answer.scenario({"x": 1})["estimate"]) in json.dumps(result)
    assert any(words.startswith("In the average and the single corrections") for words in result["warnings"])
    assert (tmp_path / "a.png").stat().st_size > 1000


@pytest.mark.long
def test_the_command_keeps_a_model_that_is_named_and_exports_the_answer(cli, tmp_path):
    table, exported = tmp_path / "table.csv", tmp_path / "answer.csv"
    skewed(0, 300).to_csv(table, index=False)
    options = "--tails", "normal", "--draws", 250, "--chains", 2, "--seed", 0, "--export-assumptions", exported
    result = cli("bias", table, *options)
    expected = b2.correct_bias(b2.read(table), **DEFAULT_MODEL).pooled()["estimate"]
    assert pd.read_csv(exported).query("is_answer")["estimate"].tolist() == pytest.approx([expected])
    assert "the one that was asked for" in " ".join(result.out.split())


@pytest.mark.long
def test_kvarvens_replications_are_predicted():
    frame = pd.read_csv(shared_file("known-answers/kvarven.csv"))
    truth = pd.read_csv(shared_file("known-answers/kvarven-replications.csv"), index_col="set")["replication"]
    found = {name: b2.correct_bias(b2.read(rows), **QUICK).pooled()["estimate"] for name, rows in frame.groupby("set")}
    assert np.sqrt(np.mean((pd.Series(found) - truth) ** 2)) <= 0.21


@pytest.mark.long
@pytest.mark.parametrize("name", ["task1", "task2", "task3", "all_rounds"])
def test_results_that_no_journal_selected_hardly_move(name):
    frame = pd.read_csv(shared_file("known-answers/many-economists.csv")).query("set == @name")
    estimates = b2.correct_bias(b2.read(frame, "y", "se", "study"), **QUICK).assumptions["estimate"]
    assert estimates[JUMPS] == pytest.approx(estimates[AS_REPORTED], rel=0.25)


@pytest.mark.long
@pytest.mark.parametrize("name", ["discrate", "scc"])
def test_literatures_that_the_average_turns_negative_keep_their_sign(name):
    answer = b2.correct_bias(literature(name), **QUICK)
    assert 0 < answer.pooled()["estimate"] < answer.assumptions.loc[AS_REPORTED, "upper"]


@pytest.mark.parametrize(("method", "reason"), [("average", "no single PyMC model"), ("reweighting", "no likelihood")])
def test_what_a_correction_lacks_is_no_attribute_and_says_why(method, reason):
    answer = b2.correct_bias(b2.datasets.load("hackshaw1998"), method=method, tails="normal", draws=100, random_seed=1)
    assert not hasattr(answer, "model")
    with pytest.raises(b2.DataError, match=reason):
        _ = answer.model
    with pytest.raises(b2.DataError, match=reason):
        answer.sample_prior()
