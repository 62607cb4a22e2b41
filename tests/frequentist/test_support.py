"""No error bar rests on nothing: errors count the studies that carry weight, and one study gives none."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import CASES, random_frame
from scipy import stats

import bayes2sre as b2
from bayes2sre import plots
from bayes2sre.frequentist.uncertainty import Resampler

ONE_POWERED = CASES / "one-powered-study.csv"
POWERED_MEAN = np.average([0.18, 0.22, 0.15, 0.25], weights=np.array([0.03, 0.035, 0.04, 0.033]) ** -2)
BETWEEN_STUDIES = ["CR2", "CR1", "CR0", "wild", "bootstrap"]
RESAMPLING = {"wild": {"replicates": 99}, "bootstrap": {"replicates": 20}}


def fitted(data, method, vcov, formula="~ 1"):
    return b2.fit_baseline(data, formula, method=method, vcov=vcov, **RESAMPLING.get(vcov, {}))


def warns(fit, words):
    return any(words in text for text in fit.warnings)


def with_precise_studies(count):
    """Forty studies, of which the first few are far more precise than the rest."""
    frame = random_frame(3, 40, most=4)
    precise = frame.study.isin([f"s{number}" for number in range(count)])
    return frame.assign(se=np.where(precise, 0.05 + frame.se / 20, 1 + frame.se)), precise


@pytest.mark.parametrize("vcov", BETWEEN_STUDIES)
@pytest.mark.parametrize("method", ["waap", "top10"])
def test_one_study_with_all_the_weight_gives_no_error(method, vcov):
    frame = pd.read_csv(ONE_POWERED)
    frame = pd.concat([frame, frame[4:].assign(study=frame.study[4:] + "2")], ignore_index=True)
    used = frame[:4] if method == "waap" else frame.nsmallest(2, "sei")
    fit = fitted(b2.read(frame), method, vcov)
    assert fit.pooled()["estimate"] == pytest.approx(
        np.average(used.yi, weights=used.sei**-2 if method == "waap" else None)
    )
    assert fit.pooled().drop("estimate").isna().all()
    assert fit.coefficient_tests().drop(columns="estimate").isna().all(axis=None)
    assert fit.covariance.isna().all(axis=None)
    assert warns(fit, "No clustered or bootstrap standard error exists")


def test_the_classical_error_of_one_study_is_kept_with_a_warning():
    rows = pd.read_csv(ONE_POWERED)[:4]
    fit, weights = fitted(b2.read(ONE_POWERED), "waap", "model"), rows.sei**-2
    scale = weights @ (rows.yi - np.average(rows.yi, weights=weights)) ** 2 / 3
    assert fit.pooled()["se"] == pytest.approx(np.sqrt(scale / weights.sum()))
    assert warns(fit, "A single study carries all the weight")
    assert np.isnan(b2.bootstrap(fit, 20).pooled()["se"])


def test_a_missing_error_is_printed_exported_and_plotted(cli):
    shown = cli("estimate", ONE_POWERED, "--method", "waap")
    assert "Standard errors: none" in shown.out and "0.203" in shown.out and "nan" not in shown.out
    pooled = cli("estimate", ONE_POWERED, "--method", "waap", "--json").json["pooled"]
    assert (pooled["estimate"], pooled["se"], pooled["lower"]) == (pytest.approx(POWERED_MEAN), None, None)

    data = b2.read(ONE_POWERED)
    fit = fitted(data, "waap", None)
    influence = b2.influence(fit)
    assert influence.conclusion.startswith("The most influential study is a:") and "nan" not in str(influence)
    low, high = plots.estimators({"WAAP": fit, "2SRE": b2.fit_mom(data)}).get_xlim()
    plt.close("all")
    assert low < pooled["estimate"] < high


def test_a_missing_error_among_the_corrections():
    analysis = b2.publication_bias(b2.read(ONE_POWERED), sample=False)
    row = analysis.estimates.loc["WAAP"]
    assert row["estimate"] == pytest.approx(POWERED_MEAN) and row[["se", "lower", "upper"]].isna().all()
    assert "A single study carries all the weight" in row["note"]
    with_interval = analysis.estimates.loc[analysis.corrected.index, "lower"].count()
    assert f"of the {with_interval} that have one" in analysis.conclusion
    assert json.loads(json.dumps(analysis.to_dict(), allow_nan=False))["estimates"]["WAAP"]["se"] is None


@pytest.mark.parametrize("vcov", ["CR2", "CR1", "CR0", "wild"])
def test_rows_without_weight_are_no_part_of_the_error(vcov):
    frame, precise = with_precise_studies(5)
    # A vague row inside a precise study must be left out too.
    data = b2.read(pd.concat([frame, frame[:1].assign(y=9.0, se=3.0)], ignore_index=True))
    ours, alone = fitted(data, "waap", vcov), fitted(b2.read(frame[precise]), "wls", vcov)
    assert ours.statistics["n_used"] == precise.sum()
    pd.testing.assert_frame_equal(ours.coefficient_tests(), alone.coefficient_tests())
    pd.testing.assert_series_equal(ours.pooled(), alone.pooled())


@pytest.mark.parametrize("method", ["waap", "top10", "worst_case"])
def test_cr1_counts_the_studies_that_carry_weight(method):
    frame = with_precise_studies(5)[0]
    fit = fitted(b2.read(frame), method, "CR1")
    weights, pooled = fit.pooled_weights.to_numpy(), fit.pooled()
    count = frame.study[weights != 0].nunique()
    scores = (weights * (frame.y - pooled["estimate"])).groupby(frame.study).sum()
    se = np.sqrt(count / (count - 1) * np.sum(scores**2))
    assert count < 40
    assert (pooled["se"], pooled["upper"] - pooled["estimate"]) == pytest.approx(
        (se, stats.t.ppf(0.975, count - 1) * se)
    )
    assert fit.bootstrap(20).coefficient_tests()["df"].item() == count - 1


def test_the_stems_degrees_of_freedom_count_its_studies(assink):
    fit = fitted(assink, "stem", "CR1")
    assert fit.coefficient_tests()["df"].item() == fit.statistics["n_used"] - 1 < assink.n_groups - 1


@pytest.mark.parametrize("vcov", BETWEEN_STUDIES)
def test_a_category_with_one_weighted_study_has_no_error(vcov):
    frame, precise = with_precise_studies(4)
    frame["kind"] = np.where(frame.study.isin(["s0", "s10", "s11", "s12"]), "a", "b")
    frame.loc[precise, "se"] = 0.05
    fit = fitted(b2.read(frame), "top10", vcov, "~ kind")
    means = fit.predict(pd.DataFrame({"kind": ["a", "b"]}))
    assert means["estimate"].tolist() == pytest.approx(frame[precise].groupby("kind").y.mean().tolist())
    assert means[["se", "lower"]].isna().to_numpy().tolist() == [[True, True], [False, False]]
    assert warns(fit, "exists for 'Intercept'") and warns(fit, "Under these weights, part of 'kind")


@pytest.mark.parametrize("vcov", BETWEEN_STUDIES)
def test_a_fixed_effects_slope_from_one_study_has_no_error(vcov):
    fit = b2.fit_funnel(b2.read(ONE_POWERED), effects="fixed", vcov=vcov, **RESAMPLING.get(vcov, {}))
    rows, slope = pd.read_csv(ONE_POWERED)[:4], fit.coefficient_tests().loc["se"]
    assert slope["estimate"] == pytest.approx(np.polyfit(rows.sei, rows.yi, 1, w=1 / rows.sei)[0])
    assert slope.drop("estimate").isna().all() and warns(fit, "exists for 'se'")


@pytest.mark.parametrize("step", [1, -1], ids=["in order", "reversed"])
def test_a_reference_category_with_one_study_draws_one_warning_that_names_it(assink, step):
    fit = b2.fit_mom(b2.read(assink.frame[::step]), "~ deltype")
    (text,) = [text for text in fit.warnings if "single study" in text]
    assert text.startswith("Only study '16' has deltype = 'covert'.")
    assert "No standard error is given for 'Intercept'." in text
    assert "errors of 'deltype[T.general]', 'deltype[T.overt]' are too small" in text
    assert fit.coefficient_tests()["se"].isna().tolist() == [True, False, False]


def test_a_slope_that_one_study_determines_names_it(assink):
    frame = assink.frame
    fit = b2.fit_mom(b2.read(frame.assign(dose=frame.esid.where(frame.study == 3, 0))), "~ dose")
    assert warns(fit, "Only study '3' determines part of the regression") and warns(fit, "'dose' is too small")


def test_a_fixed_effects_slope_counts_the_studies_whose_rows_differ():
    frame = random_frame(1, 20, most=2)
    tests = b2.fit_funnel(b2.read(frame), effects="fixed", vcov="CR1").coefficient_tests()
    assert tests["df"].tolist() == [19, (frame.groupby("study").size() > 1).sum() - 1]


def test_two_studies_cannot_give_a_line_an_error():
    data = b2.read(pd.DataFrame({"y": [0.2, 0.3, 0.5, 0.7], "se": [0.1, 0.1, 0.2, 0.2], "study": list("aabb")}))
    for fit in (fitted(data, "kink", None), b2.fit_pet_peese(data), b2.fit_pet_peese(data, vcov="bootstrap")):
        assert fit.pooled()["estimate"] == pytest.approx(-0.1) and np.isnan(fit.pooled()["se"])


def test_a_dominant_study_draws_a_warning_where_the_error_ignores_it():
    data = b2.read(ONE_POWERED)
    for fit in (fitted(data, "wls", "CR1"), b2.fit_andrews_kasy(data), b2.fit_selection_ml(data)):
        assert warns(fit, "One study carries nearly all the weight")
    assert not warns(fitted(data, "wls", "CR2"), "nearly all the weight")
    assert not warns(fitted(data, "simple_mean", "CR1"), "nearly all the weight")


def test_a_dominant_study_draws_a_warning_under_classical_errors(assink):
    frame = assink.frame
    dominated = b2.read(frame.assign(vi=frame.vi.where(frame.study != 11, frame.vi / 400)))
    fit = b2.fit_funnel(dominated, effects="between")
    assert "model-based" in str(fit) and warns(fit, "One study carries nearly all the weight in 'Intercept'")
    assert not warns(b2.fit_funnel(assink, effects="between"), "nearly all the weight")
    assert not warns(b2.fit_funnel(dominated, effects="between", weights="none"), "nearly all the weight")
    assert not warns(b2.fit_reml(dominated), "nearly all the weight")


def test_a_stratum_without_an_error_leaves_the_balanced_mean_none():
    frame = pd.concat([pd.read_csv(ONE_POWERED).assign(part=part) for part in "xy"], ignore_index=True)
    fit = b2.fit_balanced(b2.read(frame), by="part", estimator=b2.fit_baseline, method="waap")
    assert fit.pooled()["estimate"] == pytest.approx(POWERED_MEAN) and np.isnan(fit.pooled()["se"])
    assert "Standard errors: none" in str(fit)


def test_heckmans_errors_count_the_studies_that_report():
    rng = np.random.default_rng(0)
    study, z = np.repeat(np.arange(10), 12), rng.normal(size=120)
    reported = (study < 4) & (z + rng.normal(size=120) > -0.5)
    frame = pd.DataFrame({"y": np.where(reported, rng.normal(size=120), np.nan), "z": z, "study": study})
    tests = b2.fit_heckman(frame, estimate="y", selection="~ z", group="study").coefficient_tests().iloc[0]
    assert tests["df"] == 3


def test_a_bootstrap_that_can_only_refit_the_same_studies_gives_no_error():
    fit = b2.fit_baseline(b2.read(random_frame(0, 3)), method="wls")

    def only_with_every_study(sample):
        return np.array([sample.y.mean() if len(np.unique(sample.y)) == len(fit.data) else np.nan])

    uncertainty = Resampler(fit._internals.resampler.sample, only_with_every_study, batched=False).bootstrap(200, 0)
    assert np.isnan(uncertainty.errors(np.ones(1))) and uncertainty.statistics["failed_replicates"] > 100
