"""The unit of a simulation: one design, and what each estimator made of its replications."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.special import stdtrit

from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.frequentist.solution import Solution

Outcomes = dict[str, np.ndarray]
"""For each estimator, three rows over the replications: estimate, standard error, and whether it covered."""


class Cell(Protocol):
    @property
    def labels(self) -> dict[str, Any]: ...

    @property
    def truth(self) -> float: ...

    @property
    def part_size(self) -> int | None:
        """Replications in one piece of work; None if they share a random design and must stay together."""

    def run(self, rng: np.random.Generator, replications: int) -> Outcomes: ...


def reported_studies(
    attempt: Callable[[], tuple[np.ndarray, np.ndarray]], count: int
) -> tuple[np.ndarray, np.ndarray, Groups]:
    """The estimates, errors and groups of the first `count` attempts that report anything."""
    studies: list[tuple[np.ndarray, np.ndarray]] = []
    while len(studies) < count:
        study = attempt()
        studies += [study] if len(study[0]) else []
    y, se = (np.concatenate(column) for column in zip(*studies, strict=True))
    return y, se, Groups(np.array([len(errors) for _, errors in studies]))


def outcome(estimate: Any, se: Any, df: Any, truth: float) -> np.ndarray:
    return np.array([estimate, se, np.abs(estimate - truth) <= stdtrit(df, 0.975) * se], dtype=float)


def model_based(sample: Sample, solution: Solution, truth: float) -> np.ndarray:
    """The first coefficient, with its model-based error."""
    variance = solution.model_variance(sample, np.eye(solution.beta.shape[-1])[0])
    return outcome(
        solution.beta[..., 0], np.sqrt(variance) * np.ones(solution.beta.shape[:-1]), solution.model_df, truth
    )


def join(parts: list[Outcomes]) -> Outcomes:
    return {name: np.column_stack([part[name] for part in parts]) for name in parts[0]}
