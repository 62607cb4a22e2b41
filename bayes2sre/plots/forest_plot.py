"""The forest plot: the studies in some order, perhaps by subgroup, above the pooled estimates."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from bayes2sre.analysis.subgroups import subgroups, subsets_by
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.data.columns import find_column
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, as_reported, transform_of
from bayes2sre.errors import DataError
from bayes2sre.frequentist.result import FrequentistFit
from bayes2sre.plots import style
from bayes2sre.plots.style import BLUE, GREY, ORANGE, PALE
from bayes2sre.results.fit import Fit
from bayes2sre.results.link import median_of
from bayes2sre.results.samples import sample_of
from bayes2sre.text.docstrings import documented
from bayes2sre.text.labels import distinct_labels
from bayes2sre.text.phrases import counted, quoted
from bayes2sre.text.rounding import number, percent

_MAX_LABELLED = 250
"""A forest plot of more studies than this has no names."""
_MAX_PER_PANEL = 50
_MAX_IN_PANELS = 500
"""The report draws a forest plot of more studies than this in one panel."""
_LIMITS, _ORDERS = ["estimate", "lower", "upper"], ("estimate", "precision", "study", "table")


class _Section(NamedTuple):
    """A run of studies: all of them, or a subgroup with its heading and its subtotal."""

    data: MetaData
    effects: pd.DataFrame
    """The studies from the top down, in the data's units."""
    heading: str = ""
    subtotal: pd.Series | None = None


@documented
def forest(
    fit: Fit,
    moments: Fit | None = None,
    ax: Axes | None = None,
    *,
    by: str | None = None,
    order: str | Sequence[Any] = "estimate",
) -> Axes:
    """Plot each study's estimates and its effect, above the pooled means and the prediction interval.

    A Bayesian fit shows the shrunken effects. A frequentist one shows each study's own mean, whose weights and interval
    allow for its sampling errors and for the fit's within-study sd.

    Parameters
    ----------
    fit : Fit
        A Bayesian or a frequentist fit.
    moments : FrequentistFit
        A moment fit, whose pooled mean is added.
    by : str
        A column that splits the rows into subgroups. Each is fitted on its own, as in `subgroups`, and gets a subtotal.
    order : str or list
        From the top down: `"estimate"` has the largest first, `"precision"` the most precise, `"study"` goes by name
        and `"table"` as the table does. It may also be a column, such as a year, or a list of all the studies.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(fit, BayesFit | FrequentistFit):
        raise DataError(
            f"The forest plot needs a Bayesian or a frequentist fit of one table, not {type(fit).__name__}."
        )
    level = fit._internals.level
    if by is None:
        return _draw(fit, moments, [_Section(fit.data, _ordered(_effects(fit, fit.data, level), fit.data, order))], ax)
    fits, sections = subgroups(fit, by, level=level).fits, []
    for name, data in subsets_by(fit.data, by)[1].items():
        own = fits.get(name)
        effects = _effects(own, data, level) if own else _own_means(fit, data, level)
        sections.append(_Section(data, _ordered(effects, data, order), name, own.pooled(level) if own else None))
    return _draw(fit, moments, sections, ax)


def forest_panels(fit: BayesFit, moments: Fit | None) -> list[tuple[Callable[..., Axes], float]]:
    """The forest plot in panels that each fit a page, from the top down: a drawing function and a height for each."""
    effects, count = _ordered(fit.study_effects(fit._internals.level), fit.data, "estimate"), fit.data.n_groups
    n_panels = math.ceil(count / _MAX_PER_PANEL) if count <= _MAX_IN_PANELS else 1
    return [
        (partial(_draw, fit, moments, [_Section(fit.data, effects[top:end])], among=effects), _height(end - top))
        for top, end in pairwise(count - np.linspace(count, 0, n_panels + 1).astype(int))
    ]


def _height(rows: float) -> float:
    return style.height_for(math.ceil(min(rows, _MAX_LABELLED)) + 4)


def _effects(fit: Fit, data: MetaData, level: float) -> pd.DataFrame:
    return fit.study_effects(level) if isinstance(fit, BayesFit) else _own_means(fit, data, level)


def _own_means(fit: Fit, data: MetaData, level: float) -> pd.DataFrame:
    """Each study's mean of these rows, by inverse-variance weights, with an interval that allows for the fit's rho."""
    internals: Any = fit._internals
    design = internals.design
    if isinstance(fit, BayesFit):
        whole = internals.inference.problem.sample
    else:
        whole = internals.sample if internals.uses_rho else sample_of(design, DEFAULT_RHO)
    keep = design.data.rows.isin(data.rows)[design.order]
    sample, within = whole.take_rows(keep), fit.summary()["estimate"].get("sigma_mu", 0.0) ** 2
    weights = 1 / (sample.se**2 + within)
    weights /= sample.groups.spread(sample.groups.sum(weights))
    means, variances = sample.groups.sum(weights * [sample.y, sample.covariance(0.0, within).multiply(weights)])
    half = ndtri((1 + level) / 2) * np.sqrt(variances)
    table = pd.DataFrame(np.transpose([means, means - half, means + half]), columns=_LIMITS)
    table = table.set_axis(design.labels[np.unique(whole.groups.codes[keep])]).loc[data._internals.study_labels]
    return np.exp(table) if data.link else table


def _ordered(effects: pd.DataFrame, data: MetaData, order: Any) -> pd.DataFrame:
    """The studies in this order, from the top down."""
    table = data._internals.table
    if not isinstance(order, str):
        places = {str(study): place for place, study in enumerate(order)}
        if absent := [study for study in effects.index if str(study) not in places]:
            raise DataError(f"The order must list every study, and lacks {quoted(absent, 5)}.")
        keys: Any = [places[str(study)] for study in effects.index]
    elif order == "estimate":
        return effects.sort_values("estimate", kind="stable")[::-1]
    elif order == "precision":
        keys = (style.on_axis(effects["upper"], data) - style.on_axis(effects["lower"], data)).tolist()
    elif order in ("study", "table"):
        keys = list(map(_natural, effects.index)) if order == "study" else range(len(effects))
    else:
        use = f"the order, which may also be {quoted(_ORDERS)}"
        column = table[find_column(order, list(table), use)]
        column = column if (dates := data._internals.dates.column(column)) is None else pd.Series(dates.days)
        keys = column.rank(method="dense").groupby(data._internals.study_codes).mean().fillna(np.inf).tolist()
    return effects.iloc[sorted(range(len(effects)), key=keys.__getitem__)]


def _natural(name: object) -> list[Any]:
    """A key by which "Study 9" comes before "study 10"."""
    return [int(part) if place % 2 else part.casefold() for place, part in enumerate(re.split(r"(\d+)", str(name)))]


def _totals(fit: Fit, moments: Fit | None) -> list[tuple[str, pd.Series, str, str]]:
    """The lines at the foot: each one's label, its estimate and limits on the axis, its colour and its marker."""
    level, kind = fit._internals.level, ", Bayesian" if isinstance(fit, BayesFit) else ""
    kind += ", at se = 0" if fit._internals.design.is_evaluated_at_zero_se else ""
    pooled = style.on_axis(fit.pooled(level), fit.data)
    lines = [(f"{fit._internals.pooled_name.capitalize()}{kind}", pooled[_LIMITS], BLUE, "D")]
    if fit.data.link:
        lines.append((f"Median{kind}", median_of(pooled)[_LIMITS], BLUE, "o"))
    if moments is not None:
        lines.append(("Pooled mean, moments", style.on_axis(moments.pooled(level)[_LIMITS], fit.data), ORANGE, "s"))
    if np.isfinite(pooled["prediction_upper"]):
        lines.append(("Prediction interval", pooled[["estimate", "prediction_lower", "prediction_upper"]], "black", ""))
    return lines


def _draw(
    fit: Fit, moments: Fit | None, sections: list[_Section], ax: Axes | None = None, among: pd.DataFrame | None = None
) -> Axes:
    """Draw the sections from the top down. For one panel of several, `among` has all the studies, to set the scale."""
    data, effects, totals = fit.data, pd.concat([section.effects for section in sections]), _totals(fit, moments)
    count, step = len(effects), 1 / max(1.0, len(effects) / _MAX_LABELLED)
    among = effects if among is None else among
    names = dict(zip(among.index, distinct_labels(among.index), strict=True))
    positions, dots, lines, headings, next_row = list[float](), [], {}, {}, 0.0
    for section in sections:
        if section.heading:
            headings[next_row], next_row = section.heading, next_row - 1
        own = next_row - step * np.arange(len(section.effects))
        places = section.effects.index.get_indexer(section.data.groups)
        dots.append([as_reported(section.data)[0][places >= 0], own[places[places >= 0]] + 0.25])
        positions, next_row = [*positions, *own], own[-1] - 1
        if section.subtotal is not None:
            label = f"Subtotal, {counted(len(own), 'study', 'studies')}"
            lines[next_row] = label, style.on_axis(section.subtotal[_LIMITS], data), BLUE, "D"
            next_row -= 1
        next_row -= 0.5 if section.heading else 0
    ax = style.axes_for(ax, _height(-next_row))
    ax.axhline(next_row + 0.3, color=PALE, linewidth=0.8)
    lines |= dict(zip(next_row - 0.6 - np.arange(len(totals)) * (1.0 if count <= 40 else 1.3), totals, strict=True))

    # Under heavy tails a few studies, and the prediction, can lie far beyond the rest.
    pooled, ends = totals[0][1], style.on_axis(among[["lower", "upper"]], data).to_numpy()
    bulk = style.bulk_limits(ends.ravel(), pooled)
    near = partial(np.clip, a_min=1.5 * bulk[0] - 0.5 * bulk[1], a_max=1.5 * bulk[1] - 0.5 * bulk[0])
    wanted = ends, *(values.to_numpy() for _, values, *_ in lines.values())
    limits = style.bulk_limits(near(style.on_axis(as_reported(data)[0], data)), *map(near, wanted))
    ax.axvspan(pooled["lower"], pooled["upper"], color=BLUE, alpha=0.09, linewidth=0)
    ax.axvline(pooled["estimate"], color=BLUE, linewidth=0.8)
    style.mark_zero(ax, limits, data, color=GREY, linewidth=0.6, linestyle=":")
    estimates, heights = np.hstack(dots)
    style.scatter_within(ax, style.on_axis(estimates, data), heights, limits, "x", "estimates")
    _draw_studies(ax, fit, effects, np.array(positions), limits)
    for position, (_, (middle, low, high), colour, marker) in lines.items():
        ax.plot([low, high], [position] * 2, color=colour, linewidth=2.2, marker="|")
        ax.plot(middle, position, marker=marker, color=colour, markersize=6)

    labels = dict(zip(positions, map(names.get, effects.index), strict=True)) if count <= _MAX_LABELLED else {}
    labels |= {position: label for position, (label, *_) in lines.items()}
    labels |= dict(zip(headings, distinct_labels(headings.values(), 36), strict=True))
    style.label_rows(ax, list(labels), list(labels.values()), 60)
    for text in ax.get_yticklabels()[len(labels) - len(headings) :]:
        text.set_fontweight("bold")
    ax.set_ylim(min(lines) - 0.8, 1)
    ax.tick_params(axis="x", top=count > 40, labeltop=count > 40)
    style.estimate_axis(ax, "x", data)
    style.legend(ax, 4, above_ticks=count > 40)
    return ax


def _draw_studies(
    ax: Axes, fit: Fit, effects: pd.DataFrame, positions: np.ndarray, limits: tuple[float, float]
) -> None:
    """Draw each study's effect with its interval, or give its value if it is off the scale."""
    shown, transform = style.on_axis(effects[_LIMITS], fit.data), transform_of(fit.data)
    for position, place, value in zip(positions, shown["estimate"], effects["estimate"], strict=True):
        if not limits[0] <= place <= limits[1]:
            across, align = (0.975, "right") if place > limits[1] else (0.025, "left")
            words = f"at {number(transform.back(value) if transform else value)}"
            ax.text(
                across, position, words, transform=ax.get_yaxis_transform(), color=BLUE, size=8, va="center", ha=align
            )
    ax.hlines(positions, shown["lower"], shown["upper"], color=BLUE, linewidth=1.3)
    label = f"study {'effect' if isinstance(fit, BayesFit) else 'mean'}, {percent(fit._internals.level)}"
    ax.plot(shown["estimate"], positions, "o", color=BLUE, markersize=4 if len(shown) <= 50 else 2.8, label=label)
    if "outlying" in effects and (outlying := effects["outlying"].eq(True).to_numpy()).any():
        rings = shown["estimate"][outlying], positions[outlying]
        ax.plot(*rings, "o", color="black", markersize=7, markerfacecolor="none", label="treated as outlying")
