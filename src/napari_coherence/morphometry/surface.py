"""Each voxel's share of the surface's area and of the Euler number.

Shares add up over any regions. Walls and the image's border are no surface.
"""

import itertools
import math
from functools import lru_cache

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from .._typing import Array
from .phases import MATERIAL, PORES, WALL

#: The most voxels that a speck is long. Noise seldom makes larger ones.
SPECK = 6

_NORMALS = 2000  # that the weights of the directions are fitted to


@lru_cache(maxsize=16)
def crofton_steps(spacing: tuple[float, ...], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Steps in 13 directions, or 4 in 2-D; and the area per volume that a crossing on each means.

    They are about evenly spread in any voxels, and weighted so that planes come out most nearly
    alike at any angle. None is over half as long as the `shape`, so each voxel has a partner.
    """
    ndim = len(spacing)
    lengths = np.minimum(np.rint(max(spacing) / np.array(spacing)), np.array(shape) // 2)
    signs = [each for each in itertools.product((-1, 0, 1), repeat=ndim) if each > (0,) * ndim]
    steps = np.array(signs) * np.maximum(lengths, 1).astype(int)
    steps //= np.gcd.reduce(steps, axis=1, keepdims=True)
    # A plane of unit area is crossed by |n·step| / (a voxel's volume) of the steps.
    crossings = np.abs(_spread_normals(ndim) @ (steps * spacing).T)
    weights = nnls(crossings, np.ones(len(crossings)))[0]
    return steps, weights / (crossings @ weights).mean()


def _spread_normals(ndim: int) -> Array:
    """Evenly over a circle, or along a Fibonacci spiral over a sphere."""
    shares = (np.arange(_NORMALS) + 0.5) / _NORMALS
    if ndim == 2:
        return np.stack([np.sin(math.pi * shares), np.cos(math.pi * shares)], axis=1)
    turns, across = math.pi * (3 - math.sqrt(5)) * np.arange(_NORMALS), np.sqrt(1 - shares**2)
    return np.stack([shares, across * np.sin(turns), across * np.cos(turns)], axis=1)


def surface_shares(phases: Array, steps: Array, weights: Array) -> Array:
    """The area per volume at each voxel, by Crofton's formula."""
    shares, is_known = np.zeros(phases.shape, np.float32), phases != WALL
    for step, weight in zip(steps, weights, strict=True):
        first = tuple(
            slice(max(-k, 0), n - max(k, 0)) for k, n in zip(step, phases.shape, strict=True)
        )
        second = tuple(slice(s.start + k, s.stop + k) for s, k in zip(first, step, strict=True))
        is_pair = is_known[first] & is_known[second]
        is_crossed = is_pair & (phases[first] != phases[second])
        pairs, crossed = np.zeros((2, *phases.shape), np.uint8)
        for end in first, second:
            pairs[end] += is_pair
            crossed[end] += is_crossed
        shares += np.float32(weight) * crossed / np.maximum(pairs, 1)
    return shares


def euler_shares(phases: Array) -> Array:
    """The material's voxels are closed boxes, so those that touch at a corner are connected.

    Each corner, edge and face is shared equally among the voxels around it. So one on the border of
    a block counts a half or less, which is the correction of Odgaard and Gundersen.
    """
    solid = np.pad(phases == MATERIAL, 1).view(np.int8)
    return _shares(solid, 0) / np.float32(2**phases.ndim)


def _shares(solid: Array, axis: int) -> Array:
    """Twice the share for each axis from this one on, whose padding it loses."""
    if axis == solid.ndim:
        return solid
    lower, upper, inner = ((*[slice(None)] * axis, s) for s in np.s_[:-1, 1:, 1:-1])
    between = _shares(solid[lower] | solid[upper], axis + 1)
    return between[lower] + between[upper] - 2 * _shares(solid[inner], axis + 1)


def speck_marks(phases: Array) -> Array:
    """The number of specks whose box begins at each voxel: small islands of either phase.

    Each changes the Euler number by 1. What touches a wall or the border may be part of more.
    """
    marks = np.zeros(phases.shape, np.uint8)
    for other, touching in (PORES, phases.ndim), (MATERIAL, 1):
        neighbours = ndimage.generate_binary_structure(phases.ndim, touching)
        for box in ndimage.find_objects(ndimage.label(phases != other, neighbours)[0]):
            sides = zip(box, phases.shape, strict=True)
            if all(s.start > 0 and s.stop < min(n, s.start + SPECK + 1) for s, n in sides):
                marks[tuple(side.start for side in box)] += WALL not in phases[box]
    return marks
