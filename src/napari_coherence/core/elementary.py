"""exp and powers on lanes, to float32 accuracy. The C library's would run one lane at a time."""

import math

from .jit import inline
from .simd import Floats, binary_exponent, larger, rint, smaller, two_to_the, where

LN2 = math.log(2)
TINY = 1e-30  # stands in for a zero divisor
_FLAT = 1e-15


@inline
def unless_flat(gradient: Floats) -> Floats:
    """Smaller gradients would square to subnormal numbers, which are slow."""
    return where(abs(gradient) > _FLAT, gradient, 0)


@inline
def exp(x: Floats) -> Floats:
    """eˣ = 2ⁿ·eʳ, with a Taylor series for |r| ≤ ln 2 / 2. Exactly 0 below x = −88."""
    octaves = smaller(larger(x * (1 / LN2), -127), 127)
    n = rint(octaves)
    r = (octaves - n) * LN2
    tail = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))
    return two_to_the(n) * (1 + r * (1 + r * (1 / 2 + r * tail)))


@inline
def power(x: Floats, exponent: float) -> Floats:
    """xᵐ for x ≥ 0, through ln x = n·ln 2 + 2·artanh((f − 1)/(f + 1)), where x = 2ⁿ·f."""
    if exponent == 2:
        return x * x
    x = smaller(larger(x, TINY), 1 / TINY)
    n = binary_exponent(x * math.sqrt(2))
    f = x * two_to_the(-n)
    t = (f - 1) / (f + 1)
    tt = t * t
    return exp(exponent * (n * LN2 + t * (2 + tt * (2 / 3 + tt * (2 / 5 + tt * (2 / 7))))))
