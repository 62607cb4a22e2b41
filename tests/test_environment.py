"""Pickling, caches, and other libraries' settings."""

import importlib.metadata
import pickle
import shutil
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, ROOT, run_python
from packaging.requirements import Requirement

import bayes2sre as b2
from bayes2sre.bayes.pymc.compat import quiet_import

FORMULA = "~ center(year) + C(kind, Sum)"
QUICK = {"draws": 100, "chains": 2, "random_seed": 0}
RESULTS = {
    "mom": lambda data: b2.fit_mom(data, FORMULA),
    "reml": lambda data: b2.fit_reml(data, "~ bs(year, df=4) + poly(se, 2)"),
    "bootstrap": lambda data: b2.fit_baseline(data, method="wls", vcov="bootstrap"),
    "balanced": lambda data: b2.fit_balanced(data, by="kind"),
    "average": lambda data: b2.fit_model_average(data, ["~ 1", FORMULA]),
    "pet-peese": b2.fit_pet_peese,
    "trim": b2.fit_trim_fill,
    "heckman": lambda data: b2.fit_heckman(data.frame.assign(yi=lambda f: f.yi[f.yi > 0.1]), selection="~ year"),
    "selection": b2.fit_selection_ml,
    "exact": lambda data: b2.fit_bayes(data, FORMULA, engine="exact"),
    "nuts": lambda data: b2.fit_bayes(data, **QUICK),
    "bias": lambda data: b2.publication_bias(data, sample=False),
    "sweep": lambda data: b2.selection_sweep(data, weights=[0.5]),
    "rho": lambda data: b2.rho_sensitivity(data, rho=[0, 0.5]),
    "priors": lambda data: b2.prior_sensitivity(b2.fit_bayes(data, engine="exact", **QUICK)),
    "influence": lambda data: b2.influence(b2.fit_mom(data)),
    "compare": lambda data: b2.compare({"a": b2.fit_mom(data), "b": b2.fit_bayes(data, engine="exact", **QUICK)}),
    "simulation": lambda data: b2.simulate(data, replications=2, workers=1, rho=[(0.5, 0.5)]),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_pickles(name):
    data = b2.read(CASES / "base.csv")
    result = RESULTS[name](data)
    again = pickle.loads(pickle.dumps(result))
    assert (str(again), again.to_dict()) == (str(result), result.to_dict())
    if isinstance(result, b2.Fit):
        pd.testing.assert_frame_equal(again.predict(data.frame[:3]), result.predict(data.frame[:3]))
    if isinstance(result, b2.FrequentistFit) and name != "balanced":
        assert again.bootstrap(10).to_dict() == result.bootstrap(10).to_dict()


def test_a_used_or_loaded_posterior_pickles(exact, tmp_path):
    exact.save(tmp_path / "fit.nc")
    assert exact.model.free_RVs
    for fit in (exact, b2.load(tmp_path / "fit.nc")):
        draws = fit.idata.posterior["sigma_eta"]
        assert (pickle.loads(pickle.dumps(fit)).idata.posterior["sigma_eta"] == draws).all()


def test_arviz_takes_the_loo_results(assink, exact):
    az, fits = quiet_import("arviz"), {"mean": exact, "year": b2.fit_bayes(assink, "~ year", engine="exact", **QUICK)}
    results, ours = {name: pickle.loads(pickle.dumps(b2.loo(fit))) for name, fit in fits.items()}, b2.compare(fits).loo
    for compare in (az.compare, quiet_import("arviz_stats").compare):
        assert compare(results)["se"].to_dict() == pytest.approx(ours["se"].to_dict(), rel=0.05)
    assert results["mean"].elpd == results["mean"]["elpd"] == ours.loc["mean", "elpd"]
    assert "elpd_loo" in str(results["mean"])
    assert az.plot_khat(results["mean"]) is not None
    assert az.plot_compare(ours) is not None


KERNEL = """
import numpy as np
from bayes2sre.bayes.engines.nuts.buffers import scalar
print(scalar(np.ones(1)), sum(scalar.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("own_folder", [True, False])
@pytest.mark.long
def test_a_damaged_cache_of_kernels_heals(tmp_path, own_folder):
    shutil.copytree(Path(b2.__file__).parent, tmp_path / "bayes2sre", ignore=shutil.ignore_patterns("__pycache__"))
    options = {"cwd": tmp_path, "env": {"NUMBA_CACHE_DIR": str(tmp_path / "numba") if own_folder else ""}}
    assert run_python("-c", KERNEL, **options).stdout == "1.0 0\n"
    for pattern, kept in (("*.nbi", 0), ("*.nbi", 60), ("*.nbc", 60)):
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(path.read_bytes()[:kept])
        assert run_python("-c", KERNEL, **options).stdout == "1.0 0\n"
    assert run_python("-c", KERNEL, **options).stdout == "1.0 1\n"
    path.unlink()
    path.mkdir()  # Not even root can write a file here.
    assert run_python("-c", KERNEL, **options).stdout == "1.0 0\n"


EDITED_KERNEL = """
from bayes2sre.core.kernels.jit import compiled

@compiled
def scaled(x):
    return {factor} * x
"""
RUN_EDITED_KERNEL = """
import os, sys
from edited import scaled

def replace_unless_open(source, target, replace=os.replace):
    if target.endswith(tuple(sys.argv[1:])):  # As on Windows, where another process has the file open.
        raise PermissionError(13, "Access is denied")
    replace(source, target)

os.replace = replace_unless_open
print(scaled(1), sum(scaled.stats.cache_hits.values()))
"""


@pytest.mark.long
def test_an_edited_kernel_whose_code_cannot_be_saved_is_compiled_again(tmp_path):
    def run(*unwritable):
        return run_python("-B", "-c", RUN_EDITED_KERNEL, *unwritable, cwd=tmp_path, env={"NUMBA_CACHE_DIR": ""}).stdout

    (tmp_path / "edited.py").write_text(EDITED_KERNEL.format(factor=2))
    assert run() == "2 0\n"
    (tmp_path / "edited.py").write_text(EDITED_KERNEL.format(factor=30))
    assert run(".nbc") == "30 0\n"
    assert run() == "30 0\n"
    assert run() == "30 1\n"


WITHOUT_JIT = """
import bayes2sre as b2
data = b2.datasets.load("hackshaw1998")
for options in ({"tails": "t"}, {"tails": "t", "engine": "quick"}, {"engine": "nuts"}):
    try:
        b2.fit_bayes(data, **options)
    except b2.DataError as error:
        print(error)
print(b2.fit_bayes(data, engine="exact").pooled()["estimate"])
"""


@pytest.mark.long
def test_what_needs_the_compiler_says_so_when_it_is_off(tmp_path):
    env = {"NUMBA_DISABLE_JIT": "1", "BAYES2SRE_CACHE": str(tmp_path)}
    *errors, estimate = run_python("-c", WITHOUT_JIT, env=env).stdout.splitlines()
    assert ["NUMBA_DISABLE_JIT" in error for error in errors] == [True] * 3
    expected = b2.fit_bayes(b2.datasets.load("hackshaw1998"), engine="exact").pooled()["estimate"]
    assert float(estimate) == pytest.approx(expected)


@pytest.mark.long
def test_a_compiled_model_survives_damage_and_single_precision(tmp_path, assink):
    code = (
        "import bayes2sre as b2; print(b2.fit_bayes(b2.datasets.load('assink2016'), random_seed=1).pooled().tolist())"
    )
    expected = pytest.approx(b2.fit_bayes(assink, random_seed=1).pooled().tolist(), rel=1e-12)
    env = {"BAYES2SRE_CACHE": str(tmp_path)}
    single = {"PYTENSOR_FLAGS": f"floatX=float32,base_compiledir={tmp_path / 'pytensor'}"}
    assert eval(run_python("-c", code, env=env | single).stdout) == expected
    for path in (tmp_path / "models").rglob("*.nbi"):
        path.write_bytes(b"")
    assert eval(run_python("-c", code, env=env).stdout) == expected


def test_a_checkpoint_from_an_older_numpy_gains_no_estimator(assink, tmp_path):
    options = {"replications": 3, "workers": 1, "rho": [(0.5, 0.5)], "checkpoint": tmp_path}
    first = b2.simulate(assink, **options).table
    pd.testing.assert_frame_equal(b2.simulate(assink, **options).table, first)
    (path,) = tmp_path.iterdir()
    with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as member:
        np.save(member, False)
    pd.testing.assert_frame_equal(b2.simulate(assink, **options).table, first)


def test_the_bounds_allow_pandas_2_and_no_broken_pymc():
    allowed = {r.name: r.specifier for r in map(Requirement, importlib.metadata.requires("bayes2sre")) if not r.marker}
    assert "2.2.2" in allowed["pandas"]
    assert "5.28.0" not in allowed["pymc"]


@pytest.mark.parametrize(("machine", "is_allowed"), [("x86_64", False), ("arm64", True)])
def test_an_intel_mac_gets_a_numba_that_has_wheels(machine, is_allowed):
    listed = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    mac = {"sys_platform": "darwin", "platform_machine": machine}
    limits = [
        each.specifier for each in listed if each.name == "numba" and (not each.marker or each.marker.evaluate(mac))
    ]
    assert all("0.62.1" in limit for limit in limits)
    assert all("0.63.0" in limit for limit in limits) == is_allowed
