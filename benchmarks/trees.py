"""Trees of round tubes whose segments, and so whose junctions, are known."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from napari_coherence.tracing.lines import length_of, points_at

from .rods import _gap

_ATTEMPTS = 60
_LENGTH = 1.5  # of a segment at the least, in diameters of its parent


class Tree(NamedTuple):
    """Straight segments. Lengths are in finest voxel sides, from the first voxel's centre."""

    ends: np.ndarray  # (segments, 2, m)
    diameters: np.ndarray
    junctions: np.ndarray  # (junctions, m)
    size: tuple[int, ...]

    @property
    def lengths(self):
        return np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=1)

    def image(self, spacing=None, noise=0.1, blur=0.7, seed=0):
        """Of brightness 1. With a `spacing` of whole numbers, it is averaged down by those."""
        return imaged(tubes(self.ends, self.diameters, self.size), spacing, noise, blur, seed)


def tree(seed=0, size=(192, 192, 192), thickest=30.0, thinnest=3.0):
    """A trunk that enters at the last axis' border, and forks until the twigs are the thinnest.

    Each fork has a thick and a thin arm, 60° to 110° apart. Segments that do not meet keep six
    voxels apart.
    """
    rng, m = np.random.default_rng(seed), len(size)
    start = np.r_[np.multiply(size[:-1], rng.uniform(0.45, 0.55, m - 1)), -0.5]
    heading = _unit(np.r_[rng.normal(0, 0.1, m - 1), 1])
    ends, diameters, junctions = [[start, start + _LENGTH * thickest * heading]], [thickest], []
    for index in range(10_000):
        if index == len(ends):
            break
        if diameters[index] > 1.2 * thinnest:
            forks = (_fork(rng, ends[index], diameters[index], thinnest) for _ in range(_ATTEMPTS))
            fitting = (arms for arms in forks if _fits(arms, index, ends, diameters, size))
            if arms := next(fitting, None):
                junctions.append(ends[index][1])
                ends += [line for line, _ in arms]
                diameters += [diameter for _, diameter in arms]
    return Tree(np.array(ends), np.array(diameters), np.reshape(junctions, (-1, m)), tuple(size))


def _fork(rng, parent, diameter, thinnest):
    heading = _unit(parent[1] - parent[0])
    aside = rng.normal(size=len(heading))
    aside = _unit(aside - (aside @ heading) * heading)
    arms = []
    for shares, angles in ((0.65, 0.85), (15, 40)), ((0.1, 0.7), (-70, -45)):
        own, angle = (
            max(diameter * rng.uniform(*shares), thinnest),
            np.radians(rng.uniform(*angles)),
        )
        length = max(_LENGTH * diameter, 20) * rng.uniform(1, 1.3)
        step = length * (np.cos(angle) * heading + np.sin(angle) * aside)
        arms.append(([parent[1], parent[1] + step], own))
    return arms


def _fits(arms, parent, ends, diameters, size):
    for line, diameter in arms:
        margin = diameter / 2 + 4
        if np.any(line[1] < margin) or np.any(line[1] > np.subtract(size, margin)):
            return False
        for index, (other, width) in enumerate(zip(ends, diameters, strict=True)):
            if index != parent and _gap(line, np.array([other])) < (diameter + width) / 2 + 6:
                return False
    return True


def _unit(vector):
    return vector / np.linalg.norm(vector)


def tubes(ends, diameters, size):
    """The share of each voxel that tubes with round ends cover."""
    cover = np.zeros(size, np.float32)
    for (start, stop), diameter in zip(np.asarray(ends, float), diameters, strict=True):
        low = np.maximum(np.minimum(start, stop) - diameter / 2 - 1, 0).astype(int)
        high = np.minimum(np.maximum(start, stop) + diameter / 2 + 3, size).astype(int)
        box, span = tuple(map(slice, low, high)), stop - start
        offsets = np.moveaxis(np.mgrid[box], 0, -1) - start
        along = np.clip(offsets @ span / (span @ span), 0, 1)
        across = np.linalg.norm(offsets - along[..., None] * span, axis=-1)
        cover[box] = np.maximum(cover[box], np.clip(diameter / 2 + 0.5 - across, 0, 1))
    return cover


def imaged(cover, spacing=None, noise=0.1, blur=0.7, seed=0):
    image = ndimage.gaussian_filter(cover, blur)
    if spacing is not None:
        split = [n for side, f in zip(image.shape, spacing, strict=True) for n in (side // f, f)]
        image = image.reshape(split).mean(axis=tuple(range(1, 2 * image.ndim, 2)))
    return image + np.random.default_rng(seed).normal(0, noise, image.shape).astype(np.float32)


def errors(lines, diameters, truth):
    """For each true segment, the relative errors in length and diameter of the nearest line."""
    middles = [points_at(line, np.array([length_of(line) / 2]))[0] for line in lines]
    nearest = cdist(truth.ends.mean(axis=1), middles).argmin(axis=1)
    lengths = np.array([length_of(lines[k]) for k in nearest])
    return lengths / truth.lengths - 1, np.asarray(diameters)[nearest] / truth.diameters - 1
