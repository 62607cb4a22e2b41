"""What the plots share. Series differ in shape or dash as well as colour, so they survive grey print."""

from __future__ import annotations

import textwrap
import unicodedata
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter

from bayes2sre.data.metadata import MetaData, transform_of
from bayes2sre.data.transforms import TRANSFORMS, Transform
from bayes2sre.results.internals import Internals
from bayes2sre.text.labels import distinct_labels, short
from bayes2sre.text.rounding import percent

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, GREEN, GREY, PALE = "#0072B2", "#D55E00", "#009E73", "#666666", "#bbbbbb"
WIDTH, NARROW = 6.8, 4.7
"""Widths in inches: the usual one, and one whose text can be read when the figure is fitted to a phone."""
WORKING = "working estimate"
"""The name of an axis that shows, under a link, what the model is fitted to."""
_MAX_UPRIGHT_LABEL, _LETTERS_PER_INCH, _NARROW_LEGEND_LETTERS = 45, 13, 42
_ROW_HEIGHTS = ((20, 0.24), (38, 0.19), (np.inf, 0.145))
"""For up to so many rows, the height of each in inches."""


def axes_for(ax: Axes | None, height: float = 3.8) -> Axes:
    """The axes given, or those of a new figure, without their top and right borders."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(WIDTH, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def height_for(rows: int) -> float:
    """The height in inches of a plot with a labelled line for each row."""
    return 1.7 + rows * next(height for max_rows, height in _ROW_HEIGHTS if rows <= max_rows)


@cache
def _font_files() -> list[str]:
    """The system's font files, plain faces first.

    matplotlib's own list lacks any that were installed after it was made.
    """
    return sorted(font_manager.findSystemFonts(), key=lambda path: ("Sans" not in path, "Regular" not in path, path))


@cache
def _coverage(path: str) -> frozenset[int]:
    """The characters that a font can draw; none if it is unreadable, not scalable, or for emoji."""
    try:
        font = FT2Font(path)
        return frozenset(font.get_charmap() if font.scalable and "Emoji" not in path else ())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _family_of(path: str) -> str:
    """Register a font file with matplotlib, and return its family's name."""
    font_manager.fontManager.addfont(path)
    return font_manager.fontManager.ttflist[-1].name


def as_text(*texts: str) -> dict[str, Any]:
    """Text options for a user's words: dollar signs are not mathematics, and other scripts get a font that has them."""
    families = list(rcParams["font.family"])
    letters = {ord(char) for text in texts for char in text if not char.isascii()}
    if letters and (letters := letters - _coverage(font_manager.findfont(font_manager.FontProperties()))):
        for path in _font_files():
            if letters & _coverage(path):
                families, letters = [*families, _family_of(path)], letters - _coverage(path)
            if not letters:
                break
    return {"parse_math": False, "usetex": False, "fontfamily": families}


def label_rows(ax: Axes, positions: Any, labels: list[Any], max_length: int = 40) -> None:
    """Label the rows of a plot along its y axis."""
    texts = distinct_labels(labels, max_length)
    ax.set_yticks(positions, texts, fontsize=9 if len(labels) <= 55 else 8, **as_text(*texts))
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=6)  # Long labels leave little width for the numbers.
    ax.spines["left"].set_visible(False)


def label_categories(ax: Axes, labels: list[Any]) -> None:
    """Label categories along the x axis: on several lines if each then fits in its place, and otherwise slanted."""
    texts, inches = distinct_labels(labels, 36), ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    room = max(1, int(_LETTERS_PER_INCH * inches / len(texts)))
    wrapped = [textwrap.wrap(text, room, break_long_words=False) for text in texts]
    options = {"fontsize": 9, **as_text(*texts)}
    if all(len(lines) <= 4 and _letters(max(lines, key=_letters, default="")) <= room for lines in wrapped):
        texts = ["\n".join(lines) for lines in wrapped]
    else:
        texts, angle = distinct_labels(labels, 24), 40 if len(texts) <= 18 else 90
        options |= {"rotation": angle, "ha": "right", "va": "center", "rotation_mode": "anchor"}
        options["fontsize"] = min(9, max(5, 72 * inches / len(texts)))
    ax.set_xticks(range(len(texts)), texts, **options)


def _letters(text: str) -> float:
    """The width of a text, in average letters."""
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1.25 if char.isupper() else 1 for char in text)


def legend(ax: Axes, columns: int = 3, above_ticks: bool = False) -> None:
    """Put the legend above the axes, where it can cover nothing."""
    narrow = ax.figure.bbox.width / ax.figure.dpi <= NARROW
    if narrow:
        lengths = sorted(map(len, ax.get_legend_handles_labels()[1]))
        columns = min(columns, 2 if sum(lengths[-2:]) <= _NARROW_LEGEND_LETTERS else 1)
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize=9.5 if narrow else 8.5,
        columnspacing=1.2,
        borderaxespad=2.2 if above_ticks else 0.3,
    )


def bulk_limits(values: np.ndarray, *needed: Any) -> tuple[float, float]:
    """Limits around most of `values` and all of `needed`, so that a few outliers cannot squash the rest."""
    low, high = np.quantile(values[np.isfinite(values)], [0.1, 0.9])
    inside = values[(values >= low - 1.2 * (high - low)) & (values <= high + 1.2 * (high - low))]
    shown = np.concatenate([inside, *map(np.ravel, needed)])
    shown = shown[np.isfinite(shown)]
    margin = 0.04 * (np.ptp(shown) or abs(shown[0]) or 1.0)
    return float(shown.min() - margin), float(shown.max() + margin)


def scatter_within(
    ax: Axes, x: np.ndarray, y: np.ndarray, limits: tuple[float, float], axis: str, label: str, **style: Any
) -> None:
    """Draw points. Those beyond the limits of one axis become arrowheads on its edge, and the legend counts them."""
    many = len(x) > 600
    style = {"color": GREY, "s": 6 if many else 14, "alpha": 0.35 if many else 0.6, "linewidths": 0} | style
    values = x if axis == "x" else y
    below, above = values < limits[0], values > limits[1]
    inside = ~(below | above)
    ax.scatter(x[inside], y[inside], label=label, rasterized=many, **style)
    name = f"{np.sum(~inside):,} off the scale"
    for outside, edge, marker in zip((below, above), limits, "<>" if axis == "x" else "v^", strict=True):
        if outside.any():
            at_edge = np.full(outside.sum(), edge)
            across, up = (at_edge, y[outside]) if axis == "x" else (x[outside], at_edge)
            ax.scatter(
                across, up, marker=marker, s=16, color="black", linewidths=0, label=name, clip_on=False, rasterized=many
            )
            name = "_"  # matplotlib leaves this label out, so the legend has one entry for both edges.
    ax.set(**{f"{axis}lim": limits})


def plain_log_scale(ax: Axes, axis: str) -> None:
    """Make an axis logarithmic, with ticks as plain numbers and not as powers of ten."""
    ax.set(**{f"{axis}scale": "log"})
    ticks = getattr(ax, f"{axis}axis")
    ticks.set_major_formatter("{x:g}")
    low, high = sorted(ticks.get_view_interval())
    if high / low < 30:
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ticks.set_minor_formatter(NullFormatter())


def estimate_axis(ax: Axes, axis: str, data: MetaData | None, words: str | None = None) -> None:
    """Name an axis that is on the estimates' scale. Under a link or a transform, its ticks show original values."""
    column, is_linked = short(data.columns["estimate"] if data else "estimate"), bool(data and data.link)
    words, ticks = words or column, getattr(ax, f"{axis}axis")
    if transform := TRANSFORMS["log"] if is_linked else transform_of(data):
        unit = column if is_linked else transform.noun
        words += f" (on {transform.axis})" if words == unit else f" ({unit}, on {transform.axis})"
        locator = _RatioLocator() if transform is TRANSFORMS["log"] else _BoundedLocator(transform)
        ticks.set(major_locator=locator, major_formatter=FuncFormatter(lambda at, _: _tick(transform.back(at))))
        words = words.replace(" (", "\n(", 1) if axis == "y" and len(words) > _MAX_UPRIGHT_LABEL else words
    ticks.set_label_text(words, **as_text(words))


def pooled_axis(ax: Axes, axis: str, data: MetaData | None, result: Internals) -> None:
    """Name an `estimate_axis` that shows a result's pooled estimates with their intervals."""
    estimate_axis(ax, axis, data, f"{result.pooled_name}, with {percent(result.level)} interval")


def _tick(value: float) -> str:
    """A tick's label, which is short also for money values."""
    if 1e6 <= value < 1e12:
        return f"{value / 1e6:,.6g}M"
    return f"{value:,.0f}" if 1e4 <= value < 1e6 else f"{value:z.6g}"


def on_axis(values: Any, data: MetaData | None) -> Any:
    """Where results lie on an `estimate_axis`. Under a link that is at their logs, and 0 or less is off the scale."""
    if data is None or not data.link:
        return values
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0))


def mark_zero(ax: Axes, limits: tuple[float, float], data: MetaData | None, **style: Any) -> None:
    """Draw a vertical line at no effect, if that is within the limits. Under a link there is no such place."""
    if limits[0] < 0 < limits[1] and not (data and data.link):
        ax.axvline(0, **style)


class _RatioLocator(Locator):
    """Ticks at round ratios, on an axis that holds their logs."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = np.exp(np.clip(sorted(self.axis.get_view_interval()), -300, 300))
        locator: Any
        if high < 5 * low:
            locator = MaxNLocator(7, steps=[1, 2, 5, 10])
        else:
            locator = LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=8)
        ratios = np.asarray(locator.tick_values(low, high))
        return np.log(ratios[(ratios >= low) & (ratios <= high)])


class _BoundedLocator(Locator):
    """Ticks at round correlations or proportions, which crowd together towards their bounds."""

    def __init__(self, transform: Transform) -> None:
        self.transform = transform

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        evenly_spaced = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*self.transform.back(np.array([low, high])))
        near_bounds = 10.0 ** -np.arange(1, 6)
        # In order of preference. A tick is dropped if it would lie too close to one that was already chosen.
        wanted = [self.transform.back(0.0), *evenly_spaced, *near_bounds, *(1 - near_bounds), *(near_bounds - 1)]
        wanted += [*np.outer([5, 2], near_bounds).ravel(), *(1 - np.outer([5, 2], near_bounds).ravel())]
        with np.errstate(divide="ignore", invalid="ignore"):
            positions = self.transform.forward(np.round(wanted, 12))
        chosen: list[float] = []
        for position in positions[(positions >= low) & (positions <= high)]:
            if all(abs(position - other) > (high - low) / 9 for other in chosen):
                chosen.append(position)
        return np.sort(chosen)
