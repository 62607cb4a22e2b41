"""Checks on every fit, with advice: did the sampler converge, and do the data support the result?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes2sre.bayes.description.part import Draws
from bayes2sre.bayes.posterior import GridPosterior, Posterior, Settings
from bayes2sre.bayes.problem import Problem
from bayes2sre.bayes.pymc.compat import quiet_import
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import ConvergenceWarning, InferenceWarning, quoted
from bayes2sre.frequentist.degeneracy import pooled_notices
from bayes2sre.interface import call, option, option_name
from bayes2sre.results import single_study_notices

_LARGEST_R_HAT = 1.01
_LEAST_ESS = 400
_LARGEST_PRIOR_SHARE = 0.1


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
    notes, statistics = [], posterior.statistics
    longer = f"Raise {option_name('draws')} and {option_name('tune')} (now {settings.draws} and {settings.tune})"
    if len(unmixed := table.index[~(table["r_hat"] < _LARGEST_R_HAT)]):
        notes.append(
            f"The chains disagree about {quoted(unmixed, 5)} (R-hat up to {table['r_hat'].max():.3f}; it should be "
            f"below {_LARGEST_R_HAT}). {longer} before using these results."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    if len(few := table.index[~(ess >= _LEAST_ESS)]):
        notes.append(
            f"The effective sample size (ESS) of {quoted(few, 5)} is as low as {ess.min():.0f}; intervals need about "
            f"{_LEAST_ESS}. {longer}."
        )
    if divergences := int(statistics["diverging"].sum()):
        notes.append(
            f"{divergences} of {statistics['diverging'].size} transitions were divergent, so part of the posterior may "
            f"be missed. Raise {option_name('target_accept')} (now {settings.target_accept:g}) towards 0.99, or use "
            "tighter priors."
        )
    if "inexact" in posterior.facts:
        notes.append(
            "The likelihood could not be integrated accurately where the chains went, so do not use these results. "
            f"Duplicated rows can send an estimated rho to 1: check for them, or fix rho, as with {option('rho', 0.5)}."
        )
    if "separate_modes" in posterior.facts:
        notes.append(_separate_modes_note(problem))
    return [ConvergenceWarning(note) for note in notes]


def _separate_modes_note(problem: Problem) -> str:
    if not problem.own and problem.steps is None:
        return (
            "The posterior of an sd has separate modes, which the chains cannot weigh against each other. Some very "
            "precise estimates agree far better than the rest: check their standard errors, and use "
            f"{option('engine', 'exact')} or {option('within', 'free')}."
        )
    sentences = [
        "The posterior has separate modes, which the chains cannot weigh against each other: they started in the "
        "heaviest."
    ]
    if not problem.description.levels.priors:
        sentences.append(f"Use {option('engine', 'quick')}, which weighs them by importance sampling.")
    if problem.description.estimates_rho:
        sentences.append(
            f"The modes may differ in rho. Fix rho, as with {option('rho', 0.5)}, and see how much it matters with "
            f"{call('rho_sensitivity')}."
        )
    return " ".join(sentences)


def weak_support_notes(problem: Problem, design: Design, posterior: Posterior) -> list[str]:
    notes, n_groups = [], len(design.sizes)
    if n_groups < 5:
        notes.append(
            f"With only {n_groups} studies, the heterogeneity and the width of the interval depend on the priors. "
            f"Check them with {call('prior_sensitivity')}."
        )
    elif problem.composite and n_groups < 20:
        notes.append(f"The sandwich widening rests on {n_groups} studies, and may be too small.")
    if problem.description.estimates_rho and posterior.scalar("rho", 0.95)[0] > 0.97:
        notes.append("rho is estimated at almost 1, which repeated rows can cause. Check for duplicates, or fix rho.")
    if len(shrunk := _shrunk_by_defaults(problem, posterior)):
        notes.append(
            f"The default prior shrinks {quoted(shrunk)} noticeably, so the result is not the data's alone. Centre "
            "the moderators, as in center(year), or state wider priors."
        )
    return notes


def support_notices(problem: Problem, design: Design, posterior: Posterior) -> list[Warning]:
    notes = weak_support_notes(problem, design, posterior)
    notices = [*map(InferenceWarning, notes), *(single_study_notices(design) if problem.composite else [])]
    corrects, mean = problem.steps is not None, problem.description.mean
    if corrects or design.reads_at_zero_se or not any(prior.stated for prior in mean.priors.values()):
        weights, means, _ = posterior.mean_effect(design.average @ mean.to_reported)
        notices += pooled_notices(design, float(weights @ means), corrects)
    return notices


def _shrunk_by_defaults(problem: Problem, posterior: Posterior) -> np.ndarray:
    """A default prior is meant to be harmless. It is not if a coefficient ends up far out in it, or if it supplies
    much of the precision of some combination of coefficients, as it does when their columns are nearly collinear.
    """
    priors = problem.description.mean.priors
    default = np.array([not prior.stated and prior.family == "Normal" for prior in priors.values()])
    names = np.array(list(priors))[default]
    if not default.any():
        return names
    if isinstance(posterior, GridPosterior):
        weights, means = posterior.nodes["weight"], posterior.nodes["mean"]
        cov = np.tensordot(weights, posterior.nodes["cov"], 1)
    else:
        means = posterior.draws["coefficients"].reshape(-1, len(default))
        weights, cov = np.full(len(means), 1 / len(means)), np.zeros(())
    mean = weights @ means
    cov = cov + ((means - mean).T * weights) @ (means - mean)
    location, scale = np.transpose([priors[name].values for name in names])
    shares, directions = np.linalg.eigh(cov[np.ix_(default, default)] / np.outer(scale, scale))
    dominated = np.sum(directions[:, shares > _LARGEST_PRIOR_SHARE] ** 2, axis=1) > 0.05
    return names[dominated | (np.abs(mean[default] - location) > 1.5 * scale)]
