"""The report's sections after its opening. Each yields its parts, so that one that fails stops no other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from bayes2sre.analysis.check import misfit_legend, misfit_table, model_table
from bayes2sre.analysis.comparison import compare, parameter_table
from bayes2sre.bayes.fit.result import CENTRE, BayesFit
from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.average.view import AverageView
from bayes2sre.bias.correction.result import ratio_sentences
from bayes2sre.bias.overview import estimates_by_family, range_sentence, row_notes
from bayes2sre.catalogue import CLASSICAL_SELECTION, SEARCH_SELECTION
from bayes2sre.core import steps
from bayes2sre.core.steps import direction_caution
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.data.metadata import describe_data, transform_of, with_original_scale
from bayes2sre.errors import (
    ConvergenceWarning,
    DataWarning,
    MisfitWarning,
    WarningKind,
    caught_notices,
    kind_of,
    reworded,
)
from bayes2sre.moderators.view import ModeratorView
from bayes2sre.report import blocks, plots
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.analysis_plots import MAX_INFLUENTIAL
from bayes2sre.report.blocks import Block, Part
from bayes2sre.report.fit_plots import forest_panels
from bayes2sre.report.predictive_plot import predictive
from bayes2sre.report.style import WIDTH, height_for
from bayes2sre.results.fit import Fit
from bayes2sre.results.printable import POOLED, Printable, notices_of, pooled_name_of
from bayes2sre.text.advice import option

_MAX_MODERATOR_PLOTS = 6
_MAX_FOREST_STUDIES = 2000
_MAX_LEVEL_ROWS = 100
"""A level nested in studies can have thousands of values, which would fill dozens of printed pages."""


def _scale_note(run: Analyses) -> str:
    """A sentence that names the transformed scale, for figures that are on it when the opening's are not."""
    transform = transform_of(run.data)
    return f" The estimates here are {transform.analysed_as}." if transform else ""


def cautions(run: Analyses) -> Iterator[Part]:
    """The box under the opening, with the warnings that call for action. The rest are in their sections."""

    def gathered() -> Block:
        of_fit = [notice for notice in notices_of(run.fit) if not isinstance(notice, MisfitWarning)]
        return blocks.warning_box([*of_fit, *filter(_calls_for_action, _correction_notices(run))])

    yield "The warnings", gathered


def _calls_for_action(notice: Warning) -> bool:
    """Whether a warning of the correction asks for another run or another input."""
    return isinstance(notice, ConvergenceWarning | DataWarning) or kind_of(notice) == WarningKind.NEEDS_OPTION


def _correction_notices(run: Analyses) -> list[Warning]:
    """The warnings of the corrected estimate that the main fit and the opening have not given."""
    said = [] if run.choices.direction_was_given else direction_caution(run.choices.bias.direction, run.data.estimates)
    notices = (notice for notice in _new_notices(run, run.correction.or_none()) if str(notice) not in said)
    return [reworded(notice, f"In the correction for publication bias: {notice}") for notice in notices]


def _new_notices(run: Analyses, *results: Printable | None) -> list[Warning]:
    """The warnings of these results that the main fit does not have. Misfit is reported for the main fit alone."""
    known = set(run.fit.warnings)
    notices = [notice for result in results if result is not None for notice in notices_of(result)]
    return [notice for notice in notices if str(notice) not in known and not isinstance(notice, MisfitWarning)]


def data_as_read(run: Analyses) -> Iterator[Part]:
    """The section on the columns and rows that were used."""
    data = run.data

    def overview() -> Block:
        columns = {
            "estimate": data.estimates,
            "standard error": data.standard_errors,
            "estimates per study": run.design.sizes,
        }
        quantiles = {name: pd.Series(values).quantile([0, 0.25, 0.5, 0.75, 1]) for name, values in columns.items()}
        table = pd.DataFrame(quantiles).T.set_axis(["min", "25%", "median", "75%", "max"], axis=1)
        return blocks.table(table.rename_axis(""), f"The rows that were used.{_scale_note(run)}")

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
            blocks.text(check.conclusion + _scale_note(run)),
            blocks.table(table, caption, run.level),
            Block("notes", check.comparison.notes),
        ]

    def remaining() -> Block:
        view = BayesView(run.fit)
        misfit = (view.misfit.notices_after_check if run.check.or_none() else view.misfit.notices)(view.description)
        return blocks.warning_box([*misfit, *_new_notices(run, run.check.or_none())])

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
    fit, moments = run.fit, run.moments.or_none()

    def side_by_side() -> list[Block]:
        comparison = compare({"moments": run.moments.result(), "Bayesian": fit}, loo=False)
        caption = "The pooled estimate, and the prediction interval for a new study's true effect." + _scale_note(run)
        about_centre = [blocks.text(CENTRE)] if BayesView(fit).description.has_heavy_tails else []
        return [
            *about_centre,
            blocks.table(with_original_scale(comparison.pooled(run.level), run.data), caption, run.level),
            blocks.table(parameter_table(comparison), "Every parameter, with its standard error or posterior sd."),
        ]

    yield "The comparison", side_by_side
    yield "The moment fit's warnings", lambda: blocks.warning_box(_new_notices(run, moments))
    draw = partial(plots.posterior, fit, POOLED, moments)
    yield "The posterior plot", partial(blocks.figure, draw, f"The posterior of the {pooled_name_of(fit)}.", 2.6)


def level_table(fit: Any, name: str, level: float) -> Block:
    """The shrunken means of an additional random effect. Of very many, only the lowest and highest are shown."""
    table = fit.level_effects(name, level).drop(columns=["deviation", "deviation_se"])
    caption, notes = f"The shrunken mean for each value of {name}.", []
    if len(table) > _MAX_LEVEL_ROWS:
        half = _MAX_LEVEL_ROWS // 2
        caption = f"The {half} lowest and {half} highest shrunken means among the {len(table):,} values of {name}."
        notes = [f"In Python, fit.level_effects({name!r}) gives all of them."]
        table = table.sort_values("estimate", kind="stable")
        table = pd.concat([table.head(half), table.tail(half)])
    return replace(blocks.table(with_original_scale(table, fit.data), caption, level), notes=notes)


def heterogeneity(run: Analyses) -> Iterator[Part]:
    """The section on the variance components, the effects of any additional levels, and the forest plot."""
    fit, lighter, moments = run.fit, run.lighter_fit, run.moments.or_none()

    def forest() -> list[Block]:
        panels = forest_panels(lighter, moments)
        caption = "Each study's effect is shrunk towards the rest, the more so the less precise the study."
        return [
            blocks.figure(draw, f"Part {number} of {len(panels)}. {caption}" if len(panels) > 1 else caption, height)
            for number, (draw, height) in enumerate(panels, 1)
        ]

    shares = "Where the variance of a typical estimate comes from."
    yield "The shares of variance", lambda: blocks.table(lighter.variance_shares(run.level), shares, run.level)
    description = BayesView(fit).description
    for name in [*description.sds, *description.correlation.priors]:
        draw = partial(plots.posterior, fit, name, moments)
        yield f"The plot of {name}", partial(blocks.figure, draw, f"The posterior of {name}.", 2.3)
    for level in run.design.levels:
        yield f"The effects of {level.name}", partial(level_table, fit, level.name, run.level)
    if fit.data.n_groups <= _MAX_FOREST_STUDIES:
        yield "The forest plot", forest


def bias(run: Analyses) -> Iterator[Part]:
    """The section on publication bias: the corrected estimate, the single corrections, the tests and their plots."""
    data, direction = run.data, run.choices.bias.direction

    def corrected() -> list[Block]:
        if (fit := run.correction.result()) is None:
            return []
        caption = "The pooled estimate, from the fewest assumptions about bias to the most."
        return [
            blocks.text(fit.conclusion + _scale_note(run)),
            blocks.warning_box(notice for notice in _correction_notices(run) if not _calls_for_action(notice)),
            replace(blocks.table(fit.assumptions, caption, run.level), notes=ratio_sentences(fit)),
        ]

    def average() -> list[Block]:
        if not isinstance(fit := run.correction.or_none(), BiasAverage):
            return []
        caption = "The observed z-statistics, and those that the model average predicts with and without bias."
        return [
            blocks.figure(partial(plots.z_statistics, fit), caption),
            blocks.table(
                with_original_scale(AverageView(fit).model_table(), data),
                "The models in the average, with the pooled estimate under each.",
                run.level,
            ),
        ]

    def corrections() -> list[Block]:
        result = run.corrections.result()
        caveat = "Each assumes a different mechanism by which results go missing."
        if run.fit is not run.initial_fit:
            caveat += " They are the standard methods, and do not use the model that the check chose."
        height, tests = height_for(result.estimates["estimate"].count()), result.tests.drop(columns="note")
        about_tests = (
            "Tests for publication bias. One that ignores dependence overstates the evidence when studies have "
            "several estimates."
        )
        return [
            blocks.text(f"{range_sentence(result)} {caveat}"),
            blocks.figure(partial(plots.estimators, result), "Corrected and uncorrected means.", height),
            replace(
                blocks.table(
                    estimates_by_family(result), f"The same estimates as a table.{_scale_note(run)}", run.level
                ),
                notes=row_notes(result.estimates),
            ),
            replace(blocks.table(tests, about_tests), notes=row_notes(result.tests)),
        ]

    def selection() -> list[Block]:
        result = run.corrections.result()
        cuts = sorted({*result.selection.steps, 0.005, 0.025, 0.05, 0.5})
        draw = partial(plots.p_value_counts, run.fit, replace(result.selection, steps=cuts))
        counts = blocks.figure(draw, "Observed counts of p-values, and those predicted without selection.", 3.0)
        fitted: Any = run.correction.or_none()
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
    yield "The selection plots", selection
    yield "The corrections", corrections
    funnel = "The funnel plot. Shading marks two-sided significance."
    if run.design.has_moderators:
        funnel += " Unlike the table above, its curves and filled points ignore the moderators."
    yield "The funnel plot", partial(blocks.figure, partial(plots.funnel, data, direction), funnel, 4.6)
    yield (
        "Begg's plot",
        partial(blocks.figure, partial(plots.begg, data), "Begg's plot. Without bias there is no trend.", 3.2),
    )


def moderators(run: Analyses) -> Iterator[Part]:
    """The section on the moderators: inclusion probabilities, joint tests, marginal means and plots."""
    if not run.full_design.has_moderators:
        return
    terms, columns = (
        [term for term in run.full_design.term_list if term.name != INTERCEPT],
        moderators_of(run.full_design),
    )

    def inclusion() -> list[Block]:
        if (fit := run.subsets.result()) is None:
            return []
        caption = "The best subsets of moderators, with each moderator's inclusion probability."
        return [
            blocks.text(fit.conclusion),
            blocks.figure(partial(plots.inclusion, fit), caption, height_for(len(ModeratorView(fit).space))),
            blocks.table(
                ModeratorView(fit).table(),
                "Inclusion probabilities, and coefficients averaged over the subsets.",
                run.level,
            ),
            blocks.warning_box(_new_notices(run, fit)),
        ]

    def tests() -> Block:
        # A term is tested with the interactions that it is part of.
        sets = {term.name: [other.name for other in terms if term.factors <= other.factors] for term in terms}
        if len(terms) > 1:
            sets["all together"] = [term.name for term in terms]
        table = pd.DataFrame(
            [run.regression.result().test(names) for names in sets.values()], pd.Index(list(sets), name="term")
        )
        caption = (
            "Joint tests in the model with every moderator, each with its interactions. p is the posterior probability "
            "outside the credible region that just reaches no effect."
        )
        return blocks.table(table, caption)

    def means() -> list[Block]:
        fit = run.regression.result()
        with caught_notices() as notices:
            parts = [fit.marginal_means(name, level=run.level) for name in columns]
        named = [part.rename(lambda value, name=part.index.name: f"{name} = {_short(value)}") for part in parts]
        if not named:
            return []
        table = pd.concat(named).drop(columns=["prediction_lower", "prediction_upper", "probability_positive"])
        return [
            blocks.table(table.rename_axis(""), "Marginal means, with the other moderators averaged.", run.level),
            blocks.warning_box(notices),
        ]

    def plot(column: str) -> Block:
        caption = f"The mean effect by {column}, with any other moderators averaged."
        return blocks.figure(partial(plots.moderator, run.regression.result(), column), caption)

    yield "The inclusion probabilities", inclusion
    yield "The joint tests", tests
    yield "The marginal means", means
    plotted = list(columns)
    if subsets := run.subsets.or_none():  # Among many moderators, only the probable ones are plotted.
        probabilities = subsets.inclusion["probability"].sort_values(ascending=False, kind="stable")
        sources = {term.name: sorted(term.sources) for term in terms}
        probable = probabilities.index[probabilities > 0.5]
        plotted = [name for term in probable for name in sources[term] if name in columns]
    for column in list(dict.fromkeys(plotted))[:_MAX_MODERATOR_PLOTS]:
        yield f"The plot of {column}", partial(plot, column)
    yield "The regression's warnings", lambda: blocks.warning_box(_new_notices(run, run.regression.or_none()))


def _short(value: object) -> str:
    """A moderator's value as a short label."""
    return f"{value:.6g}" if isinstance(value, float) else label_text(value)


def sensitivity(run: Analyses) -> Iterator[Part]:
    """The section on sensitivity to rho, to the priors and to single studies."""

    def to_rho() -> list[Block]:
        if (result := run.rho.result()) is None or result.rho_posterior is None:
            return [blocks.text("With one estimate per study, the correlation rho plays no part.")]
        assumed, (low, high) = run.model.rho, result.rho_posterior[["lower", "upper"]]
        words = ["The sampling errors of a study's estimates have a correlation, rho, that is rarely reported."]
        if isinstance(assumed, int | float):
            words.append(f"This report assumes that it is {assumed:g}.")
        words.append(result.learned)
        if isinstance(assumed, float) and assumed > 0 and not low <= assumed <= high:
            words.append(f"That is at odds with the assumption, so run this again with {option('rho', 'estimate')}.")
        caption = "The Bayesian fit at each ρ."
        if result.evidence is not None:
            caption += " A difference of 2 or more in log evidence (log marginal likelihood) is worth noting."
        return [
            blocks.text(" ".join([*words, result.conclusion]) + _scale_note(run)),
            blocks.figure(partial(plots.rho_sensitivity, result), "The pooled estimate at each assumed ρ."),
            blocks.table(result.wide().rename("{:g}".format), caption, run.level),
        ]

    def to_priors() -> list[Block]:
        result = run.priors.result()
        scaling = (
            "Each parameter's sensitivity to the prior and to the likelihood, by ArviZ's power-scaling. A sensitivity "
            "to the prior above 0.05 is a concern."
        )
        return [
            blocks.text(result.conclusion + _scale_note(run)),
            blocks.table(
                result.table.rename("× {:g}".format), "The pooled estimate under narrower and wider priors.", run.level
            ),
            *([] if result.power_scaling is None else [blocks.table(result.power_scaling, scaling)]),
        ]

    def to_studies() -> list[Block]:
        if (result := run.influence.result()) is None:
            return []
        height = height_for(min(MAX_INFLUENTIAL, run.data.n_groups))
        return [
            blocks.text(result.conclusion + _scale_note(run)),
            blocks.figure(partial(plots.influence, result), "The most influential studies.", height),
        ]

    def refit_warnings() -> Block:
        return blocks.warning_box(_new_notices(run, run.rho.or_none(), run.priors.or_none(), run.influence.or_none()))

    yield "The sensitivity to rho", to_rho
    yield "The sensitivity to the priors", to_priors
    yield "The influence of single studies", to_studies
    yield "The refits' warnings", refit_warnings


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
            "Correction for bias": run.correction.or_none(),
            "Subsets of moderators": run.subsets.or_none(),
        }
        if corrections := run.corrections.or_none():
            others |= corrections.fits
        views = {name: BayesView(other) for name, other in others.items() if isinstance(other, BayesFit)}
        views = {"Main fit": BayesView(fit)} | {name: view for name, view in views.items() if not view.engine.is_exact}
        return Block("list", [f"{name}: {view.computation()[0]}." for name, view in views.items()])

    yield "The account of the computation", computations
    if BayesView(fit).engine.is_hamiltonian:
        rule = "R-hat should be below 1.01, and the effective sample size (ESS) above 400."
        yield "The convergence table", lambda: blocks.table(fit.diagnostics.head(20), rule)
        yield "The trace plot", partial(from_arviz, "trace", "Trace plots. The chains should overlap, without drift.")
        yield "The rank plot", partial(from_arviz, "rank", "Rank plots. The chains should look alike.")
    caption = "The distribution of the estimates, against data sets simulated from the fit."
    yield "The predictive check", partial(blocks.figure, partial(predictive, fit), caption, 3.2)
