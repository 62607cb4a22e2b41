"""Sharing work among threads."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any


def threaded(function: Callable[[Any], Any], items: list[Any], cores: int | None) -> Iterator[Any]:
    """Map a function over items in threads, and yield the results in order.

    This pays for work that is mostly in the kernels, which release the interpreter's lock.
    """
    if cores == 1 or len(items) < 2:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(cores or os.cpu_count())
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)  # so that an interrupt does not wait for all the rest
