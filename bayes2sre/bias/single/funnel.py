"""Funnel-asymmetry regressions: FAT, PET, PEESE and their relatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from bayes2sre.bias.single.regression import (
    EFFECTS,
    WEIGHTS,
    AndersonRubin,
    FunnelRegression,
    InstrumentedFit,
    first_stage_f,
)
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.row_values import row_values, rows_with
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import MetaData, check_data
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.data.sample_sizes import asymmetry_notices, known_sample_sizes, rows_with_sample_sizes
from bayes2sre.errors import DataError, check_choice
from bayes2sre.frequentist.baselines import unrestricted_wls
from bayes2sre.frequentist.result import FrequentistFit, assemble, finish, record_pooled_weights, solve
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.uncertainty import VCOV_CHOICES, Resampler, analytic, chosen_vcov, unused_resampling_options
from bayes2sre.results.fit import Fit
from bayes2sre.results.samples import sample_of
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import name_rows, quoted
from bayes2sre.text.rounding import number

POWERS = {"pet": (1,), "peese": (2,), "quadratic": (1, 2), "cubic": (1, 2, 3)}
"""For each form of the regression, the powers of the standard error that it includes."""
_TITLES = {
    "pet": "FAT-PET",
    "peese": "PEESE",
    "quadratic": "Quadratic funnel regression",
    "cubic": "Cubic funnel regression",
}
_DOMINANT_SHARES = (0.9, 0.97, 0.97)
"""The shares of the weight above which one, two or three studies dominate a fit."""


def with_funnel_terms(formula: str, form: str, selection_moderators: Sequence[str] = ()) -> str:
    """The formula with the terms in `se` of this `form`, and their interactions with `selection_moderators`."""
    terms = ["se" if power == 1 else f"I(se ** {power})" for power in POWERS[form]]
    return " + ".join([formula, *terms, *(f"{term}:{name}" for term in terms for name in selection_moderators)])


def check_errors_vary(data: MetaData) -> None:
    """Raise `DataError` if all standard errors are equal, since no funnel regression is then possible."""
    check_data(data)
    if np.ptp(data.standard_errors) <= 1e-9 * data.standard_errors.max():
        raise DataError("All standard errors are equal, so the funnel has no shape to test.")


def why_no_interval(fit: Fit) -> str:
    """Why a table gives no interval or test for this fit, or "" if it gives one.

    A fit that follows one study, or two or three among many, has no residual there to show how true effects vary.
    """
    if not isinstance(fit, FrequentistFit):
        return ""
    data, codes, (_, se, df) = fit.data, fit.data._internals.study_codes, fit._internals.pooled_with_df()
    if stdtrit(df, 0.975) * se > 2 * np.median(np.abs(data.estimates - np.median(data.estimates))):
        return ""  # The interval is about as wide as the scatter of the estimates, so it allows for that.
    precisions = np.bincount(codes, data.standard_errors**-2.0)
    dominant = [] if fit.pooled_weights is None else _dominant(np.bincount(codes, fit.pooled_weights.abs()))
    # Any other method follows the most precise studies if its error is far below what the rest could give.
    if not dominant and se**2 * np.delete(precisions, most := _dominant(precisions)).sum() < 1 - _DOMINANT_SHARES[0]:
        dominant = most
    if not dominant:
        return ""
    rows = name_rows(data.rows[np.isin(codes, dominant)])
    return f"Nearly all the weight is on {rows}, so the fit's standard error leaves out how true effects vary."


def _dominant(weights: np.ndarray) -> list[int]:
    """The few studies that have nearly all of these weights, if there are such. Two or three must be among many."""
    order = np.argsort(-weights)[: np.clip(np.count_nonzero(weights) // 5, 1, len(_DOMINANT_SHARES))]
    reached = np.cumsum(weights[order]) > np.array(_DOMINANT_SHARES[: len(order)]) * weights.sum()
    return order[: reached.argmax() + 1].tolist() if reached.any() else []


def funnel_columns(sample: Sample, powers: Sequence[int]) -> Sample:
    """The sample with powers of the standard error as additional columns."""
    batch = sample.se.shape[:-1]
    columns = np.stack([sample.se**power for power in powers], axis=-2)
    return replace(
        sample, x=np.concatenate([np.broadcast_to(sample.x, (*batch, *sample.x.shape[-2:])), columns], axis=-2)
    )


@documented
@explains_failures
def fit_funnel(
    data: MetaData,
    formula: str = "~ 1",
    *,
    form: str = "pet",
    selection_moderators: Sequence[str] = (),
    effects: str = "pooled",
    weights: str | ArrayLike = "precision",
    instrument: bool | str | ArrayLike = False,
    vcov: str | None = None,
    replicates: int = 1000,
    random_seed: int | None = 0,
) -> FrequentistFit:
    """Regress the estimates on their standard errors, and take the mean at an error of 0 as the corrected one.

    Parameters
    ----------
    formula : str
        The moderators of the effect.
    form : {"pet", "peese", "quadratic", "cubic"}
        The terms in the standard error. Under the precision-effect test (PET) it is `se`, whose coefficient is the
        funnel asymmetry test (FAT), or Egger's test. Under the precision-effect estimate with standard error (PEESE) it
        is its square.
    selection_moderators : list of str
        Moderators that interact with those terms.
    effects : {"pooled", "fixed", "between"}
        Whether to use all the rows, to add a fixed effect for each study, or to use the studies' means.
    weights : str or array
        The weights of the squared residuals: `"precision"` is 1 / se², `"study"` one over the study's number of
        estimates, `"both"` their product, and `"none"` equal. Your own may be a column, an expression such as
        `"1 / se"` or `"sqrt(n)"`, or a value for each row. A regression between studies averages yours by study.
    instrument : bool, str or array
        True instruments the standard error by 1 / sqrt(n), for which the data need sample sizes. Give an instrument of
        your own as you would weights, such as `"sqrt(n)"` or `"log(n)"`. It stands wherever the error does, so PEESE
        takes its square.
    vcov : str
        As in `fit_mom`, or `"wild"` for intervals and p-values by the wild cluster bootstrap. By default it is CR2 if
        studies have several estimates.

    Returns
    -------
    FrequentistFit or InstrumentedFit
        The regression, whose `pooled()` is the corrected mean.

    Notes
    -----
    See Egger et al. 1997, and Stanley and Doucouliagos 2014.
    """
    check_choice("form", form, list(POWERS))
    check_choice("effects", effects, list(EFFECTS))
    check_data(data)
    own: dict[str, Any] = {} if isinstance(weights, str) and weights in WEIGHTS else {"weights": weights}
    if not (instrument is None or isinstance(instrument, int | np.bool_)):
        own["instrument"], instrument = instrument, True
    values = {name: row_values(data, given, name) for name, given in own.items()}
    named = {name: given if isinstance(given, str) else "the values given" for name, given in own.items()}
    check_errors_vary(data := with_own_errors(data))
    if instrument and chosen_vcov(vcov, "model", (*VCOV_CHOICES, "wild")) == "wild":
        raise DataError(f"The wild bootstrap does not hold under an instrument. Use {option('vcov', 'bootstrap')}.")
    names = [selection_moderators] if isinstance(selection_moderators, str) else selection_moderators
    if instrument and "instrument" not in own:
        data = rows_with_sample_sizes(data, "The instrumented regression")
    for name in own:
        data = rows_with(data, values[name], name, positive=name == "weights")
    design = build_design(data, with_funnel_terms(formula, form, names))
    given = {name: each.loc[design.data.rows].to_numpy() for name, each in values.items()}
    regression = FunnelRegression(effects, "own" if "weights" in own else str(weights))
    sample = replace(
        sample_of(design),
        w=_instruments(design, given.get("instrument")) if instrument else None,
        weights=given["weights"][design.order] if "weights" in given else None,
    )
    _check_effects(design, sample, effects)
    classical = regression == FunnelRegression() and not instrument
    words = [EFFECTS[effects], WEIGHTS.get(regression.weights) or f"weighted by {named['weights']}"]
    if instrument:
        words.append(f"se instrumented by {named.get('instrument', '1 / sqrt(n)')}")
    details = [] if classical else [f"Regression: {'; '.join(filter(None, words))}"]
    fit = assemble(
        design, sample, unrestricted_wls if classical else regression, _TITLES[form], vcov, replicates, random_seed,
        details=details, batched=classical, kind=InstrumentedFit if instrument else FrequentistFit,
    )  # fmt: skip
    notices = fit._with_instrument(*_first_stage(regression, sample, design)) if instrument else []
    return finish(fit, *notices)


def _instruments(design: Design, own: np.ndarray | None) -> np.ndarray:
    """The design with the user's instrument, or else 1 / sqrt(n), wherever it has the standard error."""
    values = known_sample_sizes(design.data) ** -0.5 if own is None else own
    if np.ptp(values) == 0:
        raise DataError("The instrument has the same value in every row, so it cannot predict the standard errors.")
    frame = design.data._internals.table[moderators_of(design)].assign(se=values)
    return np.ascontiguousarray(design.rows_for(frame)[0][design.order].T)


def _check_effects(design: Design, sample: Sample, effects: str) -> None:
    """Raise `DataError` if the data cannot support the regression between studies, or study fixed effects."""
    groups = sample.groups
    if effects == "between" and len(groups) <= len(sample.x):
        raise DataError(f"{len(groups)} study means cannot support {len(sample.x)} coefficients.")
    if effects != "fixed":
        return
    if groups.all_single or not design.has_intercept:
        raise DataError("Study fixed effects need studies with several estimates, and a formula with an intercept.")
    for columns, prefix in ((sample.x, ""), (sample.w, "The instrument for ")):
        if columns is None:
            continue
        constant = (groups.variance(columns) <= 1e-20 * np.mean(columns**2, axis=1)[:, None]).all(axis=1)
        constant[0] = False  # The intercept is meant to be.
        if constant.any():
            names = quoted(np.array(design.names)[constant])
            raise DataError(
                f"{prefix}{names} does not vary within any study, so it cannot be used with study fixed effects."
            )


def _first_stage(regression: FunnelRegression, sample: Sample, design: Design) -> tuple[float, AndersonRubin | None]:
    """The smallest F of the first stages, and the Anderson–Rubin test of the mean if there is only one funnel term."""
    units, weights = regression.units(sample)
    columns = np.flatnonzero(~design.without_se)
    assert units.w is not None
    stages = [replace(units, y=units.x[column], x=units.w, w=None) for column in columns]
    strength = float(np.min([first_stage_f(stage, regression.solve(stage, weights), columns) for stage in stages]))
    if len(columns) != 1:
        return strength, None
    return strength, AndersonRubin.of(regression, units, weights, design.average, columns[0])


@dataclass(frozen=True)
class PetPeese:
    """The conditional PET-PEESE estimator. It gives the coefficients of the design, without the funnel term's."""

    rule: str
    average: np.ndarray
    """The row of the design at which the pooled mean is read."""
    vcov: str = "model"
    """The errors for the test of the `standard` rule. Only "model" takes a batch of data sets."""

    def choose(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Whether to use PEESE, and the t-statistic that decides it."""
        linear = funnel_columns(sample, (1,))
        pet = unrestricted_wls(linear)
        if self.rule == "published":
            contrast, critical = np.append(0 * self.average, 1.0), 1.96
        else:
            contrast, critical = np.append(self.average, 0.0), stdtrit(pet.model_df, 0.975)
        if self.rule == "published" or self.vcov == "model":
            # A row drawn twice carries twice the influence, but two independent errors.
            by_row = (contrast @ pet.influence) ** 2 * pet.working.diagonal
            variance = np.sum(by_row / np.maximum(sample.row_counts, 1), axis=-1)
        else:
            uncertainty = analytic(linear, pet, self.vcov)
            variance, critical = uncertainty.errors(contrast) ** 2, stdtrit(uncertainty.df(contrast), 0.975)
        with np.errstate(all="ignore"):
            t = pet.beta @ contrast / np.sqrt(variance)
        if self.rule == "standard" and sample.reported is not None:  # Under a link the value cannot be 0.
            return np.ones_like(t, dtype=bool), t
        return (t if self.rule == "published" else np.abs(t)) > critical, t

    def __call__(self, sample: Sample) -> np.ndarray:
        use_peese, t = self.choose(sample)
        otherwise = sample if self.rule == "published" else funnel_columns(sample, (1,))
        size = len(self.average)
        peese, other = (unrestricted_wls(part).beta[..., :size] for part in (funnel_columns(sample, (2,)), otherwise))
        chosen = np.where(use_peese[..., None], peese, other)
        if self.rule == "standard" and self.vcov != "model":  # PET stands where its mean has no clustered error.
            return chosen
        return np.where(np.isnan(t)[..., None], np.nan, chosen)


@documented
@explains_failures
def fit_pet_peese(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rule: str = "standard",
    vcov: str | None = None,
    replicates: int = 1000,
    random_seed: int | None = 0,
) -> FrequentistFit:
    """Fit PEESE or its alternative, as a test on PET decides. `fit_funnel` describes both.

    Parameters
    ----------
    rule : {"standard", "published"}
        The standard rule takes PEESE if PET's mean differs from 0 at 5%, two-sided, and otherwise PET (Stanley and
        Doucouliagos 2014). That of Newbold et al. 2025 takes PEESE if PET's slope has a classical t above 1.96, and
        otherwise the mean weighted by 1 / se². `vcov="bootstrap"` repeats the choice in each replicate. Under a link
        the value cannot be 0, so the standard rule takes PEESE.

    Returns
    -------
    FrequentistFit
        The fit, whose `pooled()` is the corrected mean.
    """
    check_choice("rule", rule, ("standard", "published"))
    check_errors_vary(data := with_own_errors(data))
    design = build_design(data, formula)
    build_design(design.data, with_funnel_terms(formula, "pet"))  # This refuses what PET cannot fit.
    sample = sample_of(design)
    default_vcov = "model" if sample.groups.all_single else "CR2"
    vcov = chosen_vcov(vcov, default_vcov, VCOV_CHOICES)
    estimator = PetPeese(rule, design.average, default_vcov if vcov == "bootstrap" else vcov)
    solve(design.data, funnel_columns(sample, (1,)), unrestricted_wls, "PET-PEESE")
    use_peese, t = estimator.choose(sample)
    if use_peese:
        chosen, used = "PEESE", funnel_columns(sample, POWERS["peese"])
    elif rule == "standard":
        chosen, used = "PET", funnel_columns(sample, POWERS["pet"])
    else:
        chosen, used = "the weighted mean", sample

    solution = solve(design.data, used, unrestricted_wls, "PET-PEESE")
    reported = slice(len(design.names))
    whole = analytic(used, solution, estimator.vcov)
    uncertainty = replace(whole, root=whole.root[reported])
    batched = rule == "published" or estimator.vcov == "model"
    resampler = Resampler(sample, estimator, batched, Support.of(used, solution))
    if vcov == "bootstrap":
        uncertainty = resampler.bootstrap(replicates, random_seed)
    tested = "slope" if rule == "published" else "mean"
    outcome = "has no standard error to test it by" if np.isnan(t) else f"has t = {number(float(t))}"
    reason = "the value is positive under a link" if data.link and rule == "standard" else f"PET's {tested} {outcome}"
    details = [f"Chosen: {chosen}, since {reason}"]
    fit = FrequentistFit(
        design, f"PET-PEESE ({rule} rule)", solution.beta[reported], uncertainty, details=details, resampler=resampler
    )
    fit.statistics["chosen"] = chosen
    record_pooled_weights(fit, solution.influence[reported])
    unused = unused_resampling_options(vcov, replicates, random_seed)
    return finish(fit, *unused, *asymmetry_notices(data), corrects=True)
