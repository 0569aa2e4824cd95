"""Steps in the background, such as a specimen's outline in air, which would outweigh its fibres."""

import math

import numpy as np

from .._typing import Array
from ..core import Smoother, pairs
from ..execution import Piece
from .padding import neighbours
from .tophat import grey_values

#: A step is looked for under a Gaussian of this many finest voxel sides.
STEP_SCALE = 0.7 * math.sqrt(2) ** 5
_UNEVEN = 6  # a step is at least so many times as steep as the calm parts
_TAIL = 0.03  # of a step's slope: where most of the image is air, the median is far too low
_FLANK = 0.15  # and beside a steep texture it is too high


def steepness(smoother: Smoother, index: tuple[Array, ...], piece: Piece) -> Array:
    """The length of the smoothed image's gradient at some voxels."""
    total = np.zeros(len(index[0]))
    for axis, (length, side) in enumerate(zip(piece.scan.shape, piece.scan.spacing, strict=True)):
        before, after = map(smoother.values, neighbours(index, axis, length))
        total += ((after - before) / (2 * side)) ** 2
    return np.sqrt(total)


def hessian(smoother: Smoother, index: tuple[Array, ...], piece: Piece) -> Array:
    """The upper triangle of the smoothed image's second derivatives at some voxels."""
    shape, sides, rows = piece.scan.shape, piece.scan.spacing, []
    twice = 2 * smoother.values(index)
    for i, j in pairs(len(shape)):
        before, after = neighbours(index, i, shape[i])
        if i == j:
            change = smoother.values(before) + smoother.values(after) - twice
        else:
            corners = [*neighbours(before, j, shape[j]), *neighbours(after, j, shape[j])]
            a, b, c, d = map(smoother.values, corners)
            change = (a - b - c + d) / 4
        rows.append(change / (sides[i] * sides[j]))
    return np.array(rows)


def step_limit(slopes: Array) -> float:
    """The steepness above which a voxel is near a step, or 0 if the sample is evenly steep."""
    low, middle, top = np.quantile(slopes, [0.3, 0.5, 0.99])
    return float(np.clip(2 * middle, _TAIL * top, _FLANK * top)) if top > _UNEVEN * low else 0.0


def step_halo(spacing: tuple[float, ...]) -> Array:
    return np.ceil(3.5 * STEP_SCALE / np.array(spacing)).astype(int) + 1


def smoothed_for_steps(piece: Piece) -> Smoother:
    smoother = Smoother(grey_values(piece), piece.is_open, piece.pool)
    smoother.widen(STEP_SCALE / np.array(piece.scan.spacing))
    return smoother
