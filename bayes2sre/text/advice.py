"""Wording advice for the interface that the user is in: arguments in Python, flags on the command line."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

_on_command_line = ContextVar("on_command_line", default=False)
_FLAGS = {"random_seed": "seed", "priors": "prior", "selection_moderators": "selection-moderator"}
_COMMANDS = {
    "check_model": "check",
    "effect_sizes": "effect-sizes",
    "fit_bayes": "fit",
    "fit_reml": "estimate --method reml",
    "fit_selection_ml": "estimate --method selection_ml",
    "load": "load",
    "prior_sensitivity": "sensitivity --priors",
    "publication_bias": "bias",
    "rho_sensitivity": "sensitivity",
}
_in_report = ContextVar("in_report", default=False)
_PARTS_OF_REPORT = {
    "fit_bayes": "the Bayesian estimate in this report",
    "prior_sensitivity": "the table of other priors in the section on sensitivity",
    "rho_sensitivity": "the section on sensitivity",
}


@contextmanager
def _switched_on(switch: ContextVar[bool]) -> Iterator[None]:
    token = switch.set(True)
    try:
        yield
    finally:
        switch.reset(token)


def in_report() -> AbstractContextManager[None]:
    """Within this block, advice points to a part of the report instead of to a function that it has already run."""
    return _switched_on(_in_report)


def command_line() -> AbstractContextManager[None]:
    """Within this block, advice names flags and commands instead of arguments and functions."""
    return _switched_on(_on_command_line)


def either(in_python: str, on_command_line: str) -> str:
    """Choose the wording for the interface that the user is in."""
    return on_command_line if _on_command_line.get() else in_python


def shell_word(text: str) -> str:
    """The text as one argument in the user's shell. Windows' command prompt knows double quotes only."""
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w+:./\\-]+", text):
        return text
    # A backslash is special only before a quote, which includes the closing one.
    escaped = re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[1] + found[2].replace('"', '\\"'), text)
    return f'"{escaped}"'


def stderr_is_terminal() -> bool:
    """Whether standard error is a terminal. A program without a console, as under pythonw on Windows, has none."""
    return sys.stderr is not None and sys.stderr.isatty()


def option_name(name: str) -> str:
    """Name an option, as the subject of a sentence. Text that is not an argument's name is returned unchanged."""
    return either(name, f"--{_FLAGS.get(name, name).replace('_', '-')}") if name.isidentifier() else name


def option(name: str, value: Any = None) -> str:
    """Write an option as the user would type it: with its value, or ready to take one."""
    flag = option_name(name)
    if value is None:
        return either(f"{name}=", flag)
    if isinstance(value, bool):
        return either(f"{name}={value}", flag if value else f"--no-{flag[2:]}")
    return either(f"{name}={value!r}", f"{flag} {shell_word(str(value))}")


def call(function: str) -> str:
    """Name a public function, or on the command line the command that runs it."""
    if _in_report.get() and function in _PARTS_OF_REPORT:
        return _PARTS_OF_REPORT[function]
    return either(function, f"'bayes2sre {_COMMANDS[function]}'")


def corrected_answer() -> str:
    """Name the estimate of `correct_bias`, for advice to use it."""
    return either("the answer that correct_bias gives by default", "the answer that 'bayes2sre bias' leads with")
