"""The report's first screen: the answer, one small plot, and a few sentences on what the plot cannot say."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes2sre.bayes.fit.misfit import SKEW
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.cautions import about_proportions
from bayes2sre.bias.correction.assumptions import AS_REPORTED, FUNNEL
from bayes2sre.bias.correction.result import SURE_OF_BIAS, BiasCorrection, caution_sentences
from bayes2sre.data.error_growth import error_growth, growth_notices
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.data.metadata import as_reported, has_covariance, has_errors
from bayes2sre.frequentist.degeneracy import degeneracies
from bayes2sre.plots.assumptions_plot import WIDTH, Line, answer_plot, assumption_lines, height_of
from bayes2sre.plots.style import on_axis
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.report.moderators_section import which_matter
from bayes2sre.report.opening_checks import (
    MainEstimate,
    about_the_link,
    advice_on_rho,
    choice,
    includes_zero,
    robustness,
)
from bayes2sre.report.site import value_at_site
from bayes2sre.results.fit import imputation_sentences
from bayes2sre.results.link import median_of
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import counted, joined
from bayes2sre.text.rounding import PREDICTION_LIMITS, percent, prediction_range, probability_words, with_interval

_LONG_TAILED = 5
"""A prediction interval this many times as wide as the 50% one is long-tailed. For a normal at 95%, the ratio is 3."""


class Opening:
    """The parts of the first screen, as methods that each make a sentence or two, or the plot."""

    def __init__(self, run: Analyses) -> None:
        self.run, self.main, self.internals = run, MainEstimate(run), run.fit._internals
        self.studies = self.internals.observed_studies

    @cached_property
    def _correction(self) -> BiasCorrection | None:
        """The correction, if the report leads with one."""
        return None if about_proportions(self.run.data) else self.run.correction.found

    @cached_property
    def _rivals(self) -> pd.DataFrame | None:
        """The selection models' mean and the funnel models', if the correction averages them and they disagree."""
        if not isinstance(self._correction, BiasAverage):
            return None
        return self._correction._internals.inference.rivals(self.run.level)

    @property
    def _favoured(self) -> str:
        """The results that are taken to be favoured, such as "significant positive results"."""
        direction, transform = self.run.choices.bias.direction, self.main.transform
        if direction == "two-sided":
            return "significant results"
        if transform:
            return f"significant {transform.noun}s {'above' if direction == 'positive' else 'below'} {transform.zero}"
        return f"significant {direction} results"

    def direction(self) -> list[Block]:
        """An alert, if no direction of selection was given and most estimates are negative."""
        y, transform = as_reported(self.run.data)[0], self.main.transform
        is_moot = about_proportions(self.run.data) or not has_errors(self.run.data) or has_covariance(self.run.data)
        if self.run.choices.direction_was_given or is_moot or np.sum(y < 0) <= len(y) / 2:
            return []
        side = f"below {transform.zero}" if transform else "negative"
        words = (
            f"Most estimates ({np.sum(y < 0):,} of {len(y):,}) are {side}, but no "
            "direction was given, so the correction for publication bias assumes that results of the other sign are "
            f"favoured. If that is wrong, do not use it: run this again with {option('direction', 'negative')}."
        )
        return [blocks.alert(words)]

    def lead(self) -> list[Block]:
        """The first sentence, with the corrected estimate if there is one; and any reason not to rely on it."""
        run, fit = self.run, self._correction or self.run.fit
        data = fit.data
        internals, noun = fit._internals, self.main.transform.noun if self.main.transform else None
        subject = f"the central {noun or 'effect'}" if internals.gives_centre else f"the pooled {noun or 'mean'}"
        studies = f" from {counted(data.n_groups, 'study', 'studies')}" if data.n_groups < len(data) else ""
        figure = with_interval(self.main.on_original_scale(fit.pooled(run.level)), run.level)
        # The average's own design has the funnel terms too, which are not the user's moderators.
        where = (run.design_for_bias if self._correction else run.design).average_words
        across = f"Across {counted(len(data), 'estimate')}{studies}"
        kind = "text" if run.site else "lead"
        if self._correction is None:
            return [Block(kind, f"{across}, {subject}{where} is {figure}.")]
        words = f"{subject}{where} is {figure}, corrected for publication bias in favour of {self._favoured}"
        if self._rivals is not None:
            selected, regressed = (
                with_interval(self.main.on_original_scale(row), run.level) for _, row in self._rivals.iterrows()
            )
            words = (
                f"the corrections for publication bias in favour of {self._favoured} disagree about {subject}{where}: "
                f"selection models give {selected}, and funnel models {regressed}"
            )
        return [Block(kind, f"{across}, {words}."), *map(blocks.alert, caution_sentences(self._correction))]

    def _lines_of_assumptions(self) -> list[Line]:
        """The estimate under each assumption about bias; or without a correction, the main fit's alone."""
        if self._correction is None:
            return [Line(AS_REPORTED, self.main.pooled, "main")]
        lines = assumption_lines(self._correction)
        # Errors that grow with the values explain the funnel's asymmetry, so that assumption is known to be false.
        # Nor is that line comparable where it lacks the rows with imputed errors.
        omits_funnel = growth_notices(self.run.data) or self._correction.data.imputed.any()
        return [line for line in lines if line.label != FUNNEL] if omits_funnel else lines

    def _lines_to_compare(self) -> Iterator[Line]:
        """The other summaries of the reported estimates, none of which is corrected."""
        run = self.run
        if linked := run.linked.found:
            yield Line("The mean under the log link", linked.pooled(run.level), "corrected")
        if run.data.link:
            median = median_of((self._correction or run.fit).pooled(run.level))
            yield Line("The median, corrected" if self._correction else "The median", median, "other")
        if self._correction and len(self._correction.data) < len(run.data):
            yield Line(
                f"As reported, with {'every row' if run.data.imputed.any() else 'the outlier'}",
                self.main.pooled,
                "other",
            )
        elif self._correction and not run.correction_shares_design:
            yield Line("As reported, with the whole model", self.main.pooled, "other")
        if self.studies and self._shows_median_study:
            yield Line("The median study, as reported", self.studies.median_study(run.level), "other")
        if self.internals.gives_centre and (check := run.check.found):
            normal = check.comparison.fits.get("free" if self.internals.description.has_free_within else "default")
            if isinstance(normal, BayesFit):
                yield Line("The mean by Bayes, as reported", normal.pooled(run.level), "other")
        if (moments := run.moments.found) and not degeneracies(moments):
            yield Line("The mean by moments, as reported", moments.pooled(run.level), "moments")

    @property
    def _range_of_estimates(self) -> pd.Series:
        """The main estimate, with the estimates' own range in place of its prediction interval."""
        assert self.studies is not None
        row = self.main.pooled.copy()
        row[["prediction_lower", "prediction_upper"]] = self.studies.range_of_estimates(self.run.level)
        return row

    @property
    def _better_prediction(self) -> BayesFit | None:
        """The fit under the log link, if there is one and the estimates leave no doubt that the values are positive."""
        growth = error_growth(self.run.data)
        return self.run.linked.found if growth and growth.is_possible else None

    def plot(self) -> Block:
        """The plot of the estimate under each assumption about bias, the other summaries, and the range of effects."""
        run, main = self.run, self.main
        lines = [*self._lines_of_assumptions(), *self._lines_to_compare()]
        figures = [main.interval_words(line.row) for line in lines]
        reach, label = main.pooled.copy(), "A new study's true effect, as reported"
        if linked := self._better_prediction:
            reach, label = linked.pooled(run.level), "A new study's true value, under the log link"
        elif self._prediction_fault:
            reach, label = self._range_of_estimates, f"The range of {percent(run.level)} of the estimates"
        figures.append(prediction_range(main.on_original_scale(reach)))
        reach[["lower", "upper"]] = reach[["prediction_lower", "prediction_upper"]].to_numpy()
        lines.append(Line(label, reach, "prediction"))
        caption = f"Estimates with their {percent(run.level)} intervals"
        if self._rivals is not None:
            caption += ", under weaker and stronger assumptions about bias."
        else:
            caption += ". The additive estimate is in bold" if run.linked.found else ". The answer is in bold"
            caption += ", among what weaker and stronger assumptions about bias give." if self._correction else "."
        return blocks.figure(
            partial(answer_plot, lines, figures, run.data), caption, height_of(lines), WIDTH, "summary"
        )

    def bias(self) -> Block:
        """How probable bias is, how it was corrected, and any reasons to doubt that."""
        run = self.run
        if not has_errors(run.data):
            return blocks.text(
                "The table has no standard errors. So it cannot show whether there is publication bias, which "
                "estimates are the more precise, or how much of their scatter is sampling error. Nothing here is "
                "corrected, and the prediction interval includes that error."
            )
        if sentences := about_proportions(run.data):
            return blocks.text(sentences[0])
        if has_covariance(run.data):
            return blocks.text(
                "This figure is not corrected for publication bias, since the correction takes one correlation for all "
                "of a study's sampling errors and not a known covariance; the funnel's tests are given below."
            )
        if (correction := run.correction.result()) is None:
            return blocks.text("Sampling was skipped, so this figure is not corrected for publication bias.")
        probability = f"The probability of some publication bias is {probability_words(correction.bias_probability)}"
        if correction.bias_probability < 1 - SURE_OF_BIAS:
            probability += ", though mild selection would leave little trace"
        elif correction.bias_probability < SURE_OF_BIAS:
            probability += ", so the data do not settle it"
        words = [f"{probability}.", *self._method_sentences(correction)]
        if not run.correction_shares_design:
            effects = "random slopes" if run.design.slopes else "additional random effects"
            omitted = "moderators" if run.design.names != run.design_for_bias.names else effects
            words.append(f"The estimates under each assumption were fitted without the {omitted}.")
        pooled, before = correction.pooled(run.level), correction.assumptions.loc[AS_REPORTED]
        if before["estimate"] * pooled["estimate"] < 0 and not includes_zero(before):
            words.append(
                "The correction implies many unreported results of the other sign, which may not be possible."
                if includes_zero(pooled)
                else "The correction reverses the sign, so do not take it at face value."
            )
        elif isinstance(correction, BiasAverage) and correction._internals.inference.supposes_hidden_sign():
            words.append("The correction implies unreported results of the other sign, which may not be possible.")
        return blocks.text(" ".join(words))

    def _method_sentences(self, correction: BiasCorrection) -> list[str]:
        odds = (
            'The line "3 to 1" supposes that a study is three times as likely to be published if its main result is '
            "significant."
        )
        if not isinstance(correction, BiasAverage):
            return [
                "The correction removes only the selection that shows as a jump in the number of estimates, where "
                "their z-statistics turn positive or significant. If journals also reject whole studies, it removes "
                "too little.",
                odds,
            ]
        words = ["The correction averages over models of bias, which take true effects to be symmetric."]
        if self._rivals is not None:
            words.append("The data cannot tell whether the selection or the funnel models are right, so report both.")
        return [*words, odds]

    @cached_property
    def _shows_median_study(self) -> bool:
        """Whether the main estimate is not the typical study's, where a reader could take it for that."""
        if self.studies is None or self.studies.centre_is_typical:
            return False
        return (
            self.internals.description.has_heavy_tails
            or bool(self.internals.misfit.findings)
            or self._differs_from_median
        )

    @property
    def _differs_from_median(self) -> bool:
        assert self.studies is not None
        median = self.studies.median_study(self.run.level)
        return bool(median["lower"] > self.main.pooled["estimate"] or median["upper"] < self.main.pooled["estimate"])

    def typical_study(self) -> Block:
        """Whether the estimate describes a typical study, and what a centre is not."""
        is_centre, words = self.internals.gives_centre, []
        if self.studies and self._shows_median_study:
            median = self.main.interval_words(self.studies.median_study(self.run.level))
            words.append(f"The estimate as reported is not the typical study's: {self.studies.imbalance()}.")
            words.append(f"The median study finds {median}.")
        elif self.studies and is_centre:
            words.append(
                "The estimate as reported is the typical study's: about half of the studies lie on each side of it."
            )
        if is_centre:
            words.append(
                "A central effect gives outlying studies less weight than a mean does. For a total, such as a benefit "
                "summed over people, use the mean."
            )
        return blocks.text(" ".join(words))

    @cached_property
    def _prediction_fault(self) -> str:
        """How the prediction interval disagrees with the studies, if the default model or the main one does not fit."""
        if self.studies is None or not (
            self.internals.misfit.findings or self.run.initial_fit._internals.misfit.findings
        ):
            return ""
        return self.studies.prediction_fault(self.main.pooled, self.run.level)

    def new_study(self) -> Block:
        """What a reader must know about the plot's last line, if anything."""
        pooled = self.main.pooled
        if self._better_prediction:
            return blocks.text("")
        if fault := self._prediction_fault:
            interval = prediction_range(self.main.on_original_scale(pooled))
            return blocks.text(
                f"The model's prediction interval for a new study, {interval}, {fault}. So the plot gives the range of "
                "the estimates, with each study counted equally and their sampling errors included."
            )
        if self.internals.misfit.table["gross"].get(SKEW, False):
            words = "The estimates are skewed, and the prediction interval is symmetric"
            if self.run.data.link:
                words = "Even in logs the estimates are skewed, and the prediction interval is symmetric in logs"
            if self.studies is None:
                return blocks.text(f"{words}, so it is only approximate.")
            return blocks.text(
                f"{words}. With each study counted equally, {percent(self.run.level)} of the estimates themselves lie "
                f"from {prediction_range(self.main.on_original_scale(self._range_of_estimates))}."
            )
        half = self.run.fit.pooled(0.5)
        wide, narrow = (np.ptp(on_axis(row[list(PREDICTION_LIMITS)], self.run.data)) for row in (pooled, half))
        if wide <= _LONG_TAILED * narrow:
            return blocks.text("")
        middle = prediction_range(self.main.on_original_scale(half))
        return blocks.text(f"The prediction interval has long tails: half of all new studies would lie from {middle}.")

    def moderators(self) -> Block:
        """A reminder that the figures are for average moderators, which no study need have; and which ones matter."""
        matter = "" if self.run.term_tests.found is None else which_matter(self.run)
        if not (names := moderators_of(self.run.design)):
            return blocks.text(matter)
        figures = "The plot's figures" if self.run.site else "These figures"
        return blocks.text(
            f"{figures}, the prediction interval included, are for the average of {joined(list(names))} over the "
            f"estimates. Studies with other values can lie far from them. {matter}".strip()
        )


def answer(run: Analyses) -> Iterator[Part]:
    """The parts of the first screen, in order."""
    opening = Opening(run)
    yield "The direction", opening.direction
    yield "The value at the site", partial(value_at_site, run)
    yield "The estimate", opening.lead
    yield "The paragraph on the log link", partial(about_the_link, run)
    yield "The summary plot", opening.plot
    yield "The corrected estimate", opening.bias
    yield "The imputed errors", lambda: blocks.text(" ".join(imputation_sentences(run.fit)))
    yield "The typical study", opening.typical_study
    yield "The prediction", opening.new_study
    yield "The moderators", opening.moderators
    yield "The robustness", partial(robustness, run)
    yield "The advice on rho", partial(advice_on_rho, run)
    yield "The choice of model", partial(choice, run)
