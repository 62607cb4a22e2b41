"""The variance components and random effects, as every kind of fit reports them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.formulas.design import Design, Level
from bayes2sre.data.formulas.levels import find_level
from bayes2sre.data.metadata import with_original_scale
from bayes2sre.results.link import exponentiated
from bayes2sre.results.questions import PREDICTION_COLUMNS, SUMMARY_COLUMNS

MEANINGS = {
    "sigma_eta": "between-study sd",
    "sigma_mu": "within-study sd",
    "sigma_total": "total heterogeneity sd",
    "rho": "correlation of sampling errors",
}
SHARES = {"sigma_eta": "between studies", "sigma_mu": "within studies", "sigma_total": "heterogeneity"}
"""Each component's label in the table of the shares of variance."""
WITHIN_WORDS = {
    "equal": "one within-study variance for all studies",
    "free": "a separate within-study variance for each study",
}


def typical_sampling_variance(se: np.ndarray) -> float:
    """Higgins and Thompson's typical sampling variance, which I² sets the heterogeneity against."""
    weights = np.sort(se**-2.0)
    return (len(weights) - 1) * weights.sum() / (2 * weights[1:] @ np.cumsum(weights)[:-1])


@dataclass(frozen=True)
class Nesting:
    """An additional random effect, with the effects that enclose it. A value's mean holds them all.

    One effect encloses another if each value of the other lies within just one of its own, as a sample does in a study.
    """

    levels: list[Level]
    """The chosen level, and then those that enclose it."""
    positions: np.ndarray
    """For each of `levels` and each value of the chosen one, the place of its effect among those of all levels."""
    studies: np.ndarray | None
    """Each value's study, if studies enclose the chosen level."""

    @classmethod
    def of(cls, design: Design, name: str | None) -> Nesting:
        chosen, _ = find_level(design, name)
        first_rows = np.unique(chosen.codes, return_index=True)[1]

        def encloses(codes: np.ndarray) -> bool:
            return bool(np.array_equal(codes[first_rows][chosen.codes], codes))

        levels = [chosen, *(other for other in design.levels if other is not chosen and encloses(other.codes))]
        positions = [find_level(design, each.name)[1].start + each.codes[first_rows] for each in levels]
        studies = design.data._internals.study_codes
        return cls(levels, np.array(positions), studies[first_rows] if encloses(studies) else None)


def level_table(
    design: Design, level: Level, means: Any, deviation: np.ndarray, deviation_se: np.ndarray
) -> pd.DataFrame:
    """The result of `level_effects`, from each value's `PREDICTION_COLUMNS` and its own random effect."""
    table = pd.DataFrame(means, pd.Index(level.labels, name=level.name), PREDICTION_COLUMNS)
    studies = pd.Series(design.data._internals.study_codes).groupby(level.codes).nunique().to_numpy()
    table = table.assign(deviation=deviation, deviation_se=deviation_se, n=np.bincount(level.codes), studies=studies)
    return exponentiated(table) if design.data.link else with_original_scale(table, design.data)


def study_table(design: Design, summaries: Any, deviation: np.ndarray, by_term: np.ndarray | None) -> pd.DataFrame:
    """The result of `study_effects`. `by_term` has the studies' deviations in each coefficient that varies."""
    table = pd.DataFrame(summaries, design.labels, SUMMARY_COLUMNS)
    table = exponentiated(table) if design.data.link else table
    terms = [] if by_term is None else zip(design.slopes.names, by_term, strict=True)
    return table.assign(deviation=deviation, **{f"deviation[{name}]": each for name, each in terms}, n=design.sizes)
