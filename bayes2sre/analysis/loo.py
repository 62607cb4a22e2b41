"""Leave-one-study-out cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from bayes2sre.bayes import pointwise
from bayes2sre.bayes.compat import as_elpd, as_tree, quiet_import
from bayes2sre.bayes.diagnostics import convergence_notices, convergence_table
from bayes2sre.bayes.fits import find_posterior
from bayes2sre.bayes.posterior import GridPosterior, Posterior
from bayes2sre.bayes.result import BayesFit
from bayes2sre.data.hazards import naming_hazards
from bayes2sre.errors import ConvergenceWarning, DataError, emit, quoted

COMPOSITE = "its composite likelihood (the 'censor' mechanism) is not a density of a study's estimates"
_MOST_REFITS = 50


def posteriors_without(fit: BayesFit, groups: Iterable[int]) -> Iterator[tuple[int, Posterior]]:
    """Each study with the posterior that lacks it, under the same priors: exact where possible, whatever the fit used.

    One warning at the end names the refits that did not converge.
    """
    settings, problems = replace(fit._settings, progressbar=False), {}
    for group in groups:
        posterior = find_posterior(fit._problem.without(group), settings, "auto")
        if not isinstance(posterior, GridPosterior):
            table = convergence_table(fit._parameter_draws(posterior.draws))
            if notices := convergence_notices(table, posterior.statistics, settings):
                problems[fit._design.labels[group]] = notices[0]
        yield group, posterior
    if problems:
        first = next(iter(problems.values()))
        emit(
            [
                ConvergenceWarning(
                    f"Refits are in doubt without these studies: {quoted(problems, 5)}. In the first: {first}"
                )
            ]
        )


def held_out_density(fit: BayesFit, group: int, rest: Posterior) -> float:
    """log p(this study | the others), from the posterior given the others."""
    if isinstance(rest, GridPosterior):
        whole = fit._posterior if fit.engine == "exact" else find_posterior(fit._problem, fit._settings, "auto")
        if isinstance(whole, GridPosterior):
            return whole.facts["log_marginal_likelihood"] - rest.facts["log_marginal_likelihood"]
    draws = dict(rest.draws)
    if fit._problem.free:
        # Start the study's own integral where the full fit found its sd.
        own = np.log(fit._problem.spread(fit._posterior.draws)[1][..., group]).mean()
        draws["z"] = np.clip((own - np.log(draws["sigma_mu"])) / draws["kappa"], -5, 5)[..., None]
    values = pointwise.log_likelihood(fit._problem.on_groups(np.array([group])), draws)
    return float(logsumexp(values) - np.log(values.size))


@naming_hazards
def loo(fit: BayesFit, *, refit: bool = True) -> Any:
    """ArviZ's PSIS-LOO by study, as `ELPDData`. A study whose Pareto k is too high is refitted without it.

    `pareto_k` keeps the original values, and the result's `refitted` lists the studies.
    """
    return as_elpd(loo_by_study(fit, refit))


def loo_by_study(fit: BayesFit, refit: bool) -> Any:
    if not isinstance(fit, BayesFit):
        raise DataError(f"LOO needs a Bayesian fit, not {type(fit).__name__}.")
    if fit._problem.composite:
        raise DataError(f"LOO has no meaning for this fit: {COMPOSITE}.")
    tree = as_tree({name: fit._groups[name] for name in ("posterior", "log_likelihood")})
    efficiency = (
        1.0
        if fit.engine == "exact"
        else min(1.0, fit._convergence["ess_bulk"].mean() / fit._log_likelihood[..., 0].size)
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        result = quiet_import("arviz_stats").loo(tree, pointwise=True, reff=efficiency)
    shapes = np.nan_to_num(result.pareto_k.to_numpy(), nan=np.inf)
    doubtful = [group for group in np.argsort(-shapes) if shapes[group] > result.good_k]
    chosen = doubtful[:_MOST_REFITS] if refit else []
    values = result.elpd_i.to_numpy().copy()
    values[chosen] = [held_out_density(fit, *refitted) for refitted in posteriors_without(fit, chosen)]
    result.p += result.elpd - values.sum()
    result.elpd_i = result.elpd_i.copy(data=values)
    result.elpd, result.se = float(values.sum()), float(np.sqrt(len(values) * values.var()))
    result.warning = len(chosen) < len(doubtful)
    result.refitted = fit._design.labels[sorted(chosen)].tolist()
    return result
