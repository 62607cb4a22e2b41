"""Plots of draws: a posterior with its prior, and ArviZ's checks."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes2sre.analysis.draws import SampledModel, has_posterior
from bayes2sre.analysis.loo import loo_obstacle
from bayes2sre.bayes.engines.summaries import summarise_draws
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.pymc.compat import arviz_plot, as_idata, groups_of
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.errors import DataError, caught_notices, check_choice
from bayes2sre.plots import style
from bayes2sre.plots.fit_plots import require_bayesian
from bayes2sre.plots.style import BLUE, GREY, ORANGE
from bayes2sre.results.fit import Fit, summary_table
from bayes2sre.results.internals import POOLED
from bayes2sre.text.docstrings import documented
from bayes2sre.text.labels import short
from bayes2sre.text.phrases import suggest
from bayes2sre.text.rounding import percent

_MAX_TRACED_COEFFICIENTS = 4
_MAX_DENSITY_DRAWS = 2000
"""The most draws from which a density is estimated at one point."""


@documented
def posterior(fit: Any, parameter: str = POOLED, moments: Fit | None = None, ax: Axes | None = None) -> Axes:
    """Plot a parameter's posterior with its prior.

    Parameters
    ----------
    fit : BayesFit, InferenceData or DataTree
        The fit, or the draws of a model that you sampled. Their prior is shown if they have that group.
    parameter : str
        A name in the fit's summary, or the pooled mean.
    moments : FrequentistFit
        A moment fit, whose estimate is marked.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if moments is not None and not isinstance(moments, Fit):
        raise DataError(f"moments takes a fit, such as fit_mom(data), not {type(moments).__name__}.")
    if has_posterior(fit):
        return _own_posterior(fit, parameter, moments, ax)
    require_bayesian(fit, "posterior")
    internals = fit._internals
    inference, description, average = internals.inference, internals.description, internals.design.average
    if parameter not in (named := inference.parameter_draws(average)):
        raise DataError(f"There is no parameter {parameter!r} to plot. {suggest(parameter, named)}")
    draws, prior = named[parameter].ravel(), inference.parameter_draws(average, from_prior=40_000)[parameter].ravel()
    if parameter == POOLED and fit.data.link:  # Those are draws of the log median.
        draws = internals.log_mean_draws(draws)
        prior = prior + np.log(fit.pooled()["estimate"] / fit.pooled()["median"])
    mark = None
    if moments is not None and parameter == POOLED:
        mark = style.on_axis(moments.pooled()["estimate"], fit.data)
    elif moments is not None:
        mark = moments.summary()["estimate"].get(parameter)
    is_positive = parameter not in (POOLED, *internals.design.names, *description.scale.priors)
    # Selection weights can exceed 1 unless they are monotone, which their prior shows.
    is_fraction = parameter in (*description.correlation.priors, *description.selection.priors) and prior.max() <= 1
    ends = (0.0 if is_positive else -np.inf, 1.0 if is_fraction else np.inf)
    ax = _densities(draws, prior, mark, ends, internals.level, ax)
    words = short(fit._internals.pooled_name if parameter == POOLED else parameter)
    if is_positive:
        words += f" ({summary_table(fit, with_meanings=True).loc[parameter, '']})"
    if fit.data.link and parameter not in (POOLED, *description.correlation.priors, "nu"):
        words += ", in logs"
    is_log_ratio = parameter in internals.design.names and fit.data.transform == "log"
    has_original_scale = parameter == POOLED or (not fit.data.link and (parameter == INTERCEPT or is_log_ratio))
    style.estimate_axis(ax, "x", fit.data if has_original_scale else None, words)
    return ax


def _own_posterior(idata: Any, parameter: str, moments: Fit | None, ax: Axes | None) -> Axes:
    """The same plot of a user's draws. Under a link, their pooled mean or median is in the data's units."""
    fits, groups = [] if moments is None else [moments], groups_of(idata)
    draws, name = SampledModel(idata, fits).draws_of(parameter)
    prior = mark = None
    if "prior" in groups:
        with suppress(DataError):  # The prior may lack this parameter.
            values, prior_name = SampledModel(as_idata(groups | {"posterior": groups["prior"]}), fits).draws_of(
                parameter
            )
            prior = values.ravel() if prior_name == name else None
    if moments is not None and parameter == POOLED:
        mark = moments.pooled().get("median" if name == "median" else "estimate")
    elif moments is not None:
        mark = moments.summary()["estimate"].get(parameter)
    ax = _densities(draws.ravel(), prior, mark, (0.0 if draws.min() > 0 else -np.inf, np.inf), 0.95, ax)
    style.estimate_axis(ax, "x", None, short(name))
    return ax


def _densities(
    draws: np.ndarray, prior: np.ndarray | None, mark: Any, ends: tuple[float, float], level: float, ax: Axes | None
) -> Axes:
    """Draw a posterior with its interval, any prior, and a line at any moment estimate, within the support's `ends`."""
    low, high = np.quantile(draws, [0.001, 0.999])
    far = mark is not None and not 3 * low - 2 * high <= mark <= 3 * high - 2 * low
    if mark is not None and not far:
        low, high = min(low, mark), max(high, mark)
    grid = np.linspace(max(low - 0.2 * (high - low), ends[0]), min(high + 0.2 * (high - low), ends[1]), 200)
    ax, density = style.axes_for(ax, 3.0), _density(draws, grid, ends)
    ax.plot(grid, density, color=BLUE, label="posterior")
    *_, lower, upper = summarise_draws(draws, level)
    inside: Any = (grid >= lower) & (grid <= upper)
    ax.fill_between(grid, density, where=inside, color=BLUE, alpha=0.18, linewidth=0, label=percent(level))
    if prior is not None:
        prior_density = _density(prior, grid, ends if prior.min() >= ends[0] else (-np.inf, np.inf))
        ax.plot(grid, prior_density, color=GREY, linestyle=":", linewidth=1.8, label="prior")
    if mark is not None:
        label = "moment estimate, off the scale" if far else "moment estimate"
        ax.axvline(mark, color=ORANGE, linestyle="--", label=label)
    ax.set(yticks=[], ylim=(0, None), xlim=(grid[0], grid[-1]))
    ax.spines["left"].set_visible(False)
    style.legend(ax, 4)
    return ax


def _density(draws: np.ndarray, grid: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """A kernel density estimate on a grid, reflected at the ends of the support so that it does not sag there."""
    width = 0.8 * np.subtract(*np.quantile(draws, [0.75, 0.25])) * len(draws) ** -0.2
    points = np.sort(np.concatenate([draws, *(2 * end - draws for end in ends if np.isfinite(end))]))
    sums = []
    for at, (first, last) in zip(grid, np.searchsorted(points, grid[:, None] + [-5 * width, 5 * width]), strict=True):
        # Of very many sorted points, every `step`-th is used, and counted `step` times.
        step = 1 + (last - first) // _MAX_DENSITY_DRAWS
        sums.append(step * np.exp(-0.5 * ((at - points[first + step // 2 : last : step]) / width) ** 2).sum())
    return np.array(sums) / (len(draws) * width * np.sqrt(2 * np.pi))


@documented
def arviz_check(fit: BayesFit, kind: str = "trace") -> Figure:
    """Draw one of ArviZ's diagnostic plots of a fit, as a whole figure.

    Parameters
    ----------
    fit : BayesFit
        The fit to check.
    kind : {"trace", "rank", "predictive", "loo_pit"}
        The trace of each chain; the ranks of its draws; the data against data sets simulated from the fit; or where
        each study's mean falls in what the other studies predict for it, which is uniform if the model is calibrated.

    Returns
    -------
    matplotlib.figure.Figure
        The new figure.
    """
    require_bayesian(fit, kind)
    check_choice("kind", kind, ("trace", "rank", "predictive", "loo_pit"))
    if kind == "loo_pit":
        if obstacle := loo_obstacle(fit):
            raise DataError(f"LOO-PIT has no meaning for this fit: {obstacle}.")
        with caught_notices():  # That a large tree is thinned does not matter to a plot.
            tree = fit.to_arviz(by="study")
        return arviz_plot(kind, tree, [])
    if kind == "predictive":
        idata = fit.sample_posterior_predictive(50)
        replicated, observed = (idata[group]["y"].values for group in ("posterior_predictive", "observed_data"))
        low, high = style.bulk_limits(observed, style.bulk_limits(replicated.ravel()))
        # ArviZ spreads its grid over the whole range, so a few outliers would leave one step for all the rest.
        for values in (replicated, observed):
            np.clip(values, low - 0.05 * (high - low), high + 0.05 * (high - low), out=values)
        figure = arviz_plot(kind, idata, [])
        figure.axes[0].set_xlim(low, high)
        figure.axes[0].set(title="", xlabel="estimate", ylabel="share of estimates below")
        if fit.data.link:
            style.estimate_axis(figure.axes[0], "x", fit.data, style.WORKING)
        return figure
    internals = fit._internals
    named = internals.inference.parameter_draws()
    omitted = internals.design.names[_MAX_TRACED_COEFFICIENTS:]
    # ArviZ puts names in titles as they are, and a slash cannot be in the name of a variable.
    shown = {
        name.replace("$", r"\$").replace("/", "÷"): (values, None)
        for name, values in named.items()
        if name not in omitted
    }
    return arviz_plot(kind, as_idata({"posterior": internals.labeller.dataset(shown)}), list(shown))
