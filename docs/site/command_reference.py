"""The site's reference for the command line, written from the same definitions as `bayes2sre --help`."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import typer

from bayes2sre.cli.app import app


def _plain(text: str) -> str:
    """Escape what Markdown would take for formatting."""
    return re.sub(r"([*_<>$|`\[\]])", r"\\\1", text.replace("\\[", "["))


def _entry(parameter: Any) -> str:
    """One option or argument as an item of a definition list, with its default."""
    if parameter.param_type_name == "argument":
        usage = parameter.metavar or parameter.name.upper()
    else:
        usage = ", ".join([*parameter.opts, *parameter.secondary_opts])
        if not parameter.is_flag:
            usage += f" {parameter.metavar or 'VALUE'}"
    words, default = _plain(parameter.help or ""), parameter.default
    if parameter.required:
        words += " This is required."
    elif default is not None and not isinstance(default, bool) and parameter.show_default:
        words += f" The default is `{default}`."
    return f"`{usage}`\n: {words}\n"


def _section(name: str, command: Any) -> Iterator[str]:
    yield f"## {name}\n\n{_plain(command.help)}\n"
    panels = defaultdict(list)
    for parameter in command.params:
        if not parameter.hidden:
            is_argument = parameter.param_type_name == "argument"
            panels["Argument" if is_argument else parameter.rich_help_panel or "Options"].append(parameter)
    for panel, parameters in panels.items():
        yield f"```{{rubric}} {panel}\n```\n"
        yield from map(_entry, parameters)


def command_reference() -> str:
    """Every command with all of its options, in Markdown."""
    parts = ["# Commands and options\n", "Run a command as `bayes2sre COMMAND FILE OPTIONS`.\n"]
    for name, command in typer.main.get_command(app).commands.items():
        parts += _section(name, command)
    return "\n".join(parts)
