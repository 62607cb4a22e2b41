"""The command that averages over subsets of moderators."""

from pathlib import Path
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.cli.options.model import Model, Sampler
from bayes2sre.cli.options.output import Output, check_fit_outputs, save_plot
from bayes2sre.cli.options.parsing import option, warn_unused
from bayes2sre.cli.options.questions import Questions
from bayes2sre.cli.options.table import Table
from bayes2sre.cli.printing import show


def moderators(
    table: Table,
    model: Model,
    sampler: Sampler,
    questions: Questions,
    out: Output,
    always: Annotated[
        str | None, option("Model", 'Formula of the terms that every model includes, such as "~ se".')
    ] = None,
    errors: Annotated[
        str,
        option(
            "Model",
            "Model of the errors: three-component (between-study, within-study and sampling error) or independent "
            "(least squares that ignores studies and standard errors, as in the R package BMS).",
            metavar="NAME",
        ),
    ] = "three-component",
    model_prior: Annotated[
        str,
        option(
            "Model",
            "Prior on the subsets: uniform (every subset is equally probable) or beta-binomial (every model size is "
            "equally probable).",
            metavar="NAME",
        ),
    ] = "uniform",
    dilution: Annotated[
        bool | None,
        option(
            "Model",
            "Use the dilution prior, which discounts subsets of collinear moderators. It is on by default, except "
            "with --errors independent.",
        ),
    ] = None,
    engine: Annotated[
        str,
        option(
            "Bayesian fit",
            "How to search the subsets: exact or enumeration (fit every subset), sample or gibbs (Gibbs sampling), or "
            "auto (fit every subset if there are few).",
            metavar="NAME",
        ),
    ] = "auto",
    plot: Annotated[
        Path | None, option("Output", "Plot which moderators the best subsets include to this .png, .pdf or .svg file.")
    ] = None,
    output: Annotated[Path | None, option("Output", "Save the average to this NetCDF file, such as fit.nc.")] = None,
) -> None:
    """Find which moderators matter, by Bayesian model averaging over the subsets of the terms in --formula."""
    check_fit_outputs(table.file, out.export, output, plot)
    questions.check_outputs(table.file, out.export, output, plot)
    warn_unused(sampler, "this command does not use the No-U-Turn sampler", "cores", "target_accept")
    data = table.read()
    keywords = sampler.keywords
    del keywords["cores"], keywords["target_accept"]
    subsets: dict[str, Any] = {"always": always, "errors": errors, "model_prior": model_prior, "dilution": dilution}
    result = b2.fit_moderator_average(data, **model.keywords(data), **subsets, engine=engine, **keywords)
    if output is not None:
        result.save(output)
    show(result, out, **questions.answers(result, out.level))
    if plot is not None:
        save_plot(b2.plots.inclusion, result, plot)
