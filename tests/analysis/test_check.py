import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LITERATURES, dense_covariance, literature, random_frame
from scipy import stats

import bayes2sre as b2
from bayes2sre.core import shape_tests


def exact(frame, formula="~ x"):
    return b2.fit_bayes(b2.read(frame), formula, engine="exact", random_seed=0)


def gross(fit):
    table = fit._internals.misfit.table
    return table["studies"][table["gross"]].to_dict()


@pytest.mark.parametrize("count", [20, 61, 400])
def test_the_tests_are_scipys(count):
    rng = np.random.default_rng(count)
    values = rng.standard_t(6, (3, count))
    assert shape_tests.skewness(values)[1] == pytest.approx(stats.skewtest(values, axis=1).statistic)
    assert shape_tests.kurtosis(values)[1] == pytest.approx(stats.kurtosistest(values, axis=1).statistic)
    groups = [rng.normal(0, rng.uniform(0.7, 1.4), rng.integers(4, 9)) for _ in range(count)]
    df, squares = np.array([(len(group) - 1, len(group) * group.var()) for group in groups]).T
    assert stats.norm.sf(shape_tests.unequal_variances(squares, df)[1]) == pytest.approx(
        stats.bartlett(*groups).pvalue, rel=0.1
    )
    single = 2 * stats.norm.sf(np.abs(values).max(axis=1))
    assert stats.norm.sf(shape_tests.largest(values)[1]) == pytest.approx(-np.expm1(count * np.log1p(-single)))


def test_residuals_against_dense_matrices():
    frame = random_frame(0)
    fit = exact(frame)
    (intercept, slope, between, within), scores = fit.summary()["estimate"], fit._internals.misfit.scores
    rows = frame[frame.study == "s0"]
    residuals = (rows.y - intercept - slope * rows.x).to_numpy()
    inverse = np.linalg.inv(dense_covariance(rows.se, rows.study, 0, within, 0.5))
    weights = inverse.sum(axis=0)
    projector = inverse - np.outer(weights, weights) / weights.sum()
    assert scores.studies[0] == pytest.approx(
        weights @ residuals / weights.sum() / np.sqrt(1 / weights.sum() + between**2)
    )
    assert scores.rows[: len(rows)] == pytest.approx(projector @ residuals / np.sqrt(np.diag(projector)))
    assert scores.squares[0] == pytest.approx(residuals @ projector @ residuals)


def test_each_kind_is_named_with_its_studies_and_a_next_step():
    frame = random_frame(1, 60, most=10)
    assert gross(exact(frame)) == {}
    with pytest.warns(b2.MisfitWarning, match="heavy tails between studies, mainly in study 's0'.*tails='t'"):
        assert gross(exact(frame.assign(y=frame.y - 9 * (frame.study == "s0"))))["skew"] == ["s0"]
    with pytest.warns(b2.MisfitWarning, match=r"outliers.* in row 4\b.*Check those rows"):
        assert gross(exact(frame.assign(y=frame.y + 8 * (frame.index == 3)).set_axis(frame.index + 1)))[
            "wild estimates"
        ] == ["s0"]
    noisy = frame.study.isin(["s0", "s1", "s2", "s3"]) * np.random.default_rng(0).normal(0, 3, len(frame))
    with pytest.warns(b2.MisfitWarning, match="unequal variances within studies.*within='free'.*check_model"):
        assert set(gross(exact(frame.assign(y=frame.y + noisy)))["unequal spread"]) <= {"s0", "s1", "s2", "s3"}


def test_normal_data_seldom_raise_an_alarm():
    alarms = sum(bool(gross(exact(random_frame(seed, 10 + seed % 50)))) for seed in range(150))
    assert alarms <= stats.binom.ppf(0.99, 150, 0.02)


def test_selection_is_no_misfit_for_a_model_of_it():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.15, 6000)
    y = rng.normal(-0.1, np.hypot(se, 0.2))
    data = b2.read(pd.DataFrame({"y": y, "se": se})[(y / se > 0) | (rng.random(6000) < 0.01)].iloc[:1000])
    assert gross(b2.fit_bayes(data, engine="exact"))
    assert gross(b2.fit_bayes(data, selection=b2.StepSelection([0.5]), draws=200, random_seed=0)) == {}


@pytest.mark.parametrize("name", LITERATURES)
def test_the_default_model_fits_none_of_the_literatures(name):
    with pytest.warns(b2.MisfitWarning):
        b2.fit_bayes(literature(name), engine="exact")


def test_an_analysis_of_many_fits_warns_once():
    frame = random_frame(1, 30)
    data = b2.read(frame.assign(y=frame.y + 9 * (frame.study == "s0")))
    for result in (b2.rho_sensitivity(data, rho=[0, 0.5]), b2.publication_bias(data, sample=False)):
        assert json.dumps(result.to_dict()).count("The model does not fit") == 1


@pytest.mark.long
def test_the_simpler_model_is_kept_on_normal_data():
    fit = exact(random_frame(2, 30))
    check = b2.check_model(fit)
    assert check.passed
    assert check.best is fit
    assert set(check.comparison.loo.index) == {"default", "free", "free with t"}
    assert "so this one is kept" in check.conclusion
    assert str(pickle.loads(pickle.dumps(check))) == str(check)
    assert b2.check_model(check.comparison.fits["free with t"]).preferred == "default"


@pytest.mark.long
def test_the_command_prefers_t_for_outlying_studies(cli, tmp_path):
    frame = random_frame(3, 40)
    frame.assign(y=frame.y + frame.study.map({"s0": 25, "s1": -15}).fillna(0)).to_csv(tmp_path / "a.csv", index=False)
    files = ("--plot", tmp_path / "a.png", "--output", tmp_path / "a.nc", "--export", tmp_path / "tests.csv")
    result = cli(
        "check",
        tmp_path / "a.csv",
        "--formula",
        "~ x",
        "--seed",
        0,
        "--prior",
        "sigma_mu=HalfNormal(2)",
        "--json",
        *files,
    )
    assert (result.json["passed"], result.json["preferred"]) == (False, "free with t")
    assert result.json["table"]["heavy tails"]["studies"] == ["s0", "s1"]
    assert "--within free, --tails t" in result.json["conclusion"]
    assert "centre of the study effects" in result.json["conclusion"]
    best = b2.load(tmp_path / "a.nc")
    assert best.to_dict() == result.json["best"]
    assert best.priors["sigma_mu"] == "HalfNormal(2)"
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(tmp_path / "tests.csv")["misfit"].tolist() == list(result.json["table"])


def test_the_check_prints_clear_labels_and_keeps_those_of_its_table():
    frame = random_frame(1, 12, most=10)
    fit = exact(frame.assign(y=frame.y + 12 * (frame.index == 3)))
    check = b2.check_model(fit, engine="quick")
    assert check.table.loc["wild estimates", "gross"]
    assert "outliers" in check.conclusion
    assert not any(words in str(check) for words in ("wild", "gross", "Bayes factor"))
    assert b2.MisfitWarning in map(type, check._internals.notices)
    assert check.warnings == [str(notice) for notice in check._internals.notices]


def test_bad_input(cli, assink):
    for function in (b2.check_model, b2.plots.misfit):
        with pytest.raises(b2.DataError, match="needs a Bayesian fit"):
            function(b2.fit_mom(assink))
    assert ".png, .pdf or .svg" in cli("check", "example:assink2016", "--plot", "a.doc", status=2).err
