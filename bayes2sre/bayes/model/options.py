"""The options with which a user chooses a Bayesian model, and the model that they choose."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.parts import variances
from bayes2sre.bayes.model.parts.levels import Levels
from bayes2sre.bayes.model.parts.mean import Mean
from bayes2sre.bayes.model.parts.scale import Scale, scale_names
from bayes2sre.bayes.model.parts.selection import Selection
from bayes2sre.bayes.model.parts.slopes import CORRELATIONS, SlopesBetween
from bayes2sre.bayes.model.parts.tails import NormalTails, RowStudentTails, StudentTails
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import (
    NO_RHO,
    P_HACKING,
    StepSelection,
    as_selection,
    cautions,
    is_composite,
    is_p_hacking,
    stages,
)
from bayes2sre.data.columns import fold
from bayes2sre.data.formulas.design import Design, Level
from bayes2sre.data.formulas.levels import Random, few_values_notices, level_columns, with_levels
from bayes2sre.data.formulas.scale import build_with_scale
from bayes2sre.data.formulas.slopes import Slopes, refuse_selection, sd_names
from bayes2sre.data.links import NEEDS_SIGNIFICANCE, refuse_under_link
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, Rho, refuse_with_covariance
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.data.proportions import proportion_at_zero
from bayes2sre.errors import DataError, DataWarning, InferenceWarning, check_choice, emit, no_effect, unused_options
from bayes2sre.results.samples import sample_of, slope_notices, unused_when_ungrouped
from bayes2sre.text.advice import option, option_name
from bayes2sre.text.phrases import quoted, suggest

_OFF_CENTRE = 3.0
"""The distance of a column's mean from 0, in its sds, beyond which it should be centred for a random slope."""

BayesRho: TypeAlias = Rho | Literal["estimate"]


Stages: TypeAlias = StepSelection | Sequence[StepSelection] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelOptions:
    """What chooses a Bayesian model, besides the formula. The analyses and the report pass these on whole."""

    rho: Any = DEFAULT_RHO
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

    @property
    def estimates_rho(self) -> bool:
        return isinstance(self.rho, str) and self.rho == "estimate"

    @property
    def for_moments(self) -> dict[str, Any]:
        """The arguments of a moment fit that is run beside this model."""
        return {"rho": DEFAULT_RHO if self.estimates_rho else self.rho, "within": self.within}

    def at_rho(self, rho: float) -> ModelOptions:
        """These options with rho fixed at a value."""
        return replace(self.without_priors({"rho"}), rho=rho)

    def with_selection(self, given: Stages) -> ModelOptions:
        """These options with another selection function, and without the priors that the resulting model cannot take.

        It is for a set of models that were given their priors together.
        """
        selection = as_selection(given)
        absent = {"omega", "omega_headline"} - set(stages(selection))
        if selection and selection.mechanism == "censor":
            kinds = (kind for place in variances.KINDS for kind in place if kind is not variances.TotalWithin)
            absent |= {parameter.name for kind in kinds for parameter in kind.parameters}
        return replace(self.without_priors(absent), selection=selection)

    def without_priors(self, names: set[str]) -> ModelOptions:
        """These options without the priors of these parameters."""
        return replace(
            self, priors={key: prior for key, prior in (self.priors or {}).items() if fold(key) not in map(fold, names)}
        )

    def design(self, data: MetaData, formula: str) -> Design:
        """Apply the formulas and the additional random effects to the data."""
        data = with_own_errors(data, "A selection model") if self.selection else data
        data, columns, slopes = level_columns(data, self.random)
        return with_levels(build_with_scale(data, formula, self.scale), columns, slopes)

    def _check_covariance(self, design: Design) -> None:
        """Refuse the options that cannot go with a known covariance, or with random slopes."""
        if self.selection:
            refuse_selection(design, "A selection model")
        if design.scale:
            refuse_with_covariance(design.data, option_name("scale"), "a study's rows must share one within-study sd")
        if self.estimates_rho:
            refuse_with_covariance(design.data, option("rho", "estimate"), "nothing is left to estimate")
        beyond = {
            option("within", "free"): self.within == "free",
            option("tails", "t"): self.tails == "t",
            option_name("scale"): design.scale,
        }
        if design.slopes and (asked := [words for words, is_given in beyond.items() if is_given]):
            raise DataError(f"Random slopes are normal, with one within-study sd, so they cannot go with {asked[0]}.")

    def kinds(self, sample: Sample) -> list[Any]:
        """Choose the classes of the between-study term, the within-study term and the correlation."""
        needing_components = {
            option("within", "free"): self.within == "free",
            option("rho", "estimate"): self.estimates_rho,
            option_name("random"): sample.levels is not None,
        }
        asked = [words for words, is_given in needing_components.items() if is_given]
        if (composite := is_composite(self.selection, sample.groups)) and asked:
            censor = option("mechanism", "censor")
            raise DataError(
                f"{censor} can estimate only the total heterogeneity, so it cannot go with {asked[0]}. "
                f"Use {option('mechanism', 'search')}."
            )
        if is_p_hacking(self.selection) and self.tails == "t":
            raise DataError(
                f"{option('mechanism', P_HACKING)} takes true effects to be normal, so it cannot go with "
                f"{option('tails', 't')}."
            )
        if composite or sample.groups.all_single:
            return [variances.NoBetween, variances.TotalWithin, variances.NoRho]
        return [
            variances.NormalBetween,
            variances.FreeWithin if self.within == "free" else variances.EqualWithin,
            variances.EstimatedRho if self.estimates_rho and sample.has_errors else variances.FixedRho,
        ]

    def problem(
        self,
        sample: Sample,
        columns: tuple[str, ...],
        scale_columns: tuple[str, ...] = (),
        levels: Sequence[Level] = (),
        offsets: Sequence[str] = (),
        varying: Slopes | None = None,
    ) -> Problem:
        """Build the model's parts, with their priors, and put them on the data."""
        steps = self.selection
        heavy = RowStudentTails if is_composite(steps, sample.groups) else StudentTails
        kinds: list[Any] = [*self.kinds(sample), heavy if self.tails == "t" else NormalTails]
        if varying:
            kinds[:2] = variances.NoBetween, variances.EqualWithin if varying.has_row_effects else variances.NoWithin
        slopes = scale_names(scale_columns)
        names = [*columns, *(parameter.name for kind in kinds for parameter in kind.parameters), *slopes]
        names += [level.parameter for level in levels]
        names += [*sd_names(varying.names), CORRELATIONS] if varying else []
        if len(set(names)) < len(names):
            twice = next(name for name in columns if names.count(name) > 1)
            raise DataError(
                f"The moderator {twice!r} has the name of one of this model's parameters. Write I({twice})."
            )
        given = _match_names(
            self.priors or {}, names + [name for name, s in stages(steps).items() if s.weights is None]
        )
        if fixed := [name for name in offsets if name in given]:
            raise DataError(f"{fixed[0]} takes no prior, since its coefficient is 1.")
        mean, selection = Mean.of_columns(columns, sample, given, offsets), Selection.of_steps(steps, given)
        between, within, correlation, tails = (kind.chosen(sample.scale, given) for kind in kinds)
        between = SlopesBetween.of_columns(varying.names, sample, given) if varying else between
        scale, further = Scale.of_columns(slopes, sample, given), Levels.of_columns(levels, sample.scale, given)
        description = Description(mean, between, within, correlation, tails, scale, selection, further)
        return Problem(replace(sample, x=sample.x - mean.centre[:, None]), description)

    def set_up(self, design: Design) -> tuple[Problem, list[Warning]]:
        """Return the model on these data, and warnings about options that do not suit them."""
        if self.selection:
            refuse_under_link(design.data, NEEDS_SIGNIFICANCE)
        self._check_covariance(design)
        sample, steps = sample_of(design, self.for_moments["rho"]), self.selection
        scale_columns = design.scale.names[1:] if design.scale else ()
        problem = self.problem(sample, design.names, scale_columns, design.levels, design.offsets, design.slopes)
        notices = unused_when_ungrouped(ModelOptions, design, rho=self.rho, within=self.within)
        notices += unused_options(ModelOptions, NO_RHO, rho=self.rho) if problem.composite else []
        grouped = not sample.groups.all_single
        notes = cautions(steps, sample.y, sample.se, grouped, not proportion_at_zero(design.data)) if steps else []
        if (
            problem.description.estimates_rho
            and np.max(sample.groups.variance(sample.se) / sample.groups.mean(sample.se) ** 2) < 1e-4
        ):
            notes.insert(0, "Standard errors hardly vary within studies, so the data say little about rho.")
        notices += slope_notices(design, sample) + _off_centre_notices(design)
        return problem, [*notices, *few_values_notices(design), *map(InferenceWarning, notes)]


def _off_centre_notices(design: Design) -> list[Warning]:
    """A warning if a random slope's column lies far from 0, where the priors then hold the studies together."""
    if not (design.slopes and design.slopes.columns.has_intercept):
        return []
    z = design.slopes.z[1:]
    if not len(far := np.array(design.slopes.names[1:])[np.abs(z.mean(axis=1)) > _OFF_CENTRE * z.std(axis=1)]):
        return []
    text = (
        f"The values of {quoted(far)} lie far from 0, which is where the priors on the intercept's sd and correlations "
        f"apply. That can shrink the slope's sd greatly. Centre the column, as in center({far[0]})."
    )
    return [InferenceWarning(text)]


def _match_names(priors: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """Key the user's priors by the parameters' own names, whatever case and spacing they were typed in."""
    by_fold, given = {fold(name): name for name in names}, {}
    for key, prior in priors.items():
        name = key if key in names else by_fold.get(fold(key))
        if name is None:
            raise DataError(f"This model has no parameter {key!r} to take a prior. {suggest(str(key), names)}")
        if name in given:
            emit([DataWarning(no_effect(f"The first prior for {name}", f"{key!r} replaces it"))])
        given[name] = prior
    return given
