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
from bayes2sre.bayes.model.duplicates import with_proper_rho
from bayes2sre.bayes.model.options import BayesRho, ModelOptions, Stages
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.levels import Random
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import emit


def split_options(keywords: Mapping[str, Any], **known: Any) -> tuple[ModelOptions, Settings]:
    """Sort a function's further keywords into the model's options and the sampler's settings."""
    model = {field.name: keywords[field.name] for field in fields(ModelOptions) if field.name in keywords}
    return ModelOptions(**known, **model), Settings(**{key: keywords[key] for key in keywords if key not in model})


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
    problem, about_rho = with_proper_rho(problem, design)
    return BayesFit(design, Inference.run(problem, settings, engine), [*notices, *about_rho])._checked(misfit)


def fit_bayes(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: BayesRho = 0.5,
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
    """Fit the Bayesian three-component model.

    `rho` is a number, a mapping by study, or `"estimate"`. `tails="t"` makes the study effects Student's t, and `scale`
    is a formula for the log of the within-study sd. `random` lists columns, such as `["country"]`, whose values each
    get an additional random effect; `"study/sample"` nests one in another. `priors` maps parameter names to text such
    as `"HalfNormal(5)"` or to PreliZ distributions.

    `engine` is `"nuts"`, `"exact"` (numerical integration, for the default model with any `rho`) or `"importance"`
    (importance sampling). `"auto"` is exact where that applies, and else NUTS; `"quick"` also tries importance sampling
    before NUTS. The progress bar is shown on a terminal by default.
    """
    settings = Settings(draws, tune, chains, cores, target_accept, random_seed, progressbar)
    model = ModelOptions(rho, within, priors, selection, tails, scale, random)
    fit = fit_model(model.design(data, formula), model, settings, engine)
    unused = settings.unused_by_exact_engine() if fit._inference.engine.is_exact else []
    fit._notices += unused
    emit(unused)
    return fit


def build_model(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: BayesRho = 0.5,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    random: Random = None,
    priors: Mapping[str, Any] | None = None,
    selection: Stages = None,
    add_to_mean: Callable[[pd.DataFrame], Any] | None = None,
) -> Any:
    """The plain `pm.Model`, to extend and sample. Its observed variable `y` has one log-likelihood value per study.

    The model's rows are sorted by study, in order of first appearance: `model.coords["row"]` lists their labels in
    `data.rows`. `add_to_mean` is called inside the model with the rows in use, as a frame in your own order, and
    returns a term for each, such as `lambda rows: pm.Normal("slope") * rows["year"].to_numpy()`.
    """
    from bayes2sre.bayes.pymc.model import labelled_model

    model = ModelOptions(rho, within, priors, selection, tails, scale, random)
    design = model.design(data, formula)
    problem, notices = model.set_up(design)
    emit(notices)
    return labelled_model(problem, design, add_to_mean)


def sample_prior(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: BayesRho = 0.5,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    random: Random = None,
    priors: Mapping[str, Any] | None = None,
    selection: Stages = None,
    draws: int = 1000,
    random_seed: int | None = None,
) -> Any:
    """Draws from the priors alone, and the data sets that they imply, for ArviZ."""
    model = ModelOptions(rho, within, priors, selection, tails, scale, random)
    design = model.design(data, formula)
    problem, notices = model.set_up(design)
    emit(notices)
    return Labeller(problem, design).prior_predictive(Settings(draws, random_seed=random_seed))
