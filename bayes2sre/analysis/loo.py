"""Leave-one-study-out cross-validation, and the guard on the number of draws that its Pareto smoothing needs."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bayes2sre.analysis.draws import SampledModel
from bayes2sre.bayes.engines.convergence import convergence_table
from bayes2sre.bayes.engines.inference import Inference, Need
from bayes2sre.bayes.fit.result import COMPOSITE, BayesFit
from bayes2sre.bayes.pymc.compat import as_elpd, quiet_import
from bayes2sre.data.hazards import explains_failures
from bayes2sre.errors import Bayes2SREError, ConvergenceWarning, DataError, emit
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import quoted

_MAX_REFITS = 50
_MIN_DRAWS = 25
"""ArviZ fits the tail to a fifth of the draws, and needs five there."""


def loo_obstacle(fit: BayesFit | SampledModel) -> str | None:
    """The clause that says why a fit cannot be cross-validated, or None if it can."""
    if isinstance(fit, SampledModel):
        return fit.loo_obstacle
    inference = fit._internals.inference
    if Need.LIKELIHOOD in inference.lacks:
        return inference.lacks[Need.LIKELIHOOD].reason
    return COMPOSITE if inference.composite else None


def refits_without(fit: BayesFit, groups: Iterable[int]) -> Iterator[tuple[int, Inference]]:
    """Yield each study with the model refitted without it.

    One warning at the end names the refits that did not converge.
    """
    internals = fit._internals
    unconverged = {}
    for group in groups:
        refitted = internals.inference.refit(without=group)
        if notices := refitted.convergence_notices():
            unconverged[internals.design.labels[group]] = notices[0]
        yield group, refitted
    if unconverged:
        studies, first = quoted(unconverged, 5), next(iter(unconverged.values()))
        text = f"The refits that leave out these studies may not have converged: {studies}. In the first: {first}"
        emit([ConvergenceWarning(text)])


@documented
@explains_failures
def loo(fit: BayesFit, *, refit: bool = True) -> Any:
    """Estimate how well a Bayesian fit predicts a new study, by leave-one-study-out cross-validation (LOO).

    With additional random effects it still leaves out one study: the others from the same country, say, stay in.

    Parameters
    ----------
    fit : BayesFit
        The fit to assess.
    refit : bool
        Whether to refit the model without each study whose Pareto k is too high.

    Returns
    -------
    ELPDData
        ArviZ's result. `pareto_k` keeps the original values, and `refitted` lists the studies that were refitted.

    Notes
    -----
    It uses Pareto-smoothed importance sampling (Vehtari et al. 2017).
    """
    return as_elpd(loo_by_study(fit, refit))


def loo_by_study(fit: BayesFit, refit: bool) -> Any:
    """Compute what `loo` returns, in the form that arviz-stats uses, whichever version of ArviZ is installed."""
    if not isinstance(fit, BayesFit):
        raise DataError(f"LOO needs a Bayesian fit, not {type(fit).__name__}.")
    internals = fit._internals
    inference = internals.inference
    if obstacle := loo_obstacle(fit):
        raise DataError(f"LOO has no meaning for this fit: {obstacle}.")
    check_enough_draws(fit, "LOO")
    ess = np.inf if internals.engine.is_exact else inference.convergence["ess_bulk"].mean()
    with asking_for_draws(fit, "LOO"):
        result = _smoothed_loo(internals.labeller.dataset({"y": (inference.log_likelihood, "group")}), ess)
    pareto_k = np.nan_to_num(result.pareto_k.to_numpy(), nan=np.inf)
    needs_refit = (pareto_k > result.good_k) | inference.beyond_reweighting()
    unreliable = [group for group in np.argsort(-pareto_k) if needs_refit[group]]
    chosen = unreliable[:_MAX_REFITS] if refit else []
    values = result.elpd_i.to_numpy().copy()
    densities = {group: inference.importance_held_out_density(group) for group in chosen}
    for group, refitted in refits_without(fit, [group for group in chosen if densities[group] is None]):
        densities[group] = inference.held_out_density(group, refitted)
    values[chosen] = list(densities.values())
    result.p += result.elpd - values.sum()
    result.elpd_i = result.elpd_i.copy(data=values)
    result.elpd, result.se = float(values.sum()), float(np.sqrt(len(values) * values.var()))
    result.warning = len(chosen) < len(unreliable)
    result.refitted = internals.design.labels[sorted(chosen)].tolist()
    return result


def loo_of_draws(model: SampledModel) -> Any:
    """The same for a model that the user sampled, which cannot be refitted."""
    values = model.log_likelihood.rename({model.log_likelihood.dims[-1]: "group"})
    pointwise = values.assign_coords(group=values["group"]).to_dataset(name="y")
    try:
        result = _smoothed_loo(pointwise, convergence_table(model.parameters)["ess_bulk"].mean())
    except ValueError as error:
        raise DataError(f"LOO could not smooth the weights of your draws (ArviZ says: {error}).") from error
    result.refitted = []
    return result


def _smoothed_loo(pointwise: Any, ess: float) -> Any:
    """ArviZ's LOO for a data set of log-likelihoods along `group`, from draws of this effective number."""
    import xarray as xr

    tree = xr.DataTree.from_dict({"posterior": pointwise.isel(group=0, drop=True), "log_likelihood": pointwise})
    efficiency = min(1.0, ess / (pointwise.sizes["chain"] * pointwise.sizes["draw"]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        return quiet_import("arviz_stats").loo(tree, pointwise=True, reff=efficiency)


def _n_draws(fit: BayesFit) -> int:
    return int(fit._internals.inference.log_likelihood[..., 0].size)


def _advice(fit: BayesFit) -> str:
    more = max(1000, 2 * fit._internals.inference.settings.draws)
    return f"Fit it again with more draws, such as {option('draws', more)}."


def check_enough_draws(fit: BayesFit, analysis: str) -> None:
    """Refuse a fit with too few draws to smooth. `analysis` is the subject of the message."""
    if (count := _n_draws(fit)) < _MIN_DRAWS:
        raise DataError(
            f"{analysis} needs at least {_MIN_DRAWS} posterior draws for Pareto smoothing, and this fit has "
            f"{count}. {_advice(fit)}"
        )


@contextmanager
def asking_for_draws(fit: BayesFit, analysis: str) -> Iterator[None]:
    """Turn ArviZ's refusal to smooth a fit's draws, which are too few or repeat one value, into advice."""
    try:
        yield
    except Bayes2SREError:
        raise
    except ValueError as error:
        check_enough_draws(fit, analysis)
        raise DataError(
            f"{analysis} could not smooth the weights of this fit's {_n_draws(fit):,} posterior draws "
            f"(ArviZ says: {error}). {_advice(fit)}"
        ) from error
