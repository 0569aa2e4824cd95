"""Lattice basis reduction (Mirebeau 2015): explicit steps on non-negative stencils.

For each term w·eeᵀ of its tensor, a voxel x exchanges flux with x + e and x − e, each with weight
w/2. Where a voxel's links would add up to more than 1/τ they are scaled down, so every new value
is a weighted mean of old ones.
"""

from collections.abc import Callable

import numpy as np

from ..block import Block
from ..eigen import analyse, compose, load_matrix, scaled, store_matrix
from ..grid import OPEN, Array, Field, Strides, cuts
from ..jit import inline, kernel
from ..simd import LANES, larger, spread
from ..tensor import copy
from .selling import AXES, Vector, dot, offsets, reduce, reduce_flat

# Offsets grow with the anisotropy. No diffusivity counts as less than this share of the largest,
LEAST_SHARE = 1e-3
# and the rare term that still reaches further than this many voxels is left out.
LONGEST = 32

_at = np.uint64  # an unsigned index spares Numba's check for negative ones


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    grid, space = block.grid, block.space
    solid, tensor = grid.ndim == 3, grid.six(block.tensor)
    # The weights take the tensor's place; in 2-D, three of the six are 0 and go to a spare field.
    a, b, c = block.tensor[:3]
    unused = block.spare[0]
    weights = tensor if solid else (a, unused, b, unused, c, unused)
    stencil = weights, tuple(grid.fields(3, np.int32)), grid.fields(1, np.uint16)[0]

    space.run(_bound_anisotropy, tensor, solid, grid.triple(space.spacing, 1.0), space.per_voxel)
    layout = space.links, space.is_open is not None, grid.triple(grid.shape, 1), grid.strides
    reach = max(space.run(_decompose, tensor, *layout, grid.pitch, step, *stencil))

    # A voxel writes up to `reach` planes away, so threads take every other run of planes at a time.
    parts = min(grid.shape[0] // max(2 * reach, 1), len(grid.slabs))
    runs = [(i * grid.plane, j * grid.plane) for i, j in cuts(grid.shape[0], parts)]

    def scatter(function: Callable[..., None], *arguments: Field) -> None:
        for apart in runs[0::2], runs[1::2]:
            space.team.map(lambda run: function(*run, *stencil, *arguments), apart)

    totals = block.spare[1]
    totals[:] = 0
    scatter(_add_weights, totals)
    space.run(_limit_weights, *stencil, totals)

    def advance(u: Field, out: Field) -> None:
        space.run(copy, u, out)
        scatter(_add_fluxes, u, out)

    return advance


@kernel
def _bound_anisotropy(
    start: int,
    stop: int,
    tensor: tuple[Field, ...],
    solid: bool,
    spacing: tuple[float, ...],
    per_voxel: tuple[float, ...],
) -> None:
    """Raise each diffusivity, in physical space, to LEAST_SHARE of the largest."""
    for p in range(start, stop, LANES):
        (first, middle, last), frame = analyse(scaled(load_matrix(tensor, p), spacing), solid)
        values = first, larger(middle, LEAST_SHARE * first), larger(last, LEAST_SHARE * first)
        store_matrix(tensor, p, scaled(compose(values, frame, spread(0), solid), per_voxel), solid)


@inline
def _is_clear(links: Array, p: int, e: Vector, strides: Strides) -> bool:
    """Whether no wall lies on the straight way from p to p + e."""
    length = max(abs(e[0]), abs(e[1]), abs(e[2]))
    for k in range(1, int(length) + 1):
        z, y, x = np.rint(k * e[0] / length), np.rint(k * e[1] / length), np.rint(k * e[2] / length)
        if not links[p + int(z * strides[0] + y * strides[1] + x)] & OPEN:
            return False
    return True


@inline
def _is_inside(z: float, y: float, x: float, shape: tuple[int, ...]) -> bool:
    return (z >= 0) & (z < shape[0]) & (y >= 0) & (y < shape[1]) & (x >= 0) & (x < shape[2])


@kernel
def _decompose(
    start: int,
    stop: int,
    tensor: tuple[Field, ...],
    links: Array,
    has_walls: bool,
    shape: tuple[int, ...],
    strides: Strides,
    pitch: int,
    step: float,
    weights: tuple[Field, ...],
    bases: tuple[Array, ...],
    ends: Array,
) -> int:
    """Write each voxel's stencil, and return the longest offset along the first axis.

    A stencil is τ·w/2 for six terms, the first three offsets as distances in a field, and two bits
    a term for whether x + e and x − e can be reached.
    """
    zz, zy, zx, yy, yx, xx = tensor
    distances = float(strides[0]), float(strides[1]), 1.0
    basis, reach = AXES, 0.0
    for row in range(start, stop, pitch):
        z, y = row // strides[0], row % strides[0] // pitch
        for x in range(pitch):
            p = _at(row + x)
            if not links[p] & OPEN:
                for k in range(6):
                    weights[k][p] = 0
                continue
            a, b, c = np.float64(zz[p]), np.float64(zy[p]), np.float64(zx[p])
            d, e, f = np.float64(yy[p]), np.float64(yx[p]), np.float64(xx[p])
            matrix = (a, b, c), (b, d, e), (c, e, f)
            basis, w = reduce(matrix, basis) if strides[1] else reduce_flat(matrix, basis)
            terms, bits = offsets(basis), 0
            for k in range(6):
                dz, dy, dx = terms[k]
                weights[k][p] = max(0.5 * step * w[k], 0.0)
                if w[k] > 0 and max(abs(dz), abs(dy), abs(dx)) <= LONGEST:
                    ahead = _is_inside(z + dz, y + dy, x + dx, shape)
                    behind = _is_inside(z - dz, y - dy, x - dx, shape)
                    if has_walls:
                        ahead = ahead and _is_clear(links, row + x, (dz, dy, dx), strides)
                        behind = behind and _is_clear(links, row + x, (-dz, -dy, -dx), strides)
                    bits |= (ahead + 2 * behind) << 2 * k
                    reach = max(reach, abs(dz))
            for k in range(3):
                bases[k][p] = int(dot(terms[k], distances))
            ends[p] = bits
    return int(reach)


@inline
def _distances(bases: tuple[Array, ...], p: int) -> tuple[int, ...]:
    a, b, c = bases[0][_at(p)], bases[1][_at(p)], bases[2][_at(p)]
    return a + 0, b + 0, c + 0, a - b, a - c, b - c


@inline
def _neighbours(p: int, distance: int, bits: int) -> tuple[np.uint64, np.uint64]:
    """x + e and x − e; x itself for one that cannot be reached, which then exchanges nothing."""
    return _at(p + distance if bits & 1 else p), _at(p - distance if bits & 2 else p)


@kernel
def _add_weights(
    start: int,
    stop: int,
    weights: tuple[Field, ...],
    bases: tuple[Array, ...],
    ends: Array,
    out: Field,
) -> None:
    """Add each link's weight to both of its ends."""
    for p in range(start, stop):
        distances, here = _distances(bases, p), _at(p)
        for k in range(6):
            for there in _neighbours(p, distances[k], ends[here] >> 2 * k):
                if there != here:
                    out[there] += weights[k][here]
                    out[here] += weights[k][here]


@kernel
def _limit_weights(
    start: int,
    stop: int,
    weights: tuple[Field, ...],
    bases: tuple[Array, ...],
    ends: Array,
    totals: Field,
) -> None:
    """Divide each term by the largest total above 1 among the voxels that it links."""
    for p in range(start, stop):
        distances, here = _distances(bases, p), _at(p)
        for k in range(6):
            ahead, behind = _neighbours(p, distances[k], ends[here] >> 2 * k)
            total = max(totals[here], totals[ahead], totals[behind])
            if total > 1:
                weights[k][here] /= total


@inline
def _exchange(u: Field, out: Field, p: int, weight: float, distance: int, bits: int) -> float:
    """Take the flux of one term from x + e and x − e, and return it for x."""
    ahead, behind = _neighbours(p, distance, bits)
    from_ahead, from_behind = weight * (u[ahead] - u[_at(p)]), weight * (u[behind] - u[_at(p)])
    out[ahead] -= from_ahead
    out[behind] -= from_behind
    return from_ahead + from_behind


@kernel
def _add_fluxes(
    start: int,
    stop: int,
    weights: tuple[Field, ...],
    bases: tuple[Array, ...],
    ends: Array,
    u: Field,
    out: Field,
) -> None:
    """out += τ·L·u, for the links that the voxels in `start:stop` own."""
    for p in range(start, stop):
        e, here = _distances(bases, p), _at(p)
        bits = ends[here]
        gain = _exchange(u, out, p, weights[0][here], e[0], bits)
        gain += _exchange(u, out, p, weights[2][here], e[2], bits >> 4)
        gain += _exchange(u, out, p, weights[4][here], e[4], bits >> 8)
        if bits & 0b1100_1100_1100:  # the terms that 2-D never has
            gain += _exchange(u, out, p, weights[1][here], e[1], bits >> 2)
            gain += _exchange(u, out, p, weights[3][here], e[3], bits >> 6)
            gain += _exchange(u, out, p, weights[5][here], e[5], bits >> 10)
        out[here] += gain
