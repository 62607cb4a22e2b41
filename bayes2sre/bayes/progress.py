"""Showing progress, and sharing work among threads, outside the sampler."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes2sre.bayes.posterior import Settings


def tracked(items: Iterable[Any], words: str, settings: Settings, total: int | None = None) -> Iterable[Any]:
    if not settings.progressbar:
        return items
    from rich.console import Console
    from rich.progress import track

    total = len(items) if isinstance(items, Sized) else total
    return track(items, words, total, console=Console(file=sys.stderr), transient=True)


def threaded(function: Callable[[Any], Any], items: list[Any], cores: int | None) -> Iterator[Any]:
    """`map`, for work that is mostly in the kernels, which release the interpreter's lock."""
    if cores == 1 or len(items) < 2:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(cores or os.cpu_count())
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)  # so that an interrupt does not wait for all the rest
