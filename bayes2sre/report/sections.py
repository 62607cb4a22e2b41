"""What the report says after its opening. A part that fails says so, and the rest go on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd

from bayes2sre.analysis.comparison import compare
from bayes2sre.bayes.fit.misfit import DOES_NOT_FIT
from bayes2sre.bayes.fit.result import CENTRE
from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.bias.average.view import AverageView
from bayes2sre.bias.overview import row_notes
from bayes2sre.catalogue import CLASSICAL_SELECTION, SEARCH_SELECTION
from bayes2sre.core import steps
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.data.metadata import describe_data, transform_of, with_original_scale
from bayes2sre.errors import caught_notices
from bayes2sre.report import blocks, plots
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.analysis_plots import MOST_INFLUENTIAL
from bayes2sre.report.blocks import Block, Part
from bayes2sre.report.fit_plots import forest_panels
from bayes2sre.report.style import WIDTH, height_for
from bayes2sre.results.printable import POOLED, pooled_name_of
from bayes2sre.results.view import FitView

_MOST_MODERATOR_PLOTS = 6
_MOST_FOREST_STUDIES = 2000


def _scale_note(run: Analyses) -> str:
    """A sentence to add where figures are on the scale of the analysis, and the first screen's are not."""
    transform = transform_of(run.data)
    return f" The estimates here are {transform.analysed_as}." if transform else ""


def cautions(run: Analyses) -> Iterator[Part]:
    def gathered() -> Block:
        texts = [*run.fit.warnings, *(moments.warnings if (moments := run.get("moments")) else ())]
        said = texts + steps.direction_caution(run.choices.bias.direction, run.data.estimates) * (
            not run.choices.directed
        )
        texts += [f"In the correction: {text}" for text in _own_warnings(run, "average") if text not in said]
        if (check := run.get("check")) is not None:
            texts += [text for text in check.warnings if text not in run.given.warnings and run.fit is run.given]
        return Block(
            "warnings",
            list(dict.fromkeys([*texts, *map(str, BayesView(run.fit).misfit.notices(BayesView(run.fit).description))])),
        )

    yield "The warnings", gathered


def _own_warnings(run: Analyses, *names: str) -> list[str]:
    """Misfit is said once, of the main fit."""
    results = filter(None, map(run.get, names))
    texts = (text for result in results for text in result.warnings if text not in run.fit.warnings)
    return list(dict.fromkeys(text for text in texts if DOES_NOT_FIT not in text))


def data_as_read(run: Analyses) -> Iterator[Part]:
    data = run.data

    def overview() -> Block:
        columns = {
            "estimate": data.estimates,
            "standard error": data.standard_errors,
            "estimates a study": run.design.sizes,
        }
        quantiles = {name: pd.Series(values).quantile([0, 0.25, 0.5, 0.75, 1]) for name, values in columns.items()}
        table = pd.DataFrame(quantiles).T.set_axis(["least", "25%", "median", "75%", "most"], axis=1)
        return blocks.table(table.rename_axis(""), f"The rows that were used.{_scale_note(run)}")

    dropped = f"Rows left out as missing or invalid: {', '.join(map(str, data.dropped_rows)) or 'none'}."
    yield "The description", lambda: Block("list", [*describe_data(data), dropped])
    yield "The overview", overview


def model_check(run: Analyses) -> Iterator[Part]:
    def tests() -> Block:
        table = BayesView(run.given).misfit.table
        table = table.assign(studies=[", ".join(map(str, names)) for names in table["studies"]])
        return blocks.table(
            table, f"Tests of the {'model that was asked for' if run.choices.named else 'default model'}."
        )

    def ranking() -> list[Block]:
        if (check := run["check"]) is None:
            return []
        table = with_original_scale(check._models(), run.data)
        caption = "The answer under each model, and how much worse than the best it predicts a study left out."
        return [
            blocks.text(check.conclusion + _scale_note(run)),
            blocks.table(table, caption, run.level),
            Block("notes", check.comparison.notes),
        ]

    yield "The check of the model", ranking
    yield "The tests of misfit", tests
    residuals = "Residuals of the {} model. One that fits keeps them near the line."
    for name, fit in [("default", run.given)] * (run.fit is not run.given) + [("chosen", run.fit)]:
        yield (
            f"The {name} model's residuals",
            partial(blocks.figure, partial(plots.misfit, fit), residuals.format(name)),
        )


def moments_against_bayes(run: Analyses) -> Iterator[Part]:
    fit, moments = run.fit, run.get("moments")

    def side_by_side() -> list[Block]:
        comparison = compare({"moments": run["moments"], "Bayesian": fit}, loo=False)
        caption = f"The pooled figure, and the range of true effects in a new study.{_scale_note(run)}"
        return [
            *[blocks.text(CENTRE)] * BayesView(fit).description.has_heavy_tails,
            blocks.table(with_original_scale(comparison.pooled(run.level), run.data), caption, run.level),
            blocks.table(comparison._side_by_side(), "Every parameter, with its standard error or posterior sd."),
        ]

    yield "The comparison", side_by_side
    draw = partial(plots.posterior, fit, POOLED, moments)
    yield "The posterior plot", partial(blocks.figure, draw, f"The posterior of the {pooled_name_of(fit)}.", 2.6)


def heterogeneity(run: Analyses) -> Iterator[Part]:
    fit, moments = run.fit, run.get("moments")

    def forest() -> list[Block]:
        panels = forest_panels(fit, moments)
        caption = "Each study's effect is shrunk towards the rest, the more so the less precise the study."
        captions = [
            f"Part {number + 1} of {len(panels)}. " * (len(panels) > 1) + caption for number in range(len(panels))
        ]
        return [blocks.figure(draw, words, height) for (draw, height), words in zip(panels, captions, strict=True)]

    def level_table(name: str) -> Block:
        table = fit.level_effects(name, run.level).drop(columns=["deviation", "deviation_se"])
        table = with_original_scale(table, run.data)
        return blocks.table(table, f"The shrunken mean for each value of {name}.", run.level)

    shares = "Where the variance of a typical estimate comes from."
    yield "The shares of variance", lambda: blocks.table(fit.variance_shares(run.level), shares, run.level)
    for name in (name for name in BayesView(fit).description.scalars if name.startswith("sigma") or name == "rho"):
        draw = partial(plots.posterior, fit, name, moments)
        yield f"The plot of {name}", partial(blocks.figure, draw, f"The posterior of {name}.", 2.3)
    for level in run.design.levels:
        yield f"The effects of {level.name}", partial(level_table, level.name)
    if fit.data.n_groups <= _MOST_FOREST_STUDIES:
        yield "The forest plot", forest


def bias(run: Analyses) -> Iterator[Part]:
    data, direction = run.data, run.choices.bias.direction

    def average() -> list[Block]:
        if (fit := run["average"]) is None:
            return []
        caption = "The z-statistics, against those that the average predicts with its bias and without it."
        return [
            blocks.text(fit.conclusion + _scale_note(run)),
            blocks.figure(partial(plots.z_statistics, fit), caption),
            blocks.table(
                with_original_scale(AverageView(fit).model_table(), data),
                "The models in the average, with the answer under each.",
                run.level,
            ),
        ]

    def corrections() -> list[Block]:
        result = run["corrections"]
        story = "Each assumes its own story of how results go missing."
        story += " They are the usual ones, which do not use the model that the check chose." * (
            run.fit is not run.given
        )
        height, tests = height_for(result.estimates["estimate"].count()), result.tests.drop(columns="note")
        about_tests = "Tests. One that ignores dependence overstates the evidence when studies have several estimates."
        return [
            blocks.text(f"{result._range} {story}{_scale_note(run)}"),
            blocks.figure(partial(plots.estimators, result), "Corrected and uncorrected means.", height),
            replace(
                blocks.table(result._by_family(), "The same, in figures.", run.level), notes=row_notes(result.estimates)
            ),
            replace(blocks.table(tests, about_tests), notes=row_notes(result.tests)),
        ]

    def selection() -> list[Block]:
        result = run["corrections"]
        cuts = sorted({*result.selection.steps, 0.005, 0.025, 0.05, 0.5})
        draw = partial(plots.p_value_counts, run.fit, replace(result.selection, steps=cuts))
        counts = blocks.figure(draw, "Counts of p-values, against the model without selection.", 3.0)
        if fitted := run.get("average"):
            caption = "The chance of being reported, averaged over the models."
        elif fitted := result.fits.get(SEARCH_SELECTION) or result.fits.get(CLASSICAL_SELECTION):
            caption = f"The fitted weights, supposing that {steps.STORIES[fitted.selection.mechanism]}."
        else:
            return [counts]
        return [blocks.figure(partial(plots.weight_function, fitted), caption, 3.0), counts]

    yield "The average", average
    yield "The selection plots", selection
    yield "The corrections", corrections
    funnel = "The funnel. Shading marks two-sided significance."
    funnel += " Unlike the table above, its curves and filled points ignore the moderators." * run.design.has_moderators
    yield "The funnel plot", partial(blocks.figure, partial(plots.funnel, data, direction), funnel, 4.6)
    yield (
        "Begg's plot",
        partial(blocks.figure, partial(plots.begg, data), "Begg's plot. Without bias there is no trend.", 3.2),
    )


def moderators(run: Analyses) -> Iterator[Part]:
    if not run.whole.has_moderators:
        return
    terms, columns = [term for term in run.whole.term_list if term.name != INTERCEPT], moderators_of(run.whole)

    def inclusion() -> list[Block]:
        if (fit := run["subsets"]) is None:
            return []
        caption = "The best subsets of moderators, with each one's probability of being in."
        return [
            blocks.text(fit.conclusion),
            blocks.figure(partial(plots.inclusion, fit), caption, height_for(len(fit._space))),
            blocks.table(
                FitView(fit).table(), "Inclusion probabilities, and coefficients averaged over the subsets.", run.level
            ),
            Block("warnings", _own_warnings(run, "subsets")),
        ]

    def tests() -> Block:
        # A term is tested with the interactions that it is part of.
        sets = {term.name: [other.name for other in terms if term.factors <= other.factors] for term in terms}
        sets |= {"all together": [term.name for term in terms]} if len(terms) > 1 else {}
        table = pd.DataFrame(
            [run["regression"].test(names) for names in sets.values()], pd.Index(list(sets), name="term")
        )
        caption = (
            "Joint tests in the model with every moderator, each with its interactions. p is the posterior probability "
            "outside the credible region that just reaches no effect."
        )
        return blocks.table(table, caption)

    def means() -> list[Block]:
        fit = run["regression"]
        with caught_notices() as notices:
            parts = [fit.marginal_means(name, level=run.level) for name in columns]
        named = [part.rename(lambda value, name=part.index.name: f"{name} = {_short(value)}") for part in parts]
        if not named:
            return []
        table = pd.concat(named).drop(columns=["prediction_lower", "prediction_upper", "probability_positive"])
        return [
            blocks.table(table.rename_axis(""), "Marginal means, with the other moderators averaged.", run.level),
            Block("warnings", list(map(str, notices))),
        ]

    def plot(column: str) -> Block:
        caption = f"The mean effect by {column}, with any other moderators averaged."
        return blocks.figure(partial(plots.moderator, run["regression"], column), caption)

    yield "The inclusion probabilities", inclusion
    yield "The joint tests", tests
    yield "The marginal means", means
    if subsets := run.get("subsets"):
        chances = subsets.inclusion["probability"].sort_values(ascending=False, kind="stable")
        sources = {term.name: sorted(term.sources) for term in terms}
        columns_shown = [name for term in chances.index[chances > 0.5] for name in sources[term] if name in columns]
    for column in list(dict.fromkeys(columns_shown if subsets else columns))[:_MOST_MODERATOR_PLOTS]:
        yield f"The plot of {column}", partial(plot, column)
    yield "The regression's warnings", lambda: Block("warnings", _own_warnings(run, "regression"))


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else label_text(value)


def sensitivity(run: Analyses) -> Iterator[Part]:
    def to_rho() -> list[Block]:
        if (result := run["rho"]) is None:
            return [blocks.text("With one estimate a study, the correlation rho plays no part.")]
        assumed, (low, high) = run.model.rho, result.rho_posterior[["lower", "upper"]]
        words = ["A study's estimates share sampling error, with a correlation rho that is rarely reported."]
        words += [f"This report assumes that it is {assumed:g}."] if isinstance(assumed, int | float) else []
        words.append(result.learned)
        if isinstance(assumed, float) and assumed > 0 and not low <= assumed <= high:
            words.append("That is at odds with the assumption, so consider estimating rho.")
        caption = "The Bayesian fit at each ρ."
        caption += " A difference in log evidence of 2 or more is worth noting." * (result.evidence is not None)
        return [
            blocks.text(" ".join([*words, result.conclusion]) + _scale_note(run)),
            blocks.figure(partial(plots.rho_sensitivity, result), "The answer at each assumed ρ."),
            blocks.table(result.wide().rename("{:g}".format), caption, run.level),
        ]

    def to_priors() -> list[Block]:
        result = run["priors"]
        scaling = "ArviZ's power-scaling. A prior value above 0.05 is a concern; a high likelihood value is not."
        return [
            blocks.text(result.conclusion + _scale_note(run)),
            blocks.table(
                result.table.rename("× {:g}".format), "The answer under narrower and wider priors.", run.level
            ),
            blocks.table(result.power_scaling, scaling),
        ]

    def to_studies() -> list[Block]:
        if (result := run["influence"]) is None:
            return []
        height = height_for(min(MOST_INFLUENTIAL, run.data.n_groups))
        return [
            blocks.text(result.conclusion + _scale_note(run)),
            blocks.figure(partial(plots.influence, result), "The most influential studies.", height),
        ]

    yield "The sensitivity to rho", to_rho
    yield "The sensitivity to the priors", to_priors
    yield "The influence of single studies", to_studies
    yield "The refits' warnings", lambda: Block("warnings", _own_warnings(run, "rho", "priors", "influence"))


def diagnostics(run: Analyses) -> Iterator[Part]:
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
        fits = {"Main fit": fit, "Correction for bias": run.get("average"), "Subsets of moderators": run.get("subsets")}
        fits |= result.fits if (result := run.get("corrections")) else {}
        sampled = {
            name: each for name, each in fits.items() if each is fit or getattr(each, "engine", "exact") != "exact"
        }
        return Block("list", [f"{name}: {BayesView(each).computation()[0]}." for name, each in sampled.items()])

    yield "The computation", computations
    if BayesView(fit).engine.is_hamiltonian:
        rule = "R-hat should be below 1.01, and ESS above 400."
        yield "The convergence table", lambda: blocks.table(fit.diagnostics.head(20), rule)
        yield "The trace plot", partial(from_arviz, "trace", "Traces. The chains should overlap, without drift.")
        yield "The rank plot", partial(from_arviz, "rank", "Ranks. The chains should look alike.")
    predictive = "The distribution of the estimates (dark), against data sets simulated from the fit (light)."
    yield "The predictive check", partial(from_arviz, "predictive", predictive)
