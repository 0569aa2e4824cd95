"""A grid of blocks over an image, and where each block lies in the world."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from .._checks import is_count
from .._typing import Array, Box
from ..volume import Volume
from ..volume.frames import axes_in

if TYPE_CHECKING:
    import pandas as pd

#: A block's side in voxels, or one for each axis, with None for the whole axis.
BlockSides: TypeAlias = int | Sequence[int | None] | None

MOST_BLOCKS = 2_000_000


def parse_blocks(text: str) -> BlockSides:
    """Sides as users type them: "16", or "8,all,all" for a depth profile."""
    words = text.lower().strip("()[] ").replace(",", " ").split()
    if len(words) > 3 or not all(w in ("all", "none") or (w.isdecimal() and int(w)) for w in words):
        raise ValueError(
            f"a block's side must be a whole number of voxels above 0, or one for each axis such "
            f"as 8,all,all; got {text!r}"
        )
    sides = tuple(int(word) if word.isdecimal() else None for word in words)
    return sides if len(sides) > 1 else (*sides, None)[0]


@dataclass(frozen=True)
class BlockGrid:
    """Blocks of `sides` voxels from the first voxel on. The last along an axis may be smaller."""

    sides: tuple[int, ...]
    shape: tuple[int, ...]
    affine: tuple[tuple[float, ...], ...]  # from the scan's indices to the world
    unit: str | None

    @classmethod
    def of(cls, blocks: BlockSides, volume: Volume) -> Self:
        """The checked grid. Without `blocks`, it has one block."""
        kept = [axis for axis in range(len(volume.spacing)) if axis != volume.lone_axis]
        shape = tuple(volume.spatial_shape[axis] for axis in kept)
        given = np.array(blocks, object)
        sides: list[Any] = given.tolist() if given.ndim else [blocks] * len(kept)
        sides = [sides[axis] for axis in kept] if len(sides) == len(volume.spacing) else sides
        if len(sides) != len(kept) or not all(side is None or is_count(side) for side in sides):
            raise ValueError(
                f"blocks must be a whole number of voxels above 0, or one for each of {len(kept)} "
                f"axes with None for the whole axis; got {blocks!r}"
            )
        grid = cls(
            tuple(min(int(side or n), n) for side, n in zip(sides, shape, strict=True)),
            shape,
            tuple(map(tuple, volume.affine[:-1, [*kept, -1]].tolist())),
            volume.unit,
        )
        if grid.count > MOST_BLOCKS:
            raise ValueError(
                f"blocks={blocks!r} gives {grid.count:,} blocks, and the limit is {MOST_BLOCKS:,}"
            )
        return grid

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-n // side) for n, side in zip(self.shape, self.sides, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def names(self) -> list[str]:
        """The columns that hold a block's place in the grid."""
        return [f"block_{axis}" for axis in "zyx"[-len(self.shape) :]]

    def axes_in(self, frame: str) -> Array:
        return axes_in(frame, np.array(self.affine)[:, :-1])

    def numbers(self, box: Box) -> Array:
        """The number of each voxel's block, in an array that broadcasts to the box."""
        numbers = np.zeros((1,) * len(box), np.int64)
        for index, side, count in zip(np.ogrid[box], self.sides, self.counts, strict=True):
            numbers = numbers * count + index // side if count > 1 else numbers
        return numbers

    def corners(self, places: Array) -> Array:
        """The corners in the world, `(n, 2ᵐ, axes of the world)`, of the blocks at `(n, m)`."""
        steps = np.array(list(itertools.product((0, 1), repeat=len(self.shape))))
        voxels = np.minimum((places[:, None] + steps) * self.sides, self.shape) - 0.5
        return voxels @ np.array(self.affine)[:, :-1].T + np.array(self.affine)[:, -1]

    def depths(self, axis: int, places: Array) -> Array:
        """How far the centres of blocks lie from the image's first face along an axis."""
        ends = np.minimum(np.add.outer(places, (0, 1)) * self.sides[axis], self.shape[axis])
        return ends.mean(axis=1) * np.linalg.norm(np.array(self.affine)[:, axis])

    def columns(self, numbers: Array) -> dict[str, Array]:
        """The place in the grid, and the centre in the world, of blocks by their numbers."""
        places = np.unravel_index(numbers, self.counts)
        centres = self.corners(np.stack(places, axis=1)).mean(axis=1).T
        names = [*self.names, *(f"center_{axis}" for axis in "zyx"[-len(centres) :])]
        return dict(zip(names, [*places, *centres], strict=True))


def grid_of(table: "pd.DataFrame") -> BlockGrid:
    """The grid that a table was measured on."""
    if "grid" not in table.attrs:
        raise ValueError("the table has no blocks; measure one image with blocks= (--blocks)")
    return BlockGrid(**table.attrs["grid"])
