"""Scenarios, marginal means and contrasts that cannot occur, or at which the formula is undefined."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, shared_file

import bayes2sre as b2
from bayes2sre.errors import caught_notices

TABLE = pd.read_csv(CASES / "derived-columns.csv")
YEAR, DOSE = TABLE.year, TABLE.dose


def fitted(formula, table=TABLE, **columns):
    return b2.fit_baseline(b2.read(table.assign(**columns)), formula, method="wls", vcov="model")


def warned(ask, *arguments):
    with caught_notices() as notices:
        ask(*arguments)
    return " ".join(map(str, notices))


def test_a_square_made_in_the_table(cli):
    arguments = "estimate", CASES / "derived-columns.csv", "--method", "reml", "--scenario", "year=max", "--json"
    assert "'year2' follows from 'year'" in cli(*arguments, "--formula", "~ year + year2").err
    right = cli(*arguments, "--formula", "~ year + I(year^2)")
    assert right.json["scenarios"]["year=max"]["estimate"] == pytest.approx(0.51, abs=0.005)
    assert not right.err


def test_dummies_made_in_the_table():
    data = b2.read(TABLE)
    fit = b2.fit_reml(data, "~ t_b + t_c")
    for ask in (fit.marginal_means, fit.contrasts):
        assert "'t_b' and 't_c' exclude each other" in warned(ask, "t_b")
    assert "exclude each other" in warned(fit.scenario, {"t_b": 1, "t_c": 1})
    assert not warned(fit.scenario, [{"t_b": 1, "t_c": 0}, {"t_b": 0}])
    assert fit.scenario({"t_b": 1, "t_c": 0})["estimate"] == pytest.approx(0.582, abs=5e-4)
    assert b2.fit_reml(data, "~ type").marginal_means("type")["estimate"]["b"] == pytest.approx(0.582, abs=5e-4)


@pytest.mark.parametrize(
    ("source", "function", "advice"),
    [
        ("year", lambda x: (x - 2003) ** 2 / 100, "I(year^2)"),
        ("dose", np.log, "log(dose)"),
        ("dose", lambda x: np.round(np.log10(x), 2), "'made'"),
        ("dose", np.sqrt, "sqrt(dose)"),
        ("dose", lambda x: 1 / x, "I(1 / dose)"),
        ("dose", lambda x: (x - 30) ** 3, "I(dose^3)"),
        ("dose", lambda x: np.exp(x / 20), "'made'"),
        ("year", lambda x: 1 * (x > 2005), "'made' follows from 'year'"),
    ],
)
def test_columns_that_follow_from_one_other(source, function, advice):
    fit = fitted(f"~ {source} + made + t_b", made=function(TABLE[source]))
    words = warned(fit.marginal_means, source)
    assert "follows from" in words and advice in words
    assert "follows from" in warned(fit.marginal_means, "made")
    top, bottom = TABLE[source].max(), TABLE[source].min()
    assert "follows from" in warned(fit.scenario, {source: top, "made": function(bottom)})
    assert not warned(fit.scenario, [{source: "max", "made": function(top)}, {source: "mean"}, {"t_b": 1}])


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("labels", [["low", "high"], ["low", "mid", "high"], ["low", *"abcdefghijkl", "high"]])
def test_a_factor_of_bins(labels, as_text):
    bins = pd.qcut(DOSE, len(labels), labels=labels)
    fit = fitted("~ dose + bins + t_b", bins=bins.astype(str) if as_text else bins)
    assert "'bins' follows from 'dose'" in warned(fit.scenario, {"bins": "low", "dose": "max"})
    for column in ("bins", "dose"):
        assert "'bins' follows from 'dose'" in warned(fit.marginal_means, column)
    assert not warned(fit.scenario, [{"bins": "low", "dose": "min"}, {"bins": "high", "dose": "max"}, {"t_b": 1}])


@pytest.mark.parametrize("coding", [{"a": "a", "b": "b", "c": "c"}, {"a": 1, "b": 3, "c": 2}])
@pytest.mark.parametrize(("yes", "no"), [("yes", "no"), ("conifer", "other"), (1, 0)])
def test_a_factor_that_excludes_values_of_another_column(coding, yes, no):
    kind = pd.Series(np.resize(list("abc"), len(TABLE)))
    flag = np.where((kind == "b") & (TABLE.index % 5 > 0), yes, no)
    fit = fitted("~ C(kind) + flag", kind=kind.map(coding), flag=flag)
    for category in "ac":
        words = warned(fit.scenario, {"kind": coding[category], "flag": yes})
        assert words.count("cannot occur") == 1 and f"flag = {yes}" in words
    assert "stays at its average" in warned(fit.marginal_means, "kind")
    possible = [("a", no), ("b", no), ("b", yes)]
    assert not warned(fit.scenario, [{"kind": coding[category], "flag": value} for category, value in possible])


def test_a_factor_nested_in_another():
    country = TABLE.study % 9
    fit = fitted("~ country + dose:region", country="c" + country.astype(str), region="r" + (country // 3).astype(str))
    assert "no row has both country = c0" in warned(fit.scenario, {"country": "c0", "region": "r1"})
    assert not warned(fit.scenario, {"country": "c0", "region": "r0"})


def test_factors_with_cells_that_are_empty_by_chance_draw_no_warning():
    rng, study = np.random.default_rng(0), TABLE.study.to_numpy()
    columns = {name: rng.choice(list("abcd"), 30, p=[0.5, 0.3, 0.1, 0.1])[study] for name in "fgh"}
    assert (pd.crosstab(columns["f"], columns["g"]) == 0).any(axis=None)
    fit = fitted("~ f + g + h + dose + t_b", **columns)
    assert [name for name in (*columns, "dose", "t_b") if warned(fit.marginal_means, name)] == []


def test_a_square_of_three_values():
    level = TABLE.study % 3 - 1
    assert "follows from" in warned(fitted("~ a + b", a=level, b=level**2).marginal_means, "a")


@pytest.mark.parametrize(
    ("first", "second"),
    [(DOSE, YEAR), (DOSE - DOSE.mean(), TABLE.t_b), (TABLE.study % 2, TABLE.t_b), (TABLE.t_b, np.log(DOSE))],
)
def test_products_made_in_the_table(first, second):
    fit = fitted("~ a + b + ab + t_c", a=first, b=second, ab=first * second)
    for column in ("a", "b", "ab"):
        assert "'ab' follows from 'a' and 'b'" in warned(fit.marginal_means, column)
    assert "follows" not in warned(fit.scenario, {"a": "max", "b": "max", "ab": first.max() * second.max()})
    assert "follows" not in warned(fit.scenario, {"a": "max", "ab": first.max() * second.mean()})


def test_products_with_a_category_the_standard_error_or_a_column_outside_the_formula():
    for formula in ("~ dose + type + made", "~ dose + made"):
        assert "'made' follows from" in warned(fitted(formula, made=DOSE * TABLE.t_b).marginal_means, "dose")
    fit = fitted("~ se + t_b + made", made=TABLE.sei * TABLE.t_b)
    assert "'made' follows from" in warned(fit.scenario, {"t_b": 1})
    assert not warned(fit.scenario, {"t_b": 1, "made": 0})


def test_dummies_in_words_and_dummies_that_imply_each_other():
    words = {name: TABLE[f"t_{name}"].map({0: "no", 1: "yes"}) for name in "bc"}
    fit = fitted("~ b + c", TABLE[["study", "yi", "sei"]], **words)
    assert "exclude each other" in warned(fit.marginal_means, "b")
    fit = fitted("~ treated + t_b", treated=TABLE.t_b + TABLE.t_c)
    assert "every row with t_b = 1 has treated = 1" in warned(fit.scenario, {"t_b": 1})


def test_ordinary_moderators_draw_no_warning():
    rng, study = np.random.default_rng(0), TABLE.study.to_numpy()
    columns = {f"rare{k}": 1 * (rng.random(30) < 0.25)[study] for k in range(6)}
    columns |= {f"x{k}": rng.lognormal(0, 2, 30)[study] for k in range(3)}
    columns["close"] = DOSE + rng.normal(0, 1, len(DOSE))
    names = [*columns, "dose", "year", "type"]
    fit = fitted(f"~ se + {' + '.join(names)}", **columns)
    assert [name for name in names if warned(fit.marginal_means, name)] == []


@pytest.mark.long
def test_the_sets_of_dummies_in_a_published_table():
    data = b2.read(shared_file("competition.xlsx"), "PCC", "SE PCC", "IDStudy")
    names = list(data.frame.columns[4:])
    fit = b2.fit_baseline(data, "~ " + " + ".join(f"`{name}`" for name in names), method="wls", vcov="model")
    # The measures of stability and of competition, the country groups and the estimators.
    assert [name for name in names if warned(fit.marginal_means, name)] == names[1:21]


def test_a_value_at_which_the_formula_is_undefined_is_named():
    fit = fitted("~ log(dose) * t_b")
    for ask in (
        lambda: fit.marginal_means("dose", [0, 10]),
        lambda: fit.contrasts("dose", [10, 0]),
        lambda: fit.scenario({"dose": 0}),
        lambda: fit.predict({"dose": [5, 0], "t_b": [1, 1]}),
    ):
        with pytest.raises(b2.DataError, match=r"at dose = 0, where 'log\(dose\)' is infinite.* from 1 to 93") as error:
            ask()
        assert "row" not in str(error.value)
    with pytest.raises(b2.DataError, match="Give 'se' a value above 0"):
        fitted("~ log(se) + dose").predict({"dose": 1})


def test_a_studys_rows_count_once_even_if_they_are_fitted_as_independent():
    table = pd.concat([TABLE] * 5, ignore_index=True)
    data = b2.read(table.assign(a=1 * (table.study < 4), b=1 * (table.study > 24)), group=False)
    fit = b2.fit_baseline(data, "~ a + b + t_b + t_c", method="wls")
    assert not warned(fit.marginal_means, "a")
    assert "exclude each other" in warned(fit.marginal_means, "t_b")
