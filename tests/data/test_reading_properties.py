"""Whatever is typed ends in a result or a DataError."""

import contextlib
import io

import numpy as np
import pandas as pd
from helpers import TABLE
from hypothesis import given
from hypothesis import strategies as st

import bayes2sre as b2
from bayes2sre.data.cells.numbers import NumberStyle, parse_numbers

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
