"""Steps in the background, such as a specimen's outline in air, which would outweigh its fibres."""

import math
from collections.abc import Sequence

import numpy as np

from .._typing import Array
from ..core import Smoother
from ..execution import Piece
from . import stencil
from .ragged import quantiles
from .tophat import grey_values

#: A step is looked for under a Gaussian of this many finest voxel sides.
STEP_SCALE = 0.7 * math.sqrt(2) ** 5
_UNEVEN = 6  # a step is at least so many times as steep as the calm parts
_TAIL = 0.03  # of a step's slope: where most of the image is air, the median is far too low
_FLANK = 0.15  # and beside a steep texture it is too high


def steepness(smoothed: Array, points: Sequence[Array] | Array, piece: Piece) -> Array:
    """The length of an image's gradient at some voxels."""
    slopes = stencil.apply(stencil.gradient(piece.scan.spacing), smoothed, points, piece.pool)
    return np.sqrt(np.square(slopes, dtype=float).sum(axis=0))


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
