"""Zeiss CZI. czifile finds the tiles; its release for Python 3.11 cannot decode today's."""

import itertools
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np

from ..._typing import Array, Box
from ...volume import Volume, units
from ..ambiguity import Series, choose
from ..layout import assemble
from ..lazy import File, Planes, truncated

_SEPARATE = {"S": "scene", "V": "view", "B": "block", "I": "light", "R": "angle", "H": "phase"}
_JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 1, 2, 4, 5, 6
_CODECS: dict[int, Any] = {
    _JPEG: imagecodecs.jpeg8_decode,
    _LZW: imagecodecs.lzw_decode,
    _JPEG_XR: imagecodecs.jpegxr_decode,
    _ZSTD: imagecodecs.zstd_decode,
}
_CHUNK_SIDE = 4096


class _Tile(NamedTuple):
    """`corner` is (y, x), and `shape` is (y, x, colours)."""

    file: File
    offset: int
    size: int
    compression: int
    dtype: str
    corner: tuple[int, int]
    shape: tuple[int, int, int]

    def decode(self) -> Array:
        with self.file.unchanged().open("rb") as file:
            file.seek(self.offset)
            content: Any = file.read(self.size)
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


class _Mosaic(NamedTuple):
    """One plane. Later tiles cover earlier ones, and where there is none it is 0."""

    tiles: tuple[_Tile, ...]
    corner: tuple[int, int]

    def read(self, box: Box) -> Array:
        block = np.zeros([side.stop - side.start for side in box], self.tiles[0].dtype)
        start = np.add(self.corner, [side.start for side in box[:2]])
        for tile in self.tiles:
            at = tile.corner - start
            low, high = np.maximum(at, 0), np.minimum(at + tile.shape[:2], block.shape[:2])
            if (low < high).all():
                part = tile.decode()[(*map(slice, low - at, high - at), box[2])]
                block[tuple(map(slice, low, high))] = part
        return block


def read(path: Path, series: Series) -> Volume:
    with czifile.CziFile(path) as file:
        images = defaultdict(list)
        for entry in file.subblock_directory:
            if tuple(entry.stored_shape) == tuple(entry.shape):  # not a level of the pyramid
                place = _place(entry)
                images[tuple(place.get(a, 0) for a in _SEPARATE)].append((place, entry))
        if not images:
            raise ValueError("it holds no image at full size; export it from ZEN as OME-TIFF")
        keys = sorted(images)
        varies = np.ptp(keys, axis=0) > 0
        words = [zip(_SEPARATE.values(), key, varies, strict=True) for key in keys]
        names = [
            ", ".join(f"{word} {i}" for word, i, v in each if v) or path.name for each in words
        ]
        planes = defaultdict(list)
        for place, entry in sorted(images[keys[choose(names, series)]], key=lambda e: e[0]["M"]):
            planes[tuple(place.get(a, 0) for a in "TCZ")].append(_tile(path, file, place, entry))
        about = ElementTree.fromstring(file.metadata() or "<none/>")

    tiles = [tile for plane in planes.values() for tile in plane]
    if len({(tile.dtype, tile.shape[2]) for tile in tiles}) > 1:
        raise ValueError("its channels differ in type; export them from ZEN one by one")
    corner = np.min([tile.corner for tile in tiles], axis=0)
    extent = np.max([np.add(tile.corner, tile.shape[:2]) for tile in tiles], axis=0) - corner
    numbers = [sorted(set(column)) for column in zip(*planes, strict=True)]
    found = [planes[key] for key in itertools.product(*numbers) if key in planes]
    mosaics = [_Mosaic(tuple(plane), tuple(corner.tolist())) for plane in found]
    colours = tiles[0].shape[2]
    source = Planes(path, mosaics, list(map(len, numbers)), (*extent, colours), tiles[0].dtype)
    data = source.to_dask((1, 1, 1, _CHUNK_SIDE, _CHUNK_SIDE, colours), tiles)
    axes = "".join(a for a, n in zip("tczyxc", data.shape, strict=True) if n > 1 or a in "yx")
    data = data[tuple(slice(None) if n > 1 or i in (3, 4) else 0 for i, n in enumerate(data.shape))]
    note = "Its tiles are joined at their stored positions, without blending; gaps are 0."
    notes = [note] if len(tiles) > len(planes) else []
    return assemble(data, axes, unit="µm", rgb=colours > 1, notes=notes, **_calibration(about))


def _place(entry: Any) -> dict[str, int]:
    """Where a tile starts along each axis. The releases of czifile name these differently."""
    if hasattr(entry, "dims"):
        place = dict(zip(entry.dims[:-1], entry.start, strict=False)) | {"S": entry.scene_index}
    else:
        place = dict(zip(entry.axes, entry.start, strict=True))
    return place | {"M": entry.mosaic_index or 0}


def _tile(path: Path, czi: Any, place: dict[str, int], entry: Any) -> _Tile:
    if entry.file_part:
        raise ValueError("it is one of several parts; save it from ZEN as a single file")
    if entry.compression not in (0, _ZSTD_WITH_HEADER, *_CODECS):
        raise ValueError(f"its compression {entry.compression} is unknown; save it uncompressed")
    sizes = dict(zip(getattr(entry, "dims", None) or entry.axes, entry.shape, strict=True))
    shape = sizes["Y"], sizes["X"], entry.shape[-1]
    if np.prod(shape) != np.prod(entry.shape):
        raise ValueError("its tiles span several planes; export it from ZEN as OME-TIFF")
    segment = entry.read_segment_data(czi) if hasattr(entry, "dims") else entry.data_segment()
    file, start, size = File.at(path), segment.data_offset, segment.data_size
    if start + size > file.size:
        raise truncated(start + size, file.size)
    dtype, corner = np.dtype(entry.dtype).base.str, (place["Y"], place["X"])
    return _Tile(file, start, size, int(entry.compression), dtype, corner, shape)


def _calibration(about: ElementTree.Element) -> dict[str, Any]:
    sides = about.iterfind("Metadata/Scaling/Items/Distance")
    axes = "Metadata/Information/Image/Dimensions"
    channels = about.findall(f"{axes}/Channels/Channel")
    step = about.findtext(f"{axes}/T/Positions/Interval/Increment")
    return {
        "spacing": {s.get("Id", "").lower(): float(s.findtext("Value") or 0) * 1e6 for s in sides},
        "channels": [channel.get("Name") for channel in channels],
        "colors": [(channel.findtext("Color") or "")[-6:] or None for channel in channels],
        "time_step": units.seconds(float(step or 0), "s"),
    }
