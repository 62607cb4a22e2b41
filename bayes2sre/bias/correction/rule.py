"""`correct_bias`: running the correction that `choice` picks, with its table of assumptions and its warnings."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes2sre.analysis.check import ModelCheck, check_model, misfit_names, model_arguments
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.fitting import fit_model, options_among
from bayes2sre.bayes.fit.misfit import GROWING_ERRORS, MISFIT_WORDS
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.model.options import BayesRho, ModelOptions
from bayes2sre.bias.average.fits import BiasOptions, fit_average, split_priors
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.average.table import bias_prior_names
from bayes2sre.bias.cautions import about_proportions, about_range, as_cautions
from bayes2sre.bias.correction.assumptions import Assumptions
from bayes2sre.bias.correction.choice import Plan, choose, sets_imputed_aside
from bayes2sre.bias.correction.result import (
    BY_AVERAGE,
    BY_REWEIGHTING,
    METHOD_WORDS,
    BiasCorrection,
    CorrectedByAverage,
    CorrectedByReweighting,
)
from bayes2sre.bias.reweighting.inference import JOURNAL_RATIOS, ReweightedInference, reweight
from bayes2sre.bias.single.funnel import fit_pet_peese, why_no_interval
from bayes2sre.core.steps import direction_caution
from bayes2sre.data.error_growth import growth_notices
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.slopes import refuse_selection
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, as_reported
from bayes2sre.data.missing_errors import require_errors, with_own_errors
from bayes2sre.data.sample_sizes import asymmetry_notices, for_funnel
from bayes2sre.errors import (
    Bayes2SREError,
    DataError,
    InferenceWarning,
    MisfitWarning,
    WarningKind,
    caught_notices,
    check_choice,
    emit,
    not_among,
    split_misfits,
    unused_options,
)
from bayes2sre.frequentist.degeneracy import sign_flip_notices
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import counted, joined
from bayes2sre.text.rounding import with_interval

METHODS = ("auto", BY_AVERAGE, BY_REWEIGHTING)
_MIN_USABLE = 30
"""With fewer z-statistics than this, the selection weights are little more than their prior."""


@dataclass(frozen=True)
class CorrectionOptions:
    """The options of a correction, with its model."""

    model: ModelOptions
    model_was_given: bool
    """Whether the user chose `within` or `tails`, which the check then does not replace."""
    bias: BiasOptions
    settings: Settings
    method: str = "auto"

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)


@documented
def correct_bias(
    data: MetaData,
    formula: str = "~ 1",
    *,
    direction: str = "positive",
    rho: BayesRho = DEFAULT_RHO,
    method: str = "auto",
    within: str | None = None,
    tails: str | None = None,
    scale: str | None = None,
    priors: Mapping[str, Any] | None = None,
    null: float = 0.0,
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.9,
    random_seed: int | None = None,
    progressbar: bool | None = None,
) -> BiasCorrection:
    """Correct the pooled estimate for publication bias, by the method that suits the data.

    Where the default model passes its tests of fit, this is the average over bias models of `fit_bias_average`.
    Elsewhere that average mistakes skew for bias. The selection weights are then measured from the jumps in the density
    of the z-statistics, and the model that `check_model` prefers is refitted with their inverses. Reweighting is
    also used where the errors grow with the values, where many z-statistics are exactly 1.96, and under a link.

    If the model fails only because of one outlying study or row, the average runs without it, and a warning names it.
    If the choice of method is close and changes the answer, a warning gives the other answer too.

    Parameters
    ----------
    formula : str
        The moderators. It may not contain the standard error.
    method : {"auto", "average", "reweighting"}
        The correction. `"auto"` chooses as described above.
    within : {"equal", "free"}
        As in `fit_bayes`. If this or `tails` is given, the check does not choose the model.
    tails : {"normal", "t"}
        As in `fit_bayes`.

    Returns
    -------
    BiasCorrection
        A fit whose `pooled()` is the corrected estimate. Its `conclusion` says which `method` was used and why, and its
        `assumptions` give the estimate under weaker and stronger assumptions.

    Notes
    -----
    The reweighting follows Mathur and VanderWeele 2020. They assume the weights and hold the heterogeneity fixed,
    whereas it measures the weights and estimates the between-study variance again.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> b2.correct_bias(b2.datasets.load("hackshaw1998"), direction="positive", random_seed=1).method
    'average'
    """
    unchosen = {name for name, value in (("within", within), ("tails", tails)) if value is None}
    model, settings = options_among({name: value for name, value in locals().items() if name not in unchosen})
    options = CorrectionOptions(model, bool(within or tails), BiasOptions(direction, None, null), settings, method)
    design = model.design(data, formula)
    correction = run_correction(design, options)
    emit(not_among(correction._internals.notices, design.data.notices))
    return correction


@explains_failures
def run_correction(
    design: Design, options: CorrectionOptions, average: BiasAverage | None = None, check: ModelCheck | None = None
) -> BiasCorrection:
    """Choose a method and correct by it. The result holds its warnings, which are not issued.

    `average` is the average over bias models under these options, and `check` the check of their model without bias,
    if either has been made already.
    """
    if design.has_error_terms:
        raise DataError(
            "A term in the standard error is a correction for publication bias already. Leave it out of the formula: "
            "the table of assumptions gives PET-PEESE."
        )
    require_errors(design.data, "A correction for publication bias")
    refuse_selection(design, "The correction for publication bias")
    model = split_priors(options.model, design, bias_prior_names())[0]

    def corrected(plan: Plan) -> BiasCorrection:
        if plan.design.data is design.data:
            return _corrected(plan, plain, options, average, check)
        return _corrected(plan, fit_model(plan.design, model, options.settings, "quick"), options)

    with caught_notices():
        if sets_imputed_aside(options.method, design.data):
            design, check = model.design(with_own_errors(design.data), design.formula), None
        plain = check.fit if check else fit_model(design, model, options.settings, "quick")
        design = plain._internals.design
        plan, runner_up = choose(options.method, model, plain)
        correction = corrected(plan)
        cautions = [_set_aside(plan)] if plan.set_aside else []
        if runner_up and not about_proportions(design.data):
            with suppress(Bayes2SREError):  # The answer stands without a second opinion.
                cautions += _second_answer(correction, corrected(runner_up), runner_up)
    correction._internals.own_notices += as_cautions(cautions)
    return correction


def _corrected(
    plan: Plan,
    plain: BayesFit,
    options: CorrectionOptions,
    average: BiasAverage | None = None,
    check: ModelCheck | None = None,
) -> BiasCorrection:
    """Carry out a plan. `plain` is the fit without bias to the plan's studies."""
    design, reason = plan.design, plan.reason
    if plan.method == BY_AVERAGE:
        average = average or fit_average(
            design, options.model, options.bias, options.settings, plain._internals.inference
        )
        _, table, notices = _assumptions(plain, options.bias.direction)
        notices = [*average._internals.notices, *notices]
        return CorrectedByAverage(average._internals.design, average._inference, notices, table, reason)
    if not options.model_was_given:
        plain = (check or check_model(plain, engine="quick")).best
    chooser = "that was asked for" if options.model_was_given else "that the check prefers"
    reason += f" The model is the one {chooser} ({model_arguments(plain)})."
    reweighted, table, notices = _assumptions(plain, options.bias.direction)
    cause = "the correction is by reweighting"
    notices += [*_reweighting_notices(plain, reweighted), *options.bias.unused(options.model, design, cause)]
    notices += unused_options(BiasOptions, cause, steps=options.bias.steps)
    return CorrectedByReweighting(design, reweighted, notices, table, reason)


def _set_aside(plan: Plan) -> str:
    return (
        f"The correction sets aside {plan.set_aside}, an outlier that would otherwise decide the method. Check it for "
        f"a mistake. To keep it in, use {option('method', BY_REWEIGHTING)}, which may correct far less."
    )


def _second_answer(chosen: BiasCorrection, other: BiasCorrection, plan: Plan) -> list[str]:
    """A sentence with the result of the plan that was nearly chosen, if it is over a standard error away."""
    first, second = chosen.pooled(), other.pooled()
    if abs(first["estimate"] - second["estimate"]) <= min(first["se"], second["se"]):
        return []
    figure = with_interval(other.back_transformed().iloc[0] if other.data.transform else second, 0.95)
    if other.method == chosen.method:
        return [f"The correction rests on few estimates: without {plan.set_aside}, it gives {figure}."]
    name, without = METHOD_WORDS[other.method], f", without {plan.set_aside}," if plan.set_aside else ""
    return [f"The choice of method is close, and it changes the answer: {name}{without} gives {figure}. Report both."]


def _assumptions(plain: BayesFit, direction: str) -> tuple[ReweightedInference, Assumptions, list[Warning]]:
    """Reweight a fit, and compute its table of assumptions. The warnings say why a row is empty."""
    internals, notices = plain._internals, list[Warning]()
    values = internals.true_values() if plain.data.link else None
    design = internals.design
    has_z = ~plain.data.imputed[design.order]
    reweighted, by_ratio, factor_shifts = reweight(internals.inference, direction, design.average, values, has_z)
    try:
        sized = for_funnel(with_own_errors(plain.data))
        funnel: Any = (fit := fit_pet_peese(sized, plain.formula))._internals
        pet_peese = funnel.pooled_with_df()
        cautions = [*map(str, asymmetry_notices(sized))]
        if len(sized) < len(plain.data):
            cautions.append(f"It is for the {len(sized):,} rows whose errors were not imputed, unlike the other lines.")
        if reason := why_no_interval(fit):
            pet_peese[1:], cautions = np.nan, [*cautions, f"No interval is given. {reason}"]
        notices += [InferenceWarning(f"For PET-PEESE in the table of assumptions: {text}") for text in cautions]
    except Bayes2SREError as error:
        funnel, pet_peese = internals, np.full(3, np.nan)
        notices.append(InferenceWarning(f"The table of assumptions has no estimate by PET-PEESE. {error}"))
    uncorrected = np.array(internals.inference.mean_effect(internals.design.average))
    table = Assumptions(uncorrected, np.array(JOURNAL_RATIOS), by_ratio, pet_peese)
    if plain.data.link:
        table = replace(table, smearings=np.array([internals.smearing, funnel.smearing]), factor_shifts=factor_shifts)
    return reweighted, table, notices


def _reweighting_notices(plain: BayesFit, reweighted: ReweightedInference) -> list[Warning]:
    """The warnings of the fit that was reweighted, and those about the correction."""
    data, row = plain.data, plain._internals.design.average
    notices = not_among(split_misfits(plain._internals.notices)[1], data.notices)
    advice = direction_caution(reweighted.direction, as_reported(data)[0])
    notices += as_cautions(about_proportions(data)) or [
        InferenceWarning(text, kind=WarningKind.NEEDS_OPTION) for text in advice
    ]
    if data.imputed.any():
        notices.append(
            InferenceWarning(
                f"The {counted(data.imputed.sum(), 'row')} with an imputed standard error took no part in measuring "
                "selection, and the correction cannot tell which of them were favoured. If they were selected like "
                "the rest, it removes too little."
            )
        )
    if (usable := int(reweighted.posterior.facts["n_usable"])) < _MIN_USABLE:
        notices.append(
            InferenceWarning(
                f"The jumps could be measured from only {usable} of the {len(data):,} z-statistics, so the correction "
                "and the probability of bias mostly reflect their prior. Those that are repeated, rounded or beyond 8 "
                "in size are not used."
            )
        )
    coefficients = np.moveaxis(reweighted.posterior.draws["coefficients"], -1, 0)
    for (name, prior), draws in zip(reweighted.description.mean.priors.items(), coefficients, strict=True):
        if outside := np.mean(prior.inside(draws) != draws):
            notices.append(
                InferenceWarning(
                    f"Reweighting does not keep to the bounds of a prior, and {outside:.1%} of the corrected draws of "
                    f"{name} lie outside those of {prior}. To keep to them, use {option('method', BY_AVERAGE)}."
                )
            )
    notices += growth_notices(data)
    remaining = [name for name in misfit_names(plain) if name != MISFIT_WORDS[GROWING_ERRORS]]
    if remaining and not data.link:  # The mean under a link assumes no shape.
        notices.append(
            MisfitWarning(
                f"The model that is reweighted still shows {joined(remaining)}. That is not taken for bias, but the "
                f"{plain._internals.pooled_name} may be far from the median study's effect, with or without correction."
            )
        )
    corrected = reweighted.contrast(row, 0.95)[0]
    notices += [] if data.link else as_cautions(about_range(data, [corrected]))
    return notices + sign_flip_notices(data, plain.pooled()["estimate"], corrected)
