"""Plots of sensitivity analyses and simulations."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes2sre.analysis.draws import SampledModel, has_posterior
from bayes2sre.analysis.rho import RhoSensitivity
from bayes2sre.analysis.robustness import Influence
from bayes2sre.analysis.transfer import TransferError
from bayes2sre.bayes.engines.summaries import summarise_draws
from bayes2sre.data.metadata import check_rho
from bayes2sre.errors import DataError
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE, GREEN, GREY, ORANGE
from bayes2sre.results.internals import POOLED, Internals
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.simulation.precision import REFERENCE
from bayes2sre.simulation.study import SimulationResult
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import percent

MAX_INFLUENTIAL = 20


@documented
def rho_sensitivity(result: RhoSensitivity | Mapping[float, Any], ax: Axes | None = None) -> Axes:
    """Plot the pooled mean against rho, by moments and by Bayes, with the estimate of rho.

    Parameters
    ----------
    result : RhoSensitivity or mapping
        The result of `rho_sensitivity`; or, for each value of rho, the draws of a model that you sampled.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(result, RhoSensitivity):
        return _own_sweep(result, ax)
    bayes, moments = (style.on_axis(result.pooled(name), result.data) for name in ("bayes", "moments"))
    ax = _against_rho(bayes, ax)
    ax.plot(moments["estimate"], "s--", color=ORANGE, markersize=4, label="moments")
    ax.plot(moments[["lower", "upper"]], color=ORANGE, linestyle=":", linewidth=1)
    if (learned := result.rho_posterior) is not None:
        ax.margins(y=0.16)
        at_foot: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": "black"}
        label = f"ρ from the data, {percent(result._internals.level)}"
        ax.plot(learned[["lower", "upper"]], [0.04] * 2, marker="|", label=label, **at_foot)
        ax.plot(learned["estimate"], 0.04, "D", markersize=4, **at_foot)
    style.pooled_axis(ax, "y", result.data, result._internals)
    style.legend(ax)
    return ax


def _against_rho(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw Bayesian estimates with their band."""
    ax = style.axes_for(ax)
    ax.fill_between(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.15, linewidth=0)
    ax.plot(table["estimate"], "o-", color=BLUE, markersize=4, label="Bayesian")
    ax.set(xlim=(-0.02, 1.02), xlabel="ρ, the correlation of a study's sampling errors")
    return ax


def _own_sweep(by_rho: Any, ax: Axes | None) -> Axes:
    if not isinstance(by_rho, Mapping) or not by_rho or not all(map(has_posterior, by_rho.values())):
        raise DataError(
            "This plot takes the result of rho_sensitivity, or a mapping from each rho to its draws, as from "
            "pm.sample or to_arviz."
        )
    found = {check_rho(rho): SampledModel(idata).draws_of(POOLED) for rho, idata in by_rho.items()}
    shown = Internals(pooled_name=" or ".join(dict.fromkeys(name for _, name in found.values())))
    rows = {rho: summarise_draws(draws, shown.level) for rho, (draws, _) in found.items()}
    ax = _against_rho(pd.DataFrame.from_dict(rows, "index", columns=SUMMARY_COLUMNS).sort_index(), ax)
    style.pooled_axis(ax, "y", None, shown)
    return ax


@documented
def influence(result: Influence, most: int = MAX_INFLUENTIAL, ax: Axes | None = None) -> Axes:
    """Plot the pooled mean without each of the most influential studies.

    Parameters
    ----------
    result : Influence
        The result of `influence`.
    most : int
        The largest number of studies to show.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    table = style.on_axis(result.largest(most).sort_values("estimate"), result._internals.data)
    pooled = style.on_axis(result.pooled, result._internals.data)
    ax, positions = style.axes_for(ax, style.height_for(len(table))), np.arange(len(table))
    ax.axvspan(pooled["lower"], pooled["upper"], color=GREY, alpha=0.12, linewidth=0)
    ax.axvline(pooled["estimate"], color=GREY, linestyle="--", label="all studies")
    ax.hlines(positions, table["lower"], table["upper"], color=BLUE, linewidth=1)
    ax.plot(table["estimate"], positions, "o", color=BLUE, markersize=5, label="without this study")
    style.label_rows(ax, positions, list(table.index))
    ax.set_ylim(-0.7, len(table) - 0.3)
    style.pooled_axis(ax, "x", result._internals.data, result._internals)
    style.legend(ax)
    return ax


@documented
def transfer_error(result: TransferError, ax: Axes | None = None) -> Axes:
    """Plot the share of the estimates whose transfer error is within each size, for the model and the pooled value.

    The higher curve is the better, and each crosses the dotted line at its median.

    Parameters
    ----------
    result : TransferError
        The result of `transfer_error`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(result, TransferError):
        raise DataError(f"This plot takes the result of transfer_error, not {type(result).__name__}.")
    ax, errors = style.axes_for(ax), 100 * result.table[["model_error", "pooled_error"]].dropna()
    for (_, values), label, colour, line in zip(
        errors.items(), ("the model", "the pooled value alone"), (BLUE, ORANGE), ("-", "--"), strict=True
    ):
        ax.ecdf(values.clip(lower=1e-3), color=colour, linestyle=line, label=f"{label}: median {values.median():,.0f}%")
    ax.axhline(0.5, color=GREY, linestyle=":", linewidth=0.8)
    low, high = np.quantile(errors, [0.02, 1.0]).clip(1e-3)
    ax.set(xscale="log", xlim=(low / 1.5, high * 1.5), ylim=(0, 1.02), ylabel="share of the estimates")
    style.plain_log_scale(ax, "x")
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:,.7g}%")
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.set_xlabel("transfer error of at most (on a log axis)")
    style.legend(ax)
    return ax


@documented
def relative_precision(result: SimulationResult, ax: Axes | None = None) -> Axes:
    """Plot each estimator's sd as a multiple of that with known variances, averaged over the designs.

    Parameters
    ----------
    result : SimulationResult
        The result of `simulate`, for `"2sre"` or for your own data.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if "relative_sd" not in result.table:
        raise DataError("Relative precision belongs to the '2sre' study, and to simulations from your own data.")
    summary = result.summary().drop(REFERENCE, level="estimator")
    order = list(summary.groupby("estimator")["relative_sd"].mean().sort_values(ascending=False).index)
    ax, pairs = style.axes_for(ax, 1.9 + 0.32 * len(order)), summary.groupby(["rho", "rho_assumed"], sort=False)
    ax.axvline(1, color=GREY, linewidth=0.8)
    styles = zip(cycle("osD^v"), cycle((BLUE, ORANGE, GREEN, "black", GREY)), np.linspace(0.25, -0.25, len(pairs)))
    for (marker, colour, offset), ((true, assumed), part) in zip(styles, pairs, strict=True):
        part = part.droplevel([0, 1]).reindex(order)
        label = f"true ρ {true:g}, assumed {assumed:g}"
        positions = np.arange(len(order)) + offset
        ax.errorbar(
            part["relative_sd"],
            positions,
            xerr=2 * part["relative_sd_mcse"],
            fmt=marker,
            color=colour,
            markersize=4,
            label=label,
        )
    for boundary in np.arange(len(order) - 1) + 0.5:
        ax.axhline(boundary, color="#e6e6e6", linewidth=0.6, zorder=0)
    style.label_rows(ax, np.arange(len(order)), order)
    ax.set_xlabel("sd relative to known variances (±2 Monte Carlo s.e.)")
    style.legend(ax, 2)
    return ax
