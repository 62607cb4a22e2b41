"""The posterior of the random effects: by study, by row, by value of an additional effect, and as shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.summaries import summarise_draws, summarise_mixture
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.parts.part import Draws, take
from bayes2sre.bayes.model.parts.tails import NormalTails
from bayes2sre.bayes.model.parts.variances import NoBetween
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.model.random_effects import BY_TERM, random_effects
from bayes2sre.core.groups import batches
from bayes2sre.data.formulas.design import Design
from bayes2sre.results.heterogeneity import Nesting, level_table, study_table, typical_sampling_variance
from bayes2sre.results.link import exponentiated
from bayes2sre.results.questions import SUMMARY_COLUMNS


def study_centres(problem: Problem, draws: Draws, study_columns: np.ndarray) -> np.ndarray:
    """Draws of each study's mean without its own effect. `study_columns` has the moderators at which each is read."""
    sample, flat = problem.sample, pointwise.flatten(draws)
    centres = flat["coefficients"] @ study_columns
    if sample.levels is not None:
        for some in batches(len(centres), len(sample.y)):
            part = take(flat, some)
            centres[some] += sample.groups.mean(problem.fitted(part) - sample.fitted(part["coefficients"]))
    return centres.reshape(*draws["coefficients"].shape[:-1], -1)


def study_effects(inference: Inference, design: Design, study_columns: np.ndarray, level: float) -> pd.DataFrame:
    """Each study's shrunken mean."""
    problem, draws = inference.problem, pointwise.flatten(inference.draws)
    deviations, variances = pointwise.study_effects(problem, draws)
    means = study_centres(problem, draws, study_columns) + deviations
    weights = np.full(len(means), 1 / len(means))
    rows = [summarise_mixture(weights, *pair, level) for pair in zip(means.T, variances.T, strict=True)]
    by_term = pointwise.mean_study_coefficients(problem, draws) if design.slopes else None
    return study_table(design, rows, deviations.mean(axis=0), by_term)


def level_effects(inference: Inference, design: Design, column: str | None, level: float) -> pd.DataFrame:
    """The shrunken mean for each value of an additional random effect, with the effects that it is nested in."""
    nesting, description, draws = Nesting.of(design, column), inference.description, inference.posterior.nodes
    weights, pooled, _ = inference.mean_effect(design.average)
    effects = description.levels.effects(draws, np)
    means = pooled[:, None] + effects[:, nesting.positions].sum(axis=1)
    uncertainty = np.zeros_like(means)
    if nesting.studies is not None:
        deviations, variances = pointwise.study_effects(inference.problem, pointwise.flatten(inference.draws))
        means, uncertainty = means + deviations[:, nesting.studies], variances[:, nesting.studies]
        description = replace(description, between=NoBetween({}), tails=NormalTails({}))
    shares, heterogeneity = description.new_study(draws, inference.problem.sample.w)
    sds = description.levels.reported(draws)
    unexplained = heterogeneity - sum(sds[each.parameter] ** 2 for each in nesting.levels)
    new_weights, rows = np.outer(shares, weights).ravel(), []
    for mean, variance in zip(means.T, uncertainty.T, strict=True):
        summary = summarise_mixture(weights, mean, variance, level) if variance.any() else summarise_draws(mean, level)
        new = summarise_mixture(new_weights, np.tile(mean, len(shares)), (unexplained + variance).ravel(), level)
        rows.append((*summary, *new[2:]))
    deviations = effects[:, nesting.positions[0]]
    return level_table(design, nesting.levels[0], rows, deviations.mean(axis=0), deviations.std(axis=0, ddof=1))


def row_effects(inference: Inference, design: Design, level: float) -> pd.DataFrame:
    """The shrunken true effect behind each estimate, in the order of the data."""
    problem, draws = inference.problem, pointwise.flatten(inference.draws)
    effects, true = random_effects(problem, draws, inference.settings.rng("rows")), problem.fitted(draws)
    true += effects.pop("mu", 0.0)
    if problem.sample.z is None:
        true += problem.sample.groups.spread(effects["eta"])
    else:
        for column, deviations in zip(problem.sample.z, np.moveaxis(effects[BY_TERM], -1, 0), strict=True):
            true += column * problem.sample.groups.spread(deviations)
    rows = design.in_data_order(np.transpose([summarise_draws(column, level) for column in true.T])).T
    table = pd.DataFrame(rows, index=design.data.rows, columns=SUMMARY_COLUMNS).assign(group=design.data.groups)
    return exponentiated(table) if design.data.link else table


def variance_shares(inference: Inference, design: Design, level: float) -> pd.DataFrame:
    """The share of a typical estimate's variance that each component has."""
    description, variances = inference.description, pointwise.mean_variances(inference.problem, inference.draws)
    terms = description.between, description.within
    parts = {term.share: variance for term, variance in zip(terms, variances, strict=True) if term.share}
    sds = description.levels.reported(inference.posterior.nodes)
    parts |= {each.share: sds[each.parameter] ** 2 for each in design.levels}
    if inference.problem.sample.has_errors:
        parts["sampling error"] = np.array(typical_sampling_variance(inference.problem.sample.se))
    rows = [summarise_draws(part / sum(parts.values()), level) for part in parts.values()]
    return pd.DataFrame(rows, index=pd.Index(list(parts), name="share of variance"), columns=SUMMARY_COLUMNS)
