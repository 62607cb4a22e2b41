"""The report's sections on the data and the main fit. Each yields its parts, so that a failure stops no other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from bayes2sre import plots
from bayes2sre.analysis.check import misfit_legend, misfit_table, model_table
from bayes2sre.analysis.comparison import compare, parameter_table
from bayes2sre.bayes.fit.result import CENTRE, BayesFit
from bayes2sre.data.error_growth import growth_notices
from bayes2sre.data.formulas.slopes import correlation_names
from bayes2sre.data.metadata import as_reported, describe_data, has_errors, with_original_scale
from bayes2sre.errors import not_among
from bayes2sre.plots.forest_plot import forest_panels
from bayes2sre.plots.misfit_plot import predictive
from bayes2sre.plots.style import WIDTH
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.report.notices import new_notices, scale_note
from bayes2sre.results.fit import Fit
from bayes2sre.results.internals import POOLED

_MAX_FOREST_STUDIES, _MAX_CORRELATIONS = 2000, 6
_MAX_LEVEL_ROWS = 100
"""A level nested in studies can have thousands of values, which would fill dozens of printed pages."""


def data_as_read(run: Analyses) -> Iterator[Part]:
    """The section on the columns and rows that were used."""
    data = run.data

    def overview() -> Block:
        y, se = as_reported(data)
        columns = {"estimate": y, "standard error": se, "estimates per study": run.design.sizes}
        if not has_errors(data):
            del columns["standard error"]
        quantiles = {name: pd.Series(values).quantile([0, 0.25, 0.5, 0.75, 1]) for name, values in columns.items()}
        table = pd.DataFrame(quantiles).T.set_axis(["min", "25%", "median", "75%", "max"], axis=1)
        return blocks.table(table.rename_axis(""), f"The rows that were used.{scale_note(run)}")

    dropped = f"Rows left out as missing or invalid: {', '.join(map(str, data.dropped_rows)) or 'none'}."
    yield "The description", lambda: Block("list", [*describe_data(data), dropped])
    yield "The overview", overview


def model_check(run: Analyses) -> Iterator[Part]:
    """The section on the ranking of the models, the tests for misfit, and the residuals."""

    def tests() -> Block:
        model = "model that was asked for" if run.choices.model_was_given else "default model"
        return blocks.table(misfit_table(run.initial_fit), f"Tests for misfit of the {model}.")

    def ranking() -> list[Block]:
        if (check := run.check.result()) is None:
            return []
        table = with_original_scale(model_table(check), run.data)
        caption = (
            "The pooled estimate under each model, and its expected log predictive density (elpd) in "
            "leave-one-study-out cross-validation."
        )
        return [
            blocks.text(check.conclusion + scale_note(run)),
            blocks.table(table, caption, run.level),
            Block("notes", check.comparison.notes),
        ]

    def remaining() -> Block:
        found, description = run.fit._internals.misfit, run.fit._internals.description
        misfit = found.notices_after_check(description) if run.check.found else found.notices(description)
        misfit = not_among(misfit, growth_notices(run.data))  # That one is on the first screen.
        return blocks.warning_box([*misfit, *new_notices(run, run.check.found)])

    yield "The check of the model", ranking
    yield "The misfit of the chosen model", remaining
    yield "The tests of misfit", tests
    yield "The key to the tests", lambda: Block("notes", misfit_legend(run.initial_fit))
    fits = {"chosen": run.fit} if run.fit is run.initial_fit else {"default": run.initial_fit, "chosen": run.fit}
    for name, fit in fits.items():
        caption = f"Residuals of the {name} model. If it fits, they lie near the line."
        yield f"The {name} model's residuals", partial(blocks.figure, partial(plots.misfit, fit), caption)


def moments_and_bayes(run: Analyses) -> Iterator[Part]:
    """The section that sets the moment estimates beside the Bayesian ones."""
    fit, moments = run.fit, run.moments.found

    def side_by_side() -> list[Block]:
        comparison = compare({"moments": run.moments.result(), "Bayesian": fit}, loo=False)
        caption = "The pooled estimate, and the prediction interval for a new study's true effect." + scale_note(run)
        logs = " in logs" if run.data.link else ""
        about_centre = [blocks.text(CENTRE)] if fit._internals.gives_centre else []
        return [
            *about_centre,
            blocks.table(with_original_scale(comparison.pooled(run.level), run.data), caption, run.level),
            blocks.table(
                parameter_table(comparison), f"Every parameter{logs}, with its standard error or posterior sd."
            ),
        ]

    yield "The comparison", side_by_side
    yield "The moment fit's warnings", lambda: blocks.warning_box(new_notices(run, moments))
    draw = partial(plots.posterior, fit, POOLED, moments)
    yield "The posterior plot", partial(blocks.figure, draw, f"The posterior of the {fit._internals.pooled_name}.", 2.6)


def level_table(fit: Any, name: str, level: float) -> Block:
    """The shrunken means of an additional random effect. Of very many, only the lowest and highest are shown."""
    table = fit.level_effects(name, level).drop(columns=["deviation", "deviation_se"])
    noun = "median" if fit.data.link else "mean"
    caption, notes = f"The shrunken {noun} for each value of {name}.", []
    if len(table) > _MAX_LEVEL_ROWS:
        half = _MAX_LEVEL_ROWS // 2
        caption = f"The {half} lowest and {half} highest shrunken {noun}s among the {len(table):,} values of {name}."
        notes = [f"In Python, fit.level_effects({name!r}) gives all of them."]
        table = table.sort_values("estimate", kind="stable")
        table = pd.concat([table.head(half), table.tail(half)])
    return replace(blocks.table(with_original_scale(table, fit.data), caption, level), notes=notes)


def heterogeneity(run: Analyses) -> Iterator[Part]:
    """The section on the variance components, the effects of any additional levels, and the forest plot."""
    fit, lighter, moments = run.fit, run.lighter_fit, run.moments.found

    def forest() -> list[Block]:
        panels = forest_panels(lighter, moments)
        caption = "Each study's effect is shrunk towards the rest, the more so the less precise the study."
        return [
            blocks.wide_figure(draw, (f"Part {number} of {len(panels)}. " if len(panels) > 1 else "") + caption, height)
            for number, (draw, height) in enumerate(panels, 1)
        ]

    shares = "Where the variance of a typical estimate comes from."
    yield "The shares of variance", lambda: blocks.table(lighter.variance_shares(run.level), shares, run.level)
    description = fit._internals.description
    correlations = correlation_names(run.design.slopes.names) if run.design.slopes else {}
    for name in [*description.sds, *list(correlations)[:_MAX_CORRELATIONS], *description.correlation.priors]:
        draw = partial(plots.posterior, fit, name, moments)
        yield f"The plot of {name}", partial(blocks.figure, draw, f"The posterior of {name}.", 2.3)
    for level in run.design.levels:
        yield f"The effects of {level.name}", partial(level_table, fit, level.name, run.level)
    if fit.data.n_groups <= _MAX_FOREST_STUDIES:
        yield "The forest plot", forest


def diagnostics(run: Analyses) -> Iterator[Part]:
    """The section on how each posterior was computed, with convergence and predictive checks."""
    fit = run.fit

    def from_arviz(kind: str, caption: str) -> Block:
        from matplotlib import pyplot

        canvas = plots.arviz_check(fit, kind)
        try:
            rows = len({ax.get_subplotspec().rowspan.start for ax in canvas.axes})  # type: ignore[union-attr]
            canvas.set_size_inches(WIDTH, 3.2 if rows == 1 else 1.9 * rows)
            return blocks.whole_figure(canvas, caption)
        finally:
            pyplot.close(canvas)

    def computations() -> Block:
        others: dict[str, Fit | None] = {
            "Correction for bias": run.correction.found,
            "Subsets of moderators": run.subsets.found,
        }
        if corrections := run.corrections.found:
            others |= corrections.fits
        internals_by_name = {name: other._internals for name, other in others.items() if isinstance(other, BayesFit)}
        internals_by_name = {"Main fit": fit._internals} | {
            name: internals for name, internals in internals_by_name.items() if not internals.engine.is_exact
        }
        return Block(
            "list", [f"{name}: {internals.computation()[0]}." for name, internals in internals_by_name.items()]
        )

    yield "The account of the computation", computations
    if fit._internals.engine.is_hamiltonian:
        rule = "R-hat should be below 1.01, and the effective sample size (ESS) above 400."
        yield "The convergence table", lambda: blocks.table(fit.diagnostics.head(20), rule)
        yield "The trace plot", partial(from_arviz, "trace", "Trace plots. The chains should overlap, without drift.")
        yield "The rank plot", partial(from_arviz, "rank", "Rank plots. The chains should look alike.")
    caption = "The distribution of the estimates, against data sets simulated from the fit."
    yield "The predictive check", partial(blocks.figure, partial(predictive, fit), caption, 3.2)
