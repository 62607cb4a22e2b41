"""The public function `simulate`, and the summary of its outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.bias.correction.result import SURE_OF_BIAS
from bayes2sre.data.metadata import MetaData, check_rho
from bayes2sre.data.missing_errors import require_errors
from bayes2sre.errors import DataError, check_choice, check_count, emit, unused_options
from bayes2sre.files import PathLike
from bayes2sre.results.printable import Printable, with_version
from bayes2sre.simulation.carter_design import carter_cells
from bayes2sre.simulation.cells import Cell, Outcomes
from bayes2sre.simulation.dependent_study import MECHANISMS, DependentCell
from bayes2sre.simulation.funnel_study import funnel_cells
from bayes2sre.simulation.known_answer_study import known_answer_cells
from bayes2sre.simulation.known_means import known_mean_cells
from bayes2sre.simulation.precision import PAPER_RHOS, REFERENCE, copied_cells, paper_cells
from bayes2sre.simulation.public_designs import Condition, alinaghi_cells, bom_cells, stanley_cells
from bayes2sre.simulation.runner import run_cells
from bayes2sre.simulation.selection_study import selection_cells
from bayes2sre.text.advice import either, option, option_name, stderr_is_terminal
from bayes2sre.text.docstrings import documented

_KNOWN_ANSWERS, _KNOWN_MEANS = "known-answers", "known-means"
STUDIES = {"2sre": 2000, "pet-peese": 10_000, "selection": 1000, "selection-bayes": 200}
STUDIES |= {
    "bom": 20,
    "stanley": 20,
    "alinaghi": 20,
    "carter": 20,
    "dependent": 100,
    _KNOWN_ANSWERS: 10,
    _KNOWN_MEANS: 25,
}
"""Each named study, with its default number of replications."""
_PUBLIC = {"bom": bom_cells, "stanley": stanley_cells, "alinaghi": alinaghi_cells, "carter": carter_cells}
_USER_DATA = "own data"
_USER_DATA_RHOS = ((0.0, 0.5), (0.5, 0.5), (0.8, 0.5))
"""The default pairs of true and assumed rho for a design that is copied from a user's data."""
_PRINTED_COLUMNS = (
    "bias", "bias_mcse", "sd", "rmse", "rmse_jackknife", "relative_sd", "relative_sd_mcse", "coverage", "coverage_mcse",
    "bias_detected", "failed",
)  # fmt: skip
_PRINTED_LABELS = {"story": "mechanism"}
"""The names under which a cell's labels are printed, where they differ from those in the table."""


@dataclass(repr=False)
class SimulationResult(Printable):
    """The bias, precision and coverage of each estimator in each condition of a simulation. Made by `simulate`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each condition and estimator. Each figure's Monte Carlo error follows it, with the suffix `_mcse`.
    study : str
        The name of the design.
    replications : int
        The number of data sets in each condition.
    random_seed : int
        The seed that repeats it.
    """

    table: pd.DataFrame
    study: str
    replications: int
    random_seed: int

    def summary(self) -> pd.DataFrame:
        """Summarise the table by estimator.

        The precision studies ("2sre" and your own data) are averaged over their conditions for each pair of rhos. The
        public designs are averaged too, for each structure of effects. The other studies keep a row for each condition.

        Returns
        -------
        pandas.DataFrame
            The columns of `table`, with their Monte Carlo errors.
        """
        table = self.table
        labels = list(table.columns[: table.columns.get_loc("estimator") + 1])
        if "relative_sd" not in table and self.study not in _PUBLIC:
            return table.set_index(labels)
        kept = [name for name in ("rho", "rho_assumed", "structure", "estimator") if name in table]
        grouped = table.groupby(kept, sort=False)[list(table.columns[len(labels) :])]
        means = grouped.mean()
        errors = grouped.agg(lambda column: np.sqrt(np.sum(column**2)) / len(column))
        return means.assign(**errors.filter(like="_mcse"), failed=grouped.sum()["failed"])

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading = [
            f"Simulation: {self.study}, {self.replications:,} replications per condition, seed {self.random_seed}"
        ]
        if self.study == "pet-peese":
            cells = ["sigma_h", "effect", "percent_selected"]
            means = self.table.pivot_table("mean", cells, "estimator", sort=False).round(3).reset_index()
            return [[*heading, "Mean of each estimator"], means.set_index("sigma_h")]
        summary = self.summary()
        if "relative_sd" in summary:
            heading.append(
                f"relative_sd is an estimator's sd divided by that of {REFERENCE}, which uses the true variances."
            )
        if self.study in _PUBLIC:
            heading.append(
                "The figures are means over the conditions. rmse_jackknife corrects the downward bias of an RMSE from "
                "few replications."
            )
        if self.study == _KNOWN_ANSWERS:
            heading.append(
                "The true effects are your published estimates (real), log-normal (skewed) or normal. Unfavourable "
                "estimates are redone (search) or lost (censor), or a study is judged by one of them (headline)."
            )
            heading.append(
                "The truth is the median study's estimate without selection. bias_detected is the share of "
                f"replications with a probability of bias over {SURE_OF_BIAS:.0%}."
            )
        if self.study == _KNOWN_MEANS:
            heading.append(
                "The true values are your published estimates (real), log-normal or gamma, and their mean is the "
                "truth. The errors follow the value, follow the estimate, or stay fixed as published. Under censor, "
                "four in five insignificant estimates are lost."
            )
        printed = summary[[name for name in _PRINTED_COLUMNS if name in summary]]
        if not (names := summary.index.names[:-1]):
            return [heading, printed]
        blocks: list[list[str] | pd.DataFrame] = [heading]
        for values, part in printed.groupby(names, sort=False):
            labels = [f"{_PRINTED_LABELS.get(name, name)} = {value}" for name, value in zip(names, values, strict=True)]
            blocks += [[", ".join(labels)], part.droplevel(names)]
        return blocks

    def to_dict(self) -> dict[str, Any]:
        settings = {"study": self.study, "replications": self.replications, "random_seed": self.random_seed}
        return with_version(settings | {"table": self.table.to_dict("records")})


@documented
def simulate(
    study: str | MetaData = "2sre",
    *,
    replications: int | None = None,
    rho: Sequence[tuple[float, float]] | None = None,
    data: MetaData | None = None,
    direction: str | None = None,
    random_seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progressbar: bool | None = None,
) -> SimulationResult:
    """Measure the bias, precision and coverage of the estimators by Monte Carlo simulation.

    Parameters
    ----------
    study : str or MetaData
        The design: `"2sre"`, `"pet-peese"`, `"selection"` or `"selection-bayes"`; for the average over bias models,
        `"bom"`, `"stanley"`, `"alinaghi"`, `"carter"` or `"dependent"`; `"known-answers"`, which tries
        `correct_bias` on twelve kinds of literature that are built from `data`; or `"known-means"`, which tries the log
        link on seven kinds of table of positive values that are built from `data`. Given your own data, it copies their
        studies and standard errors.
    replications : int
        The number of data sets in each condition. Each design has its own default.
    rho : list of pairs
        Pairs of true and assumed rho, for `"2sre"` and for your own data.
    data : MetaData
        For `"known-answers"` and `"known-means"`, the table from which the others are built.
    direction : {"positive", "negative"}
        For `"known-answers"`, which significant results are favoured. By default the positive ones are.
    random_seed : int
        The seed of the random numbers.
    workers : int
        The number of cores to use. By default, all of them.
    scheduler : str
        The address of a Dask cluster to use instead.
    checkpoint : path
        A folder in which finished conditions are kept, so that the same call resumes from there.

    Returns
    -------
    SimulationResult
        Each estimator's performance in each condition, with Monte Carlo errors.
    """
    name = _USER_DATA if isinstance(study, MetaData) else study
    if not isinstance(study, MetaData):
        check_choice("study", study, list(STUDIES))
    replications = STUDIES.get(name, 2000) if replications is None else replications
    check_count("replications", replications, 2)
    check_count("random_seed", random_seed, 0)
    if workers is not None:
        check_count("workers", workers, 1)
    if scheduler:
        emit(unused_options(simulate, "the Dask cluster sets the number of workers", workers=workers))
    cells = _cells(study, rho, data, direction)
    shown = stderr_is_terminal() if progressbar is None else progressbar
    outcomes = run_cells(cells, int(replications), int(random_seed), workers or -1, scheduler, checkpoint, shown)
    rows = [row for cell, outcome in zip(cells, outcomes, strict=True) for row in summarise(cell, outcome)]
    return SimulationResult(pd.DataFrame(rows), name, replications, random_seed)


def _cells(study: str | MetaData, rho: Any, data: MetaData | None, direction: str | None) -> Sequence[Cell]:
    """List the cells of a study, after checking the options that only some studies take."""
    needs_data = study in (_KNOWN_ANSWERS, _KNOWN_MEANS)
    if data is not None and not needs_data:
        raise DataError(f"data is only for {option('study', _KNOWN_ANSWERS)} and {option('study', _KNOWN_MEANS)}.")
    if direction is not None and study != _KNOWN_ANSWERS:
        raise DataError(f"{option_name('direction')} is only for {option('study', _KNOWN_ANSWERS)}.")
    if study != _KNOWN_MEANS and getattr(study if data is None else data, "link", None):
        raise DataError(
            "This study is of the additive model. Read the table without a link, or use "
            f"{option('study', _KNOWN_MEANS)}."
        )
    if rho is not None:
        if not (isinstance(study, MetaData) or study == "2sre"):
            raise DataError(
                f"The study {study!r} takes no {option_name('rho')}, which is only for '2sre' and for your own data."
            )
        if np.ndim(rho) != 2 or np.shape(rho)[1] != 2:
            raise DataError(
                f"{option_name('rho')} takes pairs of a true and an assumed value, such as "
                f"{either('[(0.8, 0.5)]', '0.8,0.5')}."
            )
        rho = list(dict.fromkeys((check_rho(true), check_rho(assumed)) for true, assumed in rho))
    if isinstance(study, MetaData):
        require_errors(study, "A simulation")
        return list(copied_cells(study, rho or _USER_DATA_RHOS))
    if needs_data:
        if data is None:
            raise DataError(f"The study {study!r} is built from your table: give it as {either('data=', 'FILE')}.")
        require_errors(data, "A simulation")
        if study == _KNOWN_MEANS:
            return known_mean_cells(data)
        return list(known_answer_cells(data, direction or "positive"))
    if study == "2sre":
        return list(paper_cells(rho or PAPER_RHOS))
    if study in ("selection", "selection-bayes"):
        return list(selection_cells(bayesian=study == "selection-bayes"))
    if study == "dependent":
        return [DependentCell(mechanism) for mechanism in MECHANISMS]
    return list(funnel_cells() if study == "pet-peese" else _PUBLIC[study]())


def summarise(cell: Cell, outcomes: Outcomes) -> list[dict[str, Any]]:
    """Summarise one cell's outcomes as a row for each estimator. Failed replications are counted and left out."""
    rows = []
    for name, values in outcomes.items():
        fitted = np.isfinite(values).all(axis=0)
        row = {**cell.labels, "estimator": name, "failed": int(np.sum(~fitted))}
        if fitted.sum() > 1:
            estimates, errors, covered, *detected = values[:, fitted]
            squares = (estimates - cell.truth) ** 2
            deviations = (estimates - estimates.mean()) ** 2
            sd, rmse = estimates.std(ddof=1), np.sqrt(squares.mean())
            row |= {
                "mean": estimates.mean(),
                "bias": estimates.mean() - cell.truth,
                "bias_mcse": _error_of_mean(estimates),
                "sd": sd,
                "sd_mcse": _error_of_mean(deviations) / (2 * sd) if sd else 0.0,
                "rmse": rmse,
                "rmse_mcse": _error_of_mean(squares) / (2 * rmse) if rmse else 0.0,
                **({"rmse_jackknife": _jackknifed_root(squares)} if isinstance(cell, Condition) else {}),
                "coverage": covered.mean(),
                "coverage_mcse": _error_of_mean(covered),
                "mean_se": errors.mean(),
            }
            if detected:
                row |= {"bias_detected": detected[0].mean(), "bias_detected_mcse": _error_of_mean(detected[0])}
            if REFERENCE in outcomes:
                reference = outcomes[REFERENCE][0, fitted]
                reference_deviations = (reference - reference.mean()) ** 2
                ratio = np.sqrt(deviations.mean() / reference_deviations.mean())
                # Both sds come from the same data sets, so the ratio is far more precise than either.
                paired = _error_of_mean(
                    deviations / deviations.mean() - reference_deviations / reference_deviations.mean()
                )
                row |= {"relative_sd": ratio, "relative_sd_mcse": ratio * paired / 2}
        rows.append(row)
    return rows


def _jackknifed_root(squares: np.ndarray) -> float:
    """The root of a mean of squares, with the jackknife's correction for its downward bias."""
    count = len(squares)
    without_each = np.sqrt(np.maximum(squares.sum() - squares, 0) / (count - 1))
    return float(count * np.sqrt(squares.mean()) - (count - 1) * without_each.mean())


def _error_of_mean(values: np.ndarray) -> float:
    """The Monte Carlo standard error of a mean over replications."""
    return float(values.std(ddof=1) / np.sqrt(len(values)))
