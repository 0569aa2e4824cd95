"""Results in Zarr stores: bounded in memory, and resumable after a kill.

Each has a folder with `array`, its store; a `Journal`; and perhaps a `summary`.
"""

import math
import shutil
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import sync, sync_folders
from .._typing import Array, Box, DaskArray
from ..core import Progress
from . import sealed
from .chunk_files import ChunkFiles, Written
from .disk import DiskQueue
from .journal import Journal
from .scan import BLOCK_SHARE, Scan
from .tiling import Tiling, tile
from .workers import Task

_CHUNK_SIDES = {2: (512, 128, 32), 3: (64, 32, 16, 8)}


def fit(scan: Scan, task: Task) -> tuple[Tiling, tuple[int, ...]]:
    """Boxes within the memory budget, and the largest store chunks that they are made of."""
    halo, extra = task.halo, task.extra_bytes
    voxels = scan.voxels_at_once(extra)
    for side in _CHUNK_SIDES[len(halo) - scan.has_time]:
        chunks = (1,) * scan.has_time + tuple(min(side, n) for n in scan.shape[scan.has_time :])
        tiling = tile(scan.shape, halo, voxels, chunks)
        if tiling.largest <= voxels:
            return tiling, chunks
    needed = math.ceil(tiling.largest * scan.bytes_per_voxel(extra) / BLOCK_SHARE / 2**20)
    raise ValueError(
        f"memory of {scan.memory / 2**20:.3g} MiB is too little for blocks with a halo of "
        f"{halo} voxels; allow at least {needed} MiB, or lower rho"
    )


class CheckpointedArray:
    """One array in the making."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.absolute()  # a cluster's workers run in other folders
        self._store, self._journal = folder / "array", Journal(folder)
        self._summary = folder / "summary"

    @property
    def is_whole(self) -> bool:
        """Whether the array is finished and still there."""
        return _is_array(self._store) and self._journal.notes is not None

    @property
    def summary(self) -> Array | None:
        """The sum of the task's summaries, if the array was ever finished with them."""
        return None if (sums := sealed.read(self._summary)) is None else np.array(sums)

    @property
    def is_begun(self) -> bool:
        return self._journal.header is not None

    def open(self) -> ChunkFiles:
        return ChunkFiles(self._store)

    def as_dask(self, by_row: bool = True) -> DaskArray:
        """The array for reading on, with one row of a few chunks to a task, or else one chunk."""
        import dask.array as da

        array = self.open()
        rows = 1, *array.chunks[1:-2], *(4 * n for n in array.chunks[-2:])
        chunks = rows if by_row else array.chunks
        meta = np.empty((0,) * array.ndim, array.dtype)
        return da.from_array(array, chunks, name=False, fancy=False, meta=meta)

    def verify(self, progress: Progress) -> int:
        """Forget the finished boxes whose files are lost or damaged, and count them."""
        store = None
        with suppress(Exception):  # Zarr has no one error for damaged metadata
            store = _Rows(self.open())
        return self._journal.verify(store, progress)

    def discard(self) -> None:
        """Free the disk, and keep the summary."""
        if self._store.exists() or self.is_begun:
            self._journal.clear()
            sync_folders([self.folder])  # or a power cut could leave it, and take chunks
            shutil.rmtree(self._store, ignore_errors=True)

    def compute(
        self,
        scan: Scan,
        task: Task,
        progress: Progress,
        layout: tuple[Tiling, tuple[int, ...]] | None = None,
    ) -> DaskArray:
        """Compute the boxes that are missing, and return the array.

        With the scan's `disk`, it may not be whole before that has finished.
        """
        if not self.is_whole:
            with nullcontext(scan.disk) if scan.disk else DiskQueue() as disk:
                layout = self._layout_so_far(scan, task) or layout or fit(scan, task)
                self._fill(scan, task, *layout, disk, progress)
        return self.as_dask()

    def _layout_so_far(self, scan: Scan, task: Task) -> tuple[Tiling, tuple[int, ...]] | None:
        """That of the finished boxes, if the budget allows it, which may be another by now."""
        if (header := self._journal.header) is None or len(header[0]) != len(scan.shape):
            return None
        tiling = Tiling(tuple(tuple(map(tuple, axis)) for axis in header[0]), task.halo)
        fits = tiling.largest <= scan.voxels_at_once(task.extra_bytes) / BLOCK_SHARE
        return (tiling, tuple(header[1])) if fits else None

    def _fill(
        self,
        scan: Scan,
        task: Task,
        tiling: Tiling,
        chunks: tuple[int, ...],
        disk: DiskQueue,
        progress: Progress,
    ) -> None:
        header = [tiling.pieces, chunks, task.summary is not None]
        if not (_is_array(self._store) and self._journal.has_finished_some(header)):
            self.discard()
            shape = (task.rows, *scan.shape)
            ChunkFiles.create(self._store, shape, task.dtype, (task.rows, *chunks))
            sync([self._store / "zarr.json"], self.folder)
        store = _Rows(self.open(), task.summary)
        sums = self._journal.run(header, scan, task, tiling, store, disk, progress)
        if task.summary:
            disk.later(sealed.write, self._summary, np.sum(sums, axis=0).tolist())


def _is_array(store: Path) -> bool:
    return (store / "zarr.json").exists()


@dataclass(frozen=True)
class _Rows:
    """The `Store` of an array that has a result's rows first."""

    array: ChunkFiles
    summary: Callable[[Array], Array] | None = None

    def put(self, box: Box, result: Array) -> tuple[list[Written], Any]:
        files = self.array.write((slice(0, len(result)), *box), result)
        return files, self.summary(result).tolist() if self.summary else None

    def parts(self, box: Box) -> list[tuple[ChunkFiles, Box]]:
        return [(self.array, (slice(0, self.array.shape[0]), *box))]
