"""The result of REML or ML."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes2sre.core.covariance import ModelCovariance, study_coefficients
from bayes2sre.core.linear import compact
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.metadata import has_errors
from bayes2sre.errors import DataError, check_fraction
from bayes2sre.frequentist.internals import Refitted
from bayes2sre.frequentist.levels import LevelSolution, solve_with_levels
from bayes2sre.frequentist.profile import log_likelihood_of, profile_limits
from bayes2sre.frequentist.result import FrequentistFit
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.uncertainty import Uncertainty
from bayes2sre.results.heterogeneity import SHARES, Nesting, level_table, study_table, typical_sampling_variance
from bayes2sre.results.questions import PREDICTION_COLUMNS
from bayes2sre.results.samples import sample_of, without_offsets
from bayes2sre.text.advice import call
from bayes2sre.text.docstrings import documented


class RemlFit(FrequentistFit):
    """A fit by REML or ML, with its shares of variance and any additional random effects."""

    _levels: LevelSolution
    _restricted = True

    @property
    def _solution(self) -> Solution:
        assert self._internals.solution is not None
        return self._internals.solution

    @classmethod
    @documented
    def with_levels(cls, design: Design, sample: Sample, method: str, title: str, assumptions: str) -> RemlFit:
        """Fit a design that has additional random effects. `fit_reml` calls this, and users need not.

        Parameters
        ----------
        design : Design
            The formula and the additional random effects, applied to the data.
        sample : Sample
            The same as arrays.
        method : {"REML", "ML"}
            The likelihood to maximise.
        title : str
            The first line of the printed fit.
        assumptions : str
            What the model assumes, in words.

        Returns
        -------
        RemlFit
            The fit, whose standard errors are model-based.
        """
        found, refitted = _with_levels(design, method, sample)
        fit = cls(design, title, found.beta, refitted.uncertainty, sds=refitted.sds, assumptions=assumptions)
        fit._levels = replace(found, absorbed=np.pad(found.absorbed, ((0, 0), (0, len(design.offsets)))))
        fit._shares = None if design.offsets else design.in_data_order(design.average @ found.influence)
        fit._internals.refit, fit._internals.rho = partial(_refitted_with_levels, design, method), sample.rho
        sds = fit._internals.positive
        between, within = sds.get("sigma_eta", 0.0), sds.get("sigma_mu", sds.get("sigma_total", 0.0))
        fit._internals.fitted_covariance = sample.covariance(between**2, within**2)
        fit._internals.level_effects = found.effects[sample.levels].sum(axis=0)
        if method == "ML":
            fit.statistics["log_likelihood"] = found.log_likelihood
        return fit

    @documented
    def variance_shares(self, level: float = 0.95) -> pd.DataFrame:
        """Split the variance of an estimate among the levels, with Higgins and Thompson's typical sampling variance.

        Parameters
        ----------
        level : float
            It is accepted so that all fits can be asked alike. These shares have no intervals.

        Returns
        -------
        pandas.DataFrame
            The share of each level, and that of sampling error.
        """
        names = SHARES | {level.parameter: level.share for level in self._design.levels}
        parts = {names[name]: sd**2 for name, sd in self._internals.positive.items() if name in names}
        if self._design.slopes:
            working = self._solution.working
            assert isinstance(working, ModelCovariance)
            parts = {SHARES["sigma_eta"]: working.groups.mean(working.effects.shared_variances).mean(), **parts}
        if has_errors(self.data):
            parts["sampling error"] = typical_sampling_variance(self.data.standard_errors)
        shares = pd.Series(parts)
        return (shares / shares.sum()).rename_axis("share of variance").to_frame("estimate")

    @documented
    def profile_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Give an interval for each sd from the profile likelihood, as metafor's `confint` does for `rma.mv`.

        Returns
        -------
        pandas.DataFrame
            Each sd's `estimate`, `lower` and `upper`. They come from the model, whatever the fit's `vcov`.
        """
        check_fraction("level", level)
        design, positive = self._design, self._internals.positive
        sample = without_offsets(design, self._internals.sample)
        sample = replace(sample, y=sample.y - sample.fitted(self._internals.beta[: len(sample.x)]))
        sds = pd.Series({name: value for name, value in positive.items() if name.startswith("sigma")})
        counts = [len(each.labels) for each in design.levels]
        objective = log_likelihood_of(sample, counts, self._restricted, "sigma_mu" in sds)
        best, units = sds.to_numpy(), np.ones(len(sds))
        if sample.z is not None and self._solution.root is not None:
            units[: len(sample.z)] = 1 / np.sqrt(np.mean(sample.z**2, axis=1))
        units *= np.hypot(np.linalg.norm(best / units), 0.1 * np.median(sample.se))
        if sample.z is not None and self._solution.root is not None:
            root = compact(self._solution.root) / units[: len(sample.z), None] + 1e-6 * np.eye(len(sample.z))
            directions = (root / np.linalg.norm(root, axis=1, keepdims=True))[np.tril_indices(len(root))]
            best, units = np.append(best, directions), np.append(units, np.ones(len(directions)))
        limits = [profile_limits(objective, best, units, position, level) for position in range(len(sds))]
        table = pd.DataFrame(limits, sds.index.rename("parameter"), ["lower", "upper"])
        return pd.concat([sds.rename("estimate"), table], axis=1).rename_axis("parameter")

    @documented
    def study_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Predict each study's true effect, shrunk towards the rest, at its own average moderators.

        The intervals allow for the error of the coefficients, and take the sds as known, as metafor's `blup` does.

        Returns
        -------
        pandas.DataFrame
            A row for each study, with its `deviation` from the regression, and that of each coefficient which varies by
            study. Under a link, the estimate is the study's median in the data's units, and deviations are in logs.
        """
        check_fraction("level", level)
        if self._design.levels:
            raise DataError(f"With additional random effects, use level_effects, or {call('fit_bayes')} for studies.")
        sample, beta, covariance = self._internals.sample, self._internals.beta, self._solution.working
        assert isinstance(covariance, ModelCovariance)
        groups, residuals = sample.groups, sample.y - sample.fitted(beta)
        weights, variances = covariance.study_deviations()
        deviation, rows = groups.sum(weights * residuals), groups.mean(sample.x).T
        se = np.sqrt(variances + self._internals.uncertainty.errors(rows - groups.sum(weights * sample.x).T) ** 2)
        estimate, half = rows @ beta + deviation, ndtri((1 + level) / 2) * se
        by_term = None
        if sample.z is not None and self._solution.root is not None:
            by_term = study_coefficients(groups, sample.z, self._solution.root, covariance.solve(residuals))
        return study_table(
            self._design, np.transpose([estimate, se, estimate - half, estimate + half]), deviation, by_term
        )

    @documented
    def level_effects(self, column: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The shrunken mean for each value of an additional random effect, at the average moderators.

        The mean includes the effects that the value is nested in, such as its study's, while `deviation` is its own
        effect alone. The prediction interval is for a new true effect that has this value. Under a link, the estimate
        is a median in the data's units, and `deviation` is in logs.

        Parameters
        ----------
        column : str
            The additional random effect. It can be left out if there is only one.

        Returns
        -------
        pandas.DataFrame
            A row for each of its values.
        """
        check_fraction("level", level)
        nesting, found = Nesting.of(self._design, column), self._levels
        estimate, se = self._nested_means(nesting)
        known = [each.parameter for each in nesting.levels] + ([] if nesting.studies is None else ["sigma_eta"])
        unexplained = sum(sd**2 for name, sd in self._internals.positive.items() if name not in known)
        half, wide = ndtri((1 + level) / 2) * np.sqrt([se**2, se**2 + unexplained])
        values = estimate, se, estimate - half, estimate + half, estimate - wide, estimate + wide
        means, places = dict(zip(PREDICTION_COLUMNS, values, strict=True)), nesting.positions[0]
        variance = (
            np.diag(found.effect_covariance)[places] + self._internals.uncertainty.errors(found.absorbed[places]) ** 2
        )
        return level_table(self._design, nesting.levels[0], means, found.effects[places], np.sqrt(variance))

    def _nested_means(self, nesting: Nesting) -> tuple[np.ndarray, np.ndarray]:
        """The prediction of each value's mean, and its standard error.

        Each is linear in the coefficients and the additional effects. So is a study's effect, given those.
        """
        found, count = self._levels, nesting.positions.shape[1]
        on_beta, on_effects = np.tile(self._design.average, (count, 1)), np.zeros((count, len(found.effects)))
        on_effects[np.arange(count), nesting.positions] = 1.0
        constant = variance = np.zeros(count)
        if (studies := nesting.studies) is not None:
            sample, weights = sample_of(self._design), found.study_weights
            groups, by_study = sample.groups, np.zeros((len(sample.groups), len(found.effects)))
            assert sample.levels is not None
            for values in sample.levels:
                np.add.at(by_study, (groups.codes, values), weights)
            on_beta, on_effects = on_beta - groups.sum(weights * sample.x).T[studies], on_effects - by_study[studies]
            constant = groups.sum(weights * sample.y)[studies]
            variance = self._internals.positive["sigma_eta"] ** 2 * (1 - groups.sum(weights))[studies]
        variance = variance + np.sum(on_effects @ found.effect_covariance * on_effects, axis=1)
        variance = variance + self._internals.uncertainty.errors(on_beta - on_effects @ found.absorbed) ** 2
        return constant + on_beta @ self._internals.beta + on_effects @ found.effects, np.sqrt(variance)


def _with_levels(design: Design, method: str, sample: Sample) -> tuple[LevelSolution, Refitted]:
    found = solve_with_levels(sample, [len(level.labels) for level in design.levels], method == "REML")
    names = ["sigma_total"] if sample.groups.all_single else ["sigma_eta", "sigma_mu"]
    sds = dict(zip([*names, *(level.parameter for level in design.levels)], found.sds, strict=True))
    return found, Refitted(found.beta, Uncertainty.with_df(found.root, np.inf, "model-based"), sds)


def _refitted_with_levels(design: Design, method: str, sample: Sample) -> Refitted:
    return _with_levels(design, method, sample)[1]
