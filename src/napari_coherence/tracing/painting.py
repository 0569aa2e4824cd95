"""A label image of tubes."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._typing import AnyArray, Array, Box
from ..core.jit import kernel

_CHUNK = {2: 2048, 3: 192}


def paint_tubes(
    paths: Sequence[Array], labels: Array, shape: tuple[int, ...], sides: Array, is_lazy: bool
) -> AnyArray:
    """Each path has rows of a point in physical units and a radius. Their ends are round.

    Where tubes overlap, a voxel goes to the one that it lies deepest in.
    """
    paint, m = _painter(paths, labels, sides), len(shape)
    if not is_lazy:
        return paint([(0, length) for length in shape])
    import dask.array as da
    from dask.base import tokenize

    return da.map_blocks(
        partial(_chunk, paint),
        chunks=da.core.normalize_chunks(_CHUNK[m], shape),
        meta=np.empty((0,) * m, np.int32),
        name="fiber-labels-" + tokenize(*paint.args, shape),
    )


def paint_boxes(
    paths: Sequence[Array], labels: Array, boxes: Sequence[Box], sides: Array
) -> list[Array]:
    """Parts of what `paint_tubes` gives."""
    paint = _painter(paths, labels, sides)
    return [paint([(side.start, side.stop) for side in box]) for box in boxes]


def _painter(paths: Sequence[Array], labels: Array, sides: Array) -> partial[Array]:
    counts, m = [len(path) - 1 for path in paths], len(sides)
    pairs = [np.stack([path[:-1], path[1:]], axis=1) for path in paths]
    links = np.concatenate([np.empty((0, 2, m + 1)), *pairs])
    links = np.pad(links, [(0, 0), (0, 0), (3 - m, 0)])
    return partial(_painted, links, np.repeat(labels, counts).astype(np.int32), sides)


def _chunk(paint: Any, block_info: Any = None) -> Array:
    return paint(block_info[None]["array-location"])


def _painted(links: Array, labels: Array, sides: Array, box: Sequence[tuple[int, int]]) -> Array:
    start, stop = np.transpose([(0, 1), *box][-3:])
    sides = np.array((1.0, *sides)[-3:])
    reach = links[..., 3].max(axis=1, keepdims=True)
    low = np.maximum(np.floor((links[..., :3].min(axis=1) - reach) / sides), start).astype(int)
    high = np.minimum(np.ceil((links[..., :3].max(axis=1) + reach) / sides) + 1, stop).astype(int)
    is_near = np.all(low < high, axis=1)
    boxes = np.ascontiguousarray(np.stack([low, high], axis=2)[is_near] - start[:, None])
    out, depths = np.zeros(stop - start, np.int32), np.zeros(stop - start, np.float32)
    _paint(links[is_near] - np.r_[start * sides, 0], labels[is_near], boxes, sides, out, depths)
    return out.reshape(out.shape[-len(box) :])


@kernel
def _paint(
    links: Array, labels: Array, boxes: Array, sides: Array, out: Array, depths: Array
) -> None:
    for k in range(len(links)):
        first, last, box = links[k, 0], links[k, 1], boxes[k]
        dz, dy, dx = last[0] - first[0], last[1] - first[1], last[2] - first[2]
        square = max(dz * dz + dy * dy + dx * dx, 1e-30)
        for z in range(box[0, 0], box[0, 1]):
            for y in range(box[1, 0], box[1, 1]):
                for x in range(box[2, 0], box[2, 1]):
                    a, b = z * sides[0] - first[0], y * sides[1] - first[1]
                    c = x * sides[2] - first[2]
                    along = min(max((a * dz + b * dy + c * dx) / square, 0.0), 1.0)
                    a, b, c = a - along * dz, b - along * dy, c - along * dx
                    radius = first[3] + along * (last[3] - first[3])
                    depth = radius - math.sqrt(a * a + b * b + c * c)
                    # A tube that is thinner than a voxel still has the voxels on its line.
                    if 2 * max(abs(a) / sides[0], abs(b) / sides[1], abs(c) / sides[2]) <= 1:
                        depth = max(depth, 1e-3 * radius)
                    if depth > depths[z, y, x]:
                        out[z, y, x], depths[z, y, x] = labels[k], depth
