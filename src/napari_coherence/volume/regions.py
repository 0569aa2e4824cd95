"""Bringing a mask or labels onto an image's grid."""

import itertools
import uuid
from typing import Any, NamedTuple

import numpy as np

from .._typing import AnyArray, Array, ImageLike
from .._warnings import warn
from . import units
from .arrays import as_array, numpy_or_dask
from .model import Volume

_SLACK = 0.01  # of a voxel: more than a header's rounding
_CHUNK_VOXELS = 2**21


class SubGrid(NamedTuple):
    """A crop or a level of an image. Its voxel i lies on the image's voxel `start + step * i`."""

    start: Array
    step: Array
    shape: tuple[int, ...]


def place(
    name: str, region: Volume | ImageLike, image: Volume, grid: SubGrid | None = None
) -> AnyArray:
    """`region` on the voxels of `image`, or of a `grid` in it. This reads no voxels.

    The result starts with an axis of time, whose length is 1 if one region serves all time points.
    Each voxel takes the nearest of the region's, and 0 outside it.
    """
    data = as_array(name, region.data if isinstance(region, Volume) else region)
    shape, count, n = image.spatial_shape, image.sizes.get("t", 1), len(image.spacing)
    grid, matrix = grid or SubGrid(np.zeros(n), np.ones(n), shape), None
    if isinstance(region, Volume):
        if len(region.spacing) != n and (flat := _plane(region)) and (plane := _plane(image)):
            kept = np.delete(np.arange(n), image.lone_axis or [0] * (n - 2))
            inner = SubGrid(grid.start[kept], grid.step[kept], tuple(np.take(grid.shape, kept)))
            return place(name, flat, plane, inner).reshape(-1, *grid.shape)
        if len(region.spacing) == n and (matrix := _index_map(name, region, image)) is not None:
            shape = region.spatial_shape
    has_channels = isinstance(region, Volume) and region.sizes.get("c", 1) > 1
    # Axes of length 1, such as an OME-Zarr has in front, do not matter.
    long, space = ([length for length in each if length > 1] for each in (data.shape, shape))
    if long not in (space, [count, *space]) or has_channels:
        each = f", once or for each of its {count} time points" if count > 1 else ""
        got = f"{data.shape}, with channels" if has_channels else data.shape
        raise ValueError(
            f"{name} must have the image's shape {image.spatial_shape}{each}; got {got}"
        )
    data = data.reshape(-1, *shape)

    to_image = np.diag([*grid.step, 1])
    to_image[:-1, -1] = grid.start
    matrix = to_image if matrix is None else matrix @ to_image
    if grid.shape == shape and np.abs(_corners(matrix - np.eye(n + 1), shape)).max() < _SLACK:
        return data
    if not _overlaps(matrix, grid.shape, shape):
        raise ValueError(
            f"{name} does not overlap the image: by their positions and voxel sizes they lie apart"
        )
    return _resample(data, matrix, grid.shape)


def _plane(volume: Volume) -> Volume | None:
    """A picture, or a single slice as one, unless it is tilted out of its plane."""
    if (lone := volume.lone_axis) is None:
        return volume if len(volume.spacing) == 2 else None
    directions = np.delete(np.delete(volume.orientation or np.eye(3), lone, 0), lone, 1)
    if not np.allclose(np.linalg.norm(directions, axis=0), 1):
        return None
    return volume.with_data(
        numpy_or_dask(volume.data).squeeze(lone - 3),
        axes=volume.axes.replace("z", ""),
        spacing=np.delete(volume.spacing, lone),
        origin=volume.origin and np.delete(volume.origin, lone),
        orientation=volume.orientation and directions,
    )


def _index_map(name: str, region: Volume, image: Volume) -> Array | None:
    """The matrix from the image's indices to the region's, or None to match them by index."""
    # A voxel size given for a run corrects the image, but not a region drawn on the stored one.
    if (stored := image._uncorrected) is not None:
        is_on_corrected = _fills(region, image) or (
            _has_same_sides(region, image) and not _has_no_geometry(stored)
        )
        image = image if is_on_corrected and not _fills(region, stored) else stored
    if _has_no_geometry(region) or (_has_no_geometry(image) and region.unit):
        return None
    matrix, same_sides = _between(image, region), _has_same_sides(region, image)
    if same_sides and _fills(region, image):
        return matrix
    if not same_sides and ((_is_bare(region) and image.unit) or (_is_bare(image) and region.unit)):
        return None

    if region.spatial_shape != image.spatial_shape:
        if _is_bare(region):  # the image may be a crop or a level of what it was drawn on
            return matrix if not _is_bare(image) and _margins(region, image).min() > -1 else None
        is_moved = any(image.origin or ()) or image.orientation
        return None if is_moved and region.origin is None else matrix
    at_zero = not any(region.origin or ())
    same_sides |= region.spacing == image.spacing
    if not (same_sides or _is_bare(region)) and (at_zero or np.abs(matrix[:-1, -1]).max() < 1):
        warn(f"{name} has the image's shape but another voxel size, and is matched by index")
        return None
    if _is_bare(region) or region.origin is None or (at_zero and not any(image.origin or ())):
        return None
    if (at_zero or image.origin is None) and _overlaps(matrix, *[image.spatial_shape] * 2):
        warn(
            f"{name} has the image's shape but another position, and is placed there; if one of "
            "them has lost its position, give a plain array or a .npy file instead"
        )
    return matrix


def _has_no_geometry(volume: Volume) -> bool:
    return volume.assumed == volume.spatial_axes and not (volume.origin or volume.orientation)


def _is_bare(volume: Volume) -> bool:
    """Whether its geometry is only what a layer or a header has when nobody gave one."""
    return not volume.unit and set(volume.spacing) == {1} and not any(volume.origin or ())


def _between(image: Volume, region: Volume) -> Array:
    """The matrix from the image's indices to the region's, by their geometry."""
    theirs = region.affine
    theirs[:-1] *= units.factor(region.unit, image.unit)
    return np.linalg.solve(theirs, image.affine)


def _has_same_sides(region: Volume, image: Volume) -> bool:
    return np.allclose(np.linalg.norm(_between(image, region)[:-1, :-1], axis=0), 1, atol=1e-3)


def _corners(matrix: Array, shape: tuple[int, ...], margin: float = 0) -> Array:
    """Where `matrix` takes the corner voxels of an array, as columns."""
    corners = itertools.product(*((-margin, n - 1 + margin) for n in shape), [1])
    return matrix[:-1] @ np.transpose(list(corners))


def _margins(region: Volume, image: Volume) -> Array:
    """How far the region reaches beyond each face of the image, in voxels of the coarser."""
    matrix = _between(image, region)
    corners = _corners(matrix, image.spatial_shape, 0.5) + 0.5
    margins = np.array([corners.min(axis=1), region.spatial_shape - corners.max(axis=1)])
    return margins / np.maximum(np.abs(matrix[:-1, :-1]).max(axis=1), 1)


def _fills(region: Volume, image: Volume) -> bool:
    return bool(np.abs(_margins(region, image)).max() < 1 - _SLACK)


def _overlaps(matrix: Array, shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Whether the centre of any voxel of an array may lie in the `other`."""
    there, back = _corners(matrix, shape), _corners(np.linalg.inv(matrix), other, 0.5)
    return bool(
        np.all((there.max(axis=1) > -0.5) & (there.min(axis=1) < np.subtract(other, 0.5) + _SLACK))
        and np.all((back.max(axis=1) > -_SLACK) & (back.min(axis=1) < np.subtract(shape, 1)))
    )


def _resample(data: AnyArray, matrix: Array, shape: tuple[int, ...]) -> AnyArray:
    import dask.array as da

    # Ties are broken along the image's axes, so that it does not matter how the region is stored.
    steps = np.linalg.norm(matrix[:-1, :-1], axis=0)
    matrix = np.where(np.abs(matrix) < 1e-6, 0, matrix)
    matrix[:-1, -1] += matrix[:-1, :-1] @ np.where(steps > 1 + _SLACK, _SLACK / steps, -_SLACK)
    sides = np.ceil(_CHUNK_VOXELS ** (1 / len(shape)) / np.maximum(steps, 1)).astype(int)
    return da.map_blocks(
        _NearestNeighbour(data, matrix),
        name=f"resample-{uuid.uuid4().hex}",
        chunks=da.core.normalize_chunks((1, *sides.tolist()), (len(data), *shape)),
        meta=np.empty((0,) * data.ndim, data.dtype),
    )


class _NearestNeighbour:
    """Makes one chunk of a resampled array, and reads only what lies under it."""

    def __init__(self, data: AnyArray, matrix: Array) -> None:
        self._data, self._matrix = data, matrix

    def __call__(self, block_info: Any = None) -> Array:
        (time, _), *spans = block_info[None]["array-location"]
        axes = np.ix_(*(np.arange(*span) for span in spans))
        box, picks, inside = [], [], np.ones(block_info[None]["chunk-shape"], bool)
        for row, length in zip(self._matrix[:-1], self._data.shape[1:], strict=True):
            terms = (weight * axis for weight, axis in zip(row[:-1], axes, strict=True) if weight)
            index = np.rint(sum(terms, row[-1])).astype(np.intp)
            inside &= (index >= 0) & (index < length)
            index = index.clip(0, length - 1)
            box.append(slice(index.min(), index.max() + 1))
            picks.append(index - index.min())
        part = self._data[time, *box]
        if not isinstance(part, np.ndarray):
            part = part.compute(scheduler="synchronous")  # this is a task already
        return np.where(inside, part[*picks], part.dtype.type(0))
