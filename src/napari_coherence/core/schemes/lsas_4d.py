"""`lsas` with four axes, on cells of 16 voxels.

A cell's corners lie on eight rows. Bits 4, 2 and 1 of a row's number say whether it is the upper
one along t, z and y.
"""

from collections.abc import Callable

from ..block import Block
from ..elementary import exp
from ..four.eigen import ENTRY, Four, analyse, compose
from ..grid import OPEN, Array, Field, Strides, cuts
from ..jit import inline, kernel
from ..simd import LANES, Flags, Floats, has_bits, larger, load, shifted, spread, store, where
from .lsas import per_edge

# A corner with just its four neighbours open has coefficients that overlap 2.5-fold, and a step
# is stable up to 2.
_CROOKED = 0.8


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field, float], None]:
    """The function that takes one step, times a weight, from its first field to its second."""
    grid, space = block.grid, block.space
    cells = tuple(block.tensor), block.spare[0], space.links, grid.strides
    space.run(_cell_operators, *cells, step, damping)
    runs = cuts(grid.shape[0], space.pool.size)  # each computes one layer of cells again

    def advance(u: Field, out: Field, weight: float) -> None:
        space.pool.map(lambda run: _advance(*run, u, *cells, weight, out), runs)

    return advance


@inline
def _on_row(p: int, row: int, strides: Strides) -> int:
    return p - (~row >> 2 & 1) * strides[0] - (~row >> 1 & 1) * strides[1] - (~row & 1) * strides[2]


@inline
def _is_open(links: Array, p: int, row: int, strides: Strides) -> Flags:
    return has_bits(links, _on_row(p, row, strides), OPEN)


@inline
def _if_linked(value: Floats, links: Array, p: int, row: int, bit: int, strides: Strides) -> Floats:
    """If the row across an axis is open, the value at an edge's upper end, or its negative."""
    return where(_is_open(links, p, row ^ bit, strides), value if row & bit else -value, 0)


@kernel
def _cell_operators(
    start: int,
    stop: int,
    tensor: tuple[Field, ...],
    damped: Field,
    links: Array,
    strides: Strides,
    step: float,
    damping: float,
) -> None:
    """Replace D by I − exp(−4τD) − β·I, scaled to act on sums of differences, and write β."""
    for p in range(start, stop, LANES):
        t = z = y = x = corners = spread(0)
        for row in range(8):
            for q in p - 1, p:
                one = where(_is_open(links, q, row, strides), 1, 0)
                t += where(_is_open(links, q, row ^ 4, strides), 0.5 * one, 0)
                z += where(_is_open(links, q, row ^ 2, strides), 0.5 * one, 0)
                y += where(_is_open(links, q, row ^ 1, strides), 0.5 * one, 0)
                x += where(_is_open(links, 2 * p - 1 - q, row, strides), 0.5 * one, 0)
                corners += one
        box, crooked = spread(1), spread(0)
        for edges in t, z, y, x:
            box *= where(edges > 0, 2, 1)
            crooked += edges * abs(2 * edges - corners)
        is_box = (crooked == 0) & (corners == box)
        (a, b, c, d), basis = analyse(tensor, p)
        kept = where(is_box, exp(-4 * step * damping * (a + b + c + d)), 1)
        share, rate = where(is_box, 1, _CROOKED), -4 * step
        a, b = share * (kept - exp(rate * a)), share * (kept - exp(rate * b))
        c, d = share * (kept - exp(rate * c)), share * (kept - exp(rate * d))
        norms = per_edge(t), per_edge(z), per_edge(y), per_edge(x)
        compose(tensor, p, (a, b, c, d), basis, norms)
        store(damped, p, 1 - kept)


@inline
def _column(u: Field, links: Array, p: int, strides: Strides) -> tuple[Floats, ...]:
    """Over the eight rows at p: the sums of differences along each axis, of values and of ones."""
    t = z = y = x = total = count = spread(0)
    for row in range(8):
        at = _on_row(p, row, strides)
        is_open = has_bits(links, at, OPEN)
        value = where(is_open, load(u, at), 0)
        t += _if_linked(value, links, p, row, 4, strides)
        z += _if_linked(value, links, p, row, 2, strides)
        y += _if_linked(value, links, p, row, 1, strides)
        x += where(is_open & has_bits(links, at - 1, OPEN), value - load(u, at - 1), 0)
        total, count = total + value, count + where(is_open, 1, 0)
    return t, z, y, x, total, count


@inline
def _flux(tensor: tuple[Field, ...], p: int, axis: int, differences: Four) -> Floats:
    flux = spread(0)
    for k in range(4):
        flux += load(tensor[ENTRY[axis][k]], p) * differences[k]
    return flux


@inline
def _pair(earlier: Floats, values: Floats) -> Floats:
    """Each lane plus the one before it."""
    return values + shifted(earlier, values)


@kernel
def _advance(
    first: int,
    stop: int,
    u: Field,
    tensor: tuple[Field, ...],
    damped: Field,
    links: Array,
    strides: Strides,
    weight: float,
    out: Field,
) -> None:
    """One step for the volumes `first:stop`. A layer of cells adds to those on both sides."""
    for layer in range(first, stop + 1):
        start, zero = layer * strides[0], spread(0)
        left = earlier = zero, zero, zero, zero, zero, zero
        for p in range(start - LANES, start + strides[0], LANES):
            # Voxel p is the lower corner of cell p + 1, and the higher one of cell p.
            right = _column(u, links, p + 1, strides)
            sums = _pair(left[0], right[0]), _pair(left[1], right[1]), _pair(left[2], right[2])
            differences, beta = (*sums, right[3]), load(damped, p + 1)
            mean = _pair(left[4], right[4]) / larger(_pair(left[5], right[5]), 1)
            t, z = _flux(tensor, p + 1, 0, differences), _flux(tensor, p + 1, 1, differences)
            y, x = _flux(tensor, p + 1, 2, differences), _flux(tensor, p + 1, 3, differences)
            cell = t, z, y, x, beta * mean, beta
            t, z, y = _pair(earlier[0], t), _pair(earlier[1], z), _pair(earlier[2], y)
            before, pull = shifted(earlier[3], x), _pair(earlier[4], cell[4])
            beta, left, earlier = _pair(earlier[5], beta), right, cell
            for row in range(8):
                if p < start or layer == (stop if row & 4 else first):
                    continue
                at = _on_row(p, row, strides)
                change = pull - beta * load(u, at) - _if_linked(t, links, p, row, 4, strides)
                change -= _if_linked(z, links, p, row, 2, strides)
                change -= _if_linked(y, links, p, row, 1, strides)
                change += where(has_bits(links, at + 1, OPEN), x, 0)
                change -= where(has_bits(links, at - 1, OPEN), before, 0)
                change = where(has_bits(links, at, OPEN), change * (weight / 16), 0)
                store(out, at, (load(u, at) if row == 7 else load(out, at)) + change)
