"""The printing of results to standard output, and of warnings and errors, as plain sentences, to standard error."""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import bayes2sre as b2
from bayes2sre._version import __version__
from bayes2sre.cli.options.output import Output, PlainOutput
from bayes2sre.errors import Bayes2SREWarning

if TYPE_CHECKING:
    import pandas as pd

_printed_warnings: list[str] = []
"""The warnings of this run, which --json repeats."""


@dataclass
class AbridgedTable:
    """A table of which only some rows are printed. --json and --export hold the whole of it."""

    whole: "pd.DataFrame"
    printed: "pd.DataFrame"


def prepare_streams() -> None:
    """Make standard output and error able to take any study's name.

    Redirected on Windows, they would be in a legacy code page, so they become UTF-8 unless the user chose an encoding.
    What a stream still cannot encode is escaped.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            keep = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if keep else "utf-8", errors="backslashreplace")


def print_data(text: str) -> None:
    """Print a table for another program to read: in UTF-8 whatever the console has, and with its own line ends."""
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()


def print_problem(kind: str, message: object) -> None:
    """Print a message to standard error, after its `kind`: "Warning" or "Error"."""
    from bayes2sre.text.tables import printable

    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each distinct warning once, as a sentence without Python's file name and line number."""

    def print_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in _printed_warnings:
            _printed_warnings.append(str(message))
            print_problem("Warning", message)

    _printed_warnings.clear()
    with warnings.catch_warnings():
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)  # These address programmers, not the command's user.
        warnings.simplefilter("always", Bayes2SREWarning)
        warnings.showwarning = print_once
        yield


def show(result: Any, output: PlainOutput, **extras: Any) -> None:
    """Print a result as text or JSON, and export it if that was asked for.

    `extras` are other results, tables or numbers to print after it. Their names are their keys in the JSON.
    """
    from bayes2sre.results.printable import Printable, as_text, at_level, jsonable

    if isinstance(output, Output):
        result = at_level(result, output.level)
    unabridged = {name: part.whole if isinstance(part, AbridgedTable) else part for name, part in extras.items()}
    if output.json:
        content = result.to_dict()
        for name, part in unabridged.items():
            content[name] = part.to_dict() if isinstance(part, Printable) else jsonable(part)
        print_json(content)
    else:
        print(as_text(result, with_warnings=False))
        for name, part in extras.items():
            print(_extra_as_text(name, part, result._internals.level))
    if output.export is not None:
        from bayes2sre.report.tables import stacked

        tables = {name: part for name, part in unabridged.items() if getattr(part, "ndim", 0) == 2}
        b2.export(stacked({"parameters": result, **tables}) if tables else result, output.export)


def print_json(content: dict[str, Any]) -> None:
    """Print one JSON object, with every warning of this run added to its `warnings`."""
    all_warnings = list(dict.fromkeys([*content.get("warnings", []), *_printed_warnings]))
    print(
        json.dumps({"bayes2sre_version": __version__} | content | {"warnings": all_warnings}, indent=2, allow_nan=False)
    )


def _extra_as_text(name: str, part: Any, level: float) -> str:
    """Lay out a result or a table after a blank line, or numbers on one line after their `name`."""
    import pandas as pd

    from bayes2sre.results.printable import Printable, as_text
    from bayes2sre.text.phrases import counted
    from bayes2sre.text.rounding import number
    from bayes2sre.text.tables import text_table

    if isinstance(part, Printable):
        return f"\n{as_text(part, with_warnings=False)}"
    if isinstance(part, AbridgedTable):
        text = f"\n{text_table(part.printed, level)}"
        if omitted := len(part.whole) - len(part.printed):
            rows = counted(omitted, "more row is", "more rows are")
            text += f"\n{rows} not shown. --export and --json hold all {len(part.whole):,}."
        return text
    if isinstance(part, pd.DataFrame):
        return f"\n{text_table(part, level)}"
    if hasattr(part, "items"):
        return f"{name}: " + "; ".join(f"{key} {number(value)}" for key, value in part.items())
    return f"{name}: {number(part)}"
