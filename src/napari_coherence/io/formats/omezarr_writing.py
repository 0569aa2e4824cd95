"""Writing OME-Zarr 0.5 or 0.4, with a pyramid."""

import json
import math
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import zarr

from ..._typing import Array, Box
from ...core import ThreadPool, thread_count
from ...execution import whole, within
from ...execution.chunk_files import ChunkFiles, Written, cells
from ...volume import Volume, numpy_or_dask
from ...volume.arrays import BoxArray
from .. import dtypes, pyramid, record
from ..blocks import Stream
from ..layout import kept_header
from .omezarr import TYPES

#: The version of Zarr in each of OME-Zarr.
VERSIONS: dict[str, Literal[2, 3]] = {"0.5": 3, "0.4": 2}
_CHUNKS = {"zyx": (64, 128, 128), "yx": (512, 512)}
_SHARDS = {"zyx": (128, 256, 256), "yx": (2048, 2048)}
_MOST_UNSHARDED = 2**28  # voxels, in all channels and time points
_COLORS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
_RGBA = ("FF0000", "00FF00", "0000FF", "FFFFFF")


#: A channel's number, and the lowest and the highest of some of its values.
Range = tuple[int, float, float]


def write(volume: Volume, path: Path, name: str, stream: Stream, version: str) -> None:
    target, ranges = Pyramid(volume, path, version), []
    outer = (1,) * len(target.outer_axes)
    with_next_level = math.prod(target.unit(True)) <= stream.voxels(target.dtype.itemsize)
    grain, first = (*outer, *target.unit(with_next_level)), stream.progress.part(0, 0.9)
    if math.prod(grain) <= stream.voxels(target.dtype.itemsize):
        for box, block in Stream(stream.memory, first).blocks(volume.data, grain, target.dtype):
            threads = stream.voxels(target.dtype.itemsize) // math.prod(grain)
            ranges += target.put(box, block, with_next_level, threads)[1]
    else:  # not even one file at once
        boxes = [box for _, box in cells(whole(volume.data.shape), grain)]
        for done, box in enumerate(boxes, 1):
            ranges += target.put_lazily(box, numpy_or_dask(volume.data)[box])
            first(done / len(boxes))
    levels = range(1 + with_next_level, len(target.levels))
    boxes_by_level = [(level, box) for level in levels for box in target.boxes(level)]
    for done, (level, box) in enumerate(boxes_by_level):
        stream.progress(0.9 + 0.1 * done / len(boxes_by_level))
        target.coarsen(level, box, threads=1 + stream.memory // 2**25)
    target.describe(volume, ranges)
    stream.progress(1)


class Pyramid:
    """The levels of an OME-Zarr in the making. It can be pickled, and written by many at once.

    Its files depend on the volume's shape alone, never on who writes which. Making one writes
    the levels' metadata anew, and keeps any chunks that are there.
    """

    def __init__(self, like: Volume, path: Path, version: str) -> None:
        self.path, self.dtype, self._version = path, dtypes.stored(like.data.dtype), version
        self.spatial_ndim, self.outer_axes = len(like.spacing), like.axes[: -len(like.spacing)]
        plan = np.array(pyramid.plan(like.spatial_shape, like.spacing))
        outer, lengths = [1] * len(self.outer_axes), like.data.shape[: len(self.outer_axes)]
        create = partial(
            ChunkFiles.create, dtype=self.dtype, axes=like.axes, version=VERSIONS[version]
        )
        self.levels = [
            create(path / str(k), (*lengths, *sides), chunks=(*outer, *c), shards=(*outer, *files))
            for k, (sides, c, files) in enumerate(_layouts(like, version))
        ]
        self._steps = [(*outer, *step) for step in (plan[1:] // plan[:-1]).tolist()]
        self._has_display = bool(like.channels or like.rgb or any(like._details.colors))

    @staticmethod
    def file_bytes(like: Volume, version: str) -> int:
        """Of a file of the finest level, before it is compressed."""
        return math.prod(_layouts(like, version)[0][2]) * like.data.dtype.itemsize

    def unit(self, with_next_level: bool) -> tuple[int, ...]:
        """The least spatial box that `put` takes."""
        n, unit = self.spatial_ndim, np.array(self.levels[0].files)
        if with_next_level and self._steps:
            coarse = np.multiply(self.levels[1].files, self._steps[0])
            # A level of one file along an axis needs all of it, with any odd last voxel.
            is_one = np.greater_equal(self.levels[1].files, self.levels[1].shape)
            unit = np.where(is_one, self.levels[0].shape, np.lcm(unit, coarse))
        return tuple(np.minimum(unit, self.levels[0].shape)[-n:].tolist())

    def unit_bytes(self, with_next_level: bool) -> int:
        return math.prod(self.unit(with_next_level)) * self.dtype.itemsize

    def put(
        self,
        box: Box,
        values: Array,
        with_next_level: bool,
        threads: int,
        convert: Callable[[Array, int], Array] = lambda values, channel: values,
    ) -> tuple[list[Written], list[Range]]:
        """Write a box of whole units, each channel through `convert`. Gives files and ranges."""
        n = len(self.outer_axes)

        def one(part: Box) -> tuple[list[Written], list[Range]]:
            channel = self._channel(part)
            block = convert(values[within(part, box)][(0,) * n], channel)[(None,) * n]
            files = self.levels[0].write(part, block, threads=1)
            for level, coarse in self.parts(part, with_next_level)[1:]:
                files += level.write(coarse, pyramid.shrink(block, self._steps[0]), threads=1)
            return files, self._ranges(channel, block)

        parts = [part for _, part in cells(box, (*[1] * n, *self.unit(with_next_level)))]
        with ThreadPool(size=max(min(threads, thread_count()), 1)) as pool:
            found = pool.map(one, parts)
        return [f for files, _ in found for f in files], [r for _, ranges in found for r in ranges]

    def parts(self, box: Box, with_next_level: bool) -> list[tuple[ChunkFiles, Box]]:
        """Where `put` writes a box of the finest level."""
        parts = [(self.levels[0], box)]
        if with_next_level and self._steps:
            pairs = zip(box, self._steps[0], strict=True)
            coarse = tuple(slice(side.start // s, side.stop // s) for side, s in pairs)
            if all(side.start < side.stop for side in coarse):
                parts.append((self.levels[1], coarse))
        return parts

    def put_lazily(self, box: Box, values: Any) -> list[Range]:
        """Write one file of the finest level, with only a chunk of `values` in memory."""
        level = self.levels[0]
        level.write(box, values)
        parts = (part for _, part in cells(box, level.chunks) if self._has_display)
        return [each for part in parts for each in self._ranges(self._channel(box), level[part])]

    def boxes(self, level: int, time: int | None = None) -> list[Box]:
        """A level, or one time point of it, in boxes of a few whole files."""
        array, box = self.levels[level], whole(self.levels[level].shape)
        if time is not None and "t" in self.outer_axes:
            box = (slice(time, time + 1), *box[1:])
        sides = (*array.files[:-2], *(2 * side for side in array.files[-2:]))
        return [part for _, part in cells(box, sides)]

    def coarsen(self, level: int, box: Box, threads: int | None = None) -> list[Written]:
        """Write a box of a level from the level before it."""
        source = _Shrunk(self.levels[level - 1], self._steps[level - 1], box)
        return self.levels[level].write(box, source, threads and min(threads, thread_count()))

    def describe(self, volume: Volume, ranges: Iterable[Range]) -> None:
        """Write the metadata that makes it an image."""
        description = _description(volume, pyramid.plan(volume.spatial_shape, volume.spacing))
        if self._has_display:
            description["omero"] = _omero(volume, ranges)
        attributes = {"ome": {"version": self._version, **description}}
        if self._version == "0.4":
            attributes = description
            description["multiscales"][0]["version"] = self._version
        attributes[record.KEY] = json.loads(record.encode(volume))
        for file in filter(Path.is_file, self.path.iterdir()):
            file.unlink()  # an interrupted run's
        zarr.create_group(self.path, zarr_format=VERSIONS[self._version], attributes=attributes)

    def _channel(self, box: Box) -> int:
        return box[self.outer_axes.index("c")].start if "c" in self.outer_axes else 0

    def _ranges(self, channel: int, values: Array) -> list[Range]:
        if not self._has_display:
            return []
        if not np.isfinite([low := values.min(), high := values.max()]).all():
            if not (values := values[np.isfinite(values)]).size:
                return []
            low, high = values.min(), values.max()
        return [(channel, float(low), float(high))]


def _layouts(like: Volume, version: str) -> list[tuple[tuple[int, ...], ...]]:
    """Each level's spatial shape, chunks and files."""
    plan, space = pyramid.plan(like.spatial_shape, like.spacing), like.spatial_axes
    layouts = []
    for level, factors in enumerate(plan):
        sides = np.floor_divide(like.spatial_shape, factors)
        chunks = files = np.minimum(_CHUNKS[space], sides)
        is_large = math.prod(like.data.shape) // math.prod(factors) > _MOST_UNSHARDED
        if is_large and version != "0.4":  # which has no shards
            # The second level is written with the first, so its files cover the same boxes.
            wanted = np.floor_divide(_SHARDS[space], factors if level == 1 else 1)
            files = chunks * np.clip(wanted // chunks, 1, -(-sides // chunks))
        layouts.append(tuple(tuple(each.tolist()) for each in (sides, chunks, files)))
    return layouts


class _Shrunk(BoxArray):
    """A box of the next level, made from one chunk of `source` at a time."""

    def __init__(self, source: ChunkFiles, step: tuple[int, ...], box: Box) -> None:
        super().__init__([side.stop - side.start for side in box], source.dtype)
        self._source, self._step, self._box = source, step, box

    def read(self, box: Box) -> Array:
        out = np.empty([side.stop - side.start for side in box], self.dtype)
        pairs = zip(box, self._box, strict=True)
        box = tuple(slice(a.start + b.start, a.stop + b.start) for a, b in pairs)
        for _, part in cells(box, -(-np.array(self._source.chunks) // self._step)):
            fine = zip(part, self._step, strict=True)
            values = self._source[tuple(slice(side.start * s, side.stop * s) for side, s in fine)]
            out[within(part, box)] = pyramid.shrink(values, self._step)
        return out


def _omero(volume: Volume, ranges: Iterable[Range]) -> dict[str, Any]:
    """The channels' names, which are valid only beside a colour and a window."""
    count, channels = volume.sizes.get("c", 1), []
    lows, highs = np.full(count, np.inf), np.full(count, -np.inf)
    for c, low, high in ranges:
        lows[c], highs[c] = min(lows[c], low), max(highs[c], high)
    own = dict(enumerate(_RGBA if volume.rgb else volume._details.colors))
    for c, ends in enumerate(zip(lows.tolist(), highs.tolist(), strict=True)):
        low, high = ends if ends[0] <= ends[1] else (0.0, 1.0)
        channel = {
            "color": own.get(c) or (_COLORS[c % 6] if count > 1 else "FFFFFF"),
            "window": {"start": low, "end": high, "min": low, "max": high},
            "active": True,
        }
        channels.append(channel | ({"label": volume.channels[c]} if volume.channels else {}))
    return {"channels": channels}


def _description(volume: Volume, plan: list[tuple[int, ...]]) -> dict[str, Any]:
    unit = {"t": volume.time_step and "second"} | dict.fromkeys("zyx", volume.unit)
    axes = [
        {"name": a, "type": TYPES[a]} | ({"unit": unit[a]} if unit.get(a) else {})
        for a in volume.axes
    ]
    outer = [(a == "t" and volume.time_step) or 1.0 for a in volume.axes if a in "tc"]
    # Some viewers refuse a negative scale, so only an input's own is written.
    sides = np.multiply(volume.spacing, kept_header(volume, "omezarr").get("signs", 1))
    datasets = []
    for level, factors in enumerate(plan):
        scale = sides * factors
        centre = volume.affine[:-1, -1] + (scale - sides) / 2
        steps = [
            {"type": "scale", "scale": [*outer, *scale.tolist()]},
            {"type": "translation", "translation": [0.0] * len(outer) + centre.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    return {"multiscales": [{"axes": axes, "datasets": datasets, "type": "mean"}]}
