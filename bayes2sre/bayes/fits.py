"""The public Bayesian entry points."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from bayes2sre.bayes import exact
from bayes2sre.bayes.posterior import NO_SAMPLER, Posterior, Settings
from bayes2sre.bayes.problem import Problem, set_up
from bayes2sre.bayes.result import BayesFit, prior_idata
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.formulas.design import Design, build_design
from bayes2sre.data.hazards import naming_hazards
from bayes2sre.data.metadata import MetaData, Rho
from bayes2sre.errors import ConvergenceError, check_choice, emit

ENGINES = ("nuts", "exact", "auto")
BayesRho: TypeAlias = Rho | Literal["estimate"]


def fit_bayes(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: BayesRho = 0.5,
    within: str = "equal",
    priors: Mapping[str, Any] | None = None,
    selection: StepSelection | None = None,
    engine: str = "nuts",
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.9,
    random_seed: int | None = None,
    progressbar: bool | None = None,
) -> BayesFit:
    """The posterior of the three-component model.

    `rho` is a number, a mapping by study, or `"estimate"`. `priors` maps parameter names to text such as
    `"HalfNormal(5)"` or to PreliZ distributions. `engine` is `"nuts"`, `"exact"` (quadrature, for `within="equal"`
    without selection) or `"auto"` (exact where it applies). The progress bar is shown on a terminal by default.
    """
    settings = Settings(draws, tune, chains, cores, target_accept, random_seed, progressbar)
    design = build_design(data, formula)
    fit = fit_problem(design, set_up(design, rho, within, priors, selection), settings, engine)
    idle = settings.idle(NO_SAMPLER) if fit.engine == "exact" else []
    fit._notices += idle
    emit(idle)
    return fit


@naming_hazards
def fit_problem(design: Design, problem: Problem, settings: Settings, engine: str) -> BayesFit:
    fit = BayesFit(design, problem, settings, find_posterior(problem, settings, engine))
    emit(fit._notices)
    return fit


def find_posterior(problem: Problem, settings: Settings, engine: str) -> Posterior:
    check_choice("engine", engine, ENGINES)
    if engine == "exact" or (engine == "auto" and problem.exact_obstacle is None):
        try:
            return exact.solve(problem, settings)
        except ConvergenceError:
            if engine == "exact":
                raise
    from bayes2sre.bayes import nuts

    return nuts.sample(problem, settings)


def build_model(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: BayesRho = 0.5,
    within: str = "equal",
    priors: Mapping[str, Any] | None = None,
    selection: StepSelection | None = None,
) -> Any:
    """The plain `pm.Model`, to extend and sample. Its observed variable `y` has one log-likelihood value a study."""
    from bayes2sre.bayes.model import labelled_model

    design = build_design(data, formula)
    problem = set_up(design, rho, within, priors, selection)
    emit(problem.notices)
    return labelled_model(problem, design)


def sample_prior(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: BayesRho = 0.5,
    within: str = "equal",
    priors: Mapping[str, Any] | None = None,
    selection: StepSelection | None = None,
    draws: int = 1000,
    random_seed: int | None = None,
) -> Any:
    """Draws from the priors alone, and the data sets that they imply, for ArviZ."""
    design = build_design(data, formula)
    return prior_idata(set_up(design, rho, within, priors, selection), design, Settings(draws, random_seed=random_seed))
