"""Separable Gaussian smoothing in place, with mirrored borders."""

import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from .grid import ROW_STRIP, STRIP, Field, Slab
from .jit import inline, kernel
from .lines import Ahead, fetch, lanes_to_rows, rows_to_lanes, strip_width
from .simd import HAS_WIDE_REGISTERS, LANES, Floats, load, load_half, store, store_half
from .workspace import Workspace

Axis: TypeAlias = tuple[Field, int, int]  # half kernel, length and inset

_CACHED_VOXELS = 2**15
_TOGETHER = 4  # outputs of a line computed at once
_SPAN = 2 * LANES if HAS_WIDE_REGISTERS else LANES // 2  # lines whose windows fit the registers


@lru_cache(maxsize=256)
def half_kernel(deviation: float, truncate: float) -> Field:
    """The centre and one side of a sampled Gaussian that ends after `truncate` deviations.

    Callers share it, and must not change it.
    """
    radius = int(truncate * deviation + 0.5)
    if radius == 0:
        return np.ones(1, np.float32)
    weights = np.exp(-0.5 * (np.arange(radius + 1) / deviation) ** 2)
    return (weights / (2 * weights.sum() - weights[0])).astype(np.float32)


def smooth(
    space: Workspace,
    fields: Sequence[Field],
    kernels: Sequence[Field],
    shape: tuple[int, ...],
    insets: tuple[int, ...] = (0, 0, 0, 0),
    fill: Callable[[int, int], None] | None = None,
) -> None:
    """Convolve the part `shape` of each field with one half kernel an axis.

    The mirror stands `insets` voxels inside the border, so the layers outside it are ignored.
    `fill(start, stop)` writes each slab of the fields first, which finds it still in the cache.
    """
    grid = space.grid
    size = grid.scratch_size(2 * max(map(len, kernels)) + _TOGETHER)
    axes = list(zip(kernels, shape, insets, strict=False))
    sheet = grid.strides[-3]  # of y and x
    within = sheet, grid.pitch, grid.ndim > 2, axes[-2], axes[-1]

    def within_planes(slab: Slab) -> None:
        scratch = space.scratch(size)
        # A few planes at a time, so that the next ones can be fetched meanwhile.
        step = grid.plane * -(-_CACHED_VOXELS // grid.plane)
        for start in range(slab.start, slab.stop, step):
            stop = min(start + step, slab.stop)
            if fill is not None:
                fill(start, stop)
            for field in fields:
                _within_planes(field, start, stop, *within, scratch)
                if grid.ndim == 4 and len(kernels[1]) > 1:
                    for at in range(start, stop, grid.plane):
                        _across_rows(field, at, sheet, sheet, axes[1], STRIP, scratch)

    def through_planes(pillar: tuple[Field, tuple[int, int]]) -> None:
        field, (start, stop) = pillar
        _across_rows(field, start, stop - start, grid.plane, axes[0], STRIP, space.scratch(size))

    space.pool.map(within_planes, grid.slabs)
    if len(kernels[0]) > 1:
        space.pool.map(through_planes, list(itertools.product(fields, grid.pillars)))


@kernel
def _within_planes(
    field: Field,
    start: int,
    stop: int,
    plane: int,
    pitch: int,
    solid: bool,
    middle: Axis,
    last: Axis,
    scratch: Field,
) -> None:
    """Smooth along x and y, and fetch as many planes again."""
    if len(last[0]) > 1:
        for at in range(start, stop, ROW_STRIP * pitch):
            rows_to_lanes(field, at, pitch, scratch, (len(last[0]) - 1) * ROW_STRIP, (field, 0))
            ahead = field, stop + at - start
            _convolve(scratch, ROW_STRIP, ROW_STRIP, last, scratch, 0, ROW_STRIP, ahead)
            lanes_to_rows(scratch, 0, field, at, stop, pitch)
    if solid and len(middle[0]) > 1:
        for at in range(start, stop, plane):
            _across_rows(
                field, at, pitch, pitch, middle, np.intp(0), scratch
            )  # a literal would compile it twice


@kernel
def _across_rows(
    field: Field, start: int, lines: int, stride: int, axis: Axis, ahead: int, scratch: Field
) -> None:
    """Smooth the `lines` neighbouring lines that begin at `start`."""
    weights, length, _ = axis
    radius, widest = len(weights) - 1, strip_width(lines)
    for at in range(start, start + lines, widest):
        width = min(widest, start + lines - at)
        pitch = width | LANES  # an odd number of cache lines, so that rows share no cache set
        for i in range(length):
            for lane in range(0, width, LANES):
                store(scratch, (radius + i) * pitch + lane, load(field, at + i * stride + lane))
        _convolve(scratch, pitch, width, axis, field, at, stride, (field, ahead))


@inline
def _convolve(
    lines: Field, pitch: int, width: int, axis: Axis, out: Field, to: int, stride: int, ahead: Ahead
) -> None:
    """Mirror and convolve a strip that starts one radius into `lines`, which may be `out` too."""
    weights, length, inset = axis
    radius = len(weights) - 1
    first, last = (radius + inset) * pitch, (radius + length - 1 - inset) * pitch
    for k in range(radius + inset):  # both sides in step, so a short line mirrors its mirror image
        for lane in range(0, width, LANES):
            store(lines, first - (k + 1) * pitch + lane, load(lines, first + k * pitch + lane))
            store(lines, last + (k + 1) * pitch + lane, load(lines, last - k * pitch + lane))

    # Four outputs share their loads: the windows a… and b… slide apart, one new value a tap each.
    for i in range(0, length, _TOGETHER):
        for lane in range(0, width, _SPAN):
            at, other = (radius + i) * pitch + lane, min(LANES, width - LANES - lane)
            a0, a1 = _load_span(lines, at, other), _load_span(lines, at + pitch, other)
            a2, a3 = (
                _load_span(lines, at + 2 * pitch, other),
                _load_span(lines, at + 3 * pitch, other),
            )
            b0, b1, b2, b3 = a0, a1, a2, a3
            s0, s1, s2, s3 = weights[0] * a0, weights[0] * a1, weights[0] * a2, weights[0] * a3
            for k in range(1, radius + 1):
                a0, a1, a2, a3 = _load_span(lines, at - k * pitch, other), a0, a1, a2
                b0, b1, b2, b3 = b1, b2, b3, _load_span(lines, at + (k + 3) * pitch, other)
                weight = weights[k]
                s0, s1 = s0 + weight * (a0 + b0), s1 + weight * (a1 + b1)
                s2, s3 = s2 + weight * (a2 + b2), s3 + weight * (a3 + b3)
            for k, sums in enumerate((s0, s1, s2, s3)):
                at = to + (i + k) * stride + lane
                fetch(ahead, at)
                if HAS_WIDE_REGISTERS:
                    fetch(ahead, at + other)
                if i + k < length:
                    _store_span(out, at, other, sums)


@inline
def _load_span(lines: Field, at: int, other: int) -> Floats:
    """Half a vector, or two whose sums do not wait for each other: at a strip's end, one twice."""
    if HAS_WIDE_REGISTERS:
        return load(lines, (at, at + other))
    return load_half(lines, at)


@inline
def _store_span(lines: Field, at: int, other: int, values: Floats) -> None:
    if HAS_WIDE_REGISTERS:
        store(lines, (at, at + other), values)
    else:
        store_half(lines, at, values)
