"""Additive operator splitting (Weickert 1999, eq. 31).

u ← 1/m · Σₗ (I − m·τ·Lₗₗ)⁻¹ · (I + τ·Σᵢ Σⱼ≠ᵢ Lᵢⱼ) · u
"""

from collections.abc import Callable

from ..block import Block
from ..grid import ROW_STRIP, STRIP, Field, Slab
from ..jit import inline, kernel
from ..lines import lanes_to_rows, next_strip, rows_to_lanes
from ..simd import LANES, load, prefetch, spread, store
from .differences import add_mixed_terms, weigh_links

_CARRIED = 2  # scratch rows for what one position of a strip hands to the next


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    grid, space = block.grid, block.space
    weights = weigh_links(block, grid.ndim * step)
    stencil = grid.six(block.tensor), space.links, grid.strides, step
    v, size = block.spare[0], 2 * grid.scratch_size(_CARRIED)

    def advance(u: Field, out: Field) -> None:
        def within_planes(slab: Slab) -> None:
            start, stop, scratch = slab.start, slab.stop, space.scratch(size)
            add_mixed_terms(start, stop, u, *stencil, v)
            _along_rows(v, weights[-1], start, stop, grid.pitch, grid.shape[-1], out, scratch)
            if grid.ndim == 3:
                sheets = start, stop, grid.plane, grid.pitch, grid.shape[1], grid.pitch
                _across_rows(v, weights[1], *sheets, 1.0, out, scratch)

        def through_planes(pillar: tuple[int, int]) -> None:
            start, stop = pillar
            sheet = start, stop, grid.plane, stop - start, grid.shape[0], grid.plane
            _across_rows(v, weights[0], *sheet, 1 / grid.ndim, out, space.scratch(size))

        space.pool.map(within_planes, grid.slabs)
        space.pool.map(through_planes, grid.pillars)

    return advance


@kernel
def _along_rows(
    v: Field, w: Field, start: int, stop: int, pitch: int, length: int, out: Field, scratch: Field
) -> None:
    """out = (I − L)⁻¹·v along the rows in `start:stop`."""
    values = _CARRIED * ROW_STRIP
    weights = values + pitch * ROW_STRIP
    for at in range(start, stop, ROW_STRIP * pitch):
        rows_to_lanes(v, at, pitch, scratch, values)
        rows_to_lanes(w, at, pitch, scratch, weights)
        _eliminate(
            scratch, values, scratch, weights, ROW_STRIP, length, ROW_STRIP, scratch, weights
        )
        # The backward sweep, in place.
        for i in range((length - 2) * ROW_STRIP + LANES, -1, -LANES):
            prefetch(w, at + ROW_STRIP * pitch + i)
            prefetch(out, at + i)
            later = load(scratch, weights + i) * load(scratch, values + i + ROW_STRIP)
            store(scratch, values + i, load(scratch, values + i) + later)
        lanes_to_rows(scratch, values, out, at, stop, pitch)


@kernel
def _across_rows(
    v: Field,
    w: Field,
    start: int,
    stop: int,
    sheet: int,
    lines: int,
    length: int,
    stride: int,
    share: float,
    out: Field,
    scratch: Field,
) -> None:
    """out = share·(out + (I − L)⁻¹·v), on `lines` lines at each `range(start, stop, sheet)`."""
    for first in range(start, stop, sheet):
        for at in range(first, first + lines, STRIP):
            width = min(STRIP, first + lines - at)
            ahead = next_strip(width, stride, sheet)
            values = _CARRIED * width
            factors = values + length * width
            _eliminate(v, at, w, at, stride, length, width, scratch, factors)
            for i in range(length - 1, -1, -1):  # row 0 of scratch holds x of the next position
                for lane in range(0, width, LANES):
                    k, p = i * width + lane, at + i * stride + lane
                    x = load(scratch, values + k) + load(scratch, factors + k) * load(scratch, lane)
                    store(scratch, lane, x)
                    prefetch(v, p + ahead)
                    prefetch(w, p + ahead)
                    prefetch(out, p + ahead)
                    store(out, p, share * (load(out, p) + x))


@inline
def _eliminate(
    v: Field,
    v_at: int,
    w: Field,
    w_at: int,
    stride: int,
    length: int,
    width: int,
    scratch: Field,
    factors: int,
) -> None:
    """The forward sweep of the Thomas algorithm, where wᵢ couples positions i and i + 1.

    It leaves valueᵢ and factorᵢ in scratch such that xᵢ = valueᵢ + factorᵢ·xᵢ₊₁. The pivot is
    kept as q + wᵢ, a sum of positive terms, so nothing cancels.
    """
    for lane in range(0, width, LANES):
        store(scratch, lane, spread(0))
        store(scratch, width + lane, spread(0))
    for i in range(length):
        for lane in range(0, width, LANES):
            weight = load(w, w_at + i * stride + lane)
            y = load(v, v_at + i * stride + lane) + load(scratch, lane)
            q = 1 + load(scratch, width + lane)
            inverse = 1 / (q + weight)
            factor = weight * inverse
            store(scratch, lane, factor * y)
            store(scratch, width + lane, factor * q)
            store(scratch, (_CARRIED + i) * width + lane, y * inverse)
            store(scratch, factors + i * width + lane, factor)
