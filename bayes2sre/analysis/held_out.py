"""Predicting each study's estimates from the other studies.

With many studies, leaving out an ordinary one hardly moves the sds. Only the most influential are then refitted, so
that time and memory stay linear in the rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, stdtr

from bayes2sre.analysis.loo import asking_for_draws, refits_without
from bayes2sre.bayes.engines.importance.sampler import MAX_PARETO_K, pareto_smoothed_weights
from bayes2sre.bayes.engines.inference import MIN_WEIGHTED_ESS, Inference
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.model.parts.mean import Mean
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.errors import Bayes2SREError
from bayes2sre.frequentist.internals import FrequentistInternals, Refitted
from bayes2sre.results.samples import without_offsets

_MAX_REFITS = 60
_EXACT_DRAWS = 1000
HeldOut = Iterator[tuple[int, np.ndarray, np.ndarray]]
"""For each study that could be left out: its position, the prediction of each of its rows, and the predictive
probability of an estimate below the one that was reported."""


def by_estimator(internals: FrequentistInternals, studies: np.ndarray, pooled: bool) -> HeldOut:
    """Leave these studies out of a frequentist fit, or out of the same estimator without moderators."""
    assert internals.refit is not None
    whole = internals.sample
    sample = replace(whole, x=np.ones_like(whole.x[:1])) if pooled else without_offsets(internals.design, whole)
    full = internals.refit(sample)
    shifts, bounds = _shifts_at_fixed_weights(sample, full, studies), sample.groups.bounds
    for study in studies:
        with suppress(Bayes2SREError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            rows = slice(bounds[study], bounds[study + 1])
            x, y, se = sample.x[:, rows].T, sample.y[rows], sample.se[rows]
            if study in shifts:
                rest, df = full._replace(beta=full.beta - shifts[study]), np.full(len(y), np.inf)
            else:
                rest = internals.refit(sample.take_groups(np.delete(np.arange(len(sample.groups)), study)))
                df = rest.uncertainty.df_of_each(x)
            residuals = y - x @ rest.beta
            heterogeneity = internals.heterogeneity(whole.x[:, rows].T, rest)
            sds = np.sqrt(rest.uncertainty.errors(x) ** 2 + heterogeneity + se**2)
            yield study, whole.y[rows] - residuals, stdtr(df, residuals / sds)


def _shifts_at_fixed_weights(sample: Sample, full: Refitted, studies: np.ndarray) -> dict[int, np.ndarray]:
    """How much each study adds to the coefficients if the sds stay as they are, for those that need no refit."""
    solution, groups = full.solution, sample.groups
    if len(studies) <= _MAX_REFITS or solution is None or solution.fitted_to is not None:
        return {}
    residuals = sample.y - sample.fitted(solution.beta)
    leverages = groups.cross(solution.influence, sample.x)[studies]
    surprises = (groups.sum(residuals * solution.working.solve(residuals)) - groups.sizes) / np.sqrt(groups.sizes)
    ordinary = np.ones(len(studies), dtype=bool)
    for size in (np.trace(leverages, axis1=1, axis2=2), np.abs(surprises[studies])):
        ordinary[np.argsort(-size)[: _MAX_REFITS // 2]] = False
    pulls = groups.sum(solution.influence * residuals).T[studies, :, None]
    shifts = np.linalg.solve(np.eye(len(sample.x)) - leverages[ordinary], pulls[ordinary])[..., 0]
    return dict(zip(studies[ordinary], shifts, strict=True))


def by_posterior(fit: BayesFit, studies: np.ndarray, pooled: bool) -> HeldOut:
    """Leave these studies out of a Bayesian fit, or out of the same model without moderators.

    Where refits would be many or would need sampling, the draws are reweighted instead, as far as Pareto's k allows.
    """
    fit = _without_moderators(fit) if pooled else fit
    design, inference = fit._internals.design, fit._internals.inference.like_refits
    left = list(studies)
    if len(studies) > _MAX_REFITS or not inference.refits_exactly:
        per_chain = inference.settings.draws
        kept = min(per_chain, -(-_EXACT_DRAWS // inference.settings.chains)) if inference.engine.is_exact else per_chain
        sampled = inference.thinned(np.arange(kept))
        with asking_for_draws(fit, "Leaving out each study"):
            weights, pareto_k = pareto_smoothed_weights(-sampled.log_likelihood.reshape(-1, len(design.sizes)).T)
        effective = 1 / np.sum(weights**2, axis=1)
        trusted = (pareto_k < MAX_PARETO_K) & (effective > MIN_WEIGHTED_ESS)
        if inference.refits_exactly:
            trusted[np.argsort(effective)[: _MAX_REFITS // 2]] = False
        # The draws give only the shift from the whole posterior's mean, which may be known exactly.
        draws, mean = sampled.posterior.nodes["coefficients"], inference.posterior.coefficient_moments()[0]
        for study in studies[trusted[studies]]:
            shift = weights[study] @ draws - draws.mean(axis=0)
            yield _scored(design, inference, study, sampled, mean + shift, weights[study])
        left = list(studies[~trusted[studies]])
    for study, rest in refits_without(fit, left):
        yield _scored(design, inference, study, rest, rest.posterior.coefficient_moments()[0], np.ones(1))


def _without_moderators(fit: BayesFit) -> BayesFit:
    design, inference = fit._internals.design, fit._internals.inference
    design = replace(design, formula="~ 1", names=(INTERCEPT,), matrix=np.ones((len(design.data), 1)), terms=None)
    sample = replace(inference.problem.sample, x=design.matrix.T)
    problem = replace(inference.problem, sample=sample).with_parts(mean=Mean.of_columns(design.names, sample, {}))
    return BayesFit(design, Inference.run(problem, replace(inference.settings, progressbar=False), "quick"))


def _scored(
    design: Design, whole: Inference, study: int, rest: Inference, coefficients: np.ndarray, weights: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    """One item of `HeldOut`, from the posterior `rest` with these `weights` on its draws."""
    sample = whole.problem.sample
    rows, below = np.arange(*sample.groups.bounds[study : study + 2]), []
    for row in rows:
        columns = None if sample.w is None else sample.w[:, [row]]
        shares, means, variances = rest.new_study(design.matrix[design.order[row]], columns)
        shares = (shares.reshape(-1, len(weights)) * weights).ravel()
        below.append(shares @ ndtr((sample.y[row] - means) / np.sqrt(variances + sample.se[row] ** 2)) / shares.sum())
    return study, coefficients @ sample.x[:, rows], np.array(below)
