import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import random_frame, run_python, shared_file, with_levels

import bayes2sre as b2
from bayes2sre.catalogue import BY_NAME

EXAMPLE = "example:assink2016"


@pytest.fixture
def file(tmp_path):
    random_frame(0).assign(r=0.3, kind=lambda f: f.study.str[-1] < "4").to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def test_mom_json(cli):
    result = cli(
        "mom", shared_file("vsl.csv"), "--estimate", "vsl", "--se", "se", "--group", "study", "--vcov", "CR0", "--json"
    ).json
    assert (result["n_estimates"], result["n_groups"]) == (88, 18)
    assert [text.endswith("read the table with --link log.") for text in result["warnings"]] == [True]
    assert result["parameters"]["Intercept"]["se"] == pytest.approx(0.901, abs=5e-4)
    assert result["parameters"]["sigma_eta"] == {
        "estimate": pytest.approx(2.728, abs=5e-4),
        "se": None,
        "lower": None,
        "upper": None,
    }


def test_fit_mirrors_python_and_saves(cli, file, tmp_path):
    options = [
        "--formula",
        "~ I(x >= 0)",
        "--rho",
        "r",
        "--prior",
        "sigma_eta=HalfNormal(sigma=2)",
        "--prior",
        "I(x >= 0)=Normal(0, 1)",
    ]
    result = cli(
        "fit", file, *options, "--where", "se < 0.9", "--seed", 3, "--output", tmp_path / "fit.nc", "--json"
    ).json
    priors = {"sigma_eta": "HalfNormal(2)", "I(x >= 0)": "Normal(0, 1)"}
    assert (
        result
        == b2.fit_bayes(b2.read(file, where="se < 0.9"), "~ I(x >= 0)", rho=0.3, priors=priors, random_seed=3).to_dict()
    )
    assert cli("load", tmp_path / "fit.nc", "--json").json == result


def test_compare_and_demo_print_both_estimates(cli):
    out = cli(
        "compare", shared_file("vsl.csv"), "--estimate", "vsl", "--se", "se", "--group", "study", "--engine", "exact"
    ).out
    assert all(words in out for words in ("8.0 (", "7.9 (", "between-study sd", "estimate = 'vsl'"))
    assert "0.39 (0.10)" in cli("demo").out
    ranked = cli("compare", EXAMPLE, "--steps", "0.025", "--funnel", "--engine", "exact", "--seed", 0, "--json").json
    assert set(ranked["loo"]) == {"bayes", "selection", "pet", "peese"}


def test_selection_options(cli, assink):
    counts = np.histogram(assink.estimates / assink.standard_errors, [-99, -1.959964, 1e-12, 99])[0].tolist()
    result = cli(
        "fit",
        EXAMPLE,
        "--steps",
        "0.025,0.5",
        "--direction",
        "negative",
        "--mechanism",
        "censor",
        "--draws",
        200,
        "--json",
    )
    assert result.json["selection"] == {
        "direction": "negative",
        "mechanism": "censor",
        "steps": [0.025, 0.5],
        "counts": counts,
    }
    assert "point the other way" in result.err
    assert any("point the other way" in text for text in result.json["warnings"])
    assert 0 < cli("sweep", EXAMPLE, "--value", 0.1, "--json").json["threshold"] < 1


def test_sensitivity_and_bias(cli, tmp_path):
    assert cli("sensitivity", EXAMPLE).out.rstrip().endswith("standard errors.")
    result = cli("sensitivity", EXAMPLE, "--rho", "0,0.9", "--priors", "--influence", "--json").json
    assert {row["rho"] for row in result["table"]} == {0, 0.9}
    assert len(result["influence"]["table"]) == 17
    bias = cli("bias", EXAMPLE, "--no-sample", "--export", tmp_path / "bias.csv", "--json").json
    assert bias["estimates"]["Selection, study (Bayesian)"]["note"] == "Not run. Sampling was skipped."
    assert pd.read_csv(tmp_path / "bias.csv", index_col=0).loc["PET", "estimate"] == pytest.approx(
        bias["estimates"]["PET"]["estimate"]
    )


@pytest.mark.parametrize("method", BY_NAME)
def test_every_estimator_is_reachable_and_can_be_bootstrapped(cli, file, method):
    candidates = ["--candidate", "~ 1", "--candidate", "~ x"] if "average" in method else []
    candidates += ["--n", "100 / se^2 + 20 * abs(x)"] if method == "maive" else []
    plain = cli("estimate", file, "--method", method, *candidates, "--json").json
    resampled = cli(
        "estimate", file, "--method", method, *candidates, "--vcov", "bootstrap", "--replicates", 20, "--json"
    ).json
    assert resampled["pooled"]["estimate"] == plain["pooled"]["estimate"]
    assert resampled["statistics"]["replicates"] == 20
    assert 0 < resampled["pooled"]["se"] != plain["pooled"]["se"]


def test_balanced_rmse_elasticity_and_heckman(cli, file):
    data = b2.read(file)
    balanced = cli(
        "estimate", file, "--method", "2sre", "--balance-by", "kind", "--reference", "se < 0.8", "--json"
    ).json
    assert balanced["rmse"] == pytest.approx(
        b2.rmse(*(b2.fit_balanced(rows, by="kind") for rows in (data, data.subset("se < 0.8"))))
    )
    assert "elasticity: estimate" in cli("estimate", file, "--formula", "~ x", "--elasticity", "x").out
    frame = data.frame.assign(y=lambda f: f.y.where(f.x + np.sin(f.index) > -0.5))
    frame.to_csv(file, index=False)
    found = cli("heckman", file, "--estimate", "y", "--selection", "~ x", "--json").json["pooled"]["estimate"]
    assert found == pytest.approx(b2.fit_heckman(frame, selection="~ x", estimate="y").pooled()["estimate"])


@pytest.mark.parametrize(
    ("name", "columns", "rows"),
    [
        ("vsl-workbook.xlsx", ["--estimate", "VSL"], 88),
        ("dst.xlsx", [], 101),
        ("sigma.dta", ["--estimate", "sigma", "--se", "se", "--group", "idstudy"], 3186),
        ("minimum-wage.csv", ["--estimate", "elasticity", "--group", "article_factor", "--drop-invalid"], 995),
    ],
)
def test_real_files_work_from_every_command(cli, name, columns, rows):
    exact = ["--engine", "exact"]
    for command, options in {
        "mom": [],
        "fit": exact,
        "compare": exact,
        "sensitivity": [],
        "bias": ["--no-sample"],
    }.items():
        assert f"{rows:,} estimates" in cli(command, shared_file(name), *columns, *options).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mom", "absent.csv"], "Cannot open"),
        (["mom", EXAMPLE, "--rho", "1"], "rho must"),
        (["mom", EXAMPLE, "--rho", "high"], "--rho takes a number"),
        (["mom", EXAMPLE, "--rho", "estimate"], "bayes2sre fit"),
        (["mom", EXAMPLE, "--within", "some"], "'equal', 'free'"),
        (["fit", EXAMPLE, "--prior", "HalfNormal(sigma=1)"], "NAME=DIST"),
        (["fit", EXAMPLE, "--steps", "a"], "--steps takes numbers"),
        (["fit", EXAMPLE, "--draws", "0"], "--draws must"),
        (["fit", EXAMPLE, "--output", "absent/fit.nc"], "does not exist"),
        (["report", EXAMPLE, "--output", "absent/r.html"], "does not exist"),
        (["mom", EXAMPLE, "--export", "t.doc"], ".xlsx"),
        (["estimate", EXAMPLE, "--method", "pet", "--rho", "0.2"], "does not use --rho"),
        (["bias", EXAMPLE, "--direction", "up"], "--direction must"),
        (["bias", EXAMPLE, "--prior", "sigma=HalfNormal(1)"], "no parameter"),
        (["bias", EXAMPLE, "--draws", "0"], "--draws must"),
    ],
)
def test_bad_input_exits_2_with_one_message_before_sampling(cli, monkeypatch, arguments, message):
    monkeypatch.setattr("bayes2sre.bayes.engines.nuts.sampling.sample", lambda *_: pytest.fail("sampled"))
    result = cli(*arguments, status=2)
    assert result.out == ""
    assert len(result.err.splitlines()) == 1
    assert message in result.err


@pytest.mark.parametrize(("effects", "printed"), [(["pair"], [30]), (["pair", "team"], [15, 7]), (["team"], [7])])
def test_a_long_table_of_shrunken_means_is_abridged_in_print_alone(cli, tmp_path, effects, printed):
    frame = with_levels().frame.assign(pair=lambda f: f.row % 45)
    frame.to_csv(tmp_path / "data.csv", index=False)
    command = ["estimate", tmp_path / "data.csv", "--random", ",".join(effects)]
    total = frame[effects].nunique().sum()
    lines = cli(*command, "--export", tmp_path / "table.csv").out.splitlines()
    assert [sum(line.startswith(f"{name} = ") for line in lines) for name in effects] == printed
    omitted = total - sum(printed)
    notes = [line for line in lines if "not shown" in line]
    assert notes == ([f"{omitted} more rows are not shown. --export and --json hold all {total}."] if omitted else [])
    assert (pd.read_csv(tmp_path / "table.csv")["table"] == "level_effects").sum() == total
    assert len(cli(*command, "--json").json["level_effects"]) == total


def test_the_engine_that_a_fit_reports_can_be_passed_in_again(cli):
    options = ["--tails", "t", "--draws", 100, "--seed", 0, "--json"]
    quick = cli("fit", EXAMPLE, "--engine", "quick", *options).json
    assert quick["engine"] == "importance"
    assert cli("fit", EXAMPLE, "--engine", quick["engine"], *options).json == quick


def test_the_input_is_never_overwritten(cli, file):
    assert "is the input file" in cli("mom", file, "--export", file, status=2).err


def test_output_survives_an_ascii_console(file):
    b2.read(file).frame.rename(columns={"x": "größe"}).to_csv(file, index=False)
    assert (
        "gr\\xf6"
        in run_python("-m", "bayes2sre", "mom", file, "--formula", "~ größe", env={"PYTHONIOENCODING": "ascii"}).stdout
    )


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_progress_on_a_terminal_and_ctrl_c_writes_nothing(tmp_path):
    import pty

    ours, theirs = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "bayes2sre",
        "fit",
        EXAMPLE,
        "--draws",
        "3000000",
        "--chains",
        "1",
        "--output",
        "fit.nc",
    ]
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"TERM": "xterm"},
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, **options) as process:
        os.close(theirs)
        shown = b""
        while b"Draws" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=120)[0] == b""
    os.close(ours)
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())
