"""The standard differences for div(D ∇u), which the AOS and the explicit scheme share.

Diagonal entries are averaged to half points, mixed terms use central differences, and no flux
passes a missing link. The operator is symmetric and its columns sum to 0, so the mean is kept.
"""

from ..block import Block
from ..grid import DEEP, DOWN, OPEN, UP, Array, Field, Strides, pairs
from ..jit import inline, kernel
from ..simd import LANES, Floats, every, has_bits, load, prefetch, product, store, where

_AHEAD = 32 * LANES  # with this many streams, the hardware alone falls behind


def weigh_links(block: Block, factor: float) -> list[Field]:
    """Replace each diagonal entry by `factor` times its value on the link up its axis."""
    grid, tensor = block.grid, block.tensor
    first, *others = (pairs(grid.ndim).index((k, k)) for k in range(grid.ndim))
    # The next plane is another thread's, so only the other axes can be done in place.
    weights = [block.spare[0], *(tensor[k] for k in others)]
    diagonal = grid.triple((tensor[first], *weights[1:]), weights[1])
    block.space.run(_half_points, diagonal, block.space.links, grid.strides, factor, weights[0])
    tensor[first], block.spare[0] = weights[0], tensor[first]
    return weights


@kernel
def _half_points(
    start: int,
    stop: int,
    diagonal: tuple[Field, ...],
    links: Array,
    strides: Strides,
    factor: float,
    out: Field,
) -> None:
    zz, yy, xx = diagonal
    for p in range(start, stop, LANES):
        store(out, p, _on_link(zz, links, p, 0, strides[0], factor))
        store(xx, p, _on_link(xx, links, p, 2, 1, factor))
        if strides[1]:
            store(yy, p, _on_link(yy, links, p, 1, strides[1], factor))


@inline
def _on_link(d: Field, links: Array, p: int, axis: int, stride: int, factor: float) -> Floats:
    weight = 0.5 * factor * (load(d, p) + load(d, p + stride))
    return where(has_bits(links, p, UP << axis), weight, 0)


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
    has_walls: bool = True,
) -> None:
    """(I + τ·Σᵢ Σⱼ≠ᵢ Lᵢⱼ)·u."""
    _, zy, zx, _, yx, _ = tensor
    z, y, _ = strides
    for p in range(start, stop, LANES):
        prefetch(u, p + z + y + _AHEAD)
        prefetch(yx, p + y + _AHEAD)
        prefetch(out, p + _AHEAD)
        if every(has_bits(links, p, DEEP)):
            change = _both_orders(u, zx, p, z, 1)
            if y:
                change += _both_orders(u, zy, p, z, y) + _both_orders(u, yx, p, y, 1)
        elif y and not has_walls and links[p - p % y + 2] & DEEP:  # an end of an inner row
            others = _one_order_rounded(u, zy, p, z, y) + _one_order_rounded(u, zy, p, y, z)
            others += _both_orders_at_ends(u, yx, links, p, y)
            change = _both_orders_at_ends(u, zx, links, p, z) + others
            change = where(has_bits(links, p, OPEN), change, 0)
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
def _one_order_rounded(u: Field, d: Field, p: int, a: int, b: int) -> Floats:
    """`_one_order`, with the bits that `_one_order_linked` gives."""
    above = product(load(d, p + a), load(u, p + a + b) - load(u, p + a - b))
    return above - product(load(d, p - a), load(u, p - a + b) - load(u, p - a - b))


@inline
def _both_orders_at_ends(u: Field, d: Field, links: Array, p: int, a: int) -> Floats:
    """`_both_orders` for x and the axis with the stride a, if only links along x are missing."""
    up, down = has_bits(links, p, UP << 2), has_bits(links, p, DOWN << 2)
    high, low = load(u, p + a), load(u, p - a)
    high_up, high_down = where(up, load(u, p + a + 1), high), where(down, load(u, p + a - 1), high)
    low_up, low_down = where(up, load(u, p - a + 1), low), where(down, load(u, p - a - 1), low)
    first = product(load(d, p + a), high_up - high_down) - product(
        load(d, p - a), low_up - low_down
    )
    here = load(d, p) * (high - low)
    above, below = load(d, p + 1) * (high_up - low_up), load(d, p - 1) * (high_down - low_down)
    return first + (where(up, above, -here) - where(down, below, -here))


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
