"""Results go to standard output; warnings and errors, as plain sentences, to standard error."""

import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bayes2sre as b2
from bayes2sre.cli.options import Output, PlainOutput
from bayes2sre.errors import Bayes2SREWarning, DataError
from bayes2sre.files import atomic_path, check_writable

_warned: list[str] = []


@dataclass
class Written:
    """The result of a command whose product is a file."""

    path: Path

    def to_dict(self) -> dict[str, Any]:
        return {"output": str(self.path)}

    def _text(self, cautions: bool) -> str:
        return f"Wrote {self.path}"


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


def complain(kind: str, message: object) -> None:
    from bayes2sre.text.tables import printable

    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in _warned:
            _warned.append(str(message))
            complain("Warning", message)

    _warned.clear()
    with warnings.catch_warnings():
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)  # These address programmers, not the command's user.
        warnings.simplefilter("always", Bayes2SREWarning)
        warnings.showwarning = show
        yield


def check_outputs(source: str, *paths: Path | None) -> None:
    for path in filter(None, paths):
        target, given = check_writable(path), Path(source).expanduser()
        if target.exists() and given.exists() and target.samefile(given):
            raise DataError(f"'{path}' is the input file. Choose another name for the output.")


def save_plot(draw: Callable[[], Any], path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    with atomic_path(path) as unfinished:
        draw().figure.savefig(unfinished, format=path.suffix[1:].lower(), dpi=150)


def show(result: Any, output: PlainOutput, **further: Any) -> None:
    """Print a result, and any `further` results or figures under their names."""
    from bayes2sre.results.plain_values import jsonable
    from bayes2sre.results.printable import Printable, at_level, level_of, text_without_warnings
    from bayes2sre.text.rounding import number
    from bayes2sre.text.tables import text_table

    result = at_level(result, output.level) if isinstance(output, Output) else result
    tables = {name: part for name, part in further.items() if getattr(part, "ndim", 0) == 2}
    if output.json:
        content = result.to_dict()
        content |= {
            name: part.to_dict() if isinstance(part, Printable) else jsonable(part) for name, part in further.items()
        }
        content["warnings"] = list(dict.fromkeys([*content.get("warnings", []), *_warned]))
        print(json.dumps(content, indent=2, allow_nan=False))
    else:
        print(text_without_warnings(result))
        for name, part in further.items():
            if isinstance(part, Printable):
                print(f"\n{text_without_warnings(part)}")
            elif name in tables:
                print(f"\n{text_table(part, level_of(result))}")
            else:
                words = (
                    "; ".join(f"{key} {number(value)}" for key, value in part.items())
                    if hasattr(part, "items")
                    else number(part)
                )
                print(f"{name}: {words}")
    if output.export is not None:
        from bayes2sre.report.tables import stacked

        b2.export(stacked({"parameters": result, **tables}) if tables else result, output.export)
