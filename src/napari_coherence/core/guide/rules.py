"""From the two tensors of a voxel, and the support at its sides, to its guide and to D."""

from typing import TypeAlias

from ..eigen import TIE, Matrix, Triple, analyse, compose
from ..elementary import TINY
from ..jit import inline
from ..models import above_noise
from ..simd import (
    Floats,
    larger,
    smaller,
    spread,
    sqrt,
    where,
)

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

_STRAIGHT, _AROUND = (0.3, 0.6), (0.1, 0.3)  # the support over the place's own trace
_BENT = 1.5, 2.5  # a bend also leads onto a crossing's arms, so the place must be clearly weaker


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
def guide_of(wide: Matrix, solid: bool, is_sheet: bool, level: float) -> tuple[Triple, Floats]:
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


@inline
def energies(near: Matrix, guide: Triple, solid: bool, is_sheet: bool) -> tuple[Floats, Floats]:
    """The squared gradient across a structure with that guide, and that along it."""
    (zz, zy, zx, yy, yx, xx), (z, y, x) = near, guide
    trace, part = zz + xx, z * z * zz + 2 * z * x * zx + x * x * xx
    if solid:
        trace, part = trace + yy, part + y * (2 * z * zy + y * yy + 2 * x * yx)
    part /= larger(z * z + y * y + x * x, 1e-12)
    return (part, trace - part) if is_sheet else (trace - part, part)


@inline
def _even(solid: bool, is_sheet: bool) -> float:
    """The ratio of `_energies` for the nearest wrong shape: a spot, or for a sheet a fibre."""
    return 2.0 if solid and not is_sheet else 1.0


@inline
def confined(
    guide: Triple,
    wide_trace: Floats,
    across: Floats,
    along: Floats,
    solid: bool,
    is_sheet: bool,
    level: float,
) -> tuple[Triple, Floats, Floats]:
    """The guide, dropped beside a structure, where it would comb the noise into streaks.

    Then the *openness*, which is 1 if only noise varies along the guide; and the *support*, the
    strength of structure that follows the guide, which is 0 for noise and spots.
    """
    z, y, x = guide
    kept = sqrt(_ramp((across + along) / larger(wide_trace, TINY), _BESIDE))
    openness = 1 - _ramp(along / (2 * level if is_sheet else level), _QUIET)
    support = (z * z + y * y + x * x) * larger(across - _even(solid, is_sheet) * along, 0)
    return (kept * z, kept * y, kept * x), openness, support


@inline
def opened(
    openness: Floats,
    sides: tuple[Floats, Floats],
    across: Floats,
    along: Floats,
    solid: bool,
    is_sheet: bool,
) -> Floats:
    """Open the way along the guide also where the structure goes on at both sides.

    No tensor of one place tells a gap from a spot beside a fibre, a fibre's end or a crossing.
    """
    trace = larger(across + along, TINY)
    own = larger(across - _even(solid, is_sheet) * along, 0.3 * trace)
    straight = _ramp(sides[0] / trace, _AROUND if is_sheet else _STRAIGHT)
    return openness + (1 - openness) * larger(straight, _ramp(sides[1] / own, _BENT))


@inline
def diffusion(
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
