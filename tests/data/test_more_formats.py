"""SPSS, SAS, OpenDocument and R files, packed files, and headers that are awkward."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import CASES, ROOT

import bayes2sre as b2
from bayes2sre.data import limits

FILES, BASE = ROOT / "tests" / "files", pd.read_csv(CASES / "base.csv")
CSV = (CASES / "base.csv").read_bytes()


def fitted(data):
    return b2.fit_mom(data, "~ year + kind").summary().to_numpy()


def assert_is_base(data):
    assert fitted(data) == pytest.approx(fitted(b2.read(BASE)), rel=1e-12, nan_ok=True)


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def open_document(rows, repeats=1):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    padding = '<table:table-cell table:number-columns-repeated="1000"/>'
    row = f'<table:table-row table:number-rows-repeated="{repeats}">{{}}{padding}</table:table-row>'
    body = "".join(row.format("".join(map(cell, values))) for values in rows)
    body += f'<table:table-row table:number-rows-repeated="1048000">{padding}</table:table-row>'
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    sheet = f'<office:spreadsheet><table:table table:name="data">{body}</table:table></office:spreadsheet>'
    content = f"<office:document-content {spaces}><office:body>{sheet}</office:body></office:document-content>"
    mimetype = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(**{"mimetype": mimetype, "content.xml": content, "META-INF/manifest.xml": "<manifest/>"})


@pytest.mark.parametrize("name", ["base.rds", "base.RData", "base.sas7bdat.gz"])
def test_files_that_r_wrote(name):
    assert_is_base(data := b2.read(FILES / name))
    assert len(data.subset("date >= '2010-01-01'")) == (BASE.year >= 2010).sum()
    assert data.frame["count"].isna().tolist() == [True] + [False] * 44


def test_spss_labels_and_missing_values(tmp_path):
    coded = BASE.assign(kind=BASE.kind.map({"a": 1, "b": 2, "c": 3}), age=[99] + [40] * 44)
    options = {"variable_value_labels": {"kind": {1: "a", 2: "b", 3: "c"}}, "missing_ranges": {"age": [99]}}
    for compress in (False, True):
        pyreadstat.write_sav(coded, str(tmp_path / "t.sav"), compress=compress, **options)
        assert_is_base(data := b2.read(tmp_path / "t.sav"))
        assert data.frame["age"].isna().sum() == 1


def test_sas_transport_and_open_document(tmp_path):
    pyreadstat.write_xport(BASE, str(tmp_path / "t.xpt"))
    assert_is_base(b2.read(tmp_path / "t.xpt"))
    assert_is_base(b2.read(io.BytesIO(open_document([["A title"], BASE.columns, *BASE.values.tolist()]))))


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda text: zipped(**{"a/t.csv": text, "README.txt": "", "__MACOSX/a/._t.csv": ""}),
    ],
)
def test_packed_files(pack, monkeypatch):
    assert_is_base(b2.read(io.BytesIO(pack(CSV))))
    with pytest.raises(b2.DataError, match="damaged"):
        b2.read(io.BytesIO(pack(CSV)[:-30]))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(b2.DataError, match="Too many bytes"):
        b2.read(io.BytesIO(pack(CSV + b"\n" * 10_000)))


def test_an_archive_of_several_tables_needs_a_choice():
    archive = zipped(**{"one.csv": b"a,b\n1,2\n", "two.rds": (FILES / "base.rds").read_bytes()})
    with pytest.raises(b2.DataError, match="several tables: 'one.csv', 'two.rds'"):
        b2.read(io.BytesIO(archive))
    assert_is_base(b2.read(io.BytesIO(archive), sheet="two.rds"))
    with pytest.raises(b2.DataError, match="no table in it"):
        b2.read(io.BytesIO(zipped(**{"paper.pdf": b""})))


def test_small_files_that_unfold_without_limit():
    for source in (FILES / "huge.rds", io.BytesIO(open_document([["y", "se"], [1, 1]], repeats=10**8))):
        with pytest.raises(b2.DataError, match="Too many cells"):
            b2.read(source)


def test_cut_files_are_refused(tmp_path):
    pyreadstat.write_sav(BASE, str(tmp_path / "t.sav"))
    pyreadstat.write_xport(BASE, str(tmp_path / "t.xpt"))
    whole = [(tmp_path / name).read_bytes() for name in ("t.sav", "t.xpt")]
    for content in whole + [gzip.decompress((FILES / name).read_bytes()) for name in ("base.rds", "base.sas7bdat.gz")]:
        with pytest.raises(b2.DataError, match="truncated or damaged"):
            b2.read(io.BytesIO(content[: 7 * len(content) // 10 + 1]))


def test_row_names():
    expected = BASE.drop(2)
    unquoted = (FILES / "row-names.txt").read_text().replace('"', "")
    for source in (FILES / "row-names.txt", io.StringIO(unquoted), io.StringIO(unquoted.replace(" ", ","))):
        data = b2.read(source)
        assert (data.estimates.tolist(), list(data.groups)) == (expected.yi.tolist(), expected.study.tolist())
    with pytest.raises(b2.DataError, match="more fields"):  # These are decimal commas.
        b2.read(io.StringIO("id,y,se\n1,0,5,1\n2,1,5,2\n3,2,5,1\n"))


def test_one_of_two_columns_with_a_header():
    text = "study,b,se,x,se,x\n" + "".join(f"s{k // 2},{k % 3},{k + 1},{k},{k + 2},{k * k}\n" for k in range(8))
    with pytest.raises(b2.DataError, match=r"'se \(1\)', 'se \(2\)'"):
        b2.read(io.StringIO(text), "b", "se")
    data = b2.read(io.StringIO(text), "b", "se (2)", "study")
    assert data.standard_errors.tolist() == list(np.arange(8) + 2)
    assert b2.fit_mom(data, "~ `x (2)`")._design.matrix[:, 1].tolist() == list(np.arange(8) ** 2)
    with pytest.raises(b2.DataError, match=r"'x \(1\)', 'x \(2\)'"):
        b2.fit_mom(data, "~ x")
