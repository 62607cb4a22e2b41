"""The report's section on moderators."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import pandas as pd
from pandas.api.types import is_numeric_dtype

from bayes2sre import plots
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.errors import (
    caught_notices,
)
from bayes2sre.plots.style import height_for
from bayes2sre.report import blocks
from bayes2sre.report.analyses import ALL_TOGETHER, Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.report.notices import new_notices, scale_note
from bayes2sre.results.fit import summary_table
from bayes2sre.text.labels import readable
from bayes2sre.text.phrases import joined
from bayes2sre.text.rounding import percent

_MAX_MODERATOR_PLOTS, _MAX_NAMED, _MAX_NARROW_CATEGORIES = 6, 5, 4


def moderators(run: Analyses) -> Iterator[Part]:
    """The section on the moderators: inclusion probabilities, joint tests, marginal means and plots."""
    if not run.full_design.has_moderators:
        return
    terms, columns = (
        [term for term in run.full_design.term_list if term.name != INTERCEPT and not term.is_offset],
        moderators_of(run.full_design),
    )

    def inclusion() -> list[Block]:
        if (fit := run.subsets.result()) is None:
            return []
        caption = "The best subsets of moderators, with each moderator's inclusion probability."
        return [
            blocks.text(fit.conclusion),
            blocks.wide_figure(partial(plots.inclusion, fit), caption, height_for(len(fit._internals.inference.space))),
            blocks.table(
                summary_table(fit),
                "Inclusion probabilities, and coefficients averaged over the subsets.",
                run.level,
            ),
            blocks.warning_box(new_notices(run, fit)),
        ]

    def coefficients() -> list[Block]:
        table = summary_table(run.regression.result()).loc[list(run.full_design.estimated)]
        caption = f"The coefficients of the model with every moderator.{scale_note(run)}"
        if run.data.link:
            caption += (
                " They are in logs, with the percentage change in the value for one unit of each moderator. The "
                "coefficient of a logged moderator is an elasticity."
            )
        return [blocks.table(table.rename_axis("coefficient"), caption, run.level)]

    def tests() -> Block:
        caption = (
            "Joint tests in the model with every moderator, each with its interactions. p is the posterior probability "
            "outside the credible region that just reaches no effect."
        )
        return blocks.table(run.term_tests.result(), caption)

    def means() -> list[Block]:
        fit = run.regression.result()
        with caught_notices() as notices:
            parts = [fit.marginal_means(name, level=run.level) for name in columns]
        named = [part.rename(lambda value, name=part.index.name: f"{name} = {_short(value)}") for part in parts]
        if not named:
            return []
        table = pd.concat(named).filter(regex="^(?!.*prediction_|probability_positive)")
        return [
            blocks.table(table.rename_axis(""), "Marginal means, with the other moderators averaged.", run.level),
            blocks.warning_box(notices),
        ]

    def plot(column: str) -> Block:
        caption = f"The mean effect by {column}, with any other moderators averaged."
        draw, values = partial(plots.moderator, run.regression.result(), column), run.data.frame[column]
        crowded = not is_numeric_dtype(values) and values.nunique() > _MAX_NARROW_CATEGORIES
        return (blocks.wide_figure if crowded else blocks.figure)(draw, caption, 3.8)

    if terms:
        yield "The moderators that matter", lambda: blocks.text(which_matter(run))
        yield "The coefficients", coefficients
        yield "The joint tests", tests
    yield "The inclusion probabilities", inclusion
    yield "The marginal means", means
    plotted = list(columns)
    if subsets := run.subsets.found:  # Among many moderators, only the probable ones are plotted.
        probabilities = subsets.inclusion["probability"].sort_values(ascending=False, kind="stable")
        sources = {term.name: sorted(term.sources) for term in terms}
        probable = probabilities.index[probabilities > 0.5]
        plotted = [name for term in probable for name in sources[term] if name in columns]
    for column in list(dict.fromkeys(plotted))[:_MAX_MODERATOR_PLOTS]:
        yield f"The plot of {column}", partial(plot, column)
    yield "The regression's warnings", lambda: blocks.warning_box(new_notices(run, run.regression.found))


def which_matter(run: Analyses) -> str:
    """A sentence on which terms the joint tests of the full model find to matter."""
    tests = run.term_tests.result()
    assert tests is not None
    p = tests["p"].drop(ALL_TOGETHER, errors="ignore").rename(readable)
    matters = p < 1 - run.level
    clear, unclear = list(p[matters].sort_values(kind="stable").index), list(p.index[~matters])
    level, given = f"at the {percent(run.level)} level", ", given the others" if len(p) > 1 else ""
    if not clear:
        return f"No moderator clearly matters {level}{given}, though the data may be too few to show it."
    rest = joined(unclear) if len(unclear) <= _MAX_NAMED else f"the other {len(unclear)}"
    verb = "matter" if len(clear) > 1 else "matters"
    return f"Of the moderators, {joined(clear)} clearly {verb} {level}{given}" + (
        f"; {rest} {'do' if len(unclear) > 1 else 'does'} not." if unclear else "."
    )


def _short(value: object) -> str:
    """A moderator's value as a short label."""
    return f"{value:.6g}" if isinstance(value, float) else label_text(value)
