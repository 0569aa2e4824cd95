"""Passing an array of any size through a bounded amount of memory."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array, Box
from ..core import Progress

# A block is held as Dask's pieces, joined, converted and compressed, beside the one before it.
_COPIES = 5
_AMPLE_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Stream:
    """A memory budget in bytes, and the progress of the work."""

    memory: int
    progress: Progress

    def voxels(self, itemsize: int) -> int:
        """The size of the largest block within the budget."""
        return self.memory // _COPIES // itemsize

    def blocks(
        self, data: Any, grain: Sequence[int], dtype: np.dtype[Any]
    ) -> Iterator[tuple[Box, Array]]:
        """All of `data` in C-contiguous blocks whose sides are multiples of `grain`."""
        itemsize = max(dtype.itemsize, np.dtype(data.dtype).itemsize)
        sides = _block_shape(data, grain, self.voxels(itemsize), itemsize)
        cuts = [
            [slice(i, min(i + side, n)) for i in range(0, n, side)]
            for n, side in zip(data.shape, sides, strict=True)
        ]
        count = math.prod(map(len, cuts))
        for done, box in enumerate(itertools.product(*cuts), 1):
            yield box, np.ascontiguousarray(data[box], dtype)
            self.progress(done / count)


def _block_shape(data: Any, grain: Sequence[int], voxels: int, itemsize: int) -> list[int]:
    """Whole chunks of `data` if `voxels` allows, so that each is computed once."""
    chunks = getattr(data, "chunksize", None) or getattr(data, "chunks", None) or grain
    sides = [
        min(n, g * math.ceil(c / g)) for n, c, g in zip(data.shape, chunks, grain, strict=True)
    ]
    for axis, step in enumerate(grain):
        room = voxels * sides[axis] // math.prod(sides)
        if room < sides[axis]:
            sides[axis] = min(sides[axis], max(step, room - room % step))
    for axis in reversed(range(len(sides))):
        times = max(1, min(voxels, _AMPLE_BYTES // itemsize) // math.prod(sides))
        sides[axis] = min(data.shape[axis], sides[axis] * times)
    return sides
