"""Straight rods whose centre lines, and so whose orientation tensor, are known."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

KINDS = ("aligned", "planar", "random", "crossing")


class Rods(NamedTuple):
    """An image, and the two `ends` of each rod's part within it, in finest voxel sides."""

    image: np.ndarray
    ends: np.ndarray  # (rods, 2, m)
    family: np.ndarray  # 0 or 1 for each rod
    axes: np.ndarray  # the direction of each family of crossing rods
    fraction: float  # of the volume that the rods fill
    by_volume: (
        np.ndarray
    )  # the mean of ddᵀ over the rods' voxels, which borders and overlaps change

    @property
    def lengths(self):
        return np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=1)

    @property
    def tensor(self):
        """The mean of ddᵀ, weighted by length."""
        spans = self.ends[:, 1] - self.ends[:, 0]
        return (spans.T / self.lengths) @ spans / self.lengths.sum()

    @property
    def mean_axes(self):
        """The mean direction of the rods in each family."""
        spans = self.ends[:, 1] - self.ends[:, 0]
        sums = np.array([spans[self.family == k].sum(axis=0) for k in (0, 1)])
        return sums / np.linalg.norm(sums, axis=1, keepdims=True)

    @property
    def shares(self):
        return np.bincount(self.family, self.lengths, 2) / self.lengths.sum()


def rods(
    kind="random",
    radius=2.0,
    fraction=0.1,
    seed=0,
    shape=(96, 96, 96),
    *,
    length=None,
    overlap=True,
    angle=90.0,
    share=0.5,
    faint=1.0,
    spacing=None,
    noise=0.1,
):
    """Rods of brightness 1, blurred by 0.7 voxels, that fill about `fraction` of `shape`.

    Without a `length` they run from border to border. Without `overlap` they may only touch.
    Crossing families are `angle` degrees apart, and the second has the `share` and is `faint`.
    With a `spacing` of whole numbers, the image is averaged down by those before noise is added.
    """
    rng, m = np.random.default_rng(seed), len(shape)
    turn = Rotation.random(random_state=seed).as_matrix()
    if m == 2:
        turn = Rotation.from_euler("z", rng.uniform(0, np.pi)).as_matrix()[:2, :2]
    axes = np.array(
        [turn[0], np.cos(np.radians(angle)) * turn[0] + np.sin(np.radians(angle)) * turn[1]]
    )
    image, filled = np.zeros(shape, np.float32), np.zeros(shape, bool)
    owners = np.full(shape, -1)
    ends, families, half = [], [], (length or 4 * max(shape)) / 2
    for _ in range(4000):
        family, scatter = int(rng.random() < share), rng.normal(size=m)
        direction = {
            "aligned": turn[0] + 0.2 * scatter,
            "planar": scatter - 0.9 * (scatter @ turn[0]) * turn[0],
            "random": scatter,
            "crossing": axes[family] + 0.05 * scatter,
        }[kind]
        direction /= np.linalg.norm(direction)
        centre = rng.uniform(0, 1, m) * shape - 0.5
        start, stop = _within(centre, direction, shape, half, 0)
        rod = centre + np.outer([start, stop], direction)
        if not overlap and ends and _gap(rod, np.array(ends)) < 2 * radius:
            continue
        voxels, cover = _cover(centre, direction, radius, half, shape)
        light = cover * (faint if family else 1)
        is_seen = (cover > 0.5) & ((light >= image[voxels]) | ~filled[voxels])
        owners[voxels] = np.where(is_seen, len(ends), owners[voxels])
        image[voxels] = np.maximum(image[voxels], light)
        filled[voxels] |= cover > 0.5
        ends.append(rod)
        families.append(family)
        if filled.mean() >= fraction:
            break
    image = ndimage.gaussian_filter(image, 0.7)
    if spacing is not None:
        split = [n for side, f in zip(shape, spacing, strict=True) for n in (side // f, f)]
        image = image.reshape(split).mean(axis=tuple(range(1, 2 * m, 2)))
    image += rng.normal(0, noise, image.shape).astype(np.float32)
    spans = np.diff(ends, axis=1)[:, 0]
    directions = (spans / np.linalg.norm(spans, axis=1, keepdims=True))[owners[filled]]
    by_volume = directions.T @ directions / len(directions)
    return Rods(image, np.array(ends), np.array(families), axes, float(filled.mean()), by_volume)


def _gap(rod, others):
    """The least distance from a rod's centre line to those of others."""
    offsets = np.linspace(*rod, int(np.linalg.norm(rod[1] - rod[0])) + 2)[:, None] - others[:, 0]
    spans = others[:, 1] - others[:, 0]
    along = np.clip(np.sum(offsets * spans, -1) / np.sum(spans**2, -1), 0, 1)
    return np.linalg.norm(offsets - along[..., None] * spans, axis=-1).min()


def _within(centre, direction, shape, half, margin):
    """How far a rod reaches both ways before it ends, or is `margin` beyond the border."""
    with np.errstate(divide="ignore"):
        bounds = (
            np.array([[-0.5 - margin] * len(shape), np.add(shape, margin - 0.5)]) - centre
        ) / direction
    return max(bounds.min(axis=0).max(), -half), min(bounds.max(axis=0).min(), half)


def _cover(centre, direction, radius, half, shape):
    """The voxels near a rod, and the share of each that it covers."""
    start, stop = _within(centre, direction, shape, half, radius + 1)
    main, reach = np.abs(direction).argmax(), int(np.ceil(1.75 * (radius + 1))) + 1
    first, last = np.sort(centre[main] + np.array([start, stop]) * direction[main])
    planes = np.arange(np.floor(first) - reach, np.ceil(last) + reach)
    line = np.rint(centre + np.outer((planes - centre[main]) / direction[main], direction))
    around = [[0] if axis == main else range(-reach, reach + 1) for axis in range(len(shape))]
    voxels = line[:, None] + np.stack(np.meshgrid(*around), -1).reshape(-1, len(shape))
    voxels = voxels[np.all((voxels >= 0) & (voxels < shape), axis=-1)]
    along = (voxels - centre) @ direction
    across = np.linalg.norm(voxels - centre - np.outer(along, direction), axis=1)
    cover = np.clip(radius + 0.5 - across, 0, 1) * np.clip(half + 0.5 - np.abs(along), 0, 1)
    return tuple(voxels[cover > 0].astype(int).T), cover[cover > 0]
