"""The minimum or the maximum over a box around each voxel. SciPy's are many times slower."""

import math

import numpy as np

from .._typing import Array
from ..core import ThreadPool, cuts
from ..core.grid import Field
from ..core.jit import inline, kernel
from ..core.simd import LANES, load, smaller, store

LOWEST, HIGHEST = np.float32(1), np.float32(-1)  # signs: the highest is the lowest of the negatives

_CACHED = 2**13  # values that the window is widened on together
_SHARE = 2**18  # and those that a thread takes at a time


def extreme(
    sign: np.float32, values: Array, radii: Array, margins: Array, pool: ThreadPool
) -> Array:
    """The `LOWEST` or `HIGHEST` in each box that fits, of float32 values or of a mask.

    The values are first padded by the `margins`, so the radii as margins keep their shape.
    """
    found = np.ascontiguousarray(values, np.float32)
    # Axes that shrink come first, and those that grow the most last.
    for axis in np.argsort((margins - radii) / values.shape, kind="stable").tolist():
        found = _along(axis, sign, found, int(radii[axis]), int(margins[axis]), pool)
    return found.astype(values.dtype, copy=False)


def _along(
    axis: int, sign: np.float32, values: Array, radius: int, margin: int, pool: ThreadPool
) -> Array:
    before, length, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    out = np.empty((*before, length + 2 * (margin - radius), *after), np.float32)
    padded, lines = length + 2 * margin, math.prod(after)
    width = min(lines, max(_CACHED // padded // LANES, 4) * LANES)
    layout = length, lines, width, radius, margin

    def fill(cut: tuple[int, int]) -> None:
        scratch = np.zeros(padded * width + LANES, np.float32)
        _extremes(*cut, sign, values.ravel(), out.ravel(), layout, scratch)

    pool.map(fill, cuts(math.prod(before) * -(-lines // width), values.size // _SHARE))
    return out


@kernel
def _extremes(
    start: int,
    stop: int,
    sign: np.float32,
    values: Field,
    out: Field,
    layout: tuple[int, int, int, int, int],
    scratch: Field,
) -> None:
    """For some strips of neighbouring lines. The window doubles with each pass over a strip."""
    length, lines, widest, radius, margin = layout
    strips, padded = -(-lines // widest), length + 2 * margin
    kept = padded - 2 * radius
    for strip in range(start, stop):
        sheet, first = strip // strips, strip % strips * widest
        width, at = min(widest, lines - first), sheet * length * lines + first
        _copy(sign, values, at, lines, scratch, margin * width, width, length, width)
        _copy(sign, values, at, 0, scratch, 0, width, margin, width)
        last, end = at + (length - 1) * lines, (margin + length) * width
        _copy(sign, values, last, 0, scratch, end, width, margin, width)
        window = 1
        while window <= 2 * radius:
            step = min(window, 2 * radius + 1 - window)
            window += step
            for k in range(0, (padded - window + 1) * width, LANES):
                store(scratch, k, smaller(load(scratch, k), load(scratch, k + step * width)))
        _copy(sign, scratch, 0, width, out, sheet * kept * lines + first, lines, kept, width)


@inline
def _copy(
    sign: np.float32,
    source: Field,
    at: int,
    stride: int,
    target: Field,
    to: int,
    pitch: int,
    rows: int,
    width: int,
) -> None:
    """So many rows, times the sign."""
    if stride == width and pitch == width:
        rows, width = 1, rows * width
    for row in range(rows):
        a, b = at + row * stride, to + row * pitch
        if width < LANES:
            for k in range(width):
                target[b + k] = sign * source[a + k]
        else:
            for lane in range(0, width, LANES):
                k = min(lane, width - LANES)
                store(target, b + k, sign * load(source, a + k))
