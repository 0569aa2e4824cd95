"""The wide tensor and the support at the sides, found on a coarse grid and interpolated.

Both are smooth. What is made of them is not, so that is done at every voxel.
"""

import math
from dataclasses import replace

import numpy as np

from ..block import Block
from ..eigen import AT_ONCE, Positions, Triple, load_matrix, scaled, side_by_side, store_matrix
from ..gaussian import smooth
from ..grid import Field, Slab
from ..jit import inline, kernel
from ..models import SHEET
from ..pointwise import divide
from ..simd import (
    LANES,
    larger,
    load,
    store,
)
from ..steering import Formula
from ..tensor import Scales
from .fine import confine_guide, find_guide, load_vector
from .halving import Halving, Map, resample
from .lookup import Layout
from .rules import confined, diffusion, energies, guide_of, opened
from .sides import layout_for, weaker_side

_LEAST_SHARE = (
    0.01  # of the guide at the coarse points around a voxel, below which their sides fade
)
# The support is interpolated twice, each time with half a voxel² more variance. This takes it back.
_SHARPENING = np.array([5 / 4, -1 / 8], np.float32)
_ROWS = 4  # interpolated at a time, so that they fill whole `AT_ONCE`


def steer(
    formula: Formula, block: Block, near: Scales, wide: Scales, halving: Halving, margin: int | None
) -> None:
    """Make the tensor D of a block in 3-D. With a `margin`, the block is narrowed on the way."""
    block.take_tensor(near)
    is_sheet, numbers = formula.code == SHEET, (formula.level, formula.alpha, formula.exponent)
    found = _search(block, halving, near, wide, is_sheet, formula.level)
    corner = (0, 0, 0) if margin is None else block.narrow(margin)
    up, before = halving.up(block.grid, corner)
    tensor, space, coarse = tuple(block.tensor), block.space, tuple(f[before:] for f in found)

    def follow(slab: Slab) -> None:
        given = tensor, True, is_sheet, space.per_voxel, *numbers, coarse, up
        _follow(
            slab.start, slab.stop, *given, space.scratch(len(coarse) * _ROWS * block.grid.pitch)
        )

    space.pool.map(follow, block.grid.slabs)


def _search(
    block: Block, halving: Halving, near: Scales, wide: Scales, is_sheet: bool, level: float
) -> tuple[Field, ...]:
    """From the block's near tensor: the wide one, and what `_find_sides` writes."""
    space, grid, kind = halving.space, halving.space.grid, (True, is_sheet)
    *fields, support, notes = block.more_fields(grid, 17)
    close, broad, guide = tuple(fields[:6]), tuple(fields[6:12]), tuple(fields[12:])
    halving.sample(block.tensor, close)
    # Gaussians add up, so the wide tensor is the near one smoothed further, under the same weights.
    rho = tuple(math.sqrt(a * a - b * b) for a, b in zip(wide.rho, near.rho, strict=True))
    rest = replace(wide, rho=rho, spacing=space.spacing)
    weights = [] if block.space.is_open is None else [notes]
    halving.sample(block.spare[: len(weights)], weights)

    def fill(start: int, stop: int) -> None:
        for source, target in zip(close, broad, strict=True):
            np.multiply(source[start:stop], notes[start:stop] if weights else 1, target[start:stop])

    def confine(slab: Slab) -> None:
        for field in broad if weights else ():
            divide(slab.start, slab.stop, field, notes)
        find_guide(slab.start, slab.stop, broad, *kind, level, guide, notes)
        confine_guide(slab.start, slab.stop, close, *kind, level, guide, notes, support)

    smooth(
        space,
        [*broad, *weights],
        rest.integration_kernels,
        grid.shape,
        rest.insets(grid.shape),
        fill,
    )
    space.pool.map(confine, grid.slabs)
    smooth(
        space,
        [support],
        [_SHARPENING if k > 1 else np.ones(1, np.float32) for k in halving.factors],
        grid.shape,
    )
    space.run(_find_sides, is_sheet, layout_for(space, wide, is_sheet), guide, support, close[:3])
    return *broad, *close[:3]


@kernel
def _find_sides(
    start: int,
    stop: int,
    is_sheet: bool,
    layout: Layout,
    guide: tuple[Field, ...],
    support: Field,
    out: tuple[Field, ...],
) -> None:
    """The `weaker_side` times the guide's share, and that share, by which they are interpolated."""
    for p in range(start, stop, LANES):
        z, y, x = vector = load_vector(guide, p, True)
        straight, bent = weaker_side(guide, support, p, vector, True, is_sheet, layout)
        share = z * z + y * y + x * x
        store(out[0], p, share * straight)
        store(out[1], p, share * bent)
        store(out[2], p, share)


@kernel
def _follow(
    start: int,
    stop: int,
    near: tuple[Field, ...],
    solid: bool,
    is_sheet: bool,
    per_voxel: tuple[float, ...],
    level: float,
    alpha: float,
    exponent: float,
    coarse: tuple[Field, ...],
    up: Map,
    scratch: Field,
) -> None:
    """Turn the near tensor into D, from what `_search` gives."""
    size = _ROWS * up[0][1]
    for first in range(start, stop, size):
        count = min(size, stop - first)
        for index, field in enumerate(coarse):
            resample(first, first + count, field, up, scratch, index * size - first)
        for at in range(0, count, AT_ONCE):
            p, own = side_by_side(first + at, first + count), side_by_side(at, count)
            wide = _three(scratch, size, own) + _three(scratch[3 * size :], size, own)
            straight, bent, share = _three(scratch[6 * size :], size, own)
            matrix, unit = load_matrix(near, p), 1 / larger(share, _LEAST_SHARE)
            guide, trace = guide_of(wide, solid, is_sheet, level)
            parts = energies(matrix, guide, solid, is_sheet)
            guide, is_open, _ = confined(guide, trace, *parts, solid, is_sheet, level)
            is_open = opened(is_open, (unit * straight, unit * bent), *parts, solid, is_sheet)
            matrix = diffusion(matrix, guide, is_open, solid, is_sheet, level, alpha, exponent)
            store_matrix(near, p, scaled(matrix, per_voxel), solid)


@inline
def _three(parts: Field, size: int, p: Positions) -> Triple:
    return load(parts, p), load(parts[size:], p), load(parts[2 * size :], p)
