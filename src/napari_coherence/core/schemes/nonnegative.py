"""The nonnegativity discretisation in 2-D, the scheme that Welk 2006 compares with in Fig. 4c.

For D = [[a, b], [b, c]] in voxel units, links weigh a − |b| and c − |b| along the axes and
(|b| ± b)/2 along the diagonals, each averaged over its two ends. So it is the explicit scheme with
other mixed terms.

Those terms are summed over the four cells of 2 × 2 pixels around a pixel. A cell that a border or a
wall cuts has no diagonal, and so takes no |b|/2 from its sides either. That keeps the scheme stable
there.
"""

from collections.abc import Callable

from ..block import Block
from ..grid import DOWN, UP, Array, Field, Strides
from ..jit import kernel
from ..simd import LANES, has_bits, larger, load, spread, store, where
from . import explicit


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    return explicit.prepare(block, step, damping, _add_mixed_terms)


@kernel
def _add_mixed_terms(
    start: int,
    stop: int,
    u: Field,
    tensor: tuple[Field, ...],
    links: Array,
    strides: Strides,
    step: float,
    out: Field,
) -> None:
    """u + τ·(the flux along the diagonals, less |b| times that along the axes)."""
    b = tensor[2]
    for p in range(start, stop, LANES):
        here, own, change = load(u, p), load(b, p), spread(0)
        for sy, along_y in ((-1, DOWN), (1, UP)):
            for sx, along_x in ((-1, DOWN << 2), (1, UP << 2)):
                y, x, sign = p + sy * strides[0], p + sx, sy * sx
                diagonal = larger(sign * own, 0) + larger(sign * load(b, y + sx), 0)
                flux = 2 * diagonal * (load(u, y + sx) - here)
                flux -= (abs(own) + abs(load(b, y))) * (load(u, y) - here)
                flux -= (abs(own) + abs(load(b, x))) * (load(u, x) - here)
                is_whole = has_bits(links, p, along_y | along_x) & has_bits(links, y, along_x)
                change += where(is_whole, flux, 0)
        store(out, p, here + 0.25 * step * change)
