"""Cutting a volume into boxes that fit a memory budget together with their halos."""

import itertools
import math
from dataclasses import dataclass

from .._typing import Box
from ..core import cuts
from ..core.grid import padded


def whole(shape: tuple[int, ...]) -> Box:
    """The box of everything."""
    return tuple(slice(0, n) for n in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def _grown(start: int, stop: int, depth: int, length: int) -> tuple[int, int]:
    return max(min(start, length - depth) - depth, 0), min(max(stop, depth) + depth, length)


def grow(box: Box, halo: tuple[int, ...], shape: tuple[int, ...]) -> Box:
    """A box with its halo, as far as the volume goes, and two halos deep at a border."""
    return tuple(
        slice(*_grown(side.start, side.stop, depth, n))
        for side, depth, n in zip(box, halo, shape, strict=True)
    )


def within(box: Box, outer: Box) -> Box:
    """Where `box` lies in an array that holds `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


@dataclass(frozen=True)
class Tiling:
    """Start and stop of the pieces along each axis, and the halo that every box is read with."""

    pieces: tuple[tuple[tuple[int, int], ...], ...]
    halo: tuple[int, ...]

    @property
    def boxes(self) -> list[Box]:
        """All boxes, the last axis running fastest."""
        return [tuple(slice(*piece) for piece in box) for box in itertools.product(*self.pieces)]

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The pieces as Dask's chunks."""
        return tuple(tuple(stop - start for start, stop in axis) for axis in self.pieces)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis[-1][1] for axis in self.pieces)

    def _lengths(self) -> list[list[int]]:
        return [
            [b - a for a, b in (_grown(*piece, depth, axis[-1][1]) for piece in axis)]
            for axis, depth in zip(self.pieces, self.halo, strict=True)
        ]

    @property
    def largest(self) -> int:
        """Voxels in the largest block, with its halo and the padding of its rows."""
        *others, last = map(max, self._lengths())
        return math.prod(others) * padded(last)

    @property
    def total(self) -> int:
        """Voxels in all blocks, with their halos."""
        return math.prod(map(sum, self._lengths()))


def tile(
    shape: tuple[int, ...], halo: tuple[int, ...], voxels: int, unit: tuple[int, ...] | None = None
) -> Tiling:
    """Few boxes of at most `voxels` with their halo, cut at multiples of `unit`.

    No axis is cut finer than its halo, so the result can exceed `voxels`: see `Tiling.largest`.
    """
    units = unit or (1,) * len(shape)

    def cut(parts: list[int]) -> Tiling:
        pieces = tuple(
            tuple((a * size, min(b * size, n)) for a, b in cuts(-(-n // size), count))
            for n, size, count in zip(shape, units, parts, strict=True)
        )
        return Tiling(pieces, halo)

    parts = [1] * len(shape)
    most = [min(-(-n // u), n // max(h, 1)) for n, u, h in zip(shape, units, halo, strict=True)]
    while (tiling := cut(parts)).largest > voxels:
        free = [axis for axis in range(len(shape)) if parts[axis] < most[axis]]
        if not free:
            break
        # Cut where the halo is the smallest share of a piece; at a tie, to make planes smaller.
        parts[
            max(reversed(free), key=lambda axis: shape[axis] / parts[axis] / max(halo[axis], 1))
        ] += 1
    return tiling
