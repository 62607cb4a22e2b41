"""`correct_bias` where the answer is known, and on real literatures: docs/validation-bias.md and literatures.md.

python benchmarks/known_answers.py [--replications 3] [kinds scale replications rule literatures speed]
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from public_data import DATA, LITERATURES, is_present
from studies import show
from tools import literature, run_parts, timed

import bayes2sre as b2
from bayes2sre.analysis.check import misfit_names
from bayes2sre.bias.correction.assumptions import AS_REPORTED, FUNNEL, JOURNALS, JUMPS
from bayes2sre.bias.correction.result import SURE_OF_BIAS
from bayes2sre.bias.reweighting.inference import reweight
from bayes2sre.core.sample import Sample
from bayes2sre.errors import caught_notices
from bayes2sre.simulation.carter_design import carter_cells
from bayes2sre.simulation.known_answer_study import KnownAnswerCell, known_answer_cells
from bayes2sre.simulation.known_literatures import Template
from bayes2sre.simulation.public_designs import bom_cells, stanley_cells
from bayes2sre.text.rounding import number, probability_words, with_interval

DIRECTIONS = LITERATURES["direction"]
SEED = 2026
"""The settings of the reweighting were chosen on other seeds."""
SAMPLER = {"draws": 250, "cores": 1, "random_seed": 1, "progressbar": False}


def all_cells() -> Iterator[tuple[str, KnownAnswerCell]]:
    for name, direction in DIRECTIONS.items():
        yield from ((name, cell) for cell in known_answer_cells(literature(name), direction))


def scored(name: str, row: pd.Series, truth: float, unit: float = 1.0) -> dict[str, float]:
    """An estimate's error in this unit, and whether its interval covers the truth."""
    return {f"{name} error": (row["estimate"] - truth) / unit, f"{name} covers": row["lower"] <= truth <= row["upper"]}


def one_literature(cell: KnownAnswerCell, seed: list[int], with_average: bool) -> dict[str, float]:
    data, unit = cell.generate(np.random.default_rng(seed)), cell.template.unit
    unit *= 1 if cell.direction == "positive" else -1  # A positive error is then one in the favoured direction.
    with caught_notices():
        answer = b2.correct_bias(data, direction=cell.direction, **SAMPLER)
        result = cell.labels | {"sure": answer.bias_probability > SURE_OF_BIAS, "averaged": answer.method == "average"}
        result |= scored("uncorrected", answer.assumptions.loc[AS_REPORTED], cell.truth, unit)
        result |= scored("corrected", answer.pooled(), cell.truth, unit)
        if with_average:
            if answer.method != "average":
                answer = b2.fit_bias_average(data, direction=cell.direction, rho=0.5, **SAMPLER)
            result |= scored("average", answer.pooled(), cell.truth, unit)
            result["average sure"] = answer.bias_probability > SURE_OF_BIAS
    return result


def rmse(errors: pd.Series) -> str:
    squares = errors.dropna() ** 2
    return f"{np.sqrt(squares.mean()):.2f} ({squares.sem() / (2 * np.sqrt(squares.mean())):.2f})"


def rmse_ratio(errors: pd.Series, reference: pd.Series) -> str:
    """The ratio of two RMSEs on the same data sets, with its Monte Carlo error."""
    after, before = errors**2, reference**2
    ratio = np.sqrt(after.mean() / before.mean())
    return f"{ratio:.3f} ({ratio * (after / after.mean() - before / before.mean()).sem() / 2:.3f})"


def share(flags: pd.Series) -> str:
    flags = flags.dropna().astype(float)
    return f"{flags.mean():.0%} ({100 * flags.sem():.0f})"


def kind_row(runs: pd.DataFrame) -> dict[str, str]:
    return {
        "uncorrected: RMSE": rmse(runs["uncorrected error"]),
        "coverage": share(runs["uncorrected covers"]),
        "corrected: bias": f"{runs['corrected error'].mean():+.2f}",
        "RMSE": rmse(runs["corrected error"]),
        "coverage ": share(runs["corrected covers"]),
        "sure of bias": share(runs["sure"]),
        "the average: RMSE": rmse(runs["average error"]),
        "coverage  ": share(runs["average covers"]),
        "sure of bias ": share(runs["average sure"]),
    }


def kinds(replications: int) -> None:
    """The twelve kinds of literature, from each real one. The average runs beside the first replication of each."""
    jobs = [
        delayed(one_literature)(cell, [SEED, position, replication], replication == 0)
        for position, (_, cell) in enumerate(all_cells())
        for replication in range(replications)
    ]
    runs = pd.DataFrame(Parallel(n_jobs=-1)(jobs))
    rows = {kind: kind_row(part) for kind, part in runs.groupby(["effects", "selection"], sort=False)}
    rows["all", "none"], rows["all", "all"] = kind_row(runs[runs["selection"] == "none"]), kind_row(runs)
    show(pd.DataFrame.from_dict(rows, "index").rename_axis(["effects", "selection"]))
    ratio = rmse_ratio(runs["corrected error"], runs["uncorrected error"])
    print(f"\n{len(runs)} literatures. Ratio of RMSEs {ratio}", end="; ")
    print(f"coverage {runs['corrected covers'].mean():.1%} ({100 * runs['corrected covers'].sem():.1f})")
    print("The average was chosen for:", runs.groupby("effects", sort=False)["averaged"].mean().round(2).to_dict())


def with_and_without_scale(cell: KnownAnswerCell, seed: list[int]) -> dict[str, float]:
    data, result = cell.generate(np.random.default_rng(seed)), {}
    with caught_notices():
        for name, formula in (("without", None), ("with", "~ log(se)")):
            answer = b2.correct_bias(data, direction=cell.direction, scale=formula, **SAMPLER)
            result |= scored(name, answer.pooled(), cell.truth, cell.template.unit)
    return result


def scale(_: int) -> None:
    """Whether a within-study sd that follows the standard error helps, on the kinds that the default model misfits."""
    jobs = [
        delayed(with_and_without_scale)(cell, [SEED, position, 0])
        for position, (_, cell) in enumerate(all_cells())
        if cell.effects != "normal"
    ]
    runs = pd.DataFrame(Parallel(n_jobs=-1)(jobs))
    for name in ("without", "with"):
        print(f"{name} scale: RMSE {rmse(runs[f'{name} error'])}, coverage {share(runs[f'{name} covers'])}")
    print(f"{len(runs)} literatures. Ratio of RMSEs {rmse_ratio(runs['with error'], runs['without error'])}")


def replications(_: int) -> None:
    """Kvarven's meta-analyses against their replications, and the sets that no journal selected."""
    names = ("kvarven", "kvarven-replications", "many-economists")
    if not all(is_present(f"known-answers/{name}.csv") for name in names):
        return
    folder = DATA / "known-answers"
    truth = pd.read_csv(folder / "kvarven-replications.csv", index_col="set")["replication"]
    answers = {
        name: b2.correct_bias(b2.read(rows), random_seed=1)
        for name, rows in pd.read_csv(folder / "kvarven.csv").groupby("set")
    }
    errors = pd.DataFrame(
        {
            name: [*answer.assumptions["estimate"][[AS_REPORTED, JUMPS]], answer.pooled()["estimate"]] - truth[name]
            for name, answer in answers.items()
        },
        ["uncorrected", "reweighting", "corrected"],
    )
    print("Kvarven's RMSE:", errors.apply(rmse, axis=1).to_dict(), end="; ")
    print(f"{sum(answer.method == 'average' for answer in answers.values())} of {len(answers)} get the average")
    rows = {}
    for name, frame in pd.read_csv(folder / "many-economists.csv").groupby("set"):
        data = b2.read(frame, "y", "se", "study")
        answer, average = b2.correct_bias(data, random_seed=1), b2.fit_bias_average(data, random_seed=1)
        before = answer.assumptions.loc[AS_REPORTED]
        rows[name] = {
            "as reported": with_interval(before),
            "corrected": with_interval(answer.pooled()),
            "shift": f"{answer.pooled()['estimate'] / before['estimate'] - 1:+.0%}",
            "probability of bias": probability_words(answer.bias_probability),
            "the average": with_interval(average.pooled()),
        }
    show(pd.DataFrame.from_dict(rows, "index").rename_axis("set"))


def both_methods(sample: Sample, truth: float, unit: float) -> dict[str, float]:
    """Test the default model without selection. If it fails, test it with selection too, and run both methods."""
    with caught_notices():
        data = b2.read(pd.DataFrame({"y": sample.y, "se": sample.se, "study": sample.groups.codes}))
        if not misfit_names(b2.fit_bayes(data, engine="exact")):
            return {"fails": False}
        selected = b2.fit_bayes(data, engine="quick", selection=b2.StepSelection([0.025, 0.5]), **SAMPLER)
        result = {"fails": True, "fails with selection": bool(misfit_names(selected))}
        for method in ("average", "reweighting"):
            result |= scored(method, b2.correct_bias(data, method=method, **SAMPLER).pooled(), truth, unit)
    return result


def rule(_: int) -> None:
    """Whether to test the model with selection, judged on the data sets for which that changes the method."""
    rng, designs = np.random.default_rng(SEED), {}
    for name, cells in (("Carter", carter_cells()), ("Stanley", stanley_cells()), ("Bom", bom_cells())):
        designs[name] = [(cell.generate(rng), cell.truth, 1.0) for cell in rng.choice(list(cells), 250, replace=False)]
    for _, cell in all_cells():
        if cell.effects != "normal":
            rows = cell.template.sample
            template = Template(rows.take_rows(np.isin(np.arange(rows.groups.n_rows), rows.groups.bounds)))
            designs.setdefault("`real` and `skewed`, one row per study", []).extend(
                (template.generate(cell.effects, cell.mechanism, rng), template.truth(cell.effects), template.unit)
                for _ in range(2)
            )
    table = {}
    for name, jobs in designs.items():
        runs = pd.DataFrame(Parallel(n_jobs=-1)(delayed(both_methods)(*job) for job in jobs))
        moved = runs[runs["fails"] & runs["fails with selection"].eq(False)]
        table[name] = {
            "fail": share(runs["fails"]),
            "of which pass with selection": f"{len(moved)} of {runs['fails'].sum()}",
        }
        for method in ("reweighting", "average"):
            table[name][method] = f"{rmse(moved[f'{method} error'])}, {share(moved[f'{method} covers'])}"
    show(pd.DataFrame.from_dict(table, "index").rename_axis("design"))


def in_docs(row: pd.Series) -> str:
    return with_interval(row).replace("-", "−") if pd.notna(row["estimate"]) else "none"


def real_literature(name: str) -> dict[str, str]:
    with caught_notices():
        answer = b2.correct_bias(literature(name), direction=DIRECTIONS[name], cores=1, random_seed=1)
    table, ratio = answer.assumptions, answer.ratio_at_zero
    columns = {"as reported": AS_REPORTED, "corrected": JUMPS, "3 to 1": JOURNALS, "PET-PEESE": FUNNEL}
    assert answer.method == "reweighting"
    return {
        "direction": DIRECTIONS[name],
        "model": "`free`, t" if answer._internals.description.has_heavy_tails else "`free`",
        **{column: in_docs(table.loc[row]) for column, row in columns.items()},
        "probability of bias": probability_words(answer.bias_probability),
        "ratio at zero": number(ratio, 2) if np.isfinite(ratio) else "over 50",
        "the paper": LITERATURES.loc[name, "paper_conclusion"],
    }


def literatures(_: int) -> None:
    rows = Parallel(n_jobs=-1)(delayed(real_literature)(name) for name in DIRECTIONS.index)
    show(pd.DataFrame(rows, DIRECTIONS.index).rename_axis("literature"))


def seconds_to_reweight(fit: b2.BayesFit, direction: str) -> float:
    """The time for the reweighting with all of its ratios, once the model is fitted and tested."""
    internals = fit._internals
    return timed(lambda: reweight(internals.inference, direction, internals.design.average), 3)


def speed(_: int) -> None:
    for name in ("armington", "forward", "eis", "electricity"):
        data = literature(name)
        fit = b2.check_model(b2.fit_bayes(data, engine="exact", random_seed=1), engine="quick").best
        print(
            f"{name}: {len(data):,} rows in {data.n_groups} studies, {seconds_to_reweight(fit, DIRECTIONS[name]):.2f} s"
        )
    frame, rng = literature("eis").frame, np.random.default_rng(SEED)
    for copies in (1, 4, 16, 64):
        table = pd.concat([frame.assign(study=frame["study"] + 1000 * copy) for copy in range(copies)])
        fit = b2.fit_bayes(b2.read(table.assign(y=rng.normal(table["y"], table["se"])).reset_index()), engine="exact")
        print(f"{len(table):,} rows, default model: {seconds_to_reweight(fit, 'positive'):.2f} s")


if __name__ == "__main__":
    run_parts(__doc__, [kinds, scale, replications, rule, literatures, speed], replications=3)
