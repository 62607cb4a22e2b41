"""Notices about a posterior that the data support poorly."""

from __future__ import annotations

import numpy as np

from bayes2sre.bayes.engines.posterior import Posterior
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import InferenceWarning
from bayes2sre.frequentist.degeneracy import pooled_notices
from bayes2sre.results.samples import lone_in_design
from bayes2sre.text.advice import call
from bayes2sre.text.phrases import quoted

_MAX_PRIOR_SHARE = 0.1


def weak_support_notes(problem: Problem, design: Design, posterior: Posterior) -> list[str]:
    """Messages for too few studies, a rho of almost 1, and default priors that matter."""
    notes, n_groups = [], len(design.sizes)
    if n_groups < 5:
        notes.append(
            f"With only {n_groups} studies, the heterogeneity and the width of the interval depend on the priors. "
            f"Check them with {call('prior_sensitivity')}."
        )
    elif problem.composite and n_groups < 20:
        notes.append(
            f"The correction for dependence within studies rests on {n_groups} studies, so "
            "the intervals may be too narrow."
        )
    if problem.description.estimates_rho and posterior.scalar("rho", 0.95)[0] > 0.97:
        notes.append("rho is estimated at almost 1, which repeated rows can cause. Check for duplicates, or fix rho.")
    if len(shrunk := _shrunk_by_defaults(problem, posterior)):
        notes.append(
            f"The default prior shrinks {quoted(shrunk)} noticeably, so it affects the result. Centre "
            "the moderators, as in center(year), or state wider priors."
        )
    return notes


def support_notices(problem: Problem, design: Design, posterior: Posterior) -> list[Warning]:
    """Those messages as warnings, with any about the pooled mean itself."""
    notes = weak_support_notes(problem, design, posterior)
    if problem.composite and (lone := lone_in_design(design)).any():
        notes.append(
            f"{quoted(np.array(design.names)[lone])} rests on a single study. Clustered and bootstrap errors leave "
            "out that study's own variation, so the error is too small. Use a full model, such as "
            f"{call('fit_reml')} or {call('fit_bayes')}."
        )
    notices: list[Warning] = list(map(InferenceWarning, notes))
    corrects, mean = problem.steps is not None, problem.description.mean
    if corrects or design.is_evaluated_at_zero_se or not any(prior.stated for prior in mean.priors.values()):
        weights, means, _ = posterior.mean_effect(design.average @ mean.to_reported)
        notices += pooled_notices(design, float(weights @ means), corrects)
    return notices


def _shrunk_by_defaults(problem: Problem, posterior: Posterior) -> np.ndarray:
    """The coefficients that their default prior shrinks noticeably.

    A default prior is meant to be harmless. It is not if a coefficient ends up far out in it, or if it supplies much of
    the precision of some combination of coefficients, as it does when their columns are nearly collinear.
    """
    priors = problem.description.mean.priors
    default = np.array([not prior.stated and prior.family == "Normal" for prior in priors.values()])
    names = np.array(list(priors))[default]
    if not default.any():
        return names
    mean, cov = posterior.coefficient_moments()
    location, scale = np.transpose([priors[name].values for name in names])
    shares, directions = np.linalg.eigh(cov[np.ix_(default, default)] / np.outer(scale, scale))
    dominated = np.sum(directions[:, shares > _MAX_PRIOR_SHARE] ** 2, axis=1) > 0.05
    return names[dominated | (np.abs(mean[default] - location) > 1.5 * scale)]
