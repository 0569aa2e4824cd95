"""The locally semi-analytic scheme (Welk 2006), and its extension to cells of 2 × 2 × 2 voxels.

In each cell the first-order Haar coefficients are multiplied by exp(−4τD), and those of higher
order by 1 − β = exp(−4τ·damping·trace D). Each voxel then takes the mean over its cells.

A first-order coefficient is a sum of differences along the cell's edges. Summing over linked edges
alone makes a cell cut by the border, or by a flat wall, act like its mirrored whole.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

from ..block import Block
from ..eigen import AT_ONCE, analyse, compose, load_matrix, scaled, side_by_side, store_matrix
from ..elementary import exp
from ..grid import DEEP, DOWN, OPEN, Array, Field, Slab, Strides, cuts
from ..jit import inline, kernel
from ..simd import LANES, Floats, every, has_bits, larger, load, shifted, spread, sqrt, store, where

Four: TypeAlias = tuple[Floats, Floats, Floats, Floats]


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field, float], None]:
    """The function that takes one step, times a weight, from its first field to its second."""
    grid, space = block.grid, block.space
    cells = grid.six(block.tensor), block.spare[0], space.links, grid.strides

    def operators(slab: Slab) -> None:
        _cell_operators(slab.start, slab.stop, *cells, step, damping, space.scratch(4 * AT_ONCE))

    space.pool.map(operators, grid.slabs)
    # Every run of planes computes one plane of cells again, so the runs are long.
    runs = cuts(grid.shape[0], max(2 * space.pool.size - 2, len(grid.slabs) // 8))

    def advance(u: Field, out: Field, weight: float) -> None:
        space.pool.map(lambda run: _advance(*run, u, *cells, weight, out), runs)

    return advance


def rate(step: float, spacing: tuple[float, ...], damping: float, has_walls: bool) -> float:
    """Where only a corner and its m neighbours are open, coefficients overlap (m + 1)/2-fold."""
    overlap = (min(len(spacing), 3) + 1) / 2 if has_walls else 1  # `lsas_4d` keeps to that of 3-D
    first, trace = -math.expm1(-4 * step / min(spacing) ** 2), sum(side**-2 for side in spacing)
    return max(overlap * first, -math.expm1(-4 * step * damping * trace))


@inline
def _one_if(links: Array, p: int, bits: int) -> Floats:
    return where(has_bits(links, p, bits), 1, 0)


@inline
def _count_face(links: Array, p: int, a: int, b: int, bits: int) -> Floats:
    """How many of the corners p, p − a, p − b and p − a − b have `bits` set."""
    near = _one_if(links, p, bits) + _one_if(links, p - a, bits)
    return near + _one_if(links, p - b, bits) + _one_if(links, p - a - b, bits)


@inline
def _open_corners(links: Array, p: int, strides: Strides) -> Floats:
    z, y, x = strides
    return _count_face(links, p, y, x, OPEN) + _count_face(links, p - z, y, x, OPEN)


@inline
def _shape_of_cells(links: Array, p: int, strides: Strides) -> Four:
    """`per_edge` for each axis, and 1 where the open corners form a box."""
    z, y, x = strides
    if every(has_bits(links, p, DEEP)):
        whole = per_edge(spread(4))
        return whole, whole if y else spread(0), whole, spread(1)
    along_z, along_y = _count_face(links, p, y, x, DOWN), _count_face(links, p, z, x, DOWN << 1)
    along_x, corners = _count_face(links, p, z, y, DOWN << 2), _open_corners(links, p, strides)
    box, crooked = spread(1 if y else 2), spread(0)
    for count in along_z, along_y, along_x:
        box *= where(count > 0, 2, 1)
        crooked += count * abs(2 * count - corners)
    is_box = where((crooked == 0) & (corners == box), 1, 0)
    return per_edge(along_z), per_edge(along_y), per_edge(along_x), is_box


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
    scratch: Field,
) -> None:
    """Replace D by I − exp(−4τD) − β·I, scaled to act on sums of differences, and write β."""
    solid, own = strides[1] != 0, side_by_side(0, AT_ONCE)
    for at in range(start, stop, AT_ONCE):
        p = side_by_side(at, stop)
        for index, position in enumerate(p):
            for row, shape in enumerate(_shape_of_cells(links, position, strides)):
                store(scratch, row * AT_ONCE + index * LANES, shape)
        norms = load(scratch, own), load(scratch[AT_ONCE:], own), load(scratch[2 * AT_ONCE :], own)
        values, frame = analyse(load_matrix(tensor, p), solid)
        trace = values[0] + values[1] + values[2] if solid else values[0] + values[2]
        # Only in a box are the coefficients orthogonal, as damping needs.
        kept = where(load(scratch[3 * AT_ONCE :], own) > 0, exp(-4 * step * damping * trace), 1)
        decay = (
            kept - exp(-4 * step * values[0]),
            kept - exp(-4 * step * values[1]),
            kept - exp(-4 * step * values[2]),
        )
        store_matrix(tensor, p, scaled(compose(decay, frame, spread(0), solid), norms), solid)
        store(damped, p, 1 - kept)


@inline
def per_edge(edges: Floats) -> Floats:
    """What turns a sum of differences along so many edges into an orthonormal coefficient."""
    return where(edges > 0, 1 / sqrt(2 * edges), 0)


@inline
def _if_set(value: Floats, links: Array | None, p: int, bit: int) -> Floats:
    """`value` where voxel p has the bit, and else 0. Without links, every voxel has it."""
    if links is None:
        return value
    return where(has_bits(links, p, bit), value, 0)


@inline
def _on_edges(values: Four, links: Array | None, p: int, axis: int, a: int, b: int) -> Four:
    """The values of a cell's four edges along an axis, whose upper ends are p − {a, 0} − {b, 0}."""
    bit = DOWN << axis
    return (
        _if_set(values[0], links, p - a - b, bit),
        _if_set(values[1], links, p - a, bit),
        _if_set(values[2], links, p - b, bit),
        _if_set(values[3], links, p, bit),
    )


@inline
def _total(values: Four) -> Floats:
    return (values[0] + values[1]) + (values[2] + values[3])


@inline
def _face(u: Field, links: Array | None, p: int, z: int, y: int) -> Four:
    """The corners p − {z, 0} − {y, 0}, with 0 for a wall."""
    return (
        _if_set(load(u, p - z - y), links, p - z - y, OPEN),
        _if_set(load(u, p - z), links, p - z, OPEN),
        _if_set(load(u, p - y), links, p - y, OPEN),
        _if_set(load(u, p), links, p, OPEN),
    )


@inline
def _corner_changes(
    u: Field,
    tensor: tuple[Field, ...],
    damped: Field,
    links: Array | None,
    p: int,
    z: int,
    y: int,
    corners: Floats,
) -> tuple[Four, Four]:
    """What cell p adds to its four corners of lower x, and to those of higher x."""
    # Corners count up in y, then z, then x; an edge is named after its two ends.
    (a, b, c, d), (e, f, g, h) = _face(u, links, p - 1, z, y), _face(u, links, p, z, y)
    dz = _total(_on_edges((c - a, g - e, d - b, h - f), links, p, 0, y, 1))
    dy = _total(_on_edges((b - a, f - e, d - c, h - g), links, p, 1, z, 1))
    dx = _total(_on_edges((e - a, f - b, g - c, h - d), links, p, 2, z, y))

    zz, zy, zx, yy, yx, xx = load_matrix(tensor, p)
    fz, fy, fx = (
        zz * dz + zy * dy + zx * dx,
        zy * dz + yy * dy + yx * dx,
        zx * dz + yx * dy + xx * dx,
    )
    fy = fy if y else spread(0)
    ac, eg, bd, fh = _on_edges((fz, fz, fz, fz), links, p, 0, y, 1)
    ab, ef, cd, gh = _on_edges((fy, fy, fy, fy), links, p, 1, z, 1)
    ae, bf, cg, dh = _on_edges((fx, fx, fx, fx), links, p, 2, z, y)

    beta, mean = load(damped, p), (_total((a, b, c, d)) + _total((e, f, g, h))) / corners
    return (
        ac + ab + ae + beta * (mean - a),
        bd - ab + bf + beta * (mean - b),
        cd - ac + cg + beta * (mean - c),
        dh - bd - cd + beta * (mean - d),
    ), (
        eg + ef - ae + beta * (mean - e),
        fh - ef - bf + beta * (mean - f),
        gh - eg - cg + beta * (mean - g),
        -fh - gh - dh + beta * (mean - h),
    )


@inline
def _add(out: Field, links: Array, p: int, change: Floats) -> None:
    store(out, p, load(out, p) + where(has_bits(links, p, OPEN), change, 0))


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
    """One step for the planes `first:stop`. A layer of cells adds to the planes on both sides."""
    (z, y, _), share = strides, weight / 8
    for layer in range(first, stop + 1):
        earlier = spread(0), spread(0), spread(0), spread(0)
        for p in range(layer * z - LANES, (layer + 1) * z, LANES):
            # Voxel p is the lower corner of cell p + 1, and the higher one of cell p.
            if every(has_bits(links, p + 1, DEEP)):
                low, high = _corner_changes(u, tensor, damped, None, p + 1, z, y, spread(8))
            else:
                corners = larger(_open_corners(links, p + 1, strides), 1)
                low, high = _corner_changes(u, tensor, damped, links, p + 1, z, y, corners)
            if p >= layer * z and layer > first:
                _add(out, links, p - z - y, share * (low[0] + shifted(earlier[0], high[0])))
                _add(out, links, p - z, share * (low[1] + shifted(earlier[1], high[1])))
            if p >= layer * z and layer < stop:
                store(out, p, load(u, p))
                _add(out, links, p - y, share * (low[2] + shifted(earlier[2], high[2])))
                _add(out, links, p, share * (low[3] + shifted(earlier[3], high[3])))
            earlier = high
