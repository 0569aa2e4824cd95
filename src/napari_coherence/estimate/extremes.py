"""The minimum or the maximum over a box around each voxel. SciPy's are many times slower."""

import itertools
import math

import numpy as np

from .._typing import Array
from ..core import ThreadPool, cuts
from ..core.grid import Field
from ..core.jit import inline, kernel
from ..core.simd import LANES, load, smaller, store

LOWEST, HIGHEST = np.float32(1), np.float32(-1)  # signs: the highest is the lowest of the negatives

_CACHED = 2**14  # values that the window is widened on together
_WIDE = 12  # vectors side by side, at least: enough for the prefetcher
_SHARE = 2**18  # values that a thread takes at a time


def extreme(
    sign: np.float32,
    values: Array,
    radii: Array,
    margins: Array,
    pool: ThreadPool,
    purpose: str = "",
) -> Array:
    """The `LOWEST` or `HIGHEST` in each box that fits, of float32 values or of a mask.

    The values are first padded by the `margins`, so the radii as margins keep their shape.
    With a `purpose`, the result lasts until the next call for that, which saves fresh pages.
    """
    found = np.ascontiguousarray(values, np.float32)
    # Axes that shrink come first, and those that grow the most last.
    axes = np.argsort((margins - radii) / values.shape, kind="stable").tolist()
    for done, axis in enumerate(axes):
        shape, radius, margin = list(found.shape), int(radii[axis]), int(margins[axis])
        shape[axis] += 2 * (margin - radius)
        if purpose:
            out = _reused(pool, purpose if axis == axes[-1] else f"pass {done}", shape)
        else:
            out = found if done and margin == radius else np.empty(shape, np.float32)
        found = _along(axis, sign, found, out, radius, margin, pool)
    return found.astype(values.dtype, copy=False)


def _reused(pool: ThreadPool, purpose: str, shape: list[int]) -> Array:
    kept, size = vars(pool.local).setdefault("extremes", {}), math.prod(shape)
    if len(kept.get(purpose, ())) < size:
        kept[purpose] = np.empty(size, np.float32)
    return np.reshape(kept[purpose][:size], shape)


def _along(
    axis: int,
    sign: np.float32,
    values: Array,
    out: Array,
    radius: int,
    margin: int,
    pool: ThreadPool,
) -> Array:
    """`out` may be the values themselves."""
    before, length, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    padded, lines = length + 2 * margin, math.prod(after)
    width = min(lines, max(_CACHED // padded // LANES, _WIDE) * LANES)
    sheets = math.prod(before)
    together = max(_CACHED // 4 // (padded * width), 1)
    layout = length, lines, width, radius, margin, together

    def fill(job: tuple[tuple[int, int], tuple[int, int]]) -> None:
        scratch = np.zeros(together * padded * width + LANES, np.float32)
        _extremes(*job, sign, values.ravel(), out.ravel(), layout, scratch)

    down = cuts(sheets, values.size // _SHARE)
    across = cuts(-(-lines // width), values.size // _SHARE // len(down))
    pool.map(fill, list(itertools.product(down, across)))
    return out


@kernel
def _extremes(
    sheets: tuple[int, int],
    strips: tuple[int, int],
    sign: np.float32,
    values: Field,
    out: Field,
    layout: tuple[int, int, int, int, int, int],
    scratch: Field,
) -> None:
    """For strips of neighbouring lines. The window doubles with each pass over a few of them."""
    length, lines, widest, radius, margin, together = layout
    padded = length + 2 * margin
    kept = padded - 2 * radius
    for sheet in range(sheets[0], sheets[1], together):
        count = min(together, sheets[1] - sheet)
        for first in range(strips[0] * widest, min(strips[1] * widest, lines), widest):
            width = min(widest, lines - first)
            for k in range(count):
                at, to = (sheet + k) * length * lines + first, k * padded * width
                last, end = at + (length - 1) * lines, to + (margin + length) * width
                _copy(sign, values, at, lines, scratch, to + margin * width, width, length, width)
                _copy(sign, values, at, 0, scratch, to, width, margin, width)
                _copy(sign, values, last, 0, scratch, end, width, margin, width)
            window = 1
            while window <= 2 * radius:
                step = min(window, 2 * radius + 1 - window)
                window += step
                for k in range(0, (count * padded - window + 1) * width, LANES):
                    store(scratch, k, smaller(load(scratch, k), load(scratch, k + step * width)))
            for k in range(count):
                to = (sheet + k) * kept * lines + first
                _copy(sign, scratch, k * padded * width, width, out, to, lines, kept, width)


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
                target[np.uintp(b + k)] = sign * source[np.uintp(a + k)]
        else:
            for lane in range(0, width, LANES):
                k = min(lane, width - LANES)
                store(target, b + k, sign * load(source, a + k))
