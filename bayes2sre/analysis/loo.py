"""Leave-one-study-out cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bayes2sre.analysis.smoothing import asking_for_draws, check_enough_draws
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.bayes.pymc.compat import as_elpd, as_tree, quiet_import
from bayes2sre.data.hazards import naming_hazards
from bayes2sre.errors import ConvergenceWarning, DataError, emit
from bayes2sre.results.view import FitView
from bayes2sre.text.phrases import quoted

COMPOSITE = "its composite likelihood (the 'censor' mechanism) is not a density of a study's estimates"
_MOST_REFITS = 50


def refits_without(fit: BayesFit, groups: Iterable[int]) -> Iterator[tuple[int, Inference]]:
    """Each study with the refit that lacks it. One warning at the end names those that did not converge."""
    doubts = {}
    for group in groups:
        rest = BayesView(fit).inference.refit(without=group)
        if notices := rest.convergence_notices():
            doubts[FitView(fit).design.labels[group]] = notices[0]
        yield group, rest
    if doubts:
        studies, first = quoted(doubts, 5), next(iter(doubts.values()))
        emit([ConvergenceWarning(f"Refits are in doubt without these studies: {studies}. In the first: {first}")])


@naming_hazards
def loo(fit: BayesFit, *, refit: bool = True) -> Any:
    """ArviZ's PSIS-LOO by study, as `ELPDData`. A study whose Pareto k is too high is refitted without it.

    `pareto_k` keeps the original values, and the result's `refitted` lists the studies. With further levels it
    still leaves out one study: the others from the same country, say, stay in.
    """
    return as_elpd(loo_by_study(fit, refit))


def loo_by_study(fit: BayesFit, refit: bool) -> Any:
    if not isinstance(fit, BayesFit):
        raise DataError(f"LOO needs a Bayesian fit, not {type(fit).__name__}.")
    if BayesView(fit).inference.composite:
        raise DataError(f"LOO has no meaning for this fit: {COMPOSITE}.")
    check_enough_draws(fit, "LOO")
    pointwise = BayesView(fit).labeller.dataset({"y": (BayesView(fit).inference.log_likelihood, "group")})
    tree = as_tree({"posterior": pointwise.isel(group=0, drop=True), "log_likelihood": pointwise})
    n_draws = BayesView(fit).inference.log_likelihood[..., 0].size
    efficiency = (
        1.0
        if BayesView(fit).engine.is_exact
        else min(1.0, BayesView(fit).inference.convergence["ess_bulk"].mean() / n_draws)
    )
    with warnings.catch_warnings(), asking_for_draws(fit, "LOO"):
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        result = quiet_import("arviz_stats").loo(tree, pointwise=True, reff=efficiency)
    shapes = np.nan_to_num(result.pareto_k.to_numpy(), nan=np.inf)
    needs_refit = (shapes > result.good_k) | BayesView(fit).inference.beyond_reweighting()
    doubtful = [group for group in np.argsort(-shapes) if needs_refit[group]]
    chosen = doubtful[:_MOST_REFITS] if refit else []
    values = result.elpd_i.to_numpy().copy()
    densities = {group: BayesView(fit).inference.weighed_held_out_density(group) for group in chosen}
    for group, rest in refits_without(fit, [group for group in chosen if densities[group] is None]):
        densities[group] = BayesView(fit).inference.held_out_density(group, rest)
    values[chosen] = list(densities.values())
    result.p += result.elpd - values.sum()
    result.elpd_i = result.elpd_i.copy(data=values)
    result.elpd, result.se = float(values.sum()), float(np.sqrt(len(values) * values.var()))
    result.warning = len(chosen) < len(doubtful)
    result.refitted = FitView(fit).design.labels[sorted(chosen)].tolist()
    return result
