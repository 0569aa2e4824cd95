"""The border of a mask, or of each label, as small flat facets that lie between the voxels."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._typing import AnyArray, Array
from ..core import Progress
from ..estimate.regions import whole_numbers
from ..execution import Piece, Scan, map_boxes, tile
from ..volume.arrays import with_channel_axis

_SMOOTHING = 2.0  # finest voxel sides, and at least the longest side: it hides the voxels' steps
_REACH = 2.49  # deviations. Voxels lie at exactly 2.5, where rounding would decide
_INSET = 1.5  # deviations
_BOX = 2**22  # voxels
_BATCH = 2**18  # voxels that are looked up at once


class Facets(NamedTuple):
    """A row for each. The normals point out of the mask."""

    points: Array  # in voxel indices
    normals: Array


class _Window(NamedTuple):
    """A Gaussian around the face between a voxel and the next along an axis."""

    offsets: Array  # from that voxel
    weights: Array  # the first column gives the smoothed value, and the others its gradient


def find_facets(
    surface: AnyArray, steps: Array, cell: tuple[int, ...], is_binary: bool, progress: Progress
) -> Facets:
    """In each cell of so many voxels, one facet for each way that the voxels' faces look.

    The columns of `steps` are a voxel's sides. The image's own faces are no border.
    """
    windows = [_window(steps, axis) for axis in range(len(cell))]
    halo = tuple(np.max([np.abs(each.offsets).max(axis=0) for each in windows], axis=0).tolist())
    scan = Scan(with_channel_axis(surface), (1.0,) * len(cell))
    boxes = tile(scan.shape, halo, _BOX, cell).boxes
    margins = np.minimum(
        np.rint(np.multiply(halo, _INSET / _REACH)), np.subtract(scan.shape, 1) // 2
    )
    inset = np.array([margins, np.subtract(scan.shape, 1) - margins], int)
    function = partial(_facets_in, windows, steps, cell, halo, inset, is_binary)
    parts = [part for each in map_boxes(scan, function, boxes, halo, progress) for part in each]
    return Facets(*map(np.concatenate, zip(*parts, strict=True)))


def _window(steps: Array, axis: int) -> _Window:
    m, sigma = steps.shape[1], max(_SMOOTHING, np.linalg.norm(steps, axis=0).max())
    reach = np.ceil(_REACH * sigma * np.linalg.norm(np.linalg.pinv(steps), axis=1)).astype(int)
    offsets = np.indices(2 * reach + 1).reshape(m, -1).T - reach
    places = (offsets - np.eye(m)[axis] / 2) @ steps.T
    squares = np.square(places / sigma).sum(axis=1)
    is_near = squares < _REACH**2
    weights = np.exp(-squares[is_near] / 2)
    weights = weights[:, None] / weights.sum() * np.c_[np.ones(len(weights)), places[is_near]]
    weights[:, 1:] /= sigma**2
    return _Window(offsets[is_near], weights.astype(np.float32))


def _facets_in(
    windows: list[_Window],
    steps: Array,
    cell: tuple[int, ...],
    halo: tuple[int, ...],
    inset: Array,
    is_binary: bool,
    piece: Piece,
) -> list[Facets]:
    """Normals are taken within the corners of `inset`, as the image's faces would turn them."""
    labels = piece.values[0]
    if labels.dtype.kind == "f":
        labels = _as_labels(labels)
    labels = np.pad(labels != 0 if is_binary else labels, [(n, n) for n in halo], "edge")
    first = np.add([side.start for side in piece.inner], halo)
    shape = [side.stop - side.start for side in piece.inner]
    corner = [side.start for side in piece.box]

    def along(axis: int) -> Facets:
        step = np.eye(len(shape), dtype=int)[axis]
        here, there = (labels[tuple(map(slice, k, k + shape))] for k in (first, first + step))
        voxels = np.unravel_index(np.flatnonzero(here != there), shape)
        cells = np.ravel_multi_index([k // n for k, n in zip(voxels, cell, strict=True)], shape)
        kept = np.unique(2 * cells + (here[voxels] == 0), return_index=True)[1]
        voxels = tuple(k[kept] for k in voxels)
        own = np.where(here[voxels] == 0, there[voxels], here[voxels])
        places = np.stack(voxels, axis=1)
        inner = np.clip(places + corner, *inset) - corner
        smoothed = _smoothed(labels, inner + first, own, windows[axis])
        smoothed[(inner != places).any(axis=1), 0] = 0.5
        return _facets(places + corner + step / 2, smoothed, steps, axis)

    return piece.pool.map(along, range(len(shape)))


def _as_labels(values: Array) -> Array:
    try:
        return whole_numbers(values)
    except ValueError:
        raise ValueError(
            "surface must be a mask or a label image, but it has values that are not whole "
            "numbers; threshold it first"
        ) from None


def _smoothed(labels: Array, voxels: Array, own: Array, window: _Window) -> Array:
    """The window's sums over the voxels that have each face's `own` label."""
    strides = np.cumprod([1, *labels.shape[:0:-1]])[::-1]
    starts, offsets, flat = voxels @ strides, window.offsets @ strides, labels.ravel()
    sums, count = np.empty((len(own), window.weights.shape[1]), np.float32), _BATCH // len(offsets)
    for start in range(0, len(own), count + 1):
        some = slice(start, start + count + 1)
        is_own = flat.take(starts[some, None] + offsets) == own[some, None]
        sums[some] = is_own.astype(np.float32) @ window.weights
    return sums


def _facets(faces: Array, smoothed: Array, steps: Array, axis: int) -> Facets:
    """Each lies where the smoothed mask is a half, but stays between the two voxels of its face."""
    slopes = np.linalg.norm(smoothed[:, 1:], axis=1, keepdims=True)
    side = steps[:, axis]
    normals = np.where(slopes > 0, -smoothed[:, 1:], side)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    room = np.abs(normals @ side)[:, None] / 2
    shifts = np.clip((smoothed[:, :1] - 0.5) / np.maximum(slopes, 1e-12), -room, room)
    points = faces + (shifts * normals) @ np.linalg.pinv(steps).T
    return Facets(points.astype(np.float32), normals.astype(np.float32))
