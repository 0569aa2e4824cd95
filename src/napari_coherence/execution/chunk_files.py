"""The chunk files of our own Zarr arrays, read and written directly.

zarr-python writes their metadata, but takes several times as long for the voxels.
"""

import itertools
import math
import os
import platform
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import imagecodecs
import numpy as np
from numpy.typing import DTypeLike

from .._typing import Array, Box
from ..core import ThreadPool, thread_count
from ..volume.arrays import BoxArray
from .tiling import within

_MOST_THREADS = 8  # each holds a few chunks
_NO_CHUNK = 2**64 - 1
_METADATA = {2: ".zarray", 3: "zarr.json"}  # by the version of Zarr
_CHECKED_AT_ONCE = 2**18  # bytes, which stay in the cache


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


class Written(NamedTuple):
    """A file of chunks."""

    path: Path
    size: int
    checksum: int


class LostWorkError(OSError):
    """Files of a run have gone, or are damaged, while it runs."""

    @classmethod
    def at(cls, path: Path) -> Self:
        return cls(
            f"work in {path} was removed or damaged during the run; repeat the run, which "
            "computes it again"
        )


class ChunkFiles(BoxArray):
    """An array whose chunks are plain or Blosc. A file holds one, or a shard of several."""

    def __init__(self, path: Path) -> None:
        import zarr

        array = zarr.open_array(path, mode="r")
        super().__init__(array.shape, array.dtype)
        self.path, self.chunks, self._is_packed = path, array.chunks, bool(array.compressors)
        #: The shape of what one file holds.
        self.files: tuple[int, ...] = array.shards or array.chunks
        self._version = array.metadata.zarr_format

    @classmethod
    def create(
        cls,
        path: Path,
        shape: Sequence[int],
        dtype: DTypeLike,
        chunks: Sequence[int],
        shards: Sequence[int] | None = None,
        axes: str | None = None,
        version: int = 3,
    ) -> Self:
        """Write its metadata anew. With `axes` it is an output, and compressed."""
        import zarr
        from zarr.codecs import BloscCodec

        options: dict[str, Any] = {"compressors": None}
        if version == 2:
            options["compressors"] = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}
            options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        elif axes:
            options["compressors"] = BloscCodec(cname="lz4", shuffle="shuffle")
            options["shards"] = None if shards is None or shards == chunks else tuple(shards)
            options["dimension_names"] = list(axes)
        (path / _METADATA[version]).unlink(missing_ok=True)
        options |= {"shape": tuple(shape), "chunks": tuple(chunks), "zarr_format": version}
        zarr.create_array(path, dtype=np.dtype(dtype), **options)
        return cls(path)

    def read(self, box: Box) -> Array:
        self._check()
        out = np.empty([side.stop - side.start for side in box], self.dtype)

        def one(cell: tuple[tuple[int, ...], Box]) -> None:
            index, part = cell
            place = tuple(slice(k * side, None) for k, side in zip(index, self.chunks, strict=True))
            out[within(part, box)] = self._chunk(index)[within(part, place)]

        with ThreadPool(size=min(thread_count(), _MOST_THREADS)) as pool:
            pool.map(one, list(cells(box, self.chunks)))
        return out

    def write(self, box: Box, values: Any, threads: int | None = None) -> list[Written]:
        """Write a box of whole files. `values` is sliced one chunk at a time."""
        self._check()

        def contents(file_box: Box) -> Iterator[Any]:
            table = np.full((*np.floor_divide(self.files, self.chunks), 2), _NO_CHUNK, "<u8")
            start = 0
            for index, part in cells(file_box, self.chunks):
                yield (content := self._encoded(np.asarray(values[within(part, box)])))
                table[*np.mod(index, table.shape[:-1])] = start, len(content)
                start += len(content)
            if self.files != self.chunks:
                yield table.tobytes() + struct.pack("<I", _crc32c(table.tobytes()))

        def one(cell: tuple[tuple[int, ...], Box]) -> Written:
            path, checksum = self._file(cell[0]), self._seed(cell[0])
            path.parent.mkdir(parents=True, exist_ok=True)
            # Not emptied first: a worker that was given up may still be writing the same bytes.
            flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
            with os.fdopen(os.open(path, flags, 0o666), "wb") as file:
                for content in contents(cell[1]):
                    file.write(content)
                    checksum = imagecodecs.deflate_crc32(content, checksum)
                    del content
                return Written(path, file.truncate(), checksum)

        with ThreadPool(size=threads or min(thread_count(), _MOST_THREADS)) as pool:
            return pool.map(one, list(cells(box, self.files)))

    def examine(self, box: Box, by_content: bool) -> Iterator[Written]:
        """The files of a box as they are now. Unless `by_content`, their checksums are 0."""
        for index, _ in cells(box, self.files):
            path, checksum = self._file(index), 0
            if by_content:
                checksum = self._seed(index)
                with path.open("rb", buffering=0) as file:
                    while content := file.read(_CHECKED_AT_ONCE):
                        checksum = imagecodecs.deflate_crc32(content, checksum)
            yield Written(path, path.stat().st_size, checksum)

    def decodes(self, box: Box) -> bool:
        """Whether each chunk in a box is there, and can be read."""
        try:
            for index, _ in cells(box, self.chunks):
                self._chunk(index)
        except LostWorkError:
            return False
        return True

    def _check(self) -> None:
        if not (self.path / _METADATA[self._version]).exists():
            raise FileNotFoundError(
                f"{self.path} is not there on {platform.node()}; it must not be removed during the "
                "run, and the workers of a cluster must see it at the same path"
            )

    def _seed(self, index: Sequence[int]) -> int:
        """A file's checksum starts from all that gives its bytes a meaning."""
        layout = self.shape, self.dtype.name, self.chunks, self.files, self._is_packed
        return zlib.crc32(repr((layout, index)).encode())

    def _file(self, index: Sequence[int]) -> Path:
        return (self.path / "c" if self._version == 3 else self.path).joinpath(*map(str, index))

    def _encoded(self, part: Array) -> Any:
        chunk = np.empty(self.chunks, self.dtype.newbyteorder("<"))
        if part.shape != self.chunks:
            chunk.fill(0)
        chunk[tuple(map(slice, part.shape))] = part
        content: Any = chunk.reshape(-1).view(np.uint8).data
        if not self._is_packed:
            return content
        return imagecodecs.blosc_encode(
            content, 5, compressor="lz4", shuffle=1, typesize=chunk.itemsize, numthreads=1
        )

    def _chunk(self, index: tuple[int, ...]) -> Array:
        ratios, stored = np.floor_divide(self.files, self.chunks), self.dtype.newbyteorder("<")
        path = self._file(np.floor_divide(index, ratios).tolist())
        try:
            if not self._is_packed:
                if path.stat().st_size < math.prod(self.chunks) * stored.itemsize:
                    raise ValueError("a chunk is cut short")  # Windows would blame the memory
                return np.memmap(path, stored, "r", shape=self.chunks)
            number = int(np.ravel_multi_index(np.mod(index, ratios), ratios))
            content = _unpacked(path, number, math.prod(ratios))
            return np.frombuffer(content, stored).reshape(self.chunks)
        except (FileNotFoundError, ValueError, RuntimeError) as error:  # the last is Blosc's
            self._check()
            raise LostWorkError.at(path) from error


def _unpacked(path: Path, number: int, count: int) -> Any:
    """One of the `count` chunks in a file."""
    with path.open("rb") as file:
        start, size = 0, file.seek(0, os.SEEK_END)
        if count > 1:
            end = file.seek(max(size - 4 - 16 * (count - number), 0))
            start, size = np.frombuffer(file.read(16), "<u8", 2).tolist()
            size = min(size, max(end - start, 0))
        file.seek(start if size else 0)
        content = file.read(size)
    # Blosc trusts the length in its header, and would read past the end of a cut file.
    if content[12:16] != struct.pack("<I", len(content)):
        raise ValueError("a chunk is cut short")
    return imagecodecs.blosc_decode(content, numthreads=1)


def _crc32c(content: bytes) -> int:
    """For a shard's index, which is a few hundred bytes."""
    value = 0xFFFFFFFF
    for byte in content:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0x82F63B78 * (value & 1)
    return value ^ 0xFFFFFFFF
