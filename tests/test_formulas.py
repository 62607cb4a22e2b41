"""Formulas and filters."""

import pytest
from helpers import CSV, TABLE

import bayes2sre as b2


def test_a_word_does_not_turn_a_moderator_into_a_factor():
    data = b2.read(TABLE.assign(n=["1", "2"] * 4 + ["two", "2"]))
    with pytest.raises(b2.DataError, match=r"'two' in row 8.*C\(n\)"):
        b2.fit_mom(data, "~ n")
    assert len(b2.fit_mom(data, "~ C(n)").covariance) == 3


@pytest.mark.parametrize(
    "name", ["mean", "sigma", "rho", "scale", "C", "beta", "lambda", "a b", "größe", "x.1", "1st/2nd (%)"]
)
def test_awkward_names_in_formulas(name):
    data = b2.read(TABLE.rename(columns={"gdp growth": name}))
    expected = b2.fit_mom(b2.read(TABLE), "~ gdp growth").summary().to_numpy()
    for formula in [f"~ `{name}`", f"~ I(`{name}` + 0)", *[f"~ {name}"] * name.isalpha()]:
        assert b2.fit_mom(data, formula).summary().to_numpy() == pytest.approx(expected, nan_ok=True)


def test_a_mask_in_another_order_is_matched_by_label():
    mask = TABLE.sort_values("se")["estimate"] > 1000
    assert b2.read(TABLE).subset(mask).estimates.tolist() == [1234.5, 2100.75, 1500.0, 3000.0]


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


def test_a_filter_on_a_mistyped_value_is_not_silent(cli):
    with pytest.warns(b2.DataWarning, match="no row has method 'IV'. Did you mean 'iv'"):
        b2.read(TABLE, where="method != 'IV'")
    with pytest.raises(b2.DataError, match="without quotes"):
        b2.read(TABLE, where="se != '300'")
    both = ["--where", "se > 200 or se < 0", "--where", "method == 'iv'"]
    assert cli("mom", "-", *both, "--json", stdin=CSV.encode()).json["n_estimates"] == 5
