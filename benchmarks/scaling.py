"""Time and peak memory as the data grows, and when it passes a limit. Each case runs in a process of its own."""

import json
import re
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from tools import python

import bayes2sre as b2
from bayes2sre.data import limits as limit

CASES = {"10,000 rows": (10_000, 0), "100,000 rows": (100_000, 0), "1,000,000 rows": (1_000_000, 0)}
CASES["20,000 rows, half in one study"] = (20_000, 10_000)
STEPS = {
    "read": lambda data: None,
    "moments": lambda data: b2.fit_mom(data).summary(),
    "exact": lambda data: b2.fit_bayes(data, engine="exact").summary(),
    "robust": lambda data: b2.loo(b2.fit_bayes(data, within="free", tails="t", rho="estimate")),
}


def write_table(path: Path, rows: int, largest: int) -> None:
    rng = np.random.default_rng(0)
    study = np.sort(np.append(np.zeros(largest, dtype=int), rng.integers(1, (rows - largest) // 10, rows - largest)))
    se, shared = rng.uniform(0.1, 1, rows), rng.normal(size=(2, study.max() + 1))[:, study]
    y = 1 + 0.5 * shared[0] + np.sqrt(0.5) * se * shared[1] + rng.normal(0, np.sqrt(0.16 + 0.5 * se**2))
    pd.DataFrame({"study": study, "y": y, "se": se}).to_csv(path, index=False)


def measure(path: str, step: str) -> dict[str, float | str]:
    STEPS[step](b2.datasets.load("assink2016"))  # so that imports are not timed
    began, outcome = time.perf_counter(), "done"
    try:
        data = b2.read(path)
        began = began if step == "read" else time.perf_counter()
        STEPS[step](data)
    except b2.DataError as error:
        outcome = str(error).split(":")[0]
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3
    return {"cost": f"{time.perf_counter() - began:.2f} s, {peak:,.0f} MB", "outcome": outcome}


def scaling() -> None:
    print("\n| data | read CSV | moments with CR2 | exact posterior |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, size in CASES.items():
            write_table(Path(folder, "data.csv"), *size)
            results = [
                json.loads(python(__file__, Path(folder, "data.csv"), step)) for step in ("read", "moments", "exact")
            ]
            assert all(result["outcome"] == "done" for result in results), results
            print(f"| {name} | {' | '.join(result['cost'] for result in results)} |", flush=True)


def robust() -> None:
    print("\n| data | `free` with t and ρ estimated, and its LOO |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (1000, 3000, 9000):
            write_table(Path(folder, "data.csv"), rows, 0)
            print(
                f"| {rows:,} rows | {json.loads(python(__file__, Path(folder, 'data.csv'), 'robust'))['cost']} |",
                flush=True,
            )


def limits() -> None:
    print("\n| file past a limit | refused with | after |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder, name) for name in ("long.csv", "wide.csv", "packed.xlsx", "long.parquet")}
        files["long.csv"].write_text("y,se\n" + "1.5,2\n" * 5 * limit.MAX_ROWS)
        files["wide.csv"].write_text("y,se" + ",x" * 98 + "\n" + ("1.5,2" + ",1.5" * 98 + "\n") * 900_000)
        pd.DataFrame({"y": np.ones(5 * limit.MAX_ROWS), "se": 1.0}).to_parquet(files["long.parquet"])
        with zipfile.ZipFile(files["packed.xlsx"], "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/workbook.xml", b" " * (limit.MAX_FILE_BYTES + 1))
        for name, path in files.items():
            result = json.loads(python(__file__, path, "read"))
            print(f"| `{name}` | {result['outcome']} | {result['cost']} |", flush=True)


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
