import io

import numpy as np
import pandas as pd
import pytest
from helpers import CASES

import bayes2sre as b2

FRAME = pd.read_csv(CASES / "dates.csv")
DATES = pd.to_datetime(FRAME.date, format="%d/%m/%Y")
SPELLINGS = [
    "%d/%m/%Y", "%m/%d/%Y", "%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%m/%d/%y", "%d %B %Y",
    "%B %d, %Y", "%d%b%Y", "%d-%b-%y", "%A, %B %dth, %Y", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00:00Z", "%Y年%m月%d日",
    "%m/%d/%Y 12:00:00 AM", "%b. %d %Y",
]  # fmt: skip
PERIODS = ["%Y-%m", "%m/%Y", "%B %Y", "%b-%y", "%Ym%m", "%YQ1", "Q1 %Y"]


def written(kind, folder):
    frame, path = FRAME.assign(date=DATES), folder / "table"
    if kind == "frame":
        return frame
    if kind == "excel":
        frame.to_excel(path := path.with_suffix(".xlsx"), index=False)
    elif kind.startswith("parquet"):
        forms = {"parquet": DATES, "parquet days": DATES.dt.date, "parquet zoned": DATES.dt.tz_localize("Asia/Tokyo")}
        frame.assign(date=forms[kind]).to_parquet(path)
    elif kind.startswith("stata"):
        frame.to_stata(path, convert_dates={"date": kind[-2:]}, write_index=False, version=118)
    else:
        frame.assign(date=DATES.dt.strftime(kind)).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    "kind",
    [
        *SPELLINGS,
        *PERIODS,
        "frame",
        "excel",
        "parquet",
        "parquet days",
        "parquet zoned",
        "stata td",
        "stata tc",
        "stata tm",
    ],
)
def test_dates_filter_and_make_a_trend(kind, tmp_path):
    source = written(kind, tmp_path)
    for where in ("date >= '01/01/2010'", "date > '31 Dec 2009'", "year(date) >= 2010", "'2010-01-01' <= date"):
        assert list(b2.read(source, where=where).estimates) == list(FRAME.yi[FRAME.year >= 2010])
    data = b2.read(source)
    with pytest.warns(b2.DataWarning, match=r"trend in years; write C\(date\)"):
        fit = b2.fit_reml(data, "~ date")
    by_year = b2.fit_reml(data, "~ year")
    assert fit.summary().loc["date", "estimate"] == pytest.approx(by_year.summary().loc["year", "estimate"], rel=1e-3)
    predicted = fit.predict({"date": ["2005-03-15", pd.Timestamp("2005-03-15"), "15 March 2005"]})["estimate"]
    days_later = 73 if "Q1" in kind else 14 if kind in (*PERIODS, "stata tm") else 0  # A period is its first day.
    expected = by_year.predict({"year": 2005 + days_later / 365})["estimate"].item()
    assert list(predicted) == pytest.approx([expected] * 3, abs=1e-4)
    assert len(b2.fit_baseline(data, "~ C(date)", method="wls").summary()) == 12


def test_the_case_as_reported(cli):
    result = cli("estimate", CASES / "dates.csv", "--where", "date >= '01/01/2010'", "--json").json
    assert (result["n_estimates"], round(result["pooled"]["estimate"], 4)) == (18, 0.33)


def test_statas_yearly_dates_are_years(tmp_path):
    data = b2.read(written("stata ty", tmp_path), where="date >= 2010")
    assert list(data.frame.date) == list(FRAME.year[FRAME.year >= 2010])


def dated(*cells, **options):
    return b2.read(pd.DataFrame({"y": np.arange(len(cells)), "se": 1, "date": cells}), **options)


def test_day_and_month_are_never_guessed():
    cells = ("01/02/2010", "03/01/2010", "05/06/2011")
    with pytest.raises(b2.DataError, match="could be 2 January 2010 or 1 February 2010.*date_order='dmy'"):
        dated(*cells, where="date > '2010-01-15'")
    with pytest.raises(b2.DataError, match="could be"):
        b2.fit_reml(dated(*cells), "~ date")
    assert list(dated(*cells, where="date > '2010-01-15'", date_order="dmy").rows) == [0, 2]
    assert list(dated(*cells, where="date > '01/15/2010'", date_order="mdy").rows) == [1, 2]
    assert list(dated(*cells, where="date == '03/01/2010'").rows) == [1]
    with pytest.raises(b2.DataError, match="'01/02/2010' could be"):
        b2.read(CASES / "dates.csv", where="date >= '01/02/2010'")


def test_the_whole_column_settles_the_order_for_a_subset(tmp_path):
    data = dated("01/02/2010", "03/01/2010", "05/06/2011", "25/06/2011", where="y < 3")
    b2.fit_bayes(data, "~ date", engine="exact").save(tmp_path / "fit.nc")
    for rows in (data, b2.load(tmp_path / "fit.nc").data):
        assert list(rows.subset("month(date) == 1").rows) == [1]


@pytest.mark.parametrize("bad", ["31/02/2010", "01/13/2010", "unknown"])
def test_a_cell_that_is_no_date_is_named(bad):
    with pytest.raises(b2.DataError, match=f"'{bad}' in row 2"):
        dated("13/01/2010", "14/01/2010", bad, where="date > '2000-01-01'")


def test_dates_subtract_to_days_and_are_not_numbers():
    cells = ("2010-01-01", "2010-01-31", None)
    assert list(dated(*cells, where="date - as.Date('2010-01-01') == 30").rows) == [1]
    assert list(dated(*cells, where="date + 30 > '2010-02-15'").rows) == [1]
    with pytest.raises(b2.DataError, match=r"year\(date\) >= 2010"):
        dated(*cells, where="date >= 2010")


def test_other_text_stays_text():
    seasons = b2.read(io.StringIO("y,se,date\n" + "1,1,2009-10\n2,1,2010-11\n4,1,2011-12\n" * 2))
    assert len(b2.fit_baseline(seasons, "~ date", method="wls").summary()) == 3
    sources = dated(*["OECD", "census", "May 2011"] * 2)
    assert len(b2.fit_baseline(sources, "~ date", method="wls").summary()) == 3
    with pytest.warns(b2.DataWarning, match="letter by letter"):
        dated("15 mars 2010", "2 avril 2009", where="date > '1 juin 2009'")


def test_the_trend_is_plotted_in_years():
    ax = b2.plots.moderator(b2.fit_reml(b2.read(CASES / "dates.csv"), "~ date"), "date")
    assert ax.lines[-1].get_xdata()[[0, -1]] == pytest.approx([1995.2, 2020.2], abs=0.01)


@pytest.mark.parametrize(
    ("cell", "day"),
    [
        ("15Jan2003:10:00:00", "2003-01-15"),
        ("2003-01-15 10:00:00 CET", "2003-01-15"),
        ("Wed Jan 15 10:00:00 2003", "2003-01-15"),
        ("2003:02", "2003-02-01"),
        ("3Q2003", "2003-07-01"),
        ("2003h2", "2003-07-01"),
        ("2003w3", "2003-01-15"),
    ],
)
def test_the_spellings_of_other_programs(cell, day):
    assert len(dated(cell, cell, where=f"as.Date(date) == '{day}'")) == 2


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("03-01-15", "13-06-01"), "If the year comes first, give date_order='ymd'"),
        ((pd.Timestamp("2010-03-01"), "15/01/2010"), "day and month swapped"),
        (("1899-12-30", "2010-01-15", "2011-01-15"), "'1899-12-30' in row 0, far from its other dates"),
    ],
)
def test_doubtful_dates_draw_a_warning_when_used(cells, message):
    assert dated(*cells).notices == ()
    with pytest.warns(b2.DataWarning, match=message):
        dated(*cells, where="year(date) > 1800")


def test_date_categories_are_matched_in_any_spelling():
    data = b2.read(CASES / "dates.csv")
    predicted = b2.fit_baseline(data, "~ C(date)", method="simple_mean").predict({"date": ["2011-03-15", DATES[0]]})
    assert list(predicted["estimate"]) == pytest.approx([FRAME.yi[FRAME.year == 2011].mean()] * 2)
    with pytest.raises(b2.DataError, match="no elasticity"):
        b2.fit_reml(data, "~ date").elasticity("date")
