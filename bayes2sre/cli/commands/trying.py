"""The commands that need no data of the user's: a demonstration, and simulation studies."""

from pathlib import Path
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.cli.options.output import Output, PlainOutput, check_outputs
from bayes2sre.cli.options.parsing import option, parse_numbers, warn_unused
from bayes2sre.cli.options.table import OptionalTable
from bayes2sre.cli.printing import show
from bayes2sre.errors import DataError


def demo(out: Output) -> None:
    """Show the moment estimate and the Bayesian fit on a bundled data set."""
    data = b2.datasets.load("assink2016")
    if not out.json:
        print(f"Example: {b2.datasets.credit('assink2016')}.\n")
    fits: dict[str, b2.Fit] = {"moments": b2.fit_mom(data), "bayes": b2.fit_bayes(data, random_seed=1)}
    show(b2.compare(fits, loo=False), out)
    if not out.json:
        print("\nNext: bayes2sre compare YOUR_FILE --estimate COLUMN --se COLUMN --group COLUMN")


def simulate(
    table: OptionalTable,
    out: PlainOutput,
    study: Annotated[
        str | None,
        option(
            "Study",
            "Built-in design to simulate if no FILE is given: 2sre (the default), pet-peese, selection, "
            "selection-bayes, bom, stanley, alinaghi, carter or dependent. With a FILE, known-answers tries the "
            "correction for publication bias on literatures that are built from it, and known-means tries the "
            "log link.",
        ),
    ] = None,
    replications: Annotated[
        int | None, option("Study", "Number of simulated data sets per condition. The default depends on the design.")
    ] = None,
    rho: Annotated[
        list[str] | None,
        option(
            "Study",
            "True correlation between the sampling errors within a study, and the one that the estimators assume, "
            "such as 0.8,0.5. Can be repeated.",
            metavar="TRUE,ASSUMED",
        ),
    ] = None,
    direction: Annotated[
        str | None,
        option(
            "Study",
            "For known-answers, which results are favoured: positive (the default) or negative.",
            metavar="NAME",
        ),
    ] = None,
    seed: Annotated[int, option("Study", "Random seed for the simulated data.")] = 0,
    workers: Annotated[int | None, option("Running", "Number of processes. The default is one per core.")] = None,
    scheduler: Annotated[
        str | None, option("Running", "Address of a Dask scheduler, to run on a cluster instead of this computer.")
    ] = None,
    checkpoint: Annotated[
        Path | None, option("Running", "Folder that keeps finished work, so that the same command resumes from there.")
    ] = None,
) -> None:
    """Measure the bias, precision and coverage of the estimators by Monte Carlo simulation.

    The simulation copies the studies and standard errors in FILE, or follows the design that --study names.
    """
    if table.file and study not in (None, "known-answers", "known-means"):
        raise DataError("Give FILE or --study, not both. Only known-answers and known-means are built from a FILE.")
    if not table.file:
        warn_unused(table, "there is no FILE to read")
    check_outputs(table.file, out.export)
    pairs: Any = [parse_numbers(pair, "--rho") for pair in rho] if rho else None
    running: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "checkpoint": checkpoint}
    data = table.read() if table.file else None
    design: dict[str, Any] = {"study": study, "data": data} if study else {"study": "2sre" if data is None else data}
    design |= {"rho": pairs, "direction": direction}
    show(b2.simulate(**design, replications=replications, random_seed=seed, **running), out)
