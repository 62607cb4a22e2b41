"""Results under the log link: their values, their units, and what they refuse."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, dataset, linked, literature, money_frame, random_frame
from matplotlib import pyplot

import bayes2sre as b2
from bayes2sre.data.links import with_link

FRAME, FORMULA = money_frame(0), "~ log(income) + iv"
QUICK = {"draws": 250, "random_seed": 1}
exact = partial(b2.fit_bayes, engine="exact", **QUICK)
SIZES = FRAME.assign(n=50 + 1e3 * (FRAME.y / FRAME.se) ** 0.5 + 7 * FRAME.study)
FITS = {
    "moments": partial(b2.fit_mom, formula=FORMULA),
    "free moments": partial(b2.fit_mom, within="free"),
    "no intercept": partial(b2.fit_reml, formula="~ 0 + C(iv)"),
    "reml with a level": partial(b2.fit_reml, random="country"),
    "ungrouped": lambda data: b2.fit_reml(data.ungrouped()),
    "exact": partial(exact, formula=FORMULA),
    "free with t": partial(b2.fit_bayes, within="free", tails="t", engine="importance", **QUICK),
    "corrected": partial(b2.correct_bias, formula="~ iv", within="equal", **QUICK),
    "balanced": partial(b2.fit_balanced, by="iv"),
    "model average": partial(b2.fit_model_average, formulas=["~ 1", "~ iv"]),
    "pet-peese": b2.fit_pet_peese,
    "maive": b2.fit_maive,
    "trim-and-fill": b2.fit_trim_fill,
    **{name: partial(b2.fit_baseline, method=name) for name in ("top10", "fixed_effect", "aggregate")},
}


def in_units(frame, unit):
    return frame.assign(y=unit * frame.y, se=unit * frame.se)


@pytest.mark.parametrize("name", FITS)
def test_other_units_change_nothing_but_the_units(name):
    """In the second units the median is near 1, so its log is near 0, which a test against 0 would notice."""
    first, second = (FITS[name](linked(in_units(SIZES, unit), n="n")) for unit in (1e6, 1 / 130))
    assert list(second.pooled() * 1.3e8) == pytest.approx(list(first.pooled()), rel=1e-4, nan_ok=True)
    assert first.pooled()["estimate"] > first.pooled()["median"] > 0
    assert first.percent_changes().to_numpy() == pytest.approx(second.percent_changes().to_numpy(), rel=1e-4)
    if isinstance(first, b2.FrequentistFit):
        ours, theirs = (list(fit.coefficient_tests()["p"]) for fit in (first, second))
        assert ours == pytest.approx(theirs, rel=1e-4, nan_ok=True)
    assert "Plain mean of the studies" in str(first)
    assert json.loads(json.dumps(first.to_dict()))["pooled"]["median"] == first.pooled()["median"]


def test_the_order_of_the_rows_changes_no_digit():
    first, second = linked(FRAME), linked(FRAME.sample(frac=1, random_state=0))
    assert np.array_equal(first.estimates[second.rows], second.estimates)


@pytest.mark.parametrize("fit", [b2.fit_mom, b2.fit_reml, exact])
def test_a_large_table_gives_the_truth(fit):
    """At an income of 10,000 without `iv`, the median is 100 and the mean is 100 exp((0.5² + 0.3²) / 2)."""
    frame = money_frame(1, 1500, relative=(0.05, 0.7))
    assert (frame.y < 0).sum() > 20
    result = fit(linked(frame), FORMULA)
    at = {"income": 10_000, "iv": 0}
    row = result.predict(at).iloc[0]
    assert row["estimate"] == pytest.approx(100 * np.exp(0.17), abs=3 * row["se"])
    assert row["median"] == pytest.approx(100, abs=3 * row["se"])
    assert list(result.scenario(at)) == pytest.approx(list(row))
    assert result.elasticity("income")["estimate"] == pytest.approx(0.5, abs=3 * result.elasticity("income")["se"])
    assert result.percent_changes().loc["iv", "estimate"] == pytest.approx(-30, abs=3)
    if fit is not b2.fit_mom:  # Its between-study sd includes what the moderators explain.
        limits = 100 * np.exp(np.array([-1.96, 1.96]) * np.hypot(0.5, 0.3))
        assert list(row[["prediction_lower", "prediction_upper"]]) == pytest.approx(limits, rel=0.12)


@pytest.mark.parametrize("options", [{}, {"within": "free", "tails": "t", "engine": "importance"}])
def test_precise_values_of_any_shape_give_their_plain_mean(options):
    frame = money_frame(2, relative=(1e-3, 2e-3))
    frame[["y", "se"]] = frame[["y", "se"]].mul(np.where(frame.study == 0, 100, 1), axis=0)
    fit = exact(linked(frame), **options)
    assert fit.pooled()["estimate"] == pytest.approx(frame.groupby("study").y.mean().mean(), rel=2e-3)
    assert "centre" not in str(fit)
    assert list(fit.row_effects()["estimate"]) == pytest.approx(list(frame.y), rel=2e-3)


def test_contrasts_are_differences_of_the_marginal_means():
    fit = b2.fit_reml(linked(FRAME), FORMULA)
    means, contrast = fit.marginal_means("iv"), fit.contrasts("iv").iloc[0]
    assert "p" not in means
    assert contrast["estimate"] == pytest.approx(means["estimate"].diff().iloc[1])
    assert contrast["percent_change"] == pytest.approx(fit.percent_changes().loc["iv", "estimate"])
    assert contrast["lower"] < contrast["estimate"] < contrast["upper"] < 0
    assert fit.contrasts("iv", level=1 - contrast["p"] * 0.99)["upper"].iloc[0] > 0


def test_a_balanced_mean_is_the_mean_of_the_parts():
    data = linked(FRAME)
    parts = [b2.fit_mom(data.subset(f"iv == {value}")).pooled()["estimate"] for value in (0, 1)]
    assert b2.fit_balanced(data, by="iv").pooled()["estimate"] == pytest.approx(np.mean(parts))


@pytest.mark.parametrize("fit", [b2.fit_reml, exact])
def test_influence_is_that_of_leaving_a_study_out(fit):
    data = linked(FRAME)
    result = b2.influence(fit(data))
    for study, row in result.largest(3).iterrows():
        refit = fit(data.subset(f"study != {study}")).pooled()
        assert row["estimate"] == pytest.approx(refit["estimate"], abs=0.1 * refit["se"])


def test_the_analyses_are_in_the_units_of_the_data():
    data = linked(FRAME)
    fit, swept = exact(data), b2.rho_sensitivity(data, rho=[0, 0.5])
    assert swept.pooled().loc[0.5, "estimate"] == pytest.approx(fit.pooled()["estimate"])
    assert swept.pooled("moments").loc[0.5, "estimate"] == pytest.approx(b2.fit_mom(data).pooled()["estimate"])
    stacked = b2.compare({"one": fit, "same": exact(data)}).predict().iloc[0]
    assert list(stacked) == pytest.approx(list(fit.pooled()))
    assert fit.study_effects()["estimate"].median() == pytest.approx(fit.pooled()["median"], rel=0.3)


def test_significance_is_that_of_the_reported_estimates():
    frame = money_frame(3, 150, relative=(0.2, 0.9))
    frame = frame[(frame.y > 1.96 * frame.se) | (np.arange(len(frame)) % 8 == 0)]
    plain, data = b2.read(frame, "y", "se", "study"), linked(frame)
    answer = b2.correct_bias(data, within="equal", **QUICK)
    without = b2.correct_bias(plain, within="equal", method="reweighting", **QUICK)
    assert (answer.method, answer.ratio_at_zero) == ("reweighting", np.inf)
    assert answer.bias_probability == pytest.approx(without.bias_probability) and answer.bias_probability > 0.99
    table = answer.assumptions
    assert list(table.iloc[0]) == pytest.approx(list(exact(data).pooled()[table.columns]))
    assert list(table.iloc[1]) == pytest.approx(list(answer.pooled()[table.columns]))
    assert list(table.iloc[-1]) == pytest.approx(list(b2.fit_pet_peese(data).pooled()[table.columns]))
    assert table["estimate"].iloc[1] < table["estimate"].iloc[0]
    for test in (b2.caliper_test, b2.fail_safe_n):
        assert test(data).equals(test(plain))
    assert b2.fit_baseline(data, method="worst_case").statistics["n_used"] == (frame.y < 1.96 * frame.se).sum()


@pytest.mark.parametrize(
    "method",
    [
        partial(b2.fit_bayes, selection=b2.StepSelection()),
        partial(b2.build_model, selection=b2.StepSelection()),
        partial(b2.correct_bias, method="average"),
        *(b2.fit_bias_average, b2.fit_selection_ml, b2.fit_andrews_kasy, b2.selection_sweep),
        *(partial(b2.fit_baseline, method=name) for name in ("waap", "kink", "stem", "p_uniform_star")),
        lambda data: b2.plots.p_value_counts(exact(data), b2.StepSelection()),
    ],
)
def test_a_method_that_does_not_apply_says_why_and_what_to_use(method):
    with pytest.raises(b2.DataError, match="does not apply under link='log': it .* Use the answer that correct_bias"):
        method(linked(FRAME))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: linked(FRAME.assign(y=-FRAME.y)), "is for positive values, and 6. of the 6. estimates are not"),
        (lambda: linked(FRAME, transform="log"), "Use one or the other"),
        (lambda: b2.read(FRAME, link="logit"), "link must be one of 'log'"),
        (lambda: b2.fit_reml(linked(FRAME), "~ 0 + log(income)"), "needs an intercept"),
        (lambda: b2.fit_reml(linked(FRAME), "~ iv").test("Intercept"), "one unit of the data"),
        (lambda: b2.fit_reml(linked(FRAME)).back_transformed(), "in the data's units already"),
        (lambda: b2.fit_reml(b2.read(FRAME)).percent_changes(), "link='log'"),
        (lambda: b2.simulate(linked(FRAME)), "known-means"),
    ],
)
def test_mistakes_are_refused(attempt, message):
    with pytest.raises(b2.DataError, match=message):
        attempt()


@pytest.mark.parametrize(("y", "se"), [(-300, 1e-9), (-50, 200), (0, 50), (1e6, 1e6)])
def test_one_negative_or_uninformative_row_moves_little(y, se):
    before = exact(linked(FRAME)).pooled()
    data = linked(pd.concat([FRAME, FRAME.head(1).assign(y=y, se=se)], ignore_index=True))
    assert exact(data).pooled()["estimate"] == pytest.approx(before["estimate"], abs=before["se"])
    assert any("three standard errors below 0" in notice for notice in data.notices) == (y < -3 * se)


def test_a_filter_on_se_means_the_reported_error():
    assert linked(FRAME).subset("se < 30").rows.equals(linked(FRAME, where="se < 30").rows)


def test_the_value_of_a_life_and_the_cost_of_carbon():
    """The latent model of `models/` has a mean of 8.99 (sd 1.12) and a median of 7.75 (sd 1.18) on the first."""
    fit = exact(with_link(dataset("vsl"), "log"))
    assert fit.pooled()["estimate"] == pytest.approx(8.99, abs=1.12 / 3)
    assert fit.pooled()["median"] == pytest.approx(7.75, abs=1.18 / 3)
    assert not any("plain mean" in text for text in fit.warnings)
    for estimator in (exact, b2.fit_mom, b2.fit_reml):
        with pytest.warns(b2.InferenceWarning, match="over 10% below the plain mean of the studies, which is 228"):
            estimator(with_link(literature("scc"), "log"))


@pytest.mark.parametrize("name", ["exact", "corrected", "free with t"])
def test_a_fit_is_saved_whole(name, tmp_path):
    fit = FITS[name](linked(FRAME))
    fit.save(tmp_path / "fit.nc")
    loaded = b2.load(tmp_path / "fit.nc")
    assert list(loaded.pooled()) == pytest.approx(list(fit.pooled()))
    assert str(loaded) == str(fit)


def test_a_file_of_format_4_opens():
    path = ROOT / "tests" / "saved" / "format4-corrected-under-link"
    expected, fit = json.loads(path.with_suffix(".json").read_text()), b2.load(path.with_suffix(".nc"))
    assert fit.pooled().to_dict() == pytest.approx(expected["pooled"])
    for label, row in expected["assumptions"].items():
        assert fit.assumptions.loc[label].to_dict() == pytest.approx(row)


def test_plots_put_values_where_their_log_axis_says():
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.index == 3, -5))
    fit = exact(linked(frame), "~ iv")
    forest, moderator = b2.plots.forest(fit), b2.plots.moderator(fit, "iv")
    for axis in (forest.xaxis, moderator.yaxis, b2.plots.estimators({"one": fit}).xaxis):
        axis.figure.canvas.draw()
        assert "on a log scale" in axis.get_label_text()
        labels = [float(label.get_text().replace(",", "")) for label in axis.get_ticklabels()]
        assert labels == pytest.approx(np.exp(axis.get_ticklocs()))
        assert axis.get_view_interval()[0] < np.log(fit.pooled()["estimate"]) < axis.get_view_interval()[1]
    points = np.exp(moderator.collections[0].get_offsets()[:, 1])
    assert np.isclose(points[:, None], frame.y.to_numpy()).any(axis=1).all()
    assert any("off the scale" in text.get_text() for text in forest.get_legend().get_texts())
    pyplot.close("all")


def test_the_command_line(cli, tmp_path):
    FRAME.to_csv(tmp_path / "values.csv", index=False)
    arguments = "mom", tmp_path / "values.csv", "--link", "log", "--formula", "~ iv", "--scenario", "iv=1"
    result, fit = cli(*arguments, "--json").json, b2.fit_mom(linked(FRAME), "~ iv")
    assert result["link"] == "log" and result["pooled"] == pytest.approx(fit.pooled().to_dict())
    assert result["plain_mean"] == pytest.approx(FRAME.groupby("study").y.mean().mean())
    assert result["scenarios"]["iv=1"]["median"] == pytest.approx(fit.scenario({"iv": 1})["median"])
    assert "% change" in cli(*arguments).out


@pytest.mark.parametrize("term", ["log(income)", "log10(income)", "center(log(income))", "income"])
@pytest.mark.parametrize("reading", [{"link": "log"}, {"transform": "log"}, {}, {"base": 10}])
def test_the_elasticity_of_a_logged_outcome(term, reading):
    """The values are exact, with an elasticity of 0.5 at the mean income."""
    frame = FRAME.assign(income=FRAME.income / FRAME.income.mean() * 40)
    logs = 0.5 * (frame.income / 40 if term == "income" else np.log(frame.income)) + 1e-6 * np.sin(frame.index)
    for unit in (1, 1e-3):
        table = frame.assign(y=unit * np.exp(logs), se=1e-4 * unit * np.exp(logs))
        columns = ("y", "se") if "link" in reading else (f"log{reading.get('base', '')}(y)", "se / y")
        data = b2.read(table, *columns, "study", **({} if "base" in reading else reading))
        fit = b2.fit_reml(data, f"~ {term}")
        assert fit.elasticity("income")["estimate"] == pytest.approx(0.5, abs=1e-4)
        assert fit.elasticity(term).tolist() == fit.elasticity("income").tolist()


def test_the_elasticity_of_a_plain_outcome_to_a_logged_moderator_and_of_a_proportion():
    fit = b2.fit_reml(b2.read(FRAME), "~ log(income)")
    assert list(fit.elasticity("income")) == pytest.approx(list(fit.summary().loc["log(income)"] / FRAME.y.mean()))
    frame = random_frame(0).assign(x=lambda f: f.x + 5)
    fit = b2.fit_reml(b2.read(frame, transform="logit"), "~ x")
    slope, share = fit.summary().loc["x", "estimate"], 1 / (1 + np.exp(-frame.y.mean()))
    assert fit.elasticity("x")["estimate"] == pytest.approx(slope * frame.x.mean() * (1 - share))


def test_predictions_under_a_transform_are_back_transformed():
    fit = b2.fit_reml(b2.read(random_frame(0), transform="log"), "~ x")
    for row in (fit.predict({"x": 1}).iloc[0], fit.scenario({"x": 1}), fit.marginal_means("x").iloc[0]):
        assert row["ratio"] == pytest.approx(np.exp(row["estimate"]))
        for limit in ("lower", "upper", "prediction_lower", "prediction_upper"):
            assert row[f"ratio_{limit}"] == pytest.approx(np.exp(row[limit]))
    assert len(fit.pooled()) == 6
    assert not fit.contrasts("x").filter(like="prediction").size


@pytest.mark.parametrize(
    ("estimate", "points"),
    [
        ("log(wtp)", True),
        ("log10(wtp)", True),
        ("log(wtp / 1000)", True),
        ("log(HR)", False),
        ("log(wtp / income)", False),
    ],
)
def test_logs_taken_by_hand_draw_a_pointer_to_the_link(estimate, points):
    data = b2.read(FRAME.assign(wtp=FRAME.y, HR=FRAME.y), estimate, "se / y", "study", transform="log")
    assert any("link='log'" in notice for notice in data.notices) == points


def test_a_study_in_other_units_is_named_and_counts_as_influential():
    frame = FRAME.copy()
    frame.loc[frame.study == 3, ["y", "se"]] *= 1000
    for fit in (b2.fit_reml, exact):
        with pytest.warns(b2.InferenceWarning, match="Study '?3'? makes up over a third of the mean"):
            result = fit(linked(frame))
        assert b2.influence(result).table.loc[3, "shift"] < -2


def test_a_spread_that_changes_with_a_moderator_draws_a_warning():
    """Both kinds have a mean of 100, and their medians differ."""
    rng, study = np.random.default_rng(0), np.repeat(np.arange(200), 2)
    sd = np.where(study % 2, 1.2, 0.2)
    value = 100 * np.exp(rng.normal(size=200)[study] * sd - sd**2 / 2)
    frame = pd.DataFrame({"study": study, "kind": study % 2, "se": 0.1 * value, "y": rng.normal(value, 0.1 * value)})
    with pytest.warns(b2.InferenceWarning, match="spread of the values changes with 'kind'.*compare medians"):
        b2.fit_reml(linked(frame), "~ kind")
    alarms = [b2.fit_reml(linked(money_frame(seed)), FORMULA).warnings for seed in range(20)]
    assert sum(map(bool, alarms)) <= 2


def test_an_export_has_the_mean_and_says_what_is_in_logs(tmp_path):
    fit, additive = b2.fit_mom(linked(FRAME), "~ iv"), b2.fit_mom(b2.read(FRAME))
    b2.export(fit, tmp_path / "fit.csv")
    table = pd.read_csv(tmp_path / "fit.csv", index_col="parameter")
    assert list(table["estimate"][:2]) == pytest.approx(list(fit.pooled()[["estimate", "median"]]))
    assert list(table["scale"][1:3]) == ["the data's units", "logs"]
    b2.export(b2.compare({"link": fit, "additive": additive}), tmp_path / "both.csv")
    both = pd.read_csv(tmp_path / "both.csv", index_col=["fit", "parameter"])["scale"]
    assert (both["link", "Intercept"], both["additive", "Intercept"]) == ("logs", "the data's units")


def test_an_elasticity_that_may_be_wrong_says_so():
    data = b2.read(FRAME.assign(log_wtp=np.log(FRAME.y)), "log_wtp", "se / y", "study")
    with pytest.warns(b2.InferenceWarning, match="'log_wtp' is named like a log"):
        b2.fit_reml(data, "~ log(income)").elasticity("income")
    with pytest.raises(b2.DataError, match="centred column with a linear term"):
        b2.fit_reml(linked(FRAME), "~ log(income)").elasticity("income", at=5000)
    nested, declared = (b2.read(FRAME, "log((y))", "se / y", "study", transform=name) for name in (None, "log"))
    first, second = (b2.fit_reml(each, "~ income + I(income ** 2)").elasticity("income") for each in (nested, declared))
    assert list(first) == list(second)


def test_the_set_for_a_weak_instrument_is_in_the_units_of_the_data():
    frame = money_frame(0, 60)
    fit = b2.fit_funnel(linked(frame.assign(n=(10 * frame.y / frame.se) ** 2), n="n"), weights="none", instrument=True)
    ((lower, upper),) = fit.weak_instrument_set()
    assert (lower, upper) == pytest.approx(tuple(fit.pooled()[["lower", "upper"]]), rel=0.15)
