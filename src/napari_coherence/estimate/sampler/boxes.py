"""Boxes that stand in for a whole scan."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._typing import Array, Box
from ...core import Progress, cuts
from ...execution import Piece, Scan, map_boxes, shape_of, tile, whole
from ...execution.lattice import lattice

READ_WHOLE = 2**23  # voxels; larger volumes are sampled without a pass over the rest
TILED = 2**20  # voxels, in all tiles together

_PATCHES = 64
_PATCH_RADIUS = {2: 32, 3: 6, 4: 3}
_TILE = {2: 64, 3: 20, 4: 10}


def is_large(scan: Scan) -> bool:
    return scan.size > READ_WHOLE


def patches(shape: tuple[int, ...]) -> list[Box]:
    """A few small ones around the points of a lattice."""
    radius = _PATCH_RADIUS[len(shape)]
    sides = [
        [slice(max(k - radius, 0), min(k + radius + 1, n)) for k in centres.tolist()]
        for centres, n in zip(lattice(shape, _PATCHES), shape, strict=True)
    ]
    return list(itertools.product(*sides))


def scattered(shape: tuple[int, ...], voxels: int) -> list[Box]:
    """All of a volume, in a fixed order in which the first boxes are not all from one corner."""
    found = tile(shape, (), voxels).boxes
    return [found[index] for index in np.random.default_rng(0).permutation(len(found))]


def tiles(content: Box) -> list[Box]:
    """All of a small volume, or a lattice of tiles."""
    shape = shape_of(content)
    sides = sides_like_cube(shape, _TILE[len(shape)])
    if math.prod(shape) <= TILED:
        parts = (
            [slice(side.start + a, side.start + b) for a, b in cuts(n, n // length)]
            for side, n, length in zip(content, shape, sides, strict=True)
        )
        return list(itertools.product(*parts))
    points = lattice(shape, TILED // math.prod(sides))
    axes = [(axis + side.start).tolist() for axis, side in zip(points, content, strict=True)]
    return [centred(centre, sides, content) for centre in itertools.product(*axes)]


def fullest_tiles(scan: Scan, counts: Callable[[Piece], Array], progress: Progress) -> list[Box]:
    """The tiles in which most voxels count. This reads the whole scan."""
    sides = sides_like_cube(scan.shape, _TILE[len(scan.shape)])
    boxes = tile(scan.shape, (), min(scan.voxels_at_once(), READ_WHOLE), tuple(sides)).boxes
    most = TILED // math.prod(sides)
    found = map_boxes(scan, partial(_rank, counts, sides, most), boxes, (), progress.part(0, 0))
    best = sorted(itertools.chain(*found))[:most]
    return [centred(row[2:], sides, whole(scan.shape)) for row in best]


def _rank(
    counts: Callable[[Piece], Array], sides: list[int], most: int, piece: Piece
) -> list[tuple[int, ...]]:
    """The best tiles of a piece: minus the count, a hash that spreads ties, and the centre."""
    sums = counts(piece)
    for axis, side in enumerate(sides):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], side), axis, dtype=np.int32)
    corner = np.array([side.start for side in piece.box]) + np.array(sides) // 2
    centres = map(tuple, (np.argwhere(sums) * sides + corner).tolist())
    rows = zip(sums[sums > 0].tolist(), centres, strict=True)
    return sorted((-count, hash(centre), *centre) for count, centre in rows)[:most]


def sides_like_cube(shape: tuple[int, ...], side: int) -> list[int]:
    """Those of a box with the voxels of a cube of that side, as far as it fits."""
    voxels, sides = side ** len(shape), list(shape)
    for done, axis in enumerate(np.argsort(shape)):
        sides[axis] = min(shape[axis], round(voxels ** (1 / (len(shape) - done))))
        voxels /= sides[axis]
    return sides


def centred(centre: Sequence[int], sides: Sequence[int], within: Box) -> Box:
    limits = zip(centre, sides, within, strict=True)
    starts = [min(max(k - n // 2, side.start), side.stop - n) for k, n, side in limits]
    return tuple(slice(start, start + n) for start, n in zip(starts, sides, strict=True))
