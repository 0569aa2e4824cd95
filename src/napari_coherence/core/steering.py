"""From the structure tensor to the diffusion tensor, in place.

The result is in voxel units: entry ij is divided by the voxel sides i and j.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .block import Block
from .eigen import (
    AT_ONCE,
    TIE,
    Matrix,
    Triple,
    analyse,
    compose,
    eigenvalues,
    load_matrix,
    scaled,
    side_by_side,
    store_matrix,
)
from .elementary import TINY
from .four import eigen as eigen_4d, steering as steering_4d
from .grid import Array, Field, Slab, Strides, pairs
from .jit import inline, kernel
from .models import SHEET, above_noise, diffusivities
from .simd import LANES, Floats, larger, load, smaller, spread, sqrt, store, where
from .tensor import Scales
from .workspace import Workspace


@dataclass(frozen=True)
class Formula:
    """A built-in model and its numbers."""

    code: int
    level: float
    alpha: float
    exponent: float

    def steer(self, space: Workspace, tensor: list[Field]) -> None:
        """Turn `tensor` from J into D."""
        grid, numbers = space.grid, (self.code, self.level, self.alpha, self.exponent)
        if grid.ndim == 4:
            space.run(steering_4d.steer, tuple(tensor), space.per_voxel, *numbers, (*tensor[:4],))
        else:
            space.run(_steer, grid.six(tensor), grid.ndim == 3, space.per_voxel, *numbers)


@dataclass(frozen=True)
class UserFunction:
    """A user's model. It sees eigenvalues of the input, which is `scale` times the block."""

    function: Callable[[Array], Array]
    scale: float

    def steer(self, space: Workspace, tensor: list[Field]) -> None:
        """Turn `tensor` from J into D."""
        grid = space.grid
        fields = grid.fields(grid.ndim)
        values = grid.triple(tuple(fields), fields[1])
        layout: tuple[Any, ...]
        if grid.ndim == 4:
            layout, no_model = (tuple(tensor),), [-1, 0.0, 0.0, 0.0]
            analysis, steer = eigen_4d.eigenvalues, steering_4d.steer
        else:
            layout, no_model = (grid.six(tensor), grid.ndim == 3), []
            analysis, steer = eigenvalues, _steer_by

        def steer_slab(slab: Slab) -> None:
            analysis(slab.start, slab.stop, *layout, values)
            part = grid.view(fields, grid.tensor_shape)[:, slab.planes]
            part[...] = self._call(part.astype(np.float64) * self.scale * self.scale)
            steer(slab.start, slab.stop, *layout, space.per_voxel, *no_model, values)

        space.pool.map(steer_slab, grid.slabs)

    def _call(self, values: Array) -> Array:
        answer = self.function(values)
        if isinstance(answer, list | tuple) and len(answer) == len(values):
            answer = [np.broadcast_to(row, values.shape[1:]) for row in answer]
        result = np.asarray(answer)
        if result.shape != values.shape:
            raise ValueError(
                f"model must return one diffusivity for each eigenvalue, shape {values.shape}; "
                f"got shape {result.shape}"
            )
        if not (result.min() >= 0 and result.max() <= 1 + 1e-6):
            raise ValueError(
                "model must return diffusivities from 0 to 1, also where all eigenvalues are 0; "
                f"got values from {result.min():g} to {result.max():g}"
            )
        return result


def adopt(space: Workspace, given: Array, divisor: float, tensor: list[Field]) -> None:
    """Fill `tensor` with a given diffusion tensor field; a cell takes the mean of its corners."""
    grid = space.grid
    for field, values, (i, j) in zip(tensor, given, pairs(grid.ndim), strict=True):
        values = values / (divisor * space.spacing[i] * space.spacing[j])
        for axis in range(grid.ndim if grid.cells else 0):
            cells = np.arange(grid.tensor_shape[axis])
            values = 0.5 * sum(values.take(cells - k, axis, mode="clip") for k in (0, 1))
        grid.view(field, grid.tensor_shape)[...] = values


@kernel
def _steer(
    start: int,
    stop: int,
    tensor: tuple[Field, ...],
    solid: bool,
    per_voxel: tuple[float, ...],
    model: int,
    level: float,
    alpha: float,
    exponent: float,
) -> None:
    """D = Σ λᵢ(μ)·eᵢeᵢᵀ."""
    for at in range(start, stop, AT_ONCE):
        p = side_by_side(at, stop)
        mu, frame = analyse(load_matrix(tensor, p), solid)
        values = diffusivities(model, mu, solid, level, alpha, exponent)
        matrix = compose(values, frame, TIE * mu[0], solid)
        store_matrix(tensor, p, scaled(matrix, per_voxel), solid)


@kernel
def _steer_by(
    start: int,
    stop: int,
    tensor: tuple[Field, ...],
    solid: bool,
    per_voxel: tuple[float, ...],
    given: tuple[Field, ...],
) -> None:
    """D = Σ λᵢ·eᵢeᵢᵀ for given λᵢ."""
    for p in range(start, stop, LANES):
        mu, frame = analyse(load_matrix(tensor, p), solid)
        values = load(given[0], p), load(given[1], p), load(given[2], p)
        matrix = compose(values, frame, TIE * mu[0], solid)
        store_matrix(tensor, p, scaled(matrix, per_voxel), solid)


# The models `fiber` and `sheet` use two tensors. The near one says what stands out from the noise
# at a voxel. The wide one reaches over gaps, and gives a *guide*: the fibre's direction or the
# sheet's normal. The guide's squared length is the share of D that it decides.

Ramp: TypeAlias = tuple[float, float]  # where a smooth step from 0 to 1 starts and ends
Place: TypeAlias = tuple[float, float, float]
# A tensor field's shape and strides, and the voxels to a gap's sides along each axis.
Layout: TypeAlias = tuple[tuple[int, ...], Strides, Place]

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

GUIDE_BYTES = 12  # a voxel


def steer_twice(formula: Formula, block: Block, near: Scales, wide: Scales) -> None:
    """Make the block's tensor D, for the model `fiber` or `sheet`. In 2-D they are the same."""
    space, grid = block.space, block.grid
    is_sheet, fields = formula.code == SHEET and grid.ndim == 3, grid.fields(grid.ndim)
    kind, guide = (grid.ndim == 3, is_sheet), grid.triple(tuple(fields), fields[0])
    support, notes = block.spare  # measuring a tensor overwrites only the first
    reach = _SHEET_REACH if is_sheet else FIBER_REACH
    voxels = (reach * rho / side for rho, side in zip(wide.rho, space.spacing, strict=True))
    layout = grid.triple(grid.tensor_shape, 1), grid.strides, grid.triple(tuple(voxels), 0.0)

    space.run(_find_guide, grid.six(block.take_tensor(wide)), *kind, formula.level, guide, notes)
    tensor = grid.six(block.take_tensor(near))
    space.run(_confine_guide, tensor, *kind, formula.level, guide, notes, support)
    space.run(_open_gaps, tensor, *kind, layout, grid.pitch, guide, support, notes)
    numbers = formula.level, formula.alpha, formula.exponent
    space.run(_follow_guide, tensor, *kind, space.per_voxel, *numbers, guide, notes)


@inline
def _ramp(x: Floats, ends: Ramp) -> Floats:
    t = smaller(larger((x - ends[0]) * (1 / (ends[1] - ends[0])), 0), 1)
    return t * t * (3 - 2 * t)


@inline
def _single_ramp(x: float, ends: Ramp) -> float:
    t = min(max((x - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)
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
def _store_vector(fields: tuple[Field, ...], p: int, vector: Triple, factor: Floats) -> None:
    store(fields[1], p, factor * vector[1])  # first, as in 2-D another field stands in for it
    store(fields[0], p, factor * vector[0])
    store(fields[2], p, factor * vector[2])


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
    """The guide where the wide tensor has a clear direction, and that tensor's trace."""
    blurred = _SHEET_BLURRED if is_sheet else _FIBER_BLURRED
    for p in range(start, stop, LANES):
        mu, frame = analyse(load_matrix(wide, p), solid)
        across, along = _across_and_along(mu, solid, is_sheet)
        share = 1 - _ramp(along / larger(across, TINY), blurred)
        share *= _ramp((across - along) / level, _FAINT)
        share *= _ramp(across / larger(mu[0], TINY), _FLAT)
        none = spread(0)
        values = (share, none, none) if is_sheet else (none, none, share)
        column, factor = _longest_column(compose(values, frame, none, solid), solid)
        _store_vector(guide, p, column, factor)
        store(traces, p, mu[0] + mu[1] + mu[2] if solid else mu[0] + mu[2])


@inline
def _energies(matrix: Any, v: Any, solid: bool, is_sheet: bool) -> tuple[Any, Any]:
    """The squared gradient across a structure with the unit guide v, and that along it."""
    zz, zy, zx, yy, yx, xx = matrix
    z, y, x = v
    trace, part = zz + xx, z * z * zz + 2 * z * x * zx + x * x * xx
    if solid:
        trace, part = trace + yy, part + y * (2 * z * zy + y * yy + 2 * x * yx)
    return (part, trace - part) if is_sheet else (trace - part, part)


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
    """Drop the guide beside a structure, where it would comb the noise into streaks.

    `notes` turns from the wide trace into the *openness*, which is 1 if only noise varies along the
    guide. `support` is the strength of structure that follows the guide: 0 for noise and spots.
    """
    for p in range(start, stop, LANES):
        z, y, x = vector = _load_vector(guide, p, solid)
        share = z * z + y * y + x * x
        unit = 1 / sqrt(larger(share, 1e-12))
        matrix = load_matrix(near, p)
        across, along = _energies(matrix, (z * unit, y * unit, x * unit), solid, is_sheet)
        kept = _ramp((across + along) / larger(load(notes, p), TINY), _BESIDE)
        _store_vector(guide, p, vector, sqrt(kept))
        store(notes, p, 1 - _ramp(along / (2 * level if is_sheet else level), _QUIET))
        store(support, p, share * larger(across - _even(solid, is_sheet) * along, 0))


@inline
def _even(solid: bool, is_sheet: bool) -> float:
    """The ratio of `_energies` for the nearest wrong shape: a spot, or for a sheet a fibre."""
    return 2.0 if solid and not is_sheet else 1.0


@inline
def _on_axis(position: float, length: int, stride: int) -> tuple[Any, Any, Any]:
    """The offset of the voxel before a position, the step to the next, and the next one's share.

    Offsets are unsigned, which spares each read a test for a negative index.
    """
    inside = np.float32(min(max(position, 0.0), length - 1.0))
    before = np.int32(inside)
    step = stride if before < length - 1 else 0
    return np.uint64(before * stride), np.uint64(step), inside - np.float32(before)


@inline
def _cell(place: Place, layout: Layout) -> tuple[Any, Any, Any]:
    """The first corner of the cell around a place, the steps to the others, and their shares."""
    shape, strides, _ = layout
    i, dz, z = _on_axis(place[0], shape[0], strides[0])
    j, dy, y = _on_axis(place[1], shape[1], strides[1])
    k, dx, x = _on_axis(place[2], shape[2], 1)
    return i + j + k, (dz, dy, dx), (z, y, x)


@inline
def _value_at(field: Field, place: Place, layout: Layout) -> float:
    """By linear interpolation. Beyond the border, the border's value."""
    p, (dz, dy, dx), (z, y, x) = _cell(place, layout)
    a, b, c, d = field[p], field[p + dy], field[p + dz], field[p + dz + dy]
    p += dx
    a, b = a + x * (field[p] - a), b + x * (field[p + dy] - b)
    c, d = c + x * (field[p + dz] - c), d + x * (field[p + dz + dy] - d)
    low, high = a + y * (b - a), c + y * (d - c)
    return float(low + z * (high - low))


@inline
def _moved(place: Place, v: Place, share: float, layout: Layout) -> Place:
    """The place so much of the way to a gap's side along v."""
    (z, y, x), reach = place, layout[2]
    return z + share * reach[0] * v[0], y + share * reach[1] * v[1], x + share * reach[2] * v[2]


@inline
def _turned(guide: tuple[Field, ...], place: Place, v: Place, solid: bool, layout: Layout) -> Place:
    """ggᵀ·v for the guide g at a place. Unlike g, whose sign is chance, it can be interpolated."""
    first, (dz, dy, dx), (z, y, x) = _cell(place, layout)
    a = b = c = 0.0
    for plane, in_z in (first, 1.0 - z), (first + dz, 0.0 + z):
        for row, in_y in (plane, 1.0 - y), (plane + dy, 0.0 + y):
            for p, in_x in (row, 1.0 - x), (row + dx, 0.0 + x):
                gz, gy, gx = guide[0][p], guide[1][p] if solid else 0.0, guide[2][p]
                weight = in_z * in_y * in_x * (gz * v[0] + gy * v[1] + gx * v[2])
                a, b, c = a + weight * gz, b + weight * gy, c + weight * gx
    return a, b, c


@inline
def _fiber_ahead(
    guide: tuple[Field, ...], support: Field, place: Place, v: Place, solid: bool, layout: Layout
) -> tuple[float, float]:
    """The support straight ahead along v, and that along the guide's bend."""
    z, y, x = _turned(guide, _moved(place, v, 0.5, layout), v, solid, layout)
    agreement = math.sqrt(z * z + y * y + x * x)
    if agreement < 1e-6:
        return 0.0, 0.0
    w = z / agreement, y / agreement, x / agreement
    # Half way counts too, since a fibre may have its next gap at the full distance.
    half = _value_at(support, _moved(_moved(place, v, 0.25, layout), w, 0.25, layout), layout)
    bent = max(0.75 * half, _value_at(support, _moved(place, w, 1.0, layout), layout))
    return agreement * _value_at(support, _moved(place, v, 1.0, layout), layout), agreement * bent


@inline
def _sheet_around(support: Field, place: Place, normal: Place, layout: Layout) -> float:
    """The weaker side's support along each axis as projected into the sheet, averaged."""
    z, y, x = normal
    found = 0.0
    for v in (1 - z * z, -z * y, -z * x), (-y * z, 1 - y * y, -y * x), (-x * z, -x * y, 1 - x * x):
        ahead = _value_at(support, _moved(place, v, 1.0, layout), layout)
        behind = _value_at(support, _moved(place, v, -1.0, layout), layout)
        found += 0.5 * (v[0] * v[0] + v[1] * v[1] + v[2] * v[2]) * min(ahead, behind)
    return found


@kernel
def _open_gaps(
    start: int,
    stop: int,
    near: tuple[Field, ...],
    solid: bool,
    is_sheet: bool,
    layout: Layout,
    pitch: int,
    guide: tuple[Field, ...],
    support: Field,
    openness: Field,
) -> None:
    """Open the way along the guide also where the structure goes on at both sides.

    No tensor of one place tells a gap from a spot beside a fibre, a fibre's end or a crossing.
    """
    (shape, strides, _), (zz, zy, zx, yy, yx, xx) = layout, near
    for row in range(start, stop, pitch):
        i, j = row // strides[0], row % strides[0] // pitch
        for k in range(shape[2] if j < shape[1] else 0):
            p, place = row + k, (float(i), float(j), float(k))
            z, y, x = guide[0][p], guide[1][p] if solid else 0.0, guide[2][p]
            if openness[p] >= 1 or z * z + y * y + x * x < 1e-12:
                continue
            unit = 1 / math.sqrt(z * z + y * y + x * x)
            v, back = (z * unit, y * unit, x * unit), (-z * unit, -y * unit, -x * unit)
            matrix = zz[p], zy[p], zx[p], yy[p], yx[p], xx[p]
            across, along = _energies(matrix, v, solid, is_sheet)
            trace = max(across + along, TINY)
            if is_sheet:
                gap = _single_ramp(_sheet_around(support, place, v, layout) / trace, _AROUND)
            else:
                straight, bent = _fiber_ahead(guide, support, place, v, solid, layout)
                if straight + bent == 0:
                    continue
                behind = _fiber_ahead(guide, support, place, back, solid, layout)
                own = max(across - _even(solid, is_sheet) * along, 0.3 * trace)
                gap = max(
                    _single_ramp(min(straight, behind[0]) / trace, _STRAIGHT),
                    _single_ramp(min(bent, behind[1]) / own, _BENT),
                )
            openness[p] += (1 - openness[p]) * gap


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
    """D: the near tensor's own, blended with diffusion along the structure alone."""
    unsure = _UNSURE if solid else _UNSURE_2D
    for p in range(start, stop, LANES):
        mu, frame = analyse(load_matrix(near, p), solid)
        z, y, x = _load_vector(guide, p, solid)
        square, is_open = smaller(z * z + y * y + x * x, 1), load(openness, p)
        share = square * is_open
        across, along = _across_and_along(mu, solid, is_sheet)
        guided = (1 - alpha) * is_open * _ramp(along / larger(across, TINY), unsure)
        own = (1 - alpha) * share - square * guided
        first, middle, last = above_noise(mu, level, alpha, exponent)
        values = (
            first + share * (alpha - first),
            middle + share * (alpha - middle) + (own if is_sheet else spread(0)),
            last + share * (alpha - last) + own,
        )
        zz, zy, zx, yy, yx, xx = compose(values, frame, TIE * mu[0], solid)
        even, outer = (square * guided, -guided) if is_sheet else (spread(0), guided)
        matrix = (
            zz + outer * z * z + even,
            zy + outer * z * y,
            zx + outer * z * x,
            yy + outer * y * y + even,
            yx + outer * y * x,
            xx + outer * x * x + even,
        )
        store_matrix(near, p, scaled(matrix, per_voxel), solid)
