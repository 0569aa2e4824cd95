"""The stencils of the LBR scheme: Selling's decomposition of every voxel's tensor, packed.

A stencil is τ·w/2 for each of six terms, the first three offsets as distances in a field (the
others are their differences), and two bits a term for whether x + e and x − e can be reached.
"""

import numpy as np

from ..eigen import analyse, compose, load_matrix, scaled, store_matrix
from ..grid import OPEN, Array, Field, Strides
from ..jit import inline, kernel
from ..simd import LANES, larger, spread
from .selling import AXES, Vector, dot, offsets, reduce, reduce_flat

# Offsets grow with the anisotropy. No diffusivity counts as less than this share of the largest,
LEAST_SHARE = 1e-3
# and the rare term that still reaches further than this many voxels is left out.
LONGEST = 32

ALL_ENDS = 0b1111_1111_1111
FLAT_ENDS = 0b0011_0011_0011  # all that 2-D has: every other term

at = np.uint64  # an unsigned index spares Numba's check for negative ones


@kernel
def bound_anisotropy(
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


@inline
def _extent(terms: tuple[Vector, ...], axis: int) -> float:
    a, b, c, d, e, f = terms
    return max(abs(a[axis]), abs(b[axis]), abs(c[axis]), abs(d[axis]), abs(e[axis]), abs(f[axis]))


@inline
def _reachable_ends(
    terms: tuple[Vector, ...],
    place: tuple[int, int, int],
    shape: tuple[int, ...],
    links: Array,
    has_walls: bool,
    strides: Strides,
) -> int:
    """The two bits of each term, for a voxel near a border or among walls."""
    z, y, x = place
    p, bits = z * strides[0] + y * strides[1] + x, 0
    for k in range(6):
        dz, dy, dx = terms[k]
        if max(abs(dz), abs(dy), abs(dx)) <= LONGEST:
            ahead = _is_inside(z + dz, y + dy, x + dx, shape)
            behind = _is_inside(z - dz, y - dy, x - dx, shape)
            if has_walls:
                ahead = ahead and _is_clear(links, p, (dz, dy, dx), strides)
                behind = behind and _is_clear(links, p, (-dz, -dy, -dx), strides)
            bits |= (ahead + 2 * behind) << 2 * k
    return bits


@kernel
def decompose(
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
    """Write each open voxel's stencil, and return the longest offset along the first axis."""
    zz, zy, zx, yy, yx, xx = tensor
    solid, distances = strides[1] != 0, (float(strides[0]), float(strides[1]), 1.0)
    basis, reach = AXES, 0.0
    for row in range(start, stop, pitch):
        z, y = row // strides[0], row % strides[0] // pitch
        room_z, room_y = min(z, shape[0] - 1 - z, LONGEST), min(y, shape[1] - 1 - y, LONGEST)
        for x in range(shape[2]):
            p = at(row + x)
            if not links[p] & OPEN:
                continue
            a, b, c = np.float64(zz[p]), np.float64(zy[p]), np.float64(zx[p])
            d, e, f = np.float64(yy[p]), np.float64(yx[p]), np.float64(xx[p])
            matrix = (a, b, c), (b, d, e), (c, e, f)
            basis, w = reduce(matrix, basis) if solid else reduce_flat(matrix, basis)
            terms = offsets(basis)
            for k in range(6):
                weights[k][p] = max(0.5 * step * w[k], 0.0)
            for k in range(3):
                bases[k][p] = int(dot(terms[k], distances))

            along_z = _extent(terms, 0)
            reach = max(reach, along_z)
            is_free = (along_z <= room_z) & ((_extent(terms, 1) <= room_y) | (not solid))
            is_free &= _extent(terms, 2) <= min(x, shape[2] - 1 - x, LONGEST)
            if is_free and not has_walls:
                ends[p] = ALL_ENDS if solid else FLAT_ENDS
            else:
                ends[p] = _reachable_ends(terms, (z, y, x), shape, links, has_walls, strides)
    return int(min(reach, LONGEST))
