"""Plots. Each takes an optional matplotlib `ax` and returns the axes that it drew on."""

from bayes2sre.plots.analysis_plots import influence, relative_precision, rho_sensitivity, transfer_error
from bayes2sre.plots.assumptions_plot import assumptions
from bayes2sre.plots.bias_plots import begg, funnel, p_value_counts, weight_function, z_statistics
from bayes2sre.plots.fit_plots import estimators, moderator
from bayes2sre.plots.forest_plot import forest
from bayes2sre.plots.misfit_plot import misfit
from bayes2sre.plots.moderator_plots import inclusion
from bayes2sre.plots.posterior_plots import arviz_check, posterior

__all__ = [
    "arviz_check",
    "assumptions",
    "begg",
    "estimators",
    "forest",
    "funnel",
    "inclusion",
    "influence",
    "misfit",
    "moderator",
    "p_value_counts",
    "posterior",
    "relative_precision",
    "rho_sensitivity",
    "transfer_error",
    "weight_function",
    "z_statistics",
]
