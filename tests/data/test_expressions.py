"""Filters and formulas against an independent evaluation of random expressions, row by row."""

import datetime
import operator
import re

import numpy as np
import pandas as pd
import pytest
from helpers import CASES

import bayes2sre as b2

ROWS = 40
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# As R's manual lists them, weakest first.
STRENGTH = {
    "|": 1,
    "&": 2,
    "!": 3,
    **dict.fromkeys([*ORDER, "==", "!="], 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "%%": 7,
    "%in%": 7,
}
STRENGTH |= {"neg": 8, "^": 9}
DAYS = [datetime.date(2000, 1, 13) + datetime.timedelta(days=365 * k + 3 * k) for k in range(5)]


def table(seed, gaps):
    rng = np.random.default_rng(seed)
    pools = {"a": [0, 1], "b": [-2, 0, 1, 3], "x": [-1.5, 0.25, 2.0, 4.0], "c": ["US", "UK", "DE"], "d": DAYS}
    records = [
        {name: None if rng.random() < gaps else pool[rng.integers(len(pool))] for name, pool in pools.items()}
        for _ in range(ROWS)
    ]
    frame = pd.DataFrame(records).assign(y=rng.normal(size=ROWS), se=rng.uniform(0.5, 1, ROWS))
    return records, frame.assign(d=[row["d"] and row["d"].strftime("%d/%m/%Y") for row in records])


def pick(rng, options):
    return options[rng.integers(len(options))]


def number(rng, depth):
    if depth == 0:
        return pick(rng, [("column", "a"), ("column", "b"), ("column", "x"), ("constant", int(rng.integers(4)))])
    kind = pick(rng, [*ARITHMETIC, "+", "neg", "^", "%%", "logical", "logical"])
    if kind == "logical":
        return condition(rng, depth - 1)
    if kind in ("^", "%%"):
        return kind, number(rng, depth - 1), ("constant", int(rng.integers(2, 4)))
    return kind, *(number(rng, depth - 1) for _ in range(1 if kind == "neg" else 2))


def condition(rng, depth):
    kinds = ["number", "text", "date", "%in%"]
    if depth > 0:
        kinds += ["&", "|", "&", "|", "!", "number"]
    kind = pick(rng, kinds)
    if kind in "&|!":
        return kind, *(condition(rng, depth - 1) for _ in range(1 if kind == "!" else 2))
    if kind == "%in%":
        return kind, *pick(
            rng, [(("column", "c"), ("constant", ("US", "DE"))), (("column", "b"), ("constant", (0, 3)))]
        )
    if kind == "text":
        return pick(rng, ["==", "!="]), ("column", "c"), ("constant", pick(rng, ["US", "UK"]))
    if kind == "date":
        return pick(rng, [*ORDER, "==", "!="]), ("column", "d"), ("constant", pick(rng, DAYS))
    return pick(rng, [*ORDER, "==", "!="]), ("+", ("column", "b"), number(rng, depth)), number(rng, max(depth - 1, 0))


def spelled(node, above=0):
    """With no bracket that R would not need, but for those after a "!", which Stata binds more tightly."""
    kind, *parts = node
    if kind == "column":
        return parts[0]
    if kind == "constant":
        value = parts[0]
        return f"c{value!r}" if isinstance(value, tuple) else str(value) if isinstance(value, int) else f'"{value}"'
    strength = STRENGTH[kind]
    if kind in ("!", "neg"):
        text = f"!({spelled(parts[0])})" if kind == "!" else f"-{spelled(parts[0], strength)}"
    else:
        text = f"{spelled(parts[0], strength - (strength not in (4, 9)))} {kind} {spelled(parts[1], strength)}"
    return f"({text})" if strength <= above else text


def value_of(node, row, dialect):
    """In R, None is NA. In Stata a missing value is above every other, and counts as true."""
    kind, *parts = node
    if kind in ("column", "constant"):
        return row[parts[0]] if kind == "column" else parts[0]
    values = [value_of(part, row, dialect) for part in parts]
    if kind == "%in%":
        return values[0] in values[1]
    if kind in "&|" and any(value is not None and bool(value) == (kind == "|") for value in values):
        return kind == "|"
    if None in values and (dialect == "R" or STRENGTH[kind] > 4):
        return None
    if kind in "&|!":
        return not values[0] if kind == "!" else kind == "&"
    if STRENGTH[kind] == 4:
        keys = [(1, 0) if value is None else (0, value) for value in values]
        return (ORDER | {"==": operator.eq, "!=": operator.ne})[kind](*keys)
    return (ARITHMETIC | {"neg": operator.neg, "^": operator.pow, "%%": operator.mod})[kind](*values)


@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("seed", range(4))
def test_random_filters_select_the_rows_that_r_and_stata_do(seed, gaps):
    (records, frame), rng = table(seed, gaps), np.random.default_rng(seed)
    data = b2.read(frame)
    n_compared = 0
    for _ in range(120):
        node = condition(rng, 3)
        in_r, in_stata = (np.array([bool(value_of(node, row, d)) for row in records]) for d in ("R", "Stata"))
        try:
            subset = data.subset(spelled(node))
        except b2.DataError as error:
            assert "No rows are left" in str(error), spelled(node)
            assert not (in_r & in_stata).any(), spelled(node)
            continue
        found, agreed = data.rows.isin(subset.rows), in_r == in_stata
        assert (found == in_r)[agreed].all(), spelled(node)
        assert agreed.all() or any("There is no value of" in text for text in subset.notices), spelled(node)
        n_compared += 1
    assert n_compared > 90


@pytest.mark.parametrize("seed", range(4))
def test_random_terms_have_the_values_that_r_gives(seed):
    (records, frame), rng = table(seed, 0), np.random.default_rng(seed)
    data = b2.read(frame)
    n_compared = 0
    for _ in range(60):
        node = number(rng, 3)
        expected = np.array([value_of(node, row, "R") for row in records], dtype=float)
        if np.ptp(expected):
            fit = b2.fit_baseline(data, f"~ I({spelled(node)})", method="simple_mean")
            slope = np.polyfit(expected, frame.y, 1)[0]
            assert fit.summary()["estimate"].iloc[1] == pytest.approx(slope), spelled(node)
            n_compared += 1
    assert n_compared > 40


def test_conditions_add_up(assink, cli):
    where = "(year>0)+(pubstatus>0) == 1"
    assert cli("mom", "example:assink2016", "--where", where, "--json").json["n_estimates"] == 28
    slope = b2.fit_mom(assink, "~ I((year>0)+(pubstatus>0))").summary()["estimate"].iloc[1]
    assert slope == pytest.approx(-0.303, abs=5e-4)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ('c=="US" | c=="UK"', [2, 3, 4, 5]),
        ('a==1 & c=="US"', [2, 3]),
        ('!a & c ~= "UK"', [7]),
        ("a && !u || y > 1", [3, 7]),
        ('!c %in% c("US", "UK")', [6, 7]),
        ('inlist(c, "DE")', [6, 7]),
        ("c == ['DE']", [6, 7]),
        ("not a == 1 and c not in ('UK',)", [7]),
        ("0 < y <= 0.5", [2, 3, 5]),
        ("-y^2 < -1", [7]),
        ("2^-1 == y", [3]),
        ("(10 * y) %/% 1 %in% 4:9", [3, 4]),
        ("ifelse(a, y, -y) > 0.3", [3]),
        ("(10 * y) %in% c(1:3, 9)", [2, 4, 5]),
        ("u", [2, 5, 6]),
    ],
)
def test_the_forms_of_r_stata_and_python(where, rows):
    assert list(b2.read(CASES / "dummies.csv", where=where).rows) == rows


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        ("!y == 1", "!(a == b)"),
        ("y^2^3 > 0", "(a^b)^c"),
        ("y > 0 == 1", "(a > 0) == 1"),
        ("a == u == 0", "(a > 0) == 1"),
        ("y == NA", "is.na(x)"),
        ("a == 1 | 2", "x in [1, 2]"),
        ("a = 1", "write =="),
        ("y != .", "missing(x)"),
        ("a == c(0, 1)", "x in [1, 2]"),
        ("c > a", "Cannot compare"),
        ("c + 1 > 0", "holds text"),
        ("y", "must compare"),
    ],
)
def test_what_is_ambiguous_is_refused(where, advice):
    with pytest.raises(b2.DataError, match=re.escape(advice)):
        b2.read(CASES / "dummies.csv", where=where)


def test_a_row_that_a_missing_value_decides_is_named():
    data = b2.read(pd.DataFrame({"y": [1, 2, 3], "se": 1, "x": [1, None, 9], "c": ["a", "b", None]}))
    for where, rows, fate in [("not x > 5", [0], "left out"), ("x != 9", [0, 1], "kept"), ("x > 5", [2], "left out")]:
        with pytest.warns(b2.DataWarning, match=f"no value of 'x' in row 1, which the filter {fate}"):
            assert list(data.subset(where).rows) == rows
    for where, rows in [("x > 5 | missing(x)", [1, 2]), ("!is.na(x)", [0, 2]), ("c != ''", [0, 1])]:
        assert (list(data.subset(where).rows), data.subset(where).notices) == (rows, ())


def test_ordered_categories_compare_by_their_order():
    grade = pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True)
    assert list(b2.read(pd.DataFrame({"y": 1, "se": 1, "grade": grade}), where="grade >= 'mid'").rows) == [1, 2]


def test_a_condition_that_r_would_fit_as_two_categories_draws_a_notice(assink):
    with pytest.warns(b2.DataWarning, match=r"fitted as 1 or 0.*write C"):
        b2.fit_reml(assink, "~ 0 + I(year > 0)")
    assert b2.fit_reml(assink, "~ I(year > 0) * pubstatus").data.notices == ()
