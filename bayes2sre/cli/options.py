"""Groups of options that several commands share.

A command takes a group as one parameter, annotated with its dataclass; `with_groups` shows Typer the fields instead.
"""

import dataclasses
import functools
import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import bayes2sre as b2
from bayes2sre.errors import DataError, DataWarning, check_fraction, emit, no_effect

EXAMPLE = "example:"
PRECISION = ("variance", "t", "ci", "ci_level", "p", "df", "n", "ratio", "transform", "winsorise")


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    original = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in original if dataclasses.is_dataclass(p.annotation)}
    parameters = [
        inner.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for outer in original
        for inner in (inspect.signature(groups[outer.name]).parameters.values() if outer.name in groups else [outer])
    ]

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        command(**values)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def option(panel: str | None, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **more)


class Command(TyperCommand):
    """Warns of an option given twice, where the parser would silently keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(args=list(args))[2])
        repeated = [p.opts[0] for p, count in given.items() if count > 1 and not p.multiple]
        emit(DataWarning(f"{flag} is given more than once, and only the last has any effect.") for flag in repeated)
        return super().parse_args(ctx, args)


def warn_unused(group: Any, reason: str, *names: str) -> None:
    """Warn of each of these options of a group that was given; with no names, of any."""
    defaults = {field.name: field.default for field in dataclasses.fields(group)}
    given = [name for name in names or defaults if getattr(group, name) != defaults[name]]
    emit(DataWarning(no_effect("where" if name == "conditions" else name, reason)) for name in given)


def numbers(text: str, name: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise DataError(f"{name} takes numbers with commas between them, such as 0.025,0.5; got {text!r}.") from None


def missing_codes(given: list[str] | None) -> dict[str | None, list[str]] | None:
    codes: dict[str | None, list[str]] = {}
    for text in given or []:
        column, _, listed = text.rpartition("=")
        if "=" in column and "," in column:
            raise DataError(f"Give --missing once for each column, as in --missing age=-999,99; got {text!r}.")
        codes.setdefault(column.strip() or None, []).extend(listed.split(","))
    return codes or None


def _column(text: str) -> Any:
    return option("Columns", text, metavar="COL")


@dataclass
class Table:
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="Text, Excel, OpenDocument, Stata, SPSS, SAS, R or Parquet, packed or not; - for standard input; "
            "or example:assink2016.",
        ),
    ]
    estimate: Annotated[str | None, _column("The estimates, or an expression such as 'log(HR)'.")] = None
    se: Annotated[str | None, _column("Their standard errors.")] = None
    variance: Annotated[str | None, _column("Their variances, instead or where those are blank.")] = None
    t: Annotated[str | None, _column("Their t-statistics, instead or where those are blank.")] = None
    ci: Annotated[
        tuple[str, str] | None,
        option("Columns", "Their confidence limits, instead or where those are blank.", metavar="LOWER UPPER"),
    ] = None
    ci_level: Annotated[float, option("Columns", "The level of those limits.")] = 0.95
    p: Annotated[str | None, _column("Their two-sided p-values, instead or where those are blank.")] = None
    df: Annotated[str | None, _column("The degrees of freedom of the p-values and limits.")] = None
    n: Annotated[str | None, _column("The sample sizes, for the methods that need them.")] = None
    ratio: Annotated[
        bool, option("Columns", "They are odds, risk or hazard ratios: analyse their logs.", "--ratio")
    ] = False
    transform: Annotated[
        str | None,
        option(
            "Columns",
            "The scale that the estimates are already on. Results are then also shown as ratios, correlations or "
            "proportions.",
            metavar="log|fisher_z|logit",
        ),
    ] = None
    group: Annotated[
        str | None, option("Columns", "The study of each estimate.", "--group", "--cluster", metavar="COL")
    ] = None
    no_group: Annotated[bool, option("Columns", "Take every row as independent.", "--no-group")] = False
    conditions: Annotated[
        list[str] | None,
        option("Reading", "Keep the rows that meet this, such as 'year >= 2000'. Repeatable.", "--where", "--filter"),
    ] = None
    winsorise: Annotated[
        float | None,
        option(
            "Reading",
            "Clip estimates and errors at this share of each tail, such as 0.01.",
            "--winsorise",
            "--winsorize",
        ),
    ] = None
    drop_invalid: Annotated[bool, option("Reading", "Drop rows with impossible values.", "--drop-invalid")] = False
    fill_down: Annotated[bool, option("Reading", "Give a blank study name the one above.", "--fill-down")] = False
    sheet: Annotated[
        str | None, option("Reading", "The sheet, data frame or packed file, if its columns do not identify it.")
    ] = None
    decimal: Annotated[str | None, option("Reading", "The decimal mark, '.' or ',', if it is in doubt.")] = None
    delimiter: Annotated[str | None, option("Reading", "The field delimiter, if it is in doubt.")] = None
    encoding: Annotated[str | None, option("Reading", "The text encoding, if it is in doubt.")] = None
    missing: Annotated[
        list[str] | None,
        option("Reading", "Codes for a missing value, such as -999,NR or age=99. Repeatable.", metavar="[COL=]CODES"),
    ] = None
    date_order: Annotated[
        str | None, option("Reading", "The order within dates, if it is in doubt.", metavar="dmy|mdy|ymd")
    ] = None

    @property
    def where(self) -> str | None:
        conditions = self.conditions or []
        return " and ".join(f"({text})" if len(conditions) > 1 else text for text in conditions) or None

    @property
    def reading(self) -> dict[str, Any]:
        names = ("where", "drop_invalid", "fill_down", "sheet", "decimal", "delimiter", "encoding", "date_order")
        return {name: getattr(self, name) for name in names} | {"missing": missing_codes(self.missing)}

    def check_group(self) -> None:
        if self.no_group and self.group is not None:
            raise DataError("Give --group or --no-group, not both.")

    def read(self) -> "b2.MetaData":
        from bayes2sre.data.metadata import winsorised

        self.check_group()
        if self.file.startswith(EXAMPLE):
            if self != type(self)(
                self.file, conditions=self.conditions, no_group=self.no_group, winsorise=self.winsorise
            ):
                raise DataError(
                    "An example's columns are already chosen: only --where and --no-group apply to it, and --winsorise."
                )
            data = b2.datasets.load(self.file.removeprefix(EXAMPLE))
            data = data.ungrouped() if self.no_group else data
            return winsorised(data if self.where is None else data.subset(self.where), self.winsorise)
        precision = {name: getattr(self, name) for name in PRECISION}
        return b2.read(
            self.file, self.estimate, self.se, False if self.no_group else self.group, **precision, **self.reading
        )


@dataclass
class OptionalTable(Table):
    file: Annotated[str, typer.Argument(metavar="FILE", help="Data whose studies and standard errors to copy.")] = ""


@dataclass
class Model:
    formula: Annotated[str, option("Model", "Moderators, such as '~ year + method'.")] = "~ 1"
    rho: Annotated[
        str, option("Model", "Correlation of a study's sampling errors: a number, a column, or 'estimate'.")
    ] = "0.5"
    within: Annotated[str, option("Model", "One within-study sd, or one a study.", metavar="equal|free")] = "equal"

    def rho_for(self, data: "b2.MetaData") -> Any:
        from bayes2sre.data.columns import matching
        from bayes2sre.data.metadata import table_of

        try:
            return float(self.rho)
        except ValueError:
            if self.rho == "estimate":
                return self.rho
        columns = matching(self.rho, list(table_of(data).columns))
        if not columns:
            raise DataError(f"--rho takes a number from 0 up to 1, a column, or 'estimate'; got {self.rho!r}.")
        by_study = table_of(data)[columns[0]].groupby(data.groups.to_numpy())
        if (by_study.nunique() > 1).any():
            raise DataError(f"Column {columns[0]!r} varies within a study, so it cannot be rho.")
        return by_study.first()

    def keywords(self, data: "b2.MetaData") -> dict[str, Any]:
        return {"formula": self.formula, "rho": self.rho_for(data), "within": self.within}


@dataclass
class Errors:
    vcov: Annotated[
        str | None, option("Standard errors", "Their kind.", metavar="CR2|CR1|CR0|model|bootstrap|wild")
    ] = None
    replicates: Annotated[int, option("Standard errors", "Bootstrap replicates.")] = 1000
    seed: Annotated[int, option("Standard errors", "The bootstrap's seed.")] = 0

    @property
    def keywords(self) -> dict[str, Any]:
        return {"replicates": self.replicates, "random_seed": self.seed} | ({"vcov": self.vcov} if self.vcov else {})

    def resampled(self, fit: "b2.FrequentistFit") -> "b2.FrequentistFit":
        """For an estimator that does not take these options itself."""
        if self.vcov == "bootstrap":
            return fit.bootstrap(self.replicates, self.seed)
        warn_unused(self, "it is for --vcov bootstrap", "replicates", "seed")
        return fit

    @property
    def analytic(self) -> str | None:
        return None if self.vcov == "bootstrap" else self.vcov


@dataclass
class Sampler:
    tails: Annotated[str, option("Model", "The study effects' distribution.", metavar="normal|t")] = "normal"
    scale: Annotated[str | None, option("Model", "Moderators of the within-study sd, such as '~ log(se)'.")] = None
    prior: Annotated[
        list[str] | None, option("Bayesian fit", "Such as 'sigma_eta=HalfNormal(5)'. Repeatable.", metavar="NAME=DIST")
    ] = None
    seed: Annotated[int | None, option("Bayesian fit", "Makes the run repeatable.")] = None
    draws: Annotated[int, option("Bayesian fit", "Draws a chain.")] = 1000
    tune: Annotated[int, option("Bayesian fit", "Tuning steps a chain.")] = 400
    chains: Annotated[int, option("Bayesian fit", "Chains.")] = 4
    cores: Annotated[int | None, option("Bayesian fit", "Cores; by default all.")] = None
    target_accept: Annotated[float, option("Bayesian fit", "Raise this if there are divergences.")] = 0.9

    @property
    def keywords(self) -> dict[str, Any]:
        priors = {}
        for text in self.prior or []:
            # Both sides may hold an equals sign of their own, but a distribution has just one pair of brackets.
            name, equals, _ = text[: text.rfind("(")].rpartition("=")
            if not equals or name.strip() in priors:
                raise DataError(
                    f"--prior takes NAME=DIST once for each name, such as 'sigma_eta=HalfNormal(5)'; got {text!r}."
                )
            priors[name.strip()] = text[len(name) + 1 :]
        same = {
            name: getattr(self, name)
            for name in ("tails", "scale", "draws", "tune", "chains", "cores", "target_accept")
        }
        return {"priors": priors or None, "random_seed": self.seed, **same}


@dataclass
class CheckedModel(Model):
    within: Annotated[str | None, option("Model", "By default, whichever the check prefers.", metavar="equal|free")] = (
        None  # type: ignore[assignment]
    )


@dataclass
class CheckedSampler(Sampler):
    tails: Annotated[str | None, option("Model", "By default, whichever the check prefers.", metavar="normal|t")] = None  # type: ignore[assignment]


def _checked_level(level: float) -> float:
    check_fraction("level", level)
    return level


def _columns(given: list[str] | None) -> list[str]:
    """Typer makes None of an empty list, and its older releases fail on a callback's own None."""
    return [name.strip() for text in given or () for name in text.split(",")]


Level = Annotated[float, option("Output", "The level of the intervals.", callback=_checked_level)]
Random = Annotated[
    list[str] | None,
    option(
        "Model",
        "An additional random effect, such as country, or study/sample for one nested in another. Repeatable.",
        metavar="COL",
        callback=_columns,
    ),
]
Engine = Annotated[str, option("Bayesian fit", "How the posterior is found.", metavar="nuts|exact|auto|quick")]
Convention = Annotated[
    str, option("Model", "The authors' code, or their printed equations.", metavar="published|equations")
]
Steps = Annotated[str | None, option("Selection", "Cut points for p-values, such as 0.025,0.5.", metavar="P,...")]
Direction = Annotated[
    str | None, option("Selection", "The favoured results; by default positive.", metavar="positive|negative|two-sided")
]
Sample = Annotated[bool, option("Selection", "Whether to run the average, and the fits that need sampling.")]


@dataclass
class Selection:
    steps: Steps = None
    direction: Direction = None
    mechanism: Annotated[
        str | None,
        option(
            "Selection",
            "How results go missing; both is search, then headline.",
            metavar="search|headline|both|censor|study",
        ),
    ] = None
    monotone: Annotated[bool, option("Selection", "Whether the weights must fall as p rises.")] = True
    weights: Annotated[
        str | None,
        option(
            "Selection",
            "Fixed weights, such as 1,0.5. For a funnel regression: precision, study, both or none; "
            "for MAIVE: none or fitted.",
            metavar="W,...",
        ),
    ] = None

    def build(self, mechanism: str = "search") -> Any:
        weights = None if self.weights is None else numbers(self.weights, "--weights")
        cuts = None if self.steps is None else numbers(self.steps, "--steps")
        stage = functools.partial(
            b2.StepSelection, cuts, self.direction or "positive", monotone=self.monotone, weights=weights
        )
        if self.mechanism == "both":
            return [stage(mechanism="search"), stage(mechanism="headline")]
        return stage(mechanism=self.mechanism or mechanism)

    def if_asked(self) -> Any:
        return None if self == Selection() else self.build()


@dataclass
class PlainOutput:
    json: Annotated[bool, option("Output", "Print one JSON object.", "--json")] = False
    export: Annotated[Path | None, option("Output", "Also write the main table: .csv, .xlsx, .md or .tex.")] = None

    def __post_init__(self) -> None:
        if self.export is not None:
            from bayes2sre.report.tables import check_table_path

            check_table_path(self.export)


@dataclass
class Output(PlainOutput):
    level: Level = 0.95
