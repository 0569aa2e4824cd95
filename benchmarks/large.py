"""Whole scans: the command, a lazy result, and a forecast.

It needs 50 GB of disk. `python -m benchmarks.large SIDE` leaves out the volumes with longer sides.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da

import napari_coherence as nc
from napari_coherence.diffusion.forecast import first_round
from napari_coherence.execution.checkpoint import fit
from napari_coherence.io.job import open_series

from .report import machine, publish, table

# In a process of its own: a child's peak memory starts from its parent's.
MAKE = """
import sys, numpy as np, zarr
from benchmarks.timing import volume
side, tile = int(sys.argv[2]), (volume()[:128, :128, :128] * 8000 + 20000).astype("uint16")
array = zarr.create_array(sys.argv[1], shape=(side,) * 3, chunks=(128,) * 3, dtype="uint16")
slab = np.pad(tile, [(0, 0), (0, side - 128), (0, side - 128)], mode="symmetric")
for start in range(0, side, 128):
    slab = slab[::-1]
    array[start : start + 128] = slab[: side - start]
"""
LAZY = """
import sys, dask.array as da, napari_coherence as nc
nc.diffuse(da.from_zarr(sys.argv[1]), time=12).mean().compute()
"""
PLAN = """
import sys, tempfile, unittest.mock, zarr, napari_coherence as nc
from napari_coherence.io.unfinished import WorkFolder
with tempfile.TemporaryDirectory() as folder, unittest.mock.patch.object(WorkFolder, "check_space"):
    zarr.create_array(f"{folder}/in.zarr", shape=(10_000,) * 3, chunks=(128,) * 3, dtype="uint16")
    paths, stop = (f"{folder}/in.zarr", f"{folder}/out.zarr"), lambda done: done and sys.exit()
    nc.diffuse_file(*paths, spacing=(1, 1, 1), progress=stop)
"""
MEMORY, ROUNDS, WORKERS = "2GiB", 3, 64
FILTERED_SIDES, LAZY_SIDES = (512, 1024), (512, 896, 1280)


def make_scan(path, side):
    subprocess.run([sys.executable, "-c", MAKE, path, str(side)], check=True)


def measured(*arguments):
    """The seconds and the peak resident GiB of a Python process."""
    start, process = time.perf_counter(), subprocess.Popen([sys.executable, *arguments])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("the process failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, peak / 2**30


def on_scan(side, is_lazy):
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / "in.zarr", Path(folder) / "out.zarr"
        make_scan(source, side)
        if is_lazy:
            return measured("-c", LAZY, source)
        flags = "--memory", MEMORY, "--spacing", "1,1,1", "--quiet"
        return measured("-m", "napari_coherence", "filter", source, target, *flags)


def voxels_with_halos(side):
    """What one round of the default recipe computes."""
    scan = da.zeros((side,) * 3, dtype="uint16", chunks=128)
    frame = open_series(scan, "out.zarr", memory=MEMORY).first
    return fit(frame, first_round(frame, nc.Recipe())[0])[0].total


if __name__ == "__main__":
    longest = int(sys.argv[1]) if sys.argv[1:] else max(LAZY_SIDES)
    on_scan(256, False)  # compiles the kernels
    filtered = {side: on_scan(side, False) for side in FILTERED_SIDES if side <= longest}
    lazy = {side: on_scan(side, True) for side in LAZY_SIDES if side <= longest}
    jobs = {
        **{f"`filter --memory {MEMORY}`, {side}³": found for side, found in filtered.items()},
        **{f"Lazy `diffuse` to time 12, {side}³": found for side, found in lazy.items()},
        "10,000³, until its first box is read": measured("-c", PLAN),
    }
    rows = [(name, f"{seconds:.0f} s", f"{peak:.2f} GiB") for name, (seconds, peak) in jobs.items()]
    text = table(("Job", "Time", "Peak resident memory"), rows)
    publish("performance.md", "large", f"{text}\n\nMeasured on: {machine()}.")

    side = max(filtered)
    alone = filtered[side][0] * voxels_with_halos(10_000) / voxels_with_halos(side)
    # The input is read twice, and each round writes 4 bytes that the next one reads with halos.
    traffic = 2e12 + 4e12 * ROUNDS + (4 * ROUNDS - 2) * voxels_with_halos(10_000)
    rows = [
        (count, f"{alone / count / 3600:,.1f} h", f"{traffic * count / alone / 1e9:.2g} GB/s")
        for count in (1, WORKERS)
    ]
    publish("performance.md", "forecast", table(("Workers", "Forecast", "Disk traffic"), rows))
