"""Meta-analysis with many estimates per study.

Names are imported on first use, so that a script pays only for what it calls.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from bayes2sre._version import __version__ as __version__

_HOMES = {
    "errors": "Bayes2SREError ConvergenceError DataError "
    "Bayes2SREWarning ConvergenceWarning DataWarning InferenceWarning MisfitWarning",
    "data.metadata": "MetaData",
    "data.reading.reader": "read",
    "data.measures.effect_sizes": "effect_sizes",
    "data.measures.sampling_covariance": "sampling_covariance",
    "core.steps": "StepSelection",
    "results.fit": "Fit",
    "frequentist.result": "FrequentistFit",
    "frequentist.reml": "RemlFit",
    "frequentist.fits": "MomentFit bootstrap fit_mom fit_reml",
    "bias.single.baselines": "fit_baseline",
    "frequentist.balanced": "fit_balanced rmse",
    "frequentist.model_average": "fit_model_average",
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
    "bias.single.regression": "InstrumentedFit",
    "bias.single.maive": "fit_maive",
    "bias.single.heckman": "fit_heckman",
    "bias.overview": "BiasAnalysis publication_bias",
    "analysis.check": "ModelCheck check_model",
    "analysis.comparison": "Comparison compare",
    "analysis.loo": "loo",
    "analysis.rho": "RhoSensitivity rho_sensitivity",
    "analysis.robustness": "Influence PriorSensitivity influence prior_sensitivity",
    "analysis.subgroups": "Subgroups subgroups",
    "analysis.transfer": "TransferError transfer_error",
    "simulation.study": "SimulationResult simulate",
    "report.page": "write_report",
    "report.tables": "export",
}
_MODULES = {"datasets": "data.datasets", "plots": "plots"}
_WHERE = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted([*_WHERE, *_MODULES, "__version__"])

if TYPE_CHECKING:  # Type checkers take a name that is imported as itself to be public.
    from bayes2sre import plots as plots
    from bayes2sre.analysis.check import ModelCheck as ModelCheck, check_model as check_model
    from bayes2sre.analysis.comparison import Comparison as Comparison, compare as compare
    from bayes2sre.analysis.loo import loo as loo
    from bayes2sre.analysis.rho import RhoSensitivity as RhoSensitivity, rho_sensitivity as rho_sensitivity
    from bayes2sre.analysis.robustness import (
        Influence as Influence,
        PriorSensitivity as PriorSensitivity,
        influence as influence,
        prior_sensitivity as prior_sensitivity,
    )
    from bayes2sre.analysis.subgroups import Subgroups as Subgroups, subgroups as subgroups
    from bayes2sre.analysis.transfer import TransferError as TransferError, transfer_error as transfer_error
    from bayes2sre.bayes.fit.fitting import (
        build_model as build_model,
        fit_bayes as fit_bayes,
        sample_prior as sample_prior,
    )
    from bayes2sre.bayes.fit.result import BayesFit as BayesFit
    from bayes2sre.bayes.pymc.distributions import ThreeComponent as ThreeComponent
    from bayes2sre.bias.average.fits import fit_bias_average as fit_bias_average
    from bayes2sre.bias.average.result import BiasAverage as BiasAverage
    from bayes2sre.bias.correction.result import BiasCorrection as BiasCorrection
    from bayes2sre.bias.correction.rule import correct_bias as correct_bias
    from bayes2sre.bias.overview import BiasAnalysis as BiasAnalysis, publication_bias as publication_bias
    from bayes2sre.bias.single.andrews_kasy import fit_andrews_kasy as fit_andrews_kasy
    from bayes2sre.bias.single.baselines import fit_baseline as fit_baseline
    from bayes2sre.bias.single.funnel import fit_funnel as fit_funnel, fit_pet_peese as fit_pet_peese
    from bayes2sre.bias.single.heckman import fit_heckman as fit_heckman
    from bayes2sre.bias.single.maive import fit_maive as fit_maive
    from bayes2sre.bias.single.regression import InstrumentedFit as InstrumentedFit
    from bayes2sre.bias.single.selection_ml import SelectionFit as SelectionFit, fit_selection_ml as fit_selection_ml
    from bayes2sre.bias.single.sweep import SelectionSweep as SelectionSweep, selection_sweep as selection_sweep
    from bayes2sre.bias.single.trim_fill import TrimFillFit as TrimFillFit, fit_trim_fill as fit_trim_fill
    from bayes2sre.bias.tests.caliper import caliper_test as caliper_test
    from bayes2sre.bias.tests.classic import begg_test as begg_test, fail_safe_n as fail_safe_n
    from bayes2sre.core.steps import StepSelection as StepSelection
    from bayes2sre.data import datasets as datasets
    from bayes2sre.data.measures.effect_sizes import effect_sizes as effect_sizes
    from bayes2sre.data.measures.sampling_covariance import sampling_covariance as sampling_covariance
    from bayes2sre.data.metadata import MetaData as MetaData
    from bayes2sre.data.reading.reader import read as read
    from bayes2sre.errors import (
        Bayes2SREError as Bayes2SREError,
        Bayes2SREWarning as Bayes2SREWarning,
        ConvergenceError as ConvergenceError,
        ConvergenceWarning as ConvergenceWarning,
        DataError as DataError,
        DataWarning as DataWarning,
        InferenceWarning as InferenceWarning,
        MisfitWarning as MisfitWarning,
    )
    from bayes2sre.frequentist.balanced import fit_balanced as fit_balanced, rmse as rmse
    from bayes2sre.frequentist.fits import (
        MomentFit as MomentFit,
        bootstrap as bootstrap,
        fit_mom as fit_mom,
        fit_reml as fit_reml,
    )
    from bayes2sre.frequentist.model_average import fit_model_average as fit_model_average
    from bayes2sre.frequentist.reml import RemlFit as RemlFit
    from bayes2sre.frequentist.result import FrequentistFit as FrequentistFit
    from bayes2sre.moderators.fits import fit_moderator_average as fit_moderator_average
    from bayes2sre.moderators.result import ModeratorAverage as ModeratorAverage
    from bayes2sre.report.page import write_report as write_report
    from bayes2sre.report.tables import export as export
    from bayes2sre.results.fit import Fit as Fit
    from bayes2sre.saving import load as load, save as save
    from bayes2sre.simulation.study import SimulationResult as SimulationResult, simulate as simulate


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name in _WHERE:
        return getattr(importlib.import_module(f"{__name__}.{_WHERE[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
