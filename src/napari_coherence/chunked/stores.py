"""Sweeps over a volume into Zarr stores: bounded in memory, and resumable after a kill.

A sweep has a folder with `array`, its store, and `journal`, one line of JSON for each finished box.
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

from ..core.grid import Array, trailing
from ..core.progress import Progress
from ..core.threads import ThreadPool
from .history import moments
from .rounds import Advance, extra_bytes
from .source import BLOCK_SHARE, Piece, Source
from .tiling import Tiling, tile
from .workers import Task, each_box

_CHUNK_SIDES = {2: (512, 128, 32), 3: (64, 32, 16, 8)}


def fit(source: Source, halo: tuple[int, ...], extra: int) -> tuple[Tiling, tuple[int, ...]]:
    """Boxes within the memory budget, and the largest store chunks that they are made of."""
    voxels = source.voxels_at_once(extra)
    for side in _CHUNK_SIDES[len(halo)]:
        chunks = tuple(min(side, n) for n in source.shape)
        tiling = tile(source.shape, halo, voxels, chunks)
        if tiling.largest <= voxels:
            return tiling, chunks
    needed = math.ceil(tiling.largest * source.bytes_per_voxel(extra) / BLOCK_SHARE / 2**20)
    raise ValueError(
        f"memory of {source.memory / 2**20:.3g} MiB is too little for blocks with a halo of "
        f"{halo} voxels; allow at least {needed} MiB, or lower rho"
    )


def round_layout(source: Source, task: Advance) -> tuple[Tiling, tuple[int, ...]]:
    """`fit` for a round."""
    return fit(source, task.halo(source), extra_bytes(source, task.evolution.scheme))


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
    def moments(self) -> Array | None:
        """The moments of the array, if it was ever finished with them."""
        return np.array(json.loads(self._summary.read_text())) if self._summary.exists() else None

    def open(self) -> Any:
        """The Zarr array."""
        import zarr

        return zarr.open_array(self._store, mode="r")

    def discard(self) -> None:
        """Free the disk, and keep the moments."""
        self._whole.unlink(missing_ok=True)
        self._journal.unlink(missing_ok=True)
        shutil.rmtree(self._store, ignore_errors=True)

    def run(
        self,
        source: Source,
        task: Task[Array],
        layout: tuple[Tiling, tuple[int, ...]],
        rows: int,
        progress: Progress,
        dtype: Any = np.float32,
        with_moments: bool = False,
    ) -> Any:
        """Compute the boxes that are missing, and return the array."""
        import zarr

        if self.is_whole:
            return self.open()
        tiling, chunks = layout
        header = json.dumps([tiling.pieces, chunks, with_moments])
        done = self._finished_boxes(header)
        if not done:
            self.discard()
            self.folder.mkdir(parents=True, exist_ok=True)
            shape = (rows, *source.shape)
            zarr.create_array(
                self._store,
                shape=shape,
                chunks=(rows, *chunks),
                dtype=dtype,
                compressors=None,
                zarr_format=3,
            )
        array = zarr.open_array(self._store, mode="r+")
        replace_text(self._journal, "\n".join([header, *map(json.dumps, done.items()), ""]))

        missing = [(index, box) for index, box in enumerate(tiling.boxes) if index not in done]
        rest = progress.part(len(done) / (len(done) + len(missing)), 1)
        work = partial(_compute_and_store, task, self._store, array, with_moments)
        boxes = [box for _, box in missing]
        with self._journal.open("a", buffering=1) as journal:
            for position, sums in each_box(source, work, boxes, tiling.halo, rest):
                done[missing[position][0]] = sums
                journal.write(json.dumps((missing[position][0], sums)) + "\n")
        if with_moments:
            total = np.sum([done[index] for index in sorted(done)], axis=0)
            replace_text(self._summary, json.dumps(total.tolist()))
        self._whole.touch()
        return self.open()

    def _finished_boxes(self, header: str) -> dict[int, Any]:
        """What the journal lists, if it is about the same boxes. A kill may cut its last line."""
        if not (self._journal.exists() and _is_array(self._store)):
            return {}
        lines = self._journal.read_text().split("\n")[:-1]
        return dict(map(json.loads, lines[1:])) if lines[:1] == [header] else {}


def _is_array(store: Path) -> bool:
    return (store / "zarr.json").exists()


def replace_text(path: Path, text: str) -> None:
    """Write a small file so that it is never seen in part."""
    draft = path.with_suffix(".draft")
    draft.write_text(text)
    draft.replace(path)


def _compute_and_store(
    task: Task[Array], store: Path, array: Any, with_moments: bool, piece: Piece, pool: ThreadPool
) -> Any:
    if not _is_array(store):  # Zarr would make the folder, and the result would be full of zeros
        raise FileNotFoundError(
            f"{store} is not there on {platform.node()}; it must not be removed during the run, "
            "and the workers of a cluster must see it at the same path"
        )
    result = task(piece, pool)
    array[trailing(piece.box)] = result
    return moments(result).tolist() if with_moments else None


def as_dask(array: Any) -> Any:
    """A sweep's array for reading on, a few of its chunks to a task."""
    import dask.array as da

    return da.from_array(array, chunks=(*array.chunks[:-2], *(2 * n for n in array.chunks[-2:])))
