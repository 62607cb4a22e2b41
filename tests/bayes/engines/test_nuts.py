import numpy as np
import pandas as pd
import pytest
from calibration import MODELS, calibration_ranks, decile_test, exact_cdf_values, uniformity
from helpers import BUNDLED, assert_same_posterior, dataset, random_frame, reference, run_python

import bayes2sre as b2
from bayes2sre.bayes.pymc.compat import quiet_import


@pytest.mark.parametrize("case", reference("posterior")["cases"])
def test_reference_posterior(case):
    fit = b2.fit_bayes(
        dataset(case["data"]), case["formula"], rho=case["rho"], priors=case["priors"], draws=10_000, random_seed=0
    )
    assert_same_posterior(fit, case["mean"], case["sd"])


@pytest.mark.parametrize("name", [*BUNDLED, "vsl", "sigma"])
@pytest.mark.parametrize("within", ["equal", "free"])
def test_default_settings_converge(name, within):
    fit = b2.fit_bayes(dataset(name), within=within, random_seed=0)
    assert fit.diagnostics["r_hat"].max() < 1.01
    assert fit.diagnostics.loc["Intercept", "ess_bulk"] > 1000
    assert within == "free" or fit.divergences == 0


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (lambda: dataset("sigma"), {}),
        (lambda: dataset("assink2016"), {"rho": "estimate", "formula": "~ deltype + year"}),
        (lambda: b2.read(random_frame(0, 3)), {}),
        (lambda: dataset("hackshaw1998"), {"formula": "~ year"}),
        (
            lambda: b2.read(random_frame(1, 4)),
            {"rho": {"s0": 0, "s1": 0.9, "s2": 0.3, "s3": 0.6}, "formula": "~ 0 + x"},
        ),
    ],
    ids=["sigma", "rho estimated", "three groups", "ungrouped", "rho by group"],
)
def test_engines_agree(data, options):
    exact = b2.fit_bayes(data(), engine="exact", **options).summary()
    # With three studies the tails are long, and a short run underestimates its own Monte Carlo error.
    assert_same_posterior(b2.fit_bayes(data(), draws=10_000, random_seed=0, **options), exact["estimate"], exact["se"])


@pytest.mark.parametrize("within", ["equal", "free"])
def test_a_seed_repeats_a_fit_in_any_order_and_under_any_labels(within):
    frame = random_frame(0)
    other = frame.sample(frac=1, random_state=1).assign(study=lambda f: f.study.str[::-1])
    first = b2.fit_bayes(b2.read(frame), "~ x", within=within)
    again = b2.fit_bayes(b2.read(other), "~ x", within=within, random_seed=first.random_seed, cores=1)
    pd.testing.assert_frame_equal(first.summary(), again.summary(), rtol=1e-12)
    effects = again.study_effects().rename(lambda label: label[::-1]).loc[first.study_effects().index]
    pd.testing.assert_frame_equal(first.study_effects(), effects, rtol=1e-9)


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_units_scale_the_posterior(assink, exact, unit):
    scaled = b2.read(assink.frame.assign(yi=assink.estimates * unit, vi=(assink.standard_errors * unit) ** 2))
    expected = exact.summary() * unit
    pd.testing.assert_frame_equal(b2.fit_bayes(scaled, engine="exact").summary(), expected, rtol=1e-8, atol=0)
    assert_same_posterior(b2.fit_bayes(scaled, random_seed=0), expected["estimate"], expected["se"])


def test_a_poor_run_warns_with_advice(assink):
    with pytest.warns(b2.ConvergenceWarning) as caught:
        fit = b2.fit_bayes(assink, draws=30, tune=30, target_accept=0.05, random_seed=0)
    text = " ".join(str(warning.message) for warning in caught)
    assert all(words in text for words in ("R-hat", "ESS", "divergent", "Raise draws", "Raise target_accept"))
    assert "R-hat" in " ".join(fit.to_dict()["warnings"])


def test_idata_suits_the_installed_arviz(assink):
    az, fit = quiet_import("arviz"), b2.fit_bayes(assink, "~ year + I(1 / se)", within="free", draws=300, random_seed=0)
    assert fit.idata.posterior["beta"].coords["term"].to_numpy().tolist() == ["year", "I(1 / se)"]
    assert fit.idata.log_likelihood["y"].dims == ("chain", "draw", "group")
    assert fit.idata.observed_data["y"].to_numpy() == pytest.approx(assink.estimates)
    assert float(az.summary(fit.idata).loc["sigma_eta", "mean"]) == pytest.approx(
        fit.summary().loc["sigma_eta", "estimate"], abs=0.01
    )
    assert len(az.loo(fit.idata, pointwise=True).pareto_k) == 17


@pytest.mark.parametrize(
    "model",
    [pytest.param(name, marks=pytest.mark.study if "rho" in MODELS[name][1] else pytest.mark.long) for name in MODELS],
)
def test_calibration(model):
    p_values = uniformity(calibration_ranks(model, 100, 0), bins=5)
    assert p_values.min() > 0.001 / len(p_values)


@pytest.mark.study
def test_draws_follow_the_exact_distribution_functions():
    cdf_values = exact_cdf_values(60, 0)
    assert decile_test(cdf_values)["p"].min() > 0.001 / 5
    assert decile_test(cdf_values**1.2)["p"].max() < 0.001


def test_compiled_code_serves_later_runs_and_other_data(assink):
    b2.fit_bayes(assink, draws=10, tune=10)
    code = """
import sys, bayes2sre as b2
b2.fit_bayes(b2.datasets.load("konstantopoulos2011"), "~ year")
print("pymc" in sys.modules)
"""
    assert run_python("-c", code).stdout.strip() == "False"


@pytest.mark.long
def test_a_failing_c_compiler_and_an_unwritable_cache_do_not_matter(tmp_path):
    for name in ("g++", "gcc", "c++", "cc"):
        (tmp_path / name).write_text("#!/bin/sh\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    env = {
        "PATH": str(tmp_path),
        "BAYES2SRE_CACHE": str(tmp_path / "gcc" / "x"),
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}",
    }
    result = run_python("-m", "bayes2sre", "demo", env=env)
    assert np.isclose(float(result.stdout.split("\nbayes ")[-1].split()[0]), 0.377, atol=0.02)
    assert "Traceback" not in result.stderr
