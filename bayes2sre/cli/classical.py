"""The commands for the frequentist estimators beyond 2SRE."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.catalogue import BY_NAME
from bayes2sre.cli.options import PRECISION, Errors, Model, Output, Random, Selection, Table, option, warn_unused
from bayes2sre.cli.printing import check_outputs, show
from bayes2sre.cli.questions import Questions
from bayes2sre.errors import DataError, check_choice
from bayes2sre.text.advice import option_name

_CALIPER = "caliper"


@dataclass
class Variants:
    effects: Annotated[str | None, option("Estimator", "In a funnel regression.", metavar="pooled|fixed|between")] = (
        None
    )
    instrument: Annotated[bool, option("Estimator", "Instrument its se by the sample size, --n.", "--instrument")] = (
        False
    )
    first_stage: Annotated[str | None, option("Estimator", "MAIVE's.", metavar="levels|logs")] = None
    form: Annotated[str | None, option("Estimator", "MAIVE's second stage.", metavar="pet_peese|pet|peese")] = None
    threshold: Annotated[float | None, option("Estimator", "The caliper's z; by default 1.96.")] = None
    width: Annotated[float | None, option("Estimator", "The caliper's reach on each side; by default 0.2.")] = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}


def _refuse_unused(method: str, function: Callable[..., Any], given: dict[str, Any], fixed: Iterable[str] = ()) -> None:
    flags = {"selection": "a selection option", "formulas": "--candidate"}
    if unused := [key for key in given if key not in inspect.signature(function).parameters or key in fixed]:
        raise DataError(f"--method {method} does not use {flags.get(unused[0]) or option_name(unused[0])}.")


def _estimator(method: str, given: dict[str, Any], errors: Errors) -> Callable[..., Any]:
    """The function for a method, with the options that were given. One that it would ignore is an error."""
    function, fixed = BY_NAME[method].load(), BY_NAME[method].options
    takes = inspect.signature(function).parameters
    _refuse_unused(method, function, given, fixed)
    if "formulas" in takes and "formulas" not in given:
        raise DataError("Model averaging needs its formulas: give --candidate once for each.")
    fit = partial(function, **fixed, **given)
    if "replicates" in takes:
        return partial(fit, **errors.keywords)
    return lambda data: errors.resampled(fit(data, vcov=errors.analytic))


def estimate(
    table: Table,
    model: Model,
    errors: Errors,
    variants: Variants,
    selection: Selection,
    ask: Questions,
    out: Output,
    random: Random = None,
    method: Annotated[str, option("Estimator", f"One of: {', '.join(BY_NAME)}, {_CALIPER}.")] = "reml",
    candidate: Annotated[list[str] | None, option("Estimator", "A formula for model averaging. Repeatable.")] = None,
    selection_moderator: Annotated[
        list[str] | None, option("Estimator", "A moderator of a funnel term. Repeatable.")
    ] = None,
    balance_by: Annotated[
        str | None, option("Also", "Average separate fits to each value of this column.", metavar="COL")
    ] = None,
    reference: Annotated[str | None, option("Also", "Give the RMSE against the rows that meet this condition.")] = None,
    elasticity: Annotated[
        str | None, option("Also", "Give the elasticity at the means to this column.", metavar="COL")
    ] = None,
) -> None:
    """Any other frequentist estimator: REML, the simple means, PET-PEESE, trim-and-fill and more."""
    check_choice("method", method, [*BY_NAME, _CALIPER])
    check_outputs(table.file, out.export)
    data = table.read()
    given = {key: value for key, value in model.keywords(data).items() if getattr(model, key) != getattr(Model, key)}
    listed = {"formulas": candidate, "selection_moderators": selection_moderator, "random": random}
    given |= {key: value for key, value in listed.items() if value}
    given |= variants.given
    function = b2.caliper_test if method == _CALIPER else BY_NAME[method].load()
    takes = inspect.signature(function).parameters
    if "weights" in takes and selection.weights:
        given["weights"], selection = selection.weights, replace(selection, weights=None)
    corrects = method == _CALIPER or BY_NAME[method].family != "No correction"
    if "direction" in takes and corrects and selection == Selection(direction=selection.direction):
        given["direction"] = selection.direction or "positive"
    elif selection != Selection():
        if selection.weights is None:
            warn_unused(selection, "maximum likelihood always leaves the weights unordered", "monotone")
        given["selection"] = selection.build(mechanism="censor")
    if method == _CALIPER:
        from bayes2sre.results.printable import Figures

        others = {"balance_by": balance_by, "reference": reference, "elasticity": elasticity, **vars(ask)}
        _refuse_unused(method, function, given | {name: value for name, value in others.items() if value})
        warn_unused(errors, "the caliper test is exact")
        return show(Figures(function(data, **given), data), out)
    estimator = _estimator(method, given, errors)
    if balance_by is not None:
        estimator = partial(b2.fit_balanced, by=balance_by, estimator=estimator)
    result = estimator(data)
    further = ask.answers(result, out.level)
    if reference is not None:
        further["rmse"] = b2.rmse(result, estimator(data.subset(reference)))
    if elasticity is not None:
        further["elasticity"] = result.elasticity(elasticity, level=out.level)
    show(result, out, **further)


def sweep(
    table: Table,
    model: Model,
    selection: Selection,
    out: Output,
    value: Annotated[float, option("Selection", "The value that the interval should reach.")] = 0.0,
) -> None:
    """How strong must selection be before the interval includes a value?"""
    if model.within != "equal" or selection.weights:
        raise DataError("sweep chooses the weights itself, and has one within-study sd: drop --weights and --within.")
    check_outputs(table.file, out.export)
    data = table.read()
    options: dict[str, Any] = {"selection": selection.build(), "rho": model.rho_for(data), "level": out.level}
    show(b2.selection_sweep(data, model.formula, value=value, **options), out)


def heckman(
    table: Table,
    errors: Errors,
    ask: Questions,
    out: Output,
    selection: Annotated[str, option("Model", "The probit's formula, for which rows have an estimate.")],
    formula: Annotated[str, option("Model", "Moderators of the effect.")] = "~ 1",
) -> None:
    """Heckman's two steps, for a table that lists the studies left out with a blank estimate."""
    check_outputs(table.file, out.export)
    warn_unused(table, "Heckman's method uses no standard errors", "se", *PRECISION)
    table.check_group()
    columns: dict[str, Any] = {"estimate": table.estimate, "group": table.group, **table.reading}
    result = b2.fit_heckman(table.file, formula, selection=selection, vcov=errors.analytic, **columns)
    result = errors.resampled(result)
    show(result, out, **ask.answers(result, out.level))
