"""Levels written as `outer/inner`. The figures are those of metafor 3.8's `rma.mv`, with the `random` beside them."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, with_levels

import bayes2sre as b2

TABLE = pd.read_csv(CASES / "nested.csv").assign(id=lambda table: table.index + 1)


def deeper():
    number = TABLE.study.str[1:].astype(int)
    table = TABLE.assign(country=number % 5, region=number // 5 % 2 + 1, half=TABLE.index % 3 // 2 + 1)
    shifts = 0.4 * np.sin(2 * table.country) + 0.3 * np.cos(3 * table.country * table.region)
    return table.assign(yi=table.yi + shifts + 0.15 * np.sin(7 * number + 3 * table["sample"] * table.half))


def figures(fit):
    summary = fit.summary()
    return [*summary.iloc[0, :2], *summary["estimate"][1:]]


def restarts(fit):
    return [notice for notice in fit.warnings if "start again" in notice]


@pytest.mark.parametrize(
    ("table", "random", "rho", "right"),
    [
        # ~ 1 | study/sample/id
        (TABLE, "study/sample", 0, [0.281663, 0.070587, 0.184025, 0, 0.313897]),
        (TABLE, "Study / sample / id", 0.5, [0.280737, 0.069610, 0.167942, 0.045546, 0.315605]),
        # ~ 1 | study/id
        (TABLE, "study/id", 0, [0.271709, 0.076633, 0.268894, 0.262853]),
        # ~ 1 | study/sample/half/id
        (deeper(), "study/sample/half", 0, [0.454124, 0.129002, 0.439953, 0, 0.311583, 0.106164]),
        # list(~ 1 | study/id, ~ 1 | country/region)
        (deeper(), "country/region", 0, [0.471869, 0.166303, 0.312846, 0.291741, 0.244296, 0.271640]),
        (deeper(), ["country", "country/region"], 0, [0.471869, 0.166303, 0.312846, 0.291741, 0.244296, 0.271640]),
        # ~ 1 | country/region/study/sample/id
        (
            deeper(),
            "country/region/study/sample",
            0,
            [0.479103, 0.165785, 0.214380, 0.074317, 0.246847, 0.293985, 0.326434],
        ),
    ],
)
def test_against_metafor(table, random, rho, right):
    fit = b2.fit_reml(b2.read(table), random=random, rho=rho)
    assert figures(fit) == pytest.approx(right, abs=1e-4)
    assert not restarts(fit)


def test_without_a_study_column_the_outer_level_is_an_additional_random_effect():
    fit = b2.fit_reml(b2.read(TABLE, group=False), random="study/sample/id")
    assert list(fit.summary().index[1:]) == ["sigma_total", "sigma[study]", "sigma[study/sample]"]
    assert figures(fit) == pytest.approx([0.281663, 0.070587, 0, 0.184025, 0.313897], abs=1e-4)


def test_the_table_of_a_nested_level():
    effects = b2.fit_reml(b2.read(TABLE), random="study/sample", rho=0).level_effects("sample")
    assert list(effects.index[:2]) == ["S1/1", "S1/2"]
    assert effects["deviation"][:2].tolist() == pytest.approx([0.144053, -0.078359], abs=1e-4)
    assert effects["deviation_se"][:2].tolist() == pytest.approx([0.121776, 0.123763], abs=1e-4)


def test_a_slash_in_a_columns_own_name():
    table = TABLE.assign(**{"study/sample": TABLE["sample"], "lab/site": TABLE["sample"]})
    for random, sd in (("study/sample", 0.0885), ("lab/site", 0.0885), ("study/lab/site", 0.3139)):
        assert figures(b2.fit_reml(b2.read(table), random=random, rho=0))[-1] == pytest.approx(sd, abs=1e-4)


@pytest.mark.parametrize(
    "ids",
    [lambda k: k, lambda k: k - 1, lambda k: "abcdef"[k - 1], "Exp. {}".format, lambda k: "I" * k if k < 4 else "IV"],
)
def test_ids_that_restart_within_studies_draw_a_notice(ids):
    with pytest.warns(b2.DataWarning, match="start again within each 'study'.*random='study/sample'"):
        b2.fit_reml(b2.read(TABLE.assign(sample=TABLE["sample"].map(ids))), random="sample")


@pytest.mark.parametrize("odd", ["{}a", "{}.1", "{} (b)", "pilot"])
@pytest.mark.parametrize("stem", ["", "Exp. "])
def test_ids_that_restart_draw_a_notice_though_some_are_subdivided_or_words(stem, odd):
    ids = [stem + (odd if row % 17 == 0 else "{}").format(k) for row, k in enumerate(TABLE["sample"])]
    with pytest.warns(b2.DataWarning, match="start again within each 'study'"):
        b2.fit_reml(b2.read(TABLE.assign(sample=ids)), random="sample")


def test_ids_made_of_the_study_and_a_letter_draw_none():
    ids = TABLE.study.str[1:] + TABLE["sample"].map(lambda k: "abcdef"[k - 1])
    assert not restarts(b2.fit_reml(b2.read(TABLE.assign(sample=ids)), random="sample"))


def test_ids_that_restart_within_another_level_draw_a_notice():
    number = TABLE.study.str[1:].astype(int)
    table = TABLE.assign(country=number % 4, region=1 + number // 4 % (1 + number % 4 % 3))
    (notice,) = restarts(b2.fit_reml(b2.read(table), random=["country", "region"]))
    assert "random='country/region'" in notice


def test_crossed_and_unique_ids_draw_none():
    assert not restarts(b2.fit_reml(with_levels(), random=["team", "region"]))
    assert not restarts(b2.fit_reml(b2.read(TABLE), random="sample_uid"))


@pytest.mark.parametrize(
    ("random", "words"),
    [("study/smaple", "Did you mean 'sample'"), ("study/", "each side of a slash"), ("study/study", "in itself")],
)
def test_slips(random, words):
    with pytest.raises(b2.DataError, match=words):
        b2.fit_reml(b2.read(TABLE), random=random)


def test_on_the_command_line(cli, tmp_path):
    arguments = "estimate", CASES / "nested.csv", "--method", "reml", "--rho", 0, "--random"
    assert "--random study/sample" in cli(*arguments, "sample").err
    result = cli(*arguments, "study/sample", "--json", "--export", tmp_path / "fit.csv").json
    assert result["parameters"]["sigma[study/sample]"]["estimate"] == pytest.approx(0.313897, abs=1e-4)
    assert result["level_effects"]["study/sample = S1/1"]["deviation"] == pytest.approx(0.144053, abs=1e-4)
