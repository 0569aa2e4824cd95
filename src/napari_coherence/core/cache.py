"""Compiled kernels on disk, for processes that run at once, on any processor and as any user.

Numba's own cache does not serve. It notices changes only in a kernel's own file, and it ignores a
folder that it cannot write to. It also numbers its files in an index without a lock, so two
processes can give one number to the code for two processors. Here a file is named by its key.
"""

import hashlib
import os
import sys
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import llvmlite
import locket
import numba
from llvmlite import binding

from .. import __version__

_CORE = Path(__file__).parent
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_CORE.rglob("*.py"))))).hexdigest()
# Several times what the largest kernel takes. A process that is later has probably been suspended.
_PATIENCE_SECONDS = 30


def processor() -> str:
    """The model that kernels are compiled for."""
    return numba.config.CPU_NAME or binding.get_host_cpu_name()


def name_for(label: str, *key: object) -> str:
    """A file name that differs with `key`, and with all else that changes the machine code."""
    return f"{label}.{hashlib.sha256(repr((_setting(), key)).encode()).hexdigest()[:20]}.nbc"


@cache
def _setting() -> tuple[object, ...]:
    config = numba.config
    if (features := config.CPU_FEATURES) is None:
        with suppress(RuntimeError):  # LLVM does not know every processor's
            features = binding.get_host_cpu_features().flatten()
    # A frozen program has no source files.
    built = Path(sys.executable).stat().st_mtime if getattr(sys, "frozen", False) else None
    return (
        (_SOURCES, __version__, built),
        (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__),
        (binding.get_process_triple(), processor(), features, config.ENABLE_AVX),
        (int(config.OPT), config.BOUNDSCHECK),
    )


def _candidates() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "napari-coherence").absolute()
    yield _CORE / "__pycache__"
    import platformdirs

    with suppress(KeyError, RuntimeError):  # a container's user may have no home
        if (own := platformdirs.user_cache_path("napari-coherence", False)).is_absolute():
            yield own


@cache
def writable_folder() -> Path | None:
    """Where new kernels go."""
    for folder in _candidates():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # Not `tempfile`, which on Windows keeps trying other names in a forbidden folder.
            (probe := folder / uuid.uuid4().hex).touch()
            probe.unlink()
            return folder
    return None


def find(name: str) -> Iterator[Path]:
    """The files of that name, in the folder for new kernels and in the read-only ones before it."""
    for folder in _candidates():
        if os.access(folder / name, os.R_OK):
            yield folder / name
        if folder == writable_folder():
            return


def read(name: str) -> bytes | None:
    for path in find(name):
        with suppress(OSError, zlib.error):  # its checksum tells a damaged file
            return zlib.decompress(path.read_bytes())
    return None


def write(name: str, data: bytes) -> None:
    """Store it whole or not at all. A full disk costs a compilation, and not the result."""
    if (folder := writable_folder()) is not None:
        draft = folder / f"{uuid.uuid4().hex}.partial"
        with suppress(OSError):
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(zlib.compress(data, 1))
                draft.replace(folder / name)
            finally:
                draft.unlink(missing_ok=True)


@contextmanager
def turn(name: str) -> Iterator[None]:
    """Wait for any process that is making `name`, and then make others wait.

    Where there are no locks, as on some clusters' disks, both do the work.
    """
    with ExitStack() as stack:
        if (folder := writable_folder()) is not None:
            path = folder / f"{name}.lock"
            stack.callback(_remove, path)
            with suppress(OSError, locket.LockError):
                stack.enter_context(locket.lock_file(path, timeout=_PATIENCE_SECONDS))
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows refuses while another process has it open
        path.unlink()
