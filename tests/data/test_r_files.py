"""Files that R wrote give the same table as their export to CSV. `tests/files/make.R` writes them."""

import gzip
import io
import lzma
import shutil
import subprocess
import time
import tracemalloc
import warnings

import pandas as pd
import pytest
from helpers import ROOT

import bayes2sre as b2
from bayes2sre.data import limits
from bayes2sre.data.cells.column_types import type_column
from bayes2sre.data.columns import Request
from bayes2sre.data.reading import r_serialization
from bayes2sre.data.reading.opening import FileOptions, OpenedTable

FILES = ROOT / "tests" / "files"
SMALL, TABLE = pd.read_csv(FILES / "small.csv"), pd.read_csv(FILES / "r-table.csv")
DATES = ("date", "idate", "berlin", "los_angeles", "posix_zone", "broken_down")


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


def read_quietly(source, **options):
    with warnings.catch_warnings(action="error"):
        return b2.read(source, **options)


def assert_same_fit(source, table, formula):
    found, expected = (b2.fit_mom(b2.read(each), formula).summary() for each in (source, table))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12)


def assert_is_classes_csv(source):
    found, expected = read_quietly(source).frame, b2.read(FILES / "classes.csv").frame
    assert list(found) == list(expected)
    expected["difftime"] = [1.5, 2, None, 4] * 2  # R exports "1.5 weeks".
    expected["date"] += " 00:00:00"
    expected["idate"] += " 00:00:00"
    for name in expected:
        assert cells(found[name]) == pytest.approx(cells(expected[name]), abs=1e-8), name  # R exports 8 decimals.
    assert list(found["factor"].cat.categories) == ["low", "high", "unused"]


@pytest.mark.parametrize(
    "name", [".rds", "-version-2.rds", "-xz.RData", "-native.rds", "-ascii.rds", "-hexadecimal.RData"]
)
def test_columns_of_every_class_in_every_format(name):
    assert_is_classes_csv(io.BytesIO((FILES / f"classes{name}").read_bytes()))


def test_an_ascii_save_from_windows():
    content = gzip.decompress((FILES / "classes-hexadecimal.RData").read_bytes())
    assert_is_classes_csv(io.BytesIO(content.replace(b"\n", b"\r\n")))


@pytest.mark.parametrize("column", DATES)
def test_dates_and_times_stay_in_their_year(column):
    found, expected = (
        b2.read(FILES / name, where=f"year({column}) == 2010") for name in ("classes.rds", "classes.csv")
    )
    assert found.estimates.tolist() == expected.estimates.tolist()
    assert found.estimates[0] == 0.1  # This row is at midnight on 1 January.


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="Windows cannot change a process's time zone.")
def test_times_with_no_zone_are_local(monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "CET-1")
            time.tzset()
            assert b2.read(FILES / "awkward.rds").frame["local"].iloc[0] == "2010-01-01 00:00:00"
    finally:
        time.tzset()


@pytest.mark.parametrize("name", ["scaled-column.rds", "na-level.rds", "latin1.rds", "workspace.RData"])
def test_ordinary_files_are_not_called_damaged(name):
    assert_same_fit(FILES / f"r-{name}", TABLE, "~ age")


def test_a_missing_code_is_no_age_and_labels_are_categories():
    path = FILES / "r-missing-code.rds"
    is_missing = b2.read(path).frame["age"].isna().to_numpy()
    assert is_missing[:10].nonzero()[0].tolist() == [1, 8]
    assert_same_fit(path, TABLE[~is_missing], "~ age")
    assert b2.fit_mom(b2.read(path), "~ age").summary().loc["age"].iloc[0] == pytest.approx(-0.0002, abs=5e-5)
    designs = ["rct", "cohort", "survey"]
    labelled = TABLE.assign(design=pd.Categorical(pd.Index(designs).repeat(8), designs))
    assert_same_fit(FILES / "r-labelled.rds", labelled, "~ design")


@pytest.mark.parametrize("name", ["labels.rds", "labels.sav", "labels.zsav"])
def test_labels_and_missing_values_are_the_same_from_r_and_spss(name):
    with pytest.warns(b2.DataWarning) as caught:
        frame = b2.read(FILES / name).frame
    assert cells(frame["design"]) == ["cohort", "rct", "survey", None] * 2
    assert list(frame["design"].cat.categories) == ["rct", "cohort", "survey"]
    assert cells(frame["age"]) == [40, None, 50, None, None, 60, 45, 55]
    assert cells(frame["arm"]) == ["drug", "placebo", None, "drug"] * 2
    assert cells(frame["sex"]) == ["female", "male", None, None] * 2
    assert (cells(frame["score"]), cells(frame["site"])) == (list(range(1, 9)), ["a", "b"] * 4)
    score, site = (str(warning.message) for warning in caught)
    assert "(1 = 'worst'), and was read as numbers" in score
    assert "(a = 'Aarhus'), so its codes were kept" in site


def test_study_identifiers():
    path = FILES / "awkward.rds"
    with pytest.raises(b2.DataError, match="blank in row 8"):
        b2.read(path, group="deferred")
    names = ["1", "1", "0.3", "1e+05", "123456.7", "0.333333333333333", "1e-05"]
    assert list(b2.read(path, group="deferred", drop_invalid=True).groups) == names
    assert list(b2.read(path, group="long").groups) == [str(2**53 + row // 2) for row in range(8)]


def test_two_columns_of_one_name():
    data = b2.read(FILES / "awkward.rds")
    assert cells(data.frame["x (1)"]) == list(range(1, 9))
    assert cells(data.frame["x (2)"]) == [row**2 for row in range(1, 9)]
    with pytest.raises(b2.DataError, match="More than one column is called 'x'"):
        b2.fit_mom(data, "~ x")


def test_a_column_of_lists_is_an_error_only_if_it_is_used():
    data = read_quietly(path := FILES / "awkward.rds")
    assert data.estimates.tolist() == SMALL.yi.tolist()
    assert cells(data.frame["scalars"]) == [1, 2, None, None, 5, 6, 7, 8]
    for use in (
        lambda: b2.fit_mom(data, "~ lists"),
        lambda: b2.read(path, group="lists"),
        lambda: b2.read(path, estimate="models"),
        lambda: b2.read(path, where="lists > 1"),
    ):
        with pytest.raises(b2.DataError, match="holds lists"):
            use()


def test_text_in_a_code_page():
    with pytest.warns(b2.DataWarning, match="was read as cp1252"):
        guessed = b2.read(path := FILES / "latin1.rds")
    for frame in (guessed.frame, read_quietly(path, encoding="latin-1").frame):
        assert cells(frame["study"]) == cells(frame["marked"]) == cells(frame["mismarked"]) == SMALL.study.tolist()
        assert (cells(frame["level"]), cells(frame["âge"])) == (["Müller", "José"] * 4, list(range(1, 9)))
    cyrillic = b2.read(path, encoding="cp1251").frame.iloc[0]
    assert (cyrillic["study"], cyrillic["marked"]) == ("Mьller", "Müller")
    for encoding, message in {"utf-8": "is not utf-8", "klingon": "not a known text encoding"}.items():
        with pytest.raises(b2.DataError, match=message):
            b2.read(path, encoding=encoding)


def test_a_table_among_objects_of_every_type():
    data = read_quietly(path := FILES / "workspace.RData")
    assert data.frame.to_dict("list") == SMALL.to_dict("list")
    assert b2.read(path, sheet="tables$first").estimates.tolist() == SMALL.yi[:4].tolist()
    with pytest.raises(b2.DataError, match="no data frame 'data'. Did you mean 'dat'"):
        b2.read(path, sheet="data")


def test_a_cut_file_is_called_damaged():
    workspace = lzma.decompress((FILES / "workspace.RData").read_bytes())
    for content in (workspace, gzip.decompress((FILES / "classes-ascii.rds").read_bytes())):
        for end in (30, len(content) // 3, len(content) - 3):
            with pytest.raises(b2.DataError, match="truncated or damaged"):
                b2.read(io.BytesIO(content[:end]))


def test_a_table_that_is_too_long_is_refused_before_it_is_converted():
    content = lzma.decompress((FILES / "workspace.RData").read_bytes())
    tracemalloc.start()
    try:
        with pytest.raises(b2.DataError, match="Too many rows.*6,000,000"):
            b2.read(io.BytesIO(content), sheet="too_long")
        assert tracemalloc.get_traced_memory()[1] < 6_000_000  # Its one column would take four times as much.
    finally:
        tracemalloc.stop()


@pytest.mark.long
def test_a_small_file_of_six_million_rows(monkeypatch):
    monkeypatch.delattr("bayes2sre.data.reading.r_columns._convert")  # No column may be converted.
    with pytest.raises(b2.DataError, match="Too many rows.*6,000,000"):
        b2.read(FILES / "long.rds")


@pytest.mark.parametrize(("limit", "message"), [("MAX_R_OBJECTS", "R objects"), ("MAX_R_DEPTH", "levels of nested")])
def test_limits_on_objects(monkeypatch, limit, message):
    monkeypatch.setattr(r_serialization, limit, 1000)
    with pytest.raises(b2.DataError, match=f"Too many {message}"):
        b2.read(FILES / "workspace.RData")


def test_a_long_label_is_not_copied_to_every_row(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 5000)
    with pytest.raises(b2.DataError, match="Too many bytes"):
        b2.read(SMALL.assign(study=pd.Categorical(["a" * 1000, "b" * 1000] * 4)))


EXPORT_METADAT = """
if (!requireNamespace("metadat", quietly = TRUE)) quit(status = 77)
for (name in data(package = "metadat")$results[, "Item"]) {
  set <- getExportedValue("metadat", name)
  tables <- if (is.data.frame(set)) list(set) else Filter(is.data.frame, set)
  for (k in seq_along(tables)) {
    saveRDS(tables[[k]], paste0(name, "-", k, ".rds"))
    write.csv(tables[[k]], paste0(name, "-", k, ".csv"), row.names = FALSE, fileEncoding = "UTF-8")
  }
}
"""


@pytest.mark.long
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed.")
def test_every_table_of_metadat_equals_its_export(tmp_path):
    (tmp_path / "export.R").write_text(EXPORT_METADAT)
    if subprocess.run(["Rscript", "export.R"], cwd=tmp_path, check=False).returncode == 77:
        pytest.skip("metadat is not installed.")
    paths, no_roles = sorted(tmp_path.glob("*.rds")), Request({}, named_only=True)
    assert len(paths) > 50
    for path in paths:
        found, expected = (OpenedTable.of(each, no_roles, FileOptions()) for each in (path, path.with_suffix(".csv")))
        assert [name for name in found.table if name != "row names"] == list(expected.table)
        for name in expected.table:
            ours, theirs = (cells(type_column(each.table[name], each.style)[0]) for each in (found, expected))
            exported = [pytest.approx(cell, rel=1e-13) if isinstance(cell, float) else cell for cell in theirs]
            assert ours == exported, (path.name, name)
