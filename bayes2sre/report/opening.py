"""The report's first screen: one small plot, and a few sentences."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes2sre.analysis.check import misfit_names
from bayes2sre.analysis.rho import pooled_with_rho_estimated
from bayes2sre.bayes.fit.misfit import SKEW, TAILS
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.bias.average.table import NO_BIAS
from bayes2sre.bias.average.view import AverageView
from bayes2sre.data.metadata import transform_of
from bayes2sre.frequentist.degeneracy import degeneracies
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.report.opening_plot import WIDTH, Line, answer_plot, height_of
from bayes2sre.text.advice import corrected_answer, option
from bayes2sre.text.phrases import counted, joined
from bayes2sre.text.rounding import percent, prediction_range, probability_words, rounder_of, with_interval

_LONG_TAILED = 5
"""A prediction interval this many times as wide as the 50% one is long-tailed. For a normal at 95%, the ratio is 3."""


class _Sensitivity(NamedTuple):
    """Something that was varied, whether that changed the conclusion, and the sentence to print if it did."""

    subject: str
    matters: bool
    finding: str


class Opening:
    """The parts of the first screen, as methods that each make a sentence or two, or the plot."""

    def __init__(self, run: Analyses) -> None:
        self.run, self.fit, self.pooled = run, run.fit, run.fit.pooled(run.level)
        self.view = BayesView(run.fit)
        self.is_centre = self.view.description.has_heavy_tails
        """Whether the pooled estimate is the typical study's effect, as under t tails, and not the mean."""
        self.transform = transform_of(run.data)

    def on_original_scale(self, row: pd.Series) -> pd.Series:
        """A row of estimates and limits, with any transform undone."""
        return self.transform.back(row.drop("se").astype(float)) if self.transform else row

    def interval_words(self, row: pd.Series) -> str:
        """An estimate with its interval, on the original scale."""
        return with_interval(self.on_original_scale(row))

    def number_words(self, value: float) -> str:
        """A number on the original scale, rounded like the pooled estimate."""
        return rounder_of(self.on_original_scale(self.pooled))(self.transform.back(value) if self.transform else value)

    @property
    def mean_fit(self) -> BayesFit | None:
        """The fit that gives the pooled mean: the main one or, under t tails, the same model with normal tails."""
        if not self.is_centre:
            return self.fit
        if (check := self.run.check.or_none()) is None:
            return None
        fit = check.comparison.fits.get("free" if self.view.description.has_free_within else "default")
        return fit if isinstance(fit, BayesFit) else None

    def direction(self) -> list[Block]:
        """An alert, if no direction of selection was given and most estimates are negative."""
        y = self.run.data.estimates
        if self.run.choices.direction_was_given or np.sum(y < 0) <= len(y) / 2:
            return []
        side = f"below {self.transform.zero}" if self.transform else "negative"
        words = (
            f"Most estimates ({np.sum(y < 0):,} of {len(y):,}) are {side}, but no "
            "direction was given, so the correction for publication bias assumes that results of the other sign are "
            f"favoured. If that is wrong, do not use it: run this again with {option('direction', 'negative')}."
        )
        return [blocks.alert(words)]

    def lead(self) -> Block:
        """The first sentence, with the pooled estimate and its interval."""
        data, noun = self.run.data, self.transform.noun if self.transform else None
        subject = f"the typical study's {noun or 'effect'}" if self.is_centre else f"the pooled {noun or 'mean'}"
        studies = f" from {counted(data.n_groups, 'study', 'studies')}" if data.n_groups < len(data) else ""
        figure = with_interval(self.on_original_scale(self.pooled), self.run.level)
        where = self.view.design.average_words
        return Block("lead", f"Across {counted(len(data), 'estimate')}{studies}, {subject}{where} is {figure}.")

    def plot(self) -> Block:
        """The plot of the pooled estimates, the corrected one and the prediction interval."""
        run, lines = self.run, []
        if moments := run.moments.or_none():
            lines.append(Line("Pooled mean, by moments", moments.pooled(run.level), "moments"))
        if (mean := self.mean_fit) is not None:
            lines.append(Line("Pooled mean, by Bayes", mean.pooled(run.level), "other" if self.is_centre else "main"))
        if self.is_centre:
            lines.append(Line("The typical study", self.pooled, "main"))
        if average := run.average.or_none():
            lines.append(Line("Corrected for publication bias", average.pooled(run.level), "corrected"))
        reach = self.pooled.copy()
        reach[["lower", "upper"]] = self.pooled[["prediction_lower", "prediction_upper"]].to_numpy()
        figures = [
            *(self.interval_words(line.row) for line in lines),
            prediction_range(self.on_original_scale(self.pooled)),
        ]
        lines.append(Line("Prediction interval", reach, "prediction"))
        draw = partial(answer_plot, lines, figures, run.data)
        caption = f"Estimates with their {percent(run.level)} intervals."
        return blocks.figure(draw, caption, height_of(lines), WIDTH, "summary")

    def means(self) -> Block:
        """The pooled mean by moments and, if the lead gives a centre, also by Bayes."""
        mean_fit, moments, level = self.mean_fit, self.run.moments.result(), self.run.level
        by_moments = f"{self.interval_words(moments.pooled(level))} by moments"
        if degeneracies(moments):
            by_moments += ", a method that is unreliable here"
        if not self.is_centre:
            words = f"That is the Bayesian estimate; it is {by_moments}."
            if self._differs(moments.pooled(level)):
                words += " The two methods weight the studies differently."
            return blocks.text(words)
        by_bayes = f"{self.interval_words(mean_fit.pooled(level))} by Bayes and " if mean_fit else ""
        words = f"The pooled mean is {by_bayes}{by_moments}."
        if mean_fit is None or self._differs(mean_fit.pooled(level)):
            words += " Outlying studies count for more in a mean, and a total such as a summed benefit needs the mean."
        return blocks.text(words)

    def corrected(self) -> Block:
        """The estimate corrected for publication bias, with any reasons to doubt it."""
        run, direction = self.run, self.run.choices.bias.direction
        if (average := run.average.result()) is None:
            return blocks.text("Sampling was skipped, so there is no one figure corrected for publication bias.")
        if direction == "two-sided":
            favoured = "results"
        elif self.transform:
            favoured = f"{self.transform.noun}s {'above' if direction == 'positive' else 'below'} {self.transform.zero}"
        else:
            favoured = f"{direction} results"
        pooled, before = average.pooled(run.level), average.families.loc[NO_BIAS, "estimate"]
        corrected = f"Corrected for publication bias in favour of significant {favoured}"
        if not run.average_shares_design:
            omitted = "moderators" if run.design.has_moderators else "additional random effects"
            corrected += f", and fitted without the {omitted}"
        subject = "the typical study is at" if self.is_centre else "it is"
        words = [
            f"{corrected}, {subject} {self.interval_words(pooled)}.",
            f"The probability of some bias is {probability_words(average.bias_probability)}.",
        ]
        if run.data.transform == "logit":
            words.append("That matters only if these studies tested their proportions against 0.5, which few do.")
        view = AverageView(average)
        if rivals := view.conflicting_means():
            selected, regressed = map(self.number_words, rivals)
            words.append(f"Methods disagree: selection models give {selected}, and funnel regressions {regressed}.")
        misfit = view.misfit.table["gross"]
        if before * pooled["estimate"] < 0 and not self._includes_zero(self.pooled):
            words.append(
                "That implies many unreported results of the other sign, which may not be possible."
                if self._includes_zero(pooled)
                else "It reverses the sign, so do not take it at face value."
            )
        elif misfit.filter([SKEW, TAILS]).any() and self._differs(pooled):
            words.append("The estimates are skewed or heavy-tailed, and some of that may have been taken for bias.")
        elif view.supposes_hidden_sign():
            words.append("It implies unreported results of the other sign, which may not be possible.")
        if misfit_names(run.initial_fit):
            words.append(f"The default model does not fit, so prefer {corrected_answer()}.")
        return blocks.text(" ".join(words))

    def new_study(self) -> Block:
        """The prediction interval. If its tails are long, the 50% interval is given too."""
        rows = self.pooled, self.fit.pooled(0.5)
        interval, middle_half = (prediction_range(self.on_original_scale(row)) for row in rows)
        wide, narrow = (row["prediction_upper"] - row["prediction_lower"] for row in rows)
        words = (
            f"Without that correction, the {percent(self.run.level)} prediction interval for a new study's true effect "
            f"is {interval}"
        )
        if self.is_centre or wide > _LONG_TAILED * narrow:
            words += f", and the 50% interval is {middle_half}"
        words += "."
        if self.view.misfit.table["gross"].get(SKEW, False):
            words += " The model is symmetric and the estimates are not, so that is only approximate."
        return blocks.text(words)

    @staticmethod
    def _includes_zero(row: Any) -> Any:
        return (row["lower"] <= 0) & (row["upper"] >= 0)

    def _differs(self, row: Any) -> Any:
        """Whether an estimate, or each in a table, differs enough from the pooled one to change the conclusion.

        That takes one standard error; or half of one, if it decides whether the interval includes zero.
        """
        shift = np.abs(row["estimate"] - self.pooled["estimate"]) / self.pooled["se"]
        return (shift > 1) | ((shift > 0.5) & (self._includes_zero(row) != self._includes_zero(self.pooled)))

    def _sensitivities(self) -> Iterator[_Sensitivity]:
        """The result of varying rho, the model and the studies, for each of those analyses that ran."""
        run = self.run
        if rho := run.rho.or_none():
            rows = rho.pooled()
            if (estimated := pooled_with_rho_estimated(rho)) is not None:
                rows = pd.concat([rows, estimated.to_frame().T])
            span = f"{self.number_words(rows['estimate'].min())} to {self.number_words(rows['estimate'].max())}"
            finding = f"The correlation ρ within studies matters: as it varies, the estimate runs from {span}."
            yield _Sensitivity("the correlation ρ within studies", self._differs(rows).any(), finding)
        if (check := run.check.or_none()) and len(fits := list(check.comparison.fits.values())) > 1:
            # The check's models run from the simplest to the most flexible.
            if self.is_centre or self.view.description.has_free_within:
                other, model = fits[0].pooled(run.level), "the default model, which does not allow for them,"
            else:
                other, model = fits[-1].pooled(run.level), "a model that allows for them"
            finding = f"Outliers and unequal variances matter: {model} gives {self.interval_words(other)}."
            yield _Sensitivity("outliers", self._differs(other), finding)
        if influence := run.influence.or_none():
            study, row = next(influence.largest(1).iterrows())
            finding = f"One study matters: without '{study}', the estimate is {self.interval_words(row)}."
            yield _Sensitivity("any single study", self._differs(row), finding)

    def robustness(self) -> Block:
        """What the conclusion depends on, and what it does not."""
        sensitivities = list(self._sensitivities())
        words = [each.finding for each in sensitivities if each.matters]
        if harmless := [each.subject for each in sensitivities if not each.matters]:
            words.append(f"The conclusion does not depend on {joined(harmless, ', on ', ' or on ')}.")
        return blocks.text(" ".join(words))

    def choice(self) -> Block:
        """Which model the report uses, and why."""
        run, check = self.run, self.run.check.or_none()
        misfit = joined(misfit_names(run.initial_fit))
        clearly_better = "does clearly better in leave-one-study-out cross-validation"
        if run.choices.model_was_given or check is None:
            if run.choices.model_was_given:
                words = f"This uses the model that was asked for, {_described(self.fit)}."
            elif run.check.failed():
                words = "This uses the default model, because the check that compares it with others failed."
            else:
                words = "This uses the default model, and no other was tried."
            if misfit:
                words += f" It does not fit these data: the tests find {misfit}."
            if check is not None and check.best is not check.fit:
                figure = self.interval_words(check.best.pooled(run.level))
                words += f" The check prefers {_described(check.best)}, which gives {figure}."
        elif check.best is check.fit:
            words = f"This uses the default model, since no other {clearly_better}."
            if misfit:
                words += f" The tests do find {misfit}."
        else:
            words = f"This uses {_described(self.fit)}, because it {clearly_better} than the default model"
            words += f", which shows {misfit}." if misfit else "."
        if run.omits_moderators:
            words += " There are many moderators, so they are left out here and have a section of their own."
        return Block("aside", words)


def _described(fit: BayesFit) -> str:
    """A fit's model in a few words, such as "a model with heavy tails"."""
    description, features = BayesView(fit).description, []
    if description.has_heavy_tails:
        features.append("heavy tails")
    if description.has_free_within:
        features.append("a separate within-study variance for each study")
    return f"a model with {' and '.join(features)}" if features else "a normal model"


def answer(run: Analyses) -> Iterator[Part]:
    """The parts of the first screen, in order."""
    opening = Opening(run)
    yield "The direction", opening.direction
    yield "The estimate", opening.lead
    yield "The summary plot", opening.plot
    yield "The moment estimate", opening.means
    yield "The corrected estimate", opening.corrected
    yield "The prediction", opening.new_study
    yield "The robustness", opening.robustness
    yield "The choice of model", opening.choice
