"""The guide and the gaps, found at every voxel."""

from ..block import Block
from ..eigen import Triple, load_matrix, scaled, store_matrix
from ..grid import Field
from ..jit import inline, kernel
from ..models import SHEET
from ..simd import (
    LANES,
    load,
    spread,
    store,
    where,
)
from ..steering import Formula
from ..tensor import Scales
from .lookup import Layout
from .rules import confined, diffusion, energies, guide_of, opened
from .sides import layout_for, weaker_side


def steer(formula: Formula, block: Block, near: Scales, wide: Scales) -> None:
    """Make the block's tensor D."""
    space, grid = block.space, block.grid
    is_sheet, fields = formula.code == SHEET and grid.ndim == 3, block.more_fields(grid, grid.ndim)
    kind, guide = (grid.ndim == 3, is_sheet), grid.triple(tuple(fields), fields[0])
    support, notes = block.spare  # measuring a tensor overwrites only the first
    space.run(find_guide, grid.six(block.take_tensor(wide)), *kind, formula.level, guide, notes)
    tensor = grid.six(block.take_tensor(near))
    space.run(confine_guide, tensor, *kind, formula.level, guide, notes, support)
    space.run(_open_gaps, tensor, *kind, layout_for(space, wide, is_sheet), guide, support, notes)
    numbers = formula.level, formula.alpha, formula.exponent
    space.run(_follow_guide, tensor, *kind, space.per_voxel, *numbers, guide, notes)


@inline
def load_vector(fields: tuple[Field, ...], p: int, solid: bool) -> Triple:
    """In 2-D, the middle component is 0."""
    return load(fields[0], p), load(fields[1], p) if solid else spread(0), load(fields[2], p)


@inline
def _store_guide(fields: tuple[Field, ...], p: int, vector: Triple) -> None:
    store(fields[1], p, vector[1])  # first, as in 2-D another field stands in for it
    store(fields[0], p, vector[0])
    store(fields[2], p, vector[2])


@kernel
def find_guide(
    start: int,
    stop: int,
    wide: tuple[Field, ...],
    solid: bool,
    is_sheet: bool,
    level: float,
    guide: tuple[Field, ...],
    traces: Field,
) -> None:
    """The guide, and the wide tensor's trace."""
    for p in range(start, stop, LANES):
        vector, trace = guide_of(load_matrix(wide, p), solid, is_sheet, level)
        _store_guide(guide, p, vector)
        store(traces, p, trace)


@kernel
def confine_guide(
    start: int,
    stop: int,
    near: tuple[Field, ...],
    solid: bool,
    is_sheet: bool,
    level: float,
    guide: tuple[Field, ...],
    notes: Field,
    support: Field,
) -> None:
    """`notes` turns from the wide trace into the openness."""
    for p in range(start, stop, LANES):
        vector = load_vector(guide, p, solid)
        parts = energies(load_matrix(near, p), vector, solid, is_sheet)
        vector, openness, strength = confined(
            vector, load(notes, p), *parts, solid, is_sheet, level
        )
        _store_guide(guide, p, vector)
        store(notes, p, openness)
        store(support, p, strength)


@kernel
def _open_gaps(
    start: int,
    stop: int,
    near: tuple[Field, ...],
    solid: bool,
    is_sheet: bool,
    layout: Layout,
    guide: tuple[Field, ...],
    support: Field,
    openness: Field,
) -> None:
    for p in range(start, stop, LANES):
        is_open, (z, y, x) = load(openness, p), load_vector(guide, p, solid)
        shut = where(is_open < 1, 1, 0)  # only there is a search of any use
        vector = shut * z, shut * y, shut * x
        sides = weaker_side(guide, support, p, vector, solid, is_sheet, layout)
        parts = energies(load_matrix(near, p), vector, solid, is_sheet)
        store(openness, p, opened(is_open, sides, *parts, solid, is_sheet))


@kernel
def _follow_guide(
    start: int,
    stop: int,
    near: tuple[Field, ...],
    solid: bool,
    is_sheet: bool,
    per_voxel: tuple[float, ...],
    level: float,
    alpha: float,
    exponent: float,
    guide: tuple[Field, ...],
    openness: Field,
) -> None:
    for p in range(start, stop, LANES):
        given = load_matrix(near, p), load_vector(guide, p, solid), load(openness, p)
        matrix = diffusion(*given, solid, is_sheet, level, alpha, exponent)
        store_matrix(near, p, scaled(matrix, per_voxel), solid)
