"""Tests of whether a fitted model suits its data, cheap enough to run with every fit.

Under the model, a study's standardised GLS mean is standard normal, and its within quadratic form is chi-squared.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtr, ndtri

from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.parts.tails import TAIL_WEIGHT
from bayes2sre.bayes.model.parts.variances import LOG_SD_SCORE
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core import shape_tests
from bayes2sre.core.covariance import Covariance
from bayes2sre.core.groups import batches
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import MisfitWarning
from bayes2sre.text.advice import call, option
from bayes2sre.text.phrases import name_rows, quoted

SPREAD, TAILS, SKEW, WILD = "unequal spread", "heavy tails", "skew", "wild estimates"
DOES_NOT_FIT = "The model does not fit these data"
MEASURES = {
    SPREAD: "typical ratio of a study's spread to the fitted one",
    TAILS: "excess kurtosis of the studies",
    SKEW: "skewness of the studies",
    WILD: "largest residual within a study, in sds",
}
_LEVELS = {SPREAD: 0.0001, TAILS: 0.002, SKEW: 0.002, WILD: 0.002}
"""Bartlett's test is the strictest, since it also responds to a rho that is somewhat off."""
_GROSS = {SPREAD: 1.25, TAILS: 1.0, SKEW: 0.5, WILD: 5.0}
"""A large table can make a trifle significant, so a statistic must reach this too."""
_LEAST_STUDIES = 8
_MOST_NAMED = 5
_REPLICATES = 100
_WEIGHT_QUANTILES = 200


class Scores(NamedTuple):
    """Residuals as they would be standard normal. Leading axes hold many data sets."""

    studies: np.ndarray
    rows: np.ndarray
    """Within studies. NaN for a row that decides its study's mean alone."""
    squares: np.ndarray
    """Each study's within quadratic form."""


@dataclass(frozen=True)
class Misfit:
    table: pd.DataFrame
    """By kind: `statistic`, `p`, whether it is `gross`, and the `studies` most behind it."""
    scores: Scores
    expected: tuple[np.ndarray, np.ndarray]
    """The sorted scores of the studies and of the rows that the model expects."""
    wild_rows: pd.Index

    @property
    def findings(self) -> str:
        gross = self.table[self.table["gross"]]
        return "; ".join(self._finding(str(kind), row["statistic"], row["studies"]) for kind, row in gross.iterrows())

    def notices(self, description: Description) -> list[Warning]:
        text = f"{DOES_NOT_FIT}: {self.findings}. {self.advice(description)}"
        return [MisfitWarning(text.strip())] if self.findings else []

    def _finding(self, kind: str, statistic: float, studies: list[Any]) -> str:
        if kind == WILD:
            return f"{kind}, up to {statistic:,.0f} sds from the rest of their study, in {name_rows(self.wild_rows)}"
        where = {
            SPREAD: "within studies",
            TAILS: "between studies",
            SKEW: f"to the {'right' if statistic > 0 else 'left'}",
        }
        return f"{kind} {where[kind]}, above all in {'study' if len(studies) == 1 else 'studies'} {quoted(studies)}"

    def advice(self, description: Description) -> str:
        kinds, heavy = set(self.table.index[self.table["gross"]]), description.has_heavy_tails
        may_be_free = SPREAD in self.table.index
        options = [option("within", "free")] * (may_be_free and bool(kinds & {SPREAD, WILD}))
        options += [option("tails", "t")] * (not heavy and bool(kinds & {TAILS, SKEW}))
        steps = ["Check those rows for mistakes."] * (WILD in kinds)
        if options:
            steps.append(
                f"The mean and its interval may mislead: try {' with '.join(options)}, "
                f"or let {call('check_model')} choose."
            )
        elif WILD in kinds and not description.scale.priors:
            steps.append(f"If they are right, try {option('scale', '~ log(se)')}.")
        if heavy and kinds & {TAILS, SKEW}:
            steps.append(
                "The centre is not the mean effect. Moderators, or another scale such as logs, may explain the shape."
            )
        if SKEW in kinds and description.selection.steps is None:
            steps.append(f"Selective reporting also causes skew: see {call('publication_bias')}.")
        return " ".join(steps)


def find_misfit(inference: Inference, design: Design) -> Misfit:
    problem, typical = inference.problem, _typical(inference)
    sample, description = problem.sample, problem.description
    scores = _scores(problem, typical, sample.y)
    df = (sample.groups.sizes - 1) * (description.has_two_levels and not description.has_free_within)
    results, expected = (
        _tests(scores, df, description.has_heavy_tails),
        [shape_tests.normal_order(np.isfinite(part).sum()) for part in scores[:2]],
    )
    if problem.steps is not None:
        # Selection bends the residuals, so they are set against those of data sets from the fit.
        simulated = _simulated(problem, typical, inference.settings.rng("misfit"))
        expected = [
            np.sort(part)[:, : len(normal)].mean(axis=0) for part, normal in zip(simulated, expected, strict=False)
        ]
        for kind, (_, z) in _tests(simulated, df, description.has_heavy_tails).items():
            results[kind] = results[kind][0], (results[kind][1] - z.mean()) / max(1.0, z.std())

    sizes = np.nan_to_num(np.abs(scores.rows))
    wild = _foremost(sizes, _GROSS[WILD])
    rows = {}
    for kind, (statistic, z) in results.items():
        p = 2 * ndtr(-abs(z)) if kind == SKEW else ndtr(-z)
        gross = bool(p < _LEVELS[kind] and abs(statistic) >= _GROSS[kind])
        behind: Any = []
        if gross:
            behind = (
                pd.unique(sample.groups.codes[wild]) if kind == WILD else _behind(kind, float(statistic), scores, df)
            )
        rows[kind] = float(statistic), float(p), gross, design.labels[behind].tolist()
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "p", "gross", "studies"]).astype(
        {"gross": bool}
    )
    return Misfit(table.rename_axis("misfit"), scores, (expected[0], expected[1]), design.data.rows[design.order][wild])


def _typical(inference: Inference) -> Draws:
    """Posterior means, with each study's own sd but not its tail weight."""
    typical = inference.posterior.means()
    if inference.description.has_free_within:
        typical[LOG_SD_SCORE] = inference.study_latent_means[LOG_SD_SCORE]
    return {name: value for name, value in typical.items() if name != TAIL_WEIGHT}


def _scores(problem: Problem, typical: Draws, y: np.ndarray) -> Scores:
    sample, groups = problem.sample, problem.sample.groups
    point = problem.point(typical | {TAIL_WEIGHT: np.ones(1)})
    residuals, sharpest = y - problem.fitted(typical), groups.argmin(sample.se)
    if not problem.description.has_two_levels:
        # One row a study, since the rows of a composite likelihood are not independent.
        between = np.broadcast_to(point.sigma_mu, groups.n_rows)[sharpest] ** 2
        studies = _study_scores(residuals[..., sharpest], sample.se[sharpest] ** 2, between, typical.get("nu"))
        return Scores(studies, np.full(y.shape, np.nan), np.zeros(studies.shape))
    covariance = point.covariance(groups, sample.se)
    centres = residuals[..., sharpest]  # About a very precise row, the sums keep their digits.
    residuals = residuals - groups.spread(centres)
    means, variances = covariance.study_means(residuals)
    studies = _study_scores(centres + means, variances, point.sigma_eta**2, typical.get("nu"))
    return Scores(studies, *_within(covariance, residuals - groups.spread(means)))


def _study_scores(means: np.ndarray, variances: np.ndarray, between: Any, nu: np.ndarray | None) -> np.ndarray:
    if nu is None:
        return means / np.sqrt(variances + between)
    # Finer at the small weights, which decide the far tail.
    edges = np.linspace(0, 1, _WEIGHT_QUANTILES + 1) ** 4
    weights = np.maximum(gammaincinv(nu / 2, (edges[1:] + edges[:-1]) / 2) / (nu / 2), 1e-200)
    tails = sum(
        share * ndtr(-np.abs(means) / np.sqrt(variances + between / weight))
        for share, weight in zip(np.diff(edges), weights, strict=True)
    )
    return -np.sign(means) * ndtri(np.maximum(tails, 1e-300))


def _within(covariance: Covariance, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    solved, variances = covariance.solve_within(deviations), covariance.within_residual_variances()
    informative = variances * covariance.diagonal > 1e-8
    return solved / np.sqrt(np.where(informative, variances, np.nan)), covariance.groups.sum(deviations * solved)


def _simulated(problem: Problem, typical: Draws, rng: np.random.Generator) -> Scores:
    ordered, order = problem.sample.canonical()
    problem, parts = replace(problem, sample=ordered), []
    typical = typical | ({LOG_SD_SCORE: typical[LOG_SD_SCORE][order]} if problem.description.has_free_within else {})
    for some in batches(_REPLICATES, ordered.groups.n_rows):
        count = some.stop - some.start
        draws = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in typical.items()}
        draws |= {
            v.name: v.prior_given(draws).quantile(rng.random((count, v.size or 1)))
            for v in problem.study_latents
            if v.given
        }
        parts.append(_scores(problem, typical, pointwise.replicate(problem, draws, rng)))
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))._replace(
        squares=np.concatenate([part.squares for part in parts])[:, np.argsort(order)]
    )


def _tests(scores: Scores, df: np.ndarray, robust: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each test that the data allow: its statistic, and a z that is standard normal under the model."""
    results = {}
    with np.errstate(all="ignore"):
        if np.count_nonzero(df) > 1:
            results[SPREAD] = shape_tests.unequal_variances(scores.squares[..., df > 0], df[df > 0])
        if scores.studies.shape[-1] >= _LEAST_STUDIES:
            skewness = shape_tests.skewness_about_a_median if robust else shape_tests.skewness
            results[TAILS], results[SKEW] = shape_tests.kurtosis(scores.studies), skewness(scores.studies)
        if np.isfinite(scores.rows).any():
            results[WILD] = shape_tests.largest(scores.rows)
    return {kind: (np.nan_to_num(statistic), np.nan_to_num(z)) for kind, (statistic, z) in results.items()}


def _behind(kind: str, statistic: float, scores: Scores, df: np.ndarray) -> np.ndarray:
    if kind == SPREAD:
        blame = np.zeros(len(df))
        blame[df > 0] = shape_tests.variance_deviances(scores.squares[df > 0], df[df > 0])
        # One wild study inflates the common sd, beside which every other looks too narrow.
        wide = scores.squares * df.sum() > df * scores.squares.sum()
        return _foremost(blame * wide, max(10.0, (blame * wide).max() / 20))
    centred = scores.studies - np.median(scores.studies)
    sizes = np.abs(centred) if kind == TAILS else np.sign(statistic) * centred
    return _foremost(sizes, max(2.5 * 1.4826 * np.median(np.abs(centred)), sizes.max() / 3))


def _foremost(sizes: np.ndarray, least: float) -> np.ndarray:
    """The largest, and the next few that reach `least`."""
    order = np.argsort(-sizes, kind="stable")[:_MOST_NAMED]
    return order[: max(1, np.sum(sizes[order] >= least))]
