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
from bayes2sre.core.covariance import Column, Covariance
from bayes2sre.core.groups import batches
from bayes2sre.data.error_growth import error_growth, growth_notices
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.metadata import MetaData, has_covariance, has_errors
from bayes2sre.errors import MisfitWarning
from bayes2sre.text.advice import call, option
from bayes2sre.text.phrases import name_rows, quoted

UNEQUAL_VARIANCES, TAILS, SKEW, OUTLIERS = "unequal spread", "heavy tails", "skew", "wild estimates"
GROWING_ERRORS = "growing errors"
DOES_NOT_FIT = "The model does not fit these data"
MISFIT_WORDS = {UNEQUAL_VARIANCES: "unequal variances", TAILS: "heavy tails", SKEW: "skew", OUTLIERS: "outliers"}
MISFIT_WORDS[GROWING_ERRORS] = "errors that grow with the values"
"""What is printed for each test. The keys label the rows of a public table, and so cannot change."""
MEASURES = {
    UNEQUAL_VARIANCES: "typical ratio of a study's sd to the fitted one",
    TAILS: "excess kurtosis of the study effects",
    SKEW: "skewness of the study effects",
    OUTLIERS: "largest residual within a study, in sds",
    GROWING_ERRORS: "slope of the log error on the log estimate; serious only where selection cannot explain it",
}
_SIGNIFICANCE_LEVELS = {UNEQUAL_VARIANCES: 0.0001, TAILS: 0.002, SKEW: 0.002, OUTLIERS: 0.002}
"""Bartlett's test is the strictest, since it also responds to a rho that is somewhat off."""
_MIN_STATISTICS = {UNEQUAL_VARIANCES: 1.25, TAILS: 1.0, SKEW: 0.5, OUTLIERS: 5.0}
"""A large table can make a trivial misfit significant, so a statistic must also reach this size."""
_MIN_STUDIES = 8
_MAX_NAMED = 5
_REPLICATES = 100
_WEIGHT_QUANTILES = 200


class Scores(NamedTuple):
    """Standardised residuals, which are standard normal under the model. Leading axes hold many data sets."""

    studies: np.ndarray
    rows: np.ndarray
    """The residuals within studies. NaN for a row that decides its study's mean alone."""
    squares: np.ndarray
    """Each study's within quadratic form."""

    @property
    def largest(self) -> float:
        """The size of the largest residual, of a study or within one."""
        return float(np.nanmax(np.abs(np.append(self.studies, self.rows))))

    @property
    def has_outlier(self) -> bool:
        """Whether the largest is too large at the 5% level, which is far less evidence than a misfit needs."""
        return bool(2 * ndtr(-self.largest) * (self.studies.size + np.isfinite(self.rows).sum()) < 0.05)


@dataclass(frozen=True)
class Misfit:
    """The results of the tests of fit, with the residuals behind them."""

    table: pd.DataFrame
    """For each test: its `statistic`, `p`, whether it is `gross`, and the `studies` most behind it."""
    scores: Scores
    expected: tuple[np.ndarray, np.ndarray]
    """The sorted scores of the studies and of the rows that the model expects."""
    outlier_rows: pd.Index
    data: MetaData
    most_outlying: int
    """The position of the study that is most behind the misfit; or with no misfit, of the furthest from the rest."""

    @property
    def severity(self) -> float:
        """The largest ratio of a test's significance level to its p-value. It is above 1 if a misfit is serious."""
        ratios = [
            _SIGNIFICANCE_LEVELS[kind] / max(row["p"], 1e-300) * (abs(row["statistic"]) >= _MIN_STATISTICS[kind])
            for kind, row in self.table.drop(GROWING_ERRORS, errors="ignore").T.items()
        ]
        return np.inf if self.table["gross"].get(GROWING_ERRORS, False) else max(ratios, default=0.0)

    @property
    def tests_shape(self) -> bool:
        """Whether there were enough studies to test for skew and heavy tails."""
        return SKEW in self.table.index

    @property
    def findings(self) -> str:
        """The misfits of the residuals that are both significant and large, in words; or an empty string."""
        gross = self.table[self.table["gross"]].drop(GROWING_ERRORS, errors="ignore")
        return "; ".join(self._finding(str(kind), row["statistic"], row["studies"]) for kind, row in gross.iterrows())

    def notices(self, description: Description) -> list[Warning]:
        """One warning with the findings and advice, if there are any; and one if errors grow with the values."""
        text = f"{DOES_NOT_FIT}: {self.findings}. {self.advice(description)}"
        return [*([MisfitWarning(text.strip())] if self.findings else []), *growth_notices(self.data)]

    def notices_after_check(self, description: Description) -> list[Warning]:
        """The same, without the advice to try other models or to correct for bias, for when that has been done."""
        text = " ".join([f"{DOES_NOT_FIT}: {self.findings}.", *self._advice_beyond_check(description)])
        return [MisfitWarning(text)] if self.findings else []

    def _advice_beyond_check(self, description: Description) -> list[str]:
        """The remedies that the check of the model does not try."""
        kinds, steps = set(self.table.index[self.table["gross"]]), []
        if OUTLIERS in kinds:
            steps.append("Check those rows for mistakes.")
            if (
                UNEQUAL_VARIANCES not in self.table.index
                and not (description.has_scale_moderators or description.has_slopes or has_covariance(self.data))
                and has_errors(self.data)
            ):
                steps.append(f"If they are right, try {option('scale', '~ log(se)')}.")
        if description.has_heavy_tails and kinds & {TAILS, SKEW} and not self.data.link:
            steps.append(
                "The centre is not the mean effect. Moderators, or another scale such as logs, may explain the shape."
            )
        return steps

    def _finding(self, kind: str, statistic: float, studies: list[Any]) -> str:
        words = MISFIT_WORDS[kind]
        if kind == OUTLIERS:
            return (
                f"{words}, up to {statistic:,.0f} sds from the rest of their study, in {name_rows(self.outlier_rows)}"
            )
        where = {
            UNEQUAL_VARIANCES: "within studies",
            TAILS: "between studies",
            SKEW: f"to the {'right' if statistic > 0 else 'left'}",
        }
        return f"{words} {where[kind]}, mainly in {'study' if len(studies) == 1 else 'studies'} {quoted(studies)}"

    def advice(self, description: Description) -> str:
        """What to try next, given the findings and the model that was tested."""
        kinds, heavy = set(self.table.index[self.table["gross"]]), description.has_heavy_tails
        may_be_free = UNEQUAL_VARIANCES in self.table.index
        options = []
        if may_be_free and kinds & {UNEQUAL_VARIANCES, OUTLIERS}:
            options.append(option("within", "free"))
        if not heavy and kinds & {TAILS, SKEW} and description.selection.allows_heavy_tails:
            options.append(option("tails", "t"))
        steps = self._advice_beyond_check(description)
        if options and not description.has_slopes:
            steps.append(
                f"The mean and its interval may mislead: try {' with '.join(options)}, "
                f"or let {call('check_model')} choose."
            )
        if SKEW in kinds and description.selection.steps is None and not self.data.link:
            if has_errors(self.data):
                steps.append(f"Selective reporting also causes skew: see {call('publication_bias')}.")
            elif self.data.estimates.min() > 0 and not self.data.transform:
                steps.append(f"For values such as money, read the table with {option('link', 'log')}.")
        return " ".join(steps)


def find_misfit(inference: Inference, design: Design) -> Misfit:
    """Test a fitted model for unequal variances, heavy tails, skew, outliers, and errors that grow with values."""
    problem, at_means = inference.problem, inference.typical_values
    sample, description = problem.sample, problem.description
    scores = _scores(problem, at_means, sample.y)
    has_common_within = description.has_two_levels and description.within.priors and not description.has_free_within
    df = sample.groups.sizes - 1 if has_common_within else np.zeros_like(sample.groups.sizes)
    results = _tests(scores, df, description.has_heavy_tails)
    expected = [shape_tests.normal_order(np.isfinite(part).sum()) for part in (scores.studies, scores.rows)]
    if problem.steps is not None:
        # Selection bends the residuals, so they are set against those of data sets from the fit.
        simulated = _simulated(problem, at_means, inference.settings.rng("misfit"))
        expected = [
            np.sort(part)[:, : len(normal)].mean(axis=0) for part, normal in zip(simulated, expected, strict=False)
        ]
        for kind, (_, z) in _tests(simulated, df, description.has_heavy_tails).items():
            results[kind] = results[kind][0], (results[kind][1] - z.mean()) / max(1.0, z.std())

    sizes = np.nan_to_num(np.abs(scores.rows))
    outliers = _largest_few(sizes, _MIN_STATISTICS[OUTLIERS])
    rows, worst = {}, {}
    for kind, (statistic, z) in results.items():
        p = 2 * ndtr(-abs(z)) if kind == SKEW else ndtr(-z)
        gross = bool(p < _SIGNIFICANCE_LEVELS[kind] and abs(statistic) >= _MIN_STATISTICS[kind])
        responsible: Any = []
        if gross:
            responsible = (
                pd.unique(sample.groups.codes[outliers])
                if kind == OUTLIERS
                else _studies_responsible(kind, float(statistic), scores, df)
            )
            worst[kind] = responsible[0]
        rows[kind] = float(statistic), float(p), gross, design.labels[responsible].tolist()
    if growth := error_growth(design.data):
        rows[GROWING_ERRORS] = growth.slope, growth.p, growth.is_evident, []
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "p", "gross", "studies"]).astype(
        {"gross": bool}
    )
    outlier_rows = design.data.rows[design.order][outliers]
    furthest = np.argmax(np.abs(scores.studies - np.median(scores.studies)))
    furthest = sample.groups.codes[outliers[0]] if sizes.max() == scores.largest else furthest
    study = int(next((worst[kind] for kind in (OUTLIERS, TAILS, SKEW, UNEQUAL_VARIANCES) if kind in worst), furthest))
    return Misfit(table.rename_axis("misfit"), scores, (expected[0], expected[1]), outlier_rows, design.data, study)


def _scores(problem: Problem, at_means: Draws, y: np.ndarray) -> Scores:
    """Standardise the residuals of `y` at these parameters."""
    sample, groups = problem.sample, problem.sample.groups
    point = problem.point(at_means | {TAIL_WEIGHT: np.ones(1)})
    residuals, most_precise = y - problem.fitted(at_means), groups.argmin(sample.se)
    if not problem.description.has_two_levels:
        # One row a study, since the rows of a composite likelihood are not independent.
        total = np.broadcast_to(point.sigma_mu, groups.n_rows)[most_precise] ** 2
        studies = _study_scores(residuals[..., most_precise], sample.se[most_precise] ** 2, total, at_means.get("nu"))
        return Scores(studies, np.full(y.shape, np.nan), np.zeros(studies.shape))
    covariance: Covariance = sample.covariance_at(point)
    between = point.sigma_eta**2
    if problem.description.has_slopes:  # The study's mean is then judged against all of its varying effects.
        covariance = Covariance(groups, covariance.diagonal, [*covariance.columns, Column(0.0)], covariance.axes)
        between = 0.0
    centres = residuals[..., most_precise]  # About a very precise row, the sums keep their digits.
    residuals = residuals - groups.spread(centres)
    means, variances = covariance.study_means(residuals)
    studies = _study_scores(centres + means, variances, between, at_means.get("nu"))
    return Scores(studies, *_within(covariance, residuals - groups.spread(means)))


def _study_scores(means: np.ndarray, variances: np.ndarray, between: Any, nu: np.ndarray | None) -> np.ndarray:
    """Turn the studies' mean residuals into normal scores; under t tails, through their tail probabilities."""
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
    """The standardised residuals within studies, and each study's quadratic form."""
    solved, variances = covariance.within.solve(deviations), covariance.within_residual_variances()
    informative = variances * covariance.own_variances > 1e-8
    return solved / np.sqrt(np.where(informative, variances, np.nan)), covariance.groups.sum(deviations * solved)


def _simulated(problem: Problem, at_means: Draws, rng: np.random.Generator) -> Scores:
    """The scores of data sets that are simulated from the fitted model."""
    ordered, order = problem.sample.canonical()
    problem, parts = replace(problem, sample=ordered), []
    if problem.description.has_free_within:
        at_means = at_means | {LOG_SD_SCORE: at_means[LOG_SD_SCORE][order]}
    for some in batches(_REPLICATES, ordered.groups.n_rows):
        count = some.stop - some.start
        draws = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in at_means.items()}
        draws |= {
            v.name: v.prior_given(draws).quantile(rng.random((count, v.size or 1)))
            for v in problem.study_latents
            if v.given
        }
        parts.append(_scores(problem, at_means, pointwise.replicate(problem, draws, rng)))
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))._replace(
        squares=np.concatenate([part.squares for part in parts])[:, np.argsort(order)]
    )


def _tests(scores: Scores, df: np.ndarray, robust: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Run each test that the data allow, and return its statistic with a z that is standard normal under the model."""
    results = {}
    with np.errstate(all="ignore"):
        if np.count_nonzero(df) > 1:
            results[UNEQUAL_VARIANCES] = shape_tests.unequal_variances(scores.squares[..., df > 0], df[df > 0])
        if scores.studies.shape[-1] >= _MIN_STUDIES:
            skewness = shape_tests.skewness_about_a_median if robust else shape_tests.skewness
            results[TAILS], results[SKEW] = shape_tests.kurtosis(scores.studies), skewness(scores.studies)
        if np.isfinite(scores.rows).any():
            results[OUTLIERS] = shape_tests.largest(scores.rows)
    return {kind: (np.nan_to_num(statistic), np.nan_to_num(z)) for kind, (statistic, z) in results.items()}


def _studies_responsible(kind: str, statistic: float, scores: Scores, df: np.ndarray) -> np.ndarray:
    """The studies that contribute most to a misfit."""
    if kind == UNEQUAL_VARIANCES:
        deviances = np.zeros(len(df))
        deviances[df > 0] = shape_tests.variance_deviances(scores.squares[df > 0], df[df > 0])
        # One extreme study inflates the common sd, beside which every other looks too narrow.
        wide = scores.squares * df.sum() > df * scores.squares.sum()
        return _largest_few(deviances * wide, max(10.0, (deviances * wide).max() / 20))
    centred = scores.studies - np.median(scores.studies)
    sizes = np.abs(centred) if kind == TAILS else np.sign(statistic) * centred
    return _largest_few(sizes, max(2.5 * 1.4826 * np.median(np.abs(centred)), sizes.max() / 3))


def _largest_few(sizes: np.ndarray, threshold: float) -> np.ndarray:
    """The positions of the largest size, and of the next few that reach `threshold`."""
    order = np.argsort(-sizes, kind="stable")[:_MAX_NAMED]
    return order[: max(1, np.sum(sizes[order] >= threshold))]
