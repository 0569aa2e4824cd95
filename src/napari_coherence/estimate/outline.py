"""Steps in the background, such as a specimen's outline in air, which would outweigh its fibres."""

import math
from itertools import product

import numpy as np

from .._typing import Array
from ..core import Smoother, pairs
from ..execution import Piece
from .ragged import quantiles
from .stencil import Stencil
from .tophat import grey_values

#: A step is looked for under a Gaussian of this many finest voxel sides.
STEP_SCALE = 0.7 * math.sqrt(2) ** 5
_UNEVEN = 6  # a step is at least so many times as steep as the calm parts
_TAIL = 0.03  # of a step's slope: where most of the image is air, the median is far too low
_FLANK = 0.15  # and beside a steep texture it is too high


def steepness(smoothed: Array, spacing: tuple[float, ...], index: tuple[Array, ...]) -> Array:
    """The length of an image's gradient at some voxels."""
    stencil, total = Stencil(smoothed, index), np.zeros(len(index[0]))
    for axis, side in enumerate(spacing):
        before, after = (stencil.at(stencil.step(axis, shift)) for shift in (-1, 1))
        total += ((after - before) / (2 * side)) ** 2
    return np.sqrt(total)


def hessian(smoothed: Array, spacing: tuple[float, ...], index: tuple[Array, ...]) -> Array:
    """The upper triangle of an image's second derivatives at some voxels."""
    stencil, rows = Stencil(smoothed, index), []
    steps = [[stencil.step(axis, shift) for shift in (-1, 1)] for axis in range(len(spacing))]
    twice = 2 * stencil.at()
    for i, j in pairs(len(spacing)):
        if i == j:
            change = stencil.at(steps[i][0]) + stencil.at(steps[i][1]) - twice
        else:
            a, b, c, d = (stencil.at(*corner) for corner in product(steps[i], steps[j]))
            change = (a - b - c + d) / 4
        rows.append(change / (spacing[i] * spacing[j]))
    return np.array(rows)


def step_limits(slopes: Array, is_point: Array) -> Array:
    """For each line, the steepness above which a voxel is near a step; 0 if it is evenly steep."""
    low, middle, top = quantiles(slopes, is_point, [0.3, 0.5, 0.99])
    return np.where(top > _UNEVEN * low, np.clip(2 * middle, _TAIL * top, _FLANK * top), 0)


def step_halo(spacing: tuple[float, ...]) -> Array:
    return np.ceil(3.5 * STEP_SCALE / np.array(spacing)).astype(int) + 1


def smoothed_for_steps(piece: Piece) -> Array:
    smoother = Smoother(grey_values(piece), piece.is_open, piece.pool)
    smoother.widen(STEP_SCALE / np.array(piece.scan.spacing))
    return smoother.values()
