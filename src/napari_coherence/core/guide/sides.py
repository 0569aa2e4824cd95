"""The search for gaps: how much structure follows the guide at both sides of a place."""

from ..eigen import Triple
from ..elementary import TINY
from ..grid import Field
from ..jit import inline
from ..simd import (
    Floats,
    every,
    lane_numbers,
    larger,
    smaller,
    spread,
    sqrt,
    where,
)
from ..tensor import Scales
from ..workspace import Workspace
from .lookup import Layout, Start, turned, value_at

# A gap has support on both sides, so many ρ away: for a fibre far enough to pass between the arms
# of a crossing, and for a sheet near enough to stay on a vesicle.
FIBER_REACH, SHEET_REACH = 2.5, 1.6


def layout_for(space: Workspace, wide: Scales, is_sheet: bool) -> Layout:
    """That in which a move of 1 leads to a gap's side."""
    grid, reach = space.grid, SHEET_REACH if is_sheet else FIBER_REACH
    voxels = (reach * rho / side for rho, side in zip(wide.rho, space.spacing, strict=True))
    return grid.triple(grid.tensor_shape, 1), grid.strides, grid.triple(tuple(voxels), 0.0)


@inline
def weaker_side(
    guide: tuple[Field, ...],
    support: Field,
    p: int,
    vector: Triple,
    solid: bool,
    is_sheet: bool,
    layout: Layout,
) -> tuple[Floats, Floats]:
    """Its support straight along the guide `vector` at p, and that along a fibre's bend."""
    (shape, strides, _), (z, y, x) = layout, vector
    pitch = strides[1] if solid else strides[0]
    i, j, columns = p // strides[0], p % strides[0] // pitch, lane_numbers() + p % pitch
    share, at = z * z + y * y + x * x, (p, (spread(i), spread(j), columns))
    is_none = (share < 1e-12) | (columns >= shape[2])
    if j >= shape[1] or every(is_none):
        return spread(0), spread(0)
    unit = where(is_none, 0, 1 / sqrt(share))
    v = z * unit, y * unit, x * unit
    if is_sheet:
        return _sheet_around(support, at, v, layout), spread(0)
    straight = bent = spread(1 / TINY)
    for _ in range(2):
        ahead = _fiber_ahead(guide, support, at, v, solid, layout)
        straight, bent = smaller(straight, ahead[0]), smaller(bent, ahead[1])
        v = -v[0], -v[1], -v[2]
    return straight, bent


@inline
def _fiber_ahead(
    guide: tuple[Field, ...], support: Field, at: Start, v: Triple, solid: bool, layout: Layout
) -> tuple[Floats, Floats]:
    """The support straight ahead along v, and that along the guide's bend."""
    z, y, x = turned(guide, at, (0.5 * v[0], 0.5 * v[1], 0.5 * v[2]), v, solid, layout)
    agreement = sqrt(z * z + y * y + x * x)
    unit = 1 / larger(agreement, 1e-6)
    agreement = where(agreement < 1e-6, 0, agreement)
    z, y, x = z * unit, y * unit, x * unit
    # Half way counts too, since a fibre may have its next gap at the full distance.
    half = 0.25 * (v[0] + z), 0.25 * (v[1] + y), 0.25 * (v[2] + x)
    bent = larger(
        0.75 * value_at(support, at, half, solid, layout),
        value_at(support, at, (z, y, x), solid, layout),
    )
    return agreement * value_at(support, at, v, solid, layout), agreement * bent


@inline
def _sheet_around(support: Field, at: Start, normal: Triple, layout: Layout) -> Floats:
    """The weaker side's support along each axis as projected into the sheet, averaged."""
    found = spread(0)
    for axis in range(3):
        part = normal[axis]
        z, y = spread(axis == 0) - part * normal[0], spread(axis == 1) - part * normal[1]
        x = spread(axis == 2) - part * normal[2]
        ahead = value_at(support, at, (z, y, x), True, layout)
        behind = value_at(support, at, (-z, -y, -x), True, layout)
        found += 0.5 * (z * z + y * y + x * x) * smaller(ahead, behind)
    return found
