"""How a block lies in memory, and the pieces that threads take.

Every per-voxel quantity is a *field*: a flat float32 array whose rows are padded to whole vectors.
Kernels know three axes. A 2-D image has no middle one: its stride is 0 and nothing links along it.
A series of volumes has four axes and the kernels of `four`. Its planes are whole volumes.

*Links* say, in one byte a voxel, with which neighbours it exchanges flux. The border, the padding
and walls are all just missing links, so no kernel has a special case for any of them.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .simd import LANES

Array: TypeAlias = NDArray[Any]
Field: TypeAlias = NDArray[np.float32]
Strides: TypeAlias = tuple[int, ...]
Box: TypeAlias = tuple[slice, ...]

# Bits of a link byte: DOWN << axis, UP << axis, and whether the voxel takes part at all.
DOWN, UP, OPEN = 1, 8, 64
DEEP = 128  # no voxel within two steps lacks a link, so kernels may skip their tests

STRIP = 12 * LANES  # the most lines taken together across rows: wide enough for the prefetcher
ROW_STRIP = 2 * LANES  # rows taken together along the last axis, where they must be transposed
_SLAB_VOXELS = 2**17  # a slab's few busy fields stay in the cache


class Slab(NamedTuple):
    """Whole planes, as a range of a field and as a range of the first axis."""

    start: int
    stop: int
    planes: slice


def trailing(index: tuple[Any, ...]) -> Any:
    """An index for the spatial axes of an array, whatever axes come before them."""
    return (..., *index)


def padded(length: int) -> int:
    """`length` rounded up to whole vectors."""
    return -(-length // LANES) * LANES


def cuts(length: int, parts: int) -> list[tuple[int, int]]:
    """Start and stop of at most `parts` nearly equal pieces of `range(length)`."""
    parts = max(1, min(parts, length))
    return list(pairwise(length * k // parts for k in range(parts + 1)))


def pairs(ndim: int) -> list[tuple[int, int]]:
    """Row and column of each component of a tensor field: the upper triangle, by rows."""
    return [(i, j) for i in range(ndim) for j in range(i, ndim)]


def _room(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The padded shape. Round strides would put a voxel's neighbours all in one cache set."""
    *others, pitch = (*shape[:-1], padded(shape[-1]))
    if pitch % 256 == 0:
        pitch += LANES
    if len(others) >= 2 and others[-1] >= LANES and others[-1] * pitch % 256 == 0:
        others[-1] += 1
    return (*others, pitch)


def _eroded(is_open: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For the voxels off the border, whether all 3ᵐ around them are open."""
    for axis in range(is_open.ndim):
        lines = np.moveaxis(is_open, axis, 0)
        is_open = np.moveaxis(lines[:-2] & lines[1:-1] & lines[2:], 0, axis)
    return is_open


class Grid:
    """The layout of the fields of one block.

    With `cells`, tensors live between voxels: cell c has the corners c − {0, 1}ᵐ, so each axis
    has one more cell than voxels.
    """

    def __init__(self, shape: tuple[int, ...], cells: bool = False) -> None:
        self.shape = shape
        self.ndim = len(shape)
        self.cells = cells
        self.tensor_shape = tuple(n + cells for n in shape)
        self.room = _room(tuple(n + 1 for n in shape) if self.ndim == 4 else self.tensor_shape)
        self.size = math.prod(self.room)
        self.pitch = self.room[-1]
        self.plane = self.size // self.room[0]
        self.axes = (0, 2) if self.ndim == 2 else (*range(self.ndim),)  # as the kernels name them
        steps = (math.prod(self.room[axis + 1 :]) for axis in range(self.ndim))
        self.strides: Strides = self.triple(tuple(steps), 0)
        self.slabs = [
            Slab(a * self.plane, b * self.plane, slice(a, b))
            for a, b in cuts(self.room[0], -(-self.size // _SLAB_VOXELS))
        ]

    def triple(self, values: tuple[Any, ...], missing: Any) -> tuple[Any, ...]:
        """One value an axis as kernels take them, with `missing` in the middle for 2-D."""
        return (values[0], missing, values[1]) if self.ndim == 2 else values

    def six(self, tensor: list[Field]) -> tuple[Field, ...]:
        """A tensor as kernels take it. In 2-D, yy stands in for the absent components."""
        if self.ndim == 3:
            return tuple(tensor)
        yy, yx, xx = tensor
        return yy, yy, yx, yy, yy, xx

    def fields(
        self, count: int, dtype: type = np.float32, zeros: Callable[[int], Array] | None = None
    ) -> Array:
        """Zeroed fields as rows, aligned, with margins for reading any voxel's neighbours."""
        # The odd gap keeps equal positions of different fields in different cache sets.
        step = self.size + 17 * LANES
        margin = sum(self.strides[:-2]) + self.pitch + 3 * LANES
        total = count * step + 2 * margin + ROW_STRIP * self.pitch
        memory = np.zeros(total, dtype) if zeros is None else zeros(total)
        start = margin + -memory.ctypes.data // memory.itemsize % LANES
        return memory[start : start + count * step].reshape(count, step)[:, : self.size]

    def view(self, fields: Array, shape: tuple[int, ...] | None = None) -> Array:
        """A field, or rows of them, as an image without its padding."""
        image = fields.reshape(*fields.shape[:-1], *self.room)
        return image[trailing(tuple(slice(n) for n in shape or self.shape))]

    def links(self, is_open: NDArray[np.bool_] | None) -> NDArray[np.uint8]:
        """The link bytes of a block whose voxels take part where `is_open`, or everywhere."""
        field = self.fields(1, np.uint8)[0]
        links = self.view(field)
        if is_open is None and self.shape[0] > 5 and self.ndim < 4:
            few = Grid((5, *self.shape[1:]))  # all planes but the outer two are alike
            planes = few.view(few.links(None))
            links[:2], links[2:-2], links[-2:] = planes[:2], planes[2], planes[3:]
            return field
        links[...] = OPEN if is_open is None else is_open * np.uint8(OPEN)
        if self.ndim == 4:
            return field
        deep = True if is_open is None else _eroded(_eroded(is_open))
        links[(slice(2, -2),) * self.ndim] |= deep * np.uint8(DEEP)
        for index, axis in enumerate(self.axes):
            lower = (*[slice(None)] * index, slice(None, -1))
            upper = (*[slice(None)] * index, slice(1, None))
            both = True if is_open is None else is_open[lower] & is_open[upper]
            links[lower] |= both * np.uint8(UP << axis)
            links[upper] |= both * np.uint8(DOWN << axis)
        return field

    @cached_property
    def pillars(self) -> list[tuple[int, int]]:
        """Ranges of a plane: the lines along the first axis that one thread takes at a time."""
        strips = cuts(-(-self.plane // STRIP), len(self.slabs))
        return [(a * STRIP, min(b * STRIP, self.plane)) for a, b in strips]

    def scratch_size(self, extra: int) -> int:
        """Floats that hold any strip of lines, each `extra` longer than its axis."""
        across = (max(self.room[:-1]) + extra) * (min(STRIP, self.plane) + LANES)
        return max(across, (self.pitch + extra) * (ROW_STRIP + LANES))
