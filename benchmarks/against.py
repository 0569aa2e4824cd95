"""This checkout against a commit, taking turns: `python -m benchmarks.against COMMIT`."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from .large import make_scan
from .report import DOCS, table
from .timing import best, volume

REPEATS = 3
IN_MEMORY = """
import sys, timeit, numpy, napari_coherence as nc
image = numpy.load(sys.argv[1])
print(min(timeit.repeat(lambda: nc.diffuse(image, time=4, sigma=1, rho=4), number=1, repeat=15)))
"""


def python(source, *arguments):
    environment = os.environ | {"PYTHONPATH": str(source)}
    return subprocess.check_output([sys.executable, *map(str, arguments)], env=environment)


def command(source, name, folder):
    paths = folder / "in.zarr", folder / "out.ome.zarr"
    python(source, "-m", "napari_coherence", name, *paths, "--spacing", "1,1,1", "--quiet")
    paths[1].rename(tempfile.mkdtemp(dir=folder))  # deleting it is not part of the time


def compare(commit, folder):
    archive = ["git", "archive", "--output", folder / "src.tar", commit, "src"]
    subprocess.run(archive, cwd=DOCS.parent, check=True)
    shutil.unpack_archive(folder / "src.tar", folder)
    sources = folder / "src", DOCS.parent / "src"
    np.save(folder / "image.npy", volume())
    make_scan(folder / "in.zarr", 512)
    turns = [
        [float(python(source, "-c", IN_MEMORY, folder / "image.npy")) for source in sources]
        for _ in range(REPEATS)
    ]
    yield "`diffuse`, 160³", *np.min(turns, axis=0)
    for name in "filter", "orient":
        runs = [partial(command, source, name, folder) for source in sources]
        yield f"`{name}`, 512³", *best(*runs, repeats=REPEATS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            (name, f"{then:.3g} s", f"{now:.3g} s", f"{then / now:.2f}")
            for name, then, now in compare(sys.argv[1], Path(folder))
        ]
    print(table(("Job", sys.argv[1], "Now", "Times as fast"), rows))
