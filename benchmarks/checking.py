"""What the checks of stored work cost, in an unbroken run and in one that resumes. Needs Linux."""

import os
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import imagecodecs

import napari_coherence as nc
from napari_coherence.execution.journal import Journal
from napari_coherence.io.formats import zarr_stores

from .large import make_scan
from .report import machine, publish, table

SIDE = 512
SETTINGS = {"spacing": (1, 1, 1), "memory": "1GiB"}
INTERRUPTED_AT = 0.9  # where most is stored
JOBS = {
    "`filter` to OME-Zarr": (nc.diffuse_file, ".zarr", {}),
    "`orient` to OME-Zarr": (nc.orientation_file, ".zarr", {"maps": ("direction", "coherence")}),
}
CHECKSUMS = (imagecodecs, "deflate_crc32"), (zarr_stores, "deflate_crc32")


@contextmanager
def clocked(*functions):
    """The seconds of each call of the functions, which are given by their owner and name."""
    seconds = []

    def timed(function):
        def call(*arguments, **keywords):
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            seconds.append(time.perf_counter() - start)
            return result

        return call

    with ExitStack() as stack:
        for owner, name in functions:
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        yield seconds


def interrupt(fraction):
    if fraction > INTERRUPTED_AT:
        raise KeyboardInterrupt


def evict(folder):
    """From the system's cache, so that the files come from the disk."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def costs(source, function, suffix, settings):
    with tempfile.TemporaryDirectory() as name:
        folder, settings = Path(name), SETTINGS | settings
        with clocked(*CHECKSUMS, (Journal, "verify")) as checks:
            start = time.perf_counter()
            function(source, folder / f"whole{suffix}", **settings)
            whole = time.perf_counter() - start
        with suppress(KeyboardInterrupt):
            function(source, folder / f"out{suffix}", progress=interrupt, **settings)
        evict(folder)
        with clocked((Journal, "verify")) as resuming:
            function(source, folder / f"out{suffix}", **settings)
    return f"{whole:.0f} s", f"{sum(checks) / whole:.1%}", f"{sum(resuming) / whole:.1%}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for side in 128, SIDE:  # the first compiles the kernels
            make_scan(source := Path(name, f"{side}.zarr"), side)
            rows = [(job, *costs(source, *how)) for job, how in JOBS.items()]
    text = table((f"Job, {SIDE}³", "Run", "Checks in it", "Checks on resuming"), rows)
    publish("performance.md", "checking", f"{text}\n\nMeasured on: {machine()}.")
