"""Time bayes2sre and its peers in one run, check that they agree, and print the ratios.

python benchmarks/speed.py [sampling processes imports small large study selection average scaling robust limits]
"""

import json
import os
import platform
import shutil
import statistics
import sys
import tempfile
import time
from functools import cache, partial

import numpy as np
import pandas as pd
import scaling
from public_data import DATA
from tools import (
    PRIORS,
    VSL,
    agree,
    as_table,
    literature,
    load,
    peer,
    python,
    row,
    selected_tables,
    timed,
    with_caches_in,
)

import bayes2sre as b2
from bayes2sre.bayes.engines.convergence import convergence_table
from bayes2sre.bayes.pymc.compat import quiet_import
from bayes2sre.core.covariance import three_components
from bayes2sre.simulation.precision import PAPER_RHOS, paper_cells
from bayes2sre.simulation.public_designs import BomCell


def least_ess(draws: dict[str, np.ndarray]) -> float:
    return convergence_table(draws)["ess_bulk"].min()


@cache
def true_mean() -> pd.Series:
    return b2.fit_bayes(load("vsl.csv"), priors=PRIORS, engine="exact").pooled()


def check_draws(name: str, draws: np.ndarray) -> None:
    error = true_mean()["se"] / np.sqrt(least_ess({"mean": draws.reshape(4, -1)}))
    agree(name, true_mean()["estimate"], draws.mean(), 5 * error)


def latent_pymc(table: pd.DataFrame) -> tuple[float, dict[str, np.ndarray]]:
    """Every error term as a variable, non-centred."""
    pm, nutpie = quiet_import("pymc"), quiet_import("nutpie")
    study, se = table["study"].to_numpy() - 1, table["se"].to_numpy()
    with pm.Model() as model:
        a, u = (pm.Normal(name, shape=int(study.max()) + 1)[study] for name in "au")
        mean = pm.Normal("Intercept", 0, 30) + pm.HalfNormal("sigma_eta", 5) * a + np.sqrt(0.5) * se * u
        mean += pm.HalfNormal("sigma_mu", 5) * pm.Normal("m", shape=len(se))
        pm.Normal("y", mean, np.sqrt(0.5) * se, observed=table["y"])
    compiled = nutpie.compile_pymc_model(model)
    began = time.perf_counter()
    trace = nutpie.sample(compiled, draws=5000, tune=400, chains=4, cores=1, seed=1, progress_bar=False)
    return time.perf_counter() - began, {name: trace.posterior[name].to_numpy() for name in PRIORS}


def sampling() -> None:
    """Every sampler gets one core, 400 warm-up steps, and 4 chains of 5,000 draws."""
    data = load("vsl.csv")
    fits = [b2.fit_bayes(data, priors=PRIORS, draws=5000, tune=400, cores=1, random_seed=seed) for seed in range(5)]
    check_draws("NUTS", fits[0].idata.posterior["Intercept"].to_numpy())
    ours = statistics.median(
        fit.diagnostics["ess_bulk"].min() / fit._inference.posterior.facts["sampling_seconds"] for fit in fits
    )
    runs = [peer("jags", as_table(data)) for _ in range(3)]
    jags = (
        statistics.median(seconds for seconds, _ in runs),
        {name: runs[0][1][name].to_numpy().reshape(4, -1) for name in PRIORS},
    )
    for name, (seconds, draws), target in (("JAGS", jags, 5), ("latent PyMC", latent_pymc(as_table(data)), 50)):
        check_draws(name, draws["Intercept"])
        rate = least_ess(draws) / seconds
        row(
            "NUTS on `vsl.csv`, minimum bulk ESS per second",
            f"{ours:,.0f}",
            f"{name} {rate:,.0f}",
            ours / rate,
            min_ratio=target,
        )


def processes() -> None:
    fit = ["-m", "bayes2sre", "fit", *VSL, "--json", *(f"--prior={name}={text}" for name, text in PRIORS.items())]
    brms, draws = peer("brms", as_table(load("vsl.csv")))
    check_draws("brms", draws["Intercept"].to_numpy())
    with tempfile.TemporaryDirectory() as folder:
        cold = with_caches_in(folder)
        first, second = timed(lambda: python(*fit, env=cold), 1), timed(lambda: python(*fit, env=cold))
        agree("the command", true_mean()["estimate"], json.loads(python(*fit, env=cold))["pooled"]["estimate"], 0.1)
    row(
        "`bayes2sre fit`, whole process, second run",
        f"{second:.2f} s",
        f"brms {brms:.1f} s",
        brms / second,
        min_ratio=7,
    )
    row("the same, first run ever", f"{first:.1f} s", f"brms {brms:.1f} s", brms / first, min_ratio=1)


def imports() -> None:
    for name, max_ratio in (("fit", 6), ("fit --engine exact", 3), ("mom", 3)):
        command = ["-m", "bayes2sre", *name.split(), *VSL]
        pairs = [
            (timed(lambda c=command: python(*c), 1), timed(lambda: python("-c", "import pandas"), 1)) for _ in range(9)
        ]
        ours, pandas = np.median(pairs, axis=0)
        row(
            f"`{name}`, whole process",
            f"{ours:.2f} s",
            f"`import pandas` {pandas:.2f} s",
            ours / pandas,
            max_ratio=max_ratio,
        )


def against_metafor(name: str) -> float:
    seconds, results = peer("metafor", as_table(load(name)))
    agree(f"REML on {name}", b2.fit_reml(load(name)).pooled()["estimate"], results["estimate"][0], 1e-3)
    return seconds


def small() -> None:
    data, metafor = load("vsl.csv"), against_metafor("vsl.csv")
    for work, run, fits in (
        ("1,000 bootstrap replicates of 2SRE on `vsl.csv`", lambda: b2.fit_mom(data, vcov="bootstrap").summary(), 2),
        ("ten-point ρ sweep of `vsl.csv`, both methods", lambda: b2.rho_sensitivity(data).table, 10),
    ):
        ours = timed(run, 9)
        row(
            work,
            f"{ours * 1e3:.0f} ms",
            f"{fits} `rma.mv` fits {fits * metafor * 1e3:.0f} ms",
            fits * metafor / ours,
            min_ratio=1,
        )


def large() -> None:
    data, metafor = load("sigma.dta"), against_metafor("sigma.dta")
    ours = timed(lambda: b2.fit_bayes(data, engine="exact").summary(), 9)
    row(
        "exact posterior of `sigma.dta`",
        f"{ours * 1e3:.0f} ms",
        f"metafor REML {metafor:.1f} s",
        metafor / ours,
        min_ratio=100,
    )


def study() -> None:
    """The whole study, against `rma.mv` on one data set from each of its 16 designs."""
    rng, tables = np.random.default_rng(0), []
    for number, cell in enumerate(paper_cells([(0.5, 0.5)])):
        truth = cell.layout(rng)
        y = 10 + three_components(truth.groups, truth.se, truth.sigma_eta**2, truth.sigma_mu**2, 0.5).draw(rng)
        tables.append(pd.DataFrame({"y": y, "se": truth.se, "study": truth.groups.codes + 1, "set": number}))
    metafor, results = peer("metafor", pd.concat(tables))
    for table, estimate in zip(tables, results["estimate"], strict=True):
        agree("REML on simulated data", b2.fit_reml(b2.read(table)).pooled()["estimate"], estimate, 1e-3)
    workers, sets = os.cpu_count() or 1, 16 * len(PAPER_RHOS) * 2000
    seconds = timed(lambda: b2.simulate("2sre", workers=workers), 1)
    each = seconds * workers / sets
    work = f"the 2SRE study ({sets:,} data sets, {seconds:.0f} s on {workers} cores): "
    work += "core time per data set, all estimators"
    row(work, f"{each * 1e3:.1f} ms", f"one `rma.mv` fit {metafor * 1e3:.0f} ms", metafor / each, min_ratio=10)


def selection() -> None:
    for name, direction in selected_tables():
        data, times = load(name), {None: [], "search": [], "censor": []}
        for seed in range(3):
            for mechanism, seconds in times.items():
                steps = mechanism and b2.StepSelection(direction=direction, mechanism=mechanism)
                fit = b2.fit_bayes(data, selection=steps, random_seed=seed)
                agree(f"R-hat under {mechanism}", fit.diagnostics["r_hat"].max(), 1, 0.01)
                seconds.append(fit._inference.posterior.facts["sampling_seconds"])
        plain = statistics.median(times.pop(None))
        for mechanism, seconds in times.items():
            ours = statistics.median(seconds)
            row(
                f"sampling `{name}` under `{mechanism}`",
                f"{ours:.1f} s",
                f"plain fit {plain:.2f} s",
                ours / plain,
                max_ratio=20,
            )


def average() -> None:
    beauty, search = literature("beauty"), b2.StepSelection()
    for words, base, ours, max_ratio in (
        ("", {}, {}, 2),
        (" under `free` with t", {"within": "free"}, {"tails": "t"}, 5),
    ):
        small = b2.datasets.load("assink2016")  # Compiling is not counted.
        b2.fit_bayes(small, selection=search, draws=10, **base)
        b2.fit_bias_average(small, draws=10, steps=[0.025], **base, **ours)
        single = timed(partial(b2.fit_bayes, beauty, selection=search, random_seed=1, **base), 1 if base else 3)
        seconds = timed(partial(b2.fit_bias_average, beauty, random_seed=1, **base, **ours), 1 if base else 3)
        model = "`free` `search`" if base else "`search`"
        against = f"one {model} fit {single:.1f} s"
        row(f"the average on `beauty.csv`{words}", f"{seconds:.1f} s", against, seconds / single, max_ratio=max_ratio)
    sample = BomCell(1.0, 0.5, 0.5, 100).generate(np.random.default_rng(0))
    rows = b2.read(pd.DataFrame({"y": sample.y, "se": sample.se}))
    metafor, theirs = peer("selmodel", as_table(rows))
    agree("selmodel's mean", b2.fit_selection_ml(rows).pooled()["estimate"], theirs["estimate"][0], 1e-3)
    seconds = timed(lambda: b2.fit_bias_average(rows))
    against = f"one `selmodel` fit {metafor * 1e3:.0f} ms"
    row("the average on 100 independent rows", f"{seconds * 1e3:.0f} ms", against, seconds / metafor, max_ratio=1)


PARTS = {
    part.__name__: part
    for part in (
        sampling,
        processes,
        imports,
        small,
        large,
        study,
        selection,
        average,
        scaling.scaling,
        scaling.robust,
        scaling.limits,
    )
}

if __name__ == "__main__":
    if not shutil.which("Rscript") or not DATA.is_dir() or not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"{__doc__}\nThis needs R with the peers, and the data in {DATA}: see docs/performance.md.")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| work | bayes2sre | against | ratio | target |\n|---|---|---|---:|---|")
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
