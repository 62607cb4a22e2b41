"""The first screen's paragraphs that set the main estimate against others: under the link, and by other choices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes2sre.analysis.check import misfit_names
from bayes2sre.analysis.rho import pooled_at_any_rho
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.data.error_growth import error_growth, growth_notices
from bayes2sre.data.formulas.slopes import slope_words
from bayes2sre.data.links import plain_mean
from bayes2sre.data.metadata import transform_of
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block
from bayes2sre.results.link import median_of, shift_in_errors
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import joined
from bayes2sre.text.rounding import rounder_of, with_interval

_MATTERS = 2.0
"""The movement, in standard errors, from which the report says that something matters, and does not only give it."""
_CHANGES_ANSWER = 0.5
"""That from which advice belongs on the first screen."""
_NEARLY_ZERO = 0.05


def includes_zero(row: Any) -> Any:
    """Whether the interval of a row, or of each row of a table, includes zero."""
    return (row["lower"] <= 0) & (row["upper"] >= 0)


class MainEstimate:
    """The main fit's pooled estimate, which is not corrected for bias, and the scale on which it is shown."""

    def __init__(self, run: Analyses) -> None:
        self.pooled, self.transform = run.fit.pooled(run.level), transform_of(run.data)
        self._data = run.data

    def on_original_scale(self, row: pd.Series) -> pd.Series:
        """A row of estimates and limits, with any transform undone."""
        return self.transform.back(row.drop("se").astype(float)) if self.transform else row

    def interval_words(self, row: pd.Series) -> str:
        """An estimate with its interval, on the original scale."""
        return with_interval(self.on_original_scale(row))

    def number_words(self, value: float) -> str:
        """A number on the original scale, rounded like the pooled estimate."""
        return rounder_of(self.on_original_scale(self.pooled))(self.transform.back(value) if self.transform else value)

    def movement(self, rows: pd.DataFrame) -> float:
        """The range of these estimates and the pooled one, in its standard errors."""
        return float(np.ptp([0.0, *shift_in_errors(rows["estimate"].dropna().astype(float), self.pooled, self._data)]))

    def differs_from(self, row: Any) -> Any:
        """Whether an estimate, or each in a table, differs enough from the pooled one to change the conclusion.

        That takes one standard error; or half of one, if it decides whether the interval includes zero.
        """
        shift = np.abs(shift_in_errors(row["estimate"], self.pooled, self._data))
        return (shift > 1) | ((shift > 0.5) & (includes_zero(row) != includes_zero(self.pooled)))


def about_the_link(run: Analyses) -> Block:
    """The paragraph that follows the first sentence. It is empty for data that the link does not concern."""
    if run.data.link:
        return _mean_and_median(run)
    if notices := growth_notices(run.data):
        return blocks.alert(" ".join([str(notices[0]), *_figures_under_link(run)]))
    if (growth := error_growth(run.data)) is None or not growth.is_possible:
        return blocks.text("")
    return blocks.text(
        "The estimates are nearly all positive, and their errors grow with them. Selection can cause that. But if they "
        "are values such as money, whose errors grow by nature, this mean is likely too low: the plain mean of the "
        f"studies is {_plain_mean_words(run)}. Read such values with {option('link', 'log')}."
    )


def _plain_mean_words(run: Analyses) -> str:
    return MainEstimate(run).number_words(plain_mean(run.data))


def _mean_and_median(run: Analyses) -> Block:
    median = median_of((run.correction.found or run.fit).pooled(run.level))
    where = ", over the studies as they are and not at the average moderators" if run.design.has_moderators else ""
    return blocks.text(
        "A cost-benefit analysis adds values up, and so needs the mean. The median, which half of the true values lie "
        f"below, is {with_interval(median)}. The plain mean of the studies, which assumes nothing and is not "
        f"corrected, is {_plain_mean_words(run)}{where}."
    )


def _figures_under_link(run: Analyses) -> list[str]:
    """The mean and median that a report under the link would lead with, and the warnings that only they have."""
    if (linked := run.linked.found) is None:
        return []
    pooled, doubts = linked.pooled(run.level), [text for text in linked.warnings if text not in run.fit.warnings]
    advice = "" if doubts else ", and is the better figure to quote"
    mean = f"The mean is then {with_interval(pooled, run.level)}{advice}."
    return [mean, f"The median is {with_interval(median_of(pooled))}.", *doubts]


class _Sensitivity(NamedTuple):
    """Something that was varied, the estimates that this gave, and the words for them."""

    subject: str
    rows: pd.DataFrame
    verdict: str
    finding: str


def _sensitivities(run: Analyses) -> Iterator[_Sensitivity]:
    """The result of varying rho, the model and the studies, for each of those analyses that ran."""
    main, description = MainEstimate(run), run.fit._internals.description
    if rho := run.rho.found:
        rows = pooled_at_any_rho(rho)
        span = f"{main.number_words(rows['estimate'].min())} to {main.number_words(rows['estimate'].max())}"
        finding = (
            f"as the correlation ρ within studies varies, the estimate as reported runs from {span}, a range of "
            f"{main.movement(rows):.1f} standard errors."
        )
        yield _Sensitivity("the correlation ρ within studies", rows, "The choice of ρ matters", finding)
    if (check := run.check.found) and len(fits := list(check.comparison.fits.values())) > 1:
        # The check's models run from the simplest to the most flexible.
        if description.has_heavy_tails or description.has_free_within:
            other, model = fits[0].pooled(run.level), "the default model, which ignores outliers and unequal variances,"
        else:
            other, model = fits[-1].pooled(run.level), "a model that allows for outliers and unequal variances"
        finding = f"{model} gives {main.interval_words(other)} as reported."
        yield _Sensitivity("outliers", other.to_frame().T, "The choice of model matters", finding)
    correction = run.correction.found
    # An outlier that the correction set aside has been named already.
    if (influence := run.influence.found) and not (correction and len(correction.data) < len(run.data)):
        study, row = next(influence.largest(1).iterrows())
        finding = f"without '{study}', the estimate as reported is {main.interval_words(row)}."
        yield _Sensitivity("any single study", row.to_frame().T, "One study matters", finding)


def robustness(run: Analyses) -> Block:
    """What the estimate as reported depends on, and what it does not."""
    main, words, harmless = MainEstimate(run), [], []
    for subject, rows, verdict, finding in _sensitivities(run):
        if (movement := main.movement(rows)) >= _MATTERS:
            words.append(f"{verdict}: {finding}")
        elif movement > 1 or main.differs_from(rows).any():
            words.append(finding[0].upper() + finding[1:])
        else:
            harmless.append(subject)
    if harmless:
        subjects = joined(harmless, ", on ", " or on ")
        words.append(f"The estimate as reported depends little on {subjects}: it moves by under a standard error.")
    return blocks.text(" ".join(words))


def contradicts_rho(run: Analyses) -> bool:
    """Whether the rho that was assumed lies outside the interval of the one that is estimated."""
    if (found := run.rho.found) is None or found.rho_posterior is None or not isinstance(run.model.rho, int | float):
        return False
    # No interval reaches 0 itself.
    return not found.rho_posterior["lower"] <= max(run.model.rho, _NEARLY_ZERO) <= found.rho_posterior["upper"]


def advice_on_rho(run: Analyses) -> Block:
    """An alert, if the data contradict the assumed rho and estimating it would change the answer."""
    if not contradicts_rho(run):
        return blocks.text("")
    main, found = MainEstimate(run), run.rho.result()
    assert found is not None and found.rho_posterior is not None
    row = pooled_at_any_rho(found).iloc[-1]
    if main.movement(row.to_frame().T) <= _CHANGES_ANSWER:
        return blocks.text("")
    return blocks.alert(
        f"The data put ρ at {with_interval(found.rho_posterior)}, and not at the {run.model.rho:g} that is assumed. "
        f"With ρ estimated, the estimate as reported is {main.interval_words(row)}: run this again with "
        f"{option('rho', 'estimate')}."
    )


def choice(run: Analyses) -> Block:
    """Which model the report uses, and why."""
    check, misfit = run.check.found, joined(misfit_names(run.initial_fit))
    clearly_better = "does clearly better in leave-one-study-out cross-validation"
    if run.choices.model_was_given or check is None:
        if run.choices.model_was_given:
            words = f"This uses the model that was asked for, {_described(run.fit)}."
        elif run.check.error:
            words = "This uses the default model, because the check that compares it with others failed."
        else:
            words = "This uses the default model, and no other was tried."
        if misfit:
            words += f" It does not fit these data: the tests find {misfit}."
        if check is not None and check.best is not check.fit:
            figure = MainEstimate(run).interval_words(check.best.pooled(run.level))
            words += f" The check prefers {_described(check.best)}, which gives {figure} as reported."
    elif run.design.slopes:
        words = f"This uses a normal model in which {slope_words(run.design.slopes.names)}."
        words += f" The tests find {misfit}." if misfit else ""
    elif check.best is check.fit:
        reason = clearly_better if len(check.comparison.fits) > 1 else "could be fitted"
        words = f"This uses the default model, since no other {reason}."
        if misfit:
            words += f" The tests do find {misfit}."
    else:
        words = f"This uses {_described(run.fit)}, because it {clearly_better} than the default model"
        words += f", which shows {misfit}." if misfit else "."
        if remaining := joined(misfit_names(run.fit)):
            words += f" The chosen model still shows {remaining}."
        elif not misfit and isinstance(run.correction.found, BiasAverage):
            words += " The default model passes its tests, though, so the estimates under each assumption use that."
    if run.omits_moderators:
        words += " There are many moderators, so they are left out here and have a section of their own."
    return Block("aside", words)


def _described(fit: BayesFit) -> str:
    """A fit's model in a few words, such as "a model with heavy tails"."""
    description, features = fit._internals.description, []
    if description.has_heavy_tails:
        features.append("heavy tails")
    if description.has_free_within:
        features.append("a separate within-study variance for each study")
    return f"a model with {' and '.join(features)}" if features else "a normal model"
