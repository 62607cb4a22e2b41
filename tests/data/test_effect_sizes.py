"""Effect sizes against metafor's `escalc`, and the way from their table to a fit."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, reference

import bayes2sre as b2

BASE, ESCALC, ZERO_CELLS = pd.read_csv(CASES / "base.csv"), reference("effect-sizes"), reference("zero-cells")
COUNTS = {"events": ("a", "c"), "totals": ("n1", "n2")}
MEANS = {"means": ("m1", "m2"), "sds": ("s1", "s2"), "totals": ("n1", "n2")}
OLD_SE = {"means": ("Me", "Mc"), "sds": ("Se", "Sc"), "totals": ("Ne", "Nc")}


@pytest.mark.parametrize(
    ("measure", "columns"),
    [
        *((name, COUNTS) for name in ("log_odds_ratio", "log_risk_ratio", "risk_difference")),
        *((name, MEANS) for name in ("hedges_g", "mean_difference", "log_response_ratio")),
        ("fisher_z", {"r": "r", "n": "n1"}),
    ],
)
def test_effect_sizes_are_escalcs(measure, columns):
    frame = pd.DataFrame(ESCALC["table"])
    result = b2.effect_sizes(frame, measure, **columns)
    pd.testing.assert_frame_equal(result[frame.columns], frame)
    assert result[["yi", "vi"]].T.to_numpy() == pytest.approx(
        np.array([ESCALC[measure][name] for name in ("yi", "vi")]), rel=1e-9
    )


def test_a_partial_correlation_keeps_its_t():
    result = b2.effect_sizes(pd.DataFrame(ESCALC["table"]), "partial_correlation", t="t", df="n1 + 4 - 3 - 1")
    assert result["yi"].tolist() == pytest.approx(ESCALC["partial_correlation"]["yi"])
    assert (result["yi"] / result["vi"] ** 0.5).tolist() == pytest.approx(ESCALC["table"]["t"])


def test_effect_sizes_of_bad_rows_and_from_the_command_line(cli):
    frame = pd.DataFrame(ESCALC["table"]).assign(study=["007", "7", "8", "9", "10"])
    with pytest.raises(b2.DataError, match="not from 0 to their total in row 1"):
        b2.effect_sizes(frame.assign(a=[1, 99, 1, 1, 1]), "log_odds_ratio", **COUNTS)
    with pytest.raises(b2.DataError, match="takes events, totals"):
        b2.effect_sizes(frame, "log_odds_ratio", t="t")
    assert b2.effect_sizes(frame.assign(a=[np.nan, 1, 1, 1, 1]), "log_odds_ratio", **COUNTS)["yi"].isna().sum() == 1
    options = ["--measure", "log_risk_ratio", "--events", "a", "c", "--totals", "n1", "n2"]
    run = cli("effect-sizes", "-", *options, stdin=frame.to_csv(index=False).encode())
    data = b2.read(io.StringIO(run.out))
    assert (data.estimates.tolist(), data.n_groups) == (pytest.approx(ESCALC["log_risk_ratio"]["yi"]), 5)
    assert "A half was added to each count in rows 3, 4, 5" in run.err


@pytest.mark.parametrize("case", ZERO_CELLS["cases"], ids=lambda case: "-".join(map(str, list(case.values())[:4])))
def test_zero_cells_and_single_proportions_are_escalcs(case):
    columns = {"events": "a", "totals": "n1"} if "proportion" in case["measure"] else COUNTS
    options = {name: case[name] for name in ("add", "to", "drop00")}
    result = b2.effect_sizes(pd.DataFrame(ZERO_CELLS["table"]), case["measure"], **columns, **options)
    expected = np.array([case["yi"], case["vi"]], dtype=float)
    expected[:, expected[1] == 0] = np.nan  # escalc keeps a variance of 0, which no model can use.
    assert result[["yi", "vi"]].T.to_numpy() == pytest.approx(expected, rel=1e-9, nan_ok=True)


def test_categories_are_kept_in_python_and_their_loss_is_named_on_the_command_line(cli, tmp_path):
    path, output = tmp_path / "trials.parquet", tmp_path / "sizes.csv"
    dose = pd.Categorical(["10", "20", "50"] * 2)
    risk = pd.Categorical(["low", "low", "mid", "mid", "high", "high"], ["low", "mid", "high"])
    plain = pd.DataFrame({"x": [3, 5, 4, 9, 7, 6], "n": 20, "arm": pd.Categorical(list("ababab"))})
    plain.assign(dose=dose, risk=risk).to_parquet(path)
    with warnings.catch_warnings(action="error", category=b2.DataWarning):
        kept = b2.effect_sizes(path, "proportion", events="x", totals="n")
    assert [list(kept[name].cat.categories) for name in ("dose", "risk")] == [
        ["10", "20", "50"],
        ["low", "mid", "high"],
    ]

    command = ["effect-sizes", path, "--measure", "proportion", "--events", "x", "--totals", "n"]
    said = " ".join(cli(*command, "--output", output).err.split())
    assert "'arm'" not in said
    for name, advised in (("dose", "C(dose)"), ("risk", "C(risk, Treatment('low'))")):
        assert advised in said
        expected = b2.fit_reml(b2.read(kept), f"~ {name}").summary()["estimate"]
        found = b2.fit_reml(b2.read(output), f"~ {advised}").summary()["estimate"]
        assert sorted(found) == pytest.approx(sorted(expected), abs=1e-6)
    plain.to_parquet(path)
    (only_line,) = cli(*command).err.splitlines()
    assert only_line.endswith("bayes2sre report FILE --n n")


def test_if0all_corrects_nothing_without_a_zero():
    frame = pd.DataFrame({"x": [1, 2], "n": [4, 10]})
    assert b2.effect_sizes(frame, "proportion", events="x", totals="n", to="if0all")["yi"].tolist() == [0.25, 0.2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "both groups have no events, or only events.*drop00=True"),
        ({"drop00": True}, "no effect size in rows 2, 4, where both groups have no events, or only events"),
        ({}, "added to each count in rows 1, 2, 3, 4, where a group has no events, or only events"),
        ({"add": 0}, "no effect size in rows 1, 2, 3, 4, where a group has no events, or only events"),
    ],
)
def test_what_happens_to_zero_cells_is_said(options, words):
    with pytest.warns(b2.DataWarning) as caught:
        b2.effect_sizes(pd.DataFrame(ZERO_CELLS["table"]), "log_odds_ratio", **COUNTS, **options)
    assert pd.Series([str(each.message) for each in caught]).str.contains(words).any()


def test_bad_options_for_counts():
    frame = pd.DataFrame(ESCALC["table"])
    for options, words in (({"add": -1}, "0 or more"), ({"to": "some"}, "must be one of")):
        with pytest.raises(b2.DataError, match=words):
            b2.effect_sizes(frame, "log_odds_ratio", **COUNTS, **options)
    with pytest.raises(b2.DataError, match="the name of one column"):
        b2.effect_sizes(frame, "logit_proportion", **COUNTS)
    with pytest.warns(b2.DataWarning, match="add has no effect"):
        b2.effect_sizes(frame, "hedges_g", **MEANS, add=1)


@pytest.mark.parametrize(
    "line",
    [
        "FILE --measure logit_proportion --events a --totals n1",
        "--measure=logit_proportion --events=a --totals n1 FILE",
        "--totals n1 --events a FILE --measure logit_proportion",
    ],
)
def test_a_single_proportion_on_the_command_line(cli, line):
    frame = pd.DataFrame(ZERO_CELLS["table"])
    run = cli("effect-sizes", *line.replace("FILE", "-").split(), stdin=frame.to_csv(index=False).encode())
    expected = b2.effect_sizes(frame, "logit_proportion", events="a", totals="n1")
    assert pd.read_csv(io.StringIO(run.out))["yi"].tolist() == pytest.approx(expected["yi"].tolist())
    assert "add --transform logit" in run.err


@pytest.mark.parametrize(("scale", "words"), [(1, "look like proportions"), (99, "may be percentages")])
def test_events_that_are_not_counts(scale, words):
    frame, columns = pd.read_csv(CASES / "proportions.csv"), {"events": ("e1", "e2"), "totals": ("n1", "n2")}
    with pytest.warns(b2.DataWarning, match=f"are not counts.*{words}"):
        b2.effect_sizes(frame.assign(e1=scale * frame.e1, e2=scale * frame.e2), "log_odds_ratio", **columns)
    counts = b2.effect_sizes(frame, "log_odds_ratio", events=("e1 * n1", "e2 * n2"), totals=("n1", "n2"))
    assert counts["vi"][0] == pytest.approx(0.0475)


def test_the_new_estimate_is_not_paired_with_an_old_standard_error(cli, tmp_path):
    flags = [word for name, columns in OLD_SE.items() for word in (f"--{name}", *columns)]
    for name in ("g.csv", "g.xlsx"):
        cli("effect-sizes", CASES / "old-se.csv", "--measure", "hedges_g", *flags, "--output", tmp_path / name)
        result = cli("estimate", tmp_path / name, "--method", "reml", "--json").json
        assert result["columns"] == {"estimate": "yi", "variance": "vi", "group": "study"}
        assert result["pooled"]["estimate"] == pytest.approx(ZERO_CELLS["old_se_reml"], abs=1e-4)
        assert any("'vi' and 'Se'" in text and "'vi' is used" in text for text in result["warnings"])


@pytest.mark.parametrize(
    "names", [("b", "se"), ("estimate", "se"), ("yi", "sei"), ("TE", "seTE"), ("coef", "variance"), ("y", "vi")]
)
@pytest.mark.parametrize("through_a_file", [False, True])
def test_yi_goes_with_vi_whatever_else_the_table_has(names, through_a_file):
    table = BASE[["study", "yi", "sei"]].assign(t=BASE.yi / BASE.sei, df=100 + BASE.index)
    frame = b2.effect_sizes(
        table.rename(columns={"yi": names[0], "sei": names[1]}), "partial_correlation", t="t", df="df"
    )
    data = b2.read(io.StringIO(frame.to_csv(index=False)) if through_a_file else frame)
    assert data.estimates / data.standard_errors == pytest.approx(table["t"].to_numpy())
    assert data.estimates == pytest.approx(frame["yi"].to_numpy())


def test_an_older_error_that_nearly_agrees_gives_way_too():
    frame = b2.effect_sizes(pd.DataFrame(ESCALC["table"]), "hedges_g", **MEANS)
    frame.insert(0, "se", np.sqrt(frame["vi"]).round(2))
    assert b2.read(io.StringIO(frame.to_csv(index=False))).columns["variance"] == "vi"


@pytest.mark.parametrize(
    "vi",
    [BASE.sei**2, (BASE.sei**2).round(3), (BASE.sei**2).clip(*np.quantile(BASE.sei**2, [0.1, 0.9])), "text", np.nan],
    ids=["exact", "rounded", "winsorised", "text", "blank"],
)
def test_the_same_precision_given_twice_is_read_from_the_error_without_a_word(vi):
    data = b2.read(BASE.assign(vi=vi))
    assert (data.columns["se"], data.notices) == ("sei", ())


@pytest.mark.parametrize("through_a_file", [False, True])
@pytest.mark.parametrize(
    "columns",
    [
        lambda vi: {"sei": np.sqrt(vi.round(3))},
        lambda vi: {"sei": np.sqrt(vi.round(2))},
        lambda vi: {"sei": np.sqrt(vi.round(3)).round(4)},
        lambda vi: {"sei": np.sqrt(vi), "vi": np.sqrt(vi).round(2) ** 2},
    ],
    ids=["root", "coarse root", "rounded root", "square"],
)
def test_rounding_before_the_root_or_the_square_is_no_disagreement(columns, through_a_file):
    frame = b2.datasets.load("hackshaw1998").frame[["yi", "vi"]].reset_index(drop=True)
    frame = frame.assign(**columns(frame["vi"]))
    data = b2.read(io.StringIO(frame.to_csv(index=False, float_format="%.15g")) if through_a_file else frame)
    assert (data.columns["se"], data.notices) == ("sei", ())
    frame.loc[3, "vi"] *= 2
    assert "disagree in row 3. 'sei' is used" in b2.read(frame).notices[0]
    assert b2.read(frame.assign(vi=1.2 * frame["vi"])).columns["variance"] == "vi"


@pytest.mark.parametrize(
    ("frame", "options", "used", "words"),
    [
        (BASE.assign(vi=(BASE.sei**2).mask(BASE.index == 3, 0.01)), {}, "sei", "disagree in row 3. 'sei' is used"),
        (BASE.assign(vi=BASE.sei), {"se": "sei"}, "sei", "'sei' is used"),
        (BASE.rename(columns={"yi": "y"}).assign(variance=BASE.sei), {}, "sei", "'variance' could give it too"),
        (BASE.assign(t_stat=3 * BASE.yi / BASE.sei), {}, "sei", "'t_stat' could give it too"),
        (BASE.assign(lower=BASE.yi - BASE.sei, upper=BASE.yi + BASE.sei), {}, "sei", "'lower' could give it too"),
        (BASE.rename(columns={"sei": "vi"}).assign(b=7 * BASE.yi), {"estimate": "b"}, "vi", "seem to belong to 'yi'"),
    ],
)
def test_precisions_that_disagree_are_named(frame, options, used, words):
    data = b2.read(frame, **options)
    assert used in data.columns.values()
    assert words in " ".join(data.notices)


@pytest.mark.parametrize(
    "text", ['a,n\n30,"1,250"\n4,80\n', "a;n\n30;1.250\n4;80\n", 'a,n,x\n30,"1,250",0.5\n4,80,1\n']
)
def test_a_count_with_a_thousands_separator(text):
    table = b2.effect_sizes(io.StringIO(text), "proportion", events="a", totals="n")
    assert table["yi"].tolist() == [30 / 1250, 4 / 80]
    assert table["n"].tolist() == [1250, 80]
    assert b2.read(io.StringIO(text), "a", "a / 2", n="n").sample_sizes.tolist() == [1250, 80]


def test_counts_that_may_show_three_decimals_stay_in_doubt():
    with pytest.raises(b2.DataError, match="could be 12000 or 12"):
        b2.effect_sizes(io.StringIO("a;n\n3;12,000\n4;80,000\n"), "proportion", events="a", totals="n")


def test_if0all_counts_a_zero_in_an_incomplete_row():
    table = pd.DataFrame({"a": [0, 3], "n1": [10, 10], "c": [None, 4], "n2": [10, 12]})
    found = b2.effect_sizes(table, "log_odds_ratio", **COUNTS, to="if0all")["yi"]
    assert found.tolist() == pytest.approx([np.nan, np.log(3.5 / 7.5 * 8.5 / 4.5)], nan_ok=True)


def test_hedges_g_from_three_subjects_is_missing():
    table = pd.DataFrame({"m1": 2, "m2": 1, "s1": 1, "s2": 1, "n1": [2, 1, 2], "n2": [1, 1, 2]})
    with pytest.warns(b2.DataWarning, match="more than 3 subjects"):
        found = b2.effect_sizes(table, "hedges_g", **MEANS)["yi"]
    assert found.tolist() == pytest.approx([np.nan, np.nan, np.pi**-0.5], nan_ok=True)
