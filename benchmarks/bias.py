"""The average over bias models on the public designs and the dependent truths: tables of docs/validation-bias.md.

python benchmarks/bias.py [--checkpoint FOLDER] [--replications N]
    [carter stanley bom alinaghi dependent headline known]
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from public_data import DATA, is_present
from studies import PUBLISHED, show

import bayes2sre as b2
from bayes2sre.errors import caught_notices
from bayes2sre.simulation.dependent_study import DependentCell

ESTIMATORS = {"simple_mean": "plain mean", "wls": "UWLS", "average_null": "RoBMA-PSMA", "average": None}
CARTER = {
    "carter_rmse": {"plain mean": 0.249, "UWLS": 0.124, "RoBMA-PSMA": 0.135},
    "carter_coverage": {"RoBMA-PSMA": 0.65},
}
"""The published figures for the design that the reference file lacks."""


def public(name: str, **options: Any) -> None:
    table = b2.simulate(name, **options).table
    published, rows = pd.read_csv(PUBLISHED / "bias-benchmark.csv", index_col="method").join(pd.DataFrame(CARTER)), {}
    designs = {name: table} | ({"panel": table[table["structure"] == "panel"]} if name == "alinaghi" else {})
    for design, cells in designs.items():
        for estimator, peer in ESTIMATORS.items():
            part = cells[cells["estimator"] == estimator]
            rmse_error, coverage_error = (
                np.sqrt(np.sum(part[f"{key}_mcse"] ** 2)) / len(part) for key in ("rmse", "coverage")
            )
            rows[design, estimator] = {
                "RMSE": f"{part['rmse'].mean():.4f}",
                "jackknifed": f"{part['rmse_jackknife'].mean():.4f} ({rmse_error:.4f})",
                "bias": f"{part['bias'].mean():+.3f}",
                "coverage": f"{part['coverage'].mean():.1%} ({coverage_error:.1%})",
                "failed": part["failed"].sum(),
                "published": peer
                and "{}: {:.3f}, {:.1%}".format(
                    peer, *published.loc[peer, [f"{design}_rmse", f"{design}_coverage"]]
                ).removesuffix(", nan%"),
            }
    show(pd.DataFrame.from_dict(rows, "index").fillna("").rename_axis(["design", "estimator"]))


def dependent(_: str, **options: Any) -> None:
    table = b2.simulate("dependent", **options).table.set_index(["estimator", "story"])
    average = table.loc["average"]
    columns = {
        "plain mean's bias": table.loc["simple_mean", "bias"].map("{:+.3f}".format),
        "bias": [f"{row.bias:+.3f} ({row.bias_mcse:.3f})" for row in average.itertuples()],
        "RMSE": average["rmse"].map("{:.3f}".format),
        "coverage": average["coverage"].map("{:.0%}".format),
    }
    show(pd.DataFrame(columns))
    eight = average.iloc[:8]
    print(
        f"\nThe first eight: RMSE {eight['rmse'].mean():.4f} ({np.linalg.norm(eight['rmse_mcse']) / 8:.4f}),", end=" "
    )
    print(f"coverage {eight['coverage'].mean():.1%} ({np.linalg.norm(eight['coverage_mcse']) / 8:.1%})")


def fit_true_model(seed: int, sampled: bool) -> tuple[float, bool]:
    sample = DependentCell("headline").generate(np.random.default_rng([1, seed]))
    data = b2.read(pd.DataFrame({"y": sample.y, "se": sample.se, "study": sample.groups.codes}))
    sampler = {"draws": 600, "tune": 200, "chains": 1, "cores": 1, "progressbar": False, "random_seed": seed}
    fit = partial(b2.fit_bayes, **sampler) if sampled else b2.fit_selection_ml
    with caught_notices():
        row = fit(data, selection=b2.StepSelection(mechanism="headline")).pooled()
    return row["estimate"] - 0.2, row["lower"] <= 0.2 <= row["upper"]


def headline(_: str, **__: Any) -> None:
    for name, count in (("maximum likelihood", 1000), ("NUTS", 200)):
        runs = Parallel(n_jobs=-1)(delayed(fit_true_model)(seed, name == "NUTS") for seed in range(count))
        errors, covered = np.transpose(runs)
        print(f"{name}: bias {errors.mean():+.4f} ({errors.std() / np.sqrt(count):.4f}), coverage {covered.mean():.1%}")


def known(_: str, **__: Any) -> None:
    """The default average against Kvarven's replications, and on the Many Labs effects, which nobody selected."""
    if not all(is_present(f"known-answers/{name}.csv") for name in ("kvarven", "kvarven-replications", "many-labs")):
        return
    folder = DATA / "known-answers"
    truth = pd.read_csv(folder / "kvarven-replications.csv", index_col="set")["replication"]
    with caught_notices():
        errors = [
            b2.fit_bias_average(b2.read(rows), random_seed=1).pooled()["estimate"] - truth[name]
            for name, rows in pd.read_csv(folder / "kvarven.csv").groupby("set")
        ]
        print(f"Kvarven's RMSE: {np.sqrt(np.mean(np.square(errors))):.3f}")
        for n in (None, "n"):
            probabilities = [
                b2.fit_bias_average(b2.read(rows, "y", "se", False, n=n), random_seed=1).bias_probability
                for _, rows in pd.read_csv(folder / "many-labs.csv").groupby("set")
            ]
            sure = np.sum(np.array(probabilities) > 0.9)
            print(f"Many Labs, n={n}: over 90% sure of bias on {sure} of {len(probabilities)}")


PARTS = dict.fromkeys(("carter", "stanley", "bom", "alinaghi"), public)
PARTS |= {"dependent": dependent, "headline": headline, "known": known}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--checkpoint")
    parser.add_argument("--replications", type=int, help="for each condition of a simulated design")
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](part, checkpoint=arguments.checkpoint, replications=arguments.replications)
