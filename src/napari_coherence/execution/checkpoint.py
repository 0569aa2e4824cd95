"""Results in Zarr stores: bounded in memory, and resumable after a kill.

Each has a folder with `array`, its store, and `journal`, one line of JSON for each finished box.
A line is written only after its box, so whatever the journal lists is whole.
"""

import json
import math
import platform
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import write_text
from .._typing import Array, DaskArray
from ..core.grid import trailing
from ..core.progress import Progress
from .frame import BLOCK_SHARE, Frame, Piece
from .tiling import Tiling, tile
from .workers import Task, each_box

_CHUNK_SIDES = {2: (512, 128, 32), 3: (64, 32, 16, 8)}


def fit(frame: Frame, task: Task) -> tuple[Tiling, tuple[int, ...]]:
    """Boxes within the memory budget, and the largest store chunks that they are made of."""
    halo, extra = task.halo, task.extra_bytes
    voxels = frame.voxels_at_once(extra)
    for side in _CHUNK_SIDES[len(halo)]:
        chunks = tuple(min(side, n) for n in frame.shape)
        tiling = tile(frame.shape, halo, voxels, chunks)
        if tiling.largest <= voxels:
            return tiling, chunks
    needed = math.ceil(tiling.largest * frame.bytes_per_voxel(extra) / BLOCK_SHARE / 2**20)
    raise ValueError(
        f"memory of {frame.memory / 2**20:.3g} MiB is too little for blocks with a halo of "
        f"{halo} voxels; allow at least {needed} MiB, or lower rho"
    )


class CheckpointedArray:
    """One array in the making."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.absolute()  # a cluster's workers run in other folders
        self._store, self._journal = folder / "array", folder / "journal"
        self._summary, self._whole = folder / "summary", folder / "whole"

    @property
    def is_whole(self) -> bool:
        """Whether the array is finished and still there."""
        return self._whole.exists() and _is_array(self._store)

    @property
    def summary(self) -> Array | None:
        """The sum of the task's summaries, if the array was ever finished with them."""
        return np.array(json.loads(self._summary.read_text())) if self._summary.exists() else None

    def open(self) -> Any:
        """The Zarr array."""
        import zarr

        return zarr.open_array(self._store, mode="r")

    def as_dask(self) -> DaskArray:
        """The array for reading on, a few of its chunks to a task."""
        import dask.array as da

        array = self.open()
        return da.from_array(array, (*array.chunks[:-2], *(2 * n for n in array.chunks[-2:])))

    def discard(self) -> None:
        """Free the disk, and keep the summary."""
        self._whole.unlink(missing_ok=True)
        self._journal.unlink(missing_ok=True)
        shutil.rmtree(self._store, ignore_errors=True)

    def compute(
        self,
        frame: Frame,
        task: Task,
        progress: Progress,
        layout: tuple[Tiling, tuple[int, ...]] | None = None,
    ) -> DaskArray:
        """Compute the boxes that are missing, and return the array."""
        if not self.is_whole:
            self._fill(frame, task, *(layout or fit(frame, task)), progress)
        return self.as_dask()

    def _fill(
        self, frame: Frame, task: Task, tiling: Tiling, chunks: tuple[int, ...], progress: Progress
    ) -> None:
        import zarr

        header = json.dumps([tiling.pieces, chunks, task.summary is not None])
        done = self._finished_boxes(header)
        if not done:
            self.discard()
            self.folder.mkdir(parents=True, exist_ok=True)
            zarr.create_array(
                self._store,
                shape=(task.rows, *frame.shape),
                chunks=(task.rows, *chunks),
                dtype=np.dtype(task.dtype),
                compressors=None,
                zarr_format=3,
            )
        array = zarr.open_array(self._store, mode="r+")
        write_text(self._journal, "\n".join([header, *map(json.dumps, done.items()), ""]))

        missing = [(index, box) for index, box in enumerate(tiling.boxes) if index not in done]
        rest = progress.part(len(done) / (len(done) + len(missing)), 1)
        work = partial(_compute_and_store, task, self._store, array)
        boxes = [box for _, box in missing]
        with self._journal.open("a", buffering=1) as journal:
            for position, sums in each_box(frame, work, boxes, tiling.halo, rest):
                done[missing[position][0]] = sums
                journal.write(json.dumps((missing[position][0], sums)) + "\n")
        if task.summary:
            total = np.sum([done[index] for index in sorted(done)], axis=0)
            write_text(self._summary, json.dumps(total.tolist()))
        self._whole.touch()

    def _finished_boxes(self, header: str) -> dict[int, Any]:
        """What the journal lists, if it is about the same boxes. A kill may cut its last line."""
        if not (self._journal.exists() and _is_array(self._store)):
            return {}
        lines = self._journal.read_text().split("\n")[:-1]
        return dict(map(json.loads, lines[1:])) if lines[:1] == [header] else {}


def _is_array(store: Path) -> bool:
    return (store / "zarr.json").exists()


def _compute_and_store(task: Task, store: Path, array: Any, piece: Piece) -> Any:
    if not _is_array(store):  # Zarr would make the folder, and the result would be full of zeros
        raise FileNotFoundError(
            f"{store} is not there on {platform.node()}; it must not be removed during the run, "
            "and the workers of a cluster must see it at the same path"
        )
    result = task.function(piece)
    array[trailing(piece.box)] = result
    return task.summary(result).tolist() if task.summary else None
