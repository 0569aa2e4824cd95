"""The command on a 1024³ Zarr and on a tenth of it, under one budget. It needs 17 GB of disk."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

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


def filter_in_budget(side, folder):
    """The peak resident bytes."""
    source, target = folder / "in.zarr", folder / "out.zarr"
    subprocess.run([sys.executable, "-c", MAKE, source, str(side)], check=True)
    flags = "--memory", "2GiB", "--spacing", "1,1,1", "--quiet"
    process = subprocess.Popen(
        [sys.executable, "-m", "napari_coherence", "filter", source, target, *flags]
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("the command failed")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    rows = []
    for side in 475, 1024:
        with tempfile.TemporaryDirectory() as folder:
            peak = filter_in_budget(side, Path(folder))
        rows.append((f"{side}³", f"{peak / 2**30:.2f} GiB"))
    text = table(("uint16 Zarr to OME-Zarr", "Peak resident memory"), rows)
    publish("performance.md", "large", f"{text}\n\nMeasured on: {machine()}.")
