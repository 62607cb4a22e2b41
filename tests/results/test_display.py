"""Printed figures are rounded to their uncertainty."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from bayes2sre.text.rounding import p_value, rounder, share, with_interval
from bayes2sre.text.tables import text_table


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ((8.5432, 1.04, 6.6123, 10.7049), "8.5 (6.6 to 10.7)"),
        ((-0.00731, 0.0124, -0.0316, 0.0171), "-0.007 (-0.032 to 0.017)"),
        ((-0.0004, 0.1, -0.2, 0.2), "0.00 (-0.20 to 0.20)"),
        ((8_543_210.0, 1.04e6, 6_612_345.0, 10_704_999.0), "8,500,000 (6,600,000 to 10,700,000)"),
        ((3.21e-9, 1e-9, 1.25e-9 + 1e-11, 5.17e-9), "3.2e-09 (1.3e-09 to 5.2e-09)"),
    ],
)
def test_intervals(row, text):
    assert with_interval(pd.Series(row, ["estimate", "se", "lower", "upper"])) == text


@given(st.floats(-1e4, 1e4), st.integers(-20, 20), st.floats(1, 10))
def test_rounding_never_loses_a_tenth_of_a_standard_error(z, power, size):
    se = size * 10.0**power
    assert abs(float(rounder(z * se, se)(z * se).replace(",", "")) - z * se) <= 0.1001 * se


def test_probabilities_never_round_to_certainty():
    assert [p_value(p) for p in (1e-9, 0.0012, 0.0496, 0.5)] == ["< 0.001", "0.001", "0.050", "0.50"]
    assert [share(p) for p in (0, 0.001, 0.434, 0.999, 1)] == ["0%", "< 1%", "43%", "> 99%", "100%"]


def test_rows_share_their_decimals_only_when_they_are_about_as_precise():
    def estimates(errors):
        lines = text_table(pd.DataFrame({"estimate": np.pi, "se": errors})).splitlines()
        return [line.split()[1] for line in lines[1:]]

    assert estimates([0.45, 0.55]) == ["3.14", "3.14"]
    assert estimates([0.002, 0.55]) == ["3.1416", "3.1"]


def test_json_keeps_every_digit(cli, exact):
    assert cli("fit", "example:assink2016", "--engine", "exact", "--json").json["pooled"]["estimate"] == pytest.approx(
        exact.pooled()["estimate"], rel=1e-12
    )


def test_a_lopsided_ratio_keeps_two_figures_at_its_lower_limit():
    assert with_interval(pd.Series({"estimate": 90.0, "lower": 1.41, "upper": 5700.0})) == "90 (1.4 to 5,700)"
    assert with_interval(pd.Series({"estimate": 8.1e-24, "lower": 3e-60, "upper": 2e13})).startswith("8.1e-24 (3.0e-60")
