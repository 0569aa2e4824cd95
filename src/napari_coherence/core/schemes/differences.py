"""The standard differences for div(D ∇u), which the AOS and the explicit scheme share.

Diagonal entries are averaged to half points, mixed terms use central differences, and no flux
passes a missing link. The operator is symmetric and its columns sum to 0, so the mean is kept.
"""

from ..block import Block
from ..grid import DEEP, DOWN, UP, Array, Field, Strides, pairs
from ..jit import inline, kernel
from ..simd import LANES, Floats, every, has_bits, load, store, where


def weigh_links(block: Block, factor: float) -> list[Field]:
    """Replace each diagonal entry by `factor` times its value on the link up its axis."""
    grid, weights = block.grid, []
    for index, axis in enumerate(grid.axes):
        k = pairs(grid.ndim).index((index, index))
        link = block.space.links, UP << axis, grid.strides[axis]
        block.space.run(_half_points, block.tensor[k], *link, factor, block.spare[0])
        block.tensor[k], block.spare[0] = block.spare[0], block.tensor[k]
        weights.append(block.tensor[k])
    return weights


@kernel
def _half_points(
    start: int, stop: int, d: Field, links: Array, bit: int, stride: int, factor: float, out: Field
) -> None:
    for p in range(start, stop, LANES):
        weight = 0.5 * factor * (load(d, p) + load(d, p + stride))
        store(out, p, where(has_bits(links, p, bit), weight, 0))


@kernel
def add_mixed_terms(
    start: int,
    stop: int,
    u: Field,
    tensor: tuple[Field, ...],
    links: Array,
    strides: Strides,
    step: float,
    out: Field,
) -> None:
    """(I + τ·Σᵢ Σⱼ≠ᵢ Lᵢⱼ)·u."""
    _, zy, zx, _, yx, _ = tensor
    z, y, _ = strides
    for p in range(start, stop, LANES):
        if every(has_bits(links, p, DEEP)):
            change = _both_orders(u, zx, p, z, 1)
            if y:
                change += _both_orders(u, zy, p, z, y) + _both_orders(u, yx, p, y, 1)
        else:
            change = _both_orders_linked(u, zx, links, p, 0, z, 2, 1)
            if y:
                others = _both_orders_linked(u, zy, links, p, 0, z, 1, y)
                change += others + _both_orders_linked(u, yx, links, p, 1, y, 2, 1)
        store(out, p, load(u, p) + 0.25 * step * change)


@inline
def _both_orders(u: Field, d: Field, p: int, a: int, b: int) -> Floats:
    """4·(∂ₐ(d ∂ᵦu) + ∂ᵦ(d ∂ₐu)), for the axes with the strides a and b."""
    return _one_order(u, d, p, a, b) + _one_order(u, d, p, b, a)


@inline
def _one_order(u: Field, d: Field, p: int, a: int, b: int) -> Floats:
    above = load(d, p + a) * (load(u, p + a + b) - load(u, p + a - b))
    return above - load(d, p - a) * (load(u, p - a + b) - load(u, p - a - b))


@inline
def _both_orders_linked(
    u: Field, d: Field, links: Array, p: int, i: int, a: int, j: int, b: int
) -> Floats:
    """`_both_orders` for the axes i and j, where links may be missing."""
    return _one_order_linked(u, d, links, p, i, a, j, b) + _one_order_linked(
        u, d, links, p, j, b, i, a
    )


@inline
def _one_order_linked(
    u: Field, d: Field, links: Array, p: int, i: int, a: int, j: int, b: int
) -> Floats:
    """A link carries the sum of the flux at its two ends."""
    here = load(d, p) * _difference(u, links, p, j, b)
    above = load(d, p + a) * _difference(u, links, p + a, j, b)
    below = load(d, p - a) * _difference(u, links, p - a, j, b)
    up, down = has_bits(links, p, UP << i), has_bits(links, p, DOWN << i)
    return where(up, above, -here) - where(down, below, -here)


@inline
def _difference(u: Field, links: Array, p: int, axis: int, stride: int) -> Floats:
    """u(p + 1) − u(p − 1) along an axis, with u(p) for a neighbour that is not linked."""
    above = where(has_bits(links, p, UP << axis), load(u, p + stride), load(u, p))
    return above - where(has_bits(links, p, DOWN << axis), load(u, p - stride), load(u, p))
