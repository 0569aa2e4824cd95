"""Where a volume is sampled for its statistics.

The points depend on the shape alone, never on the chunks, and they map onto themselves when an axis
is flipped or the axes are permuted. So do the statistics.
"""

import math
from typing import TypeAlias

import numpy as np

from .._typing import Array, Box

Lattice: TypeAlias = tuple[Array, ...]  # the indices along each axis; its points are their product


def lattice(shape: tuple[int, ...], points: int) -> Lattice:
    """About so many points, spread evenly."""
    stride, long = 1.0, sorted(shape)
    while long:  # an axis shorter than the stride gets one point, and the others share the rest
        stride = max((math.prod(long) / points) ** (1 / len(long)), 1)
        if long[0] >= stride:
            break
        long.pop(0)
    return tuple(_mirrored(n, max(round(n / stride), 1)) for n in shape)


def _mirrored(length: int, count: int) -> Array:
    lower = (2 * np.arange((count + 1) // 2) + 1) * length // (2 * count)
    return np.union1d(lower, length - 1 - lower)


def inside(points: Lattice, box: Box, origin: Box) -> Lattice:
    """The points in `box`, as indices of an array in which that box lies at `origin`."""
    return tuple(
        axis[(axis >= side.start) & (axis < side.stop)] - side.start + at.start
        for axis, side, at in zip(points, box, origin, strict=True)
    )
