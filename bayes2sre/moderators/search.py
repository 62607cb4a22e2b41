"""Weighing the subsets: each in turn where they are few, and otherwise by a random walk."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bayes2sre.bayes.engines.exact.engine import solve
from bayes2sre.bayes.engines.progress import tracked
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.groups import batches
from bayes2sre.core.linear import one_blas_thread
from bayes2sre.moderators.errors import IndependentErrors, ThreeComponentErrors, on_columns
from bayes2sre.moderators.space import MOST_MODELS_KEPT, Search, Space

_ROUNDS = 4
"""Through all the candidates for each draw of the variances, which costs as much."""
_BATCHES = 5


def _weighed(
    parts: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Probabilities, means and overall moments, from batches of log posteriors, means and covariances."""
    scores, means, spreads = [], [], []
    for score, mean, covariance in parts:
        scores.append(score)
        means.append(mean)
        spreads.append(np.tensordot(np.exp(score - score.max()), covariance, 1))
    total, each = np.logaddexp.reduce(np.concatenate(scores)), np.vstack(means)
    probabilities = np.exp(np.concatenate(scores) - total)
    mean, peaks = probabilities @ each, np.array([score.max() for score in scores])
    covariance = np.tensordot(np.exp(peaks - total), spreads, 1) + ((each - mean).T * probabilities) @ (each - mean)
    return probabilities, each, (mean, covariance)


def enumerate_subsets(problem: Problem, space: Space, independent: bool, settings: Settings) -> Search:
    subsets, rng = space.every_subset(), settings.rng("subsets")
    included, count = space.columns(subsets), settings.chains * settings.draws
    least_squares = IndependentErrors(problem, 1, rng) if independent else None

    def weigh(some: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if least_squares is None:
            evidence, mean, covariance = _by_quadrature(problem, included[some.start], settings)
        else:
            evidence, squares, mean, unit = least_squares.given(included[some])
            covariance = unit * (squares / (least_squares.g - 3))[:, None, None]
        return evidence + space.log_prior(subsets[some]), mean, covariance

    parts = list(batches(len(subsets), included.shape[1] ** 2, 200_000 * independent))
    probabilities, means, moments = _weighed(map(weigh, tracked(parts, "Fitting every subset", settings)))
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
    best = np.argsort(-probabilities, kind="stable")[:MOST_MODELS_KEPT]
    signs = (subsets[best] * np.where(means[best][:, space.spans[:, 0]] > 0, 1, -1)).astype(np.int8)
    return Search(
        draws, np.minimum(probabilities @ subsets, 1), np.zeros(len(space)), signs, probabilities[best], moments
    )


def _by_quadrature(
    problem: Problem, included: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    posterior, embed = solve(on_columns(problem, included), settings), np.eye(len(included))[included]
    weights, means = posterior.nodes["weight"], posterior.nodes["mean"]
    mean = weights @ means
    covariance = np.tensordot(weights, posterior.nodes["cov"], 1) + ((means - mean).T * weights) @ (means - mean)
    return (
        np.array([posterior.facts["log_marginal_likelihood"]]),
        (mean @ embed)[None],
        (embed.T @ covariance @ embed)[None],
    )


def _exact_draws(problem: Problem, included: np.ndarray, count: int, rng: np.random.Generator) -> Draws:
    posterior = solve(on_columns(problem, included), Settings(max(count, 4), chains=1, random_seed=rng))
    draws = {name: values[0, :count] for name, values in posterior.draws.items()}
    return draws | {"coefficients": draws["coefficients"] @ np.eye(len(included))[included]}


@one_blas_thread()
def sample_subsets(problem: Problem, space: Space, independent: bool, settings: Settings) -> Search:
    """Alternates the subset, with its coefficients integrated out, and the variances. Chains start far apart."""
    from bayes2sre.moderators.kernels import walk

    rng, chains, count = settings.rng("subsets"), settings.chains, len(space)
    fixed = space.columns(np.zeros(count, dtype=bool))
    errors = (
        IndependentErrors(problem, chains, rng) if independent else ThreeComponentErrors(problem, fixed, chains, rng)
    )
    subsets = space.repaired(rng.random((chains, count)) < np.linspace(0, 1, chains)[:, None])
    correlations = np.eye(len(fixed) + 1)
    if space.dilution:
        correlations[:-1, :-1] = space.correlations
    layout, partners = (space.spans, space.needs, space.size_prior), _partners(space)
    terms, kept = np.arange(count), list[Draws]()
    moments = np.empty((chains, settings.draws, 3, len(fixed)))
    signs = np.empty((chains, settings.draws, _ROUNDS, count), dtype=np.int8)
    moves = np.tile(np.tile(terms, 2)[:, None], (chains, _ROUNDS, 1, 2))
    included = space.columns(subsets)
    for step in tracked(range(-settings.tune, settings.draws), "Sampling subsets", settings):
        moves[:, :, count:, 1] = partners[terms, rng.integers(partners.shape[1], size=(chains, _ROUNDS, count))]
        grams, chances, at = errors.grams(), rng.random(moves.shape[:-1]), max(step, 0)
        for c in range(chains):
            moments[c, at] = walk(
                grams[c], correlations.copy(), included[c], subsets[c], layout, errors.g,
                moves[c, :, : count * (1 + (count > 1))].copy(), chances[c], signs[c, at],
            )  # fmt: skip
        included = space.columns(subsets)
        kept.append(errors.draw(grams, included, tuning=step < 0))
    draws = {name: np.stack([each[name] for each in kept[settings.tune :]], axis=1) for name in kept[0]}
    inclusion, (_, mean, square) = moments[:, :, 0, space.spans[:, 0]], moments.mean(axis=(0, 1))
    slopes = errors.units * np.array([mean, np.sqrt(np.maximum(square - mean**2, 0))])
    return Search(
        draws, np.minimum(inclusion.mean(axis=(0, 1)), 1), _errors(inclusion), *_most_visited(signs), slopes=slopes
    )


def _partners(space: Space) -> np.ndarray:
    """For each term, others to be toggled with it, listed the more often the more they can stand in for it."""
    firsts = space.spans[:, 0]
    closeness = np.maximum.reduceat(np.maximum.reduceat(space.correlations**2, firsts, 0), firsts, 1)
    closeness = (closeness + space.needs + space.needs.T + 0.1 / len(space)) * (1 - np.eye(len(space)))
    edges = np.cumsum(closeness, axis=1)
    return np.array([np.searchsorted(row, (np.arange(200) + 0.5) / 200 * row[-1]) for row in edges])


def _errors(inclusion: np.ndarray) -> np.ndarray:
    """From the spread between chains or between stretches of them, whichever is larger."""
    stretches = np.vstack(
        [part.mean(axis=1) for part in np.array_split(inclusion, min(_BATCHES, inclusion.shape[1]), 1)]
    )
    means = [stretches, inclusion.mean(axis=1)] if len(inclusion) > 1 else [stretches]
    return np.max([each.std(axis=0, ddof=1) / np.sqrt(len(each)) for each in means], axis=0)


def _most_visited(signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    signs = signs.reshape(-1, signs.shape[-1])
    packed = np.packbits(signs != 0, axis=1)
    _, first, model, visits = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True, True)
    best = np.argsort(-visits, kind="stable")[:MOST_MODELS_KEPT]
    leaning = np.column_stack([np.bincount(model, column)[best] for column in signs.T])
    return ((signs[first[best]] != 0) * np.where(leaning > 0, 1, -1)).astype(np.int8), visits[best] / len(signs)
