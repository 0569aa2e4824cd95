"""The LBR scheme on whole vectors, for ITK's CED models on volumes without walls.

Neighbouring voxels then share most offsets, so a vector takes each of its offsets once, for all the
lanes that have it. The order of a sum depends on where a block begins, and the weights are found in
float32. Other models, and long stencils, magnify such rounding to 1e-3, and are left to `lbr`.

An offset is held as one float, its *code*: (dz·256 + dx)·256 + dy. A stencil is six weights and the
codes a, b and c; see `selling`. Beside them, each vector lists its first codes in rising order.
With dy last, one code after another lies in another row, and need not wait for the last store.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..block import Block
from ..eigen import load_matrix
from ..grid import Field, Strides, cuts
from ..jit import inline, kernel
from ..models import ITK_CCED, ITK_CED
from ..pointwise import copy
from ..simd import (
    LANES,
    Flags,
    Floats,
    every,
    lane_numbers,
    larger,
    least,
    load,
    prefetch,
    smaller,
    spread,
    store,
    store_where,
    where,
)
from ..steering import Formula
from .selling import dot, offsets, reduce_lanes
from .stencils import LONGEST, at

Six: TypeAlias = tuple[Floats, ...]
Place: TypeAlias = tuple[int, int, int]
Stencil: TypeAlias = tuple[tuple[Field, ...], tuple[Field, ...]]

_LEAST_SHARE = 0.002  # of the largest diffusivity, measured in voxels
_DIGITS = 2.0**16, 1.0, 2.0**8
_NONE = 2.0**24  # above every code


def suits(block: Block, model: object) -> bool:
    """Whether a block under a model is one for these kernels."""
    if not (isinstance(model, Formula) and model.code in (ITK_CED, ITK_CCED)):
        return False
    is_short = model.alpha >= _LEAST_SHARE * max(block.space.spacing) ** 2
    is_gentle = model.exponent <= 2
    return is_short and is_gentle and block.grid.ndim == 3 and block.space.is_open is None


def prepare(block: Block, step: float, damping: float) -> Callable[[Field, Field], None]:
    """The function that takes one step from its first field to its second."""
    grid, space, tensor = block.grid, block.space, tuple(block.tensor)
    stencil = tensor, (block.spare[0], *grid.fields(3))
    layout = grid.shape, grid.strides

    def decompose(start: int, stop: int) -> float:
        return _decompose(start, stop, *layout, step, stencil, space.scratch(15 * grid.pitch))

    reach = min(int(max(space.run(decompose))), LONGEST)
    runs = cuts(grid.shape[0], min(space.pool.size, len(grid.slabs)))

    def scatter(u: Field, out: Field, is_flux: bool) -> None:
        space.pool.map(lambda own: _scatter(own, reach, *layout, stencil, u, out, is_flux), runs)

    totals = block.spare[1]
    totals[:] = 0
    scatter(totals, totals, False)
    if totals.max() > 1:
        space.run(_limit_weights, *layout, stencil, totals)

    def advance(u: Field, out: Field) -> None:
        space.run(copy, u, out)
        scatter(u, out, True)

    return advance


@kernel
def _decompose(
    start: int,
    stop: int,
    shape: Place,
    strides: Strides,
    step: float,
    stencil: Stencil,
    scratch: Field,
) -> float:
    """Put the weights in the tensor's place, and return the longest offset along the first axis.

    Each lane starts from its answer in the row before, which `scratch` keeps.
    """
    (weights, codes), reach = stencil, spread(0)
    for k in range(0, 9 * strides[1], LANES):
        store(scratch, k, spread(k // LANES % 9 % 4 == 0))
    for plane in range(start, stop, strides[0]):
        for row in range(plane, plane + shape[1] * strides[1], strides[1]):
            for x in range(0, shape[2], LANES):
                p, own, inside = row + x, 9 * x, lane_numbers() < shape[2] - x
                zz, zy, zx, yy, yx, xx = load_matrix(weights, p)
                matrix = (
                    _only(inside, zz, zy, zx),
                    _only(inside, zy, yy, yx),
                    _only(inside, zx, yx, xx),
                )
                guess = (
                    _vector(scratch, own),
                    _vector(scratch, own + 3 * LANES),
                    _vector(scratch, own + 6 * LANES),
                )
                basis, w = reduce_lanes(matrix, guess)
                terms = offsets(basis)
                for k in range(6):
                    store(weights[k], p, larger(0.5 * step * w[k], 0))
                    reach = larger(reach, abs(terms[k][0]))
                for k in range(3):
                    store(codes[k], p, dot(terms[k], _DIGITS))
                    for axis in range(3):
                        store(scratch, own + (3 * k + axis) * LANES, basis[k][axis])
            _list_codes(stencil, row, shape[2], scratch, 9 * strides[1])
    return _NONE - least(_NONE - reach)


@inline
def _list_codes(stencil: Stencil, row: int, length: int, scratch: Field, to: int) -> None:
    """The vectors of a row take turns, as each search has to wait for its last result."""
    listed = stencil[1][3]
    for x in range(0, length, LANES):
        codes = _terms(stencil, row + x)[1]
        for k in range(6):
            store(scratch, to + 6 * x + k * LANES, codes[k])
    for index in range(LANES):
        for x in range(0, length, LANES):
            p = row + x + index
            code = listed[at(p - 1)] if index else np.float32(0)
            if code != _NONE:
                codes = _vector(scratch, to + 6 * x) + _vector(scratch, to + 6 * x + 3 * LANES)
                code = _after(codes, code)
            listed[at(p)] = code


@inline
def _only(flags: Flags, a: Floats, b: Floats, c: Floats) -> tuple[Floats, Floats, Floats]:
    return where(flags, a, 0), where(flags, b, 0), where(flags, c, 0)


@inline
def _vector(field: Field, p: int) -> tuple[Floats, Floats, Floats]:
    return load(field, p), load(field, p + LANES), load(field, p + 2 * LANES)


@inline
def _terms(stencil: Stencil, p: int) -> tuple[Six, Six]:
    """The weights, and their codes without a sign. That of a term without weight is 0."""
    w = load_matrix(stencil[0], p)
    a, b, c = load(stencil[1][0], p), load(stencil[1][1], p), load(stencil[1][2], p)
    first = _code(w[0], a), _code(w[1], b), _code(w[2], c)
    return w, (*first, _code(w[3], a - b), _code(w[4], a - c), _code(w[5], b - c))


@inline
def _code(weight: Floats, signed: Floats) -> Floats:
    return where(weight > 0, abs(signed), 0)


@inline
def _after(codes: Six, last: float) -> float:
    """The least code above `last`."""
    found = spread(_NONE)
    for k in range(6):
        found = smaller(found, where(codes[k] > last, codes[k], _NONE))
    return least(found)


@inline
def _next(stencil: Stencil, p: int, index: int, codes: Six, last: float) -> float:
    """The code at `index` in the vector's rising order. Beyond its list, that takes a search."""
    return stencil[1][3][at(p + index)] if index < LANES else _after(codes, last)


@inline
def _offset(code: float) -> Place:
    digits = int(code) + 0x8080
    return digits >> 16, (digits & 0xFF) - 0x80, (digits >> 8 & 0xFF) - 0x80


@inline
def _has_row(place: Place, e: Place, sign: int, shape: Place) -> bool:
    """Whether the row of `place` ± e is in the image, and near enough for a link."""
    z, y = place[0] + sign * e[0], place[1] + sign * e[1]
    is_short = max(e[0], abs(e[1]), abs(e[2])) <= LONGEST
    return is_short & (z >= 0) & (z < shape[0]) & (y >= 0) & (y < shape[1])


@inline
def _in_row(x: int, length: int) -> Flags:
    """The lanes of the vector at x that lie in a row. Two comparisons would be far slower."""
    return abs(2 * lane_numbers() + (2 * x + 1 - length)) < length


@kernel
def _scatter(
    own: tuple[int, int],
    reach: int,
    shape: Place,
    strides: Strides,
    stencil: Stencil,
    u: Field,
    out: Field,
    is_flux: bool,
) -> None:
    """For the planes in `own`: out += τ·L·u, or else out += the weights of each voxel's links."""
    for z in range(max(own[0] - reach, 0), min(own[1] + reach, shape[0])):
        for y in range(shape[1]):
            for x in range(0, shape[2], LANES):
                _scatter_vector(own, (z, y, x), shape, strides, stencil, u, out, is_flux)


@inline
def _scatter_vector(
    own: tuple[int, int],
    place: Place,
    shape: Place,
    strides: Strides,
    stencil: Stencil,
    u: Field,
    out: Field,
    is_flux: bool,
) -> None:
    z, y, x = place
    p, depth = z * strides[0] + y * strides[1] + x, min(z - own[0], own[1] - 1 - z)
    room = min(depth, y, shape[1] - 1 - y, LONGEST), min(x, shape[2] - LANES - x, LONGEST)
    (weights, codes), value, total, code = _terms(stencil, p), load(u, p), spread(0), 0.0
    for index in range(6 * LANES):
        code = _next(stencil, p, index, codes, code)
        if code == _NONE:
            break
        e, weight = _offset(code), spread(0)
        if e[0] < -depth:
            continue
        for k in range(6):
            weight = where(codes[k] == code, weights[k], weight)
        distance = e[0] * strides[0] + e[1] * strides[1] + e[2]
        if (max(e[0], abs(e[1])) <= room[0]) & (abs(e[2]) <= room[1]):
            for q in p + distance, p - distance:
                given = weight * (value - load(u, q)) if is_flux else weight
                total += given
                store(out, q, load(out, q) + given)
                prefetch(u, q + strides[1] + LANES // 2)  # the next row has much the same offsets
                prefetch(out, q + strides[1] + LANES // 2)
            continue
        for sign in 1, -1:
            if _has_row(place, e, sign, shape):
                q, flags = p + sign * distance, _in_row(x + sign * e[2], shape[2])
                given = where(flags, weight * (value - load(u, q)) if is_flux else weight, 0)
                total += given
                if own[0] * strides[0] <= q <= own[1] * strides[0] - LANES:
                    store(out, q, load(out, q) + given)
                elif own[0] <= z + sign * e[0] < own[1]:  # other lanes may be another thread's
                    store_where(out, q, load(out, q) + given, flags)
    if depth >= 0:
        store(out, p, load(out, p) + (-total if is_flux else total))


@kernel
def _limit_weights(
    start: int, stop: int, shape: Place, strides: Strides, stencil: Stencil, totals: Field
) -> None:
    """Divide each term by the largest total above 1 among the voxels that it links."""
    for z in range(start // strides[0], stop // strides[0]):
        for y in range(shape[1]):
            for x in range(0, shape[2], LANES):
                p = z * strides[0] + y * strides[1] + x
                (weights, codes), here = _terms(stencil, p), larger(load(totals, p), 1)
                code = 0.0
                for index in range(6 * LANES):
                    code = _next(stencil, p, index, codes, code)
                    if code == _NONE:
                        break
                    e, total = _offset(code), here
                    for sign in 1, -1:
                        if _has_row((z, y, x), e, sign, shape):
                            q = p + sign * (e[0] * strides[0] + e[1] * strides[1] + e[2])
                            flags = _in_row(x + sign * e[2], shape[2])
                            total = larger(where(flags, load(totals, q), 0), total)
                    if not every(total <= 1):
                        for k in range(6):
                            field = stencil[0][k]
                            store(
                                field,
                                p,
                                where(codes[k] == code, weights[k] / total, load(field, p)),
                            )
