"""Every script in `models/` runs, and each model that is written out there has the posterior of `fit_bayes`."""

import re
import runpy

import numpy as np
import pytest
from helpers import ROOT, run_python, shared_file

import bayes2sre as b2
from bayes2sre.bayes.pymc.compat import quiet_import

# PyMC keeps the stderr that it finds on import, so it must not be imported while a test captures that.
quiet_import("pymc")
PRIORS = {"Intercept": "Normal(0, 3)", "sigma_eta": "HalfNormal(1)", "sigma_mu": "HalfNormal(1)"}
TOTAL = {"Intercept": "Normal(0, 3)", "sigma_total": "HalfNormal(1)"}
EQUAL, FREE = {"priors": PRIORS, "engine": "exact"}, {"priors": PRIORS, "within": "free"}
SCRIPTS = {
    "latent_common_variance": {None: EQUAL},
    "latent_group_variance": {None: FREE},
    "latent_heavy_tails": {None: FREE | {"tails": "t", "scale": "~ log(se)", "priors": PRIORS | {"nu": "Gamma(8, 2)"}}},
    "p_hacking": {None: {"priors": TOTAL, "selection": b2.StepSelection(mechanism="p-hacking")}},
    "three_component": {"equal": EQUAL, "free": FREE},
    "vevea_hedges": {
        "selection": {"priors": TOTAL, "selection": b2.StepSelection()},
        "none": EQUAL | {"priors": TOTAL},
    },
}
SAVING = ["common_variance", "group_variance", "meta_regression", "selection"]


@pytest.mark.long
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_agrees_with_fit_bayes(name, capsys):
    az, script = quiet_import("arviz"), runpy.run_path(str(ROOT / "models" / f"{name}.py"), run_name="__main__")
    assert "r_hat" in capsys.readouterr().out
    for key, options in SCRIPTS[name].items():
        idata = script["idata"] if key is None else script["posteriors"][key]
        fit = b2.fit_bayes(script["data"], random_seed=0, **options)
        compared = fit.diagnostics["ess_bulk"].filter(list(fit.summary().index))
        assert "Intercept" in compared.index
        for parameter, ess in compared.items():
            variable = parameter.split("[")[0]
            estimate, sd, *_ = fit.summary().loc[parameter]
            theirs = float(az.ess(idata, var_names=[variable], method="mean")[variable])
            assert theirs > 100, parameter
            assert abs(float(idata.posterior[variable].mean()) - estimate) < 4 * sd * np.sqrt(1 / ess + 1 / theirs)
        if "eta" in idata.posterior:
            assert_same_effects(az, idata, fit.to_arviz())


def assert_same_effects(az, latent, tree):
    """The mean and the variance of each eta and mu agree within Monte Carlo error, allowing for how many there are."""
    for name in ("eta", "mu"):
        draws = [each.posterior[name] for each in (latent, tree)]
        squares = [(each - each.mean(("chain", "draw"))) ** 2 for each in draws]
        # ArviZ 0.23's own error of an sd fails under recent NumPy, so the variance is taken as a mean of squares.
        for statistic, values in (("mean", draws), ("variance", squares)):
            first, second = (each.mean(("chain", "draw")) for each in values)
            errors = np.hypot(*(az.mcse(each.to_dataset(name=name), method="mean")[name] for each in values))
            assert first.shape == (first - second).shape
            assert float(abs((first - second) / errors).max()) < 4.5, (name, statistic)


@pytest.mark.study
def test_the_log_link_agrees_with_the_latent_model_to_a_third_of_an_sd(monkeypatch):
    monkeypatch.setenv("VSL_WORKBOOK", str(workbook := shared_file("vsl-workbook.xlsx")))
    posterior = runpy.run_path(str(ROOT / "models" / "latent_log_link.py"), run_name="__main__")["idata"].posterior
    pooled = b2.fit_bayes(b2.datasets.load("vsl", workbook, link="log"), engine="exact").pooled()
    for name, ours in (("mean", pooled["estimate"]), ("median", pooled["median"])):
        assert abs(float(posterior[name].mean()) - ours) < float(posterior[name].std()) / 3


@pytest.mark.long
def test_a_random_slope_agrees_with_the_latent_model():
    az, script = (
        quiet_import("arviz"),
        runpy.run_path(str(ROOT / "models" / "latent_random_slope.py"), None, "__main__"),
    )
    priors = dict.fromkeys(["sigma_eta[Intercept]", "sigma_eta[dose]", "sigma_mu"], "HalfNormal(1)")
    priors |= dict.fromkeys(["Intercept", "dose"], "Normal(0, 3)")
    fit = b2.fit_bayes(script["data"], "~ dose", random=["1 + dose | study"], priors=priors, random_seed=0)
    names, posterior = ["Intercept", "slope", "sigma_eta", "corr", "sigma_mu"], script["idata"].posterior
    theirs = np.hstack([az.ess(script["idata"], var_names=[name], method="mean")[name] for name in names])
    means, sds = (
        np.hstack([getattr(posterior[name], x)(("chain", "draw")) for name in names]) for x in ("mean", "std")
    )
    table, errors = fit.summary(), np.sqrt(1 / theirs + 1 / fit.diagnostics["ess_bulk"].to_numpy())
    assert theirs.min() > 100 and (np.abs(table["estimate"] - means) < 4 * sds * errors).all()
    assert (np.abs(table["se"] / sds - 1) < 4 * errors).all()


@pytest.mark.parametrize("name", SAVING)
@pytest.mark.long
def test_model_scripts_save_a_converged_posterior(name, tmp_path):
    run_python(ROOT / "models" / f"{name}.py", cwd=tmp_path)
    assert b2.load(tmp_path / f"{name}.nc").diagnostics["r_hat"].max() < 1.01


@pytest.mark.long
def test_vsl_script_reproduces_the_regressions():
    printed = run_python(ROOT / "models" / "vsl_tables.py", shared_file("vsl-workbook.xlsx"), "--no-sample").stdout
    rows = [re.findall(r"-?\d+\.\d{3}\b", line) for line in printed.splitlines() if "sigma_" not in line]
    pairs = [(float(row[0]), float(row[2])) for row in rows if row]
    assert len(pairs) == 94
    # Table 11's S2 prints the free fit's coefficient of se squared.
    assert [pair for pair in pairs if abs(pair[0] - pair[1]) > 0.0011] == [(0.108, 0.083)]


def test_every_script_is_run_here():
    others = ["latent_log_link", "latent_random_slope", "vsl_tables"]
    assert sorted([*SCRIPTS, *SAVING, *others]) == sorted(path.stem for path in (ROOT / "models").glob("*.py"))
