"""Cutting a volume into boxes that fit a memory budget together with their halos."""

import itertools
import math
from dataclasses import dataclass
from typing import TypeAlias

from .._typing import Box
from ..core import cuts
from ..core.grid import padded

#: Voxels around a box, along each axis. An empty one is none.
Halo: TypeAlias = tuple[int, ...]


def whole(shape: tuple[int, ...]) -> Box:
    """The box of everything."""
    return tuple(slice(0, n) for n in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def size_of(box: Box) -> int:
    return math.prod(shape_of(box))


def _grown(start: int, stop: int, depth: int, length: int) -> tuple[int, int]:
    return max(min(start, length - depth) - depth, 0), min(max(stop, depth) + depth, length)


def grow(box: Box, halo: Halo, shape: tuple[int, ...]) -> Box:
    """A box with its halo, as far as the volume goes, and two halos deep at a border."""
    axes = zip(box, halo or (0,) * len(box), shape, strict=True)
    return tuple(slice(*_grown(side.start, side.stop, depth, n)) for side, depth, n in axes)


def within(box: Box, outer: Box) -> Box:
    """Where `box` lies in an array that holds `outer`."""
    starts = (side.start for side in outer)
    return tuple(slice(a.start - k, a.stop - k) for a, k in zip(box, starts, strict=True))


def overlap(a: Box, b: Box) -> Box:
    """The part of two boxes that lies in both; empty if there is none."""
    sides = [slice(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True)]
    return tuple(sides) if all(side.start < side.stop for side in sides) else ()


@dataclass(frozen=True)
class Tiling:
    """Start and stop of the pieces along each axis, and the halo that every box is read with."""

    pieces: tuple[tuple[tuple[int, int], ...], ...]
    halo: Halo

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
    shape: tuple[int, ...], halo: Halo, voxels: int, unit: tuple[int, ...] | None = None
) -> Tiling:
    """Few boxes of at most `voxels` with their halo, cut at multiples of `unit`.

    No axis is cut finer than its halo, so the result can exceed `voxels`: see `Tiling.largest`.
    """
    units, halo = unit or (1,) * len(shape), halo or (0,) * len(shape)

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
        depths = [n / count / max(h, 1) for n, count, h in zip(shape, parts, halo, strict=True)]
        parts[max(reversed(free), key=depths.__getitem__)] += 1
    return tiling
