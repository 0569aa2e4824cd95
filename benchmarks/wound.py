"""Fibres that wind around an axis, or that run along or across a curved boundary.

The geometry is written in right-handed x, y, z, and only the images are in z, y, x.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

STYLES = ("fibres", "texture")
OBLIQUE = (0.35, -0.25, 1.0)


class Specimen(NamedTuple):
    image: np.ndarray
    spacing: tuple
    mask: np.ndarray  # the wall, or the body within the boundary
    around: np.ndarray | None = None  # in voxel indices


def drawn(field, seeds, shape, spacing, style, length, noise, rng):
    """Lines along a `field` from each seed: bright fibres, or a dense texture of both signs."""
    ndim, points = len(shape), []
    for way in 0.5, -0.5:
        at = seeds
        for _ in range(length):
            points.append(at := at + way * field(at + way / 2 * field(at)))
    gains = rng.normal(size=len(seeds)) if style == "texture" else np.ones(len(seeds))
    voxels = np.concatenate(points)[:, ndim - 1 :: -1].T
    image, lower = np.zeros(shape), np.floor(voxels).astype(int)
    for corner in np.ndindex((2,) * ndim):
        index = lower + np.array(corner)[:, None]
        weights = np.prod(1 - np.abs(voxels - index), axis=0) * np.tile(gains, len(points))
        is_in = np.all((index >= 0) & (index < np.array(shape)[:, None]), axis=0)
        np.add.at(image, tuple(index[:, is_in]), weights[is_in])
    image = ndimage.gaussian_filter(image, 1.2)
    image /= np.quantile(np.abs(image[image != 0]), 0.97)
    if style == "fibres":
        image = np.minimum(image, 1)
    for axis, side in enumerate(spacing):  # a long voxel is the mean of what lies in it
        image = np.add.reduceat(image, range(0, shape[axis], side), axis) / side
    return (image + rng.normal(0, noise, image.shape)).astype(np.float32)


def centres(shape, spacing):
    """Of the voxels, as x, y, z along the last axis."""
    lines = (np.arange(0, n, side) + (side - 1) / 2 for n, side in zip(shape, spacing, strict=True))
    return np.stack(np.meshgrid(*lines, indexing="ij")[::-1], axis=-1)


class Tube:
    """An elliptical outline around an axis through the middle of a cube."""

    def __init__(self, side, radii, axis):
        self.middle, self.axis = np.full(3, (side - 1) / 2), np.divide(axis, np.linalg.norm(axis))
        first, second, _ = Rotation.align_vectors([self.axis], [[0, 0, 1]])[0].as_matrix().T
        turn = np.linspace(0, 2 * np.pi, 4000, endpoint=False)[:, None]
        outline = radii[0] * np.cos(turn) * first + radii[1] * np.sin(turn) * second
        normals = radii[1] * np.cos(turn) * first + radii[0] * np.sin(turn) * second
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self._outline, self._tree = outline, KDTree(outline, 64)

    def place(self, points):
        """The distance from the outline, which is negative inside, and the outward normal."""
        offsets = points - self.middle
        offsets = offsets - (offsets @ self.axis)[..., None] * self.axis
        nearest = self._tree.query(offsets)[1]
        normals = self._normals[nearest]
        return np.sum((offsets - self._outline[nearest]) * normals, axis=-1), normals


def wall(
    helix,
    radii=(40, 40),
    thickness=16,
    side=96,
    axis=OBLIQUE,
    spacing=(1, 1, 1),
    style="fibres",
    transverse=0,
    noise=0.1,
    seed=0,
):
    """`helix` is an angle in degrees, or a function of the distance from the outer side.

    A positive angle is that of a right-handed screw.
    """
    rng, tube, shape = np.random.default_rng(seed), Tube(side, radii, axis), (side,) * 3

    def field(points):
        distances, normals = tube.place(points)
        angles = np.radians(helix(distances) if callable(helix) else helix + 0 * distances)[:, None]
        flat = np.cos(angles) * np.cross(tube.axis, normals) + np.sin(angles) * tube.axis
        return np.cos(np.radians(transverse)) * flat + np.sin(np.radians(transverse)) * normals

    length = 30
    density = (0.006 if style == "fibres" else 0.1) / length * 2
    seeds = rng.uniform(-16, side + 16, (int(density * (side + 32) ** 3), 3))
    seeds = seeds[np.abs(tube.place(seeds)[0] + thickness / 2) < thickness / 2]
    image = drawn(field, seeds, shape, spacing, style, length, noise, rng)
    distances = tube.place(centres(shape, spacing))[0]
    ends = (tube.middle + 20 * np.outer([-1, 1], tube.axis))[:, ::-1]
    around = (ends - (np.array(spacing) - 1) / 2) / spacing
    return Specimen(image, spacing, (distances < 0) & (distances > -thickness), around)


def boundary(angle, ndim=2, spacing=None, style="fibres", interior=0.0, noise=0.1, seed=0):
    """Fibres at an `angle` to an ellipse or an ellipsoid, around its even `interior`."""
    rng, spacing = np.random.default_rng(seed), spacing or (1,) * ndim
    side, radii = (256, np.array([70, 45])) if ndim == 2 else (96, np.array([28, 20, 23]))
    middle, shape = (side - 1) / 2, (side,) * ndim
    on_sphere = rng.normal(size=(20000 * (ndim - 1), ndim))
    on_sphere /= np.linalg.norm(on_sphere, axis=1, keepdims=True)
    tree = KDTree(middle + radii * on_sphere, 64)

    def is_inside(points):
        return np.sum(((points - middle) / radii) ** 2, axis=-1) < 1

    def field(points):
        normals = on_sphere[tree.query(points)[1]] / radii
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        along = normals[:, ::-1] * [1, -1] if ndim == 2 else np.cross([1, 2, 3], normals)
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        return np.cos(np.radians(angle)) * along + np.sin(np.radians(angle)) * normals

    length = 24
    density = {"fibres": 0.05 if ndim == 2 else 0.006, "texture": 0.5 if ndim == 2 else 0.1}[style]
    seeds = rng.uniform(0, side, (int(density / length * side**ndim), ndim))
    image = drawn(field, seeds[~is_inside(seeds)], shape, spacing, style, length, 0, rng)
    body = is_inside(centres(shape, spacing))
    image = np.where(body, interior, image) + rng.normal(0, noise, image.shape)
    return Specimen(image.astype(np.float32), spacing, body)
