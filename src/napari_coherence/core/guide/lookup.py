"""Linear interpolation at a place of its own for each lane. Beyond the border, the border's value.

A place is given as a move from the lane's voxel, so its rounding does not depend on the block.
"""

from typing import TypeAlias

from ..eigen import Triple
from ..grid import Field, Strides
from ..jit import inline
from ..simd import Floats, floor, larger, load_pairs, smaller, spread

#: A field's shape and strides, and the voxels that a move of 1 covers along each axis.
Layout: TypeAlias = tuple[tuple[int, ...], Strides, tuple[float, ...]]
#: The first lane's position in the field, and each lane's index along each axis.
Start: TypeAlias = tuple[int, Triple]


@inline
def _on_axis(at: Start, move: Triple, layout: Layout, axis: int) -> tuple[Floats, Floats]:
    """The steps to the voxel before the place, and the share of the next one."""
    first = -at[1][axis]
    last = first + (layout[0][axis] - 1)
    steps = smaller(larger(move[axis] * layout[2][axis], first), last)
    whole = larger(smaller(floor(steps), last - 1), first)
    return whole, steps - whole


@inline
def _cell(at: Start, move: Triple, layout: Layout) -> tuple[Triple, Triple]:
    """The steps to the first corner of the cell around a place, and the other corners' shares."""
    i, z = _on_axis(at, move, layout, 0)
    j, y = _on_axis(at, move, layout, 1)
    k, x = _on_axis(at, move, layout, 2)
    return (i, j, k), (z, y, x)


@inline
def value_at(field: Field, at: Start, move: Triple, solid: bool, layout: Layout) -> Floats:
    """The field's value."""
    (steps, (z, y, x)), strides, total = _cell(at, move, layout), layout[1], spread(0)
    for row in range(4 if solid else 2):
        p = at[0] + (row & 1) * strides[0] + (row >> 1) * strides[1]
        a, b = load_pairs(field, p, steps, strides)
        total += (z if row & 1 else 1 - z) * (y if row >> 1 else 1 - y) * (a + x * (b - a))
    return total


@inline
def turned(
    guide: tuple[Field, ...], at: Start, move: Triple, v: Triple, solid: bool, layout: Layout
) -> Triple:
    """ggᵀ·v for a field of vectors g. Unlike g, whose sign is chance, it can be interpolated."""
    (steps, (z, y, x)), strides = _cell(at, move, layout), layout[1]
    a = b = c = spread(0)
    for row in range(4 if solid else 2):
        p = at[0] + (row & 1) * strides[0] + (row >> 1) * strides[1]
        gz, gx = load_pairs(guide[0], p, steps, strides), load_pairs(guide[2], p, steps, strides)
        gy = load_pairs(guide[1], p, steps, strides) if solid else (spread(0), spread(0))
        share = (z if row & 1 else 1 - z) * (y if row >> 1 else 1 - y)
        low = share * (1 - x) * (gz[0] * v[0] + gy[0] * v[1] + gx[0] * v[2])
        high = share * x * (gz[1] * v[0] + gy[1] * v[1] + gx[1] * v[2])
        a, b = a + low * gz[0] + high * gz[1], b + low * gy[0] + high * gy[1]
        c += low * gx[0] + high * gx[1]
    return a, b, c
