"""How much of the machine this process may use: all of it, or a container's or a job's quota."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

ROOT = Path("/")


def memory_limit() -> int:
    """Bytes."""
    import psutil

    limits = [psutil.virtual_memory().total, *_control_groups(ROOT)[0]]
    cpus = _number("SLURM_CPUS_ON_NODE") or _number("SLURM_CPUS_PER_TASK") or 1
    for megabytes in _number("SLURM_MEM_PER_NODE"), _number("SLURM_MEM_PER_CPU") * cpus:
        if megabytes:
            limits.append(megabytes * 2**20)
    return min(limits)


def is_beyond_machine(error: MemoryError) -> bool:
    """Whether NumPy was asked for one array that is larger than all memory."""
    shape, dtype = getattr(error, "shape", None), getattr(error, "dtype", None)
    return bool(shape and dtype is not None and math.prod(shape) * dtype.itemsize > memory_limit())


def cpu_limit() -> int | None:
    """Cores, where a quota allows fewer than the process may be put on."""
    slurm = _number("SLURM_CPUS_PER_TASK") or _number("SLURM_CPUS_ON_NODE")
    return min(filter(None, [*_control_groups(ROOT)[1], slurm]), default=None)


def _number(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


@cache
def _control_groups(root: Path) -> tuple[list[int], list[int]]:
    """Linux's limits on memory and on cores, in both versions of its control groups."""
    memory, cores = [], []
    for folder in _folders(root):
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):  # it is absent, or says "max"
                memory.append(int((folder / name).read_text()))
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0:
                    cores.append(math.ceil(quota / period))
    return memory, cores


def _folders(root: Path) -> Iterator[Path]:
    """Those of this process's groups, and of all above them, whose limits hold too."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, kinds, place = line.split(":", 2)
            own = Path(place.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / kinds / each for each in (own, *own.parents))
