"""An even, thin sample of the direction field, for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, log2
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Box
from ...core import Progress, Scales, trailing
from ...execution import Piece, Scan
from ...orienting.criteria import Criteria
from ...orienting.directions import is_defined, sheet_share, vectors_of
from ...orienting.orientation import Orientation
from ...orienting.tasks import collect
from .nodes import NodeGrid

_DENSEST_LEVEL = 3  # a glyph every 2.8 voxels
_MOST_CANDIDATES = 2**21


@dataclass(frozen=True)
class Glyphs:
    """Voxel `positions` and unit `vectors`, both `(n, m)`, and some of the maps there.

    Neighbours in a slice are about `distance` voxels apart.
    """

    positions: NDArray[np.intp]
    vectors: NDArray[np.float32]
    coherence: NDArray[np.floating[Any]]
    anisotropy: NDArray[np.floating[Any]]
    linearity: NDArray[np.floating[Any]]
    distance: float
    material: NDArray[np.bool_]  # on the `coarse` grid
    sheets: float  # the share of the material that has no such eigenvector, being sheets


def sample_glyphs(
    scan: Scan,
    scales: Scales,
    which: int,
    most: int,
    criteria: Criteria,
    order: Sequence[int],
    coarse: NodeGrid,
    progress: Progress,
) -> Glyphs:
    """At most `most` glyphs of eigenvector `which`, on the material, on a grid in every slice.

    `order` lists the scan's axes as they are shown: the slices lie along its last two.
    """
    densest = min(_DENSEST_LEVEL, 2 * int(log2(min(scan.shape[axis] for axis in order[-2:]))))
    level = max(densest, ceil(log2(scan.size / _MOST_CANDIDATES)))
    sample = partial(_candidates, which, level, order, criteria.min_anisotropy, coarse)
    parts, masks = zip(*collect(scan, sample, scales, criteria, progress), strict=True)
    columns = map(np.concatenate, zip(*parts, strict=True))
    positions, vectors, coherence, anisotropy, linearity, defined = columns
    kept = np.flatnonzero(defined)
    sheets = sheet_share(linearity) if which and len(scan.shape) == 3 else 0.0
    kept = kept[np.lexsort(positions[kept].T[::-1])]  # an order that the chunks do not decide

    *z, y, x = positions[kept].T[list(order)]
    slices = z[0] if z else np.zeros(len(kept), np.intp)
    levels = _grid_level(slices, y, x)
    strongest_first = np.argsort(-coherence[kept], kind="stable")
    one_a_slice = strongest_first[np.unique(slices[strongest_first], return_index=True)[1]]
    while True:
        chosen = levels >= level
        bare = one_a_slice[~np.isin(slices[one_a_slice], slices[chosen])]
        if chosen.sum() + len(bare) <= most or not chosen.any():
            break
        level += 1
    chosen[bare[np.linspace(0, len(bare) - 1, min(len(bare), most), dtype=int)]] = True
    kept = kept[chosen]
    distance = min(2 ** (level / 2), max(scan.shape))
    maps = coherence[kept], anisotropy[kept], linearity[kept]
    return Glyphs(positions[kept], vectors[kept], *maps, distance, coarse.join(masks), sheets)


def _candidates(
    which: int,
    level: int,
    order: Sequence[int],
    least: float,
    coarse: NodeGrid,
    piece: Piece,
    found: Orientation,
) -> tuple[list[Array], tuple[Box, Array]]:
    *z, y, x = (np.ogrid[piece.box][axis] for axis in order)
    on_grid = _grid_level(z[0] if z else 0, y, x) >= level
    index = np.nonzero(on_grid & np.asarray(piece.scan.material) & (found.anisotropy > least))
    maps = found.coherence, found.anisotropy, found.linearity, is_defined(found, which, least)
    positions = np.stack(index, axis=1) + [side.start for side in piece.box]
    fields = [field[trailing(index)].T for field in (vectors_of(found, which), *maps)]
    return [positions, *fields], coarse.pick(piece, piece.scan.material)


def _grid_level(z: Any, y: Any, x: Any) -> NDArray[np.uint8]:
    """Rank voxels so that those of level k or more are a square grid with 1 voxel in 2ᵏ.

    The grid shifts from slice to slice, so that slices along the other axes meet it too.
    """
    y, x = (y + 5 * z).astype(np.int32), (x + 11 * (z * (z + 1) // 2)).astype(np.int32)
    both = y | x | 1 << 24
    lowest_bit = both & -both
    return 2 * np.bitwise_count(lowest_bit - 1) + ((y & x & lowest_bit) != 0)
