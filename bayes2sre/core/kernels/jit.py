"""Compiling with numba, through a cache that can never stop a run."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc


def source_key(*folders: Path) -> str:
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


KERNELS_KEY = source_key(Path(__file__).parent)


class _HealingCache(FunctionCache):
    """Takes a damaged entry for a missing one, and does without saving where it cannot write."""

    def _index_key(self, *arguments: Any) -> tuple[Any, ...]:
        # numba watches only a function's own file, but its machine code holds the kernels that it calls.
        return (*super()._index_key(*arguments), KERNELS_KEY)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _cached(compiler: Any, function: Any) -> Any:
    with suppress(RuntimeError, OSError):  # There is nowhere to keep a cache.
        compiler._cache = _HealingCache(function)
    return compiler


def compiled(function: Any, **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp", "reassoc"}}
    return _cached(numba.njit(**options)(function), function)


def inlined(function: Any) -> Any:
    return compiled(function, forceinline=True)


def callback(function: Any, signature: Any) -> Any:
    """`numba.cfunc`, which would read its own cache before ours could replace it."""
    result = _cached(CFunc(function, (signature.args, signature.return_type), {}, {}), function)
    result.compile()
    return result
