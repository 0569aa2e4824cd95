"""Lattice basis reduction (Mirebeau 2015): explicit steps on non-negative stencils.

For each term w·eeᵀ of its tensor, a voxel x exchanges flux with x + e and x − e, each with weight
w/2. Where a voxel's links would add up to more than 1/τ they are scaled down, so every new value
is a weighted mean of old ones.
"""

from collections.abc import Callable

import numpy as np

from ..block import Block
from ..grid import Array, Field, cuts
from ..jit import inline, kernel
from ..tensor import copy
from .stencils import ALL_ENDS, FLAT_ENDS, at, bound_anisotropy, decompose


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    grid, space = block.grid, block.space
    solid, tensor = grid.ndim == 3, grid.six(block.tensor)
    # The weights take the tensor's place; in 2-D, three of the six are 0 and go to a spare field.
    a, b, c = block.tensor[:3]
    unused = block.spare[0]
    weights = tensor if solid else (a, unused, b, unused, c, unused)
    stencil = weights, tuple(grid.fields(3, np.int32)), grid.fields(1, np.uint16)[0]

    space.run(bound_anisotropy, tensor, solid, grid.triple(space.spacing, 1.0), space.per_voxel)
    layout = space.links, space.is_open is not None, grid.triple(grid.shape, 1), grid.strides
    reach = max(space.run(decompose, tensor, *layout, grid.pitch, step, *stencil))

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


@inline
def _distances(bases: tuple[Array, ...], p: int) -> tuple[int, ...]:
    a, b, c = bases[0][at(p)], bases[1][at(p)], bases[2][at(p)]
    return a + 0, b + 0, c + 0, a - b, a - c, b - c


@inline
def _neighbours(p: int, distance: int, bits: int) -> tuple[np.uint64, np.uint64]:
    """x + e and x − e; x itself for one that cannot be reached, which then exchanges nothing."""
    return at(p + distance if bits & 1 else p), at(p - distance if bits & 2 else p)


@inline
def _weigh(out: Field, p: int, weight: float, distance: int, bits: int) -> np.float32:
    """Add the weight of one term to x + e and x − e, and return what it adds to x."""
    ahead, behind = _neighbours(p, distance, bits)
    to_ahead, to_behind = weight * np.float32(bits & 1), weight * np.float32(bits >> 1 & 1)
    out[ahead] += to_ahead
    out[behind] += to_behind
    return to_ahead + to_behind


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
        distances, bits, own = _distances(bases, p), ends[at(p)], np.float32(0)
        if bits:
            for k in range(6):
                own += _weigh(out, p, weights[k][at(p)], distances[k], bits >> 2 * k)
            out[at(p)] += own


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
        distances, here = _distances(bases, p), at(p)
        for k in range(6):
            ahead, behind = _neighbours(p, distances[k], ends[here] >> 2 * k)
            total = max(totals[here], totals[ahead], totals[behind])
            if total > 1:
                weights[k][here] /= total


@inline
def _exchange(
    u: Field, out: Field, p: int, own: float, weight: float, distance: int, bits: int
) -> float:
    """Take the flux of one term from x + e and x − e, and return it for x."""
    ahead, behind = _neighbours(p, distance, bits)
    from_ahead, from_behind = weight * (u[ahead] - own), weight * (u[behind] - own)
    out[ahead] -= from_ahead
    out[behind] -= from_behind
    return from_ahead + from_behind


@inline
def _exchange_all(
    u: Field, out: Field, p: int, weights: tuple[Field, ...], bases: tuple[Array, ...], bits: int
) -> None:
    e, here = _distances(bases, p), at(p)
    own = u[here]
    gain = _exchange(u, out, p, own, weights[0][here], e[0], bits)
    gain += _exchange(u, out, p, own, weights[2][here], e[2], bits >> 4)
    gain += _exchange(u, out, p, own, weights[4][here], e[4], bits >> 8)
    if bits & ~FLAT_ENDS:
        gain += _exchange(u, out, p, own, weights[1][here], e[1], bits >> 2)
        gain += _exchange(u, out, p, own, weights[3][here], e[3], bits >> 6)
        gain += _exchange(u, out, p, own, weights[5][here], e[5], bits >> 10)
    out[here] += gain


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
        bits = ends[at(p)]
        if bits == ALL_ENDS:  # as a constant, it takes every test out of the common case
            _exchange_all(u, out, p, weights, bases, ALL_ENDS)
        elif bits:
            _exchange_all(u, out, p, weights, bases, bits)
