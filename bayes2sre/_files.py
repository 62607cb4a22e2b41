"""Writing files so that a failure or an interrupt never leaves half of one."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes2sre.errors import DataError

PathLike = str | os.PathLike[str]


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
    return target


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path that replaces `path` once the block has finished."""
    target = check_writable(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield partial
        partial.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write '{path}': {error.strerror or error}.") from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding=encoding, newline="")


def cache_folder(name: str) -> Path:
    """A folder for things that can be made again. `BAYES2SRE_CACHE` moves it."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("BAYES2SRE_CACHE") or user_cache_path("bayes2sre")) / name
