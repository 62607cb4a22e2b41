"""The report on every real literature: its first screen's figures, and its time beside an earlier commit's.

python benchmarks/reports.py COMMIT FOLDER [literature ...]    # the pages are left in FOLDER
"""

import html
import re
import subprocess
import sys
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from literatures import ABOUT
from studies import show
from tools import DATA, HERE, VSL, checkout_of, python, timed, with_caches_in

PATIENCE = 120


def seconds(checkout: Path | str, caches: Path, page: Path, arguments: list[object]) -> float:
    environment = with_caches_in(caches) | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}
    command = ["-m", "bayes2sre", "report", *arguments, "--seed", 1, "--output", page]
    try:
        return timed(partial(python, *command, cwd=checkout, env=environment, timeout=PATIENCE), 1)
    except subprocess.TimeoutExpired:
        return np.inf


def opening(page: Path) -> dict[str, str]:
    text = page.read_text(encoding="utf-8")
    if failures := re.findall('class="failure">(.*?)<', text):
        sys.exit(f"{page.name} has failed parts: {failures}")
    screen = html.unescape(text[text.index('<section id="answer">') : text.index("</section>")]).replace("-", "−")
    words = re.findall(r">([^<>]+)</text>", screen)
    figures = dict(pairwise(words))
    model = (
        "`free`" if "separate within-study variance" in screen else "",
        "t" if "The typical study" in figures else "",
    )
    return {
        "model": ", ".join(filter(None, model)) or "default",
        "answer": figures.get("The typical study") or figures["Pooled mean, by Bayes"],
        "corrected": figures["Corrected for publication bias"],
    }


def main(commit: str, folder: str, *names: str) -> None:
    pages, rows = Path(folder).resolve(), {}
    pages.mkdir(exist_ok=True)
    with checkout_of(commit) as before, tempfile.TemporaryDirectory() as scratch:

        def both(name: str, arguments: list[object], rounds: int = 1) -> None:
            sides = (
                (before, Path(scratch, "before"), Path(scratch, "page.html")),
                (HERE.parent, Path(scratch, "now"), pages / f"{name}.html"),
            )
            then, now = np.median([[seconds(*side, arguments) for side in sides] for _ in range(rounds)], axis=0)
            times = {
                commit: f"{then:.0f} s" if then < np.inf else "stopped",
                "now": f"{now:.0f} s",
                "ratio": f"{now / then:.2f}",
            }
            rows[name] = (
                opening(pages / f"{name}.html") | {"the paper": ABOUT["paper_conclusion"].get(name, "")} | times
            )
            print(name, rows[name], file=sys.stderr, flush=True)

        both("vsl, first run", VSL)
        both("vsl", VSL, 3)
        for name in names or ABOUT.index:
            both(name, [DATA / "literatures" / f"{name}.csv", "--direction", ABOUT.loc[name, "direction"]])
    show(pd.DataFrame(rows).T.rename_axis("table"))


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[2:] else sys.exit(__doc__)
