"""Differences of an image at some of its voxels."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from .._typing import Array
from ..core import ThreadPool, cuts, pairs
from ..core.jit import kernel

#: The weight of the voxel at each offset.
Taps: TypeAlias = Mapping[tuple[int, ...], float]

_SECOND = (-1, 1.0), (0, -2.0), (1, 1.0)
_REACH = 2  # of the widest stencil
_RUN = 2**15  # points that a thread takes at a time


def offset(ndim: int, *moves: tuple[int, int]) -> tuple[int, ...]:
    """By so many voxels along some axes."""
    return tuple(sum(k for own, k in moves if own == axis) for axis in range(ndim))


def apply(
    stencils: Sequence[Taps],
    values: Array,
    points: Sequence[Array] | Array,
    pool: ThreadPool,
    out: Array | None = None,
) -> Array:
    """A row for each stencil. Beyond the border, the float32 values are those at the border."""
    count, strides = len(points[0]), np.array(values.strides) // values.itemsize
    out = np.empty((len(stencils), count), np.float32) if out is None else out
    offsets = np.array([at for taps in stencils for at in taps])
    weights = np.array([weight for taps in stencils for weight in taps.values()], float)
    taps = offsets, offsets @ strides, weights, np.cumsum([0, *map(len, stencils)])
    given = (
        flat_view(values),
        np.array(values.shape),
        strides,
        np.ascontiguousarray(points, np.intp),
    )
    pool.map(lambda cut: _apply(*cut, *given, taps, out), cuts(count, count // _RUN))
    return out


def flat_view(values: Array) -> Array:
    """From the first value to the last, gaps included. So a kernel compiles once for any view."""
    extent = 1 + int(np.dot(np.subtract(values.shape, 1), values.strides)) // values.itemsize
    return np.lib.stride_tricks.as_strided(values, (extent,), (values.itemsize,))


def value(ndim: int) -> list[Taps]:
    return [{offset(ndim): 1}]


def gradient(spacing: Sequence[float]) -> list[Taps]:
    m = len(spacing)
    return [{offset(m, (i, k)): k / (2 * side) for k in (-1, 1)} for i, side in enumerate(spacing)]


def hessian(spacing: Sequence[float]) -> list[Taps]:
    """The upper triangle of the second derivatives."""
    m, found = len(spacing), []
    for i, j in pairs(m):
        if i == j:
            taps = {offset(m, (i, k)): weight for k, weight in _SECOND}
        else:
            taps = {offset(m, (i, a), (j, b)): a * b / 4 for a in (-1, 1) for b in (-1, 1)}
        found.append({at: weight / (spacing[i] * spacing[j]) for at, weight in taps.items()})
    return list(found)


def finest_detail(values: Array, points: Array, pool: ThreadPool) -> Array:
    """`noise.white.second_difference`, in a fraction of its time."""
    lines = [
        [(k, weight / math.sqrt(6)) for k, weight in _SECOND] if n >= 3 else [(0, 1.0)]
        for n in values.shape
    ]
    corners = (zip(*corner, strict=True) for corner in itertools.product(*lines))
    taps = {at: math.prod(weights) for at, weights in corners}
    sides = zip(points, values.shape, strict=True)
    return apply([taps], values, [p.clip(1, n - 2) if n >= 3 else p for p, n in sides], pool)[0]


@kernel
def _apply(
    start: int,
    stop: int,
    values: Array,
    shape: Array,
    strides: Array,
    points: Array,
    taps: tuple[Array, Array, Array, Array],
    out: Array,
) -> None:
    offsets, steps, weights, ends = taps
    for point in range(start, stop):
        centre, is_inside = 0, True
        for axis in range(len(shape)):
            centre += points[axis, point] * strides[axis]
            is_inside &= _REACH <= points[axis, point] < shape[axis] - _REACH
        for row in range(len(ends) - 1):
            total = 0.0
            for tap in range(np.uintp(ends[row]), np.uintp(ends[row + 1])):
                at = centre + steps[tap]
                if not is_inside:
                    at = 0
                    for axis in range(len(shape)):
                        moved = points[axis, point] + offsets[tap, axis]
                        at += min(max(moved, 0), shape[axis] - 1) * strides[axis]
                total += weights[tap] * values[np.uintp(at)]
            out[row, point] = total
