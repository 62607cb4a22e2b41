"""The options that ask a fit about its moderators and levels."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.cli.options import option
from bayes2sre.errors import DataError

_OUTSIDE_BRACKETS = r",(?![^(\[]*[)\]])"


def _repeatable(text: str, metavar: str) -> Any:
    return option("Moderators", f"{text} Repeatable.", metavar=metavar)


@dataclass
class Questions:
    test: Annotated[list[str] | None, _repeatable("Test a factor, terms together, or 'all'.", "TERM,...")] = None
    marginal_means: Annotated[list[str] | None, _repeatable("The mean at each value.", "COL[=VALUES]")] = None
    contrasts: Annotated[list[str] | None, _repeatable("The differences between those means.", "COL[=VALUES]")] = None
    scenario: Annotated[
        list[str] | None, _repeatable("A best-practice estimate, such as 'iv=1,year=max'.", "[NAME:]COL=VALUE,...")
    ] = None

    def answers(self, fit: "b2.Fit", level: float) -> dict[str, Any]:
        """Tables by name, with those of any further levels."""
        import pandas as pd

        from bayes2sre.results.view import FitView

        tables: dict[str, Any] = {}
        if self.test:
            everything = "all" not in [term.name for term in FitView(fit).design.term_list]
            asked = [None if text == "all" and everything else _split(text) for text in self.test]
            tables["joint_tests"] = pd.DataFrame([fit.test(terms) for terms in asked]).rename_axis("joint test")
        for name in ("marginal_means", "contrasts"):
            if parts := [_along(fit, name, text, level) for text in getattr(self, name) or ()]:
                tables[name] = pd.concat(parts).rename_axis(name.replace("_", " "))
        if self.scenario:
            tables["scenarios"] = fit.scenario(dict(map(_scenario, self.scenario)), level)
        leveled: Any = fit
        if parts := [
            _prefixed(leveled.level_effects(further.name, level), " = ") for further in FitView(fit).design.levels
        ]:
            tables["variance_shares"] = leveled.variance_shares(level)
            tables["level_effects"] = pd.concat(parts).rename_axis("shrunken mean")
        return tables


def _split(text: str) -> list[str]:
    return [part.strip() for part in re.split(_OUTSIDE_BRACKETS, text)]


def _along(fit: "b2.Fit", method: str, text: str, level: float) -> Any:
    column, _, values = text.partition("=")
    table = getattr(fit, method)(column.strip(), _split(values) if values else None, level)
    return _prefixed(table, ": " if method == "contrasts" else " = ")


def _prefixed(table: Any, joint: str) -> Any:
    from bayes2sre.data.cells.layout import label_text

    return table.rename(lambda value: f"{table.index.name}{joint}{label_text(value)}")


def _scenario(text: str) -> tuple[str, dict[str, str]]:
    named = re.fullmatch(r"([^=,]+):(.*=.*)", text)
    # A comma starts a new setting only if one follows, so that a category may have commas.
    settings = [part.partition("=") for part in re.split(r",(?=[^,=]+=)", named[2] if named else text)]
    values = {column.strip(): value.strip() for column, _, value in settings}
    if not all(values.values()) or len(values) < len(settings):
        raise DataError(f"--scenario takes COL=VALUE once for each column, such as 'iv=1,year=max'; got {text!r}.")
    return named[1].strip() if named else text, values
