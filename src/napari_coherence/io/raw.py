"""Voxels that follow a header in C order, plain or gzipped, as in most formats."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from .._typing import Array
from . import gzipped
from .blocks import Stream
from .lazy import Box, File, StoredArray, contiguous_chunks, truncated


class Raw(StoredArray):
    """`gzip_at` is where in the file compression starts; `offset` then counts inflated bytes."""

    def __init__(
        self, path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike, gzip_at: int | None
    ) -> None:
        super().__init__(path, shape, dtype)
        if offset < 0:
            raise ValueError(f"it is damaged: its header puts the voxels at byte {offset}")
        self.file = File.at(path)
        self.offset = offset
        self.stored = np.dtype(dtype)
        self.gzip_at = gzip_at
        needed = offset + math.prod(self.shape) * self.stored.itemsize
        if (held := self.length(needed)) < needed:
            raise truncated(needed, held)

    def length(self, expected: int) -> int:
        """How many bytes there are, as far as that can be told at once."""
        if self.gzip_at is None:
            return self.file.size
        return gzipped.length(self.file, self.gzip_at, expected)

    def span(self, start: int, count: int) -> Any:
        if self.gzip_at is None:
            return np.memmap(self.file.path, np.uint8, "r", start, count)
        return gzipped.read(self.file, self.gzip_at, start, count)

    def read(self, box: Box) -> Array:
        strides = [self.stored.itemsize * math.prod(self.shape[i + 1 :]) for i in range(self.ndim)]
        shape = [s.stop - s.start for s in box]
        start = self.offset + sum(s.start * step for s, step in zip(box, strides, strict=True))
        count = strides[-1] + sum((n - 1) * step for n, step in zip(shape, strides, strict=True))
        self.file.unchanged()
        span = self.span(start, count)
        return np.ndarray(shape, self.stored, span, strides=strides).astype(self.dtype, order="C")

    def in_file_order(self, *identity: object) -> da.Array:
        chunks = contiguous_chunks(self.shape, self.dtype.itemsize)
        return self.to_dask(chunks, self.file, self.offset, self.stored.str, *identity)


def read(
    path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike, gzip_at: int | None = None
) -> da.Array:
    """The array at `offset`, after a check that the file holds all of it."""
    return Raw(path, offset, shape, dtype, gzip_at).in_file_order(gzip_at)


def read_whole(path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike) -> da.Array:
    """The array of a separate header. Only the size shows that the two belong together."""
    needed, held = offset + math.prod(shape) * np.dtype(dtype).itemsize, path.stat().st_size
    if held < needed:
        raise truncated(needed, held, path.name)
    if held > needed:
        raise ValueError(
            f"the header does not fit {path.name}: it claims {needed:,} bytes, not {held:,}"
        )
    return read(path, offset, shape, dtype)


def read_parts(
    files: Sequence[tuple[Path, int]], shape: Sequence[int], dtype: DTypeLike, packed: bool = False
) -> da.Array:
    """An array of which each file holds an equal part, from the byte that is given with it.

    A negative byte means whatever ends the file. A `packed` part is a compressed stream.
    """
    splits = (k for k in range(1, len(shape) + 1) if math.prod(shape[:k]) % len(files) == 0)
    if not files or (split := next(splits, None)) is None:
        raise ValueError(f"its {len(files)} data files do not make an image of shape {shape}")
    part = (math.prod(shape[:split]) // len(files), *shape[split:])
    size = math.prod(part) * np.dtype(dtype).itemsize
    parts = [
        read(path, 0, part, dtype, start)
        if packed
        else read(path, start if start >= 0 else max(0, path.stat().st_size - size), part, dtype)
        for path, start in files
    ]
    return da.concatenate(parts).reshape(tuple(shape))


def write(
    path: Path,
    offset: int,
    data: Any,
    dtype: np.dtype[Any],
    stream: Stream,
    inspect: Callable[[Array], None] | None = None,
) -> None:
    """Put `data` at `offset` of an existing file, little-endian, showing `inspect` each block."""
    shape = data.shape
    rows = 2 if shape[-1] <= 4 else 1  # colour samples are too short to be written alone
    grain = (1,) * (len(shape) - rows) + shape[-rows:]
    with path.open("r+b") as file:
        for box, block in stream.blocks(data, grain, dtype.newbyteorder("<")):
            if inspect:
                inspect(block)
            # Everything from the last axis that the block does not span is one run of bytes.
            split = max((i for i, n in enumerate(shape) if block.shape[i] < n), default=0)
            corner = np.array([s.start for s in box])
            for index in np.ndindex(block.shape[:split]):
                first = corner + (*index, *[0] * (len(shape) - split))  # noqa: RUF005
                file.seek(offset + int(np.ravel_multi_index(first, shape)) * dtype.itemsize)
                file.write(block[index].data)
