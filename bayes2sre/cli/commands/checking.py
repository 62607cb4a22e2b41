"""The commands that check the model, and how much the answer depends on its assumptions."""

from pathlib import Path
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.cli.options.model import Convention, EngineName, Model, Random, Sampler
from bayes2sre.cli.options.output import Output, check_fit_outputs, check_outputs, save_plot
from bayes2sre.cli.options.parsing import option, parse_numbers, warn_unused
from bayes2sre.cli.options.selection import Selection
from bayes2sre.cli.options.table import Table
from bayes2sre.cli.printing import show
from bayes2sre.errors import MisfitWarning, WarningKind, caught_notices, emit, kind_of


def check(
    table: Table,
    model: Model,
    sampler: Sampler,
    selection: Selection,
    out: Output,
    random: Random = None,
    plot: Annotated[Path | None, option("Output", "Plot the residuals to this .png, .pdf or .svg file.")] = None,
    output: Annotated[
        Path | None, option("Output", "Save the preferred fit to this NetCDF file, such as fit.nc.")
    ] = None,
) -> None:
    """Test how well the model fits, and compare it with more flexible models.

    The alternatives allow a separate within-study variance for each study, and heavy tails. The models are ranked
    by leave-one-study-out cross-validation (LOO).
    """
    check_fit_outputs(table.file, out.export, output, plot)
    data = table.read()
    with caught_notices() as notices:
        given = b2.fit_bayes(
            data,
            **model.keywords(data),
            random=random,
            selection=selection.if_asked(),
            engine="auto",
            **sampler.keywords,
        )
    # The result reports misfit itself, and the alternative models do use the sampler's options.
    emit(n for n in notices if not isinstance(n, MisfitWarning) and kind_of(n) != WarningKind.UNUSED_SAMPLER_OPTION)
    result = b2.check_model(given, level=out.level)
    show(result, out)
    if plot is not None:
        save_plot(b2.plots.misfit, result, plot)
    if output is not None:
        result.best.save(output)


def sensitivity(
    table: Table,
    model: Model,
    sampler: Sampler,
    selection: Selection,
    out: Output,
    random: Random = None,
    engine: EngineName = "auto",
    convention: Convention = "published",
    priors: Annotated[
        bool, option("Extra analyses", "Also refit with narrower and wider priors, at the value of --rho.", "--priors")
    ] = False,
    influence: Annotated[
        bool, option("Extra analyses", "Also leave out each study in turn, at the value of --rho.", "--influence")
    ] = False,
) -> None:
    """Show how the answer changes with rho, the correlation between sampling errors within a study.

    To choose the values that are tried, give --rho a list such as 0,0.5,0.9. --priors and --influence then use 0.5.
    """
    from bayes2sre.analysis.rho import GRID
    from bayes2sre.data.metadata import has_covariance

    check_outputs(table.file, out.export)
    data = table.read()
    if model.rho and "," in model.rho:
        main_rho: Any = 0.5
        grid = parse_numbers(model.rho, "--rho")
    else:
        main_rho = model.rho_for(data)
        grid = [*GRID, main_rho] if isinstance(main_rho, float) else list(GRID)
    options = {
        "within": model.within,
        "random": random,
        "selection": selection.if_asked(),
        "engine": engine,
        **sampler.keywords,
    }
    result: Any = None
    if not (has_covariance(data) and (priors or influence)):  # The fit then stands in for the sweep over rho.
        result = b2.rho_sensitivity(data, model.formula, rho=grid, convention=convention, level=out.level, **options)
        if not (priors or influence or isinstance(main_rho, float)):
            warn_unused(model, "this command tries its own values of rho, and also estimates it", "rho")
        if result.evidence is not None and not priors:
            warn_unused(sampler, "the exact engine needs no draws here", "draws", "chains")
    extras: dict[str, Any] = {}
    if priors or influence:
        main_fit = b2.fit_bayes(data, model.formula, rho=main_rho, **options)
        result = result or main_fit
        if priors:
            extras["priors"] = b2.prior_sensitivity(main_fit, level=out.level)
        if influence:
            extras["influence"] = b2.influence(main_fit, level=out.level)
    show(result, out, **extras)
