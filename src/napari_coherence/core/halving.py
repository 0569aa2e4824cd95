"""A grid with every other point of a volume's, and linear interpolation between the two."""

from typing import TypeAlias

import numpy as np

from .grid import Field, Grid, Strides
from .jit import inline, kernel
from .simd import LANES, Floats, lane_numbers, load, permuted, store_where
from .workspace import Workspace

#: For each point along an axis: the source's point before it, and the share of the next one.
Line: TypeAlias = tuple[Field, Field]
#: The target's strides, the source's, and each axis's line.
Map: TypeAlias = tuple[Strides, Strides, tuple[Line, ...]]


class Halving:
    """Along each axis, every `factors`-th point of a block's tensors. One lies at `anchor`.

    So all blocks of a volume share their points. With its centre as the anchor, a mirrored volume
    has the mirrored ones.
    """

    def __init__(
        self, fine: Workspace, factors: tuple[int, ...], anchor: tuple[float, ...]
    ) -> None:
        grid, self._fine = fine.grid, fine
        places = [
            np.arange(min((at + grid.cells / 2) % 2, n - 1), n - 0.9, 2) if k > 1 else np.arange(n)
            for n, k, at in zip(grid.tensor_shape, factors, anchor, strict=True)
        ]
        coarse = Grid(tuple(map(len, places)))
        spacing = tuple(side * k for side, k in zip(fine.spacing, factors, strict=True))
        self.space = Workspace(coarse, spacing, fine.pool)
        points = [np.arange(n) for n in grid.tensor_shape]
        self._down = coarse.strides, grid.strides, tuple(map(_line, places, points, coarse.room))
        #: For `interpolated`, from the coarse grid to the fine one.
        self.up: Map = grid.strides, coarse.strides, tuple(map(_line, points, places, grid.room))

    def sample(self, fine: Field, coarse: Field) -> None:
        """Fill a coarse field from a fine one."""
        self.space.run(_sample, fine, self._down, coarse)


def _line(targets: np.ndarray, sources: np.ndarray, room: int) -> Line:
    """Beyond the sources' ends, and in the padding, it stays at the nearest."""
    places = np.interp(targets, sources, np.arange(len(sources)))
    places = np.pad(places, (0, room + LANES - len(places)), "edge").astype(np.float32)
    return np.floor(places), places % 1


@inline
def interpolated(source: Field, p: int, map: Map) -> Floats:
    """At the target's position p, in the lanes that lie within 15 source points of the first."""
    (plane, pitch, _), (z, y, _), (planes, rows, columns) = map
    i, j, k = p // plane, p % plane // pitch, p % pitch
    at = int(planes[0][i]) * z + int(rows[0][j]) * y + int(columns[0][k])
    a, b, c, d = (
        load(source, at),
        load(source, at + y),
        load(source, at + z),
        load(source, at + z + y),
    )
    low, high = a + rows[1][j] * (b - a), c + rows[1][j] * (d - c)
    row = low + planes[1][i] * (high - low)
    lanes = load(columns[0], k) - columns[0][k]
    before = permuted(row, lanes)
    return before + load(columns[1], k) * (permuted(row, lanes + 1) - before)


@kernel
def _sample(start: int, stop: int, fine: Field, down: Map, coarse: Field) -> None:
    for p in range(start, stop, LANES // 2):
        store_where(coarse, p, interpolated(fine, p, down), lane_numbers() < LANES // 2)
