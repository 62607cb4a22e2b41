"""Draws of the study effects, eta, and of each row's own effect, mu, which the likelihood integrates out."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import log_ndtr, logsumexp

from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.parts.part import Draws, take
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.covariance import Covariance, study_coefficients
from bayes2sre.core.groups import batches
from bayes2sre.core.steps import cut_points, interval_of, is_p_hacking, side_of

BY_TERM = "eta_by_term"
_HACKING_STEPS, _PROPOSAL_DF = 30, 4


def random_effects(problem: Problem, draws: Draws, rng: np.random.Generator, from_prior: bool = False) -> Draws:
    """Draw `eta` and `mu` given the estimates, or `from_prior`, once for each draw of the parameters.

    With one estimate per study, `eta` is the whole of its effect, and there is no `mu`. With random slopes it is
    read at the study's average row, and `eta_by_term` has the coefficients' deviations, on axes (..., study, term).
    """
    if problem.description.has_slopes:
        return _with_slopes(problem, draws, rng, from_prior)
    groups, flat = problem.sample.groups, pointwise.flatten(draws)
    values = np.empty((len(flat["coefficients"]), len(groups) + groups.n_rows * problem.description.has_two_levels))
    for some in batches(len(values), groups.n_rows, 200_000):
        values[some] = (_from_prior if from_prior else _given_estimates)(problem, take(flat, some), rng)
    eta, mu = np.split(values.reshape(*draws["coefficients"].shape[:-1], -1), [len(groups)], axis=-1)
    return {"eta": eta, "mu": mu} if mu.size else {"eta": eta}


def _with_slopes(problem: Problem, draws: Draws, rng: np.random.Generator, from_prior: bool) -> Draws:
    """Draw by Matheron's rule: from the priors, and then with a share of what those draws fail to explain."""
    sample, groups, flat, parts = problem.sample, problem.sample.groups, pointwise.flatten(draws), []
    assert sample.z is not None
    for some in batches(len(flat["coefficients"]), sample.z.size, 200_000):
        point = problem.point(part := take(flat, some))
        covariance, root = sample.covariance_at(point), point.root(len(sample.z))
        by_term = root @ rng.standard_normal((*root.shape[:2], len(groups)))
        mu = rng.normal(0, np.sqrt(covariance.effects.diagonal))
        if not from_prior:
            drawn = np.sum(groups.spread(by_term) * sample.z, axis=1) + mu + covariance.errors.draw(rng, mu.shape[:1])
            solved = covariance.solve(sample.y - problem.fitted(part) - drawn)
            by_term += study_coefficients(groups, sample.z, root, solved)
            mu += covariance.effects.diagonal * solved
        parts.append((np.sum(by_term * groups.mean(sample.z), axis=1), by_term.mT, mu))
    shape = draws["coefficients"].shape[:-1]
    names = ["eta", BY_TERM, "mu"] if problem.description.within.priors else ["eta", BY_TERM]
    stacked = map(np.concatenate, zip(*parts, strict=True))
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in zip(names, stacked, strict=False)}


def _from_prior(problem: Problem, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    effects = problem.covariance(draws).effects
    between = [effects.groups.min(effects.shared_variances)] if problem.description.has_two_levels else []
    return rng.normal(0, np.sqrt(np.hstack([*between, effects.diagonal])))


def _given_estimates(problem: Problem, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    if pointwise.mixes_mechanisms(problem):
        return pointwise.by_mechanism(partial(_given_estimates, rng=rng), problem, draws)
    if is_p_hacking(problem.steps):
        return _under_p_hacking(problem, draws, rng)
    sample, covariance = problem.sample, problem.covariance(draws)
    residuals, errors = sample.y - problem.fitted(draws), covariance.errors
    if problem.is_searched:
        from bayes2sre.core.likelihood import draw_shared_terms

        assert problem.steps is not None
        eta, shared_errors = draw_shared_terms(sample, problem.point(draws, sample.y - residuals), problem.steps, rng)
        residuals, errors = residuals - shared_errors, Covariance(sample.groups, errors.diagonal)
    else:
        means, variances = pointwise.study_effects(problem, draws)
        eta = rng.normal(means, np.sqrt(variances))
    if not problem.description.has_two_levels:
        return eta
    # This is Matheron's rule: draw effects and errors from their priors, and share out what they fail to explain.
    within = covariance.effects.diagonal
    mu = rng.normal(0, np.sqrt(within))
    unexplained = residuals - sample.groups.spread(eta) - mu - errors.draw(rng, mu.shape[:1])
    return np.hstack([eta, mu + within * errors.with_diagonal(errors.diagonal + within).solve(unexplained)])


def _under_p_hacking(problem: Problem, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """Draw each study's effect by Metropolis steps, whose t proposals have the effect's exact mean and sd."""
    steps, sample, fitted, point = problem.steps, problem.sample, problem.fitted(draws), problem.point(draws)
    means, variances = pointwise.study_effects(problem, draws)
    assert steps is not None and point.omega is not None
    cuts, side = np.append(cut_points(steps), -np.inf), side_of(steps)
    passed = np.arange(len(cuts)) >= interval_of(steps, sample.y, sample.se)[:, None]
    shares = -np.diff(point.omega, append=0.0)[:, None] * passed
    between = point.sigma_eta**2 + point.sigma_mu**2
    current, current_ratio = means, np.full(means.shape, -np.inf)
    for _ in range(_HACKING_STEPS):
        scores = rng.standard_t(_PROPOSAL_DF, means.shape)
        eta = means + np.sqrt(variances) * scores
        z = ((fitted + eta) / sample.se)[..., None]
        tails = [log_ndtr(sign * z - cuts) for sign in ([side] if side else [1, -1])]
        log_power = np.minimum(np.logaddexp.reduce(tails), 0)
        ratio = logsumexp(-log_power, -1, shares) - (eta**2 / between + (sample.y / sample.se - z[..., 0]) ** 2) / 2
        ratio += (_PROPOSAL_DF + 1) / 2 * np.log1p(scores**2 / _PROPOSAL_DF)
        moves = ratio > current_ratio - rng.exponential(size=means.shape)
        current, current_ratio = np.where(moves, eta, current), np.where(moves, ratio, current_ratio)
    return current
