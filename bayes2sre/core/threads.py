"""Sharing work among threads."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    pass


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
