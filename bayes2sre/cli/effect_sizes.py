"""The command that adds effect sizes to a table."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes2sre as b2
from bayes2sre.cli.options import missing_codes, option
from bayes2sre.cli.printing import check_outputs

_MEASURES = (
    "partial_correlation (--t, --df); fisher_z (--r, --n); hedges_g, mean_difference or log_response_ratio (--means, "
    "--sds, --totals); log_odds_ratio, log_risk_ratio or risk_difference (--events, --totals)."
)


def _one(text: str) -> Any:
    return option("Columns", text, metavar="COL")


def _two(text: str) -> Any:
    return option("Columns", text, metavar="TREATED CONTROL")


def effect_sizes(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table, or - for standard input.")],
    measure: Annotated[str, option("Columns", _MEASURES)],
    t: Annotated[str | None, _one("The t-statistics.")] = None,
    df: Annotated[str | None, _one("Their degrees of freedom, or an expression such as 'n - k - 1'.")] = None,
    r: Annotated[str | None, _one("The correlations.")] = None,
    n: Annotated[str | None, _one("Their sample sizes.")] = None,
    means: Annotated[tuple[str, str] | None, _two("The groups' means.")] = None,
    sds: Annotated[tuple[str, str] | None, _two("Their standard deviations.")] = None,
    events: Annotated[tuple[str, str] | None, _two("Their counts of events.")] = None,
    totals: Annotated[tuple[str, str] | None, _two("Their sizes.")] = None,
    drop_invalid: Annotated[bool, option("Reading", "Leave impossible rows blank.", "--drop-invalid")] = False,
    sheet: Annotated[str | None, option("Reading", "The sheet, if its columns do not identify it.")] = None,
    decimal: Annotated[str | None, option("Reading", "The decimal mark, if it is in doubt.")] = None,
    delimiter: Annotated[str | None, option("Reading", "The field delimiter, if it is in doubt.")] = None,
    encoding: Annotated[str | None, option("Reading", "The text encoding, if it is in doubt.")] = None,
    missing: Annotated[list[str] | None, option("Reading", "Codes for a missing value.", metavar="[COL=]CODES")] = None,
    output: Annotated[
        Path | None, option("Output", "A .csv or .xlsx file; by default, CSV is printed.", "--output", "--export")
    ] = None,
) -> None:
    """Add effect sizes (yi) and their variances (vi), from t-statistics, correlations, means or counts."""
    from bayes2sre.report.tables import as_csv

    check_outputs(file, output)
    table = b2.effect_sizes(
        file, measure, t=t, df=df, r=r, n=n, means=means, sds=sds, events=events, totals=totals,
        drop_invalid=drop_invalid, sheet=sheet, decimal=decimal, delimiter=delimiter, encoding=encoding,
        missing=missing_codes(missing),
    )  # fmt: skip
    if output is None:
        sys.stdout.write(as_csv(table, "\n"))
    else:
        b2.export(table, output)
