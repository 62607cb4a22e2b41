"""How far one wild row, one mistyped sign or one study fewer moves `correct_bias`: see docs/validation-bias.md.

python benchmarks/steadiness.py [--trials 8 2]
"""

import argparse
import html
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from public_data import DATA, LITERATURES, is_present
from studies import show

import bayes2sre as b2
from bayes2sre.errors import caught_notices

SAMPLER = {"draws": 250, "cores": 1, "random_seed": 1, "progressbar": False}


def wild_row(frame: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Add a row that lies 4 to 10 robust sds from the median, with another row's error and in a study of its own."""
    row, spread = frame.sample(random_state=rng), 1.48 * (frame.y - frame.y.median()).abs().median()
    y = frame.y.median() + rng.choice([-1, 1]) * rng.uniform(4, 10) * np.hypot(spread, row.se)
    row = row.assign(y=y, study="added").set_axis([len(frame)])
    return pd.concat([frame, row]), row


def mistyped_sign(frame: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Reverse a significant estimate, since an insignificant one would hardly matter."""
    row = frame[frame.y.abs() > 1.96 * frame.se].sample(random_state=rng)
    return frame.assign(y=frame.y.mask(frame.index.isin(row.index), -frame.y)), row


def one_study_fewer(frame: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    dropped = frame.study == rng.choice(frame.study.unique())
    return frame[~dropped], frame[dropped]


def first_screen(frame: pd.DataFrame, direction: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        page = b2.write_report(b2.read(frame), output=Path(folder, "r.html"), direction=direction, **SAMPLER)
        return html.unescape(page.read_text("utf-8").partition("</section>")[0])


def trials(name: str, frame: pd.DataFrame, direction: str, count: int) -> list[dict]:
    rng, rows = np.random.default_rng([2026, *name.encode()]), []
    with caught_notices():
        before = b2.correct_bias(b2.read(frame), direction=direction, **SAMPLER).pooled()
        for change in [wild_row, mistyped_sign, one_study_fewer] * count:
            changed, culprit = change(frame, rng)
            after = b2.correct_bias(b2.read(changed), direction=direction, **SAMPLER).pooled()
            shift, study = abs(after["estimate"] - before["estimate"]) / before["se"], culprit.study.iloc[0]
            rows.append({"table": name, "change": change.__name__.replace("_", " "), "study": study, "shift": shift})
            if shift >= 2:
                screen = first_screen(frame if change is one_study_fewer else changed, direction)
                rows[-1]["named"] = bool(re.search(rf"'{study}'|\brow {culprit.index[0]}\b", screen))
    return rows


def summary(runs: pd.DataFrame) -> dict[str, str]:
    moved = runs[runs["shift"] >= 2]
    return {
        "trials": f"{len(runs)}",
        "median shift": f"{runs['shift'].median():.2f}",
        "under 2 standard errors": f"{1 - len(moved) / len(runs):.1%}",
        "of the rest, named": f"{moved['named'].sum():.0f} of {len(moved)}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--trials", type=int, nargs=2, default=[8, 2], help="of each change, for a set and a literature"
    )
    for_set, for_literature = parser.parse_args().trials
    tables = [
        (name, pd.read_csv(DATA / "literatures" / f"{name}.csv", dtype={"study": str}), direction, for_literature)
        for name, direction in LITERATURES["direction"].items()
    ]
    if is_present(file := "known-answers/kvarven.csv"):
        sets = pd.read_csv(DATA / file).assign(study=lambda rows: "s" + rows.index.astype(str))
        tables += [(name, rows, "positive", for_set) for name, rows in sets.groupby("set")]
    jobs = (
        delayed(trials)(name, frame[["y", "se", "study"]].reset_index(drop=True), direction, count)
        for name, frame, direction, count in tables
        if count
    )
    runs = pd.DataFrame([row for rows in Parallel(n_jobs=-1)(jobs) for row in rows])
    runs = runs.reindex(columns=["table", "change", "study", "shift", "named"])
    kind = (
        runs["table"].isin(LITERATURES.index).map({False: "Kvarven's sets", True: "the literatures"}).rename("tables")
    )
    rows = {key: summary(part) for key, part in runs.groupby([kind, "change"])} | {("all", "all"): summary(runs)}
    show(pd.DataFrame.from_dict(rows, "index").rename_axis(["tables", "change"]))
    print(runs[runs["shift"] >= 2].to_string(index=False))
