"""The command that adds effect sizes to a table."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes2sre as b2
from bayes2sre.cli.options import Command, missing_codes, option
from bayes2sre.cli.printing import check_outputs, print_data
from bayes2sre.text.advice import shell_word

_MEASURES = (
    "partial_correlation (--t, --df); fisher_z (--r, --n); hedges_g, mean_difference or log_response_ratio (--means, "
    "--sds, --totals); log_odds_ratio, log_risk_ratio, risk_difference, proportion or logit_proportion (--events, "
    "--totals)."
)
_COUNT_OPTIONS = ("--events", "--totals")


class EffectSizesCommand(Command):
    """Lets --events and --totals take one column or two, where the parser needs a fixed number."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            words += word.split("=", 1) if word.startswith(tuple(f"{flag}=" for flag in _COUNT_OPTIONS)) else [word]
        one_group = any(word.removeprefix("--measure=") in ("proportion", "logit_proportion") for word in words)
        for position in reversed(range(len(words) - 1)):
            if words[position] in _COUNT_OPTIONS:
                following = words[position + 2 : position + 3]
                # The next word may be FILE, unless the command has begun with that.
                if not following or following[0].startswith("--") or (one_group and words[0].startswith("--")):
                    words.insert(position + 2, "")
        return super().parse_args(ctx, words)


def _without_padding(columns: tuple[str, str] | None) -> list[str] | None:
    return None if columns is None else [column for column in columns if column]


def _one(text: str) -> Any:
    return option("Columns", text, metavar="COL")


def _two(text: str) -> Any:
    return option("Columns", text, metavar="TREATED CONTROL")


def _one_or_two(text: str) -> Any:
    return option("Columns", f"{text} A single proportion takes one column.", metavar="TREATED CONTROL")


def effect_sizes(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table, or - for standard input.")],
    measure: Annotated[str, option("Columns", _MEASURES)],
    t: Annotated[str | None, _one("The t-statistics.")] = None,
    df: Annotated[str | None, _one("Their degrees of freedom, or an expression such as 'n - k - 1'.")] = None,
    r: Annotated[str | None, _one("The correlations.")] = None,
    n: Annotated[str | None, _one("Their sample sizes.")] = None,
    means: Annotated[tuple[str, str] | None, _two("The groups' means.")] = None,
    sds: Annotated[tuple[str, str] | None, _two("Their standard deviations.")] = None,
    events: Annotated[tuple[str, str] | None, _one_or_two("The number of events in each group.")] = None,
    totals: Annotated[tuple[str, str] | None, _one_or_two("The size of each group.")] = None,
    add: Annotated[float, option("Zero cells", "The continuity correction that is added to each count.")] = 0.5,
    to: Annotated[
        str,
        option(
            "Zero cells",
            "The rows that get it: those with a zero cell, all, all if any has a zero cell, or none.",
            metavar="only0|all|if0all|none",
        ),
    ] = "only0",
    drop00: Annotated[
        bool, option("Zero cells", "Leave a row blank if both groups have no events, or only events.", "--drop00")
    ] = False,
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
    from bayes2sre.data.measures.formulas import MEASURES
    from bayes2sre.report.tables import as_csv

    check_outputs(file, output)
    table = b2.effect_sizes(
        file, measure, t=t, df=df, r=r, n=n, means=means, sds=sds,
        events=_without_padding(events), totals=_without_padding(totals), add=add, to=to, drop00=drop00,
        drop_invalid=drop_invalid, sheet=sheet, decimal=decimal, delimiter=delimiter, encoding=encoding,
        missing=missing_codes(missing),
    )  # fmt: skip
    if output is None:
        print_data(as_csv(table, "\n"))
    else:
        b2.export(table, output)
    if transform := MEASURES[measure].transform:
        from bayes2sre.data.transforms import TRANSFORMS

        written = "FILE" if output is None else shell_word(str(output))
        print(
            f"Next: to see results as {TRANSFORMS[transform].noun}s too, add --transform {transform}, as in: "
            f"bayes2sre report {written} --transform {transform}",
            file=sys.stderr,
        )
