"""One table, in every form that researchers have it in."""

import contextlib
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import dataset, shared_file
from hypothesis import given
from hypothesis import strategies as st

import bayes2sre as b2
from bayes2sre.data import limits
from bayes2sre.data.numbers import NumberStyle, parse_numbers

STUDIES = ["Müller, 2001", "Müller, 2001", "NA", "NA", "NA", "007", "7", "7", "O'Neil; Šmíd", "O'Neil; Šmíd"]
TABLE = pd.DataFrame(
    {
        "study": STUDIES,
        "estimate": [1234.5, -250.25, 0.0, 980.0, 2100.75, 1500.0, -1020.5, 310.125, 45.5, 3000.0],
        "se": [200.5, 150.25, 300.0, 410.0, 1200.5, 220.0, 1000.0, 180.5, 260.0, 900.25],
        "gdp growth": [1.5, 2.25, 0.5, -1.0, 3.0, 2.5, 1.0, 0.25, 2.0, 4.5],
        "method": ["iv", "ols"] * 5,
    }
)
FORMULA = "~ gdp growth + method"
CSV = TABLE.to_csv(index=False)


def fitted(data):
    return b2.fit_mom(data, FORMULA).summary().to_numpy()


def written(number, **options):
    return TABLE.assign(**{name: TABLE[name].map(number) for name in ("estimate", "se")}).to_csv(index=False, **options)


def european(value):
    return f"{value:,.3f}".translate(str.maketrans(",.", ".,"))


TEXTS = {
    "clean": CSV,
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "pipes": TABLE.to_csv(index=False, sep="|"),
    "spaces": TABLE.to_csv(index=False, sep=" ", quoting=2).replace('" ', '"   '),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "sep line": "sep=;\n" + TABLE.to_csv(index=False, sep=";"),
    "thousands": written("{:,.3f}".format),
    "european thousands": written(european, sep=";", decimal=","),
    "spaced thousands": written(lambda value: f"{value:,.3f}".replace(",", "\u202f")),
    "dollars": written(lambda value: f"{'-' * (value < 0)}${abs(value):,.3f}"),
    "euros": written(lambda value: f"{european(value)} €", sep=";", decimal=","),
    "unicode minus": CSV.replace("-", "−"),
    "exponents": written("{:.8E}".format),
    "stars": TABLE.assign(estimate=TABLE.estimate.map("{}***".format), se=TABLE.se.map("({})".format)).to_csv(
        index=False
    ),
    "titles and notes": f'Table 2: Estimates, all\n\nDollars,,\n{CSV}\nNote: a, b, c, d, e, f, 2003\n"Source: us"\n',
    "total row": CSV + "Total,8800.125,4822,,\n",
    "empty rows and columns": "".join(f",{line},,\n,,,,,,,\n\n" for line in CSV.splitlines()),
    "untidy header": CSV.replace("study,estimate,se,gdp growth,method", " Study , ESTIMATE,SE ,GDP  Growth,Method"),
    "padded cells": TABLE.map(" {} ".format).to_csv(index=False),
    "rows apart": TABLE.sample(frac=1, random_state=0).to_csv(index=False),
    "index column": TABLE.to_csv(),
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r").rstrip(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(form):
    data = b2.read(io.BytesIO(TEXTS[form].encode()))
    assert set(data.groups) == set(STUDIES)
    assert fitted(data) == pytest.approx(fitted(b2.read(TABLE)), nan_ok=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding):
    assert list(b2.read(io.BytesIO(CSV.encode(encoding))).groups) == STUDIES


def test_other_code_pages():
    names = ["Иванов и Петров", "Сидорова", "Кузнецов и другие", "Смирнов", "Попова и Соколов"]
    content = TABLE.assign(study=np.repeat(names, 2)).to_csv(index=False).encode("cp1251")
    assert list(b2.read(io.BytesIO(content), encoding="cp1251").groups.unique()) == names
    with pytest.warns(b2.DataWarning, match="not UTF-8"):
        assert b2.read(io.BytesIO(content)).n_groups == 5


def write_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Data")
    for row in [
        ["A title"],
        [],
        [None, *TABLE.columns],
        *([None, *row] for row in TABLE.to_numpy()),
        [],
        [None, "Note: 1, 2"],
    ]:
        sheet.append(row)
    sheet["C4"], sheet["D5"] = "1,234.5**", "(150.25)"
    for merged in ("B4:B5", "B6:B8"):
        sheet.merge_cells(merged)
    book.save(path)


def write_stata(path, version):
    table = TABLE.rename(columns={"gdp growth": "gdp_growth"})
    table.assign(study=pd.Categorical(table.study), method=pd.Categorical(table.method)).to_stata(
        path, write_index=False, version=version
    )


WRITERS = {
    "plain.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "untidy.xlsx": write_workbook,
    "labels.dta": lambda path: write_stata(path, 118),
    "old.dta": lambda path: (
        TABLE.rename(columns={"gdp growth": "gdp_growth"})
        .assign(study=pd.factorize(TABLE.study)[0])
        .to_stata(path, version=114)
    ),
    "table.parquet": TABLE.to_parquet,
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats_whole_and_truncated(tmp_path, cli, name):
    path = tmp_path / name
    WRITERS[name](path)
    expected = fitted(b2.read(TABLE))
    assert b2.fit_mom(b2.read(path), "~ gdp_growth + method").summary().to_numpy() == pytest.approx(
        expected, nan_ok=True
    )
    assert name == "old.dta" or list(b2.read(path).groups) == STUDIES
    assert cli("mom", "-", "--json", stdin=path.read_bytes()).json["n_groups"] == 5
    content = path.read_bytes()
    for size in (3, 100, len(content) // 2, len(content) - 30):
        path.write_bytes(content[:size])
        with pytest.raises(b2.DataError, match="truncated or damaged"):
            b2.read(path)


def test_two_fitting_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx") as writer:
        TABLE.to_excel(writer, sheet_name="All")
        TABLE.head(6).to_excel(writer, sheet_name="Some")
    with pytest.raises(b2.DataError, match="'All', 'Some'.*--sheet"):
        b2.read(tmp_path / "two.xlsx")
    assert len(b2.read(tmp_path / "two.xlsx", sheet="some")) == 6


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
        (TABLE.drop(columns="se"), {}, "--se"),
        (TABLE, {"se": "se", "variance": "se"}, "one way only"),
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
        ('y,se\n"1,234",1\n2,1\n', r"'1,234' \(row 2\) could be 1234 or 1.234.*--decimal", ".", 1234),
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
        (",1,1", "blank in row 4.*--fill-down"),
    ],
)
def test_invalid_rows_are_errors_unless_dropped(row, message):
    text = f"study,y,se\na,1,1\n\n{row}\nc,2,1\n"
    with pytest.raises(b2.DataError, match=f"{message}.*--drop-invalid"):
        b2.read(io.StringIO(text))
    with pytest.warns(b2.DataWarning, match="Dropped 1 invalid row"):
        assert list(b2.read(io.StringIO(text), drop_invalid=True).rows) == [2, 5]
    assert len(b2.read(io.StringIO(text), where="study in ['a', 'c']")) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,se,x\n1,1,1\n2,1", "truncated"),
        ('y,se,x\n1,1,1\n2,1,"ab', "never closed"),
        ("y,se\n1,5,0,2\n2,1\n", "more fields"),
        ("y;se\n1,5;1\n2.5;1\n", "mixes a decimal point"),
        ("", "empty"),
        ("y,se\n", "no rows"),
        ("y se x\n1 1\n2 1 3\n3 1 3\n", "fewer fields"),
    ],
)
def test_broken_tables(text, message):
    with pytest.raises(b2.DataError, match=message):
        b2.read(io.StringIO(text))


def test_missing_values_are_dropped_and_labels_stay_right():
    text = "study,y,se,x\nz,.,1,1\na,1,1,NA\nb,2,NA,1\nb,3,1,2\n,9,1,3\nc,4,1,5\nd,,,\nd,5,2,7\n"
    with pytest.warns(b2.DataWarning, match="Dropped 3 rows with no value in 'y', 'se': rows 2, 4, 8"):
        data = b2.read(io.StringIO(text), fill_down=True)
    with pytest.warns(b2.DataWarning, match="Dropped 1 row with no value in 'x': row 3"):
        fit = b2.fit_mom(data, "~ x")
    assert fit.weights["group"].to_dict() == {5: "b", 6: "b", 7: "c", 9: "d"}
    assert fit.data.dropped_rows == (2, 4, 8, 3)
    assert list(b2.fit_bayes(data, "~ x", engine="exact").study_effects().index) == ["b", "c", "d"]


def test_a_word_does_not_turn_a_moderator_into_a_factor():
    data = b2.read(TABLE.assign(n=["1", "2"] * 4 + ["two", "2"]))
    with pytest.raises(b2.DataError, match=r"'two' in row 8.*C\(n\)"):
        b2.fit_mom(data, "~ n")
    assert len(b2.fit_mom(data, "~ C(n)").covariance) == 3


def test_warnings_about_names_and_weight():
    with pytest.warns(b2.DataWarning, match="differ only in case or spacing: 'Li 2001' / 'li  2001'"):
        assert b2.read(TABLE.assign(study=["Li 2001", "li  2001"] * 5)).n_groups == 2
    with pytest.warns(b2.DataWarning, match="Row 3 holds 100% of the inverse-variance weight"):
        b2.read(TABLE.assign(se=TABLE.se.mask(TABLE.index == 3, 0.1)))


@pytest.mark.parametrize(
    "name", ["mean", "sigma", "rho", "scale", "C", "beta", "lambda", "a b", "größe", "x.1", "1st/2nd (%)"]
)
def test_awkward_names_in_formulas(name):
    data = b2.read(TABLE.rename(columns={"gdp growth": name}))
    expected = b2.fit_mom(b2.read(TABLE), "~ gdp growth").summary().to_numpy()
    for formula in [f"~ `{name}`", f"~ I(`{name}` + 0)", *[f"~ {name}"] * name.isalpha()]:
        assert b2.fit_mom(data, formula).summary().to_numpy() == pytest.approx(expected, nan_ok=True)


def test_data_is_immutable():
    table = TABLE.copy()
    data = b2.read(table)
    table.loc[0, "estimate"] = 0
    frame = data.frame
    frame.loc[0, "estimate"] = 0
    assert data.estimates[0] == data.frame.loc[0, "estimate"] == 1234.5
    with pytest.raises(ValueError, match="read-only"):
        data.estimates[0] = 0


def test_filters():
    data = b2.read(TABLE, where="0 < gdp growth <= 2.5 and (method == 'iv' or not se < 200) and study not in ['NA']")
    assert list(data.rows) == [0, 5, 6, 8]
    assert list(b2.read(TABLE, where="abs(estimate / se) > 2 and log(se) > 0").rows) == [0, 3, 5, 9]
    with pytest.raises(b2.DataError, match="No row"):
        b2.read(TABLE, where="se < 0")


@pytest.mark.parametrize(
    "code",
    [
        "open('{}', 'w')",
        "__import__('pathlib').Path('{}').touch()",
        "se.to_csv('{}')",
        "np.save('{}', se)",
        "eval('1')",
        "(lambda: 1)()",
        "[x for x in se]",
        "se.__class__",
        "se[0]",
        "9 ** 9 ** 9",
        "'a' * 10",
        "poly(se, 99999)",
        "log(se, se)",
        "Q('se')",
        "f'{{se}}'",
    ],
)
def test_formulas_and_filters_run_no_code(tmp_path, code):
    code, data = code.format((tmp_path / "ran").as_posix()), b2.read(TABLE)
    for formula in (f"~ I({code})", f"~ {{{code}}}", f"~ C(method, {code})"):
        with pytest.raises(b2.DataError):
            b2.fit_mom(data, formula)
    with pytest.raises(b2.DataError):
        data.subset(f"({code}) > 0")
    assert not list(tmp_path.iterdir())


def test_limits(tmp_path, monkeypatch):
    many = pd.DataFrame({"y": np.sin(np.arange(limits.MAX_GROUP_SIZE + 1)), "se": 1.0, "study": "a"})
    with pytest.raises(b2.DataError, match="rows in study 'a'"):
        b2.read(many)
    wide = b2.read(many.assign(study=many.index // 2, name=many.index.astype(str) + "x"))
    for formula in ("~ name", "~ C(study)", "~ " + "*".join(f"I(se + {n})" for n in range(30))):
        with pytest.raises(b2.DataError, match="Too many model columns"):
            b2.fit_mom(wide, formula)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(b2.DataError, match="cells in a sheet"):
        b2.read(tmp_path / "far.xlsx")
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 100_000)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 50_000)
    with pytest.raises(b2.DataError, match="unpacked file"):
        b2.read(tmp_path / "packed.xlsx")
    monkeypatch.setattr(limits, "MAX_ROWS", 5)
    with pytest.raises(b2.DataError, match="Too many rows"):
        b2.read(io.StringIO(CSV))


def test_real_files():
    workbook = b2.read(shared_file("vsl-workbook.xlsx"), estimate="VSL", se="SE", group="Study (year)")
    with pytest.warns(b2.DataWarning, match="Dropped 61 rows"):
        daylight = b2.read(shared_file("dst.xlsx"))
    sizes = [(len(data), data.n_groups) for data in (workbook, daylight, dataset("sigma"), dataset("wage"))]
    assert sizes == [(88, 18), (101, 13), (3186, 121), (995, 41)]
    with pytest.raises(b2.DataError, match="rows 1006, 1007, 1008, 1009"):
        b2.read(shared_file("minimum-wage.csv"), estimate="elasticity", se="se", group="article_factor")
    with pytest.raises(b2.DataError, match="collinear.*'published', 'working_paper'"):
        b2.fit_mom(dataset("wage"), "~ published + working_paper")


CELLS = st.text("0123456789.,-+−eE$€()* '\u00a0%naNA\t\"²", max_size=9) | st.text(max_size=4)


@given(st.lists(CELLS, min_size=1, max_size=5), st.sampled_from([None, ".", ","]))
def test_any_cells_give_numbers_or_a_data_error(cells, decimal):
    column = pd.Series(cells, name="x")
    with contextlib.suppress(b2.DataError):
        parsed = parse_numbers(column, NumberStyle(column.to_frame(), decimal), brackets=True)
        assert np.isnan(parsed.values[parsed.words]).all()


@given(st.floats(-1e12, 1e12), st.sampled_from(["{:,.2f}", "{:.5e}", "${:,.4f}", "{:+.1f}**"]), st.booleans())
def test_formatted_numbers_read_back(value, form, swapped):
    text = form.format(value)
    column = pd.Series([text.translate(str.maketrans(",.", ".,")) if swapped else text])
    assert parse_numbers(column, NumberStyle(column.to_frame())).values[0] == float(text.strip("$*").replace(",", ""))


@given(
    st.sampled_from(["study,y,se,x", "y,se", "y,t_stat,x,x", "y,lower,upper", "", "Title\ny,vi,study"]),
    st.lists(st.lists(CELLS | st.sampled_from(["1", "2.5", "a", ""]), max_size=5), max_size=6),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_any_table_gives_data_or_a_data_error(header, rows, delimiter, drop):
    text = "\n".join([header.replace(",", delimiter), *(delimiter.join(row) for row in rows)])
    with contextlib.suppress(b2.DataError):
        data = b2.read(io.StringIO(text), drop_invalid=drop)
        assert np.isfinite(data.estimates).all()
        assert (data.standard_errors > 0).all()


@given(st.binary(max_size=200), st.sampled_from([b"", b"PK\x03\x04", b"PAR1", b"<stata_dta>", b"\xff\xfe", b"y,se\n"]))
def test_any_bytes_give_data_or_a_data_error(content, start):
    with contextlib.suppress(b2.DataError):
        assert len(b2.read(io.BytesIO(start + content))) > 0


@given(
    st.lists(
        st.sampled_from([*"+-*:/()~`{}|^.,'01 ", "se", "method", "I(", "C(", "log(", "**", "==", "gdp growth"]),
        max_size=9,
    )
)
def test_any_formula_gives_a_fit_or_a_data_error(parts):
    with contextlib.suppress(b2.DataError):
        assert (
            len(b2.fit_baseline(b2.read(TABLE), "~" + "".join(parts), method="fixed_effect", vcov="model").summary())
            > 0
        )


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
        (CSV.replace("007", "Subtotal"), "'Subtotal' is fitted as a study"),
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


def test_a_filter_on_a_mistyped_value_is_not_silent(cli):
    with pytest.warns(b2.DataWarning, match="no row has method 'IV'. Did you mean 'iv'"):
        b2.read(TABLE, where="method != 'IV'")
    with pytest.raises(b2.DataError, match="without quotes"):
        b2.read(TABLE, where="se != '300'")
    both = ["--where", "se > 200 or se < 0", "--where", "method == 'iv'"]
    assert cli("mom", "-", *both, "--json", stdin=CSV.encode()).json["n_estimates"] == 5
