"""Compiling with numba, through a cache that can never stop a run."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc

from bayes2sre.errors import DataError, raise_if_interrupted

JIT_DISABLED = bool(getattr(numba.config, "DISABLE_JIT", False))


def require_jit(subject: str) -> None:
    """Refuse work that exists only as machine code, if numba's compiler is switched off."""
    if JIT_DISABLED:
        raise DataError(
            f"{subject} runs only as compiled code, and NUMBA_DISABLE_JIT has switched numba's compiler off. "
            "Unset that environment variable, and run it again."
        )


def source_key(*paths: Path) -> str:
    """Hash these Python files, and those in these folders, to tell when cached machine code is out of date."""
    files = (file for path in paths for file in (sorted(path.glob("*.py")) if path.is_dir() else [path]))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


KERNELS_KEY = source_key(Path(__file__).parent)


class _LabelledFiles(IndexDataCacheFile):
    """Stores with the machine code what it was compiled from, and loads it only if that matches.

    numba writes its index before the code, and reuses file names. So the index points at other code if the second
    write fails, as it does on Windows while another process has the file open, or if two processes save at once.
    """

    def _label(self, key: Any) -> tuple[Any, ...]:
        return numba.__version__, self._source_stamp, key

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._label(key), data))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        return entry[1] if entry is not None and entry[0] == self._label(key) else None


class _HealingCache(FunctionCache):
    """A numba cache that treats a damaged or outdated entry as missing, and skips saving where it cannot write."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _LabelledFiles(
            self.cache_path, self._impl.filename_base, self._impl.locator.get_source_stamp()
        )

    def _index_key(self, *arguments: Any) -> tuple[Any, ...]:
        # numba watches only a function's own file, but its machine code holds the kernels that it calls.
        return (*super()._index_key(*arguments), KERNELS_KEY)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception as error:  # Unpickling a damaged file can raise anything.
            raise_if_interrupted(error)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception as error:
            raise_if_interrupted(error)


def _cached(compiler: Any, function: Any) -> Any:
    """Give a numba dispatcher or C callback the healing cache, and return it."""
    with suppress(RuntimeError, OSError):  # There is nowhere to keep a cache.
        compiler._cache = _HealingCache(function)
    return compiler


def compiled(function: Any, **options: Any) -> Any:
    """Decorator that compiles a function with numba, caches it, and releases the interpreter's lock while it runs.

    Sums may be reordered for speed, but infinities and NaN keep their meaning, and division by zero does not raise.
    """
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp", "reassoc"}}
    return _cached(numba.njit(**options)(function), function)


def inlined(function: Any) -> Any:
    """Decorator like `compiled`, for a small function that is to be inlined into its callers."""
    return compiled(function, forceinline=True)


def callback(function: Any, signature: Any) -> Any:
    """Compile a C callback, as `numba.cfunc` does. That would read its own cache before ours could replace it."""
    result = _cached(CFunc(function, (signature.args, signature.return_type), {}, {}), function)
    result.compile()
    return result
