"""Columns, missing and invalid values, and notices about doubtful data."""

import io

import pandas as pd
import pytest
from helpers import CSV, STUDIES, TABLE

import bayes2sre as b2


def test_each_way_of_giving_precision():
    rows = TABLE[TABLE.estimate != 0]
    y, se, bare = rows.estimate, rows.se, rows.drop(columns="se")
    for columns, options in [
        ({"vi": se**2}, {}),
        ({"t": (y / se).abs()}, {"t": "t"}),
        ({"ci.lb": y - 1.959964 * se, "ci.ub": y + 1.959964 * se}, {}),
        ({"a": y - 1.644854 * se, "b": y + 1.644854 * se}, {"ci": ("a", "b"), "ci_level": 0.9}),
    ]:
        data = b2.read(bare.assign(**columns), **options)
        assert data.standard_errors == pytest.approx(se.to_numpy())
        assert all(repr(name) in str(data) for name in columns)


def test_doubt_about_columns_is_never_settled_silently():
    for table, options, message in [
        (TABLE.assign(yi=1.0), {}, "'estimate', 'yi' could each be"),
        (TABLE, {"estimate": "estimte"}, "Did you mean 'estimate'"),
        (TABLE.drop(columns="se"), {}, "se="),
        (TABLE, {"se": "se", "variance": "se"}, "'se' is given as the standard error and as the variance"),
        (pd.concat([TABLE, TABLE.se], axis=1), {"se": "se"}, "More than one column"),
    ]:
        with pytest.raises(b2.DataError, match=message):
            b2.read(table, **options)
    with pytest.warns(b2.DataWarning, match="repeats like a study name"):
        assert b2.read(TABLE, estimate="estimate", se="se").n_groups == 10
    assert b2.read(TABLE, group=False).notices == ()


@pytest.mark.parametrize(
    ("text", "message", "decimal", "value"),
    [
        ('y,se\n"1,234",1\n2,1\n', r"'1,234' \(row 2\) could be 1234 or 1.234.*decimal=", ".", 1234),
        ('y,se\n"1,234",0.5\n2.5,0.5\n', "'1,234'", ".", 1234),
        ("y;se\n1,234;1\n2;1\n", "'1,234'", ",", 1.234),
        ("y;se\n1.234;0,5\n2;0,5\n", "'1.234'", ",", 1234),
        ("y;se\n1.234;1\n2;1\n", "'1.234'", ".", 1.234),
    ],
)
def test_an_ambiguous_number_names_its_cell_and_the_option(text, message, decimal, value):
    with pytest.raises(b2.DataError, match=message):
        b2.read(io.StringIO(text))
    assert b2.read(io.StringIO(text), decimal=decimal).estimates[0] == value


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,1,0", "must be positive.* row 4"),
        ("b,1,-2", "must be positive.* row 4"),
        ("b,1,inf", "infinite.* row 4"),
        ("b,about 1,1", "'about 1' in row 4"),
        ("b,(1),1", r"'\(1\)' in row 4"),
        ("b,5%,1", "row 4"),
        ("b,1²,1", "row 4"),
        ("b,1 2,1", "row 4"),
        (",1,1", "blank in row 4.*fill_down=True"),
    ],
)
def test_invalid_rows_are_errors_unless_dropped(row, message):
    text = f"study,y,se\na,1,1\n\n{row}\nc,2,1\n"
    with pytest.raises(b2.DataError, match=f"{message}.*drop_invalid=True"):
        b2.read(io.StringIO(text))
    with pytest.warns(b2.DataWarning, match="Dropped 1 invalid row"):
        assert list(b2.read(io.StringIO(text), drop_invalid=True).rows) == [2, 5]
    assert len(b2.read(io.StringIO(text), where="study in ['a', 'c']")) == 2


def test_missing_values_are_dropped_and_labels_stay_right():
    text = "study,y,se,x\nz,.,1,1\na,1,1,NA\nb,2,NA,1\nb,3,1,2\n,9,1,3\nc,4,1,5\nd,,,\nd,5,2,7\n"
    with pytest.warns(b2.DataWarning, match="Dropped 3 rows with no value in 'y', 'se': rows 2, 4, 8"):
        data = b2.read(io.StringIO(text), fill_down=True)
    with pytest.warns(b2.DataWarning, match="Dropped 1 row with no value in 'x': row 3"):
        fit = b2.fit_mom(data, "~ x")
    assert fit.weights["group"].to_dict() == {5: "b", 6: "b", 7: "c", 9: "d"}
    assert fit.data.dropped_rows == (2, 4, 8, 3)
    assert list(b2.fit_bayes(data, "~ x", engine="exact").study_effects().index) == ["b", "c", "d"]


def test_warnings_about_names_and_weight():
    with pytest.warns(b2.DataWarning, match="differ only in case or spacing: 'Li 2001' / 'li  2001'"):
        assert b2.read(TABLE.assign(study=["Li 2001", "li  2001"] * 5)).n_groups == 2
    with pytest.warns(b2.DataWarning, match="Row 3 holds 100% of the inverse-variance weight"):
        b2.read(TABLE.assign(se=TABLE.se.mask(TABLE.index == 3, 0.1)))


def test_data_is_immutable():
    table = TABLE.copy()
    data = b2.read(table)
    table.loc[0, "estimate"] = 0
    frame = data.frame
    frame.loc[0, "estimate"] = 0
    assert data.estimates[0] == data.frame.loc[0, "estimate"] == 1234.5
    with pytest.raises(ValueError, match="read-only"):
        data.estimates[0] = 0


def test_invisible_differences_do_not_split_a_study_and_visible_ones_warn():
    table = TABLE.copy()
    table.loc[0, "study"], table.loc[1, "method"] = "Mu\u0308ller,\u00a02001", "OLS."
    assert b2.read(table).n_groups == 5
    with pytest.warns(b2.DataWarning, match="fitted separately: 'OLS.' / 'ols'"):
        b2.fit_mom(b2.read(table), "~ method")
    with pytest.raises(b2.DataError, match="stray byte in row 4"):
        b2.read(io.BytesIO(CSV.encode().replace(b"NA", b"N\xe9", 1)))


@pytest.mark.parametrize("rows", ["Mean,1,2,,\nStd. dev.,3,4,,\nN,10,10,,\n", "Pooled estimate,1,2,,\n"])
def test_a_block_of_summary_rows_is_left_out(rows):
    with pytest.warns(b2.DataWarning, match="totals under the table"):
        assert len(b2.read(io.StringIO(CSV + rows))) == 10


def test_rows_that_only_look_like_summaries_stay():
    assert len(b2.read(io.StringIO(CSV + "N,1,200,1,iv\nMin,2,200,1,iv\n"))) == 12
    assert len(b2.read(io.StringIO("kind,y,se\nmean,1,1\nmean,2,1\nmedian,3,1\nmedian,4,1\n"))) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,se,notes\n1.5,0.2,\n2,5,0.3,\n0.5,0.4,\n", "extra, blank field at the end of row 3"),
        ("y,se,\n1.5,0.2,,\n0.5,0.4,,\n2,5,0.3,,\n", "extra, blank field at the end of row 4"),
        (CSV.replace("007", "Subtotal"), "'Subtotal', is fitted as a study"),
        ('study,y,se\na,1,1\n",2,1\nb,3,1\n",4,1\nc,5,1\n', "row 3 spans several lines"),
        (CSV.replace("980.0", "-9999999"), "row 5 is very far"),
        (CSV + CSV.split("\n", 1)[1], "10 of the 20 rows repeat"),
        (CSV.replace("study", "first author"), "'first author' repeats like a study name"),
    ],
)
def test_doubtful_tables_draw_a_warning(text, message):
    with pytest.warns(b2.DataWarning, match=message):
        b2.read(io.StringIO(text))


@pytest.mark.parametrize("mark", ['"', ".", "Ibid."])
def test_ditto_marks_are_blank_names(mark):
    table = TABLE.assign(study=TABLE.study.mask(TABLE.study.duplicated(), mark))
    with pytest.raises(b2.DataError, match="ditto mark"):
        b2.read(table)
    assert list(b2.read(table, fill_down=True).groups) == STUDIES


def test_true_is_not_an_estimate_but_is_a_moderator():
    with pytest.raises(b2.DataError, match="'True' in rows 0, 2"):
        b2.read(TABLE.assign(estimate=[True, 1.0] * 5))
    assert b2.read(TABLE.assign(flag=[True, False, None, True, False] * 2)).frame["flag"].sum() == 4


@pytest.mark.parametrize(
    "text",
    [
        'y,se,table\n"$1,234",$567,"2,3"\n"$2,456",$890,4\n',
        "y;se;income\n1,234;5;1,200,300\n2,456;8;4\n",
        "y\tse\tshare\n1.234\t500\t0,5\n2.456\t800\t0,25\n",
    ],
)
def test_another_column_does_not_settle_the_decimal_mark(text):
    with pytest.raises(b2.DataError, match="could be 1234 or 1.234"):
        b2.read(io.StringIO(text))


def test_the_standard_errors_settle_the_decimal_mark():
    assert b2.read(io.StringIO("y;se\n1,234;0,567\n2,456;1,890\n")).estimates.tolist() == [1.234, 2.456]


@pytest.mark.parametrize(
    "label", ["Total (95% CI)", "Overall (I-squared = 50%)", "RE Model", "Random effects model", "All studies"]
)
def test_the_summary_rows_of_other_programs_are_left_out(label):
    assert len(b2.read(io.StringIO(f"{CSV}{label},500,50,,\n"))) == 10


@pytest.mark.parametrize("rows", ["\nOur best guess,500,50,,\n", "\n,500,50,,\n", "N,10,10,,\nMean,500,50,,\n"])
def test_a_last_row_that_may_be_a_summary_draws_a_warning(rows):
    with pytest.warns(b2.DataWarning, match="may be a summary"):
        assert len(b2.read(io.StringIO(CSV + rows), fill_down=True)) == 11


def test_a_summary_word_beside_a_study_name_is_data():
    assert len(b2.read(io.StringIO("model,study,y,se\nFE,A,1,1\nRE,A,2,1\nPooled,B,3,1\n"))) == 3


@pytest.mark.parametrize("marker", ["NA", "n/a", "nan", "<NA>", "NULL"])
@pytest.mark.parametrize("names", [("1", "2"), ("Na 2004", "Nan 2010")])
def test_a_study_name_that_may_be_a_missing_value_draws_a_warning(marker, names):
    text = f"study,y,se\n{names[0]},1,1\n{marker},2,1\n{names[1]},3,1\n{marker},4,1\n"
    data = b2.read(io.StringIO(text))
    assert data.n_groups == 3
    (notice,) = data.notices
    assert f"rows 3, 5 is {marker!r}, which is fitted as one study" in notice
    assert b2.read(io.StringIO(text), where=f"study != {marker!r}").notices == ()
