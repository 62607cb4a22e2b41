"""The command that adds effect sizes to a table."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes2sre as b2
from bayes2sre.cli.options.output import check_outputs
from bayes2sre.cli.options.parsing import Command, column_option, option
from bayes2sre.cli.options.table import Decimal, Delimiter, Encoding, Missing, Sheet, missing_codes
from bayes2sre.cli.printing import print_data
from bayes2sre.text.advice import shell_word

_MEASURE_HELP = (
    "Effect size to compute, with the columns that it needs: partial_correlation (--t, --df); fisher_z (--r, --n); "
    "hedges_g, mean_difference or log_response_ratio (--means, --sds, --totals); log_odds_ratio, log_risk_ratio, "
    "risk_difference, proportion or logit_proportion (--events, --totals)."
)
_COUNT_OPTIONS = ("--events", "--totals")


class EffectSizesCommand(Command):
    """A command whose --events and --totals take one column or two.

    The parser needs a fixed number of values, so a lone column is padded with an empty one.
    """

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
    """Remove the empty column that `EffectSizesCommand` added."""
    return None if columns is None else [column for column in columns if column]


def _two_columns(text: str) -> Any:
    return option("Columns", text, metavar="TREATED CONTROL")


def _one_or_two_columns(text: str) -> Any:
    return _two_columns(f"{text} A single proportion takes one column.")


def effect_sizes(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="Table of the studies' statistics. Give - for standard input.")
    ],
    measure: Annotated[str, option("Columns", _MEASURE_HELP)],
    t: Annotated[str | None, column_option("Column of t-statistics.")] = None,
    df: Annotated[
        str | None, column_option('Column of degrees of freedom, or an expression such as "n - k - 1".')
    ] = None,
    r: Annotated[str | None, column_option("Column of correlations.")] = None,
    n: Annotated[str | None, column_option("Column of sample sizes.")] = None,
    means: Annotated[tuple[str, str] | None, _two_columns("Columns of the two groups' means.")] = None,
    sds: Annotated[tuple[str, str] | None, _two_columns("Columns of the two groups' standard deviations.")] = None,
    events: Annotated[
        tuple[str, str] | None, _one_or_two_columns("Columns of the number of events in each group.")
    ] = None,
    totals: Annotated[tuple[str, str] | None, _one_or_two_columns("Columns of the size of each group.")] = None,
    add: Annotated[float, option("Zero cells", "Continuity correction to add to each count.")] = 0.5,
    to: Annotated[
        str,
        option(
            "Zero cells",
            "Which rows get the continuity correction: only0 (those with a zero cell), all, if0all (all rows, if any "
            "has a zero cell) or none.",
            metavar="NAME",
        ),
    ] = "only0",
    drop00: Annotated[
        bool, option("Zero cells", "Leave a row blank if both groups have no events, or only events.", "--drop00")
    ] = False,
    drop_invalid: Annotated[
        bool, option("Reading", "Leave the effect size blank in rows with impossible values.", "--drop-invalid")
    ] = False,
    sheet: Sheet = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    missing: Missing = None,
    output: Annotated[
        Path | None,
        option(
            "Output", "Write the table to this .csv or .xlsx file, instead of printing CSV.", "--output", "--export"
        ),
    ] = None,
) -> None:
    """Add effect sizes (yi) and their variances (vi) to a table of t-statistics, correlations, means or counts."""
    from bayes2sre.data.measures.formulas import MEASURES
    from bayes2sre.report.formats import as_csv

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
    sizes = _without_padding(totals) or [str(n or df)]
    if len(sizes) > 1:  # They become the terms of an expression.
        sizes = [f"`{name}`" if name in table and not name.isidentifier() else name for name in sizes]
    _advise(MEASURES[measure].transform, sizes, output)


def _advise(transform: str | None, sizes: list[str], output: Path | None) -> None:
    """Print the flags that tell the next command what a file cannot record: the scale, and the sample sizes."""
    from bayes2sre.data.transforms import TRANSFORMS

    command = f"bayes2sre report {'FILE' if output is None else shell_word(str(output))}"
    if transform:
        command += f" --transform {transform}"
        print(
            f"Next: to see results as {TRANSFORMS[transform].noun}s too, add --transform {transform}, as in: {command}",
            file=sys.stderr,
        )
    flag = f"--n {shell_word(' + '.join(sizes))}"
    print(
        f"A correction for publication bias is safer with the sample sizes. Add {flag}, as in: {command} {flag}",
        file=sys.stderr,
    )
