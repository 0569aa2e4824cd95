"""Writes the figures in docs/accuracy.md on networks, and on the mean length of fibres."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import tifffile
from scipy.spatial import KDTree
from skimage.morphology import skeletonize

import napari_coherence as nc
from napari_coherence.tracing.lines import length_of, points_at

from .phantoms import PUBLIC_DATA
from .report import machine, publish, table
from .rods import rods
from .segmenting import AXON_SPACING, AXONS
from .trees import errors, imaged, tree, tubes

SEEDS = range(70_000, 70_006)  # these took no part in tuning
SIZES = {2: (360, 360), 3: (144, 144, 192)}
COARSE = (3, 1, 1)
TREES = {
    "usual": {},
    "voxels 3×1×1": {"spacing": COARSE},
    "noise 0.02": {"noise": 0.02},
    "noise 0.2": {"noise": 0.2},
    "noise 0.3": {"noise": 0.3},
    "blur 1.2": {"blur": 1.2},
    "dark": {"contrast": -700},
    "a mask": {"is_mask": True},
    "a mask of every third slice": {"is_mask": True, "spacing": COARSE},
    "2-D": {"ndim": 2},
}


def tree_trial(truth, spacing=None, contrast=1, is_mask=False, seed=0, **imaging):
    """The network, and the errors in the length and the diameter of each true segment."""
    sides = np.array(spacing or 1)
    if is_mask:
        image = tubes(truth.ends, truth.diameters, truth.size)[:: sides.max()] > 0.5
    else:
        image = 3000 + contrast * truth.image(spacing, seed=seed, **imaging)
    found = nc.trace(image, spacing=spacing, branches=True)
    lines = [line * sides + (0 if is_mask else (sides - 1) / 2) for line in found.points]
    return found, *errors(lines, found.table.diameter, truth)


def trees():
    rows = []
    for name, settings in TREES.items():
        settings, parts, right, totals = dict(settings), [], 0, []
        size = SIZES[settings.pop("ndim", 3)]
        for seed in SEEDS:
            truth = tree(seed, size)
            found, *both = tree_trial(truth, seed=seed, **settings)
            right += (len(found), len(found.junctions)) == (len(truth.ends), len(truth.junctions))
            totals.append(found.summary.total_length / truth.lengths.sum() - 1)
            parts.append(np.abs(both))
        both = np.concatenate(parts, axis=1)
        cells = [f"{np.mean(each < 0.1):.0%} ({np.median(each):.0%})" for each in both]
        rows.append((name, f"{right} of {len(SEEDS)}", f"{max(totals, key=abs):+z.1%}", *cells))
        print(*rows[-1], flush=True)
    header = "Trees", "Counts right", "Total length, worst", "Lengths", "Diameters"
    publish("accuracy.md", "trees", table(header, rows))


def labelled(name):
    """An image, its spacing, and the links of its true centre lines in voxel indices."""
    folder = PUBLIC_DATA / "truth"
    image = tifffile.imread(folder / f"{name}.tif")
    if name in AXONS:
        links = pd.read_csv(folder / f"{name}_truth.csv").to_numpy().reshape(-1, 2, 3)
        return image, AXON_SPACING, links
    on = np.pad(skeletonize(tifffile.imread(folder / f"{name}_truth.tif") > 0), 1)
    links = []
    for step in (0, 1), (1, 0), (1, 1), (1, -1):
        is_linked = on & np.roll(on, np.negative(step), (0, 1))
        if all(step):  # a diagonal is needless where a corner joins its ends
            is_linked &= ~np.roll(on, -1, 0) & ~np.roll(on, -step[1], 1)
        links += [[at, at + step] for at in np.argwhere(is_linked) - 1]
    return image, (1, 1), np.array(links, float)


def agreement(lines, truths, spacing, shape):
    """F1 by length, within 3 pixels in 2-D and 4 in 3-D; and the length over the true one."""

    def cloud(lines):
        parts = []
        for line in lines:
            length = length_of(line := np.multiply(line, spacing))
            count = int(2 * length) + 1
            points = points_at(line, (np.arange(count) + 0.5) * length / count)
            parts.append(np.c_[points, np.full(count, length / count)])
        rows = np.concatenate(parts)
        places = rows[:, :-1] / spacing
        rows = rows[np.all((places >= 0) & (places <= np.subtract(shape, 1)), axis=1)]
        return rows[:, :-1], rows[:, -1]

    def share(own, others):
        return own[1] @ (KDTree(others[0]).query(own[0])[0] <= len(shape) + 1) / own[1].sum()

    found, true = cloud(lines), cloud(truths)
    return 2 / (1 / share(found, true) + 1 / share(true, found)), found[1].sum() / true[1].sum()


def real_scores(name, branches):
    image, spacing, truths = labelled(name)
    found = nc.trace(image, spacing=spacing, branches=branches)
    return agreement(found.points, truths, spacing, image.shape)


def real():
    if PUBLIC_DATA.is_dir():
        rows = [
            (name, *("{:.2f}, {:.2f}".format(*real_scores(name, way)) for way in (False, True)))
            for name in (*AXONS, "collagen")
        ]
        publish("accuracy.md", "real", table(("Image", "Single fibres", "`branches=True`"), rows))


def scattered(seed, mean, shape, spread=(1, 1, 1), fraction=0.04, radius=2):
    """Rods whose lengths have a gamma distribution of shape 4, all through and around an image."""
    rng, m, margin = np.random.default_rng(seed), len(shape), 2 * mean
    section = np.pi * radius**2 if m == 3 else 2 * radius
    count = int(fraction * np.prod(np.add(shape, 2 * margin)) / section / mean)
    steps = rng.normal(0, spread[-m:], (count, m))
    steps *= (rng.gamma(4, mean / 4, count) / np.linalg.norm(steps, axis=1))[:, None]
    starts = rng.uniform(-margin, np.add(shape, margin), (count, m)) - steps / 2
    # A piece at a time, as the box around a whole rod is large.
    shares = np.linspace(0, 1, 9)[:, None, None]
    links = np.stack([starts + shares[:-1] * steps, starts + shares[1:] * steps], 2).reshape(
        -1, 2, m
    )
    is_near = (links.max(axis=1) > -radius) & (links.min(axis=1) < np.add(shape, radius))
    links = links[is_near.all(axis=1)]
    return imaged(tubes(links, [2 * radius] * len(links), shape), seed=seed)


def lengths():
    rows = []
    cases = [(30, 128, (1, 1, 1)), (70, 128, (1, 1, 1)), (70, 96, (0.15, 1, 1))]
    for mean, side, spread in *cases, (70, 128, (0.1, 0.1, 1)):
        images = (scattered(seed, mean, (side,) * 3, spread) for seed in SEEDS[:3])
        found = pd.DataFrame([nc.trace(image).summary for image in images])
        tip = 4  # the round ends add a diameter
        truths = {"visible_mean_length": mean + tip, "mean_length": mean + tip}
        truths["weighted_mean_length"] = mean + tip + mean**2 / 4 / (mean + tip)
        cells = [" ".join(f"{e:+z.0%}" for e in found[k] / v - 1) for k, v in truths.items()]
        kind = {1: "aligned", 2: "planar", 3: "random"}[spread.count(1)]
        rows.append((f"{kind}, {mean + tip} long, in {side}³", *cells))
        print(*rows[-1], flush=True)
    header = "Rods", "`visible_mean_length`", "`mean_length`", "`weighted_mean_length`"
    publish("accuracy.md", "lengths", table(header, rows))


def speed():
    image, seconds = rods(seed=SEEDS[0], shape=(256,) * 3).image, []
    for branches in True, False:
        nc.trace(image[:32, :32, :32], branches=branches)  # loads the kernels
        start = time.perf_counter()
        found = nc.trace(image, branches=branches)
        seconds.append((time.perf_counter() - start, len(found)))
    (ours, segments), (single, _) = seconds
    text = (
        f"A 256³ volume of rods that fill 10% takes {ours:.0f} s as a network of {segments:,} "
        f"segments, and {single:.0f} s as single fibres ({machine()})."
    )
    publish("performance.md", "network-speed", text)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in trees, real, lengths, speed:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
