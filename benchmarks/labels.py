"""`measure` with many labels and on thin stacks, against a commit.

`python -m benchmarks.labels COMMIT [speed] [thin] [accuracy]`; the first two by default.
"""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .cells import cells, cubes, voronoi
from .report import DOCS, machine, table
from .timing import volume

MEASURE = """
import pickle, sys, time, warnings, napari_coherence as nc
warnings.simplefilter("ignore")
image, labels, settings, repeats = pickle.load(open(sys.argv[1], "rb"))
corner = (slice(48),) * image.ndim
nc.measure(image[corner], None if labels is None else labels[corner], **settings)
seconds = []
for _ in range(repeats):
    start = time.perf_counter()
    found = nc.measure(image, labels, **settings)
    seconds.append(time.perf_counter() - start)
pickle.dump((min(seconds), found.to_dict("list")), open(sys.argv[1], "wb"))
"""


def measured(source, image, labels, settings=None, repeats=1):
    """The best seconds and the table's columns, from a process that imports from `source`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case"
        path.write_bytes(pickle.dumps((image, labels, settings or {}, repeats)))
        environment = os.environ | {"PYTHONPATH": str(source)}
        subprocess.run([sys.executable, "-c", MEASURE, path], env=environment, check=True)
        seconds, columns = pickle.loads(path.read_bytes())
    return seconds, {name: np.array(values) for name, values in columns.items()}


def speed(sources):
    tubes, given = volume()[:128, :128, :128].copy(), {"sigma": 1, "rho": 2, "material": "bright"}
    cases = {
        "1,000 cubes on 128³": (tubes, cubes(tubes.shape, 12.8), {}, 3),
        "the same with σ, ρ and the material given": (tubes, cubes(tubes.shape, 12.8), given, 2),
        "4,096 cubes on 128³": (tubes, cubes(tubes.shape, 8)),
        "1,000 cells on 128³": cells(voronoi(tubes.shape, 1000))[:2],
        "5,000 cells on 1536²": cells(voronoi((1536, 1536), 5000))[:2],
    }
    rows = []
    for name, case in cases.items():
        then, now = (measured(source, *case)[0] for source in sources)
        rows.append((name, f"{then:.3g} s", f"{now:.3g} s", f"{then / now:.1f}"))
    return table(("Labels", "Then", "Now", "Times as fast"), rows)


def thin(sources):
    rows = []
    for side, repeats in (512, 3), (2048, 1):
        stack = np.pad(volume()[74:86], [(0, 0), *[(0, side - 160)] * 2], "symmetric")
        labels = None, cubes(stack.shape, 32)
        seconds = [measured(sources[1], stack, each, repeats=repeats)[0] for each in labels]
        rows.append((f"12 × {side}²", *(f"{1e9 * each / stack.size:,.0f}" for each in seconds)))
    return table(("ns per voxel", "No labels", "Labels of 12 × 32²"), rows)


def accuracy(sources):
    """These seeds took no part in tuning."""
    cases = {
        "cubes of 13³": cells(cubes((91,) * 3, 13), 100),
        "cubes of 8³": cells(cubes((56,) * 3, 8), 101),
        "cells": cells(voronoi((96,) * 3, 200, 102), 102),
        "noisy cells": cells(voronoi((96,) * 3, 200, 103), 103, noise=(0.3, 0.9)),
        "cells blurred along z": cells(voronoi((96,) * 3, 80, 104), 104, blur=(2, 0.7, 0.7)),
        "2-D cells": cells(voronoi((640, 640), 400, 105), 105),
        "2-D cells with cytoplasm": cells(voronoi((768, 768), 200, 106, gap=6), 106, cytoplasm=2),
    }
    rows = []
    for name, drawn in cases.items():
        scores = [_scores(drawn, measured(source, *drawn[:2])[1]) for source in sources]
        rows.append((name, *(", ".join(pair) for pair in zip(*scores, strict=True))))
    header = "Degrees off", "Within 10°", "Over 20° unflagged", "Fraction off", "Empty flagged"
    return table(("Then, now", *header), rows)


def _scores(drawn, found):
    own = found["label"] - 1
    directions = np.transpose([found[name] for name in found if name.startswith("direction_")])
    cosines = np.abs(np.sum(directions * drawn.directions[own], axis=1))
    is_full, is_flagged = drawn.fractions[own] > 0.01, found.get("warning", found["is_noise"]) > 0
    degrees = np.degrees(np.arccos(np.minimum(cosines, 1)))[is_full]
    return (
        f"{np.nanmedian(degrees):.1f}",
        f"{np.mean(degrees < 10):.0%}",
        f"{np.mean((degrees > 20) & ~is_flagged[is_full]):.1%}",
        f"{np.mean(np.abs(found['volume_fraction'] - drawn.fractions[own])[is_full]):.3f}",
        f"{np.mean(is_flagged[found['label'] % 10 == 0]):.0%}",
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, thin, accuracy)}
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "src.tar"
        command = ["git", "archive", "--output", archive, sys.argv[1], "src"]
        subprocess.run(command, cwd=DOCS.parent, check=True)
        shutil.unpack_archive(archive, folder)
        print(f"Then is {sys.argv[1]}, on {machine()}.")
        for part in sys.argv[2:] or ("speed", "thin"):
            print(f"\n{parts[part]((Path(folder) / 'src', DOCS.parent / 'src'))}", flush=True)
