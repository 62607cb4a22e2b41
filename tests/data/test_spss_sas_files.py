"""The date formats, encodings and sizes of SPSS and SAS files."""

import io
import re
import warnings
from datetime import date

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import ROOT

import bayes2sre as b2
from bayes2sre.data import limits
from bayes2sre.data.reading import readstat_files

FILES = ROOT / "tests" / "files"
TABLE = pd.DataFrame({"study": ["a", "a", "b"], "yi": [0.05, -0.37, 0.5], "sei": [0.1, 0.2, 0.3]})
SPSS_DAY, SAS_DAY = ((date(2010, 4, 1) - origin).days for origin in (date(1582, 10, 14), date(1960, 1, 1)))
MIDNIGHT, MORNING = "2010-04-01 00:00:00", "2010-04-01 10:30:00"


@pytest.fixture
def written(tmp_path):
    def write(writer, table, **options):
        writer(table, str(tmp_path / "table"), **options)
        return (tmp_path / "table").read_bytes()

    return write


def read(content, **options):
    return b2.read(io.BytesIO(content), **options)


def without_row_count(sav):
    """SPSS may leave the count out of the header."""
    return sav[:80] + b"\xff" * 4 + sav[84:]


@pytest.mark.parametrize(
    ("writer", "formats", "stored", "expected"),
    [
        (pyreadstat.write_sav, "DATE11 ADATE10 EDATE10 JDATE7 SDATE10 MOYR8 QYR8 WKYR10", SPSS_DAY * 86400, MIDNIGHT),
        (pyreadstat.write_sav, "DATETIME20 YMDHMS19", SPSS_DAY * 86400 + 37800, MORNING),
        (pyreadstat.write_sav, "TIME8 DTIME11", 37800, "10:30:00"),
        (pyreadstat.write_sav, "WKDAY3 MONTH3 DOLLAR8.2 F8.2", 4, 4),
        (pyreadstat.write_por, "DATE11 MOYR8", SPSS_DAY * 86400, MIDNIGHT),
        (
            pyreadstat.write_xport,
            "YEAR4. MONYY7. WORDDATE18. WORDDATX. DATE9. YYQ6. YYQRD. YYMMN6. MMYYS7. YYMON. QTR. MONNAME. JULIAN7. "
            "WEEKV. DOWNAME. YYMMDD10. DDMMYYP10. E8601DA10. NLDATE20. EURDFDE9. year4.",
            SAS_DAY,
            MIDNIGHT,
        ),
        (
            pyreadstat.write_xport,
            "DATETIME20.1 DTDATE9. DTMONYY. DTYEAR. E8601DZ. NLDATM.",
            SAS_DAY * 86400 + 37800,
            MORNING,
        ),
        (pyreadstat.write_xport, "TIME8. HHMM. TOD.", 37800, "10:30:00"),
        (pyreadstat.write_xport, "BEST12. COMMA8.2 YEARFMT. DAYS.", 2010, 2010),
    ],
)
def test_display_formats(written, writer, formats, stored, expected):
    by_column = {f"D{position}": name for position, name in enumerate(formats.split())}
    table = TABLE.assign(**{column: [stored, np.nan, stored] for column in by_column})
    frame = read(written(writer, table, variable_format=by_column)).frame
    assert {name: frame[column].iloc[0] for column, name in by_column.items()} == dict.fromkeys(
        formats.split(), expected
    )
    assert frame[list(by_column)].iloc[1].isna().all()


def test_months_are_dates():
    data = b2.read(FILES / "month-year.sav", where="year(d) <= 2011")
    assert data.frame["d"].tolist() == ["2010-01-01 00:00:00", "2011-01-01 00:00:00"]


def test_a_transport_file_in_latin1():
    with pytest.warns(b2.DataWarning, match="was read as cp1252"):
        assert b2.read(FILES / "latin1.xpt").groups[0] == "Müller"
    with warnings.catch_warnings(action="error"):
        assert b2.read(FILES / "latin1.xpt", encoding="latin_1").groups[0] == "Müller"
        assert b2.read(FILES / "latin1.xpt", encoding="cp1251").groups[0] == "Mьller"


def test_an_spss_file_that_is_not_in_the_encoding_it_declares(written):
    table = TABLE.assign(study=["JosQ", "JosQ", "b"], annQe=[1, 2, 1])
    content = written(pyreadstat.write_sav, table, variable_value_labels={"annQe": {1: "QtQ", 2: "hiver"}})
    for placeholder in (b"JosQ", b"annQe", b"QtQ"):
        content = content.replace(placeholder, placeholder.replace(b"Q", b"\xe9"))
    for encoding in (None, "cp1252"):
        data = read(content, encoding=encoding)
        assert (data.groups[0], data.frame["année"].tolist()) == ("José", ["été", "hiver", "été"])


def test_the_declared_encoding_serves_where_the_stated_one_does_not_fit():
    assert b2.read(FILES / "labels.sav", encoding="ascii").groups[0] == "Müller"


def test_a_portable_file(written):
    content = written(pyreadstat.write_por, TABLE)
    for variant in (content, content.replace(b"\r\n", b"\n")):
        data = read(variant)
        assert (data.estimates.tolist(), data.standard_errors.tolist()) == (TABLE.yi.tolist(), TABLE.sei.tolist())
        assert list(data.groups) == TABLE.study.tolist()
    with pytest.raises(b2.DataError, match="truncated or damaged"):
        read(content.rstrip(b"Z\r\n")[:-4])


def test_letters_that_a_portable_file_loses(written):
    content = written(pyreadstat.write_por, TABLE.assign(study=["Muller", "Muller", "b"]))
    with pytest.warns(b2.DataWarning, match="letters that a portable file cannot hold"):
        read(content.replace(b"Muller", b"M\xfcller"))


@pytest.mark.parametrize(
    ("start", "cause"), [(b"**COMPRESSED** " * 5, "PROC CPORT"), (b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15", "password")]
)
def test_files_that_cannot_be_read_name_the_cause(start, cause):
    with pytest.raises(b2.DataError, match=cause):
        read(start + bytes(100))


def test_names_that_a_transport_file_cuts_to_one(written, monkeypatch):
    monkeypatch.setattr(readstat_files, "_COLUMNS_AT_ONCE", 2)
    table = TABLE.assign(moderat1=[1, 2, 3], other=0, moderat2=[7, 8, 9], moderat3=[4, 5, 6])
    content = re.sub(rb"moderat\d", b"moderato", written(pyreadstat.write_xport, table, file_format_version=5))
    frame = read(content).frame
    assert frame[["moderato (1)", "other", "moderato (3)"]].to_numpy().T.tolist() == [[1, 2, 3], [0, 0, 0], [4, 5, 6]]
    names = pyreadstat.read_xport(io.BytesIO(content), metadataonly=True)[1].column_names
    if len(set(names)) == len(names):
        assert frame["moderato (2)"].tolist() == [7, 8, 9]
    else:  # An older pyreadstat gives the second and the third the same name.
        with pytest.raises(b2.DataError, match="Save it under another name"):
            read(content, group="moderato (2)")


def test_the_rows_of_a_transport_file_are_counted_from_its_size(written, monkeypatch):
    content = written(pyreadstat.write_xport, pd.concat([TABLE] * 100))
    monkeypatch.setattr(limits, "MAX_ROWS", 300)
    assert len(read(content)) == 300
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    monkeypatch.setattr(readstat_files, "MAX_ROWS", 100)
    with pytest.raises(b2.DataError, match=r"Too many rows.*at least (29\d|300)"):
        read(content)


@pytest.mark.parametrize("edit", [bytes, without_row_count])
@pytest.mark.parametrize("compression", ["compress", "row_compress"])
def test_the_text_of_a_compressed_file_is_bounded(written, monkeypatch, compression, edit):
    for module in (limits, readstat_files):
        monkeypatch.setattr(module, "MAX_FILE_BYTES", 100_000)
    table = pd.concat([TABLE] * 100)
    full, padded = (
        edit(written(pyreadstat.write_sav, table.assign(note=notes), **{compression: True}))
        for notes in ("a" + " " * 998 + "z", ["a" * 1000] + ["b"] * 299)
    )
    assert len(full) < 100_000
    with pytest.raises(b2.DataError, match="Too many bytes in the unpacked file"):
        read(full)
    assert read(padded).frame["note"].tolist() == ["a" * 1000] + ["b"] * 299
    monkeypatch.setattr(readstat_files, "MAX_PADDED_TEXT_BYTES", 200_000)
    with pytest.raises(b2.DataError, match="Too many bytes in text columns"):
        read(padded)
