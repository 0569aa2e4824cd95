"""How many fibres `trace` follows from end to end, and how long it takes."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from napari_coherence.core.progress import Progress
from napari_coherence.execution import TimeSeries
from napari_coherence.tracing.run import trace_series
from napari_coherence.volume import from_array

from .report import machine, publish, table
from .rods import KINDS, rods

PAGE = "accuracy.md"
SEEDS = 101, 102, 103


class Score(NamedTuple):
    traced: float  # the share of true fibres that one line follows from end to end
    excess: float  # lines that are too many, as a share of the true fibres
    missed: list  # the numbers of the other true fibres


def dense(line, step=0.25):
    """A line's points at even distances."""
    along = np.cumsum([0, *np.linalg.norm(np.diff(line, axis=0), axis=1)])
    places = np.linspace(0, along[-1], int(along[-1] / step) + 2)
    return np.column_stack([np.interp(places, along, column) for column in np.transpose(line)])


def score(lines, truths, radius):
    """Compare traced centre lines with true ones, both in finest voxel sides.

    A fibre is traced if a line of its own is within one radius of 90% of it, and it of 90% of that
    line. For short fibres the slack is one diameter. Stubs under three diameters, which the
    border cuts off, need not be traced.
    """
    lines, truths = [dense(line) for line in lines], [dense(line) for line in truths]
    wanted = [k for k, truth in enumerate(truths) if len(truth) / 4 >= 6 * radius]
    if not lines:
        return Score(0.0, -1.0, wanted)
    trees = [KDTree(line) for line in lines]
    everything = KDTree(np.concatenate(lines))
    owner = np.repeat(np.arange(len(lines)), [len(line) for line in lines])

    def covers(tree, points):
        distances = tree.query(points)[0]
        return np.sum(distances > radius) <= max(0.1 * len(points), 8 * radius), distances.mean()

    matches = []
    for k in wanted:
        near = everything.query_ball_point(truths[k][len(truths[k]) // 2], 2 * radius)
        for n in set(owner[near]):
            fits, distance = covers(trees[n], truths[k])
            if fits and covers(KDTree(truths[k]), lines[n])[0]:
                matches.append((distance, k, n))
    found = {}
    for _, k, n in sorted(matches):
        if k not in found and n not in found.values():
            found[k] = n
    missed = [k for k in wanted if k not in found]
    return Score(len(found) / len(wanted), len(lines) / len(truths) - 1, missed)


def wavy(radius=2.0, fraction=0.1, seed=0, shape=(96, 96, 96), bend=30.0, noise=0.1):
    """Curved fibres whose radius of curvature is about `bend`: the image and the centre lines."""
    rng, m = np.random.default_rng(seed), len(shape)
    cover, lines = np.zeros(shape, np.float32), []
    while np.mean(cover > 0.5) < fraction:
        turns = ndimage.gaussian_filter1d(rng.normal(size=(1200, m)), 20, axis=0, mode="wrap")
        turns *= 0.5 / bend / turns.std() / np.sqrt(m - 1)
        heading, steps = rng.normal(size=m), []
        for turn in turns[: 4 * max(shape)]:
            heading = (heading + turn) / np.linalg.norm(heading + turn)
            steps.append(heading / 2)
        line = np.cumsum(steps, axis=0)
        middle = len(line) // 2
        line += rng.uniform(0, 1, m) * shape - 0.5 - line[middle]
        outside = np.flatnonzero(np.any((line < -0.5) | (line > np.subtract(shape, 0.5)), axis=1))
        start = outside[outside < middle].max(initial=-1) + 1
        stop = outside[outside > middle].min(initial=len(line))
        if stop - start < 2:
            continue
        lines.append(line[start:stop])
        drawn = line[max(start - int(4 * radius), 0) : stop + int(4 * radius)]
        reach = int(radius) + 2
        around = np.argwhere(np.ones((2 * reach + 1,) * m)) - reach
        voxels = (np.rint(drawn[::2]).astype(int)[:, None] + around).reshape(-1, m)
        voxels = voxels[np.all((voxels >= 0) & (voxels < shape), axis=1)]
        flat = np.unique(np.ravel_multi_index(voxels.T, shape))
        distance = KDTree(drawn).query(np.transpose(np.unravel_index(flat, shape)))[0]
        cover.flat[flat] = np.maximum(cover.flat[flat], np.clip(radius + 0.5 - distance, 0, 1))
    image = ndimage.gaussian_filter(cover, 0.7) + rng.normal(0, noise, shape).astype(np.float32)
    return image, lines


def stained(shape, seed=0, spacing=None, blur=1.3, photons=60, uneven=0.35, haze=0.15, **curves):
    """Curved fibres as a light microscope shows them: the image and the centre lines.

    Their brightness varies by `uneven`, on a log scale, both between them and along each. They lie
    in a mottled `haze`, and have photon noise. `blur` has the standard deviation along each axis.
    """
    rng, m = np.random.default_rng(seed), len(shape)
    settings = {"fraction": 0.08 if m == 2 else 0.008, "bend": 25} | curves
    lines, dye = wavy(seed=seed, shape=shape, **settings)[1], np.zeros(shape)
    for line in lines:
        along = ndimage.gaussian_filter1d(rng.normal(size=len(line)), 8) * 5.3
        voxels = np.clip(np.rint(line), 0, np.subtract(shape, 1)).astype(int)
        np.add.at(dye, tuple(voxels.T), np.exp(uneven * (rng.normal() + along)))
    image = ndimage.gaussian_filter(dye, blur)
    image /= np.median(image[dye > 0])
    mottle = ndimage.gaussian_filter(rng.normal(size=shape), 1.5 * np.asarray(blur))
    glow = ndimage.gaussian_filter(image, 5 * np.asarray(blur))
    image += haze * (0.3 + glow / glow[dye > 0].mean()) * np.exp(0.4 * mottle / mottle.std())
    sides = spacing or (1,) * m
    image = image[tuple(slice(side // 2, None, side) for side in sides)]
    return rng.poisson(photons * image).astype(np.float32), lines


def by_length(lines, truths, within=3):
    """The F1 score of the length that lies `within` reach, and the length over the true one."""
    if not len(lines):
        return 0.0, 0.0
    found, true = (np.concatenate([dense(line) for line in each]) for each in (lines, truths))
    precision = np.mean(KDTree(true).query(found)[0] <= within)
    recall = np.mean(KDTree(found).query(true)[0] <= within)
    return 2 * precision * recall / max(precision + recall, 1e-9), len(found) / len(true)


def straight(*args, **settings):
    """`rods`, in the form that `wavy` has."""
    return rods(*args, **settings)[:2]


def dark(**settings):
    image, truths = straight(**settings)
    return 3000 - 700 * image, truths


def cases():
    """Each case's name, phantom, and what the tracing must know of it."""
    for kind in KINDS:
        yield f"{kind}, spanning", partial(straight, kind), {}
        yield f"{kind}, 40 long", partial(straight, kind, length=40), {}
    yield "parallel within 4°, spanning", partial(straight, "crossing", share=0), {}
    yield "parallel within 4°, 40 long", partial(straight, "crossing", share=0, length=40), {}
    yield "curved, bend radius 30", wavy, {}
    yield "curved, bend radius 15", partial(wavy, bend=15), {}
    yield "radius 1.5", partial(straight, radius=1.5), {"radius": 1.5}
    short = partial(straight, "aligned", 1.5, length=30)
    yield "radius 1.5, aligned, 30 long", short, {"radius": 1.5}
    yield "radius 4", partial(straight, radius=4, shape=(128,) * 3), {"radius": 4}
    yield "radius 6", partial(straight, radius=6, shape=(160,) * 3), {"radius": 6}
    yield "dark", dark, {}
    yield "half of them at 60% brightness", partial(straight, faint=0.6), {}
    yield "noise 0.3", partial(straight, noise=0.3), {}
    yield "voxels 2×1×1", partial(straight, spacing=(2, 1, 1)), {"spacing": (2, 1, 1)}
    yield "random, in blocks", straight, {"memory": 20 * 2**20}
    flat = {"shape": (512, 512)}
    yield "2-D, random, spanning", partial(straight, **flat), {}
    yield "2-D, random, 60 long", partial(straight, length=60, **flat), {}
    yield "2-D, crossing at 45°", partial(straight, "crossing", angle=45, **flat), {}
    yield "2-D, curved, bend radius 40", partial(wavy, bend=40, **flat), {}


def run(image, truths, radius=2, spacing=None, memory=None):
    """The fibres of a phantom, and their score."""
    fibers = trace_series(TimeSeries(from_array(image, spacing), memory=memory), Progress())
    sides = np.array(spacing or 1)
    return fibers, score([line * sides + (sides - 1) / 2 for line in fibers.points], truths, radius)


def accuracy():
    rows = []
    for name, phantom, settings in cases():
        found = [run(*phantom(seed=seed), **settings) for seed in SEEDS]
        traced = [each.traced for _, each in found]
        excess = np.mean([each.excess for _, each in found])
        diameter = np.mean([fibers.table.diameter.median() for fibers, _ in found])
        error = diameter / (2 * settings.get("radius", 2)) - 1
        figures = (
            f"{np.mean(traced):.0%}",
            f"{min(traced):.0%}",
            f"{excess:+z.0%}",
            f"{error:+z.0%}",
        )
        rows.append((name, *figures))
        print(*rows[-1], flush=True)
    header = "Fibres", "Traced", "Worst seed", "Error in count", "Error in diameter"
    publish(PAGE, "fibers", table(header, rows))


def microscopes():
    """Each case's name, and the settings of its `stained` fibres."""
    stack, flat = {"shape": (96, 96, 96)}, {"shape": (384, 384)}
    yield "the same blur along all axes", stack | {"blur": 1.4}
    yield "twice the blur along z", stack | {"blur": (2.8, 1.4, 1.4)}
    confocal = stack | {"blur": (4.2, 1.4, 1.4), "spacing": (3, 1, 1)}
    yield "three times the blur along z, voxels 3×1×1", confocal
    yield "the same, with 20 photons", confocal | {"photons": 20}
    yield "2-D", flat
    yield "2-D, with 12 photons", flat | {"photons": 12}
    yield "2-D, brightness varies by 80%", flat | {"uneven": 0.6}
    yield "2-D, haze of 35%", flat | {"haze": 0.35}


def run_stained(image, truths, spacing=None, memory=None, blur="auto"):
    """The fibres of a `stained` phantom, their F1 score and their length over the true one."""
    series = TimeSeries(from_array(image, spacing), memory=memory, blur=blur)
    fibers, sides = trace_series(series, Progress()), np.array(spacing or 1)
    return fibers, *by_length([line * sides + sides // 2 for line in fibers.points], truths)


def light_microscopy():
    rows = []
    for name, settings in microscopes():
        phantoms = (stained(seed=seed, **settings) for seed in SEEDS)
        found = [run_stained(*each, settings.get("spacing"))[1:] for each in phantoms]
        scores, lengths = np.transpose(found)
        rows.append((name, f"{scores.mean():.2f}", f"{lengths.min():.2f} to {lengths.max():.2f}"))
        print(*rows[-1], flush=True)
    publish(PAGE, "stained", table(("Image", "F1", "Length over the true one"), rows))


def speed():
    run(*straight(shape=(32,) * 3))  # compiles the kernels
    image, truths = straight(seed=SEEDS[0], shape=(256,) * 3)
    start = time.perf_counter()
    fibers = trace_series(TimeSeries(from_array(image)), Progress())
    seconds = time.perf_counter() - start
    text = (
        f"A 256³ volume with {len(truths)} random rods takes {seconds:.0f} s, and "
        f"{score(fibers.points, truths, 2).traced:.0%} of them are traced ({machine()})."
    )
    publish("performance.md", "fiber-speed", text)


if __name__ == "__main__":
    accuracy()
    light_microscopy()
    speed()
