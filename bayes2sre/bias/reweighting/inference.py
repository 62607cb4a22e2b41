"""A posterior that is corrected by reweighting: the draws of a model without selection, each moved by a refit.

A draw's shift is the difference between a refit with inverse selection weights and one without, both on the same
Bayesian bootstrap sample of the studies. So a draw in which nothing was selected stays exactly where it was.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes2sre.bayes.engines.importance.sampler import resampled
from bayes2sre.bayes.engines.inference import Inference, Need, Obstacle
from bayes2sre.bayes.engines.posterior import Engine, SampledPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.engines.summaries import Summary, summarise_about_median, summarise_draws
from bayes2sre.bayes.fit.restoring import SavedFit
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bias.reweighting.jumps import measure_jumps, steps_for
from bayes2sre.bias.reweighting.refit import Refitted, WeightedRefit
from bayes2sre.core.groups import batches
from bayes2sre.core.log_link import TrueValues
from bayes2sre.core.steps import StepSelection, interval_of, weight_names
from bayes2sre.data.formulas.design import Design

JOURNAL_RATIOS = (1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0)
"""The assumed ratios by which journals also favour a study whose headline estimate is significant."""
_REFITS = 500
_ERRORS_REDRAWN, _SEARCH, _CENSOR = range(3)
"""The ways in which single estimates may be selected. The jumps cannot tell them apart, so they are equally likely."""


def _describe_run(facts: Mapping[str, float], settings: Settings) -> str:
    return (
        f"The jumps were measured from {facts['n_usable']:,.0f} z-statistics. {_REFITS} weighted refits, "
        f"seed {settings.random_seed}; the coefficients and sds are posterior medians"
    )


REWEIGHTING = Engine("reweighting", "corrected by reweighting", _describe_run)


class _MedianPosterior(SampledPosterior):
    """A posterior whose point estimates are medians. A mean would follow the few draws with very strong selection."""

    def scalar(self, name: str, level: float) -> Summary:
        return summarise_about_median(self.draws[name], level)

    def contrast(self, row: np.ndarray, level: float) -> Summary:
        return summarise_about_median(self.draws["coefficients"] @ row, level)


@dataclass(eq=False)
class ReweightedInference(Inference):
    """The corrected posterior. Its statistics hold each draw's selection weights, under the names in the summary."""

    direction: str

    @property
    def lacks(self) -> dict[Need, Obstacle]:
        advice = "Use the model as it is fitted without correction."
        obstacle = Obstacle("a correction by reweighting has no likelihood of its own", advice)
        return {Need.LIKELIHOOD: obstacle, Need.ONE_MODEL: obstacle}

    @property
    def steps(self) -> StepSelection:
        return steps_for(self.direction)

    @property
    def headline_steps(self) -> StepSelection:
        return replace(self.steps, mechanism="headline")

    def summaries(self, level: float) -> dict[str, Summary]:
        weights = self.posterior.statistics.items()
        return super().summaries(level) | {name: summarise_draws(draws, level) for name, draws in weights}

    def _completed(self, draws: Draws) -> Draws:
        """Return the draws as they are. Without a likelihood, the studies' latent variables have no posterior."""
        return draws

    def saved(self) -> dict[str, Any]:
        return {"reweighting": {"direction": self.direction}}

    @classmethod
    def restored(cls, saved: SavedFit) -> tuple[Design, ReweightedInference]:
        """Rebuild the design and the posterior of a saved correction."""
        design, about = saved.design(), saved.description
        problem = saved.problem(design).marginal
        draws, statistics = problem.gather(saved.group("posterior")), saved.group("sample_stats")
        posterior = _MedianPosterior(REWEIGHTING, draws, statistics, about["facts"])
        return design, cls(problem, Settings(**about["settings"]), posterior, about["reweighting"]["direction"])


class Reweighted(NamedTuple):
    """A corrected posterior, and draws under each of the `JOURNAL_RATIOS`, with shape (ratios, draws)."""

    inference: ReweightedInference
    by_ratio: np.ndarray
    """The regression at the average moderators."""
    factor_shifts: np.ndarray
    """Under a link, how far the weights move the log of the mean over the median. Otherwise they are 0."""


def reweight(
    plain: Inference, direction: str, row: np.ndarray, values: TrueValues | None = None, has_z: np.ndarray | None = None
) -> Reweighted:
    """Correct a posterior without selection for the jumps in its z-statistics.

    Under a link, `values` are its own. `has_z` marks the rows whose standard errors were not imputed.
    """
    problem, settings, steps = plain.problem.marginal, plain.settings, steps_for(direction)
    has_z = np.ones(len(problem.sample.y), dtype=bool) if has_z is None else has_z
    jumps = measure_jumps(problem.sample.as_reported().take_rows(has_z).canonical()[0], steps)
    chosen = resampled(jumps.probabilities, replace(settings, chains=1, draws=_REFITS))[0]
    weights, is_headline = jumps.weights[chosen], jumps.is_headline[chosen, None]
    omega, omega_headline = np.where(is_headline, 1.0, weights), np.where(is_headline, weights, 1.0)
    refit, rng = WeightedRefit.of(plain), settings.rng("reweighting")
    shifts, sd_factors, factor_shifts = _shifts(refit, steps, omega, omega_headline, rng, values, has_z)

    draws = problem.gather(problem.scatter(plain.posterior.draws))
    refit_of_draw = np.resize(np.arange(_REFITS), draws["coefficients"].shape[:-1])
    coefficients = draws["coefficients"] + shifts[:, refit_of_draw]
    between_sd = problem.description.sds[0]
    draws |= {"coefficients": coefficients[0], between_sd: draws[between_sd] * sd_factors[refit_of_draw]}
    stages = {"omega": omega, "omega_headline": omega_headline}
    if not problem.description.has_two_levels:  # A study's only estimate is its headline.
        stages = {"omega": weights}
    statistics = {
        label: values[refit_of_draw]
        for name, stage in stages.items()
        for label, values in zip(weight_names(steps, name)[1:], stage.T[1:], strict=True)
    }
    facts = {"bias_probability": jumps.bias_probability, "n_usable": jumps.n_usable}
    facts |= dict(zip(("min_weight", "min_sign_weight"), jumps.min_weights, strict=False))
    posterior = _MedianPosterior(REWEIGHTING, draws, statistics, facts)
    means = coefficients @ (row @ problem.description.mean.to_reported)
    inference = ReweightedInference(problem, settings, posterior, direction)
    return Reweighted(inference, means.reshape(len(JOURNAL_RATIOS), -1), factor_shifts[:, refit_of_draw.ravel()])


def _study_powers(refit: WeightedRefit) -> np.ndarray:
    """The power of its mean inverse weight by which each study is weighted, with shape (mechanisms, studies).

    Only censoring loses studies. But a study of one row has no other rows to be weighted against, so its own weight
    has to undo the other mechanisms too, as far as they can move it: by the share of its variance that they redraw.
    """
    groups = refit.sample.groups
    powers = np.ones((3, len(groups)))
    if not groups.all_single:  # Otherwise the data cannot tell what a study would keep from what it would redraw.
        powers[_SEARCH] = np.where(groups.sizes == 1, groups.mean(refit.redone_shares), 0.0)
        powers[_ERRORS_REDRAWN] = powers[_SEARCH] * groups.mean(refit.sampling_shares)
    return powers


def _shifts(
    refit: WeightedRefit,
    steps: StepSelection,
    omega: np.ndarray,
    omega_headline: np.ndarray,
    rng: np.random.Generator,
    values: TrueValues | None,
    has_z: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refit under each draw of the selection weights.

    Return the coefficients' shifts, with shape (journal ratios, draws, coefficients), the factors on the
    between-study sd at the first ratio, and the `factor_shifts`.
    """
    sample, groups = refit.sample, refit.sample.groups
    reported = sample.as_reported()
    intervals, n_columns = interval_of(steps, reported.y, reported.se), len(sample.x) + 1

    def by_row(by_interval: np.ndarray) -> np.ndarray:
        """A row without a z-statistic gets the average of the others, and so keeps its share of the weight."""
        found = by_interval[..., intervals]
        return np.where(has_z, found, found[..., has_z].mean(axis=-1, keepdims=True))

    significant_share = groups.mean(by_row(np.eye(omega.shape[1])[0]))
    study_ranks = np.argsort(sample.canonical_order[0])
    mechanisms = rng.permutation(np.arange(len(omega)) % 3)[:, None]
    study_powers = _study_powers(refit)
    unweighted = refit.studies(np.ones((1, groups.n_rows)))
    shifts, sd_factors = np.empty((len(JOURNAL_RATIOS), len(omega), n_columns - 1)), np.empty(len(omega))
    factor_shifts = np.zeros(shifts.shape[:2])
    for some in batches(len(omega), n_columns * (groups.n_rows + n_columns * len(groups))):
        # The studies get their random weights in an order that the sorting of the table cannot change.
        bootstrap = rng.exponential(size=(len(omega[some]), len(groups)))[:, study_ranks]
        inverse = by_row(1 / omega[some])
        # If only the errors are redrawn, selection has moved a row by only their share of what a search would.
        row_weights = np.where(mechanisms[some] == _ERRORS_REDRAWN, inverse**refit.sampling_shares, inverse)
        studies = refit.studies(row_weights)
        study_weights = bootstrap * groups.mean(inverse) ** study_powers[mechanisms[some, 0]]
        study_weights /= groups.mean(
            np.where(has_z, by_row(omega_headline[some]), 1 / by_row(1 / omega_headline[some]))
        )

        before = refit.solve(unweighted, bootstrap)
        after = refit.solve(studies, study_weights, before)
        is_selected = np.any(omega[some] * omega_headline[some] < 1, axis=1)
        after = Refitted(
            np.where(is_selected[:, None], after.shifts, before.shifts),
            np.where(is_selected, after.variance_factor, before.variance_factor),
        )
        sd_factors[some] = np.sqrt(after.variance_factor / before.variance_factor)
        for position, ratio in enumerate(JOURNAL_RATIOS):
            weights = study_weights / (1 + (ratio - 1) * significant_share)
            after = refit.solve(studies, weights, after) if position else after
            shifts[position, some] = after.shifts - before.shifts
            if values is not None:
                weighted = values.log_factors(weights, row_weights, sample.fitted(shifts[position, some]))
                factor_shifts[position, some] = weighted - values.log_factors(bootstrap)
    return shifts, sd_factors, factor_shifts
