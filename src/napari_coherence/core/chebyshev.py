"""Fewer steps for the same time, as in Fast Explicit Diffusion (Grewenig et al. 2010).

Within a round, a step S is one symmetric operator. So a Chebyshev polynomial in S of about the
square root of the degree can stand for Sⁿ. It spreads a point by the same variance.
"""

import math
from functools import lru_cache

import numpy as np

_DAMPING = math.acosh(100)  # fine detail falls to 1%
_LONGEST = 256  # steps that one polynomial replaces; rounding grows with their number


@lru_cache(maxsize=64)
def weights(steps: int, rate: float) -> tuple[float, ...]:
    """Each ω of u ← u + ω·(S·u − u), if I − S has eigenvalues from 0 to `rate`.

    They sum to `steps`. All are 1 where that takes no more of them.
    """
    if steps > _LONGEST:
        cycles, rest = divmod(steps, _LONGEST)
        return weights(_LONGEST, rate) * cycles + weights(rest, rate)
    for count in range(2, steps):
        if (found := _cycle(count)).sum() >= steps * rate:
            return tuple((found * (steps / found.sum())).tolist())
    return (1.0,) * steps


def _cycle(count: int) -> np.ndarray:
    """The weights for a rate of 1, in Leja's order, which keeps the values in between small."""
    centre = math.cosh(_DAMPING / count)
    roots = (centre - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / (centre + 1)
    order, distances = [], roots.copy()
    for _ in range(count):
        order.append(roots[np.argmax(distances.round(12))])
        distances *= np.abs(roots - order[-1])
        distances /= distances.max() or 1
    return 1 / np.array(order)
