"""Closed-form eigen-analysis of symmetric 2 × 2 and 3 × 3 matrices.

The trigonometric formula loses half its digits where two eigenvalues meet. So it gives only the
*lone* eigenvalue, the one farthest from the others, which is well conditioned. Taking that part
out leaves a 2 × 2 problem for the *pair* in the plane across its eigenvector.

A 2-D tensor is a pair alone. Its eigenvalues come as (first, last, last).
"""

import math
from typing import Any, TypeAlias

import numpy as np

from .elementary import TINY
from .four import eigen as eigen_4d
from .grid import Array, Field, Grid, padded
from .jit import inline, kernel
from .simd import HAS_WIDE_REGISTERS, LANES, Floats, larger, load, spread, sqrt, store, where

TIE = 1e-3  # of the largest eigenvalue; see `compose`
AT_ONCE = (4 if HAS_WIDE_REGISTERS else 2) * LANES
Positions: TypeAlias = tuple[int, ...]
Triple: TypeAlias = tuple[Floats, Floats, Floats]
Matrix: TypeAlias = tuple[Floats, ...]  # zz, zy, zx, yy, yx, xx

# Whether the lone eigenvalue is the largest; its eigenvector; aaᵀ − bbᵀ for the eigenvectors a, b
# of the pair; and half the pair's gap.
Frame: TypeAlias = tuple[Any, Triple, Matrix, Floats]


@inline
def side_by_side(p: int, stop: int) -> Positions:
    """The vectors from p on that a kernel takes at once. At the end, the last is taken again."""
    last = stop - LANES
    if HAS_WIDE_REGISTERS:
        return p, min(p + LANES, last), min(p + 2 * LANES, last), min(p + 3 * LANES, last)
    return p, min(p + LANES, last)


@inline
def load_matrix(tensor: tuple[Field, ...], p: int | Positions) -> Matrix:
    """The matrices at p."""
    zz, zy, zx, yy, yx, xx = tensor
    return load(zz, p), load(zy, p), load(zx, p), load(yy, p), load(yx, p), load(xx, p)


@inline
def store_matrix(
    tensor: tuple[Field, ...], p: int | Positions, matrix: Matrix, solid: bool
) -> None:
    """Write the components that exist: all six if `solid`, else those of a 2-D tensor."""
    store(tensor[0], p, matrix[0])
    store(tensor[2], p, matrix[2])
    store(tensor[5], p, matrix[5])
    if solid:
        store(tensor[1], p, matrix[1])
        store(tensor[3], p, matrix[3])
        store(tensor[4], p, matrix[4])


@inline
def scaled(matrix: Matrix, factors: Any) -> Matrix:
    """Entry ij times factors[i]·factors[j]."""
    zz, zy, zx, yy, yx, xx = matrix
    z, y, x = factors
    return zz * (z * z), zy * (z * y), zx * (z * x), yy * (y * y), yx * (y * x), xx * (x * x)


@inline
def analyse(matrix: Matrix, solid: bool) -> tuple[Triple, Frame]:
    """The eigenvalues of a positive semi-definite matrix, largest first, and its frame."""
    return _analyse_3d(matrix) if solid else _analyse_2d(matrix)


@inline
def _analyse_2d(matrix: Matrix) -> tuple[Triple, Frame]:
    yy, _, yx, _, _, xx = matrix
    mean, zero = 0.5 * (yy + xx), spread(0)
    size = larger(mean, TINY)
    c, s = 0.5 * (yy - xx) / size, yx / size
    gap = sqrt(c * c + s * s)
    unit = 1 / larger(gap, 1e-15)
    pair = c * unit, zero, s * unit, zero, zero, -c * unit
    gap *= size
    last = larger(mean - gap, 0)
    return (mean + gap, last, last), (zero > 0, (zero, spread(1), zero), pair, gap)


@inline
def _analyse_3d(matrix: Matrix) -> tuple[Triple, Frame]:
    a, b, c, d, e, f = matrix
    mean = (a + d + f) * (1 / 3)

    # B = (A − mean·I)/width has the eigenvalues 2·cos((acos(det B/2) + 2πk)/3).
    shrink = 1 / larger(mean, TINY)  # first, so that no square leaves float32's range
    a, d, f = (a - mean) * shrink, (d - mean) * shrink, (f - mean) * shrink
    b, c, e = b * shrink, c * shrink, e * shrink
    width = sqrt((a * a + d * d + f * f) * (1 / 6) + (b * b + c * c + e * e) * (1 / 3))
    grow = where(width > 1e-6, 1 / width, 0)  # less is only the rounding of the mean
    a, b, c, d, e, f = a * grow, b * grow, c * grow, d * grow, e * grow, f * grow
    width = where(width > 1e-6, width * mean, 0)
    third = (a + d + f) * (1 / 3)  # that rounding, magnified
    a, d, f = a - third, d - third, f - third
    half_det = 0.5 * (a * (d * f - e * e) + b * (c * e - b * f) + c * (b * e - c * d))
    on_top = half_det >= 0
    lone = _largest_root(abs(half_det))
    lone = where(on_top, lone, -lone)
    z, y, x = _null_vector(a - lone, b, c, d - lone, e, f - lone)

    # B less its lone part and less the pair's mean, −lone/2, is gap·(aaᵀ − bbᵀ).
    centre, part = -0.5 * lone, 1.5 * lone
    a, d, f = a - centre - part * z * z, d - centre - part * y * y, f - centre - part * x * x
    b, c, e = b - part * z * y, c - part * z * x, e - part * y * x
    gap = sqrt(0.5 * (a * a + d * d + f * f) + b * b + c * c + e * e)
    unit = 1 / larger(gap, 1e-15)
    pair = a * unit, b * unit, c * unit, d * unit, e * unit, f * unit

    lone = larger(mean + width * lone, 0)
    high = larger(mean + width * (centre + gap), 0)
    low = larger(mean + width * (centre - gap), 0)
    values = where(on_top, lone, high), where(on_top, high, low), where(on_top, low, lone)
    return values, (on_top, (z, y, x), pair, gap * width)


@inline
def _largest_root(r: Floats) -> Floats:
    """2·cos(acos(r)/3) on [0, 1], by its Chebyshev interpolant (error 3e-8)."""
    tail = -0.0285791297 + r * (0.0153286035 + r * (-0.005845661 + r * 0.00108521542))
    return math.sqrt(3) + r * (0.333330086 + r * (-0.0961547007 + r * (0.0487847677 + r * tail)))


@inline
def _null_vector(a: Floats, b: Floats, c: Floats, d: Floats, e: Floats, f: Floats) -> Triple:
    """The unit null vector of a matrix of rank two: the longest column of its adjugate."""
    zz, yy, xx = d * f - e * e, a * f - c * c, a * d - b * b
    zy, zx, yx = c * e - b * f, b * e - c * d, b * c - a * e
    first, second = zz >= larger(yy, xx), yy >= xx
    z = where(first, zz, where(second, zy, zx))
    y = where(first, zy, where(second, yy, yx))
    x = where(first, zx, where(second, yx, xx))
    unit = 1 / sqrt(z * z + y * y + x * x)
    return z * unit, y * unit, x * unit


@inline
def compose(values: Triple, frame: Frame, tie: Floats, solid: bool) -> Matrix:
    """Σ valuesᵢ·eᵢeᵢᵀ.

    Where the pair's half gap is below `tie`, rounding decides its eigenvectors. Its two values then
    blend into their mean, which keeps the result continuous and the axes interchangeable.
    """
    on_top, (z, y, x), pair, gap = frame
    first, middle, last = values[0], values[1] if solid else values[2], values[2]
    high, low = where(on_top, middle, first), where(on_top, last, middle)
    mean = 0.5 * (high + low)
    lone = where(on_top, first, last) - mean
    split = 0.5 * (high - low) * where(gap > tie, 1, gap / larger(tie, TINY))
    return (
        mean + lone * z * z + split * pair[0],
        lone * z * y + split * pair[1],
        lone * z * x + split * pair[2],
        mean + lone * y * y + split * pair[3],
        lone * y * x + split * pair[4],
        mean + lone * x * x + split * pair[5],
    )


@inline
def _dot(a: Triple, b: Triple) -> Floats:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _pair_vectors(lone: Triple, pair: Matrix) -> tuple[Triple, Triple]:
    """The pair's unit eigenvectors, the larger first: any basis u, v of their plane, rotated."""
    z, y, x = lone
    sign = where(x < 0, -1, 1)
    k = -1 / (sign + x)
    u = 1 + sign * z * z * k, sign * z * y * k, -sign * z
    v = z * y * k, sign + y * y * k, -y
    zz, zy, zx, yy, yx, xx = pair
    image = _dot((zz, zy, zx), u), _dot((zy, yy, yx), u), _dot((zx, yx, xx), u)
    cos2, sin2 = _dot(image, u), _dot(image, v)
    cos, sin = where(cos2 < 0, sin2, 1 + cos2), where(cos2 < 0, 1 - cos2, sin2)
    unit = 1 / sqrt(cos * cos + sin * sin)
    cos, sin = cos * unit, sin * unit
    high = cos * u[0] + sin * v[0], cos * u[1] + sin * v[1], cos * u[2] + sin * v[2]
    low = cos * v[0] - sin * u[0], cos * v[1] - sin * u[1], cos * v[2] - sin * u[2]
    return high, low


@inline
def _store_triple(
    fields: tuple[Field, ...], p: int | Positions, triple: Triple, solid: bool
) -> None:
    if solid:
        store(fields[1], p, triple[1])
    store(fields[0], p, triple[0])
    store(fields[2], p, triple[2])


@inline
def _either(flags: Any, yes: Triple, no: Triple) -> Triple:
    return where(flags, yes[0], no[0]), where(flags, yes[1], no[1]), where(flags, yes[2], no[2])


@kernel
def eigenvalues(
    start: int, stop: int, tensor: tuple[Field, ...], solid: bool, values: tuple[Field, ...]
) -> None:
    """The eigenvalues, largest first."""
    for p in range(start, stop, LANES):
        _store_triple(values, p, analyse(load_matrix(tensor, p), solid)[0], solid)


@kernel
def eigensystem(
    start: int,
    stop: int,
    tensor: tuple[Field, ...],
    solid: bool,
    values: tuple[Field, ...],
    first: tuple[Field, ...],
    last: tuple[Field, ...],
) -> None:
    """The eigenvalues and the first and last eigenvector. They may overwrite the tensor."""
    for at in range(start, stop, AT_ONCE):
        p = side_by_side(at, stop)
        triple, (on_top, lone, pair, _) = analyse(load_matrix(tensor, p), solid)
        high, low = _pair_vectors(lone, pair)
        _store_triple(values, p, triple, solid)
        _store_triple(first, p, _either(on_top, lone, high), solid)
        _store_triple(last, p, _either(on_top, low, lone) if solid else low, solid)


def eigenvalues_of(components: Array) -> Array:
    """The eigenvalues of positive semi-definite matrices given by their components on axis 0."""
    m, count = math.isqrt(2 * len(components)), components[0].size
    grid, size = Grid((1,) * m), padded(count)
    tensor, values = np.zeros((len(components), size), np.float32), np.empty((m, size), np.float32)
    tensor[:, :count] = components.reshape(len(components), count)
    if m == 4:
        eigen_4d.eigenvalues(0, size, tuple(tensor), tuple(values))
    else:
        eigenvalues(0, size, grid.six(list(tensor)), m == 3, grid.triple(tuple(values), values[1]))
    return values[:, :count].reshape(m, *components.shape[1:])
