"""The precision study of Newbold et al., on their designs or on one copied from real data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayes2sre.bayes.engines.exact.grid import Axis
from bayes2sre.bayes.engines.exact.quadrature import integrate
from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bayes.model.parts.mean import Mean, level_prior
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bias.single.baselines import baseline
from bayes2sre.core.covariance import three_components
from bayes2sre.core.groups import Groups, batches
from bayes2sre.core.robust import scores
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.data.metadata import MetaData, refuse_with_covariance
from bayes2sre.errors import ConvergenceError
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.result import solve
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.two_stage import TwoStage
from bayes2sre.results.samples import sample_of
from bayes2sre.simulation.cells import Cell, Outcomes, join, model_based, outcome

PAPER_RHOS = ((0.0, 0.0), (0.5, 0.0), (0.5, 0.5), (0.0, 0.5))
"""The pairs of true and assumed rho in the paper."""
REFERENCE = "2sre_true"
"""The estimator that is given the true variances, against which the others' precision is measured."""
_BASELINES = ("simple_mean", "group_means", "sampling_gls", "robumeta_corr", "robumeta_hier", "aggregate")
_DATA_SETS_PER_GRID = 50
# This bounds the change from halving the grid. The error itself is below 0.01 posterior sd.
_GRID_TOLERANCE = 0.5


@dataclass(frozen=True)
class Truth:
    """A layout of studies and the model that generates their estimates."""

    groups: Groups
    se: np.ndarray
    mean: float
    sigma_eta: float
    sigma_mu: np.ndarray
    rho: float

    def study(self, rng: np.random.Generator, replications: int, rho_assumed: float) -> Outcomes:
        """Simulate data sets from this model, and apply every estimator to them under the assumed rho."""
        errors = three_components(self.groups, self.se, self.sigma_eta**2, self.sigma_mu**2, self.rho)
        parts = []
        for some in batches(replications, self.groups.n_rows, 400_000):
            y = self.mean + errors.draw(rng, (some.stop - some.start,))
            sample = Sample.of_mean(y, self.se, self.groups, 0.0 if self.groups.all_single else rho_assumed)
            parts.append(join([self._frequentist(sample, rows) for rows in batches(len(y), y.shape[1], 30_000)]))
            parts[-1]["bayes_fixed_rho"] = posterior_means(sample, False, self.mean)
            if not self.groups.all_single:
                parts[-1]["bayes_estimated_rho"] = posterior_means(sample, True, self.mean)
        return join(parts)

    def _frequentist(self, sample: Sample, rows: slice) -> Outcomes:
        """Apply the frequentist estimators to a slice of the simulated data sets."""
        sample = replace(sample, y=sample.y[rows])
        with_true_rho = replace(sample, rho=np.full(len(self.groups), self.rho))
        solutions = {name: baseline(name)(sample) for name in _BASELINES}
        solutions[REFERENCE] = TwoStage().at(with_true_rho, self.sigma_mu, self.sigma_eta)
        solutions |= {f"2sre_{within}": TwoStage(within)(sample) for within in ("free", "equal")}
        outcomes = {name: self._clustered(sample, solution) for name, solution in solutions.items()}
        return outcomes | {"reml": model_based(sample, Likelihood()(sample), self.mean)}

    def _clustered(self, sample: Sample, solution: Solution) -> np.ndarray:
        """The outcome of a solution's mean, under cluster-robust (CR1) standard errors."""
        n_groups = len(self.groups)
        residuals = sample.y - sample.fitted(solution.beta)
        variance = np.sum(scores(self.groups, solution.influence, residuals) ** 2, axis=(1, 2))
        return outcome(solution.beta[:, 0], np.sqrt(variance * n_groups / (n_groups - 1)), n_groups - 1, self.mean)


def posterior_means(sample: Sample, estimate_rho: bool, truth: float) -> np.ndarray:
    """Compute the outcomes of the exact engine, under its default priors, for many data sets.

    For speed, a batch of data sets shares one grid. A batch that does not converge is halved and tried again, and a
    single data set that does not converge has NaN outcomes.
    """
    kinds = ModelOptions(rho="estimate" if estimate_rho else 0.5).kinds(sample)
    results = np.full((3, len(sample.y)), np.nan)
    axes: list[Axis] | None = None
    waiting = [np.arange(len(sample.y))[some] for some in batches(len(sample.y), 1, _DATA_SETS_PER_GRID)][::-1]
    while waiting:
        sets = waiting.pop()
        part = replace(sample, y=sample.y[sets])
        between, within, correlation = (kind.chosen(part.scale, {}) for kind in kinds)
        level = Mean({INTERCEPT: level_prior(part)}, np.zeros(1))
        try:
            grid = integrate(Problem(part, Description(level, between, within, correlation)), _GRID_TOLERANCE, axes)
        except ConvergenceError:
            if len(sets) > 1:
                waiting += np.array_split(sets, 2)
            axes = None
            continue
        axes = grid.axes
        mean, sd = grid.coefficient_moments()
        below = grid.weights * ndtr((truth - grid.mean[..., 0]) / np.sqrt(grid.cov[..., 0, 0]))
        cdf_at_truth = below.reshape(-1, len(sets)).sum(axis=0)
        results[:, sets] = mean[:, 0], sd[:, 0], np.abs(cdf_at_truth - 0.5) <= 0.475
    return results


@dataclass(frozen=True)
class PaperCell(Cell):
    """One condition of the paper's design."""

    rho: float
    rho_assumed: float
    groups: int
    max_per_group: int
    sigma_eta: float
    max_sigma_mu: float

    truth = 10.0
    part_size = None

    def layout(self, rng: np.random.Generator) -> Truth:
        """Draw the study sizes, standard errors and within-study sds, which all the replications share."""
        groups = Groups(rng.integers(1, self.max_per_group + 1, self.groups))
        se = rng.uniform(0.5, 5, groups.n_rows)
        sigma_mu = rng.uniform(0.5, self.max_sigma_mu, self.groups)
        return Truth(groups, se, self.truth, self.sigma_eta, sigma_mu, self.rho)

    def run(self, rng: np.random.Generator, replications: int) -> Outcomes:
        return self.layout(rng).study(rng, replications, self.rho_assumed)


def paper_cells(rhos: Sequence[tuple[float, float]]) -> Iterator[PaperCell]:
    for pair, *design in product(rhos, (20, 60), (5, 15), (1.0, 3.0), (1.0, 3.0)):
        yield PaperCell(*pair, *design)  # type: ignore[call-arg, arg-type]


@dataclass(frozen=True)
class CopiedCell(Cell):
    """One condition with the studies and standard errors of a user's data."""

    model: Truth
    rho_assumed: float

    part_size = 500

    @property
    def truth(self) -> float:
        return self.model.mean

    @property
    def labels(self) -> dict[str, Any]:
        sds = {"sigma_eta": self.model.sigma_eta, "sigma_mu": float(self.model.sigma_mu[0])}
        return {"rho": self.model.rho, "rho_assumed": self.rho_assumed, "mean": self.truth, **sds}

    def run(self, rng: np.random.Generator, replications: int) -> Outcomes:
        return self.model.study(rng, replications, self.rho_assumed)


def copied_cells(data: MetaData, rhos: Sequence[tuple[float, float]]) -> Iterator[CopiedCell]:
    """Make a cell for each pair of rhos from the data's studies and standard errors.

    The true parameters are those of the data's REML fit at the true rho.
    """
    refuse_with_covariance(data, "This simulation", "it draws the sampling errors with one rho")
    design = build_design(data, "~ 1")
    if design.sizes.max() == 1:  # With one estimate per study, rho has no effect.
        rhos = [(0.0, 0.0)]
    for rho, assumed in rhos:
        sample, _ = sample_of(design, rho).canonical()
        fit = solve(data, sample, Likelihood(), "REML")
        sigma_eta, sigma_mu, *_ = *map(float, fit.sds.values()), 0.0  # With one row a study, there is one sd.
        within = np.full(len(sample.groups), sigma_mu)
        yield CopiedCell(Truth(sample.groups, sample.se, float(fit.beta[0]), sigma_eta, within, rho), assumed)
