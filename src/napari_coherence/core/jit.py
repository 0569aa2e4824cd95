"""How kernels are compiled and cached.

Kernels are serial and release the GIL; `threads.ThreadPool` spreads them over threads. Numba's own
`parallel=True` would abort the process when two threads call in under the workqueue layer.
"""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# Without Numba's runtime a kernel cannot allocate, and pays for no reference counts.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()


@cache
def _cache_class() -> Any:
    """Numba's disk cache, made to notice changes in the files that a kernel inlines from.

    This needs private names. If a release of Numba lacks them, each process compiles again.
    """
    from numba.core.caching import FunctionCache

    index_key, save = FunctionCache._index_key, FunctionCache.save_overload

    class Cache(FunctionCache):
        def _index_key(self, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
            return index_key(self, *arguments, **keywords), _SOURCES

        def save_overload(self, *arguments: Any, **keywords: Any) -> None:
            with contextlib.suppress(OSError):  # a full disk costs a compilation, not the result
                save(self, *arguments, **keywords)

    return Cache


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache it if any folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, ImportError, AttributeError, TypeError):
        compiled._cache = _cache_class()(function)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function)
