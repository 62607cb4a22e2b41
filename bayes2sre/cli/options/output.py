"""How a result is printed and exported. Files are checked before the analysis, so that a typo costs no time."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from bayes2sre.cli.options.parsing import option
from bayes2sre.errors import DataError, check_fraction
from bayes2sre.files import atomic_path, check_writable


def _checked_level(level: float) -> float:
    check_fraction("level", level)
    return level


Level = Annotated[
    float, option("Output", "Level of all the intervals, such as 0.9 for 90% intervals.", callback=_checked_level)
]


@dataclass
class PlainOutput:
    """The output options of a result that has no intervals."""

    json: Annotated[bool, option("Output", "Print the result as one JSON object.", "--json")] = False
    export: Annotated[
        Path | None, option("Output", "Also write the main table to this .csv, .xlsx, .md, .tex or .docx file.")
    ] = None

    def __post_init__(self) -> None:
        if self.export is not None:
            from bayes2sre.report.tables import check_table_path

            check_table_path(self.export)


@dataclass
class Output(PlainOutput):
    """The output options of a result that has intervals."""

    level: Level = 0.95


def check_outputs(source: str, *paths: Path | None) -> None:
    """Check that each path can be written, that none is the input file `source`, and that no two are the same."""
    targets = set()
    for path in filter(None, paths):
        target, given = check_writable(path), Path(source).expanduser()
        if target.resolve() in targets:
            raise DataError(f"'{path}' is named for two outputs. Give each a name of its own.")
        targets.add(target.resolve())
        if target.exists() and given.exists() and target.samefile(given):
            raise DataError(f"'{path}' is the input file. Choose another name for the output.")


def check_fit_outputs(
    source: str,
    export: Path | None,
    saved_fit: Path | None,
    plot: Path | None = None,
    flags: tuple[str, str] = ("--output", "--plot"),
) -> None:
    """Check the paths of a table, a saved fit and a plot, and the extensions of the last two, which `flags` name."""
    check_outputs(source, saved_fit, plot, export)
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise DataError(f"{flags[1]} takes a name that ends in .png, .pdf or .svg; got '{plot}'.")
    if saved_fit is not None and saved_fit.suffix.lower() in (".csv", ".xlsx", ".md", ".tex", ".html"):
        raise DataError(f"{flags[0]} saves the fit as NetCDF, such as fit.nc. For its table, use --export.")


def save_plot(draw: Callable[[Any], Any], result: Any, path: Path) -> None:
    """Draw a result without a display, and save the figure of the axes that `draw` returns."""
    import matplotlib

    matplotlib.use("agg")
    with atomic_path(path) as unfinished:
        draw(result).figure.savefig(unfinished, format=path.suffix[1:].lower(), dpi=150)
