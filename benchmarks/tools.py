"""What the benchmarks share: data, timers, the R peers, and the table of results."""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from public_data import DATA, is_present

import bayes2sre as b2

HERE = Path(__file__).parent
FILES = {
    "vsl.csv": {"estimate": "vsl", "se": "se", "group": "study"},
    "sigma.dta": {"estimate": "sigma", "se": "se", "group": "idstudy"},
    "minimum-wage.csv": {"estimate": "elasticity", "se": "se", "group": "article_factor", "drop_invalid": True},
}
VSL = [DATA / "vsl.csv", "--estimate", "vsl", "--se", "se", "--group", "study"]
PRIORS = {"Intercept": "Normal(0, 30)", "sigma_eta": "HalfNormal(5)", "sigma_mu": "HalfNormal(5)"}
warnings.simplefilter("ignore", b2.Bayes2SREWarning)


def load(name: str) -> b2.MetaData:
    return b2.read(DATA / name, **FILES[name])


def selected_tables() -> list[tuple[str, str]]:
    """The tables on which selection models are timed, with their directions."""
    tables = [("minimum-wage.csv", "negative"), ("sigma.dta", "positive")]
    return tables if is_present("minimum-wage.csv") else tables[1:]


def literature(name: str) -> b2.MetaData:
    return b2.read(DATA / "literatures" / f"{name}.csv", "y", "se", "study")


def as_table(data: b2.MetaData) -> pd.DataFrame:
    table = pd.DataFrame({"y": data.estimates, "se": data.standard_errors, "study": pd.factorize(data.groups)[0] + 1})
    return table.sort_values("study", kind="stable").assign(set=1)


def timed(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def python(*arguments: Any, **options: Any) -> str:
    return subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, capture_output=True, text=True, **options
    ).stdout


@contextmanager
def checkout_of(commit: str) -> Iterator[str]:
    packed = subprocess.run(["git", "archive", commit], cwd=HERE.parent, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
        yield folder


def with_caches_in(folder: Path | str) -> dict[str, str]:
    caches = {name: f"{folder}/{name}" for name in ("BAYES2SRE_CACHE", "NUMBA_CACHE_DIR")}
    return os.environ | caches | {"PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}


def peer(task: str, table: pd.DataFrame) -> tuple[float, pd.DataFrame]:
    """A peer's seconds (its own figure, or else the whole process's) and its results."""
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "data.csv"), Path(folder, "out.csv")
        table.to_csv(data, index=False)
        began = time.perf_counter()
        run = subprocess.run(["Rscript", HERE / "peers.R", task, data, out], capture_output=True, text=True)
        if run.returncode:
            sys.exit(f"The R peer {task} failed:\n{run.stderr[-2000:]}")
        return time.perf_counter() - began if task == "brms" else float(run.stdout.split()[-1]), pd.read_csv(out)


def agree(what: str, ours: float, theirs: float, tolerance: float) -> None:
    if not abs(ours - theirs) <= tolerance:
        sys.exit(f"The answers differ for {what}: {ours} against {theirs}.")


def row(
    work: str, ours: str, against: str, ratio: float, min_ratio: float | None = None, max_ratio: float | None = None
) -> None:
    met = ratio >= min_ratio if min_ratio is not None else ratio <= max_ratio
    target = f"≥ {min_ratio:g}" if min_ratio is not None else f"≤ {max_ratio:g}"
    cells = (work, ours, against, f"{ratio:,.{int(ratio < 50)}f}", target if met else f"{target}, MISSED")
    print(f"| {' | '.join(cells)} |", flush=True)


def run_parts(description: str | None, functions: list[Callable[..., None]], replications: int | None = None) -> None:
    """Run the parts of a benchmark that the command line names, or all of them.

    If `replications` is given, it is the default of a flag, and each part is called with that flag's value.
    """
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts))
    if replications is not None:
        parser.add_argument("--replications", type=int, default=replications, help="for each kind of table")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in parts]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(parts)}")
    counts = [] if replications is None else [arguments.replications]
    for name in arguments.parts:
        parts[name](*counts)
