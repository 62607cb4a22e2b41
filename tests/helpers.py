"""Data and independent computations that several test files use."""

import ctypes
import html
import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import public_data
import pytest

import bayes2sre as b2

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
CASES = ROOT / "tests" / "cases"
LITERATURES = list(public_data.LITERATURES.index)
BUNDLED = ["assink2016", "konstantopoulos2011", "hackshaw1998"]
_SHARED = {
    "vsl": ("vsl.csv", {"estimate": "vsl", "se": "se", "group": "study"}),
    "sigma": ("sigma.dta", {"estimate": "sigma", "se": "se", "group": "idstudy"}),
    "wage": (
        "minimum-wage.csv",
        {"estimate": "elasticity", "se": "se", "group": "article_factor", "drop_invalid": True},
    ),
}
STUDIES = ["Müller, 2001", "Müller, 2001", "NA", "NA", "NA", "007", "7", "7", "O'Neil; Šmíd", "O'Neil; Šmíd"]
TABLE = pd.DataFrame(
    {
        "study": STUDIES,
        "estimate": [1234.5, -250.25, 0.0, 980.0, 2100.75, 1500.0, -1020.5, 310.125, 45.5, 3000.0],
        "se": [200.5, 150.25, 300.0, 410.0, 1200.5, 220.0, 1000.0, 180.5, 260.0, 900.25],
        "gdp growth": [1.5, 2.25, 0.5, -1.0, 3.0, 2.5, 1.0, 0.25, 2.0, 4.5],
        "method": ["iv", "ols"] * 5,
    }
)
FORMULA = "~ gdp growth + method"
CSV = TABLE.to_csv(index=False)


def fitted(data):
    return b2.fit_mom(data, FORMULA).summary().to_numpy()


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def unavailable(reason):
    """Skip a test that lacks data or a program, unless everything is required, as it is by `.ci/run`."""
    (pytest.fail if os.environ.get("BAYES2SRE_REQUIRE_ALL") else pytest.skip)(reason)


def shared_file(name):
    path = public_data.DATA / name
    if not path.exists():
        unavailable(f"{name} is other people's data, and is not in {public_data.DATA}: see docs/data.md")
    return path


@cache
def dataset(name):
    if name in BUNDLED:
        return b2.datasets.load(name)
    file, options = _SHARED[name]
    with warnings.catch_warnings(action="ignore"):
        return b2.read(shared_file(file), **options)


@cache
def literature(name):
    with warnings.catch_warnings(action="ignore"):
        return b2.read(shared_file(f"literatures/{name}.csv"), "y", "se", "study")


def random_frame(seed, n_groups=12, most=6, sigma_eta=0.5, sigma_mu=0.4):
    rng = np.random.default_rng(seed)
    study = np.repeat(np.arange(n_groups), [most, *rng.integers(1, most + 1, n_groups - 1)])
    se, x = rng.uniform(0.1, 1.0, len(study)), rng.normal(size=len(study))
    shared = rng.normal(0, sigma_eta, n_groups)[study] + np.sqrt(0.5) * se * rng.normal(size=n_groups)[study]
    y = 1 + 0.5 * x + shared + rng.normal(0, np.sqrt(sigma_mu**2 + 0.5 * se**2))
    return pd.DataFrame({"y": y, "se": se, "study": [f"s{number}" for number in study], "x": x})


def dense_covariance(se, group, sigma_eta, sigma_mu, rho):
    """The sds and `rho` may have one value a row."""
    se, group = np.asarray(se), np.asarray(group, dtype=object)
    same = group[:, None] == group
    return same * (sigma_eta**2 + rho * np.outer(se, se)) + np.diag(sigma_mu**2 + (1 - rho) * se**2)


def run_python(*arguments, check=True, env=None, **options):
    command, environment = [sys.executable, *map(str, arguments)], os.environ | {"MPLBACKEND": "agg"} | (env or {})
    result = subprocess.run(command, capture_output=True, encoding="utf-8", env=environment, **options)
    assert not check or result.returncode == 0, result.stderr
    return result


def assert_same_posterior(sampled, mean, sd):
    """Within four Monte Carlo errors of known means and sds."""
    summary, ess = sampled.summary(), sampled.diagnostics
    for name in mean.keys():  # noqa: SIM118
        least = ess.loc[name, ["ess_bulk", "ess_tail"]].min()
        assert abs(summary.loc[name, "estimate"] - mean[name]) < 4 * sd[name] / np.sqrt(ess.loc[name, "ess_bulk"]), name
        draws = sampled._inference.parameter_draws()[name]
        error_of_sd = np.std((draws - draws.mean()) ** 2) / np.sqrt(least) / (2 * sd[name])
        assert abs(summary.loc[name, "se"] - sd[name]) < 4 * error_of_sd, name


@cache
def with_levels():
    """The table of tests/reference/moderators.R."""
    frame = dataset("assink2016").frame
    row = np.arange(1, len(frame) + 1)
    frame = frame.assign(row=row, arm=np.array(list("abc"))[row % 3], team=row % 7, region=frame.study % 5)
    return b2.read(frame.assign(yi=frame.yi + 0.3 * np.sin(frame.team) + 0.4 * np.cos(2 * frame.region)))


def money_frame(seed, n_groups=25, most=4, relative=(0.05, 0.4)):
    """Log-normal values with an income elasticity of 0.5, 30% lower where `iv` is 1, and errors that follow them."""
    rng = np.random.default_rng(seed)
    study = np.repeat(np.arange(n_groups), [most, *rng.integers(1, most + 1, n_groups - 1)])
    income, iv = rng.lognormal(10, 0.5, n_groups)[study], rng.integers(2, size=len(study))
    value = income**0.5 * 0.7**iv * np.exp(rng.normal(0, 0.5, n_groups)[study] + rng.normal(0, 0.3, len(study)))
    se = value * rng.uniform(*relative, len(study))
    y = value + se * np.sqrt(0.5) * (rng.normal(size=n_groups)[study] + rng.normal(size=len(study)))
    return pd.DataFrame({"y": y, "se": se, "study": study, "income": income, "iv": iv, "country": study % 6})


def linked(frame, **options):
    return b2.read(frame, "y", "se", "study", link="log", **options)


def sampler_density(target, position):
    """The log-density and its gradient, exactly as the sampler sees them."""
    value, gradient = np.full(1, np.nan), np.full(len(position), np.nan)
    pointers = [array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in (position, gradient, value)]
    target.callbacks[0].ctypes(len(position), *pointers, target.buffer.ctypes.data)
    return float(value[0]), gradient


def with_covariance(seed, n_groups=10, most=6):
    """A shuffled table with a dose and three outcomes, and a random covariance of its sampling errors."""
    rng, frame = np.random.default_rng([seed, 1]), random_frame(seed, n_groups, most)
    study = pd.factorize(frame["study"])[0]
    frame["y"] += rng.normal(0, 0.5, n_groups)[study] * frame["x"]
    frame["outcome"] = rng.permutation(np.resize(list("abc"), len(frame)))
    loadings = rng.normal(size=(len(frame), 3))
    shape = (study[:, None] == study) * (loadings @ loadings.T) + np.eye(len(frame))
    units = frame["se"].to_numpy() / np.sqrt(np.diag(shape))
    order = rng.permutation(len(frame))
    return frame.iloc[order].reset_index(drop=True), (shape * np.outer(units, units))[np.ix_(order, order)]


def dense_effects(group, z, between, sigma_mu):
    """The covariance of true effects whose coefficients on the columns of `z` have the covariance `between`."""
    group = np.asarray(group, dtype=object)
    return (group[:, None] == group) * (z @ between @ z.T) + sigma_mu**2 * np.eye(len(z))


def shown_by_chromium(page, *more_flags, milliseconds=5000):
    """The JSON that a page's script puts in its body."""
    browser = shutil.which("chromium") or shutil.which("google-chrome") or unavailable("Chromium is not installed")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += f" --disable-component-update --dump-dom --virtual-time-budget={milliseconds}"
    command = [browser, *flags.split(), *more_flags, f"--user-data-dir={page.parent / 'profile'}"]
    command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    dom = subprocess.run([*command, page.as_uri()], capture_output=True, encoding="utf-8", timeout=240, check=True)
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom.stdout, re.S)[1]))
