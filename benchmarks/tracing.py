"""How many fibres `trace` follows from end to end, and how long it takes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree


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
