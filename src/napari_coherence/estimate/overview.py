"""A whole scan on a grid of cells that fits in memory, and the way back to its voxels."""

import math
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._typing import AnyArray, Array, Box, DaskArray
from ..core import Progress, cuts
from ..execution import Piece, Scan, grow, map_boxes, tile, whole
from ..volume import as_dask
from ..volume.arrays import with_channel_axis

_CELLS = 2**20
_BOX = 2**22  # voxels


def cell_of(scan: Scan) -> tuple[int, ...]:
    """A cell's sides in voxels, which make it about as long as wide."""
    side = 1.0
    while True:
        cell = tuple(max(int(side / each), 1) for each in scan.spacing)
        if math.prod(-(-n // k) for n, k in zip(scan.shape, cell, strict=True)) <= _CELLS:
            return cell
        side += 1


def cell_means(scan: Scan, fields: Callable[[Piece], list[Array]], progress: Progress) -> Array:
    """The mean of each field in each cell. The last along an axis may be smaller."""
    cell = cell_of(scan)
    boxes = tile(scan.shape, (), min(scan.voxels_at_once(), _BOX), cell).boxes
    parts = map_boxes(scan, partial(_means, fields, cell), boxes, (), progress)
    means = np.empty((len(parts[0]), *-(-np.array(scan.shape) // cell)), np.float32)
    for box, part in zip(boxes, parts, strict=True):
        sides = zip(box, cell, strict=True)
        means[:, *(slice(side.start // n, -(-side.stop // n)) for side, n in sides)] = part
    return means


def _means(fields: Callable[[Piece], list[Array]], cell: tuple[int, ...], piece: Piece) -> Array:
    sums = []
    for field in [*fields(piece), np.broadcast_to(True, piece.scan.shape)]:
        for axis, n in enumerate(cell):
            lines = np.moveaxis(field, axis, 0)
            total = lines[::n].astype(np.float32)
            for shift in range(1, n):
                total[: len(lines[shift::n])] += lines[shift::n]
            field = np.moveaxis(total, 0, axis)
        sums.append(field)
    return np.array(sums[:-1]) / sums[-1]


def spread(cells: Array, cell: tuple[int, ...], box: Box) -> Array:
    """Values of cells at the voxels of a box, by linear interpolation."""
    places = [
        np.clip((np.arange(side.start, side.stop) + 0.5) / n - 0.5, 0, length - 1)
        for side, n, length in zip(box, cell, cells.shape, strict=True)
    ]
    cells = cells[tuple(slice(int(line[0]), int(line[-1]) + 2) for line in places)]
    for axis, line in reversed(list(enumerate(places))):
        lower = line.astype(int) - int(line[0])
        share = (line % 1).astype(np.float32).reshape(-1, *[1] * (cells.ndim - 1 - axis))
        cells = (
            cells.take(lower, axis) * (1 - share) + cells.take(lower + 1, axis, mode="clip") * share
        )
    return cells


def by_boxes(
    scan: Scan, function: Callable[[Scan, Box], Array], dtype: Any, depth: int = 0
) -> AnyArray:
    """A function of the values and the mask in each box, and of that box; lazy if the scan is.

    It gives an array like the values, and may look `depth` voxels aside within a slice. A slice of
    a lazy result computes no more than that, however large the chunks are.
    """
    scan = Scan(scan.values, scan.spacing, scan.mask)
    if not scan.is_lazy:
        scan, out = scan.map(np.asarray), np.empty(scan.values.shape, dtype)
        for cut in cuts(scan.shape[0], scan.size // _BOX + 1 if len(scan.shape) == 3 else 1):
            box = slice(*cut), *whole(scan.shape[1:])
            out[:, box[0]] = function(scan.crop(box), box)
        return out
    from ..execution.sliceable import Sliceable

    scan, halo = scan.map(as_dask), (0,) * (len(scan.shape) - 2) + (depth, depth)

    def part(box: Box) -> tuple[Any, Box]:
        crop = scan.crop(outer := grow(box[1:], halo, scan.shape))
        if crop.size <= _BOX:
            crop = replace(crop, values=as_dask(crop.values).rechunk(-1))
        return _by_chunks(crop, outer, function, dtype, depth), (slice(0, scan.channels), *outer)

    result = _by_chunks(scan, whole(scan.shape), function, dtype, depth)
    return Sliceable.of(result.rechunk(as_dask(scan.values).chunks), part)


def _by_chunks(
    scan: Scan, place: Box, function: Callable[[Scan, Box], Array], dtype: Any, depth: int
) -> DaskArray:
    import dask.array as da
    from dask.array.overlap import overlap, trim_internal

    values = as_dask(scan.values).rechunk({0: -1})
    arrays = [values]
    if scan.mask is not None:
        arrays.append(with_channel_axis(as_dask(scan.mask).rechunk(values.chunks[1:])))
    depths = {k: depth * (k >= values.ndim - 2 and n > 1) for k, n in enumerate(values.numblocks)}
    if is_grown := any(depths.values()):
        arrays = [overlap(each, depths, "none") for each in arrays]
    # Where each grown chunk begins in the whole.
    starts = [
        side.start + np.cumsum([0, *sides[:-1]]) - 2 * depths[k] * np.arange(len(sides))
        for k, (side, sides) in enumerate(zip(place, arrays[0].chunks[1:], strict=True), 1)
    ]
    task = partial(_in_chunk, function, scan.spacing, starts)
    meta, name = np.empty((0,) * values.ndim, dtype), f"by-boxes-{uuid.uuid4().hex}"
    result = da.map_blocks(task, *arrays, name=name, chunks=arrays[0].chunks, meta=meta)
    return trim_internal(result, depths, "none") if is_grown else result


def _in_chunk(
    function: Callable[[Scan, Box], Array],
    spacing: tuple[float, ...],
    starts: list[Array],
    values: Array,
    mask: Array | None = None,
    block_id: Any = None,
) -> Array:
    sides = zip(starts, block_id[1:], values.shape[1:], strict=True)
    box = tuple(slice(line[k], line[k] + n) for line, k, n in sides)
    return function(Scan(values, spacing, None if mask is None else mask[0]), box)
