"""Does the model fit, would a more flexible one predict better, and would the answer change?"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.analysis.comparison import Comparison, compare
from bayes2sre.analysis.loo import COMPOSITE
from bayes2sre.analysis.smoothing import check_enough_draws
from bayes2sre.bayes.fit.fitting import fit_problem
from bayes2sre.bayes.fit.misfit import MEASURES
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.bayes.model.parts.part import Part
from bayes2sre.bayes.model.parts.tails import NormalTails, StudentTails
from bayes2sre.bayes.model.parts.variances import EqualWithin, FreeWithin
from bayes2sre.data.hazards import naming_hazards
from bayes2sre.data.metadata import describe_data
from bayes2sre.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    MisfitWarning,
    caught_notices,
    check_fraction,
    emit,
)
from bayes2sre.results.plain_values import jsonable
from bayes2sre.results.printable import Printable, at_level
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.results.view import FitView
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import listing
from bayes2sre.text.rounding import with_interval

_CLEAR_GAIN, _CERTAIN_GAIN = 4.0, 10.0
"""In log predictive density. The first needs two standard errors too; one wild study can make those as large as it."""
_TWO_LEVELS: dict[str, dict[str, Any]] = {
    "default": {"within": EqualWithin, "tails": NormalTails},
    "t": {"within": EqualWithin, "tails": StudentTails},
    "free": {"within": FreeWithin, "tails": NormalTails},
    "free with t": {"within": FreeWithin, "tails": StudentTails},
}
_ONE_LEVEL: dict[str, dict[str, Any]] = {"default": {"tails": NormalTails}, "t": {"tails": StudentTails}}
"""Simplest first."""


@dataclass(repr=False)
class ModelCheck(Printable):
    fit: BayesFit
    """The fit that was checked."""
    comparison: Comparison
    preferred: str
    """The name of `best` in `comparison`."""
    warnings: list[str]

    @property
    def table(self) -> pd.DataFrame:
        """Each test of `fit`: its `statistic`, `p`, whether the misfit is `gross`, and the `studies` behind it."""
        table = BayesView(self.fit).misfit.table
        return table.assign(studies=table["studies"].map(listing))

    @property
    def passed(self) -> bool:
        """Whether the tests find no gross misfit, and no model predicts clearly better."""
        return not self.table["gross"].any() and not _beaten(self.comparison, self._given)

    @property
    def best(self) -> BayesFit:
        """The simplest model that no other predicts clearly better than."""
        return self.comparison.fits[self.preferred]  # type: ignore[return-value]

    @property
    def _given(self) -> str:
        return next(name for name, fit in self.comparison.fits.items() if fit is self.fit)

    @property
    def conclusion(self) -> str:
        kinds = listing(self.table.index[self.table["gross"]])
        verdict = f"The {self._given!r} model does not fit: the tests find {kinds}." if kinds else ""
        verdict = verdict or (
            "The tests find no gross misfit." if len(self.table) else "There are too few studies to test."
        )
        return " ".join(filter(None, [verdict, self._choice(), self._movement(), self._remaining()]))

    def _choice(self) -> str:
        if self.comparison.loo is None:
            return f"No other model is tried, since {COMPOSITE}."
        if self.preferred == self._given:
            return "No other model predicts a study left out clearly better, so it is kept."
        asked, gain = _options(self.best), _gain(self.comparison, self.preferred, self._given)
        if gain[0] > _CLEAR_GAIN:
            return (
                f"The {self.preferred!r} model ({asked}) is preferred: it predicts a study left out better, by "
                f"{gain[0]:,.0f} in log density (se {gain[1]:,.0f})."
            )
        return f"The {self.preferred!r} model ({asked}) is preferred: no more flexible one predicts clearly better."

    def _movement(self) -> str:
        pooled = self.comparison.pooled(self._level)
        before = pooled.loc[self._given]
        if self.preferred == self._given:
            shift = (pooled["estimate"] - before["estimate"]).abs().max() / before["se"]
            return f"Under the others the answer moves by at most {shift:.2f} standard errors." * (len(pooled) > 1)
        after = pooled.loc[self.preferred]
        text = (
            f"The answer moves from {with_interval(before, self._level)} to {with_interval(after, self._level)}, or by "
            f"{abs(after['estimate'] - before['estimate']) / before['se']:.1f} of the first's standard errors."
        )
        if heavy := [
            name
            for name, fit in (("first", self.fit), ("second", self.best))
            if BayesView(fit).description.has_heavy_tails
        ]:
            subject = f"The {heavy[0]} is" if len(heavy) == 1 else "Each is"
            text += f" {subject} the typical study's effect, which is not the mean effect where effects are skewed."
        return text

    def _remaining(self) -> str:
        table = BayesView(self.best).misfit.table
        left = listing(table.index[table["gross"]])
        return f"The preferred model still shows {left}." if left and self.best is not self.fit else ""

    def _models(self) -> pd.DataFrame:
        table = self.comparison.pooled(self._level)[SUMMARY_COLUMNS].rename_axis("model")
        return table if self.comparison.loo is None else table.join(self.comparison.loo[["elpd_diff", "dse"]])

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading = ["Check of the model", *describe_data(self.fit.data), f"Assumes: {FitView(self.fit).assumptions}"]
        tests = self.table
        legend = [f"{kind}: {MEASURES[kind]}" for kind in tests.index]
        models = self._models()
        models[""] = ["preferred" * (name == self.preferred) for name in models.index]
        return [heading, *([tests, legend] if len(tests) else []), models, self.comparison.notes, [self.conclusion]]

    def to_dict(self) -> dict[str, Any]:
        tables = {"table": BayesView(self.fit).misfit.table, "models": self._models(), "notes": self.comparison.notes}
        best = {"preferred": self.preferred, "best": self.best.to_dict(self._level), "level": self._level}
        return jsonable(
            {"passed": self.passed, **tables, **best, "conclusion": self.conclusion, "warnings": self.warnings}
        )


@naming_hazards
def check_model(fit: BayesFit, *, engine: str = "auto", level: float = 0.95) -> ModelCheck:
    """Test a Bayesian fit for misfit, and rank it by LOO against the default model, `free`, and `free` with t tails.

    The other models keep its formulas, rho, selection, stated priors and sampler settings, and are fitted by `engine`.
    """
    if not isinstance(fit, BayesFit):
        raise DataError(f"check_model needs a Bayesian fit, not {type(fit).__name__}.")
    if not BayesView(fit).inference.has_one_prior:
        raise DataError("check_model takes the model that an average's members share: fit that with fit_bayes.")
    check_fraction("level", level)
    description, composite = BayesView(fit).description, BayesView(fit).inference.composite
    if not composite:
        check_enough_draws(fit, "Ranking the models by LOO")
    fits, doubts = dict[str, BayesFit](), list[Warning]()
    for name, kinds in (_TWO_LEVELS if description.has_two_levels else _ONE_LEVEL).items():
        if all(_is_like(getattr(description, place), kind) for place, kind in kinds.items()):
            fits[name] = fit
        elif not composite and (name != "t" or not description.has_two_levels):
            try:
                with caught_notices() as notices:
                    fits[name] = _refitted(fit, kinds, engine)
            except ConvergenceError as error:
                notices = [ConvergenceWarning(f"It could not be fitted, and is not ranked. {error}")]
            new = (n for n in notices if not isinstance(n, MisfitWarning) and str(n) not in fit.warnings)
            doubts += [type(notice)(f"In the {name!r} model: {notice}") for notice in new]
    with caught_notices():  # They are among the comparison's notes.
        comparison = at_level(compare(fits, loo=not composite), level)
    comparison.notes = [note for note in comparison.notes if "Bayes factor" not in note]
    emit(doubts)
    preferred = next(name for name in fits if not _beaten(comparison, name))
    return at_level(ModelCheck(fit, comparison, preferred, [*fit.warnings, *map(str, doubts)]), level)


def _is_like(part: Part, kind: type[Part]) -> bool:
    return list(part.priors) == [parameter.name for parameter in kind.parameters]


def _refitted(fit: BayesFit, kinds: dict[str, Any], engine: str) -> BayesFit:
    parts = {}
    for place, kind in kinds.items():
        part, before = (
            kind.chosen(BayesView(fit).inference.problem.sample.scale, {}),
            getattr(BayesView(fit).description, place).priors,
        )
        parts[place] = replace(part, priors={name: before.get(name, prior) for name, prior in part.priors.items()})
    return fit_problem(
        FitView(fit).design,
        replace(BayesView(fit).inference.problem.with_parts(**parts), effort=1.0),
        BayesView(fit).inference.settings,
        engine,
    )


def _options(fit: BayesFit) -> str:
    description = BayesView(fit).description
    within = [option("within", "free" if isinstance(description.within, FreeWithin) else "equal")]
    return ", ".join(
        within * description.has_two_levels + [option("tails", "t" if description.has_heavy_tails else "normal")]
    )


def _gain(comparison: Comparison, name: str, over: str) -> tuple[float, float]:
    """In log predictive density, with its standard error."""
    differences = comparison._pointwise[name] - comparison._pointwise[over]
    return float(differences.sum()), float(np.sqrt(len(differences) * differences.var()))


def _beaten(comparison: Comparison, name: str) -> bool:
    gains = (_gain(comparison, other, name) for other in comparison._pointwise)
    return any(gain > _CERTAIN_GAIN or gain > max(_CLEAR_GAIN, 2 * error) for gain, error in gains)
