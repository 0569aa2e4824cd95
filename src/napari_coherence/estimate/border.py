"""Padding around an image, such as the zeros outside the circle of a CT reconstruction.

It has one value, reaches a corner, and ends abruptly at large, solid parts of noisy image. An empty
background fails one of these: it lies between its structures too, or they fade into it.
"""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from .._typing import Array, Box
from ..core import Progress
from ..execution import Piece, Scan, map_boxes
from .overview import cell_means, cell_of

_RUN = 8  # equal voxels along an edge, from a corner
_LEAST_CONTENT = 0.05  # of the image, in one part
_BY_CHANCE = 0.25  # of the value's share within the content: few photons leave that much flat
_SOLID = 0.9  # a part's share of what lies between its ends, along any axis
_NOISY = 0.3  # the share of its voxels that differ from the next
_ABRUPT = 0.3  # of the lower quartile of its distance from the padding's value, at its rim


@dataclass(frozen=True, eq=False)
class Border:
    """Voxels with the `value` in each channel are padding where their cell is in the `zone`."""

    value: Array
    zone: Array
    cell: tuple[int, ...]

    def covers(self, values: Array, box: Box) -> Array:
        zone = self.zone
        for axis, (side, n) in enumerate(zip(box, self.cell, strict=True)):
            zone = zone.take(np.arange(side.start, side.stop) // n, axis)
        return zone & _has(self.value, values)


def find_border(scan: Scan, progress: Progress) -> Border | None:
    """Unless a corner is flat, this reads nothing but the corners."""
    ends = [(slice(0, min(_RUN, n)), slice(max(n - _RUN, 0), n)) for n in scan.shape]
    corners = map_boxes(scan, _flat_value, list(itertools.product(*ends)), (), progress.part(0, 0))
    if (value := next((each for each in corners if each is not None), None)) is None:
        return None
    cell = cell_of(scan)
    shares, distances, changes = cell_means(scan, partial(_against, value), progress)
    outside = _outside(shares, cell)
    content = ~outside & (shares < 1)
    # The edges of a fibre without noise vary too, but it has little core, and that is flat.
    core = content & ~ndimage.maximum_filter(outside, 5)
    if not outside.any() or core.sum() <= content.sum() / 2 or changes[core].mean() < _NOISY:
        return None
    if outside.mean() < _BY_CHANCE * shares[~outside].mean():
        return None
    distances /= np.maximum(1 - shares, 1e-6)
    rim = distances[ndimage.maximum_filter(outside, 3) & content]
    is_abrupt = rim.size and np.median(rim) >= _ABRUPT * np.quantile(distances[content], 0.25)
    if not is_abrupt or not _is_solid(~outside):
        return None
    # Where a circle touches the image's border, it leaves slivers that are thinner than a cell.
    return Border(value, ndimage.maximum_filter(outside | _outermost(outside.shape), 3), cell)


def _is_solid(content: Array) -> bool:
    """Whether nearly all of it lies in large parts, which no line along an axis leaves midway."""
    parts, solid = ndimage.label(content)[0], 0
    sizes = np.bincount(parts.ravel())
    for number in np.flatnonzero(sizes[1:] >= _LEAST_CONTENT * content.size) + 1:
        part, between = parts == number, np.zeros_like(content)
        for axis in range(part.ndim):
            after = np.flip(np.logical_or.accumulate(np.flip(part, axis), axis), axis)
            between |= np.logical_or.accumulate(part, axis) & after
        solid += sizes[number] * (sizes[number] >= _SOLID * between.sum())
    return bool(solid >= _SOLID * content.sum())


def _outermost(shape: tuple[int, ...]) -> Array:
    cells = np.ones(shape, bool)
    cells[(slice(1, -1),) * len(shape)] = False
    return cells


def _has(value: Array, values: Array) -> Array:
    return np.all(values == value.reshape(-1, *[1] * (values.ndim - 1)), axis=0)


def _flat_value(piece: Piece) -> Array | None:
    """That of a corner, if an edge from there is flat."""
    values = piece.values[:, *(slice(None, None, -1 if side.start else 1) for side in piece.box)]
    value = values.reshape(len(values), -1)[:, 0]
    is_same = _has(value, values)
    edges = (
        np.moveaxis(is_same, axis, -1).reshape(-1, n)[0] for axis, n in enumerate(is_same.shape)
    )
    return value if any(len(edge) == _RUN and edge.all() for edge in edges) else None


def _against(value: Array, piece: Piece) -> list[Array]:
    """Whether each voxel has the value, how far it is from that, and whether it changes."""
    first = np.empty(piece.scan.shape, np.float32)
    piece.scan.scaling.normalise(piece.values[0], 0, first)
    level = piece.scan.scaling.normalised(value[:, None], None)[0, 0]
    distances = np.nan_to_num(np.abs(first - level), posinf=0)
    return [_has(value, piece.values), distances, first != np.roll(first, 1, -1)]


def _outside(shares: Array, cell: tuple[int, ...]) -> Array:
    """The cells of padding that are joined to the border."""
    is_flat = shares > 0.999
    if max(cell) == 1:  # a clipped background has the value too, but in specks
        is_flat = ndimage.grey_opening(is_flat, 3, mode="nearest")
    parts = ndimage.label(is_flat)[0]
    outside = np.isin(parts, np.unique(parts[_outermost(parts.shape)])) & is_flat
    for (axis, n), end in itertools.product(enumerate(cell), (0, -1)):
        if shares.take(end, axis).min() > 0.999 / n:  # blank slices, thinner than a cell
            np.moveaxis(outside, axis, 0)[end] = True
    return outside
