"""How kernels are compiled and cached.

Kernels are serial and release the GIL; `threads.ThreadPool` spreads them over threads. Numba's own
`parallel=True` would abort the process when two threads call in under the workqueue layer.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba

from . import cache

# Without Numba's runtime a kernel cannot allocate, and pays for no reference counts.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

#: The names in the cache of the kernels that this process has asked for.
used: set[str] = set()
_awaited: list[str] = []
_listeners: list[Callable[[], object]] = []


def is_compiling() -> bool:
    """Whether a thread waits for a kernel that this process or another is compiling."""
    return bool(_awaited)


@contextmanager
def on_compiling(listener: Callable[[], object]) -> Iterator[None]:
    """Have any thread call `listener` as it begins to wait for a kernel."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


class _KernelCache:
    """Stands in for Numba's cache of one function.

    This needs private names. If a release of Numba lacks them, each process compiles again.
    """

    cache_path = None

    def __init__(self, compiled: Any) -> None:
        from numba.core import compiler, compiler_lock, serialize

        self._lock, self._dumps = compiler_lock.global_compiler_lock, serialize.dumps
        self._reduce = compiler.CompileResult._reduce
        self._rebuild = compiler.CompileResult._rebuild
        self._compile, self._function = compiled.compile, compiled.py_func
        self._until_compiled = ExitStack()
        self._source = b""
        with suppress(OSError):  # a frozen program has none
            self._source = Path(self._function.__code__.co_filename).read_bytes()

    def compile(self, signature: Any) -> Any:
        # Numba's lock comes before the file's in every thread, or two could wait for each other.
        with self._lock, self._until_compiled:
            return self._compile(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        used.add(name := self._name(signature))
        if (data := cache.read(name)) is None:
            _awaited.append(name)
            self._until_compiled.callback(_awaited.remove, name)
            for listener in _listeners:
                listener()
            self._until_compiled.enter_context(cache.turn(name))
            data = cache.read(name)
        return None if data is None else self._rebuild(context, *pickle.loads(data))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses, which hold in this process only
            cache.write(self._name(signature), self._dumps(self._reduce(result)))

    def _name(self, signature: Any) -> str:
        function = self._function
        captured = [self._dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        label = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        return cache.name_for(label, self._source, function.__qualname__, captured, signature)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache it by its own file and all of `core`."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(ImportError, AttributeError):
        compiled._cache = stored = _KernelCache(compiled)
        compiled.compile = stored.compile
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function)
