"""Zeiss CZI. czifile finds the tiles."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import czifile
import dask.array as da
import numpy as np

from ...volume import Volume
from ..acquisition import acquired
from ..ambiguity import Series, choose
from ..layout import assemble
from ..lazy import File, Planes, truncated
from .czi_calibration import channel, sheared, spacing, timing
from .czi_tiles import COMPRESSIONS, Mosaic, Tile

_SEPARATE = {"S": "scene", "V": "view", "B": "block", "I": "light", "R": "angle", "H": "phase"}
_CHUNK_SIDE = 4096


class _Entry(NamedTuple):
    """A tile in the directory: where it starts along each axis, and czifile's object."""

    place: dict[str, int]
    listed: Any

    def along(self, axes: Sequence[str]) -> tuple[int, ...]:
        return tuple(self.place.get(a, 0) for a in axes)

    @property
    def is_full_size(self) -> bool:
        return tuple(self.listed.stored_shape) == tuple(self.listed.shape)


def read(path: Path, series: Series) -> Volume:
    opened = File.at(path)
    with czifile.CziFile(path) as file:
        about = ElementTree.fromstring(file.metadata() or "<none/>")
        entries = _without_pyramid([_Entry(_place(each), each) for each in file.subblock_directory])
        images = list(_images(entries, about))
        _, image = images[choose([name or path.name for name, _ in images], series)]
        planes = defaultdict(list)
        firsts: dict[int, _Entry] = {}
        for entry in sorted(image, key=lambda entry: entry.along("CZM")):
            planes[entry.along("TCZ")].append(_tile(opened, file, entry))
            firsts.setdefault(entry.along("T")[0], entry)
        data, (times, channels, _), notes = _joined(path, planes)
        tags = (_tags(path, file, firsts[t]) for t in times)
        count = max(entry.along("T")[0] for entry in entries) + 1
        step, doubts = timing(file, about, times, count, tags if set(times) <= set(firsts) else ())
    axes = "".join(a for a, n in zip("tczyxc", data.shape, strict=True) if n > 1 or a in "yx")
    names, colors = zip(*(channel(about, c) for c in channels), strict=True)
    volume = assemble(
        data[tuple(slice(None) if n > 1 or i in (3, 4) else 0 for i, n in enumerate(data.shape))],
        axes,
        spacing=spacing(about),
        unit="µm",
        rgb=data.shape[-1] > 1,
        channels=names,
        colors=colors,
        time_step=step,
        notes=[*notes, *doubts],
    )
    return sheared(volume, about)


def _place(entry: Any) -> dict[str, int]:
    """Where a tile starts along each axis. The releases of czifile name these differently."""
    if hasattr(entry, "dims"):
        place = dict(zip(entry.dims[:-1], entry.start, strict=False)) | {"S": entry.scene_index}
    else:
        place = dict(zip(entry.axes, entry.start, strict=True))
    return place | {"M": entry.mosaic_index or 0}


def _without_pyramid(entries: list[_Entry]) -> list[_Entry]:
    """Not every level is marked as one, nor has a scene. But its plane exists at full size too."""
    plane = [a for a in (*_SEPARATE, *"TCZ") if a != "S"]
    full = {entry.along(plane) for entry in entries if entry.is_full_size}
    kept = [
        entry
        for entry in entries
        if entry.is_full_size or not (entry.listed.pyramid_type or entry.along(plane) in full)
    ]
    if not kept:
        raise ValueError("it holds no image at full size; export it from ZEN as OME-TIFF")
    return kept


def _images(
    entries: list[_Entry], about: ElementTree.Element
) -> Iterator[tuple[str, list[_Entry]]]:
    """Each series and its name. Channels that one array cannot hold together are series too."""
    images = defaultdict(list)
    for entry in entries:
        images[entry.along(list(_SEPARATE))].append(entry)
    varies = np.ptp(list(images), axis=0) > 0
    for key, image in sorted(images.items()):
        words = [f"{w} {i}" for w, i, v in zip(_SEPARATE.values(), key, varies, strict=True) if v]
        numbers = sorted({entry.along("C")[0] for entry in image})
        kinds = {(np.dtype(entry.listed.dtype), entry.listed.shape[-1]) for entry in image}
        if len(numbers) == 1 or (len(kinds) == 1 and image[0].listed.shape[-1] == 1):
            yield ", ".join(words), image
            continue
        for c in numbers:
            name = ", ".join([*words, channel(about, c)[0] or f"channel {c}"])
            yield name, [entry for entry in image if entry.along("C") == (c,)]


def _segment(czi: Any, entry: Any) -> Any:
    return entry.read_segment_data(czi) if hasattr(entry, "dims") else entry.data_segment()


def _tile(file: File, czi: Any, entry: _Entry) -> Tile:
    listed = entry.listed
    if listed.file_part:
        raise ValueError("it is one of several parts; save it from ZEN as a single file")
    if (compression := int(listed.compression)) not in COMPRESSIONS:
        raise ValueError(f"its compression {compression} is unknown; save it uncompressed")
    y, x = map((getattr(listed, "dims", None) or listed.axes).index, "YX")
    extent = listed.shape[y], listed.shape[x]
    shape = listed.stored_shape[y], listed.stored_shape[x], listed.shape[-1]
    if math.prod(extent) * shape[2] != math.prod(listed.shape):
        raise ValueError("its tiles span several planes; export it from ZEN as OME-TIFF")
    segment = _segment(czi, listed)
    start, size, attached = segment.data_offset, segment.data_size, segment.attachment_size
    if start + size + attached > file.size:
        raise truncated(start + size + attached, file.size)
    dtype, corner = np.dtype(listed.dtype).base.str, (entry.place["Y"], entry.place["X"])
    return Tile(file, start, size, attached, compression, dtype, corner, extent, shape)


def _tags(path: Path, czi: Any, entry: _Entry) -> bytes:
    """A tile's own XML."""
    segment = _segment(czi, entry.listed)
    with path.open("rb") as file:
        file.seek(segment.data_offset - segment.metadata_size)
        return file.read(segment.metadata_size)


def _joined(
    path: Path, planes: dict[tuple[int, ...], list[Tile]]
) -> tuple[da.Array, list[Sequence[int]], list[str]]:
    """The array in (t, c, z, y, x, colour) order, its numbers along t, c and z, and notes."""
    tiles = [tile for plane in planes.values() for tile in plane]
    if len({(tile.dtype, tile.shape[2]) for tile in tiles}) > 1:
        raise ValueError("its tiles differ in type; export it from ZEN as OME-TIFF")
    times, channels, slices = (sorted(set(column)) for column in zip(*planes, strict=True))
    numbers = [range(times[0], times[-1] + 1), channels, range(slices[0], slices[-1] + 1)]
    corners = {key: {tile.corner for tile in plane} for key, plane in planes.items()}
    whole = {key for key in planes if not corners[key] < corners.get((times[0], *key[1:]), set())}
    indices = [[each.index(i) for each, i in zip(numbers, key, strict=True)] for key in whole]
    shape, has_gaps, notes = acquired(dict(zip("tcz", map(len, numbers), strict=True)), indices)
    numbers = [each[:n] for each, n in zip(numbers, shape, strict=True)]

    corner = np.min([tile.corner for tile in tiles], axis=0)
    extent = np.max([np.add(tile.corner, tile.extent) for tile in tiles], axis=0) - corner
    dtype = np.result_type(tiles[0].dtype, np.float32).str if has_gaps else tiles[0].dtype
    mosaics = [
        Mosaic(tuple(planes.get(key, ())), tuple(corner), dtype, 0 if key in whole else np.nan)
        for key in itertools.product(*numbers)
    ]
    colours = tiles[0].shape[2]
    source = Planes(path, mosaics, shape, (*extent, colours), dtype)
    if len(tiles) > len(planes):
        notes.append(
            "Its tiles are joined at their stored positions, without blending; gaps are 0."
        )
    resampled = {c: t for (_, c, _), (t, *_) in planes.items() if t.extent != t.shape[:2]}
    notes += [
        f"Channel {c} is stored with {tile.shape[0]} × {tile.shape[1]} pixels, and is resampled to "
        f"the image's {tile.extent[0]} × {tile.extent[1]}."
        for c, tile in sorted(resampled.items())
    ]
    return source.to_dask((1, 1, 1, _CHUNK_SIDE, _CHUNK_SIDE, colours), tiles), numbers, notes
