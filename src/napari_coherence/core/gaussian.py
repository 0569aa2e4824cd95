"""Separable Gaussian smoothing in place, with mirrored borders."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .grid import ROW_STRIP, STRIP, Field, Slab
from .jit import inline, kernel
from .lines import lanes_to_rows, next_strip, rows_to_lanes
from .simd import LANES, load, prefetch, store
from .workspace import Workspace

Axis: TypeAlias = tuple[Field, int, int]  # half kernel, length and inset

_TOGETHER = 4  # outputs of a line computed at once


def half_kernel(deviation: float, truncate: float) -> Field:
    """The centre and one side of a sampled Gaussian that ends after `truncate` deviations."""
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
    insets: tuple[int, ...] = (0, 0, 0),
    fill: Callable[[int, int], None] | None = None,
) -> None:
    """Convolve the part `shape` of each field with one half kernel an axis.

    The mirror stands `insets` voxels inside the border, so the layers outside it are ignored.
    `fill(start, stop)` writes each slab of the fields first, which finds it still in the cache.
    """
    grid = space.grid
    size = grid.scratch_size(2 * max(map(len, kernels)) + _TOGETHER)
    first, middle, last = ((kernels[k], shape[k], insets[k]) for k in (0, 1, grid.ndim - 1))

    def within_planes(slab: Slab) -> None:
        start, stop, scratch = slab.start, slab.stop, space.scratch(size)
        if fill is not None:
            fill(start, stop)
        for field in fields:
            if len(kernels[-1]) > 1:
                _along_rows(field, start, stop, grid.pitch, last, scratch)
            if grid.ndim == 3 and len(kernels[1]) > 1:
                _across_rows(
                    field, start, stop, grid.plane, grid.pitch, grid.pitch, middle, scratch
                )

    def through_planes(pillar: tuple[Field, tuple[int, int]]) -> None:
        field, (start, stop) = pillar
        _across_rows(
            field, start, stop, grid.plane, stop - start, grid.plane, first, space.scratch(size)
        )

    space.pool.map(within_planes, grid.slabs)
    if len(kernels[0]) > 1:
        space.pool.map(through_planes, list(itertools.product(fields, grid.pillars)))


@kernel
def _across_rows(
    field: Field,
    start: int,
    stop: int,
    sheet: int,
    lines: int,
    stride: int,
    axis: Axis,
    scratch: Field,
) -> None:
    """Smooth the `lines` neighbouring lines that begin at each of `range(start, stop, sheet)`."""
    weights, length, _ = axis
    radius = len(weights) - 1
    for first in range(start, stop, sheet):
        for at in range(first, first + lines, STRIP):
            width = min(STRIP, first + lines - at)
            pitch = width | LANES  # an odd number of cache lines, so that rows share no cache set
            for i in range(length):
                for lane in range(0, width, LANES):
                    store(scratch, (radius + i) * pitch + lane, load(field, at + i * stride + lane))
            _convolve(
                scratch, pitch, width, axis, field, at, stride, next_strip(width, stride, sheet)
            )


@kernel
def _along_rows(
    field: Field, start: int, stop: int, pitch: int, axis: Axis, scratch: Field
) -> None:
    """Smooth the rows in `field[start:stop]`."""
    for at in range(start, stop, ROW_STRIP * pitch):
        rows_to_lanes(field, at, pitch, scratch, (len(axis[0]) - 1) * ROW_STRIP)
        _convolve(scratch, ROW_STRIP, ROW_STRIP, axis, scratch, 0, ROW_STRIP, 0)
        lanes_to_rows(scratch, 0, field, at, stop, pitch)


@inline
def _convolve(
    lines: Field, pitch: int, width: int, axis: Axis, out: Field, to: int, stride: int, ahead: int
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
        for lane in range(0, width, LANES):
            at = (radius + i) * pitch + lane
            a0, a1 = load(lines, at), load(lines, at + pitch)
            a2, a3 = load(lines, at + 2 * pitch), load(lines, at + 3 * pitch)
            b0, b1, b2, b3 = a0, a1, a2, a3
            s0, s1, s2, s3 = weights[0] * a0, weights[0] * a1, weights[0] * a2, weights[0] * a3
            for k in range(1, radius + 1):
                a0, a1, a2, a3 = load(lines, at - k * pitch), a0, a1, a2
                b0, b1, b2, b3 = b1, b2, b3, load(lines, at + (k + 3) * pitch)
                weight = weights[k]
                s0, s1 = s0 + weight * (a0 + b0), s1 + weight * (a1 + b1)
                s2, s3 = s2 + weight * (a2 + b2), s3 + weight * (a3 + b3)
            at = to + i * stride + lane
            if ahead:
                for k in range(_TOGETHER):
                    prefetch(out, at + k * stride + ahead)
            store(out, at, s0)
            if i + 1 < length:
                store(out, at + stride, s1)
            if i + 2 < length:
                store(out, at + 2 * stride, s2)
            if i + 3 < length:
                store(out, at + 3 * stride, s3)
