"""This checkout against a commit, taking turns: `python -m benchmarks.against COMMIT [JOB…]`."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from . import phantoms
from .large import make_scan
from .report import DOCS, table
from .timing import best, volume

REPEATS = 3
IN_MEMORY = """
import sys, timeit, warnings, numpy, napari_coherence as nc
warnings.simplefilter("ignore")
image, call = numpy.load(sys.argv[1]), sys.argv[2]
print(min(timeit.repeat(call, number=1, repeat=int(sys.argv[3]), globals=globals())))
"""


def python(source, *arguments):
    environment = os.environ | {"PYTHONPATH": str(source)}
    return subprocess.check_output([sys.executable, *map(str, arguments)], env=environment)


def in_memory(sources, folder, image, call, repeats):
    np.save(folder / "image.npy", image)
    arguments = "-c", IN_MEMORY, folder / "image.npy", call, repeats
    turns = [[float(python(source, *arguments)) for source in sources] for _ in range(2)]
    return np.min(turns, axis=0)


def command(source, folder, name, *flags):
    paths = folder / "in.zarr", folder / "out.ome.zarr"
    python(source, "-m", "napari_coherence", name, *paths, "--spacing", "1,1,1", "--quiet", *flags)
    paths[1].rename(tempfile.mkdtemp(dir=folder))  # deleting it is not part of the time


def published(sources, folder):
    call = "nc.diffuse(image, time=4, sigma=1, rho=4)"
    yield "`diffuse`, 160³", *in_memory(sources, folder, volume(), call, 15)
    make_scan(folder / "in.zarr", 512)
    for name in "filter", "orient":
        runs = [partial(command, source, folder, name) for source in sources]
        yield f"`{name}`, 512³", *best(*runs, repeats=REPEATS)


def presets(sources, folder):
    images = {"tubes": volume(256)}
    if phantoms.PUBLIC_DATA.is_dir():
        glass = tifffile.imread(phantoms.PUBLIC_DATA / "volumes" / "glass_fibres_uct.tif")
        glass = np.pad(glass, [(0, 256 - n) for n in glass.shape], "symmetric")
        images["glass fibres"] = phantoms.with_noise(glass, glass.std() / 2).astype(np.float32)
    for title, image in images.items():
        for name in "fibers", "sheets", "denoise":
            call = f"nc.diffuse(image, {name!r})"
            yield f"`{name}`, 256³ of {title}", *in_memory(sources, folder, image, call, 2)


def fibers_file(sources, folder):
    make_scan(folder / "in.zarr", 448)
    flags = "--preset", "fibers", "--memory", "2GiB"
    runs = [partial(command, source, folder, "filter", *flags) for source in sources]
    yield f"`filter {' '.join(flags)}`, 448³", *best(*runs, repeats=2)


def compare(commit, jobs):
    for job in jobs:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            archive = ["git", "archive", "--output", folder / "src.tar", commit, "src"]
            subprocess.run(archive, cwd=DOCS.parent, check=True)
            shutil.unpack_archive(folder / "src.tar", folder)
            yield from job((folder / "src", DOCS.parent / "src"), folder)


if __name__ == "__main__":
    jobs = [
        j
        for j in (published, presets, fibers_file)
        if j.__name__ in sys.argv[2:] or not sys.argv[2:]
    ]
    rows = [
        (name, f"{then:.3g} s", f"{now:.3g} s", f"{then / now:.2f}")
        for name, then, now in compare(sys.argv[1], jobs)
    ]
    print(table(("Job", sys.argv[1], "Now", "Times as fast"), rows))
