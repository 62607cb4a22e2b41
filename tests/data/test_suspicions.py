"""Columns that are probably not what was said, and codes for missing values."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import BUNDLED, CASES, LITERATURES, dataset, shared_file

import bayes2sre as b2

BASE = pd.read_csv(CASES / "base.csv")


@pytest.mark.parametrize(
    ("role", "name", "said"),
    [
        *[("variance", name, "standard error") for name in ("sei", "SE PCC", "se_premium", "StdErr", "Std. Error")],
        *[("se", name, "variance") for name in ("vi", "var_y", "Sampling variance", "se2", "SE_squared")],
        ("se", "t_stat", "t-statistic"),
        ("se", "p-value", "p-value"),
        ("t", "se", "standard error"),
        ("se", "precision", "reciprocal"),
    ],
)
def test_a_name_that_says_otherwise(role, name, said):
    with pytest.warns(b2.DataWarning, match=f"its name says {said}"):
        b2.read(BASE.rename(columns={"sei": name}), **{role: name})


def test_a_neighbour_that_says_otherwise():
    with pytest.warns(b2.DataWarning, match="beside 'sei' it looks like a variance. If so, give variance='w'"):
        b2.read(BASE.assign(w=BASE.sei**2), se="w")


@pytest.mark.parametrize(
    ("role", "name"),
    [("se", "sqrt_vi"), ("se", "se_var"), ("se", "error"), ("variance", "se^2"), ("variance", "sq_se"), ("t", "b/se")],
)
def test_fitting_names_pass(role, name):
    column = BASE.yi / BASE.sei if role == "t" else BASE.sei
    assert b2.read(BASE.drop(columns="sei").assign(**{name: column}), **{role: name}).notices == ()


def test_ratios_that_were_not_logged(cli):
    assert "symmetric in logs" in cli("bias", CASES / "ratios.csv", "--estimate", "HR", "--no-sample").err
    with pytest.warns(b2.DataWarning, match="named like one"):
        b2.read(BASE.assign(OR=np.exp(BASE.yi)), estimate="OR")
    assert b2.read(BASE.assign(logOR=np.exp(BASE.yi)), estimate="logOR").notices == ()


@pytest.mark.parametrize("seed", range(20))
def test_rounded_limits_tell_ratios_from_positive_differences(seed):
    rng = np.random.default_rng(seed)
    centre, half = rng.uniform(0.6, 1.4, 12), rng.uniform(0.08, 0.25, 12)
    for limits, ratios in ((centre * np.exp([-half, 0 * half, half]), True), (centre + [-half, 0 * half, half], False)):  # noqa: RUF005
        notices = b2.read(pd.DataFrame(limits.T.round(2), columns=["lower", "y", "upper"])).notices
        assert any("symmetric in logs" in text for text in notices) == ratios


def test_a_missing_value_code_is_named_and_can_be_listed(cli):
    arguments = ["estimate", CASES / "missing-code.csv", "--formula", "~ age", "--json"]
    assert "-999 in rows 6, 22" in cli(*arguments).err
    for codes in ("-999", "age=-999", "-99,-999.0"):
        result = cli(*arguments, "--missing", codes)
        assert result.json["parameters"]["age"]["estimate"] == pytest.approx(-0.0023, abs=5e-5)
        assert "far from" not in result.err
    assert "lists '-99', which no cell holds" in result.err


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ("year", [9999]),
        ("year", [0]),
        ("year", [-99, -98]),
        ("age", [999]),
        ("age", [-1]),
        ("dummy", [9]),
        ("n", [-99]),
    ],
)
def test_other_codes(column, codes):
    rng = np.random.default_rng(0)
    frame = BASE.assign(age=rng.integers(20, 60, 45), dummy=rng.integers(2, size=45), n=rng.integers(30, 9000, 45))
    assert b2.fit_reml(b2.read(frame), f"~ {column}").data.notices == ()
    frame.loc[: len(codes) - 1, column] = codes
    with pytest.warns(b2.DataWarning, match=f"Column '{column}' has .*{codes[0]}.* in rows? 0"):
        b2.fit_reml(b2.read(frame), f"~ {column}")
    assert len(b2.fit_reml(b2.read(frame, missing={column: codes}), f"~ {column}").data) == 45 - len(codes)


def test_codes_may_be_words_and_spare_the_study_column():
    data = b2.read(io.StringIO("study;y;se\n99;1,5;1\n99;99,0;1\n3;nr;1\n3;2;1\n"), missing=[99, "NR"])
    assert (list(data.groups), data.dropped_rows) == ([99, 3], (3, 4))


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"])
def test_a_spreadsheets_errors_are_missing_in_text_too(error):
    data = b2.read(io.StringIO(f"y,se,x,kind\n1,{error},1,a\n2,1,{error},{error}\n3,1,2,b\n"))
    assert data.dropped_rows == (2,)
    assert data.frame[["x", "kind"]].isna().to_numpy().tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize("n_tiny", [1, 2, 30])
def test_standard_errors_that_are_rounded_zeros(n_tiny):
    with pytest.warns(b2.DataWarning, match="is tiny .* where='se > 2e-07'"):
        b2.read(BASE.assign(sei=BASE.sei.mask(BASE.index < n_tiny, 1e-7)))


@pytest.mark.parametrize("name", [*BUNDLED, "vsl"])
def test_nothing_fires_on_sound_data(name):
    data = dataset(name)
    assert ["errors grow with the values" in text for text in b2.fit_mom(data).warnings] == (
        [True] if name == "vsl" else []
    )
    for column in set(data.frame.select_dtypes("number").dropna(axis=1)) - set(data.columns.values()):
        assert b2.fit_baseline(data, f"~ `{column}`", method="wls").data.notices == ()


@pytest.mark.parametrize("name", LITERATURES)
def test_only_the_real_dust_is_noticed_in_the_literatures(name):
    notices = " ".join(b2.read(shared_file(f"literatures/{name}.csv")).notices)
    assert not any(words in notices for words in ("was read as the", "look like ratios", "far from its other"))
    assert name != "inflation" or "is tiny (down to 4" in notices


def test_long_identifiers_stay_apart(tmp_path):
    import pyarrow as pa
    import pyarrow.parquet as pq

    ids = [2**60, 2**60 + 1, None, 2**60 + 2, 2**60 + 2]
    pq.write_table(pa.table({"y": [1.0] * 5, "se": [1.0] * 5, "study": ids, "team": ids}), tmp_path / "t.parquet")
    data = b2.read(tmp_path / "t.parquet", drop_invalid=True)
    assert data.n_groups == data.frame.team.nunique() == 3
    with pytest.warns(b2.DataWarning, match="may have merged"):
        b2.read(pd.DataFrame({"y": 1, "se": 1, "study": np.array(ids, dtype=float)}), drop_invalid=True)


def test_a_column_that_no_sheet_has_is_called_missing(tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        for name in "AB":
            BASE.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(b2.DataError, match="None of the sheets 'A', 'B' .* no column 'paper'"):
        b2.read(tmp_path / "two.xlsx", group="paper")


def test_a_code_among_the_rows_to_predict_is_noticed():
    fit = b2.fit_reml(b2.read(CASES / "missing-code.csv", missing=[-999]), "~ age")
    with pytest.warns(b2.DataWarning, match="-999 in row 1"):
        fit.predict({"age": [40, -999]})
