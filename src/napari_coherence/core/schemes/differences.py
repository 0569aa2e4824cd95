"""The standard differences for div(D ∇u), which the AOS and the explicit scheme share.

Diagonal entries are averaged to half points, mixed terms use central differences, and no flux
passes a missing link. The operator is symmetric and its columns sum to 0, so the mean is kept.
"""

from ..block import Block
from ..grid import DOWN, UP, Array, Field, Strides, pairs
from ..jit import inline, kernel
from ..simd import LANES, Floats, has_bits, load, store, where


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
    for p in range(start, stop, LANES):
        change = _divergence(u, links, p, strides, 0, zy, 1, zx, 2)
        change += _divergence(u, links, p, strides, 2, zx, 0, yx, 1)
        if strides[1]:
            change += _divergence(u, links, p, strides, 1, zy, 0, yx, 2)
        store(out, p, load(u, p) + 0.25 * step * change)


@inline
def _difference(u: Field, links: Array, p: int, strides: Strides, axis: int) -> Floats:
    """u(p + 1) − u(p − 1) along an axis, with u(p) for a neighbour that is not linked."""
    above = where(has_bits(links, p, UP << axis), load(u, p + strides[axis]), load(u, p))
    below = where(has_bits(links, p, DOWN << axis), load(u, p - strides[axis]), load(u, p))
    return above - below


@inline
def _flux(
    u: Field, links: Array, p: int, strides: Strides, d_j: Field, j: int, d_k: Field, k: int
) -> Floats:
    along_j, along_k = _difference(u, links, p, strides, j), _difference(u, links, p, strides, k)
    return load(d_j, p) * along_j + load(d_k, p) * along_k


@inline
def _divergence(
    u: Field, links: Array, p: int, strides: Strides, i: int, d_j: Field, j: int, d_k: Field, k: int
) -> Floats:
    """4·∂ᵢ(dᵢⱼ ∂ⱼu + dᵢₖ ∂ₖu). A link carries the sum of the flux at its two ends."""
    here = _flux(u, links, p, strides, d_j, j, d_k, k)
    above = _flux(u, links, p + strides[i], strides, d_j, j, d_k, k)
    below = _flux(u, links, p - strides[i], strides, d_j, j, d_k, k)
    up, down = has_bits(links, p, UP << i), has_bits(links, p, DOWN << i)
    return where(up, above, -here) - where(down, below, -here)
