"""The analyses behind a report. All are run before the page is written, and one that fails stops no other."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar, cast

import pandas as pd

from bayes2sre.analysis.check import ModelCheck, check_model, misfit_names
from bayes2sre.analysis.rho import GRID, RhoSensitivity, sweep_rho
from bayes2sre.analysis.robustness import likely_influence, prior_sensitivity
from bayes2sre.analysis.transfer import TransferError, transfer_error
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.fitting import fit_model
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bayes.model.parts.slopes import CORRELATIONS
from bayes2sre.bias.average.fits import split_priors
from bayes2sre.bias.average.table import bias_prior_names
from bayes2sre.bias.correction.result import BiasCorrection
from bayes2sre.bias.correction.rule import CorrectionOptions, run_correction
from bayes2sre.bias.overview import BiasAnalysis, single_corrections
from bayes2sre.data.error_growth import growth_notices
from bayes2sre.data.formulas.building import is_mean_alone
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.data.formulas.settings import row_at, scenario_values
from bayes2sre.data.formulas.slopes import sd_names
from bayes2sre.data.links import with_link
from bayes2sre.data.metadata import MetaData, has_covariance, has_errors, with_notices
from bayes2sre.errors import DataError, raise_if_interrupted
from bayes2sre.frequentist.fits import fit_mom, fit_reml
from bayes2sre.moderators.candidates import Candidates
from bayes2sre.moderators.fits import fit_moderator_average
from bayes2sre.moderators.result import ModeratorAverage
from bayes2sre.results.printable import at_level

ALL_TOGETHER = "all together"
_MANY_TERMS = 6
"""From this many terms in the formula, the report averages over their subsets."""
_MAX_MAIN_COLUMNS = 9
"""With more columns than this in the design matrix, the main fit leaves out the moderators."""
_MAX_AVERAGE_COLUMNS = 4
"""With more than this, a correction by the average over bias models leaves them out."""
_SHORT_GRID = (0.0, 0.3, 0.5, 0.7, 0.9)
"""The values of rho for a model that the exact engine cannot refit."""
_FEWER_DRAWS = 250
"""The draws per chain for the side analyses, where they come from importance sampling."""
_MANY_STUDIES = 300
"""With more, the main fit and its check get that many too, since each draw takes a pass over all the rows."""

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Outcome(Generic[_Result]):
    """What an analysis found, or the error that stopped it. One that does not apply finds None."""

    found: _Result | None = None
    error: Exception | None = None

    def result(self) -> _Result:
        """What was found. If the analysis failed, its error is raised again, for the page to report."""
        if self.error is not None:
            raise self.error
        return cast(_Result, self.found)


@dataclass(frozen=True, kw_only=True)
class Choices(CorrectionOptions):
    """The options that a report was asked for: those of its correction, and a few more."""

    engine: str
    direction_was_given: bool
    sample: bool
    level: float
    scenario: Mapping[str, Any] | None = None


class Site(NamedTuple):
    """The policy site that a report opens with."""

    name: str
    values: dict[str, Any]

    @classmethod
    def of(cls, scenario: Any, design: Design) -> Site:
        """Check a report's `scenario`, before any work is done."""
        name, values = "", scenario
        if (
            isinstance(scenario, Mapping)
            and len(scenario) == 1
            and isinstance(inner := next(iter(scenario.values())), Mapping)
        ):
            name, values = str(next(iter(scenario))), inner
        if not isinstance(values, Mapping) or not (chosen := scenario_values(design, values, ())):
            raise DataError("A report's scenario sets some moderators for one site, such as {'income': 60000}.")
        row_at(design, chosen)
        return cls(name, chosen)


def _full_design(data: MetaData, formula: str, model: ModelOptions) -> Design:
    """Build the design of the whole formula.

    A long list of moderators that cannot be fitted as it stands is pruned, as the average over their subsets prunes it.
    """
    try:
        return model.design(data, formula)
    except DataError:
        if is_mean_alone(str(formula)) or len((found := Candidates.of(data, formula, None)).optional) < _MANY_TERMS:
            raise
    return model.design(with_notices(found.data, map(str, found.notices)), found.formula)


class Headline:
    """The analyses behind a report's first sentence: the main fit, its check, and the corrected estimate.

    Without a first fit there is no report, so its errors are raised.
    """

    def __init__(self, data: MetaData, formula: str, choices: Choices, announce: Callable[[str], None]) -> None:
        self.choices, self.level, self._announce = choices, choices.level, announce
        self.full_design = _full_design(data, formula, choices.model)
        """The design with every moderator of the formula."""
        self.data = self.full_design.data
        self.base_model = split_priors(choices.model, self.full_design, bias_prior_names())[0]
        """The model as it was given, without the priors that belong to the models of bias."""
        self.base_model.set_up(self.full_design)  # refuses bad options before any work is done
        self.site = None if choices.scenario is None else Site.of(choices.scenario, self.full_design)
        self.omits_moderators = len(self.full_design.names) > _MAX_MAIN_COLUMNS
        """A regression on many moderators serves to explain heterogeneity, and is too unstable for the rest."""
        self.design = self.base_model.design(self.data, "~ 1") if self.omits_moderators else self.full_design
        """The design of the main fit."""
        announce("Fitting (a first run also compiles, for about half a minute)")
        settings = choices.settings
        if self.data.n_groups > _MANY_STUDIES and choices.engine != "nuts" and not self.base_model.random:
            settings = settings.with_fewer_draws(_FEWER_DRAWS)
        self.initial_fit = self._fitted(self.design, self.base_model, settings)
        """The fit of `base_model`, which the check may replace."""

        self.check = self._attempt(self._check, "Checking the model")
        check = None if choices.model_was_given else self.check.found
        self.fit = at_level(check.best, self.level) if check and check.best is not check.fit else self.initial_fit
        """The main fit: the one that the check prefers, unless the user chose the model."""
        self.correction = self._attempt(self._correction, "Correcting for publication bias")

    def _attempt(self, analysis: Callable[[], _Result], title: str) -> Outcome[_Result]:
        self._announce(title)
        try:
            return Outcome(analysis())
        except Exception as error:
            raise_if_interrupted(error)
            return Outcome(error=error)

    def _without_unused_priors(self, model: ModelOptions, design: Design) -> ModelOptions:
        """The model without its priors for the coefficients that this design leaves out."""
        return model.without_priors(set(self.full_design.names) - set(design.names))

    def _fitted(self, design: Design, model: ModelOptions, settings: Settings) -> BayesFit:
        model = self._without_unused_priors(model, design)
        fit = fit_model(design, model, settings, self.choices.engine, misfit=False)
        return at_level(fit, self.level)

    @cached_property
    def model(self) -> ModelOptions:
        """The options that give the main fit's model."""
        description, within = self.fit._internals.description, self.base_model.within
        if description.has_free_within:
            within = "free"
        elif description.has_two_levels:
            within = "equal"
        return replace(self.base_model, within=within, tails="t" if description.has_heavy_tails else "normal")

    def _check(self) -> ModelCheck | None:
        engine = "nuts" if self.choices.engine == "nuts" else "quick"
        return check_model(self.initial_fit, engine=engine, level=self.level) if self.choices.sample else None

    @cached_property
    def design_for_bias(self) -> Design:
        """The design for the corrected estimate, which may have to leave out the moderators.

        A correction takes no terms in se and no additional random effects, and the average is slow with many slopes.
        """
        is_quick = len(self.design.names) <= _MAX_AVERAGE_COLUMNS or bool(misfit_names(self.initial_fit))
        keeps_moderators = is_quick and not self.design.has_error_terms
        return replace(self.model, random=None).design(self.data, self.design.formula if keeps_moderators else "~ 1")

    @property
    def correction_shares_design(self) -> bool:
        """Whether the corrected estimate has the same moderators and random effects as the main fit."""
        return self.design_for_bias.names == self.design.names and not (self.design.levels or self.design.slopes)

    def _model_for_bias(self, design: Design) -> ModelOptions:
        """The model as it was given, with its priors on bias but without additional random effects."""
        level_sds = {level.parameter for level in self.full_design.levels}
        if slopes := self.full_design.slopes:
            level_sds |= {*sd_names(slopes.names), CORRELATIONS}
        model = replace(self.choices.model, random=None).without_priors(level_sds)
        return self._without_unused_priors(model, design)

    def _correction(self) -> BiasCorrection | None:
        choices, design = self.choices, self.design_for_bias
        if not (choices.sample and has_errors(self.data)) or has_covariance(self.data):
            return None
        options = replace(choices, model=self._model_for_bias(design))
        check = self.check.found if self.correction_shares_design else None
        return at_level(run_correction(design, options, check=check), self.level)


class Analyses(Headline):
    """Every analysis of a report."""

    def __init__(self, data: MetaData, formula: str, choices: Choices, announce: Callable[[str], None]) -> None:
        super().__init__(data, formula, choices, announce)
        moments = partial(fit_mom, self.data, self.design.formula, **self.base_model.for_moments)
        self.moments = self._attempt(lambda: at_level(moments(), self.level), "Fitting by moments")
        self.linked = self._attempt(self._linked, "Fitting under the log link")
        self.rho = self._attempt(self._rho, "Varying rho")
        self.priors = self._attempt(lambda: prior_sensitivity(self.lighter_fit, level=self.level), "Varying the priors")
        self.influence = self._attempt(partial(likely_influence, self.fit, self.level), "Leaving out each study")
        self.corrections = self._attempt(self._corrections, "Running the single corrections")
        self.regression = self._attempt(self._regression, "Fitting the moderators")
        self.term_tests = self._attempt(self._term_tests, "Testing the moderators")
        self.subsets = self._attempt(self._subsets, "Averaging over the moderators")
        self.transfer = self._attempt(self._transfer, "Measuring the transfer errors")

    @cached_property
    def lighter_fit(self) -> BayesFit:
        """The main fit with fewer draws, for what needs each study's latent variables at every draw, or refits."""
        inference = self.fit._internals.inference
        if not inference.engine.is_resampled or inference.settings.draws <= _FEWER_DRAWS:
            return self.fit
        return at_level(BayesFit(self.fit._internals.design, inference.with_fewer_draws(_FEWER_DRAWS)), self.level)

    @property
    def _lighter_settings(self) -> Settings:
        """The settings for the many side fits, which get fewer draws unless they are by NUTS."""
        settings = self.choices.settings
        return settings if self.choices.engine == "nuts" else settings.with_fewer_draws(_FEWER_DRAWS)

    def _rho(self) -> RhoSensitivity | None:
        if not (self.fit._internals.description.has_two_levels and has_errors(self.data)) or has_covariance(self.data):
            return None
        model = replace(self._without_unused_priors(self.model, self.design), rho="estimate")
        inference, settings = self.fit._internals.inference, self._lighter_settings
        grid = GRID if inference.refits_exactly else _SHORT_GRID
        known = {}
        if inference.engine.is_resampled and not inference.refits_exactly and isinstance(self.model.rho, float):
            known = {self.model.rho: self.fit}  # The page then does not give two Monte Carlo answers for one model.
        return sweep_rho(self.design, model, grid, settings, "quick", self.level, known, within=self.base_model.within)

    def _linked(self) -> BayesFit | None:
        """If the errors grow with the values, the fit that a report under the log link would lead with.

        The user's priors are left out, since they are not in logs.
        """
        if not growth_notices(self.data):
            return None
        model = replace(self.choices.model, priors=None)
        choices = replace(self.choices, model=model)
        run = Headline(with_link(self.data, "log"), self.full_design.formula, choices, lambda _: None)
        return run.correction.found or run.fit

    def _corrections(self) -> BiasAnalysis:
        """Run the single corrections under the model as it was given, since they are the textbook ones."""
        choices, model = self.choices, self._model_for_bias(self.design)
        design = model.design(self.data, self.design.formula)
        return single_corrections(
            design, model, choices.bias, self._lighter_settings, choices.sample, self.level, "quick"
        )

    def _regression(self) -> BayesFit:
        """The fit with every moderator."""
        return self._fitted(self.full_design, self.model, self.choices.settings) if self.omits_moderators else self.fit

    def _term_tests(self) -> pd.DataFrame | None:
        """The joint test of each term, with the interactions that it is part of."""
        terms = [term for term in self.full_design.term_list if term.name != INTERCEPT and not term.is_offset]
        sets = {term.name: [other.name for other in terms if term.factors <= other.factors] for term in terms}
        if len(terms) > 1:
            sets[ALL_TOGETHER] = [term.name for term in terms]
        tests = [self.regression.result().test(names) for names in sets.values()]
        return pd.DataFrame(tests, pd.Index(list(sets), name="term")) if terms else None

    def _transfer(self) -> TransferError | None:
        """Measure the transfer errors, if there is a site. They take many refits, so they are those of REML."""
        if self.site is None:
            return None
        model = self.base_model
        fit = fit_reml(self.data, self.full_design.formula, rho=model.for_moments["rho"], random=model.random)
        return transfer_error(fit, level=self.level)

    def _subsets(self) -> ModeratorAverage | None:
        """Average over the subsets of the moderators, if there are many. A term in se alone is in every subset."""
        terms, settings = [term for term in self.full_design.term_list if term.name != INTERCEPT], self.choices.settings
        if (
            len(terms) < _MANY_TERMS
            or self.full_design.offsets
            or not (self.choices.sample and self.full_design.has_intercept)
        ):
            return None
        always = " + ".join(["~ 1", *(term.quoted for term in terms if term.sources == {"se"})])
        model = {name: getattr(self.model, name) for name in ("rho", "within", "tails", "scale")}
        sampler = {name: getattr(settings, name) for name in ("draws", "tune", "chains", "random_seed", "progressbar")}
        return at_level(
            fit_moderator_average(self.data, self.full_design.formula, always=always, **model, **sampler), self.level
        )
