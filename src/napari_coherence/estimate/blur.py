"""How much more one axis of a volume is blurred than the others, as z is in a microscope.

Fibres that run along z leave weak gradients along z, as blur does. But only blur widens the edges
that face z, such as the top of a fibre that lies within a slice. Without those there is no answer.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._typing import Array
from ..core import Progress, Smoother
from ..execution import Piece, Scan
from . import stencil
from .canvas import Request
from .ragged import mean, total
from .regions import Region
from .sampler import Density, Samples, sample_regions
from .structure import Structure
from .tophat import STENCIL, grey_values

FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in standard deviations

_FACING = 0.8  # the least squared cosine between an edge's normal and the axis that it faces
_FEWEST = 0.02, 0.06  # edges that face an axis, as a share of the most: from none to enough
_FEWEST_POINTS = 10, 20  # the same for the points that carry them
_HEIGHT = 0.3, 0.5  # the same for their height
_ALIKE = 1.3  # the shape of the structure alone changes the variances by up to this factor
_THIN = 2.4  # the flank of a thin fibre has a variance so much smaller than the blur's
_WIDEST = 30, 60  # times the variance along the other axes: from an edge to a mere slope
_DENSITY = Density(large=4)  # as few points lie on such edges
_STEP = 0.5  # of the answer for a small region, so that many share their passes
_TINY = np.float32(1e-37)


def given_blur(widths: tuple[float, ...]) -> tuple[float, ...]:
    """From a resolution (FWHM) to the deviations by which each axis is worse than the best."""
    variances = (np.array(widths) / FWHM) ** 2
    return tuple(np.sqrt(variances - variances.min()).tolist())


def find_blurs(
    scan: Scan, regions: Sequence[Region], structures: Sequence[Structure], progress: Progress
) -> list[tuple[float, ...]]:
    """For each region, the deviation by which the coarsest axis, or else z, is the worst.

    A texture has no edges to go by, and a binary image has only sharp ones.
    """
    found = {region.label: (0.0,) * len(scan.shape) for region in regions}
    halo = tuple(math.ceil(3.5 * _sigma(scan) / side) + 2 for side in scan.spacing)
    requests = [
        Request(region, _slopes, halo)
        for region, structure in zip(regions, structures, strict=True)
        if structure.polarity and not structure.ends and len(scan.shape) == 3
    ]
    found |= sample_regions(scan, requests, partial(_blurs, scan.spacing), progress, _DENSITY)
    return list(found.values())


def _blurs(spacing: tuple[float, ...], samples: Samples) -> list[tuple[float, ...]]:
    slopes = samples.rows.reshape(len(spacing), 4, *samples.is_point.shape)
    squares = np.square(slopes[:, 1] + slopes[:, 2])
    facing = samples.is_point * squares / np.maximum(squares.sum(axis=0), _TINY)
    edges = [_edges(*each) for each in zip(slopes, facing, spacing, strict=True)]
    variances, heights, counts = np.swapaxes(edges, 0, 1)
    trust = np.interp(counts / np.maximum(counts.max(axis=0), _TINY), _FEWEST, (0, 1))
    trust *= np.interp(counts, _FEWEST_POINTS, (0, 1))
    trust *= np.interp(heights / np.maximum(heights.max(axis=0), _TINY), _HEIGHT, (0, 1))
    axis, blurs = int(np.argmax(spacing)), np.zeros(variances.shape)
    others = np.delete(variances * (trust > 0), axis, axis=0).max(axis=0)
    # The size of the voxels is allowed for anyway.
    excess = variances[axis] - _ALIKE * others - spacing[axis] ** 2 / 6
    trust *= np.interp(variances[axis] / np.maximum(others, _TINY), _WIDEST, (1, 0))
    blurs[axis] = trust[axis] * np.sqrt(_THIN * np.maximum(excess, 0))
    is_small = [region.is_small for region in samples.regions]
    blurs = np.where(is_small, _STEP * np.rint(blurs / _STEP), blurs.round(1))
    return list(map(tuple, blurs.T.tolist()))


def _sigma(scan: Scan) -> float:
    return max(1.0, STENCIL * max(scan.spacing))


def _slopes(piece: Piece, points: Array) -> Array:
    """Four successive ones along each axis, around the points. They are 0 at a wall or border."""
    scan, m = piece.scan, len(points)
    smoother = Smoother(grey_values(piece), piece.is_open, piece.pool)
    smoother.widen(_sigma(scan) / np.array(scan.spacing))
    differences = [
        {stencil.offset(m, (axis, k + 1)): 1 / side, stencil.offset(m, (axis, k)): -1 / side}
        for axis, side in enumerate(scan.spacing)
        for k in range(-2, 2)
    ]
    rows = stencil.apply(differences, smoother.values(), points, piece.pool)
    is_inside = np.all((points >= 2) & (points < np.array(scan.shape)[:, None] - 2), axis=0)
    if piece.is_open is not None:
        cross = {stencil.offset(m, (axis, k)): 1 for axis in range(m) for k in range(-2, 3)}
        walls = (~piece.is_open).astype(np.float32)
        is_inside &= stencil.apply([cross], walls, points, piece.pool)[0] == 0
    rows *= is_inside
    return rows


def _edges(slopes: Array, facing: Array, side: float) -> tuple[Array, Array, Array]:
    """The variance and the height of the edges that face an axis, and the points on them."""
    slopes = np.maximum(slopes * np.sign(slopes[1]), 0)  # beyond a crest, another edge begins
    inner, outer = slopes[1] * slopes[2], slopes[0] * slopes[3]
    largest = np.maximum(inner.max(axis=1, keepdims=True), _TINY)
    weights = ((facing > _FACING) * (inner / largest) ** 2).astype(float)
    # Anywhere on a step under a Gaussian of variance v, outer / inner = exp(−2·side²/v).
    square = mean(inner, weights)
    fall = np.clip(mean(outer, weights) / np.maximum(square, _TINY), 1e-3, 1 - 1e-3)
    variance = -2 * side**2 / np.log(fall) * mean(facing, weights)
    points = weights.sum(axis=1) ** 2 / np.maximum(total(weights, weights), 1e-300)
    return variance, np.sqrt(square * variance), points
