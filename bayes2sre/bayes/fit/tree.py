"""Everything that ArviZ can use of a fit, in one tree."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes2sre.bayes.engines.inference import Inference, Need
from bayes2sre.bayes.fit.effects import study_centres
from bayes2sre.bayes.fit.internals import BayesInternals
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.parts.part import Derived, Draws
from bayes2sre.bayes.model.parts.slopes import VARYING
from bayes2sre.bayes.model.random_effects import BY_TERM, random_effects
from bayes2sre.bayes.pymc.compat import as_idata
from bayes2sre.errors import InferenceWarning, check_choice, check_count, emit
from bayes2sre.results.internals import LOG_MEDIAN, POOLED

if TYPE_CHECKING:
    import xarray as xr

_MAX_VALUES = 40_000_000
"""The number of values by row and by study, of 8 bytes each, beyond which the draws are thinned."""
_MIN_DRAWS, _PRIOR_DRAWS = 25, 1000


def draws_within_budget(inference: Inference, n_trees: int = 1) -> int | None:
    """The draws per chain that so many trees have room for, with a warning; or None if they have room for all."""
    chains, available = inference.posterior.draws["coefficients"].shape[:2]
    groups = inference.problem.sample.groups
    with_prior = _MAX_VALUES // (n_trees * (2 * groups.n_rows + 4 * len(groups)))
    room = max(_MIN_DRAWS, max(with_prior // 2, with_prior - _PRIOR_DRAWS) // chains)
    if room >= available:
        return None
    text = f"To save memory, {room:,} of each chain's {available:,} draws are kept. Pass draws={available} for all."
    emit([InferenceWarning(text)])
    return room


def arviz_tree(internals: BayesInternals[Any], study_columns: np.ndarray, draws: int | None, by: str) -> Any:
    """Do the work of `BayesFit.to_arviz`. `study_columns` has the moderators at which each study's mean is read."""
    check_choice("by", by, ("row", "study"))
    if draws is not None:
        check_count("draws", draws, 4)
    inference, labeller, rng = internals.inference, internals.labeller, internals.inference.settings.rng("arviz")
    chains, available = inference.posterior.draws["coefficients"].shape[:2]
    count = min(available, draws or draws_within_budget(inference) or available)
    kept = np.arange(count) * available // count
    inference = inference if count == available else inference.thinned(kept)
    problem, has_likelihood = inference.problem, Need.LIKELIHOOD not in inference.lacks
    has_effects = has_likelihood and not problem.composite and Need.COMPONENTS not in inference.lacks

    def with_effects(parameters: xr.Dataset, values: Draws, from_prior: bool) -> xr.Dataset:
        if not has_effects:
            return parameters
        effects = random_effects(problem, values, rng, from_prior)
        effects["study_mean"] = study_centres(problem, values, study_columns) + effects["eta"]
        if BY_TERM in effects:
            parameters = parameters.assign({BY_TERM: (("chain", "draw", "group", VARYING), effects.pop(BY_TERM))})
        return parameters.assign(
            labeller.dataset({k: (x, "row" if k == "mu" else "group") for k, x in effects.items()})
        )

    def estimates(y: np.ndarray) -> Derived:
        return {"y": (y, "row") if by == "row" else (problem.sample.groups.mean(y), "group")}

    groups = labeller.posterior(inference, with_likelihood=not problem.composite)
    pooled = labeller.dataset({name: (x[:, kept], None) for name, x in _pooled_draws(internals).items()})
    groups["posterior"] = with_effects(groups["posterior"].assign(pooled), inference.draws, from_prior=False)
    groups["observed_data"] = labeller.dataset(estimates(problem.sample.y), ())
    if has_likelihood:
        # The log-likelihood has a study's own sd and tail weight integrated out, so its replicates draw new ones.
        new_studies = problem.with_new_studies(inference.posterior.draws, rng)
        groups["posterior_predictive"] = labeller.dataset(estimates(pointwise.replicate(problem, new_studies, rng)))
    if Need.ONE_MODEL not in inference.lacks:
        prior = problem.draw_prior(rng, (1, min(_PRIOR_DRAWS, chains * count)))
        mean = prior["coefficients"] @ (internals.design.average @ problem.description.mean.to_reported)
        first = labeller.dataset(dict.fromkeys(list(map(str, pooled))[:1], (mean, None)))
        groups["prior"] = with_effects(labeller.parameters(prior).assign(first), prior, from_prior=True)
        groups["prior_predictive"] = labeller.dataset(estimates(pointwise.replicate(problem, prior, rng)))
    return as_idata({name: _in_arviz_terms(dataset) for name, dataset in groups.items()})


def _pooled_draws(internals: BayesInternals[Any]) -> Draws:
    """The draws of the pooled mean, unless that is the intercept. Under a link, the log of the median comes first."""
    design = internals.design
    pooled = internals.inference.parameter_draws(design.average)[POOLED]
    if design.data.link:
        return {LOG_MEDIAN: pooled, POOLED: np.exp(internals.log_mean_draws(pooled.ravel())).reshape(pooled.shape)}
    return {POOLED: pooled} if design.has_moderators else {}


def _in_arviz_terms(dataset: xr.Dataset) -> xr.Dataset:
    """Rename `group`, which ArviZ uses for a dimension of its own, and drop the selection weights that are always 1."""
    names = {"group": "study", "group_of_row": "study_of_row", "sigma_mu_group": "sigma_mu_study"}
    dataset = dataset.rename({old: new for old, new in names.items() if old in dataset})
    return dataset.drop_sel({dim: 1 for dim in ("interval", "interval_headline") if dim in dataset.dims})
