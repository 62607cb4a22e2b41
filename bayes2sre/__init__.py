"""Meta-analysis with many estimates per study.

Names are imported on first use, so that a script pays only for what it calls.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from bayes2sre._version import __version__
from bayes2sre.errors import (
    Bayes2SREError,
    Bayes2SREWarning,
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    InferenceWarning,
    MisfitWarning,
)

_HOMES = {
    "data.metadata": "MetaData",
    "data.reading.reader": "read",
    "data.measures.effect_sizes": "effect_sizes",
    "core.steps": "StepSelection",
    "results.fit": "Fit",
    "frequentist.result": "FrequentistFit",
    "frequentist.reml": "RemlFit",
    "frequentist.fits": "MomentFit bootstrap fit_mom fit_reml",
    "bias.single.baselines": "fit_baseline",
    "frequentist.combining": "fit_balanced fit_model_average rmse",
    "bayes.fit.result": "BayesFit",
    "saving": "load save",
    "bias.average.fits": "fit_bias_average",
    "bias.average.result": "BiasAverage",
    "bias.correction.rule": "correct_bias",
    "bias.correction.result": "BiasCorrection",
    "moderators.fits": "fit_moderator_average",
    "moderators.result": "ModeratorAverage",
    "bayes.fit.fitting": "build_model fit_bayes sample_prior",
    "bayes.pymc.distributions": "ThreeComponent",
    "bias.single.selection_ml": "SelectionFit fit_selection_ml",
    "bias.single.sweep": "SelectionSweep selection_sweep",
    "bias.single.funnel": "fit_funnel fit_pet_peese",
    "bias.single.trim_fill": "TrimFillFit fit_trim_fill",
    "bias.tests.classic": "begg_test fail_safe_n",
    "bias.single.andrews_kasy": "fit_andrews_kasy",
    "bias.tests.caliper": "caliper_test",
    "bias.single.instruments": "InstrumentedFit",
    "bias.single.maive": "fit_maive",
    "bias.single.heckman": "fit_heckman",
    "bias.overview": "BiasAnalysis publication_bias",
    "analysis.check": "ModelCheck check_model",
    "analysis.comparison": "Comparison compare",
    "analysis.loo": "loo",
    "analysis.rho": "RhoSensitivity rho_sensitivity",
    "analysis.robustness": "Influence PriorSensitivity influence prior_sensitivity",
    "simulation.study": "SimulationResult simulate",
    "report.page": "write_report",
    "report.tables": "export",
}
_MODULES = {"datasets": "data.datasets", "plots": "plots"}
_WHERE = {name: home for home, names in _HOMES.items() for name in names.split()}

if TYPE_CHECKING:
    from bayes2sre import plots
    from bayes2sre.analysis.check import ModelCheck, check_model
    from bayes2sre.analysis.comparison import Comparison, compare
    from bayes2sre.analysis.loo import loo
    from bayes2sre.analysis.rho import RhoSensitivity, rho_sensitivity
    from bayes2sre.analysis.robustness import Influence, PriorSensitivity, influence, prior_sensitivity
    from bayes2sre.bayes.fit.fitting import build_model, fit_bayes, sample_prior
    from bayes2sre.bayes.fit.result import BayesFit
    from bayes2sre.bayes.pymc.distributions import ThreeComponent
    from bayes2sre.bias.average.fits import fit_bias_average
    from bayes2sre.bias.average.result import BiasAverage
    from bayes2sre.bias.correction.result import BiasCorrection
    from bayes2sre.bias.correction.rule import correct_bias
    from bayes2sre.bias.overview import BiasAnalysis, publication_bias
    from bayes2sre.bias.single.andrews_kasy import fit_andrews_kasy
    from bayes2sre.bias.single.baselines import fit_baseline
    from bayes2sre.bias.single.funnel import fit_funnel, fit_pet_peese
    from bayes2sre.bias.single.heckman import fit_heckman
    from bayes2sre.bias.single.instruments import InstrumentedFit
    from bayes2sre.bias.single.maive import fit_maive
    from bayes2sre.bias.single.selection_ml import SelectionFit, fit_selection_ml
    from bayes2sre.bias.single.sweep import SelectionSweep, selection_sweep
    from bayes2sre.bias.single.trim_fill import TrimFillFit, fit_trim_fill
    from bayes2sre.bias.tests.caliper import caliper_test
    from bayes2sre.bias.tests.classic import begg_test, fail_safe_n
    from bayes2sre.core.steps import StepSelection
    from bayes2sre.data import datasets
    from bayes2sre.data.measures.effect_sizes import effect_sizes
    from bayes2sre.data.metadata import MetaData
    from bayes2sre.data.reading.reader import read
    from bayes2sre.frequentist.combining import fit_balanced, fit_model_average, rmse
    from bayes2sre.frequentist.fits import MomentFit, bootstrap, fit_mom, fit_reml
    from bayes2sre.frequentist.reml import RemlFit
    from bayes2sre.frequentist.result import FrequentistFit
    from bayes2sre.moderators.fits import fit_moderator_average
    from bayes2sre.moderators.result import ModeratorAverage
    from bayes2sre.report.page import write_report
    from bayes2sre.report.tables import export
    from bayes2sre.results.fit import Fit
    from bayes2sre.saving import load, save
    from bayes2sre.simulation.study import SimulationResult, simulate

__all__ = [
    "Bayes2SREError",
    "Bayes2SREWarning",
    "BayesFit",
    "BiasAnalysis",
    "BiasAverage",
    "BiasCorrection",
    "Comparison",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "FrequentistFit",
    "InferenceWarning",
    "Influence",
    "InstrumentedFit",
    "MetaData",
    "MisfitWarning",
    "ModelCheck",
    "ModeratorAverage",
    "MomentFit",
    "PriorSensitivity",
    "RemlFit",
    "RhoSensitivity",
    "SelectionFit",
    "SelectionSweep",
    "SimulationResult",
    "StepSelection",
    "ThreeComponent",
    "TrimFillFit",
    "__version__",
    "begg_test",
    "bootstrap",
    "build_model",
    "caliper_test",
    "check_model",
    "compare",
    "correct_bias",
    "datasets",
    "effect_sizes",
    "export",
    "fail_safe_n",
    "fit_andrews_kasy",
    "fit_balanced",
    "fit_baseline",
    "fit_bayes",
    "fit_bias_average",
    "fit_funnel",
    "fit_heckman",
    "fit_maive",
    "fit_model_average",
    "fit_moderator_average",
    "fit_mom",
    "fit_pet_peese",
    "fit_reml",
    "fit_selection_ml",
    "fit_trim_fill",
    "influence",
    "load",
    "loo",
    "plots",
    "prior_sensitivity",
    "publication_bias",
    "read",
    "rho_sensitivity",
    "rmse",
    "sample_prior",
    "save",
    "selection_sweep",
    "simulate",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name in _WHERE:
        return getattr(importlib.import_module(f"{__name__}.{_WHERE[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
