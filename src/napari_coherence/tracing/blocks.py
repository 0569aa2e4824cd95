"""The centre lines of a whole scan, traced block by block and joined across the borders."""

import math
from functools import partial

import numpy as np

from .._typing import Array, Box
from ..core import Progress
from ..execution import Piece, Scan, map_boxes, tile
from ..execution.scan import BLOCK_SHARE
from .following import follow_fibers
from .joining import drop_duplicates, runs, settle_overlaps, trim_shared_ends
from .model import FiberModel
from .support import is_supported

# In radii. A block reports its lines as far as the margin, so that they overlap its neighbours',
# and sees further still, so that they do not suffer from where it is cut off.
_MARGIN, _HALO = 8, 20
_WORKING_BYTES = 28  # per voxel: the image at three scales, the clearance, walls and seeds
_MOST_VOXELS = 2**25  # in a block, so that progress is reported and a cluster has work to share


def voxels_at_once(scan: Scan) -> int:
    """How large a block the memory budget allows."""
    voxels = BLOCK_SHARE * scan.memory / (_WORKING_BYTES + 2 * scan.bytes_read)
    return min(int(voxels), _MOST_VOXELS)


def centre_lines(scan: Scan, model: FiberModel, progress: Progress) -> list[Array]:
    """Lines with the columns of `core.tracking`, in finest voxel sides from the first voxel."""
    halo = tuple(math.ceil(_HALO * model.radius / side) for side in model.spacing)
    boxes = tile(scan.shape, halo, voxels_at_once(scan)).boxes
    parts = map_boxes(scan, partial(_in_block, model), boxes, halo, progress.part(0, 0.95))
    lines = [line for part in parts for line in part]
    if len(boxes) > 1:
        lines = settle_overlaps(lines, model, progress.pulse)
    lines = trim_shared_ends(drop_duplicates(lines, model), model)
    return [line for line in lines if is_supported(line, model)]


def _in_block(model: FiberModel, piece: Piece) -> list[Array]:
    corner = [box.start - inner.start for box, inner in zip(piece.box, piece.inner, strict=True)]
    shift = np.multiply([0, *corner][-3:], model.sides)
    parts = []
    for line in follow_fibers(piece, model):
        line[:, :3] += shift
        outside = _distance_outside(line, piece.box, model)
        near = runs(outside < _MARGIN * model.radius)
        parts += [line[run].copy() for run in near if outside[run].min() < model.separation]
    return parts


def _distance_outside(line: Array, box: Box, model: FiberModel) -> Array:
    low, high = np.transpose([(side.start - 0.5, side.stop - 0.5) for side in box]) * model.spacing
    points = line[:, 3 - len(box) : 3]
    return np.maximum(low - points, points - high).max(axis=1)
