"""Formulas and filters."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, CSV, TABLE, random_frame
from scipy.interpolate import BSpline, CubicSpline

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
    formulas = [f"~ `{name}`", f"~ I(`{name}` + 0)"]
    if name.isalpha():
        formulas.append(f"~ {name}")
    for formula in formulas:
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


def test_the_forms_that_refuse_code_accept_an_ordinary_expression():
    data = b2.read(TABLE)
    for formula in ("~ I(se + 1)", "~ {se + 1}", "~ C(method, Sum)"):
        assert len(b2.fit_mom(data, formula).covariance) > 1
    assert len(data.subset("(se + 1) > 0")) == len(data)


def test_a_mistyped_value_in_a_formula_draws_a_notice():
    with pytest.warns(b2.DataWarning, match="In the formula, no row has method 'IV'"):
        b2.fit_mom(b2.read(TABLE), "~ I(method in ['IV', 'iv'])")


def test_a_filter_on_a_mistyped_value_is_not_silent(cli):
    with pytest.warns(b2.DataWarning, match="no row has method 'IV'. Did you mean 'iv'"):
        b2.read(TABLE, where="method != 'IV'")
    with pytest.raises(b2.DataError, match="without quotes"):
        b2.read(TABLE, where="se != '300'")
    both = ["--where", "se > 200 or se < 0", "--where", "method == 'iv'"]
    assert cli("mom", "-", *both, "--json", stdin=CSV.encode()).json["n_estimates"] == 5


@pytest.fixture
def lettered():
    rng = np.random.default_rng(0)
    columns = {name: rng.uniform(1, 2, 30) for name in ("y", "se", "a", "b", "x2", "a-b", "c d")}
    return b2.read(pd.DataFrame(columns))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("~ 1/se", "I(1/se)"),
        ("~ a / 1000", "I(a / 1000)"),
        ("~ a-2000", "I(a-2000)"),
        ("~ se*se", "I(se ** 2)"),
        ("~ a + `c d`:c d", "I(`c d` ** 2)"),
        ("~ log(a)^2", "I(log(a) ** 2)"),
        ("~ a-b", "`a-b`"),
        ("~ a - x2", "I(a - b)"),
        ("~ .", "List the moderators"),
    ],
)
def test_arithmetic_outside_a_call_is_not_taken_for_another_model(lettered, formula, advice):
    with pytest.raises(b2.DataError, match=re.escape(advice)):
        b2.fit_mom(lettered, formula)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ a - 1", 1),
        ("~ I(a^2)", 2),
        ("~ -1 + x2 + 0", 1),
        ("~ 1 + a*b - a:b", 3),
        ("~ (a + b + x2)**2", 7),
        ("~ x2:a + log(a):log(b)", 3),
        ("~ I(a - c d) + I(1e-3 / b) + `a-b`", 4),
        ("~ np.log(a) + {b / 2}", 3),
    ],
)
def test_ordinary_formula_operators_still_work(lettered, formula, columns):
    assert len(b2.fit_baseline(lettered, formula, method="wls").summary()) == columns


@pytest.mark.parametrize(("by_variance", "by_se"), [("~ vi", "~ I(se ** 2)"), ("~ sqrt(vi) + year", "~ se + year")])
def test_the_variance_column_gives_the_same_correction_as_se(assink, by_variance, by_se):
    fit, expected = b2.fit_mom(assink, by_variance), b2.fit_mom(assink, by_se)
    assert fit.pooled().to_numpy() == pytest.approx(expected.pooled().to_numpy())
    at_error = expected.predict({"se": 0.5, "year": 1}).to_numpy()
    for new in ({"vi": 0.25}, {"se": 0.5}):
        assert fit.predict(new | {"year": 1}).to_numpy() == pytest.approx(at_error)


def least_squares(data, formula):
    return b2.fit_baseline(data, formula, method="simple_mean", vcov="model")


def test_names_that_differ_in_punctuation_are_centred_apart():
    frame = random_frame(0).assign(**{"%male": lambda f: 50 + 9 * f.x, "#male": lambda f: 900 + 80 * np.sin(f.index)})
    fit = least_squares(b2.read(frame), "~ I(center(`%male`) * center(`#male`))")
    product = (frame["%male"] - frame["%male"].mean()) * (frame["#male"] - frame["#male"].mean())
    expected = np.polyval(np.polyfit(product, frame.y, 1), product)
    assert fit.predict(frame[:5])["estimate"].to_numpy() == pytest.approx(expected[:5])


def test_splines_span_what_scipys_do():
    data = b2.read(CASES / "base.csv")
    year = data.frame.year.to_numpy()
    knots = np.quantile(np.unique(year), np.linspace(0, 1, 4))
    edges = [year.min()] * 4 + [2003, 2010] + [year.max()] * 4
    for formula, basis in [
        ("~ cr(year, df=4)", CubicSpline(knots, np.eye(4), bc_type="natural")(year)),
        ("~ 0 + cr(year, df=4)", CubicSpline(knots, np.eye(4), bc_type="natural")(year)),
        ("~ bs(year, knots=[2003, 2010])", BSpline.design_matrix(year, edges, 3).toarray()),
        ("~ bs(year, knots=c(2010, 2003))", BSpline.design_matrix(year, edges, 3).toarray()),
    ]:
        expected = basis @ np.linalg.lstsq(basis, data.estimates)[0]
        assert least_squares(data, formula).predict(data.frame)["estimate"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("contrast", ["Sum", "Sum()", "contr.sum"])
def test_sum_contrasts_centre_on_the_mean_of_the_categories(contrast):
    data = b2.read(CASES / "base.csv")
    intercept = least_squares(data, f"~ C(kind, {contrast})").summary().loc["Intercept", "estimate"]
    assert intercept == pytest.approx(data.frame.groupby("kind").yi.mean().mean())


@pytest.mark.parametrize(
    "formula", ["~ 0 + kind:arm", "~ kind * arm", "~ C(arm, Sum) * kind", "~ kind * I(arm == 'x')"]
)
def test_an_empty_cell_is_left_out_with_a_notice(formula):
    data = b2.read(CASES / "empty-cell.csv")
    with pytest.warns(b2.DataWarning, match="No row has"):
        fit = least_squares(data, formula)
    means = data.frame.groupby(["kind", "arm"]).yi.mean().reset_index()
    assert len(fit.summary()) == len(means) == 5
    assert fit.predict(means)["estimate"].to_numpy() == pytest.approx(means.yi)
    with pytest.raises(b2.DataError, match="no fitted row has such a combination"):
        fit.predict({"kind": list("aabbcc"), "arm": list("xyxyxy")})
    assert b2.plots.moderator(fit, "kind").lines


def test_each_dependent_set_is_named():
    sets = "'Intercept', 'a', 'b' determine one another; 'Intercept', 'u', 'v' determine one another. 2 columns must go"
    with pytest.raises(b2.DataError, match=sets):
        b2.fit_mom(b2.read(CASES / "dummies.csv"), "~ a + b + u + v")
