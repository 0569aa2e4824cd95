"""Us and the peers on the same arrays, in one run. Run it with nothing else running."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import dask.array as da
import numpy as np
from matplotlib.figure import Figure

import napari_coherence as nc
from napari_coherence.diffusion.presets import FORMER_PRESETS, PRESETS
from napari_coherence.execution.budget import budget

from . import peers, stages
from .report import DOCS, machine, publish, table
from .timing import SCALES, SIDE, a_voxel, best, threads, volume

RUNS = 5  # for us and for each peer
LARGE = 512
PRESETS_SIDE = 128  # BM4D takes minutes even there
diffuse = partial(nc.diffuse, time=4, **SCALES)
LIKE_ITK = {"model": "itk-cced", "scheme": "lbr", "update_every": 1, "threshold": 0.02}


def orient(image):
    found = nc.orientation(image, **SCALES)
    return found.eigenvalues, found.direction


# What we run, the peer's name, its environment and task.
RACES = [
    ("`diffuse`, like for like", partial(diffuse, **LIKE_ITK), "ITK cCED", "itk", "itk_cced"),
    ("`diffuse`", diffuse, "ITK cCED", "itk", "itk_cced"),
    ("`diffuse`", diffuse, "DIPlib CED", "diplib", "diplib_ced"),
    ("`orientation`", orient, "structure-tensor", "structure-tensor", "structure_tensor"),
    ("`orientation`", orient, "DIPlib", "diplib", "diplib_orientation"),
    ("`orientation`", orient, "OrientationPy", "orientationpy", "orientationpy"),
]


def tuning():
    rows = []
    for side in 64, 128, 256:
        runs = [
            partial(nc.diffuse, volume(side), r) for r in (FORMER_PRESETS["denoise"], "denoise")
        ]
        settled = partial(nc.diffuse, volume(side), nc.settle(volume(side), "denoise"))
        fixed, tuned, again = best(*runs, settled, repeats=3)
        times = (f"{seconds:.2f} s" for seconds in (tuned, again, fixed))
        rows.append((f"{side}³", *times, f"{tuned / fixed:.1f}"))
    header = (
        "Volume",
        "`denoise`",
        "Its settled recipe",
        "Fixed rules",
        "`denoise` over fixed rules",
    )
    publish("performance.md", "tuning", table(header, rows))


def measuring():
    image, rows = volume(), []
    for side in None, 80, 40, 20:
        cells = None if side is None else np.indices(image.shape) // side
        labels = None if side is None else 1 + np.ravel_multi_index(cells, [SIDE // side] * 3)
        (seconds,) = best(partial(nc.measure, image, labels), repeats=3)
        rows.append(("none" if side is None else labels.max(), a_voxel(seconds)))
    publish("performance.md", "measuring", table(("Labels", "ns per voxel"), rows))


def race():
    rows, bars, theirs, versions = [], {}, {}, {}
    image = volume()
    for ours, function, name, peer, task in RACES:
        function(image[:16, :16, :16])  # as the peers warm up
        try:
            if task not in theirs:
                theirs[task], _ = peers.run(peer, task, image, repeats=RUNS)
        except peers.Missing as reason:
            rows.append((ours, "", name, f"missing: {reason}", ""))
            continue
        versions[peer] = peers.versions(peer)
        (seconds,) = best(partial(function, image), repeats=RUNS)
        ratio = bars[f"{ours.replace('`', '')} against {name}"] = theirs[task] / seconds
        rows.append((ours, a_voxel(seconds), name, a_voxel(theirs[task]), f"**{ratio:.0f}×**"))
    header = "napari-coherence", "ns per voxel", "Peer", "ns per voxel", "Speed-up"
    method = (
        f"The best of {RUNS} runs each, on {machine()}.\nPeers: {', '.join(versions.values())}."
    )
    publish("performance.md", "peers", f"{table(header, rows)}\n\n{method}")

    figure = Figure((7.5, 2.8), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(bars), list(bars.values()), color="#3b6fb6"), fmt=" %.0f×")
    axes.set(xscale="log", xlim=(1, 1000), xlabel="times as fast")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=100)


def presets():
    image, names = volume(PRESETS_SIDE), (None, *PRESETS)
    ours = best(*(partial(nc.diffuse, image, name) for name in names), repeats=RUNS)
    itk, bm4d = (
        peers.run(peer, task, image, noise=0.25)[0]
        for peer, task in [("itk", "itk_cced"), ("bm4d", "bm4d")]
    )
    rows = [
        (
            f"`{name}`" if name else "published CED",
            f"{s:.2f} s",
            f"{itk / s:.0f}×",
            f"{bm4d / s:.0f}×",
        )
        for name, s in zip(names, ours, strict=True)
    ]
    header = "Filter", "Time", f"Ahead of ITK cCED, {itk:.1f} s", f"Ahead of BM4D, {bm4d:.0f} s"
    publish("performance.md", "presets", f"{table(header, rows)}\n\nMeasured on: {machine()}.")


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def start_up():
    """Seconds for a new process to give a small result: with nothing compiled, and after that."""
    code = "import numpy, napari_coherence as nc; nc.diffuse(numpy.random.rand(32, 32, 32))"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        run = partial(subprocess.run, [sys.executable, "-c", code], env=environment, check=True)
        return best(run, repeats=1) + best(run, repeats=3)


def scaling():
    image, large = volume(), volume(LARGE)

    def alone():
        with threads(1):
            diffuse(image)

    lsas = partial(diffuse, image, scheme="lsas", step=0.5)
    one, aos, cells = best(alone, partial(diffuse, image), lsas, repeats=40)
    lazy = da.from_array(large, 128, name=False)
    calls = round(large.size / image.size)  # as many voxels, so that slow spells weigh the same
    many, in_memory, graph = best(
        lambda: [diffuse(image).shape for _ in range(calls)],
        partial(diffuse, large),
        lambda: diffuse(lazy).compute(),
        repeats=3,
    )
    cold, warm = start_up()
    per_voxel = {
        scheme: peak_bytes(partial(diffuse, image, scheme=scheme)) / image.size
        for scheme in ("aos", "lsas", "lbr")
    }
    beyond = (peak_bytes(partial(diffuse, large)) - large.nbytes) / 2**30
    rows = [
        (f"{os.cpu_count()} threads against one", f"{one / aos:.2f} times as fast"),
        ("`lsas` against `aos`, both at step 0.5", f"{cells / aos:.2f} times the time"),
        (
            "512³ against 160³, per voxel",
            f"{in_memory / large.size / (many / calls / image.size):.2f} times the time",
        ),
        ("Dask (chunks of 128³) against NumPy, 512³", f"{graph / in_memory:.2f} times the time"),
        (
            "Memory in one block, result included",
            ", ".join(f"`{k}` {v:.0f}" for k, v in per_voxel.items()) + " bytes per voxel",
        ),
        (
            "Memory at 512³ besides input and result",
            f"{beyond:.2f} GiB of a budget of {budget(None, False) / 2**30:.2f}",
        ),
        ("First call ever, with compilation", f"{cold:.1f} s"),
        ("Import and a first 32³ result in a later process", f"{warm:.2f} s"),
    ]
    publish("performance.md", "scaling", table(("Measure", "Result"), rows))


if __name__ == "__main__":
    parts = {"presets": presets, "race": race, "stages": stages.main, "scaling": scaling}
    parts |= {"measuring": measuring, "tuning": tuning}
    for part in sys.argv[1:] or parts:
        parts[part]()
