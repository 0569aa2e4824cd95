"""Padding: a flat region of some thickness, whose edge would pass for strong structure.

A voxel is flat if it equals its neighbours. The flat specks of a clipped background are too thin
to be padding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from .._typing import Array, Box
from ..core import trailing
from ..execution.lattice import Lattice

_DEPTH = {2: 6, 3: 2, 4: 2}  # voxels; over less, an image of few photons can be flat by chance
_LEAST_CLEAR = 0.25, 256  # a share of the content, and a number of points


def neighbours(index: tuple[Array, ...], axis: int, length: int) -> list[tuple[Array, ...]]:
    """Those before and after some voxels along an axis. At the border it is the voxel itself."""
    moved = (np.clip(index[axis] + shift, 0, length - 1) for shift in (-1, 1))
    return [(*index[:axis], each, *index[axis + 1 :]) for each in moved]


def largest_step(
    values_at: Callable[[tuple[Array, ...]], Array], index: tuple[Array, ...], shape: Sequence[int]
) -> Array:
    """From some voxels to their neighbours, in any channel. Walls, which are NaN, give no step."""
    centre = values_at(index)
    steps = np.zeros(centre.shape[1:], np.float32)
    for axis, length in enumerate(shape):
        for beside in neighbours(index, axis, length):
            steps = np.fmax(steps, np.abs(values_at(beside) - centre).max(axis=0))
    return steps


def padding_in(channels: Array) -> Array:
    """Which voxels of a small box are padding."""
    shape = channels.shape[1:]
    depth, is_level = _DEPTH[len(shape)], np.all(np.diff(channels) == 0, axis=0)
    if is_level.size and not ndimage.minimum_filter1d(is_level, 2 * depth + 1).any():
        return np.zeros(shape, bool)  # not even one row is flat for long enough
    lines = tuple(map(np.arange, shape))
    steps = largest_step(lambda index: channels[trailing(index)], np.ix_(*lines), shape)
    is_flat = (steps == 0) & ~np.isnan(channels[0])
    return Padding(is_flat, lines, (depth,) * len(shape)).covers(1)


@dataclass(frozen=True, eq=False)
class Padding:
    """It lies where all points are flat within `depth` voxels. `lines` are their coordinates."""

    is_flat: Array
    lines: Lattice
    depth: tuple[int, ...]

    @classmethod
    def on_lattice(cls, is_flat: Array, lines: Lattice) -> Self:
        """As thin as a lattice can show: a flat point among flat neighbours."""
        strides = (int(np.median(np.diff(line))) + 1 if len(line) > 1 else 0 for line in lines)
        return cls(is_flat, lines, tuple(strides))

    def covers(self, margin: int | Array) -> Array:
        """The points on it, or within a margin of so many voxels."""
        core = ~self._widened(~self.is_flat, self.depth)
        return self._widened(core, np.add(self.depth, margin))

    def beside(self, reach: int | Sequence[int] = 0) -> Array:
        """The points that may have it within `reach`, as it can end anywhere between two points."""
        return self.covers(np.add(self.depth, reach))

    def content_box(self, shape: tuple[int, ...]) -> Box:
        """The box around all else."""
        boxes = ndimage.find_objects((~self.beside()).astype(np.int8))
        return self._in_voxels(boxes[0] if boxes else (slice(0, None),) * len(shape), shape)

    def clear_box(self, shape: tuple[int, ...]) -> Box | None:
        """A box without any, from peeling off the faces that have most.

        None if that holds too little of the content. The flat part is then a background.
        """
        padded = self.beside()
        least = max(_LEAST_CLEAR[0] * np.sum(~padded), _LEAST_CLEAR[1])
        box = tuple(slice(0, n) for n in padded.shape)
        while np.sum(~(part := padded[box])) >= least:
            faces = np.array([[part.take(k, a).mean() for k in (0, -1)] for a in range(part.ndim)])
            if not faces.any():
                return None if part.shape == padded.shape else self._in_voxels(box, shape)
            peeled = zip(box, (faces >= 0.9 * faces.max()).tolist(), strict=True)
            box = tuple(slice(side.start + a, side.stop - b) for side, (a, b) in peeled)
        return None

    def _in_voxels(self, box: Box, shape: tuple[int, ...]) -> Box:
        """A box of points. It goes on to the border where it has the outermost ones."""
        sides = []
        for line, side, length in zip(self.lines, box, shape, strict=True):
            edges = [0, *line[1:].tolist()], [*(line[:-1] + 1).tolist(), length]
            sides.append(slice(edges[0][side][0], edges[1][side][-1]))
        return tuple(sides)

    def _widened(self, marked: Array, distances: Sequence[int] | Array) -> Array:
        """The points within so many voxels of a marked one."""
        for axis, (line, distance) in enumerate(zip(self.lines, distances, strict=True)):
            counts = np.insert(marked.cumsum(axis, dtype=np.int32), 0, 0, axis)
            first = np.searchsorted(line, line - distance)
            after = np.searchsorted(line, line + distance, side="right")
            marked = counts.take(after, axis) > counts.take(first, axis)
        return marked
