"""Whatever is typed ends in a result or a DataError, and whatever is well formed is read with the right values."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE
from hypothesis import example, given, settings, strategies as st

import bayes2sre as b2
from bayes2sre.data.cells.numbers import NumberStyle, parse_numbers

CELLS = st.text("0123456789.,-+−eE$€()* '\u00a0%naNA\t\"²", max_size=9) | st.text(max_size=4)
# Each cell is written from its value, in a form that leaves the decimal mark beyond doubt.
FORMS = st.sampled_from(["{:.2f}", "{:.4e}", " {:+.1f} ", "{:,.2f}", "{:.4f}**", "${:.2f}"])
ROWS = st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(0.1, 1e4), FORMS), min_size=1, max_size=6)


def unless_refused(function, *arguments, **options):
    """The result, or None for a DataError. Each test says which of its inputs must not be refused."""
    try:
        return function(*arguments, **options)
    except b2.DataError:
        return None


def value_of(text):
    return float(text.strip(" $*").replace(",", ""))


@example(["12", "(7)", "word"], None)
@given(st.lists(CELLS, min_size=1, max_size=5), st.sampled_from([None, ".", ","]))
def test_any_cells_give_numbers_or_a_data_error(cells, decimal):
    column = pd.Series(cells, name="x")
    parsed = unless_refused(parse_numbers, column, NumberStyle(column.to_frame(), decimal), brackets=True)
    if parsed is None:  # Only a decimal mark that is in doubt is a reason to refuse.
        assert decimal is None
        assert set("".join(cells)) & set(".,．，")
    else:
        assert np.isnan(parsed.values[parsed.non_numeric]).all()


@given(st.lists(CELLS, max_size=4), st.floats(-1e6, 1e6), FORMS)
def test_a_number_is_read_whatever_stands_beside_it(others, value, form):
    column = pd.Series([form.format(value), *others], name="x")
    parsed = parse_numbers(column, NumberStyle(column.to_frame(), "."))
    assert (parsed.values[0], parsed.non_numeric[0]) == (value_of(column[0]), False)


@given(st.floats(-1e12, 1e12), st.sampled_from(["{:,.2f}", "{:.5e}", "${:,.4f}", "{:+.1f}**"]), st.booleans())
def test_formatted_numbers_read_back(value, form, swapped):
    text = form.format(value)
    column = pd.Series([text.translate(str.maketrans(",.", ".,")) if swapped else text])
    assert parse_numbers(column, NumberStyle(column.to_frame())).values[0] == value_of(text)


@example("y,se", [["1", "2.5"], ["2.5", "1"]], ",", False)
@given(
    st.sampled_from(["study,y,se,x", "y,se", "y,t_stat,x,x", "y,lower,upper", "", "Title\ny,vi,study"]),
    st.lists(st.lists(CELLS | st.sampled_from(["1", "2.5", "a", ""]), max_size=5), max_size=6),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_any_table_gives_data_or_a_data_error(header, rows, delimiter, drop):
    text = "\n".join([header.replace(",", delimiter), *(delimiter.join(row) for row in rows)])
    data = unless_refused(b2.read, io.StringIO(text), drop_invalid=drop)
    if header == "y,se" and rows and all(len(row) == 2 and set(row) <= {"1", "2.5"} for row in rows):
        assert data is not None
        assert data.estimates.tolist() == [float(row[0]) for row in rows]
    if data is not None:
        assert np.isfinite(data.estimates).all()
        assert (data.standard_errors > 0).all()


@given(
    ROWS,
    st.sampled_from(",;\t|"),
    st.booleans(),
    st.sampled_from(["", "Table 1\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([bytes, gzip.compress]),
)
def test_every_well_formed_table_is_read_with_its_values(rows, delimiter, decimal_comma, title, encoding, pack):
    cells = [(form.format(estimate), form.format(se)) for estimate, se, form in rows]
    marks = str.maketrans(",.", ".," if decimal_comma else ",.")
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(["study", "y", "se"])
    writer.writerows([f"Müller {row}", y.translate(marks), se.translate(marks)] for row, (y, se) in enumerate(cells))
    data = b2.read(io.BytesIO(pack((title + text.getvalue()).encode(encoding))))
    assert data.estimates.tolist() == [value_of(y) for y, _ in cells]
    assert data.standard_errors.tolist() == [value_of(se) for _, se in cells]
    assert data.groups.tolist() == [f"Müller {row}" for row in range(len(rows))]


@example(b"1,2\n", b"y,se\n")
@given(st.binary(max_size=200), st.sampled_from([b"", b"PK\x03\x04", b"PAR1", b"<stata_dta>", b"\xff\xfe", b"y,se\n"]))
def test_any_bytes_give_data_or_a_data_error(content, start):
    data = unless_refused(b2.read, io.BytesIO(start + content))
    assert data is None or len(data) > 0
    if start + content == b"y,se\n1,2\n":
        assert data is not None
        assert (data.estimates.tolist(), data.standard_errors.tolist()) == ([1], [2])


@example(["se", "+", "method"])
@given(
    st.lists(
        st.sampled_from([*"+-*:/()~`{}|^.,'01 ", "se", "method", "I(", "C(", "log(", "**", "==", "gdp growth"]),
        max_size=9,
    )
)
def test_any_formula_gives_a_fit_or_a_data_error(parts):
    fit = unless_refused(b2.fit_baseline, b2.read(TABLE), "~" + "".join(parts), method="fixed_effect", vcov="model")
    assert fit is None or len(fit.summary()) > 0
    if set(terms := "".join(parts).split("+")) <= {"se", "method", "gdp growth"}:
        assert fit is not None
        assert len(fit.summary()) == 1 + len(set(terms))


TERMS = {
    "se": TABLE["se"],
    "log(se)": np.log(TABLE["se"]),
    "gdp growth": TABLE["gdp growth"],
    "I(`gdp growth` ** 2)": TABLE["gdp growth"] ** 2,
    "C(method)": TABLE["method"] == "ols",
    "se:gdp growth": TABLE["se"] * TABLE["gdp growth"],
}


@settings(max_examples=40)
@given(st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=3, unique=True))
def test_every_well_formed_formula_gives_the_weighted_least_squares_coefficients(terms):
    fit = b2.fit_baseline(b2.read(TABLE), "~ " + " + ".join(terms), method="fixed_effect", vcov="model")
    x, se = np.column_stack([np.ones(len(TABLE)), *(TERMS[term] for term in terms)]), TABLE["se"].to_numpy()
    expected = np.linalg.lstsq(x / se[:, None], TABLE["estimate"] / se, rcond=None)[0]
    assert sorted(fit.summary()["estimate"]) == pytest.approx(sorted(expected))
