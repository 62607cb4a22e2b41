"""Plots of how well a Bayesian model fits: Q-Q plots of both levels, and the report's predictive check.

ArviZ has a predictive check too, but importing it for that alone would slow every report.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator

from bayes2sre.analysis.check import ModelCheck
from bayes2sre.bayes.fit.misfit import SKEW, TAILS
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.errors import DataError
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE, GREY, ORANGE
from bayes2sre.text.docstrings import documented
from bayes2sre.text.labels import distinct_labels

_LINEAR_UP_TO = 4.0
_MAX_POINTS = 600
_MAX_NAMED = 3
_DATA_SETS = 50
_GRID_POINTS = 200


@documented
def misfit(result: BayesFit | ModelCheck, ax: Axes | None = None) -> Axes:
    """Plot the residuals of the studies, and of the estimates within them, against those that the model expects.

    A model that fits keeps both on the line. Beyond 4 sds the scale is logarithmic.

    Parameters
    ----------
    result : BayesFit or ModelCheck
        The fit, or its check.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    fit = result.fit if isinstance(result, ModelCheck) else result
    if not isinstance(fit, BayesFit):
        raise DataError(f"The misfit plot needs a Bayesian fit or its check, not {type(result).__name__}.")
    ax, found = style.axes_for(ax, 4.2), fit._internals.misfit
    styles: list[dict[str, Any]] = [
        {"label": "studies", "color": BLUE, "marker": "o", "markersize": 4.5, "zorder": 3},
        {"label": "estimates within studies", "color": ORANGE, "marker": "+", "markersize": 4.5},
    ]
    for scores, expected, point_style in zip(found.scores, found.expected, styles, strict=False):
        if count := len(expected):
            # Even steps along the axis keep every point in the tails, and thin the middle.
            shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MAX_POINTS)))
            shown = np.arange(count) if count <= _MAX_POINTS else np.minimum(shown, count - 1)
            ax.plot(expected[shown], np.sort(scores)[shown], linestyle="", **point_style)
    reach = max(np.abs(np.concatenate(found.expected)).max() + 0.3, 2.0)
    ax.plot([-reach, reach], [-reach, reach], color=GREY, linewidth=0.9, label="expected", zorder=1)
    if max(np.abs(ax.get_ylim())) > 1.5 * _LINEAR_UP_TO:
        ax.set_yscale("symlog", linthresh=_LINEAR_UP_TO, linscale=1.2)
        ticks = np.array([2, 4, 10, 30, *10.0 ** np.arange(2, 20)])
        ax.yaxis.set(major_locator=FixedLocator([*-ticks[::-1], 0, *ticks]), minor_locator=NullLocator())
        ax.yaxis.set_major_formatter("{x:g}")
        ax.autoscale_view()
    _name_studies(ax, fit)
    ax.set(xlim=(-reach, reach), xlabel="expected residual, in sds", ylabel="observed residual, in sds")
    style.legend(ax)
    return ax


def _name_studies(ax: Axes, fit: BayesFit) -> None:
    """Label the most outlying studies, in a column in an empty corner, each with a line to its point."""
    internals = fit._internals
    found, labels = internals.misfit, internals.design.labels
    names = dict.fromkeys(name for names in found.table["studies"].filter([TAILS, SKEW]) for name in names)
    shown = distinct_labels(labels, 28)
    scores, ranks = found.scores.studies, np.argsort(np.argsort(found.scores.studies))
    for side, (across, up), align in ((1, (0.62, 0.96), "right"), (-1, (0.38, 0.04), "left")):
        studies = [study for study in labels.get_indexer(list(names)) if side * scores[study] > 0]
        for place, study in enumerate(sorted(studies, key=lambda study: -abs(scores[study]))[:_MAX_NAMED]):
            ax.annotate(
                f"study {shown[study]}", (found.expected[0][ranks[study]], scores[study]),
                (across, up - side * 0.06 * place), textcoords="axes fraction", ha=align, va="center", fontsize=8.5,
                arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (side > 0, 0.5)},
                **style.as_text(str(labels[study])),
            )  # fmt: skip


def predictive(fit: BayesFit, ax: Axes | None = None) -> Axes:
    """Plot the distribution function of the estimates over those of data sets simulated from the fit."""
    observed, (simulated, _) = fit.data.estimates, fit._internals.inference.replicate(_DATA_SETS)
    limits = style.bulk_limits(observed, style.bulk_limits(simulated.ravel()))
    grid = np.linspace(*limits, _GRID_POINTS)

    def share_below(estimates: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(estimates), grid, side="right") / len(estimates)

    ax = style.axes_for(ax, 3.2)
    lines = ax.plot(grid, np.transpose([share_below(y) for y in simulated]), color=BLUE, alpha=0.25, linewidth=0.7)
    lines[0].set_label("simulated from the fit")
    ax.plot(grid, share_below(observed), color="black", linewidth=1.8, label="observed")
    ax.set(xlim=limits, ylabel="share of estimates below")
    style.estimate_axis(ax, "x", fit.data, style.WORKING if fit.data.link else None)
    style.legend(ax)
    return ax
