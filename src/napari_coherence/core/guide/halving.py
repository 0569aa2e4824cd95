"""A grid with every other point of a volume's, and linear interpolation between the two."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..grid import Field, Grid, Strides
from ..jit import inline, kernel
from ..simd import LANES, Floats, lane_numbers, load, permuted, spread, store_where
from ..workspace import Workspace

#: For each point along an axis: the source's point before it, and the share of the next one.
Line: TypeAlias = tuple[Field, Field]
#: The target's strides, the source's, and each axis's line.
Map: TypeAlias = tuple[Strides, Strides, tuple[Line, ...]]
#: A position and two strides, each lane's point from there on, and the next points' shares.
Place: TypeAlias = tuple[tuple[int, int, int], Floats, tuple[Floats, Floats, Floats]]


class Halving:
    """Along each axis, every `factors`-th point of a block's tensors. One lies at `anchor`.

    So all blocks of a volume share their points. With its centre as the anchor, a mirrored volume
    has the mirrored ones.
    """

    def __init__(
        self, fine: Workspace, factors: tuple[int, ...], anchor: tuple[float, ...]
    ) -> None:
        grid, self.factors = fine.grid, factors
        places = [
            np.arange(min((at + grid.cells / 2) % 2, n - 1), n - 0.9, 2) if k > 1 else np.arange(n)
            for n, k, at in zip(grid.tensor_shape, factors, anchor, strict=True)
        ]
        coarse = Grid(tuple(map(len, places)))
        spacing = tuple(side * k for side, k in zip(fine.spacing, factors, strict=True))
        self.space = Workspace(coarse, spacing, fine.pool)
        points = [np.arange(n) for n in grid.tensor_shape]
        self._down = coarse.strides, grid.strides, tuple(map(_line, places, points, coarse.room))
        #: For `place_of`, from the coarse grid to the fine one.
        self.up: Map = grid.strides, coarse.strides, tuple(map(_line, points, places, grid.room))

    def sample(self, fine: Sequence[Field], coarse: Sequence[Field]) -> None:
        """Fill coarse fields from fine ones."""
        for source, target in zip(fine, coarse, strict=True):
            self.space.run(_sample, source, self._down, target)


def _line(targets: np.ndarray, sources: np.ndarray, room: int) -> Line:
    """Beyond the sources' ends, and in the padding, it stays at the nearest."""
    places = np.interp(targets, sources, np.arange(len(sources)))
    places = np.pad(places, (0, room + LANES - len(places)), "edge").astype(np.float32)
    return np.floor(places), places % 1


@inline
def place_of(p: int, map: Map) -> Place:
    """Where a vector of the target lies in the source. It may span 16 of its points."""
    (plane, pitch, _), (z, y, _), (planes, rows, columns) = map
    i, j, k = p // plane, p % plane // pitch, p % pitch
    at = int(planes[0][i]) * z + int(rows[0][j]) * y + int(columns[0][k])
    lanes = load(columns[0], k) - columns[0][k]
    return (at, z, y), lanes, (spread(planes[1][i]), spread(rows[1][j]), load(columns[1], k))


@inline
def interpolated(source: Field, place: Place) -> Floats:
    """The source's values there."""
    (at, z, y), lanes, shares = place
    low, high = load(source, at), load(source, at + z)
    low += shares[1] * (load(source, at + y) - low)
    high += shares[1] * (load(source, at + z + y) - high)
    row = low + shares[0] * (high - low)
    before = permuted(row, lanes)
    return before + shares[2] * (permuted(row, lanes + 1) - before)


@kernel
def _sample(start: int, stop: int, fine: Field, down: Map, coarse: Field) -> None:
    for p in range(start, stop, LANES // 2):
        store_where(coarse, p, interpolated(fine, place_of(p, down)), lane_numbers() < LANES // 2)
