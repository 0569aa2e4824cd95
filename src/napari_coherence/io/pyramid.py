"""Coarser copies of an image, for viewers."""

from collections.abc import Sequence

import numpy as np

from .._typing import Array

COARSEST_SIDE = 256


def plan(shape: Sequence[int], spacing: Sequence[float]) -> list[tuple[int, ...]]:
    """Each level's reduction along each axis. Fine axes go first, so voxels tend to cubes."""
    factors = np.ones(len(shape), dtype=int)
    levels = [tuple(factors.tolist())]
    while (sizes := np.array(shape) // factors).max() > COARSEST_SIDE:
        sides = np.where(sizes > 1, factors * np.array(spacing), np.inf)
        finest_long_side = sides[sizes > COARSEST_SIDE].min()
        factors = factors * np.where(abs(np.log2(sides / finest_long_side)) < 0.5, 2, 1)
        levels.append(tuple(factors.tolist()))
    return levels


def shrink(block: Array, factors: Sequence[int]) -> Array:
    """The means of pairs along each axis whose factor is 2. An odd last voxel is left out."""
    if max(factors) == 1:
        return block
    mean, half = block, np.result_type(block.dtype, np.float32).type(0.5)
    for axis in np.flatnonzero(np.equal(factors, 2)):
        pairs = np.moveaxis(mean, axis, 0)
        with np.errstate(invalid="ignore"):
            mean = np.moveaxis(half * pairs[:-1:2] + half * pairs[1::2], 0, axis)
    if block.dtype.kind != "f":
        top = np.iinfo(block.dtype).max  # as a float it is rounded up for 64-bit types
        mean = np.rint(mean).clip(None, top if float(top) == top else np.nextafter(float(top), 0))
    return mean.astype(block.dtype, copy=False)
