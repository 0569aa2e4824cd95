"""Eigen-analysis of symmetric 4 × 4 matrices, by Jacobi's rotations."""

from typing import TypeAlias

from ..elementary import TINY
from ..grid import Field
from ..jit import inline, kernel
from ..simd import LANES, Floats, every, larger, load, spread, sqrt, store, where

Four: TypeAlias = tuple[Floats, Floats, Floats, Floats]
Basis: TypeAlias = tuple[Four, Four, Four, Four]
Eigenpair: TypeAlias = tuple[Floats, Four]

#: The component of a tensor field in each row and column.
ENTRY = (0, 1, 2, 3), (1, 4, 5, 6), (2, 5, 7, 8), (3, 6, 8, 9)

_MOST_TURNS = 24
_ROUNDING = 1e-7  # of the trace


@inline
def _unless_rounding(entry: Floats) -> Floats:
    """Once these are 0, further turns change no bit, so a lane's result is its own."""
    return where(abs(entry) > _ROUNDING, entry, 0)


@inline
def _rotation(first: Floats, mixed: Floats, second: Floats) -> Four:
    """The cosine and the sine that make a 2 × 2 matrix diagonal, and that diagonal."""
    half = 0.5 * (second - first)
    root = sqrt(half * half + mixed * mixed) + TINY
    tan = mixed / (half + where(half < 0, -root, root))
    cos = 1 / sqrt(1 + tan * tan)
    return cos, tan * cos, first - tan * mixed, second + tan * mixed


@inline
def _sum(a: Floats, u: Four, b: Floats, v: Four) -> Four:
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2], a * u[3] + b * v[3]


@inline
def _in_order(a: Eigenpair, b: Eigenpair) -> tuple[Eigenpair, Eigenpair]:
    kept = where(a[0] >= b[0], 1, 0)
    swapped = 1 - kept
    high = kept * a[0] + swapped * b[0], _sum(kept, a[1], swapped, b[1])
    return high, (swapped * a[0] + kept * b[0], _sum(swapped, a[1], kept, b[1]))


@inline
def analyse(tensor: tuple[Field, ...], p: int) -> tuple[Four, Basis]:
    """The eigenvalues of the positive semi-definite matrices at p, largest first, and vectors."""
    a, b, c, d = load(tensor[0], p), load(tensor[4], p), load(tensor[7], p), load(tensor[9], p)
    trace = larger(a + b + c + d, TINY)
    unit, zero, one = 1 / trace, spread(0), spread(1)
    a, b, c, d = a * unit, b * unit, c * unit, d * unit
    ab, ac, ad = load(tensor[1], p) * unit, load(tensor[2], p) * unit, load(tensor[3], p) * unit
    bc, bd, cd = load(tensor[5], p) * unit, load(tensor[6], p) * unit, load(tensor[8], p) * unit
    s, t = (one, zero, zero, zero), (zero, one, zero, zero)
    u, v = (zero, zero, one, zero), (zero, zero, zero, one)

    # A turn rotates the planes ab and cd. Then b, c and d change places, so that all pairs meet.
    for turn in range(_MOST_TURNS):
        ab, ac, ad = _unless_rounding(ab), _unless_rounding(ac), _unless_rounding(ad)
        bc, bd, cd = _unless_rounding(bc), _unless_rounding(bd), _unless_rounding(cd)
        if turn % 3 == 0 and every(abs(ab) + abs(ac) + abs(ad) + abs(bc) + abs(bd) + abs(cd) == 0):
            break
        cos, sin, a, b = _rotation(a, ab, b)
        ac, bc = cos * ac - sin * bc, sin * ac + cos * bc
        ad, bd = cos * ad - sin * bd, sin * ad + cos * bd
        s, t = _sum(cos, s, -sin, t), _sum(sin, s, cos, t)
        cos, sin, c, d = _rotation(c, cd, d)
        ac, ad = cos * ac - sin * ad, sin * ac + cos * ad
        bc, bd = cos * bc - sin * bd, sin * bc + cos * bd
        u, v = _sum(cos, u, -sin, v), _sum(sin, u, cos, v)
        b, c, d, t, u, v = c, d, b, u, v, t
        ab, ac, ad, bc, bd, cd = ac, ad, zero, zero, bc, bd

    first, second = _in_order((larger(a, 0) * trace, s), (larger(b, 0) * trace, t))
    third, fourth = _in_order((larger(c, 0) * trace, u), (larger(d, 0) * trace, v))
    first, third = _in_order(first, third)
    second, fourth = _in_order(second, fourth)
    second, third = _in_order(second, third)
    return (first[0], second[0], third[0], fourth[0]), (first[1], second[1], third[1], fourth[1])


@inline
def compose(tensor: tuple[Field, ...], p: int, values: Four, basis: Basis, factors: Four) -> None:
    """Write Σ valuesₖ·eₖeₖᵀ, with entry ij times factors[i]·factors[j]."""
    for i in range(4):
        for j in range(i, 4):
            entry = spread(0)
            for k in range(4):
                entry += values[k] * basis[k][i] * basis[k][j]
            store(tensor[ENTRY[i][j]], p, entry * (factors[i] * factors[j]))


@kernel
def eigenvalues(
    start: int, stop: int, tensor: tuple[Field, ...], values: tuple[Field, ...]
) -> None:
    """The eigenvalues, largest first."""
    for p in range(start, stop, LANES):
        found = analyse(tensor, p)[0]
        for k in range(4):
            store(values[k], p, found[k])
