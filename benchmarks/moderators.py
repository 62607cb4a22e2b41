"""The tables of docs/moderators.md: the average over moderators, and additional random effects. `speed` needs BMS.

python benchmarks/moderators.py [noise speed levels]
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from public_data import DATA, LITERATURES
from studies import show
from tools import literature, peer, row, run_parts, timed

import bayes2sre as b2
from bayes2sre.errors import caught_notices

NOISE, SEEDS, ACCURACY = 20, 3, 0.02
WORKBOOKS = {
    "beauty.xlsx": (("premium", "se_premium", "study_id"), slice(10, 53)),
    "competition.xlsx": (("PCC", "SE PCC", "IDStudy"), slice(4, None)),
}


def with_noise(name: str, seed: int) -> dict[str, float]:
    """The planted dummy is by study too, and shifts the estimates by five of its coefficient's standard errors."""
    with caught_notices():
        data, rng = literature(name), np.random.default_rng(seed)
        studies = pd.factorize(data.groups)[0]
        dummies = {f"x{k}": (rng.random(data.n_groups) < 0.5)[studies] for k in range(NOISE + 1)}
        frame = data.frame.assign(**dummies)
        shift = 5 * b2.fit_reml(b2.read(frame, "y", "se", "study"), "~ x0").summary().loc["x0", "se"]
        planted = b2.read(frame.assign(y=frame["y"] + shift * frame["x0"]), "y", "se", "study")
        fit = partial(b2.fit_moderator_average, planted, f"~ {' + '.join(dummies)}", draws=250, tune=100, random_seed=0)
        ours, theirs = (fit(errors=errors).inclusion["probability"] for errors in ("three-component", "independent"))
    return {
        "noise passed": (ours[1:] > 0.5).sum(),
        "planted": ours["x0"],
        "as independent rows": (theirs[1:] > 0.5).sum(),
    }


def noise() -> None:
    names = LITERATURES.index
    table = pd.DataFrame(Parallel(n_jobs=-1)(delayed(with_noise)(name, seed) for seed, name in enumerate(names)), names)
    show(table.round(3))
    print((table.drop(columns="planted").mean() / NOISE).map("{:.1%}".format).to_string())


def seconds_to_accuracy(run: Callable[[int, int], tuple[float, np.ndarray]], length: int, truth: np.ndarray) -> tuple:
    """Lengthen the run until its largest error, averaged over seeds, is small enough."""
    while True:
        times, found = zip(*(run(length, seed) for seed in range(1, SEEDS + 1)), strict=True)
        if np.abs(found - truth).max(axis=1).mean() <= ACCURACY:
            return float(np.median(times)), length
        length *= 2


def against_bms(name: str) -> None:
    roles, columns = WORKBOOKS[name]
    data = b2.read(DATA / name, *roles)
    fit = partial(b2.fit_moderator_average, data, "~ se + " + " + ".join(f"`{c}`" for c in data.frame.columns[columns]))
    truth, simpler = (fit(errors=errors, draws=6000, random_seed=0) for errors in ("three-component", "independent"))
    table = pd.DataFrame(simpler._design.matrix).add_prefix("x").assign(x0=data.estimates)

    def ours(draws: int, seed: int) -> tuple[float, np.ndarray]:
        began = time.perf_counter()
        found = fit(draws=draws, tune=min(draws, 400), random_seed=seed).inclusion["probability"]
        return time.perf_counter() - began, found.to_numpy()

    def bms(iterations: int, seed: int) -> tuple[float, np.ndarray]:
        seconds, found = peer("bms", table.assign(iterations=iterations, seed=seed))
        return seconds, found["probability"].to_numpy()

    (our_time, draws), (bms_time, iterations) = (
        seconds_to_accuracy(run, length, long.inclusion["probability"].to_numpy())
        for run, length, long in ((ours, 50, truth), (bms, 50_000, simpler))
    )
    work = f"{len(truth.inclusion)} candidates of `{name}`"
    against = f"BMS {bms_time:.1f} s ({iterations:,} steps)"
    row(work, f"{our_time:.1f} s ({draws} draws)", against, our_time / bms_time, max_ratio=1)
    print(f"With the default settings: {timed(fit, 1):.1f} s")


def speed() -> None:
    for name in WORKBOOKS:
        against_bms(name)


def levels() -> None:
    rng = np.random.default_rng(0)
    for n_rows in (1000, 3000, 10_000, 100_000):
        study, se, value = np.arange(n_rows) // 10, rng.uniform(0.1, 1, n_rows), rng.integers(100, size=n_rows)
        y = rng.normal(0, 0.5, n_rows)[study] + rng.normal(0, 0.3, 100)[value] + rng.normal(0, np.hypot(se, 0.3))
        data = b2.read(pd.DataFrame({"y": y, "se": se, "study": study, "level": value}))
        for name, fit in (("REML", b2.fit_reml), ("NUTS", partial(b2.fit_bayes, random_seed=0))):
            if name == "REML" or n_rows <= 10_000:
                plain, crossed = (timed(partial(fit, data, random=random), 3) for random in (None, ["level"]))
                row(
                    f"{name}, {n_rows:,} rows", f"{crossed:.2f} s", f"plain {plain:.2f} s", crossed / plain, max_ratio=5
                )


if __name__ == "__main__":
    run_parts(__doc__, [noise, speed, levels])
