"""Convergence diagnostics for Markov chains, and the warnings that follow from them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.posterior import Posterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.pymc.compat import quiet_import
from bayes2sre.errors import ConvergenceWarning
from bayes2sre.text.advice import call, option, option_name
from bayes2sre.text.phrases import quoted

_MAX_R_HAT = 1.01
_MIN_ESS = 400


def convergence_table(parameters: Draws) -> pd.DataFrame:
    """ArviZ's rank-normalised R-hat and effective sample sizes, for draws on axes (chain, draw)."""
    statistics = quiet_import("arviz_stats.base").array_stats
    values = np.array(list(parameters.values()))
    if values.shape[1] == 1:
        # R-hat needs two chains; the halves of one are the next best thing.
        half = values.shape[2] // 2
        values = values[:, 0, : 2 * half].reshape(len(values), 2, half)
    axes = {"chain_axis": 1, "draw_axis": 2}
    with np.errstate(all="ignore"):
        table = {
            "r_hat": statistics.rhat(values, **axes),
            "ess_bulk": statistics.ess(values, method="bulk", **axes),
            "ess_tail": statistics.ess(values, method="tail", prob=(0.05, 0.95), **axes),
        }
    return pd.DataFrame(table, index=pd.Index(list(parameters), name="parameter"))


def convergence_notices(
    table: pd.DataFrame, posterior: Posterior, settings: Settings, problem: Problem
) -> list[Warning]:
    """Warn of a high R-hat, a low effective sample size, divergences, inexact integrals or separate modes."""
    notes, statistics = [], posterior.statistics
    longer = f"Raise {option_name('draws')} and {option_name('tune')} (now {settings.draws} and {settings.tune})"
    if len(unmixed := table.index[~(table["r_hat"] < _MAX_R_HAT)]):
        notes.append(
            f"The chains disagree about {quoted(unmixed, 5)} (R-hat up to {table['r_hat'].max():.3f}; it should be "
            f"below {_MAX_R_HAT}). {longer} before using these results."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    if len(few := table.index[~(ess >= _MIN_ESS)]):
        notes.append(
            f"The effective sample size (ESS) of {quoted(few, 5)} is as low as {ess.min():.0f}; intervals need about "
            f"{_MIN_ESS}. {longer}."
        )
    if divergences := int(statistics["diverging"].sum()):
        notes.append(
            f"{divergences} of {statistics['diverging'].size} transitions were divergent, so part of the posterior may "
            f"be missed. Raise {option_name('target_accept')} (now {settings.target_accept:g}) towards 0.99, or use "
            "tighter priors."
        )
    if "inexact" in posterior.facts:
        notes.append(
            "The likelihood could not be integrated accurately at the sampled values, so do not use these results. "
            f"Duplicated rows can send an estimated rho to 1: check for them, or fix rho, as with {option('rho', 0.5)}."
        )
    if "separate_modes" in posterior.facts:
        notes.append(_separate_modes_note(problem))
    return [ConvergenceWarning(note) for note in notes]


def _separate_modes_note(problem: Problem) -> str:
    """Word the warning about separate modes, with the advice that suits this model."""
    if not problem.study_latents and problem.steps is None:
        return (
            "The posterior of an sd has separate modes, which the chains may not move between. Some very "
            "precise estimates agree far better than the rest: check their standard errors, and use "
            f"{option('engine', 'exact')} or {option('within', 'free')}."
        )
    sentences = [
        "The posterior has separate modes, which the chains may not move between. They started in the most "
        "probable one."
    ]
    if not problem.description.levels.priors:
        sentences.append(f"Use {option('engine', 'quick')}, which covers all of them by importance sampling.")
    if problem.description.estimates_rho:
        sentences.append(
            f"The modes may differ in rho. Fix rho, as with {option('rho', 0.5)}, and see how much it matters with "
            f"{call('rho_sensitivity')}."
        )
    return " ".join(sentences)
