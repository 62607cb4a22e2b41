"""`publication_bias` and its result. The `table` modules of `single` and `tests` compute its two tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.fitting import options_among
from bayes2sre.bayes.fit.result import CENTRE
from bayes2sre.bayes.model.options import BayesRho, ModelOptions
from bayes2sre.bias.average.fits import BiasOptions, fit_average, split_priors
from bayes2sre.bias.average.funnel_errors import single_funnel_notices
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.average.table import bias_prior_names
from bayes2sre.bias.correction.result import BY_AVERAGE, BiasCorrection, answer_blocks
from bayes2sre.bias.correction.rule import CorrectionOptions, run_correction
from bayes2sre.bias.single.table import MethodFitter, run_corrections
from bayes2sre.bias.tests.table import run_tests
from bayes2sre.catalogue import (
    UNCORRECTED,
    UNCORRECTED_BAYES,
    WORST_CASE,
    printed_label,
)
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.error_growth import growth_notices
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, describe_data, has_covariance, transform_of
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.data.proportions import proportion_at_zero
from bayes2sre.errors import (
    Bayes2SREError,
    DataWarning,
    InferenceWarning,
    WarningKind,
    caught_notices,
    check_fraction,
    emit,
    not_among,
    prefixed,
    split_misfits,
    unused_options,
)
from bayes2sre.frequentist.degeneracy import flip_words
from bayes2sre.results.fit import Fit, imputation_sentences
from bayes2sre.results.printable import Printable, at_level, with_version
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import rounder_of


@dataclass(repr=False)
class BiasAnalysis(Printable):
    """The corrected estimate, with the tests and the single corrections. Made by `publication_bias`.

    Attributes
    ----------
    correction : BiasCorrection or None
        The answer, as `correct_bias` gives it. It is None if sampling was skipped, or if it failed, which a warning
        then says.
    average : BiasAverage or None
        The average over bias models. It is None for the same reasons, and under a link.
    tests : pandas.DataFrame
        Each test's `statistic` and `p`, and whether it allows for dependence.
    estimates : pandas.DataFrame
        The pooled mean by each method, with the rows of one `family` together. `sign_flip` marks a correction with the
        other sign, except among logits, whose sign does not matter. `note` says why a row is empty or doubtful.
    fits : dict
        The fit behind each row of `estimates` that could be run.
    selection : StepSelection
        The steps and the direction of the single corrections.
    data : MetaData
        The data that were analysed.
    warnings : list of str
        The warnings that concern the whole analysis.
    """

    tests: pd.DataFrame
    estimates: pd.DataFrame
    fits: dict[str, Fit]
    selection: StepSelection
    data: MetaData
    warnings: list[str]
    average: BiasAverage | None = None
    correction: BiasCorrection | None = None

    @property
    def corrected(self) -> pd.Series:
        """The estimate of each correction that could be run. The worst case is a bound, and is not among them."""
        return self.estimates["estimate"].drop([UNCORRECTED, UNCORRECTED_BAYES, WORST_CASE]).dropna()

    @property
    def conclusion(self) -> str:
        """The conclusion of the answer, if there is one, and then the range of the single corrections."""
        lead = self.correction or self.average
        return f"{lead.conclusion} {range_sentence(self)}" if lead else range_sentence(self)

    def _with_notices(self, notices: list[Warning]) -> BiasAnalysis:
        """Issue these warnings, and record them after those about the data."""
        emit(notices)
        self._internals.own_notices = [*map(DataWarning, self.data.notices), *notices]
        self.warnings = list(map(str, self._internals.notices))
        return self

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        cuts = ", ".join(f"{step:g}" for step in self.selection.steps)
        heading = [
            f"Publication bias: direction {self.selection.direction!r}, steps at p = {cuts}",
            *describe_data(self.data),
        ]
        if self.correction and self.correction.data.imputed.any():
            heading[1:] = describe_data(self.correction.data)
            heading += imputation_sentences(self.correction)
            heading.append(
                f"The corrected estimate is for all of these rows. PET-PEESE, the tests and the other corrections are "
                f"for the {len(self.data):,} whose standard errors were reported."
            )
        tests = self.tests.drop(columns="note")
        return [
            heading,
            *(answer_blocks(self.correction) if self.correction else []),
            *self._average_blocks(),
            tests,
            row_notes(self.tests),
            estimates_by_family(self),
            row_notes(self.estimates),
            [range_sentence(self)],
        ]

    def _average_blocks(self) -> list[list[str] | pd.DataFrame]:
        """The average's table of members, after its conclusion unless that has been printed as the answer."""
        if self.average is None:
            return []
        is_the_answer = isinstance(self.correction, BiasAverage) and len(self.correction.data) == len(self.data)
        lines = [] if is_the_answer else ["The average over bias models, for comparison:", self.average.conclusion]
        return [lines, self.average._internals.inference.model_table()]

    def to_dict(self) -> dict[str, Any]:
        counts = {"n_estimates": self.data.n_estimates, "n_groups": self.data.n_groups, "columns": self.data.columns}
        counts["preparation"] = self.data.preparation
        counts["level"] = self._level
        average = self.average and self.average.to_dict()
        tables = {
            "direction": self.selection.direction,
            "correction": self.correction and self.correction.to_dict(),
            "average": average,
            "tests": self.tests,
            "estimates": self.estimates,
        }
        return with_version(counts | tables | {"conclusion": self.conclusion, "warnings": self.warnings})


def range_sentence(analysis: BiasAnalysis) -> str:
    """The range of the single corrections, and how many of their intervals include no effect, in words.

    Ratios, correlations and proportions are given on their original scale.
    """
    if analysis.corrected.empty:
        return "No correction for publication bias could be computed."
    corrected, uncorrected = analysis.corrected, analysis.estimates.loc[UNCORRECTED]
    values = np.array([uncorrected["estimate"], corrected.min(), corrected.max(), corrected.median()])
    if transform := transform_of(analysis.data):
        noun, texts = transform.noun, map(rounder_of(uncorrected, f"{transform.noun}_"), transform.back(values))
    else:
        noun, texts = "mean", map(rounder_of(uncorrected), values)
    before, lowest, highest, median = texts
    subject = "Single corrections" if analysis.correction or analysis.average else "Corrections for publication bias"
    return (
        f"{subject} move the pooled {noun} from {before} (by 2SRE) to between {lowest} and {highest} "
        f"({'the middle one is' if analysis.data.link else 'median'} {median}). {_no_effect_sentence(analysis)}"
    )


def _no_effect_sentence(analysis: BiasAnalysis) -> str:
    """How many corrections include no effect or reverse it. For proportions, a caution takes the place of that."""
    if analysis.data.link:
        return "The methods that do not apply under a link are left empty."
    if zero := proportion_at_zero(analysis.data):
        return (
            f"Corrections that use p-values take them against a proportion of {zero}, and significance against {zero} "
            "is seldom what studies of a proportion are selected on."
        )
    rows, transform = analysis.estimates.loc[analysis.corrected.index], transform_of(analysis.data)
    intervals = rows.dropna(subset=["lower", "upper"])
    n_including = ((intervals["lower"] <= 0) & (intervals["upper"] >= 0)).sum()
    null = f"a {transform.noun} of {transform.zero}" if transform else "zero"
    text = f"The interval includes {null} for {n_including} of the {len(intervals)}"
    if len(intervals) < len(rows):
        text += " that have one"
    if n_flipped := rows["sign_flip"].sum():
        text += f", and the {'direction of the effect' if transform else 'sign'} is flipped for {n_flipped}"
    return f"{text}."


def estimates_by_family(analysis: BiasAnalysis) -> pd.DataFrame:
    """The table of estimates as it is printed, with the rows indented under a line for each family."""
    table = analysis.estimates.drop(columns=["note", "sign_flip", "family"]).astype({"allows_dependence": object})
    table[""] = np.where(analysis.estimates["sign_flip"], "sign flipped", "")
    parts = []
    for family, rows in table.groupby(analysis.estimates["family"], sort=False):
        indented = rows.rename(lambda row: f"  {printed_label(row)}")
        parts.append(indented.reindex([family, *indented.index]))
    return pd.concat(parts).rename_axis(table.index.name)


def row_notes(table: pd.DataFrame) -> list[str]:
    """The notes of a table as lines to print under it. Rows that have the same note share a line."""
    notes = table["note"][table["note"] != ""]
    rows_by_note = notes.groupby(notes, sort=False).groups
    return [f"{'; '.join(map(printed_label, rows))}: {note}" for note, rows in rows_by_note.items()]


@documented
@explains_failures
def publication_bias(
    data: MetaData,
    formula: str = "~ 1",
    *,
    direction: str = "positive",
    steps: Sequence[float] | None = None,
    rho: BayesRho = DEFAULT_RHO,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    null: float = 0.0,
    sample: bool = True,
    level: float = 0.95,
    method: str = "auto",
    choose_model: bool = True,
    **bayes_options: Any,
) -> BiasAnalysis:
    """Correct for publication bias as `correct_bias` does, and also run every test and every single correction.

    A method that cannot run gives its reason, and the rest go on.

    Parameters
    ----------
    method : {"auto", "average", "reweighting"}
        The correction, as in `correct_bias`.
    choose_model : bool
        Whether the check chooses the model of the corrected estimate. It never does if `within` is `"free"` or `tails`
        is `"t"`.
    **bayes_options
        Further arguments of the Bayesian fits, such as `priors`, `draws` and `random_seed`.

    Returns
    -------
    BiasAnalysis
        The corrected estimate, the average over bias models, a table of tests and a table of corrections.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> b2.publication_bias(data, direction="positive", sample=False).tests.index[0]
    "FAT (Egger): t of the funnel's slope"
    """
    # A mistaken option is an error, not a reason for each row to be empty.
    StepSelection(steps, direction)
    check_fraction("level", level)
    model, settings = options_among(locals() | {"selection": None}, bayes_options)
    design, bias = model.design(data, formula), BiasOptions(direction, steps, null)
    model_was_given = not choose_model or (within, tails) != ("equal", "normal")
    options = CorrectionOptions(model, model_was_given, bias, settings, method)
    with caught_notices() as from_corrections:
        result = single_corrections(design, model, bias, settings, sample, level, "auto")
    misfits, notices = split_misfits(from_corrections)
    if sample and not data.link:
        try:
            with caught_notices() as from_average:
                result.average = at_level(fit_average(design, model, bias, settings), level)
            average_misfits, others = split_misfits(from_average)
            misfits = average_misfits or misfits
            notices += prefixed("In the average", not_among(others, notices))
        except Bayes2SREError as error:
            notices.append(InferenceWarning(f"There is no average over the models of bias. {error}"))
    if sample:
        try:
            result.correction = at_level(run_correction(design, options, result.average), level)
            # Where the answer is the average, its warnings have been given.
            known = [*notices, *misfits, *(result.average._internals.notices if result.average else [])]
            new = not_among(result.correction._internals.notices, [*known, *design.data.notices])
            notices += prefixed("In the corrected estimate", new)
        except Bayes2SREError as error:
            notices.append(InferenceWarning(f"There is no one corrected estimate. {error}"))
    else:
        notices += unused_options(publication_bias, "sampling is skipped", method=method)
    if result.correction and result.correction.method != BY_AVERAGE and not model_was_given:
        place = f"In {'the average and ' if result.average else ''}the single corrections, which use the default model"
        general = growth_notices(design.data)
        misfits = [*prefixed(place, not_among(misfits, general)), *general]
    return result._with_notices([*notices, *misfits])


def single_corrections(
    design: Design, given: ModelOptions, bias: BiasOptions, settings: Settings, sample: bool, level: float, engine: str
) -> BiasAnalysis:
    """Run every test and single correction, without the average over bias models."""
    if (own := with_own_errors(design.data, "A test of publication bias")) is not design.data:
        design = given.design(own, design.formula)
    data, selection = design.data, StepSelection(bias.steps, bias.direction)
    # Of the average's priors, the single selection models use only that of the weights.
    priors_of_average = [name for name in bias_prior_names() if name != "omega"]
    model, _ = split_priors(replace(given, selection=selection), design, priors_of_average)
    cannot_select = data.link or design.slopes or has_covariance(data)
    setup_notices = list((model.with_selection(None) if cannot_select else model).set_up(design)[1])
    if not sample:
        reason = "sampling is skipped"
        setup_notices += [*settings.unused(reason, draws_too=True), *bias.unused(given, design, reason)]
    fitter = MethodFitter(data, design.formula, selection, model, settings, sample, engine)
    corrections = run_corrections(fitter, level, setup_notices)
    notices = [*corrections.notices, *single_funnel_notices(data), *_sign_flip_notices(corrections.estimates, data)]
    if model.tails == "t" and not data.link:
        notices.append(InferenceWarning(f"In the Bayesian rows: {CENTRE}"))
    result = BiasAnalysis(run_tests(fitter, corrections), corrections.estimates, corrections.fits, selection, data, [])
    return at_level(result._with_notices([*notices, *corrections.misfits]), level)


def _sign_flip_notices(estimates: pd.DataFrame, data: MetaData) -> list[Warning]:
    """One warning that lists all the corrections with a `sign_flip`, if there are any."""
    flipped = "; ".join(map(printed_label, estimates.index[estimates["sign_flip"]]))
    if not flipped:
        return []
    what = flip_words(transform_of(data))
    text = f"These corrections flip {what}, and so are not to be taken at face value: {flipped}."
    return [InferenceWarning(text, kind=WarningKind.SIGN_FLIP)]
