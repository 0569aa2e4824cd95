"""How a region is divided into rows: into blocks, and each block into shells."""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._checks import Spec
from .._typing import Array, Box
from ..execution import Piece, shape_of, within
from ..framing.local import LocalFrame, points_in
from .blocks import BlockGrid

SHELLS = Spec(
    "Shell width",
    "Give a row for each shell of this width, in the unit of the voxel size.",
    low=0,
    above=True,
    optional=True,
)
_THINNEST = 0.5  # finest voxel sides


@dataclass(frozen=True)
class Partition:
    """A row's key is its region's place times `count`, plus the number of its part."""

    grid: BlockGrid
    frame: LocalFrame | None = None
    width: float | None = None  # of a shell, in the spacing's unit
    reach: int = 0  # how many shells there may be on each side of 0

    @classmethod
    def of(cls, grid: BlockGrid, frame: LocalFrame | None, width: float | None) -> Self:
        if frame is None or width is None:
            return cls(grid, frame)
        if width < _THINNEST * frame.side:
            raise ValueError(
                f"shells must be at least half a voxel ({_THINNEST * frame.side:g}) wide, in the "
                f"unit of the spacing; got {width:g}"
            )
        farthest = np.linalg.norm(frame.steps, axis=0) @ np.add(grid.shape, 1)
        if frame.surface is None:
            corners = np.array(list(itertools.product(*((0, n) for n in grid.shape))), np.float32)
            farthest = frame.depths(corners.T).max()
        return cls(grid, frame, float(width), math.ceil(farthest * frame.side / width) + 1)

    @property
    def count(self) -> int:
        return self.grid.count * self._shells

    @property
    def _shells(self) -> int:
        return max(2 * self.reach, 1)

    def depths(self, box: Box, is_inside: Array | None) -> Array | None:
        """What shells divide, in a box. None if there are no shells."""
        if self.frame is None or self.width is None:
            return None
        found = self.frame.depths(points_in(box), False if is_inside is None else is_inside.ravel())
        return found.reshape(shape_of(box))

    def keys(self, places: Array, box: Box, depths: Array | None) -> Array:
        """Of voxels in the regions at `places`, in an array that broadcasts to the box."""
        first = (places * self.grid.count + self.grid.numbers(box)) * self._shells + self.reach
        if depths is None:
            return first
        assert self.frame is not None
        assert self.width is not None
        shells = depths * np.float32(self.frame.side / self.width)
        return np.add(np.floor(shells, out=shells), first, dtype=np.int64, casting="unsafe")

    def numbers_of(self, table: pd.DataFrame) -> Array:
        """The number of each row's part."""
        numbers = np.zeros(len(table), np.int64)
        if self.grid.names[0] in table:
            numbers += np.ravel_multi_index(
                table[self.grid.names].to_numpy(int).T, self.grid.counts
            )
        if self.width is None:
            return numbers
        return numbers * self._shells + table["shell"].to_numpy(int) + self.reach

    def blocks(self, numbers: Array) -> Array:
        return numbers // self._shells

    def shell_columns(self, numbers: Array) -> dict[str, Array]:
        if self.width is None:
            return {}
        shells = numbers % self._shells - self.reach
        edges = {"shell_from": shells * self.width, "shell_to": (shells + 1) * self.width}
        return {"shell": shells, **edges}


def inside_in(piece: Piece, box: Box) -> Array | None:
    """Which voxels of a box of the piece lie inside the surface, if there is one."""
    inside = piece.scan.inside
    return None if inside is None else np.asarray(inside)[within(box, piece.outer)] != 0
