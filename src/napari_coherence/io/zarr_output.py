"""An OME-Zarr that a job writes in its work folder, block by block and on the workers."""

import hashlib
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from .._atomic import move, patiently, sync
from .._typing import Array, Box
from ..core import Progress
from ..execution import Piece, Scan, Task, TimeSeries, shape_of, tile, whole
from ..execution.checkpoint import fit
from ..execution.chunk_files import ChunkFiles, LostWorkError, Written
from ..execution.disk import DiskQueue
from ..execution.journal import Journal, secure
from ..execution.sink import Convert
from ..execution.tiling import Tiling
from ..execution.workers import each_call, runs_on_cluster
from ..volume import Volume
from . import dtypes
from .formats.omezarr_writing import Pyramid, Range
from .writing import check_place

_STORE_COST = 1.2  # what a store in between adds to a task's time
_UNITS_HELD = 4  # by a thread that converts, shrinks and compresses one


class ZarrOutput:
    """`home` holds the store, and a folder with the journal of each time point."""

    def __init__(
        self, parent: Path, description: str, like: Volume, series: TimeSeries, version: str
    ) -> None:
        digest = hashlib.sha256(description.encode()).hexdigest()[:8]
        home, self._series = (parent / f"output-{digest}").absolute(), series
        if not any(home.glob("*/journal")):
            for other in parent.glob("output-*"):
                patiently(shutil.rmtree, other)
        self._pyramid = Pyramid(like, home / "store", version)
        self._journals = [Journal(home / str(index)) for index in range(len(series))]

    @staticmethod
    def suits(like: Volume, series: TimeSeries, target: Path, version: str) -> bool:
        """Whether the target is a Zarr, and the budget holds one of its files for each channel."""
        if not target.name.lower().endswith(".zarr") or target.is_symlink() or series.is_joined:
            return False
        needed = like.sizes.get("c", 1) * Pyramid.file_bytes(like, version)
        return 2 * _UNITS_HELD * needed <= series.memory

    def verify(self, progress: Progress, by_content: bool = True) -> int:
        """Forget the finished boxes whose files are lost or damaged, and count them."""
        return sum(
            journal.verify(self._levels(index), progress, by_content)
            for index, journal in enumerate(self._journals)
        )

    def sink(self, index: int, disk: DiskQueue) -> "_TimePoint":
        return _TimePoint(self._levels(index), self._journals[index], disk)

    def finish(self, result: Volume, progress: Progress) -> None:
        """Make the coarser levels, and describe it as `result`.

        Those levels are a small part of the work, so they are made anew and not kept track of.
        """
        pyramid, is_remote = self._pyramid, runs_on_cluster(self._series.first)
        self.verify(progress, by_content=False)
        ranges, files = [], []
        for index, journal in enumerate(self._journals):
            if (notes := journal.notes) is None:
                raise LostWorkError.at(pyramid.path)
            ranges += [each for note in notes for each in note]
            for level in range(1 + self._levels(index).with_next_level, len(pyramid.levels)):
                share = progress.share(index, len(self._journals)).share(level, len(pyramid.levels))
                function = partial(_coarsen, pyramid, level, is_remote)
                for written in each_call(function, pyramid.boxes(level, index), is_remote, share):
                    files += written
        secure(files, pyramid.path)
        pyramid.describe(result, ranges)
        metadata = [*pyramid.path.glob("*"), *pyramid.path.glob("*/*")]
        sync(filter(Path.is_file, metadata), pyramid.path)

    def publish(self, target: Path, overwrite: bool) -> None:
        check_place(target, overwrite)
        move(self._pyramid.path, target)

    def _levels(self, index: int) -> "_FineLevels":
        """As the journal says that they are written."""
        header = self._journals[index].header
        return _FineLevels(self._pyramid, index, self._series.axes, bool(header and header[1]))


@dataclass(frozen=True)
class _FineLevels:
    """The `Store` of a time point, whose boxes have only the spatial axes in `kept`."""

    pyramid: Pyramid
    time: int
    kept: list[int]
    with_next_level: bool
    convert: Convert | None = None
    threads: int = 1

    def put(self, box: Box, result: Array) -> tuple[list[Written], list[Range]]:
        box = self._in_volume(box)
        values = result.reshape(shape_of(box))
        return self.pyramid.put(box, values, self.with_next_level, self.threads, self._final)

    def parts(self, box: Box) -> list[tuple[ChunkFiles, Box]]:
        return self.pyramid.parts(self._in_volume(box), self.with_next_level)

    def _in_volume(self, box: Box) -> Box:
        axes = self.pyramid.outer_axes
        full = list(whole(self.pyramid.levels[0].shape))
        if "t" in axes:
            full[0] = slice(self.time, self.time + 1)
        for axis, side in zip(self.kept, box, strict=True):
            full[len(axes) + axis] = side
        return tuple(full)

    def _final(self, values: Array, channel: int) -> Array:
        values = values if self.convert is None else self.convert(values, channel)
        return dtypes.rounded(values, self.pyramid.dtype)


@dataclass
class _TimePoint:
    """A `Sink`."""

    levels: _FineLevels
    journal: Journal
    disk: DiskQueue
    _is_written: bool = False  # though the disk may still be at work on the journal

    @property
    def is_whole(self) -> bool:
        return self._is_written or self.journal.notes is not None

    def clear(self) -> None:
        self.journal.clear()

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
        unit = self.levels.pyramid.unit(with_next_level)
        return tuple(unit[axis] for axis in self.levels.kept)

    def _run(
        self,
        scan: Scan,
        task: Task,
        tiling: Tiling,
        with_next_level: bool,
        convert: Convert | None,
        progress: Progress,
    ) -> None:
        unit_bytes = self.levels.pyramid.unit_bytes(with_next_level)
        threads = scan.memory // 8 // (_UNITS_HELD * unit_bytes)
        store = replace(
            self.levels, with_next_level=with_next_level, convert=convert, threads=threads
        )
        header = [tiling.pieces, with_next_level]
        self.journal.run(header, scan, task, tiling, store, self.disk, progress)
        self._is_written = True


def _values(piece: Piece) -> Array:
    return piece.values


def _coarsen(pyramid: Pyramid, level: int, is_remote: bool, box: Box) -> list[Written]:
    """The files that are still to be synced."""
    files = pyramid.coarsen(level, box)
    if is_remote:
        secure(files, pyramid.path)
    return [] if is_remote else files
