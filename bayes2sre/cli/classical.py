"""The commands for the frequentist estimators beyond 2SRE."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.catalogue import BY_NAME
from bayes2sre.cli.options import Errors, Model, Output, Random, Selection, Table, option, warn_unused
from bayes2sre.cli.printing import check_outputs, show
from bayes2sre.cli.questions import Questions
from bayes2sre.errors import DataError, check_choice


def _estimator(method: str, given: dict[str, Any], errors: Errors) -> Callable[..., Any]:
    """The function for a method, with the options that were given. One that it would ignore is an error."""
    function, fixed = BY_NAME[method].load(), BY_NAME[method].options
    takes = inspect.signature(function).parameters
    flags = {
        "selection": "a selection option",
        "formulas": "--candidate",
        "selection_moderators": "--selection-moderator",
    }
    if unused := [flags.get(key, f"--{key}") for key in given if key not in takes]:
        raise DataError(f"--method {method} does not use {unused[0]}.")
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
    selection: Selection,
    ask: Questions,
    out: Output,
    random: Random = None,
    method: Annotated[str, option("Estimator", f"One of: {', '.join(BY_NAME)}.")] = "reml",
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
    check_choice("method", method, list(BY_NAME))
    check_outputs(table.file, out.export)
    data = table.read()
    given = {key: value for key, value in model.keywords(data).items() if getattr(model, key) != getattr(Model, key)}
    listed = {"formulas": candidate, "selection_moderators": selection_moderator, "random": random}
    given |= {key: value for key, value in listed.items() if value}
    if "direction" in BY_NAME[method].needs and selection == Selection(direction=selection.direction):
        given["direction"] = selection.direction or "positive"
    elif selection != Selection():
        if selection.weights is None:
            warn_unused(selection, "maximum likelihood always leaves the weights unordered", "monotone")
        given["selection"] = selection.build(mechanism="censor")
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
    warn_unused(table, "Heckman's method uses no standard errors", "se", "variance", "t", "ci", "ci_level")
    table.check_group()
    columns: dict[str, Any] = {"estimate": table.estimate, "group": table.group, **table.reading}
    result = b2.fit_heckman(table.file, formula, selection=selection, vcov=errors.analytic, **columns)
    result = errors.resampled(result)
    show(result, out, **ask.answers(result, out.level))
