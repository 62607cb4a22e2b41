"""The log link on tables with a known mean, and beside the latent model: the tables of docs/validation-money.md.

python benchmarks/known_means.py [--replications 50] [accuracy noise censored alarms specificity latent]
"""

import runpy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from known_answers import DIRECTIONS, SAMPLER, all_cells, rmse, rmse_ratio, scored, share
from public_data import DATA, is_present
from studies import show
from tools import HERE, literature, load, run_parts

import bayes2sre as b2
from bayes2sre.bias.correction.assumptions import AS_REPORTED
from bayes2sre.bias.correction.result import SURE_OF_BIAS
from bayes2sre.data.error_growth import growth_notices
from bayes2sre.data.links import plain_mean, with_link
from bayes2sre.errors import caught_notices
from bayes2sre.simulation.carter_design import carter_cells
from bayes2sre.simulation.known_means import KnownMeanCell, known_mean_cells
from bayes2sre.simulation.public_designs import bom_cells, stanley_cells

SEED = 2027
"""The point of linearisation and the thresholds of the test of growing errors were chosen on other seeds."""
GROWING, UNRELATED, CENSORED = slice(5), slice(5, 6), slice(6, 7)


def templates() -> dict[str, b2.MetaData]:
    tables = {"vsl": load("vsl.csv")} | {name: literature(name) for name in ("scc", "discrate", "water", "risk")}
    if is_present("hospital-costs.csv"):
        costs = pd.read_csv(DATA / "hospital-costs.csv").query("se > 0")
        tables["hospital costs"] = b2.read(costs[costs["unit"] == costs["unit"].mode()[0]], "cost", "se", "study")
    return tables


def replicated(score: Callable[..., dict], kinds: slice, replications: int, names: Iterable[str] = ()) -> pd.DataFrame:
    """Score tables of these kinds from each template, or from those that are named."""

    def one(name: str, cell: KnownMeanCell, seed: list[int]) -> dict[str, Any]:
        with caught_notices():
            scores = score(cell.generate(np.random.default_rng(seed)), cell.truth)
        return {"template": name, "kind": f"{cell.values}, {cell.errors}", **scores}

    jobs = [
        delayed(one)(name, cell, [SEED, position, kind, replication])
        for position, (name, data) in enumerate(templates().items())
        for kind, cell in list(enumerate(known_mean_cells(data)))[kinds]
        for replication in range(replications)
        if not names or name in names
    ]
    return pd.DataFrame(Parallel(n_jobs=-1)(jobs))


def cell_of(runs: pd.DataFrame, name: str) -> str:
    """The bias, the RMSE and the coverage, each with its Monte Carlo error."""
    errors = runs[f"{name} error"]
    return f"{errors.mean():+.0%} ({100 * errors.sem():.0f}) / {rmse(errors)} / {share(runs[f'{name} covers'])}"


def uncorrected(data: b2.MetaData, truth: float) -> dict[str, Any]:
    linked = with_link(data, "log")
    fits = {"additive": b2.fit_bayes(data, engine="exact"), "log link": b2.fit_bayes(linked, engine="exact")}
    fits |= {"plain mean": b2.fit_baseline(data, method="group_means")}
    fits |= {"REML": b2.fit_reml(linked), "2SRE": b2.fit_mom(linked)}
    return {key: x for name, fit in fits.items() for key, x in scored(name, fit.pooled(), truth, truth).items()}


def accuracy(replications: int) -> None:
    runs, unrelated = (replicated(uncorrected, kinds, replications) for kinds in (GROWING, UNRELATED))
    parts = [*runs.groupby("kind", sort=False), ("all five", runs), *runs.groupby("template", sort=False)]
    rows = {
        label: {name: cell_of(part, name) for name in ("additive", "log link", "plain mean")}
        | {"link / additive": rmse_ratio(part["log link error"], part["additive error"])}
        for label, part in [*parts, *unrelated.groupby("kind")]
    }
    show(pd.DataFrame.from_dict(rows, "index").rename_axis("tables"))
    for name in ("REML", "2SRE"):
        print(f"All five, {name} under the link: {cell_of(runs, name)}")


def noise(replications: int) -> None:
    """Log-normal values whose errors are all one large share of them, with the studies of `water`."""
    cell = known_mean_cells(literature("water"))[0]
    for relative in (0.4, 0.7, 1.0):
        noisy = replace(cell, template=replace(cell.template, se=relative * cell.template.y))
        tables = (noisy.generate(np.random.default_rng([SEED, count])) for count in range(4 * replications))
        runs = pd.DataFrame([uncorrected(data, cell.truth) for data in tables])
        print(f"Relative errors of {relative}: {cell_of(runs, 'log link')}; additive {cell_of(runs, 'additive')}")


def corrected(data: b2.MetaData, truth: float) -> dict[str, Any]:
    answer = b2.correct_bias(data, **SAMPLER)
    before = scored("as reported", answer.assumptions.loc[AS_REPORTED], truth, truth)
    sure = {"sure": answer.bias_probability > SURE_OF_BIAS, "fired": bool(growth_notices(data))}
    return before | scored("corrected", answer.pooled(), truth, truth) | sure


def corrected_under_link(data: b2.MetaData, truth: float) -> dict[str, Any]:
    return corrected(with_link(data, "log"), truth)


def describe_correction(label: str, runs: pd.DataFrame) -> None:
    cells = "; ".join(f"{name} {cell_of(runs, name)}" for name in ("as reported", "corrected"))
    print(f"{label}, {len(runs)} tables: {cells}; sure of bias {share(runs['sure'])}")


def censored(replications: int) -> None:
    for label, score in (("without the link", corrected), ("under the link", corrected_under_link)):
        describe_correction(f"Censored, {label}", replicated(score, CENSORED, replications // 2))


def alarms(replications: int) -> None:
    """The whole correction where nothing was selected."""
    runs = replicated(corrected_under_link, GROWING, replications // 2)
    describe_correction("Under the link", runs)
    print(f"Sure on {runs['sure'].sum()}; by kind:", runs.groupby("kind", sort=False)["sure"].agg(share).to_dict())
    runs = replicated(corrected, GROWING, replications, ["vsl"])
    describe_correction("Shaped like vsl, without the link", runs)
    print(f"The test of growing errors fires on {share(runs['fired'])}")


def specificity(_: int) -> None:
    """How often the test of growing errors fires on other data."""
    rng, sets = np.random.default_rng(SEED), {}
    for name, n in (("kvarven", None), ("many-labs", None), ("many-labs", "n")):
        if is_present(file := f"known-answers/{name}.csv"):
            tables = pd.read_csv(DATA / file).groupby("set")
            sets[f"{name}, with n" if n else name] = [b2.read(rows, "y", "se", False, n=n) for _, rows in tables]
    for name, cells in (("Carter", carter_cells()), ("Stanley", stanley_cells()), ("Bom", bom_cells())):
        samples = [cell.generate(rng) for cell in rng.choice(list(cells), 250, replace=False)]
        sets[name] = [b2.read(pd.DataFrame({"y": sample.y, "se": sample.se})) for sample in samples]
    for _, cell in all_cells():
        sets.setdefault(f"known answers, {cell.effects}", []).extend(cell.generate(rng) for _ in range(3))
    for name, tables in sets.items():
        print(name, share(pd.Series([bool(growth_notices(data)) for data in tables])))
    print("Real literatures:", [name for name in DIRECTIONS.index if growth_notices(literature(name))])


def latent(_: int) -> None:
    import pymc as pm

    model_of, rows = runpy.run_path(str(HERE.parent / "models" / "latent_log_link.py"))["latent_model"], {}
    for name, data in (("vsl", load("vsl.csv")), ("scc", literature("scc"))):
        idata = pm.sample(model=model_of(data), chains=4, target_accept=0.9, random_seed=1, progressbar=False)
        pooled = b2.fit_bayes(with_link(data, "log"), engine="exact").pooled()
        for figure, ours in (("mean", pooled["estimate"]), ("median", pooled["median"])):
            draws = idata.posterior[figure].to_numpy()
            rows[name, figure] = {
                "log link": f"{ours:.3g}",
                "latent model (sd)": f"{draws.mean():.3g} ({draws.std():.2g})",
                "difference in sds": f"{(ours - draws.mean()) / draws.std():+.2f}",
                "R-hat": f"{float(pm.stats.rhat(idata, var_names=[figure])[figure]):.2f}",
                "plain mean": f"{plain_mean(data):.3g}" if figure == "mean" else "",
            }
    show(pd.DataFrame.from_dict(rows, "index").rename_axis(["table", "figure"]))


if __name__ == "__main__":
    run_parts(__doc__, [accuracy, noise, censored, alarms, specificity, latent], replications=50)
