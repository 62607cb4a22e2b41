"""The pooled estimate under ever stronger assumptions about bias, in a small plot that can be read on a phone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.correction.assumptions import AVERAGE
from bayes2sre.bias.correction.result import BiasCorrection, answer_row
from bayes2sre.bias.overview import BiasAnalysis
from bayes2sre.data.metadata import MetaData, transform_of
from bayes2sre.errors import DataError
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE, GREEN, GREY, ORANGE, PALE
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import with_interval

WIDTH = 5.4
_FONT_SIZE = 10.0
_STYLES = {
    "main": (BLUE, "D"),
    "other": (BLUE, "o"),
    "moments": (ORANGE, "s"),
    "corrected": (GREEN, "^"),
    "assumed": (GREY, "o"),
    "prediction": (GREY, ""),
}


class Line(NamedTuple):
    """One line of the plot: its label, its `estimate`, `lower` and `upper`, and the key of its colour and marker."""

    label: str
    row: pd.Series
    kind: str


def height_of(lines: Sequence[Line]) -> float:
    """The plot's height in inches."""
    return 0.55 + 0.37 * len(lines)


def _font_size(lines: Sequence[Line], figures: Sequence[str], inches: float) -> float:
    """The size at which every label fits beside its figures in a plot this wide, and at most the usual one."""
    widths = [
        text_to_path.get_text_width_height_descent(
            f"{line.label}   {figure}", FontProperties(size=_FONT_SIZE, weight=_weight(line.kind)), ismath=False
        )[0]
        for line, figure in zip(lines, figures, strict=True)
    ]
    return _FONT_SIZE * min(1.0, 72 * (inches - 0.3) / max(widths))


def _weight(kind: str) -> str:
    return "bold" if kind == "main" else "normal"


def answer_plot(lines: Sequence[Line], figures: Sequence[str], data: MetaData, ax: Axes) -> None:
    """Draw each line under its label and its `figures`."""
    lines = [line._replace(row=style.on_axis(line.row, data)) for line in lines]
    table = pd.DataFrame([line.row for line in lines if line.kind != "prediction"])
    # A very wide interval is cut short, so that the rest can be told apart.
    reach = 1.5 * np.ptp(table["estimate"]) + 4 * (table["upper"] - table["lower"]).median()
    ends = np.ravel([line.row[["lower", "upper"]].fillna(line.row["estimate"]) for line in lines])
    ends = np.clip(ends, table["estimate"].min() - reach / 2, table["estimate"].max() + reach / 2)
    low, high = np.nanmin(ends) - 0.03 * reach / 4, np.nanmax(ends) + 0.03 * reach / 4
    ax = style.axes_for(ax)
    style.mark_zero(ax, (low, high), data, color=PALE, linewidth=0.9, zorder=0)
    size = _font_size(lines, figures, ax.figure.bbox.width / ax.figure.dpi)
    text: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "fontsize": size, "va": "bottom", "zorder": 1}
    text |= {"bbox": {"boxstyle": "square,pad=0", "facecolor": "white", "linewidth": 0}, "in_layout": False}
    for position, ((label, row, kind), figure) in enumerate(zip(lines, figures, strict=True)):
        colour, marker = _STYLES[kind]
        ax.plot(np.clip(row[["lower", "upper"]], low, high), [-position] * 2, color=colour, linewidth=2)
        ax.plot(row["estimate"], -position, marker=marker, color=colour, markersize=6)
        for edge, cut, arrow in ((low, row["lower"] < low, "<"), (high, row["upper"] > high, ">")):
            if cut:
                ax.plot(edge, -position, arrow, color=colour, markersize=6, clip_on=False)
        for side, align, words in ((0, "left", label), (1, "right", figure)):
            ax.text(side, 0.16 - position, words, ha=align, weight=_weight(kind), **text)
    ax.spines["left"].set_visible(False)
    ax.set(xlim=(low, high), ylim=(0.65 - len(lines), 0.7), yticks=[])
    ax.locator_params(axis="x", nbins=7)
    style.estimate_axis(ax, "x", data)


def assumption_lines(correction: BiasCorrection) -> list[Line]:
    """A line for each assumption that has an estimate. The answer's is the main one.

    Where the average's selection and funnel models disagree there is no main one, and each of the two has a line.
    """
    rows = correction.assumptions.dropna(subset="estimate")[["estimate", "se", "lower", "upper"]].iterrows()
    lines = [Line(str(label), row, "main" if label == answer_row(correction) else "assumed") for label, row in rows]
    if not isinstance(correction, BiasAverage):
        return lines
    if (rivals := correction._internals.inference.rivals(correction._internals.level)) is not None:
        after = [line.label for line in lines].index(AVERAGE) + 1
        names = "   by its selection models", "   by its funnel models"
        lines[after:after] = [
            Line(name, row, "corrected") for name, (_, row) in zip(names, rivals.iterrows(), strict=True)
        ]
    return lines


@documented
def assumptions(answer: BiasCorrection | BiasAnalysis, ax: Axes | None = None) -> Axes:
    """Plot the pooled estimate and its interval, from the fewest assumptions about publication bias to the most.

    Parameters
    ----------
    answer : BiasCorrection or BiasAnalysis
        The result of `correct_bias` or of `publication_bias`. The row that is its answer is drawn in bold, unless
        the selection and the funnel models of an average disagree.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    correction = answer.correction if isinstance(answer, BiasAnalysis) else answer
    if not isinstance(correction, BiasCorrection):
        raise DataError("The plot of assumptions needs a correction, from correct_bias or publication_bias.")
    lines, transform = assumption_lines(correction), transform_of(correction.data)
    figures = [with_interval(transform.back(line.row.drop("se")) if transform else line.row) for line in lines]
    ax = style.axes_for(ax, height_of(lines) + 0.2)
    answer_plot(lines, figures, correction.data, ax)
    style.pooled_axis(ax, "x", correction.data, correction._internals)
    return ax
