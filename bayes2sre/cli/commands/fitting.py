"""The commands that fit the main model: by moments, by Bayes, or both."""

from pathlib import Path
from typing import Annotated

import bayes2sre as b2
from bayes2sre.cli.options.model import Convention, EngineName, Model, Random, Sampler, StandardErrors
from bayes2sre.cli.options.output import Output, check_fit_outputs, check_outputs
from bayes2sre.cli.options.parsing import option, warn_unused
from bayes2sre.cli.options.questions import Questions
from bayes2sre.cli.options.selection import Selection
from bayes2sre.cli.options.table import Table
from bayes2sre.cli.printing import show
from bayes2sre.errors import emit


def mom(
    table: Table,
    model: Model,
    errors: StandardErrors,
    questions: Questions,
    out: Output,
    convention: Convention = "published",
) -> None:
    """Fit the two-stage random-effects (2SRE) model by the method of moments."""
    questions.check_outputs(table.file, out.export)
    data = table.read()
    result = b2.fit_mom(data, **model.keywords(data), convention=convention, **questions.for_fit(errors).keywords)
    show(result, out, **questions.answers(result, out.level, errors.seed))


def fit(
    table: Table,
    model: Model,
    sampler: Sampler,
    selection: Selection,
    questions: Questions,
    out: Output,
    random: Random = None,
    engine: EngineName = "nuts",
    output: Annotated[Path | None, option("Output", "Save the fit to this NetCDF file, such as fit.nc.")] = None,
) -> None:
    """Fit the Bayesian model.

    Giving any option under Selection adds a selection model, which corrects for publication bias.
    """
    check_fit_outputs(table.file, out.export, output)
    questions.check_outputs(table.file, out.export, output)
    data = table.read()
    result = b2.fit_bayes(
        data, **model.keywords(data), random=random, selection=selection.if_asked(), engine=engine, **sampler.keywords
    )
    if result._internals.engine.is_exact and output is None:
        warn_unused(sampler, "the exact engine needs draws only to save them with --output", "draws", "chains")
    if output is not None:  # First, so that a mistyped question does not lose the fit.
        result.save(output)
    show(result, out, **questions.answers(result, out.level))


def compare(
    table: Table,
    model: Model,
    sampler: Sampler,
    selection: Selection,
    out: Output,
    random: Random = None,
    engine: EngineName = "nuts",
    convention: Convention = "published",
    funnel: Annotated[
        bool,
        option(
            "Selection",
            "Add Bayesian fits of the precision-effect test (PET) and the precision-effect estimate with standard "
            "error (PEESE).",
            "--funnel",
        ),
    ] = False,
) -> None:
    """Show the moment estimate and the Bayesian fit side by side.

    Any option under Selection adds models of publication bias. The Bayesian fits are then ranked by
    leave-one-study-out cross-validation (LOO).
    """
    from bayes2sre.bayes.fit.fitting import fit_model, options_among
    from bayes2sre.bias.single.funnel import with_funnel_terms

    check_outputs(table.file, out.export)
    data = table.read()
    selection_model = selection.if_asked()
    options, settings = options_among({**model.keywords(data), "random": random}, sampler.keywords)
    design = options.design(data, model.formula)
    without_selection = options.with_selection(None) if selection_model else options
    data = design.data
    moments = b2.fit_mom(data, model.formula, **options.for_moments, convention=convention)
    bayesian = {"bayes": fit_model(design, without_selection, settings, engine)}
    if selection_model is not None:
        with_selection = options.with_selection(selection_model)
        bayesian["selection"] = fit_model(design, with_selection, settings, "nuts", misfit=False)
    if funnel:
        for form in ("pet", "peese"):
            funnel_design = options.design(data, with_funnel_terms(model.formula, form))
            bayesian[form] = fit_model(funnel_design, without_selection, settings, engine, misfit=False)
    if all(each._internals.engine.is_exact for each in bayesian.values()):
        emit(settings.unused_by_exact_engine(draws_too=not funnel))
    fits: dict[str, b2.Fit] = {"moments": moments, **bayesian}
    show(b2.compare(fits, loo=len(bayesian) > 1), out)
