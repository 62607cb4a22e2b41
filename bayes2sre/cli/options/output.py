"""The options that say how a result is printed and exported."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from bayes2sre.cli.options.parsing import option
from bayes2sre.errors import check_fraction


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
        Path | None, option("Output", "Also write the main table to this .csv, .xlsx, .md or .tex file.")
    ] = None

    def __post_init__(self) -> None:
        if self.export is not None:
            from bayes2sre.report.tables import check_table_path

            check_table_path(self.export)


@dataclass
class Output(PlainOutput):
    """The output options of a result that has intervals."""

    level: Level = 0.95
