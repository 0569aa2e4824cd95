"""Filling the cache from another process, since Numba's compiler would hold this one's GIL."""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from ..core import cache
from . import jobs

#: With 0 in this environment variable, kernels are compiled only when they are needed.
SWITCH = "NAPARI_COHERENCE_COMPILE_AHEAD"
_CODE = f"import sys, {__package__}.child as child; child.main(sys.argv[1])"

_child: subprocess.Popen[bytes] | None = None  # one that has failed is not tried again


def compile_ahead(job: str) -> None:
    """Have all kernels compiled, and next those of `job`, if that is one of `jobs.JOBS`."""
    global _child
    with suppress(OSError):  # then each kernel is compiled when it is needed
        if _child is not None and _child.stdin is not None:
            if _child.returncode is None:
                _child.stdin.write(f"{job}\n".encode())
        elif _is_wanted():
            _child = _start(job)


def is_pending(job: str) -> bool:
    """Whether the other process is at work, and has yet to finish the kernels of `job`."""
    return _child is not None and _child.returncode is None and not jobs.is_done(job)


def _is_wanted() -> bool:
    if os.environ.get(SWITCH) == "0" or jobs.is_complete():
        return False
    # In a frozen or an embedding program, `sys.executable` would open that program once more.
    is_python = Path(sys.executable or "").resolve().name.lower().startswith("python")
    return is_python and not getattr(sys, "frozen", False) and cache.writable_folder() is not None


def _start(job: str) -> subprocess.Popen[bytes]:
    """The pipe closes when this process ends, even by a crash, and that ends the child."""
    one_core = dict.fromkeys(["NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
    child = subprocess.Popen(
        [sys.executable, "-P", "-c", _CODE, job],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | one_core | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    threading.Thread(target=child.wait, daemon=True).start()
    return child
