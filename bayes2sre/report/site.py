"""The parts of a report that are about a policy site: the value there, and the errors of such transfers."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from bayes2sre import plots
from bayes2sre.analysis.transfer import in_percent
from bayes2sre.bias.cautions import about_proportions
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.data.metadata import has_errors
from bayes2sre.errors import caught_notices
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.report.opening_checks import MainEstimate
from bayes2sre.results.fit import Fit
from bayes2sre.results.link import median_of
from bayes2sre.results.questions import PREDICTION_COLUMNS
from bayes2sre.text.phrases import joined
from bayes2sre.text.rounding import percent, prediction_range, with_interval


def value_at_site(run: Analyses) -> list[Block]:
    """The report's first sentences, if it has a site. They are corrected if the correction has all the moderators."""
    if (site := run.site) is None:
        return []
    main, fit, correction = MainEstimate(run), run.regression.result(), run.correction.found

    def at_site(source: Fit) -> tuple[Any, pd.Series]:
        row: Any = source.scenario(site.values, run.level)
        return row, main.on_original_scale(row[PREDICTION_COLUMNS]) if main.transform else row

    with caught_notices() as doubts:
        row, shown = at_site(fit)
    state, uncorrected = ", not corrected for publication bias" if has_errors(run.data) else "", ""
    if correction and run.correction_shares_design and not (run.omits_moderators or about_proportions(run.data)):
        state, uncorrected = ", corrected for publication bias", f"Without the correction it is {with_interval(shown)}."
        row, shown = at_site(correction)
    setting = joined([f"{name} = {label_text(value)}" for name, value in site.values.items()])
    place = f"At {site.name}, with {setting}" if site.name else f"At a site with {setting}"
    subject = (
        f"{'central' if fit._internals.gives_centre else 'mean'} {main.transform.noun if main.transform else 'value'}"
    )
    words = [uncorrected]
    if run.data.link:
        words.append(f"The median there is {with_interval(median_of(row))}.")
    words.append(f"A new study there has a {percent(run.level)} prediction interval of {prediction_range(shown)}.")
    if averaged := [name for name in moderators_of(run.full_design) if name not in site.values]:
        words.append(f"These figures average over {joined(averaged)}.")
    if transfer := run.transfer.found:
        words.append(transfer.conclusion)
    return [
        Block("lead", f"{place}, the {subject} is {with_interval(shown, run.level)}{state}."),
        *(blocks.alert(str(doubt)) for doubt in doubts),
        blocks.text(" ".join(filter(None, words))),
    ]


def transfer_errors(run: Analyses) -> Iterator[Part]:
    """The section on how well the other studies predict each one."""

    def errors() -> list[Block]:
        if (result := run.transfer.result()) is None:
            return []
        caption = (
            "Each study was left out in turn, and its estimates were predicted by restricted maximum likelihood, with "
            "the moderators and without. The error is the distance from an estimate, as a share of it. The higher "
            "curve is the better."
        )
        return [
            blocks.figure(partial(plots.transfer_error, result), caption),
            blocks.table(
                in_percent(result).rename_axis(""), "The errors, and the coverage of the prediction intervals."
            ),
            blocks.warning_box(result._internals.notices),
        ]

    yield "The transfer errors", errors
