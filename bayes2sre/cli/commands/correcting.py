"""The commands that test and correct for publication bias."""

from pathlib import Path
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.cli.options.model import CheckedModel, CheckedSampler, Model, StandardErrors
from bayes2sre.cli.options.output import Output, check_fit_outputs, check_outputs, save_plot
from bayes2sre.cli.options.parsing import option, warn_unused
from bayes2sre.cli.options.questions import Questions
from bayes2sre.cli.options.selection import Direction, RunSampling, Selection, Steps, bias_keywords
from bayes2sre.cli.options.table import PRECISION_OPTIONS, Table
from bayes2sre.cli.printing import show
from bayes2sre.errors import ConvergenceError, DataError


def bias(
    table: Table,
    model: CheckedModel,
    sampler: CheckedSampler,
    questions: Questions,
    out: Output,
    steps: Steps = None,
    direction: Direction = None,
    null: Annotated[float, option("Selection", "Prior probability that the pooled mean is exactly 0.")] = 0.0,
    method: Annotated[
        str,
        option(
            "Selection",
            "How to correct: average (over bias models), reweighting (by the jumps in the z-statistics) or auto (the "
            "average if the default model passes its tests, and otherwise reweighting).",
            metavar="NAME",
        ),
    ] = "auto",
    sample: RunSampling = True,
    export_assumptions: Annotated[
        Path | None,
        option(
            "Output",
            "Write the corrected estimate, with its table of assumptions, to this .csv, .xlsx, .md or .tex file. "
            "--export writes the single corrections.",
        ),
    ] = None,
    plot_assumptions: Annotated[
        Path | None, option("Output", "Plot the estimate under each assumption to this .png, .pdf or .svg file.")
    ] = None,
    save_correction: Annotated[
        Path | None, option("Output", "Save the corrected estimate to this NetCDF file, such as corrected.nc.")
    ] = None,
    plot: Annotated[
        Path | None, option("Output", "Plot the distribution of the z-statistics to this .png, .pdf or .svg file.")
    ] = None,
    output: Annotated[
        Path | None, option("Output", "Save the average over bias models to this NetCDF file, such as fit.nc.")
    ] = None,
) -> None:
    """Test and correct for publication bias.

    The main answer is one corrected estimate, with a table of what weaker and stronger assumptions would give. It is a
    Bayesian average over models of publication bias where the default model fits, and a reweighting by the jumps in
    the z-statistics where it does not. Every test and each single correction follow it, including the precision-effect
    test (PET) and the precision-effect estimate with standard error (PEESE).

    Unless --within or --tails is given, the model check chooses the model of a reweighting. The other results then use
    one within-study variance and normal tails.
    """
    from bayes2sre.report.tables import check_table_path

    check_fit_outputs(table.file, out.export, output, plot)
    check_fit_outputs(table.file, None, save_correction, plot_assumptions, ("--save-correction", "--plot-assumptions"))
    files = (output, save_correction, plot, plot_assumptions, export_assumptions)
    questions.check_outputs(table.file, out.export, *files)
    if export_assumptions is not None:
        check_table_path(export_assumptions)
    if not sample and (any(files) or questions != Questions()):
        raise DataError(
            "The plots, the saved fits, the table of assumptions and the questions about moderators need the average "
            "over bias models or the corrected estimate, which --no-sample skips. Leave out either them or --no-sample."
        )
    data = table.read()
    options = model.keywords(data) | bias_keywords(steps, direction, sample) | sampler.keywords
    options |= {"within": model.within or "equal", "tails": sampler.tails or "normal"}
    options["choose_model"] = model.within is None and sampler.tails is None
    result = b2.publication_bias(data, **options, null=null, level=out.level, method=method)
    answer = result.correction or result.average
    show(result, out, **(questions.answers(answer, out.level) if answer else {}))
    _write(result.correction, "The corrected estimate", "assumptions", plot_assumptions, save_correction)
    if export_assumptions is not None:
        _export_assumptions(result.correction, export_assumptions)
    _write(result.average, "The average over bias models", "z_statistics", plot, output)


def _export_assumptions(correction: "b2.BiasCorrection | None", path: Path) -> None:
    """Write the table of assumptions, with a column that marks the answer."""
    from bayes2sre.bias.correction.result import answer_row

    if correction is None:
        raise ConvergenceError("The corrected estimate could not be computed, so it was not exported.")
    table = correction.assumptions
    b2.export(table.assign(is_answer=table.index == answer_row(correction)), path)


def _write(fit: "b2.BayesFit | None", name: str, plotter: str, plot: Path | None, output: Path | None) -> None:
    """Plot and save a fit, where that was asked for. `plotter` names the function in `plots`."""
    if fit is None:
        if plot or output:
            raise ConvergenceError(f"{name} could not be computed, so it was not plotted or saved.")
        return
    if plot is not None:
        save_plot(getattr(b2.plots, plotter), fit, plot)
    if output is not None:
        fit.save(output)


def sweep(
    table: Table,
    model: Model,
    selection: Selection,
    out: Output,
    value: Annotated[float, option("Selection", "Value that the interval of the pooled mean should include.")] = 0.0,
) -> None:
    """Find how strong publication selection must be for the interval of the pooled mean to include a given value."""
    if model.within != "equal" or selection.weights:
        raise DataError(
            "sweep chooses the selection weights itself, and fits one within-study variance for all studies. "
            "Leave out --weights and --within."
        )
    check_outputs(table.file, out.export)
    data = table.read()
    options: dict[str, Any] = {"selection": selection.build(), "rho": model.rho_for(data), "level": out.level}
    show(b2.selection_sweep(data, model.formula, value=value, **options), out)


def heckman(
    table: Table,
    errors: StandardErrors,
    questions: Questions,
    out: Output,
    selection: Annotated[
        str, option("Model", 'Formula of the probit model for whether a row has an estimate, such as "~ year".')
    ],
    formula: Annotated[str, option("Model", "Formula of the moderators of the effect; ~ 1 means none.")] = "~ 1",
) -> None:
    """Correct for sample selection by Heckman's two-step method.

    The table must also list the studies that were left out, each with a blank estimate.
    """
    questions.check_outputs(table.file, out.export)
    warn_unused(table, "Heckman's method uses no standard errors", "se", "no_se", *PRECISION_OPTIONS)
    table.check_group()
    columns: dict[str, Any] = {"estimate": table.estimate, "group": table.group, **table.reading}
    result = b2.fit_heckman(table.file, formula, selection=selection, vcov=errors.analytic, **columns)
    result = errors.resampled(result)
    show(result, out, **questions.answers(result, out.level))
