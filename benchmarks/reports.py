"""The report's time on every real literature, beside the import of pandas, and its first run beside a commit's.

python benchmarks/reports.py COMMIT FOLDER [literature ...]    # the pages are left in FOLDER
python benchmarks/reports.py growth                            # made-up tables that the default model fits
"""

import re
import resource
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from public_data import DATA, LITERATURES
from studies import show
from tools import HERE, VSL, checkout_of, python, timed, with_caches_in

IMPORT_PANDAS = partial(python, "-c", "import pandas")
TURNS = 3


def seconds(checkout: Path | str, caches: Path, page: Path, arguments: list[object]) -> float:
    """The time of the whole process that writes one report. It stops if any part of the page failed."""
    environment = with_caches_in(caches) | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}
    command = ["-m", "bayes2sre", "report", *arguments, "--seed", 1, "--output", page]
    elapsed = timed(partial(python, *command, cwd=checkout, env=environment), 1)
    if failures := re.findall('class="failure">(.*?)<', page.read_text(encoding="utf-8")):
        sys.exit(f"{page.name} has failed parts: {failures}")
    return elapsed


def growth() -> None:
    """Time and peak memory for ever more studies of 8 rows."""
    rng, rows = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch, "table.csv")
        for count in (100, 400, 2000):
            study, se = np.repeat(np.arange(count), 8), rng.uniform(0.05, 0.4, 8 * count)
            between, shared = rng.normal(size=(2, count))[:, study]
            y = 0.3 + 0.2 * between + np.sqrt(0.5) * se * shared + rng.normal(0, np.sqrt(0.1**2 + 0.5 * se**2))
            pd.DataFrame({"y": y, "se": se, "study": study}).to_csv(table, index=False)
            run = partial(seconds, HERE.parent, Path(scratch, "caches"), Path(scratch, "page.html"), [table])
            if not rows:
                run()  # This compiles.
            elapsed, pandas = run(), timed(IMPORT_PANDAS)
            peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
            rows[count] = {"seconds": elapsed, "ratio": elapsed / pandas, "peak MB so far": peak}
    show(pd.DataFrame(rows).T.map("{:.0f}".format).rename_axis("studies"))


def main(commit: str, folder: str, *names: str) -> None:
    pages, rows = Path(folder).resolve(), {}
    pages.mkdir(exist_ok=True)
    tables = {
        name: [DATA / "literatures" / f"{name}.csv", "--direction", LITERATURES.loc[name, "direction"]]
        for name in names or LITERATURES.index
    }
    with checkout_of(commit) as before, tempfile.TemporaryDirectory() as scratch:
        ours = partial(seconds, HERE.parent, Path(scratch, "now"))
        then = seconds(before, Path(scratch, "before"), Path(scratch, "page.html"), VSL)
        print(f"The first run ever, on vsl.csv: {ours(pages / 'vsl.html', VSL):.0f} s, and at {commit} {then:.0f} s")
        ours(Path(scratch, "page.html"), next(iter(tables.values())))  # This compiles what reweighting needs.
        for name, arguments in {"vsl": VSL, **tables}.items():
            # They take turns, since a shared machine's speed drifts from one minute to the next.
            turns = [(ours(pages / f"{name}.html", arguments), timed(IMPORT_PANDAS, 3)) for _ in range(TURNS)]
            elapsed, pandas = np.median(turns, axis=0)
            rows[name] = {"seconds": elapsed, "import pandas": pandas, "ratio": elapsed / pandas}
    show(pd.DataFrame(rows).T.map("{:.2f}".format).rename_axis("table"))


if __name__ == "__main__":
    if sys.argv[1:] == ["growth"]:
        growth()
    else:
        main(*sys.argv[1:]) if sys.argv[2:] else sys.exit(__doc__)
