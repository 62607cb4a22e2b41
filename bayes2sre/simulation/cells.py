"""The unit of a simulation, a cell: one condition of a design, and each estimator's results in its replications."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.reading.reader import read
from bayes2sre.errors import caught_notices
from bayes2sre.frequentist.solution import Solution

Outcomes = dict[str, np.ndarray]
"""For each estimator, three rows over the replications: estimate, standard error, and whether it covered.

An estimator that gives a probability of bias may have a fourth row: whether it was sure of bias.
"""


class Cell:
    """One condition of a simulation, which generates data sets and applies the estimators to them.

    A subclass is a dataclass. It defines `replicate`, or else `run` if it fits many data sets at once.
    """

    part_size: int | None
    """The number of replications per task, or None if they share a random design and must stay together."""

    @property
    def truth(self) -> float:
        """The true mean effect."""
        raise NotImplementedError

    @property
    def labels(self) -> dict[str, Any]:
        """The cell's columns in the table of results. With the name of its class, they also seed its random draws."""
        return asdict(self)  # type: ignore[call-overload]

    def replicate(self, rng: np.random.Generator) -> Outcomes:
        """Simulate one data set, and apply each estimator to it."""
        raise NotImplementedError

    def run(self, rng: np.random.Generator, replications: int) -> Outcomes:
        """Simulate this many data sets, and apply each estimator to them."""
        return join([self.replicate(rng) for _ in range(replications)])


def reported_studies(
    attempt: Callable[[], tuple[np.ndarray, np.ndarray]], count: int
) -> tuple[np.ndarray, np.ndarray, Groups]:
    """Simulate studies until `count` of them report something, and return their estimates, errors and groups."""
    studies: list[tuple[np.ndarray, np.ndarray]] = []
    while len(studies) < count:
        study = attempt()
        if len(study[0]):
            studies.append(study)
    y, se = (np.concatenate(column) for column in zip(*studies, strict=True))
    return y, se, Groups(np.array([len(errors) for _, errors in studies]))


def as_data(y: np.ndarray, se: np.ndarray, groups: Groups) -> MetaData:
    """Read simulated estimates as a user's table would be read, but without warnings."""
    with caught_notices():
        return read(pd.DataFrame({"y": y, "se": se, "study": groups.codes}), "y", "se", "study")


def interval_outcome(row: pd.Series, truth: float) -> np.ndarray:
    """The outcome of a row of a summary, under its own interval."""
    return np.array([row["estimate"], row["se"], row["lower"] <= truth <= row["upper"]])


def outcome(estimate: Any, se: Any, df: Any, truth: float) -> np.ndarray:
    """Stack the estimates, their standard errors, and whether each 95% t interval covers the truth."""
    return np.array([estimate, se, np.abs(estimate - truth) <= stdtrit(df, 0.975) * se], dtype=float)


def model_based(sample: Sample, solution: Solution, truth: float) -> np.ndarray:
    """The outcome of a solution's first coefficient, under its model-based standard error."""
    variance = solution.model_variance(np.eye(solution.beta.shape[-1])[0])
    return outcome(
        solution.beta[..., 0], np.sqrt(variance) * np.ones(solution.beta.shape[:-1]), solution.model_df, truth
    )


def join(parts: list[Outcomes]) -> Outcomes:
    """Concatenate the outcomes of several batches of replications."""
    return {name: np.column_stack([part[name] for part in parts]) for name in parts[0]}
