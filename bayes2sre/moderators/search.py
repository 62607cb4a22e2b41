"""The posterior over the subsets: by enumeration where they are few, and otherwise by Gibbs sampling."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bayes2sre.bayes.engines.exact.engine import solve
from bayes2sre.bayes.engines.settings import Settings, tracked
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.groups import batches
from bayes2sre.core.linear import one_blas_thread
from bayes2sre.moderators.error_models import IndependentErrors, ThreeComponentErrors, on_columns
from bayes2sre.moderators.space import Search, Space

_MAX_MODELS_KEPT = 500
_ROUNDS = 4
"""The number of passes through all the candidates for each draw of the variances, which costs about as much."""
_BATCHES = 5
"""The number of batches into which each chain is cut, to estimate the Monte Carlo error."""


def _average_over_subsets(
    parts: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Combine batches of the subsets' log posteriors, coefficient means and covariances.

    Returns each subset's probability, each subset's means, and the mean and covariance of the mixture.
    """
    log_posteriors, batch_means, covariance_sums = [], [], []
    for log_posterior, mean, covariance in parts:
        log_posteriors.append(log_posterior)
        batch_means.append(mean)
        # One covariance per subset would fill the memory, so each batch is summed relative to its best subset.
        covariance_sums.append(np.tensordot(np.exp(log_posterior - log_posterior.max()), covariance, 1))
    log_total = np.logaddexp.reduce(np.concatenate(log_posteriors))
    probabilities = np.exp(np.concatenate(log_posteriors) - log_total)
    means = np.vstack(batch_means)
    mean = probabilities @ means
    peaks = np.array([log_posterior.max() for log_posterior in log_posteriors])
    within_subsets = np.tensordot(np.exp(peaks - log_total), covariance_sums, 1)
    between_subsets = ((means - mean).T * probabilities) @ (means - mean)
    return probabilities, means, (mean, within_subsets + between_subsets)


def enumerate_subsets(problem: Problem, space: Space, independent: bool, settings: Settings) -> Search:
    """Fit every subset, and draw from the mixture of their posteriors."""
    rng = settings.rng("subsets")
    subsets = space.every_subset()
    included = space.columns(subsets)
    count = settings.chains * settings.draws
    least_squares = IndependentErrors(problem, 1, rng) if independent else None

    def fit_batch(some: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if least_squares is None:
            log_evidence, mean, covariance = _by_quadrature(problem, included[some.start], settings)
        else:
            log_evidence, squares, mean, unscaled = least_squares.posterior_given(included[some])
            covariance = unscaled * (squares / (least_squares.g - 3))[:, None, None]
        return log_evidence + space.log_prior(subsets[some]), mean, covariance

    # Least squares fits many subsets at once. Quadrature takes one at a time, which a budget of 0 gives.
    parts = list(batches(len(subsets), included.shape[1] ** 2, 200_000 if independent else 0))
    probabilities, means, moments = _average_over_subsets(
        map(fit_batch, tracked(parts, "Fitting every subset", settings))
    )
    # Systematic resampling gives each subset its share of the draws.
    chosen = np.minimum(
        np.searchsorted(np.cumsum(probabilities), (np.arange(count) + rng.random()) / count), len(subsets) - 1
    )
    if least_squares is None:
        pairs = zip(*np.unique(chosen, return_counts=True), strict=True)
        pieces = [_exact_draws(problem, included[model], int(share), rng) for model, share in pairs]
    else:
        pieces = [least_squares.draw(None, included[chosen[some]]) for some in batches(count, included.shape[1] ** 2)]
    order = rng.permutation(count).reshape(settings.chains, -1)
    draws = {name: np.concatenate([piece[name] for piece in pieces])[order] for name in pieces[0]}
    best = np.argsort(-probabilities, kind="stable")[:_MAX_MODELS_KEPT]
    signs = (subsets[best] * np.where(means[best][:, space.spans[:, 0]] > 0, 1, -1)).astype(np.int8)
    return Search(
        draws, np.minimum(probabilities @ subsets, 1), np.zeros(len(space)), signs, probabilities[best], moments
    )


def _by_quadrature(
    problem: Problem, included: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute one subset's log marginal likelihood, and its coefficients' mean and covariance, as a batch of one."""
    posterior = solve(on_columns(problem, included), settings)
    embed = np.eye(len(included))[included]
    mean, covariance = posterior.coefficient_moments()
    log_evidence = posterior.facts["log_marginal_likelihood"]
    return np.array([log_evidence]), (mean @ embed)[None], (embed.T @ covariance @ embed)[None]


def _exact_draws(problem: Problem, included: np.ndarray, count: int, rng: np.random.Generator) -> Draws:
    """Draw from one subset's exact posterior, with 0 for the coefficients that it leaves out."""
    posterior = solve(on_columns(problem, included), Settings(max(count, 4), chains=1, random_seed=rng))
    draws = {name: values[0, :count] for name, values in posterior.draws.items()}
    return draws | {"coefficients": draws["coefficients"] @ np.eye(len(included))[included]}


@one_blas_thread()
def sample_subsets(problem: Problem, space: Space, independent: bool, settings: Settings) -> Search:
    """Sample the posterior by alternating between the subset, with its coefficients integrated out, and the variances.

    The chains start far apart, from the empty subset to the full one, so that poor mixing shows.
    """
    from bayes2sre.moderators.kernels import walk

    rng = settings.rng("subsets")
    chains, count = settings.chains, len(space)
    fixed = space.columns(np.zeros(count, dtype=bool))
    errors = (
        IndependentErrors(problem, chains, rng) if independent else ThreeComponentErrors(problem, fixed, chains, rng)
    )
    subsets = space.without_orphan_interactions(rng.random((chains, count)) < np.linspace(0, 1, chains)[:, None])
    correlations = np.eye(len(fixed) + 1)
    if space.dilution:
        correlations[:-1, :-1] = space.correlations
    layout = (space.spans, space.needs, space.size_prior)
    partners = _partners(space)
    terms = np.arange(count)
    kept: list[Draws] = []
    moments = np.empty((chains, settings.draws, 3, len(fixed)))
    signs = np.empty((chains, settings.draws, _ROUNDS, count), dtype=np.int8)
    # A round toggles each term alone, and then each term together with a random partner, if there are others.
    moves = np.tile(np.tile(terms, 2)[:, None], (chains, _ROUNDS, 1, 2))
    moves_per_round = 2 * count if count > 1 else 1
    included = space.columns(subsets)
    for step in tracked(range(-settings.tune, settings.draws), "Sampling subsets", settings):
        moves[:, :, count:, 1] = partners[terms, rng.integers(partners.shape[1], size=(chains, _ROUNDS, count))]
        grams = errors.grams()
        uniforms = rng.random(moves.shape[:-1])
        at = max(step, 0)  # The tuning steps write to the first slot, which the first draw then overwrites.
        for c in range(chains):
            moments[c, at] = walk(
                grams[c], correlations.copy(), included[c], subsets[c], layout, errors.g,
                moves[c, :, :moves_per_round].copy(), uniforms[c], signs[c, at],
            )  # fmt: skip
        included = space.columns(subsets)
        kept.append(errors.draw(grams, included, tuning=step < 0))
    draws = {name: np.stack([each[name] for each in kept[settings.tune :]], axis=1) for name in kept[0]}
    inclusion = moments[:, :, 0, space.spans[:, 0]]
    _, mean, square = moments.mean(axis=(0, 1))
    slopes = errors.units * np.array([mean, np.sqrt(np.maximum(square - mean**2, 0))])
    probabilities = np.minimum(inclusion.mean(axis=(0, 1)), 1)
    return Search(draws, probabilities, _monte_carlo_errors(inclusion), *_most_visited(signs), slopes=slopes)


def _partners(space: Space) -> np.ndarray:
    """List, for each term, 200 others to toggle with it.

    A term is listed more often if it is correlated with that term, and so can replace it, or if one is an interaction
    that contains the other.
    """
    firsts = space.spans[:, 0]
    closeness = np.maximum.reduceat(np.maximum.reduceat(space.correlations**2, firsts, 0), firsts, 1)
    closeness = (closeness + space.needs + space.needs.T + 0.1 / len(space)) * (1 - np.eye(len(space)))
    edges = np.cumsum(closeness, axis=1)
    return np.array([np.searchsorted(row, (np.arange(200) + 0.5) / 200 * row[-1]) for row in edges])


def _monte_carlo_errors(inclusion: np.ndarray) -> np.ndarray:
    """Estimate the Monte Carlo standard errors of the inclusion probabilities.

    Each comes from the spread between chains or between batches of draws, whichever is larger.
    """
    batch_means = np.vstack(
        [part.mean(axis=1) for part in np.array_split(inclusion, min(_BATCHES, inclusion.shape[1]), 1)]
    )
    means = [batch_means, inclusion.mean(axis=1)] if len(inclusion) > 1 else [batch_means]
    return np.max([each.std(axis=0, ddof=1) / np.sqrt(len(each)) for each in means], axis=0)


def _most_visited(signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the most visited subsets, and return their coefficients' usual signs and their shares of the visits."""
    signs = signs.reshape(-1, signs.shape[-1])
    packed = np.packbits(signs != 0, axis=1)
    _, first, model, visits = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True, return_counts=True
    )
    best = np.argsort(-visits, kind="stable")[:_MAX_MODELS_KEPT]
    sign_totals = np.column_stack([np.bincount(model, column)[best] for column in signs.T])
    return ((signs[first[best]] != 0) * np.where(sign_totals > 0, 1, -1)).astype(np.int8), visits[best] / len(signs)
