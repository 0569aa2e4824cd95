"""Which sampled points lie by a volume's padding, whose edge would pass for strong structure."""

from functools import partial

import numpy as np
from scipy import ndimage

from .._typing import Array
from ..core.progress import Progress
from ..execution import Piece, Scan, map_boxes, tile
from ..execution.lattice import Lattice, inside, lattice, pick
from ..volume import as_dask


def beside_padding(positions: tuple[Array, ...], is_flat: Array, reach: tuple[int, ...]) -> Array:
    """For points of a lattice, whether padding comes within about `reach` voxels on every axis.

    Padding is a flat region some points thick, unlike the flat specks of a clipped background.
    """
    lines, indices = zip(*(np.unique(p, return_inverse=True) for p in positions), strict=True)
    strides = [int(np.median(np.diff(line))) + 1 if len(line) > 1 else 0 for line in lines]
    flat = np.zeros([len(line) for line in lines], bool)
    flat[indices] = is_flat
    core = ~_widened(~flat, lines, strides)
    return _widened(core, lines, [a + 2 * b for a, b in zip(reach, strides, strict=True)])[indices]


def _widened(marked: Array, lines: tuple[Array, ...], distances: list[int]) -> Array:
    """The points within so many voxels of a marked one, where `lines` are their coordinates."""
    for axis, (line, distance) in enumerate(zip(lines, distances, strict=True)):
        counts = np.insert(marked.cumsum(axis, dtype=np.int32), 0, 0, axis)
        first = np.searchsorted(line, line - distance)
        after = np.searchsorted(line, line + distance, side="right")
        marked = counts.take(after, axis) > counts.take(first, axis)
    return marked


def without_padding(scan: Scan, progress: Progress) -> Scan:
    """A box of the scan that is clear of padding, whose edge would pass for thick structure.

    Where no such box holds a quarter of the content, the flat part is a background, and stays.
    """
    points, no_halo = lattice(scan.shape, 2**18), (0,) * len(scan.shape)
    boxes = tile(scan.shape, no_halo, scan.voxels_at_once()).boxes
    values = np.empty([len(line) for line in points])
    parts = map_boxes(scan, partial(_values_at, points), boxes, no_halo, progress)
    for box, part in zip(boxes, parts, strict=True):
        spans = (np.searchsorted(p, [s.start, s.stop]) for p, s in zip(points, box, strict=True))
        target = values[tuple(slice(*span) for span in spans)]
        target[...] = part.reshape(target.shape)
    values[np.isnan(values)] = np.inf  # walls are left out anyway, so they are no padding
    is_flat = ndimage.maximum_filter(values, 3) == ndimage.minimum_filter(values, 3)
    is_flat &= np.isfinite(values)
    is_padding = ndimage.maximum_filter(is_flat, 3)

    clear, content = is_padding, np.sum(~is_padding)
    while np.sum(~clear) >= max(content / 4, 256):
        faces = np.array([[clear.take(k, a).mean() for k in (0, -1)] for a in range(clear.ndim)])
        if not faces.any():
            if clear.shape == values.shape:
                break
            box = tuple(slice(int(line[0]), int(line[-1]) + 1) for line in points)
            return (scan.map(as_dask) if scan.is_lazy else scan).crop(box)
        cuts = (faces >= 0.9 * faces.max()).astype(int)
        kept = tuple(slice(a, n - b) for (a, b), n in zip(cuts, clear.shape, strict=True))
        clear, points = clear[kept], tuple(p[k] for p, k in zip(points, kept, strict=True))
    return scan


def _values_at(points: Lattice, piece: Piece) -> Array:
    """The channels' mean, and NaN on walls."""
    here = inside(points, piece.box, piece.inner)
    with np.errstate(all="ignore"):
        values = np.asarray(pick(piece.values, here).mean(axis=0, dtype=np.float64))
    return values if piece.is_open is None else np.where(pick(piece.is_open, here), values, np.nan)
