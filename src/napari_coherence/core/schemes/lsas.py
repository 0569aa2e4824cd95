"""The locally semi-analytic scheme (Welk 2006), and its extension to cells of 2 × 2 × 2 voxels.

In each cell the first-order Haar coefficients are multiplied by exp(−4τD), and those of higher
order by 1 − β = exp(−4τ·damping·trace D). Each voxel then takes the mean over its cells.

A first-order coefficient is a sum of differences along the cell's edges. Summing over linked edges
alone makes a cell cut by the border, or by a flat wall, act like its mirrored whole.
"""

from collections.abc import Callable

from ..block import Block
from ..eigen import Triple, analyse, compose, load_matrix, scaled, store_matrix
from ..elementary import exp
from ..grid import DOWN, OPEN, UP, Array, Field, Strides, cuts
from ..jit import inline, kernel
from ..simd import LANES, Floats, has_bits, larger, load, spread, sqrt, store, where

_PER_CELL = 5  # numbers that a cell hands to its corners: three fluxes, β·mean and β


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    grid, space = block.grid, block.space
    cells = grid.six(block.tensor), block.spare[0], space.links, grid.strides
    space.run(_cell_operators, *cells, step, damping)
    # Every run of planes computes one plane of cells again, so the runs are long.
    runs = cuts(grid.shape[0], max(2 * space.team.size, len(grid.slabs) // 8))
    size = 2 * _PER_CELL * (grid.plane + grid.pitch + 3 * LANES)

    def advance(u: Field, out: Field) -> None:
        space.team.map(lambda run: _advance(*run, u, *cells, out, space.scratch(size)), runs)

    return advance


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
    z, y, x = strides
    solid = y != 0
    for p in range(start, stop, LANES):
        values, frame = analyse(load_matrix(tensor, p), solid)
        trace = values[0] + values[1] + values[2] if solid else values[0] + values[2]
        edges = (
            _count_face(links, p, y, x, DOWN),
            _count_face(links, p, z, x, DOWN << 1),
            _count_face(links, p, z, y, DOWN << 2),
        )
        # Only where the open corners form a box are the coefficients orthogonal, as damping needs.
        corners, box = _open_corners(links, p, strides), spread(1 if solid else 2)
        crooked = spread(0)
        for count in edges:
            box *= where(count > 0, 2, 1)
            crooked += count * abs(2 * count - corners)
        is_box = (crooked == 0) & (corners == box)
        kept = where(is_box, exp(-4 * step * damping * trace), 1)
        decay = (
            kept - exp(-4 * step * values[0]),
            kept - exp(-4 * step * values[1]),
            kept - exp(-4 * step * values[2]),
        )
        norms = _per_edge(edges[0]), _per_edge(edges[1]), _per_edge(edges[2])
        store_matrix(tensor, p, scaled(compose(decay, frame, spread(0), solid), norms), solid)
        store(damped, p, 1 - kept)


@inline
def _per_edge(edges: Floats) -> Floats:
    """What turns a sum of differences along so many edges into an orthonormal coefficient."""
    return where(edges > 0, 1 / sqrt(2 * edges), 0)


@inline
def _edge(u: Field, links: Array, p: int, stride: int, bit: int) -> Floats:
    return where(has_bits(links, p, bit), load(u, p) - load(u, p - stride), 0)


@inline
def _edge_sum(u: Field, links: Array, p: int, stride: int, bit: int, a: int, b: int) -> Floats:
    """The differences along the four edges of cell p that run along one axis."""
    near = _edge(u, links, p, stride, bit) + _edge(u, links, p - a, stride, bit)
    return near + _edge(u, links, p - b, stride, bit) + _edge(u, links, p - a - b, stride, bit)


@inline
def _square(field: Field, p: int, a: int, b: int) -> Floats:
    """The sum over p, p + a, p + b and p + a + b."""
    return (load(field, p) + load(field, p + a)) + (load(field, p + b) + load(field, p + a + b))


@inline
def _fluxes(u: Field, tensor: tuple[Field, ...], links: Array, p: int, strides: Strides) -> Triple:
    """What cell p moves along each of its edges, for each axis."""
    z, y, x = strides
    dz = _edge_sum(u, links, p, z, DOWN, y, x)
    dy = _edge_sum(u, links, p, y, DOWN << 1, z, x)
    dx = _edge_sum(u, links, p, x, DOWN << 2, z, y)
    zz, zy, zx, yy, yx, xx = load_matrix(tensor, p)
    return zz * dz + zy * dy + zx * dx, zy * dz + yy * dy + yx * dx, zx * dz + yx * dy + xx * dx


@inline
def _exchange(cells: Field, links: Array, p: int, at: int, axis: int, sides: Strides) -> Floats:
    """What voxel p gains along one axis. `sides` steps to the next cell along it, then across."""
    above, below = _square(cells, at + sides[0], sides[1], sides[2]), _square(cells, at, *sides[1:])
    up, down = has_bits(links, p, UP << axis), has_bits(links, p, DOWN << axis)
    return where(up, above, 0) - where(down, below, 0)


@kernel
def _advance(
    first: int,
    stop: int,
    u: Field,
    tensor: tuple[Field, ...],
    damped: Field,
    links: Array,
    strides: Strides,
    out: Field,
    cells: Field,
) -> None:
    """One step for the planes `first:stop`, with two planes of cells at a time in scratch."""
    plane, y, _ = strides
    strides = plane, y, 1
    part = plane + y + 3 * LANES
    for layer in range(first, stop + 1):
        upper, lower = layer % 2 * _PER_CELL * part, (layer + 1) % 2 * _PER_CELL * part
        for k in range(0, plane, LANES):
            p = layer * plane + k
            along_z, along_y, along_x = _fluxes(u, tensor, links, p, strides)
            total = _square(u, p, -y, -1)  # walls and padding hold 0, but the margin may not
            if layer:
                total += _square(u, p - plane, -y, -1)
            beta = load(damped, p)
            store(cells, upper + k, along_z)
            store(cells, upper + k + part, along_y)
            store(cells, upper + k + 2 * part, along_x)
            mean = total / larger(_open_corners(links, p, strides), 1)
            store(cells, upper + k + 3 * part, beta * mean)
            store(cells, upper + k + 4 * part, beta)
        if layer == first:
            continue
        z = upper - lower
        for k in range(0, plane, LANES):
            p, at = (layer - 1) * plane + k, lower + k
            change = _exchange(cells, links, p, at, 0, (z, y, 1))
            change += _exchange(cells, links, p, at + part, 1, (y, z, 1))
            change += _exchange(cells, links, p, at + 2 * part, 2, (1, z, y))
            pull = _square(cells, at + 3 * part, y, 1) + _square(cells, at + 3 * part + z, y, 1)
            beta = _square(cells, at + 4 * part, y, 1) + _square(cells, at + 4 * part + z, y, 1)
            value = load(u, p) + (change + (pull - beta * load(u, p))) * (1 / 8)
            store(out, p, where(has_bits(links, p, OPEN), value, 0))
