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
from .regions import Batch, Region
from .sampler import Points, Probe, in_runs, sample_regions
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
    # Few points lie on such edges. A region that claims fewer voxels is sampled more densely.
    batches = [
        Batch[Probe]([region._replace(voxels=region.voxels // 4)], halo, _slopes)
        for region, structure in zip(regions, structures, strict=True)
        if structure.polarity and not structure.ends and len(scan.shape) == 3
    ]
    found |= sample_regions(scan, batches, _blur, progress)
    return list(found.values())


def _blur(rows: Array, region: Region, scan: Scan) -> tuple[float, ...]:
    slopes = rows.reshape(len(scan.shape), 4, -1).astype(np.float64)
    centred = (slopes[:, 1] + slopes[:, 2]) / 2
    facing = centred**2 / np.maximum(np.sum(centred**2, axis=0), 1e-300)
    edges = [_edges(*each) for each in zip(slopes, facing, scan.spacing, strict=True)]
    variances, heights, counts = np.transpose(edges)
    trust = np.interp(counts / (counts.max() or 1), _FEWEST, (0, 1))
    trust *= np.interp(counts, _FEWEST_POINTS, (0, 1))
    trust *= np.interp(heights / (heights.max() or 1), _HEIGHT, (0, 1))
    axis, blur = int(np.argmax(scan.spacing)), np.zeros(len(scan.shape))
    if (others := np.delete(variances * (trust > 0), axis)).any():
        # The size of the voxels is allowed for anyway.
        excess = variances[axis] - _ALIKE * others.max() - scan.spacing[axis] ** 2 / 6
        trust *= np.interp(variances[axis] / others.max(), _WIDEST, (1, 0))
        blur[axis] = trust[axis] * math.sqrt(_THIN * max(excess, 0))
    return tuple(blur.round(1).tolist())


def _sigma(scan: Scan) -> float:
    return max(1.0, STENCIL * max(scan.spacing))


def _slopes(piece: Piece, points: Points) -> Array:
    smoother = Smoother(grey_values(piece), piece.is_open, piece.pool)
    smoother.widen(_sigma(piece.scan) / np.array(piece.scan.spacing))
    return in_runs(partial(_slopes_at, smoother, piece), points, piece)


def _slopes_at(smoother: Smoother, piece: Piece, points: Points) -> Array:
    """Four successive ones along each axis, around the points. They are 0 at a wall or border."""
    scan, rows, is_inside = piece.scan, [], np.ones(len(points[0]), bool)
    for axis, (length, side) in enumerate(zip(scan.shape, scan.spacing, strict=True)):
        line = np.clip(points[axis] + np.arange(-2, 3)[:, None], 0, length - 1)
        index = (*points[:axis], line, *points[axis + 1 :])
        rows.append(np.diff(smoother.values(index), axis=0) / side)
        is_inside &= line[-1] - line[0] == 4
        is_inside &= True if piece.is_open is None else piece.is_open[index].all(axis=0)
    return np.concatenate(rows) * is_inside


def _edges(slopes: Array, facing: Array, side: float) -> tuple[float, float, float]:
    """The variance and the height of the edges that face an axis, and the points on them."""
    slopes = np.maximum(slopes * np.sign(slopes[1]), 0)  # beyond a crest, another edge begins
    inner, outer = slopes[1] * slopes[2], slopes[0] * slopes[3]
    weights = np.where(facing > _FACING, (inner / (inner.max() or 1)) ** 2, 0)
    if not weights.any():
        return 0, 0, 0
    # Anywhere on a step under a Gaussian of variance v, outer / inner = exp(−2·side²/v).
    square = np.average(inner, weights=weights)
    fall = np.clip(np.average(outer, weights=weights) / square, 1e-3, 1 - 1e-3)
    variance = -2 * side**2 / math.log(fall) * np.average(facing, weights=weights)
    return variance, math.sqrt(square * variance), weights.sum() ** 2 / np.sum(weights**2)
