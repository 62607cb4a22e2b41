"""The design of Carter et al. (2019): two-arm experiments under p-hacking and selection."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, stdtr

from bayes2sre.core.sample import Sample
from bayes2sre.simulation.public_designs import Condition

_ALPHA = 0.05
"""The level of every test. All p-values are two-sided."""
_OUTCOME_CORRELATION = 0.2
_ADDED_PER_CELL = 3
"""How many participants join each of a hacked study's four cells after a failed attempt."""
_RESULT = np.dtype([("d", float), ("se", float), ("p", float)])
"""The result of comparing two arms: Cohen's d, its standard error and the p-value of the t test."""


class _Selection(NamedTuple):
    """The chances that a result is published when it is not both positive and significant."""

    positive: float
    negative: float
    strongly_negative: float
    """The chance for a negative result with p < 0.001."""


_SELECTION = {
    "none": _Selection(1.0, 1.0, 1.0),
    "medium": _Selection(0.2, 0.05, 0.5),
    "high": _Selection(0.05, 0.0, 0.2),
}
_HACKING = {"none": (1.0, 0.0, 0.0), "medium": (0.3, 0.5, 0.2), "high": (0.1, 0.4, 0.5)}
"""The chances that a study is honest, moderately hacked or aggressively hacked, at each level of p-hacking."""


@dataclass(frozen=True)
class CarterCell(Condition):
    """The design of Carter, Schönbrodt, Gervais and Hilgard: Cohen's d from studies that are p-hacked, then selected.

    `sigma_h` is the sd of the true effects. `hacking` and `selection` are each "none", "medium" or "high".
    """

    sigma_h: float
    hacking: str
    selection: str
    estimates: int

    def generate(self, rng: np.random.Generator) -> Sample:
        """Simulate one meta-analysis. An unpublished study is replaced by a wholly new one."""
        published = np.empty(0, _RESULT)
        attempts = 0
        while (missing := self.estimates - len(published)) > 0:
            # The share published so far says how many more studies are likely to be needed.
            batch = int(np.ceil(missing * (attempts + 1) / (len(published) + 1)))
            results = self._run_studies(rng, batch)
            chances = _publication_chances(results["d"], results["p"], _SELECTION[self.selection])
            published = np.concatenate([published, results[rng.random(batch) < chances]])
            attempts += batch
        kept = published[: self.estimates]
        return Sample.of_mean(kept["d"].copy(), kept["se"].copy())

    def _run_studies(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Simulate the results that `count` independent studies submit for publication."""
        effects = rng.normal(self.effect, self.sigma_h, count)
        sizes = _draw_arm_sizes(rng, count)
        conduct = rng.choice(3, count, p=_HACKING[self.hacking])
        honest, moderate, aggressive = conduct == 0, conduct == 1, conduct == 2
        results = np.empty(count, _RESULT)
        results[honest] = _honest_results(rng, effects[honest], sizes[honest])
        results[moderate] = _hacked_results(rng, effects[moderate], sizes[moderate], _MODERATE)
        results[aggressive] = _hacked_results(rng, effects[aggressive], sizes[aggressive], _AGGRESSIVE)
        return results


def carter_cells() -> Iterator[CarterCell]:
    """List the 756 conditions of the design."""
    designs = product((0.0, 0.2, 0.5, 0.8), (0.0, 0.2, 0.4), _HACKING, _SELECTION, (10, 30, 60, 100, 200, 400, 800))
    return (CarterCell(*design) for design in designs)


def _draw_arm_sizes(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw the number of participants per arm from an inverse gamma distribution, truncated to 5–1905."""
    shape, scale = 1.1533, 0.04623
    lowest, highest = gammainc(shape, 1 / (scale * np.array([1905, 5])))
    return np.rint(1 / (scale * gammaincinv(shape, rng.uniform(lowest, highest, count)))).astype(int)


def _publication_chances(d: np.ndarray, p: np.ndarray, selection: _Selection) -> np.ndarray:
    """Return the chance that each result is published, given its sign and its p-value."""
    if_positive = _eased_step(p, _ALPHA, 0.1, 1.0, selection.positive)
    if_negative = _eased_step(p, 0.001, 0.01, selection.strongly_negative, selection.negative)
    return np.where(d > 0, if_positive, if_negative)


def _eased_step(p: np.ndarray, start: float, end: float, before: float, after: float) -> np.ndarray:
    """Move a chance from `before` to `after` as p goes from `start` to `end`, steeply at first."""
    way_across = np.maximum(p - start, 0) / (end - start)
    return np.where(p < end, before + (after - before) * (1 - 2 ** (-10 * way_across)), after)


def _t_tests(d: np.ndarray, n_control: np.ndarray, n_treated: np.ndarray, *, hacked: bool) -> np.ndarray:
    """Return the results that follow from Cohen's d and the sizes of the arms."""
    total, null_variance = n_control + n_treated, 1 / n_control + 1 / n_treated
    results = np.empty(d.shape, _RESULT)
    results["d"] = d
    # The design gives its hacked studies another formula for the variance of d than its honest ones.
    results["se"] = np.sqrt(null_variance + d**2 / 2 * (total / (total - 2) ** 2 if hacked else 1 / total))
    results["p"] = _two_sided_p(d / np.sqrt(null_variance), total - 2)
    return results


def _two_sided_p(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    return 2 * stdtr(df, -np.abs(t))


def _honest_results(rng: np.random.Generator, effects: np.ndarray, arm_sizes: np.ndarray) -> np.ndarray:
    """Draw the results of studies that run one test, directly from the sampling distribution of d."""
    df = 2 * arm_sizes - 2
    d = rng.normal(effects, np.sqrt(2 / arm_sizes)) / np.sqrt(rng.chisquare(df) / df)
    return _t_tests(d, arm_sizes, arm_sizes, hacked=False)


@dataclass(frozen=True)
class _Participants:
    """The raw data of many studies, each with two arms crossed with two subgroups."""

    scores: np.ndarray
    """The two outcomes, with shape (2, participants)."""
    cell: np.ndarray
    """Each participant's cell, numbered 4 × study + 2 × subgroup + arm. The treated arm is 1."""

    @classmethod
    def recruit(cls, rng: np.random.Generator, effects: np.ndarray, cell_sizes: np.ndarray) -> _Participants:
        """Draw each study's participants. Its true effect applies to both outcomes and both subgroups."""
        cell = np.repeat(np.arange(4 * len(effects)), np.repeat(cell_sizes, 4))
        errors = rng.standard_normal((2, len(cell)))
        errors[1] = _OUTCOME_CORRELATION * errors[0] + np.sqrt(1 - _OUTCOME_CORRELATION**2) * errors[1]
        cell_means = np.outer(effects, [0, 1, 0, 1]).ravel()
        return cls(errors + cell_means[cell], cell)

    @property
    def arm(self) -> np.ndarray:
        """Each participant's arm with the subgroups pooled, numbered 2 × study + arm."""
        return self.cell // 4 * 2 + self.cell % 2

    def of_studies(self, is_kept: np.ndarray) -> _Participants:
        """Return the participants of the kept studies, which are numbered afresh."""
        is_kept_cell = np.repeat(is_kept, 4)
        rows = np.flatnonzero(is_kept_cell[self.cell])
        new_numbers = np.cumsum(is_kept_cell) - 1
        return _Participants(self.scores.take(rows, axis=1), new_numbers[self.cell[rows]])

    def joined_by(self, others: _Participants) -> _Participants:
        return _Participants(np.hstack([self.scores, others.scores]), np.concatenate([self.cell, others.cell]))


def _group_moments(scores: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each group's size, mean and sum of squared deviations."""
    sizes = np.bincount(group)
    means = np.bincount(group, scores) / sizes
    return sizes, means, np.bincount(group, scores**2) - sizes * means**2


def _compare_arms(scores: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Test each treated arm, which has an odd number, against the control arm before it."""
    sizes, means, squares = (moment.reshape(-1, 2).T for moment in _group_moments(scores, arm))
    pooled_sd = np.sqrt(squares.sum(axis=0) / (sizes.sum(axis=0) - 2))
    return _t_tests((means[1] - means[0]) / pooled_sd, sizes[0], sizes[1], hacked=True)


def _is_inlier(scores: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Say which scores lie less than 2 sds from their arm's mean."""
    sizes, means, squares = _group_moments(scores, arm)
    return np.abs(scores - means[arm]) < 2 * np.sqrt(squares / (sizes - 1))[arm]


def _interaction_p(scores: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Return each study's p-value for the interaction of arm and subgroup, in a two-way analysis of variance."""
    sizes, means, squares = (moment.reshape(-1, 4) for moment in _group_moments(scores, cell))
    df = sizes.sum(axis=1) - 4
    variance = squares.sum(axis=1) / df * (1 / sizes).sum(axis=1)
    return _two_sided_p(means @ np.array([1, -1, -1, 1]) / np.sqrt(variance), df)


def _moderate_analyses(participants: _Participants) -> np.ndarray:
    """Test the first outcome and then the second. The results have shape (analyses, studies)."""
    arm = participants.arm
    return np.stack([_compare_arms(scores, arm) for scores in participants.scores])


def _aggressive_analyses(participants: _Participants) -> np.ndarray:
    """Test each outcome with and without outliers, in the whole sample and then in each subgroup.

    The results have shape (analyses, studies). Outliers are flagged once, by arm. The first subgroup is tried, on both
    outcomes, if the first outcome's interaction is significant, and the second subgroup if the second outcome's is. A
    test that is not tried gets a p-value of 1.
    """
    arm, cell = participants.arm, participants.cell
    whole, by_subgroup, interaction_p = [], [], []
    for scores in participants.scores:
        for kept in (slice(None), _is_inlier(scores, arm)):
            whole.append(_compare_arms(scores[kept], arm[kept]))
            by_subgroup.append(_compare_arms(scores[kept], cell[kept]).reshape(-1, 2).T)
            interaction_p.append(_interaction_p(scores[kept], cell[kept]))
    # The axes are the subgroup, the outcome, with or without outliers, and the study.
    subgroups = np.stack(by_subgroup, axis=1).reshape(2, 2, 2, -1)
    is_tried = np.reshape(interaction_p, (2, 1, 2, -1)) < _ALPHA
    subgroups["p"] = np.where(is_tried, subgroups["p"], 1.0)
    return np.concatenate([np.stack(whole), subgroups.reshape(8, -1)])


class _Strategy(NamedTuple):
    """A way to p-hack: the analyses in the order in which they are tried, and how often the sample may be enlarged."""

    analyses: Callable[[_Participants], np.ndarray]
    enlargements: int


_MODERATE = _Strategy(_moderate_analyses, enlargements=3)
_AGGRESSIVE = _Strategy(_aggressive_analyses, enlargements=5)


def _hacked_results(
    rng: np.random.Generator, effects: np.ndarray, arm_sizes: np.ndarray, strategy: _Strategy
) -> np.ndarray:
    """Simulate studies that try several analyses, and add participants, until a result is positive and significant.

    A study that never succeeds reports the plain test of its first outcome in its final sample. An odd arm size is
    rounded to a multiple of 4, so that the subgroups are equal and the rounding goes up as often as down.
    """
    reported = np.empty(len(effects), _RESULT)
    searching = np.arange(len(effects))
    participants = _Participants.recruit(rng, effects, np.rint(arm_sizes / 2).astype(int))
    for enlargements_left in range(strategy.enlargements, -1, -1):
        if len(searching) == 0:
            break
        reported[searching] = _first_success(strategy.analyses(participants))
        has_failed = ~_is_success(reported[searching])
        searching = searching[has_failed]
        if enlargements_left:
            newcomers = _Participants.recruit(rng, effects[searching], np.full(len(searching), _ADDED_PER_CELL))
            participants = participants.of_studies(has_failed).joined_by(newcomers)
    return reported


def _is_success(results: np.ndarray) -> np.ndarray:
    """Say which results are positive and significant."""
    return (results["d"] > 0) & (results["p"] < _ALPHA)


def _first_success(results: np.ndarray) -> np.ndarray:
    """Pick each study's first positive and significant result, or its first result if it has none."""
    return results[_is_success(results).argmax(axis=0), np.arange(results.shape[1])]
