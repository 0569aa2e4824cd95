"""Which sampled points lie by a volume's padding, whose edge would pass for strong structure."""

import numpy as np

from .._typing import Array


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
