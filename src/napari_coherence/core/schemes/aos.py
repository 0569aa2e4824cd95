"""Additive operator splitting (Weickert 1999, eq. 31).

u ← 1/m · Σₗ (I − m·τ·Lₗₗ)⁻¹ · (I + τ·Σᵢ Σⱼ≠ᵢ Lᵢⱼ) · u
"""

from collections.abc import Callable

from ..block import Block
from ..grid import ROW_STRIP, STRIP, Array, Field, Slab, Strides
from ..jit import inline, kernel
from ..lines import Ahead, fetch, lanes_to_rows, rows_to_lanes, strip_width
from ..simd import LANES, Floats, load, prefetch, product, spread, store
from .differences import add_mixed_terms, weigh_links

CARRIED = 2  # scratch rows for what one position of a strip hands to the next


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    grid, space = block.grid, block.space
    weights = weigh_links(block, grid.ndim * step)
    stencil = grid.six(block.tensor), space.links, grid.strides, step
    v, size = block.spare[0], 2 * grid.scratch_size(CARRIED)

    def advance(u: Field, out: Field) -> None:
        def within_planes(slab: Slab) -> None:
            solid, scratch = grid.ndim == 3, space.scratch(size)
            lengths, walls = (grid.shape[-1], grid.shape[1] * solid), space.is_open is not None
            sheet = grid.plane if solid else slab.stop - slab.start
            _within_planes(
                slab.start, slab.stop, sheet, grid.pitch, lengths, u, *stencil, v,
                weights[-1], weights[1], out, scratch, walls,
            )  # fmt: skip

        def through_planes(pillar: tuple[int, int]) -> None:
            start, stop = pillar
            lines = start, stop - start, grid.shape[0], grid.plane
            ahead = (v, STRIP), (weights[0], STRIP), (out, 0)
            across_rows(v, weights[0], *lines, 1 / grid.ndim, ahead, out, space.scratch(size))

        space.pool.map(within_planes, grid.slabs)
        space.pool.map(through_planes, grid.pillars)

    return advance


@kernel
def _within_planes(
    start: int,
    stop: int,
    sheet: int,
    pitch: int,
    lengths: tuple[int, int],
    u: Field,
    tensor: tuple[Field, ...],
    links: Array,
    strides: Strides,
    step: float,
    v: Field,
    along: Field,
    across: Field,
    out: Field,
    scratch: Field,
    has_walls: bool,
) -> None:
    """v, and the solves along x and y: a strip of rows at a time, while that is in the cache."""
    for first in range(start, stop, sheet):
        for at in range(first, first + sheet, ROW_STRIP * pitch):
            end = min(at + ROW_STRIP * pitch, first + sheet)
            add_mixed_terms(at, end, u, tensor, links, strides, step, v, has_walls)
            along_rows(v, along, at, end, pitch, lengths[0], out, across, scratch)
        if lengths[1]:
            ahead = (tensor[1], 2 * sheet), (tensor[2], 2 * sheet), (out, 0)
            across_rows(v, across, first, pitch, lengths[1], pitch, 1.0, ahead, out, scratch)


@inline
def along_rows(
    v: Field,
    w: Field,
    at: int,
    stop: int,
    pitch: int,
    length: int,
    out: Field,
    next_w: Field,
    scratch: Field,
) -> None:
    """out = (I − L)⁻¹·v along a strip of rows. Meanwhile it fetches what is needed next."""
    weights = pitch * ROW_STRIP
    rows_to_lanes(v, at, pitch, scratch, 0, (out, 0))
    rows_to_lanes(w, at, pitch, scratch, weights, (next_w, 0))
    carried_y = carried_q = spread(0)
    for i in range(0, length * ROW_STRIP, ROW_STRIP):
        prefetch(w, stop + i)
        prefetch(w, stop + i + LANES)
        here, there = (i, i + LANES), (weights + i, weights + i + LANES)
        value, factor, carried_y, carried_q = _forward(
            load(scratch, here) + carried_y, carried_q, load(scratch, there)
        )
        store(scratch, here, value)
        store(scratch, there, factor)
    x = spread(0)
    for i in range((length - 1) * ROW_STRIP, -1, -ROW_STRIP):
        here = i, i + LANES
        x = load(scratch, here) + load(scratch, (weights + i, weights + i + LANES)) * x
        store(scratch, here, x)
    lanes_to_rows(scratch, 0, out, at, stop, pitch)


@kernel
def across_rows(
    v: Field,
    w: Field,
    start: int,
    lines: int,
    length: int,
    stride: int,
    share: float,
    ahead: tuple[Ahead, ...],
    out: Field,
    scratch: Field,
) -> None:
    """out = share·(out + (I − L)⁻¹·v), on the `lines` lines that begin at `start`."""
    widest = strip_width(lines)
    for at in range(start, start + lines, widest):
        width = min(widest, start + lines - at)
        values = CARRIED * width
        factors = values + length * width
        for lane in range(0, width, LANES):
            store(scratch, lane, spread(0))
            store(scratch, width + lane, spread(0))
        for i in range(length):
            for lane in range(0, width, LANES):
                k, p = i * width + lane, at + i * stride + lane
                fetch(ahead[0], p)
                fetch(ahead[2], p)
                y = load(v, p) + load(scratch, lane)
                value, factor, y, q = _forward(y, load(scratch, width + lane), load(w, p))
                store(scratch, lane, y)
                store(scratch, width + lane, q)
                store(scratch, values + k, value)
                store(scratch, factors + k, factor)
        for i in range(length - 1, -1, -1):  # row 0 of scratch holds x of the next position
            for lane in range(0, width, LANES):
                k, p = i * width + lane, at + i * stride + lane
                x = load(scratch, values + k) + load(scratch, factors + k) * load(scratch, lane)
                store(scratch, lane, x)
                fetch(ahead[1], at + (length - 1 - i) * stride + lane)
                store(out, p, share * (load(out, p) + x))


@inline
def _forward(y: Floats, carried: Floats, weight: Floats) -> tuple[Floats, ...]:
    """One position of the Thomas algorithm's forward sweep; `weight` couples it with the next.

    It gives value and factor such that xᵢ = value + factor·xᵢ₊₁, and what it hands on of y and
    of the pivot. That is kept as a sum of positive terms, so nothing cancels.
    """
    q = 1 + carried
    inverse = 1 / (q + weight)
    factor = weight * inverse
    return y * inverse, factor, product(factor, y), product(factor, q)
