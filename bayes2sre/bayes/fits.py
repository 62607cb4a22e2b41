"""From a user's arguments to a model: the options, the parts that they choose, and the public entry points."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from bayes2sre.bayes.description import variances
from bayes2sre.bayes.description.levels import Levels
from bayes2sre.bayes.description.mean import Mean
from bayes2sre.bayes.description.scale import Scale, scale_names
from bayes2sre.bayes.description.selection import Selection
from bayes2sre.bayes.description.tails import NormalTails, RowStudentTails, StudentTails
from bayes2sre.bayes.description.whole import Description
from bayes2sre.bayes.duplicates import with_proper_rho
from bayes2sre.bayes.idata import Labeller
from bayes2sre.bayes.inference import Inference
from bayes2sre.bayes.posterior import NO_SAMPLER, Settings
from bayes2sre.bayes.problem import Problem
from bayes2sre.bayes.result import BayesFit
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import NO_RHO, StepSelection, as_selection, cautions, is_composite, stages
from bayes2sre.data.columns import fold
from bayes2sre.data.formulas.design import Design, Level
from bayes2sre.data.formulas.levels import Random, few_values_notices, level_columns, with_levels
from bayes2sre.data.formulas.scale import build_with_scale
from bayes2sre.data.hazards import naming_hazards
from bayes2sre.data.metadata import MetaData, Rho
from bayes2sre.errors import (
    DataError,
    DataWarning,
    InferenceWarning,
    check_choice,
    emit,
    no_effect,
    suggest,
    unused_options,
)
from bayes2sre.interface import option, option_name
from bayes2sre.results import idle_when_ungrouped, sample_of

BayesRho: TypeAlias = Rho | Literal["estimate"]
Stages: TypeAlias = StepSelection | Sequence[StepSelection] | None


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """What chooses a Bayesian model, besides the formula. The analyses and the report pass these on whole."""

    rho: Any = 0.5
    within: str = "equal"
    priors: Mapping[str, Any] | None = None
    selection: Any = None
    tails: str = "normal"
    scale: str | None = None
    random: Random = None

    def __post_init__(self) -> None:
        check_choice("within", self.within, ("equal", "free"))
        check_choice("tails", self.tails, ("normal", "t"))
        if self.scale is not None and not isinstance(self.scale, str):
            raise DataError(f"scale must be a formula such as '~ log(se)', not {self.scale!r}.")
        object.__setattr__(self, "selection", as_selection(self.selection))
        if self.priors is not None and not isinstance(self.priors, Mapping):
            raise DataError("priors must be a mapping such as {'sigma_eta': 'HalfNormal(5)'}.")

    @classmethod
    def split(cls, keywords: Mapping[str, Any], **known: Any) -> tuple[ModelOptions, Settings]:
        """The model and the sampler's settings, from a function's further keywords."""
        own = {field.name: keywords[field.name] for field in fields(cls) if field.name in keywords}
        return cls(**known, **own), Settings(**{key: value for key, value in keywords.items() if key not in own})

    @property
    def estimates_rho(self) -> bool:
        return isinstance(self.rho, str) and self.rho == "estimate"

    @property
    def for_moments(self) -> dict[str, Any]:
        """The arguments of a moment fit that is run beside this model."""
        return {"rho": 0.5 if self.estimates_rho else self.rho, "within": self.within}

    def at_rho(self, rho: float) -> ModelOptions:
        return replace(self._without_priors({"rho"}), rho=rho)

    def with_selection(self, given: Stages) -> ModelOptions:
        """For one of several models that were given their priors together: it keeps those that it can take."""
        selection = as_selection(given)
        absent = {"omega", "omega_headline"} - set(stages(selection))
        if selection and selection.mechanism == "censor":
            kinds = (kind for place in variances.KINDS for kind in place if kind is not variances.TotalWithin)
            absent |= {parameter.name for kind in kinds for parameter in kind.parameters}
        return replace(self._without_priors(absent), selection=selection)

    def _without_priors(self, names: set[str]) -> ModelOptions:
        return replace(
            self, priors={key: prior for key, prior in (self.priors or {}).items() if fold(key) not in map(fold, names)}
        )

    def design(self, data: MetaData, formula: str) -> Design:
        data, columns = level_columns(data, self.random)
        return with_levels(build_with_scale(data, formula, self.scale), columns)

    def kinds(self, sample: Sample) -> list[Any]:
        """The between-study term, the within-study term and the correlation."""
        asked = [option("within", "free")] * (self.within == "free") + [option("rho", "estimate")] * self.estimates_rho
        asked += [option_name("random")] * (sample.levels is not None)
        if (composite := is_composite(self.selection, sample.groups)) and asked:
            censor = option("mechanism", "censor")
            raise DataError(f"{censor} identifies only the total sd, not {asked[0]}. Use 'search' for that.")
        if composite or sample.groups.all_single:
            return [variances.NoBetween, variances.TotalWithin, variances.NoRho]
        return [
            variances.NormalBetween,
            variances.FreeWithin if self.within == "free" else variances.EqualWithin,
            variances.EstimatedRho if self.estimates_rho else variances.FixedRho,
        ]

    def problem(
        self,
        sample: Sample,
        columns: tuple[str, ...],
        scale_columns: tuple[str, ...] = (),
        levels: Sequence[Level] = (),
    ) -> Problem:
        steps = self.selection
        heavy = RowStudentTails if is_composite(steps, sample.groups) else StudentTails
        kinds: list[Any] = [*self.kinds(sample), heavy if self.tails == "t" else NormalTails]
        slopes = scale_names(scale_columns)
        names = [*columns, *(parameter.name for kind in kinds for parameter in kind.parameters), *slopes]
        names += [level.parameter for level in levels]
        if len(set(names)) < len(names):
            twice = next(name for name in columns if names.count(name) > 1)
            raise DataError(
                f"The moderator {twice!r} has the name of one of this model's parameters. Write I({twice})."
            )
        given = _match_names(
            self.priors or {}, names + [name for name, s in stages(steps).items() if s.weights is None]
        )
        mean, selection = Mean.of_columns(columns, sample, given), Selection.of_steps(steps, given)
        between, within, correlation, tails = (kind.chosen(sample.scale, given) for kind in kinds)
        scale, further = Scale.of_columns(slopes, sample, given), Levels.of_columns(levels, sample.scale, given)
        description = Description(mean, between, within, correlation, tails, scale, selection, further)
        return Problem(replace(sample, x=sample.x - mean.centre[:, None]), description)

    def set_up(self, design: Design) -> tuple[Problem, list[Warning]]:
        """The model on these data, and notices about the choice."""
        sample, steps = sample_of(design, self.for_moments["rho"]), self.selection
        problem = self.problem(sample, design.names, design.scale.names[1:] if design.scale else (), design.levels)
        notices = idle_when_ungrouped(ModelOptions, design, rho=self.rho, within=self.within)
        notices += unused_options(ModelOptions, NO_RHO, rho=self.rho) if problem.composite else []
        notes = cautions(steps, sample.y, sample.se, not sample.groups.all_single) if steps else []
        if (
            problem.description.estimates_rho
            and np.max(sample.groups.variance(sample.se) / sample.groups.mean(sample.se) ** 2) < 1e-4
        ):
            notes.insert(0, "Standard errors hardly vary within studies, so the data say little about rho.")
        return problem, [*notices, *few_values_notices(design), *map(InferenceWarning, notes)]


def _match_names(priors: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    by_fold, given = {fold(name): name for name in names}, {}
    for key, prior in priors.items():
        name = key if key in names else by_fold.get(fold(key))
        if name is None:
            raise DataError(f"This model has no parameter {key!r} to take a prior. {suggest(str(key), names)}")
        if name in given:
            emit([DataWarning(no_effect(f"The first prior for {name}", f"{key!r} replaces it"))])
        given[name] = prior
    return given


def fit_model(design: Design, model: ModelOptions, settings: Settings, engine: str, misfit: bool = True) -> BayesFit:
    """Without `misfit`, that is not warned of: for the variants of a model whose fit has been tested."""
    problem, notices = model.set_up(design)
    return fit_problem(design, problem, settings, engine, notices, misfit)


@naming_hazards
def fit_problem(
    design: Design,
    problem: Problem,
    settings: Settings,
    engine: str,
    notices: Iterable[Warning] = (),
    misfit: bool = True,
) -> BayesFit:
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
    """The posterior of the three-component model.

    `rho` is a number, a mapping by study, or `"estimate"`. `tails="t"` makes the study effects Student's t, and `scale`
    is a formula for the log of the within-study sd. `random` lists columns, such as `["country"]`, whose values each
    get a random effect; `"study/sample"` nests one in another.
    `priors` maps parameter names to text such as `"HalfNormal(5)"` or to PreliZ distributions.
    `engine` is `"nuts"`, `"exact"` (quadrature, for the default model with any `rho`), `"auto"` (exact where it
    applies, and else NUTS) or `"quick"` (which tries importance sampling before NUTS). The
    progress bar is shown on a terminal by default.
    """
    settings = Settings(draws, tune, chains, cores, target_accept, random_seed, progressbar)
    model = ModelOptions(rho, within, priors, selection, tails, scale, random)
    fit = fit_model(model.design(data, formula), model, settings, engine)
    idle = settings.idle(NO_SAMPLER) if fit.engine == "exact" else []
    fit._notices += idle
    emit(idle)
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
    """The plain `pm.Model`, to extend and sample. Its observed variable `y` has one log-likelihood value a study.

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
