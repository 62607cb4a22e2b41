"""Plots of a fit: the forest, posteriors, moderators, and estimators side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes2sre.analysis.comparison import Comparison, compare
from bayes2sre.bayes.engines.summaries import summarise_draws
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.pymc.compat import arviz_plot, as_idata
from bayes2sre.bias.overview import BiasAnalysis
from bayes2sre.catalogue import printed_label
from bayes2sre.data.cells.dates import years_of
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.data.formulas.settings import find_moderator, is_categorical
from bayes2sre.data.metadata import as_reported, transform_of
from bayes2sre.errors import DataError, caught_notices, check_choice, emit
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE, GREY, ORANGE, PALE
from bayes2sre.results.fit import Fit, summary_table
from bayes2sre.results.internals import POOLED
from bayes2sre.results.link import median_of
from bayes2sre.results.questions import means_along
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import suggest
from bayes2sre.text.rounding import number, percent

_MAX_LABELLED = 250
"""A forest plot of more studies than this has no names."""
_MAX_PER_PANEL = 50
_MAX_IN_PANELS = 500
"""The report draws a forest plot of more studies than this in one panel."""
_MAX_TRACED_COEFFICIENTS = 4
_MAX_DENSITY_DRAWS = 2000
"""The most draws from which a density is estimated at one point."""


def _require_bayesian(fit: Any, plot: str) -> None:
    if not isinstance(fit, BayesFit):
        raise DataError(f"The {plot} plot needs a Bayesian fit, not {type(fit).__name__}.")


def _forest_height(studies: int) -> float:
    return style.height_for(min(studies, _MAX_LABELLED) + 4)


@documented
def forest(fit: BayesFit, moments: Fit | None = None, ax: Axes | None = None) -> Axes:
    """Plot each study's estimates and shrunken effect, above the pooled means and the prediction interval.

    Parameters
    ----------
    fit : BayesFit
        The fit that gives the shrunken effects.
    moments : FrequentistFit
        A moment fit, whose pooled mean is added.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    _require_bayesian(fit, "forest")
    return _forest(fit, moments, fit.study_effects(fit._internals.level), slice(None), ax)


def forest_panels(fit: BayesFit, moments: Fit | None) -> list[tuple[Callable[..., Axes], float]]:
    """The forest plot in panels that each fit a page, from the top down: a drawing function and a height for each."""
    effects, count = fit.study_effects(fit._internals.level), fit.data.n_groups
    n_panels = math.ceil(count / _MAX_PER_PANEL) if count <= _MAX_IN_PANELS else 1
    edges = np.linspace(count, 0, n_panels + 1).astype(int)
    return [
        (partial(_forest, fit, moments, effects, slice(low, high)), _forest_height(high - low))
        for high, low in pairwise(edges)
    ]


def _forest(fit: BayesFit, moments: Fit | None, all_effects: pd.DataFrame, part: slice, ax: Axes | None = None) -> Axes:
    """Draw one slice of the sorted study effects, on a scale that suits all of them."""
    data, transform, limit_names = fit.data, transform_of(fit.data), ["estimate", "lower", "upper"]
    all_effects = all_effects.sort_values("estimate", kind="stable")
    values = all_effects["estimate"].iloc[part]
    all_effects = all_effects.assign(**style.on_axis(all_effects[limit_names], data))
    effects, estimates = all_effects.iloc[part], style.on_axis(as_reported(data)[0], data)
    ax, count = style.axes_for(ax, _forest_height(len(effects))), len(effects)
    pooled = style.on_axis(fit.pooled(fit._internals.level), data)
    positions = np.arange(count) / max(1.0, count / _MAX_LABELLED)
    lines = [(f"{fit._internals.pooled_name.capitalize()}, Bayesian", pooled[limit_names], BLUE, "D")]
    if data.link:
        lines.append(("Median, Bayesian", median_of(pooled), BLUE, "o"))
    if moments is not None:
        by_moments = style.on_axis(moments.pooled(fit._internals.level)[limit_names], data)
        lines.append(("Pooled mean, moments", by_moments, ORANGE, "s"))
    lines.append(("Prediction interval", pooled[["estimate", "prediction_lower", "prediction_upper"]], "black", ""))
    # Under heavy tails a few studies, and the prediction, can lie far beyond the rest.
    bulk = style.bulk_limits(all_effects[["lower", "upper"]].to_numpy().ravel(), pooled[["lower", "upper"]])
    near = partial(np.clip, a_min=1.5 * bulk[0] - 0.5 * bulk[1], a_max=1.5 * bulk[1] - 0.5 * bulk[0])
    wanted = all_effects[["lower", "upper"]].to_numpy(), *(values.to_numpy() for _, values, *_ in lines)
    limits = style.bulk_limits(near(estimates), *map(near, wanted))

    ax.axvspan(pooled["lower"], pooled["upper"], color=BLUE, alpha=0.09, linewidth=0)
    ax.axvline(pooled["estimate"], color=BLUE, linewidth=0.8)
    style.mark_zero(ax, limits, data, color=GREY, linewidth=0.6, linestyle=":")
    places = effects.index.get_indexer(data.groups)
    style.scatter_within(ax, estimates[places >= 0], positions[places[places >= 0]] + 0.25, limits, "x", "estimates")
    for position, effect, value in zip(positions, effects["estimate"], values, strict=True):
        if not limits[0] <= effect <= limits[1]:
            high = effect > limits[1]
            words = number(transform.back(value) if transform else value)
            ax.text(
                0.975 if high else 0.025,
                position,
                f"at {words}",
                transform=ax.get_yaxis_transform(),
                color=BLUE,
                fontsize=7.5,
                va="center",
                ha="right" if high else "left",
            )
    ax.hlines(positions, effects["lower"], effects["upper"], color=BLUE, linewidth=1.3)
    label = f"study effect, {percent(fit._internals.level)}"
    ax.plot(effects["estimate"], positions, "o", color=BLUE, markersize=4 if count <= 50 else 2.8, label=label)
    if (outlying := effects.get("outlying", pd.Series([False])).to_numpy()).any():
        rings = effects["estimate"][outlying], positions[outlying]
        ax.plot(*rings, "o", color="black", markersize=7, markerfacecolor="none", label="treated as outlying")
    below = -1.6 - np.arange(len(lines)) * (1.0 if count <= 40 else 1.3)
    for position, (_, (middle, low, high), colour, marker) in zip(below, lines, strict=True):
        ax.plot([low, high], [position] * 2, color=colour, linewidth=2.2, marker="|")
        ax.plot(middle, position, marker=marker, color=colour, markersize=6)
    ax.axhline(-0.7, color=PALE, linewidth=0.8)
    named = count <= _MAX_LABELLED
    labels = [*(effects.index if named else []), *(name for name, *_ in lines)]
    style.label_rows(ax, [*(positions if named else []), *below], labels)
    ax.set_ylim(below[-1] - 0.8, positions[-1] + 1)
    ax.tick_params(axis="x", top=count > 40, labeltop=count > 40)
    style.estimate_axis(ax, "x", data)
    style.legend(ax, 4, above_ticks=count > 40)
    return ax


@documented
def posterior(fit: BayesFit, parameter: str = POOLED, moments: Fit | None = None, ax: Axes | None = None) -> Axes:
    """Plot a parameter's posterior with its prior.

    Parameters
    ----------
    fit : BayesFit
        The fit.
    parameter : str
        A name in the fit's summary, or the pooled mean.
    moments : FrequentistFit
        A moment fit, whose estimate is marked.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    _require_bayesian(fit, "posterior")

    internals = fit._internals
    inference, description, average = internals.inference, internals.description, internals.design.average
    if parameter not in (named := inference.parameter_draws(average)):
        raise DataError(f"There is no parameter {parameter!r} to plot. {suggest(parameter, named)}")
    draws, prior = named[parameter].ravel(), inference.parameter_draws(average, from_prior=40_000)[parameter].ravel()
    if parameter == POOLED and fit.data.link:  # Those are draws of the log median.
        draws = internals.log_mean_draws(draws)
        prior = prior + np.log(fit.pooled()["estimate"] / fit.pooled()["median"])
    mark = None
    if moments is not None and parameter == POOLED:
        mark = style.on_axis(moments.pooled()["estimate"], fit.data)
    elif moments is not None:
        mark = moments.summary()["estimate"].get(parameter)
    low, high = np.quantile(draws, [0.001, 0.999])
    far = mark is not None and not 3 * low - 2 * high <= mark <= 3 * high - 2 * low
    if mark is not None and not far:
        low, high = min(low, mark), max(high, mark)
    is_positive = parameter not in (POOLED, *internals.design.names, *description.scale.priors)
    # Selection weights can exceed 1 unless they are monotone, which their prior shows.
    is_fraction = parameter in (*description.correlation.priors, *description.selection.priors) and prior.max() <= 1
    ends = (0.0 if is_positive else -np.inf, 1.0 if is_fraction else np.inf)
    grid = np.linspace(max(low - 0.2 * (high - low), ends[0]), min(high + 0.2 * (high - low), ends[1]), 200)

    ax, density = style.axes_for(ax, 3.0), _density(draws, grid, ends)
    ax.plot(grid, density, color=BLUE, label="posterior")
    *_, lower, upper = summarise_draws(draws, internals.level)
    inside: Any = (grid >= lower) & (grid <= upper)
    ax.fill_between(grid, density, where=inside, color=BLUE, alpha=0.18, linewidth=0, label=percent(internals.level))
    ax.plot(grid, _density(prior, grid, ends), color=GREY, linestyle=":", linewidth=1.8, label="prior")
    if mark is not None:
        label = "moment estimate, off the scale" if far else "moment estimate"
        ax.axvline(mark, color=ORANGE, linestyle="--", label=label)
    ax.set(yticks=[], ylim=(0, None), xlim=(grid[0], grid[-1]))
    ax.spines["left"].set_visible(False)
    words = style.short(fit._internals.pooled_name if parameter == POOLED else parameter)
    if is_positive:
        words += f" ({summary_table(fit, with_meanings=True).loc[parameter, '']})"
    if fit.data.link and parameter not in (POOLED, *description.correlation.priors, "nu"):
        words += ", in logs"
    is_log_ratio = parameter in internals.design.names and fit.data.transform == "log"
    has_original_scale = parameter == POOLED or (not fit.data.link and (parameter == INTERCEPT or is_log_ratio))
    style.estimate_axis(ax, "x", fit.data if has_original_scale else None, words)
    style.legend(ax, 4)
    return ax


def _density(draws: np.ndarray, grid: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """A kernel density estimate on a grid, reflected at the ends of the support so that it does not sag there."""
    width = 0.8 * np.subtract(*np.quantile(draws, [0.75, 0.25])) * len(draws) ** -0.2
    points = np.sort(np.concatenate([draws, *(2 * end - draws for end in ends if np.isfinite(end))]))
    sums = []
    for at, (first, last) in zip(grid, np.searchsorted(points, grid[:, None] + [-5 * width, 5 * width]), strict=True):
        # Of very many sorted points, every `step`-th is used, and counted `step` times.
        step = 1 + (last - first) // _MAX_DENSITY_DRAWS
        sums.append(step * np.exp(-0.5 * ((at - points[first + step // 2 : last : step]) / width) ** 2).sum())
    return np.array(sums) / (len(draws) * width * np.sqrt(2 * np.pi))


@documented
def moderator(fit: Fit, column: str, ax: Axes | None = None) -> Axes:
    """Plot the mean effect against one moderator, with the others averaged over the data and `se` at 0.

    Parameters
    ----------
    fit : Fit
        A fit that has the moderator in its formula.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    design, data = fit._internals.design, fit.data
    column = find_moderator(design, column, "the plot")
    values, as_categories = data._internals.table[column], is_categorical(design, column)
    dates = None if as_categories else data._internals.dates.column(values)
    continuous = dates is not None or (values.dtype.kind in "iuf" and values.nunique() > 2 and not as_categories)
    levels: Any
    if dates is not None:
        values = pd.Series(years_of(dates.days))
        levels = sorted(dates.known, key=dates.known.__getitem__)
        levels = [levels[position] for position in np.unique(np.linspace(0, len(levels) - 1, 40).astype(int))]
    else:
        levels = np.linspace(values.min(), values.max(), 40) if continuous else sorted(values.unique())
    with caught_notices() as notices:
        means = means_along(fit, column, levels)[["estimate", "lower", "upper"]]
    emit([] if continuous else notices)  # Empty cells give categories unlike mixes of the other moderators.
    middle, lower, upper = style.on_axis(means.to_numpy().T, data)
    estimates = style.on_axis(as_reported(data)[0], data)
    label = f"adjusted mean, {percent(fit._internals.level)}"

    ax = style.axes_for(ax)
    band = np.clip([lower, upper], estimates.min(), estimates.max())
    limits = style.bulk_limits(estimates, middle, band)
    if continuous:
        levels = levels if dates is None else years_of(np.array([dates.known[text] for text in levels]))
        style.scatter_within(ax, values.to_numpy(), estimates, limits, "y", "estimates")
        ax.fill_between(levels, lower, upper, color=BLUE, alpha=0.18, linewidth=0)
        ax.plot(levels, middle, color=BLUE, label=label)
    else:
        jitter = np.random.default_rng(0).uniform(-0.25, -0.05, len(data))
        style.scatter_within(ax, pd.Index(levels).get_indexer(values) + jitter, estimates, limits, "y", "estimates")
        spots = np.arange(len(levels))
        ax.errorbar(spots + 0.1, middle, [middle - lower, upper - middle], fmt="o", color=BLUE, label=label)
        names = [style.short(f"{level:g}" if isinstance(level, float) else level, 20) for level in levels]
        ax.set_xticks(spots, names, rotation=90 if len(levels) > 5 else 0, **style.as_text(*names))
        ax.set_xlim(-0.6, len(levels) - 0.4)
    ax.set_xlabel(style.short(column), **style.as_text(column))
    style.estimate_axis(ax, "y", data)
    style.legend(ax)
    return ax


@documented
def estimators(results: Mapping[str, Fit] | Comparison | BiasAnalysis, ax: Axes | None = None) -> Axes:
    """Plot several pooled means with their intervals. A dashed line marks the first.

    Parameters
    ----------
    results : mapping of Fit, Comparison or BiasAnalysis
        The fits by name, or the result of `compare` or of `publication_bias`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if isinstance(results, BiasAnalysis):
        table = results.estimates.dropna(subset="estimate").rename(printed_label)
    else:
        results = results if isinstance(results, Comparison) else compare(results, loo=False)
        table = results.pooled(results._internals.level)
    scales = {(fit.data.transform, fit.data.link): fit.data for fit in results.fits.values()}
    data = next(iter(scales.values())) if len(scales) == 1 else None
    table = table.assign(**style.on_axis(table[["estimate", "lower", "upper"]], data))
    ax, positions = style.axes_for(ax, style.height_for(len(table))), -np.arange(len(table))
    reach = 1.5 * np.nanmedian(table["upper"] - table["lower"])
    span = table["estimate"].min() - reach, table["estimate"].max() + reach
    limits = style.bulk_limits(
        table["estimate"].to_numpy(), table["estimate"], np.clip(table[["lower", "upper"]], *span)
    )
    ax.axvline(table["estimate"].iloc[0], color=GREY, linestyle="--", linewidth=0.8)
    style.mark_zero(ax, limits, data, color="black", linewidth=0.6)
    ax.hlines(positions, table["lower"], table["upper"], color=BLUE)
    ax.plot(table["estimate"], positions, "o", color=BLUE, markersize=5)
    no_interval = table["lower"].isna().to_numpy()
    for point in zip(table["estimate"][no_interval], positions[no_interval], strict=True):
        ax.annotate("no interval", point, (6, 0), textcoords="offset points", va="center", color=GREY, fontsize=8)
    for end, edge, marker in zip(("lower", "upper"), limits, "<>", strict=True):
        if (cut := ((table[end] < limits[0]) | (table[end] > limits[1])).to_numpy()).any():
            ax.plot(np.full(cut.sum(), edge), positions[cut], marker, color=BLUE, markersize=5, clip_on=False)
    for boundary in np.flatnonzero(np.diff(pd.factorize(table.get("family", pd.Series([""])))[0])):
        ax.axhline(-boundary - 0.5, color=PALE, linewidth=0.6, zorder=0)
    style.label_rows(ax, positions, list(table.index))
    ax.set(xlim=limits, ylim=(positions[-1] - 0.7, 0.7))
    style.pooled_axis(ax, "x", data, results._internals)
    return ax


@documented
def arviz_check(fit: BayesFit, kind: str = "trace") -> Figure:
    """Draw one of ArviZ's diagnostic plots of a fit, as a whole figure.

    Parameters
    ----------
    fit : BayesFit
        The fit to check.
    kind : {"trace", "rank", "predictive"}
        The trace of each chain, the ranks of its draws, or the data against data sets simulated from the fit.

    Returns
    -------
    matplotlib.figure.Figure
        The new figure.
    """
    _require_bayesian(fit, kind)
    check_choice("kind", kind, ("trace", "rank", "predictive"))
    if kind == "predictive":
        idata = fit.sample_posterior_predictive(50)
        replicated, observed = (idata[group]["y"].values for group in ("posterior_predictive", "observed_data"))
        low, high = style.bulk_limits(observed, style.bulk_limits(replicated.ravel()))
        # ArviZ spreads its grid over the whole range, so a few outliers would leave one step for all the rest.
        for values in (replicated, observed):
            np.clip(values, low - 0.05 * (high - low), high + 0.05 * (high - low), out=values)
        figure = arviz_plot(kind, idata, [])
        figure.axes[0].set_xlim(low, high)
        figure.axes[0].set(title="", xlabel="estimate", ylabel="share of estimates below")
        if fit.data.link:
            style.estimate_axis(figure.axes[0], "x", fit.data, style.WORKING)
        return figure
    internals = fit._internals
    named = internals.inference.parameter_draws()
    omitted = internals.design.names[_MAX_TRACED_COEFFICIENTS:]
    # ArviZ puts names in titles as they are, and a slash cannot be in the name of a variable.
    shown = {
        name.replace("$", r"\$").replace("/", "÷"): (values, None)
        for name, values in named.items()
        if name not in omitted
    }
    return arviz_plot(kind, as_idata({"posterior": internals.labeller.dataset(shown)}), list(shown))
