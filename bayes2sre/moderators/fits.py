"""The public function that averages over subsets of moderators, and its default priors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes2sre.bayes.fit.fitting import options_among
from bayes2sre.bayes.model.duplicates import with_proper_rho
from bayes2sre.bayes.model.options import BayesRho, ModelOptions
from bayes2sre.bayes.model.priors import Prior
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, check_data
from bayes2sre.errors import DataError, check_choice, unused_options
from bayes2sre.moderators.candidates import Candidates, rarity_notices
from bayes2sre.moderators.error_models import mode_of, on_columns
from bayes2sre.moderators.inference import ENGINE_CHOICES, ModeratorInference, without_sampling_error
from bayes2sre.moderators.result import ModeratorAverage
from bayes2sre.moderators.space import MODEL_PRIORS, Space
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented


@documented
@explains_failures
def fit_moderator_average(
    data: MetaData,
    formula: str,
    *,
    always: str | None = None,
    errors: str = "three-component",
    model_prior: str = "uniform",
    dilution: bool | None = None,
    rho: BayesRho = DEFAULT_RHO,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    priors: Mapping[str, Any] | None = None,
    engine: str = "auto",
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    random_seed: int | None = None,
    progressbar: bool | None = None,
) -> ModeratorAverage:
    """Find which moderators matter, by averaging the posterior over every subset of the formula's terms.

    Parameters
    ----------
    formula : str
        The candidate moderators, such as `"~ year + method + region"`.
    always : str
        A formula of the terms that every model has, such as `"~ se"`.
    errors : {"three-component", "independent"}
        The model of the errors. The second is that of R's BMS package, for comparison: it ignores studies and standard
        errors.
    model_prior : {"uniform", "beta-binomial"}
        Whether the prior is uniform over the subsets, or over their sizes.
    dilution : bool
        Whether to discount collinear subsets (George 2010). By default they are, except with independent errors.
    engine : {"auto", "exact", "sample"}
        Whether to fit every subset, or to draw subsets by Gibbs sampling. `"auto"` fits them all if they are few.
        `"enumeration"` and `"gibbs"` are other names for the two.

    Returns
    -------
    ModeratorAverage
        The averaged posterior, with each term's probability of inclusion.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> average = b2.fit_moderator_average(data, "~ deltype + year + pubstatus", always="~ se", random_seed=1)
    >>> print(average.inclusion.loc["deltype", "probability"] > 0.9)
    True
    """
    check_data(data)
    check_choice("errors", errors, ("three-component", "independent"))
    check_choice("model_prior", model_prior, MODEL_PRIORS)
    check_choice("engine", engine, list(ENGINE_CHOICES))
    model, settings = options_among(locals())
    independent = errors == "independent"
    unused: list[Warning] = []
    if independent:
        given = {"rho": rho, "within": within, "tails": tails, "scale": scale, "priors": priors}
        unused = unused_options(fit_moderator_average, f"{option('errors', errors)} fits by least squares", **given)
        data = data.ungrouped()
        model = ModelOptions()
    candidates = Candidates.of(data, formula, always)
    design = model.design(candidates.data, candidates.formula)
    terms = candidates.terms_in(design)
    if dilution is None:
        dilution = not independent
    space = Space(design, [term.name for term in terms], model_prior, bool(dilution))
    problem, notices = model.set_up(design)
    if not independent:
        problem, about_rho = with_proper_rho(problem, design)
        problem = _with_slabs(problem, space)
        notices = notices + about_rho
    elif len(design.data) < 4 or np.ptp(design.data.estimates) == 0:
        raise DataError("Independent errors need at least four estimates, and they must not all be equal.")
    else:
        problem = without_sampling_error(problem)
    inference = ModeratorInference.of_space(problem, space, independent, settings, ENGINE_CHOICES[engine])
    inference.complete_sets = candidates.complete_sets
    notices = [*candidates.notices, *rarity_notices(design, terms), *notices, *unused]
    return ModeratorAverage(design, inference, notices)._checked()


def _with_slabs(problem: Problem, space: Space) -> Problem:
    """Give each candidate's coefficient its default prior when included, the slab Normal(0, tau / sd(x)).

    Tau is the total heterogeneity of the model without candidates. So, a priori, an included candidate explains about
    as much variation as there is to explain.
    """
    mean = problem.description.mean
    fixed = space.columns(np.zeros(len(space), dtype=bool))
    for (name, prior), always in zip(mean.priors.items(), fixed, strict=True):
        if prior.family != "Normal" or not (always or prior.values[0] == 0):
            raise DataError(
                f"The prior for {name} must be Normal in an average over moderators. A candidate's prior must also "
                "have a mean of 0."
            )
    base = on_columns(problem.canonical(), fixed).marginal
    at_mode = base.constrain(mode_of(base).centre)
    tau = np.linalg.norm([at_mode[name] for name in base.description.sds])
    sds = np.sort(problem.sample.x).std(axis=1, ddof=1)
    priors = {
        name: prior if always or prior.stated else Prior("Normal", (0.0, tau / sd))
        for (name, prior), always, sd in zip(mean.priors.items(), fixed, sds, strict=True)
    }
    return problem.with_parts(mean=replace(mean, priors=priors))
