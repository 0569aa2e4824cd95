"""The diffusion tensor of the models `fiber` and `sheet`, which use two structure tensors.

The near one says what stands out from the noise at a voxel. The wide one reaches over gaps, and
gives a *guide*: the fibre's direction or the sheet's normal. The guide's squared length is the
share of D that it decides.
"""

import math
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .block import Block
from .eigen import (
    AT_ONCE,
    TIE,
    Matrix,
    Triple,
    analyse,
    compose,
    load_matrix,
    scaled,
    side_by_side,
    store_matrix,
)
from .elementary import TINY
from .gaussian import smooth
from .grid import Field, Slab
from .halving import Halving, Map, interpolated
from .jit import inline, kernel
from .lookup import Layout, Start, turned, value_at
from .models import SHEET, above_noise
from .pointwise import divide
from .simd import (
    LANES,
    Floats,
    every,
    lane_numbers,
    larger,
    load,
    smaller,
    spread,
    sqrt,
    store,
    where,
)
from .steering import Formula
from .tensor import Scales
from .workspace import Workspace

Ramp: TypeAlias = tuple[float, float]  # where a smooth step from 0 to 1 starts and ends

# Ratios are of an eigenvalue along the structure to one across it.
_FIBER_BLURRED = 0.6, 0.85  # the wide ratio over which a guide fades; a gap's ends raise it
_SHEET_BLURRED = 0.35, 0.55  # fibres that cross give 0.5 or more
_UNSURE = 0.02, 0.08  # the near ratio below which that tensor's own direction beats the guide
_UNSURE_2D = 0.05, 0.2  # higher, as nearly everything that passes a fibre in 2-D crosses it
_FLAT = 0.01, 0.03  # the wide μ₂/μ₁ below which a sheet has no direction to call a fibre's
_FAINT = 0.2, 0.4  # the wide contrast in levels, which can be low as it averages over much noise
_BESIDE = 0.2, 0.5  # the near trace over the wide one, which is low beside a structure
_QUIET = 0.7, 1.6  # the squared gradient along the guide in levels, from noise to structure

# A gap has support on both sides, so many ρ away: for a fibre far enough to pass between the arms
# of a crossing, and for a sheet near enough to stay on a vesicle.
FIBER_REACH, _SHEET_REACH = 2.5, 1.6
_STRAIGHT, _AROUND = (0.3, 0.6), (0.1, 0.3)  # the support over the place's own trace
_BENT = 1.5, 2.5  # a bend also leads onto a crossing's arms, so the place must be clearly weaker

GUIDE_BYTES = {"fine": 12, "coarse": 17}  # a voxel, at most
_LEAST_GUIDE = 0.01  # the share at the coarse points around a voxel, below which their gaps fade


def steer_twice(
    formula: Formula, block: Block, near: Scales, wide: Scales, anchor: tuple[float, ...] = ()
) -> None:
    """Make the block's tensor D, for the model `fiber` or `sheet`. In 2-D they are the same.

    With the `anchor` of a `Halving`, a volume's wide tensor and gaps are found on that grid. An
    axis is halved if the near tensor is smooth along it, and only two or three are worth it.
    """
    space, grid = block.space, block.grid
    kind = grid.ndim == 3, formula.code == SHEET and grid.ndim == 3
    numbers = space.per_voxel, formula.level, formula.alpha, formula.exponent
    factors = tuple(1 + (rho >= side) for rho, side in zip(near.rho, near.spacing, strict=True))
    if anchor and grid.ndim == 3 and math.prod(factors) >= 4:
        tensor, halving = tuple(block.take_tensor(near)), Halving(space, factors, anchor)
        coarse = _search_coarsely(block, halving, near, wide, kind, formula.level)

        def follow(slab: Slab) -> None:
            given = tensor, *kind, *numbers, coarse, halving.up, space.scratch(8 * AT_ONCE)
            _follow_coarse_guide(slab.start, slab.stop, *given)

        space.pool.map(follow, grid.slabs)
        return
    fields = block.more_fields(grid, grid.ndim)
    guide = grid.triple(tuple(fields), fields[0])
    support, notes = block.spare  # measuring a tensor overwrites only the first
    space.run(_find_guide, grid.six(block.take_tensor(wide)), *kind, formula.level, guide, notes)
    tensor = grid.six(block.take_tensor(near))
    space.run(_confine_guide, tensor, *kind, formula.level, guide, notes, support)
    space.run(_open_gaps, tensor, *kind, _layout(space, wide, kind[1]), guide, support, notes)
    space.run(_follow_guide, tensor, *kind, *numbers, guide, notes)


def _search_coarsely(
    block: Block,
    halving: Halving,
    near: Scales,
    wide: Scales,
    kind: tuple[bool, bool],
    level: float,
) -> tuple[Field, ...]:
    """From the block's near tensor: the wide one, the gaps times the guide's share, and that."""
    space, grid = halving.space, halving.space.grid
    *fields, support, notes = block.more_fields(grid, 17)
    close, broad, guide = tuple(fields[:6]), tuple(fields[6:12]), tuple(fields[12:])
    for fine, coarse in zip(block.tensor, close, strict=True):
        halving.sample(fine, coarse)
    # Gaussians add up, so the wide tensor is the near one smoothed further, under the same weights.
    rho = tuple(math.sqrt(a * a - b * b) for a, b in zip(wide.rho, near.rho, strict=True))
    rest = replace(wide, rho=rho, spacing=space.spacing)
    weights = [] if block.space.is_open is None else [notes]
    for each in weights:
        halving.sample(block.spare[0], each)

    def fill(start: int, stop: int) -> None:
        for source, target in zip(close, broad, strict=True):
            np.multiply(source[start:stop], notes[start:stop] if weights else 1, target[start:stop])

    def confine(slab: Slab) -> None:
        for field in broad if weights else ():
            divide(slab.start, slab.stop, field, notes)
        _find_guide(slab.start, slab.stop, broad, *kind, level, guide, notes)
        _confine_guide(slab.start, slab.stop, close, *kind, level, guide, notes, support)
        notes[slab.start : slab.stop] = 0

    def weigh(slab: Slab) -> None:
        part = slice(slab.start, slab.stop)
        support[part] = sum(np.square(field[part]) for field in guide)
        notes[part] *= support[part]

    kernels, insets = rest.integration_kernels, rest.insets(grid.shape)
    smooth(space, [*broad, *weights], kernels, grid.shape, insets, fill)
    space.pool.map(confine, grid.slabs)
    space.run(_open_gaps, close, *kind, _layout(space, wide, kind[1]), guide, support, notes)
    space.pool.map(weigh, grid.slabs)
    return *broad, notes, support


def _layout(space: Workspace, wide: Scales, is_sheet: bool) -> Layout:
    """That in which a move of 1 leads to a gap's side."""
    grid, reach = space.grid, _SHEET_REACH if is_sheet else FIBER_REACH
    voxels = (reach * rho / side for rho, side in zip(wide.rho, space.spacing, strict=True))
    return grid.triple(grid.tensor_shape, 1), grid.strides, grid.triple(tuple(voxels), 0.0)


@inline
def _ramp(x: Floats, ends: Ramp) -> Floats:
    t = smaller(larger((x - ends[0]) * (1 / (ends[1] - ends[0])), 0), 1)
    return t * t * (3 - 2 * t)


@inline
def _across_and_along(mu: Triple, solid: bool, is_sheet: bool) -> tuple[Floats, Floats]:
    """The smallest eigenvalue across a structure, and the largest along it."""
    if is_sheet:
        return mu[0], mu[1]
    return mu[1] if solid else mu[0], mu[2]


@inline
def _load_vector(fields: tuple[Field, ...], p: int, solid: bool) -> Triple:
    return load(fields[0], p), load(fields[1], p) if solid else spread(0), load(fields[2], p)


@inline
def _store_vector(fields: tuple[Field, ...], p: int, vector: Triple) -> None:
    store(fields[1], p, vector[1])  # first, as in 2-D another field stands in for it
    store(fields[0], p, vector[0])
    store(fields[2], p, vector[2])


@inline
def _longest_column(matrix: Matrix, solid: bool) -> tuple[Triple, Floats]:
    """That of a matrix vvᵀ, and the factor that makes it ±v."""
    zz, zy, zx, yy, yx, xx = matrix
    if not solid:
        zy = yy = yx = spread(0)
    first, second = zz >= larger(yy, xx), yy >= xx
    z = where(first, zz, where(second, zy, zx))
    y = where(first, zy, where(second, yy, yx))
    x = where(first, zx, where(second, yx, xx))
    return (z, y, x), 1 / sqrt(larger(larger(zz, larger(yy, xx)), 1e-12))


@inline
def _guide_of(wide: Matrix, solid: bool, is_sheet: bool, level: float) -> tuple[Triple, Floats]:
    """The guide where the wide tensor has a clear direction, and that tensor's trace."""
    mu, frame = analyse(wide, solid)
    across, along = _across_and_along(mu, solid, is_sheet)
    share = 1 - _ramp(along / larger(across, TINY), _SHEET_BLURRED if is_sheet else _FIBER_BLURRED)
    share *= _ramp((across - along) / level, _FAINT)
    share *= _ramp(across / larger(mu[0], TINY), _FLAT)
    none = spread(0)
    values = (share, none, none) if is_sheet else (none, none, share)
    (z, y, x), factor = _longest_column(compose(values, frame, none, solid), solid)
    return (factor * z, factor * y, factor * x), mu[0] + mu[1] + mu[2] if solid else mu[0] + mu[2]


@kernel
def _find_guide(
    start: int,
    stop: int,
    wide: tuple[Field, ...],
    solid: bool,
    is_sheet: bool,
    level: float,
    guide: tuple[Field, ...],
    traces: Field,
) -> None:
    for p in range(start, stop, LANES):
        vector, trace = _guide_of(load_matrix(wide, p), solid, is_sheet, level)
        _store_vector(guide, p, vector)
        store(traces, p, trace)


@inline
def _energies(matrix: Matrix, v: Triple, solid: bool, is_sheet: bool) -> tuple[Floats, Floats]:
    """The squared gradient across a structure with the unit guide v, and that along it."""
    zz, zy, zx, yy, yx, xx = matrix
    z, y, x = v
    trace, part = zz + xx, z * z * zz + 2 * z * x * zx + x * x * xx
    if solid:
        trace, part = trace + yy, part + y * (2 * z * zy + y * yy + 2 * x * yx)
    return (part, trace - part) if is_sheet else (trace - part, part)


@inline
def _confined(
    guide: Triple, wide_trace: Floats, near: Matrix, solid: bool, is_sheet: bool, level: float
) -> tuple[Triple, Floats, Floats]:
    """The guide, dropped beside a structure, where it would comb the noise into streaks.

    Then the *openness*, which is 1 if only noise varies along the guide; and the *support*, the
    strength of structure that follows the guide, which is 0 for noise and spots.
    """
    z, y, x = guide
    share = z * z + y * y + x * x
    unit = 1 / sqrt(larger(share, 1e-12))
    across, along = _energies(near, (z * unit, y * unit, x * unit), solid, is_sheet)
    kept = sqrt(_ramp((across + along) / larger(wide_trace, TINY), _BESIDE))
    openness = 1 - _ramp(along / (2 * level if is_sheet else level), _QUIET)
    support = share * larger(across - _even(solid, is_sheet) * along, 0)
    return (kept * z, kept * y, kept * x), openness, support


@kernel
def _confine_guide(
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
        given = _load_vector(guide, p, solid), load(notes, p), load_matrix(near, p)
        vector, openness, strength = _confined(*given, solid, is_sheet, level)
        _store_vector(guide, p, vector)
        store(notes, p, openness)
        store(support, p, strength)


@inline
def _even(solid: bool, is_sheet: bool) -> float:
    """The ratio of `_energies` for the nearest wrong shape: a spot, or for a sheet a fibre."""
    return 2.0 if solid and not is_sheet else 1.0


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
    """Open the way along the guide also where the structure goes on at both sides.

    No tensor of one place tells a gap from a spot beside a fibre, a fibre's end or a crossing.
    """
    shape, strides, _ = layout
    pitch = strides[1] if solid else strides[0]
    for row in range(start, stop, pitch):
        i, j = row // strides[0], row % strides[0] // pitch
        for k in range(0, shape[2] if j < shape[1] else 0, LANES):
            p, column = row + k, lane_numbers() + k
            z, y, x = _load_vector(guide, p, solid)
            square, is_open = z * z + y * y + x * x, load(openness, p)
            is_done = (is_open >= 1) | (square < 1e-12) | (column >= shape[2])
            if every(is_done):
                continue
            unit, at = where(is_done, 0, 1 / sqrt(square)), (p, (spread(i), spread(j), column))
            v = z * unit, y * unit, x * unit
            across, along = _energies(load_matrix(near, p), v, solid, is_sheet)
            trace = larger(across + along, TINY)
            if is_sheet:
                gap = _ramp(_sheet_around(support, at, v, layout) / trace, _AROUND)
            else:
                straight = bent = spread(1 / TINY)
                for _ in range(2):
                    ahead = _fiber_ahead(guide, support, at, v, solid, layout)
                    straight, bent = smaller(straight, ahead[0]), smaller(bent, ahead[1])
                    v = -v[0], -v[1], -v[2]
                own = larger(across - _even(solid, is_sheet) * along, 0.3 * trace)
                gap = larger(_ramp(straight / trace, _STRAIGHT), _ramp(bent / own, _BENT))
            store(openness, p, where(is_done, is_open, is_open + (1 - is_open) * gap))


@inline
def _diffusion(
    near: Matrix,
    guide: Triple,
    is_open: Floats,
    solid: bool,
    is_sheet: bool,
    level: float,
    alpha: float,
    exponent: float,
) -> Matrix:
    """D: the near tensor's own, blended with diffusion along the structure alone."""
    (mu, frame), (z, y, x) = analyse(near, solid), guide
    square = smaller(z * z + y * y + x * x, 1)
    share = square * is_open
    across, along = _across_and_along(mu, solid, is_sheet)
    guided = (
        (1 - alpha)
        * is_open
        * _ramp(along / larger(across, TINY), _UNSURE if solid else _UNSURE_2D)
    )
    own = (1 - alpha) * share - square * guided
    first, middle, last = above_noise(mu, level, alpha, exponent)
    values = (
        first + share * (alpha - first),
        middle + share * (alpha - middle) + (own if is_sheet else spread(0)),
        last + share * (alpha - last) + own,
    )
    zz, zy, zx, yy, yx, xx = compose(values, frame, TIE * mu[0], solid)
    even, outer = (square * guided, -guided) if is_sheet else (spread(0), guided)
    return (
        zz + outer * z * z + even,
        zy + outer * z * y,
        zx + outer * z * x,
        yy + outer * y * y + even,
        yx + outer * y * x,
        xx + outer * x * x + even,
    )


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
        given = load_matrix(near, p), _load_vector(guide, p, solid), load(openness, p)
        matrix = _diffusion(*given, solid, is_sheet, level, alpha, exponent)
        store_matrix(near, p, scaled(matrix, per_voxel), solid)


@kernel
def _follow_coarse_guide(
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
    """All at once, from what `_search_coarsely` gives."""
    for at in range(start, stop, AT_ONCE):
        p = side_by_side(at, stop)
        for index, position in enumerate(p):
            for row, field in enumerate(coarse):
                store(scratch, row * AT_ONCE + index * LANES, interpolated(field, position, up))
        matrix = load_matrix(near, p)
        wide = (
            _row(scratch, 0),
            _row(scratch, 1),
            _row(scratch, 2),
            _row(scratch, 3),
            _row(scratch, 4),
            _row(scratch, 5),
        )
        guide, trace = _guide_of(wide, solid, is_sheet, level)
        guide, is_open, _ = _confined(guide, trace, matrix, solid, is_sheet, level)
        is_open += (1 - is_open) * _row(scratch, 6) / larger(_row(scratch, 7), _LEAST_GUIDE)
        matrix = _diffusion(matrix, guide, is_open, solid, is_sheet, level, alpha, exponent)
        store_matrix(near, p, scaled(matrix, per_voxel), solid)


@inline
def _row(scratch: Field, row: int) -> Floats:
    return load(scratch, side_by_side(row * AT_ONCE, (row + 1) * AT_ONCE))
