"""The tools that declare options to Typer and parse their values.

A command takes a group of options as one parameter, annotated with the group's dataclass. `with_groups` shows Typer the
fields instead.
"""

import dataclasses
import functools
import inspect
from collections import Counter
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperCommand

from bayes2sre.errors import DataError, DataWarning, emit, no_effect


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that Typer sees one option for each field of its dataclass parameters."""
    original = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in original if dataclasses.is_dataclass(p.annotation)}
    parameters = []
    for parameter in original:
        is_group = parameter.name in groups
        members = list(inspect.signature(groups[parameter.name]).parameters.values()) if is_group else [parameter]
        parameters += [member.replace(kind=inspect.Parameter.KEYWORD_ONLY) for member in members]

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        command(**values)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def option(panel: str | None, text: str, *names: str, **more: Any) -> Any:
    """Declare an option whose help `text` is listed under the heading `panel`."""
    return typer.Option(*names, help=text, rich_help_panel=panel, **more)


def column_option(text: str, *names: str) -> Any:
    """Declare an option that names one column of the table."""
    return option("Columns", text, *names, metavar="COL")


class Command(TyperCommand):
    """A command that warns of an option given twice, where the parser would silently keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(args=list(args))[2])
        repeated = [p.opts[0] for p, count in given.items() if count > 1 and not p.multiple]
        emit(DataWarning(f"{flag} is given more than once, and only the last has any effect.") for flag in repeated)
        return super().parse_args(ctx, args)


def warn_unused(group: Any, reason: str, *names: str) -> None:
    """Warn that these options of a group have no effect, if they were given. With no names, check the whole group."""
    defaults = {field.name: field.default for field in dataclasses.fields(group)}
    given = [name for name in names or defaults if getattr(group, name) != defaults[name]]
    emit(DataWarning(no_effect("where" if name == "conditions" else name, reason)) for name in given)


def parse_numbers(text: str, flag: str) -> list[float]:
    """Parse the value of `flag` as numbers separated by commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise DataError(f"{flag} takes numbers with commas between them, such as 0.025,0.5; got {text!r}.") from None
