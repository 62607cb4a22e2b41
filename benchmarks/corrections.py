"""The single corrections: two on a public design, the size of two tests, and all on the real literatures.

python benchmarks/corrections.py [bom size literatures]
"""

import time

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from public_data import DATA, LITERATURES
from studies import PUBLISHED, show
from tools import run_parts

import bayes2sre as b2
from bayes2sre.bias.single.baselines import baseline
from bayes2sre.errors import caught_notices
from bayes2sre.simulation.cells import model_based
from bayes2sre.simulation.public_designs import BomCell, bom_cells

PEERS = {"waap": "WAAP-WLS", "kink": "EK"}


def bom_cell(cell: BomCell, seed: int) -> list[list[float]]:
    rng, rows = np.random.default_rng(seed), []
    samples = [cell.generate(rng) for _ in range(100)]
    for name in PEERS:
        fits = ((sample, baseline(name)(sample)) for sample in samples)
        estimates, _, covered = np.transpose([model_based(fit.sample(given), fit, cell.truth) for given, fit in fits])
        rows.append([np.sqrt(np.mean((estimates - cell.truth) ** 2)), estimates.mean() - cell.truth, covered.mean()])
    return rows


def bom() -> None:
    ours = np.mean(Parallel(n_jobs=-1)(delayed(bom_cell)(cell, seed) for seed, cell in enumerate(bom_cells())), axis=0)
    table = pd.DataFrame(ours, list(PEERS.values()), ["bom_rmse", "bom_bias", "bom_coverage"])
    published = pd.read_csv(PUBLISHED / "bias-benchmark.csv", index_col="method")
    show(table.join(published[table.columns].add_suffix(", published")).round(3))


def rejections(seed: int, strength: float) -> list[bool]:
    """40 studies of 1 to 30 estimates that are much alike. z is symmetric about 1.96, so the caliper's null holds."""
    rng = np.random.default_rng([seed, int(100 * strength)])
    study = np.repeat(np.arange(40), rng.integers(1, 31, 40))

    def shared(share: float) -> np.ndarray:
        return share**0.5 * rng.normal(size=40)[study] + (1 - share) ** 0.5 * rng.normal(size=len(study))

    n, unexplained = np.exp(6 + shared(0.9)), shared(0.7)
    se = 0.3 + strength * 20 * n**-0.5 + 0.1 * np.exp(unexplained / 2)
    # The part of an error that the sample size does not explain goes with the estimate, as if it had been selected.
    frame = pd.DataFrame({"y": 1 + se + 0.3 * unexplained + 0.4 * shared(0.6), "se": se, "n": n, "study": study})
    with caught_notices():
        fit = b2.fit_funnel(b2.read(frame, n="n"), weights="none", instrument=True)
        bunched = b2.read(frame.assign(y=se * (1.96 + 0.4 * shared(0.95))))
        calipers = [b2.caliper_test(data)["p"] < 0.05 for data in (bunched, bunched.ungrouped())]
    wald = fit.pooled()
    return [
        not any(low <= 1 <= high for low, high in fit.weak_instrument_set()),
        not wald["lower"] <= 1 <= wald["upper"],
        *calipers,
        fit.statistics["first_stage_F"],
    ]


def size() -> None:
    names = ["Anderson-Rubin", "Wald", "caliper", "caliper, rows as independent"]
    for strength in (0.0, 0.02, 0.2):
        runs = np.array(Parallel(n_jobs=-1)(delayed(rejections)(seed, strength) for seed in range(700)))
        rates = ", ".join(f"{name} {rate:.1%}" for name, rate in zip(names, runs.mean(axis=0), strict=False))
        print(f"median F {np.median(runs[:, -1]):.1f}: {rates}", flush=True)


def literatures() -> None:
    rows = {}
    for name, direction in LITERATURES["direction"].items():
        data, began = b2.read(DATA / "literatures" / f"{name}.csv", n="n"), time.perf_counter()
        result = b2.publication_bias(data, direction=direction, sample=False)
        notes = pd.concat([result.estimates["note"], result.tests["note"]])
        reasons = notes[notes.str.startswith("Not run") & ~notes.str.contains("Sampling was")]
        rows[name] = {
            "seconds": round(time.perf_counter() - began, 1),
            "not run": "; ".join(f"{k}: {v[9:90]}" for k, v in reasons.items()),
        }
    show(pd.DataFrame(rows).T)


if __name__ == "__main__":
    run_parts(__doc__, [bom, size, literatures])
