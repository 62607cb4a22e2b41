"""Plots of an average over subsets of moderators."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from bayes2sre.errors import DataError
from bayes2sre.moderators.result import ModeratorAverage
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE, GREY
from bayes2sre.text.docstrings import documented
from bayes2sre.text.labels import distinct_labels, readable
from bayes2sre.text.phrases import counted
from bayes2sre.text.rounding import share

_LIGHT_ORANGE = "#F0A868"


@documented
def inclusion(fit: ModeratorAverage, ax: Axes | None = None) -> Axes:
    """Plot the most probable subsets of moderators, as columns whose width is their probability.

    Each moderator has a row, coloured by the sign of its coefficient in the subsets that include it.

    Parameters
    ----------
    fit : ModeratorAverage
        The result of `fit_moderator_average`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(fit, ModeratorAverage):
        raise DataError(f"The inclusion plot needs the result of fit_moderator_average, not {type(fit).__name__}.")
    search, space = fit._internals.inference.search, fit._internals.inference.space
    starts, ends = space.spans.T
    order = np.argsort(search.inclusion, kind="stable")
    ax, edges = style.axes_for(ax, style.height_for(len(order))), np.append(0, np.cumsum(search.probabilities))
    # A cell is the sign of a term's coefficient, 0 if the term is out, or 2 if it has several coefficients.
    cells = np.where((ends - starts > 1) & (search.signs != 0), 2, search.signs)[:, order].T
    colours, rows = {-1: _LIGHT_ORANGE, 0: "white", 1: BLUE, 2: GREY}, np.arange(len(order))
    ax.pcolormesh(
        edges, np.arange(len(order) + 1) - 0.5, cells, cmap=ListedColormap(list(colours.values())), vmin=-1.5, vmax=2.5,
        rasterized=True,
    )  # fmt: skip
    ax.hlines(rows + 0.5, 0, edges[-1], color="white", linewidth=1.5)
    for value, label in ((1, "positive"), (-1, "negative"), (2, "several coefficients")):
        if (cells == value).any():
            ax.plot([], [], "s", color=colours[value], label=label)
    names = distinct_labels(readable(space.names[term]) for term in order)
    style.label_rows(ax, rows, [f"{a}  {share(b)}" for a, b in zip(names, search.inclusion[order], strict=True)], 60)
    ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
    ax.set(xlim=(0, edges[-1]), xlabel=f"cumulative probability of the best {counted(len(cells.T), 'subset')}")
    style.legend(ax)
    return ax
