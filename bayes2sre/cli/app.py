"""The commands."""

import atexit
import gc
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes2sre as b2
from bayes2sre.bayes.fit.fitting import split_options
from bayes2sre.cli import classical
from bayes2sre.cli.effect_sizes import EffectSizesCommand, effect_sizes
from bayes2sre.cli.options import (
    CheckedModel,
    CheckedSampler,
    Command,
    Convention,
    Direction,
    Engine,
    Errors,
    Level,
    Model,
    OptionalTable,
    Output,
    PlainOutput,
    Random,
    Sample,
    Sampler,
    Selection,
    Steps,
    Table,
    numbers,
    option,
    warn_unused,
    with_groups,
)
from bayes2sre.cli.printing import Written, check_outputs, complain, plain_warnings, prepare_streams, save_plot, show
from bayes2sre.cli.questions import Questions
from bayes2sre.errors import (
    Bayes2SREError,
    ConvergenceError,
    DataError,
    MisfitWarning,
    WarningKind,
    caught_notices,
    emit,
    kind_of,
)
from bayes2sre.text.advice import command_line, shell_word

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="rich")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bayes2sre {b2.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, option(None, "Print the version.", "--version", callback=_print_version)] = False,
) -> None:
    """Meta-analysis with many estimates per study. Start with: bayes2sre demo"""


def mom(
    table: Table, model: Model, errors: Errors, ask: Questions, out: Output, convention: Convention = "published"
) -> None:
    """The two-stage moment estimate (2SRE)."""
    check_outputs(table.file, out.export)
    data = table.read()
    result = b2.fit_mom(data, **model.keywords(data), convention=convention, **errors.keywords)
    show(result, out, **ask.answers(result, out.level))


def _check_files(table: Table, out: Output, output: Path | None, plot: Path | None = None) -> None:
    check_outputs(table.file, output, plot, out.export)
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise DataError(f"--plot takes a name that ends in .png, .pdf or .svg; got '{plot}'.")
    if output is not None and output.suffix.lower() in (".csv", ".xlsx", ".md", ".tex", ".html"):
        raise DataError("--output saves the fit as NetCDF, such as fit.nc. For its table, use --export.")


def fit(
    table: Table,
    model: Model,
    sampler: Sampler,
    selection: Selection,
    ask: Questions,
    out: Output,
    random: Random = None,
    engine: Engine = "nuts",
    output: Annotated[Path | None, option("Output", "Save the fit as NetCDF, such as fit.nc.")] = None,
) -> None:
    """The Bayesian fit. Any selection option adds a selection model."""
    from bayes2sre.bayes.fit.view import BayesView

    _check_files(table, out, output)
    data = table.read()
    result = b2.fit_bayes(
        data, **model.keywords(data), random=random, selection=selection.if_asked(), engine=engine, **sampler.keywords
    )
    if BayesView(result).engine.is_exact and output is None:
        warn_unused(sampler, "the exact engine draws only for --output", "draws", "chains")
    if output is not None:  # First, so that a mistyped question does not lose the fit.
        result.save(output)
    show(result, out, **ask.answers(result, out.level))


def moderators(
    table: Table,
    model: Model,
    sampler: Sampler,
    ask: Questions,
    out: Output,
    always: Annotated[str | None, option("Model", "Terms that are in every model, such as '~ se'.")] = None,
    errors: Annotated[
        str, option("Model", "Independent rows are BMS's model.", metavar="three-component|independent")
    ] = "three-component",
    model_prior: Annotated[str, option("Model", "Over the subsets.", metavar="uniform|beta-binomial")] = "uniform",
    dilution: Annotated[
        bool | None, option("Model", "Discount collinear subsets; by default, unless errors are independent.")
    ] = None,
    engine: Annotated[
        str, option("Bayesian fit", "Fit every subset, or sample.", metavar="exact|sample|auto")
    ] = "auto",
    plot: Annotated[Path | None, option("Output", "Draw the subsets by their terms: .png, .pdf or .svg.")] = None,
    output: Annotated[Path | None, option("Output", "Save the average as NetCDF, such as fit.nc.")] = None,
) -> None:
    """Which moderators matter: an average over the subsets of --formula."""
    _check_files(table, out, output, plot)
    warn_unused(sampler, "this command has a sampler of its own", "cores", "target_accept")
    data, keywords = table.read(), sampler.keywords
    del keywords["cores"], keywords["target_accept"]
    subsets: dict[str, Any] = {"always": always, "errors": errors, "model_prior": model_prior, "dilution": dilution}
    result = b2.fit_moderator_average(data, **model.keywords(data), **subsets, engine=engine, **keywords)
    if output is not None:
        result.save(output)
    show(result, out, **ask.answers(result, out.level))
    if plot is not None:
        save_plot(partial(b2.plots.inclusion, result), plot)


def check(
    table: Table,
    model: Model,
    sampler: Sampler,
    selection: Selection,
    out: Output,
    random: Random = None,
    plot: Annotated[Path | None, option("Output", "Draw the residuals: .png, .pdf or .svg.")] = None,
    output: Annotated[Path | None, option("Output", "Save the preferred fit as NetCDF, such as fit.nc.")] = None,
) -> None:
    """Test the model's fit, and rank it against those with unequal spread and heavy tails."""

    _check_files(table, out, output, plot)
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
    # The result is about misfit, and the other models use the sampler.
    emit(n for n in notices if not isinstance(n, MisfitWarning) and kind_of(n) != WarningKind.UNUSED_SAMPLER_OPTION)
    result = b2.check_model(given, level=out.level)
    show(result, out)
    if plot is not None:
        save_plot(partial(b2.plots.misfit, result), plot)
    if output is not None:
        result.best.save(output)


def compare(
    table: Table,
    model: Model,
    sampler: Sampler,
    selection: Selection,
    out: Output,
    random: Random = None,
    engine: Engine = "nuts",
    convention: Convention = "published",
    funnel: Annotated[bool, option("Selection", "Add Bayesian PET and PEESE fits.", "--funnel")] = False,
) -> None:
    """Moments and Bayes side by side. With selection options or --funnel, LOO ranks the Bayesian fits."""
    from bayes2sre.bayes.fit.fitting import fit_model
    from bayes2sre.bias.funnel import with_funnel_terms

    check_outputs(table.file, out.export)
    data, steps = table.read(), selection.if_asked()
    options, settings = split_options(sampler.keywords, rho=model.rho_for(data), within=model.within, random=random)
    design, plain = options.design(data, model.formula), options.with_selection(None) if steps else options
    data = design.data
    fits: dict[str, b2.Fit] = {"moments": b2.fit_mom(data, model.formula, **options.for_moments, convention=convention)}
    fits["bayes"] = fit_model(design, plain, settings, engine)
    if steps is not None:
        fits["selection"] = fit_model(design, options.with_selection(steps), settings, "nuts", misfit=False)
    for form in ("pet", "peese") if funnel else ():
        fits[form] = fit_model(
            options.design(data, with_funnel_terms(model.formula, form)), plain, settings, engine, misfit=False
        )
    if all(getattr(fit, "engine", "exact") == "exact" for fit in fits.values()):
        emit(settings.unused_by_exact_engine(draws_too=not funnel))
    show(b2.compare(fits, loo=len(fits) > 2), out)


def sensitivity(
    table: Table,
    model: Model,
    sampler: Sampler,
    selection: Selection,
    out: Output,
    random: Random = None,
    engine: Engine = "auto",
    convention: Convention = "published",
    priors: Annotated[bool, option("Also", "Vary the widths of the priors, at --rho.", "--priors")] = False,
    influence: Annotated[bool, option("Also", "Leave out each study in turn, at --rho.", "--influence")] = False,
) -> None:
    """How far the answer moves with rho. Give --rho a list, such as 0,0.5,0.9, to choose the grid."""
    from bayes2sre.analysis.rho import GRID

    check_outputs(table.file, out.export)
    data, listed = table.read(), "," in model.rho
    base = (replace(model, rho="0.5") if listed else model).rho_for(data)
    grid = numbers(model.rho, "--rho") if listed else [*GRID, *([base] if isinstance(base, float) else [])]
    options = {
        "within": model.within,
        "random": random,
        "selection": selection.if_asked(),
        "engine": engine,
        **sampler.keywords,
    }
    result = b2.rho_sensitivity(data, model.formula, rho=grid, convention=convention, level=out.level, **options)
    further = {}
    if not (priors or influence or isinstance(base, float)):
        warn_unused(model, "the sweep tries its own values, and also estimates it", "rho")
    if result.evidence is not None and not priors:
        warn_unused(sampler, "the exact engine needs no draws here", "draws", "chains")
    if priors or influence:
        main_fit = b2.fit_bayes(data, model.formula, rho=base, **options)
        asked: dict[str, Any] = {"priors": priors and b2.prior_sensitivity, "influence": influence and b2.influence}
        further = {name: analyse(main_fit, level=out.level) for name, analyse in asked.items() if analyse}
    show(result, out, **further)


def _bias_options(steps: str | None, direction: str | None, sample: bool) -> dict[str, Any]:
    return {
        "steps": None if steps is None else numbers(steps, "--steps"),
        "direction": direction or "positive",
        "sample": sample,
    }


def bias(
    table: Table,
    model: Model,
    sampler: Sampler,
    ask: Questions,
    out: Output,
    steps: Steps = None,
    direction: Direction = None,
    null: Annotated[float, option("Selection", "The prior probability that the mean is exactly 0.")] = 0.0,
    sample: Sample = True,
    plot: Annotated[Path | None, option("Output", "Draw the z-statistics: .png, .pdf or .svg.")] = None,
    output: Annotated[Path | None, option("Output", "Save the average as NetCDF, such as fit.nc.")] = None,
) -> None:
    """One answer corrected for publication bias, then every test and single correction."""
    _check_files(table, out, output, plot)
    if not sample and (plot or output or ask != Questions()):
        raise DataError(
            "--plot, --output and the questions about moderators are for the average, which --no-sample skips."
        )
    data = table.read()
    options = model.keywords(data) | _bias_options(steps, direction, sample) | sampler.keywords
    result = b2.publication_bias(data, **options, null=null, level=out.level)
    show(result, out, **(ask.answers(result.average, out.level) if result.average else {}))
    if result.average is None and (plot or output):
        raise ConvergenceError("There is no average to draw or to save.")
    if result.average is not None and plot is not None:
        save_plot(partial(b2.plots.z_statistics, result.average), plot)
    if result.average is not None and output is not None:
        result.average.save(output)


def report(
    table: Table,
    model: CheckedModel,
    sampler: CheckedSampler,
    random: Random = None,
    output: Annotated[Path, option("Output", "The HTML file to write.")] = Path("report.html"),
    title: Annotated[str | None, option("Output", "The page's heading.")] = None,
    json: Annotated[bool, option("Output", "Print the file's name and the warnings as JSON.", "--json")] = False,
    level: Level = 0.95,
    engine: Engine = "auto",
    steps: Steps = None,
    direction: Direction = None,
    sample: Sample = True,
) -> None:
    """The whole analysis as one self-contained HTML page."""
    import matplotlib

    from bayes2sre.bayes.engines.settings import Settings

    matplotlib.use("agg")
    check_outputs(table.file, output)
    data, seed = table.read(), Settings(random_seed=sampler.seed).random_seed
    words = ["bayes2sre", *sys.argv[1:], *([] if sampler.seed is not None else ["--seed", str(seed)])]
    typed = " ".join(map(shell_word, words))
    options = model.keywords(data) | _bias_options(steps, direction, sample) | replace(sampler, seed=seed).keywords
    options |= {"direction": direction, "random": random}
    b2.write_report(data, output=output, title=title, engine=engine, level=level, command=typed, **options)
    show(Written(output), PlainOutput(json))


def simulate(
    table: OptionalTable,
    out: PlainOutput,
    study: Annotated[
        str | None,
        option(
            "Study",
            "If no FILE is given: 2sre, pet-peese, selection, selection-bayes, bom, stanley, alinaghi or dependent.",
        ),
    ] = None,
    replications: Annotated[int | None, option("Study", "Data sets a cell; by default as in the docs.")] = None,
    rho: Annotated[
        list[str] | None, option("Study", "A true and an assumed rho. Repeatable.", metavar="TRUE,ASSUMED")
    ] = None,
    seed: Annotated[int, option("Study", "The seed.")] = 0,
    workers: Annotated[int | None, option("Running", "Processes; by default one a core.")] = None,
    scheduler: Annotated[str | None, option("Running", "The address of a Dask scheduler.")] = None,
    checkpoint: Annotated[Path | None, option("Running", "A folder for finished cells, to resume from.")] = None,
) -> None:
    """Monte Carlo studies: a published design, or one copied from FILE."""
    if table.file and study:
        raise DataError("Give FILE or --study, not both.")
    if not table.file:
        warn_unused(table, "there is no FILE to read")
    check_outputs(table.file, out.export)
    pairs: Any = [numbers(pair, "--rho") for pair in rho] if rho else None
    running: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "checkpoint": checkpoint}
    design = table.read() if table.file else study or "2sre"
    show(b2.simulate(design, replications=replications, rho=pairs, random_seed=seed, **running), out)


def load(file: Annotated[Path, typer.Argument(help="A fit saved with --output.")], ask: Questions, out: Output) -> None:
    """Print a saved fit, or ask it about its moderators."""
    result = b2.load(file)
    for text in result.warnings:
        complain("Warning", text)
    show(result, out, **ask.answers(result, out.level))


def demo(out: Output) -> None:
    """Moments and Bayes on a bundled data set."""
    data = b2.datasets.load("assink2016")
    if not out.json:
        print(f"Example: {b2.datasets.credit('assink2016')}.\n")
    fits: dict[str, b2.Fit] = {"moments": b2.fit_mom(data), "bayes": b2.fit_bayes(data, random_seed=1)}
    show(b2.compare(fits, loo=False), out)
    if not out.json:
        print("\nNext: bayes2sre compare YOUR_FILE --estimate COLUMN --se COLUMN --group COLUMN")


_STAGES: dict[str, tuple[Any, ...]] = {
    "1. Read": (effect_sizes,),
    "2. Fit": (compare, fit, mom, classical.estimate),
    "3. Check": (check, sensitivity),
    "4. Correct": (bias, classical.sweep, classical.heckman),
    "5. Explain": (moderators,),
    "6. Report": (report, load),
    "Try it out": (demo, simulate),
}
for _stage, _functions in _STAGES.items():
    for _function in _functions:
        _kind = EffectSizesCommand if _function is effect_sizes else Command
        app.command(cls=_kind, rich_help_panel=_stage)(with_groups(_function))


def _check_quotes(arguments: list[str]) -> None:
    """Explain what Windows' command prompt does to an argument in single quotes: it splits it at each space."""
    if sys.platform != "win32":
        return
    for position, word in enumerate(arguments):
        if word.startswith("'") and word.count("'") == 1 and any(w.endswith("'") for w in arguments[position + 1 :]):
            raise DataError(
                f'The argument that starts with {word} was split at a space. On Windows, use double quotes: "~ year".'
            )


def main() -> None:
    prepare_streams()
    # Imports make a million objects that live to the end, and searching them for garbage takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        with plain_warnings(), command_line():
            _check_quotes(sys.argv[1:])
            # On Windows, Typer would expand the ~ of a formula to the home folder, and %% to %.
            app(sys.argv[1:], prog_name="bayes2sre", windows_expand_args=False)
    except Bayes2SREError as error:
        complain("Error", error)
        sys.exit(2 if isinstance(error, DataError) else 1)
    except MemoryError:
        complain("Error", "There is not enough memory. Use fewer draws, rows or moderators.")
        sys.exit(1)
