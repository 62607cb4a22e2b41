"""What the report says. Each part is computed once; a part that fails says so, and the rest go on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd
from matplotlib import pyplot

from bayes2sre.analysis.comparison import compare
from bayes2sre.analysis.rho import rho_sensitivity
from bayes2sre.analysis.robustness import influence, prior_sensitivity
from bayes2sre.bayes.fits import ModelOptions
from bayes2sre.bayes.result import CENTRE, BayesFit
from bayes2sre.bias.overview import publication_bias, row_notes
from bayes2sre.catalogue import CLASSICAL_SELECTION, SEARCH_SELECTION
from bayes2sre.core import steps
from bayes2sre.display import number, percent, with_interval
from bayes2sre.errors import Bayes2SREError, counted
from bayes2sre.frequentist.fits import fit_mom
from bayes2sre.report import blocks, plots
from bayes2sre.report.analysis_plots import MOST_INFLUENTIAL
from bayes2sre.report.blocks import Block
from bayes2sre.report.fit_plots import forest_height
from bayes2sre.report.style import WIDTH, height_for
from bayes2sre.results import POOLED

Part = tuple[str, Callable[[], Block | list[Block]]]
_MOST_MODERATOR_PLOTS = 6
_MOST_FOREST_STUDIES = 2000


@dataclass
class Analyses:
    """The main fit, and the further analyses by name. Asking again for one that failed raises its error again."""

    fit: BayesFit
    model: ModelOptions
    bias_options: dict[str, Any]
    results: dict[str, Any] = field(default_factory=dict)

    @property
    def level(self) -> float:
        return self.fit._level

    def table(self, frame: pd.DataFrame, caption: str) -> Block:
        return blocks.table(frame, caption, self.level)

    def __getitem__(self, name: str) -> Any:
        if name not in self.results:
            try:
                self.results[name] = self._run(name)
            except Exception as error:
                self.results[name] = error
        if isinstance(self.results[name], Exception):
            raise self.results[name]
        return self.results[name]

    def get(self, name: str) -> Any:
        """The result, or None if it failed."""
        try:
            return self[name]
        except Exception:  # Its own section reports the failure.
            return None

    def _run(self, name: str) -> Any:
        fit = self.fit
        options: dict[str, Any] = vars(self.model) | asdict(fit._inference.settings) | {"level": self.level}
        del options["selection"]
        if name == "moments":
            return fit_mom(fit.data, fit.formula, **self.model.for_moments)
        if name == "rho":
            del options["rho"]
            return rho_sensitivity(fit.data, fit.formula, **options)
        if name == "bias":
            return publication_bias(fit.data, fit.formula, **options, **self.bias_options)
        return prior_sensitivity(fit, level=self.level) if name == "priors" else influence(fit, level=self.level)


def render(parts: Iterator[Part]) -> list[Block]:
    rendered: list[Block] = []
    for name, make in parts:
        try:
            made = make()
        except Exception as error:
            reason = str(error) if isinstance(error, Bayes2SREError) else f"{type(error).__name__}: {error}"
            made = Block("failure", f"{name} could not be made. {reason}")
        rendered += made if isinstance(made, list) else [made]
    return rendered


def answer(run: Analyses) -> Iterator[Part]:
    fit, pooled = run.fit, run.fit.pooled(run.level)
    studies = counted(fit.data.n_groups, "study", "studies")

    def span(low: str, high: str) -> str:
        return f"{number(pooled[low])} to {number(pooled[high])}"

    def moments() -> Block:
        return blocks.text(
            f"The moment estimator (2SRE) gives {with_interval(run['moments'].pooled(run.level), run.level)}."
        )

    def to_rho() -> Block:
        result, assumed = run["rho"], run.model.rho
        words = [
            "A study's estimates share sampling error, with a correlation rho that is rarely reported.",
            f"The figures above assume that it is {assumed:g}."
            if isinstance(assumed, int | float)
            else "The Bayesian figures above estimate it, and the moment estimator assumes 0.5."
            if isinstance(assumed, str)
            else "The figures above use the value given for each study.",
            result.learned,
        ]
        low, high = result.rho_posterior[["lower", "upper"]]
        if isinstance(assumed, float) and assumed > 0 and not low <= assumed <= high:
            words.append("That is at odds with the assumption, so consider estimating rho.")
        return blocks.text(" ".join([*words, result.conclusion]))

    def bias() -> Block:
        direction = run["bias"].selection.direction
        favoured = (
            "significant results of either sign" if direction == "two-sided" else f"significant {direction} results"
        )
        return blocks.text(
            f"The figures above make no allowance for selective reporting. "
            f"Suppose that {favoured} are favoured. {run['bias'].conclusion}"
        )

    lead = (
        f"Across {counted(len(fit.data), 'estimate')} from {studies}, the Bayesian {fit._pooled_name}"
        f"{fit._design.average_words} is {number(pooled['estimate'])}, with a {percent(run.level)} interval of "
        f"{span('lower', 'upper')}."
    )
    yield "The estimate", lambda: Block("lead", lead)
    if fit._description.has_heavy_tails:
        yield "The centre", lambda: blocks.text(CENTRE)
    reach = span("prediction_lower", "prediction_upper")
    often = "19 times in 20" if run.level == 0.95 else f"{percent(run.level)} of the time"
    new_study = f"A new study's true effect would fall in the range {reach}, {often}."
    yield "The prediction", lambda: blocks.text(new_study)
    yield "The moment estimate", moments
    if fit._description.has_two_levels:
        yield "The sensitivity to rho", to_rho
    else:
        yield (
            "The sensitivity to rho",
            lambda: blocks.text("With one estimate a study, the correlation rho plays no part."),
        )
    yield "The analysis of publication bias", bias
    sources = (source for source in (fit, run.get("moments"), run.get("bias")) if source is not None)
    cautions = list(dict.fromkeys(text for source in sources for text in source.warnings))
    yield "The warnings", lambda: [Block("warnings", cautions)] if cautions else []


def data_as_read(run: Analyses) -> Iterator[Part]:
    data = run.fit.data

    def overview() -> Block:
        columns = {
            "estimate": data.estimates,
            "standard error": data.standard_errors,
            "estimates a study": run.fit._design.sizes,
        }
        quantiles = {name: pd.Series(values).quantile([0, 0.25, 0.5, 0.75, 1]) for name, values in columns.items()}
        table = pd.DataFrame(quantiles).T.set_axis(["least", "25%", "median", "75%", "most"], axis=1)
        return run.table(table.rename_axis(""), "The rows that were used.")

    yield "The description", lambda: Block("list", [*data._describe(), *(data.notices or ["No rows were dropped."])])
    yield "The overview", overview
    if any(" more" in notice for notice in data.notices):
        yield (
            "The dropped rows",
            lambda: blocks.text(f"All rows left out as missing or invalid: {', '.join(map(str, data.dropped_rows))}."),
        )


def moments_against_bayes(run: Analyses) -> Iterator[Part]:
    fit, moments = run.fit, run.get("moments")

    def side_by_side() -> list[Block]:
        comparison = compare({"moments": run["moments"], "Bayesian": fit}, loo=False)
        pooled = run.table(
            comparison.pooled(run.level), "The pooled mean, and the range of true effects in a new study."
        )
        return [
            pooled,
            run.table(comparison._side_by_side(), "Every parameter, with its standard error or posterior sd."),
        ]

    yield "The comparison", side_by_side
    yield (
        "The posterior plot",
        lambda: blocks.figure(partial(plots.posterior, fit, POOLED, moments), "The posterior of the pooled mean.", 2.6),
    )
    terms = fit._design.terms
    columns = list(dict.fromkeys(name for name in (terms.columns.values() if terms else []) if name))
    for column in columns[:_MOST_MODERATOR_PLOTS]:
        caption = f"The mean effect by {column}, with any other moderators averaged."
        yield f"The plot of {column}", partial(blocks.figure, partial(plots.moderator, fit, column), caption)


def heterogeneity(run: Analyses) -> Iterator[Part]:
    fit, moments = run.fit, run.get("moments")
    yield (
        "The shares of variance",
        lambda: run.table(fit.variance_shares(run.level), "Where the variance of a typical estimate comes from."),
    )
    for name in fit._description.scalars:
        draw = partial(plots.posterior, fit, name, moments)
        yield f"The plot of {name}", partial(blocks.figure, draw, f"The posterior of {name}.", 2.3)
    if fit.data.n_groups <= _MOST_FOREST_STUDIES:
        caption = "Each study's effect is shrunk towards the mean, the more so the less precise the study."
        yield "The forest plot", lambda: blocks.figure(partial(plots.forest, fit, moments), caption, forest_height(fit))


def sensitivity(run: Analyses) -> Iterator[Part]:
    def to_rho() -> list[Block]:
        result = run["rho"]
        caption = "The Bayesian fit at each ρ. A difference in log evidence of 2 or more is worth noting."
        figure = blocks.figure(partial(plots.rho_sensitivity, result), "The pooled mean at each assumed ρ.")
        return [
            blocks.text(f"{result.learned} {result.conclusion}"),
            figure,
            run.table(result.wide().rename("{:g}".format), caption),
        ]

    def to_priors() -> list[Block]:
        result = run["priors"]
        scaling = run.table(
            result.power_scaling,
            "ArviZ's power-scaling. A prior value above 0.05 is a concern; a high likelihood value is not.",
        )
        widths = run.table(
            result.table.rename("× {:g}".format), "The pooled mean and the sds under narrower and wider priors."
        )
        return [blocks.text(result.conclusion), widths, scaling]

    def to_studies() -> list[Block]:
        height = height_for(min(MOST_INFLUENTIAL, run.fit.data.n_groups))
        figure = blocks.figure(partial(plots.influence, run["influence"]), "The most influential studies.", height)
        return [blocks.text(run["influence"].conclusion), figure]

    if run.fit._description.has_two_levels:
        yield "The sensitivity to rho", to_rho
    yield "The sensitivity to the priors", to_priors
    yield "The influence of single studies", to_studies
    results = filter(None, map(run.get, ("rho", "priors", "influence")))
    doubts = dict.fromkeys(text for result in results for text in result.warnings if text not in run.fit.warnings)
    yield "The refits' warnings", lambda: Block("warnings", list(doubts))


def bias(run: Analyses) -> Iterator[Part]:
    data, direction = run.fit.data, run.bias_options["direction"]

    def average() -> list[Block]:
        if (fit := run["bias"].average) is None:
            return []
        caption = "The z-statistics, against those that the average predicts with its bias and without it."
        return [
            blocks.text(fit.conclusion),
            run.table(fit._model_table(), "The models in the average, with the pooled mean under each."),
            blocks.figure(partial(plots.z_statistics, fit), caption),
        ]

    def corrections() -> list[Block]:
        result = run["bias"]
        table = result.estimates.dropna(subset="estimate").drop(columns=["note", "family"])
        height, flips = height_for(len(table)), table["sign_flip"]
        return [
            blocks.text(f"{result._range} Each assumes its own story of how results go missing."),
            blocks.figure(partial(plots.estimators, result), "Corrected and uncorrected means.", height),
            run.table(table if flips.any() else table.drop(columns="sign_flip"), "The same, in figures."),
            Block("notes", row_notes(result.estimates)),
            run.table(
                result.tests.drop(columns="note"),
                "Tests. One that ignores dependence overstates the evidence when studies have several estimates.",
            ),
            Block("notes", row_notes(result.tests)),
        ]

    def selection() -> list[Block]:
        fits = run["bias"].fits
        fitted = fits.get(SEARCH_SELECTION) or fits.get(CLASSICAL_SELECTION)
        cuts = sorted({*run["bias"].selection.steps, 0.005, 0.025, 0.05, 0.5})
        draw = partial(plots.p_value_counts, run.fit, replace(run["bias"].selection, steps=cuts))
        counts = blocks.figure(draw, "Counts of p-values, against the model without selection.", 3.0)
        if fitted is None:
            return [counts]
        story = steps.STORIES[fitted.selection.mechanism]
        return [
            blocks.figure(partial(plots.weight_function, fitted), f"The fitted weights, supposing that {story}.", 3.0),
            counts,
        ]

    yield "The average", average
    yield "The corrections", corrections
    funnel = "The funnel. Shading marks two-sided significance."
    if run.fit._design.has_moderators:
        funnel += " Unlike the table above, its curves and filled points ignore the moderators."
    yield "The funnel plot", lambda: blocks.figure(partial(plots.funnel, data, direction), funnel, 4.6)
    yield (
        "Begg's plot",
        lambda: blocks.figure(partial(plots.begg, data), "Begg's plot. Without bias there is no trend.", 3.2),
    )
    yield "The selection plots", selection


def diagnostics(run: Analyses) -> Iterator[Part]:
    fit = run.fit

    def from_arviz(kind: str, caption: str) -> Block:
        canvas = plots.arviz_check(fit, kind)
        try:
            rows = len({ax.get_subplotspec().rowspan.start for ax in canvas.axes})  # type: ignore[union-attr]
            canvas.set_size_inches(WIDTH, 3.2 if rows == 1 else 1.9 * rows)
            return blocks.whole_figure(canvas, caption)
        finally:
            pyplot.close(canvas)

    def other_chains() -> list[Block]:
        fits = run["bias"].fits if run.get("bias") else {}
        sampled = {
            name: other._worst_diagnostics() for name, other in fits.items() if getattr(other, "engine", "") == "nuts"
        }
        table = pd.DataFrame.from_dict(sampled, orient="index").rename_axis("fit")
        names = {"max_r_hat": "largest R-hat", "min_ess_bulk": "least bulk ESS", "min_ess_tail": "least tail ESS"}
        return [run.table(table.rename(columns=names), "Convergence of the sampled corrections.")] if sampled else []

    residuals = "Residuals against those that the model expects. A model that fits keeps them near the line."
    yield "The residuals", lambda: blocks.figure(partial(plots.misfit, fit), residuals)
    yield "The computation", lambda: blocks.text(f"Main fit: {fit._computation()[0]}.")
    if fit.engine == "nuts":
        yield (
            "The convergence table",
            lambda: run.table(fit.diagnostics.head(20), "R-hat should be below 1.01, and ESS above 400."),
        )
        yield "The trace plot", partial(from_arviz, "trace", "Traces. The chains should overlap, without drift.")
        yield "The rank plot", partial(from_arviz, "rank", "Ranks. The chains should look alike.")
    yield "The other fits' convergence", other_chains
    yield (
        "The predictive check",
        partial(
            from_arviz,
            "predictive",
            "The distribution of the estimates (dark), against data sets simulated from the fit (light).",
        ),
    )


def methods(run: Analyses) -> Iterator[Part]:
    yield "The methods", lambda: blocks.text(" ".join(_method_sentences(run)))


def _method_sentences(run: Analyses) -> Iterator[str]:
    fit = run.fit
    grouped = fit._description.has_two_levels
    model = "the three-component model of Newbold et al. (2025), with between-study, within-study and sampling error"
    moderators = f", with the moderators {fit.formula.lstrip('~ ')}" if fit._design.has_moderators else ""
    model = model if grouped else "a random-effects model"
    yield f"We fitted {model}{moderators}, taking the standard errors as known."
    yield f"Assumptions: {fit._assumptions()}."
    yield "The priors were " + "; ".join(f"{name} ~ {words}" for name, words in fit.priors.items()) + "."
    if fit.engine == "exact":
        yield "The posterior was computed by numerical integration, with the coefficients integrated in closed form."
    else:
        settings = fit._inference.settings
        chains = f"{settings.chains} chains of {settings.draws:,} draws, after {settings.tune:,} for tuning"
        yield f"The PyMC model was sampled with nutpie: {chains}."
    yield f"We report posterior means and equal-tailed {percent(run.level)} intervals."
    if run.get("moments"):
        at_rho = " at rho = 0.5" if grouped and isinstance(run.model.rho, str) else ""
        yield f"For comparison we computed the two-stage moment estimator{at_rho}, with CR2 cluster-robust errors."
    varied = {
        "rho": "rho from 0 to 0.9",
        "priors": "priors from a quarter to four times as wide",
        "influence": "each study left out",
    }
    if done := [words for name, words in varied.items() if (grouped or name != "rho") and run.get(name)]:
        yield f"We refitted with {'; with '.join(done)}."
    if (result := run.get("bias")) and result.average:
        yield (
            f"The corrected estimate averages {len(result.average.models)} models of no bias, step-weight selection, "
            "PET and PEESE by their marginal likelihoods."
        )
    if result:
        cuts = ", ".join(f"{step:g}" for step in result.selection.steps)
        yield (
            f"Publication bias was examined in the {result.selection.direction} direction, with selection steps at "
            f"p = {cuts}, by these corrections: {'; '.join(result.corrected.index) or 'none could be run'}."
        )


SECTIONS = {
    "The answer": answer,
    "The data as read": data_as_read,
    "Moments against Bayes": moments_against_bayes,
    "Heterogeneity": heterogeneity,
    "Sensitivity": sensitivity,
    "Publication bias": bias,
    "Diagnostics": diagnostics,
    "Methods": methods,
}
