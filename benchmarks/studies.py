"""Run the full simulation studies, and print the tables of docs/validation.md and docs/validation-bias.md.

python benchmarks/studies.py [--checkpoint FOLDER] [precision pet-peese selection calibration engines]
"""

import argparse
from pathlib import Path

import pandas as pd
from calibration import MODELS, calibration_ranks, decile_test, exact_cdf_values, uniformity
from joblib import Parallel, delayed

import bayes2sre as b2
from bayes2sre.simulation.precision import PAPER_RHOS

PUBLISHED = Path(__file__).parent.parent / "tests" / "reference"
PAPER_NAMES = {"metafor": "sampling_gls", "mad": "aggregate", "free": "2sre_free", "equal": "2sre_equal"}


def show(table: pd.DataFrame) -> None:
    flat = table.reset_index()
    lines = [flat.columns, ["---"] * flat.shape[1], *flat.astype(object).itertuples(index=False)]
    print("", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n", flush=True)


def precision(checkpoint: str | None) -> None:
    summary = b2.simulate("2sre", rho=[*PAPER_RHOS, (0.8, 0.5)], checkpoint=checkpoint).summary()
    paper = pd.read_csv(PUBLISHED / "monte-carlo.csv", index_col=list(range(6))).rename(columns=PAPER_NAMES)
    ratios = paper.div(paper["true"], axis=0).groupby(["rho", "rho_assumed"]).mean().stack()
    cells = {
        key: f"{ours:.3f}" + (f" ({ratios[key]:.3f})" if key in ratios else "")
        for key, ours in summary["relative_sd"].items()
    }
    names = [name for name in summary.index.unique("estimator") if name != "2sre_true"]
    show(pd.Series(cells).unstack([0, 1]).loc[names].pipe(by_pair))
    print(f"\nLargest Monte Carlo error of a ratio: {summary['relative_sd_mcse'].max():.4f}")
    print(f"Largest |bias|: {summary['bias'].abs().max():.4f}; failed fits: {summary['failed'].sum()}")
    coverage = summary["coverage"].map("{:.1%}".format).unstack([0, 1])
    show(coverage.loc[["2sre_equal", "reml", "bayes_fixed_rho", "bayes_estimated_rho"]].pipe(by_pair))


def by_pair(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis([f"ρ {true:g}, assumed {assumed:g}" for true, assumed in table], axis=1).rename_axis(
        "estimator"
    )


def pet_peese(checkpoint: str | None) -> None:
    table = b2.simulate("pet-peese", checkpoint=checkpoint).table
    paper = pd.read_csv(PUBLISHED / "pet-peese-means.csv", index_col=[0, 1, 2])
    gaps = (table.pivot_table("mean", paper.index.names, "estimator") - paper)[paper.columns].abs()
    show(gaps.groupby("sigma_h").agg(lambda gap: f"{gap.mean():.3f} ({gap.max():.2f})").T.rename_axis("estimator"))


def selection(checkpoint: str | None) -> None:
    tables = [b2.simulate(name, checkpoint=checkpoint).table for name in ("selection", "selection-bayes")]
    table = pd.concat([tables[0], tables[1].assign(estimator="own model, by NUTS")])
    table["cell"] = [f"{row.bias:+.3f} ({row.coverage:.1%})" for row in table.itertuples()]
    show(table.pivot_table("cell", ["mechanism", "omega"], "estimator", aggfunc="first", sort=False).fillna(""))
    print("", table.groupby("fitted_by")[["bias_mcse", "failed"]].max(), sep="\n")


def calibration(checkpoint: str | None) -> None:
    counts = {model: 1000 if "within" in options else 4000 for model, (_, options) in MODELS.items()}
    ranks = Parallel(n_jobs=-1)(delayed(calibration_ranks)(model, count, 1) for model, count in counts.items())
    table = pd.DataFrame([uniformity(part).map("{:.2f}".format) for part in ranks], index=list(MODELS))
    show(table.fillna("").rename_axis("model"))


def engines(checkpoint: str | None) -> None:
    parts = Parallel(n_jobs=-1)(delayed(exact_cdf_values)(500, seed) for seed in (1, 2))
    cdf_values = pd.concat([part.set_axis(part.index + 500 * number) for number, part in enumerate(parts)])
    table = decile_test(cdf_values)
    print(f"\n{cdf_values.index.nunique():,} data sets")
    show(
        pd.DataFrame({"largest gap": table["largest_gap"].map("{:.1%}".format), "p": table["p"].map("{:.2f}".format)}).T
    )


PARTS = {
    "precision": precision,
    "pet-peese": pet_peese,
    "selection": selection,
    "calibration": calibration,
    "engines": engines,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--checkpoint")
    arguments = parser.parse_args()
    for name in arguments.parts:
        PARTS[name](arguments.checkpoint)
