"""Tables that are easy to misread: totals among the trials, ids that look like numbers, and logs of money."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import CASES, ROOT, random_frame

import bayes2sre as b2

FILES = ROOT / "tests" / "files"
REVMAN = {"estimate": "Effect Estimate", "ci": ("CI Start", "CI End"), "group": "Name", "ratio": True}
IDS = pd.read_csv(CASES / "text-ids.csv", dtype={"sample": str})
MONEY = pd.read_csv(CASES / "money.csv")


def says(data, words):
    return any(words in notice for notice in data.notices)


def as_excel(frame):
    frame.to_excel(file := io.BytesIO(), index=False)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("form", [lambda path: path, pd.read_csv, lambda path: as_excel(pd.read_csv(path))])
def test_revmans_pooled_rows_are_left_out(form):
    data = b2.read(form(CASES / "revman.csv"), **REVMAN)
    assert data.groups.tolist() == [f"Trial {letter}" for letter in "ABCDEFGH"]
    assert b2.fit_reml(data).pooled()[["estimate", "se"]].tolist() == pytest.approx([-0.2105, 0.0826], abs=5e-5)
    assert says(data, "RevMan's totals")


def test_revmans_pooled_rows_can_still_be_asked_for():
    data = b2.read(CASES / "revman.csv", **REVMAN, where="Name in ['Adults', 'Children']")
    assert data.groups.tolist() == ["Adults", "Children"]


@pytest.mark.parametrize("step", [1, -1])
def test_totals_are_known_by_their_values(step):
    table = pd.read_csv(CASES / "revman.csv").drop(columns="Effect Measure")[::step]
    data = b2.read(table, **REVMAN)
    (notice,) = (notice for notice in data.notices if "looks like a total" in notice)
    assert len(data) == 11
    assert sorted(filter(str.isdigit, notice)) == ["0", "1", "6"]


def test_a_random_effects_total_and_a_labelled_one():
    # With equal errors, the random-effects mean is the plain mean, and its error is the sd over the root of 4.
    y = [0.1, 0.9, 0.4, -0.3]
    table = pd.DataFrame({"y": [*y, np.mean(y)], "se": [0.1] * 4 + [np.std(y, ddof=1) / 2]}).round(2)
    assert says(b2.read(table), "a total of other rows, in row 4,")
    assert not says(b2.read(table.assign(y=[*y, 0.5])), "total")
    named = pd.DataFrame({"label": ["A", "Subtotal: adults", "B", "C"], "y": y, "se": [0.2, 0.1, 0.3, 0.2]})
    assert says(b2.read(named), "a total of other rows, in row 1,")


def test_ordinary_tables_are_seldom_said_to_hold_totals():
    tables = (random_frame(seed, n_groups=4, most=3).round(2) for seed in range(60))
    assert sum(says(b2.read(table), "looks like a total") for table in tables) <= 1
    assert not any(says(b2.read(CASES / name), "a total") for name in ("two-spreads.csv", "tiny-se.csv"))


@pytest.mark.parametrize(
    "source",
    [lambda: CASES / "text-ids.csv", lambda: FILES / "text-ids.rds", lambda: IDS.astype(str), lambda: as_excel(IDS)],
)
def test_ids_that_would_be_one_number_stay_apart(source):
    fit = b2.fit_reml(b2.read(source()), "~ x", random=["study/sample"])
    assert len(fit.level_effects()) == 81
    assert fit.summary().loc["sigma[study/sample]", "estimate"] == pytest.approx(0.1605, abs=5e-5)


def test_ids_in_filters_categories_and_effect_sizes():
    data, tenth = b2.read(CASES / "text-ids.csv"), (IDS["sample"] == "1.10").sum()
    assert len(data.subset("x > -99").subset("sample == '1.10'")) == tenth
    assert len(b2.read(CASES / "text-ids.csv", where="sample in ['1.10']")) == tenth
    assert (
        len(b2.fit_mom(b2.read(IDS), "~ C(sample)").summary().filter(like="sample", axis=0))
        == IDS["sample"].nunique() - 1
    )
    assert says(b2.fit_mom(data, "~ C(sample)").data, "one number, and so one category")
    sizes = b2.effect_sizes(CASES / "text-ids.csv", "partial_correlation", t="x", df="id")
    assert sizes["sample"].tolist() == IDS["sample"].tolist()


def test_a_number_that_is_written_in_two_ways_is_still_a_moderator():
    plain = random_frame(0).assign(dose=lambda frame: np.resize([0.5, 0.5, 1, 2, 3, 4, 5], len(frame)))
    written = plain.assign(dose=np.resize(["0.5", "0.50", "1", "2", "3", "4", "5"], len(plain)))
    found, expected = (b2.fit_reml(b2.read(each), "~ dose", random=["dose"]).summary() for each in (written, plain))
    pd.testing.assert_frame_equal(found, expected)


def test_digits_that_r_holds_as_text():
    data = b2.read(CASES / "r-text-codes.rds")
    with pytest.warns(b2.DataWarning, match=r"'arm' is stored as text.*write C\(arm\)"):
        b2.fit_reml(data, "~ arm")
    fit = b2.fit_reml(data, "~ C(arm)")
    assert fit.summary()["estimate"].iloc[1] == pytest.approx(1.10, abs=0.005)
    assert not says(fit.data, "stored as text")
    assert not says(b2.fit_reml(b2.read(CASES / "text-ids.csv"), "~ region").data, "stored as text")


def test_a_model_gives_the_rows_that_it_was_fitted_to():
    data = b2.read(CASES / "r-model.rds")
    assert says(data, "7 of 13 rows")
    assert b2.fit_reml(data).pooled()["estimate"] == pytest.approx(0.325, abs=5e-4)
    assert b2.read(FILES / "subset.RData").rows.tolist() == [2, 3, 5, 8, 9]


@pytest.mark.parametrize(
    "source",
    [
        lambda: CASES / "r-arrow.rds",
        lambda: CASES / "r-zstd.rds",
        lambda: io.BytesIO(pa.compress((CASES / "r-table.csv").read_bytes(), "zstd", asbytes=True)),
    ],
)
def test_arrows_columns_and_zstd(source):
    found, expected = b2.read(source()).frame, pd.read_csv(CASES / "r-table.csv")
    assert found["day"].str[:10].tolist() == expected.pop("day").tolist()
    assert found[list(expected)].to_dict("list") == expected.to_dict("list")


def test_a_cut_zstd_file_is_called_damaged():
    with pytest.raises(b2.DataError, match="truncated or damaged"):
        b2.read(io.BytesIO((CASES / "r-zstd.rds").read_bytes()[:200]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("first_line", [0, 1])
def test_xml_is_named(encoding, first_line):
    text = "\n".join((CASES / "review.rm5").read_text().splitlines()[first_line:])
    with pytest.raises(b2.DataError, match="XML or HTML, which is not read. Export the table as a CSV"):
        b2.read(io.BytesIO(text.encode(encoding)))


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"estimate": "log(value)"}, "se='se / value'"),
        ({"estimate": "log(value)", "variance": "v"}, "variance='v / value^2'"),
        ({"estimate": "logged"}, "se='se / value'"),
        ({"estimate": "log10(value)"}, "se='se / value'"),
    ],
)
def test_logs_whose_errors_are_still_in_money(options, advice):
    table = MONEY.assign(v=MONEY.se**2, logged=np.log(MONEY.value).round(3), relative=MONEY.se / MONEY.value)
    assert says(b2.read(table, **options, transform="log"), advice)
    assert not says(b2.read(table, options["estimate"], "se / value", transform="log"), "as it stands")
    assert not says(b2.read(table.rename(columns={"value": "HR"}), "log(HR)", "relative"), "as it stands")


@pytest.mark.parametrize(
    "options",
    [
        {"estimate": "log(value)", "se": "se/value"},
        {"estimate": "log10(value)", "se": "se/value/log(10)"},
        {"estimate": "log2(value)", "variance": "(se/value/log(2))^2"},
        {"estimate": "log10(value)", "t": "log(value)/(se/value)"},
    ],
)
def test_logs_to_any_base_are_back_transformed_alike(options):
    fit = b2.fit_reml(b2.read(MONEY, **options, group="study", transform="log"))
    assert fit.data.standard_errors == pytest.approx((MONEY.se / MONEY.value).to_numpy())
    assert fit.back_transformed()["estimate"].iloc[0] == pytest.approx(35.5, abs=0.05)


def test_columns_that_are_named_like_logs():
    logged = MONEY.assign(ln_value=np.log(MONEY.value)).drop(columns="value")
    assert says(b2.read(logged, "ln_value", transform="log"), "se='se / exp(ln_value)'")
    table = pd.DataFrame({"log2FoldChange": [1.0, 2.0], "se": [0.2, 0.3]})
    assert says(b2.read(table, "log2FoldChange", transform="log"), "another base")


@pytest.mark.parametrize(
    "where", ["passes != 'nd'", "!(passes %in% c('nd'))", "passes not in ['nd']", "passes != 'nd' & passes >= 0"]
)
def test_a_filter_can_remove_the_words_among_numbers(where):
    path = CASES / "word-among-numbers.csv"
    expected = pd.read_csv(path, na_values="nd").dropna()
    for data in (b2.read(path, where=where), b2.read(path).subset(where)):
        assert len(data) == 39
        assert not says(data, "no value")
        found, right = (b2.fit_mom(each, "~ passes").summary() for each in (data, b2.read(expected)))
        pd.testing.assert_frame_equal(found, right)


def test_a_filter_on_a_word_among_the_estimates_and_on_an_unnamed_word():
    text = "y,se,x\n0.1,0.1,1\nnd,0.2,2\n0.3,0.1,tbd\n0.2,0.1,3\n"
    assert b2.read(io.StringIO(text), where="y != 'nd'").estimates.tolist() == [0.1, 0.3, 0.2]
    with pytest.raises(b2.DataError, match="should hold numbers, but has 'tbd'"):
        b2.read(io.StringIO(text), where="x > 1")


def test_rho_may_name_a_column():
    data = b2.read(CASES / "rho-column.csv")
    by_study = data.frame.groupby("study")["rho"].first().to_dict()
    assert b2.fit_reml(data, rho="rho").pooled()["estimate"] == pytest.approx(0.5193, abs=5e-5)
    for fit in (b2.fit_mom, b2.fit_trim_fill, lambda data, rho: b2.fit_bayes(data, rho=rho, engine="exact")):
        assert fit(data, rho="rho").pooled()["estimate"] == fit(data, rho=by_study).pooled()["estimate"]
    for name, words in (("dose", "varies within a study"), ("high", "a column"), ("region", "must be a number")):
        with pytest.raises(b2.DataError, match=words):
            b2.fit_reml(data, rho=name)


def test_a_subset_leaves_two_columns_of_one_name_in_doubt():
    data = b2.read(io.StringIO("y,se,x,x,sex\n1,1,1,5,1\n2,1,2,3,1\n4,1,4,1,1\n3,1,3,2,0\n")).subset("sex == 1")
    with pytest.raises(b2.DataError, match="More than one column is called 'x'"):
        b2.fit_mom(data, "~ x")


@pytest.mark.parametrize("estimate", ["log(value) / log(10)", "1 * log10(value)", "log(value) / log(2)"])
def test_logs_to_another_base_are_known_by_their_values(estimate):
    assert says(b2.read(CASES / "money.csv", estimate, "se / value", transform="log"), "a log to another base")
    assert not says(b2.read(CASES / "money.csv", "log(value)", "se / value", transform="log"), "another base")


@pytest.mark.parametrize("name", ["Summary", "D+L Overall", "I-V Subtotal (I-squared = 0.0%)"])
def test_the_totals_of_other_programs_are_known_by_name(name):
    table = pd.DataFrame({"study": [*"abcd", name], "y": [0.1, 0.5, 0.2, 0.7, 0.3], "se": [0.2, 0.3, 0.25, 0.4, 0.18]})
    assert says(b2.read(table), "a total of other rows, in row 4,")
