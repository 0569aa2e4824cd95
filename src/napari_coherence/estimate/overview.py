"""A whole scan on a grid of cells that fits in memory, and the way back to its voxels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._typing import AnyArray, Array, Box
from ..core import Progress, cuts
from ..execution import Piece, Scan, map_boxes, tile, whole
from ..volume import as_dask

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
    scan: Scan, function: Callable[[Array, Box], Array], dtype: Any, depth: int = 0
) -> AnyArray:
    """A function of the values in each box, with their channels first; lazy if the scan is.

    It gives an array of their shape, and may look `depth` voxels aside within a slice.
    """
    if not scan.is_lazy:
        values, out = np.asarray(scan.values), np.empty(scan.values.shape, dtype)
        planes = cuts(scan.shape[0], scan.size // _BOX + 1 if len(scan.shape) == 3 else 1)
        for cut in planes:
            part = slice(*cut)
            out[:, part] = function(values[:, part], (part, *whole(scan.shape[1:])))
        return out
    from dask.array.overlap import overlap, trim_internal

    lazy = as_dask(scan.values).rechunk({0: -1})
    depths = {k: depth * (k >= lazy.ndim - 2 and lazy.numblocks[k] > 1) for k in range(lazy.ndim)}
    grown = overlap(lazy, depths, "none")
    # Where each grown chunk begins in the scan.
    starts = [
        np.cumsum([0, *sides[:-1]]) - 2 * depths[k] * np.arange(len(sides))
        for k, sides in enumerate(grown.chunks)
    ]
    task = partial(_in_chunk, function, starts[1:])
    return trim_internal(
        grown.map_blocks(task, meta=np.empty((0,) * lazy.ndim, dtype)), depths, "none"
    )


def _in_chunk(
    function: Callable[[Array, Box], Array],
    starts: list[Array],
    values: Array,
    block_id: Any = None,
) -> Array:
    sides = zip(starts, block_id[1:], values.shape[1:], strict=True)
    return function(values, tuple(slice(line[k], line[k] + n) for line, k, n in sides))
