"""The report's first screen: one small plot, and a few sentences."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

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
from bayes2sre.results.view import FitView
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import counted
from bayes2sre.text.rounding import chance_words, percent, prediction_range, rounder_of, with_interval

_LONG_TAILED = 5
"""A normal's 95% range is three times as wide as its middle half."""


class Opening:
    def __init__(self, run: Analyses) -> None:
        self.run, self.fit, self.pooled = run, run.fit, run.fit.pooled(run.level)
        self.typical = BayesView(run.fit).description.has_heavy_tails
        self.transform = transform_of(run.data)

    def shown(self, row: pd.Series) -> pd.Series:
        """On the reader's scale."""
        return self.transform.back(row.drop("se").astype(float)) if self.transform else row

    def said(self, row: pd.Series) -> str:
        return with_interval(self.shown(row))

    def value(self, value: float) -> str:
        return rounder_of(self.shown(self.pooled))(self.transform.back(value) if self.transform else value)

    @property
    def mean_fit(self) -> BayesFit | None:
        """The nearest model whose centre is the mean."""
        if not self.typical:
            return self.fit
        fits = check.comparison.fits if (check := self.run.get("check")) else {}
        return fits.get("free" if BayesView(self.fit).description.has_free_within else "default")

    def direction(self) -> list[Block]:
        y = self.run.data.estimates
        if self.run.choices.directed or np.sum(y < 0) <= len(y) / 2:
            return []
        side = f"below {self.transform.zero}" if self.transform else "negative"
        words = (
            f"Most estimates ({np.sum(y < 0):,} of {len(y):,}) are {side}, but no "
            "direction was given, so the correction for publication bias supposes that results the other way are the "
            f"favoured ones. If that is wrong, do not use it: run this again with {option('direction', 'negative')}."
        )
        return [Block("alert", words)]

    def lead(self) -> Block:
        data, noun = self.run.data, self.transform.noun if self.transform else None
        subject = f"the typical study's {noun or 'effect'}" if self.typical else f"the pooled {noun or 'mean'}"
        studies = f" from {counted(data.n_groups, 'study', 'studies')}" * (data.n_groups < len(data))
        figure = with_interval(self.shown(self.pooled), self.run.level)
        where = FitView(self.fit).design.average_words
        return Block("lead", f"Across {counted(len(data), 'estimate')}{studies}, {subject}{where} is {figure}.")

    def plot(self) -> Block:
        run, lines = self.run, []
        if moments := run.get("moments"):
            lines.append(Line("Pooled mean, by moments", moments.pooled(run.level), "moments"))
        if (mean := self.mean_fit) is not None:
            lines.append(Line("Pooled mean, by Bayes", mean.pooled(run.level), "other" if self.typical else "main"))
        lines += [Line("The typical study", self.pooled, "main")] * self.typical
        if average := run.get("average"):
            lines.append(Line("Corrected for publication bias", average.pooled(run.level), "corrected"))
        reach = self.pooled.copy()
        reach[["lower", "upper"]] = self.pooled[["prediction_lower", "prediction_upper"]].to_numpy()
        figures = [*(self.said(line.row) for line in lines), prediction_range(self.shown(self.pooled))]
        lines.append(Line("Range for a new study", reach, "range"))
        draw = partial(answer_plot, lines, figures, run.data)
        caption = f"Estimates with their {percent(run.level)} intervals."
        return blocks.figure(draw, caption, height_of(lines), WIDTH, "summary")

    def means(self) -> Block:
        mean, moments, level = self.mean_fit, self.run["moments"], self.run.level
        by_moments = f"{self.said(moments.pooled(level))} by moments" + ", a method that is unreliable here" * bool(
            degeneracies(moments)
        )
        if not self.typical:
            why = " The two weight unequal studies differently." * bool(self._differs(moments.pooled(level)))
            return blocks.text(f"That is the Bayesian figure; it is {by_moments}.{why}")
        by_bayes = f"{self.said(mean.pooled(level))} by Bayes and " if mean else ""
        differs = mean is None or self._differs(mean.pooled(level))
        why = " Outlying studies count for more in a mean, which a total such as a summed benefit needs." * bool(
            differs
        )
        return blocks.text(f"The pooled mean is {by_bayes}{by_moments}.{why}")

    def corrected(self) -> Block:
        run, direction = self.run, self.run.choices.bias.direction
        if (average := run["average"]) is None:
            return blocks.text("Sampling was skipped, so there is no one figure corrected for publication bias.")
        if direction == "two-sided":
            favoured = "results"
        elif self.transform:
            favoured = f"{self.transform.noun}s {'above' if direction == 'positive' else 'below'} {self.transform.zero}"
        else:
            favoured = f"{direction} results"
        pooled, before = average.pooled(run.level), average.families.loc[NO_BIAS, "estimate"]
        alone = f", and fitted without the {'moderators' if run.design.has_moderators else 'further levels'},"
        same = run.design_for_bias.names == run.design.names and not run.design.levels
        words = [
            f"Corrected for publication bias in favour of significant {favoured}{',' if same else alone} "
            f"{'the typical study' if self.typical else 'it'} is {'at ' * self.typical}{self.said(pooled)}.",
            f"The probability of some bias is {chance_words(average.bias_probability)}.",
        ]
        if run.data.transform == "logit":
            words.append("That matters only if these studies tested their proportions against 0.5, which few do.")
        if rivals := AverageView(average).conflicting_means():
            selected, regressed = map(self.value, rivals)
            words.append(f"Methods disagree: selection models give {selected}, and funnel regressions {regressed}.")
        misfit = BayesView(average).misfit.table["gross"]
        if before * pooled["estimate"] < 0 and not self._includes_zero(self.pooled):
            words.append(
                "That supposes many hidden results of the other sign, which may not be possible."
                if self._includes_zero(pooled)
                else "It reverses the sign, so do not take it at face value."
            )
        elif misfit.filter([SKEW, TAILS]).any() and self._differs(pooled):
            words.append("The estimates are skewed or heavy-tailed, and some of that may have been taken for bias.")
        elif AverageView(average).supposes_hidden_sign():
            words.append("It supposes hidden results of the other sign, which may not be possible.")
        return blocks.text(" ".join(words))

    def new_study(self) -> Block:
        often = "19 times in 20" if self.run.level == 0.95 else f"{percent(self.run.level)} of the time"
        rows = self.pooled, self.fit.pooled(0.5)
        reach, half = (prediction_range(self.shown(row)) for row in rows)
        wide, narrow = (row["prediction_upper"] - row["prediction_lower"] for row in rows)
        often += f", and half of the time in {half}" * bool(self.typical or wide > _LONG_TAILED * narrow)
        skewed = BayesView(self.fit).misfit.table["gross"].get(SKEW, False)
        rough = " The model is symmetric and the estimates are not, so that is rough." * bool(skewed)
        return blocks.text(
            f"Without that correction, a new study's true effect would lie in the range {reach}, {often}.{rough}"
        )

    @staticmethod
    def _includes_zero(row: Any) -> Any:
        return (row["lower"] <= 0) & (row["upper"] >= 0)

    def _differs(self, row: Any) -> Any:
        """By a standard error; or by half of one, if that decides whether the interval includes zero."""
        shift = np.abs(row["estimate"] - self.pooled["estimate"]) / self.pooled["se"]
        return (shift > 1) | ((shift > 0.5) & (self._includes_zero(row) != self._includes_zero(self.pooled)))

    def _threats(self) -> Iterator[tuple[str, str]]:
        """What was varied; and what that did, if it changed the conclusion."""
        run = self.run
        if rho := run.get("rho"):
            rows = pd.concat([rho.pooled(), rho._estimated.to_frame().T])
            span = f"{self.value(rows['estimate'].min())} to {self.value(rows['estimate'].max())}"
            changed = f"The correlation ρ within studies matters: with it the answer runs from {span}."
            yield "the correlation ρ within studies", changed * bool(self._differs(rows).any())
        if (check := run.get("check")) and len(fits := check.comparison.fits) > 1:
            is_plain = not self.typical and not BayesView(self.fit).description.has_free_within
            other = list(fits.values())[-1 if is_plain else 0].pooled(run.level)
            model = "a model that allows for them" if is_plain else "the default model, which does not allow for them,"
            changed = f"Outliers and unequal studies matter: {model} gives {self.said(other)}."
            yield "outliers", changed * bool(self._differs(other))
        if influence := run.get("influence"):
            study, row = next(influence.largest(1).iterrows())
            changed = f"One study matters: without '{study}', the answer is {self.said(row)}."
            yield "any single study", changed * bool(self._differs(row))

    def robustness(self) -> list[Block]:
        threats = dict(self._threats())
        harmless = [name for name, change in threats.items() if not change]
        names = _in_a_row(harmless, ", on ", " or on ")
        words = [*filter(None, threats.values()), *[f"The conclusion does not turn on {names}."] * bool(harmless)]
        return [blocks.text(" ".join(words))]

    def choice(self) -> Block:
        run, check = self.run, self.run.get("check")
        kinds = _in_a_row(list(BayesView(run.given).misfit.table.query("gross").index), ", ", " and ")
        if run.choices.named or check is None:
            words = (
                f"This uses the model that was asked for, {_described(self.fit)}."
                if run.choices.named
                else "This uses the default model, and no other was tried."
            )
            if run.failed("check") and not run.choices.named:
                words = "This uses the default model, because the check that compares it with others failed."
            words += f" It does not fit these data: the tests find {kinds}." * bool(kinds)
            if check is not None and check.best is not check.fit:
                figure = self.said(check.best.pooled(run.level))
                words += f" The check prefers {_described(check.best)}, which gives {figure}."
        elif check.best is check.fit:
            words = "This uses the default model, since no other predicts a study left out clearly better."
            words += f" The tests do find {kinds}." * bool(kinds)
        else:
            words = f"This uses {_described(self.fit)}, because it predicts a study left out clearly better than "
            words += f"the default model, which shows {kinds}." if kinds else "the default model."
        words += " The moderators are many, so they are left out here, and have their own section." * run.set_aside
        return Block("aside", words)


def _in_a_row(words: list[str], between: str, before_last: str) -> str:
    return before_last.join(filter(None, [between.join(words[:-1]), *words[-1:]]))


def _described(fit: BayesFit) -> str:
    features = ["a spread of its own for each study"] * (BayesView(fit).description.has_free_within)
    features += ["heavy tails"] * BayesView(fit).description.has_heavy_tails
    return f"a model with {' and '.join(features)}" if features else "a normal model"


def answer(run: Analyses) -> Iterator[Part]:
    opening = Opening(run)
    yield "The direction", opening.direction
    yield "The estimate", opening.lead
    yield "The summary plot", opening.plot
    yield "The moment estimate", opening.means
    yield "The corrected estimate", opening.corrected
    yield "The prediction", opening.new_study
    yield "The robustness", opening.robustness
    yield "The choice of model", opening.choice
