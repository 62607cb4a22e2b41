"""The command that runs any frequentist estimator in the catalogue, or the caliper test."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.catalogue import BY_NAME
from bayes2sre.cli.options.model import Model, Random, StandardErrors
from bayes2sre.cli.options.output import Output
from bayes2sre.cli.options.parsing import option, warn_unused
from bayes2sre.cli.options.questions import Questions
from bayes2sre.cli.options.selection import Selection
from bayes2sre.cli.options.table import Table
from bayes2sre.cli.printing import show
from bayes2sre.errors import DataError, check_choice
from bayes2sre.text.advice import option_name

_CALIPER = "caliper"


@dataclass
class Variants:
    """The options that only some estimators take."""

    effects: Annotated[
        str | None,
        option(
            "Estimator",
            "Treatment of studies in a funnel regression: pooled, fixed (study fixed effects) or between (a "
            "regression on the study means).",
            metavar="NAME",
        ),
    ] = None
    instrument: Annotated[
        bool,
        option(
            "Estimator",
            "In a funnel regression, instrument the standard error by the sample size. This needs --n.",
            "--instrument",
        ),
    ] = False
    instrument_by: Annotated[
        str | None,
        option(
            "Estimator", 'Use this instrument instead: a column, or an expression such as "sqrt(n)".', metavar="COL"
        ),
    ] = None
    first_stage: Annotated[
        str | None,
        option(
            "Estimator",
            "Fit the first stage of the meta-analysis instrumental variable estimator (MAIVE) in levels or in logs.",
            metavar="levels|logs",
        ),
    ] = None
    form: Annotated[
        str | None, option("Estimator", "Second stage of MAIVE: pet_peese, pet or peese.", metavar="NAME")
    ] = None
    threshold: Annotated[
        float | None, option("Estimator", "The z-statistic at the centre of the caliper test. The default is 1.96.")
    ] = None
    width: Annotated[
        float | None, option("Estimator", "Width of the caliper on each side of the threshold. The default is 0.2.")
    ] = None

    @property
    def given(self) -> dict[str, Any]:
        """The options that were given, as arguments of the estimator."""
        options = vars(self) | {"instrument": self.instrument_by or self.instrument, "instrument_by": None}
        return {name: value for name, value in options.items() if value is not None and value is not False}


@dataclass
class SelectionOrWeights(Selection):
    """The selection options, where --weights may instead name the weights of a regression."""

    weights: Annotated[
        str | None,
        option(
            "Selection",
            "For a selection model, fix the relative probabilities of publication, such as 1,0.5. For a funnel "
            "regression, weight by precision, study, both, none, or a column or expression such as 1/se. For MAIVE, "
            "give none or fitted.",
            metavar="W,...",
        ),
    ] = None


def estimate(
    table: Table,
    model: Model,
    errors: StandardErrors,
    variants: Variants,
    selection: SelectionOrWeights,
    questions: Questions,
    out: Output,
    random: Random = None,
    method: Annotated[str, option("Estimator", f"Estimator to run: {', '.join(BY_NAME)} or {_CALIPER}.")] = "reml",
    candidate: Annotated[
        list[str] | None,
        option(
            "Estimator",
            'Formula of one model for model averaging, such as "~ year". Repeat it for each model.',
            metavar="FORMULA",
        ),
    ] = None,
    selection_moderator: Annotated[
        list[str] | None,
        option(
            "Estimator",
            "Moderator of publication bias, which a funnel regression interacts with the standard error. Can be "
            "repeated.",
            metavar="COL",
        ),
    ] = None,
    balance_by: Annotated[
        str | None,
        option("Extra analyses", "Fit each value of this column separately, and average the fits.", metavar="COL"),
    ] = None,
    reference: Annotated[
        str | None,
        option(
            "Extra analyses",
            "Print the root mean squared error (RMSE), treating the fit to the rows that meet this condition as "
            "unbiased.",
            metavar="CONDITION",
        ),
    ] = None,
    elasticity: Annotated[
        str | None,
        option(
            "Extra analyses",
            "Print the elasticity of the effect with respect to this moderator, at the means.",
            metavar="COL",
        ),
    ] = None,
) -> None:
    """Run another frequentist estimator, such as restricted maximum likelihood (REML), a simple mean or trim-and-fill.

    The funnel regressions include the precision-effect test (PET), the precision-effect estimate with standard error
    (PEESE), and PET-PEESE, which chooses between them.
    """
    check_choice("method", method, [*BY_NAME, _CALIPER])
    questions.check_outputs(table.file, out.export)
    data = table.read()
    given = {key: value for key, value in model.keywords(data).items() if getattr(model, key) != getattr(Model, key)}
    listed = {"formulas": candidate, "selection_moderators": selection_moderator, "random": random}
    given |= {key: value for key, value in listed.items() if value}
    given |= variants.given
    function = b2.caliper_test if method == _CALIPER else BY_NAME[method].load()
    given |= _selection_keywords(method, function, selection)
    if method == _CALIPER:
        from bayes2sre.results.printable import Figures

        others = {"balance_by": balance_by, "reference": reference, "elasticity": elasticity, **vars(questions)}
        _refuse_unused(method, function, given | {name: value for name, value in others.items() if value})
        warn_unused(errors, "the caliper test is exact")
        show(Figures(function(data, **given), data), out)
        return
    estimator = _estimator(method, given, questions.for_fit(errors))
    if balance_by is not None:
        estimator = partial(b2.fit_balanced, by=balance_by, estimator=estimator)
    result = estimator(data)
    extras = questions.answers(result, out.level, errors.seed)
    if reference is not None:
        extras["rmse"] = b2.rmse(result, estimator(data.subset(reference)))
    if elasticity is not None:
        extras["elasticity"] = result.elasticity(elasticity, level=out.level)
    show(result, out, **extras)


def _selection_keywords(method: str, function: Callable[..., Any], selection: Selection) -> dict[str, Any]:
    """Turn the selection options into the arguments that this method has: `weights`, `direction` or `selection`."""
    parameters = inspect.signature(function).parameters
    keywords: dict[str, Any] = {}
    if "weights" in parameters and selection.weights:
        keywords["weights"] = selection.weights
        selection = replace(selection, weights=None)
    # `fit_baseline` has a direction, which the uncorrected means, in the same family as REML, would ignore.
    concerns_bias = method == _CALIPER or BY_NAME[method].family != BY_NAME["reml"].family
    only_direction = selection == SelectionOrWeights(direction=selection.direction)
    if "direction" in parameters and concerns_bias and only_direction:
        keywords["direction"] = selection.direction or "positive"
    elif selection != SelectionOrWeights():
        if selection.weights is None:
            warn_unused(selection, "maximum likelihood always leaves the weights unordered", "monotone")
        keywords["selection"] = selection.build(mechanism="censor")
    return keywords


def _refuse_unused(method: str, function: Callable[..., Any], given: dict[str, Any], fixed: Iterable[str] = ()) -> None:
    """Raise an error for a given option that the function lacks, or that the method has `fixed`."""
    flags = {"selection": "a selection option", "formulas": "--candidate"}
    if unused := [key for key in given if key not in inspect.signature(function).parameters or key in fixed]:
        raise DataError(f"--method {method} does not use {flags.get(unused[0]) or option_name(unused[0])}.")


def _estimator(method: str, given: dict[str, Any], errors: StandardErrors) -> Callable[..., Any]:
    """Bind a method's function to the options that were given. An option that it would ignore is an error."""
    function, fixed = BY_NAME[method].load(), BY_NAME[method].options
    parameters = inspect.signature(function).parameters
    _refuse_unused(method, function, given, fixed)
    if "formulas" in parameters and "formulas" not in given:
        raise DataError("Model averaging needs its formulas: give --candidate once for each.")
    fit = partial(function, **fixed, **given)
    if "replicates" in parameters:
        return partial(fit, **errors.keywords)
    return lambda data: errors.resampled(fit(data, vcov=errors.analytic))
