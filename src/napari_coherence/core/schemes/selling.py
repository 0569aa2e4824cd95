"""Selling's algorithm: D = Σ wₖ·eₖeₖᵀ with wₖ ≥ 0 and integer offsets eₖ.

It looks for a superbase, m + 1 integer vectors that sum to 0 and span the lattice, that is obtuse:
⟨vᵢ, D vⱼ⟩ ≤ 0 for all i ≠ j. Those products, negated, are the weights. The offsets are a, b, c,
a − b, a − c and b − c, where a, b, c is the basis dual to v₀, v₁, v₂.
"""

from typing import TypeAlias

from ..jit import inline
from ..simd import Flags, Floats, every, smaller, spread, where

Vector: TypeAlias = tuple[float, float, float]  # whole numbers, held as floats for the products
Basis: TypeAlias = tuple[Vector, Vector, Vector]

AXES: Basis = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
_MOST_TURNS = 10_000  # far more than the bounded anisotropy needs
_MOST_LANE_TURNS = 200  # and in float32 a tie may turn in circles, which does no harm


@inline
def plus(a: Vector, b: Vector) -> Vector:
    """a + b."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def negated(a: Vector) -> Vector:
    """−a."""
    return -a[0], -a[1], -a[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    """⟨a, b⟩."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _times(d: Basis, v: Vector) -> Vector:
    return dot(d[0], v), dot(d[1], v), dot(d[2], v)


@inline
def reduce(d: Basis, guess: Basis) -> tuple[Basis, tuple[float, ...]]:
    """v₀, v₁, v₂ of an obtuse superbase for the matrix d, and its six weights.

    Any basis serves as `guess`; a neighbouring voxel's answer is usually right already.
    """
    v0, v1, v2 = guess
    slack = -1e-9 * (d[0][0] + d[1][1] + d[2][2])  # or rounding could turn in circles at a tie
    for _ in range(_MOST_TURNS):
        v3 = negated(plus(plus(v0, v1), v2))
        d0, d1, d2 = _times(d, v0), _times(d, v1), _times(d, v2)
        w = -dot(d0, v3), -dot(d1, v3), -dot(d2, v3), -dot(d0, v1), -dot(d0, v2), -dot(d1, v2)
        # Selling's step for an acute pair vᵢ, vⱼ: negate vᵢ, and add it to the two others.
        if w[0] < slack:
            v0, v1, v2 = negated(v0), plus(v1, v0), plus(v2, v0)
        elif w[1] < slack:
            v0, v1, v2 = plus(v0, v1), negated(v1), plus(v2, v1)
        elif w[2] < slack:
            v0, v1, v2 = plus(v0, v2), plus(v1, v2), negated(v2)
        elif w[3] < slack:
            v0, v2 = negated(v0), plus(v2, v0)
        elif w[4] < slack:
            v0, v1 = negated(v0), plus(v1, v0)
        elif w[5] < slack:
            v0, v1 = plus(v0, v1), negated(v1)
        else:
            break
    return (v0, v1, v2), w


@inline
def reduce_lanes(d: Basis, guess: Basis) -> tuple[Basis, tuple[Floats, ...]]:
    """`reduce` in each lane of vectors. A step adds multiples of one vᵢ to all three."""
    v0, v1, v2 = guess
    slack = -1e-6 * (d[0][0] + d[1][1] + d[2][2])
    for _ in range(_MOST_LANE_TURNS):
        v3 = negated(plus(plus(v0, v1), v2))
        d0, d1, d2 = _times(d, v0), _times(d, v1), _times(d, v2)
        w = -dot(d0, v3), -dot(d1, v3), -dot(d2, v3), -dot(d0, v1), -dot(d0, v2), -dot(d1, v2)
        lowest = smaller(smaller(smaller(w[0], w[1]), smaller(w[2], w[3])), smaller(w[4], w[5]))
        if every(lowest >= slack):
            break
        pair = spread(6)
        for k in range(6):
            pair = where((w[k] == lowest) & (lowest < slack), k, pair)
        turns_first, turns_second = (
            (pair == 0) | (pair == 3) | (pair == 4),
            (pair == 1) | (pair == 5),
        )
        turned = _chosen(turns_first, v0, _chosen(turns_second, v1, v2))
        v0 = _stepped(v0, turned, turns_first, (pair == 1) | (pair == 2) | (pair == 5))
        v1 = _stepped(v1, turned, turns_second, (pair == 0) | (pair == 2) | (pair == 4))
        v2 = _stepped(v2, turned, pair == 2, (pair <= 1) | (pair == 3))
    return (v0, v1, v2), w


@inline
def _chosen(flags: Flags, a: Vector, b: Vector) -> Vector:
    return where(flags, a[0], b[0]), where(flags, a[1], b[1]), where(flags, a[2], b[2])


@inline
def _stepped(v: Vector, turned: Vector, is_turned: Flags, gains: Flags) -> Vector:
    return _chosen(is_turned, negated(v), _chosen(gains, plus(v, turned), v))


@inline
def reduce_flat(d: Basis, guess: Basis) -> tuple[Basis, tuple[float, ...]]:
    """`reduce` for a 2-D tensor: v₁ stays the absent axis, and its three weights are 0."""
    v0, v1, v2 = guess
    slack = -1e-9 * (d[0][0] + d[2][2])
    for _ in range(_MOST_TURNS):
        v3, d0, d2 = negated(plus(v0, v2)), _times(d, v0), _times(d, v2)
        w = -dot(d0, v3), 0.0, -dot(d2, v3), 0.0, -dot(d0, v2), 0.0
        # Here the step negates vᵢ, and adds it twice to the one other vector.
        if w[0] < slack:
            v0, v2 = negated(v0), plus(v2, plus(v0, v0))
        elif w[2] < slack:
            v0, v2 = plus(v0, plus(v2, v2)), negated(v2)
        elif w[4] < slack:
            v0 = negated(v0)
        else:
            break
    return (v0, v1, v2), w


@inline
def offsets(basis: Basis) -> tuple[Vector, ...]:
    """The offset for each weight of `reduce`, up to sign."""
    v0, v1, v2 = basis
    a, b, c = _cross(v1, v2), _cross(v2, v0), _cross(v0, v1)
    return a, b, c, plus(a, negated(b)), plus(a, negated(c)), plus(b, negated(c))
