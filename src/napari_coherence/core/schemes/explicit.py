"""The explicit scheme with central differences (Weickert 1999, eq. 30): u ← (I + τ·Σᵢⱼ Lᵢⱼ)·u."""

from collections.abc import Callable

from ..block import Block
from ..grid import DOWN, UP, Array, Field, Slab
from ..jit import kernel
from ..simd import LANES, has_bits, load, store, where
from .differences import add_mixed_terms, weigh_links


def prepare(
    block: Block, step: float, damping: float, add_mixed: Callable[..., None] = add_mixed_terms
) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    grid, links = block.grid, block.space.links
    weights = weigh_links(block, step)
    stencil = grid.six(block.tensor), links, grid.strides, step

    def advance(u: Field, out: Field) -> None:
        def advance_slab(slab: Slab) -> None:
            add_mixed(slab.start, slab.stop, u, *stencil, out)
            for w, axis in zip(weights, grid.axes, strict=True):
                _add_diagonal_term(
                    slab.start, slab.stop, u, w, links, axis, grid.strides[axis], out
                )

        block.space.pool.map(advance_slab, grid.slabs)

    return advance


@kernel
def _add_diagonal_term(
    start: int, stop: int, u: Field, w: Field, links: Array, axis: int, stride: int, out: Field
) -> None:
    """out += τ·Lₗₗ·u."""
    for p in range(start, stop, LANES):
        here = load(u, p)
        above = load(w, p) * (load(u, p + stride) - here)
        below = load(w, p - stride) * (load(u, p - stride) - here)
        up, down = has_bits(links, p, UP << axis), has_bits(links, p, DOWN << axis)
        store(out, p, load(out, p) + (where(up, above, 0) + where(down, below, 0)))
