"""The average over models of publication bias, as a Bayesian fit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes2sre.bayes.engines.importance.evidence import FAILED
from bayes2sre.bayes.fit.internals import BayesInternals
from bayes2sre.bayes.fit.misfit import DOES_NOT_FIT
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.fit.support import weak_support_notes
from bayes2sre.bias.average.design import without_funnel
from bayes2sre.bias.average.funnel_errors import USES_SAMPLE_SIZES, sample_size_advice
from bayes2sre.bias.average.inference import AverageInference
from bayes2sre.bias.average.table import BIAS_MODELS, FUNNEL, NO_BIAS, BiasModel, funnel_terms
from bayes2sre.bias.cautions import about_proportions, about_range, as_cautions, cautions_among
from bayes2sre.core import steps
from bayes2sre.core.heaps import misleading_heap
from bayes2sre.data.error_growth import growth_notices
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.errors import InferenceWarning, MisfitWarning, WarningKind, emit, kind_of
from bayes2sre.frequentist.degeneracy import sign_flip_notices
from bayes2sre.results.printable import at_level, jsonable
from bayes2sre.text.advice import corrected_answer
from bayes2sre.text.rounding import number, probability_words, rounder, rounder_of, with_interval

_ADVISED_FROM = 0.25
"""The posterior probability of PET and PEESE above which it matters which standard errors they use."""
_MIN_BAYES_FACTOR, _MAX_PRINTED_FACTOR = 3, 100
"""The smallest Bayes factor that counts as evidence on Jeffreys' scale, and the largest that is printed."""


class BiasAverage(BayesFit):
    """A posterior averaged over models of publication bias. Made by `fit_bias_average`.

    Its means and predictions are corrected for that bias.
    """

    _inference: AverageInference
    _internals: BayesInternals[AverageInference]

    def __init__(self, design: Design, inference: AverageInference, notices: Iterable[Warning] = ()) -> None:
        super().__init__(design, inference, notices)
        self.method = "Bayesian average over models of publication bias"
        self._members, self._base = inference.members, without_funnel(design)
        self._direction = steps.stages(self._problem.steps)["omega"].direction

    @property
    def models(self) -> pd.DataFrame:
        """Each member's `prior`, `probability`, `log_evidence` and pooled `estimate`, and how they were found."""
        return self._inference.table.drop(columns="doubt")

    @property
    def bias_probability(self) -> float:
        """The posterior probability that there is some publication bias."""
        return self._inference.probability(member.model.family != NO_BIAS for member in self._members)

    @property
    def null_probability(self) -> float:
        """The posterior probability that the pooled mean is exactly 0. It is 0 unless `null` was above 0."""
        return self._inference.probability(member.null for member in self._members)

    @cached_property
    def families(self) -> pd.DataFrame:
        """The `probability`, `estimate` and `se` of no bias, of the selection models, and of PET with PEESE."""
        return self._inference.by_family(0.95)[["probability", "estimate", "se"]]

    @property
    def conclusion(self) -> str:
        """The corrected mean, the evidence for bias and any reason for caution, in a few sentences."""
        return " ".join([*self._cautions(), self._answer(), *self._probability_sentences(), *self._option_sentences()])

    def _cautions(self) -> list[str]:
        """The sentences that open the conclusion, if there is reason not to rely on the figure."""
        if not any(isinstance(notice, MisfitWarning) for notice in self._internals.own_notices):
            return cautions_among(self._internals.own_notices)
        flips = any(kind_of(notice) == WarningKind.SIGN_FLIP for notice in self._internals.own_notices)
        evidence = ", and the sign is opposite to that of the uncorrected mean" if flips else ""
        return [
            f"Do not rely on this figure: the underlying model does not fit these data{evidence}, so skew or outliers "
            f"may have been mistaken for bias. Use {corrected_answer()} instead.",
            *cautions_among(self._internals.own_notices),
        ]

    def _answer(self) -> str:
        pooled, uncorrected = self.pooled(self._level), self.families.loc[NO_BIAS, "estimate"]
        text = (
            f"Averaged over models of publication bias, the {self._internals.pooled_name}{self._base.average_words} is "
            f"{with_interval(pooled, self._level)}, against {rounder_of(pooled)(uncorrected)} without correction."
        )
        if (rivals := self._inference.rivals(self._level)) is None:
            return text
        selected, regressed = (with_interval(row) for _, row in rivals.iterrows())
        return f"{text} But the models disagree: those of selection give {selected}, and the funnel models {regressed}."

    def _probability_sentences(self) -> list[str]:
        bias_prior = sum(member.prior for member in self._members if member.model.family != NO_BIAS)
        return [
            f"The probability of some bias is {probability_words(self.bias_probability)}, with a prior probability of "
            f"{bias_prior:.0%}.",
            *self._evidence_sentences(),
        ]

    def _option_sentences(self) -> list[str]:
        """Say what follows from sample sizes and from `null`, where those were given."""
        sentences = []
        if self._inference.uses_sample_sizes and any(member.model.term for member in self._members):
            sentences.append(f"{USES_SAMPLE_SIZES}.")
        if any(member.null for member in self._members):
            sentences.append(
                f"The probability that the mean is exactly 0 is {probability_words(self.null_probability)}."
            )
        return sentences

    @property
    def priors(self) -> dict[str, str]:
        """The priors in words, including those that only some members have."""
        weight_names = self._description.selection.priors
        priors = {name: words for name, words in super().priors.items() if name not in weight_names}
        priors |= {name: f"{priors[name]}, in its own model" for name in self._inference.funnel_names}
        if null := sum(member.prior for member in self._members if member.null):
            priors[INTERCEPT] += f", or with probability {null:g} exactly 0"
        weights = [prior for member in self._members for prior in member.selection.priors.values()]
        if not any(prior.stated for prior in weights):
            return priors | {"omega": "falling with p, as tail sums of a flat Dirichlet (default)"}
        return priors | {
            "omega": f"{', '.join(dict.fromkeys(map(str, weights)))}, on a weight's ratio to the one before"
        }

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        probabilities = {"bias_probability": self.bias_probability, "null_probability": self.null_probability}
        tables = {"direction": self._direction, "models": self.models, "families": self.families}
        conclusion = (self if level is None else at_level(self, level)).conclusion
        rest = {"uses_sample_sizes": self._inference.uses_sample_sizes, "conclusion": conclusion}
        return super().to_dict(level) | jsonable(probabilities | tables | rest)

    def _log_evidence(self, models: Sequence[BiasModel]) -> float:
        """The log marginal likelihood of the fitted members of these models, taken as one model."""
        chosen = [member.model in models for member in self._members]
        table = self._inference.table[chosen].dropna(subset="log_evidence")
        if table.empty:
            return -np.inf
        return float(logsumexp(table["log_evidence"], b=table["prior"] / table["prior"].sum()))

    def _evidence_sentences(self) -> list[str]:
        """Say what the data favour. That is read from Bayes factors, since a probability also holds the prior."""
        unbiased, *mechanisms = BIAS_MODELS
        log_factor = self._log_evidence(mechanisms) - self._log_evidence([unbiased])
        if not np.isfinite(log_factor):  # One side could not be fitted, which has its own warning.
            return []
        side = "some bias" if log_factor > 0 else "no bias"
        if abs(log_factor) > np.log(_MAX_PRINTED_FACTOR):
            factor = f"over {_MAX_PRINTED_FACTOR}"
        else:
            factor = f"{np.exp(abs(log_factor)):.1f}"
        if abs(log_factor) < np.log(_MIN_BAYES_FACTOR):
            return [f"The data say little either way: the Bayes factor is {factor} in favour of {side}."]
        sentences = [f"The data favour {side}, with a Bayes factor of {factor}."]
        if log_factor > 0:
            best = max(mechanisms, key=lambda model: self._log_evidence([model]))
            mechanism = best.explanation
            if best.ungrouped_explanation and not self._description.has_two_levels:
                mechanism = best.ungrouped_explanation
            probability = probability_words(
                self._inference.probability(member.model == best for member in self._members)
            )
            sentences.append(f"The best-supported mechanism is that {mechanism}, with a probability of {probability}.")
        return sentences

    def _checked(self, misfit: bool = True) -> Self:
        """Add the warnings about convergence, assumptions and misfit to the fit, and issue them."""
        self._internals.own_notices += self._inference.convergence_notices()
        self._internals.own_notices += map(
            InferenceWarning, weak_support_notes(self._problem, self._base, self._posterior)
        )
        self._internals.own_notices += self._assumption_notices()
        if misfit and self.models["method"].iloc[0] != FAILED and (found := self._internals.misfit.findings):
            advice = self._internals.misfit.advice(self._description)
            caution = "Any correction relies on that model, and may mistake its misfit for bias."
            self._internals.own_notices.append(
                MisfitWarning(f"{DOES_NOT_FIT} without bias: {found}. {caution} {advice}")
            )
        self._internals.own_notices += growth_notices(self.data) if misfit else []
        emit(self._internals.own_notices)
        return self

    def _headline_estimates(self) -> list[float]:
        """The estimates that the conclusion gives: the average's, and its two families' if they disagree."""
        return [
            self.pooled()["estimate"],
            *([] if (rivals := self._inference.rivals()) is None else rivals["estimate"]),
        ]

    def _assumption_notices(self) -> list[Warning]:
        """Warnings where the correction rests on what the data cannot show."""
        if of_proportions := about_proportions(self.data):
            return as_cautions(of_proportions)
        advice = steps.direction_caution(self._direction, self.data.estimates)
        if self.families.loc[FUNNEL, "probability"] > _ADVISED_FROM:
            advice += sample_size_advice(self.data)
        notes: list[str | Warning] = [InferenceWarning(text, kind=WarningKind.NEEDS_OPTION) for text in advice]
        notes += as_cautions(about_range(self.data, self._headline_estimates()))
        if heap := misleading_heap(self.data.estimates, self.data.standard_errors):
            ignores = f"{corrected_answer()} ignores it"
            notes += as_cautions([f"Do not rely on this figure: the average takes {heap} for bias, but {ignores}."])
        signed = [member.has_sign_step for member in self._members]
        if self._inference.supposes_hidden_sign():
            notes.append(
                f"Nearly all estimates have one sign. The models that select on the sign, whose posterior probability "
                f"is {probability_words(self._inference.probability(signed))}, assume that estimates of the "
                "opposite sign went unreported. If the quantity cannot have that sign, they over-correct. Without "
                f"those models the {self._internals.pooled_name} is "
                f"{number(self._inference.among(not sign for sign in signed)[1])}."
            )
        (_, uncorrected, _), (_, selected, selected_se), (_, regressed, regressed_se) = self.families.to_numpy()
        notes += sign_flip_notices(self.data, uncorrected, self.pooled()["estimate"])
        if self._inference.rivals() is not None:
            write = rounder(selected, min(selected_se, regressed_se))
            growing = "smaller studies have larger true effects"
            if not self._inference.uses_sample_sizes:
                growing = "standard errors grow with the true effect, as those of ratios and money values often do"
            notes.append(
                f"The selection models give {write(selected)} (se {write(selected_se)}), and the funnel models give "
                f"{write(regressed)} (se {write(regressed_se)}). Funnel models find bias whenever {growing}. "
                "Selection models mistake skew for missing results. The data cannot tell which is right, so report "
                "both."
            )
        return [InferenceWarning(note) if isinstance(note, str) else note for note in notes]

    @property
    def _study_columns(self) -> np.ndarray:
        return super()._study_columns * self._design.without_se[:, None]

    def _predict(self, rows: np.ndarray, level: float, newdata: Any = None) -> np.ndarray:
        values = super()._predict(rows, level, newdata)
        # With moderators, a mean of exactly 0 comes out as rounding error.
        return np.where(np.abs(values) < 1e-12 * self._problem.sample.scale, 0.0, values)

    def _meaning(self, name: str) -> str:
        if name == INTERCEPT and not self._base.has_moderators:
            return f"{self._internals.pooled_name}, corrected"
        return funnel_terms()[name].meaning if name in self._inference.funnel_names else super()._meaning(name)

    def _findings(self) -> list[str]:
        return super()._findings()[1:]  # The conclusion gives the pooled mean.

    def _heading(self) -> dict[str, list[str]]:
        assert self._problem.steps is not None
        y, se = self.data.estimates, self.data.standard_errors
        lines = steps.describe(self._problem.steps, y, se, self._description.has_two_levels, with_mechanism=False)
        return super()._heading() | {"selection": list(dict.fromkeys(lines))}

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading, priors, parameters, findings, computation = super()._blocks()
        return [
            heading,
            [self.conclusion],
            self._inference.model_table(),
            priors,
            parameters,
            findings,
            computation,
        ]
