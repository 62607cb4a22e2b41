"""Completing the Parameters section of a public docstring, so that a shared option is described in one place."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

from bayes2sre.text.shared_parameters import SHARED_PARAMETERS

_Documented = TypeVar("_Documented", bound=Callable[..., Any])
_HEADING = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)
_PARAMETERS = "Parameters\n----------\n"


def parameter_entries(section: str) -> dict[str, tuple[str, str]]:
    """Split the body of a numpydoc section into each name's type and indented description."""
    entries = re.findall(r"^\**(\w+)(?: : (.*))?\n((?: .*\n?)*)", section, re.MULTILINE)
    return {name: (kind, description.rstrip()) for name, kind, description in entries}


_SHARED = parameter_entries(SHARED_PARAMETERS)


def _first_line(parameter: inspect.Parameter, kind: str) -> str:
    """Write a parameter's name, its type and the default that its signature has."""
    default = parameter.default
    if parameter.kind is parameter.VAR_KEYWORD:
        return f"**{parameter.name}"
    if default is parameter.empty:
        return f"{parameter.name} : {kind}"
    if default is None:
        return f"{parameter.name} : {kind}, optional"
    written = getattr(default, "__name__", None) or repr(default).replace("'", '"')
    return f"{parameter.name} : {kind}, default {written}"


def documented(target: _Documented) -> _Documented:
    """Decorator that lists every parameter in a numpydoc docstring, in the signature's order and with its default.

    A parameter that the docstring does not describe itself is taken from `SHARED_PARAMETERS`, if it is there.
    """
    if target.__doc__ is None:  # Python's -OO flag removes docstrings.
        return target
    summary, *sections = _HEADING.split(inspect.cleandoc(target.__doc__))
    own = sections.pop(0).removeprefix(_PARAMETERS) if sections and sections[0].startswith(_PARAMETERS) else ""
    entries = _SHARED | parameter_entries(own)
    parameters = inspect.signature(target).parameters.values()
    lines = [f"{_first_line(p, entries[p.name][0])}\n{entries[p.name][1]}" for p in parameters if p.name in entries]
    parts = [summary, _PARAMETERS + "\n".join(lines), *sections]
    target.__doc__ = "\n\n".join(part.strip() for part in parts)
    return target
