"""The variance components as every fit reports them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.formulas.design import Design, Level
from bayes2sre.data.metadata import study_codes
from bayes2sre.results.questions import PREDICTION_COLUMNS

MEANINGS = {
    "sigma_eta": "between-study sd",
    "sigma_mu": "within-study sd",
    "sigma_total": "total heterogeneity sd",
    "rho": "correlation of sampling errors",
}


SHARES = {"sigma_eta": "between studies", "sigma_mu": "within studies", "sigma_total": "heterogeneity"}


def typical_sampling_variance(se: np.ndarray) -> float:
    """Higgins and Thompson's."""
    weights = np.sort(se**-2.0)
    return (len(weights) - 1) * weights.sum() / (2 * weights[1:] @ np.cumsum(weights)[:-1])


def level_table(
    design: Design, level: Level, means: Any, deviation: np.ndarray, deviation_se: np.ndarray
) -> pd.DataFrame:
    table = pd.DataFrame(means, pd.Index(level.labels, name=level.name), PREDICTION_COLUMNS)
    studies = pd.Series(study_codes(design.data)).groupby(level.codes).nunique().to_numpy()
    return table.assign(deviation=deviation, deviation_se=deviation_se, n=np.bincount(level.codes), studies=studies)


WITHIN_WORDS = {"equal": "one within-study sd for all studies", "free": "a within-study sd for each study"}
