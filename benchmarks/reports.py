"""The report's time on every real literature, beside the import of pandas, and its first run beside a commit's.

python benchmarks/reports.py COMMIT FOLDER [literature ...]    # the pages are left in FOLDER
"""

import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from literatures import ABOUT
from studies import show
from tools import DATA, HERE, VSL, checkout_of, python, timed, with_caches_in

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


def main(commit: str, folder: str, *names: str) -> None:
    pages, rows = Path(folder).resolve(), {}
    pages.mkdir(exist_ok=True)
    tables = {
        name: [DATA / "literatures" / f"{name}.csv", "--direction", ABOUT.loc[name, "direction"]]
        for name in names or ABOUT.index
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
    main(*sys.argv[1:]) if sys.argv[2:] else sys.exit(__doc__)
