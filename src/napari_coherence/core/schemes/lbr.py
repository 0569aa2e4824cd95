"""Lattice basis reduction (Mirebeau 2015): explicit steps on non-negative stencils.

For each term w·eeᵀ of its tensor, a voxel x exchanges flux with x + e and x − e, each with weight
w/2. Where a voxel's links would add up to more than 1/τ they are scaled down, so every new value
is a weighted mean of old ones.

The weights magnify a change of the tensor by |e|², so over a few rounds even rounding grows
visible. Every sum here therefore has one order, whatever the threads and the chunks.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..block import Block
from ..grid import Array, Field, cuts
from ..jit import inline, kernel
from ..pointwise import copy
from ..simd import prefetch
from .stencils import ALL_ENDS, FLAT_ENDS, at, bound_anisotropy, decompose

Range: TypeAlias = tuple[int, int]

_SURVEY, _AHEAD = 16, 48  # every so many voxels, look so many ahead


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    grid, space = block.grid, block.space
    solid, tensor = grid.ndim == 3, grid.six(block.tensor)
    # The weights take the tensor's place, and the spare field holds the first offset. In 2-D it
    # takes the three weights that are always 0 instead.
    (a, b, c), spare = block.tensor[:3], block.spare[0]
    weights = tensor if solid else (a, spare, b, spare, c, spare)
    bases = *([spare.view(np.int32)] if solid else []), *grid.fields(3 - solid, np.int32)
    stencil = weights, bases, grid.fields(1, np.uint16)[0]

    space.run(bound_anisotropy, tensor, solid, grid.triple(space.spacing, 1.0), space.per_voxel)
    layout = space.links, space.is_open is not None, grid.triple(grid.shape, 1), grid.strides
    reach = grid.plane * (
        1 + max(space.run(decompose, tensor, *layout, grid.pitch, step, *stencil))
    )

    # A thread writes only its own planes, but visits every voxel that can reach them.
    parts = min(space.pool.size, len(grid.slabs))
    runs = [(i * grid.plane, j * grid.plane) for i, j in cuts(grid.shape[0], parts)]

    def scatter(function: Callable[..., None], *fields: Field) -> None:
        space.pool.map(lambda own: function(own, reach, *stencil, *fields), runs)

    totals = block.spare[1]
    totals[:] = 0
    scatter(_add_weights, totals)
    if totals.max() > 1:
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
def _span(bases: tuple[Array, ...], p: int) -> int:
    """The longest of the distances: the spread of 0, a, b and c."""
    a, b, c = _distances(bases, p)[:3]
    return max(a, b, c, 0) - min(a, b, c, 0)


@inline
def _neighbours(p: int, distance: int, bits: int) -> tuple[int, int]:
    """x + e and x − e; x itself for one that cannot be reached, which then exchanges nothing."""
    return p + distance if bits & 1 else p, p - distance if bits & 2 else p


@inline
def _fetch_ahead(field: Field, bases: tuple[Array, ...], p: int) -> None:
    """Links lead where no hardware prefetcher can guess."""
    for distance in _distances(bases, p):
        prefetch(field, p + distance)
        prefetch(field, p - distance)


@inline
def _add(out: Field, p: int, value: float, own: Range | None) -> None:
    """Add to a voxel if it is this thread's; None where that is known."""
    if own is None or own[0] <= p < own[1]:
        out[at(p)] += np.float32(value)


@inline
def _weigh(out: Field, p: int, weight: float, distance: int, bits: int, own: Range) -> float:
    """Add the weight of one term to x + e and x − e, and return what it adds to x."""
    if bits & 1:
        _add(out, p + distance, weight, own)
    if bits & 2:
        _add(out, p - distance, weight, own)
    return np.float64(weight) * ((bits & 1) + (bits >> 1 & 1))


@kernel
def _add_weights(
    own: Range,
    reach: int,
    weights: tuple[Field, ...],
    bases: tuple[Array, ...],
    ends: Array,
    out: Field,
) -> None:
    """Add each link's weight to both of its ends."""
    for p in range(max(own[0] - reach, 0), min(own[1] + reach, len(out))):
        distances, bits, total = _distances(bases, p), ends[at(p)], 0.0
        if p % _SURVEY == 0:
            _fetch_ahead(out, bases, p + _AHEAD)
        if bits and _span(bases, p) >= max(own[0] - p, p + 1 - own[1]):
            for k in range(6):
                total += _weigh(out, p, weights[k][at(p)], distances[k], bits >> 2 * k, own)
            _add(out, p, total, own)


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
        distances = _distances(bases, p)
        for k in range(6):
            ahead, behind = _neighbours(p, distances[k], ends[at(p)] >> 2 * k)
            total = max(totals[at(p)], totals[at(ahead)], totals[at(behind)])
            if total > 1:
                weights[k][at(p)] /= total


@inline
def _exchange(
    u: Field,
    out: Field,
    p: int,
    value: float,
    weight: float,
    distance: int,
    bits: int,
    own: Range | None,
) -> float:
    """Pass one term's flux to x + e and x − e, and return it in float64, for an exact sum."""
    ahead, behind = _neighbours(p, distance, bits)
    to_ahead, to_behind = weight * (value - u[at(ahead)]), weight * (value - u[at(behind)])
    _add(out, ahead, to_ahead, own)
    _add(out, behind, to_behind, own)
    return np.float64(to_ahead + to_behind)


@inline
def _exchange_all(
    u: Field,
    out: Field,
    p: int,
    weights: tuple[Field, ...],
    bases: tuple[Array, ...],
    bits: int,
    own: Range | None,
) -> None:
    e, here = _distances(bases, p), at(p)
    value = u[here]
    loss = _exchange(u, out, p, value, weights[0][here], e[0], bits, own)
    loss += _exchange(u, out, p, value, weights[2][here], e[2], bits >> 4, own)
    loss += _exchange(u, out, p, value, weights[4][here], e[4], bits >> 8, own)
    if bits & ~FLAT_ENDS:
        loss += _exchange(u, out, p, value, weights[1][here], e[1], bits >> 2, own)
        loss += _exchange(u, out, p, value, weights[3][here], e[3], bits >> 6, own)
        loss += _exchange(u, out, p, value, weights[5][here], e[5], bits >> 10, own)
    _add(out, p, -loss, own)


@kernel
def _add_fluxes(
    own: Range,
    reach: int,
    weights: tuple[Field, ...],
    bases: tuple[Array, ...],
    ends: Array,
    u: Field,
    out: Field,
) -> None:
    """out += τ·L·u, for the voxels in `own`."""
    for p in range(max(own[0] - reach, 0), min(own[1] + reach, len(out))):
        if p % _SURVEY == 0:
            _fetch_ahead(u, bases, p + _AHEAD)
            _fetch_ahead(out, bases, p + _AHEAD)
        bits, depth = ends[at(p)], min(p - own[0], own[1] - 1 - p)
        span = _span(bases, p) if depth < reach else 0
        if bits == ALL_ENDS and span <= depth:  # constants take every test out of this case
            _exchange_all(u, out, p, weights, bases, ALL_ENDS, None)
        elif bits and span >= -depth:
            _exchange_all(u, out, p, weights, bases, bits, own)
