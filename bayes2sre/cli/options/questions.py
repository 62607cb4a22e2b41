"""The options that ask a fit about its moderators, and the tables that answer them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.cli.options.model import StandardErrors
from bayes2sre.cli.options.output import check_fit_outputs, check_outputs, save_plot
from bayes2sre.cli.options.parsing import option, warn_unused
from bayes2sre.cli.printing import AbridgedTable
from bayes2sre.errors import DataError, DataWarning, emit

_COMMA_OUTSIDE_BRACKETS = r",(?![^(\[]*[)\]])"
_MAX_SHRUNKEN_MEANS_PRINTED = 30
"""More rows than this would scroll the pooled mean off the screen."""


def _repeatable(text: str, metavar: str) -> Any:
    return option("Moderators", f"{text} Can be repeated.", metavar=metavar)


@dataclass
class Questions:
    """The joint tests, marginal means, contrasts and scenarios to print after a fit."""

    test: Annotated[
        list[str] | None,
        _repeatable(
            'Run a joint test of a factor or of several terms, or test an equation such as "log(income) = 1". Give '
            '"all" for every moderator.',
            "TERM,...",
        ),
    ] = None
    marginal_means: Annotated[
        list[str] | None,
        _repeatable("Print the mean effect at each value of this moderator, or at the values listed.", "COL[=VALUES]"),
    ] = None
    contrasts: Annotated[
        list[str] | None,
        _repeatable("Print the differences between the marginal means of this moderator.", "COL[=VALUES]"),
    ] = None
    scenario: Annotated[
        list[str] | None,
        _repeatable(
            'Print a best-practice estimate: the mean effect at chosen values of the moderators, such as "iv=1,'
            'year=max". To label it, start with a name and a colon.',
            "COL=VALUE,...",
        ),
    ] = None

    predict_draws: Annotated[
        Path | None,
        option(
            "Benefit transfer",
            "Write draws of the mean and of a new study's value, at each --scenario, to this .csv or .xlsx file.",
        ),
    ] = None
    size: Annotated[int | None, option("Benefit transfer", "Number of such draws. The default is 4,000.")] = None
    transfer_error: Annotated[
        bool,
        option("Benefit transfer", "Print the errors in predicting each study from the others.", "--transfer-error"),
    ] = False
    transfer_plot: Annotated[
        Path | None, option("Benefit transfer", "Also plot those errors in this .png, .pdf or .svg file.")
    ] = None

    def check_outputs(self, source: str, *others: Path | None) -> None:
        """Check the files that are to be written, with the command's `others`, before the fit is made."""
        check_fit_outputs(source, None, None, self.transfer_plot, ("", "--transfer-plot"))
        check_outputs(source, *others, self.transfer_plot, self.predict_draws)
        if self.predict_draws is None:
            warn_unused(self, "it is for --predict-draws", "size")
        elif self.predict_draws.suffix.lower() not in (".csv", ".xlsx"):
            raise DataError(f"--predict-draws takes a name that ends in .csv or .xlsx; got '{self.predict_draws}'.")

    def for_fit(self, errors: StandardErrors) -> StandardErrors:
        """The options of the fit itself, which would call --seed unused where it is only for the draws."""
        return replace(errors, seed=0) if self.predict_draws and errors.vcov not in ("bootstrap", "wild") else errors

    def answers(self, fit: "b2.Fit", level: float, seed: int = 0) -> dict[str, Any]:
        """Compute the tables that were asked for, and those of any additional random effects, by their JSON keys.

        Any draws and plot are written too. The draws take a Bayesian fit's own seed, and otherwise `seed`.
        """
        import pandas as pd

        design = fit._internals.design
        tables: dict[str, Any] = {}
        if self.test:
            has_term_named_all = any(term.name == "all" for term in design.term_list)
            asked = [None if text == "all" and not has_term_named_all else _split(text) for text in self.test]
            tables["joint_tests"] = pd.DataFrame([fit.test(terms) for terms in asked]).rename_axis("joint test")
        if self.marginal_means:
            means = [
                _prefixed(fit.marginal_means(*_column_and_values(text), level), " = ") for text in self.marginal_means
            ]
            tables["marginal_means"] = pd.concat(means).rename_axis("marginal means")
        if self.contrasts:
            contrasts = [_prefixed(fit.contrasts(*_column_and_values(text), level), ": ") for text in self.contrasts]
            tables["contrasts"] = pd.concat(contrasts).rename_axis("contrasts")
        scenarios = dict(map(parse_scenario, self.scenario)) if self.scenario else None
        if scenarios and len(scenarios) < len(self.scenario or ()):
            emit([DataWarning("Two scenarios have one name, so only the last is used. Give each a name of its own.")])
        if scenarios:
            tables["scenarios"] = fit.scenario(scenarios, level)
        if self.predict_draws is not None:
            size = {} if self.size is None else {"size": self.size}
            draws = fit.predict_draws(scenarios, **size, random_seed=getattr(fit, "random_seed", seed))
            b2.export(draws.to_dataframe(["row", "draw"]).rename_axis(["site", "draw"]), self.predict_draws)
        if self.transfer_error or self.transfer_plot:
            tables["transfer_error"] = b2.transfer_error(fit, level=level)
        if self.transfer_plot is not None:
            save_plot(b2.plots.transfer_error, tables["transfer_error"], self.transfer_plot)
        if design.levels:
            tables |= _random_effect_tables(fit, [effect.name for effect in design.levels], level)
        return tables


def _random_effect_tables(fit: Any, columns: list[str], level: float) -> dict[str, Any]:
    """Compute the shares of variance, and the shrunken mean for each value of the additional random effects."""
    import pandas as pd

    parts = [_prefixed(fit.level_effects(column, level), " = ").rename_axis("shrunken mean") for column in columns]
    whole = printed = pd.concat(parts)
    if len(whole) > _MAX_SHRUNKEN_MEANS_PRINTED:
        # Each random effect gets its share of the rows, so that a long one does not hide those after it.
        printed = pd.concat([part.head(_MAX_SHRUNKEN_MEANS_PRINTED // len(parts)) for part in parts])
    return {"variance_shares": fit.variance_shares(level), "level_effects": AbridgedTable(whole, printed)}


def _split(text: str) -> list[str]:
    """Split a list of terms or values at its commas, leaving those in a call such as `poly(x, 2)`."""
    return [part.strip() for part in re.split(_COMMA_OUTSIDE_BRACKETS, text)]


def _column_and_values(text: str) -> tuple[str, list[str] | None]:
    """Parse `COL` or `COL=VALUE,VALUE`."""
    column, _, values = text.partition("=")
    return column.strip(), _split(values) if values else None


def _prefixed(table: Any, separator: str) -> Any:
    """Put the name of a table's index before each row label, so that tables for several columns can be stacked."""
    from bayes2sre.data.cells.layout import label_text

    return table.rename(lambda value: f"{table.index.name}{separator}{label_text(value)}")


def parse_scenario(text: str) -> tuple[str, dict[str, str]]:
    """Parse `[NAME:]COL=VALUE,...` into the scenario's name and its values by column."""
    named = re.fullmatch(r"([^=,]+):(.*=.*)", text)
    # A comma starts a new setting only if one follows, so that a category may have commas.
    settings = [part.partition("=") for part in re.split(r",(?=[^,=]+=)", named[2] if named else text)]
    values = {column.strip(): value.strip() for column, _, value in settings}
    if not all(values.values()) or len(values) < len(settings):
        raise DataError(f'--scenario takes COL=VALUE once for each column, such as "iv=1,year=max"; got {text!r}.')
    return named[1].strip() if named else text, values
