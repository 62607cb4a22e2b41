"""Plots about publication bias."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.model.parts.hacking import HACKING_WEIGHTS, SelectionOrHacking
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.overview import BiasAnalysis
from bayes2sre.bias.single.funnel import POWERS, fit_funnel
from bayes2sre.bias.single.trim_fill import fit_trim_fill
from bayes2sre.bias.tests.classic import standardised_deviations
from bayes2sre.core import steps
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.links import NEEDS_SIGNIFICANCE, refuse_under_link
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.errors import Bayes2SREError, DataError, InferenceWarning, caught_notices, check_choice, emit
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE, GREEN, GREY, ORANGE, PALE
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import percent

if TYPE_CHECKING:
    from bayes2sre.bias.single.selection_ml import SelectionFit

_CRITICAL_Z = float(ndtri(0.975))
_REPLICATES, _REPLICATED_ROWS = 200, 300_000
"""The data sets that are simulated for a band: fewer of a large table, whose counts vary little."""
_CONTOURS = (0.01, "#f0f0f0", "0.01 < p < 0.05"), (0.05, "#dedede", "0.05 < p < 0.1"), (0.1, "white", None)
_BINS = ((250, 2), (1500, 4), (np.inf, 6))
"""For fewer estimates than the first number, the number of bins from z = 0 to the critical value."""


def _error_name(data: MetaData) -> str:
    return "relative standard error" if data.link else "standard error"


def _fit_or_warn(name: str, fit: Callable[[], Any]) -> Any:
    """Run a fit for the funnel plot. If it fails, warn that it is not drawn, and return None."""
    try:
        with caught_notices():  # The warnings are about standard errors, which the plot does not show.
            return fit()
    except Bayes2SREError as error:
        emit([InferenceWarning(f"{name} is not in the funnel plot. {error}")])
        return None


@documented
def funnel(data: MetaData, direction: str = "positive", ax: Axes | None = None, *, axis: str = "se") -> Axes:
    """Plot the estimates against their standard errors, with contours of significance and three corrections.

    The corrections are the curves of PET and PEESE, and the points that trim-and-fill adds. Under a link it shows the
    working estimates against their relative errors, which have no contours.

    Parameters
    ----------
    axis : {"se", "precision"}
        What the vertical axis shows: the standard error, or one over it.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    data = with_own_errors(data, "This plot")
    check_choice("direction", direction, list(steps.SIDES))
    check_choice("axis", axis, ("se", "precision"))
    ax, y, se = style.axes_for(ax, 4.6), data.estimates, data.standard_errors
    curves = {
        form: _fit_or_warn(form.upper(), partial(fit_funnel, data, form=form, vcov="model"))
        for form in ("pet", "peese")
    }
    filled = np.empty((0, 2))
    if direction != "two-sided":
        trimmed = _fit_or_warn("Trim-and-fill", partial(fit_trim_fill, data, direction=direction))
        filled = filled if trimmed is None else trimmed.filled.to_numpy()
    power = 1 if axis == "se" else -1
    heights, limits = se**power, style.bulk_limits(np.append(y, filled[:, 0]), [] if data.link else [0.0])
    # The precise estimates are what a plot of precision is for, so only the most extreme are off its scale.
    furthest = style.bulk_limits(heights, np.quantile(heights, 0.97) if axis == "precision" else [])[1]
    grid, beyond = np.linspace(furthest / 1000, furthest, 300), heights > furthest
    for p, shade, name in () if data.link else _CONTOURS:
        edge = ndtri(p / 2) * grid**power
        ax.fill_betweenx(grid, edge, -edge, color=shade, linewidth=0, label=name, zorder=0)
    style.scatter_within(ax, y[~beyond], heights[~beyond], limits, "x", "estimates")
    if beyond.any():
        marker, words = ("v", "with larger s.e.") if axis == "se" else ("^", "more precise")
        at_edge = np.clip(y[beyond], *limits), np.full(beyond.sum(), furthest)
        ax.plot(*at_edge, marker, color="black", markersize=3.5, label=f"{beyond.sum():,} {words}", clip_on=False)
    if len(filled):
        hollow: dict[str, Any] = {"marker": "D", "facecolors": "none", "edgecolors": GREEN, "linewidths": 0.7}
        label, many = f"{len(filled):,} filled", len(filled) > 200
        ax.scatter(filled[:, 0], filled[:, 1] ** power, s=5 if many else 14, label=label, rasterized=many, **hollow)
    for (form, fit), colour, dashes in zip(curves.items(), (BLUE, ORANGE), ("-", "--"), strict=True):
        if fit is not None:
            intercept, slope = fit._internals.beta
            label = f"{form.upper()}, for the median" if data.link else form.upper()
            ax.plot(intercept + slope * grid ** (power * POWERS[form][0]), grid, dashes, color=colour, label=label)
    name = _error_name(data) if axis == "se" else f"precision (1 / {_error_name(data)})"
    ax.set(xlim=limits, ylim=(furthest, 0)[::power], ylabel=name)
    style.estimate_axis(ax, "x", data, style.WORKING if data.link else None)
    style.legend(ax, 4)
    return ax


@documented
def begg(data: MetaData, ax: Axes | None = None) -> Axes:
    """Plot the standardised estimates against their standard errors. Without bias there is no trend.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    data = with_own_errors(data, "This plot")
    ax, deviations = style.axes_for(ax, 3.4), standardised_deviations(data)
    ax.axhline(0, color="black", linewidth=0.6)
    style.scatter_within(
        ax, data.standard_errors, deviations, style.bulk_limits(deviations, [-2, 2]), "y", "estimates", color=BLUE
    )
    style.plain_log_scale(ax, "x")
    ax.set(xlabel=f"{_error_name(data)} (log scale)", ylabel="standardised estimate")
    style.legend(ax)
    return ax


def _selection_of(fit: Any) -> StepSelection:
    if (selection := steps.as_selection(getattr(fit, "selection", None))) is None:
        raise DataError("This plot needs a selection model, from fit_bayes(selection=...) or fit_selection_ml.")
    return selection


@documented
def weight_function(fit: BayesFit | SelectionFit, ax: Axes | None = None) -> Axes:
    """Plot the selection weight at each p-value, with its interval. The axis of p is stretched near 0.

    Parameters
    ----------
    fit : BayesFit or SelectionFit
        A selection model, or an average over bias models.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    selection, summary = _selection_of(fit), fit.summary(fit._internals.level)
    stages = steps.stages(selection)
    if len({stage.direction for stage in stages.values()}) > 1:
        raise DataError("The two stages have different directions, so their p-values have no common axis.")
    ax, top = style.axes_for(ax, 3.2), 1.0
    part = fit._internals.description.selection if isinstance(fit, BayesFit) else None
    if isinstance(part, SelectionOrHacking):
        stages[HACKING_WEIGHTS] = part.hacking
        summary.loc[f"{HACKING_WEIGHTS}[1]"] = 1.0
    ax.axhline(1, color=GREY, linestyle=":", label="no selection")
    for (name, stage), colour, dashes in zip(stages.items(), (BLUE, ORANGE), ("-", "--"), strict=False):
        weights, edges = summary.loc[steps.weight_names(stage, name)], np.sqrt([0, *stage.steps, 1])
        lower, upper = (weights[limit].fillna(weights["estimate"]) for limit in ("lower", "upper"))
        label = f"{stage.mechanism if len(stages) > 1 else 'weight'}, {percent(fit._internals.level)}"
        ax.stairs(upper, edges, baseline=lower, fill=True, color=colour, alpha=0.18, linewidth=0)
        ax.stairs(weights["estimate"], edges, baseline=None, color=colour, linestyle=dashes, linewidth=2, label=label)
        top = max(top, min(upper.max(), 4 * weights["estimate"].max()))
    ticks = [0.0, 1.0]
    for tick in (*(step for stage in stages.values() for step in stage.steps), 0.1, 0.25, 0.5):
        if np.abs(np.sqrt(ticks) - np.sqrt(tick)).min() > 0.05:  # Closer labels would overlap.
            ticks.append(tick)
    ax.set_xticks(np.sqrt(ticks), [f"{tick:g}" for tick in ticks])
    sides = "two-sided p-value" if selection.direction == "two-sided" else f"one-sided p-value ({selection.direction})"
    meanings = [
        "share of studies that accept it" if steps.is_p_hacking(stage) else "relative probability of being reported"
        for stage in stages.values()
    ]
    ax.set(xlim=(0, 1), ylim=(0, 1.1 * top), xlabel=sides, ylabel=", or\n".join(dict.fromkeys(meanings)))
    style.legend(ax)
    return ax


@documented
def z_statistics(fit: BiasAverage | BiasAnalysis, ax: Axes | None = None) -> Axes:
    """Plot the z-statistics, against those that the average over bias models predicts with and without bias.

    Parameters
    ----------
    fit : BiasAverage or BiasAnalysis
        The average, or an analysis that holds it.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    average = fit.average if isinstance(fit, BiasAnalysis) else fit
    if not isinstance(average, BiasAverage):
        raise DataError("The plot of z-statistics needs an average, from fit_bias_average or publication_bias.")
    ax, z = style.axes_for(ax), average.data.estimates / average.data.standard_errors
    # A whole number of bins lies between 0 and the critical value, so that both are edges.
    width = _CRITICAL_Z / next(bins for below, bins in _BINS if len(z) < below)
    low, high = np.clip(np.quantile(z, [0.03, 0.97]), [-12, 4], [-4, 12])
    edges = width * np.arange(np.floor(low / width), np.ceil(high / width) + 1)
    middles, counts = (edges[1:] + edges[:-1]) / 2, np.histogram(z, edges)[0]
    beyond = f" ({len(z) - counts.sum():,} off the scale)" if counts.sum() < len(z) else ""
    ax.bar(middles, counts, 0.94 * width, color=PALE, label=f"observed{beyond}")
    inference, level = average._internals.inference, average._internals.level
    styles = (
        ("with bias", BLUE, "-", inference.replicate),
        ("without bias", ORANGE, "--", inference.replicate_without_bias),
    )
    for label, colour, dashes, replicate in styles:
        replicated, se = replicate(int(np.clip(_REPLICATED_ROWS // len(z), 40, _REPLICATES)))
        predicted = np.array([np.histogram(y / se, edges)[0] for y in replicated])
        ax.plot(middles, predicted.mean(axis=0), dashes, color=colour, label=f"predicted {label}")
        limits = np.quantile(predicted, [(1 - level) / 2, (1 + level) / 2], axis=0)
        ax.fill_between(middles, *limits, color=colour, alpha=0.15, linewidth=0)
    for cut in (-_CRITICAL_Z, 0, _CRITICAL_Z):
        ax.axvline(cut, color=GREY, linewidth=0.7, linestyle=":")
    ax.set(xlim=edges[[0, -1]], xlabel="z-statistic (dotted at 0 and ±1.96)", ylabel="estimates")
    style.legend(ax)
    return ax


@documented
def p_value_counts(
    fit: BayesFit | SelectionFit, selection: StepSelection | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the observed and predicted numbers of estimates in each interval of p-values.

    Parameters
    ----------
    fit : BayesFit or SelectionFit
        A Bayesian fit predicts under its own model. A fit by maximum likelihood shows the counts expected without
        selection, as in Pearson's test.
    selection : StepSelection
        Other intervals for a Bayesian fit. They are needed if it has no selection.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if with_own_errors(fit.data, "This plot") is not fit.data:
        raise DataError("An imputed standard error gives no p-value. Fit the rows that have their own, and plot that.")
    refuse_under_link(fit.data, NEEDS_SIGNIFICANCE, "The plot of predicted p-values")
    selection = selection if selection is not None and isinstance(fit, BayesFit) else _selection_of(fit)
    ax, spots = style.axes_for(ax, 3.2), np.arange(len(selection.steps) + 1)
    observed = steps.interval_counts(selection, fit.data.estimates, fit.data.standard_errors)
    ax.bar(spots, observed, 0.6, color=PALE, label="observed")
    if isinstance(fit, BayesFit):
        replicated, se = fit._internals.inference.replicate(400)
        counts = [steps.interval_counts(selection, y, se) for y in replicated]
        level = fit._internals.level
        low, middle, high = np.quantile(counts, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        label = f"predicted {'with' if fit.selection else 'without'} selection, {percent(level)}"
        ax.errorbar(spots, middle, [middle - low, high - middle], fmt="o", color=BLUE, capsize=4, label=label)
    else:
        ax.plot(spots, fit.counts["expected"], "s", color=ORANGE, label="expected without selection")
    ax.set_xticks(spots, [name.replace("<=", "≤") for name in steps.interval_names(selection)], fontsize=8.5)
    ax.set(ylabel="estimates", xlabel=f"p-value ({selection.direction})")
    style.legend(ax)
    return ax
