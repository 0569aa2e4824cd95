"""A grid with every other point of a volume's, and linear interpolation between the two."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..eigen import Positions
from ..grid import Array, Field, Grid, Strides
from ..jit import inline, kernel
from ..simd import LANES, Floats, lane_numbers, load, picker, smaller, store, where
from ..workspace import Workspace

#: The target's strides and the source's; where each plane, row and column of the target lies in
#: the source; and the columns' step there, which is ½, 1 or 2.
Map: TypeAlias = tuple[Strides, Strides, tuple[Field, ...], float]

_even, _odd = (picker(range(first, 2 * LANES, 2)) for first in (0, 1))
_before, _own, _after = (picker([k + lane // 2 for lane in range(LANES)]) for k in range(3))


class Halving:
    """Along each axis, every `factors`-th point of a block's tensors. One lies at `anchor`.

    So all blocks of a volume share their points. With its centre as the anchor, a mirrored volume
    has the mirrored ones.
    """

    def __init__(
        self, fine: Workspace, factors: tuple[int, ...], anchor: tuple[float, ...]
    ) -> None:
        grid, self.factors = fine.grid, factors
        points = [np.arange(n) for n in grid.tensor_shape]
        places = [
            np.arange(min((at + grid.cells / 2) % 2, n - 1), n - 0.9, 2) if k > 1 else np.arange(n)
            for n, k, at in zip(grid.tensor_shape, factors, anchor, strict=True)
        ]
        coarse = Grid(tuple(map(len, places)))
        spacing = tuple(side * k for side, k in zip(fine.spacing, factors, strict=True))
        self.space = Workspace(coarse, spacing, fine.pool)
        down, self._places = map(_line, places, points, coarse.room), places
        self._down: Map = coarse.strides, grid.strides, tuple(down), float(factors[-1])

    def up(self, grid: Grid, corner: tuple[int, ...]) -> tuple[Map, int]:
        """The way back to a part of the block, and how many coarse columns lie before that.

        The part's first column must be an even one.
        """
        points = (k + np.arange(n) for k, n in zip(corner, grid.tensor_shape, strict=True))
        planes, rows, columns = map(_line, points, self._places, grid.room)
        before = corner[-1] // self.factors[-1]
        lines = planes, rows, columns - np.float32(before)
        return (grid.strides, self.space.grid.strides, lines, 1 / self.factors[-1]), before

    def sample(self, fine: Sequence[Field], coarse: Sequence[Field]) -> None:
        """Fill coarse fields from fine ones."""
        for source, target in zip(fine, coarse, strict=True):
            self.space.run(resample, source, self._down, target, 0)


def _line(targets: Array, sources: Array, room: int) -> Field:
    """Beyond the sources' ends, and in the padding, it stays at the nearest."""
    places = np.interp(targets, sources, np.arange(len(sources)))
    return np.pad(places, (0, room - len(places)), "edge").astype(np.float32)


@inline
def _between(
    source: Field, steps: tuple[int, int], shares: tuple[float, float], p: int | Positions
) -> Floats:
    """Between the four rows that begin at p."""
    z, y = steps
    low, high = load(source, p), load(source[z:], p)
    low += shares[1] * (load(source[y:], p) - low)
    high += shares[1] * (load(source[z + y :], p) - high)
    return low + shares[0] * (high - low)


@kernel
def resample(start: int, stop: int, source: Field, map: Map, out: Field, shift: int) -> None:
    """Write the target's rows from `start` to `stop`, `shift` positions later, to `out`."""
    (plane, pitch, _), (z, y, _), (planes, rows, columns), step = map
    for row in range(start, stop, pitch):
        i, j = planes[row // plane], rows[row % plane // pitch]
        at, shares = int(i) * z + int(j) * y, (i - int(i), j - int(j))
        steps = z * (shares[0] > 0), y * (shares[1] > 0)
        for k in range(0, pitch, LANES):
            if step == 1:
                values = _between(source, steps, shares, at + k)
            elif step == 2:
                p = at + 2 * k + int(columns[0])
                pairs = _between(source, steps, shares, (p, p + LANES))
                values = _even(pairs) + (columns[0] - int(columns[0])) * (
                    _odd(pairs) - _even(pairs)
                )
            else:
                near = _between(source, steps, shares, at + k // 2 - 1)
                own = _own(near)
                off = load(columns, k) - (_before(lane_numbers()) + k // 2)
                other = where(off < 0, _before(near), _after(near))
                values = own + smaller(abs(off), 1) * (other - own)
            store(out, row + k + shift, values)
