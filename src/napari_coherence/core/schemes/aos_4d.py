"""`aos` with four axes. The line solves are its own."""

from collections.abc import Callable

from ..block import Block
from ..four.eigen import ENTRY
from ..grid import OPEN, ROW_STRIP, Array, Field, Slab, Strides
from ..jit import inline, kernel
from ..simd import LANES, Floats, has_bits, load, spread, store, where
from .aos import CARRIED, across_rows, along_rows


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    grid, space, tensor = block.grid, block.space, block.tensor
    for axis, stride in enumerate(grid.strides):
        k = ENTRY[axis][axis]
        space.run(_half_points, tensor[k], space.links, stride, 4 * step, block.spare[0])
        tensor[k], block.spare[0] = block.spare[0], tensor[k]
    v, size = block.spare[0], 2 * grid.scratch_size(CARRIED)

    def advance(u: Field, out: Field) -> None:
        def solve(axis: int, start: int, lines: int, share: float = 1.0) -> None:
            w, layout = tensor[ENTRY[axis][axis]], (grid.shape[axis], grid.strides[axis])
            ahead = (v, lines), (w, lines), (out, 0)
            across_rows(v, w, start, lines, *layout, share, ahead, out, space.scratch(size))

        def within_volumes(slab: Slab) -> None:
            layout = space.links, grid.shape, grid.strides
            for at in range(slab.start, min(slab.stop, grid.shape[0] * grid.plane), grid.plane):
                _within_planes(at, u, tuple(tensor), *layout, step, v, out, space.scratch(size))
                solve(1, at, grid.strides[1])

        space.pool.map(within_volumes, grid.slabs)
        space.pool.map(lambda cut: solve(0, cut[0], cut[1] - cut[0], 1 / 4), grid.pillars)

    return advance


@kernel
def _half_points(
    start: int, stop: int, d: Field, links: Array, stride: int, factor: float, out: Field
) -> None:
    """`factor` times a diagonal entry's value on the link up its axis."""
    for p in range(start, stop, LANES):
        is_linked = has_bits(links, p, OPEN) & has_bits(links, p + stride, OPEN)
        store(out, p, where(is_linked, 0.5 * factor * (load(d, p) + load(d, p + stride)), 0))


@inline
def _flux(
    u: Field, tensor: tuple[Field, ...], links: Array, strides: Strides, p: int, i: int
) -> Floats:
    """Twice the mixed terms' flux along axis i, with u(p) for a neighbour that is not open."""
    here, flux = load(u, p), spread(0)
    for j in range(4):
        if j != i:
            above = where(has_bits(links, p + strides[j], OPEN), load(u, p + strides[j]), here)
            below = where(has_bits(links, p - strides[j], OPEN), load(u, p - strides[j]), here)
            flux += load(tensor[ENTRY[i][j]], p) * (above - below)
    return flux


@kernel
def _within_planes(
    start: int,
    u: Field,
    tensor: tuple[Field, ...],
    links: Array,
    shape: tuple[int, ...],
    strides: Strides,
    step: float,
    v: Field,
    out: Field,
    scratch: Field,
) -> None:
    """For one volume, v = (I + τ·Σᵢ Σⱼ≠ᵢ Lᵢⱼ)·u, and the solves along x and y."""
    _, sheet, pitch, _ = strides
    along, across = tensor[ENTRY[3][3]], tensor[ENTRY[2][2]]
    for first in range(start, start + shape[1] * sheet, sheet):
        stop = first + shape[2] * pitch
        for p in range(first, stop, LANES):
            change = spread(0)
            for i in range(4):  # a link carries the sum of the flux at its two ends
                here = _flux(u, tensor, links, strides, p, i)
                for side in -1, 1:
                    q = p + side * strides[i]
                    there = _flux(u, tensor, links, strides, q, i)
                    change += side * where(has_bits(links, q, OPEN), here + there, 0)
            store(v, p, where(has_bits(links, p, OPEN), load(u, p) + 0.25 * step * change, 0))
        for at in range(first, stop, ROW_STRIP * pitch):
            end = min(at + ROW_STRIP * pitch, stop)
            along_rows(v, along, at, end, pitch, shape[3], out, across, scratch)
        ahead = (u, 2 * sheet), (along, sheet), (out, 0)
        across_rows(v, across, first, pitch, shape[2], pitch, 1.0, ahead, out, scratch)
