"""Giving each voxel the largest ball that holds it.

Painting ball after ball would take the cube of the radius for each. Instead the volume is halved
again and again, and each part keeps only the balls that reach it, down to the first that covers it.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._typing import Array, Box
from ..core import ThreadPool
from ..core.jit import inline, kernel

# A ball holds a voxel if it comes so near to its centre, in voxel sides. The surface is known no
# better, and the outermost voxels of a smooth body would be left to small balls.
_SLACK = np.float32(0.25)
_TILE = 2**13  # voxels that a thread takes at once
_BATCH = 8  # tiles a thread
_LEAF = 8  # voxels that are not worth halving
_DEPTH = 16  # more halvings than lead from a tile to a leaf


def paint(
    radii: Array, balls: Array, box: Box, spacing: tuple[float, ...], pool: ThreadPool
) -> None:
    """Raise the `radii` in a box, other than NaN, to those of the `listed` balls."""
    sides = np.array(spacing, np.float32)

    def tiles(ends: Array, some: Array) -> Iterator[tuple[Array, Array]]:
        if np.prod(ends[3:] - ends[:3]) <= _TILE:
            yield ends, some
            return
        halves = np.array([ends, ends])
        _halve(halves, 0)
        for half in halves:
            kept = np.empty_like(some)
            if count := _select(some, half, sides, kept):
                kept.resize((count, 4), refcheck=False)
                yield from tiles(half, kept)

    def fill(tile: tuple[Array, Array]) -> None:
        ends, some = tile
        stack, lists = (
            np.zeros((_DEPTH, 8), np.int64),
            np.empty((_DEPTH * len(some), 4), np.float32),
        )
        stack[0], lists[: len(some)] = (*ends, 0, len(some)), some
        _fill(radii, sides, stack, lists)

    waiting = tiles(
        np.array([[s.start for s in box], [s.stop for s in box]], np.int64).ravel(), balls
    )
    # A few at a time, as the lists of all tiles would hold each ball many times.
    while batch := list(islice(waiting, _BATCH * pool.size)):
        pool.map(fill, batch)


@kernel
def _select(balls: Array, ends: Array, sides: Array, kept: Array) -> int:
    """Keep the balls that reach the box between `ends`, up to one that covers it. Count them."""
    count = 0
    cz, cy, cx = _middle(ends, 0), _middle(ends, 1), _middle(ends, 2)
    hz, hy, hx = cz - np.float32(ends[0]), cy - np.float32(ends[1]), cx - np.float32(ends[2])
    for n in range(len(balls)):
        z, y, x, radius = balls[n, 0], balls[n, 1], balls[n, 2], balls[n, 3]
        dz, dy, dx = abs(z - cz), abs(y - cy), abs(x - cx)
        kept[count, 0], kept[count, 1], kept[count, 2], kept[count, 3] = z, y, x, radius
        count += _holds(radius, dz - hz, dy - hy, dx - hx, sides)  # a branch would be a guess
        if _holds(radius, dz + hz, dy + hy, dx + hx, sides):
            break
    return count


@kernel
def _halve(stack: Array, top: int) -> None:
    """Cut the box at `top` across its longest side, and put one half above it."""
    axis = 0
    for other in 1, 2:
        if stack[top, other + 3] - stack[top, other] > stack[top, axis + 3] - stack[top, axis]:
            axis = other
    for column in range(stack.shape[1]):
        stack[top + 1, column] = stack[top, column]
    stack[top, axis] = stack[top + 1, axis + 3] = (stack[top, axis] + stack[top, axis + 3]) // 2


@kernel
def _fill(radii: Array, sides: Array, stack: Array, lists: Array) -> None:
    """Each row of the `stack` has the ends of a box, and those of its balls in the `lists`."""
    top = 0
    while top >= 0:
        box = stack[top]
        if _is_blank(radii, box):
            top -= 1
            continue
        start = box[7]
        stop = start + _select(lists[box[6] : start], box, sides, lists[start:])
        if stop - start > 1 and (box[3] - box[0]) * (box[4] - box[1]) * (box[5] - box[2]) > _LEAF:
            box[6], box[7] = start, stop
            _halve(stack, top)
            top += 1
            continue
        top -= 1
        for z in range(box[0], box[3]):
            for y in range(box[1], box[4]):
                for x in range(box[2], box[5]):
                    radii[z, y, x] = _largest(lists[start:stop], radii[z, y, x], z, y, x, sides)


@inline
def _is_blank(radii: Array, box: Array) -> bool:
    for z in range(box[0], box[3]):
        for y in range(box[1], box[4]):
            for x in range(box[2], box[5]):
                if radii[z, y, x] > 0:
                    return False
    return True


@inline
def _largest(balls: Array, own: float, z: int, y: int, x: int, sides: Array) -> float:
    for n in range(len(balls)):
        if not balls[n, 3] > own:
            break
        dz, dy = abs(balls[n, 0] - np.float32(z)), abs(balls[n, 1] - np.float32(y))
        if _holds(balls[n, 3], dz, dy, abs(balls[n, 2] - np.float32(x)), sides):
            return balls[n, 3]
    return own


@inline
def _middle(ends: Array, axis: int) -> np.float32:
    return np.float32((ends[axis] + ends[axis + 3] - 1) / 2)


@inline
def _holds(radius: float, dz: float, dy: float, dx: float, sides: Array) -> bool:
    """Whether a ball holds the voxel that is so many voxels from its centre along each axis."""
    zero = np.float32(0)
    dz = max(dz - _SLACK, zero) * sides[0]
    dy = max(dy - _SLACK, zero) * sides[1]
    dx = max(dx - _SLACK, zero) * sides[2]
    return dz * dz + dy * dy + dx * dx <= radius * radius
