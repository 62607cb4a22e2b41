"""The public functions that fit a Bayesian model, build it in PyMC, or sample its priors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import pandas as pd

from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.idata import Labeller
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.duplicates import check_own_sds, with_proper_rho
from bayes2sre.bayes.model.options import BayesRho, ModelOptions, Stages
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.levels import Random
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData
from bayes2sre.errors import emit
from bayes2sre.text.docstrings import documented


def options_among(arguments: Mapping[str, Any], keywords: Mapping[str, Any] = {}) -> tuple[ModelOptions, Settings]:
    """Pick the model's options and the sampler's settings out of a public function's `locals()`.

    A new option is then a field of one of these two, and an argument of the functions that offer it. Any further
    `keywords` that the function took must all be such fields.
    """
    of_model, of_sampler = ({field.name for field in fields(kind)} for kind in (ModelOptions, Settings))
    given = dict(**{name: x for name, x in arguments.items() if name in of_model | of_sampler}, **keywords)
    model = ModelOptions(**{name: given.pop(name) for name in of_model & set(given)})
    return model, Settings(**given)


def fit_model(design: Design, model: ModelOptions, settings: Settings, engine: str, misfit: bool = True) -> BayesFit:
    """Fit the model that these options choose.

    Without `misfit`, the tests of fit draw no warning. That is for the variants of a model that has been tested.
    """
    problem, notices = model.set_up(design)
    return fit_problem(design, problem, settings, engine, notices, misfit)


@explains_failures
def fit_problem(
    design: Design,
    problem: Problem,
    settings: Settings,
    engine: str,
    notices: Iterable[Warning] = (),
    misfit: bool = True,
) -> BayesFit:
    """Fit a model that is already on its data, check the result, and issue its warnings."""
    check_own_sds(problem, design)
    problem, about_rho = with_proper_rho(problem, design)
    return BayesFit(design, Inference.run(problem, settings, engine), [*notices, *about_rho])._checked(misfit)


def refit_under(fit: BayesFit, description: Description) -> BayesFit:
    """The same kind of fit under other priors. Its convergence is checked, and its misfit is not."""
    return fit._with_inference(fit._inference.refit(description))._checked(misfit=False)


@documented
def fit_bayes(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: BayesRho = DEFAULT_RHO,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    random: Random = None,
    priors: Mapping[str, Any] | None = None,
    selection: Stages = None,
    engine: str = "nuts",
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.9,
    random_seed: int | None = None,
    progressbar: bool | None = None,
) -> BayesFit:
    """Fit the three-component model as a Bayesian hierarchical model.

    Parameters
    ----------
    engine : {"nuts", "exact", "importance", "auto", "quick"}
        How the posterior is computed: by the No-U-Turn sampler (NUTS); by numerical integration, which suits the
        default model with any `rho`; or by importance sampling. `"auto"` is exact where that applies, and otherwise
        NUTS. `"quick"` also tries importance sampling before NUTS.

    Returns
    -------
    BayesFit
        The posterior, which has been tested for convergence and for misfit.

    Notes
    -----
    Estimate j of study i is y_ij = x_ij'β + η_i + μ_ij + ε_ij (Newbold et al. 2025). The study effect η has the sd
    `sigma_eta`, and the estimate's own effect μ has the sd `sigma_mu`. The sampling errors ε have the known standard
    errors, and the correlation `rho` within a study. All three are integrated out, and the chains start at the moment
    estimates.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> fit = b2.fit_bayes(data, rho=0.5, engine="exact")
    >>> fit.pooled()[["estimate", "lower", "upper"]].round(2).tolist()
    [0.38, 0.17, 0.6]
    """
    model, settings = options_among(locals())
    fit = fit_model(model.design(data, formula), model, settings, engine)
    unused = settings.unused_by_exact_engine() if fit._inference.engine.is_exact else []
    fit._internals.own_notices += unused
    emit(unused)
    return fit


@documented
def build_model(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: BayesRho = DEFAULT_RHO,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    random: Random = None,
    priors: Mapping[str, Any] | None = None,
    selection: Stages = None,
    add_to_mean: Callable[[pd.DataFrame], Any] | None = None,
) -> Any:
    """Build the model of `fit_bayes` as a plain PyMC model, to extend and sample as you like.

    Parameters
    ----------
    add_to_mean : callable
        A function that is called inside the model with the rows in use, as a frame in your own order. It returns a
        further term for each, such as `lambda rows: pm.Normal("slope") * rows["year"].to_numpy()`.

    Returns
    -------
    pymc.Model
        The model, whose chains start at the moment estimates. Its observed variable `y` has one log-likelihood value
        per study. Its rows are sorted by study, in order of first appearance, and `model.coords["row"]` lists their
        labels in `data.rows`.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> [variable.name for variable in b2.build_model(data).free_RVs]
    ['Intercept', 'sigma_eta', 'sigma_mu']
    """
    from bayes2sre.bayes.pymc.model import labelled_model

    model, _ = options_among(locals())
    design = model.design(data, formula)
    problem, notices = model.set_up(design)
    emit(notices)
    return labelled_model(problem, design, add_to_mean)


@documented
def sample_prior(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: BayesRho = DEFAULT_RHO,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    random: Random = None,
    priors: Mapping[str, Any] | None = None,
    selection: Stages = None,
    draws: int = 1000,
    random_seed: int | None = None,
) -> Any:
    """Draw from a model's priors alone, and simulate the data sets that they imply.

    Parameters
    ----------
    draws : int
        The number of draws.

    Returns
    -------
    InferenceData or DataTree
        The groups `prior` and `prior_predictive`, in the container that the installed ArviZ takes.
    """
    model, settings = options_among(locals())
    design = model.design(data, formula)
    problem, notices = model.set_up(design)
    emit(notices)
    return Labeller(problem, design).prior_predictive(settings)
