"""The model check: whether the model fits, whether a more flexible one predicts better, and how the answer moves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.analysis.comparison import Comparison, build_comparison
from bayes2sre.analysis.loo import COMPOSITE, check_enough_draws
from bayes2sre.bayes.engines.inference import Need
from bayes2sre.bayes.fit.fitting import fit_problem
from bayes2sre.bayes.fit.misfit import MEASURES, MISFIT_WORDS
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.model.parts.part import Part
from bayes2sre.bayes.model.parts.tails import NormalTails, StudentTails
from bayes2sre.bayes.model.parts.variances import EqualWithin, FreeWithin
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import describe_data
from bayes2sre.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    caught_notices,
    check_fraction,
    emit,
    not_among,
    prefixed,
    split_misfits,
)
from bayes2sre.results.printable import AnalysisResult, at_level, with_version
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import listing
from bayes2sre.text.rounding import with_interval

_CLEAR_GAIN, _CERTAIN_GAIN = 4.0, 10.0
"""Gains in expected log predictive density (elpd) that count as clear. The smaller must also exceed two standard
errors. The larger need not, since one outlying study can make the standard error as large as the gain."""
_TWO_LEVELS: dict[str, dict[str, Any]] = {
    "default": {"within": EqualWithin, "tails": NormalTails},
    "t": {"within": EqualWithin, "tails": StudentTails},
    "free": {"within": FreeWithin, "tails": NormalTails},
    "free with t": {"within": FreeWithin, "tails": StudentTails},
}
_ONE_LEVEL: dict[str, dict[str, Any]] = {"default": {"tails": NormalTails}, "t": {"tails": StudentTails}}
"""The candidate models for data with and without a within-study level, simplest first."""


@dataclass(repr=False)
class ModelCheck(AnalysisResult):
    """The tests of a fit, and its ranking among more and less flexible models. Made by `check_model`.

    Attributes
    ----------
    fit : BayesFit
        The fit that was checked.
    comparison : Comparison
        The models side by side, with their ranking.
    preferred : str
        The name of `best` in `comparison`.
    warnings : list of str
        The warnings of the fit and of the other models.
    """

    fit: BayesFit
    comparison: Comparison
    preferred: str
    warnings: list[Any]

    @property
    def table(self) -> pd.DataFrame:
        """The tests of `fit`: `statistic`, `p`, whether misfit is serious (`gross`), and the `studies` behind it."""
        table = self.fit._internals.misfit.table
        return table.assign(studies=table["studies"].map(listing))

    @property
    def passed(self) -> bool:
        """Whether the tests find no serious misfit, and no model predicts clearly better."""
        return not self.table["gross"].any() and not _beaten(self.comparison, self._given)

    @property
    def best(self) -> BayesFit:
        """The simplest model that no other clearly beats in leave-one-study-out cross-validation."""
        return self.comparison.fits[self.preferred]

    @property
    def _given(self) -> str:
        """The name of `fit` in `comparison`."""
        return next(name for name, fit in self.comparison.fits.items() if fit is self.fit)

    @property
    def conclusion(self) -> str:
        """The tests, the choice of model and its effect on the answer, in words."""
        if findings := misfit_names(self.fit):
            verdict = f"The {self._given!r} model does not fit: the tests find {listing(findings)}."
        elif len(self.table):
            verdict = "The tests find no serious misfit."
        else:
            verdict = "There are too few studies to test the model's fit."
        return " ".join(filter(None, [verdict, self._choice(), self._movement(), self._remaining_misfit()]))

    def _choice(self) -> str:
        """Which model is preferred, and why."""
        if not self.fit._internals.description.selection.allows_heavy_tails:
            return "No other model is tried, since p-hacking takes true effects to be normal."
        if self.fit._internals.description.has_slopes:
            return "No other model is tried, since random slopes go with neither t tails nor an sd for each study."
        if self.comparison.loo is None:
            return f"No other model is tried, since {COMPOSITE}."
        if self.preferred == self._given:
            return "No other model does clearly better in leave-one-study-out cross-validation, so this one is kept."
        preferred = f"The {self.preferred!r} model ({model_arguments(self.best)}) is preferred"
        gain, error = _gain(self.comparison, self.preferred, self._given)
        if gain > _CLEAR_GAIN:
            return (
                f"{preferred}: it does better in leave-one-study-out cross-validation, by {gain:,.0f} in expected log "
                f"predictive density (se {error:,.0f})."
            )
        return f"{preferred}: no more flexible one does clearly better in leave-one-study-out cross-validation."

    def _movement(self) -> str:
        """How far the pooled estimate moves from the model given to the preferred one, or else to any other."""
        pooled = self.comparison.pooled(self._level)
        before, after = pooled.loc[self._given], pooled.loc[self.preferred]
        if len(pooled) == 1:
            return ""
        if self.preferred == self._given:
            shift = (pooled["estimate"] - before["estimate"]).abs().max() / before["se"]
            return f"Under the other models the pooled estimate moves by at most {shift:.2f} standard errors."
        shift = abs(after["estimate"] - before["estimate"]) / before["se"]
        text = (
            f"The pooled estimate moves from {with_interval(before, self._level)} to "
            f"{with_interval(after, self._level)}, or by {shift:.1f} standard errors of the first."
        )
        fits = {"first": self.fit, "second": self.best}
        if heavy := [name for name, fit in fits.items() if fit._internals.gives_centre]:
            subject = f"The {heavy[0]} is" if len(heavy) == 1 else "Each is"
            text += f" {subject} the centre of the study effects, which is not their mean where they are skewed."
        return text

    def _remaining_misfit(self) -> str:
        findings = [] if self.best is self.fit else misfit_names(self.best)
        return f"The preferred model still shows {listing(findings)}." if findings else ""

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading = ["Check of the model", *describe_data(self.fit.data), f"Assumes: {self.fit._internals.assumptions}"]
        blocks: list[list[str] | pd.DataFrame] = [heading]
        if len(self.table):
            blocks += [misfit_table(self.fit), misfit_legend(self.fit)]
        models = model_table(self)
        models[""] = np.where(models.index == self.preferred, "preferred", "")
        return [*blocks, models, self.comparison.notes, [self.conclusion]]

    def to_dict(self) -> dict[str, Any]:
        tables = {
            "table": self.fit._internals.misfit.table,
            "models": model_table(self),
            "notes": self.comparison.notes,
        }
        best = {"preferred": self.preferred, "best": self.best.to_dict(self._level), "level": self._level}
        return with_version(
            {"passed": self.passed, **tables, **best, "conclusion": self.conclusion, "warnings": self.warnings}
        )


def model_table(check: ModelCheck) -> pd.DataFrame:
    """The pooled estimate under each model of a check, with its elpd relative to the best where they were ranked."""
    comparison = check.comparison
    table = comparison.pooled(check._internals.level)[SUMMARY_COLUMNS].rename_axis("model")
    return table if comparison.loo is None else table.join(comparison.loo[["elpd_diff", "dse"]])


def misfit_table(fit: BayesFit) -> pd.DataFrame:
    """A fit's tests of misfit as they are printed, with clearer labels than those of the public table."""
    table = fit._internals.misfit.table
    table = table.assign(studies=table["studies"].map(listing))
    return table.rename(index=MISFIT_WORDS, columns={"gross": "serious"})


def misfit_legend(fit: BayesFit) -> list[str]:
    """A line for each row of `misfit_table`, which says what its statistic measures."""
    return [f"{MISFIT_WORDS[kind]}: {MEASURES[kind]}" for kind in fit._internals.misfit.table.index]


def misfit_names(fit: BayesFit) -> list[str]:
    """The kinds of serious misfit that the tests find in a fit, in the words that are printed."""
    table = fit._internals.misfit.table
    return [MISFIT_WORDS[kind] for kind in table.index[table["gross"]]]


@documented
@explains_failures
def check_model(fit: BayesFit, *, engine: str = "auto", level: float = 0.95) -> ModelCheck:
    """Test a Bayesian fit for misfit, and rank it against more and less flexible models.

    The others are the default model, `within="free"`, and that with t tails. They keep the fit's formulas, rho,
    selection, stated priors and sampler settings.

    Parameters
    ----------
    fit : BayesFit
        The fit to check, from `fit_bayes`.
    engine : str
        How the other models are fitted, as in `fit_bayes`. `"quick"` compiles no model.

    Returns
    -------
    ModelCheck
        The tests and the ranking. Its `best` is the simplest model that no other clearly beats.

    Notes
    -----
    The ranking is by leave-one-study-out cross-validation (Vehtari et al. 2017).

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> b2.check_model(b2.fit_bayes(data, engine="exact", random_seed=1), engine="quick").preferred
    'default'
    """
    if not isinstance(fit, BayesFit):
        raise DataError(f"check_model needs a Bayesian fit, not {type(fit).__name__}.")
    internals = fit._internals
    if Need.ONE_MODEL in internals.inference.lacks:
        raise DataError(
            "check_model cannot check a model average or a correction for bias. Fit the underlying model with "
            "fit_bayes, and check that."
        )
    check_fraction("level", level)
    description, composite = internals.description, internals.inference.composite
    if not composite:
        check_enough_draws(fit, "Ranking the models by LOO")
    fits: dict[str, BayesFit] = {}
    refit_notices: list[Warning] = []
    candidates = _TWO_LEVELS if description.has_two_levels else _ONE_LEVEL
    if description.has_slopes:
        fits["default"], candidates = fit, {}
    for name, kinds in candidates.items():
        if all(_is_like(getattr(description, place), kind) for place, kind in kinds.items()):
            fits[name] = fit
        # With two levels, t tails on their own are ranked only if that is the model given.
        elif (
            not composite
            and description.selection.allows_heavy_tails
            and (name != "t" or not description.has_two_levels)
        ):
            try:
                with caught_notices() as notices:
                    fits[name] = _refitted(fit, kinds, engine)
            except ConvergenceError as error:
                notices = [ConvergenceWarning(f"It could not be fitted, and is not ranked. {error}")]
            refit_notices += prefixed(f"In the {name!r} model", not_among(split_misfits(notices)[1], fit.warnings))
    with caught_notices():  # These warnings are among the comparison's notes.
        comparison = at_level(build_comparison(fits, loo=not composite, refit=True, bayes_factors=False), level)
    emit(refit_notices)
    preferred = next(name for name in fits if not _beaten(comparison, name))
    return at_level(ModelCheck(fit, comparison, preferred, [*fit._internals.notices, *refit_notices]), level)


def _is_like(part: Part, kind: type[Part]) -> bool:
    """Whether a part has the parameters of this kind of part."""
    return list(part.priors) == [parameter.name for parameter in kind.parameters]


def _refitted(fit: BayesFit, kinds: dict[str, Any], engine: str) -> BayesFit:
    """Refit with other kinds of part in these places of the model. A parameter that stays keeps its prior."""
    internals, parts = fit._internals, {}
    problem = internals.inference.problem
    for place, kind in kinds.items():
        part = kind.chosen(problem.sample.scale, {})
        kept = getattr(internals.description, place).priors
        parts[place] = replace(part, priors={name: kept.get(name, prior) for name, prior in part.priors.items()})
    problem = replace(problem.with_parts(**parts), effort=1.0)
    return fit_problem(internals.design, problem, internals.inference.settings, engine)


def model_arguments(fit: BayesFit) -> str:
    """The arguments or flags that ask for this fit's model."""
    description = fit._internals.description
    tails = option("tails", "t" if description.has_heavy_tails else "normal")
    if not description.has_two_levels:
        return tails
    within = option("within", "free" if description.has_free_within else "equal")
    return f"{within}, {tails}"


def _gain(comparison: Comparison, name: str, over: str) -> tuple[float, float]:
    """The elpd of one model minus that of another, with its standard error."""
    differences = comparison._pointwise[name] - comparison._pointwise[over]
    return float(differences.sum()), float(np.sqrt(len(differences) * differences.var()))


def _beaten(comparison: Comparison, name: str) -> bool:
    """Whether any other model does clearly better than this one in cross-validation."""
    gains = (_gain(comparison, other, name) for other in comparison._pointwise)
    return any(gain > _CERTAIN_GAIN or gain > max(_CLEAR_GAIN, 2 * error) for gain, error in gains)
