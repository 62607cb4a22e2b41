"""A model's weighted posterior draws and its evidence (log marginal likelihood), by importance or bridge sampling."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from bayes2sre.bayes.engines.importance.modes import FINE, Mode, density_of
from bayes2sre.bayes.engines.importance.sampler import ImportanceSampler
from bayes2sre.bayes.model.problem import Problem

IMPORTANCE, BRIDGE, FAILED = "importance", "bridge", "failed"
"""The values of `Evidence.method`. They appear in the table of an average, and are saved with it."""
_CHECKED_DRAWS = 6
"""The number of draws at which the likelihood is computed again with finer integrals."""
MAX_EVIDENCE_ERROR = 0.3
"""The largest standard error of a log marginal likelihood that is accepted without a warning."""


@dataclass(frozen=True)
class Evidence:
    """An estimate of a model's log marginal likelihood, with the weighted posterior draws that go with it."""

    method: str
    vectors: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """Draws on the unconstrained scales."""
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    log_evidence: float = np.nan
    error: float = np.nan
    """The standard error of `log_evidence`, as for independent draws. The Sobol points that are used do better."""
    pareto_k: float = np.nan
    warning: str = ""
    """Why the estimate may be unreliable, or why there is none. It is empty if all is well."""

    @property
    def ess(self) -> float:
        """The effective sample size: the number of independent draws that the weighted ones are worth."""
        return float(1 / np.sum(self.weights**2)) if len(self.weights) else 0.0


def start_sampler(
    problem: Problem, modes: list[Mode], rng: np.random.Generator, cores: int | None = 1
) -> ImportanceSampler | None:
    """Set up an importance sampler around the modes, or return None if no mode was found."""
    return ImportanceSampler(density_of(problem, cores), modes, rng) if modes else None


def importance_evidence(
    problem: Problem, sampler: ImportanceSampler | None, min_ess: float, cores: int | None = 1
) -> Evidence | None:
    """Estimate the evidence by importance sampling, with an effective sample size of at least `min_ess`.

    The sampler keeps its draws, so a second call adds to them. The result is None if there is no sampler, or if its
    weights cannot be trusted.
    """
    if sampler is None or (sample := sampler.sample_until(min_ess)) is None:
        return None
    evidence = Evidence(IMPORTANCE, sample.vectors, sample.weights, sample.log_evidence, sample.error, sample.pareto_k)
    # Only the sampling error can reject the estimate. A large quadrature error gives a warning instead, because the
    # fallback, bridge sampling, would use the same integrals.
    evidence = corrected_for_quadrature(problem, evidence, cores)
    return evidence if sample.error < MAX_EVIDENCE_ERROR and np.isfinite(evidence.error) else None


def precision_warning(error: float) -> str:
    """Word the warning for a log marginal likelihood with this standard error. It is empty if the error is small."""
    return f"Its log marginal likelihood has a standard error of {error:.1f}." if error > MAX_EVIDENCE_ERROR else ""


def corrected_for_quadrature(problem: Problem, evidence: Evidence, cores: int | None = 1) -> Evidence:
    """Correct an evidence for the error of the numerical integrals in the likelihood, if it has any.

    At a few draws, the log posterior is computed again with finer integrals. The mean difference is added to the
    log evidence, and the sd of the differences is combined with its standard error.
    """
    if not problem.study_latents and (problem.steps is None or not problem.description.has_two_levels):
        return evidence
    checked = evidence.vectors[
        np.searchsorted(np.cumsum(evidence.weights), (np.arange(_CHECKED_DRAWS) + 0.5) / _CHECKED_DRAWS)
    ]
    differences = density_of(problem, cores, FINE)(checked) - density_of(problem, cores)(checked)
    error = float(np.hypot(evidence.error, differences.std()))
    warning = evidence.warning or precision_warning(error)
    return replace(evidence, log_evidence=evidence.log_evidence + differences.mean(), error=error, warning=warning)


def bridge_sampling(
    density: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray, efficiency: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Estimate the log marginal likelihood and its standard error. Both are NaN if the samples do not overlap.

    `density` is the unnormalised log posterior, and `vectors` are draws from it. Half of them fit the normal proposal,
    and the other half enter the estimate. `efficiency` is their effective sample size divided by their number.
    """
    fitting, kept = np.array_split(vectors, 2)
    sds = fitting.std(axis=0)  # Their scales can differ by many orders of magnitude.
    normal = Mode(fitting.mean(axis=0), sds[:, None] * np.linalg.cholesky(np.atleast_2d(np.corrcoef(fitting.T))), 0.0)
    proposed = normal.centre + rng.standard_normal(kept.shape) @ normal.root.T
    # The log ratios of the posterior to the proposal, at the draws from each.
    at_posterior, at_proposal = (
        density(x) + normal.squared_distances(x) / 2 + normal.log_mass for x in (kept, proposed)
    )
    log_evidence = float(np.median(at_posterior))
    for _ in range(200):  # The fixed-point iteration for the optimal bridge function.
        numerator, denominator = expit(at_proposal - log_evidence), expit(log_evidence - at_posterior)
        if not numerator.mean() * denominator.mean() > 0:  # The two samples do not overlap.
            return np.nan, np.nan
        log_evidence += (change := float(np.log(numerator.mean() / denominator.mean())))
        if not abs(change) > 1e-8:
            break
    variance = (
        numerator.var() / numerator.mean() ** 2 + denominator.var() / denominator.mean() ** 2 / efficiency
    ) / len(kept)
    return log_evidence, float(np.sqrt(variance))
