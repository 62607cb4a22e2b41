"""One table, in every form that researchers have it in."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import CSV, STUDIES, TABLE, dataset, fitted, shared_file

import bayes2sre as b2
from bayes2sre.data import limits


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
    with pytest.raises(b2.DataError, match="'All', 'Some'.*sheet="):
        b2.read(tmp_path / "two.xlsx")
    assert len(b2.read(tmp_path / "two.xlsx", sheet="some")) == 6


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


def test_a_delimiter_after_every_row_draws_no_notice():
    assert b2.read(io.StringIO("y,se\n1.5,0.2,\n\n2.5,0.3,\n0.5,0.4,\n")).notices == ()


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


def test_a_header_of_two_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [["study", "Result"], [None, "estimate", "se"], *TABLE.to_numpy()[:, :3].tolist()]:
        book.active.append(row)
    for merged in ("A1:A2", "B1:C1"):
        book.active.merge_cells(merged)
    book.save(tmp_path / "header.xlsx")
    text = io.StringIO("study,Result,,,\n" + CSV.removeprefix("study"))
    assert list(b2.read(tmp_path / "header.xlsx").groups) == list(b2.read(text).groups) == STUDIES


def test_single_precision_is_read_as_it_was_typed(tmp_path):
    typed = pd.DataFrame({"y": [0.3, -0.51, 1.7, 0.2], "se": [0.1, 0.1, 0.1, 0.3], "p": [0.01, 0.05, np.nan, 0.05]})
    single = typed.astype("float32")
    single.to_stata(tmp_path / "single.dta", write_index=False)
    single.to_parquet(tmp_path / "single.parquet")
    for source in (tmp_path / "single.dta", tmp_path / "single.parquet", single, typed.astype("Float32")):
        assert b2.read(source, where="p <= 0.05 and se <= 0.1").estimates.tolist() == [0.3, -0.51]
    assert (single.dtypes == "float32").all()


def test_a_partly_labelled_stata_column_draws_a_warning(tmp_path):
    table = pd.DataFrame({"y": [1.0, 2, 3], "se": 1.0, "year": [1990, -99, 2001]})
    table.to_stata(tmp_path / "codes.dta", write_index=False, value_labels={"year": {-99: "missing"}})
    with pytest.warns(b2.DataWarning, match="only some values .-99 = 'missing'"):
        assert b2.read(tmp_path / "codes.dta").frame["year"].tolist() == [1990, -99, 2001]
