"""An OME-Zarr that a job writes in its work folder, block by block and on the workers."""

import hashlib
import json
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import staged, sync, write_text
from .._typing import Array, Box
from ..core import Progress
from ..execution import Piece, Scan, Task, TimeSeries, tile
from ..execution.checkpoint import fit
from ..execution.disk import DiskQueue
from ..execution.journal import Journal
from ..execution.sink import Convert
from ..execution.tiling import Tiling
from ..execution.workers import each_call, runs_on_cluster
from ..volume import Volume
from . import dtypes
from .formats.omezarr_writing import Pyramid
from .writing import check_place

_STORE_COST = 1.2  # what a store in between adds to a task's time
_UNITS_HELD = 4  # by a thread that converts, shrinks and compresses one


class ZarrOutput:
    """`home` holds the store, and a folder with the journal of each time point."""

    def __init__(self, parent: Path, description: str, like: Volume, series: TimeSeries) -> None:
        digest = hashlib.sha256(description.encode()).hexdigest()[:8]
        self._home, self._series = (parent / f"output-{digest}").absolute(), series
        self._like, self._path = like, self._home / "store"
        self._sinks: list[_TimePoint] = []

    @staticmethod
    def suits(like: Volume, series: TimeSeries, target: Path) -> bool:
        """Whether the target is a Zarr, and the budget holds one of its files for each channel."""
        if not target.name.lower().endswith(".zarr") or target.is_symlink():
            return False
        needed = like.sizes.get("c", 1) * Pyramid.file_bytes(like)
        return 2 * _UNITS_HELD * needed <= series.memory

    def open(self) -> None:
        if not ((self._path / "zarr.json").exists() and any(self._home.glob("*/journal"))):
            for other in self._home.parent.glob("output-*"):
                shutil.rmtree(other)
            Pyramid.create(self._like, self._path)
            sync(self._path.rglob("zarr.json"), self._home.parent)
        self._pyramid = Pyramid(self._like, self._path)

    def sink(self, index: int, disk: DiskQueue) -> "_TimePoint":
        folder, kept = self._home / str(index), self._series.axes
        self._sinks.append(_TimePoint(self._pyramid, index, kept, folder, disk))
        return self._sinks[-1]

    def publish(self, result: Volume, target: Path, overwrite: bool) -> None:
        """Describe it as `result`, and move it to its place."""
        self._pyramid.describe(result, [each for sink in self._sinks for each in sink.ranges])
        sync([self._path / "zarr.json"], self._path)
        with staged(target, is_synced=True) as draft:
            check_place(target, overwrite)
            self._path.rename(draft)


@dataclass
class _TimePoint:
    """A `Sink`. Its scan has only the spatial axes in `kept`."""

    pyramid: Pyramid
    index: int
    kept: list[int]
    folder: Path
    disk: DiskQueue
    _ranges: list[Any] | None = None

    @property
    def is_whole(self) -> bool:
        return self._ranges is not None or (self.folder / "whole").exists()

    @property
    def ranges(self) -> list[Any]:
        """For each channel, its number and its lowest and highest value."""
        if self._ranges is None:
            return json.loads((self.folder / "whole").read_text())
        return self._ranges

    def fill(
        self, scan: Scan, task: Task, progress: Progress, convert: Convert | None = None
    ) -> bool:
        if self.is_whole:
            return True
        voxels = scan.voxels_at_once(task.extra_bytes)
        most = _STORE_COST * fit(scan, task)[0].total
        for with_next_level in True, False:
            tiling = tile(scan.shape, task.halo, voxels, self._unit(with_next_level))
            if tiling.largest <= voxels and tiling.total <= most:
                self._run(scan, task, tiling, with_next_level, convert, progress)
                return True
        return False

    def copy(self, scan: Scan, progress: Progress) -> None:
        """Write a scan whose values are the result."""
        task = Task(_values, (0,) * len(scan.shape), scan.channels)
        voxels = scan.memory // (_UNITS_HELD * scan.channels * scan.values.dtype.itemsize)
        for with_next_level in True, False:
            tiling = tile(scan.shape, task.halo, min(voxels, 2**26), self._unit(with_next_level))
            if tiling.largest <= voxels:
                break
        self._run(scan, task, tiling, with_next_level, None, progress)

    def _unit(self, with_next_level: bool) -> tuple[int, ...]:
        unit = self.pyramid.unit(with_next_level)
        return tuple(unit[axis] for axis in self.kept)

    def _run(
        self,
        scan: Scan,
        task: Task,
        tiling: Tiling,
        with_next_level: bool,
        convert: Convert | None,
        progress: Progress,
    ) -> None:
        pyramid, header = self.pyramid, [tiling.pieces, with_next_level]
        threads = scan.memory // 8 // (_UNITS_HELD * pyramid.unit_bytes(with_next_level))
        put = partial(_put, pyramid, self.index, self.kept, with_next_level, convert, threads)
        share = progress.part(0, 0.95)
        notes = Journal(self.folder).run(header, scan, task, tiling, put, self.disk, share)
        levels, files = range(1 + with_next_level, len(pyramid.levels)), []
        for level in levels:
            share = progress.part(0.95, 1).share(level - levels[0], len(levels))
            is_remote, boxes = runs_on_cluster(scan), pyramid.boxes(level, self.index)
            function = partial(_coarsen, pyramid, level, is_remote)
            files += [
                file for each in each_call(function, boxes, is_remote, share) for file in each
            ]
        table = np.array([row for rows in notes for row in rows]).reshape(-1, 3)
        groups = (table[table[:, 0] == c] for c in np.unique(table[:, 0]))
        self._ranges = [[int(g[0, 0]), g[:, 1].min(), g[:, 2].max()] for g in groups]
        self.disk.later(sync, files, self.folder.parent)
        self.disk.later(write_text, self.folder / "whole", json.dumps(self._ranges))


def _values(piece: Piece) -> Array:
    return piece.values


def _put(
    pyramid: Pyramid,
    time: int,
    kept: list[int],
    with_next_level: bool,
    convert: Convert | None,
    threads: int,
    box: Box,
    result: Array,
) -> tuple[list[Path], Any]:
    def final(values: Array, channel: int) -> Array:
        values = values if convert is None else convert(values, channel)
        return dtypes.rounded(values, pyramid.dtype)

    sides = dict(zip(kept, box, strict=True))
    space = tuple(sides.get(axis, slice(0, 1)) for axis in range(pyramid.spatial_ndim))
    outer = {"t": slice(time, time + 1), "c": slice(0, len(result))}
    box = (*(outer[a] for a in pyramid.outer_axes), *space)
    values = result.reshape([side.stop - side.start for side in box])
    return pyramid.put(box, values, with_next_level, threads, final)


def _coarsen(pyramid: Pyramid, level: int, is_remote: bool, box: Box) -> list[Path]:
    """The files that are still to be synced."""
    files = pyramid.coarsen(level, box)
    if is_remote:
        sync(files, pyramid.path)
    return [] if is_remote else files
