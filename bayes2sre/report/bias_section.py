"""The report's section on publication bias."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from bayes2sre import plots
from bayes2sre.bias.average.funnel_errors import single_funnel_notices
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.correction.result import ratio_sentences
from bayes2sre.bias.overview import estimates_by_family, range_sentence, row_notes
from bayes2sre.catalogue import CLASSICAL_SELECTION, SEARCH_SELECTION, UNCORRECTED_BAYES
from bayes2sre.core import steps
from bayes2sre.data.metadata import has_errors, with_original_scale
from bayes2sre.data.sample_sizes import BUILT_IN, asymmetry_notices
from bayes2sre.plots.style import height_for
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.report.notices import calls_for_action, correction_notices, scale_note


def bias(run: Analyses) -> Iterator[Part]:
    """The section on publication bias: the corrected estimate, the single corrections, the tests and their plots."""
    if not has_errors(run.data):
        return
    data, direction = run.data, run.choices.bias.direction

    def corrected() -> list[Block]:
        if (fit := run.correction.result()) is None:
            return []
        caption = "The pooled estimate, from the fewest assumptions about bias to the most."
        return [
            blocks.text(fit.conclusion + scale_note(run)),
            blocks.warning_box(notice for notice in correction_notices(run) if not calls_for_action(notice)),
            replace(
                blocks.table(fit.assumptions.dropna(subset="estimate"), caption, run.level), notes=ratio_sentences(fit)
            ),
        ]

    def average() -> list[Block]:
        if not isinstance(fit := run.correction.found, BiasAverage):
            return []
        caption = "The observed z-statistics, and those that the model average predicts with and without bias."
        return [
            blocks.figure(partial(plots.z_statistics, fit), caption),
            blocks.table(
                with_original_scale(fit._internals.inference.model_table(), data),
                "The models in the average, with the pooled estimate under each.",
                run.level,
            ),
        ]

    def corrections() -> list[Block]:
        result = run.corrections.result()
        result = copy.copy(result)
        if run.design_for_bias.names != run.design.names:  # The table of assumptions then has another PET-PEESE.
            result.estimates = result.estimates.rename({"PET-PEESE": "PET-PEESE (with the moderators)"})
        caveat = "Each correction assumes a different mechanism by which results go missing."
        if data.imputed.any():
            caveat += f" They, the tests and the plots use the {len(result.data):,} rows whose errors were not imputed."
        if run.fit is not run.initial_fit:
            caveat += " They are the standard methods, and do not use the model that the check chose."
        # A method that did not run has no row, and the notes say why.
        notes, sentence = row_notes(result.estimates), range_sentence(result)
        result.estimates = result.estimates.dropna(subset="estimate")
        height, tests = height_for(len(result.estimates)), result.tests.drop(columns="note")
        tests = tests.dropna(subset=tests.select_dtypes("float").columns, how="all")
        about_tests = (
            "Tests for publication bias. One that ignores dependence overstates the evidence when studies have "
            "several estimates."
        )
        return [
            blocks.text(f"{sentence} {caveat}"),
            blocks.warning_box(single_funnel_notices(data)),
            blocks.wide_figure(partial(plots.estimators, result), "Corrected and uncorrected means.", height),
            replace(
                blocks.table(
                    estimates_by_family(result), f"The same estimates as a table.{scale_note(run)}", run.level
                ),
                notes=notes,
            ),
            replace(blocks.table(tests, about_tests), notes=row_notes(result.tests)),
        ]

    def selection() -> list[Block]:
        result = run.corrections.result()
        cuts = sorted({*result.selection.steps, 0.005, 0.025, 0.05, 0.5})
        plain: Any = result.fits[UNCORRECTED_BAYES] if data.imputed.any() else run.fit
        draw = partial(plots.p_value_counts, plain, replace(result.selection, steps=cuts))
        counts = blocks.wide_figure(draw, "Observed counts of p-values, and those predicted without selection.", 3.0)
        fitted: Any = run.correction.found
        if not isinstance(fitted, BiasAverage):
            fitted = result.fits.get(SEARCH_SELECTION) or result.fits.get(CLASSICAL_SELECTION)
        if fitted is None:
            return [counts]
        if isinstance(fitted, BiasAverage):
            caption = "The relative probability of being reported, averaged over the models."
        else:
            mechanism = steps.MECHANISM_DESCRIPTIONS[fitted.selection.mechanism]
            caption = f"The fitted selection weights, assuming that {mechanism}."
        return [blocks.figure(partial(plots.weight_function, fitted), caption, 3.0), counts]

    yield "The corrected estimate", corrected
    yield "The average", average
    if not data.link:
        yield "The selection plots", selection
    yield "The corrections", corrections
    funnel = "The funnel plot, with PET and PEESE under precision weights."
    funnel += "" if data.link else " Shading marks two-sided significance."
    if run.design.has_moderators:
        funnel += " Unlike the table above, its curves and filled points ignore the moderators."
    if asymmetry_notices(data):
        funnel += f" {BUILT_IN}"
    yield "The funnel plot", partial(blocks.figure, partial(plots.funnel, data, direction), funnel, 4.6)
    yield (
        "Begg's plot",
        partial(blocks.figure, partial(plots.begg, data), "Begg's plot. Without bias there is no trend.", 3.2),
    )
