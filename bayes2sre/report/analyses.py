"""The analyses behind a report. Each is run once, when it is first asked for, and one that fails stops no other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from bayes2sre.analysis.check import ModelCheck, check_model
from bayes2sre.analysis.rho import GRID, RhoSensitivity, sweep_rho
from bayes2sre.analysis.robustness import Influence, PriorSensitivity, influence, prior_sensitivity
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.fitting import fit_model
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bias.average.fits import BiasOptions, fit_average, split_priors
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.average.table import bias_prior_names
from bayes2sre.bias.overview import BiasAnalysis, single_corrections
from bayes2sre.data.formulas.building import is_mean_alone
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.data.metadata import MetaData, with_notices
from bayes2sre.errors import DataError
from bayes2sre.frequentist.fits import MomentFit, fit_mom
from bayes2sre.moderators.candidates import Candidates
from bayes2sre.moderators.fits import fit_moderator_average
from bayes2sre.moderators.result import ModeratorAverage
from bayes2sre.results.printable import at_level

_MANY_TERMS, _MANY_COLUMNS, _MOST_IN_AVERAGE = 6, 9, 4
_SHORT_GRID, _FEW_DRAWS = (0.0, 0.3, 0.5, 0.7, 0.9), 250
_STEPS = {
    "check": "Checking the model",
    "moments": "Fitting by moments",
    "average": "Correcting for publication bias",
    "rho": "Varying rho",
    "priors": "Varying the priors",
    "influence": "Leaving out each study",
    "corrections": "Running the single corrections",
    "regression": "Fitting the moderators",
    "subsets": "Averaging over the moderators",
}


@dataclass(frozen=True)
class Choices:
    model: ModelOptions
    named: bool
    """Whether the user chose the model, which the check then does not replace."""
    settings: Settings
    engine: str
    bias: BiasOptions
    directed: bool
    """Whether the user gave the direction."""
    sample: bool
    level: float


def _with_many_terms(data: MetaData, formula: str, model: ModelOptions) -> Design:
    """A long list of moderators is pruned as the average over them prunes it."""
    try:
        return model.design(data, formula)
    except DataError:
        if is_mean_alone(str(formula)) or len((found := Candidates.of(data, formula, None)).optional) < _MANY_TERMS:
            raise
    return model.design(with_notices(found.data, map(str, found.notices)), found.formula)


@dataclass
class Analyses:
    """Asking again for one that failed raises its error again."""

    data: MetaData
    formula: str
    choices: Choices
    announce: Callable[[str], None]
    results: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.level, self.whole = self.choices.level, _with_many_terms(self.data, self.formula, self.choices.model)
        self.data, self.base_model = (
            self.whole.data,
            split_priors(self.choices.model, self.whole, bias_prior_names())[0],
        )
        self.base_model.set_up(self.whole)  # refuses bad options before any work is done
        # A regression on many moderators is for explaining, and too unsteady for the rest.
        self.set_aside = len(self.whole.names) > _MANY_COLUMNS
        self.design = self.base_model.design(self.data, "~ 1") if self.set_aside else self.whole
        self.announce("Fitting (a first run also compiles, for about half a minute)")
        self.given = self._fitted(self.design, self.base_model, self.choices.settings)

    def _suited(self, model: ModelOptions, design: Design) -> ModelOptions:
        return model.without_priors(set(self.whole.names) - set(design.names))

    def _fitted(self, design: Design, model: ModelOptions, settings: Settings) -> BayesFit:
        return at_level(
            fit_model(design, self._suited(model, design), settings, self.choices.engine, False), self.level
        )

    def __getitem__(self, name: str) -> Any:
        if name not in self.results:
            self.announce(_STEPS[name])
            try:
                self.results[name] = getattr(self, f"_{name}")()
            except Exception as error:
                self.results[name] = error
        if isinstance(self.results[name], Exception):
            raise self.results[name]
        return self.results[name]

    def get(self, name: str) -> Any:
        """The result, or None if it failed or does not apply."""
        try:
            return self[name]
        except Exception:  # Its own section reports the failure.
            return None

    def failed(self, name: str) -> bool:
        """Whether the analysis raised an error, rather than being skipped."""
        return self.get(name) is None and isinstance(self.results[name], Exception)

    @cached_property
    def fit(self) -> BayesFit:
        """The fit that the report rests on."""
        check = None if self.choices.named else self.get("check")
        return at_level(check.best, self.level) if check and check.best is not check.fit else self.given

    @cached_property
    def model(self) -> ModelOptions:
        """Those of `fit`."""
        description = BayesView(self.fit).description
        within = (
            "free" if description.has_free_within else "equal" if description.has_two_levels else self.base_model.within
        )
        return replace(self.base_model, within=within, tails="t" if description.has_heavy_tails else "normal")

    @property
    def _for_sweeps(self) -> Settings:
        settings = self.choices.settings
        return (
            settings
            if not BayesView(self.fit).engine.is_resampled
            else replace(settings, draws=min(settings.draws, _FEW_DRAWS))
        )

    def _check(self) -> ModelCheck | None:
        engine = "nuts" if self.choices.engine == "nuts" else "quick"
        return check_model(self.given, engine=engine, level=self.level) if self.choices.sample else None

    def _moments(self) -> MomentFit:
        return at_level(fit_mom(self.data, self.design.formula, **self.base_model.for_moments), self.level)

    def _rho(self) -> RhoSensitivity | None:
        if not BayesView(self.fit).description.has_two_levels:
            return None
        model = replace(self._suited(self.model, self.design), rho="estimate")
        grid = GRID if BayesView(self.fit).inference.refits_exactly else _SHORT_GRID
        return sweep_rho(self.design, model, grid, self._for_sweeps, "quick", self.level, within=self.base_model.within)

    def _priors(self) -> PriorSensitivity:
        fit = (
            self.fit
            if not BayesView(self.fit).engine.is_resampled
            else self._fitted(self.design, self.model, self._for_sweeps)
        )
        return prior_sensitivity(fit, level=self.level)

    def _influence(self) -> Influence | None:
        return influence(self.fit, level=self.level) if Influence._suits(self.data.n_groups) else None

    @cached_property
    def design_for_bias(self) -> Design:
        """The average has its own terms in se, takes no further levels, and is slow with many slopes."""
        suits = len(self.design.names) <= _MOST_IN_AVERAGE and not any(
            "se" in term.sources for term in self.design.term_list
        )
        return replace(self.model, random=None).design(self.data, self.design.formula if suits else "~ 1")

    def _for_bias(self, model: ModelOptions, design: Design) -> ModelOptions:
        gone = {level.parameter for level in self.whole.levels}
        return replace(
            self._suited(replace(model, priors=self.choices.model.priors), design).without_priors(gone), random=None
        )

    def _average(self) -> BiasAverage | None:
        if not self.choices.sample:
            return None
        design = self.design_for_bias
        known = BayesView(self.fit).inference if design.names == self.design.names and not self.design.levels else None
        model = self._for_bias(self.model, design)
        return at_level(fit_average(design, model, self.choices.bias, self.choices.settings, known), self.level)

    def _corrections(self) -> BiasAnalysis:
        """Under the model as it was given: the single corrections are the textbook ones."""
        choices, model = self.choices, self._for_bias(self.base_model, self.design)
        design = model.design(self.data, self.design.formula)
        return single_corrections(design, model, choices.bias, choices.settings, choices.sample, self.level, "quick")

    def _regression(self) -> BayesFit | None:
        if not self.whole.has_moderators:
            return None
        return self._fitted(self.whole, self.model, self.choices.settings) if self.set_aside else self.fit

    def _subsets(self) -> ModeratorAverage | None:
        terms, settings = [term for term in self.whole.term_list if term.name != INTERCEPT], self.choices.settings
        if len(terms) < _MANY_TERMS or not (self.choices.sample and self.whole.has_intercept):
            return None
        always = " + ".join(["~ 1", *(term.quoted for term in terms if term.sources == {"se"})])
        model = {name: getattr(self.model, name) for name in ("rho", "within", "tails", "scale")}
        sampler = {name: getattr(settings, name) for name in ("draws", "tune", "chains", "random_seed", "progressbar")}
        return at_level(
            fit_moderator_average(self.data, self.whole.formula, always=always, **model, **sampler), self.level
        )
