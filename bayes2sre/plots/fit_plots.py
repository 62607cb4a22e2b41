"""Plots of a fit's moderators, and of estimators side by side."""

from __future__ import annotations

from collections.abc import Mapping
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
from bayes2sre.data.metadata import as_reported
from bayes2sre.errors import DataError, caught_notices, emit
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE, GREY, PALE
from bayes2sre.results.fit import Fit
from bayes2sre.results.link import MEDIAN_COLUMNS
from bayes2sre.results.questions import means_along
from bayes2sre.text.docstrings import documented
from bayes2sre.text.labels import short
from bayes2sre.text.rounding import percent


def require_bayesian(fit: Any, plot: str) -> None:
    if not isinstance(fit, BayesFit):
        raise DataError(
            f"The {plot} plot needs a Bayesian fit of one table, as from fit_bayes, not {type(fit).__name__}."
        )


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
        style.label_categories(ax, [f"{level:g}" if isinstance(level, float) else level for level in levels])
        ax.set_xlim(-0.6, len(levels) - 0.4)
    ax.set_xlabel(short(column), **style.as_text(column))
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
