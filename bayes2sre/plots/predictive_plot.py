"""The report's predictive check. ArviZ has one too, but importing it for that alone would slow every report."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE

_DATA_SETS = 50
_GRID_POINTS = 200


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
