"""The result of `correct_bias`, which is a Bayesian fit of either of two kinds."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.summaries import summarise_about_median
from bayes2sre.bayes.fit import storage
from bayes2sre.bayes.fit.restoring import SavedFit
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bias.average.inference import AverageInference
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.cautions import cautions_among
from bayes2sre.bias.correction.assumptions import AS_REPORTED, AVERAGE, FUNNEL, JUMPS, Assumptions
from bayes2sre.bias.reweighting.inference import ReweightedInference
from bayes2sre.bias.reweighting.jumps import BIAS_PRIOR, steps_for
from bayes2sre.core import steps
from bayes2sre.core.log_link import Smearing
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.data.metadata import transform_of, with_original_scale
from bayes2sre.data.missing_errors import tested_rows
from bayes2sre.data.proportions import proportion_at_zero
from bayes2sre.frequentist.degeneracy import zero_means_no_effect
from bayes2sre.results.link import means_of, median_of, with_medians
from bayes2sre.results.printable import at_level, jsonable
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.advice import call, option
from bayes2sre.text.rounding import probability_words, rounder_of, with_interval

BY_AVERAGE, BY_REWEIGHTING = "average", "reweighting"
METHOD_WORDS = {BY_AVERAGE: "the average over bias models", BY_REWEIGHTING: "reweighting"}
SURE_OF_BIAS = 0.9
"""The probability above which bias counts as detected."""
_MIN_INSIGNIFICANT = 5
"""Reweighting needs at least this many insignificant estimates, to stand in for those that were not reported."""


class BiasCorrection(BayesFit):
    """A fit whose means and predictions are corrected for publication bias. Made by `correct_bias`.

    Attributes
    ----------
    method : str
        `"average"` or `"reweighting"`. The first kind is also a `BiasAverage`.
    """

    _method: str
    _direction: str

    def __init__(
        self, design: Design, inference: Inference, notices: Iterable[Warning], table: Assumptions, reason: str
    ) -> None:
        super().__init__(design, inference, notices)
        self.method, self._table_of_assumptions, self._reason = self._method, table, reason
        self._saved_extras = storage.Extras({"correction": {"reason": reason}}, table.saved())

    @property
    @abstractmethod
    def bias_probability(self) -> float:
        """The posterior probability that there is some publication bias."""

    @property
    @abstractmethod
    def conclusion(self) -> str:
        """The corrected estimate, the evidence for bias, and which method was used and why, in a few sentences."""

    @property
    def assumptions(self) -> pd.DataFrame:
        """The pooled `estimate`, `se`, `lower` and `upper`, from the fewest assumptions about bias to the most."""
        average = tuple(self.pooled(self._level)[SUMMARY_COLUMNS]) if self.method == BY_AVERAGE else None
        rows = self._table_of_assumptions.rows(self._level, average)
        table = pd.DataFrame.from_dict(rows, "index", columns=SUMMARY_COLUMNS).rename_axis("assumption")
        return with_original_scale(table, self.data)

    @property
    def ratio_at_zero(self) -> float:
        """How strongly journals would also have to favour whole studies for the reweighted interval to reach zero.

        It is the ratio of the probabilities of publishing a study whose headline estimate is significant and one whose
        is not. It is 1 if the interval includes zero already, and infinite if a ratio of 50 is not enough, as it
        always is under a link.
        """
        return np.inf if self.data.link else self._table_of_assumptions.ratio_at_zero(self._level)

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        shown = self if level is None else at_level(self, level)
        names = ("bias_probability", "assumptions", "ratio_at_zero", "conclusion")
        return super().to_dict(level) | jsonable({name: getattr(shown, name) for name in names})

    @property
    def _n_insignificant(self) -> int:
        """The number of estimates that are not significant in the favoured direction."""
        selection = steps_for(self._direction)
        return int(steps.interval_counts(selection, *tested_rows(self.data))[1:].sum())

    @abstractmethod
    def _evidence(self) -> list[str]:
        """The sentences on how probable bias is, and on what the data cannot rule out."""

    def _concluded(self, answer: str) -> str:
        """The conclusion around this sentence with the corrected estimate. For proportions it opens without it."""
        opening = []
        if proportion_at_zero(self.data):
            row, transform = self.assumptions.loc[AS_REPORTED, SUMMARY_COLUMNS], transform_of(self.data)
            figure = with_interval(transform.back(row.drop("se")) if transform else row, self._level)
            opening = [f"As reported, the pooled proportion is {figure}."]
        scale = self._original_scale_sentences()
        return " ".join([*opening, *caution_sentences(self), answer, *scale, *self._evidence(), self._reason])

    def _original_scale_sentences(self) -> list[str]:
        """Give the answer as a ratio, a correlation or a proportion, if the data are under a transform.

        Under a link, give the median.
        """
        if self.data.link:
            return [f"The median is {with_interval(median_of(self.pooled(self._level)))}."]
        if (transform := transform_of(self.data)) is None:
            return []
        subject = "that" if proportion_at_zero(self.data) else "the answer"
        return [f"As a {transform.noun}, {subject} is {with_interval(self.back_transformed(self._level).iloc[0])}."]

    def _heading(self) -> dict[str, list[str]]:
        return super()._heading() | {"method": [f"Corrected for publication bias, by {METHOD_WORDS[self.method]}"]}


class CorrectedByAverage(BiasCorrection, BiasAverage):
    """The average over models of publication bias, with the table of assumptions and the reason for its choice."""

    _method = BY_AVERAGE
    bias_probability = BiasAverage.bias_probability

    @property
    def conclusion(self) -> str:
        return self._concluded(self._answer())

    def _evidence(self) -> list[str]:
        sentences = self._probability_sentences()
        if self.bias_probability < BIAS_PRIOR:
            sentences.append("That is no proof that there is none: mild selection leaves little trace.")
        return [*sentences, *self._option_sentences()]

    def _with_inference(self, inference: Inference) -> BayesFit:
        assert isinstance(inference, AverageInference)
        return BiasAverage(self._design, inference)

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading, _, *rest = super()._blocks()
        return [heading, *answer_blocks(self), *rest]


class CorrectedByReweighting(BiasCorrection):
    """A fit that is corrected for the jumps in its z-statistics."""

    _method = BY_REWEIGHTING
    _inference: ReweightedInference

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._direction, table = self._inference.direction, self._table_of_assumptions
        if table.smearings is not None and table.factor_shifts is not None:  # Under a link.
            self._internals.smearing = Smearing(*table.smearings[0])
            self._internals.factor_shifts = table.factor_shifts[0]

    @property
    def bias_probability(self) -> float:
        return self._posterior.facts["bias_probability"]

    @property
    def conclusion(self) -> str:
        pooled, uncorrected = self.pooled(self._level), self.assumptions.loc[AS_REPORTED, "estimate"]
        answer = (
            f"Corrected for the selection that the z-statistics show, the {self._internals.pooled_name}"
            f"{self._design.average_words} is {with_interval(pooled, self._level)}, against "
            f"{rounder_of(pooled)(uncorrected)} without correction."
        )
        return self._concluded(answer)

    def _evidence(self) -> list[str]:
        sentences = [
            f"The probability of some bias is {probability_words(self.bias_probability)}, with a prior probability of "
            f"{BIAS_PRIOR:.0%}."
        ]
        if self.bias_probability < SURE_OF_BIAS:
            opening = "no proof that there is none" if self.bias_probability < BIAS_PRIOR else "no proof either way"
            facts = self._posterior.facts
            by_sign = f", or one of the other sign {facts['min_sign_weight']:.0%}" if "min_sign_weight" in facts else ""
            sentences.append(
                f"That is {opening}: these data cannot rule out that an estimate which misses significance is only "
                f"{facts['min_weight']:.0%} as likely to be reported as a significant one{by_sign}."
            )
        if self._description.has_two_levels:
            sentences.append(
                "The z-statistics can show little of how journals select whole studies: the interval allows for that, "
                "but the estimate may still be biased."
            )
        return sentences

    @property
    def assumptions(self) -> pd.DataFrame:
        table, known = super().assumptions, self._table_of_assumptions
        if known.smearings is None:
            return table
        rows = replace(known, reweighted=known.reweighted + known.factor_shifts).rows(self._level)
        moved = pd.DataFrame(list(rows.values()), table.index, SUMMARY_COLUMNS)
        by_row = Smearing(*known.smearings[(table.index == FUNNEL).astype(int)].T)
        return with_medians(means_of(moved, by_row, self._level, self.data.n_groups), table)

    def _means(self, rows: np.ndarray, log_medians: pd.DataFrame, level: float) -> pd.DataFrame:
        moved, draws = log_medians.copy(), (self._inference.mean_effect(row)[1] for row in rows)
        moved[SUMMARY_COLUMNS] = [summarise_about_median(each + self._internals.factor_shifts, level) for each in draws]
        return super()._means(rows, moved, level)

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        return super().to_dict(level) | {"direction": self._direction}

    def _meaning(self, name: str) -> str:
        if name == INTERCEPT and not self._design.has_moderators:
            return f"{super()._meaning(name) if self.data.link else self._internals.pooled_name}, corrected"
        stages = steps.as_selection([self._inference.steps, self._inference.headline_steps])
        return steps.weight_meaning(stages, name) or super()._meaning(name)

    def _heading(self) -> dict[str, list[str]]:
        lines = steps.describe(self._inference.steps, *tested_rows(self.data), grouped=True, with_mechanism=False)
        return super()._heading() | {"selection": lines}

    def _findings(self) -> list[str]:
        lines = super()._findings()
        # The conclusion gives the pooled mean, and under a link the median.
        return lines[2 if self.data.link else int(self._design.has_moderators) :]

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading, *rest = super()._blocks()
        return [heading, *answer_blocks(self), *rest]


def restored_correction(saved: SavedFit) -> BiasCorrection:
    """Rebuild a saved correction of either kind."""
    rest = saved.notices(), Assumptions.restored(saved.arrays("saved_")), saved.description["correction"]["reason"]
    if "members" in saved.description:
        design, inference = AverageInference.restored(saved)
        return CorrectedByAverage(design, inference, *rest)
    return CorrectedByReweighting(*ReweightedInference.restored(saved), *rest)


def caution_sentences(correction: BiasCorrection) -> list[str]:
    """The sentences that say not to rely on the corrected estimate, if there is reason to."""
    if isinstance(correction, BiasAverage):
        return correction._cautions()
    cautions, count = cautions_among(correction._internals.own_notices), correction._n_insignificant
    if correction.bias_probability >= SURE_OF_BIAS and count < _MIN_INSIGNIFICANT:
        cautions.append(
            "Do not rely on this figure: selection is evident, but too few insignificant estimates were reported "
            f"({count}) to stand in for the lost ones, so the true effect may be far smaller. Only a model can reach "
            f"beyond the data, as {call('publication_bias')} does with {option('method', BY_AVERAGE)}."
        )
    return cautions


def ratio_sentences(correction: BiasCorrection) -> list[str]:
    """Say how much selection of whole studies would take the reweighted interval to zero."""
    if not zero_means_no_effect(correction.data):
        return []
    transform, ratio = transform_of(correction.data), correction.ratio_at_zero
    zero = f"a {transform.noun} of {transform.zero}" if transform else "zero"
    subject = "The interval" if correction.method == BY_REWEIGHTING else "Corrected for the jumps alone, the interval"
    if ratio == 1:
        return [f"{subject} includes {zero}."]
    if correction._n_insignificant < _MIN_INSIGNIFICANT:
        return ["Too few estimates are insignificant to show what any selection of whole studies would do."]
    if np.isinf(ratio):
        largest = correction._table_of_assumptions.ratios[-1]
        return [f"{subject} would not reach {zero} even if journals also favoured whole studies {largest:g} to 1."]
    rounded = f"{ratio:.1f}" if ratio < 2 else f"{ratio:.0f}"
    return [f"{subject} would reach {zero} if journals also favoured whole studies about {rounded} to 1."]


def answer_row(correction: BiasCorrection) -> str | None:
    """The label of the row of `assumptions` that is the answer; or None, if the average's families disagree."""
    if proportion_at_zero(correction.data):
        return AS_REPORTED
    if not isinstance(correction, BiasAverage):
        return JUMPS
    return AVERAGE if correction._inference.rivals() is None else None


def answer_blocks(correction: BiasCorrection) -> list[list[str] | pd.DataFrame]:
    """The conclusion and the table of assumptions, as they are printed."""
    table = correction.assumptions
    table[""] = np.where(table.index == answer_row(correction), "the answer", "")
    return [[correction.conclusion], table, ratio_sentences(correction)]
