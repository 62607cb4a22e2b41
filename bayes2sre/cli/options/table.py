"""The options that say which file to read, how to read it, and what its columns mean."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

import bayes2sre as b2
from bayes2sre.cli.options.parsing import column_option, option
from bayes2sre.errors import DataError

EXAMPLE_PREFIX = "example:"
PRECISION_OPTIONS = (
    "variance",
    "t",
    "ci",
    "ci_level",
    "p",
    "df",
    "n",
    "covariance",
    "impute_se",
    "ratio",
    "transform",
    "link",
    "winsorise",
)
"""The options, besides --se, from which `read` derives the standard errors and the scale of the estimates."""
_INSTEAD_OF_SE = "used where there is no standard error."

Sheet = Annotated[
    str | None,
    option("Reading", "Sheet, data frame or file within an archive to read, if its columns do not identify it."),
]
Decimal = Annotated[str | None, option("Reading", 'Decimal mark, "." or ",", if it cannot be detected.')]
Delimiter = Annotated[str | None, option("Reading", "Character that separates the fields, if it cannot be detected.")]
Encoding = Annotated[str | None, option("Reading", "Text encoding, such as cp1252, if it cannot be detected.")]
Missing = Annotated[
    list[str] | None,
    option(
        "Reading",
        "Codes that stand for a missing value, such as -999,NR in any column or age=99 in one. Can be repeated.",
        metavar="[COL=]CODES",
    ),
]


def missing_codes(given: list[str] | None) -> dict[str | None, list[str]] | None:
    """Parse the values of --missing into codes by column. The key None holds the codes for every column."""
    codes: dict[str | None, list[str]] = {}
    for text in given or []:
        column, _, listed = text.rpartition("=")
        if "=" in column and "," in column:
            raise DataError(f"Give --missing once for each column, as in --missing age=-999,99; got {text!r}.")
        codes.setdefault(column.strip() or None, []).extend(listed.split(","))
    return codes or None


@dataclass
class Table:
    """The input file, with the options for reading it."""

    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="Table of estimates: a CSV or other text file, or an Excel, OpenDocument, Stata, SPSS, SAS, R or "
            "Parquet file. It may be compressed. Give - for standard input, or example:assink2016 for bundled data.",
        ),
    ]
    estimate: Annotated[
        str | None, column_option('Column of estimates (effect sizes), or an expression such as "log(HR)".')
    ] = None
    se: Annotated[str | None, column_option("Column of standard errors.")] = None
    no_se: Annotated[bool, option("Columns", "Read a table that has no standard errors.", "--no-se")] = False
    impute_se: Annotated[
        bool,
        option(
            "Columns", "Keep the rows that lack a standard error, and impute one, from --n if given.", "--impute-se"
        ),
    ] = False
    variance: Annotated[str | None, column_option(f"Column of sampling variances, {_INSTEAD_OF_SE}")] = None
    t: Annotated[str | None, column_option(f"Column of t-statistics, {_INSTEAD_OF_SE}")] = None
    ci: Annotated[
        tuple[str, str] | None,
        option("Columns", f"Columns of lower and upper confidence limits, {_INSTEAD_OF_SE}", metavar="LOWER UPPER"),
    ] = None
    ci_level: Annotated[float, option("Columns", "Confidence level of the limits in --ci.")] = 0.95
    p: Annotated[str | None, column_option(f"Column of two-sided p-values, {_INSTEAD_OF_SE}")] = None
    df: Annotated[str | None, column_option("Column of degrees of freedom, for --p and --ci.")] = None
    n: Annotated[str | None, column_option("Column of sample sizes, for the methods that need them.")] = None
    covariance: Annotated[
        str | None,
        option(
            "Columns",
            "File with the known covariance of the sampling errors, in place of --rho: a square matrix with a row for "
            "each row of the table, as delimited text, Matrix Market, .npy or sparse .npz.",
            metavar="FILE",
        ),
    ] = None
    ratio: Annotated[
        bool,
        option("Columns", "Treat the estimates as odds, risk or hazard ratios, and analyse their logs.", "--ratio"),
    ] = False
    transform: Annotated[
        str | None,
        option(
            "Columns",
            "Scale that the estimates are already on: log, fisher_z or logit. Results are then also shown as ratios, "
            "correlations or proportions.",
            metavar="NAME",
        ),
    ] = None
    link: Annotated[
        str | None,
        option(
            "Columns",
            "Give log for positive values whose errors grow with them, such as money values. They are then modelled "
            "in logs, and their mean and median are given in the data's units.",
            metavar="NAME",
        ),
    ] = None
    group: Annotated[
        str | None, column_option("Column that identifies the study of each estimate.", "--group", "--cluster")
    ] = None
    no_group: Annotated[bool, option("Columns", "Treat every row as an independent study.", "--no-group")] = False
    conditions: Annotated[
        list[str] | None,
        option(
            "Reading",
            'Keep only the rows that meet this condition, such as "year >= 2000". Can be repeated.',
            "--where",
            "--filter",
            metavar="CONDITION",
        ),
    ] = None
    winsorise: Annotated[
        float | None,
        option(
            "Reading",
            "Winsorise the estimates and standard errors at this share of each tail, such as 0.01.",
            "--winsorise",
            "--winsorize",
        ),
    ] = None
    drop_invalid: Annotated[
        bool,
        option("Reading", "Drop rows with impossible values, such as a negative standard error.", "--drop-invalid"),
    ] = False
    fill_down: Annotated[
        bool, option("Reading", "Fill each blank study name with the name in the row above.", "--fill-down")
    ] = False
    sheet: Sheet = None
    decimal: Decimal = None
    delimiter: Delimiter = None
    encoding: Encoding = None
    missing: Missing = None
    date_order: Annotated[
        str | None,
        option("Reading", "Order of day, month and year in dates, if it cannot be detected.", metavar="dmy|mdy|ymd"),
    ] = None

    @property
    def where(self) -> str | None:
        """All the --where conditions, joined into one."""
        if not self.conditions:
            return None
        if len(self.conditions) == 1:
            return self.conditions[0] or None
        return " and ".join(f"({text})" for text in self.conditions)

    @property
    def reading(self) -> dict[str, Any]:
        """The arguments of `read` that concern the file and its rows, and not the meaning of its columns."""
        names = ("where", "drop_invalid", "fill_down", "sheet", "decimal", "delimiter", "encoding", "date_order")
        return {name: getattr(self, name) for name in names} | {"missing": missing_codes(self.missing)}

    def check_group(self) -> None:
        if self.no_group and self.group is not None:
            raise DataError("Give --group or --no-group, not both.")

    def read(self) -> "b2.MetaData":
        """Read the file, or load the bundled example that it names."""
        self.check_group()
        if self.file.startswith(EXAMPLE_PREFIX):
            return self._load_example()
        precision = {name: getattr(self, name) for name in PRECISION_OPTIONS}
        group: Any = False if self.no_group else self.group
        if self.no_se and self.se is not None:
            raise DataError("Give --se or --no-se, not both.")
        return b2.read(self.file, self.estimate, False if self.no_se else self.se, group, **precision, **self.reading)

    def _load_example(self) -> "b2.MetaData":
        from bayes2sre.data.links import with_link
        from bayes2sre.data.metadata import winsorised

        allowed = {name: getattr(self, name) for name in ("conditions", "no_group", "winsorise", "link")}
        if self != type(self)(self.file, **allowed):
            raise DataError(
                "An example's columns are already chosen. Of the options for reading, only --where, --no-group, "
                "--winsorise and --link apply to it."
            )
        data = b2.datasets.load(self.file.removeprefix(EXAMPLE_PREFIX))
        if self.no_group:
            data = data.ungrouped()
        if self.where is not None:
            data = data.subset(self.where)
        return with_link(winsorised(data, self.winsorise), self.link)


@dataclass
class OptionalTable(Table):
    """The input file of `simulate`, which can also run without one."""

    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="Table of estimates whose studies and standard errors the simulation copies."
        ),
    ] = ""
