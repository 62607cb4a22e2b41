"""Time this checkout's side of each benchmark against an earlier commit's, on one core each. It needs no R.

python benchmarks/against.py COMMIT [part of a name ...]

Each figure is the median of five rounds, or of as many as the environment variable ROUNDS says.
"""

import io
import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tools import HERE, PRIORS, VSL, checkout_of, literature, load, python, selected_tables, timed, with_caches_in

import bayes2sre as b2

ROUNDS = int(os.environ.get("ROUNDS", 5))


def warm(work: Callable[[], object], repeats: int) -> float:
    work()
    return timed(work, repeats)


def on_file(name: str, work: Callable[[b2.MetaData], object], repeats: int) -> float:
    return warm(partial(work, load(name)), repeats)


def sampling(name: str, direction: str, mechanism: str | None, **options: object) -> float:
    steps = mechanism and b2.StepSelection(direction=direction, mechanism=mechanism)
    fits = [b2.fit_bayes(load(name), selection=steps, cores=1, random_seed=seed, **options) for seed in range(2)]
    return statistics.median(fit._posterior.facts["sampling_seconds"] for fit in fits)


def average(name: str, repeats: int, **options: object) -> float:
    data = b2.datasets.load(name) if name in b2.datasets.names() else literature(name)
    return warm(lambda: b2.fit_bias_average(data, cores=1, random_seed=0, **options).pooled(), repeats)


def report() -> float:
    with tempfile.TemporaryDirectory() as folder:
        return warm(lambda: b2.write_report(load("vsl.csv"), output=Path(folder, "r.html"), cores=1, random_seed=0), 1)


def first_run() -> float:
    with tempfile.TemporaryDirectory() as folder:
        return timed(lambda: python("-m", "bayes2sre", "fit", *VSL, env=with_caches_in(folder)), 1)


def large(step: str) -> float:
    rng = np.random.default_rng(0)
    study, se = rng.integers(30_000, size=300_000), rng.uniform(0.1, 1, 300_000)
    frame = pd.DataFrame({"y": rng.normal(size=30_000)[study] + rng.normal(0, se + 0.3), "se": se, "study": study})
    text, data = frame.to_csv(index=False), b2.read(frame)
    steps = {
        "read": lambda: b2.read(io.StringIO(text)),
        "moments": lambda: b2.fit_mom(data).summary(),
        "exact": lambda: b2.fit_bayes(data, engine="exact").summary(),
    }
    return warm(steps[step], 3)


WORK = {
    "NUTS on `vsl.csv`": partial(sampling, "vsl.csv", "positive", None, priors=PRIORS, draws=20_000),
    **{
        f"sampling `{name}`, {mechanism or 'plain'}": partial(
            sampling, name, direction, mechanism, chains=2 if mechanism else 16
        )
        for name, direction in selected_tables()
        for mechanism in (None, "search", "censor")
    },
    "process `fit`, first run": first_run,
    **{
        f"process `{line}`": partial(warm, partial(python, "-m", "bayes2sre", *line.split(), *VSL), 3)
        for line in ("fit", "fit --engine exact", "mom")
    },
    "process `--help`": partial(warm, partial(python, "-m", "bayes2sre", "--help"), 7),
    "exact `sigma.dta`": partial(on_file, "sigma.dta", lambda data: b2.fit_bayes(data, engine="exact").summary(), 41),
    "bootstrap": partial(on_file, "vsl.csv", lambda data: b2.fit_mom(data, vcov="bootstrap").summary(), 41),
    "rho sweep": partial(on_file, "vsl.csv", lambda data: b2.rho_sensitivity(data).table, 7),
    "bias average, ungrouped": partial(average, "hackshaw1998", 11),
    "bias average, `esg`": partial(average, "esg", 3),
    "bias average, `learning`, free": partial(average, "learning", 1, within="free", rho=0.5),
    "report on `vsl.csv`": report,
    "2SRE study": lambda: timed(lambda: b2.simulate("2sre", replications=250, rho=[(0.5, 0.5)], workers=1), 1),
    **{f"300,000 rows, {step}": partial(large, step) for step in ("read", "moments", "exact")},
}


def measure(name: str, checkout: Path | str) -> float:
    environment = os.environ | {"PYTHONPATH": str(checkout), "MEASURE": name, "PYTHONDONTWRITEBYTECODE": ""}
    environment["OPENBLAS_NUM_THREADS"] = "1"
    return float(python(Path(__file__).resolve(), cwd=checkout, env=environment))


def main(commit: str, *chosen: str) -> None:
    with checkout_of(commit) as folder:
        print(f"| work | {commit} | now | ratio |\n|---|---:|---:|---:|")
        for name in (name for name in WORK if not chosen or any(part in name for part in chosen)):
            # Run at the same time, both meet the same load from the rest of the machine.
            with ThreadPoolExecutor(2) as pool:
                rounds = np.array(
                    [list(pool.map(partial(measure, name), (folder, HERE.parent))) for _ in range(ROUNDS)]
                )
            (before, now), ratio = np.median(rounds, axis=0), np.median(rounds[:, 1] / rounds[:, 0])
            print(f"| {name} | {before:.3g} s | {now:.3g} s | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    if "MEASURE" in os.environ:
        print(WORK[os.environ["MEASURE"]]())
    else:
        main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
