"""No option is ignored silently, and advice fits the interface."""

import re

import pandas as pd
import pytest
from helpers import CASES

import bayes2sre as b2

BASE = CASES / "base.csv"
PYTHON_TERMS = (
    r"\bfit_[a-z]+\b|prior_sensitivity|\b(vcov|engine|within|group|direction|mechanism|drop_invalid)=|_accept"
)


@pytest.mark.parametrize(
    "line",
    [
        "estimate --ci-level 0.9",
        "mom --group study --group kind",
        "mom --rho 0.1 --rho=0.2",
        "mom --cluster study --group kind",
        "mom --replicates 50",
        "mom --seed 4",
        "mom --no-group --rho 0.2",
        "mom --no-group --within free",
        "mom --no-group --fill-down",
        "mom --date-order dmy",
        "estimate --method wls --rho 0.2",
        "estimate --method trim_fill --within free",
        "estimate --method selection_ml --rho 0.2",
        "estimate --method selection_ml --replicates 20",
        "estimate --method selection_ml --no-monotone",
        "fit --engine exact --tune 10",
        "fit --engine auto --target-accept 0.99",
        "fit --engine exact --draws 10",
        "fit --engine exact --no-group --rho 0.2",
        "compare --engine exact --chains 2",
        "bias --no-sample --draws 10",
        "sensitivity --rho 0,0.5 --tune 10",
        "sensitivity --rho estimate",
    ],
)
def test_an_option_without_effect_draws_a_warning(cli, line):
    command, *options = line.split()
    flag = [word for word in options if word.startswith("--")][-1].split("=")[0].replace("no-monotone", "monotone")
    warnings = cli(command, BASE, *options, "--json").json["warnings"]
    assert [text for text in warnings if text.startswith(flag) and "effect" in text], warnings


@pytest.mark.parametrize(
    "line", ["mom --vcov bootstrap --seed 1", "bias --no-sample --rho 0.3 --within free", "sensitivity --no-group"]
)
def test_options_that_matter_draw_none(cli, line):
    command, *options = line.split()
    result = cli(command, BASE, *options)
    assert "effect:" not in result.out + result.err


def test_python_names_the_argument():
    data = b2.read(BASE)
    for name, run in {
        "delimiter": lambda: b2.read(pd.read_csv(BASE), delimiter=";"),
        "max_iterations": lambda: b2.fit_mom(data, max_iterations=5),
        "estimator": lambda: b2.fit_trim_fill(data, variant="published", estimator="R0"),
        "target": lambda: b2.fail_safe_n(data, target=0.1),
        "selection.weights": lambda: b2.selection_sweep(
            data, selection=b2.StepSelection(weights=[1, 0.5]), weights=[1]
        ),
    }.items():
        with pytest.warns(b2.DataWarning, match=f"^{name} has no effect"):
            run()


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("mom dummies.csv --rho estimate", 2),
        ("mom dummies.csv --estimate y --se se", 0),
        ("fit dummies.csv --engine exact", 0),
        ("fit dummies.csv --engine exact --within free", 2),
        ("fit dummies.csv --mechanism censor --within free", 2),
        ("fit dummies.csv --target-accept 2", 2),
        ("bias base.csv --no-sample --direction negative", 0),
        ("estimate base.csv --method trim_fill", 0),
    ],
)
def test_the_command_line_advises_flags(cli, line, status):
    command, file, *options = line.split()
    result = cli(command, CASES / file, *options, status=status)
    assert re.search(r"--[a-z]|bayes2sre [a-z]", result.err)
    assert not re.search(PYTHON_TERMS, result.out + result.err)


def test_python_advises_no_flags():
    assert "--" not in str(
        b2.publication_bias(b2.read(BASE, estimate="yi", se="sei"), direction="negative", sample=False)
    )


def test_the_report_advises_flags_and_keeps_the_level(cli, tmp_path):
    cli("report", CASES / "one-vague-study.csv", "--no-sample", "--level", 0.8, "--output", tmp_path / "r.html")
    text = re.sub(r"<style.*?</style>|<[^>]*>", " ", (tmp_path / "r.html").read_text(encoding="utf-8"), flags=re.S)
    assert all(words in text for words in ("cut to zero", "--method reml", "80% interval", "10%", "90%"))
    assert not re.search(rf"{PYTHON_TERMS}|95%|97\.5%|19 times", text)


@pytest.mark.parametrize(
    "line",
    [
        "mom",
        "estimate",
        "fit --engine exact",
        "compare --engine exact",
        "bias --no-sample",
        "sensitivity --influence",
        "sweep",
    ],
)
def test_level(cli, line, tmp_path):
    command, *options = line.split()
    widths = {}
    for level in (0.95, 0.5):
        out = cli(command, BASE, *options, "--level", level, "--export", tmp_path / "t.csv").out
        row = pd.read_csv(tmp_path / "t.csv").iloc[0]
        widths[level] = row["upper"] - row["lower"]
    assert widths[0.5] / widths[0.95] == pytest.approx(0.6745 / 1.96, abs=0.03)
    assert "75%" in out
    assert not re.search(r"95%|97\.5%", out)


def test_level_in_json(cli):
    assert cli("mom", BASE, "--level", 0.9, "--json").json == b2.fit_mom(b2.read(BASE)).to_dict(0.9)
    assert "--level must lie" in cli("mom", BASE, "--level", 90, status=2).err
