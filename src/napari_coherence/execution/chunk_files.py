"""The chunk files of our own Zarr 3 arrays, read and written directly.

zarr-python writes their metadata, but takes several times as long for the voxels.
"""

import itertools
import math
import os
import platform
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from .._typing import Array, Box
from ..core import ThreadPool, thread_count
from ..volume.arrays import BoxArray
from .tiling import within

_MOST_THREADS = 8  # each holds a few chunks
_NO_CHUNK = 2**64 - 1


def cells(box: Box, sides: Sequence[int]) -> Iterator[tuple[tuple[int, ...], Box]]:
    """The index of each cell of a regular grid that `box` touches, and the part of `box` in it."""
    axes = [
        [
            (k, slice(max(k * side, span.start), min((k + 1) * side, span.stop)))
            for k in range(span.start // side, -(-span.stop // side))
        ]
        for span, side in zip(box, sides, strict=True)
    ]
    for cell in itertools.product(*axes):
        yield tuple(k for k, _ in cell), tuple(span for _, span in cell)


class ChunkFiles(BoxArray):
    """An array whose chunks are plain or Blosc. A file holds one, or a shard of several."""

    def __init__(self, path: Path) -> None:
        import zarr

        array = zarr.open_array(path, mode="r")
        super().__init__(array.shape, array.dtype)
        self.path, self.chunks, self._is_packed = path, array.chunks, bool(array.compressors)
        #: The shape of what one file holds.
        self.files: tuple[int, ...] = array.shards or array.chunks

    @classmethod
    def create(
        cls,
        path: Path,
        shape: Sequence[int],
        dtype: DTypeLike,
        chunks: Sequence[int],
        shards: Sequence[int] | None = None,
        axes: str | None = None,
    ) -> Self:
        """With `axes` it is an output, and compressed."""
        import zarr
        from zarr.codecs import BloscCodec

        zarr.create_array(
            path,
            shape=tuple(shape),
            dtype=np.dtype(dtype),
            chunks=tuple(chunks),
            shards=None if shards is None or shards == chunks else tuple(shards),
            compressors=BloscCodec(cname="lz4", shuffle="shuffle") if axes else None,
            dimension_names=list(axes) if axes else None,
            zarr_format=3,
        )
        return cls(path)

    def read(self, box: Box) -> Array:
        self._check()
        out = np.empty([side.stop - side.start for side in box], self.dtype)

        def one(cell: tuple[tuple[int, ...], Box]) -> None:
            index, part = cell
            place = tuple(slice(k * side, None) for k, side in zip(index, self.chunks, strict=True))
            out[within(part, box)] = self._chunk(index, within(part, place))

        with ThreadPool(size=min(thread_count(), _MOST_THREADS)) as pool:
            pool.map(one, list(cells(box, self.chunks)))
        return out

    def write(self, box: Box, values: Any, threads: int | None = None) -> list[Path]:
        """Write a box of whole files, and name them. `values` is sliced one chunk at a time."""
        self._check()

        def one(cell: tuple[tuple[int, ...], Box]) -> Path:
            path = self._file(cell[0])
            path.parent.mkdir(parents=True, exist_ok=True)
            # Not emptied first: a worker that was given up may still be writing the same bytes.
            flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
            with os.fdopen(os.open(path, flags, 0o666), "wb") as file:
                table = np.full((*np.floor_divide(self.files, self.chunks), 2), _NO_CHUNK, "<u8")
                for index, part in cells(cell[1], self.chunks):
                    start = file.tell()
                    file.write(self._encoded(np.asarray(values[within(part, box)])))
                    table[*np.mod(index, table.shape[:-1])] = start, file.tell() - start
                if self.files != self.chunks:
                    file.write(table.tobytes() + struct.pack("<I", _crc32c(table.tobytes())))
                file.truncate()
            return path

        with ThreadPool(size=threads or min(thread_count(), _MOST_THREADS)) as pool:
            return pool.map(one, list(cells(box, self.files)))

    def _check(self) -> None:
        if not (self.path / "zarr.json").exists():  # else the result would be full of zeros
            raise FileNotFoundError(
                f"{self.path} is not there on {platform.node()}; it must not be removed during the "
                "run, and the workers of a cluster must see it at the same path"
            )

    def _file(self, index: Sequence[int]) -> Path:
        return self.path.joinpath("c", *map(str, index))

    def _encoded(self, part: Array) -> Any:
        chunk = np.empty(self.chunks, self.dtype.newbyteorder("<"))
        if part.shape != self.chunks:
            chunk.fill(0)
        chunk[tuple(map(slice, part.shape))] = part
        if not self._is_packed:
            return chunk.data
        import imagecodecs

        content: Any = chunk.reshape(-1).view(np.uint8).data
        return imagecodecs.blosc_encode(
            content, 5, compressor="lz4", shuffle=1, typesize=chunk.itemsize, numthreads=1
        )

    def _chunk(self, index: tuple[int, ...], inner: Box) -> Any:
        ratios, stored = np.floor_divide(self.files, self.chunks), self.dtype.newbyteorder("<")
        path = self._file(np.floor_divide(index, ratios).tolist())
        if not self._is_packed:
            try:
                return np.memmap(path, stored, "r", shape=self.chunks)[inner]
            except FileNotFoundError:  # the first release left out chunks of zeros
                self._check()
                return 0
        import imagecodecs

        with path.open("rb") as file:
            size = -1
            if self.files != self.chunks:
                number = int(np.ravel_multi_index(np.mod(index, ratios), ratios))
                file.seek(-4 - 16 * (math.prod(ratios) - number), os.SEEK_END)
                start, size = struct.unpack("<QQ", file.read(16))
                file.seek(start)
            content = imagecodecs.blosc_decode(file.read(size), numthreads=1)
        return np.frombuffer(content, stored).reshape(self.chunks)[inner]


def _crc32c(content: bytes) -> int:
    """For a shard's index, which is a few hundred bytes."""
    value = 0xFFFFFFFF
    for byte in content:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0x82F63B78 * (value & 1)
    return value ^ 0xFFFFFFFF
