"""The grey values of a block, as the tracer reads them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._typing import Array
from ..core import ThreadPool
from ..estimate.tophat import grey_values
from ..execution import Piece
from .joining import tangents_of
from .model import FiberModel


class BlockImages(NamedTuple):
    """They have three axes, and what is followed is bright in them."""

    values: Array
    image: Array  # smoothed, with NaN on its walls
    filled: Array  # the same, with the usual grey value there


def images_of(piece: Piece, model: FiberModel) -> BlockImages:
    scan, is_open = piece.scan, piece.is_open
    values = grey_values(piece).reshape(shape := (1, *scan.shape)[-3:])
    values *= model.polarity
    image = smoothed(values, model.smoothing, model, piece.pool)
    if is_open is None:
        return BlockImages(values, image, image)
    weight = smoothed(is_open.reshape(shape), model.smoothing, model, piece.pool)
    image /= np.maximum(weight, 1e-6, out=weight)
    # A dead voxel here and there is no wall: its neighbours say what it held.
    walls = ~is_open & (ndimage.uniform_filter(is_open, 3, weight.reshape(scan.shape)) < 0.75)
    filled = np.where(walls, np.float32(0), image)
    image[walls.reshape(shape)] = np.nan
    return BlockImages(values, image, filled)


def smoothed(values: Array, sigma: float, model: FiberModel, pool: ThreadPool) -> Array:
    """Gaussian smoothing, an axis at a time and shared among the threads."""
    result = values.astype(np.float32)
    for axis, side in enumerate(model.sides):
        if values.shape[axis] > 1:
            across = 2 if axis == 1 else 1
            parts = np.array_split(result, values.size // 2**19 + 1, across)
            pool.map(lambda part: _smooth(part, sigma / side, axis), parts)  # noqa: B023
    return result


def _smooth(part: Array, sigma: float, axis: int) -> None:
    ndimage.gaussian_filter1d(part, sigma, axis, output=part, mode="nearest", truncate=3)


def sampled(field: Array, places: Array, model: FiberModel) -> Array:
    """A field at places whose last axis holds z, y and x. Its border goes on for ever."""
    voxels = np.moveaxis(places / model.sides, -1, 0)
    return ndimage.map_coordinates(field, voxels, order=1, mode="nearest")


def rays_around(line: Array, model: FiberModel) -> Array:
    """Unit vectors across a line, spread evenly around each point: (rays, points, 3)."""
    along = tangents_of(line)
    # In a 2-D image the least component is z, so this lies in the plane.
    u = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    u /= np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1e-9)
    angles = np.linspace(0, 2 * np.pi, 2 if len(model.spacing) == 2 else 8, endpoint=False)
    rays = np.multiply.outer(np.cos(angles), u)
    return rays + np.multiply.outer(np.sin(angles), np.cross(along, u))
