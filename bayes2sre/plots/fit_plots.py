"""Plots of a fit: the forest, moderators, and estimators side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes2sre.analysis.comparison import Comparison, compare
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bias.overview import BiasAnalysis
from bayes2sre.catalogue import printed_label
from bayes2sre.data.cells.dates import years_of
from bayes2sre.data.formulas.settings import find_moderator, is_categorical
from bayes2sre.data.metadata import as_reported, transform_of
from bayes2sre.errors import DataError, caught_notices, emit
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE, GREY, ORANGE, PALE
from bayes2sre.results.fit import Fit
from bayes2sre.results.link import MEDIAN_COLUMNS, median_of
from bayes2sre.results.questions import means_along
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import number, percent

_MAX_LABELLED = 250
"""A forest plot of more studies than this has no names."""
_MAX_PER_PANEL = 50
_MAX_IN_PANELS = 500
"""The report draws a forest plot of more studies than this in one panel."""


def require_bayesian(fit: Any, plot: str) -> None:
    if not isinstance(fit, BayesFit):
        raise DataError(
            f"The {plot} plot needs a Bayesian fit of one table, as from fit_bayes, not {type(fit).__name__}."
        )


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
    require_bayesian(fit, "forest")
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
def estimators(results: Mapping[str, Any] | Comparison | BiasAnalysis, ax: Axes | None = None) -> Axes:
    """Plot several pooled means with their intervals. A dashed line marks the first.

    Parameters
    ----------
    results : mapping, Comparison or BiasAnalysis
        The fits or your own draws by name, or the result of `compare` or of `publication_bias`.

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
        if "median" in table and (lacking := table["estimate"].isna()).any():  # A user's draws may give no mean.
            table.loc[lacking, ["estimate", "lower", "upper"]] = table.loc[lacking, MEDIAN_COLUMNS].to_numpy()
            table = table.rename({name: f"{name} (median)" for name in table.index[lacking]})
        if table["estimate"].isna().any():
            raise DataError(" ".join(["Every fit needs a pooled mean for this plot.", *results.notes]))
    scales = {fit.data and (fit.data.transform, fit.data.link): fit.data for fit in results.fits.values()}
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
