"""An even, thin sample of the direction field, for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, log2, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_coherence.api.analysis import Orientation
from napari_coherence.api.directions import Structure, vectors_of
from napari_coherence.api.scan import Scan
from napari_coherence.core.grid import Box
from napari_coherence.core.progress import ProgressCallback

_DENSEST_LEVEL = 4  # a glyph every 4 voxels
_MOST_CANDIDATES = 2**21


@dataclass(frozen=True)
class Glyphs:
    """Voxel `positions` and unit `vectors`, both `(n, m)`, and two of the maps there.

    Neighbours in a slice are about `distance` voxels apart.
    """

    positions: NDArray[np.intp]
    vectors: NDArray[np.float32]
    coherence: NDArray[np.floating[Any]]
    anisotropy: NDArray[np.floating[Any]]
    distance: float


def sample_glyphs(
    scan: Scan,
    *,
    sigma: float | Sequence[float],
    rho: float | Sequence[float],
    which: int,
    most: int,
    structure: Structure,
    progress: ProgressCallback | None = None,
) -> Glyphs:
    """At most `most` glyphs of eigenvector `which`, on structure only, on a grid in every slice."""
    level = max(
        min(_DENSEST_LEVEL, 2 * int(log2(min(scan.shape[-2:])))),
        ceil(log2(prod(scan.shape) / _MOST_CANDIDATES)),
    )
    parts = scan.map_orientation(partial(_candidates, which, level), sigma, rho, progress)
    positions, vectors, values, coherence = map(np.concatenate, zip(*parts, strict=True))
    kept = np.flatnonzero(structure.among(values[:, 0], values[:, -1]))
    kept = kept[np.lexsort(positions[kept].T[::-1])]  # an order that the chunks do not decide

    slices = positions[kept, 0] if len(scan.shape) == 3 else np.zeros(len(kept), np.intp)
    levels = _grid_level(slices, positions[kept, -2], positions[kept, -1])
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
    anisotropy = 1 - values[kept, -1] / values[kept, 0]
    return Glyphs(positions[kept], vectors[kept], coherence[kept], anisotropy, distance)


def _candidates(which: int, level: int, box: Box, orientation: Orientation) -> list[NDArray[Any]]:
    *z, y, x = np.ogrid[box]
    index = np.nonzero(_grid_level(z[0] if z else 0, y, x) >= level)
    fields = vectors_of(orientation, which), orientation.eigenvalues, orientation.coherence
    positions = np.stack(index, axis=1) + [side.start for side in box]
    return [positions, *(field[..., *index].T for field in fields)]


def _grid_level(z: Any, y: Any, x: Any) -> NDArray[np.uint8]:
    """Rank voxels so that those of level k or more are a square grid with 1 voxel in 2ᵏ.

    The grid shifts from slice to slice, so that slices along the other axes meet it too.
    """
    y, x = (y + 5 * z).astype(np.int32), (x + 11 * (z * (z + 1) // 2)).astype(np.int32)
    both = y | x | 1 << 24
    lowest_bit = both & -both
    return 2 * np.bitwise_count(lowest_bit - 1) + ((y & x & lowest_bit) != 0)
