"""The tiles of a CZI. czifile's release for Python 3.11 cannot decode today's."""

import struct
import uuid
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from ..._typing import Array, Box
from ..dtypes import rounded
from ..lazy import File

_JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 1, 2, 4, 5, 6
_CODECS: dict[int, Any] = {
    _JPEG: imagecodecs.jpeg8_decode,
    _LZW: imagecodecs.lzw_decode,
    _JPEG_XR: imagecodecs.jpegxr_decode,
    _ZSTD: imagecodecs.zstd_decode,
}
COMPRESSIONS = (0, _ZSTD_WITH_HEADER, *_CODECS)
_MASK = uuid.UUID("cbe3ea67-5bfc-492b-a16a-ece378031448").bytes_le
_MASK_HEADER = struct.Struct("<4I")


class Tile(NamedTuple):
    """`corner` and `extent` are (y, x) in the image. `shape` is (y, x, colours) as stored."""

    file: File
    offset: int
    size: int
    attachment_size: int
    compression: int
    dtype: str
    corner: tuple[int, int]
    extent: tuple[int, int]
    shape: tuple[int, int, int]

    def decode(self) -> tuple[Array, Array]:
        """The pixels on the image's grid, and which of them are valid."""
        with self.file.unchanged().open("rb") as file:
            file.seek(self.offset)
            pixels = self._pixels(file.read(self.size))
            valid = self._valid(file.read(self.attachment_size))
        if self.extent == self.shape[:2]:
            return pixels, valid
        pixels = rounded(_resampled(pixels, self.extent), pixels.dtype)
        return pixels, _resampled(valid, self.extent) == 1

    def _pixels(self, content: Any) -> Array:
        if self.compression in (_JPEG, _JPEG_XR):
            return np.reshape(_CODECS[self.compression](content), self.shape)
        if self.compression == _ZSTD_WITH_HEADER:
            is_split = content[0] == 3 and content[2] & 1  # all low bytes, then all high ones
            content = imagecodecs.zstd_decode(content[content[0] :])
            if is_split:
                content = np.frombuffer(content, np.uint8).reshape(2, -1).T.tobytes()
        elif self.compression:
            content = _CODECS[self.compression](content)
        pixels = np.frombuffer(content, self.dtype, np.prod(self.shape)).reshape(self.shape)
        return pixels[..., [2, 1, 0, 3][: self.shape[2]]] if self.shape[2] > 1 else pixels

    def _valid(self, attachment: bytes) -> Array:
        """A mask has a bit for each pixel. Its size follows its name, except in an older layout."""
        height, width, _ = self.shape
        if (start := attachment.find(_MASK)) < 0:
            return np.broadcast_to(True, (height, width, 1))
        start += len(_MASK) if start == len(_MASK) else len(_MASK) + 4
        columns, rows, kind, stride = _MASK_HEADER.unpack_from(attachment, start)
        if kind:
            raise ValueError(f"its mask of valid pixels is of the unknown kind {kind}")
        packed = np.frombuffer(attachment, np.uint8, rows * stride, start + _MASK_HEADER.size)
        bits = np.unpackbits(packed.reshape(rows, stride), axis=1)[:height, : min(columns, width)]
        valid = np.zeros((height, width, 1), bool)
        valid[: len(bits), : bits.shape[1], 0] = bits
        return valid


class Mosaic(NamedTuple):
    """One plane. Later tiles cover earlier ones, and where there is none it is `fill`."""

    tiles: tuple[Tile, ...]
    corner: tuple[int, int]
    dtype: str
    fill: float

    def read(self, box: Box) -> Array:
        block = np.full([side.stop - side.start for side in box], self.fill, self.dtype)
        start = np.add(self.corner, [side.start for side in box[:2]])
        for tile in self.tiles:
            at = tile.corner - start
            low, high = np.maximum(at, 0), np.minimum(at + tile.extent, block.shape[:2])
            if (low < high).all():
                pixels, valid = tile.decode()
                part = tuple(map(slice, low - at, high - at))
                target = block[tuple(map(slice, low, high))]
                np.copyto(target, pixels[(*part, box[2])], where=valid[part])
        return block


def _resampled(pixels: Array, extent: tuple[int, int]) -> Array:
    """Finer pixels are averaged, and coarser ones are repeated."""
    for axis, n in enumerate(extent):
        starts = np.arange(n) * pixels.shape[axis] // n
        counts = np.diff(starts, append=pixels.shape[axis]).clip(1)
        sums = np.add.reduceat(pixels, starts, axis, dtype=float)
        pixels = sums / np.expand_dims(counts, (1 - axis, 2))
    return pixels
