"""Writing files so that a failure or an interrupt never leaves half of one."""

from __future__ import annotations

import os
import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes2sre.errors import DataError, DataWarning, emit

PathLike = str | os.PathLike[str]
_IN_USE = "it is read-only, or open in another program such as Excel. Close it, or choose another name."


def check_writable(path: PathLike) -> Path:
    """Refuse an output path now, rather than after the work is done."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise DataError(f"Cannot write to '{target}': it is a folder. Give a file name.")
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot write to '{target}': it is not an ordinary file.")
    if not target.parent.is_dir():
        raise DataError(f"Cannot write '{target}': the folder '{target.parent}' does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise DataError(f"Cannot write '{target}': no permission to write in '{target.parent}'.")
    if sys.platform == "win32":
        _check_windows_rules(target)
    return target


def make_folder(path: PathLike) -> Path:
    """Make a folder for output if there is none, and refuse one that cannot be written to."""
    try:
        (folder := Path(path).expanduser()).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder '{path}': {error.strerror}.") from error
    check_writable(folder / "file")
    return folder


def warn_of_suffix(path: PathLike, content: str, suffixes: Sequence[str]) -> None:
    """Warn if a file's name promises another format than its `content`, whose usual suffix comes first."""
    suffix = Path(path).suffix.lower()
    if suffix[1:2].isalpha() and suffix not in suffixes:
        emit([DataWarning(f"'{path}' is written as {content}, and not as {suffix}. End its name in {suffixes[0]}.")])


def _check_windows_rules(target: Path) -> None:
    """Refuse a name that Windows does not allow, and a file that another program holds open."""
    if forbidden := sorted(set(target.name) & set('<>:"|?*')):
        raise DataError(f"Cannot write '{target}': Windows does not allow {' '.join(forbidden)} in a file's name.")
    if target.exists():
        try:
            target.open("r+b").close()
        except PermissionError as error:
            raise DataError(f"Cannot write '{target}': {_IN_USE}") from error


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write to, which replaces `path` once the block has finished."""
    target = check_writable(path).resolve()
    # The name is short, since Windows limits the length of a whole path.
    partial = target.with_name(f".{uuid.uuid4().hex[:10]}.partial{target.suffix}")
    try:
        yield partial
        partial.replace(target)
    except OSError as error:
        in_use = sys.platform == "win32" and isinstance(error, PermissionError) and target.exists()
        reason = _IN_USE if in_use else f"{error.strerror or error}."
        raise DataError(f"Cannot write '{path}': {reason}") from error
    finally:
        with suppress(OSError):  # Windows cannot delete a file that a failed writer left open.
            partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    """Write text as it is, without changing its line ends, through a temporary file."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding=encoding, newline="")


def cache_folder(name: str) -> Path:
    """The folder for things that can be made again. The environment variable `BAYES2SRE_CACHE` moves it."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("BAYES2SRE_CACHE") or user_cache_path("bayes2sre")) / name
